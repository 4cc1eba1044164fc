"""Interpolation in energy: many energies from a few solves.

Below the cooling edge, the density at Earth is a smooth function of ln(E at injection / E). So it
is solved on a grid and interpolated. Where the error estimate is too large, the energy is solved
directly.
"""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.numerics.quadrature import stencil_start
from jaxprop.runtime.blocks import max_in_batch
from jaxprop.solvers import cooling
from jaxprop.solvers.radial.finite_volumes import MAX_XI, SimilarityVariable

NODES = 24
_POINTS = 8


def _divided_difference(points: int) -> list[float]:
    """The weights of the highest one, on nodes at 0, 1, 2, ..."""
    last = points - 1
    return [(-1) ** (last - k) / (factorial(k) * factorial(last - k)) for k in range(points)]


_WEIGHTS, _SHORTER = _divided_difference(_POINTS), _divided_difference(_POINTS - 1)
# The difference of all the points, and the mean of the two that leave out one end.
_LAST_TERMS = np.array([_WEIGHTS, (np.append(_SHORTER, 0) + np.append(0, _SHORTER)) / 2])


class Grid(NamedTuple):
    nodes: Array  # (NODES,), GeV
    energy: Array  # those that are wanted, GeV
    position: Array  # of each among the nodes, which stand at 0, 1, 2, ...
    is_kinked: Array  # whether it lies where the density is not smooth


def make_grid(model: Model, energy: Array, margin: Array | float = 0.0) -> Grid:
    """Nodes that span `energy` below the edge, but start `margin` (in ln E) above each one."""
    # With fixed nodes, a derivative is the interpolated derivative at the nodes.
    model = lax.stop_gradient(model)
    edge = cooling.cooled_energy(model, jnp.asarray(model.e_max))
    # With Thomson losses, ln(E at injection / E) is −ln(1 − E / limit).
    limit = edge / (1 - jnp.minimum(edge / model.e_max, 0.5))
    below = jnp.minimum(energy, (1 - 1e-5) * edge)
    log_ratio = -jnp.log1p(-jnp.minimum(below / limit, 1 - 1e-5))
    # The grid is uniform in ln E far below the edge, and in that logarithm close to it.
    stretched = jnp.log(jnp.expm1(log_ratio / 2))
    first, last = lax.stop_gradient((jnp.min(stretched + margin), jnp.max(stretched)))
    step = jnp.maximum(last - first, 0.1) / (NODES - 1)
    grid = last - step * np.arange(NODES)[::-1]
    nodes = -limit * jnp.expm1(-2 * jax.nn.softplus(grid))
    is_kinked = jnp.zeros(energy.shape, bool)
    if model.history.is_continuous:
        is_kinked = (energy > below) | jnp.any(energy < model.e_min)
    return Grid(nodes, energy, (stretched - grid[0]) / step, is_kinked)


class Stencils(NamedTuple):
    """The nodes around each of some positions. Arrays have the shape (nodes, positions)."""

    rows: Array
    offsets: Array  # of the position from each node

    @classmethod
    def around(cls, position: Array) -> "Stencils":
        first = stencil_start(position, _POINTS, NODES)
        rows = first + np.arange(_POINTS)[:, None]
        return cls(rows.astype(jnp.int32), position - rows)

    def polynomial(self, values: Array) -> Array:
        """`values` at the nodes, interpolated to each position in Lagrange's form."""
        total, product = jnp.zeros_like(self.offsets[0]), jnp.ones_like(self.offsets[0])
        for weight, value, offset in zip(_WEIGHTS, self._of(values), self.offsets, strict=True):
            total, product = total * offset + weight * value * product, product * offset
        return total

    def error(self, values: Array) -> Array:
        """An error estimate: the change of `polynomial` without its two farthest nodes."""
        # On a node the value is exact but its derivative is not, so no node counts as close.
        nearby, distances = self._of(values), jnp.maximum(jnp.abs(self.offsets), 0.5)
        farthest = jnp.maximum(distances[0], distances[-1])
        # The last two terms of Newton's form, whose factors are divided differences.
        last, inner = jnp.abs(jnp.sum(_LAST_TERMS[..., None] * nearby, axis=1))
        return (last + inner / (farthest - 1)) * jnp.prod(distances, axis=0) / farthest

    def _of(self, values: Array) -> Array:
        return values.at[self.rows].get(mode="clip")


class _Queue(NamedTuple):
    """The energies that need a direct solve."""

    weight: Array  # of the direct solve in the result
    rank: Array  # the running count of energies with a weight above 0


def interpolate_or_solve(
    solve: Callable[[Array], Array],
    grid: Grid,
    estimate: Callable[[Array], Array],
    error_ratio: Callable[[Array], Array],
) -> Array:
    """`solve(grid.energy)`, where `solve` takes `NODES` energies at a time.

    From the solution at the nodes, `estimate` gives the values, and `error_ratio` their errors over
    the tolerance. As that goes from 1 to 2, a value is blended into a direct solve.
    """

    def direct_weight(on_grid: Array) -> Array:
        ratio = error_ratio(lax.stop_gradient(on_grid))
        weight = jnp.where(grid.is_kinked | jnp.isnan(ratio), 1.0, jnp.clip(ratio - 1, 0, 1))
        return lax.stop_gradient(weight)

    # One loop serves the nodes and the energies after them, so that `solve` is compiled once.
    def next_block(queue: _Queue, block: Array) -> tuple[_Queue, Array]:
        is_grid, done = block == 0, (block - 1) * NODES

        def solve_block() -> tuple[_Queue, Array]:
            rows = jnp.sum(queue.rank[:, None] <= done + np.arange(NODES), axis=0)
            solved = solve(jnp.where(is_grid, grid.nodes, grid.energy.at[rows].get(mode="clip")))
            weight = jnp.where(is_grid, direct_weight(solved), queue.weight)
            return _Queue(weight, jnp.cumsum(weight > 0, dtype=jnp.int32)), solved

        is_needed = max_in_batch(done < queue.rank[-1])
        return lax.cond(is_needed, solve_block, lambda: (queue, jnp.zeros_like(grid.nodes)))

    blocks = jnp.arange(1 + -(-len(grid.energy) // NODES), dtype=jnp.int32)
    empty = _Queue(jnp.zeros_like(grid.energy), jnp.zeros(grid.energy.shape, jnp.int32))
    (weight, rank), solved = lax.scan(next_block, empty, blocks)
    direct = solved.ravel()[NODES + rank - 1]
    # Either may be NaN where it is not needed.
    of_grid = jnp.where(weight < 1, (1 - weight) * estimate(solved[0]), 0.0)
    return of_grid + jnp.where(weight > 0, weight * direct, 0.0)


# Of the flux: a tenth of the solver's accuracy in each precision.
_TOLERANCE = {"float64": 1e-4, "float32": 3e-4}
# Beyond this ξ the solver's error grows quickly, so no node lies there.
_LAST_NODE_XI = 4.5
# In ln E per unit of ξ. It exceeds |d ln E / dξ|, and moves the grid's end continuously.
_MARGIN_PER_XI = 10.0
_LINEAR_BELOW = -0.25  # the position below which the extrapolation is linear


class _Trend(NamedTuple):
    """The asymptotic form exp(−ξ²) / λ³ of a burst, which is cheap at every energy."""

    xi: Array  # ξ at Earth
    logarithm: Array  # the trend is so small that dividing by it overflows float32's derivative

    @classmethod
    def of(cls, model: Model, track: cooling.Track) -> "_Trend":
        boundaries, _ = model.diffusion.shells(model, track.energy)
        lengths = cooling.diffusion_lengths(model, track, points=6)
        xi = SimilarityVariable(boundaries, lengths).at(model.distance)
        limited = jnp.where(xi > MAX_XI, MAX_XI, xi)
        return cls(xi, -(limited**2) - 3 * jnp.log(lengths[-1]))


def interpolated_burst_density(
    scaled_density: Callable[[Model, cooling.Track], Array],
    track_of: Callable[[Model, Array], cooling.Track],
    model: Model,
    energy: Array,
) -> Array:
    """Pairs per GeV and cm³ at Earth from a burst at rest, shape (energies,).

    `scaled_density` solves for one particle. Its ratio to the `_Trend` changes slowly, and the
    logarithm of that is interpolated.
    """
    # So the result is exactly linear in the efficiency, also at zero.
    efficiency, model = model.efficiency, model.replace_fields({"efficiency": 1.0})
    track = track_of(model, energy)
    trend, pairs = _Trend.of(model, track), cooling.pair_normalisation(model, track)
    is_zero = (trend.xi > MAX_XI) | (pairs == 0)
    grid = make_grid(model, energy, _MARGIN_PER_XI * jnp.maximum(trend.xi - _LAST_NODE_XI, 0.0))
    position = jnp.where(is_zero, 0.0, grid.position)
    overshoot = jnp.where(position < _LINEAR_BELOW, _LINEAR_BELOW - position, 0.0)
    stencils = Stencils.around(position + overshoot)

    def solve(energy: Array) -> Array:
        track = track_of(model, energy)
        return scaled_density(model, track) * jnp.exp(-_Trend.of(model, track).logarithm)

    def estimate(on_grid: Array) -> Array:
        logs = jnp.log(jnp.where(on_grid > 0, on_grid, 1.0))
        return jnp.exp(stencils.polynomial(logs) + overshoot * (logs[0] - logs[1]))

    def error_ratio(on_grid: Array) -> Array:
        logs = jnp.log(on_grid)
        error = stencils.error(logs)
        error += overshoot * (overshoot + 2) * jnp.abs(logs[0] - 2 * logs[1] + logs[2])
        # Beyond the nodes, the solver too is accurate only down to the error floor.
        largest_log = logs[0] + overshoot * jnp.abs(logs[0] - logs[1]) + error
        density = jnp.exp(trend.logarithm + largest_log)
        weight = jnp.minimum(density / cooling.scaled_error_floor(model, track), 1.0)
        error *= jnp.where(trend.xi > _LAST_NODE_XI, weight, 1.0)
        return jnp.where(is_zero, 0.0, error / _TOLERANCE[energy.dtype.name])

    without_trend = interpolate_or_solve(solve, grid, estimate, error_ratio)
    return efficiency * pairs * jnp.where(is_zero, 0.0, jnp.exp(trend.logarithm) * without_trend)


# A high root flattens the steep fall of a distant burst, and unlike a logarithm it stays finite.
_POWER_TRANSFORM = 8
_OFFSET = 0.03  # as a fraction of the error floor


def can_interpolate(model: Model) -> bool:
    """A burst is solved for one particle. Any other history passes its kinks on to the flux."""
    history = model.history
    return not history.is_continuous or (history.is_smooth and model.spectrum.is_smooth)


def interpolated_moving_density(
    solve: Callable[[Array], Array], model: Model, energy: Array, floor: Array, tolerance: float
) -> Array:
    """`solve(energy)`, to within `tolerance` times the larger of itself and `floor`."""
    grid = make_grid(model, energy)
    offset = lax.stop_gradient(_OFFSET * jnp.min(floor))

    stencils = Stencils.around(grid.position)

    def roots(on_grid: Array) -> Array:
        return (on_grid / offset + 1) ** (1 / _POWER_TRANSFORM)

    def density(root: Array) -> Array:
        return (root**_POWER_TRANSFORM - 1) * offset

    def estimate(on_grid: Array) -> Array:
        return jnp.maximum(density(stencils.polynomial(roots(on_grid))), 0.0)

    def error_ratio(on_grid: Array) -> Array:
        root = stencils.polynomial(roots(on_grid))
        error = density(jnp.abs(root) + stencils.error(roots(on_grid))) - density(root)
        return error / (tolerance * jnp.maximum(density(root), floor))

    return interpolate_or_solve(solve, grid, estimate, error_ratio)
