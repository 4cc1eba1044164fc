"""What a solved density is multiplied by, and below which its errors no longer matter."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprop.constants import FLUX_PER_DENSITY
from jaxprop.model.model import Model
from jaxprop.solvers.cooling.schedule import burst_amount
from jaxprop.solvers.cooling.track import Track

_FAINTEST_FLUX = 0.1  # E³Φ in GeV² m⁻² s⁻¹ sr⁻¹, at an efficiency of 1


def scale(model: Model, track: Track) -> Array:
    """A burst is solved for one pair, which this turns into all; shape (energies,)."""
    if model.history.is_continuous:
        return jnp.ones_like(track.energy)
    return burst_amount(model, track)


def faintest(model: Model, energy: Array) -> Array:
    """The density below which errors count as absolute: the floor of docs/numerics.md."""
    return _FAINTEST_FLUX / FLUX_PER_DENSITY * model.efficiency / energy**3


def scaled_floor(model: Model, track: Track) -> Array:
    """`faintest`, over `scale`. It is 1, far above any density, where there are no pairs."""
    model, track = lax.stop_gradient((model, track))
    pairs = scale(model, track)
    return jnp.where(pairs > 0, jnp.clip(faintest(model, track.energy) / pairs, 1e-35, 1.0), 1.0)
