"""The pairs themselves: their density, and their flux and anisotropy at Earth."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxprop.constants import FLUX_PER_DENSITY, LIGHT_SPEED_PC_PER_YEAR
from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.model.part import Range
from jaxprop.model.population import Population, Source, summed
from jaxprop.observables.inputs import (
    ENERGY,
    RADIUS,
    below_e_max,
    checked_array,
    checked_solver,
    checked_source,
)
from jaxprop.solvers.solver import Solver
from jaxprop.units import CHARGED_FLUX_UNIT


def positron_flux(model: Source, energy: ArrayLike, *, solver: Solver | None = None) -> Array:
    """Positrons at Earth in GeV⁻¹ m⁻² s⁻¹ sr⁻¹, without background or solar modulation.

    `energy` is in GeV, in any order; the result has its shape. A population gives its sum. The
    pulsar's electron flux is the same.
    """
    model = checked_source(model, populations=True)
    energy = checked_array("energy", energy, ENERGY)
    return _total_flux(model, energy, checked_solver(solver, model, energy))


@partial(jax.jit, static_argnames="solver")
def _total_flux(source: Source, energy: Array, solver: Solver) -> Array:
    return summed(source, lambda model: one_flux(model, energy, solver))


def one_flux(model: Model, energy: Array, solver: Solver) -> Array:
    """`positron_flux` of one pulsar, for arguments that are already checked."""
    safe, factor = below_e_max(model, energy.ravel())
    return (FLUX_PER_DENSITY * factor * solver.local_density(model, safe)).reshape(energy.shape)


def density(
    model: Model, energy: ArrayLike, radius: ArrayLike, *, solver: Solver | None = None
) -> Array:
    """Electrons plus positrons in GeV⁻¹ cm⁻³, shape (*energy.shape, *radius.shape).

    `energy` is in GeV, and `radius` in pc from the pulsar.
    """
    energy = checked_array("energy", energy, ENERGY)
    radius = checked_array("radius", radius, RADIUS)
    model = checked_source(model)
    return one_density(model, energy, radius, checked_solver(solver, model, energy, radius))


@partial(jax.jit, static_argnames="solver")
def one_density(model: Model, energy: Array, radius: Array, solver: Solver) -> Array:
    """`density` for arguments that are already checked."""
    safe, factor = below_e_max(model, energy.ravel())
    values = solver.density(model, safe, radius.ravel())
    values = jnp.where(factor[:, None] == 0, 0.0, values) * factor[:, None]
    values *= jnp.where(RADIUS.holds(radius.ravel()), 1.0, jnp.nan)
    return values.reshape(energy.shape + radius.shape)


def anisotropy(
    model: Source, energy: ArrayLike, *, background: ArrayLike = 0.0, solver: Solver | None = None
) -> Array:
    """The positrons' dipole amplitude at Earth, 3 D |∇N| / (c N), with the shape of `energy`.

    `background` is an isotropic flux (GeV⁻¹ m⁻² s⁻¹ sr⁻¹) that dilutes it. For electrons and
    positrons together, pass half of their summed background. A population's dipoles add as
    vectors. Where there is no flux at all, the result is 0.
    """
    model = checked_source(model, populations=True)
    energy = checked_array("energy", energy, ENERGY)
    background = checked_array(
        "background", background, Range(0, unit=CHARGED_FLUX_UNIT, closed=True)
    )
    if isinstance(model, Population) and model.directions is None:
        raise InputError("a population's anisotropy needs each pulsar's ra and dec")
    return _anisotropy(model, energy, background, checked_solver(solver, model, energy))


@partial(jax.jit, static_argnames="solver")
def _anisotropy(source: Source, energy: Array, background: Array, solver: Solver) -> Array:
    def flux_and_dipole(model: Model) -> Array:
        distance = jnp.asarray(model.distance, float)
        flux, slope = jax.jvp(
            lambda distance: one_flux(model.replace(distance=distance), energy, solver),
            (distance,),
            (jnp.ones_like(distance),),
        )
        coefficient = model.diffusion.at(model, energy, distance, solver.refinement)
        return jnp.stack([flux, -3 * coefficient * slope / LIGHT_SPEED_PC_PER_YEAR], axis=-1)

    if isinstance(source, Population):
        members, directions = source.each(flux_and_dipole), source.directions
    else:
        members, directions = flux_and_dipole(source)[None], jnp.ones((1, 1))
    total = jnp.sum(members[..., 0], axis=0) + background
    total *= jnp.where(background >= 0, 1.0, jnp.nan)
    shares = jnp.moveaxis(members[..., 1], 0, -1) / jnp.where(total == 0, 1.0, total)[..., None]
    square = jnp.sum(jnp.sum(shares[..., None] * directions, axis=-2) ** 2, axis=-1)
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))
