"""The Galaxy's diffuse gamma rays, as a bound on the light of the `Disc`'s halos."""

from collections.abc import Collection, Sequence
from typing import cast

import numpy as np
from jax import Array

from jaxprop.components.flux import Component, FluxModel
from jaxprop.components.galactic import DIFFUSE_LIGHT, Disc
from jaxprop.datasets.dataset import Dataset, Detector, ModelTerm, PlotAxes
from jaxprop.datasets.photons import HARD_SPECTRA
from jaxprop.errors import InputError
from jaxprop.model.features import GALAXY
from jaxprop.model.model import Model, Source
from jaxprop.observables.diffuse import Box, SteadyPairs, diffuse_cost, light_of_disc
from jaxprop.typing import Given, Number, PyTree
from jaxprop.units import PHOTON_FLUX_UNIT


def _disc(flux_model: FluxModel) -> Disc:
    for each in flux_model.backgrounds:
        if DIFFUSE_LIGHT in each.measured_by:
            return cast(Disc, each)
    raise InputError(f"diffuse light bounds {Disc.how_to_add}", about="data")


class _OfTheDisc(ModelTerm):
    def ignored_parameters(self, flux_model: FluxModel) -> Collection[str]:
        disc = _disc(flux_model)
        others = flux_model.parameters().keys() - flux_model.medium.parameters().keys()
        return (others - disc.parameters().keys()) | {"efficiency", *disc.own}

    def cost(self, flux_model: FluxModel) -> int:
        return diffuse_cost(flux_model.medium, flux_model.solver, 10)


class DiscPairs(_OfTheDisc):
    """The one steady solve that all boxes share."""

    lowest: Number  # GeV

    def evaluate(self, flux_model: FluxModel, detector: Detector, *_: PyTree) -> SteadyPairs:
        pulsar = _disc(flux_model).pulsar(flux_model.medium)
        return SteadyPairs.of(pulsar, flux_model.solver, self.lowest)


class DiffuseIntensity(_OfTheDisc, Dataset):
    """The mean intensity in a box, at each point's energy.

    Nuclei and other sources shine there too, so only a model above the data adds to χ².
    """

    quantity, unit = "diffuse-intensity", f"{PHOTON_FLUX_UNIT} sr-1"
    options = ("longitude", "latitude", "unmasked_fraction")
    is_of_one_pulsar, is_proportional, features, floors = False, True, (GALAXY,), HARD_SPECTRA

    box: Box = None  # type: ignore[assignment]
    unmasked_fraction: Number = 1.0

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
        if data.covariance is not None:
            raise InputError(f"{data.label} is an upper bound, and takes no correlated errors")
        fields = super().fields_from(data)
        one_sided = fields["statistic"].replace_fields({"inverse_low": np.zeros(len(data))})
        box = Box(np.array(data.longitude), np.array(data.latitude))
        own = {"box": box, "unmasked_fraction": data.unmasked_fraction or 1.0}
        return fields | own | {"statistic": one_sided}

    def shared_term(self, detector: Detector) -> ModelTerm:
        return DiscPairs(detector.energy_scale * self.energy.min())

    def evaluate(self, flux_model: FluxModel, detector: Detector, *shared: PyTree) -> Array:
        disc, (energy, factor) = _disc(flux_model), detector.to_interstellar(self.energy)
        pulsar = disc.pulsar(flux_model.medium)
        return factor * light_of_disc(pulsar, shared[0], energy, self.box, *disc.births)

    def predict(
        self, flux_model: FluxModel, detector: Detector, *solved: PyTree
    ) -> dict[str, Array]:
        given = detector.unmasked_fraction
        light = solved[0] * (self.unmasked_fraction if given is None else given)
        is_scaled = Disc.name in flux_model.factors
        return {"total": light * _disc(flux_model).efficiency if is_scaled else light}

    def at_efficiency(self, solved: Sequence[PyTree], efficiency: Number) -> list[PyTree]:
        return list(solved)

    def sees(self, component: Component) -> bool:
        return DIFFUSE_LIGHT in component.measured_by

    @property
    def only_bounds(self) -> np.ndarray:
        return np.ones(len(self.energy), bool)

    def require_components(self, flux_model: FluxModel) -> None:
        if _disc(flux_model).distribution != "lorimer":
            raise InputError(
                "an endless, uniform disc has no finite diffuse light; use Lorimer's distribution",
                about="distribution",
            )

    def measured_species(self, others: Sequence[Dataset]) -> set[str]:
        return {DIFFUSE_LIGHT}

    def e_max_effect(self, source: Source) -> float:
        # About what a steady source with γ = 2.2 loses; docs/halo.md#the-highest-energies.
        return 3 * self.energy.max() / source.shared.e_max

    def unused_settings(self, medium: Model) -> dict[str, str]:
        parts = (*medium.motion.settable_names(), *medium.galaxy.settable_names())
        names = ("distance", "motion", "galaxy", *parts)
        return dict.fromkeys(names, "the diffuse light does not depend on it")

    def axes(self) -> PlotAxes:
        label = r"$E_\gamma^2\,I$ [GeV cm$^{-2}$ s$^{-1}$ sr$^{-1}$]"
        return PlotAxes(label, r"Photon energy $E_\gamma$ [GeV]", power=2, margin=10)
