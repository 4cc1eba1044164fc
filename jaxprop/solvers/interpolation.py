"""Many energies from a few solves.

Below the cooling edge, the density at Earth is a smooth function of the cooling depth. So it is
solved on a grid, and interpolated. Where that falls short, the energy itself is solved.
"""

from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.batching.blocks import any_in_batch
from jaxprop.model.model import Model
from jaxprop.solvers.cooling.track import cooled_energy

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
    place: Array  # of each among the nodes, which stand at 0, 1, 2, ...
    is_rough: Array  # whether it lies where the density is not smooth


def make_grid(model: Model, energy: Array, shunned: Array | float = 0.0) -> Grid:
    """Nodes that span `energy` below the edge, but stay `shunned` (in ln E) above each one."""
    # With nodes that stay put, a derivative is the interpolated one of the nodes.
    model = lax.stop_gradient(model)
    edge = cooled_energy(model, jnp.asarray(model.e_max))
    # With Thomson losses, the depth is −ln(1 − E / limit).
    limit = edge / (1 - jnp.minimum(edge / model.e_max, 0.5))
    below = jnp.minimum(energy, (1 - 1e-5) * edge)
    depth = -jnp.log1p(-jnp.minimum(below / limit, 1 - 1e-5))
    # The grid is even in ln E far below the edge, and in the depth close to it.
    stretched = jnp.log(jnp.expm1(depth / 2))
    first, last = lax.stop_gradient((jnp.min(stretched + shunned), jnp.max(stretched)))
    step = jnp.maximum(last - first, 0.1) / (NODES - 1)
    grid = last - step * np.arange(NODES)[::-1]
    nodes = -limit * jnp.expm1(-2 * jax.nn.softplus(grid))
    is_rough = jnp.zeros(energy.shape, bool)
    if model.history.is_continuous:
        is_rough = (energy > below) | jnp.any(energy < model.e_min)
    return Grid(nodes, energy, (stretched - grid[0]) / step, is_rough)


class Stencils(NamedTuple):
    """For each of some places, the nodes around it. Arrays have the shape (nodes, places)."""

    rows: Array
    offsets: Array  # of the place from each node

    @classmethod
    def around(cls, place: Array) -> "Stencils":
        first = jnp.clip(jnp.floor(place) - (_POINTS // 2 - 1), 0, NODES - _POINTS)
        rows = first + np.arange(_POINTS)[:, None]
        return cls(rows.astype(jnp.int32), place - rows)

    def polynomial(self, values: Array) -> Array:
        """`values` at the nodes, interpolated to each place in Lagrange's form."""
        total, product = jnp.zeros_like(self.offsets[0]), jnp.ones_like(self.offsets[0])
        for weight, value, offset in zip(_WEIGHTS, self._of(values), self.offsets, strict=True):
            total, product = total * offset + weight * value * product, product * offset
        return total

    def error(self, values: Array) -> Array:
        """The most that `polynomial` would change without its two farthest nodes."""
        # On a node the value is exact, but its slope is not; so no node counts as close.
        nearby, distances = self._of(values), jnp.maximum(jnp.abs(self.offsets), 0.5)
        farthest = jnp.maximum(distances[0], distances[-1])
        # The last two terms of Newton's form, whose factors are divided differences.
        last, inner = jnp.abs(jnp.sum(_LAST_TERMS[..., None] * nearby, axis=1))
        return (last + inner / (farthest - 1)) * jnp.prod(distances, axis=0) / farthest

    def _of(self, values: Array) -> Array:
        return values.at[self.rows].get(mode="clip")


class _Queue(NamedTuple):
    """The energies that wait for a solve of their own."""

    share: Array  # of that solve in the result
    turn: Array  # counts the energies whose share is not 0


def interpolate_or_solve(
    solve: Callable[[Array], Array],
    grid: Grid,
    estimate: Callable[[Array], Array],
    excess: Callable[[Array], Array],
) -> Array:
    """`solve(grid.energy)`, which takes `NODES` energies at a time.

    From the solution at the nodes, `estimate` gives the values, and `excess` their errors over
    what is allowed. As that goes from 1 to 2, a value gives way to a solve of its own.
    """

    def share_to_solve(on_grid: Array) -> Array:
        ratio = excess(lax.stop_gradient(on_grid))
        share = jnp.where(grid.is_rough | jnp.isnan(ratio), 1.0, jnp.clip(ratio - 1, 0, 1))
        return lax.stop_gradient(share)

    # One loop serves the nodes and the energies after them, so that `solve` is compiled once.
    def next_block(queue: _Queue, block: Array) -> tuple[_Queue, Array]:
        is_grid, done = block == 0, (block - 1) * NODES

        def solve_block() -> tuple[_Queue, Array]:
            rows = jnp.sum(queue.turn[:, None] <= done + np.arange(NODES), axis=0)
            solved = solve(jnp.where(is_grid, grid.nodes, grid.energy.at[rows].get(mode="clip")))
            share = jnp.where(is_grid, share_to_solve(solved), queue.share)
            return _Queue(share, jnp.cumsum(share > 0, dtype=jnp.int32)), solved

        is_needed = any_in_batch(done < queue.turn[-1])
        return lax.cond(is_needed, solve_block, lambda: (queue, jnp.zeros_like(grid.nodes)))

    blocks = jnp.arange(1 + -(-len(grid.energy) // NODES), dtype=jnp.int32)
    empty = _Queue(jnp.zeros_like(grid.energy), jnp.zeros(grid.energy.shape, jnp.int32))
    (share, turn), solved = lax.scan(next_block, empty, blocks)
    direct = solved.ravel()[NODES + turn - 1]
    # Either may be NaN where it is not needed.
    of_grid = jnp.where(share < 1, (1 - share) * estimate(solved[0]), 0.0)
    return of_grid + jnp.where(share > 0, share * direct, 0.0)
