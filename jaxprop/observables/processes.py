"""Inverse-Compton scattering and synchrotron radiation, as rows of the emission matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import BOLTZMANN, CM_PER_PC, ELECTRON_MASS, SYNCHROTRON_BELOW
from jaxprop.model import synchrotron
from jaxprop.model.compton import photon_yield
from jaxprop.model.model import Model
from jaxprop.observables.emission import Panel, Process
from jaxprop.quadrature import gauss_rule

_FADED = 40.0  # e-folds of the synchrotron kernel's cutoff


class _InverseCompton(Process):
    def highest(self, model: Model, pair_energy: float) -> float:
        return pair_energy / 2

    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        photon = photon_energy[:, None]
        thermal = BOLTZMANN * jnp.array(model.photon_temperature, float)
        # In ln(E / E_γ − 1), the kernel's peak is equally wide in the Thomson and KN regimes.
        reach = ELECTRON_MASS**2 / (160 * jnp.max(thermal, initial=1e-14) * photon)
        threshold = 2 * reach / (1 + jnp.sqrt(1 + 4 * reach))
        low, high = (
            jnp.log(jnp.maximum(pick(panel.anchor, panel.end) / photon - 1, threshold))
            for pick in (jnp.minimum, jnp.maximum)
        )
        nodes, weights = gauss_rule(3 * panel.size // 2)
        excess = jnp.exp(low + (high - low) * nodes)
        densities = 1e-9 * jnp.array(model.photon_density, float)
        photons = photon_yield(photon[..., None], excess[..., None], thermal, densities)
        weighted = (CM_PER_PC * jnp.sum(photons, -1)) * (photon * excess * (high - low) * weights)
        return jnp.sum(weighted[..., None] * panel.interpolation(photon * (1 + excess)), axis=1)


class _Synchrotron(Process):
    def highest(self, model: Model, pair_energy: float) -> float:
        return 5 * synchrotron.critical_energy(pair_energy, model.b_field)

    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        photon, field = photon_energy[:, None], jnp.maximum(model.b_field, 1e-6)
        low, high = jnp.minimum(panel.anchor, panel.end), jnp.maximum(panel.anchor, panel.end)
        at_top = photon / synchrotron.critical_energy(high, field)
        span = jnp.minimum(jnp.log(high / low), jnp.log1p(_FADED / at_top) / 2)
        nodes, weights = gauss_rule(3 * panel.size // 2)
        energy = high * jnp.exp(-span * nodes)
        shape = synchrotron.kernel(at_top * jnp.exp(2 * span * nodes))
        # Grouped so that no factor leaves float32's range.
        photons = (CM_PER_PC * synchrotron.PHOTON_RATE * model.b_field) * shape / photon
        weighted = photons * (energy * span * weights)
        return jnp.sum(weighted[..., None] * panel.interpolation(energy), axis=1)


class _Both(Process):
    def highest(self, model: Model, pair_energy: float) -> float:
        """Of the synchrotron light, for whose sake both are asked for."""
        return SYNCHROTRON.highest(model, pair_energy)

    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        arguments = (model, panel, photon_energy)
        return SYNCHROTRON.matrix(*arguments) + INVERSE_COMPTON.matrix(*arguments)


INVERSE_COMPTON = _InverseCompton("inverse-Compton")
SYNCHROTRON = _Synchrotron("synchrotron")
ALL_LIGHT = _Both("synchrotron")


def process_for(photon_energy: Any) -> Process:
    """What a telescope sees at these energies (GeV). In gamma rays, that is one process alone."""
    return ALL_LIGHT if np.min(photon_energy) < SYNCHROTRON_BELOW else INVERSE_COMPTON
