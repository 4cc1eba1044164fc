"""The flux and the surface brightness of the halo, for any `Process`."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprop.errors import InputError, no_effect, warn
from jaxprop.matrices import product
from jaxprop.model.model import Model
from jaxprop.model.part import Number, Range, is_traced
from jaxprop.observables.emission import Process, emission_matrix
from jaxprop.observables.halos import make_halo
from jaxprop.observables.inputs import (
    ANGLE,
    ENERGY,
    broadcast,
    checked_array,
    checked_solver,
    checked_source,
    nan_unless,
    warn_if_bounded,
    warn_if_unresolved,
)
from jaxprop.observables.validity import dark_burst_warnings
from jaxprop.solvers.cooling.schedule import total_pairs
from jaxprop.solvers.solver import Solver

POSITION_ANGLE = Range(unit="degrees")
OPENING = Range(0, 180 + 1e-5, "degrees")


def checked_arguments(
    process: Process, model: Model, energy: ArrayLike, solver: Solver | None, of_shape: bool = True
) -> tuple[Model, Number, Solver]:
    """`of_shape` says whether the result depends on where the pairs are."""
    model, energy = checked_source(model), checked_array("photon_energy", energy, ENERGY)
    doubts = model.diffusion.halo_doubts(model) if of_shape else []
    for message in doubts + dark_burst_warnings(model, energy, process):
        warn(message)
    warn_if_bounded(model)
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


def photon_flux(
    process: Process,
    model: Model,
    photon_energy: ArrayLike,
    aperture: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """`gamma_flux`, for any process."""
    if aperture is None and solver is not None:
        warn(no_effect("solver", "the whole halo's flux does not depend on diffusion"))
    model, energy, solver = checked_arguments(
        process, model, photon_energy, solver, aperture is not None
    )
    if aperture is None:
        return whole_flux(model, energy, process)
    return warn_if_unresolved(
        model, cone_flux(model, energy, _angle("aperture", aperture), process, solver)
    )


@partial(jax.jit, static_argnames="process")
def whole_flux(model: Model, energy: Array, process: Process) -> Array:
    pair_energy, matrix = emission_matrix(model, energy.ravel(), process)
    flux = product(matrix, total_pairs(model, pair_energy)).reshape(energy.shape)
    return flux / (4 * math.pi * model.distance**2) * nan_unless(ENERGY.holds(energy), model)


@partial(jax.jit, static_argnames=("process", "solver"))
def cone_flux(
    model: Model, energy: Array, aperture: Array, process: Process, solver: Solver
) -> Array:
    halo = make_halo(model, energy.ravel(), process, solver)
    return halo.enclosed(_radians(aperture, OPENING)).reshape(energy.shape)


def photon_brightness(
    process: Process,
    model: Model,
    photon_energy: ArrayLike,
    angle: ArrayLike,
    position_angle: ArrayLike | None = None,
    up_to: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """`surface_brightness`, for any process."""
    model, energy, solver = checked_arguments(process, model, photon_energy, solver)
    if up_to is not None:
        up_to = checked_array("up_to", up_to, ENERGY)
        if not is_traced((energy, up_to)) and np.any(up_to <= energy):
            raise InputError("up_to must be above photon_energy")
    angle = checked_array("angle", angle, ANGLE)
    if position_angle is not None:
        position_angle = checked_array("position_angle", position_angle, POSITION_ANGLE)
        angle, position_angle = broadcast(angle=angle, position_angle=position_angle)
    values = _brightness(
        model, energy, angle, position_angle, up_to, _angle("psf", psf), process, solver
    )
    return warn_if_unresolved(model, values)


@partial(jax.jit, static_argnames=("process", "solver"))
def _brightness(
    model: Model,
    energy: Array,
    angle: Array,
    position_angle: Number,
    up_to: Number,
    psf: Number,
    process: Process,
    solver: Solver,
) -> Array:
    if up_to is not None:
        energy, up_to = jnp.broadcast_arrays(energy, up_to)
        up_to = up_to.ravel()
    halo = make_halo(model, energy.ravel(), process, solver, up_to)
    theta, width = _radians(angle, ANGLE), None if psf is None else _radians(psf, OPENING)
    if position_angle is None:
        values = halo.smeared(theta, width)
    else:
        values = halo.towards(theta, jnp.radians(position_angle), width)
    if psf is None and model.history.is_continuous:
        values += jnp.where((angle == 0) & (values > 0), jnp.inf, 0.0)
    return values.reshape(energy.shape + angle.shape)
