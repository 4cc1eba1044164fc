"""Upper limits in χ². docs/joint.md gives the formula, and its coverage."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxprop.data.checks import checked_level
from jaxprop.data.measurement import DataSet, Measurement
from jaxprop.errors import InputError, no_effect, warn
from jaxprop.model.part import Number, Part

_THRESHOLD = 3.0  # σ: a limit says that the measured value stayed below this
_NORMAL = NormalDist()


class Limits(Part):
    """χ² = −2 ln Φ(3 − model / σ): the chance that a point with the noise σ went undetected.

    σ is such that a model at the limit has z² more χ² than no signal, where Φ(z) is the level.
    """

    inverse_noise: Any  # per point, 1 / σ; 0 where the point is no limit

    @classmethod
    def of(cls, data: Measurement) -> Self | None:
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


def with_limits_fitted(data: Sequence[DataSet], choice: Any) -> tuple[DataSet, ...]:
    """`choice` is False; or True or "file", for each data set's own level; or a level."""
    if choice is False or choice is None:
        return tuple(data)
    if isinstance(choice, str) and choice.lower() != "file":
        raise InputError(
            f'upper_limits must be a confidence level such as 0.95, or "file", not {choice!r}',
            about="upper_limits",
        )
    level = None if isinstance(choice, bool | str) else checked_level("upper_limits", choice)
    if not any(has_limits(item) for item in data):
        warn(no_effect("upper_limits", "the data hold none"))
    return tuple(_fitting(item, level) if has_limits(item) else item for item in data)


def _fitting(data: Any, level: float | None) -> Measurement:
    own = data.confidence_level
    if level and own and abs(level - own) > 1e-4:
        warn(f"The limits of {data.label} are taken at {level:.1%}, in place of its own {own:.1%}.")
    return data.replace(fit_limits=True, confidence_level=level or own)


def has_limits(data: DataSet) -> bool:
    return isinstance(data, Measurement) and bool(data.upper_limit.any())


def are_only_limits(data: Sequence[DataSet]) -> bool:
    """Whether χ² is made of limits alone."""
    is_all_limits = all(isinstance(item, Measurement) and item.upper_limit.all() for item in data)
    return is_all_limits and any(item.fitted_points for item in data)
