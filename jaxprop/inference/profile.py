"""Profile likelihoods: χ², minimised over all other free parameters."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from statistics import NormalDist

import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.diagnostics import Diagnostic, as_text, stored_diagnostic
from jaxprop.errors import InputError, listed, require_name
from jaxprop.inference.curvature import Curvature
from jaxprop.inference.grids import Points, Scan
from jaxprop.inference.minimiser import Minimum, minimise, tolerance
from jaxprop.inference.result import FitResult
from jaxprop.parameters.declaration import Range
from jaxprop.parameters.naming import canonical, declared_unit
from jaxprop.runtime.console import printable, progress_bar
from jaxprop.runtime.storage import read_json, write_json
from jaxprop.typing import AstropyTable, Entries, Given, Json, Keywords, Number
from jaxprop.units import as_table


def checked_result(result: object) -> FitResult:
    if not isinstance(result, FitResult):
        raise InputError(f"expected the result of fit, not a {type(result).__name__}")
    return result


class Profiler:
    """Minimises χ² with some free parameters fixed; `columns` are their indices in a point."""

    def __init__(self, result: FitResult, names: list[str]) -> None:
        for name in names:
            require_name("free parameter", name, checked_result(result).free)
        self.result, self.likelihood = result, result.analysis.likelihood
        self.space = self.likelihood.space
        self.columns = [result.free.index(name) for name in names]
        self.fixed = np.isin(result.free, names)

    def at(self, values: Number, start: np.ndarray) -> Minimum:
        """The nearest minimum to `start` with the held parameters at `values`."""
        start = start.copy()
        start[self.columns] = values
        return minimise(self.likelihood, start, fixed=self.fixed)

    def warnings(self, used: Collection[Minimum]) -> Iterator[Diagnostic]:
        """What went wrong in the minimisations that a result rests on."""
        if not self.result.converged:
            yield Diagnostic("not-converged", "The fit itself had not converged.")
        if count := sum(not minimum.converged for minimum in used):
            wording = "{count} of the minimisations did not converge."
            yield Diagnostic("open-minimum", wording, count=count)
        if (lowest := min(m.chi2 for m in used)) < self.result.chi2 - 0.02 - 10 * tolerance():
            wording = "Found a better minimum, chi2 = {chi2:.2f}; fit again from there."
            yield Diagnostic("better-minimum", wording, chi2=lowest)


# Conditional minima along one valley, by rising value of the profiled parameter.
Branch = list[Minimum]
# The ends of an allowed interval; None where it runs into the parameter's bound.
Segment = tuple[Minimum | None, Minimum | None]

# Steps, as fractions of the parameter's range.
_LONGEST_FIRST_STEP, _LONGEST_STEP, _STEP_GROWTH = 0.015, 0.025, 1.15
_POINTS_IN_A_GAP = 5


class Valleys:
    """Follows each known minimum both ways, until χ² is `height` above the best fit's."""

    def __init__(self, profiler: Profiler, height: float, tick: Callable[[], None]) -> None:
        self.profiler, self.height, self.tick = profiler, height, tick
        (self.column,) = profiler.columns
        self.ends: list[Minimum] = []
        result = profiler.result
        self.branches = [
            self._branch(point)
            for minimum, point in zip(result.minima, result.minimum_points(), strict=True)
            if minimum["chi2"] < result.chi2 + height
        ]
        self.branches += list(self._gaps())

    def value(self, minimum: Minimum) -> float:
        return float(minimum.point[self.column])

    def delta_chi2(self, minimum: Minimum) -> float:
        return minimum.chi2 - self.profiler.result.chi2

    def _at(self, guess: np.ndarray) -> Minimum:
        self.tick()
        return self.profiler.at(guess[self.column], guess)

    def _branch(self, point: np.ndarray) -> Branch:
        # The fit has been there, and a new descent would only move it by its tolerance.
        lowest = Minimum(self.profiler.likelihood.evaluate(point), 0.0, converged=True, steps=0)
        return [*reversed(self._walk(lowest, -1)), lowest, *self._walk(lowest, 1)]

    def _walk(self, start: Minimum, direction: int) -> Branch:
        space, column = self.profiler.space, self.column
        error = np.sqrt(Curvature(space, start.evaluation).covariance()[column, column])
        step = float(
            np.fmin(0.3 * error / space.derivative(start.point)[column], _LONGEST_FIRST_STEP)
        )
        bound = 1 if direction > 0 else 0
        unit = before = space.unit(start.point)
        branch = [start]
        while self.delta_chi2(branch[-1]) < self.height and unit[column] != bound:
            # Going on in the last direction follows a curved valley.
            guess = 2 * unit - before
            guess[column] = unit[column] + direction * step
            guess = np.clip(guess, 0, 1)
            branch.append(self._at(space.point(guess)))
            before, unit = unit, space.unit(branch[-1].point)
            unit[column], step = guess[column], min(_STEP_GROWTH * step, _LONGEST_STEP)
        return branch[1:]

    def _gaps(self) -> Iterator[Branch]:
        """The gaps between branches, each point approached from both sides."""
        space = self.profiler.space
        first, *rest = sorted(self.branches, key=lambda branch: self.value(branch[0]))
        left = first[-1]
        for branch in rest:
            right = branch[0]
            if self.value(left) < self.value(right):
                units = np.linspace(
                    space.unit(left.point), space.unit(right.point), _POINTS_IN_A_GAP + 2
                )
                values = space.point(units[1:-1])[:, self.column]
                starts = left.point, right.point
                sides = [[self.profiler.at(value, start) for value in values] for start in starts]
                lowest = (min(pair, key=self.delta_chi2) for pair in zip(*sides, strict=True))
                yield [left, *lowest, right]
            left = max(left, branch[-1], key=self.value)

    def _crossing(self, inside: Minimum, outside: Minimum, threshold: float) -> Minimum:
        """The point between two neighbours where χ² has risen by `threshold`."""

        def mismatch(minimum: Minimum) -> float:
            # The square root of Δχ² is nearly linear in the parameter.
            return math.sqrt(min(max(self.delta_chi2(minimum), 0), 1e6)) - math.sqrt(threshold)

        for _ in range(30):
            fraction = mismatch(inside) / (mismatch(inside) - mismatch(outside))
            fraction = np.clip(fraction, 0.02, 0.98)
            found = self._at(inside.point + fraction * (outside.point - inside.point))
            if abs(mismatch(found)) < 1e-3:
                break
            inside, outside = (inside, found) if mismatch(found) > 0 else (found, outside)
        else:
            found = found._replace(converged=False)
        self.ends.append(found)
        return found

    def _segments(self, branch: Branch, threshold: float) -> Iterator[Segment]:
        is_allowed = [self.delta_chi2(minimum) < threshold for minimum in branch]
        for allowed, run in groupby(range(len(branch)), is_allowed.__getitem__):
            if not allowed:
                continue
            columns = list(run)
            first, last = columns[0], columns[-1]
            low = high = None
            if first > 0:
                low = self._crossing(branch[first], branch[first - 1], threshold)
            if last < len(branch) - 1:
                high = self._crossing(branch[last], branch[last + 1], threshold)
            yield low, high

    def pieces(self, threshold: float) -> list[Segment]:
        """Where some valley is within `threshold` of the best fit, as disjoint rising intervals."""

        def start(piece: Segment) -> float:
            return -math.inf if piece[0] is None else self.value(piece[0])

        def end(piece: Segment) -> float:
            return math.inf if piece[1] is None else self.value(piece[1])

        merged: list[Segment] = []
        found = [piece for branch in self.branches for piece in self._segments(branch, threshold)]
        for piece in sorted(found, key=start):
            if merged and start(piece) <= end(merged[-1]):
                merged[-1] = (merged[-1][0], max(merged[-1], piece, key=end)[1])
            else:
                merged.append(piece)
        return merged

    def lowest(self) -> Branch:
        """The profile itself: each point that no other valley passes below."""

        def is_undercut(minimum: Minimum, branch: Branch) -> bool:
            here = self.value(minimum)
            for left, right in pairwise(branch):
                if self.value(left) <= here <= self.value(right):
                    ends = [self.value(left), self.value(right)]
                    between = float(np.interp(here, ends, [left.chi2, right.chi2]))
                    return between < minimum.chi2 - 0.01
            return False

        points = [minimum for branch in (*self.branches, self.ends) for minimum in branch]
        kept = [m for m in points if not any(is_undercut(m, branch) for branch in self.branches)]
        by_value = {self.value(m): m for m in sorted(kept, key=self.delta_chi2, reverse=True)}
        return [by_value[value] for value in sorted(by_value)]


ONE_SIGMA = math.erf(math.sqrt(0.5))
LIMIT_LEVEL = 0.95
LIMIT_DELTA_CHI2 = NormalDist().inv_cdf(LIMIT_LEVEL) ** 2
Intervals = tuple[tuple[float | None, float | None], ...]


def delta_chi2_for(level: float) -> float:
    """The Δχ² of a two-sided interval at this confidence level."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2


@dataclass(frozen=True, eq=False)
class Profile:
    """What `profile` returns. Print it for the interval.

    Attributes:
        name, best: the parameter, and its value at the best fit.
        level: the confidence level.
        lower, upper: the outer ends of the region at `level`; None where it does not close.
        limit: the one-sided 95% limit, if just one side closes. No known valley passes it.
        pieces, limit_pieces: each region as its disjoint (low, high) intervals.
        values, delta_chi2: the curve, each of shape (points,).
        warnings, diagnostics: what to know before quoting the interval, as text and with codes.
    """

    name: str
    best: float
    level: float
    lower: float | None
    upper: float | None
    limit: float | None
    values: np.ndarray
    delta_chi2: np.ndarray
    diagnostics: tuple[Diagnostic, ...]
    pieces: Intervals = ()
    limit_pieces: Intervals = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.diagnostics))

    @printable
    def __repr__(self) -> str:
        if self.lower is not None and self.upper is not None and len(self.pieces) < 2:
            sides = f"+{self.upper - self.best:.3g} -{self.best - self.lower:.3g}"
            lines = [f"{self.name} = {self.best:.5g} {sides} ({self.level:.1%} interval)"]
        elif self.limit is not None:
            sign = ">" if self.upper is None else "<"
            lines = [f"{self.name} {sign} {self.limit:.4g} ({LIMIT_LEVEL:.0%} one-sided limit)"]
        elif len(self.pieces) > 1:
            lines = [f"{self.name} = {self.best:.5g}, with no single interval"]
        else:
            lines = [f"{self.name} has no interval or limit within its bounds"]
        one_sided = f"one-sided {LIMIT_LEVEL:.0%}"
        regions = {f"{self.level:.1%}": self.pieces, one_sided: self.limit_pieces}
        for label, pieces in regions.items():
            if len(pieces) > 1:
                intervals = listed([_in_words(*piece) for piece in pieces])
                lines.append(f"  The {label} region has {len(pieces)} disjoint pieces: {intervals}")
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])

    def to_table(self) -> AstropyTable:
        """An astropy Table of the curve. Its `meta` holds the interval."""
        about = {key: getattr(self, key) for key in ("best", "level", "lower", "upper", "limit")}
        columns = {self.name: self.values, "delta_chi2": self.delta_chi2}
        return as_table(columns, {self.name: declared_unit(self.name)}, about)


def _in_words(low: float | None, high: float | None) -> str:
    first = "the lower bound" if low is None else f"{low:.4g}"
    last = "the upper bound" if high is None else f"{high:.4g}"
    return f"{first} to {last}"


def _as_values(valleys: Valleys, pieces: list[Segment]) -> Intervals:
    return tuple(
        (None if low is None else valleys.value(low), None if high is None else valleys.value(high))
        for low, high in pieces
    )


def _bound_warnings(profiler: Profiler, ends: list[Minimum]) -> Iterator[Diagnostic]:
    on_bound = np.any([profiler.space.on_bound(end.point) for end in ends], axis=0)
    for other in np.array(profiler.result.free)[on_bound & ~profiler.fixed].tolist():
        wording = "{names} is on its bound at an end, so the result depends on that bound."
        yield Diagnostic("end-on-bound", wording, other)


def profile(
    result: FitResult, name: str, *, level: float = ONE_SIGMA, progress: bool = False
) -> Profile:
    """The profile likelihood of one parameter. It follows the valley of each of the fit's `minima`.

    Args:
        result: of `fit`.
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
    profiler, threshold = Profiler(result, [name]), delta_chi2_for(level)
    with progress_bar(f"Profiling {name}", "points", progress) as display:
        valleys = Valleys(profiler, max(threshold, 4) + 1, display.update)
        pieces = valleys.pieces(threshold)
        region = _as_values(valleys, pieces)
        lower, upper = (region[0][0], region[-1][1]) if region else (None, None)
        is_one_sided = (lower is None) != (upper is None)
        limit_pieces = valleys.pieces(LIMIT_DELTA_CHI2) if is_one_sided else []
    limit_region, limit = _as_values(valleys, limit_pieces), None
    if limit_region:
        limit = limit_region[-1][1] if lower is None else limit_region[0][0]

    curve = valleys.lowest()
    ends = [end for piece in pieces + limit_pieces for end in piece if end is not None]
    used = {id(minimum): minimum for minimum in curve + ends}.values()
    found = [*profiler.warnings(used), *_bound_warnings(profiler, ends)]
    widest = max(threshold, LIMIT_DELTA_CHI2) if is_one_sided else threshold
    for other in result.minima[1:]:
        if other["chi2"] < result.chi2 + widest:
            wording = "Another minimum, at {names} = {value:.4g}, is allowed too."
            found.append(Diagnostic("rival-minimum", wording, name, value=other[name]))
    return Profile(
        name=name,
        best=result.values[name],
        level=level,
        lower=lower,
        upper=upper,
        limit=limit,
        values=np.array([valleys.value(minimum) for minimum in curve]),
        delta_chi2=np.array([valleys.delta_chi2(minimum) for minimum in curve]),
        diagnostics=tuple(found),
        pieces=region,
        limit_pieces=limit_region,
    )


def write_profiles(profiles: Sequence[Profile], path: Path) -> None:
    entries = [vars(each) | {"warnings": each.warnings} for each in profiles]
    for entry in entries:
        del entry["diagnostics"]  # the file keeps only their text
    write_json(path, "profiles", {"profiles": entries})


def read_profiles(path: Path) -> list[Profile]:
    def end(value: Json) -> float | None:
        return None if value is None else float(Range().checked("an interval's end", value))

    def restored(entry: Entries) -> Profile:
        fields: Keywords = {"name": str(entry["name"])}
        fields["diagnostics"] = tuple(stored_diagnostic(str(text)) for text in entry["warnings"])
        fields |= {key: float(entry[key]) for key in ("best", "level")}
        fields |= {key: end(entry[key]) for key in ("lower", "upper", "limit")}
        fields |= {key: np.array(entry[key], float) for key in ("values", "delta_chi2")}
        for key in ("pieces", "limit_pieces"):
            fields[key] = tuple((end(low), end(high)) for low, high in entry.get(key, ()))
        return Profile(**fields)

    with read_json(path, "profiles") as stored:
        return list(map(restored, stored["profiles"]))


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
    profiler: Profiler, origin: np.ndarray, fixed_values: np.ndarray, tick: Callable[[], None]
) -> list[Minimum]:
    """One valley over the grid: outwards from `origin`, each point from its nearest neighbour."""
    targets = np.tile(origin, (len(fixed_values), 1))
    targets[:, profiler.columns] = fixed_values
    units = profiler.space.unit(targets)
    order = np.argsort(np.linalg.norm(units - profiler.space.unit(origin), axis=1))
    found: dict[int, Minimum] = {}
    for count, index in enumerate(order):
        distances = np.linalg.norm(units[order[:count]] - units[index], axis=1)
        start = found[order[np.argmin(distances)]].point if count else origin
        found[index] = profiler.at(fixed_values[index], start)
        tick()
    return [found[index] for index in range(len(fixed_values))]


def profile_map(result: FitResult, grid: Mapping[str, Given], *, progress: bool = False) -> Scan:
    """The profile likelihood on a grid. It follows the valley of each of the fit's `minima`.

    Args:
        result: of `fit`.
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
        valleys = [
            _follow_over_grid(profiler, origin, fixed_values, display.update) for origin in origins
        ]
    lowest = [min(rivals, key=lambda m: m.chi2) for rivals in zip(*valleys, strict=True)]
    chi2 = np.reshape([minimum.chi2 for minimum in lowest], points.shape)
    others = {
        name: np.reshape([minimum.point[column] for minimum in lowest], points.shape)
        for column, name in enumerate(result.free)
        if name not in points.values
    }
    warnings = tuple(as_text(profiler.warnings(lowest)))
    return Scan(points.values, True, chi2, others, warnings=warnings)
