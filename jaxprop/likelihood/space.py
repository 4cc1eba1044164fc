"""The box that the free parameters move in."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxprop.likelihood.detector import DETECTOR_RANGES
from jaxprop.likelihood.names import base_name
from jaxprop.model.part import Range

# Wide enough for any pulsar halo, and far inside what the solver handles.
_DEFAULT_BOUNDS = {
    "r_star": (3.0, 300.0),
    "efficiency": (1e-4, 100.0),
    "spectral_index": (1.0, 3.5),
    "index_below": (0.0, 3.5),
    "delta_inner": (0.0, 1.0),
    "delta_outer": (0.0, 1.0),
    "delta": (0.0, 1.0),
    "b_field": (0.1, 30.0),
    "braking_index": (1.2, 7.0),
    "transverse_velocity": (0.0, 1000.0),
    "radial_velocity": (-1000.0, 1000.0),
    "position_angle": (-180.0, 360.0),
    "alfven_mach": (0.1, 1.0),
    "inclination": (0.0, 90.0),
    "levy_index": (1.0, 2.0),
    "half_height": (1e3, 2e4),
    "latitude": (-90.0, 90.0),
    "release_time": (0.0, 1e5),
    "background_index": (2.0, 5.0),
    "electron_index": (2.0, 5.0),
    "electron_cutoff": (100.0, 1e10),
    "electron_index_above": (2.0, 5.0),
    "electron_break": (10.0, 3e3),
    "background_index_above": (2.0, 5.0),
    "background_break": (10.0, 3e3),
    "background_cutoff": (30.0, 1e10),
    "normalisation": (0.5, 2.0),
    "modulation": (0.0, 2.0),
    "energy_scale": (0.8, 1.25),
}
_ON_BOUND = 1e-5  # as a share of the range
_TENFOLD = ("distance", "age", "photon_temperature", "photon_density", "e_max", "radii")


def default_bounds(name: str, value: float, within: Range) -> tuple[float, float]:
    """Bounds that hold `value`."""
    base = base_name(name)
    if base in _DEFAULT_BOUNDS:
        low, high = _DEFAULT_BOUNDS[base]
        margin = 0.1 * (high - low)
        if value < low:
            low = value / 2 if value > 0 else value - margin
        high = high if value <= high else value + margin
    elif base.startswith("log10_"):
        low, high = value - 2, value + 2
    elif within.low == 0 and value > 0:
        factor = 10 if base in _TENFOLD else 100
        low, high = value / factor, value * factor
    else:
        low, high = value - max(1, abs(value)), value + max(1, abs(value))
    # Stay inside the physical range, and a little clear of an end that it excludes.
    if low <= within.low:
        low = within.low if within.closed else within.low + 1e-3 * (value - within.low)
    if high >= within.high:
        high = within.high - 1e-3 * (within.high - value)
    return low, high


class Space(NamedTuple):
    """Maps each parameter to [0, 1] between its bounds, evenly or evenly in the logarithm."""

    low: Any
    high: Any
    logarithmic: Any

    @classmethod
    def of(cls, bounds: Mapping[str, tuple[float, float]], ranges: Mapping[str, Range]) -> Self:
        low, high = np.reshape(list(bounds.values()), (-1, 2)).T
        scales = [_is_scale(name, bounds[name][0], ranges[name]) for name in bounds]
        return cls(low, high, np.array(scales, bool))

    def _ends(self, xp: Any) -> tuple[Any, Any]:
        return self._scaled(self.low, xp), self._scaled(self.high, xp)

    def _scaled(self, point: Any, xp: Any) -> Any:
        return xp.where(self.logarithmic, xp.log(xp.where(self.logarithmic, point, 1.0)), point)

    def point(self, unit: Any, xp: Any = np) -> Any:
        """Parameter values from places in the unit cube; `xp` is NumPy or `jax.numpy`."""
        low, high = self._ends(xp)
        scaled = low + (high - low) * unit
        return xp.where(self.logarithmic, xp.exp(xp.where(self.logarithmic, scaled, 0.0)), scaled)

    def traced_point(self, unit: Any) -> Any:
        return self.point(unit, jnp)

    def unit(self, point: np.ndarray) -> np.ndarray:
        low, high = self._ends(np)
        inside = np.clip(point, self.low, self.high)
        return np.clip((self._scaled(inside, np) - low) / (high - low), 0, 1)

    def on_bound(self, point: np.ndarray) -> np.ndarray:
        """−1 on the lower bound, +1 on the upper one, else 0."""
        unit = self.unit(point)
        return np.select([unit < _ON_BOUND, unit > 1 - _ON_BOUND], [-1, 1], 0)

    def slope(self, point: np.ndarray) -> np.ndarray:
        """d point / d unit."""
        low, high = self._ends(np)
        return (high - low) * np.where(self.logarithmic, point, 1.0)


def _is_scale(name: str, low: float, within: Range) -> bool:
    """Whether a parameter is searched, and has its default prior, in the logarithm."""
    linear = base_name(name).endswith(("_index", "_index_above", *DETECTOR_RANGES))
    return within.low == 0 and low > 0 and not linear
