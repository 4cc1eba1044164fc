"""Profile likelihoods: χ², minimised over all other free parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from tqdm import tqdm

from jaxprop.analysis.analysis import Analysis
from jaxprop.diagnostics import as_text
from jaxprop.errors import InputError, require_name
from jaxprop.inference.grids import Points, Scan
from jaxprop.inference.minimiser import Minimum
from jaxprop.inference.profile_result import (
    ONE_SIGMA,
    Profile,
)
from jaxprop.inference.profiler import Profiler, profile_of
from jaxprop.inference.result import FitResult
from jaxprop.parameters.declaration import Range
from jaxprop.parameters.naming import canonical
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.typing import Given


def checked_result(result: object) -> FitResult:
    if not isinstance(result, FitResult):
        raise InputError(f"expected the result of fit, not a {type(result).__name__}")
    return result


def profile(
    result: FitResult, name: str, *, level: float = ONE_SIGMA, progress: bool = False
) -> Profile:
    """The profile likelihood of one parameter. It follows the valley of each of the fit's `minima`.

    Args:
        result: of `fit`. If the profile finds a lower χ², this is updated, with a warning.
        name: a free parameter.
        level: the confidence level of the interval; 1σ by default.
        progress: whether to show the progress.

    Returns:
        A `Profile`, in the parameter's unit; print it for the interval or the limit.

    Example:
        >>> interval = jp.profile(jp.fit(jp.Analysis(fix=["spectral_index"])), "r_star")
        >>> print(f"{interval.lower:.0f} to {interval.upper:.0f} pc")
        62 to 66 pc
    """
    level, name = Range(0, 1).checked("level", level), canonical(name)
    return profile_of(checked_result(result), name, level, progress, to_draw=True)


def profiles_of(runs: Sequence[object], profiles: Given) -> list[list[Profile]]:
    """For each run, the profiles that were made from it; a `FitResult` alone can have any."""

    def belongs(profile: Profile, run: object) -> bool:
        return isinstance(run, FitResult) and run.best.get(profile.name) == profile.best

    profiles = [profiles] if isinstance(profiles, Profile) else list(profiles)
    for each in profiles:
        if not isinstance(each, Profile):
            raise InputError(f"profiles must be results of profile, not a {type(each).__name__}")
        if not any(belongs(each, run) for run in runs):
            raise InputError(f"the profile of {each.name} was made from another fit")
    return [[each for each in profiles if belongs(each, run)] for run in runs]


def point_at_limits(result: FitResult) -> np.ndarray:
    """The free values with each of the fit's `limits` reached, and the others at their best."""
    profiler = Profiler(result, list(result.limits))
    return profiler.at(list(result.limits.values()), result.minimum_points()[0]).point


_MAX_POINTS = 40_000
# So many points are fitted side by side. It is fixed, so that no result depends on the cores.
_WAVE = 8


def checked_grid(analysis: Analysis, grid: Mapping[str, Given]) -> Points:
    """A map's grid, if it is small enough and lies inside the analysis's bounds."""
    points = Points.of(grid, is_grid=True, unit_of=analysis.likelihood.problem.unit_of)
    size = math.prod(points.shape)
    if size > _MAX_POINTS:
        raise InputError(f"this map needs {size:,} fits; the limit is {_MAX_POINTS:,}")
    for name, values in points.values.items():
        require_name("free parameter", name, analysis.free)
        low, high = analysis.bounds[name]
        slack = 1e-9 * max(abs(low), abs(high))
        if values.min() < low - slack or values.max() > high + slack:
            raise InputError(f"the grid of {name} leaves its bounds, {low:g} to {high:g}")
    return points


def _follow_over_grid(
    profiler: Profiler, origin: np.ndarray, fixed_values: np.ndarray, progress: tqdm
) -> list[Minimum]:
    """One valley over the grid: outwards from `origin`, each point from its nearest neighbour."""
    targets = np.tile(origin, (len(fixed_values), 1))
    targets[:, profiler.columns] = fixed_values
    units = profiler.space.unit(targets)
    order = np.argsort(np.linalg.norm(units - profiler.space.unit(origin), axis=1))
    found: dict[int, Minimum] = {}

    def fit_at(index: int, known: np.ndarray, tick: Callable[[], None]) -> Minimum:
        tick()
        distances = np.linalg.norm(units[known] - units[index], axis=1)
        start = found[known[np.argmin(distances)]].point if len(known) else origin
        return profiler.at(fixed_values[index], start)

    while (count := len(found)) < len(order):
        wave = order[count : count + min(1 + count // 4, _WAVE)]
        jobs = [partial(fit_at, index, order[:count]) for index in wave]
        found |= zip(wave, run_in_threads(jobs, progress), strict=True)
    return [found[index] for index in range(len(fixed_values))]


def profile_map(result: FitResult, grid: Mapping[str, Given], *, progress: bool = False) -> Scan:
    """The profile likelihood on a grid. It follows the valley of each of the fit's `minima`.

    Args:
        result: of `fit`, which is updated as by `profile`.
        grid: {name: values} of free parameters, in their units; usually two, for contours.
        progress: whether to show the progress.

    Returns:
        A `Scan`, whose `chi2` has one axis for each parameter.
    """
    points = checked_grid(checked_result(result).analysis, grid)
    profiler, size = Profiler(result, list(points.values)), math.prod(points.shape)
    fixed_values = np.stack(list(points.rows(np.arange(size)).values()), axis=1)
    origins = result.minimum_points()
    with progress_bar("Mapping", "fits", progress, total=size * len(origins)) as display:
        valleys = [_follow_over_grid(profiler, origin, fixed_values, display) for origin in origins]
    profiler.update_fit()
    lowest = [min(rivals, key=lambda m: m.chi2) for rivals in zip(*valleys, strict=True)]
    chi2 = np.reshape([minimum.chi2 for minimum in lowest], points.shape)
    others = {
        name: np.reshape([minimum.point[column] for minimum in lowest], points.shape)
        for column, name in enumerate(result.free)
        if name not in points.values
    }
    warnings = tuple(as_text(profiler.warnings(lowest)))
    return Scan(points.values, True, chi2, others, warnings=warnings)
