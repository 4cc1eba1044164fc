"""Whether a spectrum of charged particles is of the level and steepness that such spectra have."""

from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxprop.errors import InputError

_LOWEST = 5.0  # GeV; below it the Sun and the Galaxy's own breaks bend every spectrum
_MIN_SPAN = 1.9  # in energy, to judge a spectral index
_MARGIN = 10  # in level
COVERED = 50.0  # GeV; an energy unit is advised only if the table then spans this energy


class Shape(NamedTuple):
    level: float  # the median of E³Φ, in GeV² m⁻² s⁻¹ sr⁻¹
    spectral_index: float  # of Φ ∝ E^−index; NaN if the range is too short
    index_error: float

    def __str__(self) -> str:
        index = (
            ""
            if np.isnan(self.spectral_index)
            else f" with a spectral index of {self.spectral_index:.1f}"
        )
        return f"E^3 flux of {self.level:.3g} GeV2 m-2 s-1 sr-1{index}"


def shape_of(energy: np.ndarray, flux: np.ndarray, error: np.ndarray | None = None) -> Shape:
    """From 5 GeV up. A point with an `error` of 0, an upper limit, does not count for the index."""
    rows = energy >= min(_LOWEST, energy.max())
    level = float(np.median(energy[rows] ** 3 * flux[rows]))
    rows &= (flux > 0) & (True if error is None else error > 0)
    x, y = np.log(energy[rows]), np.log(flux[rows])
    if not rows.any() or np.ptp(x) < np.log(_MIN_SPAN):
        return Shape(level, np.nan, 0.0)
    # A floor on the errors keeps the most precise points from deciding alone.
    weights = np.ones(len(x)) if error is None else 1 / (0.05**2 + (error[rows] / flux[rows]) ** 2)
    x = x - np.average(x, weights=weights)
    spread = np.sum(weights * x**2)
    return Shape(level, -np.sum(weights * x * y) / spread, 0.0 if error is None else spread**-0.5)


class PlausibleRange(NamedTuple):
    """The ranges that real spectra of one kind lie in, and the index of a typical one."""

    level: tuple[float, float]
    spectral_index: tuple[float, float]
    typical_index: float

    def _is_off(self, shape: Shape, in_level: float, in_index: float) -> tuple[bool, bool]:
        slack = in_index + 3 * shape.index_error
        return (
            not self.level[0] / in_level < shape.level < self.level[1] * in_level,
            shape.spectral_index < self.spectral_index[0] - slack
            or shape.spectral_index > self.spectral_index[1] + slack,
        )

    def has_level(self, shape: Shape) -> bool:
        return not self._is_off(shape, 1, 0)[0]

    def holds(self, shape: Shape) -> bool:
        return not any(self._is_off(shape, 1, 0))

    def rules_out(self, shape: Shape) -> bool:
        """Far off in level or in index, or somewhat off in both."""
        return any(self._is_off(shape, _MARGIN, 0.8)) or all(self._is_off(shape, 1, 0))

    def distance(self, shape: Shape) -> float:
        in_level = np.log(shape.level / np.sqrt(self.level[0] * self.level[1])) / 0.7
        return abs(in_level) + abs(np.nan_to_num(shape.spectral_index - self.typical_index)) / 0.2


SECONDARIES = PlausibleRange((0.2, 100.0), (2.6, 4.5), 3.35)


def measured(level: tuple[float, float]) -> PlausibleRange:
    """Beyond a cutoff, data may be as steep as they like."""
    return PlausibleRange(level, (2.3, np.inf), 3.0)


def shape_of_background(spectrum: np.ndarray) -> Shape:
    """Up to 300 GeV, since codes differ most beyond."""
    energy, flux = spectrum
    fitted = energy <= max(300, *np.sort(energy[energy >= _LOWEST])[:2], 0)
    return shape_of(energy[fitted], flux[fitted])


def remedy(
    plausible: PlausibleRange,
    read: Callable[[str, str], tuple[Shape, np.ndarray]],
    energy_units: tuple[str, ...],
) -> str | None:
    """Advice on the units that make a table plausible; None if no usual ones do.

    `read` gives its shape and energies, for a unit of energy and one of flux.
    """
    fitting = []
    for energy, weight, area in product(energy_units, (0, 1, 2, 2.7, 3), ("m", "cm")):
        power = "" if weight == 1 else f"{energy} " if weight == 2 else f"{energy}{weight - 1:g} "
        unit = f"{power}{area}-2 s-1 sr-1"
        with suppress(InputError):
            shape, energies = read(energy, unit)
            spans = energies.min() <= COVERED <= energies.max() or len(energy_units) == 1
            if spans and plausible.holds(shape):
                name = f"weighted by E^{weight:g}, " * bool(weight) + f"in {energy} and per {area}2"
                fitting.append((plausible.distance(shape), name, energy, unit))
    if not fitting:
        return None
    (_, name, energy, unit), *others = sorted(fitting)
    also = "; or ".join(other[1] for other in others[:2])
    also = f"it could also be {also}; but " if others else ""
    return f"{also}if it is {name}, give --energy-unit {energy} --flux-unit '{unit}'"
