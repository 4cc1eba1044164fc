"""What the solver has to compute for a data set. Everything else in a likelihood is cheap.

A signal holds arrays only, so data sets of like shape share one compilation.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.likelihood.detector import Detector
from jaxprop.model.model import Model
from jaxprop.model.part import Part, setting
from jaxprop.model.population import Population, Source, pulsar_count, shared_model, summed
from jaxprop.observables.emission import Process
from jaxprop.observables.gamma import fitted_angle
from jaxprop.observables.halos import make_halo
from jaxprop.observables.pairs import one_flux
from jaxprop.observables.photons import cone_flux, whole_flux
from jaxprop.quadrature import gauss_rule
from jaxprop.solvers.cooling.track import cooled_energy
from jaxprop.solvers.solver import Solver

_NODE_BLOCK = 32  # a rule is padded to a multiple of this
_WIDTH_PER_NODE = 0.08  # of a bin, in ln E
_MOST_NODES_PER_BIN = 24
# A halo takes about as much memory as a flux at this many energies.
_HALO_ENERGIES = 5000


class Signal(Part):
    """The interface of a signal."""

    def value(self, source: Any, detector: Detector, solver: Solver) -> Array:
        """The pulsars' contribution, shape (`size`,)."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        raise NotImplementedError

    def at_points(self, x: np.ndarray) -> Self:
        """A signal of the same shapes, at `size` single energies (GeV) or angles (degrees)."""
        raise NotImplementedError

    def cost(self, source: Source, solver: Solver) -> int:
        """`Solver.cost`, of all the pulsars that it needs."""
        return solver.cost(shared_model(source), _HALO_ENERGIES)

    @property
    def uses_diffusion(self) -> bool:
        return True


class BinnedFlux(Signal):
    """The modulated flux of one charge, averaged over bins. A bin of no width is a point.

    All arrays have one length. Bins and nodes past the real ones are padding, and give zero.
    """

    low: Any  # per bin, GeV
    high: Any
    rows: Any  # per node: its bin,
    nodes: Any  # its place from 0 to 1 in ln E,
    weights: Any  # and its weight

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray) -> Self:
        counts = np.where(high > low, 2 + np.log(high / low) // _WIDTH_PER_NODE, 1)
        counts = np.minimum(counts, _MOST_NODES_PER_BIN).astype(int)
        nodes, weights = np.concatenate([gauss_rule(count) for count in counts], axis=1)
        rows = np.repeat(np.arange(len(low)), counts)
        size = len(nodes) + -len(nodes) % _NODE_BLOCK

        def padded(array: np.ndarray, fill: float) -> np.ndarray:
            return np.pad(array, (0, size - len(array)), constant_values=fill)

        return cls(
            low=padded(low, low[0]),
            high=padded(high, low[0]),
            rows=padded(rows, 0),
            nodes=padded(nodes, 0.5),
            weights=padded(weights, 0),
        )

    @property
    def size(self) -> int:
        return len(self.low)

    def at_points(self, x: np.ndarray) -> Self:
        return self.of(x, x)

    def cost(self, source: Source, solver: Solver) -> int:
        return pulsar_count(source) * solver.cost(shared_model(source), self.size)

    def mean_of(self, spectrum: Any, detector: Detector) -> Array:
        """Any smooth interstellar `spectrum(energy)`, modulated and averaged over each bin."""
        low, high = jnp.asarray(self.low)[self.rows], jnp.asarray(self.high)[self.rows]
        energy, weights = self._rule(self.rows, low, high, self.nodes, self.weights)
        return self._mean(spectrum, detector, self.rows, energy, weights)

    def value(self, source: Source, detector: Detector, solver: Solver) -> Array:
        def of_one(model: Model) -> Array:
            def flux(energy: Array) -> Array:
                return one_flux(model, energy, solver)

            if not solver.has_sharp_edge:
                return self.mean_of(flux, detector)
            return self._mean(flux, detector, *self._around_edge(model, detector))

        return summed(source, of_one)

    def _mean(
        self, spectrum: Any, detector: Detector, rows: Any, energy: Array, weights: Array
    ) -> Array:
        local, factor = detector.to_local(energy)
        return jax.ops.segment_sum(weights * factor * spectrum(local), rows, self.size)

    def _rule(
        self, rows: Any, low: Array, high: Array, nodes: Any, weights: Any
    ) -> tuple[Array, Array]:
        """Energies, and their weights in the mean over a bin, for the part `low` to `high`."""
        width = jnp.asarray(self.high - self.low)[rows]
        span = jnp.log(high / low)
        energy = low * jnp.exp(span * nodes)
        in_bin = weights * energy * span / jnp.where(width > 0, width, 1)
        return energy, jnp.where(width > 0, in_bin, weights)

    def _around_edge(self, model: Model, detector: Detector) -> tuple[Any, Array, Array]:
        """Rows, energies and weights of a rule that stops at the cooling edge.

        It moves with the age and the field, and so keeps their derivatives right.
        """
        low, high = jnp.asarray(self.low)[self.rows], jnp.asarray(self.high)[self.rows]
        edge = detector.to_measured(cooled_energy(model, jnp.asarray(model.e_max)))
        top = jnp.clip(edge, low, high)
        if model.history.is_continuous:
            top = jnp.where(edge > low, top, high)
        # The flux ends as a fractional power, so nodes crowd towards a nearby edge.
        gap = jnp.log(jnp.maximum(edge, top) / top) / (jnp.log(high / low) + 1e-6)
        crowding = jnp.where(edge > low, 1 / (1 + (4 * gap) ** 2), 0.0)
        nodes = self.nodes + crowding * self.nodes * (1 - self.nodes)
        weights = self.weights * (1 + crowding * (1 - 2 * self.nodes))
        below = (self.rows, *self._rule(self.rows, low, top, nodes, weights))
        if not model.history.is_continuous:
            return below
        rows, energy, weights = map(jnp.append, below, self._above_edge(edge))
        return rows, energy, weights

    def _above_edge(self, edge: Array) -> tuple[Array, Array, Array]:
        """Continuous injection goes on above the edge, so more nodes cover the rest of its bin."""
        highs = jnp.asarray(self.high)
        is_cut = (self.low < edge) & (edge < highs)
        nodes, weights = gauss_rule(6)
        rows = jnp.full(len(nodes), jnp.argmax(is_cut))
        start = jnp.where(is_cut[rows], edge, highs[rows])
        shares = jnp.where(is_cut[rows], 2 * nodes * weights, 0.0)
        return rows, *self._rule(rows, start, highs[rows], nodes**2, shares)


class PhotonFlux(Signal):
    energy: Any  # GeV
    aperture: Any  # degrees, or None for the whole halo
    process: Process = setting()

    @property
    def size(self) -> int:
        return len(self.energy)

    def at_points(self, x: np.ndarray) -> Self:
        return self.with_own({"energy": x})

    @property
    def uses_diffusion(self) -> bool:
        return self.aperture is not None

    def value(self, source: Model, detector: Detector, solver: Solver) -> Array:
        true, factor = detector.to_local(self.energy)
        if self.aperture is None:
            return factor * whole_flux(source, true, self.process)
        return factor * cone_flux(source, true, self.aperture, self.process, solver)


class RingBrightness(Signal):
    """Surface brightness, averaged over rings."""

    energy: Any  # (1,), GeV
    up_to: Any  # (1,), or None for a single energy
    angles: Any  # (rings, nodes), radians
    weights: Any
    psf: Any  # radians, or None
    process: Process = setting()

    @property
    def size(self) -> int:
        return len(self.angles)

    def at_points(self, x: np.ndarray) -> Self:
        angles = np.broadcast_to(np.radians(x)[:, None], self.angles.shape)
        return self.with_own({"angles": angles})

    def value(self, source: Model, detector: Detector, solver: Solver) -> Array:
        scale = detector.energy_scale
        up_to = None if self.up_to is None else scale * self.up_to
        halo = make_halo(source, scale * self.energy, self.process, solver, up_to)
        means = jnp.sum(halo.smeared(self.angles, self.psf)[0] * self.weights, axis=-1)
        return scale * means if up_to is None else means


class DiffusionAngle(Signal):
    energy: Any  # (1,), GeV

    @property
    def size(self) -> int:
        return 1

    def value(self, source: Model, detector: Detector, solver: Solver) -> Array:
        return fitted_angle(source, detector.energy_scale * self.energy, solver)


class OfPulsar(Signal):
    """A signal of one pulsar in a population."""

    signal: Signal
    row: Any  # its place among the population's names

    @property
    def size(self) -> int:
        return self.signal.size

    def at_points(self, x: np.ndarray) -> Self:
        return type(self)(self.signal.at_points(x), self.row)

    @property
    def uses_diffusion(self) -> bool:
        return self.signal.uses_diffusion

    def value(self, source: Population, detector: Detector, solver: Solver) -> Array:
        return self.signal.value(source.at_row(self.row), detector, solver)
