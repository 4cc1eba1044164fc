"""`profile_map`: the profile over a grid."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxprop.errors import InputError, require_name
from jaxprop.inference.fitting.descent import Minimum
from jaxprop.inference.fitting.result import FitResult
from jaxprop.inference.grids import Points, Scan
from jaxprop.inference.profiles.profiler import Profiler, checked_result
from jaxprop.likelihood.analysis import Analysis
from jaxprop.progress import showing_progress

_MOST_POINTS = 40_000


def checked_grid(analysis: Analysis, grid: Mapping[str, Any]) -> Points:
    """A map's grid, if it is small enough and lies inside the analysis's bounds."""
    points = Points.of(grid, is_grid=True, unit_of=analysis.likelihood.problem.unit_of)
    size = math.prod(points.shape)
    if size > _MOST_POINTS:
        raise InputError(f"this map needs {size:,} fits; the limit is {_MOST_POINTS:,}")
    for name, values in points.values.items():
        require_name("free parameter", name, analysis.free)
        low, high = analysis.bounds[name]
        slack = 1e-9 * max(abs(low), abs(high))
        if values.min() < low - slack or values.max() > high + slack:
            raise InputError(f"the grid of {name} leaves its bounds, {low:g} to {high:g}")
    return points


def _spread(
    profiler: Profiler, origin: np.ndarray, held_values: np.ndarray, tick: Callable[[], None]
) -> list[Minimum]:
    """One valley over the grid: outwards from `origin`, each point from its nearest neighbour."""
    targets = np.tile(origin, (len(held_values), 1))
    targets[:, profiler.places] = held_values
    units = profiler.space.unit(targets)
    order = np.argsort(np.linalg.norm(units - profiler.space.unit(origin), axis=1))
    found: dict[int, Minimum] = {}
    for count, index in enumerate(order):
        distances = np.linalg.norm(units[order[:count]] - units[index], axis=1)
        start = found[order[np.argmin(distances)]].point if count else origin
        found[index] = profiler.at(held_values[index], start)
        tick()
    return [found[index] for index in range(len(held_values))]


def profile_map(result: FitResult, grid: Mapping[str, Any], *, progress: bool = False) -> Scan:
    """The profile over a grid of free parameters, {name: values}; usually two, for contours.

    The valley of each of the fit's `minima` is followed over the whole grid, and the lowest counts.
    """
    points = checked_grid(checked_result(result).analysis, grid)
    profiler, size = Profiler(result, list(points.values)), math.prod(points.shape)
    held_values = np.stack(list(points.rows(np.arange(size)).values()), axis=1)
    origins = result.minimum_points()
    with showing_progress("Mapping", "fits", shown=progress, total=size * len(origins)) as display:
        valleys = [_spread(profiler, origin, held_values, display.advance) for origin in origins]
    lowest = [min(rivals, key=lambda m: m.chi2) for rivals in zip(*valleys, strict=True)]
    chi2 = np.reshape([minimum.chi2 for minimum in lowest], points.shape)
    others = {
        name: np.reshape([minimum.point[place] for minimum in lowest], points.shape)
        for place, name in enumerate(result.free)
        if name not in points.values
    }
    return Scan(points.values, True, chi2, others, warnings=tuple(profiler.warnings(lowest)))
