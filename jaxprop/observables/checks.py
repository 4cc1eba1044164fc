"""Checks of an observable's input, and warnings where the model's own assumptions fail.

Bad input raises an error where it can be seen, and gives NaN where it is traced.
"""

from collections.abc import Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import LIGHT_SPEED_PC_PER_YEAR
from jaxprop.diagnostics import Diagnostic, no_effect, warn
from jaxprop.errors import InputError
from jaxprop.model.features import INNER_FIELD, JUMPS, features_of
from jaxprop.model.model import Model, Source, field_zones
from jaxprop.observables.emission import Process
from jaxprop.parameters.declaration import ENERGY, Range, is_traced, numpy_for
from jaxprop.runtime.compilation import HostFunction
from jaxprop.solvers import cooling
from jaxprop.typing import Given, Number

_Source = TypeVar("_Source", bound=Source)
RADIUS = Range(0, unit="pc", closed=True)
ANGLE = Range(0, 180 + 1e-5, "degrees", closed=True)
_TOO_FAST = (
    "Where advection dominates diffusion, mostly at low energies, the density is too steep for the "
    "solver's modes. Give Characteristics more modes, cells and steps."
)
_SHARP_EDGE = "They lie at an edge of the spectrum that is too sharp for the energy grid."
_THIN_HALO = "The halo is too thin on the sky; raise alfven_mach, or lower the inclination."


def checked_array(name: str, values: Given, within: Range) -> Number:
    values = within.checked(name, values)
    return values.astype(float) if isinstance(values, jax.core.Tracer) else np.asarray(values)


def checked_scalar(name: str, value: Given, within: Range) -> Number:
    value = checked_array(name, value, within)
    if np.ndim(value):
        raise InputError(
            f"{name} must be one number; use jax.vmap for an array of them", about=name
        )
    return value


def checked_source(source: _Source, *, populations: bool = False) -> _Source:
    """`source`, with every traced leaf in the default float type."""
    if not isinstance(source, Source if populations else Model):
        hint = "; take one pulsar with .member(name)" if isinstance(source, Source) else ""
        raise InputError(f"expected a model such as preset('geminga'), not {type(source)}{hint}")
    model = source.shared
    for name, value in model.parameters().items():
        if getattr(value, "ndim", 0):
            raise InputError(
                f"{name} must be one number; use jax.vmap for an array of them", about=name
            )
    return jax.tree.map(
        lambda leaf: leaf.astype(float) if isinstance(leaf, jax.Array) else leaf, source
    )


def warn_if_bounded(model: Model) -> None:
    """For what is computed in an infinite medium."""
    if model.galaxy.is_bounded:
        warn(no_effect("The Slab", "it acts on the flux at Earth, and not on densities or photons"))


def nan_unless(physical: Array, model: Model) -> Array:
    """A factor of 1 where `physical` holds and so does the model; else NaN, in all derivatives."""
    nan_or_zero = jnp.where(physical & model.is_physical(), 0.0, jnp.nan)
    return 1 + nan_or_zero * sum(jax.tree.leaves(model))


def below_e_max(model: Model, energy: Array) -> tuple[Array, Array]:
    """Energies that a solver accepts, and a factor: 1, 0 from `e_max` up, NaN if unphysical."""
    physical = ENERGY.contains(energy)
    exists = physical & (energy < model.e_max)
    factor = jnp.where(exists, 1.0, 0.0) * nan_unless(physical, model)
    return jnp.where(exists, energy, model.e_max / 2), factor


def unresolved_reason(source: Source) -> str:
    if source.shared.is_spherical:
        return _SHARP_EDGE
    return _TOO_FAST if source.shared.motion.is_moving else _THIN_HALO


def has_unresolved(source: Source, result: Array) -> bool:
    """Whether a solver that may give NaN did so. A traced `result` cannot be checked."""
    if is_traced(result):
        return False
    on_energy_grid = {INNER_FIELD, JUMPS} & {*features_of(source.stacked())}
    may_fail = on_energy_grid or not source.shared.is_spherical
    return bool(may_fail and np.isnan(np.asarray(result)).any())


def warn_if_unresolved(source: Source, result: Array) -> Array:
    if has_unresolved(source, result):
        count = np.isnan(np.asarray(result)).sum()
        warn(f"{count} of {result.size} values are NaN. {unresolved_reason(source)}")
    return result


def broadcast(**arrays: Number) -> list[Number]:
    """Two named arrays, in one shape."""
    try:
        return list(numpy_for(arrays).broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} {np.shape(array)}" for name, array in arrays.items())
        raise InputError(
            f"{shapes} do not broadcast; for every pair, give one a further axis with [:, None]",
            about=list(arrays),
        ) from None


_HALO_HALF_HEIGHT = 5.0  # kpc
_MAX_LIGHT_TRAVEL = 0.1  # as a fraction of the age


def _measures(model: Model, low: Array, high: Array) -> Array:
    # Particles just below the cooling edge have travelled farthest.
    edge = cooling.cooled_energy(model, jnp.asarray(model.e_max))
    energy = below_e_max(model, jnp.clip(0.9 * edge, low, high)[None])[0]
    length = cooling.diffusion_lengths(model, cooling.find_track(model, energy, points=12))[-1, 0]
    if not model.history.is_continuous:
        length = jnp.where(edge > low, length, 0.0)  # none of a burst arrives above its edge
    return jnp.stack([length, model.distance / LIGHT_SPEED_PC_PER_YEAR / model.escape_age])


def _of_pulsars(source: Source, low: Array, high: Array) -> Array:
    return source.each(lambda model: _measures(model, low, high))


_compiled = HostFunction(_of_pulsars, "least")


def prepare_validity(source: Source) -> None:
    """Start to compile `validity_measures` in the background."""
    _compiled.prepare(source, 0.0, 0.0)


def validity_measures(source: Source, low: float, high: float) -> np.ndarray:
    """Per pulsar, the diffusion length (pc) and the light-travel time over the age."""
    return np.asarray(_compiled(source, float(low), float(high)))


def validity_warnings(source: Source, low: float, high: float) -> Iterator[Diagnostic]:
    """Where diffusion in an infinite medium fails, for a flux at Earth between two energies."""
    (lengths, delays), model = validity_measures(source, low, high).T, source.shared
    escape = (
        "For {whom}, the diffusion length passes the Galactic halo's half-height ({limit:g} kpc), "
        "so the flux is overestimated; set galaxy=Slab to let the pairs escape."
    )
    causality = (
        "For {whom}, the light-travel time is over {limit:.0%} of the age, where diffusion is a "
        "poor description."
    )
    for code, wording, measure, limit, is_handled in (
        ("escape", escape, lengths / 1e3, _HALO_HALF_HEIGHT, model.galaxy.is_bounded),
        ("light-travel", causality, delays, _MAX_LIGHT_TRAVEL, model.diffusion.is_causal),
    ):
        worst = [source.names[row] for row in np.argsort(-measure) if measure[row] > limit]
        if worst and not is_handled:
            some = ", ".join(worst[:3] + ["..."] * (len(worst) > 3))
            whom = f"{len(worst)} of {len(measure)} pulsars ({some})" if some else "this pulsar"
            yield Diagnostic(code, wording, whom=whom, limit=limit)


def _cooling_edge(model: Model) -> Array:
    return cooling.cooled_energy(model, jnp.asarray(model.e_max))


_compiled_edge = HostFunction(_cooling_edge, "least")


def _burst_warnings(model: Model, photon_energy: Number, process: Process) -> list[Diagnostic]:
    """A warning if photons are wanted at energies (GeV) that a burst's pairs no longer have."""
    if model.history.is_continuous or is_traced((model, photon_energy)):
        return []
    edge = max(float(_compiled_edge(zone)) for zone in field_zones(model))
    highest = process.max_photon_energy(model, edge)
    if not np.any(np.asarray(photon_energy) > highest):
        return []
    how_many = "mostly" if model.losses.is_discrete else "all"
    wording = (
        "This model's history is a burst, whose pairs have {how_many} cooled below {edge:.3g} "
        "GeV, so its {process} photons fade out above {highest:.2g} GeV. A halo at higher "
        "energies needs history=SpinDown."
    )
    details = {"how_many": how_many, "edge": edge, "process": process.name, "highest": highest}
    return [Diagnostic("cooled-burst", wording, "history", **details)]


def photon_warnings(
    model: Model, photon_energy: Number, process: Process, uses_diffusion: bool
) -> Iterator[Diagnostic]:
    """Why this model may not suit these photons (GeV)."""
    yield from model.diffusion.halo_warnings(model) if uses_diffusion else ()
    yield from _burst_warnings(model, photon_energy, process)
