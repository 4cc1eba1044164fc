"""Where the model's own assumptions fail."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import LIGHT_SPEED_PC_PER_YEAR
from jaxprop.model.history import Burst
from jaxprop.model.model import Model
from jaxprop.model.population import Population, Source
from jaxprop.observables.inputs import below_e_max
from jaxprop.solvers.cooling.track import cooled_energy, find_track
from jaxprop.solvers.gaussian import diffusion_lengths

HALO_HALF_HEIGHT = 5e3  # pc
LIGHT_TRAVEL_SHARE = 0.1  # of the age


def _measures(model: Model, low: Array, high: Array) -> Array:
    # Particles just below the cooling edge have travelled farthest.
    edge = cooled_energy(model, jnp.asarray(model.e_max))
    energy = below_e_max(model, jnp.clip(0.9 * edge, low, high)[None])[0]
    length = diffusion_lengths(model, find_track(model, energy, points=12))[-1, 0]
    arrives = (edge > low) | (not isinstance(model.history, Burst))
    return jnp.stack([length * arrives, model.distance / LIGHT_SPEED_PC_PER_YEAR / model.age])


@jax.jit
def validity_measures(source: Source, low: Array, high: Array) -> Array:
    """Per pulsar, the diffusion length (pc) and the light-travel time over the age."""
    if isinstance(source, Population):
        return source.each(lambda model: _measures(model, low, high))
    return _measures(source, low, high)[None]


def validity_warnings(source: Source, low: float, high: float) -> list[str]:
    """Plain warnings for a flux at Earth between two energies in GeV."""
    lengths, delays = np.asarray(validity_measures(source, float(low), float(high))).T
    checks = {
        f"the diffusion length passes the Galactic halo's half-height ({HALO_HALF_HEIGHT / 1e3:g} "
        "kpc), where spherical symmetry fails and the flux is overestimated": lengths
        / HALO_HALF_HEIGHT,
        f"the light-travel time is over {LIGHT_TRAVEL_SHARE:.0%} of the age, "
        "where diffusion is a poor description": delays / LIGHT_TRAVEL_SHARE,
    }
    messages = []
    for problem, excess in checks.items():
        worst = [row for row in np.argsort(-excess) if excess[row] > 1]
        if worst and isinstance(source, Population):
            names = ", ".join(source.names[row] for row in worst[:3]) + ", ..." * (len(worst) > 3)
            messages.append(f"For {len(worst)} of {len(excess)} pulsars ({names}), {problem}.")
        elif worst:
            messages.append(f"For this pulsar, {problem}.")
    return messages
