"""A least-squares problem as one pytree, so that new data or values need no recompilation."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.data.identity import rows_named
from jaxprop.data.measurement import DataSet
from jaxprop.data.quantities import CHARGED
from jaxprop.errors import InputError, errors_about, require_name
from jaxprop.likelihood.background import OF_A_POWER_LAW, OPTIONAL_NUISANCES, Environment
from jaxprop.likelihood.comparison import Comparison
from jaxprop.likelihood.detector import DETECTOR_RANGES, Detector, OwnNuisances, is_of_a_data_set
from jaxprop.likelihood.names import canonical
from jaxprop.likelihood.predictions import Prediction
from jaxprop.likelihood.priors import Prior
from jaxprop.likelihood.signals import Signal
from jaxprop.model.model import PART_KINDS, SKY_RANGES, names_to_replace, require_parameter
from jaxprop.model.part import Number, Part, Range, setting
from jaxprop.model.population import Population, Source, shared_model
from jaxprop.model.spellings import ENERGY_OR_EDOT, PLAIN_UNITS, TIMING
from jaxprop.solvers.solver import Solver

# Per data set, the value of each of its signals.
SignalValues = Sequence[Sequence[Array]]


class Problem(Part):
    """The model, its data and its priors. The methods can be traced."""

    source: Any
    environment: Environment
    solver: Solver = setting()
    predictions: tuple[Prediction, ...] = ()
    comparisons: tuple[Comparison, ...] = ()
    priors: tuple[Prior, ...] = ()
    own: OwnNuisances = dataclasses.field(default_factory=OwnNuisances)

    def nuisances(self) -> dict[str, Number]:
        return self.environment.parameters() | self.own.values

    def parameters(self) -> dict[str, Number]:
        return self.source.parameters() | self.nuisances()

    def ranges(self) -> dict[str, Range]:
        nuisances = {name: within for name, _, within in self.environment.own_parameters()}
        return self.source.ranges() | nuisances | self.own.ranges()

    def admitting(self, name: str, data: Sequence[DataSet]) -> Self:
        """Make `name` one of `parameters`, at its present value, so that it can be held or freed.

        That gives one pulsar or one of the `data` its own copy of a shared parameter; or gives a
        background its break; or holds edot in place of the energy, or the reverse.
        """
        self._require_name(name)
        if name in SKY_RANGES:
            raise InputError(
                f"{name} only places maps on the sky; no data depend on it", about=name
            )
        if name in OPTIONAL_NUISANCES or is_of_a_data_set(name):
            return self._with_nuisance(name, data)
        own, known = canonical(name), self.parameters()
        if own in known or f"{own}_0" in known:
            return self
        if own.rpartition(".")[2] in TIMING:
            raise InputError(f"{name} only serves to give edot; name edot here", about=name)
        with errors_about(name):
            return self.at({own: self._present_value(own)})

    def _with_nuisance(self, name: str, data: Sequence[DataSet]) -> Self:
        if name in self.nuisances():
            return self
        if name in OPTIONAL_NUISANCES:
            return self.with_own({"environment": self.environment.having([name])})
        owner, _, base = name.rpartition(".")
        with errors_about(name):
            is_charged = data[rows_named(owner, data)[0]].quantity in CHARGED
        value = getattr(self.environment.detector() if is_charged else Detector(), base)
        return self.with_own({"own": self.own.adding(name, value, data)})

    def _present_value(self, name: str) -> Number:
        base = name.rpartition(".")[2]
        shared = shared_model(self.source)
        if base == "log10_edot" and not shared.history.gives_power:
            raise InputError("a burst has no edot without a stated tau0; give both their values")
        if base in ENERGY_OR_EDOT:
            with suppress(KeyError):
                return self.source.implied(name)
            return shared.implied(base)  # `at` refuses it, and says why
        if base == "release_time" and shared.release_time is None:
            return 0.0
        require_name("parameter", base, shared.parameters())
        return shared.parameters()[base]

    def _require_name(self, name: str) -> None:
        if name in OF_A_POWER_LAW and self.environment.table is not None:
            raise InputError(f"a tabulated background has no {name}", about=name)
        if is_of_a_data_set(name):
            return
        if name == "normalisation":
            raise InputError("name the data set, as in DAMPE.normalisation", about=name)
        shared, (pulsar, _, base) = shared_model(self.source), str(name).rpartition(".")
        of_pulsar = [n for n in names_to_replace(shared, {"edot": None}) if n not in PART_KINDS]
        if not (isinstance(self.source, Population) and pulsar and base in of_pulsar):
            of_owner = [f"{pulsar}.{nuisance}" for nuisance in DETECTOR_RANGES if pulsar]
            require_parameter(
                name, [*self.parameters(), *OPTIONAL_NUISANCES, *of_pulsar, *of_owner]
            )

    def unit_of(self, name: str) -> str:
        """The unit in which a user gives this parameter, under this spelling."""
        base = name.rpartition(".")[2]
        if base in PLAIN_UNITS:
            return PLAIN_UNITS[base]
        ranges = self.ranges() | shared_model(self.source).ranges() | DETECTOR_RANGES
        return ranges[base].unit if base in ranges else ""

    def with_given(self, values: Mapping[str, Any], data: Sequence[DataSet]) -> Self:
        """`at`, for names that came from a user."""
        problem = self
        for name in values:
            self._require_name(name)
            if name in OPTIONAL_NUISANCES or is_of_a_data_set(name):
                problem = problem._with_nuisance(name, data)
        return problem.at(values)

    def at(self, values: Mapping[str, Number]) -> Self:
        """The problem with these parameters changed."""
        shared = self.environment.field_changes(dict(values))
        rest = {n: v for n, v in values.items() if n not in shared and n not in self.own.values}
        source = self.source.with_values(rest) if rest else self.source
        environment = self.environment.with_own(shared)
        return self.with_own(
            {"source": source, "environment": environment, "own": self.own.at(values)}
        )

    def detector_names(self, row: int) -> dict[str, str]:
        """For each field of one data set's `Detector` that a parameter sets, that parameter."""
        is_charged = self.predictions[row].is_charged
        shared = {name: name for name in ("modulation", "energy_scale") if is_charged}
        return shared | self.own.names_for(row)

    def detectors(self) -> list[Detector]:
        """One for each data set."""
        values = self.nuisances()
        return [
            Detector(**{field: values[name] for field, name in self.detector_names(row).items()})
            for row in range(len(self.predictions))
        ]

    def cost(self) -> int:
        """`Solver.cost` of all signals and pulsars."""
        signals = [signal for prediction in self.predictions for signal in prediction.signals]
        return sum(signal.cost(self.source, self.solver) for signal in signals)

    def signal_values(self) -> SignalValues:
        """The solver's part of the work."""
        return [
            [_value(signal, self.source, detector, self.solver) for signal in prediction.signals]
            for prediction, detector in zip(self.predictions, self.detectors(), strict=True)
        ]

    def components(self, values: SignalValues, gain: Number = 1.0) -> list[dict[str, Array]]:
        """Each prediction's "total" and parts, with the efficiency multiplied by `gain`."""
        return components_of(self.predictions, values, gain, self.environment, self.detectors())

    def data_residuals(self, values: SignalValues, gain: Number = 1.0) -> Array:
        totals = [parts["total"] for parts in self.components(values, gain)]
        return _residuals_of(self.comparisons, totals)

    def prior_residuals(self) -> Array:
        values = self.parameters() if self.priors else {}
        return jnp.array([prior.residual(values[prior.name]) for prior in self.priors])

    def residuals(self, values: SignalValues, gain: Number = 1.0) -> Array:
        """The data's, then the priors'. χ² is the sum of their squares."""
        return jnp.concatenate([self.data_residuals(values, gain), self.prior_residuals()])


@partial(jax.jit, static_argnames="solver")
def _value(signal: Signal, source: Source, detector: Detector, solver: Solver) -> Array:
    return signal.value(source, detector, solver)


@jax.jit
def components_of(
    predictions: Sequence[Prediction],
    values: SignalValues,
    gain: Number,
    environment: Environment,
    detectors: Sequence[Detector],
) -> list[dict[str, Array]]:
    components = []
    for prediction, own, detector in zip(predictions, values, detectors, strict=True):
        parts = prediction.components(own, gain, environment, detector)
        physical = environment.is_physical() & detector.is_physical()
        components.append({k: v * jnp.where(physical, 1.0, jnp.nan) for k, v in parts.items()})
    return components


@jax.jit
def _residuals_of(comparisons: Sequence[Comparison], totals: Sequence[Array]) -> Array:
    pairs = zip(comparisons, totals, strict=True)
    return jnp.concatenate([comparison.residuals(total) for comparison, total in pairs])
