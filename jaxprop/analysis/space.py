"""The unit cube in which minimisers and samplers move."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxprop.typing import Number

_ON_BOUND = 1e-5  # as a fraction of the range


class ParameterSpace(NamedTuple):
    """Maps each free parameter to [0, 1] between its bounds, linearly or logarithmically."""

    low: Number
    high: Number
    logarithmic: Number

    def _ends(self, xp: ModuleType) -> tuple[Number, Number]:
        return self._scaled(self.low, xp), self._scaled(self.high, xp)

    def _scaled(self, point: Number, xp: ModuleType) -> Number:
        return xp.where(self.logarithmic, xp.log(xp.where(self.logarithmic, point, 1.0)), point)

    def point(self, unit: Number, xp: ModuleType = np) -> Number:
        """Parameter values from positions in the unit cube; `xp` is NumPy or `jax.numpy`."""
        low, high = self._ends(xp)
        scaled = low + (high - low) * unit
        return xp.where(self.logarithmic, xp.exp(xp.where(self.logarithmic, scaled, 0.0)), scaled)

    def unit(self, point: np.ndarray) -> np.ndarray:
        low, high = self._ends(np)
        inside = np.clip(point, self.low, self.high)
        return np.clip((self._scaled(inside, np) - low) / (high - low), 0, 1)

    def on_bound(self, point: np.ndarray) -> np.ndarray:
        """−1 on the lower bound, +1 on the upper one, else 0."""
        unit = self.unit(point)
        return np.select([unit < _ON_BOUND, unit > 1 - _ON_BOUND], [-1, 1], 0)

    def derivative(self, point: np.ndarray) -> np.ndarray:
        """d point / d unit."""
        low, high = self._ends(np)
        return (high - low) * np.where(self.logarithmic, point, 1.0)
