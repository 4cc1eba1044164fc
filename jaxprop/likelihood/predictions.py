"""What the model predicts for each kind of data set.

A prediction names the `signals` that it needs from the solver. Its `components` are cheap, and
are all that changes with the efficiency or a background.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.data.measurement import DataSet, HaloSummary, Measurement
from jaxprop.data.quantities import CHARGED
from jaxprop.likelihood.background import Environment
from jaxprop.likelihood.detector import Detector
from jaxprop.likelihood.signals import (
    BinnedFlux,
    DiffusionAngle,
    OfPulsar,
    PhotonFlux,
    RingBrightness,
)
from jaxprop.model.part import Number, Part, setting
from jaxprop.observables.processes import process_for
from jaxprop.quadrature import gauss_rule


class Prediction(Part):
    """One signal, as it is. The first signal of any prediction also draws its curve."""

    signals: tuple[Any, ...]

    @property
    def is_charged(self) -> bool:
        return False

    def of_pulsar(self, row: int) -> Self:
        """The same, for the pulsar at this place in a population."""
        return self.with_own({"signals": tuple(OfPulsar(s, np.int32(row)) for s in self.signals)})

    def components(
        self, values: Sequence[Array], gain: Number, environment: Environment, detector: Detector
    ) -> dict[str, Array]:
        """The "total" and its parts, from the signals' `values`; `gain` scales the efficiency."""
        return {"total": detector.normalisation * gain * values[0]}


class ChargedPrediction(Prediction):
    bins: int = setting()
    quantity: str = setting()

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray, quantity: str) -> Self:
        return cls((BinnedFlux.of(low, high),), len(low), quantity)

    @property
    def is_charged(self) -> bool:
        return True

    def components(
        self, values: Sequence[Array], gain: Number, environment: Environment, detector: Detector
    ) -> dict[str, Array]:
        (binned,) = self.signals
        charges = 2 if self.quantity == "all-electrons" else 1
        parts = {"pulsar": charges * gain * values[0]}
        if self.quantity != "electrons":
            parts["secondaries"] = binned.mean_of(environment.secondaries, detector)
        if self.quantity != "positrons":
            parts["primaries"] = binned.mean_of(environment.primaries, detector)
        parts = {name: part[: self.bins] for name, part in parts.items()}
        if self.quantity == "positron-fraction":
            everything = parts.pop("primaries") + parts["secondaries"] + 2 * parts["pulsar"]
            parts = {name: part / everything for name, part in parts.items()}
        parts = {name: detector.normalisation * part for name, part in parts.items()}
        return {"total": sum(parts.values()), **parts}


class SummaryPrediction(Prediction):
    """The flux and index of the power law that fits the band best in log-log, and θ_d."""

    line: Any  # (2, energies): from ln flux to ln flux at the pivot, and to the slope
    labels: tuple[str, ...] = setting()

    @classmethod
    def of(cls, data: HaloSummary) -> Self:
        nodes, weights = gauss_rule(4)
        energy = data.band[0] * (data.band[1] / data.band[0]) ** nodes
        design = np.vander(np.log(energy / data.pivot), 2, increasing=True)
        line = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
        signals: list[Any] = [PhotonFlux(energy, None, process_for(data.pivot))]
        if "theta_d" in data.labels:
            signals.append(DiffusionAngle(np.array([float(data.pivot)])))
        return cls(tuple(signals), line, data.labels)

    def components(
        self, values: Sequence[Array], gain: Number, environment: Environment, detector: Detector
    ) -> dict[str, Array]:
        level, slope = jnp.sum(self.line * jnp.log(values[0]), axis=1)
        summary = {"flux": detector.normalisation * gain * jnp.exp(level), "index": -slope}
        if "theta_d" in self.labels:
            summary["theta_d"] = values[1][0]
        return {"total": jnp.stack([summary[label] for label in self.labels])}


def _in_rings(data: Measurement, low: np.ndarray, high: np.ndarray) -> Prediction:
    nodes, weights = gauss_rule(6 if np.any(high > low) else 1)
    angles = np.radians(low[:, None] + (high - low)[:, None] * nodes)
    areas = np.sin(angles) * weights
    first, last = (edge[:1] for edge in data.energy_bins())
    rings = RingBrightness(
        energy=first,
        up_to=last if last > first else None,
        angles=angles,
        weights=areas / areas.sum(axis=1, keepdims=True),
        psf=None if data.psf is None else np.radians(data.psf),
        process=process_for(data.energy),
    )
    return Prediction((rings,))


def prediction_for(data: DataSet) -> Prediction:
    if isinstance(data, HaloSummary):
        return SummaryPrediction.of(data)
    if data.quantity in CHARGED:
        return ChargedPrediction.of(*data.energy_bins(), data.quantity)
    if data.angle is not None:
        return _in_rings(data, *data.angle_bins())
    return Prediction((PhotonFlux(data.energy, data.aperture, process_for(data.energy)),))


def curve_for(data: DataSet, points: int = 240) -> tuple[np.ndarray, Prediction]:
    """A fine grid across the data, in GeV or degrees, and the prediction on it."""
    if isinstance(data, HaloSummary):
        energy = np.geomspace(data.band[0] / 4, data.band[1] * 2.5, 24)
        return energy, Prediction((PhotonFlux(energy, None, process_for(data.pivot)),))
    if data.angle is not None:
        top = data.angle_bins()[1].max()
        angle = np.linspace(top / 100, top, 100)
        return angle, _in_rings(data, angle, angle)
    low, high = data.energy_bins()
    if data.quantity in CHARGED:
        energy = np.geomspace(low.min(), 1.5 * high.max(), points)
        return energy, ChargedPrediction.of(energy, energy, data.quantity)
    energy = np.geomspace(low.min() / 1.5, 1.5 * high.max(), 40)
    return energy, Prediction((PhotonFlux(energy, data.aperture, process_for(data.energy)),))
