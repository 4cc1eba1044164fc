"""`Data`: the interface of measured numbers, whatever their layout."""

import dataclasses
from abc import ABC, abstractmethod
from statistics import NormalDist
from typing import ClassVar, Self

import numpy as np

from jaxprop.diagnostics import warn
from jaxprop.errors import InputError
from jaxprop.typing import Given, Number
from jaxprop.units import in_unit

_DETECTION = 2.0  # σ; a mock point above this is a detection instead of a limit


class Data(ABC):
    """Named values or the points of a table. Each array has one entry for each of them.

    A config's entry that has the key `marker` holds the arguments of that subclass.
    """

    marker: ClassVar[str]
    name: str
    quantity: str
    source: str | None
    pulsar: str | None
    energy: np.ndarray  # GeV; named values have just one
    value: np.ndarray
    error: np.ndarray
    upper_limit: np.ndarray
    covariance: Number = None
    confidence_level: float | None = None
    fit_limits: bool | None = None
    min_energy: float | None = None
    max_energy: float | None = None

    def __len__(self) -> int:
        return len(self.value)

    @property
    def label(self) -> str:
        return self.name

    @property
    def fitted_points(self) -> int:
        """How many points enter χ²: the upper limits do only with `fit_limits`."""
        return len(self) if self.fit_limits else int(np.sum(~self.upper_limit))

    def error_sides(self) -> tuple[np.ndarray, np.ndarray]:
        return self.error, self.error

    def within(self, min_energy: float, max_energy: float | None) -> Self:
        """What an analysis with this range of charged particles' energies (GeV) fits."""
        return self

    def replace(self, **changes: Given) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    @abstractmethod
    def energy_bins(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper edges in GeV; both are the centre where there are no bins."""

    @abstractmethod
    def columns(self) -> dict[str, Number]:
        """What tells the points apart in a table of several data sets."""

    @abstractmethod
    def mock(self, truth: np.ndarray, draws: np.ndarray, error_scale: float) -> Self:
        """As `Dataset.simulate`."""

    def clipped(self, value: np.ndarray, low: Number, high: float) -> np.ndarray:
        """Mock values inside their physical range."""
        if outside := int(np.sum((value < low) | (value > high))):
            values = f"{outside} mock values of {self.label}"
            warn(f"{values} are unphysical, and are moved to the bound.")
        return np.clip(value, low, high)


def positive_number(name: str, value: Given, unit: str = "") -> float:
    value = in_unit(name, value, unit)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < np.inf:
        raise InputError(f"{name} must be a number above 0, not {value!r}", about=name)
    return value


def require_pulsar_name(pulsar: object) -> None:
    if pulsar is not None and not (isinstance(pulsar, str) and pulsar.strip()):
        raise InputError(f"pulsar must be a name, not {pulsar!r}", about="pulsar")


def checked_level(name: str, level: Given) -> float:
    """A one-sided confidence level."""
    level = positive_number(name, level)
    if not 0.6 <= level < 1:
        raise InputError(
            f"{name} must be from 0.6 to below 1, such as 0.95, not {level:g}", about=name
        )
    return level


def drawn_limits(
    data: Data, truth: np.ndarray, draws: np.ndarray, error_scale: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mocks of each point as a limit: what is reported, its noise, and whether it is a limit still.

    A limit is taken as that of a measurement that found nothing.
    """
    z = NormalDist().inv_cdf(data.confidence_level or 0)
    noise = error_scale * data.value / z
    measured = truth + draws * noise
    is_faint = measured < _DETECTION * noise
    return np.where(is_faint, np.maximum(measured, 0) + z * noise, measured), noise, is_faint


def data_sets_in(given: Given) -> list[Given]:
    """One data set or a list as a list, with each tuple of a source's summaries laid out."""
    if not isinstance(given, list | tuple):
        return [given]
    return [each for item in given for each in data_sets_in(item)]
