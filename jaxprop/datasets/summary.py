"""`HaloSummary`: published values of a halo, each under its name."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxprop.datasets.data import Data, positive_number, require_pulsar_name
from jaxprop.errors import InputError
from jaxprop.observables.aperture import Aperture, read_aperture
from jaxprop.runtime.console import printable
from jaxprop.typing import AstropyTable, Number
from jaxprop.units import PHOTON_FLUX_UNIT, as_table, in_unit

# Each value is a field of this name, with this unit.
_UNITS = {"flux": PHOTON_FLUX_UNIT, "index": "", "theta_d": "degrees"}


@dataclass(frozen=True, kw_only=True, repr=False)
class HaloSummary(Data):
    """Published summary values of a halo, each as (value, error) or None.

    Args:
        pivot: the energy at which the flux and θ_d are given, GeV.
        band: the lowest and highest energy (GeV) of the power law that gave `flux` and `index`.
        flux: at the pivot, GeV⁻¹ cm⁻² s⁻¹.
        index: the photon index.
        theta_d: the diffusion angle at the pivot, degrees.
        name, source: of the experiment, and where the values were published.
        pulsar: whose halo it is, among those of a population.
        aperture: of the flux and the index, as for `gamma_flux`; by default the whole sky.
    """

    pivot: float
    band: tuple[float, float]
    flux: tuple[float, float] | None = None
    index: tuple[float, float] | None = None
    theta_d: tuple[float, float] | None = None
    name: str = "halo"
    source: str | None = None
    pulsar: str | None = None
    aperture: Aperture = None

    quantity, marker = "halo-summary", "pivot"

    def __post_init__(self) -> None:
        vars(self)["pivot"] = positive_number("pivot", self.pivot, "GeV")
        vars(self)["aperture"] = read_aperture(self.aperture)
        require_pulsar_name(self.pulsar)
        for name in ("band", *self.labels):
            pair = in_unit(name, vars(self)[name], _UNITS.get(name, "GeV"))
            if not isinstance(pair, list | tuple | np.ndarray) or np.size(pair) != 2:
                raise InputError(f"{name} must be a pair of numbers, not {pair!r}", about=name)
            vars(self)[name] = tuple(positive_number(name, number) for number in pair)
        if not self.labels or self.band[0] >= self.band[1]:
            raise InputError("a summary needs a rising band, and a flux, an index or a theta_d")
        value, error = np.array([vars(self)[name] for name in self.labels], float).T
        vars(self).update(value=value, error=error, upper_limit=np.zeros(len(value), bool))
        vars(self)["energy"] = np.array([self.pivot], float)

    def energy_bins(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.band[:1], float), np.array(self.band[1:], float)

    def columns(self) -> dict[str, Number]:
        return {"quantity": self.labels}

    def mock(self, truth: np.ndarray, draws: np.ndarray, error_scale: float) -> Self:
        error = error_scale * self.error
        value = self.clipped(truth + draws * error, 1e-6 * error, np.inf)
        pairs = zip(self.labels, zip(value, error, strict=True), strict=True)
        return self.replace(source="mock", **dict(pairs))

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(name for name in _UNITS if vars(self)[name] is not None)

    @printable
    def __str__(self) -> str:
        return f"{self.name}: the halo's {', '.join(self.labels)} at {self.pivot:g} GeV"

    @printable
    def __repr__(self) -> str:
        values = zip(self.labels, self.value, self.error, strict=True)
        stated = ", ".join(f"{label} {value:.3g} ± {error:.2g}" for label, value, error in values)
        return f"<HaloSummary {self.name}: {stated} at {self.pivot:g} GeV>"

    def to_table(self) -> AstropyTable:
        """An astropy Table, with one row for each value."""
        columns = {"quantity": self.labels, "value": self.value, "error": self.error}
        about = {"name": self.name, "pivot": self.pivot, "band": list(self.band)}
        return as_table(columns | {"unit": [_UNITS[label] for label in self.labels]}, meta=about)
