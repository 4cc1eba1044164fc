"""What the model predicts for each kind of data set.

A prediction has two stages: `signal` needs the solver, while `components` is cheap, and is all
that changes with the efficiency or a background.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.data.measurement import DataSet, HaloSummary, Measurement
from jaxprop.data.quantities import CHARGED
from jaxprop.likelihood.background import Environment
from jaxprop.model.history import Burst
from jaxprop.model.model import Model
from jaxprop.model.part import Number, Part, setting
from jaxprop.model.population import Source, summed
from jaxprop.observables.gamma import cone_flux, fitted_angle, make_halo, whole_flux
from jaxprop.observables.pairs import one_flux
from jaxprop.quadrature import gauss_rule
from jaxprop.solvers.cooling.track import cooled_energy
from jaxprop.solvers.solver import Solver


class Prediction(Part):
    def signal(self, source: Source, environment: Environment, solver: Solver) -> Array:
        """The pulsars' part, shape (points,)."""
        raise NotImplementedError

    def components(self, signal: Array, gain: Number, environment: Environment) -> dict[str, Array]:
        """The "total" and its parts, with the efficiency multiplied by `gain`."""
        return {"total": gain * signal}


class ChargedPrediction(Prediction):
    """Modulated fluxes, averaged over bins. A bin of no width is a point."""

    low: Any
    high: Any
    rows: Any  # the bin of each quadrature node
    nodes: Any
    weights: Any
    quantity: str = setting()

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray, quantity: str) -> Self:
        counts = np.where(high > low, 2 + np.log(high / low) // 0.08, 1).clip(max=24).astype(int)
        nodes, weights = np.concatenate([gauss_rule(count) for count in counts], axis=1)
        return cls(low, high, np.repeat(np.arange(len(low)), counts), nodes, weights, quantity)

    def _rule(
        self, rows: Any, low: Array, high: Array, nodes: Any, weights: Any
    ) -> tuple[Array, Array]:
        """Energies, and their weights in the mean over a bin, for the part `low` to `high`."""
        width = jnp.asarray(self.high - self.low)[rows]
        span = jnp.log(high / low)
        energy = low * jnp.exp(span * nodes)
        return energy, jnp.where(
            width > 0, weights * energy * span / jnp.where(width > 0, width, 1), weights
        )

    def _add_up(self, rows: Any, values: Array) -> Array:
        return jax.ops.segment_sum(values, rows, num_segments=len(self.low))

    def signal(self, source: Source, environment: Environment, solver: Solver) -> Array:
        def one(model: Model) -> Array:
            rows, energy, weights = self._around_edge(model, environment, solver)
            local, factor = environment.to_local(energy)
            return self._add_up(rows, weights * factor * one_flux(model, local, solver))

        return summed(source, one)

    def _around_edge(self, model: Model, environment: Environment, solver: Solver) -> tuple:
        """A rule that stops at the cooling edge, so that it moves with the age and the field."""
        rows, lows, highs = self.rows, jnp.asarray(self.low), jnp.asarray(self.high)
        low, high = lows[rows], highs[rows]
        if not solver.has_sharp_edge:
            return rows, *self._rule(rows, low, high, self.nodes, self.weights)
        edge = environment.to_measured(cooled_energy(model, jnp.asarray(model.e_max)))
        burst = isinstance(model.history, Burst)
        top = (
            jnp.clip(edge, low, high)
            if burst
            else jnp.where(edge > low, jnp.minimum(edge, high), high)
        )
        # The flux ends as a fractional power, so nodes crowd towards a nearby edge.
        gap = jnp.log(jnp.maximum(edge, top) / top) / (jnp.log(high / low) + 1e-6)
        crowding = jnp.where(edge > low, 1 / (1 + (4 * gap) ** 2), 0.0)
        nodes = self.nodes + crowding * self.nodes * (1 - self.nodes)
        weights = self.weights * (1 + crowding * (1 - 2 * self.nodes))
        energy, weights = self._rule(rows, low, top, nodes, weights)
        if burst:
            return rows, energy, weights
        # Continuous injection goes on above the edge: a few more nodes cover the rest of its bin.
        cut = (lows < edge) & (edge < highs)
        row, (x, w) = jnp.full(6, jnp.argmax(cut)), gauss_rule(6)
        start = jnp.where(cut[row], edge, highs[row])
        rest, shares = self._rule(row, start, highs[row], x**2, 2 * x * w * cut[row])
        return jnp.append(rows, row), jnp.append(energy, rest), jnp.append(weights, shares)

    def components(self, signal: Array, gain: Number, environment: Environment) -> dict[str, Array]:
        low, high = jnp.asarray(self.low)[self.rows], jnp.asarray(self.high)[self.rows]
        energy, weights = self._rule(self.rows, low, high, self.nodes, self.weights)
        local, factor = environment.to_local(energy)
        parts = {"pulsar": gain * signal * (2 if self.quantity == "all-electrons" else 1)}
        if self.quantity != "electrons":
            parts["secondaries"] = self._add_up(
                self.rows, weights * factor * environment.secondaries(local)
            )
        if self.quantity != "positrons":
            parts["primaries"] = self._add_up(
                self.rows, weights * factor * environment.primaries(local)
            )
        if self.quantity == "positron-fraction":
            everything = parts.pop("primaries") + parts["secondaries"] + 2 * parts["pulsar"]
            parts = {name: part / everything for name, part in parts.items()}
        return {"total": sum(parts.values()), **parts}


class GammaPrediction(Prediction):
    energy: Any
    aperture: Any

    def signal(self, source: Any, environment: Environment, solver: Solver) -> Array:
        if self.aperture is None:
            return whole_flux(source, self.energy)
        return cone_flux(source, self.energy, self.aperture, solver)


class ProfilePrediction(Prediction):
    """Surface brightness, averaged over rings."""

    energy: Any  # (1,)
    up_to: Any  # (1,) or None
    angles: Any  # (rings, nodes), radians
    weights: Any
    psf: Any

    @classmethod
    def of(cls, data: Measurement, low: np.ndarray, high: np.ndarray) -> Self:
        nodes, weights = gauss_rule(6 if np.any(high > low) else 1)
        angles = np.radians(low[:, None] + (high - low)[:, None] * nodes)
        areas = np.sin(angles) * weights
        first, last = (edge[:1] for edge in data.energy_bins())
        psf = None if data.psf is None else np.radians(data.psf)
        return cls(
            first, last if last > first else None, angles, areas / areas.sum(1)[:, None], psf
        )

    def signal(self, source: Any, environment: Environment, solver: Solver) -> Array:
        halo = make_halo(source, self.energy, solver, self.up_to)
        return jnp.sum(halo.smeared(self.angles, self.psf)[0] * self.weights, axis=-1)


class SummaryPrediction(Prediction):
    """The flux and index of the power law that fits the band best in log-log, and θ_d."""

    pivot: Any  # (1,)
    energy: Any
    line: Any  # (2, energies): from ln flux to ln flux at the pivot, and to the slope
    labels: tuple[str, ...] = setting()

    @classmethod
    def of(cls, data: HaloSummary) -> Self:
        nodes, weights = gauss_rule(4)
        energy = data.band[0] * (data.band[1] / data.band[0]) ** nodes
        design = np.vander(np.log(energy / data.pivot), 2, increasing=True)
        line = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
        return cls(np.array([float(data.pivot)]), energy, line, data.labels)

    def signal(self, source: Any, environment: Environment, solver: Solver) -> Array:
        level, slope = jnp.sum(self.line * jnp.log(whole_flux(source, self.energy)), axis=1)
        values = {"flux": jnp.exp(level), "index": -slope}
        if "theta_d" in self.labels:
            values["theta_d"] = fitted_angle(source, self.pivot, solver)[0]
        return jnp.stack([values[label] for label in self.labels])

    def components(self, signal: Array, gain: Number, environment: Environment) -> dict[str, Array]:
        return {"total": jnp.where(np.array(self.labels) == "flux", gain, 1.0) * signal}


def prediction_for(data: DataSet) -> Prediction:
    if isinstance(data, HaloSummary):
        return SummaryPrediction.of(data)
    if data.quantity in CHARGED:
        return ChargedPrediction.of(*data.energy_bins(), data.quantity)
    if data.angle is not None:
        return ProfilePrediction.of(data, *data.angle_bins())
    return GammaPrediction(data.energy, data.aperture)


def curve_for(data: DataSet, points: int = 240) -> tuple[np.ndarray, Prediction]:
    """A fine grid across the data, in GeV or degrees, and the prediction on it."""
    if isinstance(data, HaloSummary):
        energy = np.geomspace(data.band[0] / 4, data.band[1] * 2.5, 24)
        return energy, GammaPrediction(energy, None)
    if data.angle is not None:
        top = data.angle_bins()[1].max()
        angle = np.linspace(top / 100, top, 100)
        return angle, ProfilePrediction.of(data, angle, angle)
    low, high = data.energy_bins()
    if data.quantity in CHARGED:
        energy = np.geomspace(low.min(), 1.5 * high.max(), points)
        return energy, ChargedPrediction.of(energy, energy, data.quantity)
    energy = np.geomspace(low.min() / 1.5, 1.5 * high.max(), 40)
    return energy, GammaPrediction(energy, data.aperture)
