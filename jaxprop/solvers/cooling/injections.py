"""The pairs along each track, on times that crowd towards both today and the first injection."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.model import Model
from jaxprop.model.transport.kernel import Injections
from jaxprop.quadrature import gauss_rule
from jaxprop.solvers.cooling.schedule import burst_amount
from jaxprop.solvers.cooling.track import Track, along_track

# The logit of the share of the track. The latest pairs make the cusp at the pulsar, and the
# earliest have the highest rate.
_FIRST, _LAST, _STEP = -28.0, 20.0, 0.1


def _time_and_spread(model: Model, energies: Array, weights: Array) -> tuple[Array, Array]:
    """∫ dt and ∫ D dt, by a quadrature in dE along the first axis."""
    durations = weights / model.loss_rate(energies)
    _, (coefficient,) = model.diffusion.shells(model, energies)
    return jnp.sum(durations, axis=0), jnp.sum(coefficient * durations, axis=0)


def _of_burst(model: Model, track: Track) -> Injections:
    elapsed, spread = _time_and_spread(model, *along_track(track.energy, track.depth, 48))
    nothing = jnp.zeros_like(spread)
    columns = (elapsed, spread, nothing, burst_amount(model, track), nothing, nothing)
    return Injections(*(column[None] for column in columns))


def injections(model: Model, track: Track) -> Injections:
    """For a diffusion that is uniform."""
    if not model.history.is_continuous:
        return _of_burst(model, track)
    # Nothing is injected below e_min, so the nodes begin there.
    skipped = jnp.clip(jnp.log(model.e_min / track.energy), 0, 0.999 * track.depth)
    span = track.depth - skipped

    def at(logit: np.ndarray) -> tuple[Array, Array]:
        """The energy at injection, and its slope in the logit."""
        share, rest = (jax.nn.sigmoid(side * logit[..., None]) for side in (1, -1))
        energy = track.energy * jnp.exp(skipped + span * share)
        return energy, energy * span * share * rest

    logit = np.arange(_FIRST, _LAST, _STEP)
    nodes, weights = gauss_rule(2)
    energies, slopes = at(logit + _STEP * (nodes[:, None] - 1))
    lengths, spreads = _time_and_spread(model, energies, _STEP * weights[:, None, None] * slopes)
    # Beyond each end, the steps shrink geometrically.
    beyond = 1 / np.expm1(_STEP)
    since_latest = jnp.cumsum(lengths, axis=0) + beyond * lengths[0]
    later = jnp.cumsum(lengths[::-1], axis=0)[::-1]
    until_earliest = jnp.pad(later[1:], ((0, 1), (0, 0))) + beyond * lengths[-1]
    wait, waited_spread = _time_and_spread(model, *along_track(track.energy, skipped, 12))
    spread = waited_spread + jnp.cumsum(spreads, axis=0) + beyond * spreads[0]

    energy, slope = at(logit)
    loss = model.loss_rate(energy)
    released = model.history.rate(track.start + until_earliest, model.age)
    # Rounding must not put the first nodes below e_min.
    is_reached = track.energy * jnp.exp(track.depth) > model.e_min
    injected = is_reached * model.injected(jnp.maximum(energy, model.e_min * (1 + 1e-6)))
    rate = injected * released * (loss / model.loss_rate(track.energy))
    count = rate * (_STEP * slope / loss)
    return Injections(wait + since_latest, spread, rate, count, since_latest, until_earliest)
