"""A moving pulsar's density, at Earth and at any place.

At Earth, every energy is solved coarsely, and those that need it are solved again finely. Where
that does not suffice either, the result is NaN. docs/numerics.md gives the criteria.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.numerics.extrema import largest
from jaxprop.numerics.linalg import product
from jaxprop.runtime.blocks import map_rows, map_slices, max_in_batch
from jaxprop.solvers import cooling
from jaxprop.solvers.cooling import Track
from jaxprop.solvers.interpolation import NODES, can_interpolate, interpolated_moving_density
from jaxprop.solvers.moving import field
from jaxprop.solvers.moving.elements import Elements, basis_over_radius, monopole_basis
from jaxprop.solvers.moving.multipoles import RecentPairs, harmonics, recent_pairs, sum_over_images
from jaxprop.solvers.radial.finite_volumes import MAX_XI, SimilarityVariable
from jaxprop.solvers.solver import Estimate


class EarthPosition(NamedTuple):
    """Earth, from the centre of the multipoles; pc."""

    along: Array
    across: Array
    radius: Array

    @classmethod
    def of(cls, model: Model) -> Self:
        direction = model.motion.direction()
        along = field.pulsar_offset(model) - model.distance * direction[2]
        across = model.distance * field.distance_from_centre(direction[0], direction[1])
        return cls(along, across, field.distance_from_centre(along, across))


def _edges_for_earth(model: Model, resolution: field.Resolution, earth: Array) -> Array:
    scales = field.MeshScales.of(model, resolution.refinement)
    # Multipoles arise at the zone's boundary, where a comoving zone's pairs also pile up.
    similarity = field.graded_towards(scales.slowest, model.r_star, 0.3 * model.r_star, 0.5)
    if field.is_centred_on_pulsar(model):
        fixed_edges, grading = jnp.reshape(earth, 1), 0.3
    else:
        pulsar = jnp.maximum(field.pulsar_offset(model), 1e-3 * earth)
        fixed_edges, grading = jnp.stack([earth, pulsar]), 0.0
    inner = field.inner_edges(similarity, largest(fixed_edges), resolution.inner_cells, grading)
    outer = field.outer_edges(scales, largest(fixed_edges), resolution.outer_cells, 1.8)
    return field.merged_edges(scales, outer[-1], inner, fixed_edges, outer)


def solve_at_earth(resolution: field.Resolution, model: Model, track: Track) -> Array:
    """The density, and the estimated size of the modes left out; shape (2, energies)."""
    earth = EarthPosition.of(model)
    edges = _edges_for_earth(model, resolution, earth.radius)
    _, state = field.solve_multipoles(model, track, resolution, edges)
    is_earth = np.arange(len(edges)) == jnp.argmin(jnp.abs(edges - earth.radius))
    modes = jnp.sum((is_earth / edges)[:, None, None] * state[:, :, 1], axis=0)
    cusp = jnp.zeros(())
    if not field.is_centred_on_pulsar(model):
        recent = recent_pairs(model, track, resolution.modes, resolution.refinement)
        along, across, radius = (jnp.reshape(value, 1) for value in earth)
        boundaries, _ = model.diffusion.shells(model, track.energy, resolution.refinement)
        shell = field.shell_at(boundaries, radius)
        of_recent = sum_over_images(lambda r: r.multipoles(resolution.modes, radius, shell), recent)
        modes -= of_recent[:, 0]
        cusp = sum_over_images(lambda r: r.density(along, across, shell), recent)[0]
    weights = harmonics(resolution.modes, earth.along / earth.radius)
    density = cusp + jnp.sum(weights[:, None] * modes, axis=0)
    return jnp.stack([density, field.truncation_error(modes, earth.across / earth.radius)])


_BLOCK = 8  # energies in one fine solve
# Eight modes suffice up to this Péclet number; over a further quarter, the fine solve takes over.
_COARSE_PECLET = 14.0
_MAX_FLUX_TRUNCATION = 5e-3  # of the flux


class _Advection(NamedTuple):
    """How strongly the motion distorts the density, at each energy."""

    visible: Array  # whether any pairs reach Earth
    peclet: Array  # v r / 2D, in the shell where it is largest
    xi: Array  # ξ from the end of the path to Earth

    @classmethod
    def of(cls, model: Model, track: Track, refinement: int) -> Self:
        boundaries, _ = model.diffusion.shells(model, track.energy, refinement)
        lengths = cooling.diffusion_lengths(model, track, refinement)
        similarity = SimilarityVariable(boundaries, lengths)
        earth, speed = EarthPosition.of(model).radius, model.motion.speed()
        xi = jnp.maximum(similarity.at(earth) - similarity.at(speed * model.age), 0.0)

        path = speed * cooling.cooling_time(model, track.energy, track.log_ratio, 12)
        starts = jnp.append(0.0, boundaries)[:, None]
        ends = jnp.append(boundaries, jnp.inf)[:, None]
        outer_radius = jnp.minimum(ends, jnp.maximum(earth, path))
        peclet = path * (outer_radius + jnp.maximum(outer_radius, path)) / lengths**2
        # It hardly matters how the pairs crossed a shell that they all left long ago.
        still_inside = jnp.clip(4 - jnp.minimum((path - ends) / lengths, path / outer_radius), 0, 1)
        peclet = jnp.where(starts < outer_radius, peclet * still_inside, 0.0)
        return cls(xi < MAX_XI, largest(peclet, axis=0), xi)


def _solve_wanted(resolution: field.Resolution, model: Model, track: Track, wanted: Array) -> Array:
    """`solve_at_earth` for the `wanted` energies at least, and zero for any others."""
    size = len(wanted)
    block = min(size, _BLOCK)
    order = jnp.argsort(~wanted, stable=True)
    blocks = jnp.pad(order, (0, -size % block), mode="edge").reshape(-1, block)

    @jax.checkpoint
    def solve_block(rows: Array) -> Array:
        return lax.cond(
            max_in_batch(wanted[rows[0]]),
            lambda: solve_at_earth(
                resolution, model, jax.tree.map(lambda column: column[rows], track)
            ),
            lambda: jnp.zeros((2, block), track.energy.dtype),
        )

    solved = jnp.concatenate(lax.map(solve_block, blocks), axis=1)
    return solved[:, jnp.argsort(order)]


def _adaptive_solve(resolution: field.Resolution, model: Model, track: Track) -> Array:
    """The density over `pair_normalisation`, from the coarse solution or the fine one."""
    advection = _Advection.of(*lax.stop_gradient((model, track)), resolution.refinement)
    floor = cooling.scaled_error_floor(model, track)

    def relative(truncation: Array, density: Array) -> Array:
        return truncation / jnp.maximum(lax.stop_gradient(density), floor)

    coarse = resolution.coarse()
    if not field.is_centred_on_pulsar(model):
        # Here the steps shorten towards today, so fewer will do; and the modes cost less.
        coarse = coarse._replace(steps=max(16, coarse.steps * 3 // 4))
        resolution = resolution._replace(modes=resolution.modes + 8)
    # Reverse mode solves again, and so never holds the steps of both solves at once.
    density, truncation = jax.checkpoint(partial(solve_at_earth, coarse))(model, track)

    # Refine where the Péclet number, weighted by the distance in diffusion lengths, passes its
    # threshold. A faint flux from a bright zone needs more accuracy.
    indicator = advection.peclet * (1 + jnp.minimum(advection.xi, 1.5) ** 2 / 2)
    indicator /= _COARSE_PECLET * min(coarse.modes / 8, 1) ** 2
    indicator = jnp.maximum(indicator, relative(truncation, density) / (resolution.tolerance / 3))
    weight = jnp.where(advection.visible & (floor < 1), jnp.clip(4 * (indicator - 1), 0, 1), 0.0)
    fine, truncation = _solve_wanted(resolution, model, track, weight > 0)
    density += jnp.where(weight > 0, weight * (fine - density), 0.0)

    too_fast = advection.peclet > resolution.max_peclet
    unresolved = (weight > 0) & (too_fast | (relative(truncation, density) > _MAX_FLUX_TRUNCATION))
    keep = (advection.visible & (density > 0)) | jnp.isnan(density)
    return jnp.where(keep, density, 0.0) * jnp.where(unresolved, jnp.nan, 1.0)


def _energies_at_once(model: Model, energies: int, interpolates: bool) -> int:
    return min(energies, NODES) if interpolates and can_interpolate(model) else energies


def footprint_at_earth(
    resolution: field.Resolution, model: Model, energies: int, interpolates: bool
) -> int:
    """About how many values `density_at_earth` holds at once; see benchmarks/gpu.py."""
    coarse = _energies_at_once(model, energies, interpolates) * resolution.coarse().size
    larger = max(coarse, min(energies, _BLOCK) * resolution.size)
    return larger // (2 if model.history.is_continuous else 4)  # a burst has half the steps


def density_at_earth(
    resolution: field.Resolution,
    model: Model,
    energy: Array,
    track_of: Callable[[Array], Track],
    interpolates: bool,
) -> Array:
    """The density over `pair_normalisation`, shape (energies,)."""

    def solve(energy: Array) -> Array:
        return _adaptive_solve(resolution, model, track_of(energy))

    if not len(energy):
        return energy
    if _energies_at_once(model, len(energy), interpolates) == len(energy):
        return solve(energy)
    floor = cooling.scaled_error_floor(model, track_of(energy))
    tolerance = resolution.tolerance / 10
    return interpolated_moving_density(solve, model, energy, floor, tolerance)


_DENSITY_BLOCK = 24  # energies at a time, which bounds the memory of derivatives
_POINTS_AT_ONCE = 2000  # at which all modes of those energies are held
_MAX_DENSITY_TRUNCATION = 1e-2  # of the density, or of its mean over the sphere at that radius


def _edges_for_all_radii(model: Model, resolution: field.Resolution) -> Array:
    scales = field.MeshScales.of(model, resolution.refinement)
    near = field.radius_beyond(scales.slowest, 0.0, 0.1)
    pulsar = jnp.maximum(field.pulsar_offset(model), 0.01 * near)
    similarity = field.graded_towards(scales.slowest, pulsar, near + 0.1 * pulsar, 0.7)
    similarity = field.graded_towards(similarity, model.r_star, 0.2 * model.r_star, 0.5)
    end = field.radius_beyond(scales.slowest, model.motion.speed() * model.age, 4.0)
    inner = field.inner_edges(similarity, end, resolution.inner_cells)
    outer = field.outer_edges(scales, end, resolution.outer_cells, MAX_XI)
    fixed_edges = [end] if field.is_centred_on_pulsar(model) else [end, pulsar]
    return field.merged_edges(scales, outer[-1], inner, *fixed_edges, outer)


def _recent_entries(elements: Elements, recent: RecentPairs, shell: Array) -> Array:
    """The recent pairs' own multipoles, interpolated as a state in `monopole_basis`."""
    x = (1 - np.cos(np.linspace(0, np.pi, elements.degree + 1))) / 2
    radius = elements.cells.inner[:, 0] + elements.cells.width[:, 0] * x
    modes = elements.rotation.shape[1]
    shell = jnp.repeat(shell, len(x))
    u = radius.reshape(-1, 1) * sum_over_images(
        lambda r: r.multipoles(modes, radius.ravel(), shell), recent
    )
    to_entries = jnp.linalg.inv(monopole_basis(elements.degree, jnp.asarray(x)))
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
    resolution: field.Resolution, model: Model, track: Track, along: Array, across: Array
) -> Array:
    """The density and its `Estimate.error`, shape (energies, 2, points)."""
    edges = _edges_for_all_radii(model, resolution)
    elements, state = field.solve_multipoles(model, track, resolution, edges)
    entries = product(elements.rotation, state) * cooling.pair_normalisation(model, track)
    boundaries, _ = model.diffusion.shells(model, track.energy, resolution.refinement)
    if not field.is_centred_on_pulsar(model):
        recent = recent_pairs(model, track, resolution.modes, resolution.refinement)
        entries -= _recent_entries(elements, recent, field.shell_at(boundaries, edges))
    radius = field.distance_from_centre(along, across)
    angular = harmonics(resolution.modes, along / radius).T

    def at_points(points: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """The density, its mean over the sphere, and the modes left out; (points, energies)."""
        along, across, radius, angular = points
        modes = _modes_at(elements, entries, radius)
        density = jnp.sum(angular.T[..., None] * modes, axis=0)
        if not field.is_centred_on_pulsar(model):
            shell = field.shell_at(boundaries, radius)
            density += sum_over_images(lambda r: r.density(along, across, shell), recent)
        return density, modes[0], field.truncation_error(modes, (jnp.abs(across) / radius)[:, None])

    points = along, across, radius, angular
    density, mean, truncation = map_slices(at_points, points, _POINTS_AT_ONCE)
    similarity = SimilarityVariable(
        boundaries, cooling.diffusion_lengths(model, track, resolution.refinement)
    )
    outer_radius = similarity.radius(similarity.at(model.motion.speed() * model.age)[None] + MAX_XI)
    visible = radius[:, None] < jnp.minimum(outer_radius, edges[-1])
    reference = jnp.maximum(jnp.maximum(density, mean), cooling.error_floor(model, track.energy))
    error = jnp.where(visible & (truncation > _MAX_DENSITY_TRUNCATION * reference), truncation, 0.0)
    keep = (
        visible & (density > jnp.minimum(truncation, _MAX_DENSITY_TRUNCATION * reference))
    ) | jnp.isnan(density)
    return jnp.stack([jnp.where(keep, density, 0.0).T, error.T], axis=1)


def density_around(
    resolution: field.Resolution, model: Model, track: Track, along: Array, across: Array
) -> Estimate:
    """At points along and across the path from today's pulsar (pc); shape (energies, points)."""
    size = len(track.energy)
    if not size * len(along):
        return Estimate(*jnp.zeros((2, size, len(along))))
    along = along + field.pulsar_offset(model)

    @jax.checkpoint
    def solve_block(rows: Array) -> Array:
        own = jax.tree.map(lambda column: column[rows], track)
        return _solve(resolution.everywhere(), model, own, along, across)

    solved = map_rows(solve_block, size, _DENSITY_BLOCK)
    return Estimate(solved[:, 0], solved[:, 1])
