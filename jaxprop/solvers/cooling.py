"""Cooling without diffusion: the track E(t) that ends today at each energy, and the pairs on it.

The tracks are the characteristics of the transport equation in energy.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.constants import FLUX_PER_DENSITY
from jaxprop.model.model import Model
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.numerics.underflow import is_zero
from jaxprop.typing import Number

_NEWTON_LIMIT = 40
_LONGEST = 5.0  # a step of Newton's method changes the energy at most sixfold
_LONGEST_LOG = math.log1p(_LONGEST)


class Track(NamedTuple):
    """Tracks for a batch of energies. Each field has the batch's shape."""

    energy: Array  # today, GeV
    log_ratio: Array  # ln(first energy / today's energy)
    start: Array  # yr after birth; later than the release if the track comes down from e_max
    from_birth: Array  # whether one of the first particles can be at this energy today


def along_track(energy: Array, log_ratio: Array, points: int) -> tuple[Array, Array]:
    """A quadrature in ln E from `energy` up by `log_ratio`: energies, and weights of dE."""
    nodes, weights = gauss_rule(points)
    shape = (-1,) + (1,) * jnp.ndim(log_ratio)
    # Quadratic spacing favours the low energies, where a particle spends its time.
    rise = (nodes * (1 + nodes) / 2).reshape(shape)
    energies = jnp.exp(jnp.log(energy) + log_ratio * rise)  # a later logarithm cancels against this
    return energies, energies * log_ratio * (weights * (nodes + 0.5)).reshape(shape)


def cooling_time(model: Model, energy: Array, log_ratio: Array, points: int = 48) -> Array:
    """The yr it takes to cool from `energy` × exp(`log_ratio`) to `energy` (GeV)."""
    energies, weights = along_track(energy, log_ratio, points)
    return jnp.sum(weights / model.loss_rate(energies), axis=0)


def _distance_cooled(
    model: Model, energy: Array, direction: int, limit: Number, points: int
) -> Array:
    """How far in ln E a track leads from `energy` in the pairs' age: up (+1) or down (−1).

    It is Newton's method in the power of E in which the time is locally linear: 1/E for Thomson
    losses. Each iteration only adds the time of its own step, and the root is differentiated
    implicitly.
    """
    nodes, weights = gauss_rule(max(points // 4, 4))
    shape = (-1,) + (1,) * jnp.ndim(energy)
    nodes, weights = np.append(nodes, 1).reshape(shape), np.append(weights, 0).reshape(shape)
    # An iteration more than squares the error, so after a change this small it is negligible.
    small = 1e-4 if jnp.result_type(energy, float) == jnp.float64 else 3e-4

    def residual(log_ratio: Array) -> Array:
        end = energy * jnp.exp(direction * log_ratio)
        time = direction * cooling_time(model, energy, direction * log_ratio, points)
        return (time - model.escape_age) * model.loss_rate(end) / end

    def improved(log_ratio: Array, lifetimes_left: Array, index: Number) -> Array:
        """If from here on the lifetime E / b went as E to minus this `index`."""
        change = jnp.clip(direction * index * lifetimes_left, -_LONGEST, _LONGEST / (1 + _LONGEST))
        step = jnp.clip(-direction * jnp.log1p(-change) / index, -_LONGEST_LOG, _LONGEST_LOG)
        return jnp.clip(log_ratio + step, 1e-3 * log_ratio, limit)

    def iterate(state: tuple) -> tuple:
        before, log_ratio, time_left, is_active, count = state
        step = log_ratio - before
        passed = jnp.exp(jnp.log(energy) + direction * (before + step * nodes))
        lifetime = passed / model.loss_rate(passed)
        time_left -= step * sum(weights * lifetime)
        fall = (lifetime[-2] - lifetime[-1]) / (lifetime[-2] + lifetime[-1])
        index = 2 * fall / (direction * (1 - nodes[-2]) * step)
        index = jnp.where(jnp.abs(step) > 10 * small, jnp.clip(index, 0.05, 2), 1.0)
        better = improved(log_ratio, time_left / lifetime[-1], index)
        better = jnp.where(is_active, better, log_ratio)
        return log_ratio, better, time_left, jnp.abs(better - log_ratio) > small * better, count + 1

    def search(_: object, zero: Array) -> Array:
        guess = zero
        if zero.ndim:  # this spares an iteration, which for one energy is not worth compiling
            guess = improved(zero, model.escape_age * model.loss_rate(energy) / energy, 1.0)
        start = zero, guess, zero + model.escape_age, jnp.ones(zero.shape, bool), 0
        return lax.while_loop(lambda s: jnp.any(s[3]) & (s[4] < _NEWTON_LIMIT), iterate, start)[1]

    zero = jnp.zeros(jnp.shape(energy), jnp.result_type(energy, float))
    return lax.custom_root(residual, zero, search, lambda _, change: change)


def find_track(model: Model, energy: Array, points: int) -> Track:
    """Follow each `energy` (GeV, below `e_max`) back to the first release, or up to `e_max`."""
    max_log_ratio = jnp.log(model.e_max / energy)
    # The search stops a little past e_max, so that rounding cannot hide which tracks got there.
    limit = lax.stop_gradient(1.01 * max_log_ratio + 1e-3)
    root = _distance_cooled(model, energy, 1, limit, points)
    from_birth = root < max_log_ratio
    log_ratio = jnp.where(from_birth, root, max_log_ratio)
    time_left = model.escape_age - cooling_time(model, energy, log_ratio, points)
    return Track(
        energy, log_ratio, model.after_release(jnp.where(from_birth, 0.0, time_left)), from_birth
    )


def cooled_energy(model: Model, first: Array) -> Array:
    """Today's energy, in GeV, of a particle released first, with the energy `first`."""
    return first * jnp.exp(-_distance_cooled(model, first, -1, jnp.inf, 48))


# Steps are uniform in E to minus this power, and so nearly uniform in ∫ D dt for any usual D(E).
_GRID_EXPONENT = 0.35
_START_ORDER = 6
# A continuous history's steps stop growing after about 1 / _GROWTH_LIMIT of the track.
_GROWTH_LIMIT = 5.0


class TimeGrid(NamedTuple):
    """Arrays of shape (steps + 1, energies), from the start of each track to today."""

    energy: Array  # GeV
    duration: Array  # dt per step, yr
    time: Number  # since birth, yr; None where nothing depends on it
    injection: Array  # pairs injected at each step, as a multiple of `amount`
    amount: Array  # shape (energies,): in today's GeV⁻¹, over the cm³ in a pc³


def _position(track: Track, remaining: Number) -> tuple[Array, Array]:
    """The energy with the fraction `remaining` of the steps still to go, and its derivative."""
    span = -jnp.expm1(-_GRID_EXPONENT * track.log_ratio)
    # As one exponential, since XLA then cancels the slow logarithm in a power law of D.
    energy = jnp.exp(jnp.log(track.energy) - jnp.log1p(-remaining * span) / _GRID_EXPONENT)
    return energy, energy * span / (_GRID_EXPONENT * (1 - remaining * span))


def burst_amount(model: Model, track: Track) -> Array:
    """A burst's pairs per GeV today, over the cm³ in a pc³."""
    first = track.energy * jnp.exp(track.log_ratio)
    # Cooling compresses an interval dE by the ratio of the loss rates.
    compression = model.loss_rate(first) / model.loss_rate(track.energy)
    return jnp.where(track.from_birth, model.injected(first) * compression, 0.0)


def burst_time_grid(model: Model, track: Track, steps: int) -> TimeGrid:
    energy, derivative = _position(track, 1 - np.arange(steps + 1)[:, None] / steps)
    duration = derivative / (steps * model.loss_rate(energy))
    injection = jnp.broadcast_to(np.eye(steps + 1, 1), energy.shape)
    return TimeGrid(energy, duration, None, injection, burst_amount(model, track))


@cache
def _start_weights(steps: int) -> np.ndarray:
    """Gregory's weights, which keep a sum high-order although the source starts abruptly."""
    bernoulli = [-1 / 2, 1 / 12, 0.0, -1 / 120, 0.0, 1 / 252]
    powers = np.vander(np.arange(_START_ORDER), increasing=True).T
    weights = np.ones(steps + 1)
    weights[:_START_ORDER] += np.linalg.solve(powers, bernoulli[:_START_ORDER])
    return weights


def _discrete_step(offset: Number) -> Array:
    """A unit step at `offset` = 0 (in steps), as weights that sum smooth functions to 4th order."""
    x = jnp.clip(jnp.abs(offset), 0, 2)
    # The integral of the cardinal function of cubic interpolation.
    near = x - x**2 / 4 - x**3 / 3 + x**4 / 8
    far = 1 / 2 + (2 - x) ** 2 / 12 - (2 - x) ** 4 / 24
    return 0.5 + jnp.where(offset < 0, -1, 1) * jnp.where(x < 1, near, far)


def graded_time_grid(
    model: Model, track: Track, steps: int, time_scale: Number, final_refinement: float = 0.0
) -> TimeGrid:
    """Steps grow geometrically from `time_scale` (yr) after birth, and then stay uniform.

    `final_refinement`, from 0 to below 1, shortens today's steps by that fraction.
    """
    _, first_derivative = _position(track, 1.0)
    first_dt = first_derivative / model.loss_rate(track.energy * jnp.exp(track.log_ratio))
    scale = (time_scale + track.start) / first_dt
    small = 1 / (2 + 1 / (_GROWTH_LIMIT * scale))
    growth = _GROWTH_LIMIT - jnp.log(small)
    total = jnp.log1p(small * jnp.expm1(growth))

    def at(progress: Array) -> tuple[Array, Array]:
        progress = progress[:, None]
        grown = small * jnp.expm1(
            growth * (progress + final_refinement * progress * (1 - progress))
        )
        energy, derivative = _position(track, 1 - jnp.log1p(grown) / total)
        derivative *= 1 + final_refinement * (1 - 2 * progress)
        return energy, derivative * growth * (grown + small) / ((1 + grown) * total * steps)

    # Simpson's rule on the half steps gives the time since birth.
    energy, energy_step = at(jnp.arange(2 * steps + 1) / (2 * steps))
    dt_per_step = energy_step / model.loss_rate(energy)
    lengths = (dt_per_step[:-2:2] + 4 * dt_per_step[1::2] + dt_per_step[2::2]) / 6
    time = track.start + product(np.tri(steps + 1, steps, -1), lengths)
    energy, energy_step = energy[::2], energy_step[::2]
    if not model.history.is_continuous:
        injection = jnp.broadcast_to(np.eye(steps + 1, 1), energy.shape)
        return TimeGrid(energy, dt_per_step[::2], time, injection, burst_amount(model, track))

    def above(step_energy: Number) -> Array:
        log_ratio = jnp.log(step_energy / track.energy)
        inside = (log_ratio > 0) & (log_ratio < track.log_ratio)
        log_ratio = jnp.where(inside, log_ratio, track.log_ratio / 2)
        remaining = jnp.expm1(-_GRID_EXPONENT * log_ratio) / jnp.expm1(
            -_GRID_EXPONENT * track.log_ratio
        )
        crossing = steps * jnp.log1p(jnp.expm1((1 - remaining) * total) / small) / growth
        if final_refinement:
            discriminant = (1 + final_refinement) ** 2 - 4 * final_refinement * crossing / steps
            crossing *= 2 / (1 + final_refinement + jnp.sqrt(discriminant))
        smooth = _discrete_step(crossing - jnp.arange(steps + 1)[:, None])
        return jnp.where(inside, smooth, jnp.where(step_energy <= track.energy, 1.0, 0.0))

    rate = model.history.rate(time, model.age) * model.injected(energy, above)
    injection = _start_weights(steps)[:, None] * rate * energy_step / model.loss_rate(track.energy)
    return _normalised(energy, dt_per_step[::2], time, injection)


def _normalised(energy: Array, duration: Array, time: Number, injection: Array) -> TimeGrid:
    """Solving for injections of order one keeps float32 clear of underflow."""
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(injection), axis=0))
    amount = jnp.where(size > 1e-30, size, 1.0)
    return TimeGrid(energy, duration, time, injection / amount, amount)


def make_time_grid(
    model: Model, track: Track, times: int, final_refinement: float = 0.0
) -> TimeGrid:
    """`times` times for a burst, and twice as many for a continuous history."""
    if model.history.is_continuous:
        time_scale = model.history.time_scale(model.age)
        return graded_time_grid(model, track, 2 * times - 1, time_scale, final_refinement)
    return burst_time_grid(model, track, times - 1)


# Back from today, a steady source's steps in ln E grow geometrically at this rate, from this
# fraction of the size at which they then stay.
_STEADY_GROWTH, _STEADY_LAST_STEP = 10.0, 0.03


def steady_time_grid(model: Model, energy: Array, steps: int) -> TimeGrid:
    """For a source that releases the model's energy in every year, on tracks from `e_max` down.

    It is the sum over pulsars of all ages, whatever the history of each. The steps shorten towards
    today, since near a source, or in a thin slab, the latest pairs are the ones that count.
    """
    growth, last = _STEADY_GROWTH, _STEADY_LAST_STEP
    remaining = growth * (1 - np.arange(steps + 1)[:, None] / steps)
    grown = last * np.expm1(remaining)
    scale = jnp.log(model.e_max / energy) / np.log1p(grown[0])
    energies = jnp.exp(jnp.log(energy) + scale * np.log1p(grown))
    energy_step = energies * scale * ((grown + last) / (1 + grown) * growth / steps)

    def above(step_energy: Number) -> Array:
        inside = (step_energy > energy) & (step_energy < model.e_max)
        log_ratio = jnp.where(inside, jnp.log(step_energy / energy) / scale, 1.0)
        crossing = jnp.log1p(jnp.expm1(log_ratio) / last)
        smooth = _discrete_step((remaining - crossing) * (steps / growth))
        return jnp.where(inside, smooth, jnp.where(step_energy <= energy, 1.0, 0.0))

    rate = model.replace_fields({"release_time": None}).injected(energies, above)
    injection = _start_weights(steps)[:, None] * rate * energy_step / model.loss_rate(energy)
    return _normalised(energies, energy_step / model.loss_rate(energies), None, injection)


def total_pairs(model: Model, energy: Array) -> Array:
    """∫ N dV with N in GeV⁻¹ cm⁻³ and V in pc³, for 1-D `energy`. Diffusion has no part in it."""
    track = find_track(model, energy, points=32)
    if not model.history.is_continuous:
        return burst_amount(model, track)
    steps = 127
    time_grid = graded_time_grid(model, track, steps, model.history.time_scale(model.age))
    weights = _start_weights(steps)[::-1, None]
    return time_grid.amount * jnp.sum(weights * time_grid.injection, axis=0)


def diffusion_lengths(model: Model, track: Track, refinement: int = 1, points: int = 48) -> Array:
    """λ = 2 √(∫ D dt) along each track, in pc, shape (shells, energies)."""
    energies, weights = along_track(track.energy, track.log_ratio, points)
    _, coefficients = model.diffusion.shells(model, energies, refinement)
    return 2 * jnp.sqrt(jnp.sum(coefficients * (weights / model.loss_rate(energies)), axis=1))


def gaussian_density(model: Model, track: Track, radius: Array) -> Array:
    """The closed form for a burst in one zone: pairs per GeV and cm³, (energies, radii)."""
    length = diffusion_lengths(model, track)[0, :, None]
    profile = jnp.exp(-jnp.square(radius / length)) / (jnp.sqrt(jnp.pi) * length) ** 3
    return burst_amount(model, track)[:, None] * profile


_FLOOR_FLUX = 0.1  # E³Φ in GeV² m⁻² s⁻¹ sr⁻¹, at an efficiency of 1


def pair_normalisation(model: Model, track: Track) -> Array:
    """A burst is solved for one particle; this factor gives all of them. Shape (energies,)."""
    if model.history.is_continuous:
        return jnp.ones_like(track.energy)
    return burst_amount(model, track)


def error_floor(model: Model, energy: Array) -> Array:
    """The density below which errors count as absolute; see docs/numerics.md."""
    return _FLOOR_FLUX / FLUX_PER_DENSITY * model.efficiency / energy**3


def scaled_error_floor(model: Model, track: Track) -> Array:
    """`error_floor` for one particle. It is 1, far above any density, where there are no pairs."""
    model, track = lax.stop_gradient((model, track))
    pairs = pair_normalisation(model, track)
    floor = jnp.clip(error_floor(model, track.energy) / pairs, 1e-35, 1.0)
    return jnp.where(is_zero(pairs), 1.0, floor)
