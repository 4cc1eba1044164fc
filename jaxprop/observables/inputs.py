"""The checks that every observable shares: an error where possible, NaN under tracing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.errors import InputError, no_effect, warn
from jaxprop.model.model import Model
from jaxprop.model.part import Number, Range, is_traced, numpy_for
from jaxprop.model.population import Population, Source, shared_model
from jaxprop.solvers.characteristics.solver import Characteristics
from jaxprop.solvers.solver import Solver

ENERGY = Range(0, unit="GeV")
RADIUS = Range(0, unit="pc", closed=True)
ANGLE = Range(0, 180 + 1e-5, "degrees", closed=True)
_SHARP_TRAIL = (
    "Where the pulsar outruns diffusion, mostly at low energies, its trail is too sharp for the "
    "solver's modes. Give Characteristics more modes, cells and steps."
)
_THIN_HALO = "The halo is too thin on the sky; raise alfven_mach, or lower the inclination."


def checked_array(name: str, values: Any, within: Range) -> Number:
    values = within.checked(name, values)
    return values.astype(float) if isinstance(values, jax.core.Tracer) else np.asarray(values)


def checked_source(source: Any, *, populations: bool = False) -> Any:
    """`source`, with every traced leaf in the default float type."""
    if not isinstance(source, Source if populations else Model):
        hint = "; take one pulsar with .member(name)" if isinstance(source, Population) else ""
        raise InputError(f"expected a model such as preset('geminga'), not {type(source)}{hint}")
    model = shared_model(source)
    for name, value in model.parameters().items():
        if getattr(value, "ndim", 0):
            raise InputError(
                f"{name} must be one number; use jax.vmap for an array of them", about=name
            )
    return jax.tree.map(
        lambda leaf: leaf.astype(float) if isinstance(leaf, jax.Array) else leaf, source
    )


def checked_solver(solver: Any, source: Source, energy: Number, radius: Number = None) -> Solver:
    if solver is None:
        return Characteristics().covering(shared_model(source), energy, radius)
    if not isinstance(solver, Solver):
        raise InputError(f"solver must be an object such as Characteristics(), not {solver!r}")
    if shared_model(source).motion.is_moving and not solver.follows_motion:
        raise InputError(
            f"{type(solver).__name__} solves only a pulsar at rest; use Characteristics for one "
            "that moves",
            about=("solver", "motion"),
        )
    for name, reason in solver.unused_settings(shared_model(source)).items():
        warn(no_effect(name, reason))
    model = source.stacked() if isinstance(source, Population) else source
    return solver.covering(model, energy, model.distance if radius is None else radius)


def warn_if_bounded(model: Model) -> None:
    """For what is computed in an infinite medium."""
    if model.galaxy.is_bounded:
        warn(no_effect("The Slab", "it acts on the flux at Earth, and not on densities or photons"))


def nan_unless(physical: Array, model: Model) -> Array:
    """A factor of 1 where `physical` holds and so does the model; else NaN, in all derivatives."""
    poison = jnp.where(physical & model.is_physical(), 0.0, jnp.nan)
    return 1 + poison * sum(jax.tree.leaves(model))


def below_e_max(model: Model, energy: Array) -> tuple[Array, Array]:
    """Energies that a solver accepts, and a factor: 1, 0 from `e_max` up, NaN if unphysical."""
    physical = ENERGY.holds(energy)
    exists = physical & (energy < model.e_max)
    factor = jnp.where(exists, 1.0, 0.0) * nan_unless(physical, model)
    return jnp.where(exists, energy, model.e_max / 2), factor


def why_unresolved(source: Source) -> str:
    return _SHARP_TRAIL if shared_model(source).motion.is_moving else _THIN_HALO


def has_unresolved(source: Source, result: Array) -> bool:
    """Whether pairs that are not round gave NaN. A traced `result` cannot be checked."""
    is_checkable = not is_traced(result) and not shared_model(source).is_round
    return is_checkable and bool(np.isnan(result).any())


def warn_if_unresolved(source: Source, result: Array) -> Array:
    if has_unresolved(source, result):
        warn(f"{np.isnan(result).sum()} of {result.size} values are NaN. {why_unresolved(source)}")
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
