"""`compare`: one fit, or several of the same data, as a table for a paper."""

import io
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxprop.config.describe import describe_data
from jaxprop.datasets.measurement import Data
from jaxprop.errors import InputError, listed, require_name, warn
from jaxprop.inference.derived import derived_interval, derived_quantity
from jaxprop.inference.intervals import Interval, method_note, parameter_intervals, rounded
from jaxprop.inference.posterior import Posterior
from jaxprop.inference.profile import Profile, profiles_of, read_profiles
from jaxprop.inference.result import FitResult, load_result, unit_in
from jaxprop.inference.sample import has_chains, stored_draws
from jaxprop.parameters.names import symbol_of
from jaxprop.runtime.folders import prepare_folder
from jaxprop.runtime.storage import PathLike, csv_text, write_text
from jaxprop.runtime.text import SPELL_OUT, in_latex, one_line, printable, unit_in_latex
from jaxprop.units import as_table

SUFFIXES = (".txt", ".csv", ".tex")
# What describes a data set without entering χ².
_LABELS = ("name", "source", "sha256", "description", "doubt", "pulsar", "min_energy", "max_energy")
# Each statistic's column, its text and its LaTeX.
_STATISTICS = {
    "chi2": ("chi2", r"$\chi^2$"),
    "ndof": ("degrees of freedom", "Degrees of freedom"),
    "free": ("free parameters", "Free parameters"),
    "aic": ("AIC", "AIC"),
    "delta_aic": ("AIC - lowest", r"$\Delta$AIC"),
    "bic": ("BIC", "BIC"),
    "delta_bic": ("BIC - lowest", r"$\Delta$BIC"),
}


@dataclass(frozen=True, eq=False, repr=False)
class FitTable:
    """What `compare` returns. Print it for a table.

    Attributes:
        results: each fit, by name.
        warnings: what to know before quoting the differences.
        intervals: for each fit, the `Interval` of each free parameter and derived quantity.
    """

    results: dict[str, FitResult]
    warnings: tuple[str, ...]
    intervals: dict[str, dict[str, Interval]] = field(default_factory=dict)
    _symbols: dict[str, str] = field(default_factory=dict)  # of the derived quantities

    def _names(self) -> list[str]:
        """The parameters that some fit frees, then the derived quantities."""
        free = (name for fit in self.results.values() for name in fit.free)
        return list(dict.fromkeys([*free, *self._symbols]))

    def _row(self, name: str) -> list[Interval | None]:
        """For each fit; None where it has no such parameter."""
        return [
            self.intervals[key].get(name)
            or (
                Interval(name, unit_in(fit, name), fit.values[name]) if name in fit.values else None
            )
            for key, fit in self.results.items()
        ]

    def _columns(self) -> dict[str, list[Any]]:
        fits = list(self.results.values())
        columns: dict[str, list[Any]] = {"fit": list(self.results)}
        columns |= {key: [getattr(fit, key) for fit in fits] for key in ("chi2", "ndof")}
        columns["free"] = [len(fit.free) for fit in fits]
        for key in ("aic", "bic"):
            columns[key] = [getattr(fit, key) for fit in fits]
            columns[f"delta_{key}"] = [value - min(columns[key]) for value in columns[key]]
        columns["converged"] = [fit.converged for fit in fits]
        for name in self._names():
            row = self._row(name)

            def column(key: str, row: Sequence[Interval | None] = row) -> list[Any]:
                return [each and getattr(each, key) for each in row]

            if name in self._symbols:
                columns |= {name: column("value"), f"{name}_error": column("error")}
            else:
                columns[name] = [fit.values.get(name) for fit in fits]
                columns[f"{name}_error"] = [fit.errors.get(name) for fit in fits]
            if any(name in fit.limits for fit in fits):
                columns[f"{name}_upper_limit"] = [fit.limits.get(name) for fit in fits]
            if "posterior" in column("method"):
                of_draws = [e.value if e and e.method == "posterior" else None for e in row]
                columns[f"{name}_median"] = of_draws
            if {"profile", "posterior"}.intersection(column("method")):
                columns |= {f"{name}_{end}": column(end) for end in ("lower", "upper")}
            if any(notes := [" ".join(_notes(each)) if each else "" for each in row]):
                columns[f"{name}_note"] = notes
        return columns

    def to_table(self) -> Any:
        """An astropy Table with one row for each fit, unrounded.

        NAME and NAME_error are the best value and the curvature's error, which is masked for a
        fixed parameter. A profile or a posterior adds NAME_lower and NAME_upper, a posterior
        NAME_median, and NAME_note holds the footnotes.
        """
        units: dict[str, str] = {}
        for name in self._names():
            if len(own := {each.unit for each in self._row(name) if each}) == 1:
                ends = ("", "_error", "_upper_limit", "_median", "_lower", "_upper")
                units |= dict.fromkeys((name + end for end in ends), own.pop())
        return as_table(self._columns(), units, {"warnings": list(self.warnings)})

    def _rows(self, latex: bool) -> tuple[list[list[str]], dict[str, str]]:
        """The table as a paper has it, with one column for each fit; and each footnote's mark."""
        word, columns = in_latex if latex else one_line, self._columns()
        names = [n if fit.converged else f"{n} (NOT CONVERGED)" for n, fit in self.results.items()]
        rows, marks = [["Parameter" if latex else "fit", *map(word, names)]], dict[str, str]()
        for name in self._names():
            row = self._row(name)
            label = self._symbols.get(name) or symbol_of(name, in_latex) if latex else word(name)
            # background_norm is a flux in one fit and a factor in another, and then takes two rows.
            for unit in dict.fromkeys(each.unit for each in row if each):
                cells = [_cell(e, marks, latex) if e and e.unit == unit else "--" for e in row]
                unit = unit.removeprefix("log10 of ")
                unit = unit_in_latex(unit) if latex else word(unit)
                rows.append([f"{label} [{unit}]" if unit else label, *cells])
        for key, labels in _STATISTICS.items():
            if len(names) > 1 or not key.startswith("delta"):
                cells = [str(v) if isinstance(v, int) else f"{v:.2f}" for v in columns[key]]
                rows.append([labels[latex], *cells])
        return rows, marks

    @printable
    def __repr__(self) -> str:
        rows, marks = self._rows(latex=False)
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([a.ljust(first), *map(str.rjust, cells, widths)]) for a, *cells in rows]
        lines += [f"[{mark}] {one_line(note)}" for note, mark in marks.items()]
        return "\n".join(lines + [f"Warning: {one_line(warning)}" for warning in self.warnings])

    def to_latex(self) -> str:
        """A `tabular` with its footnotes below, for a `table` environment. It needs no package.

        Any warnings come first, as comments.
        """
        from astropy.table import Table

        (heading, *rows), marks = self._rows(latex=True)
        rules = dict.fromkeys(["header_start", "data_start", "data_end"], r"\hline")
        layout = rules | {"tabletype": None, "col_align": "l" + "c" * len(self.results)}
        # The statistics stand apart, and raised and lowered errors need taller rows.
        first = next(row for row in rows if row[0] == _STATISTICS["chi2"][1])
        first[0] = rf"\hline {first[0]}" if first is not rows[0] else first[0]
        for row in rows:
            row[-1] += r"\rule[-1ex]{0pt}{3.4ex}" * any("^{+" in cell for cell in row)
        stream = io.StringIO()
        # Names that differ only in their line breaks are equal by now, which astropy refuses.
        names = [name + "{}" * heading[:i].count(name) for i, name in enumerate(heading)]
        Table(rows=rows, names=names).write(stream, format="ascii.latex", latexdict=layout)
        comments = [f"% Warning: {_as_comment(warning)}\n" for warning in self.warnings]
        notes = [f"$^\\mathrm{{{mark}}}$ {in_latex(note)}\n" for note, mark in marks.items()]
        footnotes = f"\\par\\smallskip{{\\footnotesize\n{''.join(notes)}\\par}}\n" if notes else ""
        return "".join(comments) + stream.getvalue() + footnotes

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table.

        Args:
            path: a .txt, .csv or .tex file.
            overwrite: whether to replace an existing one.

        Returns:
            Nothing.
        """
        path = Path(path)
        suffix = path.suffix.lower()
        require_name("table format", suffix, SUFFIXES)
        prepare_folder(path.parent, [path.name], overwrite)
        if suffix == ".csv":
            write_text(path, csv_text(self._columns()))
        else:
            write_text(path, self.to_latex() if suffix == ".tex" else f"{self}\n")


def _as_comment(text: str) -> str:
    """TeX reads ^^M as a line break, and old installations refuse all but ASCII."""
    return one_line(text).encode("ascii", SPELL_OUT).decode().replace("^^", "^ ^ ")


def _notes(interval: Interval) -> list[str]:
    return [note for note in (method_note(interval), *interval.caveats) if note]


def _cell(interval: Interval, marks: dict[str, str], latex: bool) -> str:
    """A footnote that is not yet among the `marks` gets the next letter."""
    text = rounded(interval, latex)
    if interval.method == "fixed":
        return f"{text} (fixed)"
    for note in _notes(interval):
        marks.setdefault(note, chr(ord("a") + len(marks) % 26) * (1 + len(marks) // 26))
    if not (own := ",".join(sorted(marks[note] for note in _notes(interval)))):
        return text
    return rf"{text}\,$^\mathrm{{{own}}}$" if latex else f"{text} [{own}]"


def _numbers_of(data: Data) -> str:
    described = describe_data(data)
    ignored = _LABELS if described.get("fit_limits") else (*_LABELS, "confidence_level")
    return json.dumps({k: v for k, v in described.items() if k not in ignored}, sort_keys=True)


def _require_same_data(results: Mapping[str, FitResult]) -> None:
    def outline(fit: FitResult) -> str:
        return listed([f"{data.fitted_points} points of {data.label}" for data in fit.data])

    (name, first), *others = results.items()
    for other_name, other in others:
        if sorted(map(_numbers_of, first.data)) != sorted(map(_numbers_of, other.data)):
            difference = f"{outline(first)}, against {outline(other)}"
            if outline(first) == outline(other):
                difference = f"both have {outline(first)}, but with other values or errors"
            raise InputError(
                f"{name} and {other_name} are fits of different data ({difference}), so their "
                "chi2, AIC and BIC cannot be compared"
            )


def _warnings(
    results: Mapping[str, FitResult], intervals: Mapping[str, Mapping[str, Interval]]
) -> tuple[str, ...]:
    def is_distrusted(interval: Interval) -> bool:
        return interval.method == "curvature" and bool(interval.caveats)

    messages = [f"{name} did not converge." for name, fit in results.items() if not fit.converged]
    priors = {json.dumps(fit.config.get("priors", {}), sort_keys=True) for fit in results.values()}
    if len(priors) > 1:
        messages.append("The priors differ, and each one counts as a point in chi2 and in BIC.")
    messages += [
        f"{name}: {warning}"
        for name, fit in results.items()
        if any(is_distrusted(intervals[name][parameter]) for parameter in fit.free)
        for warning in fit.warnings
        if re.search("egenerate|sits on its", warning)
    ]
    return tuple(messages)


def _named(fits: Any) -> dict[str, Any]:
    """A stored fit is named by its folder, or by its whole path if that is not enough."""
    names = []
    for number, fit in enumerate(fits, 1):
        path = Path(fit).absolute() if isinstance(fit, str | os.PathLike) else Path(f"fit {number}")
        names.append(path.parent.name if path.name in ("result.json", "chains.nc") else path.name)
    if len(set(names)) < len(names):
        names = [
            str(f) if isinstance(f, str | os.PathLike) else n
            for n, f in zip(names, fits, strict=True)
        ]
    if len(set(names)) < len(names):
        raise InputError("a fit is given twice")
    return dict(zip(names, fits, strict=True))


def _opened(given: Any) -> tuple[FitResult | Posterior, list[Profile]]:
    """A run, and the profiles in its folder. A folder with both chains and profiles gives those."""
    if isinstance(given, FitResult | Posterior):
        return given, []
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"expected a fit's result or its folder, not a {type(given).__name__}")
    folder = Path(given)
    try:
        if (folder / "profiles.json").is_file():
            result = load_result(folder)
            return result, profiles_of([result], read_profiles(folder / "profiles.json"))[0]
        if has_chains(folder):
            return stored_draws(folder), []
    except InputError as error:
        if not (folder / "result.json").exists():
            raise
        result = load_result(folder)
        warn(f"{folder} is tabulated without its profiles or chains: {error}.")
        return result, []
    return load_result(folder), []


def compare(
    *fits: Any,
    profiles: Sequence[Profile] = (),
    derived: Sequence[str | Callable[..., Any]] | Mapping[str, Callable[..., Any]] = (),
    progress: bool = False,
) -> FitTable:
    """Tabulate one fit, or several of the same data, with symbols, units, AIC and BIC.

    A parameter is given with its posterior quantiles or its profile interval where those exist,
    and else with the error from the curvature of χ². Footnotes name the method, and mark every
    error that the fit calls meaningless. Fits of different data are refused.

    Args:
        *fits: results of `fit` or `sample`, or their folders; or a list of them; or a dict that
            names them. A folder brings its profiles.json, or else its chains.nc.
        profiles: results of `profile`. Each goes with the fit that it was made from.
        derived: further rows, as for `derive`: names such as "theta_d", or functions. In a dict,
            the key labels a function's row, as in "$t_c$ [yr]".
        progress: whether to show the progress of quantities derived from a posterior.

    Returns:
        A `FitTable`; print it, or `save` it as text, CSV or LaTeX.
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    named = given if isinstance(given, Mapping) else _named(given)
    if not named:
        raise InputError("give at least one fit")
    if isinstance(derived, Mapping):
        quantities = [derived_quantity(each, str(name)) for name, each in derived.items()]
    else:
        alone = isinstance(derived, str) or callable(derived)
        quantities = list(map(derived_quantity, [derived] if alone else derived))
    runs, stored = zip(*map(_opened, named.values()), strict=True)
    results = {str(n): getattr(run, "fit", run) for n, run in zip(named, runs, strict=True)}
    _require_same_data(results)
    taken = {"fit", "converged", *_STATISTICS, *(n for fit in results.values() for n in fit.values)}
    for quantity in quantities:
        if quantity.name in taken:
            raise InputError(f"two rows are named {quantity.name}; name the functions in a dict")
        taken.add(quantity.name)

    intervals = {}
    for name, run, *own in zip(results, runs, stored, profiles_of(runs, profiles), strict=True):
        found = [*own[0], *own[1]]
        intervals[name] = parameter_intervals(run, found) | {
            each.name: derived_interval(run, each, found, progress) for each in quantities
        }
    symbols = {each.name: each.symbol for each in quantities}
    return FitTable(results, _warnings(results, intervals), intervals, symbols)
