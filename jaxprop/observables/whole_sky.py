"""The pairs whose light reaches Earth from the whole sky, each counted at its own distance.

A pair at the distance s from Earth shines like (d/s)² pairs at the pulsar's distance d. With those
numbers, the flux from the whole sky follows like the luminosity does, and needs no lines of sight.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.model import Model, field_zones
from jaxprop.numerics.linalg import product
from jaxprop.observables.halo import (
    STRIDE,
    SphericalHalo,
    axial_grid,
    curvature_corrected,
    radial_nodes,
)
from jaxprop.solvers.solver import Estimate
from jaxprop.typing import Number

_SERIES_BELOW, _SERIES_TERMS = 0.4, 16  # the closed forms cancel for a small argument
_SOFTENING = 0.01  # of the distance; it keeps a node next to Earth from counting for too much


def _shell_integrals(x: Array) -> tuple[Array, Array]:
    """∫ K dy and ∫ (x − y) K dy from 0 to x, for K = ln|(1 + y) / (1 − y)|.

    K / 2y is the mean of (d/s)² over a shell of the radius y d.
    """
    is_small = x < _SERIES_BELOW
    small, large = jnp.where(is_small, x, 0.0), jnp.where(is_small, 2.0, x)
    odd = 2 * np.arange(_SERIES_TERMS)[::-1] + 1.0
    of_step = small**2 * jnp.polyval(2 / (odd * (odd + 1)), small**2)
    of_ramp = small**3 * jnp.polyval(2 / (odd * (odd + 1) * (odd + 2)), small**2)
    # K is infinite at Earth's radius, but its factors below vanish there.
    nearest = jnp.maximum(jnp.abs(1 - large), 1e-6)
    k, above = jnp.log1p(2 * jnp.minimum(large, 1) / nearest), jnp.log1p(large)
    step = 2 * above - (1 - large) * k
    ramp = 2 * large * above + (1 - large) ** 2 * k / 2 - large
    return jnp.where(is_small, of_step, step), jnp.where(is_small, of_ramp, ramp)


def _count(radii: Array, gradient_jumps: Array, distance: Number) -> Array:
    """∫ (d/s)² N dV, for r N given as in `SphericalHalo`."""
    _, ramps = _shell_integrals(radii / distance)
    return 2 * math.pi * distance**3 * product(gradient_jumps, ramps[:, None])[:, 0]


def _of_spherical(model: Model, density: Array) -> Array:
    """`density` is (zones, energies, `radial_nodes`)."""
    halo = SphericalHalo.of(radial_nodes(model), density, model.distance)
    count = _count(halo.radii, halo.gradient_jumps, model.distance)
    if halo.step is None:
        return count
    within, _ = _shell_integrals(jnp.asarray(model.r_star / model.distance))
    return count + 2 * math.pi * model.distance**2 * within * halo.step


def _of_moving(model: Model, density: Array) -> Array:
    """`density` is (energies, points of the `axial_grid`)."""
    along, across = axial_grid(model)
    axis, distance = model.motion.direction(), model.distance
    earth = -distance * axis[2], distance * jnp.sum(axis * model.motion.sky_direction())
    # The mean of 1/s² around a ring is 1 / (its least s × its largest s).
    squares = ((along - earth[0]) ** 2 + (across + side * earth[1]) ** 2 for side in (-1, 1))
    least, largest = (jnp.sqrt(square / distance**2 + _SOFTENING**2) for square in squares)
    weights = across / (least * largest)
    # The rings only share out each shell's weight, which is known exactly.
    mean = jnp.sum(density.reshape(-1, *along.shape) * (weights / weights.sum(axis=0)), axis=1)
    radii = radial_nodes(model)[::STRIDE]
    u = curvature_corrected(radii * mean, STRIDE)
    gradients = jnp.pad(jnp.diff(u) / jnp.diff(radii), ((0, 0), (0, 1)))
    return _count(radii[1:], jnp.diff(gradients), distance)


def pairs_in_view(model: Model, pairs: Array) -> Estimate:
    """As `Solver.total_pairs` with the weights (d/s)², from the `pairs` of `solve_pairs`."""
    if model.motion.is_moving:
        return Estimate(
            _of_moving(model, pairs[:, 0])[None], _of_moving(model, jnp.abs(pairs[:, 1]))[None]
        )
    zones = np.eye(len(field_zones(model)))[..., None, None]
    counts = jnp.stack([_of_spherical(model, only * pairs[None]) for only in zones])
    return Estimate(counts, jnp.zeros_like(counts))
