"""The gamma-ray halo: inverse-Compton emission of the pairs, without absorption."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprop.errors import InputError, no_effect, warn
from jaxprop.matrices import product
from jaxprop.model.model import Model
from jaxprop.model.part import Number, Range, is_traced
from jaxprop.observables.axial import AxialHalo, axial_grid
from jaxprop.observables.emission import emission_matrix
from jaxprop.observables.inputs import (
    ANGLE,
    ENERGY,
    broadcast,
    checked_array,
    checked_solver,
    checked_source,
    nan_unless,
    warn_if_unresolved,
)
from jaxprop.observables.sightline import Halo, RoundHalo, radial_nodes
from jaxprop.observables.validity import dark_burst_warnings
from jaxprop.quadrature import gauss_rule
from jaxprop.solvers.cooling.schedule import total_pairs
from jaxprop.solvers.solver import Solver

POSITION_ANGLE = Range(unit="degrees")
OPENING = Range(0, 180 + 1e-5, "degrees")
_WORST_ERROR = 1e-2  # of a moving pulsar's central brightness
_HAWC_CORE = 0.06
_HAWC_FIELD = 10.0  # degrees


def band_rule(low: Array, high: Array) -> tuple[Array, Array]:
    """Energies and weights of dE for integrals from `low` to `high`, along a new last axis."""
    nodes, weights = gauss_rule(8)
    span = jnp.log(high / low)[..., None]
    energy = low[..., None] * jnp.exp(span * nodes)
    return energy, energy * jnp.where(span > 0, span, jnp.nan) * weights


def make_halo(model: Model, energy: Array, solver: Solver, up_to: Array | None = None) -> Halo:
    """The halo at each 1-D photon `energy`, or in each band from there to `up_to`."""
    if up_to is None:
        pair_energy, matrix = emission_matrix(model, energy)
    else:
        inside, weights = band_rule(energy, up_to)
        pair_energy, matrix = emission_matrix(model, inside.ravel())
        matrix = jnp.sum(matrix.reshape(*inside.shape, -1) * weights[..., None], axis=1)
    matrix *= nan_unless(ENERGY.holds(energy), model)[:, None]
    if model.motion.is_moving:
        return _trailing_halo(model, pair_energy, matrix, solver)
    radii = radial_nodes(model)
    emissivity = product(matrix, solver.halo_density(model, pair_energy, radii))
    return RoundHalo.of(radii, emissivity, model.distance)


def _trailing_halo(model: Model, pair_energy: Array, matrix: Array, solver: Solver) -> Halo:
    along, across = axial_grid(model)
    estimate = solver.axial_density(model, pair_energy, along.ravel(), across.ravel())
    emissivity, error = (product(matrix, part).reshape(-1, *along.shape) for part in estimate)

    def central_brightness(emissivity: Array) -> Array:
        """∫ j dr over all directions, up to a factor; the radii are even in their logarithm."""
        return jnp.sum(across * jnp.abs(emissivity), axis=(1, 2), keepdims=True)

    unresolved = central_brightness(error) > _WORST_ERROR * central_brightness(emissivity)
    emissivity *= jnp.where(unresolved, jnp.nan, 1.0)
    return AxialHalo.of(model, emissivity, model.motion.direction(), model.motion.heading())


def _checked(
    model: Model, energy: ArrayLike, solver: Solver | None
) -> tuple[Model, Number, Solver]:
    model, energy = checked_source(model), checked_array("photon_energy", energy, ENERGY)
    for message in dark_burst_warnings(model, energy):
        warn(message)
    return model, energy, checked_solver(solver, model, energy)


def _angle(name: str, value: ArrayLike | None) -> Number:
    if value is None:
        return None
    angle = checked_array(name, value, OPENING)
    if np.ndim(angle):
        raise InputError(f"{name} must be one number; use jax.vmap for an array of them")
    return angle


def _radians(angle: Number, within: Range) -> Array:
    return jnp.radians(angle) * jnp.where(within.holds(angle), 1.0, jnp.nan)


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
    if aperture is None and solver is not None:
        warn(no_effect("solver", "the whole halo's flux does not depend on diffusion"))
    model, energy, solver = _checked(model, photon_energy, solver)
    if aperture is None:
        return whole_flux(model, energy)
    return warn_if_unresolved(model, cone_flux(model, energy, _angle("aperture", aperture), solver))


@jax.jit
def whole_flux(model: Model, energy: Array) -> Array:
    pair_energy, matrix = emission_matrix(model, energy.ravel())
    flux = product(matrix, total_pairs(model, pair_energy)).reshape(energy.shape)
    return flux / (4 * math.pi * model.distance**2) * nan_unless(ENERGY.holds(energy), model)


@partial(jax.jit, static_argnames="solver")
def cone_flux(model: Model, energy: Array, aperture: Array, solver: Solver) -> Array:
    halo = make_halo(model, energy.ravel(), solver)
    return halo.enclosed(_radians(aperture, OPENING)).reshape(energy.shape)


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
    model, energy, solver = _checked(model, photon_energy, solver)
    if up_to is not None:
        up_to = checked_array("up_to", up_to, ENERGY)
        if not is_traced((energy, up_to)) and np.any(up_to <= energy):
            raise InputError("up_to must be above photon_energy")
    angle = checked_array("angle", angle, ANGLE)
    if position_angle is not None:
        position_angle = checked_array("position_angle", position_angle, POSITION_ANGLE)
        angle, position_angle = broadcast(angle=angle, position_angle=position_angle)
    values = _brightness(model, energy, angle, position_angle, up_to, _angle("psf", psf), solver)
    return warn_if_unresolved(model, values)


@partial(jax.jit, static_argnames="solver")
def _brightness(
    model: Model,
    energy: Array,
    angle: Array,
    position_angle: Number,
    up_to: Number,
    psf: Number,
    solver: Solver,
) -> Array:
    if up_to is not None:
        energy, up_to = jnp.broadcast_arrays(energy, up_to)
        up_to = up_to.ravel()
    halo = make_halo(model, energy.ravel(), solver, up_to)
    theta, width = _radians(angle, ANGLE), None if psf is None else _radians(psf, OPENING)
    if position_angle is None:
        values = halo.smeared(theta, width)
    else:
        values = halo.towards(theta, jnp.radians(position_angle), width)
    if psf is None and model.history.is_continuous:
        values += jnp.where((angle == 0) & (values > 0), jnp.inf, 0.0)
    return values.reshape(energy.shape + angle.shape)


def diffusion_angle(
    model: Model, photon_energy: ArrayLike, *, solver: Solver | None = None
) -> Array:
    """HAWC's θ_d in degrees, with the shape of `photon_energy` (GeV).

    It is the least-squares fit of exp(−θ²/θ_d²) / (θ + 0.06 θ_d) to the surface brightness within
    10°, with equal weight for equal sky area, as in a background-dominated measurement. It is
    NaN where there is no halo, or where that shape has no best fit.
    """
    return fitted_angle(*_checked(model, photon_energy, solver))


@partial(jax.jit, static_argnames="solver")
def fitted_angle(model: Model, energy: Array, solver: Solver) -> Array:
    nodes, weights = gauss_rule(48)
    theta, area = _HAWC_FIELD * nodes**2, nodes**3 * weights
    profiles = make_halo(model, energy.ravel(), solver).brightness(jnp.radians(theta))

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
