"""The halo's synchrotron light, from radio to X-rays, without absorption.

The field is tangled, and is `b_field` everywhere. A photon of 1 keV has 1e-6 GeV.
"""

from jax import Array
from jax.typing import ArrayLike

from jaxprop.model.model import Model
from jaxprop.observables.photons import photon_brightness, photon_flux
from jaxprop.observables.processes import SYNCHROTRON
from jaxprop.solvers.solver import Solver


def synchrotron_flux(
    model: Model,
    photon_energy: ArrayLike,
    *,
    aperture: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """Photons at Earth in GeV⁻¹ cm⁻² s⁻¹, at `photon_energy` in GeV; as `gamma_flux`."""
    return photon_flux(SYNCHROTRON, model, photon_energy, aperture, solver)


def synchrotron_brightness(
    model: Model,
    photon_energy: ArrayLike,
    angle: ArrayLike,
    *,
    position_angle: ArrayLike | None = None,
    up_to: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """GeV⁻¹ cm⁻² s⁻¹ sr⁻¹ at `angle` degrees from the pulsar; as `surface_brightness`."""
    return photon_brightness(
        SYNCHROTRON, model, photon_energy, angle, position_angle, up_to, psf, solver
    )
