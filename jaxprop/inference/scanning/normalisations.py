"""χ² minimised over the parameters that need no new solve, for one model of a scan."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprop.likelihood.problem import Problem

_MOST_ITERATIONS = 100


def cheap_parameters(problem: Problem, free: tuple[str, ...]) -> tuple[str, ...]:
    """The free normalisations, and the backgrounds' shapes."""
    cheap = ["background_norm", "background_index", "electron_norm", "electron_index"]
    # One factor scales the whole signal only if no pulsar has an efficiency of its own.
    if "efficiency" not in getattr(problem.source, "own", {}):
        cheap.append("efficiency")
    return tuple(name for name in free if name in cheap)


def profiled_chi2(problem: Problem, names: tuple[str, ...], box: Array) -> Array:
    """χ², what a further step would gain, then the best values of `names`.

    `box` holds their starts, lower bounds and upper bounds, shape (3, names).
    """
    scaled = "efficiency" in names
    signals = (problem.at({"efficiency": 1.0}) if scaled else problem).signal_values()
    start, low, high = box
    size = jnp.where(start > 0, start, high)

    def residuals(point: Array) -> Array:
        values = dict(zip(names, point, strict=True))
        return problem.at(values).residuals(signals, gain=values.get("efficiency", 1.0))

    if not names:
        return jnp.stack([jnp.sum(residuals(start) ** 2), jnp.zeros(())])

    def levenberg_marquardt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, damping, _, count = state
        now, jacobian = residuals(point), jax.jacfwd(residuals)(point)
        jacobian *= size
        slope = jnp.sum(jacobian * now[:, None], axis=0)
        movable = ~((point <= low) & (slope > 0) | (point >= high) & (slope < 0))
        norms = jnp.sqrt(jnp.sum(jacobian**2, axis=0)) + 1e-6
        columns, slope = jacobian * movable / norms, slope * movable / norms
        curvature = jnp.sum(columns[:, :, None] * columns[:, None], axis=0)
        step = _solve(curvature + damping * jnp.eye(len(names)), slope)
        trial = jnp.clip(point - step / norms * size, low, high)
        better = jnp.sum(residuals(trial) ** 2) < jnp.sum(now**2)
        gain = jnp.sum(slope * step) * (1 + damping)
        damping = jnp.where(better, jnp.maximum(damping / 8, 1e-5), 8 * damping + 1e-3)
        return jnp.where(better, trial, point), damping, gain, count + 1

    def unsettled(state: tuple[Array, ...]) -> Array:
        return (state[2] > 1e-4) & (state[3] < _MOST_ITERATIONS)

    state: tuple[Array, ...] = (start, jnp.asarray(1e-4), jnp.asarray(jnp.inf), jnp.asarray(0))
    point, _, gain, _ = lax.while_loop(unsettled, levenberg_marquardt, state)
    return jnp.concatenate([jnp.stack([jnp.sum(residuals(point) ** 2), gain]), point])


def _solve(matrix: Array, rhs: Array) -> Array:
    """Gauss–Jordan for a tiny positive-definite system; unlike LAPACK's, it fuses under vmap."""
    rows = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    for i in range(len(rhs)):
        pivot = rows[i] / rows[i, i]
        rows = (rows - rows[:, i : i + 1] * pivot).at[i].set(pivot)
    return rows[:, -1]
