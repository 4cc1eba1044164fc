"""The dipole of positrons or electrons at Earth, over bands of energy.

Only the pulsars are anisotropic. Every other component, the disc included, is taken as isotropic,
and so only dilutes their dipole.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.components.flux import FluxModel, Pulsars, pulsar_average
from jaxprop.datasets.dataset import Dataset, Detector, PlotAxes
from jaxprop.datasets.particles import NO_PHOTONS, EnergyBins, ParticleFlux
from jaxprop.model.model import Model
from jaxprop.model.population import Source
from jaxprop.numerics.underflow import quotient
from jaxprop.observables.galactic import SPECIES
from jaxprop.observables.particles import (
    dipole_refusal,
    flux_and_current,
    of_each_pulsar,
    vector_length,
)
from jaxprop.solvers.solver import DIPOLE

_COST = 3  # of a flux with its gradient, over that of the flux


class DipoleBins(EnergyBins):
    """Its pulsars have a "current" too: 3 D ∇Φ / c in each bin, shape (bins, 3)."""

    def evaluate(
        self, flux_model: FluxModel, detector: Detector, *_: Any
    ) -> dict[str, dict[str, Array]]:
        of_one = partial(pulsar_average, partial(self.average, detector), flux_and_current)
        members, axes = of_each_pulsar(flux_model.source, partial(of_one, solver=flux_model.solver))
        pulsars = dict.fromkeys(SPECIES, jnp.sum(members[..., 0], axis=0))
        pulsars["current"] = jnp.sum(members[..., 1:, None] * axes[:, None], axis=(0, 2))
        return {Pulsars.name: pulsars} | {
            each.name: self.averages_of(each, flux_model, detector, each.species)
            for each in flux_model.backgrounds
        }

    def cost(self, flux_model: FluxModel) -> int:
        return _COST * super().cost(flux_model)


class Dipole(ParticleFlux):
    """The amplitude for all particles of the `species` in a band, each with the same weight."""

    unit, physical_range, features = "", (0.0, 1.0), (DIPOLE,)

    rows: Any = None  # the band of each point; a curve has several points in each

    @classmethod
    def fields_from(cls, data: Any) -> dict[str, Any]:
        bands = {"bins": DipoleBins.of(*data.energy_bins()), "rows": np.arange(len(data))}
        return super().fields_from(data) | bands

    def predict(self, flux_model: FluxModel, detector: Detector, *solved: Any) -> dict[str, Array]:
        fluxes = self.fluxes(flux_model, detector, *solved)
        total = sum(sum(flux.values()) for flux in fluxes.values())[self.rows]  # type: ignore[index]
        current = len(self.species) * solved[0][Pulsars.name]["current"][self.rows]
        return {"total": vector_length(quotient(current, total[:, None]))}

    def require_source(self, source: Source) -> None:
        if error := dipole_refusal(source):
            raise error

    def measured_species(self, others: Sequence[Dataset]) -> set[str]:
        return set()

    def unused_settings(self, medium: Model) -> dict[str, str]:
        return NO_PHOTONS

    @property
    def spectrum_name(self) -> None:
        return None

    def curve_grid(self) -> np.ndarray:
        return np.ravel([self.e_low, self.e_high * (1 - 1e-9)], order="F")

    @property
    def curve_batch(self) -> int:
        return 2 * len(self.energy)

    def at_points(self, x: np.ndarray) -> Dataset:
        return type(self)(bins=self.bins, energy=x, rows=np.arange(len(x)) // 2)

    def axes(self) -> PlotAxes:
        return PlotAxes(r"Dipole amplitude $\delta$", margin=10)


class PositronDipole(Dipole):
    quantity, species = "positron-dipole", ("positrons",)


class ElectronDipole(Dipole):
    quantity, species = "electron-dipole", ("electrons",)


class AllElectronDipole(Dipole):
    quantity, species = "all-electron-dipole", SPECIES
