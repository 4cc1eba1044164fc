"""Cooling tracks: the path E(t) that ends today at an observed energy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.quadrature import gauss_rule

_NEWTON_LIMIT = 40


class Track(NamedTuple):
    """Tracks for a batch of energies. Each field has the batch's shape."""

    energy: Array  # today, GeV
    depth: Array  # ln(first energy / today's energy)
    start: Array  # yr after birth; later than the release if the track comes down from e_max
    from_birth: Array  # whether one of the first particles can be at this energy today


def along_track(energy: Array, depth: Array, points: int) -> tuple[Array, Array]:
    """A quadrature in ln E from `energy` up by `depth`: energies, and weights of dE."""
    nodes, weights = gauss_rule(points)
    shape = (-1,) + (1,) * jnp.ndim(depth)
    # Quadratic spacing favours the low energies, where a particle spends its time.
    rise = (nodes * (1 + nodes) / 2).reshape(shape)
    energies = energy * jnp.exp(depth * rise)
    return energies, energies * depth * (weights * (nodes + 0.5)).reshape(shape)


def cooling_time(model: Model, energy: Array, depth: Array, points: int = 48) -> Array:
    """The yr it takes to cool from `energy` × exp(`depth`) to `energy` (GeV)."""
    energies, weights = along_track(energy, depth, points)
    return jnp.sum(weights / model.loss_rate(energies), axis=0)


def find_track(model: Model, energy: Array, points: int) -> Track:
    """Follow each `energy` (GeV, below `e_max`) back to the first release, or up to `e_max`."""

    def newton(model: Model, energy: Array, depth: Array) -> tuple[Array, Array]:
        # A Newton step in 1/E, in which the time is linear for Thomson losses.
        first = energy * jnp.exp(depth)
        surplus = cooling_time(model, energy, depth, points) - model.escape_age
        step = jnp.log1p(jnp.maximum(surplus * model.loss_rate(first) / first, -0.9))
        deepest = jnp.log(model.e_max / energy)
        better = jnp.maximum(depth - step, 1e-3 * depth)
        return jnp.where(better < deepest, better, deepest), surplus

    fixed_model, fixed_energy = lax.stop_gradient((model, energy))
    thomson = fixed_model.escape_age * fixed_model.loss_rate(fixed_energy) / fixed_energy
    deepest = jnp.log(fixed_model.e_max / fixed_energy)
    guess = jnp.minimum(-jnp.log1p(-jnp.minimum(thomson, 0.99)), deepest)

    def unsettled(state: tuple[Array, Array, int]) -> Array:
        depth, before, count = state
        return jnp.any(jnp.abs(depth - before) > 1e-3 * depth) & (count < _NEWTON_LIMIT)

    def iterate(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        return newton(fixed_model, fixed_energy, state[0])[0], state[0], state[2] + 1

    depth = lax.while_loop(unsettled, iterate, (guess, jnp.zeros_like(guess), 0))[0]
    # Two more steps, now differentiated, give the root's first three derivatives.
    depth, surplus = newton(model, energy, newton(model, energy, depth)[0])
    from_birth = depth < jnp.log(model.e_max / energy)
    start = model.after_release(jnp.where(from_birth, 0.0, -surplus))
    return Track(energy, depth, start, from_birth)


def cooled_energy(model: Model, first: Array) -> Array:
    """Today's energy, in GeV, of a particle released first, with the energy `first`."""

    def newton(depth: Array, _: None) -> tuple[Array, None]:
        energy = first * jnp.exp(-depth)
        missing = model.escape_age - cooling_time(model, energy, depth)
        step = jnp.log1p(jnp.maximum(missing * model.loss_rate(energy) / energy, -0.9))
        return depth + step, None

    guess = jnp.log1p(model.escape_age * model.loss_rate(first) / first)
    return first * jnp.exp(-lax.scan(newton, guess, length=10)[0])
