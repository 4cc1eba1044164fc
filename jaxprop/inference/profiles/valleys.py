"""χ² along one parameter, in each valley that the fit knows."""

import math
from collections.abc import Callable, Iterator
from itertools import groupby, pairwise

import numpy as np

from jaxprop.inference.fitting.descent import Minimum
from jaxprop.inference.fitting.diagnostics import covariance_at
from jaxprop.inference.profiles.profiler import Profiler

# Conditional minima along one valley, by rising value of the profiled parameter.
Track = list[Minimum]
# The ends of an allowed stretch; None where it runs into the parameter's bound.
Piece = tuple[Minimum | None, Minimum | None]

# Steps, as shares of the parameter's range.
_LONGEST_FIRST_STEP, _LONGEST_STEP, _STEP_GROWTH = 0.015, 0.025, 1.15
_POINTS_IN_A_GAP = 5


class Valleys:
    """Follows each known minimum both ways, until χ² is `height` above the best fit's."""

    def __init__(self, profiler: Profiler, height: float, tick: Callable[[], None]) -> None:
        self.profiler, self.height, self.tick = profiler, height, tick
        (self.place,) = profiler.places
        self.ends: list[Minimum] = []
        result = profiler.result
        self.tracks = [
            self._track(point)
            for minimum, point in zip(result.minima, result.minimum_points(), strict=True)
            if minimum["chi2"] < result.chi2 + height
        ]
        self.tracks += list(self._gaps())

    def value(self, minimum: Minimum) -> float:
        return float(minimum.point[self.place])

    def rise(self, minimum: Minimum) -> float:
        return minimum.chi2 - self.profiler.result.chi2

    def _at(self, guess: np.ndarray) -> Minimum:
        self.tick()
        return self.profiler.at(guess[self.place], guess)

    def _track(self, point: np.ndarray) -> Track:
        # The fit has been there, and a new descent would only move it by its tolerance.
        lowest = Minimum(self.profiler.likelihood.evaluate(point), 0.0, converged=True, steps=0)
        return [*reversed(self._walk(lowest, -1)), lowest, *self._walk(lowest, 1)]

    def _walk(self, start: Minimum, direction: int) -> Track:
        space, place = self.profiler.space, self.place
        error = np.sqrt(covariance_at(space, start)[place, place])
        step = float(np.fmin(0.3 * error / space.slope(start.point)[place], _LONGEST_FIRST_STEP))
        bound = 1 if direction > 0 else 0
        unit = before = space.unit(start.point)
        track = [start]
        while self.rise(track[-1]) < self.height and unit[place] != bound:
            # Going on in the last direction follows a curved valley.
            guess = 2 * unit - before
            guess[place] = unit[place] + direction * step
            guess = np.clip(guess, 0, 1)
            track.append(self._at(space.point(guess)))
            before, unit = unit, space.unit(track[-1].point)
            unit[place], step = guess[place], min(_STEP_GROWTH * step, _LONGEST_STEP)
        return track[1:]

    def _gaps(self) -> Iterator[Track]:
        """The stretches between tracks, each point approached from both sides."""
        space = self.profiler.space
        first, *rest = sorted(self.tracks, key=lambda track: self.value(track[0]))
        left = first[-1]
        for track in rest:
            right = track[0]
            if self.value(left) < self.value(right):
                units = np.linspace(
                    space.unit(left.point), space.unit(right.point), _POINTS_IN_A_GAP + 2
                )
                values = space.point(units[1:-1])[:, self.place]
                sides = [
                    [self.profiler.at(value, end.point) for value in values]
                    for end in (left, right)
                ]
                yield [
                    left,
                    *(min(pair, key=self.rise) for pair in zip(*sides, strict=True)),
                    right,
                ]
            left = max(left, track[-1], key=self.value)

    def _crossing(self, inside: Minimum, outside: Minimum, threshold: float) -> Minimum:
        """The point between two neighbours where χ² has risen by `threshold`."""

        def miss(minimum: Minimum) -> float:
            # The root of the rise is nearly linear in the parameter.
            return math.sqrt(min(max(self.rise(minimum), 0), 1e6)) - math.sqrt(threshold)

        for _ in range(30):
            share = np.clip(miss(inside) / (miss(inside) - miss(outside)), 0.02, 0.98)
            found = self._at(inside.point + share * (outside.point - inside.point))
            if abs(miss(found)) < 1e-3:
                break
            inside, outside = (inside, found) if miss(found) > 0 else (found, outside)
        else:
            found = found._replace(converged=False)
        self.ends.append(found)
        return found

    def _stretches(self, track: Track, threshold: float) -> Iterator[Piece]:
        for allowed, run in groupby(range(len(track)), lambda i: self.rise(track[i]) < threshold):
            if not allowed:
                continue
            places = list(run)
            first, last = places[0], places[-1]
            low = high = None
            if first > 0:
                low = self._crossing(track[first], track[first - 1], threshold)
            if last < len(track) - 1:
                high = self._crossing(track[last], track[last + 1], threshold)
            yield low, high

    def pieces(self, threshold: float) -> list[Piece]:
        """Where some valley is within `threshold` of the best fit, as disjoint rising stretches."""

        def start(piece: Piece) -> float:
            return -math.inf if piece[0] is None else self.value(piece[0])

        def end(piece: Piece) -> float:
            return math.inf if piece[1] is None else self.value(piece[1])

        merged: list[Piece] = []
        found = [piece for track in self.tracks for piece in self._stretches(track, threshold)]
        for piece in sorted(found, key=start):
            if merged and start(piece) <= end(merged[-1]):
                merged[-1] = (merged[-1][0], max(merged[-1], piece, key=end)[1])
            else:
                merged.append(piece)
        return merged

    def lowest(self) -> Track:
        """The profile itself: each point that no other valley passes below."""

        def is_undercut(minimum: Minimum, track: Track) -> bool:
            here = self.value(minimum)
            for left, right in pairwise(track):
                if self.value(left) <= here <= self.value(right):
                    ends = [self.value(left), self.value(right)]
                    between = float(np.interp(here, ends, [left.chi2, right.chi2]))
                    return between < minimum.chi2 - 0.01
            return False

        points = [minimum for track in (*self.tracks, self.ends) for minimum in track]
        kept = [m for m in points if not any(is_undercut(m, track) for track in self.tracks)]
        by_value = {self.value(m): m for m in sorted(kept, key=self.rise, reverse=True)}
        return [by_value[value] for value in sorted(by_value)]
