"""The minimiser: an optax loop outside the compiled likelihood. docs/fitting.md has the outline.

As in MINUIT, it moves angles whose sines span each parameter's bounds, so that a minimum on a bound
is an ordinary one. The optimiser works in a whitened basis of those angles, in which the damped
Gauss–Newton curvature is the identity.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprop.analysis.likelihood import Evaluation, Likelihood
from jaxprop.numerics.least_squares import bounded_step
from jaxprop.runtime.compilation import HostFunction
from jaxprop.typing import PyTree

Optimizer: TypeAlias = optax.GradientTransformation
# Curvatures, per radian², that are added to the Gauss–Newton one.
_DAMPINGS = np.geomspace(0.3, 1e14, 200)
_VALLEY_DAMPING = 300.0


def angles_of(unit: np.ndarray) -> np.ndarray:
    return np.arcsin(2 * unit - 1)


class Iterate:
    """χ²/2 and its Gauss–Newton model at one set of angles. Parameters in `fixed` do not move.

    Attributes:
        gradient, curvature: with respect to the angles.
        valley_chi2: the χ² after a strongly damped step. In a narrow valley, that at its bottom.
        expected_decrease: of χ², by a further Gauss–Newton `step` inside the bounds.
        active: −1 or +1 for each parameter that this step takes to a bound, else 0.
    """

    def __init__(self, likelihood: Likelihood, angle: np.ndarray, fixed: np.ndarray) -> None:
        space = likelihood.space
        self.angle, self.fixed, self.unit = angle, fixed, (1 + np.sin(angle)) / 2
        point = np.clip(space.point(self.unit), space.low, space.high)
        self.evaluation = likelihood.evaluate(point)
        self.chi2 = self.evaluation.chi2

        residuals = np.nan_to_num(self.evaluation.residuals, posinf=0, neginf=0)
        jacobian = np.nan_to_num(self.evaluation.jacobian, posinf=0, neginf=0)
        by_unit = np.where(fixed, 0.0, jacobian * space.derivative(point))
        gradient = by_unit.T @ residuals
        by_angle = by_unit * np.cos(angle) / 2
        # The sine's own curvature, which is all there is on a bound.
        sine_curvature = np.abs(gradient * np.sin(angle) / 2)
        self.gradient = by_angle.T @ residuals
        self.curvature = by_angle.T @ by_angle + np.diag(sine_curvature)

        eigenvalues, self._eigenvectors = np.linalg.eigh(self.curvature)
        self._eigenvalues = np.maximum(eigenvalues, 0)
        self._projections = self._eigenvectors.T @ self.gradient
        self.valley_chi2 = self.chi2 - np.sum(
            self._projections**2 / (self._eigenvalues + _VALLEY_DAMPING)
        )

        # The identity keeps a direction that the data ignore from promising a decrease.
        regularised = by_unit.T @ by_unit + np.eye(len(angle))
        self.step, self.active = bounded_step(regularised, gradient, -self.unit, 1 - self.unit)
        expected_decrease = -self.step @ (2 * gradient + regularised @ self.step)
        self.expected_decrease = float(expected_decrease) if np.isfinite(self.chi2) else np.inf

    def predicted_chi2(self, step: np.ndarray) -> float:
        """χ² after a change of the angles, by the Gauss–Newton model."""
        return float(self.chi2 + step @ (2 * self.gradient + self.curvature @ step))

    def whitening(self, trust_radius: float) -> np.ndarray:
        """The matrix from coordinates of unit curvature to angles.

        The curvature is damped until its Gauss–Newton step is within `trust_radius` radians.
        """
        lengths = np.linalg.norm(
            self._projections / (self._eigenvalues + _DAMPINGS[:, None]), axis=1
        )
        damping = np.min(_DAMPINGS[lengths <= trust_radius], initial=_DAMPINGS[-1])
        inverse_root = (
            self._eigenvectors / np.sqrt(self._eigenvalues + damping)
        ) @ self._eigenvectors.T
        return np.where(self.fixed[:, None], 0.0, inverse_root)


@cache
def default_optimizer() -> Optimizer:
    # The whitening sets the scale of the first step, and the descent shortens a step that fails.
    return optax.lbfgs(memory_size=4, scale_init_precond=False, linesearch=None)


def initial_state(optimizer: Optimizer, size: int) -> PyTree:
    return _start(np.zeros(size), optimizer=optimizer)


def optimizer_state(offset: Array, *, optimizer: Optimizer) -> PyTree:
    return optimizer.init(offset)


def expects_descent(state: PyTree) -> bool:
    """Whether an optimiser searches along lines or learns the curvature.

    Such a one counts on every step lowering χ². One with momentum must be free to overshoot.
    """
    marks = ("value", "diff_params_memory")
    return any(optax.tree_utils.tree_get_all_with_path(state, mark) for mark in marks)


def propose(
    optimizer: Optimizer,
    state: PyTree,
    offset: np.ndarray,
    value: float,
    gradient: np.ndarray,
    curvature: np.ndarray,
) -> tuple[np.ndarray, PyTree]:
    """`optimizer_step` on the host. A move that is not finite becomes none."""
    move, state = _step(state, offset, value, gradient, curvature, optimizer=optimizer)
    return np.nan_to_num(np.asarray(move, float), posinf=0, neginf=0), state


def optimizer_step(
    state: PyTree,
    offset: Array,
    value: Array,
    gradient: Array,
    curvature: Array,
    *,
    optimizer: Optimizer,
) -> tuple[Array, PyTree]:
    """The move from `offset`, where χ²/2 has this value, gradient and curvature; and the state."""

    def local_model(trial: Array) -> Array:
        """What a line search sees. The descent then checks its choice against the true χ²."""
        move = trial - offset
        return value + jnp.sum(move * (gradient + jnp.sum(curvature * move, axis=1) / 2))

    update = optax.with_extra_args_support(optimizer).update
    return update(gradient, state, offset, value=value, grad=gradient, value_fn=local_model)


_start, _step = HostFunction(optimizer_state, "least"), HostFunction(optimizer_step, "least")


def prepare_optimizer(optimizer: Optimizer | None, size: int) -> None:
    """Start to compile `propose` in the background."""
    optimizer, vector = optimizer or default_optimizer(), np.zeros(size)
    state = _start.prepare(vector, optimizer=optimizer)
    _step.prepare(state, vector, 0.0, vector, np.eye(size), optimizer=optimizer)


# The trust radius, in radians.
_FIRST_RADIUS, _MAX_RADIUS = 0.2, 0.6
_MAX_BACKTRACKS = 6
_STEPS_PER_BASIS, _STEPS_PER_BASIS_WITH_MOMENTUM = 8, 25
# The Gauss–Newton phase ends once setbacks outnumber good steps by this many.
_PATIENCE = 8
_SHORT_STEP = 0.02  # radians; a step this short should at least halve the expected decrease


class Minimum(NamedTuple):
    evaluation: Evaluation
    expected_decrease: float  # of χ², by a further Gauss–Newton step
    converged: bool
    steps: int

    @property
    def point(self) -> np.ndarray:
        return self.evaluation.point

    @property
    def chi2(self) -> float:
        return self.evaluation.chi2


def tolerance() -> float:
    """The `expected_decrease` below which a fit has converged; float32's χ² is noisier."""
    return 5e-5 if jnp.result_type(float) == jnp.float64 else 3e-3


class _Descent:
    """Three phases of a minimisation. Each continues from the best iterate so far."""

    def __init__(
        self,
        likelihood: Likelihood,
        first: Iterate,
        optimizer: Optimizer,
        max_steps: int,
        on_step: Callable[[Evaluation], None],
    ) -> None:
        self.likelihood, self.optimizer, self.on_step = likelihood, optimizer, on_step
        self.best, self.steps, self.max_steps = first, 0, max_steps
        self.fresh_state = initial_state(optimizer, len(first.angle))

    @property
    def converged(self) -> bool:
        return self.best.expected_decrease <= tolerance()

    @property
    def continues(self) -> bool:
        return not self.converged and self.steps < self.max_steps and self.best.chi2 < np.inf

    def _propose(
        self, here: Iterate, basis: np.ndarray, offset: np.ndarray, state: PyTree
    ) -> tuple[np.ndarray, PyTree]:
        self.steps += 1
        self.on_step(self.best.evaluation)
        gradient, curvature = basis.T @ here.gradient, basis.T @ here.curvature @ basis
        return propose(self.optimizer, state, offset, here.chi2 / 2, gradient, curvature)

    def _visit(self, angle: np.ndarray) -> Iterate:
        trial, best = Iterate(self.likelihood, angle, self.best.fixed), self.best
        # Within the noise of χ², the gradient is the better guide.
        is_no_worse = trial.chi2 <= best.chi2 + tolerance()
        closer = is_no_worse and trial.expected_decrease < best.expected_decrease
        if trial.chi2 < best.chi2 or closer:
            self.best = trial
        return trial

    def gauss_newton_phase(self) -> None:
        """Trust-region steps, each in a new basis, accepted by their `valley_chi2` instead of χ².

        A long step along a curved valley ends on its side, and the next one returns to the bottom.
        This is quick while the Gauss–Newton curvature is right, and stops when it is not.
        """
        here, trust_radius, setbacks = self.best, _FIRST_RADIUS, 0
        origin = np.zeros(len(here.angle))
        while self.continues and setbacks < _PATIENCE:
            basis = here.whitening(trust_radius)
            step = basis @ self._propose(here, basis, origin, self.fresh_state)[0]
            trial = self._visit(here.angle + step)
            length = np.linalg.norm(step)
            expected = here.valley_chi2 - here.predicted_chi2(step)
            achieved = here.valley_chi2 - trial.valley_chi2
            if achieved > 0.5 * expected and length > 0.7 * trust_radius:
                trust_radius = min(2 * trust_radius, _MAX_RADIUS)
            elif not achieved > 0.25 * expected:
                trust_radius = length / 2.5
            is_stalling = (
                length < _SHORT_STEP and trial.expected_decrease > here.expected_decrease / 2
            )
            if trial is self.best and not is_stalling:
                setbacks = max(setbacks - 1, 0)
            else:
                setbacks += 1
            if achieved > 0 or trial is self.best:
                here = trial

    def quasi_newton_phase(self) -> None:
        """Several steps in each basis, with a backtracking line search.

        The optimiser's memory then supplies the curvature that large residuals add.
        """
        while self.continues:
            began = self.best
            basis, state = began.whitening(_MAX_RADIUS), self.fresh_state
            offset = np.zeros(len(began.angle))
            for _ in range(_STEPS_PER_BASIS):
                move, state = self._propose(self.best, basis, offset, state)
                fraction = self._line_search(basis @ move)
                offset = offset + fraction * move
                if fraction == 0 or not self.continues:
                    break
            if self.best is began:
                return

    def _line_search(self, step: np.ndarray) -> float:
        """Take as much of `step` as lowers χ², and give that fraction; 0 if none does."""
        here = self.best
        derivative = 2 * here.gradient @ step
        if not derivative < 0:
            return 0.0
        fraction = min(1.0, _MAX_RADIUS / np.linalg.norm(step))
        for _ in range(_MAX_BACKTRACKS):
            trial = self._visit(here.angle + fraction * step)
            if trial is self.best:
                return float(fraction)
            # The lowest point of the parabola through both ends.
            increase = trial.chi2 - here.chi2
            fraction *= np.clip(
                -derivative * fraction / (2 * (increase - derivative * fraction)), 0.1, 0.5
            )
        return 0.0

    def momentum_phase(self) -> None:
        """Accept every step, uphill or not. The momentum carries over to the next basis."""
        here, state, failures = self.best, self.fresh_state, 0
        while self.continues and failures < 2:
            basis, offset = here.whitening(_MAX_RADIUS), np.zeros(len(here.angle))
            for _ in range(_STEPS_PER_BASIS_WITH_MOMENTUM):
                move, state = self._propose(here, basis, offset, state)
                here, offset = self._visit(here.angle + basis @ move), offset + move
                if here.chi2 == np.inf or not self.continues:
                    break
            if here.chi2 == np.inf:
                here, state, failures = self.best, self.fresh_state, failures + 1

    def snap_to_bounds(self) -> None:
        """The sine transform has no gradient at a bound, so snap active parameters to it."""
        best = self.best
        reached = self.likelihood.space.on_bound(best.evaluation.point)
        if np.any((best.active != 0) & (reached == 0)):
            angle = angles_of(np.clip(best.unit + best.step, 0, 1))
            trial = Iterate(self.likelihood, angle, best.fixed)
            if trial.chi2 <= best.chi2 + tolerance() and trial.expected_decrease <= tolerance():
                self.best = trial


def minimise(
    likelihood: Likelihood,
    start: np.ndarray,
    *,
    fixed: np.ndarray | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int = 200,
    on_step: Callable[[Evaluation], None] = lambda best: None,
) -> Minimum:
    """Descend from `start`; parameters marked in `fixed` stay there, with no recompilation.

    `on_step` gets the best evaluation so far, before each step.
    """
    fixed = np.zeros(len(start), bool) if fixed is None else fixed
    unit = likelihood.space.unit(start)
    # A start exactly on a bound would see no gradient.
    unit = np.where(fixed, unit, np.clip(unit, 1e-3, 1 - 1e-3))
    first = Iterate(likelihood, angles_of(unit), fixed)
    descent = _Descent(likelihood, first, optimizer or default_optimizer(), max_steps, on_step)
    if optimizer is None:
        descent.gauss_newton_phase()
    if expects_descent(descent.fresh_state):
        descent.quasi_newton_phase()
    else:
        descent.momentum_phase()
    if descent.converged:
        descent.snap_to_bounds()
    best = descent.best
    return Minimum(best.evaluation, best.expected_decrease, descent.converged, descent.steps)
