"""χ² minimised over the parameters that need no new solve, for one model of a scan.

A flux is linear in the normalisations, so at fixed background indices there is one minimum. Along
an index there can be several. So the range of each index is cut into cells, and all are searched.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.likelihood.likelihood import Likelihood
from jaxprop.likelihood.names import base_name
from jaxprop.likelihood.problem import Problem
from jaxprop.model.part import Number

_INDICES = ("background_index", "electron_index")
_INDICES_ABOVE = ("background_index_above", "electron_index_above")
# How many cells each index's range is cut into, by how many indices are free.
_CELLS_PER_INDEX = {0: 1, 1: 12, 2: 6}
_STEPS_PER_CELL, _MOST_STEPS = 4, 100
_SETTLED = 1e-4  # in χ²


class _Box(NamedTuple):
    """A start and its bounds. The last axis runs over the parameters."""

    start: Number
    low: Number
    high: Number


class Cheap(NamedTuple):
    """The parameters to minimise over."""

    names: tuple[str, ...]
    whole: _Box
    cells: _Box  # along a first axis: the same, with the indices confined to each cell

    @classmethod
    def of(cls, likelihood: Likelihood, problem: Problem, scanned: list[str]) -> "Cheap":
        """The free normalisations and background indices, of those that are not `scanned`."""
        cheap = ["background_norm", "electron_norm", *_INDICES, *_INDICES_ABOVE]
        cheap += [name for name in likelihood.free if base_name(name) == "normalisation"]
        # One factor scales the whole signal only if no pulsar has an efficiency of its own.
        if "efficiency" not in getattr(problem.source, "own", {}):
            cheap.append("efficiency")
        names = tuple(name for name in likelihood.free if name in cheap and name not in scanned)
        chosen, space = np.isin(likelihood.free, names), likelihood.space
        start, low, high = likelihood.start[chosen], space.low[chosen], space.high[chosen]
        count = _CELLS_PER_INDEX[len(set(names) & set(_INDICES))]
        choices = []
        for name, *own in zip(names, start, low, high, strict=True):
            edges = pairwise(np.linspace(own[1], own[2], count + 1))
            choices.append([((a + b) / 2, a, b) for a, b in edges] if name in _INDICES else [own])
        cells = np.reshape(list(product(*choices)), (math.prod(map(len, choices)), len(names), 3))
        return cls(names, _Box(start, low, high), _Box(*np.moveaxis(cells, -1, 0)))


class _Search(NamedTuple):
    point: Array
    chi2: Array
    gain: Array  # what a further step would gain
    damping: Array
    steps: Array


def profiled_chi2(problem: Problem, cheap: Cheap) -> Array:
    """χ², what a further step would gain, then the best values of `cheap.names`."""
    scaled = "efficiency" in cheap.names
    signals = (problem.at({"efficiency": 1.0}) if scaled else problem).signal_values()

    def residuals(point: Array) -> Array:
        values = dict(zip(cheap.names, point, strict=True))
        return problem.at(values).residuals(signals, gain=values.get("efficiency", 1.0))

    if not cheap.names:
        return jnp.stack([jnp.sum(residuals(jnp.zeros(0)) ** 2), jnp.zeros(())])

    start, low, high = cheap.whole
    size = np.where(start > 0, start, high)
    starts = cheap.cells.start
    if len(starts) > 1:
        in_cells = jax.vmap(partial(_descend, residuals, size, _STEPS_PER_CELL))(cheap.cells)
        # A few steps rank the cells only roughly, so the second best goes on too.
        best = jnp.argmin(in_cells.chi2)
        second = jnp.argmin(in_cells.chi2.at[best].set(jnp.inf))
        starts = in_cells.point[jnp.stack([best, second])]
    ends = jax.vmap(lambda x: _descend(residuals, size, _MOST_STEPS, _Box(x, low, high)))(starts)
    best = jnp.argmin(ends.chi2)
    return jnp.concatenate([jnp.stack([ends.chi2[best], ends.gain[best]]), ends.point[best]])


def _descend(residuals: Callable[[Array], Array], size: Number, steps: int, box: _Box) -> _Search:
    """Levenberg–Marquardt inside the bounds; `size` is each parameter's typical value."""

    def step(search: _Search) -> _Search:
        point, damping = search.point, search.damping
        now, jacobian = residuals(point), jax.jacfwd(residuals)(point) * size
        slope = jnp.sum(jacobian * now[:, None], axis=0)
        blocked = (point <= box.low) & (slope > 0) | (point >= box.high) & (slope < 0)
        norms = jnp.sqrt(jnp.sum(jacobian**2, axis=0)) + 1e-6
        columns, slope, scale = jacobian / norms, slope / norms, size / norms
        curvature = jnp.sum(columns[:, :, None] * columns[:, None], axis=0)
        curvature += damping * jnp.eye(len(point))
        room = ((box.low - point) / scale, (box.high - point) / scale)
        move, side = _step_in_box(curvature, slope, blocked, *room)
        trial = jnp.select([side < 0, side > 0], [box.low, box.high], point + move * scale)
        chi2, trial_chi2 = jnp.sum(now**2), jnp.sum(residuals(trial) ** 2)
        better = trial_chi2 < chi2
        # A step that a bound cut short says nothing of what the next one can gain.
        gain = jnp.where(
            better & jnp.any(side != 0), jnp.inf, -jnp.sum(slope * move) * (1 + damping)
        )
        return _Search(
            point=jnp.where(better, trial, point),
            chi2=jnp.where(better, trial_chi2, chi2),
            gain=gain,
            damping=jnp.where(better, jnp.maximum(damping / 8, 1e-5), 8 * damping + 1e-3),
            steps=search.steps + 1,
        )

    def unsettled(search: _Search) -> Array:
        return (search.gain > _SETTLED) & (search.steps < steps)

    unknown = jnp.asarray(jnp.inf)
    return lax.while_loop(
        unsettled, step, _Search(box.start, unknown, unknown, jnp.asarray(1e-4), jnp.asarray(0))
    )


def _step_in_box(
    curvature: Array, slope: Array, blocked: Array, down: Array, up: Array
) -> tuple[Array, Array]:
    """A step down a quadratic, between `down` and `up`; and the side of each bound that it meets.

    It goes as far as the first bound, holds that parameter there, and goes on with the others.
    """

    def to_next_bound(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        move, side = state
        loose = ~blocked & (side == 0)
        matrix = jnp.where(loose & loose[:, None], curvature, jnp.eye(len(move)))
        pull = jnp.where(loose, -slope - jnp.sum(curvature * move, axis=1), 0.0)
        further = _solve(matrix, pull)
        room = jnp.where(further > 0, up - move, down - move)
        leaves = jnp.abs(further) > jnp.abs(room)
        shares = jnp.where(leaves, jnp.abs(room / jnp.where(leaves, further, 1.0)), 1.0)
        meets = leaves & (shares == shares.min())
        return move + shares.min() * further, jnp.where(meets, jnp.sign(further), side)

    still = jnp.zeros_like(slope)
    return lax.fori_loop(0, len(slope), to_next_bound, (still, still))


def _solve(matrix: Array, rhs: Array) -> Array:
    """Gauss–Jordan for a tiny positive-definite system; unlike LAPACK's, it fuses under vmap."""
    rows = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    for i in range(len(rhs)):
        pivot = rows[i] / rows[i, i]
        rows = (rows - rows[:, i : i + 1] * pivot).at[i].set(pivot)
    return rows[:, -1]
