"""Many energies from a few solves.

Below the cooling edge, the density at Earth is a smooth function of the cooling depth. So it is
solved on a grid, and interpolated. Where that falls short, the energy itself is solved.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.blocking import any_in_batch
from jaxprop.model.model import Model
from jaxprop.quadrature import lagrange_weights
from jaxprop.solvers.cooling.track import cooled_energy

GRID = 24  # energies
_POINTS = 8
# The first node and the length of the stencil, then of three shorter ones that gauge its error.
_STENCILS = ((0, _POINTS), (0, _POINTS - 1), (1, _POINTS - 1), (1, _POINTS - 2))
# A high root tames the steep fall of a distant burst, and unlike a logarithm it stays finite.
_ROOT = 8
_SOFTENING = 0.03  # of the floor


def can_interpolate(model: Model) -> bool:
    """A burst is solved for one particle. Any other history passes its kinks on to the flux."""
    history = model.history
    return not history.is_continuous or (history.is_smooth and model.spectrum.is_smooth)


def _grid(model: Model, energy: Array) -> tuple[Array, Array, Array]:
    """The grid's energies; each `energy`'s place among them; and whether it lies beyond them."""
    edge = cooled_energy(model, jnp.asarray(model.e_max))
    # With Thomson losses, the depth is −ln(1 − E / limit).
    limit = edge / (1 - jnp.minimum(edge / model.e_max, 0.5))
    below = jnp.minimum(energy, (1 - 1e-5) * edge)
    depth = -jnp.log1p(-jnp.minimum(below / limit, 1 - 1e-5))
    # The grid is even in ln E far below the edge, and in the depth close to it.
    stretched = jnp.log(jnp.expm1(depth / 2))
    first, last = lax.stop_gradient((jnp.min(stretched), jnp.max(stretched)))
    step = jnp.maximum(last - first, 0.1) / (GRID - 1)
    grid = last - step * np.arange(GRID)[::-1]
    grid_energy = -limit * jnp.expm1(-2 * jax.nn.softplus(grid))
    return grid_energy, (stretched - grid[0]) / step, energy > below


def _lagrange(values: Array, place: Array, first: Array, points: int) -> Any:
    """The polynomial through `points` nodes from `first`, moved so that it need not extrapolate."""
    first = jnp.clip(first, jnp.ceil(place) - points + 1, jnp.floor(place))
    first = jnp.clip(first, 0, GRID - points)
    weights = lagrange_weights(place - first, points)
    return sum(weight * values[first.astype(int) + k] for k, weight in enumerate(weights))


def interpolated(
    solve: Callable[[Array], Array], model: Model, energy: Array, floor: Array, tolerance: float
) -> Array:
    """`solve(energy)`, to within `tolerance` times the larger of itself and `floor`.

    `solve` takes `GRID` energies at a time.
    """
    size = len(energy)
    grid, place, past_edge = _grid(model, energy)
    first = jnp.clip(jnp.floor(place) - (_POINTS // 2 - 1), 0, GRID - _POINTS)
    softening = lax.stop_gradient(_SOFTENING * jnp.min(floor))

    def estimate(on_grid: Array) -> tuple[Array, Array]:
        """The values, and how much of each must be solved for instead, from 0 to 1."""
        root = (on_grid / softening + 1) ** (1 / _ROOT)
        value, *rough = (
            (_lagrange(root, place, first + shift, points) ** _ROOT - 1) * softening
            for shift, points in _STENCILS
        )
        error = jnp.max(jnp.abs(jnp.stack(rough) - value), axis=0) / jnp.maximum(value, floor)
        error = lax.stop_gradient(error)
        share = jnp.where(jnp.isnan(error), 1.0, jnp.clip(error / tolerance - 1, 0, 1))
        if model.history.is_continuous:
            share = jnp.where(past_edge | jnp.any(energy < model.e_min), 1.0, share)
        return jnp.maximum(value, 0.0), share

    def order_of(share: Array) -> Array:
        return jnp.argsort(share == 0, stable=True)

    # One loop serves the grid and the energies after it, so that `solve` is compiled once.
    def next_block(on_grid: Array, block: Array) -> tuple[Array, Array]:
        _, share = estimate(lax.stop_gradient(on_grid))
        rows = order_of(share)[jnp.clip((block - 1) * GRID + np.arange(GRID), 0, size - 1)]
        is_grid = block == 0
        solved = lax.cond(
            any_in_batch(is_grid | (share[rows[0]] > 0)),
            solve,
            jnp.zeros_like,
            jnp.where(is_grid, grid, energy[rows]),
        )
        return jnp.where(is_grid, solved, on_grid), solved

    on_grid, solved = lax.scan(next_block, jnp.zeros_like(grid), jnp.arange(1 + -(-size // GRID)))
    value, share = estimate(on_grid)
    direct = solved[1:].ravel()[jnp.argsort(order_of(share))]
    # Either may be NaN where it is not needed.
    return jnp.where(share < 1, (1 - share) * value, 0.0) + jnp.where(
        share > 0, share * direct, 0.0
    )
