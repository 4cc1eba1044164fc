"""Turns a pair spectrum into a photon spectrum, as one matrix.

The pairs are solved on one grid that suits every photon energy. The grid is cut into panels at
the cooling edge, and at `e_min`, so that no step of the spectrum falls inside a panel.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.model import Model
from jaxprop.model.spectrum import PowerLaw, Spectrum
from jaxprop.quadrature import lagrange_weights
from jaxprop.solvers.cooling.track import cooled_energy

_STENCIL = 6
_STEEPEST = 15.0  # e-folds of a cutoff between a node and an energy; more could overflow
_FLATTENING = 3  # E³ N is nearly flat, so it interpolates well


class Panel(NamedTuple):
    """Nodes from `anchor` towards `end` (GeV), crowded at the anchor."""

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
        share = jnp.log(energy / self.anchor) / jnp.where(self.span == 0, 1.0, self.span)
        position = self.size * jnp.sqrt(jnp.clip(share, 1e-12, 1.0)) - 0.5
        first = jnp.clip(jnp.floor(position) - (_STENCIL // 2 - 1), 0, self.size - _STENCIL)
        x, place = (position - first)[..., None], np.arange(self.size) - first[..., None]
        weights = jnp.zeros(place.shape)
        for k, basis in enumerate(lagrange_weights(x, _STENCIL)):
            weights += jnp.where(place == k, basis, 0.0)
        nodes, taper = self.energies(), partial(self.spectrum.log_taper, high=self.end)
        # No polynomial follows an exponential cutoff, so that is divided out as well.
        cutoff = jnp.exp(
            jnp.minimum(taper(jnp.minimum(energy, self.end)[..., None]) - taper(nodes), _STEEPEST)
        )
        return weights * cutoff * (nodes / energy[..., None]) ** _FLATTENING


def _panels(model: Model) -> list[Panel]:
    lowest, edge = cooled_energy(model, jnp.array([model.e_min, model.e_max]))
    if not model.history.is_continuous:
        return [Panel(edge, lowest, 64)]
    knee = jnp.minimum(model.e_min, edge)
    return [
        Panel(knee, lowest, 8),
        Panel(edge, knee, 56),
        Panel(edge, model.e_max, 56, model.spectrum),
    ]


@dataclass(frozen=True)
class Process(ABC):
    """A way in which pairs radiate. Energies are in GeV."""

    name: str

    @abstractmethod
    def matrix(self, model: Model, panel: Panel, photon_energy: Array) -> Array:
        """`emission_matrix` for one panel's nodes, shape (photon energies, nodes)."""

    @abstractmethod
    def highest(self, model: Model, pair_energy: float) -> float:
        """The photon energy above which the light of such pairs fades out."""


def emission_matrix(model: Model, photon_energy: Array, process: Process) -> tuple[Array, Array]:
    """Pair energies in GeV, shape (n,), and a matrix of shape (photon energies, n).

    The matrix takes a density (GeV⁻¹ cm⁻³) to the photons emitted along 1 pc (GeV⁻¹ cm⁻² s⁻¹).
    """
    panels = _panels(model)
    matrices = [process.matrix(model, panel, photon_energy) for panel in panels]
    return jnp.concatenate([p.energies() for p in panels]), jnp.concatenate(matrices, axis=1)
