"""A moving pulsar's density at Earth, interpolated in energy."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.solvers.interpolation import Stencils, interpolate_or_solve, make_grid

# A high root tames the steep fall of a distant burst, and unlike a logarithm it stays finite.
_ROOT = 8
_SOFTENING = 0.03  # of the floor


def can_interpolate(model: Model) -> bool:
    """A burst is solved for one particle. Any other history passes its kinks on to the flux."""
    history = model.history
    return not history.is_continuous or (history.is_smooth and model.spectrum.is_smooth)


def interpolated(
    solve: Callable[[Array], Array], model: Model, energy: Array, floor: Array, tolerance: float
) -> Array:
    """`solve(energy)`, to within `tolerance` times the larger of itself and `floor`."""
    grid = make_grid(model, energy)
    softening = lax.stop_gradient(_SOFTENING * jnp.min(floor))

    stencils = Stencils.around(grid.place)

    def roots(on_grid: Array) -> Array:
        return (on_grid / softening + 1) ** (1 / _ROOT)

    def density(root: Array) -> Array:
        return (root**_ROOT - 1) * softening

    def estimate(on_grid: Array) -> Array:
        return jnp.maximum(density(stencils.polynomial(roots(on_grid))), 0.0)

    def excess(on_grid: Array) -> Array:
        root = stencils.polynomial(roots(on_grid))
        error = density(jnp.abs(root) + stencils.error(roots(on_grid))) - density(root)
        return error / (tolerance * jnp.maximum(density(root), floor))

    return interpolate_or_solve(solve, grid, estimate, excess)
