"""Follows the valleys of χ² with some parameters held, to the ends of a profile's interval."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.diagnostics import Diagnostic, warn
from jaxprop.errors import require_name
from jaxprop.inference.curvature import Curvature
from jaxprop.inference.minima import distinct, fields_at
from jaxprop.inference.minimiser import Minimum, minimise, tolerance
from jaxprop.inference.profile_result import (
    LIMIT_DELTA_CHI2,
    Intervals,
    Profile,
    delta_chi2_for,
)
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.typing import Entries, Number


class Fit(ABC):
    """What a profile needs of a `FitResult`, which makes its own intervals with this module."""

    values: dict[str, float]
    free: tuple[str, ...]
    chi2: float
    converged: bool
    diagnostics: list[Diagnostic]
    minima: list[dict[str, float]]
    config: Entries
    run: Entries
    limits: dict[str, float]

    @property
    @abstractmethod
    def analysis(self) -> Analysis: ...

    @abstractmethod
    def minimum_points(self) -> list[np.ndarray]: ...


def _is_better(found: Minimum, result: Fit) -> bool:
    return found.chi2 < result.chi2 - 0.02 - 10 * tolerance()


class Profiler:
    """Minimises χ² with some free parameters fixed; `columns` are their indices in a point."""

    def __init__(self, result: Fit, names: list[str]) -> None:
        for name in names:
            require_name("free parameter", name, result.free)
        self.result, self.likelihood = result, result.analysis.likelihood
        self.space = self.likelihood.space
        self.columns = [result.free.index(name) for name in names]
        self.fixed = np.isin(result.free, names)
        self.lowest: Minimum | None = None  # of all that it has found
        self._lock = threading.Lock()

    def at(self, values: Number, start: np.ndarray) -> Minimum:
        """The nearest minimum to `start` with the held parameters at `values`."""
        start = start.copy()
        start[self.columns] = values
        found = minimise(self.likelihood, start, fixed=self.fixed)
        with self._lock:
            self.lowest = min(found, self.lowest or found, key=lambda each: each.chi2)
        return found

    def update_fit(self) -> bool:
        """If a lower χ² than the fit's has turned up, descend from there, and change the fit."""
        result = self.result
        if not (self.lowest and _is_better(self.lowest, result)) or result.limits:
            return False
        known = [minimise(self.likelihood, point) for point in result.minimum_points()]
        minima = distinct([minimise(self.likelihood, self.lowest.point), *known], self.space)
        if not _is_better(minima[0], result):
            return False
        warn(
            f"A profile found a better minimum, so the fit has moved from chi2 = "
            f"{result.chi2:.2f} to {minima[0].chi2:.2f}. Make any earlier profiles again."
        )
        of_search = [each for each in result.diagnostics if each.code.startswith("failed-")]
        settings, optimizer = result.config.get("fit", {}), result.run["optimizer"]
        vars(result).update(fields_at(result.analysis, minima, settings, optimizer, of_search))
        return True

    def warnings(self, used: Collection[Minimum]) -> Iterator[Diagnostic]:
        """What went wrong in the minimisations that a result rests on."""
        if not self.result.converged:
            yield Diagnostic("not-converged", "The fit itself had not converged.")
        if count := sum(not minimum.converged for minimum in used):
            wording = "{count} of the minimisations did not converge."
            yield Diagnostic("open-minimum", wording, count=count)
        if _is_better(lowest := min(used, key=lambda each: each.chi2), self.result):
            wording = "Found a better minimum, chi2 = {chi2:.2f}; fit again from there."
            yield Diagnostic("better-minimum", wording, chi2=lowest.chi2)


# Conditional minima along one valley, by rising value of the profiled parameter.
Branch = list[Minimum]
# The ends of an allowed interval; None where it runs into the parameter's bound.
Segment = tuple[Minimum | None, Minimum | None]

# Steps, as fractions of the parameter's range.
_LONGEST_FIRST_STEP, _LONGEST_STEP, _STEP_GROWTH = 0.015, 0.025, 1.15
_POINTS_IN_A_GAP = 5


class Valleys:
    """Follows each known minimum both ways, until χ² is `height` above the best fit's."""

    def __init__(
        self, profiler: Profiler, height: float, stride: float, tick: Callable[[], None]
    ) -> None:
        """`stride` lengthens the steps."""
        self.profiler, self.height, self.stride, self.tick = profiler, height, stride, tick
        (self.column,) = profiler.columns
        self.ends: list[Minimum] = []
        result = profiler.result
        # The fit has been there, and a new descent would only move it by its tolerance.
        starts = [
            Minimum(profiler.likelihood.evaluate(point), 0.0, converged=True, steps=0)
            for minimum, point in zip(result.minima, result.minimum_points(), strict=True)
            if minimum["chi2"] < result.chi2 + height
        ]
        walks = run_in_threads([partial(self._walk, s, way) for s in starts for way in (-1, 1)])
        sides = zip(walks[::2], starts, walks[1::2], strict=True)
        self.branches = [[*reversed(down), start, *up] for down, start, up in sides]
        self.branches += list(self._gaps())

    def value(self, minimum: Minimum) -> float:
        return float(minimum.point[self.column])

    def delta_chi2(self, minimum: Minimum) -> float:
        return minimum.chi2 - self.profiler.result.chi2

    def _at(self, guess: np.ndarray) -> Minimum:
        self.tick()
        return self.profiler.at(guess[self.column], guess)

    def _walk(
        self, start: Minimum, direction: int, stop_if_cancelled: Callable[[], None]
    ) -> Branch:
        space, column = self.profiler.space, self.column
        error = np.sqrt(Curvature(space, start.evaluation).covariance()[column, column])
        step = float(
            np.fmin(0.3 * error / space.derivative(start.point)[column], _LONGEST_FIRST_STEP)
        )
        bound = 1 if direction > 0 else 0
        unit = before = space.unit(start.point)
        branch = [start]
        while self.delta_chi2(branch[-1]) < self.height and unit[column] != bound:
            stop_if_cancelled()
            # Going on in the last direction follows a curved valley.
            guess = 2 * unit - before
            guess[column] = unit[column] + direction * step * self.stride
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


def profile_of(result: Fit, name: str, level: float, progress: bool, to_draw: bool) -> Profile:
    """A curve that is not `to_draw` has only the points that its interval or limit needs."""
    profiler, threshold = Profiler(result, [name]), delta_chi2_for(level)
    height, stride = (max(threshold, 4) + 1, 1.0) if to_draw else (LIMIT_DELTA_CHI2 + 0.1, 2.5)
    with progress_bar(f"Profiling {name}", "points", progress) as display:
        valleys = Valleys(profiler, height, stride, display.update)
        pieces = valleys.pieces(threshold)
        region = _as_values(valleys, pieces)
        lower, upper = (region[0][0], region[-1][1]) if region else (None, None)
        is_one_sided = (lower is None) != (upper is None)
        limit_pieces = valleys.pieces(LIMIT_DELTA_CHI2) if is_one_sided else []
    if profiler.update_fit():
        return profile_of(result, name, level, progress, to_draw)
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
        points=np.array([minimum.point for minimum in curve]),
    )


def profiles_in_turn(
    result: Fit, names: Callable[[], Sequence[str]], make: Callable[[str], Profile]
) -> list[Profile]:
    """`make` for each of `names()`, all of one fit, although any of them may update that."""
    found: list[Profile] = []
    while missing := [name for name in names() if name not in [each.name for each in found]]:
        before = result.chi2
        latest = make(missing[0])
        found = [*found, latest] if result.chi2 == before else [latest]
    return found
