"""Synchrotron radiation of an electron in a tangled field, averaged over pitch angles.

It emits PHOTON_RATE × B × kernel(x) / E_γ photons per GeV and s, with x = E_γ / `critical_energy`.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxprop.constants import ELECTRON_MASS
from jaxprop.model.part import Number

_CYCLOTRON_ENERGY = 1.1576764e-23  # GeV in 1 µG: ħeB / mc
_FINE_STRUCTURE = 1 / 137.035999
_HBAR = 6.582119569e-25  # GeV s
PHOTON_RATE = math.sqrt(3) / (2 * math.pi) * _FINE_STRUCTURE * _CYCLOTRON_ENERGY / _HBAR


def critical_energy(energy: Number, b_field: Number) -> Number:
    """In GeV, for an `energy` in GeV and a field in µG."""
    return (1.5 * _CYCLOTRON_ENERGY / ELECTRON_MASS**2) * b_field * energy**2


def kernel(x: Array) -> Array:
    """The fit of Aharonian, Kelner & Prosekin (2010), eq. D7, which is good to 0.2%."""
    x = jnp.minimum(x, 1e3)
    y = x ** (2 / 3)
    rational = (1 + 2.210 * y + 0.347 * y**2) / (1 + 1.353 * y + 0.217 * y**2)
    return 1.808 * jnp.sqrt(y / (1 + 3.4 * y)) * rational * jnp.exp(-x)
