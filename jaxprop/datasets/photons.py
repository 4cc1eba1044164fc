"""Photons from one pulsar's halo: spectra, radial profiles, and published summary values."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.components.flux import FluxModel
from jaxprop.datasets.dataset import Dataset, Detector, ModelTerm
from jaxprop.datasets.particles import NO_SKY_DIRECTION
from jaxprop.diagnostics import Diagnostic
from jaxprop.model.diffusion import DIFFUSION_PARAMETERS
from jaxprop.model.model import Model, Source
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.observables.checks import flux_lost_to_e_max, photon_warnings
from jaxprop.observables.emission import INVERSE_COMPTON, SYNCHROTRON, Process, process_for
from jaxprop.observables.halo import make_halo, solve_pairs
from jaxprop.observables.photons import count_pairs, enclosed_flux, fitted_angle, whole_halo_flux
from jaxprop.parameters.part import setting
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Given, Number, PyTree
from jaxprop.units import PHOTON_FLUX_UNIT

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


def aperture_warnings(data: Given, below: float) -> list[Diagnostic]:
    """For a flux of photons with no aperture, if it has points `below` this energy in GeV."""
    if data.aperture is not None or data.energy.min() >= below:
        return []
    wording = (
        "{data}: it has no aperture, so it is taken as the whole halo's flux. Below a few TeV, "
        "that can be several times what any aperture holds; give the radius that was observed "
        "with --aperture."
    )
    return [Diagnostic("no-aperture", wording, "aperture", data=data.source or data.name)]


class PairDensity(ModelTerm):
    lowest: Number  # GeV: of the pairs that are wanted

    def solve(self, source: Model, detector: Detector, solver: Solver) -> Array:
        return solve_pairs(source, solver, self.lowest)


class PairNumber(ModelTerm):
    def solve(self, source: Model, detector: Detector, solver: Solver) -> Array:
        return count_pairs(source, solver)

    def is_cheap(self, medium: Model) -> bool:
        return medium.b_inner is None and not medium.losses.is_discrete


class Photons(Dataset):
    """What all data on a halo share. `process` is the emission that their energies need."""

    counts, is_proportional = ("photons",), True

    process: Process = setting()

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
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
        of_galaxy = ["galaxy", *medium.galaxy.settable_names()]
        unused = NO_SKY_DIRECTION | dict.fromkeys(of_galaxy, reason)
        if self.uses_diffusion:
            return unused
        return unused | unused_by_whole_halo(medium)

    def input_warnings(self, source: Source) -> Iterator[Diagnostic]:
        model, up_to = source.member_at(self.pulsar_index), self.highest_energy
        return photon_warnings(model, self.energy, self.process, self.uses_diffusion, up_to)

    @property
    def highest_energy(self) -> float:
        """In GeV, of the photons that its prediction uses."""
        return self.e_high.max()

    def e_max_effect(self, source: Source) -> float:
        model = source.member_at(self.pulsar_index)
        return flux_lost_to_e_max(model, self.highest_energy, self.process)


class GammaRayFlux(Photons):
    """dN/dE at each point's energy: of the whole halo, or within an aperture."""

    quantity, unit, options = "gamma-flux", PHOTON_FLUX_UNIT, ("aperture",)

    aperture: Number = None  # degrees; None for the whole halo

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
        return super().fields_from(data) | {"aperture": data.aperture}

    @property
    def uses_diffusion(self) -> bool:
        return self.aperture is not None

    @property
    def highest_energy(self) -> float:
        return self.energy.max()

    def input_warnings(self, source: Source) -> Iterator[Diagnostic]:
        yield from super().input_warnings(source)
        yield from aperture_warnings(self.data, _COMPACT_ABOVE)

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> Array:
        (pairs,), (true, factor) = shared, detector.to_interstellar(self.energy)
        if self.aperture is None:
            return factor * whole_halo_flux(source, pairs, true, self.process, solver)
        halo = make_halo(source, pairs, true, process=self.process, solver=solver)
        return factor * enclosed_flux(halo, self.aperture)


class XRayFlux(GammaRayFlux):
    """The same from radio to X-rays."""

    quantity = "x-ray-flux"


class BroadbandFlux(GammaRayFlux):
    """The same with its synchrotron and inverse-Compton components apart, for a curve."""

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> PyTree:
        def flux(process: Process) -> Array:
            alone = GammaRayFlux(process, self.aperture, energy=self.energy)
            return alone.solve(source, detector, solver, *shared)

        return {process.name: flux(process) for process in (SYNCHROTRON, INVERSE_COMPTON)}

    def predict(
        self, flux_model: FluxModel, detector: Detector, *solved: PyTree
    ) -> dict[str, Array]:
        return {"total": sum(solved[0].values()), **solved[0]}


class SurfaceBrightness(Photons):
    """A radial profile at one energy or in one band, averaged over each ring."""

    quantity, options = "surface-brightness", ("angle", "psf")

    angles: Number = None  # (rings, nodes), radians
    weights: Number = None
    psf: Number = None  # radians, or None
    is_band: bool = setting(False)

    @classmethod
    def value_unit(cls, data: Given) -> str:
        return f"{PHOTON_FLUX_UNIT} sr-1" if data.e_low is None else "cm-2 s-1 sr-1"

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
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
        energy = scale * self.e_low[:1]
        halo = make_halo(source, pairs, energy, up_to, process=self.process, solver=solver)
        means = jnp.sum(halo.convolved(self.angles, self.psf)[0] * self.weights, axis=-1)
        return means if self.is_band else scale * means


class DiffusionAngle(ModelTerm):
    energy: Number  # (1,), GeV

    def shared_term(self, detector: Detector) -> ModelTerm:
        lowest = INVERSE_COMPTON.min_pair_energy(detector.energy_scale * self.energy)
        return PairDensity(lowest, pulsar_index=self.pulsar_index)

    def is_cheap(self, medium: Model) -> bool:
        return medium.is_spherical

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> Array:
        (pairs,), energy = shared, detector.energy_scale * self.energy
        halo = make_halo(source, pairs, energy, process=INVERSE_COMPTON, solver=solver)
        return fitted_angle(halo)


class SummaryValues(Photons):
    """A `HaloSummary`: the power law that fits its band best in log-log, and θ_d at its pivot."""

    quantity, is_tabular = "halo-summary", False

    nodes: Number = None  # GeV
    regression: Number = None  # (2, nodes): from ln flux there to ln flux at the pivot, and −index

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
        (low, high), (fractions, weights) = data.band, gauss_rule(4)
        nodes = low * (high / low) ** fractions
        design = np.vander(np.log(nodes / data.pivot), 2, increasing=True)
        regression = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
        own = {"nodes": nodes, "regression": regression, "point_names": data.labels}
        return super().fields_from(data) | own

    @property
    def terms(self) -> tuple[ModelTerm, ...]:
        angle = DiffusionAngle(self.energy, pulsar_index=self.pulsar_index)
        flux = GammaRayFlux(self.process, energy=self.nodes, pulsar_index=self.pulsar_index)
        return (flux, angle) if self.uses_diffusion else (flux,)

    @property
    def uses_diffusion(self) -> bool:
        return "theta_d" in self.point_names

    def predict(
        self, flux_model: FluxModel, detector: Detector, *solved: PyTree
    ) -> dict[str, Array]:
        log_flux, log_derivative = jnp.sum(self.regression * jnp.log(solved[0]), axis=1)
        values = {"flux": jnp.exp(log_flux), "index": -log_derivative}
        if self.uses_diffusion:
            values["theta_d"] = solved[1][0]
        return {"total": jnp.stack([values[name] for name in self.point_names])}

    def normalised(self, prediction: dict[str, Array], factor: Number) -> dict[str, Array]:
        is_flux = np.array(self.point_names) == "flux"
        return super().normalised(prediction, jnp.where(is_flux, factor, 1.0))
