"""The absorption of gamma rays on their way to Earth."""

import math

import numpy as np

from jaxprop.constants import BOLTZMANN, CM_PER_PC, ELECTRON_MASS, THOMSON_CROSS_SECTION
from jaxprop.model.values import ModelValues
from jaxprop.parameters.declaration import numpy_for
from jaxprop.parameters.part import Part
from jaxprop.typing import Number
from jaxprop.units import in_unit


class Absorption(Part):
    """The base class of laws of absorption. A subclass defines `optical_depth`."""

    def optical_depth(self, model: ModelValues, photon_energy: Number) -> Number:
        """The optical depth τ between the pulsar and Earth; fluxes are multiplied by exp(−τ).

        Args:
            model: gives the photon fields and the distance.
            photon_energy: GeV, of any shape.

        Returns:
            A pure number, with the shape of `photon_energy`.
        """
        raise NotImplementedError


class Transparent(Absorption):
    """No absorption, for fluxes that are already corrected for it."""

    def optical_depth(self, model: ModelValues, photon_energy: Number) -> Number:
        return np.zeros(np.shape(photon_energy))


_LOG_STEP = 0.4


def _weighted_cross_section() -> tuple[np.ndarray, np.ndarray]:
    """s, the squared centre-of-mass energy over its threshold; and s σ(s) ds / σ_T there."""
    above_threshold = np.exp(np.arange(-14.0, 30.0, _LOG_STEP))
    s = 1 + above_threshold
    speed = np.sqrt(above_threshold / s)
    rapidity = np.log(s * (1 + speed) ** 2)
    breit_wheeler = 3 / (16 * s) * ((3 - speed**4) * rapidity - 2 * speed * (2 - speed**2))
    return s, s * breit_wheeler * above_threshold * _LOG_STEP


class PairProduction(Absorption):
    """The default `absorption`: γγ → e⁺e⁻ on the model's photon fields (Gould & Schréder 1967).

    The fields are taken as uniform and isotropic all the way to Earth.

    Example:
        >>> print(f"{jp.PairProduction().optical_depth(jp.Model(distance=1000), 1e6):.3f}")
        0.129
    """

    def optical_depth(self, model: ModelValues, photon_energy: Number) -> Number:
        photon_energy = in_unit("photon_energy", photon_energy, "GeV")
        xp = numpy_for(model.photon_temperature, photon_energy)
        s, weights = _weighted_cross_section()
        energy, depth = xp.asarray(photon_energy, float), 0.0
        for temperature, density in zip(
            model.photon_temperature, model.photon_density, strict=True
        ):
            thermal = BOLTZMANN * temperature
            threshold = xp.minimum(ELECTRON_MASS**2 / thermal / energy, 1e3)  # in units of kT
            softest = xp.minimum(threshold[..., None] * s.reshape((1,) * energy.ndim + (-1,)), 700)
            # −ln(1 − e⁻ˣ) is the integral of n(ε) / ε² over the photons above the threshold.
            targets = xp.log1p(xp.exp(-softest) / -xp.expm1(-softest))
            integral = xp.sum(targets * weights.reshape((1,) * energy.ndim + (-1,)), axis=-1)
            scale = 30e-9 / math.pi**4 * THOMSON_CROSS_SECTION * CM_PER_PC
            depth += scale * density / thermal * threshold**2 * integral
        return depth * model.distance
