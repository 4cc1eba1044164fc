"""How much a flux depends on `e_max`, where the injection spectrum ends."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.injection import MAX_E_MAX
from jaxprop.model.model import Model, field_zones
from jaxprop.model.radiation import synchrotron_rate
from jaxprop.observables.emission import Process, emission_matrix
from jaxprop.runtime.compilation import HostFunction
from jaxprop.solvers import cooling
from jaxprop.solvers.characteristics import Characteristics

_FAR_HIGHER = 20.0


def _gain_with_higher_e_max(model: Model, photon_energy: Array, *, process: Process) -> Array:
    """The factor on the whole halo's flux, with the same injection below the present `e_max`."""

    def flux(e_max: Array) -> Array:
        changed = model.replace_fields({"e_max": e_max})
        pair_energy, matrix = emission_matrix(changed, photon_energy, process, Characteristics())
        pairs = cooling.total_pairs(changed, pair_energy) * changed.spectrum.energy_content(changed)
        return jnp.sum(matrix * pairs)

    higher = jnp.minimum(_FAR_HIGHER * model.e_max, 0.99 * MAX_E_MAX)
    present, extended = jax.vmap(flux)(jnp.stack([model.e_max, higher]))
    return extended / present


_compiled_gain = HostFunction(_gain_with_higher_e_max, "least")


def photons_lost_to_e_max(model: Model, photon_energy: float, process: Process) -> float:
    """What pairs above `e_max` would add at this energy (GeV), as a fraction of the flux."""
    if not model.history.is_continuous:
        return 0.0  # those of a burst have long cooled
    model = field_zones(model)[0]  # such pairs cool before they get far
    return float(_compiled_gain(model, np.array([photon_energy], float), process=process)) - 1


def particles_lost_to_e_max(model: Model, energy: float) -> float:
    """The same for pairs, roughly. The model may hold arrays, and the largest value counts."""
    if not model.history.is_continuous:
        # A burst has none above its cooling edge, which synchrotron losses alone bound.
        weakest = np.min([np.min(zone.b_field) for zone in field_zones(model)])
        energy = min(
            energy, 1 / max(synchrotron_rate(1.0, weakest) * np.min(model.escape_age), 1e-30)
        )
    # The cooling edge and a steady spectrum both move by E / e_max.
    return energy / np.min(model.e_max)
