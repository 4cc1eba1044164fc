"""Intervals of energy in which the pairs' spectrum is smooth, for integrals over all of it."""

from functools import partial
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.injection import PowerLaw, Spectrum
from jaxprop.model.model import Model
from jaxprop.numerics.linalg import take_along
from jaxprop.numerics.quadrature import lagrange_stencil, sum_by_node
from jaxprop.solvers.cooling import cooled_energy
from jaxprop.typing import Number

STENCIL = 6
_MAX_E_FOLDS = 15.0  # e-folds of a cutoff between a node and an energy; more could overflow
_SPECTRAL_WEIGHT = 3  # E³ N is nearly flat, so it interpolates well


class Panel(Protocol):
    """An interval from `anchor` to `end` (GeV), in either order. Arrays of ends are several."""

    @property
    def anchor(self) -> Array: ...

    @property
    def end(self) -> Array: ...

    @property
    def quadrature_points(self) -> int:
        """How many an integral over one interval takes."""

    def energies(self) -> Array:
        """The nodes of one interval, GeV."""

    def node_weights(self, energy: Array, weights: Array) -> Array:
        """A rule's `weights` at `energy`, both (rules, points), as (rules, nodes) for the nodes."""


class GradedPanel(NamedTuple):
    """Nodes from `anchor` towards `end` (GeV), densest at the anchor."""

    anchor: Array
    end: Array
    size: int
    spectrum: Spectrum = PowerLaw()  # whose cutoff the pairs in this panel share
    # Whether the nodes are dense at the end too. At `e_max`, the pairs have had no time to spread.
    ends_sharply: bool = False

    @property
    def quadrature_points(self) -> int:
        return min(3 * self.size // 2, 96)

    @property
    def span(self) -> Array:
        return jnp.log(self.end / self.anchor)

    def _energy_of(self, node: Number) -> Array:
        square = ((node + 0.5) / self.size) ** 2
        fraction = square * (2 - square) if self.ends_sharply else square
        return self.anchor * jnp.exp(self.span * fraction)

    def energies(self) -> Array:
        return self._energy_of(np.arange(self.size))

    def node_weights(self, energy: Array, weights: Array) -> Array:
        fraction = jnp.log(energy / self.anchor) / jnp.where(self.span == 0, 1.0, self.span)
        if self.ends_sharply:
            fraction /= 1 + jnp.sqrt(jnp.clip(1 - fraction, 1e-12, 1.0))
        position = self.size * jnp.sqrt(jnp.clip(fraction, 1e-12, 1.0)) - 0.5
        rows, basis = (jnp.stack(x, axis=1) for x in lagrange_stencil(position, STENCIL, self.size))
        nodes = self._energy_of(rows)
        terms = basis * weights[:, None] * (nodes / energy[:, None]) ** _SPECTRAL_WEIGHT
        if self.spectrum.has_cutoff:
            # No polynomial follows an exponential cutoff, so that is divided out as well.
            taper = partial(self.spectrum.log_taper, high=self.end)
            at_nodes = take_along(taper(self.energies()), rows.ravel(), 0).reshape(rows.shape)
            log_ratio = taper(jnp.minimum(energy, self.end))[:, None] - at_nodes
            terms *= jnp.exp(jnp.minimum(log_ratio, _MAX_E_FOLDS))
        return sum_by_node(rows[:, 0], terms, self.size)


def panels_for_tracks(model: Model) -> list[Panel]:
    """Cut at the cooling edge and at `e_min`, where pairs on cooling tracks have a step."""
    lowest, edge = cooled_energy(model, jnp.array([model.e_min, model.e_max]))
    if not model.history.is_continuous:
        return [GradedPanel(edge, lowest, 64)]
    lower_break = jnp.minimum(model.e_min, edge)
    above_edge = GradedPanel(edge, model.e_max, 72, model.spectrum, ends_sharply=True)
    return [GradedPanel(lower_break, lowest, 8), GradedPanel(edge, lower_break, 56), above_edge]
