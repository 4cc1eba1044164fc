"""Time steps along a cooling track, and the pairs injected at each."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.model import Model
from jaxprop.model.part import Number
from jaxprop.solvers.cooling.track import Track, find_track

# Steps are even in E^-_EVEN_POWER, which is close to even in ∫ D dt for any usual D(E).
_EVEN_POWER = 0.35
_START_ORDER = 6
# A continuous history's steps stop growing after about 1 / _BEND of the track.
_BEND = 5.0


class Schedule(NamedTuple):
    """Arrays of shape (steps + 1, energies), from the start of each track to today."""

    energy: Array  # GeV
    duration: Array  # dt per step, yr
    time: Number  # since birth, yr; None for a burst
    injection: Array  # pairs injected at each step, as a multiple of `amount`
    amount: Array  # shape (energies,): in today's GeV⁻¹, over the cm³ in a pc³


def _position(track: Track, remaining: Number) -> tuple[Array, Array]:
    """The energy with the share `remaining` of the steps still to go, and its slope."""
    span = -jnp.expm1(-_EVEN_POWER * track.depth)
    # As one exponential, since XLA then cancels the slow logarithm in a power law of D.
    energy = jnp.exp(jnp.log(track.energy) - jnp.log1p(-remaining * span) / _EVEN_POWER)
    return energy, energy * span / (_EVEN_POWER * (1 - remaining * span))


def burst_amount(model: Model, track: Track) -> Array:
    """A burst's pairs per GeV today, over the cm³ in a pc³."""
    first = track.energy * jnp.exp(track.depth)
    # Cooling squeezes an interval dE by the ratio of the loss rates.
    squeeze = model.loss_rate(first) / model.loss_rate(track.energy)
    return jnp.where(track.from_birth, model.injected(first) * squeeze, 0.0)


def burst_schedule(model: Model, track: Track, steps: int) -> Schedule:
    energy, slope = _position(track, 1 - np.arange(steps + 1)[:, None] / steps)
    duration = slope / (steps * model.loss_rate(energy))
    injection = jnp.broadcast_to(np.eye(steps + 1, 1), energy.shape)
    return Schedule(energy, duration, None, injection, burst_amount(model, track))


@cache
def _start_weights(steps: int) -> np.ndarray:
    """Gregory's weights, which keep a sum high-order although the source starts abruptly."""
    bernoulli = [-1 / 2, 1 / 12, 0.0, -1 / 120, 0.0, 1 / 252]
    powers = np.vander(np.arange(_START_ORDER), increasing=True).T
    weights = np.ones(steps + 1)
    weights[:_START_ORDER] += np.linalg.solve(powers, bernoulli[:_START_ORDER])
    return weights


def _discrete_step(offset: Array) -> Array:
    """A unit step at `offset` = 0 (in steps), as weights that sum smooth functions to 4th order."""
    x = jnp.clip(jnp.abs(offset), 0, 2)
    # The integral of the cardinal function of cubic interpolation.
    near = x - x**2 / 4 - x**3 / 3 + x**4 / 8
    far = 1 / 2 + (2 - x) ** 2 / 12 - (2 - x) ** 4 / 24
    return 0.5 + jnp.where(offset < 0, -1, 1) * jnp.where(x < 1, near, far)


def continuous_schedule(model: Model, track: Track, steps: int, slowing: float = 0.0) -> Schedule:
    """With `slowing`, from 0 to below 1, today's steps are shorter by that share."""
    # Steps grow geometrically from the history's own time scale, then stay even.
    _, first_slope = _position(track, 1.0)
    first_pace = first_slope / model.loss_rate(track.energy * jnp.exp(track.depth))
    scale = (model.history.time_scale(model.age) + track.start) / first_pace
    small = 1 / (2 + 1 / (_BEND * scale))
    growth = _BEND - jnp.log(small)
    total = jnp.log1p(small * jnp.expm1(growth))

    def at(progress: Array) -> tuple[Array, Array]:
        progress = progress[:, None]
        grown = small * jnp.expm1(growth * (progress + slowing * progress * (1 - progress)))
        energy, slope = _position(track, 1 - jnp.log1p(grown) / total)
        slope *= 1 + slowing * (1 - 2 * progress)
        return energy, slope * growth * (grown + small) / ((1 + grown) * total * steps)

    # Simpson's rule on the half steps gives the time since birth.
    energy, drop = at(jnp.arange(2 * steps + 1) / (2 * steps))
    pace = drop / model.loss_rate(energy)
    lengths = (pace[:-2:2] + 4 * pace[1::2] + pace[2::2]) / 6
    time = track.start + jnp.pad(jax.lax.associative_scan(jnp.add, lengths), ((1, 0), (0, 0)))
    energy, drop = energy[::2], drop[::2]

    def above(step_energy: Number) -> Array:
        depth = jnp.log(step_energy / track.energy)
        inside = (depth > 0) & (depth < track.depth)
        depth = jnp.where(inside, depth, track.depth / 2)
        remaining = jnp.expm1(-_EVEN_POWER * depth) / jnp.expm1(-_EVEN_POWER * track.depth)
        crossing = steps * jnp.log1p(jnp.expm1((1 - remaining) * total) / small) / growth
        if slowing:
            crossing *= 2 / (
                1 + slowing + jnp.sqrt((1 + slowing) ** 2 - 4 * slowing * crossing / steps)
            )
        smooth = _discrete_step(crossing - jnp.arange(steps + 1)[:, None])
        return jnp.where(inside, smooth, jnp.where(step_energy <= track.energy, 1.0, 0.0))

    rate = model.history.rate(time, model.age) * model.injected(energy, above)
    injection = _start_weights(steps)[:, None] * rate * drop / model.loss_rate(track.energy)
    # Solving for injections of order one keeps float32 clear of underflow.
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(injection), axis=0))
    amount = jnp.where(size > 1e-30, size, 1.0)
    return Schedule(energy, pace[::2], time, injection / amount, amount)


def make_schedule(model: Model, track: Track, times: int, slowing: float = 0.0) -> Schedule:
    """`times` times for a burst, and twice as many for a continuous history."""
    if model.history.is_continuous:
        return continuous_schedule(model, track, 2 * times - 1, slowing)
    return burst_schedule(model, track, times - 1)


def total_pairs(model: Model, energy: Array) -> Array:
    """∫ N dV with N in GeV⁻¹ cm⁻³ and V in pc³, for 1-D `energy`. Diffusion has no part in it."""
    track = find_track(model, energy, points=32)
    if not model.history.is_continuous:
        return burst_amount(model, track)
    steps = 127
    schedule = continuous_schedule(model, track, steps)
    return schedule.amount * jnp.sum(_start_weights(steps)[::-1, None] * schedule.injection, axis=0)
