"""The dipole of positrons or electrons at Earth, over bands of energy.

Only the pulsars are anisotropic. Every other component is taken as isotropic, and so only dilutes
their dipole.
"""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.components.flux import FluxModel, Pulsars, pulsar_average
from jaxprop.datasets.dataset import Dataset, Detector
from jaxprop.datasets.particles import NO_PHOTONS, EnergyBins, ParticleFlux
from jaxprop.model.features import DIPOLE
from jaxprop.model.model import Model, Source
from jaxprop.numerics.underflow import quotient
from jaxprop.observables.galactic import SPECIES
from jaxprop.observables.particles import dipole_refusal, flux_and_current, vector_length
from jaxprop.typing import Given, Number, PyTree

_COST = 3  # of a flux with its gradient, over that of the flux


class DipoleBins(EnergyBins):
    """Its pulsars have a "current" too: 3 D ∇Φ / c in each bin, shape (bins, 3)."""

    def evaluate(
        self, flux_model: FluxModel, detector: Detector, *_: PyTree
    ) -> dict[str, dict[str, Array]]:
        of_one = partial(pulsar_average, partial(self.average, detector), flux_and_current)
        members = flux_model.source.each(partial(of_one, solver=flux_model.solver))
        axes = flux_model.source.sky_axes()
        pulsars = dict.fromkeys(SPECIES, jnp.sum(members[..., 0], axis=0))
        pulsars["current"] = jnp.sum(members[..., 1:, None] * axes[:, None], axis=(0, 2))
        return {Pulsars.name: pulsars} | {
            each.name: self.averages_of(each, flux_model, detector, each.species)
            for each in flux_model.backgrounds
        }

    def pieces(self, flux_model: FluxModel) -> list[FluxModel]:
        return [flux_model]

    def cost(self, flux_model: FluxModel) -> int:
        return _COST * super().cost(flux_model)


class Dipole(ParticleFlux):
    """The amplitude for all particles of the `species` in a band, each with the same weight."""

    unit, physical_range, features = "", (0.0, 1.0), (DIPOLE,)

    rows: Number = None  # the band of each point; a curve has several points in each

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
        bands = {"bins": DipoleBins.of(*data.energy_bins()), "rows": np.arange(len(data))}
        return super().fields_from(data) | bands

    def predict(
        self, flux_model: FluxModel, detector: Detector, *solved: PyTree
    ) -> dict[str, Array]:
        fluxes = self.fluxes(flux_model, detector, *solved)
        total = sum(sum(flux.values()) for flux in fluxes.values())[self.rows]  # type: ignore[index]
        current = len(self.species) * solved[0][Pulsars.name]["current"][self.rows]
        return {"total": vector_length(quotient(current, total[:, None]))}

    def require_predictable(self, source: Source) -> None:
        if error := dipole_refusal(source):
            raise error

    def measured_species(self, others: Sequence[Dataset]) -> set[str]:
        return set()

    def unused_settings(self, medium: Model) -> dict[str, str]:
        return NO_PHOTONS


class PositronDipole(Dipole):
    quantity, species = "positron-dipole", ("positrons",)


class ElectronDipole(Dipole):
    quantity, species = "electron-dipole", ("electrons",)


class AllElectronDipole(Dipole):
    quantity, species = "all-electron-dipole", SPECIES
