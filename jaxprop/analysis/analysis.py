"""`Analysis`: a model, data, and the choice of what is free, all checked."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jax import Array

from jaxprop.analysis import checks
from jaxprop.analysis.likelihood import Likelihood
from jaxprop.analysis.parameters import ParameterTable
from jaxprop.analysis.problem import Problem
from jaxprop.components.flux import Component, FluxModel, Pulsars, backgrounds_from
from jaxprop.datasets.data import Data, checked_level, data_sets_in
from jaxprop.datasets.identity import pulsar_of
from jaxprop.datasets.kinds import as_dataset
from jaxprop.diagnostics import as_text, no_effect, warn
from jaxprop.errors import InputError, counted
from jaxprop.model.features import FLUX
from jaxprop.model.model import Source
from jaxprop.model.presets import preset
from jaxprop.observables.checks import checked_source
from jaxprop.parameters.declaration import Range, as_number
from jaxprop.parameters.naming import without_parameters
from jaxprop.readers.backgrounds import implausibility, read_background
from jaxprop.readers.data import read_data
from jaxprop.runtime.console import printable
from jaxprop.solvers.characteristics import Characteristics
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Given, Number
from jaxprop.units import CHARGED_FLUX_UNIT, in_unit

_MIN_ENERGY = checks.LOWEST_VALID


class Analysis:
    """What a fit, a scan or a sampler works on. With no arguments, it is the default fit.

    Free by default are r_star, efficiency, spectral_index, and the norm and index of each
    background that the data measure. So is e_max, if it was not given, the spectrum has no cutoff,
    and the data depend on it. A data set's own nuisance parameters are named as in
    "DAMPE.energy_scale"; see docs/joint.md.

    Args:
        model: a `Model` or `Population`, which gives the starting and fixed values.
        data: a data set, a name or file for `read_data`, or a list of them.
        free: further parameters to free.
        fix: parameters to hold, as {name: value}, or as names to keep their values.
        start: values of any parameter, the backgrounds' included; it stays free or fixed.
        bounds: {name: (low, high)}, in place of a free parameter's wide default.
        priors: {name: (mean, sigma)} or {name: (mean, sigma_below, sigma_above)}. A prior
            frees its parameter.
        min_energy, max_energy: GeV; charged-particle bins must lie wholly between them, unless
            their data set has a range of its own.
        background: a file, a table, or (energies, fluxes), of interstellar secondary positrons.
        solver: as for `positron_flux`.
        upper_limits: whether limits enter χ²: True for the confidence level that each data set
            states, or a level such as 0.95.
        components: further contributions to the flux, such as `ComputedSecondaries()` and `Disc()`,
            or a `parts.Component` of your own.
        table: earlier choices about the parameters, such as a config's, which the others update.

    Attributes:
        data, free, bounds: what is fitted.
        warnings: what is doubtful about that.

    Example:
        >>> analysis = jp.Analysis(jp.preset("geminga"), "ams02-2021", fix=["spectral_index"])
        >>> analysis.free
        ('r_star', 'efficiency', 'background_norm', 'background_index')
    """

    def __init__(
        self,
        model: Source | None = None,
        data: Given = "ams02-2021",
        *,
        free: Sequence[str] = (),
        fix: Mapping[str, float] | Sequence[str] = (),
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, Sequence[float]] | None = None,
        priors: Mapping[str, Sequence[float]] | None = None,
        min_energy: float = _MIN_ENERGY,
        max_energy: float | None = None,
        background: Given = None,
        solver: Solver | None = None,
        upper_limits: bool | float | str = False,
        components: Sequence[Component] = (),
        table: ParameterTable | None = None,
    ) -> None:
        source = checked_source(preset("geminga") if model is None else model, populations=True)
        self.min_energy = low = Range(0, unit="GeV", closed=True).checked("min_energy", min_energy)
        above = Range(low, unit="GeV")
        self.max_energy = None if max_energy is None else above.checked("max_energy", max_energy)
        self.data = _with_limits(_chosen_data(data, low, self.max_energy), upper_limits)
        self.background = _background_table(background)
        self.components = tuple(components) if isinstance(components, Sequence) else (components,)
        free = [free] if isinstance(free, str) else free
        fix = [fix] if isinstance(fix, str) else fix
        table = table or ParameterTable()
        choices = table.updated(start, fix=fix, free=free, bounds=bounds, priors=priors)
        options: dict[str, Given] = {"min_energy": low, "max_energy": self.max_energy}
        options |= {"background": self.background, "solver": solver}
        self._choices, self._options = choices, dict(options)
        self._options.update(model=source, upper_limits=upper_limits, components=self.components)

        backgrounds = backgrounds_from(self.background, self.components)
        problem, self.table = _problem(source, self.data, backgrounds, solver).with_choices(choices)
        self.free, self.bounds, self.priors = self.table.free, self.table.bounds, self.table.priors
        checks.require_enough_points(problem, self.table, low)
        checks.require_coverage(problem)
        for dataset in problem.datasets:
            dataset.require_predictable(problem.source)
        covering = select_solver(problem.solver, problem.source, 0.8 * problem.charged_edges())
        self.likelihood = Likelihood(problem := problem.with_solver(covering), self.table)

        usual = {"min_energy": _MIN_ENERGY, "solver": Characteristics()}
        stated = [
            n for n, v in options.items() if v is not None and not (n in usual and v == usual[n])
        ]
        stated += [*choices.given("value"), *choices.priors, *choices.free]
        stated += [type(component).__name__ for component in self.components]
        warn(*(found := list(checks.input_warnings(problem, self.table, stated))))
        self.diagnostics = [*choices.warnings, *found]
        self.warnings = as_text(self.diagnostics)

    @printable
    def __repr__(self) -> str:
        lines = [f"Analysis of {self.model!r}"]
        lines += [f"  {counted(d.fitted_points, 'point')} of {d.label}" for d in self.data]
        lines.append(f"  free: {', '.join(self.free) or 'nothing'}")
        if self.priors:
            lines.append(f"  priors on: {', '.join(self.priors)}")
        return "\n".join(lines)

    def with_data(self, data: Given) -> Self:
        """A new `Analysis`: the same one, of other data.

        Args:
            data: as for `Analysis`, such as the mocks of `simulate`.
        """
        # Limits alone free less than usual, and a mock of them may hold a detection.
        usual = self.model.shared.usually_free()
        usual += ["e_max"] if self.likelihood.problem.has_only_limits else []
        held = [name for name in usual if name not in self.free]
        table = self._choices.updated(fix=held, is_given=False)
        return type(self)(data=data, table=table, **self._options)

    @property
    def model(self) -> Source:
        """The model at the starting values."""
        return self.likelihood.problem.source

    @property
    def points(self) -> int:
        """How many data points enter χ²."""
        return self.likelihood.problem.points

    @property
    def start(self) -> dict[str, float]:
        """The free parameters' starting values, inside their bounds."""
        return self.likelihood.values_at(self.likelihood.start.tolist())

    def predict(self, values: Mapping[str, Number] | None = None) -> list[Array]:
        """The model at the data's points. It can be traced.

        Args:
            values: {name: value} of any parameters, in place of the starting ones.

        Returns:
            For each data set, an array of shape (points,) in the unit of its values.
        """
        problem = self.likelihood.at(values)
        return [prediction["total"] for prediction in problem.predictions(problem.solve())]

    def log_likelihood(self, values: Mapping[str, Number] | None = None) -> Array:
        """The log-likelihood of the data alone. It can be traced and differentiated.

        Args:
            values: as for `predict`.

        Returns:
            −χ²/2, a scalar.
        """
        return self.likelihood.log_likelihood(values)

    def log_prior(self, values: Mapping[str, Number] | None = None) -> Array:
        """The prior that `sample` uses. It can be traced and differentiated.

        Args:
            values: as for `predict`.

        Returns:
            The log of its density up to a constant, a scalar; −inf outside the bounds.
        """
        return self.likelihood.log_prior(values)


def starting_from(analysis: Analysis, values: Mapping[str, float]) -> Analysis:
    """The same analysis within the same bounds, with these starting or fixed values."""
    start = {name: value for name, value in values.items() if name in analysis.free}
    fix = without_parameters(values, start)
    choices: dict[str, Given] = {"start": start, "fix": fix, "bounds": analysis.bounds}
    end: dict[str, Given] = {"free" if "e_max" in analysis.free else "fix": ["e_max"]}
    table = analysis._choices.updated(**end, is_given=False)
    return Analysis(data=analysis.data, table=table, **choices, **analysis._options)


def with_source(analysis: Analysis, source: Source, data: Sequence[Data]) -> Analysis:
    """The same choices, for another model and data."""
    options: dict[str, Given] = analysis._options | {"model": source}
    return Analysis(data=data, table=analysis._choices, **options)


def with_free_e_max(analysis: Analysis, best: Mapping[str, float]) -> Analysis | None:
    """With `e_max` free too, if the data feel it at the `best` values and can measure it."""
    problem, spare = analysis.likelihood.at(best), len(analysis.priors) - len(analysis.free)
    can_measure = not problem.has_only_limits and analysis.points + spare > 0
    if not (can_measure and analysis.table.is_open("e_max") and problem.data_near_e_max()):
        return None
    table = analysis._choices.updated(free=["e_max"], is_given=False)
    return Analysis(data=analysis.data, table=table, **analysis._options)


def with_nothing_free(source: Source, data: Given) -> Analysis:
    """A model beside its data and the default backgrounds, however few the points are."""
    usual = [n for part in (source.shared, *backgrounds_from(None)) for n in part.usually_free()]
    return Analysis(
        source, data, table=ParameterTable().updated(fix=[*usual, "e_max"], is_given=False)
    )


def _problem(
    source: Source, data: Sequence[Data], backgrounds: Sequence[Component], solver: Solver | None
) -> Problem:
    backgrounds = tuple(each.beside(source) for each in backgrounds)
    datasets = list(map(as_dataset, data))
    asked = {FLUX} | {
        f for kinds in (backgrounds, datasets) for each in kinds for f in each.features
    }
    flux_model = FluxModel(Pulsars(source), backgrounds, select_solver(solver, source, asked=asked))
    for dataset in datasets:
        dataset.require_components(flux_model)
    rows = tuple(_pulsar_row(d.data, source) if d.is_of_one_pulsar else None for d in datasets)
    for index, row in enumerate(rows):
        if row is not None:
            datasets[index] = datasets[index].replace_fields({"pulsar_index": np.int32(row)})
    return Problem(flux_model, tuple(datasets), rows)


def _pulsar_row(data: Data, source: Source) -> int | None:
    if data.pulsar is None and len(source.names) > 1:
        problem = f"photons belong to one pulsar, and {data.label} names none"
        raise InputError(f"{problem}; give it one, as in --pulsar {source.names[0]}", about="data")
    return source.row_of(data.pulsar or source.names[0], f"pulsar of {data.label}:")


def _chosen_data(data: Given, min_energy: float, max_energy: float | None) -> list[Data]:
    chosen: list[Data] = []
    read = [item if isinstance(item, Data) else read_data(item) for item in data_sets_in(data)]
    for item in (each.within(min_energy, max_energy) for each in data_sets_in(read)):
        if any(_is_same(item, other) for other in chosen):
            raise InputError(f"{item.label} is given twice, which would count its points double")
        chosen.append(item)
    if not chosen:
        raise InputError("an analysis needs at least one data set")
    return chosen


def _is_same(first: Data, second: Data) -> bool:
    """Equal values alone do not tell, since limits in two bands may be one round number."""
    if first.quantity != second.quantity or not np.array_equal(first.value, second.value):
        return False
    if first.pulsar and second.pulsar and pulsar_of(first) != pulsar_of(second):
        return False
    # Tables of the same bins differ in the centres that they give.
    return np.allclose(first.energy, second.energy, 0.3, 0)


def _with_limits(sets: list[Data], choice: Given) -> tuple[Data, ...]:
    """`choice` is False; or True or "file", for each data set's own level; or a level."""
    if choice is False or choice is None:
        return tuple(sets)
    choice = in_unit("upper_limits", choice, "")
    if isinstance(choice, str) and choice.lower() != "file":
        valid = 'a confidence level such as 0.95, or "file"'
        raise InputError(f"upper_limits must be {valid}, not {choice!r}", about="upper_limits")
    level = None if isinstance(choice, bool | str) else checked_level("upper_limits", choice)
    if not any(data.upper_limit.any() for data in sets):
        warn(no_effect("upper_limits", "the data hold none"))

    def fitted(data: Data) -> Data:
        own = data.confidence_level
        if level and own and abs(level - own) > 1e-4:
            taken = f"The limits of {data.label} are taken at {level:.1%}"
            warn(f"{taken}, in place of its own {own:.1%}.")
        return data.replace(fit_limits=True, confidence_level=level or own)

    return tuple(fitted(data) if data.upper_limit.any() else data for data in sets)


def _background_table(background: Given) -> np.ndarray | None:
    if background is None:
        return None
    if not isinstance(background, list | tuple) and not hasattr(background, "__array_namespace__"):
        return read_background(background)
    if isinstance(background, list | tuple) and len(background) == 2:
        energy, flux = background
        energy = in_unit("background", energy, "GeV")
        background = energy, in_unit("background", flux, CHARGED_FLUX_UNIT)
    table = np.asarray(as_number("background", background))
    if table.ndim != 2 or len(table) != 2 or table.shape[1] < 2 or np.any(np.diff(table[0]) <= 0):
        valid = "a file, or (rising energies, fluxes)"
        raise InputError(f"background must be {valid}", about="background")
    Range(0).check("the background's energies and fluxes", table)
    if problem := implausibility(table):
        warn(f"The background is taken in GeV and {CHARGED_FLUX_UNIT}, and {problem}.")
    return table
