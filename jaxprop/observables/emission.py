"""Inverse-Compton and synchrotron emission, as a matrix from pair spectra to photon spectra.

The pairs are solved at the nodes of the solver's panels, which suit every photon energy.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import BOLTZMANN, CM_PER_PC, ELECTRON_MASS, SYNCHROTRON_BELOW
from jaxprop.model import radiation
from jaxprop.model.model import Model, field_zones
from jaxprop.numerics.extrema import largest
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.solvers.panels import Panel
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number


@dataclass(frozen=True)
class Process(ABC):
    """A way in which pairs radiate. Energies are in GeV."""

    name: str

    @abstractmethod
    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        """`emission_matrix` for one interval's nodes."""

    @abstractmethod
    def max_photon_energy(self, model: Model, pair_energy: float) -> float:
        """The photon energy above which the emission of such pairs is negligible."""

    @property
    def parts(self) -> tuple["Process", ...]:
        """The single processes whose sum it is."""
        return (self,)

    def min_pair_energy(self, photon_energy: Number) -> Number:
        """The pair energy below which none of these photons are made."""
        return 0.0


PAIR_ENERGIES = 128  # about as many as `pair_energies` gives
_KERNEL_VALUES = 20_000  # for each photon energy, over all panels, fields and quadratures


def emission_cost(photon_energies: int) -> int:
    """As `Solver.cost`, for `emission_matrix`."""
    return _KERNEL_VALUES * photon_energies


def pair_energies(model: Model, solver: Solver) -> Array:
    """The nodes of all panels, GeV."""
    nodes = (
        jax.vmap(type(panel).energies)(panel) if jnp.ndim(panel.anchor) else panel.energies()
        for panel in solver.pair_panels(model)
    )
    return jnp.concatenate([each.ravel() for each in nodes])


def emission_matrix(
    model: Model, photon_energy: Array, process: Process, solver: Solver
) -> tuple[Array, Array]:
    """Pair energies in GeV, shape (n,), and a matrix of shape (zones, photon energies, n).

    The matrix takes a density (GeV⁻¹ cm⁻³) to the photons that are emitted along 1 pc and reach
    Earth (GeV⁻¹ cm⁻² s⁻¹). It has one zone, or the `field_zones` if the emission differs in them.
    """

    def of_panel(panel: Panel) -> tuple[Array, Array]:
        if not jnp.ndim(panel.anchor):
            return panel.energies(), process.matrix(model, panel, photon_energy)
        energies, matrices = jax.vmap(of_panel, out_axes=(0, 2))(panel)
        return energies.ravel(), matrices.reshape(*matrices.shape[:2], energies.size)

    energies, matrices = zip(*map(of_panel, solver.pair_panels(model)), strict=True)
    transmission = jnp.exp(-model.absorption.optical_depth(model, photon_energy))
    return jnp.concatenate(energies), jnp.concatenate(matrices, axis=2) * transmission[:, None]


_KERNEL_E_FOLDS = 40.0  # e-folds of the synchrotron kernel's cutoff


class _InverseCompton(Process):
    def max_photon_energy(self, model: Model, pair_energy: float) -> float:
        return pair_energy / 2

    def min_pair_energy(self, photon_energy: Number) -> Number:
        return photon_energy.min(initial=np.inf)

    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        photon = photon_energy[:, None]
        thermal = BOLTZMANN * jnp.array(model.photon_temperature, float)
        # In ln(E / E_γ − 1), the kernel's peak is equally wide in the Thomson and KN regimes.
        kinematic = ELECTRON_MASS**2 / (160 * largest(jnp.append(thermal, 1e-14)) * photon)
        threshold = 2 * kinematic / (1 + jnp.sqrt(1 + 4 * kinematic))
        low, high = (
            jnp.log(jnp.maximum(pick(panel.anchor, panel.end) / photon - 1, threshold))
            for pick in (jnp.minimum, jnp.maximum)
        )
        nodes, weights = gauss_rule(panel.quadrature_points)
        remainder = jnp.exp(low + (high - low) * nodes)
        densities = 1e-9 * jnp.array(model.photon_density, float)
        photons = radiation.photon_yield(
            photon[..., None], remainder[..., None], thermal, densities
        )
        weighted = (CM_PER_PC * jnp.sum(photons, -1)) * (
            photon * remainder * (high - low) * weights
        )
        return panel.node_weights(photon * (1 + remainder), weighted)[None]


class _Synchrotron(Process):
    def max_photon_energy(self, model: Model, pair_energy: float) -> float:
        strongest = max(zone.b_field for zone in field_zones(model))
        return 5 * radiation.critical_energy(pair_energy, strongest)

    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        fields = [zone.b_field for zone in field_zones(model)]
        return jnp.stack([self._in_field(field, panel, photon_energy) for field in fields])

    def _in_field(self, b_field: Array, panel: Panel, photon_energy: Array) -> Array:
        photon, field = photon_energy[:, None], jnp.maximum(b_field, 1e-6)
        low, high = jnp.minimum(panel.anchor, panel.end), jnp.maximum(panel.anchor, panel.end)
        # In logarithms, since a derivative of the ratio itself can overflow float32.
        at_top = jnp.log(photon) - math.log(radiation.critical_energy(1.0, 1.0))
        at_top -= jnp.log(field) + 2 * jnp.log(high)
        to_cutoff = jax.nn.softplus(math.log(_KERNEL_E_FOLDS) - at_top) / 2
        span = jnp.minimum(jnp.log(high / low), to_cutoff)
        nodes, weights = gauss_rule(panel.quadrature_points)
        energy = high * jnp.exp(-span * nodes)
        shape = radiation.synchrotron_kernel(jnp.exp(at_top + 2 * span * nodes))
        # Grouped so that no factor leaves float32's range.
        photons = (CM_PER_PC * radiation.SYNCHROTRON_RATE * b_field) * shape / photon
        weighted = photons * (energy * span * weights)
        return panel.node_weights(energy, weighted)


class _Both(Process):
    def max_photon_energy(self, model: Model, pair_energy: float) -> float:
        """That of the synchrotron emission, which is why both are asked for."""
        return SYNCHROTRON.max_photon_energy(model, pair_energy)

    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        first, second = (part.matrix(model, panel, photon_energy) for part in self.parts)
        return first + second

    @property
    def parts(self) -> tuple[Process, ...]:
        return SYNCHROTRON, INVERSE_COMPTON


INVERSE_COMPTON = _InverseCompton("inverse-Compton")
SYNCHROTRON = _Synchrotron("synchrotron")
BOTH_PROCESSES = _Both("synchrotron")


def process_for(photon_energy: Number) -> Process:
    """What a telescope sees at these energies (GeV). In gamma rays, that is one process alone."""
    return BOTH_PROCESSES if np.min(photon_energy) < SYNCHROTRON_BELOW else INVERSE_COMPTON
