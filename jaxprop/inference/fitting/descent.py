"""The optax loop, outside the compiled likelihood.

The optimiser moves in a frame: coordinates in which the damped Gauss–Newton curvature, taken
where the frame begins, is the identity. docs/fitting.md ("The optimiser") has the outline.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxprop.inference.fitting.optimiser import (
    default_optimizer,
    expects_descent,
    initial_state,
    propose,
)
from jaxprop.inference.fitting.position import Position, angles_of
from jaxprop.likelihood.likelihood import Evaluation, Likelihood

# How far one step may go, in radians.
_FIRST_REACH, _LONGEST_REACH = 0.2, 0.6
_MOST_SHORTENINGS = 6
_STEPS_PER_FRAME, _STEPS_PER_FRAME_WITH_MOMENTUM = 8, 25
# Following the valley's floor ends once setbacks outnumber good steps by this many.
_PATIENCE = 8
_CRAWL = 0.02  # radians: a step this short should at least halve the gain that is left


class Minimum(NamedTuple):
    evaluation: Evaluation
    expected_gain: float  # the χ² that a further Gauss–Newton step would gain
    converged: bool
    steps: int

    @property
    def point(self) -> np.ndarray:
        return self.evaluation.point

    @property
    def chi2(self) -> float:
        return self.evaluation.chi2


def tolerance() -> float:
    """The `expected_gain` below which a fit has converged; float32's χ² is noisier."""
    return 5e-5 if jnp.result_type(float) == jnp.float64 else 3e-3


class _Descent:
    """Three ways downhill. Each goes on from the best position so far."""

    def __init__(
        self,
        likelihood: Likelihood,
        first: Position,
        optimizer: Any,
        max_steps: int,
        tick: Callable[[], None],
    ) -> None:
        self.likelihood, self.optimizer, self.tick = likelihood, optimizer, tick
        self.best, self.steps, self.max_steps = first, 0, max_steps
        self.fresh_state = initial_state(optimizer, len(first.angle))

    @property
    def converged(self) -> bool:
        return self.best.gain <= tolerance()

    @property
    def goes_on(self) -> bool:
        return not self.converged and self.steps < self.max_steps and self.best.chi2 < np.inf

    def _propose(
        self, here: Position, frame: np.ndarray, offset: np.ndarray, state: Any
    ) -> tuple[np.ndarray, Any]:
        self.steps += 1
        self.tick()
        gradient, curvature = frame.T @ here.gradient, frame.T @ here.curvature @ frame
        return propose(self.optimizer, state, offset, here.chi2 / 2, gradient, curvature)

    def _visit(self, angle: np.ndarray) -> Position:
        trial, best = Position(self.likelihood, angle, self.best.held), self.best
        # Within the noise of χ², the gradient is the better guide.
        closer = trial.chi2 <= best.chi2 + tolerance() and trial.gain < best.gain
        if trial.chi2 < best.chi2 or closer:
            self.best = trial
        return trial

    def follow_floor(self) -> None:
        """One step per frame, judged by the `floor` below it and not by χ² itself.

        A long step along a curved valley ends on its wall, and the next one comes down as it
        goes on. This is quick while the Gauss–Newton curvature is right, and stops when not.
        """
        here, reach, setbacks = self.best, _FIRST_REACH, 0
        origin = np.zeros(len(here.angle))
        while self.goes_on and setbacks < _PATIENCE:
            frame = here.whitening(reach)
            turn = frame @ self._propose(here, frame, origin, self.fresh_state)[0]
            trial = self._visit(here.angle + turn)
            length = np.linalg.norm(turn)
            expected = here.floor - here.predicted_chi2(turn)
            achieved = here.floor - trial.floor
            if achieved > 0.5 * expected and length > 0.7 * reach:
                reach = min(2 * reach, _LONGEST_REACH)
            elif not achieved > 0.25 * expected:
                reach = length / 2.5
            crawling = length < _CRAWL and trial.gain > here.gain / 2
            if trial is self.best and not crawling:
                setbacks = max(setbacks - 1, 0)
            else:
                setbacks += 1
            if achieved > 0 or trial is self.best:
                here = trial

    def learn_curvature(self) -> None:
        """Several steps per frame, each shortened until it lowers χ².

        The optimiser's memory then supplies the curvature that large residuals add.
        """
        while self.goes_on:
            began = self.best
            frame, state = began.whitening(_LONGEST_REACH), self.fresh_state
            offset = np.zeros(len(began.angle))
            for _ in range(_STEPS_PER_FRAME):
                move, state = self._propose(self.best, frame, offset, state)
                share = self._search(frame @ move)
                offset = offset + share * move
                if share == 0 or not self.goes_on:
                    break
            if self.best is began:
                return

    def _search(self, turn: np.ndarray) -> float:
        """Go as much of `turn` as lowers χ², and give that share of it; 0 if none does."""
        here = self.best
        slope = 2 * here.gradient @ turn
        if not slope < 0:
            return 0.0
        share = min(1.0, _LONGEST_REACH / np.linalg.norm(turn))
        for _ in range(_MOST_SHORTENINGS):
            trial = self._visit(here.angle + share * turn)
            if trial is self.best:
                return float(share)
            # The lowest point of the parabola through both ends.
            rise = trial.chi2 - here.chi2
            share *= np.clip(-slope * share / (2 * (rise - slope * share)), 0.1, 0.5)
        return 0.0

    def run_freely(self) -> None:
        """Take every step as it comes, uphill or not. Momentum carries from frame to frame."""
        here, state, failures = self.best, self.fresh_state, 0
        while self.goes_on and failures < 2:
            frame, offset = here.whitening(_LONGEST_REACH), np.zeros(len(here.angle))
            for _ in range(_STEPS_PER_FRAME_WITH_MOMENTUM):
                move, state = self._propose(here, frame, offset, state)
                here, offset = self._visit(here.angle + frame @ move), offset + move
                if here.chi2 == np.inf or not self.goes_on:
                    break
            if here.chi2 == np.inf:
                here, state, failures = self.best, self.fresh_state, failures + 1

    def settle_on_bounds(self) -> None:
        """A sine only creeps up to its end, so put a minimum that belongs on a bound onto it."""
        best = self.best
        reached = self.likelihood.space.on_bound(best.evaluation.point)
        if np.any((best.blocked != 0) & (reached == 0)):
            angle = angles_of(np.clip(best.unit + best.step, 0, 1))
            trial = Position(self.likelihood, angle, best.held)
            if trial.chi2 <= best.chi2 + tolerance() and trial.gain <= tolerance():
                self.best = trial


def minimise(
    likelihood: Likelihood,
    start: np.ndarray,
    *,
    held: np.ndarray | None = None,
    optimizer: Any = None,
    max_steps: int = 200,
    tick: Callable[[], None] = lambda: None,
) -> Minimum:
    """Descend from `start`; parameters marked in `held` stay there, with no recompilation."""
    held = np.zeros(len(start), bool) if held is None else held
    unit = likelihood.space.unit(start)
    # A start exactly on a bound would see no gradient.
    unit = np.where(held, unit, np.clip(unit, 1e-3, 1 - 1e-3))
    first = Position(likelihood, angles_of(unit), held)
    descent = _Descent(likelihood, first, optimizer or default_optimizer(), max_steps, tick)
    if optimizer is None:
        descent.follow_floor()
    if expects_descent(descent.fresh_state):
        descent.learn_curvature()
    else:
        descent.run_freely()
    if descent.converged:
        descent.settle_on_bounds()
    return Minimum(descent.best.evaluation, descent.best.gain, descent.converged, descent.steps)
