"""Injection histories: when the pulsar releases its energy."""

import math
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxprop.model.part import (
    Condition,
    Number,
    Part,
    Range,
    numpy_for,
    optional_parameter,
    parameter,
)
from jaxprop.model.spectrum import power_integral

_TAU0, _BRAKING_INDEX = Range(0, unit="yr"), Range(1)
_DIPOLE_BRAKING = 3.0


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

    @property
    def is_smooth(self) -> bool:
        """Whether the rate is known to have no step or kink, so that fluxes interpolate well."""
        return False

    @property
    def gives_power(self) -> bool:
        """Whether the history ties today's power to the energy released so far."""
        return True

    def log10_energy_over_power(self, age: Number) -> Number:
        """log10 of the energy released so far over today's power, in yr."""
        return -jnp.log10(self.rate(age, age))

    @property
    def spin_down(self) -> "SpinDown | None":
        """The spin-down that this history is, or stands for."""
        return None

    def in_place_of(self, earlier: "History") -> Self:
        """This history, with what it needs of an `earlier` one to go on giving today's power."""
        return self


class SpinDown(History):
    """A rate ∝ (1 + t/`tau0`)^−(n+1)/(n−1), with `tau0` in yr and n the `braking_index`."""

    tau0: Number = parameter(1.2e4, within=_TAU0)
    braking_index: Number = parameter(_DIPOLE_BRAKING, within=_BRAKING_INDEX)

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def _decay(self) -> Number:
        return (self.braking_index + 1) / (self.braking_index - 1)

    def rate(self, time: Array, age: Number) -> Array:
        total = self.tau0 * power_integral(1 - self._decay, jnp.log1p(age / self.tau0))
        return jnp.exp(-self._decay * jnp.log1p(time / self.tau0)) / total

    def time_scale(self, age: Number) -> Number:
        return self.tau0 * 2 * (self.braking_index - 1) / (self.braking_index + 1)

    def log10_energy_over_power(self, age: Number) -> Number:
        # τ₀ x^k (1 − x^(1−k)) / (k − 1), with x = 1 + age/τ₀. x^k alone may overflow float32.
        xp, k = numpy_for(self, age), self._decay
        log_x = xp.log1p(age / self.tau0)
        spent = -xp.expm1((1 - k) * log_x)
        return xp.log10(self.tau0 * spent / (k - 1)) + k * log_x / math.log(10)

    @property
    def spin_down(self) -> Self:
        return self


class Burst(History):
    """Everything at birth, as in Fang et al. (2018). Solvers treat it as an initial condition.

    `tau0` (yr) and `braking_index` (3 unless given) describe the spin-down that the burst stands
    for. They serve only to turn `edot` into the released energy.
    """

    tau0: Number = optional_parameter(within=_TAU0)
    braking_index: Number = optional_parameter(within=_BRAKING_INDEX)

    def __post_init__(self) -> None:
        if self.tau0 is not None and self.braking_index is None:
            vars(self)["braking_index"] = _DIPOLE_BRAKING
        super().__post_init__()

    def constraints(self) -> Iterator[Condition]:
        complete = self.tau0 is not None or self.braking_index is None
        yield Condition("a burst's braking_index needs a tau0", complete, ("braking_index",))

    @property
    def is_continuous(self) -> bool:
        return False

    @property
    def gives_power(self) -> bool:
        return self.tau0 is not None

    @property
    def spin_down(self) -> SpinDown | None:
        return SpinDown(self.tau0, self.braking_index) if self.gives_power else None

    def log10_energy_over_power(self, age: Number) -> Number:
        return SpinDown(self.tau0, self.braking_index).log10_energy_over_power(age)

    def in_place_of(self, earlier: History) -> Self:
        if self.gives_power or earlier.spin_down is None:
            return self
        return type(self)(earlier.spin_down.tau0, earlier.spin_down.braking_index)
