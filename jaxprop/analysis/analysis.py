"""`Analysis`: a model, data, and the choice of what is free, all checked."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from jaxprop.analysis import checks, free_parameters
from jaxprop.analysis.likelihood import Likelihood
from jaxprop.analysis.problem import Prior, Problem, nuisance_names
from jaxprop.components.flux import Component, FluxModel, Pulsars, backgrounds_from
from jaxprop.datasets.dataset import Dataset, as_dataset, kind_of
from jaxprop.datasets.identity import matching_pulsar, pulsar_of, rows_named
from jaxprop.datasets.measurement import Data, Measurement, checked_level
from jaxprop.errors import InputError, counted, errors_about, listed, no_effect, unknown_name, warn
from jaxprop.model.model import preset
from jaxprop.model.population import Population, Source, shared_model
from jaxprop.observables.checks import checked_source
from jaxprop.parameters.declaration import Range, as_number
from jaxprop.parameters.names import canonical, local_name, unit_warnings, without_parameters
from jaxprop.readers.backgrounds import implausibility, read_background
from jaxprop.readers.data import read_data
from jaxprop.runtime.console import printable
from jaxprop.solvers.characteristics import Characteristics
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number
from jaxprop.units import CHARGED_FLUX_UNIT, in_unit

_MIN_ENERGY = 10.0  # GeV


class Analysis:
    """What a fit, a scan or a sampler works on. With no arguments, it is the default fit.

    Free by default are r_star, efficiency, spectral_index, and the norm and index of each
    background that the data measure. A data set's own nuisance parameters are named as in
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

    Returns:
        An analysis, with the attributes `data`, `free`, `bounds` and `warnings`.

    Example:
        >>> analysis = jp.Analysis(jp.preset("geminga"), "ams02-2021", fix=["spectral_index"])
        >>> analysis.free
        ('r_star', 'efficiency', 'background_norm', 'background_index')
    """

    def __init__(
        self,
        model: Source | None = None,
        data: Any = "ams02-2021",
        *,
        free: Sequence[str] = (),
        fix: Mapping[str, float] | Sequence[str] = (),
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, Sequence[float]] | None = None,
        priors: Mapping[str, Sequence[float]] | None = None,
        min_energy: float = _MIN_ENERGY,
        max_energy: float | None = None,
        background: Any = None,
        solver: Solver | None = None,
        upper_limits: bool | float | str = False,
        components: Sequence[Component] = (),
    ) -> None:
        source = checked_source(preset("geminga") if model is None else model, populations=True)
        self.min_energy, self.max_energy = energy_range(min_energy, max_energy)
        datasets = _with_limits(_datasets(data, self.min_energy, self.max_energy), upper_limits)
        self.data: tuple[Data, ...] = tuple(dataset.data for dataset in datasets)
        self.background = background_table(background)
        self.components: tuple[Any, ...] = (
            tuple(components) if isinstance(components, list | tuple) else (components,)
        )
        backgrounds = backgrounds_from(self.background, self.components)
        backgrounds = tuple(each.beside(source) for each in backgrounds)
        for dataset in datasets:
            dataset.require_source(source)
        asked = {feature for each in backgrounds for feature in each.features}
        asked |= {feature for each in datasets for feature in each.features}

        free = [free] if isinstance(free, str) else list(free)
        fix = [fix] if isinstance(fix, str) else fix
        start, priors, bounds = dict(start or {}), dict(priors or {}), dict(bounds or {})
        fixed_values = dict(fix) if isinstance(fix, Mapping) else {}
        overruled = start.keys() - without_parameters(start, fixed_values).keys()
        values = without_parameters(start, fixed_values) | fixed_values
        flux_model = FluxModel(
            Pulsars(source), backgrounds, select_solver(solver, source, asked=asked)
        )
        problem = Problem.of(flux_model, [_for_its_pulsar(d, source) for d in datasets])
        problem = problem.with_given(values)
        checked_source(problem.source, populations=True)
        for name, value in problem.nuisances().items():
            if np.ndim(value):
                raise InputError(f"{name} must be one number", about=name)
        kept = [name for name in fix if name not in values]
        for section, names in (
            ("fix", kept),
            ("free", free),
            ("priors", priors),
            ("bounds", bounds),
        ):
            with errors_about(section=section):
                for name in names:
                    problem = problem.add_parameter(name)

        self.priors = {
            n: free_parameters.prior_numbers(n, given, problem.unit_of(n))
            for n, given in priors.items()
        }
        self.free = free_parameters.chosen_free(problem, [*free, *priors], list(fix))
        self._require_enough_points(problem)
        self.bounds = free_parameters.chosen_bounds(problem, self.free, bounds)
        space = free_parameters.ParameterSpace.of(self.bounds, problem.declarations())
        self.likelihood = Likelihood(self._completed(problem), self.free, space)

        self._choices: dict[str, Any] = {"model": source, "free": free, "fix": list(fix)}
        self._choices |= {"start": values, "bounds": bounds, "priors": priors, "solver": solver}
        self._choices |= {"min_energy": min_energy, "max_energy": max_energy}
        self._choices |= {"background": self.background, "upper_limits": upper_limits}
        self._choices["components"] = self.components

        # What the user stated, as against defaults.
        self.stated_values = tuple(map(canonical, values))
        self.stated_bounds = tuple(map(canonical, bounds))
        options = {
            "min_energy": self.min_energy != _MIN_ENERGY,
            "max_energy": max_energy is not None,
            "background": background is not None,
            "solver": solver is not None and solver != Characteristics(),
        }
        stated = [*values, *free, *priors, *(name for name in options if options[name])]
        stated += [type(component).__name__ for component in self.components]
        self.warnings = [no_effect(f"The start of {n}", "it is fixed") for n in sorted(overruled)]
        self.warnings += self._input_warnings(stated)
        for message in self.warnings:
            warn(message)

    def _input_warnings(self, stated: list[str]) -> list[str]:
        problem = self.likelihood.problem
        values = problem.parameters()
        messages = checks.unused_warnings(stated, checks.unused_settings(problem))
        messages += unit_warnings(
            {name: values[name] for name in self.stated_values if name in values}
        )
        for name, value in self.start.items():
            if name in self.stated_values and value != values[name]:
                reason = f"it is outside the bounds, so the fit starts at {value:.4g}"
                messages.append(no_effect(f"The start of {name}", reason))
        messages += checks.drift_warnings(problem.source, self.free)
        messages += checks.e_max_warnings(problem, self.free)
        messages += checks.clash_warnings(problem) + checks.consistency_warnings(
            problem, self.priors
        )
        for dataset in problem.datasets:
            messages += dataset.input_warnings(problem.source)
        for background in problem.flux_model.backgrounds:
            messages += background.input_warnings(problem.source)
        return list(dict.fromkeys(messages))

    def _require_enough_points(self, problem: Problem) -> None:
        if self.points + len(self.priors) >= len(self.free):
            return
        names = ", ".join(data.source or data.name for data in self.data)
        cut = f" (min_energy is {self.min_energy:g} GeV)" if problem.charged_edges().size else ""
        message = f"{names}: only {self.points} points{cut} for {len(self.free)} free parameters"
        message += f" ({', '.join(self.free)})"
        if limits := sum(map(len, self.data)) - self.points:
            message += f"; {limits} upper limits count only with --upper-limits"
        unused = checks.unused_settings(problem)
        unseen = [name for name in self.free if local_name(name) in unused]
        remedy = "fix some of them, or give them priors"
        if unseen:
            flags, reason = " ".join(f"--fix {n}" for n in unseen), unused[local_name(unseen[0])]
            remedy = f"the data cannot see {listed(unseen)}, as {reason}; use {flags}"
        raise InputError(f"{message}; {remedy}", about=("min_energy", "max_energy"))

    def _completed(self, problem: Problem) -> Problem:
        """With the priors, and a solver and backgrounds that are known to cover the data."""
        priors, declared = [], problem.declarations()
        for name, numbers in self.priors.items():
            with errors_about(name, section="priors"):
                priors.append(Prior.of(name, numbers, declared[canonical(name)].within))
        checks.require_coverage(problem)
        solver = select_solver(problem.solver, problem.source, 0.8 * problem.charged_edges())
        return problem.with_solver(solver).replace_fields({"priors": tuple(priors)})

    @printable
    def __repr__(self) -> str:
        lines = [f"Analysis of {self.model!r}"]
        lines += [f"  {counted(d.fitted_points, 'point')} of {d.label}" for d in self.data]
        lines.append(f"  free: {', '.join(self.free) or 'nothing'}")
        if self.priors:
            lines.append(f"  priors on: {', '.join(self.priors)}")
        return "\n".join(lines)

    def with_data(self, data: Any) -> Self:
        """Apply the same analysis to other data.

        Args:
            data: as for `Analysis`, such as the mocks of `simulate`.

        Returns:
            A new `Analysis`.
        """
        # Limits alone free less than usual, and a mock of them may hold a detection.
        usual = self.model.parameters().keys() & set(
            free_parameters.usually_free(shared_model(self.model))
        )
        choices = dict(self._choices)
        choices["fix"] = [*choices["fix"], *sorted(usual.difference(self.free))]
        return type(self)(data=data, **choices)

    @property
    def model(self) -> Source:
        """The model at the starting values."""
        return self.likelihood.problem.source

    @property
    def points(self) -> int:
        """How many data points enter χ²."""
        return sum(data.fitted_points for data in self.data)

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
    choices = dict(analysis._choices)
    choices["start"] = without_parameters(choices["start"], values) | dict(values)
    held = [name for name in values if name not in analysis.free]
    choices["fix"] = [*without_parameters(choices["fix"], held), *held]
    choices["bounds"] = analysis.bounds
    return Analysis(data=list(analysis.data), **choices)


def with_nothing_free(source: Source, data: Any) -> Analysis:
    """A model beside its data and the default backgrounds, however few the points are."""
    parts = (shared_model(source), *backgrounds_from(None))
    usual = [name for part in parts for name in free_parameters.usually_free(part)]
    known = source.parameters().keys() | nuisance_names()
    return Analysis(source, data, fix=[name for name in usual if name in known])


def energy_range(min_energy: Any, max_energy: Any) -> tuple[float, float | None]:
    """Both ends in GeV."""
    low = Range(0, unit="GeV", closed=True).checked("min_energy", min_energy)
    if max_energy is None:
        return low, None
    return low, Range(low, unit="GeV").checked("max_energy", max_energy)


def with_ranges(data: Sequence[Data], ranges: Mapping[str, Any]) -> list[Data]:
    """`ranges` gives data sets, by name, their own lowest and highest energy in GeV."""
    changed = list(data)
    for name, ends in ranges.items():
        if np.shape(ends) != (2,):
            raise InputError(f"the range of {name} must be LOW,HIGH in GeV, not {ends!r}")
        for row in rows_named(name, data):
            item = data[row]
            if not isinstance(item, Measurement):
                raise InputError(f"{item.label} holds summary values, and takes no range")
            changed[row] = item.replace(min_energy=ends[0], max_energy=min(ends[1], 1e30))
    return changed


def _datasets(data: Any, min_energy: float, max_energy: float | None) -> list[Dataset]:
    chosen: list[Data] = []
    for item in data if isinstance(data, list | tuple) else [data]:
        item = item if isinstance(item, Data) else read_data(item)
        item = kind_of(item.quantity).select(item, min_energy, max_energy)
        if any(_is_same(item, other) for other in chosen):
            raise InputError(f"{item.label} is given twice, which would count its points double")
        chosen.append(item)
    if not chosen:
        raise InputError("an analysis needs at least one data set")
    return list(map(as_dataset, chosen))


def _is_same(first: Data, second: Data) -> bool:
    """Equal values alone do not tell, since limits in two bands may be one round number."""
    if first.quantity != second.quantity or not np.array_equal(first.value, second.value):
        return False
    if first.pulsar and second.pulsar and pulsar_of(first) != pulsar_of(second):
        return False
    # Tables of the same bins differ in the centres that they give.
    return np.allclose(getattr(first, "energy", 1), getattr(second, "energy", 1), 0.3, 0)


def _with_limits(datasets: list[Dataset], choice: Any) -> list[Dataset]:
    """`choice` is False; or True or "file", for each data set's own level; or a level."""
    if choice is False or choice is None:
        return datasets
    choice = in_unit("upper_limits", choice, "")
    if isinstance(choice, str) and choice.lower() != "file":
        raise InputError(
            f'upper_limits must be a confidence level such as 0.95, or "file", not {choice!r}',
            about="upper_limits",
        )
    level = None if isinstance(choice, bool | str) else checked_level("upper_limits", choice)
    if not any(dataset.is_limit.any() for dataset in datasets):
        warn(no_effect("upper_limits", "the data hold none"))

    def fitted(data: Measurement) -> Dataset:
        own = data.confidence_level
        if level and own and abs(level - own) > 1e-4:
            taken = f"The limits of {data.label} are taken at {level:.1%}"
            warn(f"{taken}, in place of its own {own:.1%}.")
        return as_dataset(data.replace(fit_limits=True, confidence_level=level or own))

    return [fitted(each.data) if each.is_limit.any() else each for each in datasets]


def _for_its_pulsar(dataset: Dataset, source: Source) -> Dataset:
    """In a population, data that are not of charged particles belong to one pulsar."""
    if dataset.species or not isinstance(source, Population):
        return dataset
    data, names = dataset.data, source.names
    if data.pulsar is None and len(names) > 1:
        raise InputError(
            f"photons belong to one pulsar, and {data.label} names none; give it one, as in "
            f"--pulsar {names[0]}",
            about="data",
        )
    name = names[0] if data.pulsar is None else matching_pulsar(data.pulsar, names)
    if name is None:
        raise unknown_name(f"pulsar of {data.label}:", data.pulsar, names)
    return dataset.replace_fields({"pulsar_index": np.int32(names.index(name))})


def background_table(background: Any) -> np.ndarray | None:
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
        raise InputError(
            "background must be a file, or (rising energies, fluxes)", about="background"
        )
    Range(0).check("the background's energies and fluxes", table)
    if problem := implausibility(table):
        warn(f"The background is taken in GeV and {CHARGED_FLUX_UNIT}, and {problem}.")
    return table
