"""Today's multipoles of a moving pulsar's pairs, about the centre of its zone."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.model.part import Number
from jaxprop.solvers.cooling.schedule import make_schedule
from jaxprop.solvers.cooling.track import Track
from jaxprop.solvers.moving.birthplace import march_birthplace
from jaxprop.solvers.moving.comoving import march_comoving
from jaxprop.solvers.moving.elements import Elements
from jaxprop.solvers.moving.resolution import Resolution

# A pulsar that has just left its zone makes the flux in its last few per cent of time.
_SLOWING = 0.9
_SLOWEST_FALL = 0.75


def follows_pulsar(model: Model) -> bool:
    """Whether the multipoles are about today's pulsar. One zone is easier about the birthplace."""
    return model.motion.carries_zone and not model.diffusion.is_uniform


def pulsar_offset(model: Model) -> Number:
    """How far today's pulsar is ahead of the multipoles' centre, in pc."""
    return 0.0 if follows_pulsar(model) else model.motion.speed() * model.age


def distance_from_centre(along: Array, across: Array) -> Array:
    """In pc, from offsets along and across the path. It is never 0, so its slope exists."""
    return jnp.sqrt(along**2 + across**2 + 1e-18)


def shell_at(boundaries: Array, radius: Array) -> Array:
    """The shell of each radius. A boundary counts as inside, so a cell's outer edge finds it."""
    return jnp.sum(boundaries < radius[:, None], axis=1)


def today(
    model: Model, track: Track, resolution: Resolution, edges: Array
) -> tuple[Elements, Array]:
    """The elements, and their state. Times `scale`, it is in pairs per GeV and cm³, times pc."""
    slowing = 0.0 if follows_pulsar(model) else _SLOWING
    schedule = make_schedule(model, track, resolution.steps, slowing)
    boundaries, coefficients = model.diffusion.shells(model, schedule.energy, resolution.refinement)
    spread = jnp.swapaxes(coefficients[shell_at(boundaries, edges)] * schedule.duration, 0, 1)
    elements = Elements.of(edges, resolution.degree, np.arange(resolution.modes))
    speed, injection = model.motion.speed(), schedule.injection
    drift = speed * schedule.duration
    if follows_pulsar(model):
        state = march_comoving(elements, spread, drift, injection, resolution.algorithm)
    else:
        position = speed * schedule.time
        state = march_birthplace(elements, spread, position, drift, injection, resolution.algorithm)
    amount = schedule.amount if model.history.is_continuous else 1.0
    return elements, state * (amount / (4 * math.pi))


def series_tail(modes: Array, sine: Array) -> Array:
    """An estimate of all the modes beyond those along the first axis, from the last four.

    `sine` is that of the angle from the path, near which Y_ℓ is largest.
    """
    before, last = jnp.sum(jnp.abs(modes[-4:-2]), axis=0), jnp.sum(jnp.abs(modes[-2:]), axis=0)
    ratio = jnp.minimum(last / jnp.where(before > 0, before, 1.0), _SLOWEST_FALL)
    envelope = 1 / jnp.sqrt(jnp.maximum(math.pi / 4 * sine, 1 / (2 * len(modes) + 1)))
    return lax.stop_gradient(envelope * last * ratio / (1 - ratio))
