"""The pairs themselves: their density, and their flux at Earth."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprop.batching.spectra import spectrum_in_blocks
from jaxprop.constants import FLUX_PER_DENSITY
from jaxprop.model.model import Model
from jaxprop.model.part import Number
from jaxprop.model.population import Source, shared_model, summed
from jaxprop.observables.inputs import (
    ANGLE,
    ENERGY,
    RADIUS,
    below_e_max,
    broadcast,
    checked_array,
    checked_solver,
    checked_source,
    has_unresolved,
    warn_if_bounded,
    warn_if_unresolved,
)
from jaxprop.quadrature import gauss_rule
from jaxprop.solvers.characteristics.solver import Characteristics
from jaxprop.solvers.solver import Solver

_DIRECTIONS = 48  # in the mean over a sphere
_WORST_ERROR = 1e-2
_PROFILE_COST = 6  # of a density at any radius, over that at Earth


def positron_flux(model: Source, energy: ArrayLike, *, solver: Solver | None = None) -> Array:
    """Positrons at Earth in GeV⁻¹ m⁻² s⁻¹ sr⁻¹, without background or solar modulation.

    `energy` is in GeV, in any order; the result has its shape. A population gives its sum. The
    pulsar's electron flux is the same. Outside a trace, and with no `solver` given, what the
    default solver cannot resolve of a moving pulsar is solved again by `precise()`.
    """
    model = checked_source(model, populations=True)
    energy = checked_array("energy", energy, ENERGY)
    flux = _total_flux(model, energy, checked_solver(solver, model, energy))
    if solver is None and shared_model(model).motion.is_moving and has_unresolved(model, flux):
        finer = _total_flux(model, energy, Characteristics.precise())
        flux = jnp.where(jnp.isnan(flux), finer, flux)
    return warn_if_unresolved(model, flux)


@partial(jax.jit, static_argnames="solver")
def _total_flux(source: Source, energy: Array, solver: Solver) -> Array:
    return summed(source, lambda model: one_flux(model, energy, solver))


def one_flux(model: Model, energy: Array, solver: Solver) -> Array:
    """`positron_flux` of one pulsar, for arguments that are already checked."""
    safe, factor = below_e_max(model, energy.ravel())
    at_earth = solver.local_density(model, safe)
    if model.galaxy.is_bounded:
        cost = _PROFILE_COST * solver.cost(model, safe.size)
        at_earth += spectrum_in_blocks(partial(_of_images, solver), model, safe, cost=cost)
        # Where all have escaped, rounding leaves either sign.
        at_earth = jnp.maximum(at_earth, 0.0) * model.galaxy.holds(model)
    return (FLUX_PER_DENSITY * factor * at_earth).reshape(energy.shape)


def _of_images(solver: Solver, model: Model, energy: Array) -> Array:
    """What the walls of a bounded Galaxy add to the density at Earth."""
    distances, weights = model.galaxy.images(model)
    return jnp.sum(weights * solver.density(model, energy, distances), axis=1)


def density(
    model: Model,
    energy: ArrayLike,
    radius: ArrayLike,
    *,
    angle: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """Electrons plus positrons in GeV⁻¹ cm⁻³, shape (*energy.shape, *radius.shape).

    `energy` is in GeV, and `radius` in pc from today's pulsar. `angle` is in degrees from the
    direction of motion, so 180 is straight behind; or from the field, for `Anisotropic`. It is
    broadcast against `radius`. Without it, the density is the mean over all directions.
    """
    energy = checked_array("energy", energy, ENERGY)
    radius = checked_array("radius", radius, RADIUS)
    if angle is not None:
        radius, angle = broadcast(radius=radius, angle=checked_array("angle", angle, ANGLE))
    model = checked_source(model)
    solver = checked_solver(solver, model, energy, radius)
    warn_if_bounded(model)
    if model.is_round:
        return one_density(model, energy, radius, solver)
    return warn_if_unresolved(model, _axial_density(model, energy, radius, angle, solver))


@partial(jax.jit, static_argnames="solver")
def _axial_density(
    model: Model, energy: Array, radius: Array, angle: Array | None, solver: Solver
) -> Array:
    theta: Number
    weights: Number
    if angle is None:
        nodes, weights = gauss_rule(_DIRECTIONS)
        theta, weights = np.pi * nodes, np.pi / 2 * np.sin(np.pi * nodes) * weights
    else:
        theta = jnp.radians(angle).reshape(-1, 1)
        weights = jnp.where(ANGLE.holds(angle), 1.0, jnp.nan).reshape(-1, 1)
    along, across = (radius.reshape(-1, 1) * side(theta) for side in (jnp.cos, jnp.sin))
    safe, factor = below_e_max(model, energy.ravel())
    estimate = solver.axial_density(model, safe, along.ravel(), across.ravel())
    values, error = (
        jnp.sum(a.reshape(len(safe), *along.shape) * weights, axis=-1) for a in estimate
    )
    values *= jnp.where(error > _WORST_ERROR * values, jnp.nan, 1.0)
    if model.history.is_continuous:
        values = jnp.where((radius.ravel() == 0) & (values > 0), jnp.inf, values)
    return _checked_density(values, factor, radius).reshape(energy.shape + radius.shape)


def _checked_density(values: Array, factor: Array, radius: Array) -> Array:
    values = jnp.where(factor[:, None] == 0, 0.0, values) * factor[:, None]
    return values * jnp.where(RADIUS.holds(radius.ravel()), 1.0, jnp.nan)


@partial(jax.jit, static_argnames="solver")
def one_density(model: Model, energy: Array, radius: Array, solver: Solver) -> Array:
    """`density` of round pairs, for arguments that are already checked."""
    safe, factor = below_e_max(model, energy.ravel())
    values = solver.density(model, safe, radius.ravel())
    return _checked_density(values, factor, radius).reshape(energy.shape + radius.shape)
