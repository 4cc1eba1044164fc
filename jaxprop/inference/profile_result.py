"""`Profile`: a profile likelihood's interval and curve, and their stored form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist

import numpy as np

from jaxprop.diagnostics import Diagnostic, stored_diagnostic
from jaxprop.errors import listed
from jaxprop.parameters.declaration import Range
from jaxprop.parameters.naming import declared_unit
from jaxprop.runtime.console import printable
from jaxprop.runtime.storage import read_json, write_json
from jaxprop.typing import AstropyTable, Entries, Json, Keywords
from jaxprop.units import as_table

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
        points: all free values along the curve, shape (points, free); None in files of 0.3.0.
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
    points: np.ndarray | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.diagnostics))

    @property
    def in_brief(self) -> str:
        """For a table's column of errors."""
        if self.lower is not None and self.upper is not None:
            return f"+{self.upper - self.best:.3g} -{self.best - self.lower:.3g}"
        if self.limit is None:
            return "none within the bounds"
        return f"{'>' if self.upper is None else '<'} {self.limit:.4g} at {LIMIT_LEVEL:.0%}"

    @printable
    def __repr__(self) -> str:
        if self.lower is not None and self.upper is not None and len(self.pieces) < 2:
            lines = [f"{self.name} = {self.best:.5g} {self.in_brief} ({self.level:.1%} interval)"]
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


def describe_profile(profile: Profile) -> Entries:
    """A file keeps only the text of its diagnostics."""
    entry = {key: value for key, value in vars(profile).items() if key != "diagnostics"}
    return entry | {"warnings": profile.warnings}


def stored_profile(entry: Entries) -> Profile:
    def end(value: Json) -> float | None:
        return None if value is None else float(Range().checked("an interval's end", value))

    fields: Keywords = {"name": str(entry["name"])}
    fields["diagnostics"] = tuple(stored_diagnostic(str(text)) for text in entry["warnings"])
    fields |= {key: float(entry[key]) for key in ("best", "level")}
    fields |= {key: end(entry[key]) for key in ("lower", "upper", "limit")}
    fields |= {key: np.array(entry[key], float) for key in ("values", "delta_chi2")}
    for key in ("pieces", "limit_pieces"):
        fields[key] = tuple((end(low), end(high)) for low, high in entry.get(key, ()))
    if entry.get("points") is not None:
        fields["points"] = np.array(entry["points"], float).reshape(len(fields["values"]), -1)
    return Profile(**fields)


def write_profiles(profiles: Sequence[Profile], path: Path) -> None:
    write_json(path, "profiles", {"profiles": list(map(describe_profile, profiles))})


def read_profiles(path: Path) -> list[Profile]:
    with read_json(path, "profiles") as stored:
        return list(map(stored_profile, stored["profiles"]))
