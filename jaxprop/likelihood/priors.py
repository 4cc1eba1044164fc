"""Gaussian priors, which count as further points in χ²."""

from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.likelihood.names import canonical, is_plain
from jaxprop.model.part import Number, Part, Range, setting


class Prior(Part):
    """A Gaussian with a width on each side. With `of_power`, it is on 10^value."""

    centre: Number
    below: Number
    above: Number
    name: str = setting()
    of_power: bool = setting(False)

    @classmethod
    def of(cls, spelt: str, numbers: Sequence[float], within: Range) -> Self:
        """From (mean, sigma) or (mean, below, above), for a parameter under either spelling."""
        mean, below, above = numbers[0], numbers[1], numbers[-1]
        Range(0).check(f"the prior width of {spelt}", np.array([below, above]))
        if not is_plain(spelt):
            within.check(f"the prior mean of {spelt}", mean)
            return cls(mean, below, above, spelt)
        Range(0).check(f"the prior mean of {spelt}", mean)
        # In units of the mean, since 10^value may overflow float32.
        return cls(np.log10(mean), below / mean, above / mean, canonical(spelt), of_power=True)

    def residual(self, value: Number) -> Array:
        offset = value - self.centre
        if self.of_power:
            offset = jnp.expm1(np.log(10) * offset)
        return offset / jnp.where(offset < 0, self.below, self.above)

    def log_jacobian(self, value: Number) -> Number:
        """What turns a density in 10^value into one in the value, up to a constant."""
        return np.log(10) * (value - self.centre) if self.of_power else 0.0
