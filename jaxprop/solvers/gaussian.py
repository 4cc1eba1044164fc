"""The closed form: a burst in one zone spreads as a Gaussian."""

import jax.numpy as jnp
from jax import Array

from jaxprop.model.model import Model
from jaxprop.solvers.cooling.schedule import burst_amount
from jaxprop.solvers.cooling.track import Track, along_track


def diffusion_lengths(model: Model, track: Track, refinement: int = 1, points: int = 48) -> Array:
    """λ = 2 √(∫ D dt) along each track, in pc, shape (shells, energies)."""
    energies, weights = along_track(track.energy, track.depth, points)
    _, coefficients = model.diffusion.shells(model, energies, refinement)
    return 2 * jnp.sqrt(jnp.sum(coefficients * (weights / model.loss_rate(energies)), axis=1))


def gaussian_density(model: Model, track: Track, radius: Array) -> Array:
    """Pairs per GeV and cm³, shape (energies, radii)."""
    length = diffusion_lengths(model, track)[0, :, None]
    profile = jnp.exp(-jnp.square(radius / length)) / (jnp.sqrt(jnp.pi) * length) ** 3
    return burst_amount(model, track)[:, None] * profile
