"""`Analysis`: a model, data, and the choice of what is free."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from jax import Array

from jaxprop.data.measurement import DataSet
from jaxprop.errors import InputError, errors_about, no_effect, warn
from jaxprop.likelihood.background import Environment
from jaxprop.likelihood.choices import chosen_bounds, chosen_free, prior_numbers
from jaxprop.likelihood.comparison import Comparison
from jaxprop.likelihood.datasets import (
    background_table,
    charged_edges,
    energy_range,
    photon_energies,
    require_coverage,
    selected_data,
)
from jaxprop.likelihood.effects import drift_warnings, unused_settings, unused_warnings
from jaxprop.likelihood.likelihood import Likelihood
from jaxprop.likelihood.limits import with_limits_fitted
from jaxprop.likelihood.names import USUALLY_FREE, canonical
from jaxprop.likelihood.pairings import (
    model_behind,
    pairing_warnings,
    pulsar_row,
    size_counted_twice,
)
from jaxprop.likelihood.predictions import Prediction, prediction_for
from jaxprop.likelihood.priors import Prior
from jaxprop.likelihood.problem import Problem
from jaxprop.likelihood.space import Space
from jaxprop.model.part import Number
from jaxprop.model.plausibility import unit_doubts
from jaxprop.model.population import Population, Source
from jaxprop.model.presets import preset
from jaxprop.model.spellings import without_slots
from jaxprop.observables.inputs import checked_solver, checked_source
from jaxprop.observables.processes import process_for
from jaxprop.observables.validity import dark_burst_warnings
from jaxprop.solvers.characteristics.solver import Characteristics
from jaxprop.solvers.solver import Solver

_MIN_ENERGY = 10.0  # GeV


class Analysis:
    """What a fit, a scan or a sampler works on. With no arguments, it is the default fit.

    Free by default are r_star, efficiency, spectral_index, and the norm and index of each
    background that the data measure.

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

    A data set's own nuisances are named as in "DAMPE.energy_scale"; see docs/joint.md.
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
    ) -> None:
        source = checked_source(preset("geminga") if model is None else model, populations=True)
        self.min_energy, self.max_energy = energy_range(min_energy, max_energy)
        selected = selected_data(data, self.min_energy, self.max_energy)
        self.data = with_limits_fitted(selected, upper_limits)
        self.background = background_table(background)

        free = [free] if isinstance(free, str) else list(free)
        fix = [fix] if isinstance(fix, str) else fix
        start, priors, bounds = dict(start or {}), dict(priors or {}), dict(bounds or {})
        fixed_values = dict(fix) if isinstance(fix, Mapping) else {}
        overruled = start.keys() - without_slots(start, fixed_values).keys()
        values = without_slots(start, fixed_values) | fixed_values
        problem = Problem(
            source, Environment.of(self.background), checked_solver(solver, source, ())
        ).with_given(values, self.data)
        checked_source(problem.source, populations=True)
        kept = [name for name in fix if name not in values]
        for section, names in (
            ("fix", kept),
            ("free", free),
            ("priors", priors),
            ("bounds", bounds),
        ):
            with errors_about(section=section):
                for name in names:
                    problem = problem.admitting(name, self.data)

        self.priors = {
            n: prior_numbers(n, given, problem.unit_of(n)) for n, given in priors.items()
        }
        self.free = chosen_free(problem, self.data, [*free, *priors], list(fix))
        self._require_enough_points()
        self.bounds = chosen_bounds(problem, self.data, self.free, bounds)
        space = Space.of(self.bounds, problem.ranges())
        self.likelihood = Likelihood(self._completed(problem), self.data, self.free, space)

        self._choices: dict[str, Any] = {"model": source, "free": free, "fix": list(fix)}
        self._choices |= {"start": values, "bounds": bounds, "priors": priors, "solver": solver}
        self._choices |= {"min_energy": min_energy, "max_energy": max_energy}
        self._choices |= {"background": self.background, "upper_limits": upper_limits}

        # What the user spelt out, as against defaults.
        self.stated_values = tuple(map(canonical, values))
        self.stated_bounds = tuple(map(canonical, bounds))
        options = {
            "min_energy": self.min_energy != _MIN_ENERGY,
            "max_energy": max_energy is not None,
            "background": background is not None,
            "solver": solver is not None and solver != Characteristics(),
        }
        stated = [*values, *free, *priors, *(name for name in options if options[name])]
        self.warnings = [no_effect(f"The start of {n}", "it is fixed") for n in sorted(overruled)]
        self.warnings += self._input_warnings(stated)
        for message in self.warnings:
            warn(message)

    def _input_warnings(self, stated: list[str]) -> list[str]:
        problem = self.likelihood.problem
        values = problem.parameters()
        messages = unused_warnings(stated, unused_settings(problem, self.data))
        messages += unit_doubts(
            {name: values[name] for name in self.stated_values if name in values}
        )
        for name, value in self.start.items():
            if name in self.stated_values and value != values[name]:
                reason = f"it is outside the bounds, so the fit starts at {value:.4g}"
                messages.append(no_effect(f"The start of {name}", reason))
        messages += drift_warnings(problem.source, self.free)
        messages += pairing_warnings(problem.source, self.data)
        messages += size_counted_twice(self.data, self.priors)
        for data, prediction in zip(self.data, problem.predictions, strict=True):
            if not prediction.is_charged:
                model = model_behind(problem.source, data)
                energy = photon_energies(data)
                messages += dark_burst_warnings(model, energy, process_for(energy))
                if any(signal.uses_diffusion for signal in prediction.signals):
                    messages += model.diffusion.halo_doubts(model)
        return list(dict.fromkeys(messages))

    def _require_enough_points(self) -> None:
        if self.points + len(self.priors) < len(self.free):
            names = ", ".join(data.source or data.name for data in self.data)
            limits = sum(map(len, self.data)) - self.points
            besides = f"; {limits} upper limits count only with --upper-limits" if limits else ""
            raise InputError(
                f"{names}: only {self.points} points (min_energy is {self.min_energy:g} GeV) "
                f"for {len(self.free)} free parameters{besides}",
                about=("min_energy", "max_energy"),
            )

    def _completed(self, problem: Problem) -> Problem:
        priors = []
        for spelt, numbers in self.priors.items():
            with errors_about(spelt, section="priors"):
                priors.append(Prior.of(spelt, numbers, problem.ranges()[canonical(spelt)]))
        problem = Problem(
            problem.source,
            problem.environment,
            checked_solver(problem.solver, problem.source, 0.8 * charged_edges(self.data)),
            predictions=tuple(_prediction(problem.source, data) for data in self.data),
            comparisons=tuple(map(Comparison.of, self.data)),
            priors=tuple(priors),
            own=problem.own,
        )
        for data, detector in zip(self.data, problem.detectors(), strict=True):
            if data.quantity != "electrons":
                require_coverage(self.background, charged_edges([data]), detector)
        return problem

    def __repr__(self) -> str:
        lines = [f"Analysis of {self.model!r}"]
        lines += [f"  {data.fitted_points} points of {data.label}" for data in self.data]
        lines.append(f"  free: {', '.join(self.free) or 'nothing'}")
        if self.priors:
            lines.append(f"  priors on: {', '.join(self.priors)}")
        return "\n".join(lines)

    def with_data(self, data: Any) -> Self:
        """The same analysis of other data, such as those of `simulate`."""
        # Limits alone free less than usual, and a mock of them may hold a detection.
        usual = self.model.parameters().keys() & set(USUALLY_FREE)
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
        """The model for each data set's points, with `values` in place of the starting ones."""
        problem = self.likelihood.at(values)
        return [parts["total"] for parts in problem.components(problem.signal_values())]

    def log_likelihood(self, values: Mapping[str, Number] | None = None) -> Array:
        """−χ²/2 of the data alone. It is a plain JAX function of a dict of parameters."""
        return self.likelihood.log_likelihood(values)

    def log_prior(self, values: Mapping[str, Number] | None = None) -> Array:
        """The log of `sample`'s prior density, up to a constant; −inf outside the bounds."""
        return self.likelihood.log_prior(values)


def _prediction(source: Source, data: DataSet) -> Prediction:
    prediction = prediction_for(data)
    if isinstance(source, Population) and not prediction.is_charged:
        return prediction.of_pulsar(pulsar_row(source, data))
    return prediction
