"""Photons from one pulsar's halo: spectra and radial profiles."""

from collections.abc import Collection, Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.components.flux import FluxModel
from jaxprop.constants import SYNCHROTRON_BELOW
from jaxprop.datasets.dataset import Dataset, Detector, ModelTerm
from jaxprop.datasets.particles import NO_DIFFUSE_LIGHT, NO_SKY_DIRECTION
from jaxprop.diagnostics import Diagnostic
from jaxprop.errors import InputError
from jaxprop.model.diffusion import DIFFUSION_PARAMETERS
from jaxprop.model.galaxy import Unbounded
from jaxprop.model.model import Model, Source
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.observables.aperture import aperture_label, is_whole
from jaxprop.observables.checks import photon_warnings
from jaxprop.observables.emission import INVERSE_COMPTON, SYNCHROTRON, Process, process_for
from jaxprop.observables.halo import make_halo
from jaxprop.observables.halo_pairs import solve_pairs
from jaxprop.observables.photons import (
    count_pairs,
    normalising_parameters,
    received_flux,
    whole_halo_flux,
    without_normalisation,
)
from jaxprop.observables.sky import Pairs
from jaxprop.observables.spectrum_end import photons_lost_to_e_max
from jaxprop.parameters.declaration import is_traced
from jaxprop.parameters.naming import with_field
from jaxprop.parameters.part import setting
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Given, Number, PyTree
from jaxprop.units import PHOTON_FLUX_UNIT

_COMPACT_ABOVE = 1e3  # GeV; the pairs behind lower gamma rays spread over the pulsar's distance
# Degrees that any measurement takes in: an X-ray telescope's field, and a GeV source's region.
_X_RAY_FIELD, _GEV_FIELD = 0.25, 1.0
_LEAST_INSIDE = 0.95
# The lower bounds of a fit to photons. LHAASO's halos ask for γ near 0.
HARD_SPECTRA = {"spectral_index": -0.9, "index_below": -0.9}
WHOLE_HALO = "the whole halo's flux does not depend on diffusion"


def unused_by_whole_halo(model: Model) -> dict[str, str]:
    """All that decides where the pairs go, but not how many there are or how they shine."""
    if model.b_inner is not None:
        return {}
    of_parts = [*model.diffusion.settable_names(), *model.motion.settable_names()]
    solver = [] if model.losses.is_discrete else ["solver"]
    names = ["diffusion", "motion", *DIFFUSION_PARAMETERS, *of_parts, *solver]
    return dict.fromkeys(names, WHOLE_HALO)


class _OfOnePulsar(ModelTerm):
    def ignored_parameters(self, flux_model: FluxModel) -> Collection[str]:
        return flux_model.background_parameters().keys() - flux_model.source.parameters().keys()


class PairDensity(_OfOnePulsar):
    """It leaves out the factor of `without_normalisation`, whose derivatives need no solve."""

    lowest: Number  # GeV: of the pairs that are wanted

    def ignored_parameters(self, flux_model: FluxModel) -> Collection[str]:
        factors = normalising_parameters(flux_model.medium, flux_model.solver)
        of_pulsars = with_field(flux_model.source.parameters(), *factors)
        return {*super().ignored_parameters(flux_model), *of_pulsars}

    def solve(self, source: Model, detector: Detector, solver: Solver) -> Array:
        return solve_pairs(without_normalisation(source, solver)[0], solver, self.lowest)


class PairNumber(_OfOnePulsar):
    def solve(self, source: Model, detector: Detector, solver: Solver) -> Array:
        return count_pairs(source, solver)


class Photons(Dataset, _OfOnePulsar):
    """What all data on a halo share. `process` is the emission that their energies need."""

    counts, is_proportional, floors = ("photons",), True, HARD_SPECTRA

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

    def evaluate(self, flux_model: FluxModel, detector: Detector, *shared: PyTree) -> PyTree:
        (pairs,) = shared
        if self.uses_diffusion:
            pairs *= without_normalisation(self.source_in(flux_model), flux_model.solver)[1]
        return super().evaluate(flux_model, detector, pairs)

    @property
    def photon_energies(self) -> Number:
        """In GeV, as measured: those of its prediction, or where each band begins."""
        return self.energy

    def unused_settings(self, medium: Model) -> dict[str, str]:
        reason = "it is for charged particles, and no data set holds them"
        of_galaxy = ["galaxy", *medium.galaxy.settable_names()]
        unused = NO_SKY_DIRECTION | NO_DIFFUSE_LIGHT | dict.fromkeys(of_galaxy, reason)
        if self.uses_diffusion:
            return unused
        return unused | unused_by_whole_halo(medium)

    def input_warnings(self, source: Source) -> Iterator[Diagnostic]:
        model = source.member_at(self.pulsar_index)
        return photon_warnings(model, self.energy, self.process, self.uses_diffusion)

    @property
    def highest_energy(self) -> float:
        """In GeV, of the photons that its prediction uses."""
        return self.e_high.max()

    def e_max_effect(self, source: Source) -> float:
        model = source.member_at(self.pulsar_index)
        return photons_lost_to_e_max(model, self.highest_energy, self.process)


class PhotonFlux(Photons):
    """What all fluxes of photons share: each is of a cone, the whole sky or the whole halo."""

    aperture: Number = None  # degrees, or None
    is_whole: bool = setting(False)

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
        whole = is_whole(data.aperture)
        return super().fields_from(data) | {
            "aperture": None if whole else data.aperture,
            "is_whole": whole,
        }

    @property
    def uses_diffusion(self) -> bool:
        return not self.is_whole

    def flux_at(self, energy: Number, process: Process) -> "GammaRayFlux":
        """The same flux at other energies (GeV), or by another process."""
        view = self.aperture, self.is_whole
        return GammaRayFlux(process, *view, energy=energy, pulsar_index=self.pulsar_index)

    def require_predictable(self, source: Source) -> None:
        """Below a TeV, a telescope sees only part of a halo, unless that is small."""
        energy = self.photon_energies[self.photon_energies < _COMPACT_ABOVE]
        if energy.size:
            field = _X_RAY_FIELD if energy.min() < SYNCHROTRON_BELOW else _GEV_FIELD
            self.require_within(source, energy, field, _LEAST_INSIDE)

    def require_within(self, source: Source, energy: Number, field: float, least: float) -> None:
        """Refuse a flux with no aperture, unless that share of it lies within `field` degrees."""
        if self.is_whole or self.aperture is not None or is_traced(source):
            return
        # A slab does not act on a halo, and would only warn of that.
        pairs = Pairs(source.member_at(self.pulsar_index).replace_fields({"galaxy": Unbounded()}))
        inside, everywhere = (pairs.flux(energy, self.process, angle) for angle in (field, None))
        if np.any(inside < least * everywhere):
            share = np.nanmin(inside[everywhere != 0] / everywhere[everywhere != 0])
            raise InputError(
                f"{self.data.source or self.data.name} has no aperture, but as little as "
                f"{share:.1%} of the model's flux is {aperture_label(field)}; give the radius that "
                "was observed, as in --aperture 10 (aperture= in Python and configs), or 180 for "
                "the whole sky",
                about=("aperture", "data"),
            )


class GammaRayFlux(PhotonFlux):
    """dN/dE at each point's energy."""

    quantity, unit, options = "gamma-flux", PHOTON_FLUX_UNIT, ("aperture",)

    @property
    def highest_energy(self) -> float:
        return self.energy.max()

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> Array:
        (pairs,), (true, factor) = shared, detector.to_interstellar(self.energy)
        if self.is_whole:
            return factor * whole_halo_flux(source, pairs, true, self.process, solver)
        return factor * received_flux(
            source, pairs, true, self.aperture, process=self.process, solver=solver
        )


class XRayFlux(GammaRayFlux):
    """The same from radio to X-rays."""

    quantity = "x-ray-flux"


class BroadbandFlux(GammaRayFlux):
    """The same with its synchrotron and inverse-Compton components apart, for a curve."""

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> PyTree:
        def flux(process: Process) -> Array:
            return self.flux_at(self.energy, process).solve(source, detector, solver, *shared)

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
