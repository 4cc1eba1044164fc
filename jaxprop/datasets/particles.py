"""Electrons and positrons at Earth: their fluxes, and the positron fraction."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.components.flux import Component, FluxModel, Pulsars
from jaxprop.datasets.dataset import Dataset, Detector, ModelTerm
from jaxprop.diagnostics import Diagnostic
from jaxprop.model.model import Model
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.numerics.underflow import quotient
from jaxprop.observables.galactic import SPECIES
from jaxprop.typing import Given, Number, PyTree
from jaxprop.units import CHARGED_FLUX_UNIT

NO_SKY_DIRECTION = {"position_angle": "no data set depends on the direction on the sky"}
NO_DIFFUSE_LIGHT = {"scale_height": "it is for the diffuse light, and no data set holds that"}
NO_PHOTONS = NO_DIFFUSE_LIGHT | {"absorption": "it is for photons, and no data set holds them"}
_NODE_BLOCK = 32  # a rule is padded to a multiple of this, so that like data share a compilation
_WIDTH_PER_NODE = 0.08  # of a bin, in ln E
_MAX_NODES_PER_BIN = 24


class EnergyBins(ModelTerm):
    """A quadrature rule for averages over bins. A bin of no width is a point.

    All arrays have one length. Bins and nodes past the real ones are padding, and give zero.
    A bin's nodes are consecutive.
    """

    low: Number  # per bin, GeV
    high: Number
    first: Number  # per bin: its first node,
    counts: Number  # and how many it has
    rows: Number  # per node: its bin,
    nodes: Number  # its position from 0 to 1 in ln E,
    weights: Number  # and its weight

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray) -> Self:
        counts = np.where(high > low, 2 + np.log(high / low) // _WIDTH_PER_NODE, 1)
        counts = np.minimum(counts, _MAX_NODES_PER_BIN).astype(int)
        nodes, weights = np.concatenate([gauss_rule(count) for count in counts], axis=1)
        rows = np.repeat(np.arange(len(low)), counts)
        size = len(nodes) + -len(nodes) % _NODE_BLOCK

        def padded(array: np.ndarray, fill: float) -> np.ndarray:
            return np.pad(array, (0, size - len(array)), constant_values=fill)

        return cls(
            low=padded(low, low[0]),
            high=padded(high, low[0]),
            first=padded(np.cumsum(counts) - counts, 0),
            counts=padded(counts, 0),
            rows=padded(rows, 0),
            nodes=padded(nodes, 0.5),
            weights=padded(weights, 0),
        )

    def evaluate(
        self, flux_model: FluxModel, detector: Detector, *_: PyTree
    ) -> dict[str, dict[str, Array]]:
        """The averaged flux of each component, by its name and then by species."""
        return {
            each.name: self.averages_of(each, flux_model, detector, each.species)
            for each in flux_model.components
        }

    def pieces(self, flux_model: FluxModel) -> list[FluxModel]:
        shards = flux_model.source.shards()
        return [flux_model.replace_fields({"pulsars": Pulsars(shard)}) for shard in shards]

    def joined(self, values: Sequence[PyTree]) -> PyTree:
        pulsars = jax.tree.map(lambda *parts: sum(parts), *(each[Pulsars.name] for each in values))
        return values[0] | {Pulsars.name: pulsars}

    def averages_of(
        self,
        component: Component,
        flux_model: FluxModel,
        detector: Detector,
        species: Sequence[str],
    ) -> dict[str, Array]:
        average = partial(self.average, detector)
        return component.bin_averages(average, flux_model.medium, species, flux_model.solver)

    def cost(self, flux_model: FluxModel) -> int:
        solves = len(flux_model.source.names) + len(flux_model.expensive_part().backgrounds)
        return solves * flux_model.solver.cost(flux_model.medium, len(self.low))

    def average(
        self,
        detector: Detector,
        spectrum: Callable[[Array], Array],
        edge: Number = None,
        continues: bool = False,
    ) -> Array:
        """An interstellar `spectrum(energy)`, modulated and averaged over each bin.

        It is smooth but for a cooling `edge` (GeV), above which it is 0 unless it `continues`.
        """
        low, high = jnp.asarray(self.low)[self.rows], jnp.asarray(self.high)[self.rows]
        if edge is None:
            rule = (self.rows, *self._rule(self.rows, low, high, self.nodes, self.weights))
        else:
            rule = self._around_edge(low, high, detector.to_measured(edge), continues)
        rows, energy, weights = rule
        interstellar, factor = detector.to_interstellar(energy)
        terms = (weights * factor * spectrum(interstellar).T).T  # it may have a further axis
        return self._sum_by_bin(terms, rows)

    def _sum_by_bin(self, terms: Array, rows: Number) -> Array:
        """Any `terms` after those of the bins' own nodes are from `_above_edge`.

        A GPU would add up a `segment_sum` in another order in every call.
        """
        size, place = len(self.low), np.arange(_MAX_NODES_PER_BIN)
        absent = len(terms) + np.arange(size * len(place)).reshape(size, -1)
        nodes = jnp.where(place < self.counts[:, None], self.first[:, None] + place, absent)
        sums = terms.at[nodes].get(mode="fill", fill_value=0, unique_indices=True).sum(axis=1)
        if len(terms) == size:
            return sums
        is_cut = (np.arange(size) == rows[-1]).reshape(-1, *(1,) * (terms.ndim - 1))
        return sums + jnp.where(is_cut, terms[size:].sum(axis=0), 0.0)

    def _rule(
        self, rows: Number, low: Array, high: Array, nodes: Number, weights: Number
    ) -> tuple[Array, Array]:
        """Energies, and their weights in the mean over a bin, for the part `low` to `high`."""
        width = jnp.asarray(self.high - self.low)[rows]
        span = jnp.log(high / low)
        energy = low * jnp.exp(span * nodes)
        in_bin = weights * energy * span / jnp.where(width > 0, width, 1)
        return energy, jnp.where(width > 0, in_bin, weights)

    def _around_edge(
        self, low: Array, high: Array, edge: Array, continues: bool
    ) -> tuple[Number, Array, Array]:
        """Rows, energies and weights of a rule that stops at the cooling edge.

        It moves with the age and the field, and so keeps their derivatives right.
        """
        top = jnp.clip(edge, low, high)
        if continues:
            top = jnp.where(edge > low, top, high)
        # The flux ends as a fractional power, so the nodes are graded towards a nearby edge.
        gap = jnp.log(jnp.maximum(edge, top) / top) / (jnp.log(high / low) + 1e-6)
        grading = jnp.where(edge > low, 1 / (1 + (4 * gap) ** 2), 0.0)
        nodes = self.nodes + grading * self.nodes * (1 - self.nodes)
        weights = self.weights * (1 + grading * (1 - 2 * self.nodes))
        below = (self.rows, *self._rule(self.rows, low, top, nodes, weights))
        if not continues:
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
        in_cut_bin = jnp.where(is_cut[rows], 2 * nodes * weights, 0.0)
        return rows, *self._rule(rows, start, highs[rows], nodes**2, in_cut_bin)


class ParticleFlux(Dataset):
    """The summed flux of the `species`, modulated and averaged over each bin."""

    unit, physical_range, is_proportional = CHARGED_FLUX_UNIT, (0.0, math.inf), True

    bins: EnergyBins = None  # type: ignore[assignment]

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
        return super().fields_from(data) | {"bins": EnergyBins.of(*data.energy_bins())}

    @property
    def terms(self) -> tuple[ModelTerm, ...]:
        return (self.bins,)

    def fluxes(
        self, flux_model: FluxModel, detector: Detector, solved: PyTree
    ) -> dict[str, dict[str, Array]]:
        """The flux in each bin: by component, and then by those of its species that are seen."""
        found = {}
        for component in flux_model.components:
            if seen := [each for each in component.species if each in self.species]:
                averages, factor = solved.get(component.name), 1.0
                if averages is None:
                    averages = self.bins.averages_of(component, flux_model, detector, seen)
                elif name := flux_model.factors.get(component.name):
                    factor = component.parameters()[name]
                size = len(self.energy)
                found[component.name] = {each: factor * averages[each][:size] for each in seen}
        return found

    def predict(
        self, flux_model: FluxModel, detector: Detector, *solved: PyTree
    ) -> dict[str, Array]:
        fluxes = self.fluxes(flux_model, detector, *solved)
        return _with_total({name: sum(flux.values()) for name, flux in fluxes.items()})

    def at_efficiency(self, solved: Sequence[PyTree], efficiency: Number) -> list[PyTree]:
        (scaled,) = super().at_efficiency([solved[0][Pulsars.name]], efficiency)
        return [solved[0] | {Pulsars.name: scaled}]

    def measured_species(self, others: Sequence[Dataset]) -> set[str]:
        # Of a sum of both species, the electrons are by far the larger part.
        return {self.species[-1]}

    def unused_settings(self, medium: Model) -> dict[str, str]:
        # The direction of motion decides how near a slab's boundary the pulsar was.
        return NO_PHOTONS | ({} if medium.galaxy.is_bounded else NO_SKY_DIRECTION)


def _with_total(components: dict[str, PyTree]) -> dict[str, Array]:
    return {"total": sum(components.values()), **components}


class PositronFlux(ParticleFlux):
    quantity, plausible_level = "positrons", (2, 45)
    species = counts = ("positrons",)


class ElectronFlux(ParticleFlux):
    quantity, plausible_level = "electrons", (20, 600)
    species = counts = ("electrons",)


class AllElectronFlux(ParticleFlux):
    quantity, plausible_level = "all-electrons", (10, 600)
    species = counts = SPECIES


class PositronFraction(ParticleFlux):
    """e⁺ / (e⁺ + e⁻), of the fluxes in each bin."""

    quantity, unit, physical_range = "positron-fraction", "", (0.0, 1.0)
    species = counts = SPECIES

    def predict(
        self, flux_model: FluxModel, detector: Detector, *solved: PyTree
    ) -> dict[str, Array]:
        fluxes = self.fluxes(flux_model, detector, *solved)
        both = sum(sum(flux.values()) for flux in fluxes.values())
        sources = [name for name in fluxes if "positrons" in fluxes[name]]
        return _with_total({name: quotient(fluxes[name]["positrons"], both) for name in sources})

    def measured_species(self, others: Sequence[Dataset]) -> set[str]:
        has_flux = any(other.counts == ("positrons",) for other in others)
        return set(SPECIES) if has_flux else {"positrons"}

    def fit_warnings(self, measured: Collection[str]) -> Iterator[Diagnostic]:
        if "electrons" not in measured:
            wording = "The fraction rests on a fixed electron background; add electron data."
            yield Diagnostic("fixed-electrons", wording)
