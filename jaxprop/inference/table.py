"""`FitTable`: fits as text, CSV and LaTeX, with footnotes."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxprop.errors import require_name
from jaxprop.inference.intervals import Interval, method_note, rounded
from jaxprop.inference.result import FitResult, unit_in
from jaxprop.parameters.naming import symbol_of
from jaxprop.runtime.console import one_line, printable
from jaxprop.runtime.folders import prepare_folder
from jaxprop.runtime.latex import in_latex, unit_in_latex
from jaxprop.runtime.storage import PathLike, csv_text, write_text
from jaxprop.typing import AstropyTable
from jaxprop.units import as_table

SUFFIXES = (".txt", ".csv", ".tex")
# Each statistic's column, its text and its LaTeX.
STATISTICS = {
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

    def to_table(self) -> AstropyTable:
        """An astropy Table with one row for each fit, unrounded.

        NAME and NAME_error are the best value and the curvature's error, which is masked for a
        fixed parameter. A profile or a posterior adds NAME_lower and NAME_upper, a posterior
        NAME_median, and NAME_note holds the footnotes. A derived quantity has the value and error
        of its `Interval`.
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
        for key, labels in STATISTICS.items():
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
        first = next(row for row in rows if row[0] == STATISTICS["chi2"][1])
        first[0] = rf"\hline {first[0]}" if first is not rows[0] else first[0]
        for row in rows:
            row[0] += r"\rule[-1ex]{0pt}{3.4ex}" * (row is first or "^{+" in "".join(row))
        stream = io.StringIO()
        # Names that differ only in their line breaks are equal by now, which astropy refuses.
        names = [name + "{}" * heading[:i].count(name) for i, name in enumerate(heading)]
        Table(rows=rows, names=names).write(stream, format="ascii.latex", latexdict=layout)
        comments = [f"% Warning: {_as_comment(warning)}\n" for warning in self.warnings]
        notes = [f"$^\\mathrm{{({mark})}}$~{in_latex(note)}\n" for note, mark in marks.items()]
        footnotes = f"\\par\\smallskip{{\\footnotesize\n{''.join(notes)}\\par}}\n" if notes else ""
        return "".join(comments) + stream.getvalue() + footnotes

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table.

        Args:
            path: a .txt, .csv or .tex file.
            overwrite: whether to replace an existing one.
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
    return one_line(text).encode("ascii", "backslashreplace").decode().replace("^^", "^ ^ ")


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
    return rf"{text}\,$^\mathrm{{({own})}}$" if latex else f"{text} [{own}]"
