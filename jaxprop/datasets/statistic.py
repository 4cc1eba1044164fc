"""χ² of one data set: asymmetric and correlated errors, and upper limits (docs/joint.md)."""

import math
from statistics import NormalDist
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxprop.datasets.data import Data
from jaxprop.parameters.part import Part
from jaxprop.typing import Number

_THRESHOLD = 3.0  # σ: a limit says that the measured value stayed below this
_NORMAL = NormalDist()


class UpperLimits(Part):
    """χ² = −2 ln Φ(3 − model / σ), from the probability of no detection with the noise σ.

    σ is such that a model at the limit has z² more χ² than no signal, where Φ(z) is the level.
    """

    inverse_noise: Number  # per point, 1 / σ; 0 where the point is no limit

    @classmethod
    def of(cls, data: Data) -> Self | None:
        """None unless the data have limits that are fitted."""
        if not (data.fit_limits and data.confidence_level and data.upper_limit.any()):
            return None
        z = _NORMAL.inv_cdf(data.confidence_level)
        sigmas = _THRESHOLD - _NORMAL.inv_cdf(_NORMAL.cdf(_THRESHOLD) * math.exp(-(z**2) / 2))
        return cls(sigmas / np.where(data.upper_limit, data.value, np.inf))

    def pulls(self, predicted: Number) -> Array:
        """−√χ² at each limit, and 0 at any other point."""
        chi2 = -2 * log_ndtr(_THRESHOLD - predicted * self.inverse_noise)
        return jnp.where(self.inverse_noise > 0, -jnp.sqrt(chi2), 0.0)


class ChiSquare(Part):
    """Turns one data set's prediction into residuals of unit variance."""

    value: Number
    inverse_low: Number  # 1 / error; 0 for an upper limit
    inverse_high: Number
    whitener: Number  # the inverse Cholesky factor of the correlations, or None
    limits: UpperLimits | None = None

    @classmethod
    def of(cls, data: Data) -> Self:
        used, sides, whitener = ~data.upper_limit, data.error_sides(), None
        if data.covariance is not None:
            scale = np.sqrt(np.diag(data.covariance))
            both = np.outer(used, used)
            correlation = data.covariance / scale / scale[:, None]
            correlation = np.where(both, correlation, np.eye(len(used)))
            sides, whitener = (scale, scale), np.linalg.inv(np.linalg.cholesky(correlation))
        low, high = (1 / np.where(used, side, np.inf) for side in sides)
        return cls(data.value, low, high, whitener, UpperLimits.of(data))

    def pulls(self, predicted: Number) -> Array:
        """(data − model) / error, with the error on the side where the model lies."""
        difference = self.value - predicted
        pulls = difference * jnp.where(difference > 0, self.inverse_low, self.inverse_high)
        return pulls if self.limits is None else pulls + self.limits.pulls(predicted)

    def residuals(self, predicted: Array) -> Array:
        if self.whitener is None:
            return self.pulls(predicted)
        return jnp.matmul(self.whitener, self.pulls(predicted), precision=lax.Precision.HIGHEST)
