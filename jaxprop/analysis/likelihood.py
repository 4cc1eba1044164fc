"""`Likelihood`: all that a fit, a profile, a sampler or a scan knows of an analysis.

It is made of two compiled functions: `solve` is expensive, and `compare` is cheap. Keeping them
apart lets analyses share the first although their backgrounds, errors, priors or free parameters
differ.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.analysis.curves import CurveGrid
from jaxprop.analysis.parameters import ParameterTable
from jaxprop.analysis.problem import Problem, Solved, prediction_of
from jaxprop.analysis.space import ParameterSpace
from jaxprop.components.flux import FluxModel
from jaxprop.datasets.dataset import Dataset, Detector, ModelTerm
from jaxprop.numerics.linalg import value_and_derivatives
from jaxprop.parameters.declaration import Parameter
from jaxprop.runtime.compilation import HostFunction, on_host, transformable
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.typing import Curves, Number, PyTree


def solve(
    term: ModelTerm,
    flux_model: FluxModel,
    detector: Detector,
    point: Array,
    *shared: tuple[PyTree, dict[str, PyTree]],
    names: tuple[str, ...],
) -> tuple[PyTree, dict[str, PyTree]]:
    """A term with the parameters `names` set to `point`, and its derivative in each of them.

    `shared` holds what this gave for the term's `shared_term`, if it has one.
    """

    def value_at(values: dict[str, Array]) -> PyTree:
        of_model = {n: value for n, value in values.items() if n not in detector.declarations()}
        offsets = {name: value - lax.stop_gradient(value) for name, value in values.items()}
        inputs = (_first_order(value, derivatives, offsets) for value, derivatives in shared)
        moved = flux_model.with_values(of_model), detector.replace_fields(values)
        return term.evaluate(*moved, *inputs)

    values = dict(zip(names, point, strict=True))
    return value_and_derivatives(value_at, values)


def compare(
    problem: Problem, point: Array, solved: Solved, *, free: tuple[str, ...]
) -> tuple[Array, Array, list[dict[str, Array]]]:
    """Residuals, their Jacobian, and each data set's prediction and pulls, at the free `point`.

    `solved` holds what `solve` gave there for each term of each data set.
    """

    def residuals_at(offset: Array) -> tuple[Array, PyTree]:
        offsets = dict(zip(free, offset, strict=True))
        linearised = [_linearised(problem, row, each, offsets) for row, each in enumerate(solved)]
        moved = problem.at(dict(zip(free, point + offset, strict=True)))
        residuals = moved.residuals(linearised)
        return residuals, (residuals, moved.predictions(linearised))

    differentiated = jax.jacfwd(residuals_at, has_aux=True)
    jacobian, (residuals, predictions) = differentiated(jnp.zeros_like(point))
    for prediction, dataset in zip(predictions, problem.datasets, strict=True):
        prediction["pull"] = dataset.statistic.pulls(prediction["total"])
    return residuals, jacobian, predictions


def curve_jacobian(
    problem: Problem,
    batch: Dataset,
    point: Array,
    terms: PyTree,
    *,
    free: tuple[str, ...],
    row: int,
) -> dict[str, Array]:
    """As `compare`, for one batch of the curve of the data set in `row`: (points, free)."""

    def total_at(offset: Array) -> Array:
        linearised = _linearised(problem, row, terms, dict(zip(free, offset, strict=True)))
        moved = problem.at(dict(zip(free, point + offset, strict=True)))
        return prediction_of(batch, moved.flux_model, moved.detector(row), linearised)["total"]

    return {"jacobian": jax.jacfwd(total_at)(jnp.zeros_like(point))}


def _linearised(
    problem: Problem, row: int, terms: PyTree, offsets: dict[str, Number]
) -> list[PyTree]:
    """One data set's solved terms, moved to first order by the free parameters' `offsets`."""
    of_detector = problem.detector_names(row).items()
    own = offsets | {field: offsets.get(name, 0.0) for field, name in of_detector}
    return [_first_order(value, derivatives, own) for value, derivatives in terms]


def _values_of(solved: Solved) -> Solved:
    return [[value for value, _ in terms] for terms in solved]


def _first_order(
    value: PyTree, derivatives: dict[str, PyTree], offsets: dict[str, Number]
) -> PyTree:
    names = [name for name in derivatives if name in offsets]

    def expanded(leaf: Array, *rows: Array) -> Array:
        return sum((row * offsets[name] for name, row in zip(names, rows, strict=True)), leaf)

    return jax.tree.map(expanded, value, *(derivatives[name] for name in names))


# Below this `Problem.cost`, compiling the solver takes longer than all of a fit's calls to it.
_SMALL_PROBLEM = 5_000_000
_MOVE_ENERGIES = ("modulation", "energy_scale")  # a detector's other parameters need no solve
_solve = HostFunction(solve, "moderate")
_compare, _predict = HostFunction(compare, "least"), HostFunction(prediction_of, "least")
_curve_jacobian = HostFunction(curve_jacobian, "least")


@transformable("free")
def _log_prior(
    problem: Problem, space: ParameterSpace, log_uniform: PyTree, free: tuple[str, ...]
) -> Array:
    current = problem.parameters()
    point = jnp.array([current[name] for name in free])
    gaussians = -jnp.sum(problem.prior_residuals() ** 2) / 2
    gaussians += sum(prior.log_jacobian(current[prior.name]) for prior in problem.priors)
    scales = -jnp.sum(jnp.log(jnp.where(log_uniform, point, 1.0)))
    inside = jnp.all((point >= space.low) & (point <= space.high))
    return jnp.where(inside, gaussians + scales, -jnp.inf)


class Evaluation(NamedTuple):
    """The likelihood at one point, in float64."""

    point: np.ndarray
    residuals: np.ndarray  # the data's, then the priors'
    jacobian: np.ndarray  # (residuals, free parameters)
    predictions: list[Curves]  # per data set: the "total", its components and the "pull"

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
        curves_with_jacobians(point): also the derivatives of their totals, for error bands.

    For methods that compile a loop of their own; these can be traced:
        at(values), at_point(point): the `Problem`, a pytree, with parameters changed.
        log_likelihood(values), log_prior(values), in_cube(unit)

    Attributes:
        free, space, start: the free names, their bounds and scales, and the first point.
        declared: the declaration of each free parameter.
        problem: the `Problem` at the values that the user gave.
        is_small: whether a solve takes at most some milliseconds.
    """

    def __init__(self, problem: Problem, table: ParameterTable) -> None:
        self.problem, self.free, self._values = problem, table.free, table.values
        self.declared = list(map(problem.declarations().__getitem__, self.free))
        low, high = np.reshape(list(table.bounds.values()), (-1, 2)).T
        scales = list(map(Parameter.is_logarithmic, self.declared, low))
        self.space = ParameterSpace(low, high, np.array(scales, bool))
        self.start = np.clip([float(self._values[name]) for name in self.free], low, high)
        self.is_small = problem.cost() < _SMALL_PROBLEM
        # Always taking the usual derivatives lets fits that fix some of them share a compilation.
        usual = problem.flux_model.medium.usually_free() if self.is_small else ()
        expensive = problem.flux_model.expensive_parameters()
        self._of_solver = sorted({*usual, *self.free} & expensive)
        self._on_device: dict[np.dtype, Problem] = {}

    def values_at(self, point: Number) -> dict[str, Number]:
        return dict(zip(self.free, point, strict=True))

    def at_point(self, point: Number) -> Problem:
        return self.problem.at(self.values_at(point))

    def at(self, values: Mapping[str, Number] | None) -> Problem:
        """Any parameter may be among `values`, free or not."""
        return self.problem.with_given(values or {})

    def evaluate(self, point: np.ndarray) -> Evaluation:
        problem = self._placed()
        solved = self._solve(list(enumerate(self.problem.datasets)), point)
        return Evaluation(point, *on_host(_compare(problem, point, solved, free=self.free)))

    def with_one_solve(self, point: np.ndarray) -> Callable[[np.ndarray], Evaluation]:
        """`evaluate` near `point`, with what the solver gave there moved to first order.

        That is exact for a change of the normalisations and of the cheap backgrounds.
        """
        solved = on_host(self._solve(list(enumerate(self.problem.datasets)), point))

        def evaluate(other: np.ndarray) -> Evaluation:
            offsets = self.values_at(other - point)
            moved = [[(_first_order(v, d, offsets), d) for v, d in terms] for terms in solved]
            found = _compare(self._placed(), other, moved, free=self.free)
            return Evaluation(other, *on_host(found))

        return evaluate

    def terms_with_derivatives(self, point: np.ndarray) -> tuple[float, Solved, list[Solved]]:
        """The data's χ²; what `Problem.solve` gives; and its derivative in each free parameter."""
        solved = on_host(self._solve(list(enumerate(self.problem.datasets)), point))
        found = Evaluation(point, *on_host(_compare(self._placed(), point, solved, free=self.free)))
        chi2 = found.chi2 - np.sum(found.residuals[::-1][: len(self.problem.priors)] ** 2)
        changes = [[(jax.tree.map(np.zeros_like, v), d) for v, d in terms] for terms in solved]

        def along(direction: np.ndarray) -> Solved:
            offsets = self.values_at(direction)
            return [_linearised(self.problem, *each, offsets) for each in enumerate(changes)]

        return chi2, _values_of(solved), list(map(along, np.eye(len(point))))

    @cached_property
    def zero_terms(self) -> Solved:
        """Zeros in the shapes of what `Problem.solve` gives."""
        return _values_of(self._solve(list(enumerate(self.problem.datasets)), self.start, True))

    def prepare(self) -> None:
        """Start to compile `evaluate`, tracing each function while the one before it compiles."""
        solved = self._solve(list(enumerate(self.problem.datasets)), self.start, compile_only=True)
        _compare.prepare(self._placed(), self.start, solved, free=self.free)

    def curves(self, point: np.ndarray) -> list[dict[str, np.ndarray]]:
        """Per data set: a grid "x" in GeV or degrees, and the "total" and its components on it."""
        grid = CurveGrid(self.problem.datasets, self.problem.source.names)
        return self._curves(grid, point, self._solve(grid.batches, point))

    def curves_with_jacobians(self, point: np.ndarray) -> tuple[list[Curves], list[np.ndarray]]:
        """`curves`, and per data set the derivatives of its "total", shape (x, free parameters)."""
        grid = CurveGrid(self.problem.datasets, self.problem.source.names)
        solved = self._solve(grid.batches, point)
        found = grid.joined(
            _curve_jacobian(self._placed(), batch, point, terms, free=self.free, row=row)
            for (row, batch), terms in zip(grid.batches, solved, strict=True)
        )
        return self._curves(grid, point, solved), [each["jacobian"] for each in found]

    def _curves(self, grid: CurveGrid, point: np.ndarray, solved: Solved) -> list[Curves]:
        problem = self.at_point(point)
        return grid.joined(
            _predict(batch, problem.flux_model, problem.detector(row), terms)
            for (row, batch), terms in zip(grid.batches, _values_of(solved), strict=True)
        )

    def log_likelihood(self, values: Mapping[str, Number] | None) -> Array:
        """−χ²/2 of the data alone."""
        problem = self.problem.with_resting(values or {}).with_given(values or {})
        # JAX 0.12 remembers a traced NumPy array's type, also after `jax_enable_x64` has changed.
        problem = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, problem)
        problem = problem.with_solver(problem.solver.for_many_calls(problem.flux_model.medium))
        return -jnp.sum(problem.data_residuals(problem.solve()) ** 2) / 2

    def log_prior(self, values: Mapping[str, Number] | None) -> Array:
        """Up to a constant; −inf outside the bounds."""
        return _log_prior(self.at(values), self.space, self.log_uniform, self.free)

    def in_cube(self, unit: Array) -> tuple[Array, Array]:
        """The point at this position in the unit cube, and ln of the prior's density there."""
        space = self.space
        point = jnp.clip(space.point(unit, jnp), space.low, space.high)
        log_jacobian = jnp.sum(jnp.log(jnp.where(space.logarithmic, point, 1.0)))
        return point, self.log_prior(self.values_at(point)) + log_jacobian

    @property
    def log_uniform(self) -> np.ndarray:
        """Which free parameters have a prior flat in their logarithm: scales with no other."""
        has_gaussian = np.isin(self.free, [prior.name for prior in self.problem.priors])
        return self.space.logarithmic & ~has_gaussian

    def _solve(
        self, datasets: list[tuple[int, Dataset]], point: np.ndarray, compile_only: bool = False
    ) -> Solved:
        """`solve` for each term of each (row, data set), with the derivatives that change it."""
        values = self._values | self.values_at(point)
        expensive = self._placed().flux_model.expensive_part()

        def names_of(row: int | None) -> dict[str, str]:
            return {} if row is None else self.problem.detector_names(row)

        def detector(row: int | None) -> Detector:
            return Detector(**{field: values[name] for field, name in names_of(row).items()})

        def solve_term(term: ModelTerm, row: int | None, *shared: PyTree) -> tuple[PyTree, PyTree]:
            ignored = term.ignored_parameters(self.problem.flux_model)
            names = {name: name for name in self._of_solver if name not in ignored}
            of_detector = ((f, n) for f, n in names_of(row).items() if f in _MOVE_ENERGIES)
            names |= {field: name for field, name in of_detector if name in self.free}
            at = np.array([values[name] for name in names.values()], float)
            first, *rest = pieces = term.pieces(expensive)

            def run(piece: FluxModel) -> tuple[PyTree, PyTree]:
                call = _solve.prepare if compile_only else _solve
                return call(term, piece, detector(row), at, *shared, names=tuple(names))

            if compile_only or not rest:
                return run(first)
            found = run_in_threads([partial(lambda p, _: on_host(run(p)), p) for p in pieces])
            derivatives = {name: term.joined([own[name] for _, own in found]) for name in names}
            return term.joined([value for value, _ in found]), derivatives

        return self.problem.solve_terms(datasets, detector, solve_term)

    def _placed(self) -> Problem:
        """The problem on the device, in the precision now in use."""
        precision = jnp.result_type(float)
        if precision not in self._on_device:
            problem = jax.tree.map(np.asarray, self.problem.with_resting(self.free))
            self._on_device[precision] = jax.device_put(problem)
        return self._on_device[precision]
