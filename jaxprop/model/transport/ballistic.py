"""Diffusion with a speed limit (Aloisio, Berezinsky & Gazizov 2009, arXiv:0805.1867).

With v = r / ct, γ = 1 / √(1 − v²) and α = (ct)² / (2 ∫ D dt), one pair's density is

    γ⁴ exp(−αγ) α / (4π (ct)³ K₁(α))
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import LIGHT_SPEED_PC_PER_YEAR
from jaxprop.model.diffusion import INNER_PIVOT
from jaxprop.model.model import Model
from jaxprop.model.part import is_traced, setting
from jaxprop.model.transport.kernel import Injections, Transport
from jaxprop.quadrature import gauss_rule

_SHORT_PATH = 1.0  # pc
_CROWDING = 19.0  # e-folds by which the times crowd towards the first injection
_TABLE_REACH = 30.0  # in the logit of the time
_TABLE_NODES = 1201


def _log_norm(alpha: Array) -> Array:
    """ln[α exp(−α) / K₁(α)], from K₁ = ∫ exp(−α cosh w) cosh w dw."""
    nodes = (np.arange(48) + 0.5) / 48
    end = 2 * jnp.arcsinh(jnp.sqrt(15 / alpha))
    w = end[..., None] * nodes
    scaled = jnp.exp(-2 * alpha[..., None] * jnp.sinh(w / 2) ** 2) * jnp.cosh(w)
    return jnp.log(alpha) - jnp.log(end * jnp.mean(scaled, axis=-1))


def _alpha(spread: Array, elapsed: Array) -> Array:
    return LIGHT_SPEED_PC_PER_YEAR**2 / 2 * elapsed * (elapsed / spread)


def _momentum(speed: Array) -> Array:
    """γv, for a speed in units of c. At c and beyond it is large, but finite."""
    return speed / jnp.sqrt(jnp.maximum((1 - speed) * (1 + speed), 1e-12))


def _kinetic(momentum: Array) -> Array:
    """γ − 1."""
    return momentum**2 / (1 + jnp.sqrt(1 + momentum**2))


class QuasiBallistic(Transport):
    """Pairs fly straight at first, and then diffuse by the model's "inner" or "outer" `law`."""

    law: str = setting("inner")

    @property
    def is_causal(self) -> bool:
        return True

    def halo_doubts(self, model: Model) -> list[str]:
        if is_traced(model):
            return []
        with jax.ensure_compile_time_eval():  # the caller may be tracing something else
            _, (coefficient,) = self.shells(model, jnp.asarray(INNER_PIVOT))
            path = 3 * float(coefficient) / LIGHT_SPEED_PC_PER_YEAR
        if path < _SHORT_PATH:
            return []
        return [
            f"The mean free path is {path:.2g} pc at 100 TeV. Pairs within it beam their light "
            "forwards, but are taken to shine evenly, so the halo's centre comes out too faint."
        ]

    def kernel(self, spread: Array, elapsed: Array, radius: Array) -> Array:
        horizon, alpha = LIGHT_SPEED_PC_PER_YEAR * elapsed, _alpha(spread, elapsed)
        momentum = _momentum(jnp.minimum(radius / horizon, 1.0))
        log_shape = 2 * jnp.log1p(momentum**2) - alpha * _kinetic(momentum)
        density = jnp.exp(_log_norm(alpha) + log_shape - 3 * jnp.log(horizon)) / (4 * math.pi)
        return jnp.where(radius < horizon, density, 0.0)

    def summed(self, pairs: Injections, radius: Array) -> Array:
        """Young pairs form a thin shell, so each radius gets its own times, even in ln γv.

        With p = γv, the density is ∫ rate × p² exp(−αγ) α / K₁(α) d ln p / (4π r² c).
        """
        if len(pairs.amount) == 1:
            return super().summed(pairs, radius)
        crossing = radius[:, None] / LIGHT_SPEED_PC_PER_YEAR
        latest, earliest = pairs.elapsed[0], pairs.elapsed[-1]
        slowest = _momentum(jnp.minimum(crossing / earliest, 1.0))
        # Beyond this, exp(−α (γ − 1)) is below exp(−40) for any D along the track.
        fastest = 2 * slowest + 80 / _alpha(
            jnp.max(pairs.spread / pairs.elapsed) * crossing, crossing
        )
        fastest = jnp.minimum(fastest, _momentum(jnp.minimum(crossing / latest, 1.0)))

        # The nodes crowd towards the slowest pairs, whose rate changes on the history's scale.
        nodes, weights = gauss_rule(8, panels=20)
        span = jnp.maximum(jnp.log(fastest / slowest), 1e-4)
        length = span + jnp.log(-jnp.expm1(-span)) + _CROWDING
        graded = length * nodes - _CROWDING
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
    """Only a scale for the rates; its own slope would overflow float32."""
    return jax.lax.stop_gradient(jnp.max(pairs.rate))


def _at_times(pairs: Injections, elapsed: Array, until_earliest: Array) -> tuple[Array, Array]:
    """ln(the rate over its peak) + `_log_norm`, and ln of the mean D, at any times."""
    peak = _peak(pairs)
    log_rate = jnp.log(pairs.rate / jnp.where(peak > 0, peak, 1.0) + 1e-18)
    log_amount = log_rate + _log_norm(_alpha(pairs.spread, pairs.elapsed))
    known = jnp.log(pairs.since_latest) - jnp.log(pairs.until_earliest)
    # An even table needs no search.
    even = np.linspace(-_TABLE_REACH, _TABLE_REACH, _TABLE_NODES)
    whole = pairs.elapsed[-1]
    since_latest = elapsed - pairs.elapsed[0] + pairs.since_latest[0]
    since, until = (jnp.maximum(time, 1e-12 * whole) for time in (since_latest, until_earliest))
    logit = jnp.log(since) - jnp.log(until)
    place = (logit + _TABLE_REACH) * ((_TABLE_NODES - 1) / (2 * _TABLE_REACH))
    index = jnp.clip(place.astype(int), 0, _TABLE_NODES - 2)

    def looked_up(values: Array) -> Array:
        table = jnp.interp(even, known, values)
        return table[index] + (place - index) * jnp.diff(table)[index]

    return looked_up(log_amount), looked_up(jnp.log(pairs.spread / pairs.elapsed))
