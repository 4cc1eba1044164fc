"""The positrons' dipole at Earth: 3 D ∇N / (c N), which points to where most come from."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprop.constants import LIGHT_SPEED_PC_PER_YEAR
from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.model.part import Range
from jaxprop.model.population import Population, Source, shared_model
from jaxprop.observables.inputs import (
    ENERGY,
    checked_array,
    checked_solver,
    checked_source,
    warn_if_unresolved,
)
from jaxprop.observables.pairs import one_flux
from jaxprop.solvers.solver import Solver
from jaxprop.units import CHARGED_FLUX_UNIT

_BACKGROUND = Range(0, unit=CHARGED_FLUX_UNIT, closed=True)


def why_no_dipole(source: Source) -> str | None:
    """None if `dipole` can be computed."""
    model = shared_model(source)
    if isinstance(source, Population) and source.directions is None:
        return "a population's anisotropy needs each pulsar's ra and dec"
    if model.diffusion.has_own_kernel or model.galaxy.is_bounded:
        return "the dipole is solved only for ordinary diffusion in an infinite medium"
    return None


def dipole(
    model: Source, energy: ArrayLike, *, background: ArrayLike = 0.0, solver: Solver | None = None
) -> Array:
    """The dipole as a vector, shape (*energy.shape, 3); `anisotropy` is its length.

    For one pulsar the axes are east, north, and towards the pulsar. For a population they are
    the equatorial x, y and z, with x at ra = 0 and z at the north pole.
    """
    model = checked_source(model, populations=True)
    energy = checked_array("energy", energy, ENERGY)
    background = checked_array("background", background, _BACKGROUND)
    if reason := why_no_dipole(model):
        raise InputError(reason)
    vector = _dipole(model, energy, background, checked_solver(solver, model, energy))
    return warn_if_unresolved(model, vector)


def anisotropy(
    model: Source, energy: ArrayLike, *, background: ArrayLike = 0.0, solver: Solver | None = None
) -> Array:
    """The positrons' dipole amplitude at Earth, 3 D |∇N| / (c N), with the shape of `energy`.

    `background` is an isotropic flux (GeV⁻¹ m⁻² s⁻¹ sr⁻¹) that dilutes it. For electrons and
    positrons together, pass half of their summed background. A population's dipoles add as
    vectors. Where there is no flux at all, the result is 0.
    """
    return _length(dipole(model, energy, background=background, solver=solver))


@jax.jit
def _length(vector: Array) -> Array:
    square = jnp.sum(vector**2, axis=-1)
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def _flux_and_stream(model: Model, energy: Array, solver: Solver) -> Array:
    """Along a last axis: the flux, then 3 D ∇Φ / c towards east, north and the pulsar."""

    def flux_at(step: Array) -> Array:
        """With Earth moved towards the pulsar, and then along its path on the sky; pc."""
        motion = model.motion.from_aside(step[-1] / model.distance)
        moved = model.with_own({"distance": model.distance - step[0], "motion": motion})
        return one_flux(moved, energy, solver)

    axes = jnp.array([[0.0, 0.0, 1.0]])
    if model.motion.is_moving:
        axes = jnp.concatenate([axes, model.motion.heading()[None]])
    slope = partial(jax.jvp, flux_at, (jnp.zeros(len(axes)),))
    flux, slopes = jax.vmap(lambda step: slope((step,)), out_axes=(None, -1))(jnp.eye(len(axes)))
    gradient = jnp.sum(slopes[..., None] * axes, axis=-2)
    coefficient = solver.diffusion_at_earth(model, energy)
    stream = 3 * coefficient[..., None] * gradient / LIGHT_SPEED_PC_PER_YEAR
    return jnp.concatenate([flux[..., None], stream], axis=-1)


def _sky_axes(directions: Array) -> Array:
    """East, north and the direction itself, in equatorial axes; shape (pulsars, 3, 3)."""
    ra = jnp.arctan2(directions[:, 1], directions[:, 0])
    east = jnp.stack([-jnp.sin(ra), jnp.cos(ra), jnp.zeros_like(ra)], axis=1)
    return jnp.stack([east, jnp.cross(directions, east), directions], axis=1)


def _dipole(source: Source, energy: Array, background: Array, solver: Solver) -> Array:
    return _fluxes_and_dipole(source, energy, background, solver)[1]


def fluxes_and_anisotropy(
    source: Source, energy: Array, background: Array, solver: Solver
) -> tuple[Array, Array]:
    """Each pulsar's flux, and `anisotropy`, from one solve. The arguments are already checked."""
    fluxes, vector = _fluxes_and_dipole(source, energy, background, solver)
    return fluxes, _length(warn_if_unresolved(source, vector))


@partial(jax.jit, static_argnames="solver")
def _fluxes_and_dipole(
    source: Source, energy: Array, background: Array, solver: Solver
) -> tuple[Array, Array]:
    of_one = partial(_flux_and_stream, energy=energy, solver=solver)
    if isinstance(source, Population):
        members, axes = source.each(of_one), _sky_axes(source.directions)
    else:
        members, axes = of_one(source)[None], jnp.eye(3)[None]
    total = jnp.sum(members[..., 0], axis=0) + background
    total *= jnp.where(background >= 0, 1.0, jnp.nan)
    streams = (
        jnp.moveaxis(members[..., 1:], 0, -2) / jnp.where(total == 0, 1.0, total)[..., None, None]
    )
    return members[..., 0], jnp.sum(streams[..., None] * axes, axis=(-3, -2))
