"""A `HaloSummary`'s prediction: the model, measured through the instrument's own template."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.components.flux import FluxModel
from jaxprop.datasets.dataset import Detector, ModelTerm
from jaxprop.datasets.photons import GammaRayFlux, PhotonFlux
from jaxprop.model.model import Model, Source
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.observables.halo import Halo, make_halo
from jaxprop.observables.templates import Band, fitted_sigma, gaussian_flux, hawc_fit
from jaxprop.parameters.part import setting
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Given, Number, PyTree

# No instrument sees a halo beyond so many degrees, so this share of its flux must lie within them.
_WIDEST_FIELD, _LEAST_INSIDE = 10.0, 0.7


class LogLogBand(Band):
    """A straight line through flux points, with equal weight for each decade."""

    def rule(self, e_max: Number) -> tuple[Array, Array]:
        return self.low * (self.high / self.low) ** gauss_rule(4)[0], jnp.ones(4)

    def power_law(self, energy: Array, counts: Array) -> tuple[Array, Array]:
        x, y, weights = jnp.log(energy / self.pivot), jnp.log(counts), gauss_rule(4)[1]
        centre = jnp.sum(weights * x)
        slope = jnp.sum(weights * (x - centre) * y) / jnp.sum(weights * (x - centre) ** 2)
        return jnp.exp(jnp.sum(weights * y) - slope * centre), -slope


class _Measured(GammaRayFlux):
    """A term that gives some of a summary's values, by name."""

    def halo(self, source: Model, pairs: Array, energy: Array, solver: Solver) -> Halo:
        return make_halo(source, pairs, energy, process=self.process, solver=solver)


class DiffusionAngle(_Measured):
    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> PyTree:
        halo = self.halo(source, shared[0], detector.energy_scale * self.energy, solver)
        return {"theta_d": hawc_fit(halo).angle[0]}


class Template(_Measured):
    """A way to measure a halo's flux and index. By default, that is through its aperture."""

    band: Band = None  # type: ignore[assignment]
    psf: Number = None  # degrees

    def spectrum(
        self, source: Model, pairs: Array, energy: Array, exposure: Array, solver: Solver
    ) -> tuple[Array, dict[str, Array]]:
        """The flux that it finds at each true `energy` (GeV), and any size that it fits."""
        return self.flux_at(energy, self.process).solve(source, Detector(), solver, pairs), {}

    def solve(self, source: Model, detector: Detector, solver: Solver, *shared: Array) -> PyTree:
        scale = detector.energy_scale
        energy, exposure = self.band.rule(source.e_max / scale)
        spectrum, size = self.spectrum(source, shared[0], scale * energy, exposure, solver)
        flux, index = self.band.power_law(energy, exposure * scale * spectrum)
        return {"flux": flux, "index": index} | size


class Gaussian(Template):
    def spectrum(
        self, source: Model, pairs: Array, energy: Array, exposure: Array, solver: Solver
    ) -> tuple[Array, dict[str, Array]]:
        halo = self.halo(source, pairs, energy, solver)
        sigma = fitted_sigma(halo, exposure, self.psf)
        return gaussian_flux(halo, sigma, self.psf), {"sigma": sigma}


class Point(Template):
    def spectrum(
        self, source: Model, pairs: Array, energy: Array, exposure: Array, solver: Solver
    ) -> tuple[Array, dict[str, Array]]:
        return gaussian_flux(self.halo(source, pairs, energy, solver), 0.0, self.psf), {}


class Hawc(Template):
    def spectrum(
        self, source: Model, pairs: Array, energy: Array, exposure: Array, solver: Solver
    ) -> tuple[Array, dict[str, Array]]:
        return hawc_fit(self.halo(source, pairs, energy, solver)).flux, {}


TEMPLATES = {"gaussian": Gaussian, "point": Point, "hawc": Hawc, "aperture": Template}
WEIGHTINGS = {"counts": Band, "log-log": LogLogBand}


class SummaryValues(PhotonFlux):
    """A `HaloSummary`: its flux, its index and its size."""

    quantity, is_tabular = "halo-summary", False

    band: Band = None  # type: ignore[assignment]
    psf: Number = None  # degrees
    template: type[Template] = setting(Template)

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
        band = WEIGHTINGS[data.weighting](
            *map(float, (*data.band, data.pivot, data.exposure_index))
        )
        own = {"band": band, "psf": data.psf, "template": TEMPLATES[data.measured_through]}
        return super().fields_from(data) | own | {"point_names": data.labels}

    @property
    def _has_spectrum(self) -> bool:
        return not {"flux", "index"}.isdisjoint(self.point_names)

    @property
    def terms(self) -> tuple[ModelTerm, ...]:
        """Where two give a value, the first counts."""
        fields: PyTree = {"process": self.process, "pulsar_index": self.pulsar_index}
        terms: list[ModelTerm] = []
        of_band = fields | {"energy": self.e_low, "band": self.band, "psf": self.psf}
        if self._has_spectrum:
            terms.append(self.template(**of_band, aperture=self.aperture, is_whole=self.is_whole))
        if "sigma" in self.point_names and Gaussian not in map(type, terms):
            terms.append(Gaussian(**of_band))
        if "theta_d" in self.point_names:
            terms.append(DiffusionAngle(**fields, energy=self.energy))
        return tuple(terms)

    @property
    def photon_energies(self) -> Number:
        return np.append(self.e_low, self.energy)

    @property
    def uses_diffusion(self) -> bool:
        return not (self.is_whole and {"sigma", "theta_d"}.isdisjoint(self.point_names))

    @property
    def highest_energy(self) -> float:
        """Where a power law of the measured index has most of its counts behind it."""
        data: Given = self.data
        if data.index is None or data.weighting != "counts":
            return data.band[1]
        fall = max(data.index[0] - data.exposure_index - 1, 0.1)
        return np.clip(data.band[0] * np.exp(2 / fall), 2 * data.pivot, data.band[1])

    def require_predictable(self, source: Source) -> None:
        if self._has_spectrum and self.template is Template:
            super().require_predictable(source)
            self.require_within(source, self.energy, _WIDEST_FIELD, _LEAST_INSIDE)

    def predict(
        self, flux_model: FluxModel, detector: Detector, *solved: PyTree
    ) -> dict[str, Array]:
        values = {name: value for term in reversed(solved) for name, value in term.items()}
        return {"total": jnp.stack([values[name] for name in self.point_names])}

    def at_efficiency(self, solved: Sequence[PyTree], efficiency: Number) -> list[PyTree]:
        return [{n: efficiency * v if n == "flux" else v for n, v in t.items()} for t in solved]

    def normalised(self, prediction: dict[str, Array], factor: Number) -> dict[str, Array]:
        is_flux = np.array(self.point_names) == "flux"
        return super().normalised(prediction, jnp.where(is_flux, factor, 1.0))
