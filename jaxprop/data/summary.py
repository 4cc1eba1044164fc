"""A halo's published summary values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprop.data.checks import positive_number, require_pulsar_name
from jaxprop.errors import InputError
from jaxprop.tables import as_table
from jaxprop.units import PHOTON_FLUX_UNIT, in_unit

_UNITS = {"band": "GeV", "flux": PHOTON_FLUX_UNIT, "index": "", "theta_d": "degrees"}


@dataclass(frozen=True, kw_only=True, repr=False)
class HaloSummary:
    """Published summary values of a halo, each as (value, error) or None.

    Attributes:
        pivot: GeV.
        band: the lowest and highest energy (GeV) of the power law that gave `flux` and `index`.
        flux: of the whole halo at the pivot, GeV⁻¹ cm⁻² s⁻¹.
        index: the photon index.
        theta_d: the diffusion angle at the pivot, degrees.
        pulsar: whose halo it is, among those of a population.
    """

    pivot: float
    band: tuple[float, float]
    flux: tuple[float, float] | None = None
    index: tuple[float, float] | None = None
    theta_d: tuple[float, float] | None = None
    name: str = "halo"
    source: str | None = None
    pulsar: str | None = None

    quantity = "halo-summary"

    def __post_init__(self) -> None:
        vars(self)["pivot"] = positive_number("pivot", self.pivot, "GeV")
        require_pulsar_name(self.pulsar)
        for name in ("band", *self.labels):
            pair = in_unit(name, vars(self)[name], _UNITS[name])
            if not isinstance(pair, list | tuple | np.ndarray) or np.size(pair) != 2:
                raise InputError(f"{name} must be a pair of numbers, not {pair!r}", about=name)
            vars(self)[name] = tuple(positive_number(name, number) for number in pair)
        if not self.labels or self.band[0] >= self.band[1]:
            raise InputError("a summary needs a rising band, and a flux, an index or a theta_d")

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(name for name in ("flux", "index", "theta_d") if vars(self)[name] is not None)

    @property
    def value(self) -> np.ndarray:
        return np.array([vars(self)[name][0] for name in self.labels], float)

    @property
    def error(self) -> np.ndarray:
        return np.array([vars(self)[name][1] for name in self.labels], float)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def label(self) -> str:
        return self.name

    @property
    def fitted_points(self) -> int:
        return len(self)

    def __str__(self) -> str:
        return f"{self.name}: the halo's {', '.join(self.labels)} at {self.pivot:g} GeV"

    def __repr__(self) -> str:
        values = zip(self.labels, self.value, self.error, strict=True)
        stated = ", ".join(f"{label} {value:.3g} ± {error:.2g}" for label, value, error in values)
        return f"<HaloSummary {self.name}: {stated} at {self.pivot:g} GeV>"

    def to_table(self) -> Any:
        """An astropy Table, with one row for each value."""
        columns = {"quantity": self.labels, "value": self.value, "error": self.error}
        about = {"name": self.name, "pivot": self.pivot, "band": list(self.band)}
        return as_table(columns | {"unit": [_UNITS[label] for label in self.labels]}, meta=about)
