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
from jaxprop.model.absorption import PairProduction
from jaxprop.model.model import MAX_E_MAX, Model, Source, field_zones
from jaxprop.observables.emission import Process, emission_matrix
from jaxprop.parameters.declaration import ENERGY, Range, is_traced, numpy_for
from jaxprop.runtime.compilation import HostFunction
from jaxprop.solvers import cooling
from jaxprop.solvers.characteristics import Characteristics
from jaxprop.solvers.solver import Estimate
from jaxprop.typing import Given, Number

_Source = TypeVar("_Source", bound=Source)
RADIUS = Range(0, unit="pc", closed=True)
ANGLE = Range(0, 180 + 1e-5, "degrees", closed=True)
_TOO_FAST = (
    "Where advection dominates diffusion, mostly at low energies, the density is too steep for the "
    "solver's modes. Give Characteristics more modes, cells and steps."
)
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
    return _TOO_FAST if source.shared.motion.is_moving else _THIN_HALO


def has_unresolved(source: Source, result: Array) -> bool:
    """Whether pairs without spherical symmetry gave NaN. A traced `result` cannot be checked."""
    is_checkable = not is_traced(result) and not source.shared.is_spherical
    return is_checkable and bool(np.isnan(np.asarray(result)).any())


def warn_if_unresolved(source: Source, result: Array) -> Array:
    if has_unresolved(source, result):
        count = np.isnan(np.asarray(result)).sum()
        warn(f"{count} of {result.size} values are NaN. {unresolved_reason(source)}")
    return result


# An estimate above this may stand for an error of 1%.
_MAX_ESTIMATE = 5e-3


def edge_warnings(
    source: Source, energy: Number, estimate: Estimate, unit: float
) -> list[Diagnostic]:
    """A warning for the energies (GeV) whose error estimate is too large.

    The estimate is a density times `unit`, and its shape starts with that of `energy`.
    """
    if is_traced(estimate) or not np.size(estimate.value):
        return []  # the caller is tracing something else
    energy = np.ravel(energy)
    value, error = (np.asarray(part).reshape(len(energy), -1) for part in estimate)
    floor = unit * np.max(cooling.error_floor(source.stacked(), energy[:, None]), axis=1)
    flagged = energy[np.any(error > _MAX_ESTIMATE * np.maximum(value, floor[:, None]), axis=1)]
    if not flagged.size:
        return []
    low, high = f"{flagged.min():.3g}", f"{flagged.max():.3g}"
    where = f"at {low} GeV" if low == high else f"between {low} and {high} GeV"
    wording = (
        "The energy grid cannot resolve a sharp edge of the spectrum, so values {where} may be "
        "off by over 1%. A precise solver, or more elements and steps, narrows that range."
    )
    return [Diagnostic("unresolved-edge", wording, where=where)]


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


_MAX_ABSORBED = 0.05


def _absorption_warnings(model: Model, photon_energy: Number) -> list[Diagnostic]:
    """A warning if the model leaves out an absorption that matters at these energies (GeV)."""
    medium = (model.photon_temperature, model.photon_density, model.distance)
    if model.absorption.absorbs or is_traced((medium, photon_energy)):
        return []
    energy = np.ravel(photon_energy)
    absorbed = -np.expm1(-PairProduction().optical_depth(model, energy))
    if not np.any(absorbed > _MAX_ABSORBED):
        return []
    wording = (
        "Absorption is left out, but pair production takes {share:.0%} of the photons at "
        "{energy:.3g} GeV on their way from {distance:.4g} pc. Set absorption=PairProduction, "
        "unless you compare with fluxes that are corrected for it."
    )
    worst = {"share": absorbed.max(), "energy": energy[absorbed.argmax()]}
    return [Diagnostic("no-absorption", wording, "absorption", distance=model.distance, **worst)]


def photon_warnings(
    model: Model,
    photon_energy: Number,
    process: Process,
    uses_diffusion: bool,
    up_to: Number = None,
) -> Iterator[Diagnostic]:
    """Why this model may not suit these photons, or bands of them that reach `up_to` (GeV)."""
    yield from model.diffusion.halo_warnings(model) if uses_diffusion else ()
    yield from _burst_warnings(model, photon_energy, process)
    highest = photon_energy if up_to is None else np.append(photon_energy, up_to)
    yield from _absorption_warnings(model, highest)


_E_MAX_FACTOR = 20.0


def _gain_with_higher_e_max(model: Model, photon_energy: Array, *, process: Process) -> Array:
    """The factor on the whole halo's flux, with the same injection below the present `e_max`."""

    def flux(e_max: Array) -> Array:
        changed = model.replace_fields({"e_max": e_max})
        pair_energy, matrix = emission_matrix(changed, photon_energy, process, Characteristics())
        pairs = cooling.total_pairs(changed, pair_energy) * changed.spectrum.energy_content(changed)
        return jnp.sum(matrix * pairs)

    higher = jnp.minimum(_E_MAX_FACTOR * model.e_max, 0.99 * MAX_E_MAX)
    present, extended = jax.vmap(flux)(jnp.stack([model.e_max, higher]))
    return extended / present


_compiled_gain = HostFunction(_gain_with_higher_e_max, "least")


def flux_lost_to_e_max(model: Model, photon_energy: float, process: Process) -> float:
    """What pairs above `e_max` would add at this energy (GeV), as a fraction of the flux."""
    if not model.history.is_continuous or is_traced(model):
        return 0.0  # those of a burst have long cooled
    model = field_zones(model)[0]  # such pairs cool before they get far
    return float(_compiled_gain(model, np.array([photon_energy], float), process=process)) - 1
