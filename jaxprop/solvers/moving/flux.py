"""The flux of a moving pulsar: how finely each energy is solved at Earth.

Every energy is solved coarsely, and those that need it are solved again finely. Where that does
not suffice either, the result is NaN. docs/numerics.md gives the criteria.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprop.batching.blocks import any_in_batch
from jaxprop.model.model import Model
from jaxprop.solvers.characteristics.mesh import FARTHEST, Reach
from jaxprop.solvers.cooling.track import Track, cooling_time
from jaxprop.solvers.gaussian import diffusion_lengths
from jaxprop.solvers.interpolation import NODES
from jaxprop.solvers.moving.earth import EarthPlace, solve_at_earth
from jaxprop.solvers.moving.field import follows_pulsar
from jaxprop.solvers.moving.interpolation import can_interpolate, interpolated
from jaxprop.solvers.moving.resolution import Resolution
from jaxprop.solvers.scales import scale, scaled_floor

_BLOCK = 8  # energies in one fine solve
# Eight modes serve up to this sharpness; over a further quarter, the fine solution takes over.
_COARSE_SHARPNESS = 14.0
_WORST_TAIL = 5e-3  # of the flux


class _Difficulty(NamedTuple):
    """Per energy."""

    visible: Array  # whether any pairs reach Earth
    sharpness: Array  # v r / 2D, in the shell where it is largest
    depth: Array  # the reach from the end of the path to Earth

    @classmethod
    def of(cls, model: Model, track: Track, refinement: int) -> "_Difficulty":
        boundaries, _ = model.diffusion.shells(model, track.energy, refinement)
        lengths = diffusion_lengths(model, track, refinement)
        reach = Reach(boundaries, lengths)
        earth, speed = EarthPlace.of(model).radius, model.motion.speed()
        depth = jnp.maximum(reach.at(earth) - reach.at(speed * model.age), 0.0)

        path = speed * cooling_time(model, track.energy, track.depth, 12)
        starts = jnp.append(0.0, boundaries)[:, None]
        ends = jnp.append(boundaries, jnp.inf)[:, None]
        rim = jnp.minimum(ends, jnp.maximum(earth, path))
        sharpness = path * (rim + jnp.maximum(rim, path)) / lengths**2
        # It hardly matters how the pairs crossed a shell that they all left long ago.
        still_inside = jnp.clip(4 - jnp.minimum((path - ends) / lengths, path / rim), 0, 1)
        sharpness = jnp.where(starts < rim, sharpness * still_inside, 0.0)
        return cls(depth < FARTHEST, jnp.max(sharpness, axis=0), depth)


def _solve_wanted(resolution: Resolution, model: Model, track: Track, wanted: Array) -> Array:
    """`solve_at_earth` for the `wanted` energies at least, and zero for any others."""
    size = len(wanted)
    block = min(size, _BLOCK)
    order = jnp.argsort(~wanted, stable=True)
    blocks = jnp.pad(order, (0, -size % block), mode="edge").reshape(-1, block)

    @jax.checkpoint
    def solve_block(rows: Array) -> Array:
        return lax.cond(
            any_in_batch(wanted[rows[0]]),
            lambda: solve_at_earth(
                resolution, model, jax.tree.map(lambda column: column[rows], track)
            ),
            lambda: jnp.zeros((2, block), track.energy.dtype),
        )

    solved = jnp.concatenate(lax.map(solve_block, blocks), axis=1)
    return solved[:, jnp.argsort(order)]


def _checked_solve(resolution: Resolution, model: Model, track: Track) -> Array:
    """The density over `scale`, from the coarse solution or the fine one."""
    difficulty = _Difficulty.of(*lax.stop_gradient((model, track)), resolution.refinement)
    floor = scaled_floor(model, track)

    def relative(tail: Array, density: Array) -> Array:
        return tail / jnp.maximum(lax.stop_gradient(density), floor)

    coarse = resolution.coarse()
    if not follows_pulsar(model):
        # Here the steps shorten towards today, so fewer will do; and the modes cost less.
        coarse = coarse._replace(steps=max(16, coarse.steps * 3 // 4))
        resolution = resolution._replace(modes=resolution.modes + 8)
    density, tail = solve_at_earth(coarse, model, track)

    # Above a strain of 1, the coarse solution gives way. A faint flux from a bright zone needs
    # more accuracy, so the depth adds to it.
    strain = difficulty.sharpness * (1 + jnp.minimum(difficulty.depth, 1.5) ** 2 / 2)
    strain /= _COARSE_SHARPNESS * min(coarse.modes / 8, 1) ** 2
    strain = jnp.maximum(strain, relative(tail, density) / (resolution.tolerance / 3))
    share = jnp.where(difficulty.visible & (floor < 1), jnp.clip(4 * (strain - 1), 0, 1), 0.0)
    fine, tail = _solve_wanted(resolution, model, track, share > 0)
    density += jnp.where(share > 0, share * (fine - density), 0.0)

    too_sharp = difficulty.sharpness > resolution.sharpest
    unresolved = (share > 0) & (too_sharp | (relative(tail, density) > _WORST_TAIL))
    keep = (difficulty.visible & (density > 0)) | jnp.isnan(density)
    return jnp.where(keep, density, 0.0) * jnp.where(unresolved, jnp.nan, 1.0)


def density_at_earth(
    resolution: Resolution, model: Model, energy: Array, track_of: Callable[[Array], Track]
) -> Array:
    """Pairs per GeV and cm³, shape (energies,)."""

    # Derivatives in reverse solve again, rather than keep every step of every pulsar.
    @jax.checkpoint
    def solve(energy: Array) -> Array:
        return _checked_solve(resolution, model, track_of(energy))

    if not len(energy):
        return energy
    track = track_of(energy)
    if len(energy) <= NODES or not can_interpolate(model):
        return scale(model, track) * solve(energy)
    floor, tolerance = scaled_floor(model, track), resolution.tolerance / 10
    return scale(model, track) * interpolated(solve, model, energy, floor, tolerance)
