"""A least-squares problem as one pytree, so that new data or values need no recompilation."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.data.measurement import DataSet, HaloSummary
from jaxprop.likelihood.background import Environment
from jaxprop.likelihood.predictions import Prediction
from jaxprop.model.part import Number, Part, setting
from jaxprop.solvers.solver import Solver


class Comparison(Part):
    """Turns one data set's prediction into residuals of unit variance."""

    value: Any
    inverse_low: Any  # 1 / error; 0 for an upper limit
    inverse_high: Any
    whitener: Any  # the inverse Cholesky factor of the correlations, or None

    @classmethod
    def of(cls, data: DataSet) -> Self:
        if isinstance(data, HaloSummary):
            return cls(data.value, 1 / data.error, 1 / data.error, None)
        used, sides, whitener = ~data.upper_limit, data.error_sides(), None
        if data.covariance is not None:
            scale = np.sqrt(np.diag(data.covariance))
            both = np.outer(used, used)
            correlation = np.where(
                both, data.covariance / scale / scale[:, None], np.eye(len(used))
            )
            sides, whitener = (scale, scale), np.linalg.inv(np.linalg.cholesky(correlation))
        low, high = (used / np.where(used, side, 1.0) for side in sides)
        return cls(data.value, low, high, whitener)

    def pulls(self, predicted: Number) -> Array:
        """(data − model) / error, with the error on the side where the model lies."""
        difference = self.value - predicted
        return difference * jnp.where(difference > 0, self.inverse_low, self.inverse_high)

    def residuals(self, predicted: Array) -> Array:
        if self.whitener is None:
            return self.pulls(predicted)
        return jnp.matmul(self.whitener, self.pulls(predicted), precision=lax.Precision.HIGHEST)


class Prior(Part):
    """A Gaussian with a width on each side. With `of_power`, it is on 10^value."""

    centre: Number
    below: Number
    above: Number
    name: str = setting()
    of_power: bool = setting(False)

    @classmethod
    def of(cls, name: str, mean: float, below: float, above: float, of_power: bool) -> Self:
        # In units of the mean, since 10^value may overflow float32.
        if of_power:
            return cls(np.log10(mean), below / mean, above / mean, name, True)
        return cls(mean, below, above, name)

    def residual(self, value: Number) -> Array:
        offset = value - self.centre
        offset = jnp.expm1(np.log(10) * offset) if self.of_power else offset
        return offset / jnp.where(offset < 0, self.below, self.above)


class Problem(Part):
    source: Any
    environment: Environment
    predictions: tuple[Prediction, ...]
    comparisons: tuple[Comparison, ...]
    priors: tuple[Prior, ...]
    free: tuple[str, ...] = setting()
    solver: Solver = setting()

    def parameters(self) -> dict[str, Number]:
        nuisances = {name: value for name, value, _ in self.environment.own_parameters()}
        return self.source.parameters() | nuisances

    def at(self, values: Mapping[str, Number]) -> Self:
        """The problem with these parameters changed."""
        nuisances = self.environment.field_changes(dict(values))
        rest = {name: value for name, value in values.items() if name not in nuisances}
        source = self.source.replace(**rest) if rest else self.source
        return self.with_own(
            {"source": source, "environment": self.environment.with_own(nuisances)}
        )

    def at_point(self, point: Number) -> Self:
        """The problem with the free parameters set from a vector."""
        return self.at(dict(zip(self.free, point, strict=True)))

    def signals(self) -> list[Array]:
        return [p.signal(self.source, self.environment, self.solver) for p in self.predictions]

    def components(self, signals: list[Array], gain: Number = 1.0) -> list[dict[str, Array]]:
        pairs = zip(self.predictions, signals, strict=True)
        mark = jnp.where(self.environment.is_physical(), 1.0, jnp.nan)
        parts = [p.components(signal, gain, self.environment) for p, signal in pairs]
        return jax.tree.map(lambda part: mark * part, parts)

    def data_residuals(self, signals: list[Array], gain: Number = 1.0) -> Array:
        pairs = zip(self.comparisons, self.components(signals, gain), strict=True)
        return jnp.concatenate([c.residuals(parts["total"]) for c, parts in pairs])

    def prior_residuals(self) -> Array:
        values = self.parameters() if self.priors else {}
        return jnp.array([prior.residual(values[prior.name]) for prior in self.priors])

    def residuals(self) -> Array:
        """The data's, then the priors'. χ² is the sum of their squares."""
        return jnp.concatenate([self.data_residuals(self.signals()), self.prior_residuals()])


@jax.jit
def residuals_at(problem: Problem, point: Array) -> Array:
    return problem.at_point(point).residuals()


@jax.jit
def _linearised(problem: Problem, point: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda point: (residuals_at(problem, point),) * 2, has_aux=True)(point)


def linearise(problem: Problem, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals and their Jacobian, shape (residuals, free parameters), in float64."""
    jacobian, residuals = _linearised(problem, point)
    return np.asarray(residuals, float), np.asarray(jacobian, float)


@jax.jit
def evaluate(problem: Problem) -> list[dict[str, Array]]:
    """Each prediction's total and parts."""
    return problem.components(problem.signals())
