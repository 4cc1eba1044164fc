"""`Likelihood`: all that a fit, a profile, a sampler or a scan knows of an analysis."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.compiling import HostFunction, on_host
from jaxprop.data.measurement import DataSet
from jaxprop.likelihood.detector import Detector
from jaxprop.likelihood.linearisation import compare, solve
from jaxprop.likelihood.names import USUALLY_FREE
from jaxprop.likelihood.predictions import curve_for
from jaxprop.likelihood.problem import Problem, components_of
from jaxprop.likelihood.signals import Signal
from jaxprop.likelihood.space import Space
from jaxprop.model.part import Number

# Below this `Problem.cost`, compiling the solver takes longer than all of a fit's calls to it.
_CHEAP = 5_000_000
_solve_cheap, _solve_dear = HostFunction(solve, "moderate"), HostFunction(solve, "full")
_compare, _components = HostFunction(compare, "least"), HostFunction(components_of, "least")


class Evaluation(NamedTuple):
    """The likelihood at one point, in float64."""

    point: np.ndarray
    residuals: np.ndarray  # the data's, then the priors'
    jacobian: np.ndarray  # (residuals, free parameters)
    predictions: list[dict[str, np.ndarray]]  # per data set: the "total", its parts, the "pull"

    @property
    def chi2(self) -> float:
        """Infinite where the model or its derivatives fail."""
        if np.all(np.isfinite(self.residuals)) and np.all(np.isfinite(self.jacobian)):
            return float(self.residuals @ self.residuals)
        return np.inf


class Likelihood:
    """χ² as a function of a point: the values of the parameters in `free`, in that order.

    For methods that step on the host, with one compilation of the solver between them:
        evaluate(point): residuals, their Jacobian, and the predictions.
        curves(point): the predictions on fine grids, for drawing.

    For methods that compile a loop of their own; these can be traced:
        at(values), at_point(point): the `Problem`, a pytree, with parameters changed.
        log_likelihood(values), log_prior(values)

    Attributes:
        free, space, start: the free names, their bounds and scales, and the first point.
        problem: the `Problem` at the values that the user gave.
    """

    def __init__(
        self, problem: Problem, data: Sequence[DataSet], free: tuple[str, ...], space: Space
    ) -> None:
        self.problem, self.free, self.space = problem, free, space
        values = problem.parameters()
        self.start = np.clip([float(values[name]) for name in free], space.low, space.high)
        self._data, self._values = data, values
        self._is_cheap = problem.cost() < _CHEAP
        # Always taking the usual slopes lets fits that fix some of them share a compilation.
        usual = USUALLY_FREE if self._is_cheap else ()
        self._of_source = sorted({*usual, *free} & problem.source.parameters().keys())
        self._solved_for = [self._slopes_needed(row) for row in range(len(data))]
        self._on_device: dict[Any, Problem] = {}

    def _slopes_needed(self, row: int) -> dict[str, str]:
        """The parameters that change one data set's signals, by the names that `solve` takes."""
        of_detector = self.problem.detector_names(row)
        of_detector.pop("normalisation", None)
        free = {field: name for field, name in of_detector.items() if name in self.free}
        return {name: name for name in self._of_source} | free

    def values_at(self, point: Number) -> dict[str, Number]:
        return dict(zip(self.free, point, strict=True))

    def at_point(self, point: Number) -> Problem:
        return self.problem.at(self.values_at(point))

    def at(self, values: Mapping[str, Number] | None) -> Problem:
        """Any parameter may be among `values`, free or not."""
        return self.problem.with_given(values or {}, self._data)

    def evaluate(self, point: np.ndarray) -> Evaluation:
        problem = self._placed()
        solved = [
            [self._solve(signal, row, point) for signal in prediction.signals]
            for row, prediction in enumerate(problem.predictions)
        ]
        solved_for = tuple(tuple(names.values()) for names in self._solved_for)
        results = _compare(problem, point, solved, free=self.free, solved_for=solved_for)
        return Evaluation(point, *on_host(results))

    def curves(self, point: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Per data set: a grid "x" in GeV or degrees, and the "total" and its parts on it."""
        grids, curves = zip(*map(curve_for, self._data), strict=True)
        values = []
        for row, (x, curve) in enumerate(zip(grids, curves, strict=True)):
            # The grid goes through the data's own signal, a piece at a time, so nothing recompiles.
            signal = self.problem.predictions[row].signals[0]
            pieces = np.pad(x, (0, -len(x) % signal.size), mode="edge").reshape(-1, signal.size)
            solved = [self._solve(signal.at_points(piece), row, point)[0] for piece in pieces]
            values.append([np.resize(np.concatenate(solved), curve.signals[0].size)])
        problem = self.at_point(point)
        parts = _components(curves, values, 1.0, problem.environment, problem.detectors())
        return [own | {"x": x} for own, x in zip(on_host(parts), grids, strict=True)]

    def log_likelihood(self, values: Mapping[str, Number] | None) -> Array:
        """−χ²/2 of the data alone."""
        problem = self.at(values)
        return -jnp.sum(problem.data_residuals(problem.signal_values()) ** 2) / 2

    def log_prior(self, values: Mapping[str, Number] | None) -> Array:
        """Up to a constant; −inf outside the bounds."""
        problem = self.at(values)
        current = problem.parameters()
        point = jnp.array([current[name] for name in self.free])
        gaussians = -jnp.sum(problem.prior_residuals() ** 2) / 2
        gaussians += sum(prior.log_jacobian(current[prior.name]) for prior in problem.priors)
        scales = -jnp.sum(jnp.log(jnp.where(self.log_uniform, point, 1.0)))
        inside = jnp.all((point >= self.space.low) & (point <= self.space.high))
        return jnp.where(inside, gaussians + scales, -jnp.inf)

    @property
    def log_uniform(self) -> np.ndarray:
        """Which free parameters have a prior flat in their logarithm: scales with no other."""
        has_gaussian = np.isin(self.free, [prior.name for prior in self.problem.priors])
        return self.space.logarithmic & ~has_gaussian

    def _solve(self, signal: Signal, row: int, point: np.ndarray) -> tuple[Array, Array]:
        problem, values = self._placed(), self._values | self.values_at(point)
        names, of_detector = self._solved_for[row], self.problem.detector_names(row)
        compiled = _solve_cheap if self._is_cheap else _solve_dear
        return compiled(
            signal,
            problem.source,
            Detector(**{field: values[name] for field, name in of_detector.items()}),
            np.array([values[name] for name in names.values()], float),
            names=tuple(names),
            solver=problem.solver,
        )

    def _placed(self) -> Problem:
        """The problem on the device, in the precision now in use."""
        precision = jnp.result_type(float)
        if precision not in self._on_device:
            self._on_device[precision] = jax.device_put(jax.tree.map(np.asarray, self.problem))
        return self._on_device[precision]
