"""The optax loop.

The optimiser moves angles whose sines span each parameter's bounds, so a minimum on a bound is
an ordinary one. Every few steps, the angles are whitened by the Gauss–Newton curvature.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprop.likelihood.problem import Problem, linearise, residuals_at
from jaxprop.likelihood.space import Space

_ON_BOUND = 1e-5  # as a share of the range
_STEPS_PER_FRAME = 8
_TRUST = 4.0  # curvature added to each angle: about half a radian per step where data are silent


class Minimum(NamedTuple):
    point: np.ndarray
    chi2: float
    expected_gain: float  # the χ² that a further Gauss–Newton step would gain
    converged: bool
    steps: int
    jacobian: np.ndarray
    residuals: np.ndarray


@cache
def default_optimizer() -> optax.GradientTransformation:
    # The whitening already sets the scale of the first step.
    return optax.lbfgs(scale_init_precond=False)


def tolerance() -> float:
    """The `expected_gain` below which a fit has converged; float32's χ² is noisier."""
    return 5e-5 if jnp.result_type(float) == jnp.float64 else 3e-3


def on_bound(space: Space, point: np.ndarray) -> np.ndarray:
    """−1 on the lower bound, +1 on the upper one, else 0."""
    unit = space.unit(point)
    return (unit > 1 - _ON_BOUND).astype(int) - (unit < _ON_BOUND)


@partial(jax.jit, static_argnames="optimizer")
def optimizer_step(
    optimizer: Any,
    problem: Problem,
    space: Space,
    frame: tuple[Array, Array],
    offset: Array,
    state: Any,
    value: Array,
    gradient: Array,
) -> tuple[Array, Any, Array, Array]:
    """Update `offset`, the whitened coordinates in `frame` = (origin, basis), and all after it.

    `value` is χ²/2 at `offset`.
    """

    def objective(offset: Array) -> Array:
        angle = frame[0] + jnp.sum(frame[1] * offset, axis=1)
        half = jnp.sum(residuals_at(problem, space.traced_point((1 + jnp.sin(angle)) / 2)) ** 2) / 2
        return jnp.where(jnp.isnan(half), jnp.inf, half)

    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(gradient, state, offset, value=value, grad=gradient, value_fn=objective)
    offset += updates
    # A line search has been there already.
    found = [optax.tree_utils.tree_get_all_with_path(state, key) for key in ("value", "grad")]
    if all(len(entries) == 1 and entries[0][1] is not None for entries in found):
        return offset, state, found[0][0][1], found[1][0][1]
    return offset, state, *jax.value_and_grad(objective)(offset)


@partial(jax.jit, static_argnames="optimizer")
def _initial_state(optimizer: Any, offset: Array) -> Any:
    return optimizer.init(offset)


def _strong(tree: Any) -> Any:
    """Weakly typed leaves would compile the step a second time."""
    return jax.tree.map(np.asarray, tree)


class _Position:
    """χ² and its derivatives at one set of angles."""

    def __init__(self, problem: Problem, space: Space, angle: np.ndarray, held: np.ndarray) -> None:
        self.angle, self.held = angle, held
        self.point = np.clip(space.point((1 + np.sin(angle)) / 2), space.low, space.high)
        self.residuals, self.jacobian = linearise(problem, self.point)
        finite = np.all(np.isfinite(self.residuals)) and np.all(np.isfinite(self.jacobian))
        self.chi2 = float(self.residuals @ self.residuals) if finite else np.inf
        self.by_unit = np.nan_to_num(self.jacobian) * space.slope(self.point) * ~held
        self.slope = self.by_unit.T @ np.nan_to_num(self.residuals)
        self.gradient = self.slope * np.cos(angle) / 2
        movable = on_bound(space, self.point) * self.slope >= 0
        columns, slope = self.by_unit[:, movable], self.slope[movable]
        curvature = columns.T @ columns + np.eye(len(slope))
        self.gain = float(slope @ np.linalg.lstsq(curvature, slope)[0]) if finite else np.inf

    def basis(self) -> np.ndarray:
        by_angle = self.by_unit * np.cos(self.angle) / 2
        bending = np.abs(self.slope * np.sin(self.angle) / 2)
        scales, vectors = np.linalg.eigh(by_angle.T @ by_angle + np.diag(bending + _TRUST))
        return (vectors / np.sqrt(np.maximum(scales, _TRUST))) @ vectors.T * ~self.held[:, None]


def minimise(
    problem: Problem,
    space: Space,
    start: np.ndarray,
    *,
    held: np.ndarray | None = None,
    optimizer: Any = None,
    max_steps: int = 200,
    tick: Callable[[], None] = lambda: None,
) -> Minimum:
    """Descend from `start`; parameters marked in `held` stay there, with no recompilation."""
    optimizer = optimizer or default_optimizer()
    held = np.zeros(len(start), bool) if held is None else held
    # A start exactly on a bound would see no gradient.
    unit = np.where(held, space.unit(start), np.clip(space.unit(start), 1e-3, 1 - 1e-3))
    best = current = _Position(problem, space, np.arcsin(2 * unit - 1), held)
    zero = np.zeros(len(start))
    state = fresh = _strong(_initial_state(optimizer, zero))
    # A line search's memory is void in a new frame; momentum and schedules carry over.
    searches = bool(optax.tree_utils.tree_get_all_with_path(fresh, "value"))
    steps, stalls = 0, 0
    while best.gain > tolerance() and steps < max_steps and stalls < 2 and best.chi2 < np.inf:
        if searches:
            current, state = best, fresh
        frame, before = (current.angle, current.basis()), best.chi2
        carry = (zero, state, np.asarray(current.chi2 / 2), frame[1].T @ current.gradient)
        for _ in range(min(_STEPS_PER_FRAME if searches else 25, max_steps - steps)):
            carry, steps = (
                _strong(optimizer_step(optimizer, problem, space, frame, *carry)),
                steps + 1,
            )
            tick()
            if not carry[3] @ carry[3] > tolerance() / 4:
                break
        current, state = _Position(problem, space, frame[0] + frame[1] @ carry[0], held), carry[1]
        settled = current.gain <= tolerance() and current.chi2 <= best.chi2 + tolerance()
        best = current if current.chi2 < best.chi2 or settled else best
        if current.chi2 == np.inf:
            current, state, stalls = best, fresh, stalls + 1
        elif searches and best.chi2 >= before:
            stalls += 2
    converged = best.gain <= tolerance()
    return Minimum(
        best.point, best.chi2, best.gain, converged, steps, best.jacobian, best.residuals
    )
