"""Profile likelihoods: χ² minimised over all other free parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxprop.errors import InputError, require_name
from jaxprop.inference.fitting.descent import Minimum, minimise
from jaxprop.inference.fitting.result import FitResult
from jaxprop.inference.grids import Points, Scan
from jaxprop.likelihood.names import canonical
from jaxprop.model.part import Range
from jaxprop.progress import showing_progress

_ONE_SIGMA = math.erf(math.sqrt(0.5))
_LIMIT_LEVEL = 0.95
_MOST_MAP_POINTS = 40_000


@dataclass(frozen=True, eq=False)
class Profile:
    """What `profile` returns. Print it for the interval.

    Attributes:
        lower, upper: the interval at `level`; None on a side where it does not close.
        limit: the one-sided 95% limit, if just one side closes.
        values, delta_chi2: the curve.
    """

    name: str
    best: float
    level: float
    lower: float | None
    upper: float | None
    limit: float | None
    values: np.ndarray
    delta_chi2: np.ndarray
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        if self.lower is not None and self.upper is not None:
            sides = f"+{self.upper - self.best:.3g} -{self.best - self.lower:.3g}"
            text = f"{self.name} = {self.best:.5g} {sides} ({self.level:.1%} interval)"
        elif self.limit is not None:
            sign = ">" if self.upper is None else "<"
            text = f"{self.name} {sign} {self.limit:.4g} ({_LIMIT_LEVEL:.0%} one-sided limit)"
        else:
            text = f"{self.name} has no interval or limit within its bounds"
        return "\n".join([text, *(f"  Warning: {warning}" for warning in self.warnings)])


class _Profiler:
    """Minimises with some free parameters held, and notes what went wrong on the way."""

    def __init__(self, result: FitResult, names: list[str]) -> None:
        if not isinstance(result, FitResult):
            raise InputError(f"expected the result of fit, not a {type(result).__name__}")
        for name in names:
            require_name("free parameter", name, result.free)
        self.result, self.places = result, [result.free.index(name) for name in names]
        self.likelihood = result.analysis.likelihood
        self.space = self.likelihood.space
        self.held = np.isin(result.free, names)
        self.minima = result.minimum_points()
        self.failures, self.lowest = 0, result.chi2

    def at(self, values: Any, *starts: np.ndarray) -> Minimum:
        found = []
        for start in starts:
            start = start.copy()
            start[self.places] = values
            found.append(minimise(self.likelihood, start, held=self.held))
        best = min(found, key=lambda minimum: minimum.chi2)
        self.failures += not best.converged
        self.lowest = min(self.lowest, best.chi2)
        return best

    def warnings(self) -> list[str]:
        messages = [] if self.result.converged else ["The fit itself had not converged."]
        if self.failures:
            messages.append(f"{self.failures} of the minimisations did not converge.")
        if self.lowest < self.result.chi2 - 0.02:
            messages.append(
                f"Found a better minimum, chi2 = {self.lowest:.2f}; fit again from there."
            )
        return messages


class _Walk:
    """The profile of one parameter, from the best fit towards one of its bounds."""

    def __init__(self, profiler: _Profiler, direction: int, height: float, bar: Any) -> None:
        self.profiler, (self.place,), space = profiler, profiler.places, profiler.space
        self.points, self.rises = [profiler.minima[0]], [0.0]
        error = np.sqrt(profiler.result.covariance[self.place, self.place])
        step = float(np.fmin(0.3 * error / space.slope(self.points[0])[self.place], 0.015))
        unit = before = space.unit(self.points[0])
        while self.rises[-1] < height and unit[self.place] != (direction > 0):
            # Going on in the last direction follows a curved valley.
            guess = 2 * unit - before
            guess[self.place] = unit[self.place] + direction * step
            guess = np.clip(guess, 0, 1)
            found = profiler.at(space.point(guess)[self.place], space.point(guess))
            self.points.append(found.point)
            self.rises.append(found.chi2 - profiler.result.chi2)
            before, unit, step = unit, space.unit(found.point), min(1.15 * step, 0.025)
            unit[self.place] = guess[self.place]
            bar.advance()

    def crossing(self, threshold: float) -> np.ndarray | None:
        """The first point where χ² has risen by `threshold`."""
        beyond = next((i for i, rise in enumerate(self.rises) if rise >= threshold), None)
        if beyond is None:
            return None

        def miss(rise: float) -> float:
            return math.sqrt(min(max(rise, 0), 1e6)) - math.sqrt(threshold)

        ends = [(self.points[i], miss(self.rises[i])) for i in (beyond - 1, beyond)]
        for _ in range(30):
            (inner, below), (outer, above) = ends
            guess = inner + (outer - inner) * np.clip(below / (below - above), 0.02, 0.98)
            found = self.profiler.at(guess[self.place], guess)
            missed = miss(found.chi2 - self.profiler.result.chi2)
            if abs(missed) < 1e-3:
                break
            ends[missed > 0] = (found.point, missed)
        else:
            self.profiler.failures += 1
        return found.point


def profile(
    result: FitResult, name: str, *, level: float = _ONE_SIGMA, progress: bool = False
) -> Profile:
    """The profile of one free parameter, and its interval at the confidence `level`."""
    Range(0, 1).check("level", level)
    name = canonical(name)
    profiler = _Profiler(result, [name])
    (place,), threshold = profiler.places, NormalDist().inv_cdf((1 + level) / 2) ** 2
    with showing_progress(f"Profiling {name}", "points", shown=progress) as bar:
        down, up = (_Walk(profiler, side, max(threshold, 4) + 1, bar) for side in (-1, 1))
    ends = [down.crossing(threshold), up.crossing(threshold)]
    limit = None
    if (ends[0] is None) != (ends[1] is None):
        limit = (up if ends[0] is None else down).crossing(NormalDist().inv_cdf(_LIMIT_LEVEL) ** 2)
    lower, upper, bound = (None if end is None else float(end[place]) for end in (*ends, limit))

    warnings = profiler.warnings()
    reached = [profiler.space.on_bound(end) != 0 for end in (*ends, limit) if end is not None]
    for other in np.array(result.free)[
        np.any([*reached, ~np.ones_like(profiler.held)], 0) & ~profiler.held
    ]:
        warnings.append(f"{other} is on its bound at an end, so the result depends on that bound.")
    for other in result.minima[1:]:
        if other["chi2"] < result.chi2 + threshold:
            warnings.append(f"Another minimum, at {name} = {other[name]:.4g}, is allowed too.")
    values = np.array([point[place] for point in down.points[:0:-1] + up.points])
    rises = np.array(down.rises[:0:-1] + up.rises)
    return Profile(
        name, result.values[name], level, lower, upper, bound, values, rises, tuple(warnings)
    )


def profile_map(result: FitResult, grid: Mapping[str, Any], *, progress: bool = False) -> Scan:
    """The profile over a grid of free parameters, {name: values}; usually two, for contours."""
    points = Points.of(grid, is_grid=True)
    profiler, size = _Profiler(result, list(points.values)), math.prod(points.shape)
    if size > _MOST_MAP_POINTS:
        raise InputError(f"this map needs {size:,} fits; the limit is {_MOST_MAP_POINTS:,}")
    for name, values in points.values.items():
        low, high = result.analysis.bounds[name]
        if values.min() < low * (1 - 1e-9) or values.max() > high * (1 + 1e-9):
            raise InputError(f"the grid of {name} leaves its bounds, {low:g} to {high:g}")

    targets = np.tile(profiler.minima[0], (size, 1))
    targets[:, profiler.places] = np.stack(list(points.rows(np.arange(size)).values()), axis=1)
    units = profiler.space.unit(targets)
    # Working outwards from the best fit, each point starts from its nearest finished neighbour.
    order = np.argsort(np.linalg.norm(units - profiler.space.unit(profiler.minima[0]), axis=1))
    chi2 = np.zeros(size)
    for count, index in enumerate(order):
        distances = np.linalg.norm(units[order[:count]] - units[index], axis=1)
        start = targets[order[np.argmin(distances)]] if count else profiler.minima[0]
        found = profiler.at(targets[index, profiler.places], start)
        targets[index], chi2[index] = found.point, found.chi2
    others = {
        n: targets[:, i].reshape(points.shape)
        for i, n in enumerate(result.free)
        if not profiler.held[i]
    }
    return Scan(
        points.values, True, chi2.reshape(points.shape), others, warnings=tuple(profiler.warnings())
    )
