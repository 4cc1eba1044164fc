"""Inverse-Compton scattering on an isotropic grey body, with the Klein–Nishina kernel.

The kernel is that of Jones (1968), as given by Blumenthal & Gould (1970), eq. 2.48.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import ELECTRON_MASS, LIGHT_SPEED, THOMSON_CROSS_SECTION
from jaxprop.model.part import Number
from jaxprop.quadrature import gauss_rule

_PLANCK_ENERGY = math.pi**4 / 15  # ∫ x³ / (eˣ − 1) dx
_LOG_RECOIL_RANGE = (-20, 16)
_DEGREE = 6


def _kernel_terms(q: Number, log_q: Number) -> tuple[Number, Number]:
    """The kernel is the first term, plus the second times z² / (2 (1 − z)), z = E_γ / E."""
    return 2 * q * log_q + (1 + 2 * q) * (1 - q), 1 - q


def loss_ratio(recoil: np.ndarray) -> np.ndarray:
    """Exact loss rate over Thomson's, by quadrature, for recoil = 4 E kT / (mc²)²."""
    # The average over the grey body of a function of Γ = recoil x, on one grid in ln Γ.
    gamma = np.exp(np.arange(-32.0, 22.0, 0.2))[:, None]
    nodes, weights = gauss_rule(8, panels=40)
    log_q = -40 * nodes
    q = np.exp(log_q)
    plain, recoiling = _kernel_terms(q, log_q)
    kernel = plain + recoiling * (gamma * q) ** 2 / (2 * (1 + gamma * q))
    one_photon = 9 * 40 * np.sum(weights * q**2 * kernel / (1 + gamma * q) ** 3, axis=1)
    x = np.minimum(gamma / recoil, 700.0)
    return 0.2 * one_photon @ (x**4 / np.expm1(x)) / _PLANCK_ENERGY


@cache
def _loss_table() -> np.ndarray:
    """ln(loss ratio) as one polynomial per unit of ln recoil, shape (degree + 1, pieces)."""
    low, high = _LOG_RECOIL_RANGE
    x = np.polynomial.chebyshev.chebpts2(_DEGREE + 1) / 2
    recoil = np.exp(x[:, None] + np.arange(low, high) + 0.5)
    return np.polyfit(x, np.log(loss_ratio(recoil.ravel())).reshape(recoil.shape), _DEGREE)


def loss_suppression(energy: Array, thermal_energy: Number) -> Array:
    """The exact loss rate as a share of Thomson's, for `energy` and kT in GeV."""
    low, high = _LOG_RECOIL_RANGE
    place = jnp.log(energy * (thermal_energy * (4 / ELECTRON_MASS**2))) - low
    inside = jnp.clip(place, 0, high - low - 1e-3)
    piece = jnp.floor(inside)
    log_ratio = jnp.zeros_like(inside)
    for row in _loss_table():
        coefficient = jnp.asarray(row).at[piece.astype(jnp.int32)].get(mode="clip")
        log_ratio = log_ratio * (inside - piece - 0.5) + coefficient
    # Beyond the table, the ratio is below 1e-13 and falls as the recoil squared.
    return jnp.exp(log_ratio - 2 * jnp.maximum(place - inside, 0))


def photon_yield(
    photon_energy: Array, excess: Array, thermal_energy: Number, energy_density: Number
) -> Array:
    """Photons per GeV and s from one electron of energy E = `photon_energy` (1 + `excess`).

    Energies are in GeV and `energy_density` in GeV/cm³. The arguments broadcast.
    """
    energy = photon_energy * (1 + excess)
    # The softest target photon that can be scattered up to photon_energy, in units of kT.
    softest = ELECTRON_MASS**2 / (4 * thermal_energy) / (energy * excess)
    softest = jnp.minimum(softest, 200.0)[..., None]
    nodes, weights = gauss_rule(32)
    span = jnp.log1p(30 / softest)
    log_q = -span * nodes
    x = softest * jnp.exp(-log_q)
    plain, recoiling = _kernel_terms(jnp.exp(log_q), log_q)
    planck = span * weights * x**2 * jnp.exp(-x) / -jnp.expm1(-x)
    recoil = 1 / (2 * excess * (1 + excess))
    integral = jnp.sum(planck * plain, -1) + recoil * jnp.sum(planck * recoiling, -1)
    scale = 0.75 * THOMSON_CROSS_SECTION * LIGHT_SPEED / _PLANCK_ENERGY
    # Grouped so that no factor leaves float32's range.
    targets = (ELECTRON_MASS / thermal_energy) ** 2 * energy_density
    return scale * targets * integral / energy**2
