"""Energy losses and emission: inverse-Compton scattering on grey bodies, and synchrotron radiation.

The Klein–Nishina kernel is that of Jones (1968), as in Blumenthal & Gould (1970), eq. 2.48.
"""

import math
from collections.abc import Mapping
from functools import cache, reduce
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop import constants
from jaxprop.constants import BOLTZMANN, ELECTRON_MASS, LIGHT_SPEED, THOMSON_CROSS_SECTION
from jaxprop.errors import InputError, require_name
from jaxprop.model.values import ModelValues
from jaxprop.numerics.quadrature import gauss_rule, lagrange_stencil
from jaxprop.parameters.part import Part
from jaxprop.typing import Given, Number

# GeV/yr for an energy of 1 GeV in 1 eV/cm³.
_THOMSON_RATE = (
    4 / 3 * constants.THOMSON_CROSS_SECTION * constants.LIGHT_SPEED * constants.SECONDS_PER_YEAR
) * (1e-9 / ELECTRON_MASS**2)
# eV/cm³ in a field of 1 µG.
_MAGNETIC_DENSITY = 1e-12 / (8 * math.pi) * constants.GEV_PER_ERG * 1e9

# Temperatures (K) and energy densities (eV/cm³) of Fang et al. (2018) and Evoli et al. (2020).
PHOTON_FIELDS = {
    "fang": ((2.7, 20.0, 5000.0, 20000.0), (0.25, 0.4, 0.3, 0.09)),
    "evoli": (
        (2.7, 33.07, 313.32, 3249.3, 6150.4, 23209.0),
        (0.25, 0.254, 0.0547, 0.37, 0.229, 0.119),
    ),
}


def with_named_fields(values: Mapping[str, Given]) -> dict[str, Any]:
    """`values`, with the temperatures and densities in place of a name for `photon_fields`."""
    named = dict(values)
    if "photon_fields" not in named:
        return named
    name, keys = str(named.pop("photon_fields")).lower(), ("photon_temperature", "photon_density")
    require_name("set of photon fields", name, PHOTON_FIELDS)
    for key in named.keys() & keys:
        raise InputError(f"give photon_fields or {key}, not both", about=key)
    return named | dict(zip(keys, map(list, PHOTON_FIELDS[name]), strict=True))


def synchrotron_rate(energy: Number, b_field: Number) -> Number:
    """−dE/dt in GeV/yr, at `energy` in GeV in a tangled field in µG."""
    return _THOMSON_RATE * _MAGNETIC_DENSITY * b_field**2 * energy**2


class Losses(Part):
    """The base class of energy-loss laws. A subclass defines `suppression`, or else `rate`."""

    # Whether some of the losses are jumps; see `DiscreteCompton`.
    is_discrete: ClassVar[bool] = False

    def suppression(self, energy: Array, thermal_energy: Number) -> Array:
        """The inverse-Compton loss rate on one grey body, over that in the Thomson limit.

        Args:
            energy: of the electron, GeV.
            thermal_energy: kT of the grey body, GeV. It is broadcast against `energy`.

        Returns:
            A pure number, in the broadcast shape.
        """
        raise NotImplementedError

    def rate(self, model: ModelValues, energy: Array) -> Array:
        """b = −dE/dt in GeV/yr, at `energy` in GeV."""
        thermal = BOLTZMANN * jnp.array(model.photon_temperature, float)
        suppressions = self.suppression(energy, thermal.reshape((-1,) + (1,) * jnp.ndim(energy)))
        density = _MAGNETIC_DENSITY * model.b_field**2
        for field, suppression in zip(model.photon_density, suppressions, strict=True):
            density = density + field * suppression
        return _THOMSON_RATE * density * energy**2

    def continuous_rate(self, model: ModelValues, energy: Array) -> Array:
        """The part of `rate` that is not in jumps."""
        return self.rate(model, energy)


class SchlickeiserRuppel(Losses):
    """Schlickeiser & Ruppel's (2010) approximate losses, as in Fang et al.; up to 54% too high."""

    def suppression(self, energy: Array, thermal_energy: Number) -> Array:
        inverse_knee = thermal_energy * (8 * math.pi / (3 * math.sqrt(5) * ELECTRON_MASS**2))
        return 1 / (1 + jnp.square(energy * inverse_knee))


class KleinNishina(Losses):
    """The default `losses`: the isotropic Klein–Nishina kernel, integrated over each grey body."""

    def suppression(self, energy: Array, thermal_energy: Number) -> Array:
        return loss_suppression(energy, thermal_energy)


class DiscreteCompton(KleinNishina):
    """Each Compton scattering as a jump in energy (John & Linden, arXiv:2206.04699).

    Synchrotron losses stay continuous, and the mean losses are those of `KleinNishina`. Pairs of
    one age then have a spread of energies, which rounds the cooling edge.
    """

    is_discrete = True

    def continuous_rate(self, model: ModelValues, energy: Array) -> Array:
        return synchrotron_rate(energy, model.b_field)


_PLANCK_ENERGY = math.pi**4 / 15  # ∫ x³ / (eˣ − 1) dx
_LOG_RECOIL_RANGE = (-20, 16)
_DEGREE, _DEGREE_OF_LOG = 15, 3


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
def _loss_series() -> tuple[list[Number], list[Number]]:
    """P and Q in loss ratio = w⁴ [P + (1 − w)⁸ ln(recoil) Q], with w = 1 / (1 + √recoil).

    They are polynomials in 2w − 1, fitted to 1e-6. The form has both limits of the exact rate, and
    takes neither a table nor an exponential, which would cost more than the rest of a spectrum.
    """
    log_recoil = np.linspace(*_LOG_RECOIL_RANGE, 181)
    w = 1 / (1 + np.exp(log_recoil / 2))
    powers = np.vander(2 * w - 1, _DEGREE + 1)
    of_log = ((1 - w) ** 8 * log_recoil)[:, None] * powers[:, -_DEGREE_OF_LOG - 1 :]
    design = np.hstack([powers, of_log]) * (w**4 / loss_ratio(np.exp(log_recoil)))[:, None]
    series = np.linalg.lstsq(design, np.ones_like(w))[0].tolist()
    return series[: _DEGREE + 1], series[_DEGREE + 1 :]


def _fitted_loss_ratio(root: Array, log_recoil: Array) -> Array:
    w = 1 / (1 + root)
    z: Number = 2 * w - 1
    plain, of_log = (reduce(lambda total, c: total * z + c, each) for each in _loss_series())
    return w**4 * (plain + (1 - w) ** 8 * log_recoil * of_log)


def _root_and_log(energy: Array, thermal_energy: Number) -> tuple[Array, Array]:
    """Of the recoil. In factors, so that all photon fields share the work on the energy."""
    per_energy = thermal_energy * (4 / ELECTRON_MASS**2)
    log_recoil = jnp.maximum(jnp.log(energy), -80.0) + jnp.log(per_energy)
    return jnp.sqrt(energy) * jnp.sqrt(per_energy), log_recoil


@jax.custom_jvp
@jax.jit
def loss_suppression(energy: Array, thermal_energy: Number) -> Array:
    """The exact loss rate over that in the Thomson limit, for `energy` and kT in GeV."""
    # The barrier keeps XLA from compiling the series again for each field and each use.
    return lax.optimization_barrier(_fitted_loss_ratio(*_root_and_log(energy, thermal_energy)))


@loss_suppression.defjvp
@jax.jit
def _suppression_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """One derivative, in ln(recoil), serves all directions."""
    root, log_recoil = _root_and_log(*primals)
    along = root / 2, jnp.ones_like(log_recoil)
    ratio, slope = lax.optimization_barrier(jax.jvp(_fitted_loss_ratio, (root, log_recoil), along))
    return ratio, slope * (tangents[0] / primals[0] + tangents[1] / primals[1])


def recoil_parameter(energy: Number, temperature: Number) -> Number:
    """4 E kT / (mc²)², for GeV and K. Below 1, it is the typical ΔE / E of one scattering."""
    return energy * (temperature * (4 * BOLTZMANN / ELECTRON_MASS**2))


# No scattering has a ΔE / (E − ΔE) of more than this many times the recoil parameter.
LARGEST_JUMP = 24.0
_JUMP_STEP = 0.25
# The first nodes and their numbers: in ln recoil, and in ln of the jump over the recoil.
_JUMP_AXES = (-16.0, 144), (-28.0, 128)


@cache
def _jump_table() -> np.ndarray:
    """w + ln ∫ dw′ ∫ kernel x dx / (eˣ − 1) / (1 + v′)², from w = v / recoil up."""
    recoil, jump = (np.exp(first + _JUMP_STEP * np.arange(size)) for first, size in _JUMP_AXES)
    edges = np.append(jump, jump[-1] + np.arange(3.0, 31.0, 3.0))
    nodes, weights = gauss_rule(6)
    w = edges[:-1, None] + np.diff(edges)[:, None] * nodes
    fractions, fraction_weights = gauss_rule(8, panels=16)
    span = np.log1p(40 / w)[..., None]
    x = w[..., None] * np.exp(span * fractions)
    planck = span * fraction_weights * x**2 / np.expm1(x)
    terms = _kernel_terms(w[..., None] / x, -span * fractions)
    plain, recoiling = (np.sum(planck * term, axis=-1) for term in terms)
    v = recoil[:, None, None] * w
    pieces = (plain + recoiling * v**2 / (2 * (1 + v))) / (1 + v) ** 2 @ weights * np.diff(edges)
    return np.log(np.cumsum(pieces[:, ::-1], axis=1)[:, ::-1][:, : len(jump)]) + jump


def jump_rate(energy: Array, log_ratio: Array, temperature: Number, density: Number) -> Array:
    """The scatterings per yr that take an electron from E exp(`log_ratio`) to below E = `energy`.

    The units are GeV, and K and eV/cm³ for the grey body. The arguments broadcast.
    """
    recoil = recoil_parameter(energy, temperature)
    jump = -jnp.expm1(-log_ratio) / recoil
    logs = jnp.log(recoil) + log_ratio, jnp.log(jnp.maximum(jump, 1e-20))
    (rows, row_weights), (columns, column_weights) = (
        lagrange_stencil(jnp.clip((value - first) / _JUMP_STEP, 0, size - 1), 4, size)
        for value, (first, size) in zip(logs, _JUMP_AXES, strict=True)
    )
    table = jnp.array(_jump_table(), jump.dtype)

    def along_row(row: Array) -> Number:
        nodes = zip(columns, column_weights, strict=True)
        return sum(weight * table.at[row, column].get(mode="clip") for column, weight in nodes)

    log_rate = sum(weight * along_row(row) for row, weight in zip(rows, row_weights, strict=True))
    scale = 3e-9 * THOMSON_CROSS_SECTION * LIGHT_SPEED * constants.SECONDS_PER_YEAR / _PLANCK_ENERGY
    return scale / BOLTZMANN * density / temperature * jnp.exp(log_rate - jump)


_LAST_TARGET, _PLANCK_DEGREE = 200.0, 30  # the first in units of kT


@cache
def _planck_series() -> np.ndarray:
    """`planck_integrals` times e^s, as Chebyshev series in s^¼ / (3 + s^¼); good to 3e-6."""
    z = np.polynomial.chebyshev.chebpts1(2 * _PLANCK_DEGREE)
    y = (z + 1) / 2 / (1 + 3 * _LAST_TARGET**-0.25)
    softest, (nodes, weights) = (3 * y / (1 - y))[:, None] ** 4, gauss_rule(8, panels=32)
    span = np.log1p(40 / softest)
    x = softest * np.exp(span * nodes)
    planck = span * weights * x**2 * np.exp(softest - x) / -np.expm1(-x)
    integrals = [
        np.sum(planck * term, axis=1) for term in _kernel_terms(softest / x, -span * nodes)
    ]
    return np.polynomial.chebyshev.chebfit(z, np.transpose(integrals), _PLANCK_DEGREE)


def _fitted_planck_integrals(softest: Array) -> Array:
    root = jnp.sqrt(jnp.sqrt(softest))
    z = 2 * (1 + 3 * _LAST_TARGET**-0.25) * root / (3 + root) - 1
    first, *rest = _planck_series().reshape(-1, 2, *(1,) * softest.ndim)
    later, last = 0.0, 0.0
    for coefficient in reversed(rest):  # Clenshaw's recurrence
        later, last = coefficient + 2 * z * later - last, later
    return (first + z * later - last) * jnp.exp(-softest)


@jax.custom_jvp
@jax.jit
def planck_integrals(softest: Array) -> Array:
    """∫ K(s/x) x dx / (eˣ − 1) from s = `softest` up, for both `_kernel_terms` K; (2, ...)."""
    return lax.optimization_barrier(_fitted_planck_integrals(softest))


@planck_integrals.defjvp
@jax.jit
def _planck_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """One derivative, in ln s, serves all directions."""
    value, slope = lax.optimization_barrier(jax.jvp(_fitted_planck_integrals, primals, primals))
    return value, slope * (tangents[0] / primals[0])


def photon_yield(
    photon_energy: Array, remainder: Array, thermal_energy: Number, energy_density: Number
) -> Array:
    """Photons per GeV and s from one electron of energy E = `photon_energy` (1 + `remainder`).

    Energies are in GeV and `energy_density` in GeV/cm³. The arguments broadcast.
    """
    energy = photon_energy * (1 + remainder)
    # The softest target photon that can be scattered up to photon_energy, in units of kT.
    softest = ELECTRON_MASS**2 / (4 * thermal_energy) / (energy * remainder)
    plain, recoiling = planck_integrals(jnp.minimum(softest, _LAST_TARGET))
    integral = plain + recoiling / (2 * remainder * (1 + remainder))
    scale = 0.75 * THOMSON_CROSS_SECTION * LIGHT_SPEED / _PLANCK_ENERGY
    # Grouped so that no factor leaves float32's range.
    targets = (ELECTRON_MASS / thermal_energy) ** 2 * energy_density
    return scale * targets * integral / energy**2


_CYCLOTRON_ENERGY = 1.1576764e-23  # GeV in 1 µG: ħeB / mc
_FINE_STRUCTURE = 1 / 137.035999
_HBAR = 6.582119569e-25  # GeV s
SYNCHROTRON_RATE = math.sqrt(3) / (2 * math.pi) * _FINE_STRUCTURE * _CYCLOTRON_ENERGY / _HBAR


def critical_energy(energy: Number, b_field: Number) -> Number:
    """In GeV, for an `energy` in GeV and a field in µG."""
    return (1.5 * _CYCLOTRON_ENERGY / ELECTRON_MASS**2) * b_field * energy**2


def synchrotron_kernel(x: Array) -> Array:
    """The synchrotron spectrum in a tangled field, averaged over pitch angles.

    An electron emits `SYNCHROTRON_RATE` × B × kernel(x) / E_γ photons per GeV and s, with
    x = E_γ / `critical_energy`. This is the fit of Aharonian, Kelner & Prosekin (2010), eq. D7,
    which is good to 0.2%.
    """
    x = jnp.minimum(x, 1e3)
    y = x ** (2 / 3)
    rational = (1 + 2.210 * y + 0.347 * y**2) / (1 + 1.353 * y + 0.217 * y**2)
    return 1.808 * jnp.sqrt(y / (1 + 3.4 * y)) * rational * jnp.exp(-x)
