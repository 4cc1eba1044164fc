"""Photons from one pulsar's halo: spectra, radial profiles, and published summary values."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.components.flux import FluxModel
from jaxprop.datasets.dataset import Dataset, Detector, ModelTerm, PlotAxes, PlotPoints
from jaxprop.datasets.particles import NO_SKY_DIRECTION
from jaxprop.datasets.statistic import ChiSquare
from jaxprop.model.diffusion import DIFFUSION_PARAMETERS
from jaxprop.model.model import Model
from jaxprop.model.population import Source, pulsar_model
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.observables.checks import (
    absorption_warnings,
    burst_photon_warnings,
    flux_lost_to_e_max,
)
from jaxprop.observables.emission import (
    BOTH_PROCESSES,
    INVERSE_COMPTON,
    SYNCHROTRON,
    Process,
    process_for,
)
from jaxprop.observables.halo import make_halo, solve_pairs
from jaxprop.observables.photons import count_pairs, enclosed_flux, fitted_angle, whole_halo_flux
from jaxprop.parameters.part import setting
from jaxprop.runtime.latex import unit_in_latex
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number
from jaxprop.units import PHOTON_FLUX_UNIT, energy_flux_unit, energy_label

PHOTON_SPECTRUM = "photons"  # the `spectrum_name` of all fluxes from radio to gamma rays
ANGLE_LABEL = r"Angle from the pulsar $\theta$ [deg]"
_COMPACT_ABOVE = 1e3  # GeV; the pairs behind lower gamma rays spread over the pulsar's distance
WHOLE_HALO = "the whole halo's flux does not depend on diffusion"


def unused_by_whole_halo(model: Model) -> dict[str, str]:
    """All that decides where the pairs go, but not how many there are or how they shine."""
    if model.b_inner is not None:
        return {}
    of_parts = [*model.diffusion.settable_names(), *model.motion.settable_names()]
    solver = [] if model.losses.is_discrete else ["solver"]
    names = ["diffusion", "motion", *DIFFUSION_PARAMETERS, *of_parts, *solver]
    return dict.fromkeys(names, WHOLE_HALO)


def aperture_warnings(data: Any, below: float) -> list[str]:
    """For a flux of photons with no aperture, if it has points `below` this energy in GeV."""
    if data.aperture is not None or data.energy.min() >= below:
        return []
    return [
        f"{data.source or data.name}: it has no aperture, so it is taken as the whole halo's flux. "
        "Below a few TeV, that can be several times what any aperture holds; give the radius "
        "that was observed with --aperture."
    ]


class PairDensity(ModelTerm):
    lowest: Any  # GeV: of the pairs that are wanted

    def solve(self, source: Model, detector: Detector, solver: Solver) -> Array:
        return solve_pairs(source, solver, self.lowest)


class PairNumber(ModelTerm):
    def solve(self, source: Model, detector: Detector, solver: Solver) -> Array:
        return count_pairs(source, solver)

    def is_cheap(self, medium: Model) -> bool:
        return medium.b_inner is None and not medium.losses.is_discrete


class Photons(Dataset):
    """What all data on a halo share. `process` is the emission that their energies need."""

    counts, is_proportional, draws_whole_curve = ("photons",), True, True

    process: Process = setting()

    @classmethod
    def fields_from(cls, data: Any) -> dict[str, Any]:
        return super().fields_from(data) | {"process": process_for(data.energy)}

    @property
    def uses_diffusion(self) -> bool:
        return True

    def shared_term(self, detector: Detector) -> ModelTerm:
        if not self.uses_diffusion:
            return PairNumber(pulsar_index=self.pulsar_index)
        lowest = self.process.min_pair_energy(detector.energy_scale * self.photon_energies)
        return PairDensity(lowest, pulsar_index=self.pulsar_index)

    def is_cheap(self, medium: Model) -> bool:
        return medium.is_spherical or not self.uses_diffusion

    @property
    def photon_energies(self) -> Number:
        """In GeV, as measured: those of its prediction, or where each band begins."""
        return self.energy

    def unused_settings(self, medium: Model) -> dict[str, str]:
        reason = "it is for charged particles, and no data set holds them"
        unused = NO_SKY_DIRECTION | dict.fromkeys(
            ["galaxy", *medium.galaxy.settable_names()], reason
        )
        if self.uses_diffusion:
            return unused
        return unused | unused_by_whole_halo(medium)

    def input_warnings(self, source: Source) -> list[str]:
        model = pulsar_model(source, self.pulsar_index)
        messages = burst_photon_warnings(model, self.energy, self.process)
        messages += absorption_warnings(model, np.append(self.energy, self.highest_energy))
        return messages + (model.diffusion.halo_warnings(model) if self.uses_diffusion else [])

    @property
    def highest_energy(self) -> float:
        """In GeV, of the photons that its prediction uses."""
        return self.e_high.max()

    def e_max_effect(self, source: Source) -> float:
        model = pulsar_model(source, self.pulsar_index)
        return flux_lost_to_e_max(model, self.highest_energy, self.process)

    def plot_points(self) -> PlotPoints:
        return super().plot_points()._replace(label=self.data.name)


def photon_axes(unit: str | None = None) -> PlotAxes:
    """E² dN/dE against E in GeV. `unit` is that of an energy flux, or of its energy alone."""
    factor, unit = energy_flux_unit("erg" if unit is None else unit)
    y_label = rf"$E_\gamma^2\,dN/dE_\gamma$ [{unit_in_latex(unit)}]"
    return PlotAxes(y_label, r"Photon energy $E_\gamma$", power=2, y_factor=factor)


class PhotonSpectrum(Photons):
    """What fluxes of photons share: all those of one pulsar are drawn in one broadband panel."""

    aperture: Any = None  # degrees; None for the whole halo

    @property
    def spectrum_name(self) -> str:
        return PHOTON_SPECTRUM

    def for_curve(self, x: np.ndarray) -> Dataset:
        if process_for(x) == INVERSE_COMPTON:
            return self
        return BroadbandFlux(
            BOTH_PROCESSES, self.aperture, energy=x, pulsar_index=self.pulsar_index
        )

    @property
    def title(self) -> str:
        return "Photons"

    def axes(self) -> PlotAxes:
        return photon_axes()


class GammaRayFlux(PhotonSpectrum):
    """dN/dE at each point's energy: of the whole halo, or within an aperture."""

    quantity, unit, options = "gamma-flux", PHOTON_FLUX_UNIT, ("aperture",)

    @classmethod
    def fields_from(cls, data: Any) -> dict[str, Any]:
        return super().fields_from(data) | {"aperture": data.aperture}

    @property
    def uses_diffusion(self) -> bool:
        return self.aperture is not None

    @property
    def highest_energy(self) -> float:
        return self.energy.max()

    def input_warnings(self, source: Source) -> list[str]:
        return super().input_warnings(source) + aperture_warnings(self.data, _COMPACT_ABOVE)

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> Array:
        (pairs,), (true, factor) = shared, detector.to_interstellar(self.energy)
        if self.aperture is None:
            return factor * whole_halo_flux(source, pairs, true, self.process, solver)
        halo = make_halo(source, pairs, true, process=self.process, solver=solver)
        return factor * enclosed_flux(halo, self.aperture)

    def curve_grid(self) -> np.ndarray:
        return np.geomspace(self.e_low.min() / 1.5, 1.5 * self.e_high.max(), 40)

    def at_points(self, x: np.ndarray) -> Dataset:
        return self.replace_fields({"energy": x})


class XRayFlux(GammaRayFlux):
    """The same from radio to X-rays."""

    quantity = "x-ray-flux"


class BroadbandFlux(GammaRayFlux):
    """The same with its synchrotron and inverse-Compton components apart, for a curve."""

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> Any:
        def flux(process: Process) -> Array:
            alone = GammaRayFlux(process, self.aperture, energy=self.energy)
            return alone.solve(source, detector, solver, *shared)

        return {process.name: flux(process) for process in (SYNCHROTRON, INVERSE_COMPTON)}

    def predict(self, flux_model: FluxModel, detector: Detector, *solved: Any) -> dict[str, Array]:
        return {"total": sum(solved[0].values()), **solved[0]}


class SurfaceBrightness(Photons):
    """A radial profile at one energy or in one band, averaged over each ring."""

    quantity, options = "surface-brightness", ("angle", "psf")

    angles: Any = None  # (rings, nodes), radians
    weights: Any = None
    psf: Any = None  # radians, or None
    is_band: bool = setting(False)

    @classmethod
    def value_unit(cls, data: Any) -> str:
        return f"{PHOTON_FLUX_UNIT} sr-1" if data.e_low is None else "cm-2 s-1 sr-1"

    @classmethod
    def fields_from(cls, data: Any) -> dict[str, Any]:
        fields, (low, high) = super().fields_from(data), data.angle_bins()
        nodes, weights = gauss_rule(6 if np.any(high > low) else 1)
        angles = np.radians(low[:, None] + (high - low)[:, None] * nodes)
        areas = np.sin(angles) * weights
        return fields | {
            "angles": angles,
            "weights": areas / areas.sum(axis=1, keepdims=True),
            "psf": None if data.psf is None else np.radians(data.psf),
            "is_band": bool(fields["e_high"][0] > fields["e_low"][0]),
        }

    @property
    def photon_energies(self) -> Number:
        return self.e_low

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> Array:
        (pairs,), scale = shared, detector.energy_scale
        up_to = scale * self.e_high[:1] if self.is_band else None
        halo = make_halo(
            source, pairs, scale * self.e_low[:1], up_to, process=self.process, solver=solver
        )
        means = jnp.sum(halo.convolved(self.angles, self.psf)[0] * self.weights, axis=-1)
        return means if self.is_band else scale * means

    def curve_grid(self) -> np.ndarray:
        outermost = self.data.angle_bins()[1].max()
        return np.linspace(outermost / 100, outermost, 100)

    def at_points(self, x: np.ndarray) -> Dataset:
        # A batch keeps the shape of the data's quadrature, and so their compilation.
        shape = self.angles.shape if len(x) == self.curve_batch else (len(x), 1)
        fields = {
            name: np.resize(vars(self)[name], len(x)) for name in ("energy", "e_low", "e_high")
        }
        fields["angles"] = np.broadcast_to(np.radians(x)[:, None], shape)
        return self.replace_fields(fields | {"weights": np.full(shape, 1 / shape[1])})

    @property
    def title(self) -> str:
        band = (self.e_low[0], self.e_high[0]) if self.is_band else self.energy[:1]
        return f"Profile, {energy_label(*band)}"

    def axes(self) -> PlotAxes:
        unit = ("" if self.is_band else "GeV$^{-1}$ ") + "cm$^{-2}$ s$^{-1}$ sr$^{-1}$"
        return PlotAxes(f"Surface brightness $I$ [{unit}]", ANGLE_LABEL, x_scale="linear")


class DiffusionAngle(ModelTerm):
    energy: Any  # (1,), GeV

    def shared_term(self, detector: Detector) -> ModelTerm:
        lowest = INVERSE_COMPTON.min_pair_energy(detector.energy_scale * self.energy)
        return PairDensity(lowest, pulsar_index=self.pulsar_index)

    def is_cheap(self, medium: Model) -> bool:
        return medium.is_spherical

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> Array:
        (pairs,), energy = shared, detector.energy_scale * self.energy
        return fitted_angle(
            make_halo(source, pairs, energy, process=INVERSE_COMPTON, solver=solver)
        )


class SummaryValues(PhotonSpectrum):
    """A `HaloSummary`: the power law that fits its band best in log-log, and θ_d at its pivot."""

    quantity, is_tabular = "halo-summary", False

    nodes: Any = None  # GeV
    regression: Any = None  # (2, nodes): from ln flux there to ln flux at the pivot, and −index
    names: tuple[str, ...] = setting(())

    @classmethod
    def select(cls, data: Any, min_energy: float, max_energy: float | None) -> Any:
        return data

    @classmethod
    def fields_from(cls, data: Any) -> dict[str, Any]:
        (low, high), (fractions, weights) = data.band, gauss_rule(4)
        nodes = low * (high / low) ** fractions
        design = np.vander(np.log(nodes / data.pivot), 2, increasing=True)
        return {
            "energy": np.array([float(data.pivot)]),
            "e_low": np.array([float(low)]),
            "e_high": np.array([float(high)]),
            "statistic": ChiSquare(data.value, 1 / data.error, 1 / data.error, None),
            "process": process_for(data.pivot),
            "nodes": nodes,
            "regression": np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights),
            "names": data.labels,
        }

    @property
    def terms(self) -> tuple[ModelTerm, ...]:
        angle = DiffusionAngle(self.energy, pulsar_index=self.pulsar_index)
        return (self.at_points(self.nodes), *([angle] if self.uses_diffusion else []))

    @property
    def uses_diffusion(self) -> bool:
        return "theta_d" in self.names

    def predict(self, flux_model: FluxModel, detector: Detector, *solved: Any) -> dict[str, Array]:
        log_flux, log_derivative = jnp.sum(self.regression * jnp.log(solved[0]), axis=1)
        values = {"flux": jnp.exp(log_flux), "index": -log_derivative}
        if self.uses_diffusion:
            values["theta_d"] = solved[1][0]
        return {"total": jnp.stack([values[name] for name in self.names])}

    def normalised(self, prediction: dict[str, Array], factor: Number) -> dict[str, Array]:
        return super().normalised(
            prediction, jnp.where(np.array(self.names) == "flux", factor, 1.0)
        )

    @property
    def is_limit(self) -> np.ndarray:
        return np.zeros(len(self.names), bool)

    def simulate(self, truth: np.ndarray, draws: np.ndarray, error_scale: float) -> Any:
        error = error_scale * self.data.error
        value = self.clipped(truth + draws * error, 1e-6 * error, np.inf)
        pairs = dict(zip(self.names, zip(value, error, strict=True), strict=True))
        return dataclasses.replace(self.data, source="mock", **pairs)

    def curve_grid(self) -> np.ndarray:
        return np.geomspace(self.e_low[0] / 4, self.e_high[0] * 2.5, 24)

    @property
    def curve_batch(self) -> int:
        return len(self.nodes)

    def at_points(self, x: np.ndarray) -> Dataset:
        return GammaRayFlux(self.process, energy=x, pulsar_index=self.pulsar_index)

    @property
    def point_names(self) -> tuple[str, ...]:
        return self.names

    def plot_points(self) -> PlotPoints:
        flux, error = np.reshape(self.data.flux or (), (2, -1))
        no_limits = np.zeros(len(flux), bool)
        return PlotPoints(
            self.energy[: len(flux)], flux, np.stack([error, error]), no_limits, self.data.name
        )

    def plot_band(self) -> np.ndarray | None:
        if self.data.flux is None or self.data.index is None:
            return None
        (flux, flux_error), (index, index_error) = self.data.flux, self.data.index
        energy = np.geomspace(self.e_low[0], self.e_high[0], 30)
        line = flux * (energy / self.data.pivot) ** -index
        error = np.hypot(flux_error / flux, index_error * np.log(energy / self.data.pivot))
        return np.stack([energy, line * (1 - error), line * (1 + error)])
