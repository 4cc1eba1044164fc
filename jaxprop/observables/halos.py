"""From a model to its `Halo` on the sky."""

import jax.numpy as jnp
from jax import Array

from jaxprop.matrices import product
from jaxprop.model.model import Model
from jaxprop.observables.axial import AxialHalo, axial_grid
from jaxprop.observables.emission import Process, emission_matrix
from jaxprop.observables.inputs import ENERGY, nan_unless
from jaxprop.observables.sightline import Halo, RoundHalo, radial_nodes
from jaxprop.quadrature import gauss_rule
from jaxprop.solvers.solver import Solver

_WORST_ERROR = 1e-2  # of a moving pulsar's central brightness


def band_rule(low: Array, high: Array) -> tuple[Array, Array]:
    """Energies and weights of dE for integrals from `low` to `high`, along a new last axis."""
    nodes, weights = gauss_rule(8)
    span = jnp.log(high / low)[..., None]
    energy = low[..., None] * jnp.exp(span * nodes)
    return energy, energy * jnp.where(span > 0, span, jnp.nan) * weights


def make_halo(
    model: Model, energy: Array, process: Process, solver: Solver, up_to: Array | None = None
) -> Halo:
    """The halo at each 1-D photon `energy`, or in each band from there to `up_to`."""
    if up_to is None:
        pair_energy, matrix = emission_matrix(model, energy, process)
    else:
        inside, weights = band_rule(energy, up_to)
        pair_energy, matrix = emission_matrix(model, inside.ravel(), process)
        matrix = jnp.sum(matrix.reshape(*inside.shape, -1) * weights[..., None], axis=1)
    matrix *= nan_unless(ENERGY.holds(energy), model)[:, None]
    if model.motion.is_moving:
        return _trailing_halo(model, pair_energy, matrix, solver)
    radii = radial_nodes(model)
    emissivity = product(matrix, solver.halo_density(model, pair_energy, radii))
    if model.diffusion.is_flattened:
        return AxialHalo.flattened(model, emissivity, model.diffusion.flattening())
    return RoundHalo.of(radii, emissivity, model.distance)


def _trailing_halo(model: Model, pair_energy: Array, matrix: Array, solver: Solver) -> Halo:
    along, across = axial_grid(model)
    estimate = solver.axial_density(model, pair_energy, along.ravel(), across.ravel())
    emissivity, error = (product(matrix, part).reshape(-1, *along.shape) for part in estimate)

    def central_brightness(emissivity: Array) -> Array:
        """∫ j dr over all directions, up to a factor; the radii are even in their logarithm."""
        return jnp.sum(across * jnp.abs(emissivity), axis=(1, 2), keepdims=True)

    unresolved = central_brightness(error) > _WORST_ERROR * central_brightness(emissivity)
    emissivity *= jnp.where(unresolved, jnp.nan, 1.0)
    return AxialHalo.of(model, emissivity, model.motion.direction(), model.motion.heading())
