"""How each kind of data set is drawn: its axes and points, and where its model's curve lies."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from jaxprop.datasets.dataset import Dataset, PlotAxes
from jaxprop.datasets.diffuse import DiffuseIntensity
from jaxprop.datasets.dipole import Dipole
from jaxprop.datasets.identity import pulsar_of
from jaxprop.datasets.particles import EnergyBins, ParticleFlux
from jaxprop.datasets.photons import (
    BroadbandFlux,
    GammaRayFlux,
    Photons,
    SurfaceBrightness,
)
from jaxprop.datasets.templates import SummaryValues
from jaxprop.observables.emission import BOTH_PROCESSES, INVERSE_COMPTON, process_for
from jaxprop.runtime.latex import unit_in_latex
from jaxprop.units import energy_flux_unit, energy_label

FLUX_LABEL = r"$E^3\,\Phi$ [GeV$^2$ m$^{-2}$ s$^{-1}$ sr$^{-1}$]"
ANGLE_LABEL = r"Angle from the pulsar $\theta$ [deg]"
PHOTON_SPECTRUM = "photons"  # the `spectrum` of all fluxes from radio to gamma rays


class PlotPoints(NamedTuple):
    """A data set's points, in its own units."""

    x: np.ndarray
    y: np.ndarray
    errors: np.ndarray  # (2, points): below and above
    is_limit: np.ndarray
    bins: np.ndarray  # (2, points): the edges in x


class View:
    """The view of any kind that has none of its own.

    Attributes:
        spectrum: the one that it samples, if any. Data sets of one spectrum share a panel.
        batch: how many points `at_points` takes, so that the terms keep their shapes.
        takes_whole_curve: whether it also takes any number of them, and is then quicker.
    """

    spectrum: str | None = None
    takes_whole_curve = False

    def __init__(self, dataset: Any) -> None:
        self.dataset, self.data, self.batch = dataset, dataset.data, len(dataset.energy)
        self.title = dataset.quantity.replace("-", " ").capitalize()

    @property
    def label(self) -> str:
        return self.data.name if "photons" in self.dataset.counts else self.data.label

    def axes(self) -> PlotAxes:
        return self.dataset.axes()

    def points(self) -> PlotPoints:
        data, errors = self.data, np.array(self.data.error_sides())
        if data.covariance is not None:
            errors = np.tile(np.sqrt(np.diag(data.covariance)), (2, 1))
        x, bins = data.energy, data.energy_bins()
        if data.angle is not None:
            x, bins = data.angle, data.angle_bins()
        return PlotPoints(x, data.value, errors, data.upper_limit, np.array(bins))

    def band(self) -> np.ndarray | None:
        """A measured band, such as a bow tie: x, and its lower and upper edge; or None."""
        return None

    def as_measured(self, total: np.ndarray) -> np.ndarray | None:
        """x and y of its prediction `total`, if that does not lie on the model's curve."""
        return None

    def grid(self) -> np.ndarray:
        """Where the model's curve is drawn. A value that belongs to a bin has no finer one."""
        energy = self.dataset.energy
        if np.any(self.dataset.e_high > self.dataset.e_low):
            return energy
        return np.geomspace(energy.min() / 1.5, 1.5 * energy.max(), 40)

    def for_grid(self, x: np.ndarray) -> "View":
        """What draws the curve on this grid, which may extend far beyond its own points."""
        return self

    def at_points(self, x: np.ndarray) -> Dataset:
        """What predicts the curve at these points of the grid."""
        if np.any(self.dataset.e_high > self.dataset.e_low):
            return self.dataset
        return self.dataset.replace_fields(dict.fromkeys(["energy", "e_low", "e_high"], x))


@singledispatch
def view_of(dataset: Dataset) -> View:
    return View(dataset)


@view_of.register(ParticleFlux)
class _Particles(View):
    def __init__(self, dataset: ParticleFlux) -> None:
        super().__init__(dataset)
        self.spectrum, self.batch = dataset.quantity, len(dataset.bins.low)

    def axes(self) -> PlotAxes:
        label, power = (FLUX_LABEL, 3) if self.dataset.unit else (self.title, 0)
        return PlotAxes(label, power=power, margin=8)

    def grid(self) -> np.ndarray:
        return np.geomspace(self.dataset.e_low.min(), 1.5 * self.dataset.e_high.max(), 240)

    def at_points(self, x: np.ndarray) -> Dataset:
        return type(self.dataset)(bins=EnergyBins.of(x, x), energy=x)


@view_of.register(Dipole)
class _Dipole(View):
    def __init__(self, dataset: Dipole) -> None:
        super().__init__(dataset)
        self.batch *= 2

    def axes(self) -> PlotAxes:
        return PlotAxes(r"Dipole amplitude $\delta$", margin=10)

    def grid(self) -> np.ndarray:
        return np.ravel([self.dataset.e_low, self.dataset.e_high * (1 - 1e-9)], order="F")

    def at_points(self, x: np.ndarray) -> Dataset:
        return type(self.dataset)(bins=self.dataset.bins, energy=x, rows=np.arange(len(x)) // 2)


def photon_axes(unit: str | None = None) -> PlotAxes:
    """E² dN/dE against E in GeV. `unit` is that of an energy flux, or of its energy alone."""
    factor, unit = energy_flux_unit("erg" if unit is None else unit)
    y_label = rf"$E_\gamma^2\,dN/dE_\gamma$ [{unit_in_latex(unit)}]"
    return PlotAxes(y_label, r"Photon energy $E_\gamma$", power=2, y_factor=factor)


@view_of.register(GammaRayFlux)
class _Photons(View):
    """All fluxes of one pulsar's photons are drawn in one broadband panel."""

    spectrum, takes_whole_curve = PHOTON_SPECTRUM, True

    def __init__(self, dataset: Photons) -> None:
        super().__init__(dataset)
        self.title = "Photons"

    def axes(self) -> PlotAxes:
        return photon_axes()

    def grid(self) -> np.ndarray:
        return np.geomspace(self.dataset.e_low.min() / 1.5, 1.5 * self.dataset.e_high.max(), 40)

    def for_grid(self, x: np.ndarray) -> View:
        if process_for(x) == INVERSE_COMPTON:
            return self
        return view_of(BroadbandFlux(**vars(self.dataset.flux_at(x, BOTH_PROCESSES))))

    def at_points(self, x: np.ndarray) -> Dataset:
        return self.dataset.replace_fields({"energy": x})


@view_of.register(SummaryValues)
class _Summary(_Photons):
    def __init__(self, dataset: SummaryValues) -> None:
        super().__init__(dataset)
        self.batch = 8

    def points(self) -> PlotPoints:
        data, rows = self.data, np.array(self.data.labels) == "flux"
        x, errors = data.energy[: rows.sum()], np.stack([data.error[rows]] * 2)
        return PlotPoints(x, data.value[rows], errors, data.upper_limit[rows], np.stack([x] * 2))

    def as_measured(self, total: np.ndarray) -> np.ndarray | None:
        values, data = dict(zip(self.data.labels, total, strict=True)), self.data
        if "flux" not in values or (data.measured_through == "aperture" and data.flux):
            return None
        if "index" not in values:
            return np.array([data.energy, [values["flux"]]])
        energy = np.array([data.band[0], self.dataset.highest_energy])
        return np.stack([energy, values["flux"] * (energy / data.pivot) ** -values["index"]])

    def band(self) -> np.ndarray | None:
        if self.data.flux is None or self.data.index is None:
            return None
        (flux, flux_error), (index, index_error) = self.data.flux, self.data.index
        energy = np.geomspace(self.data.band[0], self.dataset.highest_energy, 30)
        line = flux * (energy / self.data.pivot) ** -index
        error = np.hypot(flux_error / flux, index_error * np.log(energy / self.data.pivot))
        return np.stack([energy, line * (1 - error), line * (1 + error)])

    def grid(self) -> np.ndarray:
        return np.geomspace(self.data.band[0] / 4, self.dataset.highest_energy * 2.5, 24)

    def at_points(self, x: np.ndarray) -> Dataset:
        return self.dataset.flux_at(x, self.dataset.process)


@view_of.register(DiffuseIntensity)
class _Diffuse(View):
    spectrum, takes_whole_curve = "diffuse-intensity", True

    def __init__(self, dataset: DiffuseIntensity) -> None:
        super().__init__(dataset)
        self.title = "Diffuse light, an upper bound"

    @property
    def label(self) -> str:
        return self.data.name

    def grid(self) -> np.ndarray:
        return np.geomspace(self.dataset.e_low.min() / 1.5, 1.2 * self.dataset.e_high.max(), 30)

    def at_points(self, x: np.ndarray) -> Dataset:
        return self.dataset.replace_fields(dict.fromkeys(["energy", "e_low", "e_high"], x))


@view_of.register(SurfaceBrightness)
class _Profile(View):
    takes_whole_curve = True

    def __init__(self, dataset: SurfaceBrightness) -> None:
        super().__init__(dataset)
        band = (dataset.e_low[0], dataset.e_high[0]) if dataset.is_band else dataset.energy[:1]
        self.title = f"Profile, {energy_label(*band)}"

    def axes(self) -> PlotAxes:
        unit = ("" if self.dataset.is_band else "GeV$^{-1}$ ") + "cm$^{-2}$ s$^{-1}$ sr$^{-1}$"
        return PlotAxes(f"Surface brightness $I$ [{unit}]", ANGLE_LABEL, x_scale="linear")

    def grid(self) -> np.ndarray:
        outermost = self.data.angle_bins()[1].max()
        return np.linspace(outermost / 100, outermost, 100)

    def at_points(self, x: np.ndarray) -> Dataset:
        # A batch keeps the shape of the data's quadrature, and so their compilation.
        own, shape = vars(self.dataset), self.dataset.angles.shape
        shape = shape if len(x) == self.batch else (len(x), 1)
        fields = {name: np.resize(own[name], len(x)) for name in ("energy", "e_low", "e_high")}
        fields["angles"] = np.broadcast_to(np.radians(x)[:, None], shape)
        return self.dataset.replace_fields(fields | {"weights": np.full(shape, 1 / shape[1])})


def panel_rows(views: Sequence[View], pulsars: Sequence[str]) -> list[list[int]]:
    """The indices of the data sets in each panel of a figure, for a model with these pulsars."""
    panels: dict[object, list[int]] = {}
    for row, view in enumerate(views):
        pulsar = pulsar_of(view.data, pulsars) if len(pulsars) > 1 else None
        panels.setdefault((view.spectrum, pulsar) if view.spectrum else row, []).append(row)
    return list(panels.values())
