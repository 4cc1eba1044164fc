"""Injection histories: when the pulsar releases its energy."""

import jax.numpy as jnp
from jax import Array

from jaxprop.model.part import Number, Part, Range, parameter
from jaxprop.model.spectrum import power_integral


class History(Part):
    """The interface of a continuous history."""

    @property
    def is_continuous(self) -> bool:
        """Whether pairs are still injected today. If not, all of them were at birth.

        Continuous injection leaves pairs above the cooling edge, and a cusp at the pulsar.
        """
        return True

    def rate(self, time: Array, age: Number) -> Array:
        """The share of the energy released per yr, `time` yr after birth; 1 over [0, `age`]."""
        raise NotImplementedError

    def time_scale(self, age: Number) -> Number:
        """How soon after birth the rate changes, in yr. Solvers take small steps until then."""
        return age


class Burst(History):
    """Everything at birth, as in Fang et al. (2018). Solvers treat it as an initial condition."""

    @property
    def is_continuous(self) -> bool:
        return False


class SpinDown(History):
    """A rate ∝ (1 + t/`tau0`)^−(n+1)/(n−1), with `tau0` in yr and n the `braking_index`."""

    tau0: Number = parameter(1.2e4, within=Range(0, unit="yr"))
    braking_index: Number = parameter(3.0, within=Range(1))

    def rate(self, time: Array, age: Number) -> Array:
        decay = (self.braking_index + 1) / (self.braking_index - 1)
        total = self.tau0 * power_integral(1 - decay, jnp.log1p(age / self.tau0))
        return jnp.exp(-decay * jnp.log1p(time / self.tau0)) / total

    def time_scale(self, age: Number) -> Number:
        return self.tau0 * 2 * (self.braking_index - 1) / (self.braking_index + 1)
