"""From a prediction and its data to residuals."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.data.measurement import DataSet, HaloSummary
from jaxprop.likelihood.limits import Limits
from jaxprop.model.part import Number, Part


class Comparison(Part):
    """Turns one data set's prediction into residuals of unit variance."""

    value: Any
    inverse_low: Any  # 1 / error; 0 for an upper limit
    inverse_high: Any
    whitener: Any  # the inverse Cholesky factor of the correlations, or None
    limits: Limits | None = None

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
        low, high = (1 / np.where(used, side, np.inf) for side in sides)
        return cls(data.value, low, high, whitener, Limits.of(data))

    def pulls(self, predicted: Number) -> Array:
        """(data − model) / error, with the error on the side where the model lies."""
        difference = self.value - predicted
        pulls = difference * jnp.where(difference > 0, self.inverse_low, self.inverse_high)
        return pulls if self.limits is None else pulls + self.limits.pulls(predicted)

    def residuals(self, predicted: Array) -> Array:
        if self.whitener is None:
            return self.pulls(predicted)
        return jnp.matmul(self.whitener, self.pulls(predicted), precision=lax.Precision.HIGHEST)
