"""Inverse-Compton and synchrotron emission, as a matrix from pair spectra to photon spectra.

The pairs are solved on one grid that suits every photon energy. The grid is cut into panels at
the cooling edge, and at `e_min`, so that no step of the spectrum falls inside a panel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import BOLTZMANN, CM_PER_PC, ELECTRON_MASS, SYNCHROTRON_BELOW
from jaxprop.model import radiation
from jaxprop.model.injection import PowerLaw, Spectrum
from jaxprop.model.model import Model
from jaxprop.numerics.quadrature import gauss_rule, lagrange_stencil
from jaxprop.solvers.cooling import cooled_energy

_STENCIL = 6
_MAX_E_FOLDS = 15.0  # e-folds of a cutoff between a node and an energy; more could overflow
_SPECTRAL_WEIGHT = 3  # E³ N is nearly flat, so it interpolates well


class Panel(NamedTuple):
    """Nodes from `anchor` towards `end` (GeV), densest at the anchor."""

    anchor: Array
    end: Array
    size: int
    spectrum: Spectrum = PowerLaw()  # whose cutoff the pairs in this panel share

    @property
    def span(self) -> Array:
        return jnp.log(self.end / self.anchor)

    def energies(self) -> Array:
        return self.anchor * jnp.exp(self.span * ((np.arange(self.size) + 0.5) / self.size) ** 2)

    def interpolation(self, energy: Array) -> Array:
        """Lagrange weights of the nodes, shape (*energy.shape, size)."""
        fraction = jnp.log(energy / self.anchor) / jnp.where(self.span == 0, 1.0, self.span)
        position = self.size * jnp.sqrt(jnp.clip(fraction, 1e-12, 1.0)) - 0.5
        weights = jnp.zeros((*energy.shape, self.size))
        for node, basis in zip(*lagrange_stencil(position, _STENCIL, self.size), strict=True):
            weights += jnp.where(node[..., None] == np.arange(self.size), basis[..., None], 0.0)
        nodes, taper = self.energies(), partial(self.spectrum.log_taper, high=self.end)
        # No polynomial follows an exponential cutoff, so that is divided out as well.
        log_ratio = taper(jnp.minimum(energy, self.end)[..., None]) - taper(nodes)
        cutoff = jnp.exp(jnp.minimum(log_ratio, _MAX_E_FOLDS))
        return weights * cutoff * (nodes / energy[..., None]) ** _SPECTRAL_WEIGHT


def _panels(model: Model) -> list[Panel]:
    lowest, edge = cooled_energy(model, jnp.array([model.e_min, model.e_max]))
    if not model.history.is_continuous:
        return [Panel(edge, lowest, 64)]
    lower_break = jnp.minimum(model.e_min, edge)
    above_edge = Panel(edge, model.e_max, 56, model.spectrum)
    return [Panel(lower_break, lowest, 8), Panel(edge, lower_break, 56), above_edge]


@dataclass(frozen=True)
class Process(ABC):
    """A way in which pairs radiate. Energies are in GeV."""

    name: str

    @abstractmethod
    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        """`emission_matrix` for one panel's nodes, shape (photon energies, nodes)."""

    @abstractmethod
    def max_photon_energy(self, model: Model, pair_energy: float) -> float:
        """The photon energy above which the emission of such pairs is negligible."""


def emission_matrix(model: Model, photon_energy: Array, process: Process) -> tuple[Array, Array]:
    """Pair energies in GeV, shape (n,), and a matrix of shape (photon energies, n).

    The matrix takes a density (GeV⁻¹ cm⁻³) to the photons emitted along 1 pc (GeV⁻¹ cm⁻² s⁻¹).
    """
    panels = _panels(model)
    matrices = [process.matrix(model, panel, photon_energy) for panel in panels]
    return jnp.concatenate([p.energies() for p in panels]), jnp.concatenate(matrices, axis=1)


_KERNEL_E_FOLDS = 40.0  # e-folds of the synchrotron kernel's cutoff


class _InverseCompton(Process):
    def max_photon_energy(self, model: Model, pair_energy: float) -> float:
        return pair_energy / 2

    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        photon = photon_energy[:, None]
        thermal = BOLTZMANN * jnp.array(model.photon_temperature, float)
        # In ln(E / E_γ − 1), the kernel's peak is equally wide in the Thomson and KN regimes.
        kinematic = ELECTRON_MASS**2 / (160 * jnp.max(thermal, initial=1e-14) * photon)
        threshold = 2 * kinematic / (1 + jnp.sqrt(1 + 4 * kinematic))
        low, high = (
            jnp.log(jnp.maximum(pick(panel.anchor, panel.end) / photon - 1, threshold))
            for pick in (jnp.minimum, jnp.maximum)
        )
        nodes, weights = gauss_rule(3 * panel.size // 2)
        remainder = jnp.exp(low + (high - low) * nodes)
        densities = 1e-9 * jnp.array(model.photon_density, float)
        photons = radiation.photon_yield(
            photon[..., None], remainder[..., None], thermal, densities
        )
        weighted = (CM_PER_PC * jnp.sum(photons, -1)) * (
            photon * remainder * (high - low) * weights
        )
        return jnp.sum(weighted[..., None] * panel.interpolation(photon * (1 + remainder)), axis=1)


class _Synchrotron(Process):
    def max_photon_energy(self, model: Model, pair_energy: float) -> float:
        return 5 * radiation.critical_energy(pair_energy, model.b_field)

    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        photon, field = photon_energy[:, None], jnp.maximum(model.b_field, 1e-6)
        low, high = jnp.minimum(panel.anchor, panel.end), jnp.maximum(panel.anchor, panel.end)
        at_top = photon / radiation.critical_energy(high, field)
        span = jnp.minimum(jnp.log(high / low), jnp.log1p(_KERNEL_E_FOLDS / at_top) / 2)
        nodes, weights = gauss_rule(3 * panel.size // 2)
        energy = high * jnp.exp(-span * nodes)
        shape = radiation.synchrotron_kernel(at_top * jnp.exp(2 * span * nodes))
        # Grouped so that no factor leaves float32's range.
        photons = (CM_PER_PC * radiation.SYNCHROTRON_RATE * model.b_field) * shape / photon
        weighted = photons * (energy * span * weights)
        return jnp.sum(weighted[..., None] * panel.interpolation(energy), axis=1)


class _Both(Process):
    def max_photon_energy(self, model: Model, pair_energy: float) -> float:
        """That of the synchrotron emission, which is why both are asked for."""
        return SYNCHROTRON.max_photon_energy(model, pair_energy)

    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        arguments = (model, panel, photon_energy)
        return SYNCHROTRON.matrix(*arguments) + INVERSE_COMPTON.matrix(*arguments)


INVERSE_COMPTON = _InverseCompton("inverse-Compton")
SYNCHROTRON = _Synchrotron("synchrotron")
BOTH_PROCESSES = _Both("synchrotron")


def process_for(photon_energy: Any) -> Process:
    """What a telescope sees at these energies (GeV). In gamma rays, that is one process alone."""
    return BOTH_PROCESSES if np.min(photon_energy) < SYNCHROTRON_BELOW else INVERSE_COMPTON
