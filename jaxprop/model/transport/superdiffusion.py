"""Lévy flights (Wang, Fang, Bi & Yin 2021, arXiv:2101.01438)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.part import Number, Range, parameter, setting
from jaxprop.model.transport.kernel import Transport, gaussian
from jaxprop.quadrature import lagrange_weights

# The table's nodes in ln x, for x = r / s.
_FIRST, _STEP, _NODES = -5.5, 0.05, 256
# The Fourier integral runs along this ray in the complex plane, where it does not oscillate.
_RAY, _LOG_STEP = 0.5, 0.1


def _excess_table(index: Number) -> Array:
    """The stable density of unit scale less the Gaussian, times (1 + x²)^((3 + α) / 2).

    The density is Im ∫ k exp(ikx − k^α) dk / (2π² x). The factor makes the table level at both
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
    """∂N/∂t = −D (−∇²)^(α/2) N, with α the `levy_index`, from 1 to 2.

    D is the model's "inner" or "outer" `law`, with lengths in pc: its value in pc²/yr is taken as
    pc^α/yr.
    """

    levy_index: Number = parameter(1.5, within=Range(1, 2 + 1e-6, closed=True))
    law: str = setting("inner")

    def kernel(self, spread: Array, elapsed: Array, radius: Array) -> Array:
        log_scale = jnp.log(spread) / self.levy_index
        place = jnp.clip((jnp.log(radius) - log_scale - _FIRST) / _STEP, 0, _NODES - 1)
        first = jnp.clip(jnp.floor(place) - 1, 0, _NODES - 4)
        table, weights = _excess_table(self.levy_index), lagrange_weights(place - first, 4)
        excess = sum(w * table[first.astype(int) + k] for k, w in enumerate(weights))
        square = jnp.exp(2 * log_scale)
        tail = jnp.exp(jnp.log(spread) - (3 + self.levy_index) / 2 * jnp.log(square + radius**2))
        return jnp.maximum(gaussian(square, radius) + excess * tail, 0.0)
