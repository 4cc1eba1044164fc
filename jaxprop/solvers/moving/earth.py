"""One solution for a moving pulsar's pairs at Earth, on a mesh with an edge there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.model import Model
from jaxprop.solvers.cooling.track import Track
from jaxprop.solvers.moving import meshes
from jaxprop.solvers.moving.field import (
    distance_from_centre,
    follows_pulsar,
    pulsar_offset,
    series_tail,
    shell_at,
    today,
)
from jaxprop.solvers.moving.multipoles import harmonics
from jaxprop.solvers.moving.recent import over_images, recent_pairs
from jaxprop.solvers.moving.resolution import Resolution


class EarthPlace(NamedTuple):
    """Earth, from the centre of the multipoles; pc."""

    along: Array
    across: Array
    radius: Array

    @classmethod
    def of(cls, model: Model) -> "EarthPlace":
        direction = model.motion.direction()
        along = pulsar_offset(model) - model.distance * direction[2]
        across = model.distance * distance_from_centre(direction[0], direction[1])
        return cls(along, across, distance_from_centre(along, across))


def _edges(model: Model, resolution: Resolution, earth: Array) -> Array:
    extent = meshes.Extent.of(model, resolution.refinement)
    # Multipoles arise at the rim of the zone, and a comoving zone's pairs pile up against it.
    reach = meshes.graded(extent.slowest, model.r_star, 0.3 * model.r_star, 0.5)
    if follows_pulsar(model):
        marks, bend = jnp.reshape(earth, 1), 0.3
    else:
        marks, bend = jnp.stack([earth, jnp.maximum(pulsar_offset(model), 1e-3 * earth)]), 0.0
    inner = meshes.spaced(reach, jnp.max(marks), resolution.inner_cells, bend)
    outer = meshes.beyond(extent, jnp.max(marks), resolution.outer_cells, 1.8)
    return meshes.merged(extent, outer[-1], inner, marks, outer)


def solve_at_earth(resolution: Resolution, model: Model, track: Track) -> Array:
    """The density, and the estimated size of the modes left out; shape (2, energies)."""
    earth = EarthPlace.of(model)
    edges = _edges(model, resolution, earth.radius)
    _, state = today(model, track, resolution, edges)
    is_earth = np.arange(len(edges)) == jnp.argmin(jnp.abs(edges - earth.radius))
    modes = jnp.sum((is_earth / edges)[:, None, None] * state[:, :, 1], axis=0)
    cusp = jnp.zeros(())
    if not follows_pulsar(model):
        recent = recent_pairs(model, track, resolution.modes, resolution.refinement)
        along, across, radius = (jnp.reshape(value, 1) for value in earth)
        boundaries, _ = model.diffusion.shells(model, track.energy, resolution.refinement)
        shell = shell_at(boundaries, radius)
        modes -= over_images(lambda r: r.multipoles(resolution.modes, radius, shell), recent)[:, 0]
        cusp = over_images(lambda r: r.density(along, across, shell), recent)[0]
    weights = harmonics(resolution.modes, earth.along / earth.radius)
    density = cusp + jnp.sum(weights[:, None] * modes, axis=0)
    return jnp.stack([density, series_tail(modes, earth.across / earth.radius)])
