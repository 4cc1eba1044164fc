"""A least-squares problem as one pytree, so that new data or values need no recompilation."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.errors import InputError, errors_about, require_name
from jaxprop.likelihood.background import Environment
from jaxprop.likelihood.comparison import Comparison
from jaxprop.likelihood.names import canonical
from jaxprop.likelihood.predictions import Prediction
from jaxprop.likelihood.priors import Prior
from jaxprop.likelihood.signals import Signal
from jaxprop.model.model import PART_KINDS, names_to_replace, require_parameter
from jaxprop.model.part import Number, Part, Range, setting
from jaxprop.model.population import Population, Source, pulsar_count, shared_model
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

    def parameters(self) -> dict[str, Number]:
        return self.source.parameters() | self.environment.parameters()

    def ranges(self) -> dict[str, Range]:
        nuisances = {name: within for name, _, within in self.environment.own_parameters()}
        return self.source.ranges() | nuisances

    def admitting(self, name: str) -> Self:
        """Make `name` one of `parameters`, at its present value, so that it can be held or freed.

        That gives one pulsar its own copy of a shared parameter, or holds edot in place of the
        energy, or the reverse.
        """
        self._require_name(name)
        own, known = canonical(name), self.parameters()
        if own in known or f"{own}_0" in known:
            return self
        if own.rpartition(".")[2] in TIMING:
            raise InputError(f"{name} only serves to give edot; name edot here", about=name)
        with errors_about(name):
            return self.at({own: self._present_value(own)})

    def _present_value(self, name: str) -> Number:
        base = name.rpartition(".")[2]
        shared = shared_model(self.source)
        if base == "log10_edot" and not shared.history.gives_power:
            raise InputError("a burst has no edot without a stated tau0; give both their values")
        if base in ENERGY_OR_EDOT:
            with suppress(KeyError):
                return self.source.implied(name)
            return shared.implied(base)  # `at` refuses it, and says why
        require_name("parameter", base, shared.parameters())
        return shared.parameters()[base]

    def _require_name(self, name: str) -> None:
        if name == "background_index" and self.environment.table is not None:
            raise InputError("a tabulated background has no background_index", about=name)
        shared, (pulsar, _, base) = shared_model(self.source), str(name).rpartition(".")
        of_pulsar = [n for n in names_to_replace(shared, {"edot": None}) if n not in PART_KINDS]
        if not (isinstance(self.source, Population) and pulsar and base in of_pulsar):
            require_parameter(name, [*self.parameters(), *of_pulsar])

    def unit_of(self, name: str) -> str:
        """The unit in which a user gives this parameter, under this spelling."""
        base = name.rpartition(".")[2]
        if base in PLAIN_UNITS:
            return PLAIN_UNITS[base]
        ranges = self.ranges() | shared_model(self.source).ranges()
        return ranges[base].unit if base in ranges else ""

    def with_given(self, values: Mapping[str, Any]) -> Self:
        """`at`, for names that came from a user."""
        for name in values:
            self._require_name(name)
        return self.at(values)

    def at(self, values: Mapping[str, Number]) -> Self:
        """The problem with these parameters changed."""
        nuisances = self.environment.field_changes(dict(values))
        rest = {name: value for name, value in values.items() if name not in nuisances}
        source = self.source.with_values(rest) if rest else self.source
        environment = self.environment.with_own(nuisances)
        return self.with_own({"source": source, "environment": environment})

    def cost(self) -> int:
        """`Solver.cost` of all signals and pulsars."""
        signals = [signal for prediction in self.predictions for signal in prediction.signals]
        model = shared_model(self.source)
        return pulsar_count(self.source) * sum(
            signal.cost(model, self.solver) for signal in signals
        )

    def signal_values(self) -> SignalValues:
        """The solver's part of the work."""
        arguments = (self.source, self.environment.without_table(), self.solver)
        return [[_value(signal, *arguments) for signal in p.signals] for p in self.predictions]

    def components(self, values: SignalValues, gain: Number = 1.0) -> list[dict[str, Array]]:
        """Each prediction's "total" and parts, with the efficiency multiplied by `gain`."""
        return components_of(self.predictions, values, gain, self.environment)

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
def _value(signal: Signal, source: Source, environment: Environment, solver: Solver) -> Array:
    return signal.value(source, environment, solver)


@jax.jit
def components_of(
    predictions: Sequence[Prediction], values: SignalValues, gain: Number, environment: Environment
) -> list[dict[str, Array]]:
    pairs = zip(predictions, values, strict=True)
    parts = [prediction.components(own, gain, environment) for prediction, own in pairs]
    nan_if_unphysical = jnp.where(environment.is_physical(), 1.0, jnp.nan)
    return jax.tree.map(lambda part: nan_if_unphysical * part, parts)


@jax.jit
def _residuals_of(comparisons: Sequence[Comparison], totals: Sequence[Array]) -> Array:
    pairs = zip(comparisons, totals, strict=True)
    return jnp.concatenate([comparison.residuals(total) for comparison, total in pairs])
