"""Injection spectra: how the released energy is shared among particle energies."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxprop.model.part import Number, Part, Range, parameter
from jaxprop.quadrature import gauss_rule

if TYPE_CHECKING:
    from jaxprop.model.model import Model

INDEX = Range(-1, 6)

# Maps an energy to 1 where the particles lie above it and to 0 below. Solvers pass a version
# that lets their quadrature cross the step without losing its order.
Above = Callable[[Number], Array]


def power_integral(exponent: Number, log_span: Number) -> Array:
    """∫ x^(exponent − 1) dx from 1 to exp(log_span), smooth through exponent = 0."""
    z = exponent * log_span
    small = jnp.abs(z) < 0.1
    safe = jnp.where(small, 1.0, z)
    series = 1.0
    for k in range(11, 1, -1):
        series = 1 + jnp.where(small, z, 0.0) / k * series  # type: ignore[assignment]
    return log_span * jnp.where(small, series, jnp.expm1(safe) / safe)


class Spectrum(Part):
    """The interface of an injection spectrum. Only `shape` is required."""

    def shape(self, model: Model, energy: Array, above: Above) -> Array:
        """Q(E) up to a constant, at `energy` in GeV. Write any step or kink with `above`."""
        raise NotImplementedError

    @property
    def is_smooth(self) -> bool:
        """Whether the shape is known to have no step or kink, so that fluxes interpolate well."""
        return False

    def log_taper(self, low: Array, high: Number) -> Number:
        """ln of the mean, between two energies, of any factor that falls faster than a power."""
        return 0.0

    def energy_content(self, model: Model) -> Array:
        """∫ E shape(E) dE over [`e_min`, `e_max`]."""
        nodes, weights = gauss_rule(8, panels=16)
        span = jnp.log(model.e_max / model.e_min)
        energy = model.e_min * jnp.exp(span * nodes)
        shape = self.shape(model, energy, lambda step: jnp.where(energy >= step, 1.0, 0.0))
        return span * jnp.sum(weights * energy**2 * shape)


class PowerLaw(Spectrum):
    """Q ∝ E^−`spectral_index`."""

    @property
    def is_smooth(self) -> bool:
        return True

    def shape(self, model: Model, energy: Array, above: Above) -> Array:
        return jnp.exp(-model.spectral_index * jnp.log(energy / model.e_min))

    def energy_content(self, model: Model) -> Array:
        span = jnp.log(model.e_max / model.e_min)
        return model.e_min**2 * power_integral(2 - model.spectral_index, span)


class ExponentialCutoff(Spectrum):
    """Q ∝ E^−`spectral_index` exp(−E / `e_cut`), with `e_cut` in GeV."""

    e_cut: Number = parameter(within=Range(0, unit="GeV"))

    @property
    def is_smooth(self) -> bool:
        return True

    def shape(self, model: Model, energy: Array, above: Above) -> Array:
        cutoff = jnp.exp((model.e_min - energy) / self.e_cut)
        return PowerLaw().shape(model, energy, above) * cutoff

    def log_taper(self, low: Array, high: Number) -> Number:
        return jnp.log(power_integral((low - high) / self.e_cut, 1.0)) - low / self.e_cut


class BrokenPowerLaw(Spectrum):
    """Q ∝ E^−`index_below` up to `e_break` (GeV), and ∝ E^−`spectral_index` beyond."""

    e_break: Number = parameter(within=Range(0, unit="GeV"))
    index_below: Number = parameter(within=INDEX)

    def shape(self, model: Model, energy: Array, above: Above) -> Array:
        log_ratio, high = jnp.log(energy / self.e_break), above(self.e_break)
        below = jnp.exp(-self.index_below * log_ratio)
        return high * jnp.exp(-model.spectral_index * log_ratio) + (1 - high) * below

    def energy_content(self, model: Model) -> Array:
        low, high = jnp.log(model.e_min / self.e_break), jnp.log(model.e_max / self.e_break)

        def up_to(log_ratio: Array) -> Array:
            index = jnp.where(log_ratio < 0, self.index_below, model.spectral_index)
            return power_integral(2 - index, log_ratio)

        return self.e_break**2 * (up_to(high) - up_to(low))
