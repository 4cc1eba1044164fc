"""Least squares within bounds, written once for NumPy on the host and for traced JAX."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.typing import Number


class Backend(NamedTuple):
    """What differs between the host and a compiled loop."""

    xp: ModuleType
    while_loop: Callable[..., Any]
    solve: Callable[[Number, Number], Number]


def _python_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


def _gauss_jordan(matrix: Array, rhs: Array) -> Array:
    """For a small positive-definite system. Unlike LAPACK's solve, it fuses under `vmap`."""
    rows = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    for i in range(len(rhs)):
        pivot = rows[i] / rows[i, i]
        rows = (rows - rows[:, i : i + 1] * pivot).at[i].set(pivot)
    return rows[:, -1]


HOST = Backend(np, _python_loop, lambda matrix, rhs: np.linalg.lstsq(matrix, rhs)[0])
TRACED = Backend(jnp, lax.while_loop, _gauss_jordan)


def bounded_step(
    curvature: Number, gradient: Number, low: Number, high: Number, backend: Backend = HOST
) -> tuple[Number, Number]:
    """Minimise g·s + s·C s / 2 for `low` ≤ s ≤ `high`, by the active-set method from s = 0.

    It gives s, and for each coordinate −1 or +1 if it ends on its lower or upper bound, else 0.
    """
    xp, size = backend.xp, len(gradient)

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        step, side, _, count = state
        free = side == 0
        matrix = xp.where(free & free[:, None], curvature, xp.eye(size))
        descent = xp.where(free, -gradient - xp.sum(curvature * step, axis=1), 0.0)
        move = xp.where(free, backend.solve(matrix, descent), 0.0)
        room = xp.maximum(xp.where(move > 0, high - step, step - low), 0)
        leaves = xp.abs(move) > room
        fractions = xp.where(leaves, room / xp.where(leaves, xp.abs(move), 1.0), 1.0)
        step = step + fractions.min() * move
        # By index, since XLA may round two copies of an extremum differently.
        side = xp.where(leaves & (np.arange(size) == fractions.argmin()), xp.sign(move), side)
        # At the minimum on this face, free the bound whose Lagrange multiplier has the wrong sign.
        inward = side * (gradient + xp.sum(curvature * step, axis=1))
        released = ~leaves.any() & (inward > 0) & (np.arange(size) == inward.argmax())
        return step, xp.where(released, 0, side), xp.any(leaves | released), count + 1

    is_active = (low >= 0) & (gradient > 0) | (high <= 0) & (gradient < 0)
    start = (xp.zeros_like(gradient), -xp.sign(gradient) * is_active, xp.asarray(True), 0)
    return backend.while_loop(lambda s: s[2] & (s[3] < 4 * size), iterate, start)[:2]


class Solution(NamedTuple):
    """The best point so far. The derivatives are those of χ²/2, in units of `scale`."""

    point: Number
    chi2: Number
    gradient: Number
    curvature: Number  # Gauss–Newton: JᵀJ


def levenberg_marquardt(
    linearise: Callable[[Number], tuple[Number, Number]],
    start: Number,
    low: Number,
    high: Number,
    *,
    max_steps: int,
    scale: Number = 1.0,
    tolerance: float = 1e-4,
    backend: Backend = HOST,
) -> tuple[Solution, Number]:
    """Minimise a sum of squares. It also gives the decrease of χ² that a further step promises.

    `linearise(point)` gives the residuals and their Jacobian. `scale` is each parameter's typical
    size. The search ends once the promised decrease is below `tolerance`.
    """
    xp, size = backend.xp, len(start)

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        best, _, trial, damping, count = state
        residuals, jacobian = linearise(trial)
        jacobian = jacobian * scale
        gradient = xp.sum(jacobian * residuals[:, None], axis=0)
        curvature = xp.sum(jacobian[:, :, None] * jacobian[:, None], axis=0)
        found = Solution(trial, xp.sum(residuals**2), gradient, curvature)
        accepted = (found.chi2 < best.chi2) | (count == 0)
        best = Solution(*(xp.where(accepted, a, b) for a, b in zip(found, best, strict=True)))
        damping = xp.where(accepted, xp.maximum(damping / 8, 1e-5), 8 * damping + 1e-3)

        # Marquardt's scaling gives the curvature a unit diagonal.
        norms = xp.sqrt(xp.diag(best.curvature)) + 1e-6
        curvature, gradient = best.curvature / norms / norms[:, None], best.gradient / norms
        down, up = ((bound - best.point) * norms / scale for bound in (low, high))
        step, side = bounded_step(curvature + damping * xp.eye(size), gradient, down, up, backend)
        trial = xp.select([side < 0, side > 0], [low, high], best.point + step * scale / norms)
        decrease = -xp.sum(step * (2 * gradient + xp.sum(curvature * step, axis=1)))
        return best, decrease * (1 + damping), trial, damping, count + 1

    def unfinished(state: tuple[Any, ...]) -> Any:
        return (state[1] > tolerance) & (state[4] <= max_steps)

    start, unknown = xp.asarray(start), xp.asarray(xp.inf)
    nothing = Solution(start, unknown, xp.zeros(size), xp.zeros((size, size)))
    first = (nothing, unknown, start, xp.asarray(8e-4), 0)
    return backend.while_loop(unfinished, iterate, first)[:2]
