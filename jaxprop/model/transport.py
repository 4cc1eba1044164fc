"""Transport in one zone other than isotropic diffusion, each defined by its Green's function."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import LIGHT_SPEED_PC_PER_YEAR
from jaxprop.diagnostics import Diagnostic
from jaxprop.model.diffusion import INNER_PIVOT, Anisotropy, UniformDiffusion
from jaxprop.model.motion import position_angle_parameter
from jaxprop.model.values import ModelValues
from jaxprop.numerics.extrema import largest
from jaxprop.numerics.quadrature import gauss_rule, lagrange_stencil
from jaxprop.numerics.underflow import quotient
from jaxprop.parameters.declaration import Range, is_traced, parameter
from jaxprop.parameters.part import setting
from jaxprop.typing import Number


class Injections(NamedTuple):
    """When the pairs of each energy were injected, the latest first; shape (times, energies).

    A burst has one time. Amounts are in today's GeV⁻¹, over the cm³ in a pc³.
    """

    elapsed: Array  # yr before today
    d_integral: Array  # ∫ D dt since then, pc²
    rate: Array  # pairs per yr
    amount: Array  # pairs, as the weights of a quadrature
    # The same as `elapsed`, from its first to its last value, without rounding at either end.
    since_latest: Array
    until_earliest: Array


def gaussian_kernel(d_integral: Array, radius: Array) -> Array:
    """The Green's function of ordinary diffusion in pc⁻³, for `d_integral` = ∫ D dt in pc²."""
    # Narrower than any radius; below this, the derivative overflows float32.
    d_integral = jnp.maximum(d_integral, 1e-12)
    return jnp.exp(-(radius**2) / (4 * d_integral) - 1.5 * jnp.log(4 * math.pi * d_integral))


class Transport(UniformDiffusion):
    """The base class of one-zone transport models. A subclass defines `greens_function`."""

    has_own_kernel = True

    _is_listed = False

    def greens_function(self, d_integral: Array, elapsed: Array, radius: Array) -> Array:
        """One pair's density in pc⁻³. The arguments are as in `Injections`, and broadcast."""
        raise NotImplementedError

    def superpose(self, pairs: Injections, radius: Array) -> Array:
        """The density of one energy's `pairs`, each of shape (times,), at 1-D `radius` in pc."""
        # Every other time suffices for a smooth kernel.
        stride = min(2, len(pairs.amount))
        d_integral, elapsed, amount = (
            v[::stride, None] for v in (pairs.d_integral, pairs.elapsed, pairs.amount)
        )
        return stride * jnp.sum(amount * self.greens_function(d_integral, elapsed, radius), axis=0)


class Anisotropic(Transport):
    """Diffusion along a mean magnetic field (Liu, Yan & Zhang 2019, arXiv:1904.11536).

    Args:
        alfven_mach: the Alfvénic Mach number M_A, with D⊥ = M_A⁴ D∥.
        inclination: of the field to the line of sight, degrees; 0 points away from Earth.
        position_angle: of the field on the sky, in degrees from north through east.
        law: D∥ is the model's "inner" D₁(E), or its "outer" D₂(E).
    """

    is_anisotropic = True

    alfven_mach: Number = parameter(0.5, within=Range(0, 1 + 1e-6), bounds=(0.1, 1.0), symbol="M_A")
    inclination: Number = parameter(
        45.0,
        within=Range(0, 180 + 1e-4, "degrees", closed=True),
        bounds=(0.0, 90.0),
        symbol="i",
    )
    position_angle: Number = position_angle_parameter(0.0)
    law: str = setting("inner")

    def greens_function(self, d_integral: Array, elapsed: Array, radius: Array) -> Array:
        """In coordinates that are stretched across the field, where it is isotropic."""
        return gaussian_kernel(d_integral, radius)

    def anisotropy(self) -> Anisotropy:
        tilt, azimuth = jnp.radians(self.inclination), jnp.radians(self.position_angle)
        sky_direction = jnp.array([jnp.sin(azimuth), jnp.cos(azimuth), 0.0])
        axis = jnp.sin(tilt) * sky_direction + jnp.array([0.0, 0.0, jnp.cos(tilt)])
        return Anisotropy(self.alfven_mach**2, axis, sky_direction)


# The table's nodes in ln x, for x = r / s.
_FIRST, _STEP, _NODES = -5.5, 0.05, 256
# The Fourier integral runs along this ray in the complex plane, where it does not oscillate.
_RAY, _LOG_STEP = 0.5, 0.1


def _non_gaussian_table(index: Number) -> Array:
    """The stable density of unit scale less the Gaussian, times (1 + x²)^((3 + α) / 2).

    The density is Im ∫ k exp(ikx − k^α) dk / (2π² x). The factor makes the table flat at both
    ends, and taking out the Gaussian makes it exactly 0 at α = 2.
    """
    log_k = np.arange(-16.0, 4.0, _LOG_STEP) + 1j * _RAY
    k, x = np.exp(log_k), np.exp(_FIRST + _STEP * np.arange(_NODES))
    levy, normal = jnp.exp(index * log_k), jnp.exp(2.0 * jnp.asarray(log_k))
    difference = jnp.where(
        np.abs(k) < 1, jnp.expm1(-levy) - jnp.expm1(-normal), jnp.exp(-levy) - jnp.exp(-normal)
    )
    waves = _LOG_STEP * k**2 * np.exp(1j * k * x[:, None]) / (2 * math.pi**2 * x[:, None])
    return jnp.sum(waves * difference, axis=1).imag * jnp.exp((3 + index) / 2 * np.log1p(x**2))


class Superdiffusion(Transport):
    """Lévy flights, ∂N/∂t = −D (−∇²)^(α/2) N (Wang, Fang, Bi & Yin 2021, arXiv:2101.01438).

    Args:
        levy_index: α, from 1 to 2; 2 is ordinary diffusion.
        law: D is the model's "inner" D₁(E), or its "outer" D₂(E). Its value in pc²/yr is taken
            as pc^α/yr.
    """

    levy_index: Number = parameter(
        1.5, within=Range(1, 2 + 1e-6, closed=True), bounds=(1.0, 2.0), symbol=r"\alpha"
    )
    law: str = setting("inner")

    def greens_function(self, d_integral: Array, elapsed: Array, radius: Array) -> Array:
        log_scale = jnp.log(d_integral) / self.levy_index
        position = jnp.clip((jnp.log(radius) - log_scale - _FIRST) / _STEP, 0, _NODES - 1)
        table, stencil = _non_gaussian_table(self.levy_index), lagrange_stencil(position, 4, _NODES)
        non_gaussian = sum(weight * table[node] for node, weight in zip(*stencil, strict=True))
        square = jnp.exp(2 * log_scale)
        tail = jnp.exp(
            jnp.log(d_integral) - (3 + self.levy_index) / 2 * jnp.log(square + radius**2)
        )
        return jnp.maximum(gaussian_kernel(square, radius) + non_gaussian * tail, 0.0)


_SHORT_PATH = 1.0  # pc
_GRADING = 19.0  # e-folds by which the time steps shrink towards the first injection
_TABLE_RANGE = 30.0  # in the logit of the time
_TABLE_NODES = 1201


def _log_norm(alpha: Array) -> Array:
    """ln[α exp(−α) / K₁(α)], from K₁ = ∫ exp(−α cosh w) cosh w dw."""
    nodes = (np.arange(48) + 0.5) / 48
    end = 2 * jnp.arcsinh(jnp.sqrt(15 / alpha))
    w = end[..., None] * nodes
    scaled = jnp.exp(-2 * alpha[..., None] * jnp.sinh(w / 2) ** 2) * jnp.cosh(w)
    return jnp.log(alpha) - jnp.log(end * jnp.mean(scaled, axis=-1))


def _alpha(d_integral: Array, elapsed: Array) -> Array:
    return LIGHT_SPEED_PC_PER_YEAR**2 / 2 * elapsed * (elapsed / d_integral)


def _momentum(speed: Array) -> Array:
    """γv, for a speed in units of c. At c and beyond it is large, but finite."""
    return speed / jnp.sqrt(jnp.maximum((1 - speed) * (1 + speed), 1e-12))


def _kinetic(momentum: Array) -> Array:
    """γ − 1."""
    return momentum**2 / (1 + jnp.sqrt(1 + momentum**2))


class QuasiBallistic(Transport):
    """Free flight at first, then diffusion (Aloisio, Berezinsky & Gazizov 2009, arXiv:0805.1867).

    With v = r / ct, γ = 1 / √(1 − v²) and α = (ct)² / (2 ∫ D dt), the Green's function is the
    generalised Jüttner propagator γ⁴ exp(−αγ) α / (4π (ct)³ K₁(α)).

    Args:
        law: D is the model's "inner" D₁(E), or its "outer" D₂(E).
    """

    is_causal = True

    law: str = setting("inner")

    def halo_warnings(self, model: ModelValues) -> Iterator[Diagnostic]:
        if is_traced(model):
            return
        with jax.ensure_compile_time_eval():  # the caller may be tracing something else
            _, (coefficient,) = self.shells(model, jnp.asarray(INNER_PIVOT))
            path = 3 * float(coefficient) / LIGHT_SPEED_PC_PER_YEAR
        wording = (
            "The mean free path is {path:.2g} pc at 100 TeV. Pairs within it beam their photons "
            "forwards, but are taken to radiate isotropically, so the halo's centre is too faint."
        )
        if path >= _SHORT_PATH:
            yield Diagnostic("beamed-photons", wording, path=path)

    def greens_function(self, d_integral: Array, elapsed: Array, radius: Array) -> Array:
        horizon, alpha = LIGHT_SPEED_PC_PER_YEAR * elapsed, _alpha(d_integral, elapsed)
        momentum = _momentum(jnp.minimum(radius / horizon, 1.0))
        log_shape = 2 * jnp.log1p(momentum**2) - alpha * _kinetic(momentum)
        density = jnp.exp(_log_norm(alpha) + log_shape - 3 * jnp.log(horizon)) / (4 * math.pi)
        return jnp.where(radius < horizon, density, 0.0)

    def superpose(self, pairs: Injections, radius: Array) -> Array:
        """Young pairs form a thin shell, so each radius gets its own times, uniform in ln γv.

        With p = γv, the density is ∫ rate × p² exp(−αγ) α / K₁(α) d ln p / (4π r² c).
        """
        if len(pairs.amount) == 1:
            return super().superpose(pairs, radius)
        crossing = radius[:, None] / LIGHT_SPEED_PC_PER_YEAR
        latest, earliest = pairs.elapsed[0], pairs.elapsed[-1]
        slowest = _momentum(jnp.minimum(crossing / earliest, 1.0))
        # Beyond this, exp(−α (γ − 1)) is below exp(−40) for any D along the track.
        fastest = 2 * slowest + 80 / _alpha(
            largest(pairs.d_integral / pairs.elapsed) * crossing, crossing
        )
        fastest = jnp.minimum(fastest, _momentum(jnp.minimum(crossing / latest, 1.0)))

        # The nodes are densest at the slowest pairs, whose rate changes on the history's time
        # scale.
        nodes, weights = gauss_rule(8, panels=20)
        span = jnp.maximum(jnp.log(fastest / slowest), 1e-4)
        length = span + jnp.log(-jnp.expm1(-span)) + _GRADING
        graded = length * nodes - _GRADING
        log_ratio = jax.nn.softplus(graded)
        momentum = slowest * jnp.exp(log_ratio)
        elapsed = crossing * jnp.sqrt(1 + momentum**-2)
        # `earliest` − `elapsed`, without cancellation.
        until_earliest = (
            (crossing / slowest) ** 2 * -jnp.expm1(-2 * log_ratio) / (earliest + elapsed)
        )

        log_amount, log_diffusivity = _at_times(pairs, elapsed, until_earliest)
        alpha = _alpha(jnp.exp(log_diffusivity) * elapsed, elapsed)
        log_shape = 2 * jnp.log(momentum) - alpha * _kinetic(momentum)
        integrand = jnp.exp(log_amount + log_shape) * jax.nn.sigmoid(graded)
        integral = _peak(pairs) * jnp.sum(length * weights * integrand, axis=1)
        density = integral / (4 * math.pi * radius**2 * LIGHT_SPEED_PC_PER_YEAR)
        return jnp.where(crossing[:, 0] < earliest, density, 0.0)


def _peak(pairs: Injections) -> Array:
    """A scale for the rates. Its own derivative would overflow float32."""
    return jax.lax.stop_gradient(jnp.max(pairs.rate))


def _at_times(pairs: Injections, elapsed: Array, until_earliest: Array) -> tuple[Array, Array]:
    """ln(the rate over its peak) + `_log_norm`, and ln of the mean D, at any times."""
    log_rate = jnp.log(quotient(pairs.rate, _peak(pairs)) + 1e-18)
    log_amount = log_rate + _log_norm(_alpha(pairs.d_integral, pairs.elapsed))
    known = jnp.log(pairs.since_latest) - jnp.log(pairs.until_earliest)
    # A uniform table needs no search.
    uniform = np.linspace(-_TABLE_RANGE, _TABLE_RANGE, _TABLE_NODES)
    whole = pairs.elapsed[-1]
    since_latest = elapsed - pairs.elapsed[0] + pairs.since_latest[0]
    since, until = (jnp.maximum(time, 1e-12 * whole) for time in (since_latest, until_earliest))
    logit = jnp.log(since) - jnp.log(until)
    position = (logit + _TABLE_RANGE) * ((_TABLE_NODES - 1) / (2 * _TABLE_RANGE))
    index = jnp.clip(position.astype(int), 0, _TABLE_NODES - 2)

    def looked_up(values: Array) -> Array:
        table = jnp.interp(uniform, known, values)
        return table[index] + (position - index) * jnp.diff(table)[index]

    return looked_up(log_amount), looked_up(jnp.log(pairs.d_integral / pairs.elapsed))
