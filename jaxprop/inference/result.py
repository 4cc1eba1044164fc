"""A fit's outcome, and its files."""

import math
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.analysis.likelihood import Evaluation
from jaxprop.config.config import Config
from jaxprop.config.entries import build_data
from jaxprop.config.format_1 import from_format_1
from jaxprop.datasets.data import Data
from jaxprop.datasets.measurement import AXIS_UNITS
from jaxprop.diagnostics import Diagnostic, stored_diagnostic, warn
from jaxprop.errors import InputError, counted, listed
from jaxprop.inference.checks import error_caveats
from jaxprop.inference.profile_result import ONE_SIGMA, Profile, describe_profile, stored_profile
from jaxprop.inference.profiler import Fit, profile_of, profiles_in_turn
from jaxprop.model.model import Source
from jaxprop.model.population import power_note
from jaxprop.parameters.naming import declared_unit
from jaxprop.runtime import storage
from jaxprop.runtime.console import printable
from jaxprop.runtime.folders import new_run, prepare_folder
from jaxprop.typing import AstropyTable, Curves, Entries, Json
from jaxprop.units import CHARGED_FLUX_UNIT, as_table

RESULT_FILES = ("result.json", "model.csv")


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Fit):
    """What `fit` and `load_result` return. Print it for a table.

    Attributes:
        values: every parameter at the best fit, fixed ones included.
        free, covariance: the free names, and their Gauss–Newton covariance in that order.
        chi2, ndof: with each prior counted as one point.
        converged: whether the best descent did.
        warnings, diagnostics: what to know before quoting the result, as text and with codes.
        minima: χ² and free values of each distinct minimum found, best first.
        data, data_chi2, predictions, curves: per data set; the last two hold the "total" and its
            components at the points (with their "pull"), and on a fine grid "x".
        implied: log10_energy where edot is held, and log10_edot where the energy is.
        limits: for data that hold only upper limits, the 95% limit on each free efficiency.
        profiles: those that `intervals` has computed so far.
        config, run: the whole analysis as plain values; versions, precision and device.
        fitted: the analysis, if it is at hand; else `analysis` rebuilds it from `config`.
    """

    values: dict[str, float]
    free: tuple[str, ...]
    covariance: np.ndarray
    chi2: float
    ndof: int
    converged: bool
    diagnostics: list[Diagnostic]
    minima: list[dict[str, float]]
    data: tuple[Data, ...]
    data_chi2: list[float]
    predictions: list[Curves]
    curves: list[Curves]
    config: Entries
    run: Entries
    implied: dict[str, float] = field(default_factory=dict)
    fitted: Analysis | None = None
    limits: dict[str, float] = field(default_factory=dict)
    profiles: tuple[Profile, ...] = ()

    @property
    def warnings(self) -> list[str]:
        """What to know before quoting the result."""
        return list(map(str, self.diagnostics))

    @property
    def errors(self) -> dict[str, float]:
        """Each free parameter's symmetric error; NaN where the data do not determine it."""
        return dict(zip(self.free, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def keep(self, profiles: Iterable[Profile]) -> None:
        vars(self)["profiles"] = (*self.profiles, *profiles)

    @property
    def misleading(self) -> list[str]:
        """The parameters that need a profile, as the curvature does not give their error."""
        if self.limits or not self.converged:
            return []
        caveats = error_caveats(self.free, self.diagnostics)
        return [name for name in self.free if name in caveats]

    def intervals(self, *, progress: bool = False) -> dict[str, Profile]:
        """The 1σ `profile` of each parameter whose symmetric error misleads, by its name.

        They are computed once. From then on the result prints them, and saves them.

        Args:
            progress: whether to show the progress.
        """
        self.add_profiles((), progress)
        return {each.name: each for each in self.profiles}

    def add_profiles(self, known: Collection[str], progress: bool) -> None:
        """Compute those that `intervals` lacks, but for the `known` ones that the caller has."""
        before = self.chi2

        def needed() -> list[str]:
            had = {*(known if self.chi2 == before else ()), *(p.name for p in self.profiles)}
            return [name for name in self.misleading if name not in had]

        if needed() and self.fitted is None:
            require_reproduced(self)
        make = partial(profile_of, self, level=ONE_SIGMA, progress=progress, to_draw=False)
        self.keep(profiles_in_turn(self, needed, make))

    @property
    def aic(self) -> float:
        """Akaike's information criterion, χ² + 2k for k free parameters."""
        return self.chi2 + 2 * len(self.free)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, χ² + k ln n; each prior is one of the n points."""
        return self.chi2 + len(self.free) * math.log(max(self.ndof + len(self.free), 1))

    @cached_property
    def analysis(self) -> Analysis:
        """The analysis that was fitted, to run again or to explore."""
        return self.fitted or Config(self.config, is_stored=True).analysis()

    @property
    def best(self) -> dict[str, float]:
        """The free parameters at the best fit."""
        return {name: self.values[name] for name in self.free}

    def minimum_points(self) -> list[np.ndarray]:
        """The free values of each of `minima`, in the order of `free`."""
        return [np.array([minimum[name] for name in self.free]) for minimum in self.minima]

    @property
    def model(self) -> Source:
        """The model at the best fit."""
        return self.analysis.likelihood.at(self.best).source

    @printable
    def __repr__(self) -> str:
        width = max(map(len, [*self.free, "parameter"]))
        wide = max([10, *(len(each.in_brief) for each in self.profiles)])
        lines = [f"{'parameter':<{width}}  {'value':>11}  {'error':>{wide}}"]
        caveats = error_caveats(self.free, self.diagnostics)
        profiled = {each.name: each for each in self.profiles}
        for name, error in self.errors.items():
            shown = "none" if np.isnan(error) else f"{error:.3g}"
            value = f"{self.values[name]:.5g}"
            if name in self.limits:
                value, shown = f"< {self.limits[name]:.4g}", "95% limit"
            mark = "  (unreliable; see the warnings)" * (name in caveats and not np.isnan(error))
            if name in profiled:
                shown, mark = profiled[name].in_brief, "  (profile)"
            lines.append(f"{name:<{width}}  {value:>11}  {shown:>{wide}}{mark}")
        state = "converged" if self.converged else "NOT CONVERGED"
        lines += ["", f"chi2 = {self.chi2:.2f} for {self.ndof} degrees of freedom; {state}"]
        for data, chi2 in zip(self.data, self.data_chi2, strict=True):
            points = counted(data.fitted_points, "point")
            lines.append(f"  {chi2:7.2f} from {points} of {data.label}")
        if self.config.get("priors"):
            of_priors = max(self.chi2 - sum(self.data_chi2), 0)
            lines.append(f"  {of_priors:7.2f} from priors on {', '.join(self.config['priors'])}")
        lines.append(f"AIC = {self.aic:.2f}, BIC = {self.bic:.2f}")
        lines += power_note(self.values, self.implied)
        for other in self.minima[1:]:
            where = ", ".join(f"{name} = {other[name]:.3g}" for name in self.free[:3])
            lines.append(f"Another minimum: chi2 = {other['chi2']:.2f} at {where}")
        lines += [
            textwrap.fill(f"Warning: {w}", 100, subsequent_indent="  ") for w in self._to_know()
        ]
        return "\n".join(lines)

    def _to_know(self) -> Iterator[str]:
        """The warnings, with those of the profiles in place of the advice to make them."""
        profiled = {each.name for each in self.profiles}
        for each in self.diagnostics:
            if each.code != "degenerate" or not profiled.issuperset(each.parameters):
                yield str(each)
        concerned: dict[str, list[str]] = {}
        for profile in self.profiles:
            gaps = ["The allowed region has gaps; these are its outermost ends."]
            for text in (*profile.warnings, *gaps * (len(profile.pieces) > 1)):
                concerned.setdefault(text, []).append(profile.name)
        yield from (f"Profiling {listed(names)}: {text}" for text, names in concerned.items())

    def to_table(self) -> AstropyTable:
        """An astropy Table of the free parameters. Its `meta` holds χ², AIC and BIC.

        `meta["caveats"]` says which errors are not meaningful, and why. After `intervals`, the
        columns "lower" and "upper" hold the ends of those parameters' profile intervals.
        """
        columns = {
            "parameter": list(self.free),
            "value": list(self.best.values()),
            "error": list(self.errors.values()),
            "unit": [unit_in(self, name) for name in self.free],
        }
        if self.limits:
            columns["upper_limit"] = [self.limits.get(name) for name in self.free]
        if profiled := {each.name: each for each in self.profiles}:
            for end in ("lower", "upper"):
                columns[end] = [getattr(profiled.get(name), end, None) for name in self.free]
        caveats = {"caveats": error_caveats(self.free, self.diagnostics)}
        return as_table(columns, meta=self._statistics() | caveats)

    def data_table(self) -> AstropyTable:
        """An astropy Table of model.csv: the data, the model, its components and the pulls."""
        return as_table(point_columns(self.data, self.predictions), AXIS_UNITS)

    def _statistics(self) -> Entries:
        names = ("chi2", "ndof", "aic", "bic", "converged", "warnings")
        return {name: getattr(self, name) for name in names}

    def save(self, folder: storage.PathLike, *, overwrite: bool = False) -> None:
        """Write result.json, which holds everything, and model.csv, the data beside the model.

        Args:
            folder: where to write them.
            overwrite: whether to replace another fit. Files derived from that move to a subfolder.
        """
        folder = prepare_folder(folder, RESULT_FILES, overwrite)
        extends = not (folder / "result.json").exists() or self._is_stored_in(folder)
        with new_run(folder, "fit", overwrite, extends=extends) as new:
            self.write(new)

    def _is_stored_in(self, folder: Path) -> bool:
        try:
            stored = load_result(folder)
        except InputError:
            return False
        return stored.config == self.config and stored.best == self.best

    def write(self, folder: Path) -> None:
        """`save`, for a folder that is known to be ready."""
        errors = self.errors
        intervals = {each.name: {"interval": [each.lower, each.upper]} for each in self.profiles}
        identities = [
            {"name": data.name, "quantity": data.quantity, "source": data.source}
            | {"sha256": getattr(data, "sha256", None), "points": data.fitted_points, "chi2": chi2}
            for data, chi2 in zip(self.data, self.data_chi2, strict=True)
        ]
        content = {
            **self._statistics(),
            "diagnostics": [{"code": d.code, "parameters": d.parameters} for d in self.diagnostics],
            **({"limits": self.limits} if self.limits else {}),
            "parameters": {
                name: {"value": value, "error": errors.get(name), "free": name in errors}
                | intervals.get(name, {})
                for name, value in (self.best | self.values).items()
            }
            | {
                name: {"value": value, "error": None, "free": False, "implied": True}
                for name, value in self.implied.items()
            },
            "covariance": {"names": self.free, "matrix": self.covariance},
            "minima": self.minima,
            **({"profiles": list(map(describe_profile, self.profiles))} if self.profiles else {}),
            "data": identities,
            **self.run,
            "config": self.config,
            "predictions": self.predictions,
            "curves": self.curves,
        }
        columns = point_columns(self.data, self.predictions)
        storage.write_text(folder / "model.csv", storage.csv_text(columns))
        storage.write_json(folder / "result.json", "fit", content)


def is_reproduced(result: FitResult) -> bool:
    """Whether the model still gives the fit's χ², which float32 moves by up to 0.3."""
    best = result.analysis.likelihood.evaluate(result.minimum_points()[0])
    return math.isclose(best.chi2, result.chi2, rel_tol=0.01, abs_tol=0.5)


def require_reproduced(result: FitResult) -> None:
    """A profile measures Δχ² from the stored χ², and so needs the model that gave it."""
    if not is_reproduced(result):
        raise InputError("the stored fit's model no longer gives its chi2, so fit it again")


def evaluate_again(result: FitResult) -> Evaluation:
    """The likelihood at the best fit, with a warning if it is no longer what was stored."""
    best = result.analysis.likelihood.evaluate(result.minimum_points()[0])
    if not is_reproduced(result):
        warn(
            f"The stored fit has chi2 = {result.chi2:.1f}, but its model now gives "
            f"{best.chi2:.1f}; fit it again, and see docs/upgrading.md."
        )
    return best


def unit_in(result: FitResult, name: str) -> str:
    """A parameter's unit. That of background_norm depends on the fit's background."""
    kinds = [each.get("kind") for each in result.config.get("components", [])]
    is_factor = "background" in result.config or "ComputedSecondaries" in kinds
    if name == "background_norm" and not is_factor:
        return CHARGED_FLUX_UNIT
    return declared_unit(name)


def result_folder(path: storage.PathLike) -> Path:
    """The folder of a stored run, given that or one of its files."""
    return Path(path).parent if Path(path).is_file() else Path(path)


def load_result(path: storage.PathLike) -> FitResult:
    """Open a stored fit, as a `FitResult`.

    Args:
        path: a result.json, or the folder that holds one.
    """
    path = Path(path) / "result.json" if Path(path).is_dir() else Path(path)

    def arrays(parts: list[Entries]) -> list[Curves]:
        return [{name: np.array(part, float) for name, part in item.items()} for item in parts]

    with storage.read_json(path, "fit") as stored:
        stored["config"] = from_format_1(stored["config"])
        free = tuple(stored["covariance"]["names"])
        values = {name: float(entry["value"]) for name, entry in stored["parameters"].items()}
        implied = {n: values[n] for n, entry in stored["parameters"].items() if "implied" in entry}
        result = FitResult(
            values={name: value for name, value in values.items() if name not in implied},
            implied=implied,
            limits={name: float(limit) for name, limit in stored.get("limits", {}).items()},
            profiles=tuple(map(stored_profile, stored.get("profiles", []))),
            free=free,
            diagnostics=_stored_diagnostics(stored, free),
            covariance=np.array(stored["covariance"]["matrix"], float).reshape(
                len(free), len(free)
            ),
            data=tuple(build_data(entry, Path()) for entry in stored["config"]["data"]),
            data_chi2=[entry["chi2"] for entry in stored["data"]],
            predictions=arrays(stored["predictions"]),
            curves=arrays(stored["curves"]),
            run={k: stored[k] for k in ("versions", "precision", "device", "optimizer", "steps")},
            **{k: stored[k] for k in ("chi2", "ndof", "converged", "minima", "config")},
        )
        _require_consistent(result)
        return result


# Releases up to 0.3.0 stored only the text, whose wording then gives the code and the parameters.
_OLD_WORDING = {
    "on-bound": r"(.+) sits on its (?:upper|lower) bound",
    "undetermined": r"Degenerate: the data do not determine (.+), so no",
    "degenerate": r"Nearly degenerate: the symmetric errors of (.+) are not",
    "low-chi2": r"The chi2.* is implausibly low()",
}


def _stored_diagnostics(stored: Entries, free: Sequence[str]) -> list[Diagnostic]:
    def migrated(text: str) -> Entries:
        for code, pattern in _OLD_WORDING.items():
            if found := re.match(pattern, text):
                listing = f", {found[1].replace(' and ', ', ')},"
                names = [n for n in free if f", {n.replace(' and ', ', ')}," in listing]
                return {"code": code, "parameters": names}
        return {}

    texts = stored["warnings"]
    if type(texts) is not list or not all(type(text) is str for text in texts):
        raise ValueError("in its warnings")
    entries = stored["diagnostics"] if "diagnostics" in stored else map(migrated, texts)
    return [stored_diagnostic(text, **entry) for text, entry in zip(texts, entries, strict=True)]


def _require_consistent(result: FitResult) -> None:
    """Raise `ValueError`, naming the entry, for what would fail only when the result is used."""

    def are_numbers(values: Iterable[Json]) -> bool:
        return all(type(value) in (int, float) for value in values)

    def have_length(parts: Curves, needed: set[str], length: int) -> bool:
        return needed <= parts.keys() and all(part.shape == (length,) for part in parts.values())

    sizes, free = [len(data) for data in result.data], set(result.free)
    checks: dict[str, Callable[[], object]] = {
        "chi2": lambda: are_numbers([result.chi2]),
        "ndof": lambda: type(result.ndof) is int,
        "converged": lambda: type(result.converged) is bool,
        "parameters": lambda: free <= result.values.keys() and result.limits.keys() <= free,
        "minima": lambda: (
            result.minima
            and all(are_numbers(m[key] for key in ("chi2", *free)) for m in result.minima)
        ),
        "data": lambda: len(result.data_chi2) == len(sizes) > 0 and are_numbers(result.data_chi2),
        "predictions": lambda: all(
            have_length(parts, {"total", "pull"}, size)
            for parts, size in zip(result.predictions, sizes, strict=True)
        ),
        "profiles": lambda: all(
            p.name in free and (p.points is None or p.points.shape[1] == len(free))
            for p in result.profiles
        ),
        "priors": lambda: type(result.config.get("priors", {})) is dict,
        "curves": lambda: all(
            have_length(parts, {"total", "x"}, len(parts["x"])) and np.min(parts["x"]) > 0
            for parts, _ in zip(result.curves, sizes, strict=True)
        ),
    }
    for name, check in checks.items():
        try:
            holds = check()
        except (LookupError, TypeError, ValueError):
            holds = False
        if not holds:
            raise ValueError(f"in its {name}")


_COMPONENTS = ("pulsar", "secondaries", "primaries")


def point_columns(
    data_sets: Sequence[Data], predictions: Sequence[Curves]
) -> dict[str, list[Json]]:
    """One row per point, with the columns that some data set fills."""
    blocks = [
        {"data_set": [data.name] * len(data), **data.columns(), "value": data.value}
        | {"error": data.error, "model": parts["total"], **parts}
        for data, parts in zip(data_sets, predictions, strict=True)
    ]
    names = ["data_set", "quantity", *AXIS_UNITS, "upper_limit", "value", "error", "model"]
    names += _COMPONENTS
    further = {name for parts in predictions for name in parts} - {"total", "pull", *names}
    names += [*sorted(further), "pull"]
    filled = [{n: cells for n, cells in block.items() if cells is not None} for block in blocks]
    return {
        name: [cell for block in filled for cell in block.get(name, [None] * len(block["value"]))]
        for name in names
        if any(name in block for block in filled)
    }
