"""Turns a pair spectrum into an inverse-Compton spectrum, as one matrix.

The pairs are solved on one grid that suits every photon energy. The grid is cut into panels at
the cooling edge, and at `e_min`, so that no step of the spectrum falls inside a panel.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import BOLTZMANN, CM_PER_PC, ELECTRON_MASS
from jaxprop.model.compton import photon_yield
from jaxprop.model.model import Model
from jaxprop.quadrature import gauss_rule, lagrange_weights
from jaxprop.solvers.cooling.track import cooled_energy

_STENCIL = 6
_FLATTENING = 3  # E³ N is nearly flat, so it interpolates well


class _Panel(NamedTuple):
    """Nodes from `anchor` towards `end` (GeV), crowded at the anchor."""

    anchor: Array
    end: Array
    size: int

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
        return weights * (self.energies() / energy[..., None]) ** _FLATTENING


def _panels(model: Model) -> list[_Panel]:
    lowest, edge = cooled_energy(model, jnp.array([model.e_min, model.e_max]))
    if not model.history.is_continuous:
        return [_Panel(edge, lowest, 64)]
    knee = jnp.minimum(model.e_min, edge)
    return [_Panel(knee, lowest, 8), _Panel(edge, knee, 56), _Panel(edge, model.e_max, 56)]


def _panel_matrix(model: Model, panel: _Panel, photon_energy: Array) -> Array:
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


def emission_matrix(model: Model, photon_energy: Array) -> tuple[Array, Array]:
    """Pair energies in GeV, shape (n,), and a matrix of shape (photon energies, n).

    The matrix takes a density (GeV⁻¹ cm⁻³) to the photons emitted along 1 pc (GeV⁻¹ cm⁻² s⁻¹).
    """
    panels = _panels(model)
    matrices = [_panel_matrix(model, panel, photon_energy) for panel in panels]
    return jnp.concatenate([p.energies() for p in panels]), jnp.concatenate(matrices, axis=1)
