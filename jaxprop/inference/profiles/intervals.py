"""`profile`: the interval or limit of one parameter."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxprop.errors import listed
from jaxprop.inference.fitting.result import FitResult
from jaxprop.inference.profiles.profiler import Profiler
from jaxprop.inference.profiles.valleys import Piece, Valleys
from jaxprop.likelihood.names import canonical, unit_of_name
from jaxprop.model.part import Range
from jaxprop.progress import showing_progress
from jaxprop.tables import as_table

_ONE_SIGMA = math.erf(math.sqrt(0.5))
_LIMIT_LEVEL = 0.95
LIMIT_RISE = NormalDist().inv_cdf(_LIMIT_LEVEL) ** 2
Stretches = tuple[tuple[float | None, float | None], ...]


def rise_for(level: float) -> float:
    """The Δχ² of a two-sided interval at this confidence level."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2


@dataclass(frozen=True, eq=False)
class Profile:
    """What `profile` returns. Print it for the interval.

    Attributes:
        lower, upper: the outer ends of the region at `level`; None where it does not close.
        limit: the one-sided 95% limit, if just one side closes. No known valley passes it.
        pieces, limit_pieces: each region as its disjoint (low, high) stretches.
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
    pieces: Stretches = ()
    limit_pieces: Stretches = ()

    def __repr__(self) -> str:
        if self.lower is not None and self.upper is not None and len(self.pieces) < 2:
            sides = f"+{self.upper - self.best:.3g} -{self.best - self.lower:.3g}"
            lines = [f"{self.name} = {self.best:.5g} {sides} ({self.level:.1%} interval)"]
        elif self.limit is not None:
            sign = ">" if self.upper is None else "<"
            lines = [f"{self.name} {sign} {self.limit:.4g} ({_LIMIT_LEVEL:.0%} one-sided limit)"]
        elif len(self.pieces) > 1:
            lines = [f"{self.name} = {self.best:.5g}, with no single interval"]
        else:
            lines = [f"{self.name} has no interval or limit within its bounds"]
        regions = {
            f"{self.level:.1%}": self.pieces,
            f"one-sided {_LIMIT_LEVEL:.0%}": self.limit_pieces,
        }
        for label, pieces in regions.items():
            if len(pieces) > 1:
                stretches = listed([_in_words(*piece) for piece in pieces])
                lines.append(f"  The {label} region has {len(pieces)} disjoint pieces: {stretches}")
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])

    def to_table(self) -> Any:
        """An astropy Table of the curve. Its `meta` holds the interval."""
        about = {key: getattr(self, key) for key in ("best", "level", "lower", "upper", "limit")}
        columns = {self.name: self.values, "delta_chi2": self.delta_chi2}
        return as_table(columns, {self.name: unit_of_name(self.name)}, about)


def _in_words(low: float | None, high: float | None) -> str:
    first = "the lower bound" if low is None else f"{low:.4g}"
    last = "the upper bound" if high is None else f"{high:.4g}"
    return f"{first} to {last}"


def _as_values(valleys: Valleys, pieces: list[Piece]) -> Stretches:
    return tuple(
        (None if low is None else valleys.value(low), None if high is None else valleys.value(high))
        for low, high in pieces
    )


def _bound_warnings(profiler: Profiler, pieces: list[Piece]) -> list[str]:
    on_bound = np.zeros(len(profiler.held), bool)
    for end in (end for piece in pieces for end in piece if end is not None):
        on_bound |= profiler.space.on_bound(end.point) != 0
    return [
        f"{other} is on its bound at an end, so the result depends on that bound."
        for other in np.array(profiler.result.free)[on_bound & ~profiler.held]
    ]


def profile(
    result: FitResult, name: str, *, level: float = _ONE_SIGMA, progress: bool = False
) -> Profile:
    """The profile of one free parameter, and its interval at the confidence `level`.

    It follows the valley of each of the fit's `minima`.
    """
    level, name = Range(0, 1).checked("level", level), canonical(name)
    profiler, threshold = Profiler(result, [name]), rise_for(level)
    with showing_progress(f"Profiling {name}", "points", shown=progress) as display:
        valleys = Valleys(profiler, max(threshold, 4) + 1, display.advance)
        pieces = valleys.pieces(threshold)
        region = _as_values(valleys, pieces)
        lower, upper = (region[0][0], region[-1][1]) if region else (None, None)
        is_one_sided = (lower is None) != (upper is None)
        limit_pieces = valleys.pieces(LIMIT_RISE) if is_one_sided else []
    limit_region, limit = _as_values(valleys, limit_pieces), None
    if limit_region:
        limit = limit_region[-1][1] if lower is None else limit_region[0][0]

    curve = valleys.lowest()
    ends = [end for piece in pieces + limit_pieces for end in piece if end is not None]
    used = {id(minimum): minimum for minimum in curve + ends}.values()
    warnings = profiler.warnings(used) + _bound_warnings(profiler, pieces + limit_pieces)
    widest = max(threshold, LIMIT_RISE) if is_one_sided else threshold
    for other in result.minima[1:]:
        if other["chi2"] < result.chi2 + widest:
            warnings.append(f"Another minimum, at {name} = {other[name]:.4g}, is allowed too.")
    return Profile(
        name=name,
        best=result.values[name],
        level=level,
        lower=lower,
        upper=upper,
        limit=limit,
        values=np.array([valleys.value(minimum) for minimum in curve]),
        delta_chi2=np.array([valleys.rise(minimum) for minimum in curve]),
        warnings=tuple(warnings),
        pieces=region,
        limit_pieces=limit_region,
    )
