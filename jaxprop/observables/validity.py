"""Where the model's own assumptions fail."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.compiling import HostFunction
from jaxprop.constants import LIGHT_SPEED_PC_PER_YEAR
from jaxprop.model.model import Model
from jaxprop.model.part import Number, is_traced
from jaxprop.model.population import Population, Source, shared_model
from jaxprop.observables.emission import Process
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
    if not model.history.is_continuous:
        length = jnp.where(edge > low, length, 0.0)  # none of a burst arrives above its edge
    return jnp.stack([length, model.distance / LIGHT_SPEED_PC_PER_YEAR / model.escape_age])


def _of_pulsars(source: Source, low: Array, high: Array) -> Array:
    if isinstance(source, Population):
        return source.each(lambda model: _measures(model, low, high))
    return _measures(source, low, high)[None]


_compiled = HostFunction(_of_pulsars, "least")


def validity_measures(source: Source, low: float, high: float) -> np.ndarray:
    """Per pulsar, the diffusion length (pc) and the light-travel time over the age."""
    return np.asarray(_compiled(source, float(low), float(high)))


def validity_warnings(source: Source, low: float, high: float) -> list[str]:
    """Plain warnings for a flux at Earth between two energies in GeV."""
    lengths, delays = validity_measures(source, low, high).T
    escape = (
        f"the diffusion length passes the Galactic halo's half-height ({HALO_HALF_HEIGHT / 1e3:g} "
        "kpc), so the flux is overestimated; set galaxy=Slab to let the pairs escape"
    )
    causality = (
        f"the light-travel time is over {LIGHT_TRAVEL_SHARE:.0%} of the age, "
        "where diffusion is a poor description"
    )
    model, checks = shared_model(source), {}
    if not model.galaxy.is_bounded:
        checks[escape] = lengths / HALO_HALF_HEIGHT
    if not model.diffusion.is_causal:
        checks[causality] = delays / LIGHT_TRAVEL_SHARE
    messages = []
    for problem, excess in checks.items():
        worst = [row for row in np.argsort(-excess) if excess[row] > 1]
        if worst and isinstance(source, Population):
            names = ", ".join(source.names[row] for row in worst[:3])
            if len(worst) > 3:
                names += ", ..."
            messages.append(f"For {len(worst)} of {len(excess)} pulsars ({names}), {problem}.")
        elif worst:
            messages.append(f"For this pulsar, {problem}.")
    return messages


def _cooling_edge(model: Model) -> Array:
    return cooled_energy(model, jnp.asarray(model.e_max))


_compiled_edge = HostFunction(_cooling_edge, "least")


def dark_burst_warnings(model: Model, photon_energy: Number, process: Process) -> list[str]:
    """A warning if photons are wanted at energies (GeV) that a burst's pairs no longer have."""
    if model.history.is_continuous or is_traced((model, photon_energy)):
        return []
    with jax.ensure_compile_time_eval():  # the caller may be tracing something else
        edge = float(_compiled_edge(model))
    highest = process.highest(model, edge)
    if not np.any(np.asarray(photon_energy) > highest):
        return []
    return [
        f"This model's history is a burst, whose pairs have all cooled below {edge:.3g} GeV, so "
        f"its {process.name} photons fade out above {highest:.2g} GeV. A halo at higher energies "
        "needs history=SpinDown."
    ]
