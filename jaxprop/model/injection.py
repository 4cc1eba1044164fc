"""The source term: the injection spectrum, and the history of the energy release."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.diagnostics import Diagnostic
from jaxprop.model.values import ModelValues
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.parameters.declaration import (
    DURATION,
    ENERGY,
    Range,
    Typical,
    is_traced,
    numpy_for,
    parameter,
)
from jaxprop.parameters.part import Condition, Part
from jaxprop.typing import Number

INDEX = Range(-1, 6)
# GeV: where a spectrum with no cutoff ends unless `e_max` is given, as in Fang et al. (2018); and
# the highest end that the solvers take.
USUAL_E_MAX, MAX_E_MAX = 5e5, 1e9
_LAST_E_FOLD = 30.0  # of a cutoff; what lies beyond changes no result

# A unit step at the given energy, evaluated at the energies in question. Solvers pass a smoothed
# version, with which their quadrature keeps its order across the step.
StepFunction = Callable[[Number], Array]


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
    """The base class of injection spectra. A subclass defines `shape`."""

    # Whether the shape is known to have no step or kink, so that fluxes interpolate well.
    is_smooth: ClassVar[bool] = False

    def shape(self, model: ModelValues, energy: Array, above: StepFunction) -> Array:
        """Q(E) up to a constant.

        Args:
            model: gives `spectral_index`, `e_min` and `e_max`.
            energy: GeV, of any shape.
            above: `above(E₀)` is 1 where `energy` ≥ E₀, and else 0. Write any step or kink with
                it, and then define `energy_content` too.

        Returns:
            An array with the shape of `energy`.
        """
        raise NotImplementedError

    def range_warnings(self, model: ModelValues) -> Iterator[Diagnostic]:
        """Features that `e_min` or `e_max` hide. The model is not traced, but may hold arrays."""
        yield from ()

    def log_taper(self, low: Array, high: Number) -> Number:
        """ln of the mean, between two energies, of any factor that falls faster than a power."""
        return 0.0

    @property
    def has_cutoff(self) -> bool:
        """Whether it ends by itself, which a subclass says by defining `log_taper`."""
        return type(self).log_taper is not Spectrum.log_taper

    def cutoff_energy(self, e_folds: float) -> Number:
        """Where its cutoff has fallen by this many e-folds, in GeV."""
        energy = np.geomspace(USUAL_E_MAX, MAX_E_MAX, 64)

        def of_one(spectrum: Spectrum) -> Array:
            fallen = -spectrum.log_taper(jnp.asarray(energy), jnp.asarray(energy * (1 + 1e-3)))
            return jnp.interp(e_folds, jnp.minimum(fallen, 1e3 * e_folds), energy)

        # A population's spectra hold arrays.
        leaves, structure = jax.tree.flatten(self)
        of_each = jnp.vectorize(lambda *own: of_one(jax.tree.unflatten(structure, own)))
        found = of_each(*leaves) if leaves else of_one(self)
        return found if is_traced(found) else np.asarray(found, float)

    def end(self) -> Number:
        """The model's `e_max` unless one is given, in GeV: beyond its cutoff, if it has one."""
        if not self.has_cutoff:
            return USUAL_E_MAX
        beyond = self.cutoff_energy(_LAST_E_FOLD)
        return numpy_for(beyond).clip(beyond, USUAL_E_MAX, 0.99 * MAX_E_MAX)

    def energy_content(self, model: ModelValues) -> Array:
        """∫ E shape(E) dE over [`e_min`, `e_max`]."""
        return _energy_between(self, model, model.e_min, model.e_max)


def _energy_between(spectrum: Spectrum, model: ModelValues, low: Number, high: Number) -> Array:
    nodes, weights = gauss_rule(8, panels=16)
    span = jnp.log(high / low)
    energy = low * jnp.exp(span * nodes)
    shape = spectrum.shape(model, energy, lambda step: jnp.where(energy >= step, 1.0, 0.0))
    return span * jnp.sum(weights * energy**2 * shape)


class PowerLaw(Spectrum):
    """The default `spectrum`: Q ∝ E^−γ, with γ the model's `spectral_index`."""

    is_smooth = True

    def shape(self, model: ModelValues, energy: Array, above: StepFunction) -> Array:
        return jnp.exp(-model.spectral_index * jnp.log(energy / model.e_min))

    def energy_content(self, model: ModelValues) -> Array:
        span = jnp.log(model.e_max / model.e_min)
        return model.e_min**2 * power_integral(2 - model.spectral_index, span)


class ExponentialCutoff(Spectrum):
    """The injection spectrum Q ∝ E^−γ exp[−(E / `e_cut`)^β], with γ the model's `spectral_index`.

    Args:
        e_cut: the cutoff energy, GeV.
        sharpness: β; above 1, the cutoff is super-exponential.
    """

    is_smooth = True

    e_cut: Number = parameter(
        within=ENERGY, symbol=r"E_\mathrm{cut}", typical=Typical(201, "in TeV")
    )
    sharpness: Number = parameter(
        1.0, within=Range(0, 8), bounds=(0.5, 4.0), scale="linear", symbol=r"\beta"
    )

    def _e_folds(self, energy: Number) -> Array:
        # The limit keeps a derivative within float32's range.
        return jnp.exp(jnp.minimum(self.sharpness * jnp.log(energy / self.e_cut), 20.0))

    def _cutoff(self, model: ModelValues, energy: Array) -> Array:
        return jnp.exp(self._e_folds(model.e_min) - self._e_folds(energy))

    def shape(self, model: ModelValues, energy: Array, above: StepFunction) -> Array:
        return PowerLaw().shape(model, energy, above) * self._cutoff(model, energy)

    def range_warnings(self, model: ModelValues) -> Iterator[Diagnostic]:
        # From here on, the spectrum ends at e_max with over 5% of the power law left.
        if np.any(self.cutoff_energy(3) > model.e_max):
            wording = (
                "e_cut ({cut:.3g} GeV) is not far below e_max ({end:.3g} GeV), where the spectrum "
                "ends whatever its cutoff; give no e_max, or a higher one."
            )
            energies = {"cut": np.max(self.e_cut), "end": np.min(model.e_max)}
            yield Diagnostic("hidden-cutoff", wording, "e_cut", **energies)

    def cutoff_energy(self, e_folds: float) -> Number:
        return e_folds ** (1 / self.sharpness) * self.e_cut

    def log_taper(self, low: Array, high: Number) -> Number:
        first = self._e_folds(low)
        return jnp.log(power_integral(first - self._e_folds(high), 1.0)) - first


class BrokenPowerLaw(Spectrum):
    """An injection spectrum with a sharp break. The model's `spectral_index` holds above it.

    Args:
        e_break: the energy of the break, GeV.
        index_below: γ₁ in Q ∝ E^−γ₁ below the break.
    """

    e_break: Number = parameter(
        within=ENERGY, symbol=r"E_\mathrm{br}", typical=Typical(1, "in TeV")
    )
    index_below: Number = parameter(
        within=INDEX, bounds=(0.0, 3.5), symbol=r"\gamma_1", role="index"
    )

    def shape(self, model: ModelValues, energy: Array, above: StepFunction) -> Array:
        log_ratio, high = jnp.log(energy / self.e_break), above(self.e_break)
        below = jnp.exp(-self.index_below * log_ratio)
        return high * jnp.exp(-model.spectral_index * log_ratio) + (1 - high) * below

    def range_warnings(self, model: ModelValues) -> Iterator[Diagnostic]:
        if not np.all((model.e_min < self.e_break) & (self.e_break < model.e_max)):
            wording = "e_break is not between e_min and e_max, so the spectrum has no break."
            yield Diagnostic("hidden-break", wording, "e_break")

    def energy_content(self, model: ModelValues) -> Array:
        low, high = jnp.log(model.e_min / self.e_break), jnp.log(model.e_max / self.e_break)

        def up_to(log_ratio: Array) -> Array:
            index = jnp.where(log_ratio < 0, self.index_below, model.spectral_index)
            return power_integral(2 - index, log_ratio)

        return self.e_break**2 * (up_to(high) - up_to(low))


class BrokenCutoff(ExponentialCutoff, BrokenPowerLaw):
    """An injection spectrum with the break of `BrokenPowerLaw` and the end of `ExponentialCutoff`.

    Args:
        e_break, index_below: the energy of the break in GeV, and γ₁ below it.
        e_cut, sharpness: the cutoff energy in GeV, and its β.
    """

    is_smooth = False

    def shape(self, model: ModelValues, energy: Array, above: StepFunction) -> Array:
        return BrokenPowerLaw.shape(self, model, energy, above) * self._cutoff(model, energy)

    def range_warnings(self, model: ModelValues) -> Iterator[Diagnostic]:
        yield from BrokenPowerLaw.range_warnings(self, model)
        yield from ExponentialCutoff.range_warnings(self, model)

    def energy_content(self, model: ModelValues) -> Array:
        kink = jnp.clip(self.e_break, model.e_min, model.e_max)
        below = _energy_between(self, model, model.e_min, kink)
        return below + _energy_between(self, model, kink, model.e_max)


_tau0 = partial(
    parameter, within=DURATION, symbol=r"\tau_0", typical=Typical(100, "in kyr", 1e9, "in seconds")
)
_braking_index = partial(parameter, within=Range(1), bounds=(1.2, 7.0), symbol="n")
_DIPOLE_BRAKING = 3.0


class History(Part):
    """The base class of continuous injection histories. A subclass defines `rate`."""

    # Whether pairs are still injected today, and not all at birth. That leaves pairs above the
    # cooling edge, and a cusp at the pulsar.
    is_continuous: ClassVar[bool] = True
    # Whether the rate is known to have no step or kink, so that fluxes interpolate well.
    is_smooth: ClassVar[bool] = False
    # Whether the history relates today's power to the energy released so far.
    defines_edot: ClassVar[bool] = True

    def rate(self, time: Array, age: Number) -> Array:
        """The rate of the energy release, normalised to 1 between birth and today.

        Args:
            time: since birth in yr, of any shape.
            age: yr.

        Returns:
            yr⁻¹, with the shape of `time`.
        """
        raise NotImplementedError

    def time_scale(self, age: Number) -> Number:
        """How soon after birth the rate changes, in yr. Solvers take small steps until then."""
        return age

    def log10_energy_over_power(self, age: Number) -> Number:
        """log10 of the energy released so far over today's power, in yr."""
        return -jnp.log10(self.rate(age, age))

    @property
    def spin_down(self) -> SpinDown | None:
        """The spin-down that this history is, or stands for."""
        return None

    def inherit_spin_down(self, earlier: History) -> Self:
        """This history, with what it needs of an `earlier` one to convert edot to an energy."""
        return self


class SpinDown(History):
    """Continuous injection at a rate ∝ (1 + t/τ₀)^−(n+1)/(n−1), from birth to today.

    Args:
        tau0: the initial spin-down time τ₀, yr.
        braking_index: n; 3 is a magnetic dipole.
    """

    is_smooth = True

    tau0: Number = _tau0(1.2e4)
    braking_index: Number = _braking_index(_DIPOLE_BRAKING)

    @property
    def _exponent(self) -> Number:
        return (self.braking_index + 1) / (self.braking_index - 1)

    def rate(self, time: Array, age: Number) -> Array:
        total = self.tau0 * power_integral(1 - self._exponent, jnp.log1p(age / self.tau0))
        return jnp.exp(-self._exponent * jnp.log1p(time / self.tau0)) / total

    def time_scale(self, age: Number) -> Number:
        return self.tau0 * 2 * (self.braking_index - 1) / (self.braking_index + 1)

    def log10_energy_over_power(self, age: Number) -> Number:
        # τ₀ x^k (1 − x^(1−k)) / (k − 1), with x = 1 + age/τ₀. x^k alone may overflow float32.
        xp, k = numpy_for(self, age), self._exponent
        log_x = xp.log1p(age / self.tau0)
        released = -xp.expm1((1 - k) * log_x)
        return xp.log10(self.tau0 * released / (k - 1)) + k * log_x / math.log(10)

    @property
    def spin_down(self) -> Self:
        return self


class Burst(History):
    """The default `history`: instantaneous injection at birth, as in Fang et al. (2018).

    Args:
        tau0, braking_index: yr and a pure number (3 unless given), of the spin-down that the
            burst stands for. They serve only to convert `edot` to the released energy.
    """

    is_continuous = False

    tau0: Number = _tau0(None, optional=True)
    braking_index: Number = _braking_index(None, optional=True)

    def __post_init__(self) -> None:
        if self.tau0 is not None and self.braking_index is None:
            vars(self)["braking_index"] = _DIPOLE_BRAKING
        super().__post_init__()

    def constraints(self) -> Iterator[Condition]:
        complete = self.tau0 is not None or self.braking_index is None
        yield Condition("a burst's braking_index needs a tau0", complete, ("braking_index",))

    @property
    def defines_edot(self) -> bool:  # type: ignore[override]
        return self.tau0 is not None

    @property
    def spin_down(self) -> SpinDown | None:
        return SpinDown(self.tau0, self.braking_index) if self.defines_edot else None

    def log10_energy_over_power(self, age: Number) -> Number:
        return SpinDown(self.tau0, self.braking_index).log10_energy_over_power(age)

    def inherit_spin_down(self, earlier: History) -> Self:
        if self.defines_edot or earlier.spin_down is None:
            return self
        return type(self)(earlier.spin_down.tau0, earlier.spin_down.braking_index)
