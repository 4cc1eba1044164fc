"""The solver for a `Transport`: its Green's function, summed over the times of injection."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprop.model.features import BY_GREENS_FUNCTION
from jaxprop.model.model import Model
from jaxprop.model.transport import Injections
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.solvers.cooling import Track, along_track, burst_amount, find_track
from jaxprop.solvers.solver import Estimate, Solver, Traits

_NEAREST = 1e-5  # pc; a smaller radius counts as this one
_COST_PER_ENERGY = 2000
_RADII_AT_ONCE = 1000  # over all energies


@dataclass(frozen=True)
class GreensFunctions(Solver):
    """It is chosen automatically, and has no settings."""

    scope, traits = BY_GREENS_FUNCTION, Traits(is_linear=True)

    def cost(self, model: Model, energies: int) -> int:
        return _COST_PER_ENERGY * energies

    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        if not len(energy) * len(radius):
            return jnp.zeros((len(energy), len(radius)))
        transport: Any = model.diffusion
        pairs = jax.tree.map(jnp.transpose, injections(model, find_track(model, energy, points=32)))
        of_energy = jax.checkpoint(
            lambda own: transport.superpose(own, jnp.maximum(radius, _NEAREST))
        )
        if len(energy) * len(radius) <= _RADII_AT_ONCE:
            density = jax.vmap(of_energy)(pairs)
        else:
            density = lax.map(of_energy, pairs)
        if model.history.is_continuous:
            density = jnp.where((radius == 0) & (density > 0), jnp.inf, density)
        return density

    def axial_density(self, model: Model, energy: Array, along: Array, across: Array) -> Estimate:
        ratio = model.diffusion.anisotropy().ratio
        radius = jnp.sqrt(along**2 + (across / ratio) ** 2 + _NEAREST**2)
        density = self.density(model, energy, radius) / ratio**2
        return Estimate(density, jnp.zeros_like(density))

    def local_density(self, model: Model, energy: Array) -> Array:
        if model.is_spherical:
            return super().local_density(model, energy)
        anisotropy = model.diffusion.anisotropy()
        along, across = anisotropy.axis[2], jnp.sum(anisotropy.axis * anisotropy.sky_direction)
        offsets = (jnp.reshape(model.distance * fraction, 1) for fraction in (along, across))
        return self.axial_density(model, energy, *offsets).value[:, 0]


# The logit of the fraction of the track. The latest pairs make the cusp at the pulsar, and the
# earliest have the highest rate.
_FIRST, _LAST, _STEP = -28.0, 20.0, 0.1


def _time_and_d_integral(model: Model, energies: Array, weights: ArrayLike) -> tuple[Array, Array]:
    """∫ dt and ∫ D dt, by a quadrature in dE along the first axis."""
    durations = weights / model.loss_rate(energies)
    _, (coefficient,) = model.diffusion.shells(model, energies)
    return jnp.sum(durations, axis=0), jnp.sum(coefficient * durations, axis=0)


def _of_burst(model: Model, track: Track) -> Injections:
    elapsed, d_integral = _time_and_d_integral(
        model, *along_track(track.energy, track.log_ratio, 48)
    )
    nothing = jnp.zeros_like(d_integral)
    columns = (elapsed, d_integral, nothing, burst_amount(model, track), nothing, nothing)
    return Injections(*(column[None] for column in columns))


def injections(model: Model, track: Track) -> Injections:
    """The pairs on each track, at times that are densest today and at the first injection."""
    if not model.history.is_continuous:
        return _of_burst(model, track)
    # Nothing is injected below e_min, so the nodes begin there.
    skipped = jnp.clip(jnp.log(model.e_min / track.energy), 0, 0.999 * track.log_ratio)
    span = track.log_ratio - skipped

    def at(logit: np.ndarray) -> tuple[Array, Array]:
        """The energy at injection, and its derivative with respect to the logit."""
        fraction, rest = (jax.nn.sigmoid(side * logit[..., None]) for side in (1, -1))
        energy = track.energy * jnp.exp(skipped + span * fraction)
        return energy, energy * span * fraction * rest

    logit = np.arange(_FIRST, _LAST, _STEP)
    nodes, weights = gauss_rule(2)
    energies, derivatives = at(logit + _STEP * (nodes[:, None] - 1))
    lengths, d_integrals = _time_and_d_integral(
        model, energies, _STEP * weights[:, None, None] * derivatives
    )
    # Beyond each end, the steps shrink geometrically.
    beyond = 1 / np.expm1(_STEP)
    since_latest = jnp.cumsum(lengths, axis=0) + beyond * lengths[0]
    later = jnp.cumsum(lengths[::-1], axis=0)[::-1]
    until_earliest = jnp.pad(later[1:], ((0, 1), (0, 0))) + beyond * lengths[-1]
    wait, waited_d_integral = _time_and_d_integral(model, *along_track(track.energy, skipped, 12))
    d_integral = waited_d_integral + jnp.cumsum(d_integrals, axis=0) + beyond * d_integrals[0]

    energy, derivative = at(logit)
    loss = model.loss_rate(energy)
    released = model.history.rate(track.start + until_earliest, model.age)
    # Rounding must not put the first nodes below e_min.
    is_reached = track.energy * jnp.exp(track.log_ratio) > model.e_min
    injected = is_reached * model.injected(jnp.maximum(energy, model.e_min * (1 + 1e-6)))
    rate = injected * released * (loss / model.loss_rate(track.energy))
    count = rate * (_STEP * derivative / loss)
    return Injections(wait + since_latest, d_integral, rate, count, since_latest, until_earliest)
