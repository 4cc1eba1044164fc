"""Cooling tracks: the path E(t) that ends today at an observed energy."""

from collections.abc import Callable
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
    energies = jnp.exp(jnp.log(energy) + depth * rise)  # a later logarithm cancels against this
    return energies, energies * depth * (weights * (nodes + 0.5)).reshape(shape)


def cooling_time(model: Model, energy: Array, depth: Array, points: int = 48) -> Array:
    """The yr it takes to cool from `energy` × exp(`depth`) to `energy` (GeV)."""
    energies, weights = along_track(energy, depth, points)
    return jnp.sum(weights / model.loss_rate(energies), axis=0)


def find_track(model: Model, energy: Array, points: int) -> Track:
    """Follow each `energy` (GeV, below `e_max`) back to the first release, or up to `e_max`."""
    deepest = jnp.log(model.e_max / energy)
    # The search stops a little past e_max, so that rounding cannot hide which tracks got there.
    overshot = lax.stop_gradient(1.01 * deepest + 1e-3)

    def excess(depth: Array) -> Array:
        first = energy * jnp.exp(depth)
        surplus = cooling_time(model, energy, depth, points) - model.escape_age
        return surplus * model.loss_rate(first) / first

    def improved(depth: Array, excess: Array) -> Array:
        # A Newton step in 1/E, in which the time is linear for Thomson losses.
        return jnp.clip(depth - jnp.log1p(jnp.maximum(excess, -0.9)), 1e-3 * depth, overshot)

    def cooled_share(typical: Array) -> Array:
        """1 − E / first energy, if b / E² were everywhere as at the `typical` energy."""
        share = model.escape_age * model.loss_rate(typical) / typical * (energy / typical)
        return jnp.minimum(share, 0.99)

    halfway = energy / (1 - cooled_share(energy) / 2)
    guess = jnp.minimum(-jnp.log1p(-cooled_share(halfway)), overshot)
    root = _settled_depth(excess, improved, guess)
    from_birth = root < deepest
    depth = jnp.where(from_birth, root, deepest)
    waited = model.escape_age - cooling_time(model, energy, depth, points)
    return Track(energy, depth, model.after_release(jnp.where(from_birth, 0.0, waited)), from_birth)


def cooled_energy(model: Model, first: Array) -> Array:
    """Today's energy, in GeV, of a particle released first, with the energy `first`."""

    def excess(depth: Array) -> Array:
        energy = first * jnp.exp(-depth)
        surplus = cooling_time(model, energy, depth) - model.escape_age
        return surplus * model.loss_rate(energy) / energy

    def improved(depth: Array, excess: Array) -> Array:
        return depth + jnp.log1p(jnp.maximum(-excess, -0.9))

    guess = jnp.log1p(model.escape_age * model.loss_rate(first) / first)
    return first * jnp.exp(-_settled_depth(excess, improved, guess))


def _settled_depth(
    excess: Callable[[Array], Array], improved: Callable[[Array, Array], Array], guess: Array
) -> Array:
    """The root of `excess`, which has a slope of 1 there. Its derivatives skip the search."""
    # Newton's method squares the error, so a change this small leaves next to nothing.
    small = 1e-5 if guess.dtype == jnp.float64 else 3e-4

    def unsettled(state: tuple[Array, Array, int]) -> Array:
        _, is_moving, count = state
        return jnp.any(is_moving) & (count < _NEWTON_LIMIT)

    def search(excess: Callable[[Array], Array], guess: Array) -> Array:
        def iterate(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            depth, is_moving, count = state
            better = jnp.where(is_moving, improved(depth, excess(depth)), depth)
            return better, jnp.abs(better - depth) > small * better, count + 1

        return lax.while_loop(unsettled, iterate, (guess, jnp.ones(guess.shape, bool), 0))[0]

    return lax.custom_root(excess, lax.stop_gradient(guess), search, lambda _, change: change)
