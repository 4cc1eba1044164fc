"""A moving pulsar's pairs at any place."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.batching.blocks import map_rows
from jaxprop.matrices import product
from jaxprop.model.model import Model
from jaxprop.solvers.characteristics.mesh import FARTHEST, Reach
from jaxprop.solvers.cooling.track import Track
from jaxprop.solvers.gaussian import diffusion_lengths
from jaxprop.solvers.moving import meshes
from jaxprop.solvers.moving.elements import Elements, basis_over_radius, plain_basis
from jaxprop.solvers.moving.field import (
    distance_from_centre,
    follows_pulsar,
    pulsar_offset,
    series_tail,
    shell_at,
    today,
)
from jaxprop.solvers.moving.multipoles import harmonics
from jaxprop.solvers.moving.recent import Recent, over_images, recent_pairs
from jaxprop.solvers.moving.resolution import Resolution
from jaxprop.solvers.scales import faintest, scale
from jaxprop.solvers.solver import Estimate

_BLOCK = 24  # energies at a time, which bounds the memory of derivatives
_WORST_TAIL = 1e-2  # of the density, or of its mean at that distance from the zone's centre


def _edges(model: Model, resolution: Resolution) -> Array:
    extent = meshes.Extent.of(model, resolution.refinement)
    near = meshes.further(extent.slowest, 0.0, 0.1)
    pulsar = jnp.maximum(pulsar_offset(model), 0.01 * near)
    reach = meshes.graded(extent.slowest, pulsar, near + 0.1 * pulsar, 0.7)
    reach = meshes.graded(reach, model.r_star, 0.2 * model.r_star, 0.5)
    end = meshes.further(extent.slowest, model.motion.speed() * model.age, 4.0)
    inner = meshes.spaced(reach, end, resolution.inner_cells)
    outer = meshes.beyond(extent, end, resolution.outer_cells, FARTHEST)
    marks = [end] if follows_pulsar(model) else [end, pulsar]
    return meshes.merged(extent, outer[-1], inner, *marks, outer)


def _recent_entries(elements: Elements, recent: Recent, shell: Array) -> Array:
    """The recent pairs' own multipoles, interpolated as a state in `plain_basis`."""
    x = (1 - np.cos(np.linspace(0, np.pi, elements.degree + 1))) / 2
    radius = elements.cells.inner[:, 0] + elements.cells.width[:, 0] * x
    modes = elements.rotation.shape[1]
    shell = jnp.repeat(shell, len(x))
    u = radius.reshape(-1, 1) * over_images(
        lambda r: r.multipoles(modes, radius.ravel(), shell), recent
    )
    to_entries = jnp.linalg.inv(plain_basis(elements.degree, jnp.asarray(x)))
    return product(to_entries, jnp.swapaxes(u.reshape(modes, *radius.shape, -1), 0, 1))


def _modes_at(elements: Elements, entries: Array, radius: Array) -> Array:
    """N_ℓ, shape (modes, points, energies)."""
    cells, modes, _, energies = entries.shape
    cell, values = basis_over_radius(elements, radius)
    weights = jnp.where((cell[:, None] == np.arange(cells))[..., None], values[:, None], 0.0)
    rows = jnp.swapaxes(entries, 1, 2).reshape(-1, modes * energies)
    at_points = product(weights.reshape(len(radius), len(rows)), rows)
    return jnp.swapaxes(at_points.reshape(len(radius), modes, energies), 0, 1)


def _solve(
    resolution: Resolution, model: Model, track: Track, along: Array, across: Array
) -> Array:
    """The density and its `Estimate.error`, shape (energies, 2, points)."""
    edges, radius = _edges(model, resolution), distance_from_centre(along, across)
    elements, state = today(model, track, resolution, edges)
    entries = product(elements.rotation, state) * scale(model, track)
    boundaries, _ = model.diffusion.shells(model, track.energy, resolution.refinement)
    cusp = jnp.zeros(())
    if not follows_pulsar(model):
        recent = recent_pairs(model, track, resolution.modes, resolution.refinement)
        entries -= _recent_entries(elements, recent, shell_at(boundaries, edges))
        shell = shell_at(boundaries, radius)
        cusp = over_images(lambda r: r.density(along, across, shell), recent)
    modes = _modes_at(elements, entries, radius)
    density = cusp + jnp.sum(harmonics(resolution.modes, along / radius)[..., None] * modes, axis=0)

    reach = Reach(boundaries, diffusion_lengths(model, track, resolution.refinement))
    rim = reach.radius(reach.at(model.motion.speed() * model.age)[None] + FARTHEST)
    visible = radius[:, None] < jnp.minimum(rim, edges[-1])
    tail = series_tail(modes, (jnp.abs(across) / radius)[:, None])
    usual = jnp.maximum(jnp.maximum(density, modes[0]), faintest(model, track.energy))
    error = jnp.where(visible & (tail > _WORST_TAIL * usual), tail, 0.0)
    keep = (visible & (density > jnp.minimum(tail, _WORST_TAIL * usual))) | jnp.isnan(density)
    return jnp.stack([jnp.where(keep, density, 0.0).T, error.T], axis=1)


def density_around(
    resolution: Resolution, model: Model, track: Track, along: Array, across: Array
) -> Estimate:
    """At points along and across the path from today's pulsar (pc); shape (energies, points)."""
    size = len(track.energy)
    if not size * len(along):
        return Estimate(*jnp.zeros((2, size, len(along))))
    along = along + pulsar_offset(model)

    @jax.checkpoint
    def solve_block(rows: Array) -> Array:
        own = jax.tree.map(lambda column: column[rows], track)
        return _solve(resolution.everywhere(), model, own, along, across)

    solved = map_rows(solve_block, size, _BLOCK)
    return Estimate(solved[:, 0], solved[:, 1])
