"""The gamma-ray halo: inverse-Compton emission of the pairs, without absorption."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprop.model.model import Model
from jaxprop.observables.halos import make_halo
from jaxprop.observables.photons import checked_arguments, photon_brightness, photon_flux
from jaxprop.observables.processes import INVERSE_COMPTON
from jaxprop.quadrature import gauss_rule
from jaxprop.solvers.solver import Solver

_HAWC_CORE = 0.06
_HAWC_FIELD = 10.0  # degrees


def gamma_flux(
    model: Model,
    photon_energy: ArrayLike,
    *,
    aperture: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """Photons at Earth in GeV⁻¹ cm⁻² s⁻¹, with the shape of `photon_energy` (GeV).

    By default this is the luminosity of all pairs over 4π `distance`², which does not depend on
    diffusion or the solver. With an `aperture` (a radius in degrees), it is the surface
    brightness summed over that cone, with each pair at its own distance.
    """
    return photon_flux(INVERSE_COMPTON, model, photon_energy, aperture, solver)


def surface_brightness(
    model: Model,
    photon_energy: ArrayLike,
    angle: ArrayLike,
    *,
    position_angle: ArrayLike | None = None,
    up_to: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """GeV⁻¹ cm⁻² s⁻¹ sr⁻¹ at `angle` degrees from the pulsar.

    The shape is (*photon_energy.shape, *angle.shape). With `up_to` (GeV), the result is summed
    over the band from `photon_energy` to there, in cm⁻² s⁻¹ sr⁻¹. `psf` is the σ of a Gaussian
    point-spread function, in degrees. Without one, a pulsar that still injects is infinitely
    bright at angle 0.

    `position_angle` is in degrees from north through east, and is broadcast against `angle`.
    Without it, the result is the mean around each ring.
    """
    return photon_brightness(
        INVERSE_COMPTON, model, photon_energy, angle, position_angle, up_to, psf, solver
    )


def diffusion_angle(
    model: Model, photon_energy: ArrayLike, *, solver: Solver | None = None
) -> Array:
    """HAWC's θ_d in degrees, with the shape of `photon_energy` (GeV).

    It is the least-squares fit of exp(−θ²/θ_d²) / (θ + 0.06 θ_d) to the surface brightness within
    10°, with equal weight for equal sky area, as in a background-dominated measurement. It is
    NaN where there is no halo, or where that shape has no best fit.
    """
    return fitted_angle(*checked_arguments(INVERSE_COMPTON, model, photon_energy, solver))


@partial(jax.jit, static_argnames="solver")
def fitted_angle(model: Model, energy: Array, solver: Solver) -> Array:
    nodes, weights = gauss_rule(48)
    theta, area = _HAWC_FIELD * nodes**2, nodes**3 * weights
    profiles = make_halo(model, energy.ravel(), INVERSE_COMPTON, solver).brightness(
        jnp.radians(theta)
    )

    def fit(profile: Array) -> Array:
        profile = jnp.exp(jnp.log(profile + 1e-37) - lax.stop_gradient(jnp.log(profile[0])))

        def match(log_angle: Array) -> Array:
            x = theta * jnp.exp(-log_angle)
            shape = jnp.exp(-(x**2)) / (x + _HAWC_CORE)
            return jnp.log(jnp.sum(area * shape * profile) ** 2 / jnp.sum(area * shape**2))

        def newton(log_angle: Array, _: None) -> tuple[Array, Array]:
            slope, curvature = jax.jvp(jax.grad(match), (log_angle,), (jnp.ones_like(log_angle),))
            step = jnp.clip(slope / jnp.maximum(-curvature, 1e-6), -0.5, 0.5)
            return log_angle + step, step

        trials = jnp.log(np.geomspace(0.05, 100, 40))
        start = trials[jnp.argmax(jax.vmap(match)(trials))]
        log_angle, steps = lax.scan(newton, start, length=6)
        return jnp.exp(log_angle) * jnp.where(jnp.abs(steps[-1]) < 1e-3, 1.0, jnp.nan)

    return jax.vmap(fit)(profiles).reshape(energy.shape)
