"""`compare`: fits of the same data, side by side."""

import io
import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxprop.config.describe import describe_data
from jaxprop.datasets.measurement import Data
from jaxprop.errors import InputError, listed, require_name
from jaxprop.inference.result import FitResult, load_result
from jaxprop.parameters.names import declared_unit
from jaxprop.runtime.folders import prepare_folder
from jaxprop.runtime.storage import PathLike, csv_text, write_text
from jaxprop.runtime.text import SPELL_OUT, in_latex, one_line, printable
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
    """

    results: dict[str, FitResult]
    warnings: tuple[str, ...]

    def _parameters(self) -> list[str]:
        return list(dict.fromkeys(name for fit in self.results.values() for name in fit.free))

    def _columns(self) -> dict[str, list[Any]]:
        fits = list(self.results.values())
        columns: dict[str, list[Any]] = {"fit": list(self.results)}
        columns |= {key: [getattr(fit, key) for fit in fits] for key in ("chi2", "ndof")}
        columns["free"] = [len(fit.free) for fit in fits]
        for key in ("aic", "bic"):
            columns[key] = [getattr(fit, key) for fit in fits]
            columns[f"delta_{key}"] = [value - min(columns[key]) for value in columns[key]]
        columns["converged"] = [fit.converged for fit in fits]
        for name in self._parameters():
            columns[name] = [fit.values.get(name) for fit in fits]
            columns[f"{name}_error"] = [fit.errors.get(name) for fit in fits]
            if any(name in fit.limits for fit in fits):
                columns[f"{name}_upper_limit"] = [fit.limits.get(name) for fit in fits]
        return columns

    def to_table(self) -> Any:
        """An astropy Table with one row for each fit. A fixed parameter's error is masked."""
        columns = self._columns()
        units = {name: declared_unit(re.sub("_error$|_upper_limit$", "", name)) for name in columns}
        return as_table(columns, units, {"warnings": list(self.warnings)})

    def _rows(self, latex: bool) -> list[list[str]]:
        """The table as a paper has it, with one column for each fit, below a heading."""
        word, columns = in_latex if latex else one_line, self._columns()
        names = [n if fit.converged else f"{n} (NOT CONVERGED)" for n, fit in self.results.items()]
        rows = [["Fit" if latex else "fit", *map(word, names)]]
        for name in self._parameters():
            unit = declared_unit(name)
            cells = [_cell(fit, name, latex) for fit in self.results.values()]
            rows.append([word(f"{name} [{unit}]" if unit else name), *cells])
        for key, labels in _STATISTICS.items():
            if len(names) > 1 or not key.startswith("delta"):
                cells = [str(v) if isinstance(v, int) else f"{v:.2f}" for v in columns[key]]
                rows.append([labels[latex], *cells])
        return rows

    @printable
    def __repr__(self) -> str:
        rows = self._rows(latex=False)
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([a.ljust(first), *map(str.rjust, cells, widths)]) for a, *cells in rows]
        return "\n".join(lines + [f"Warning: {one_line(warning)}" for warning in self.warnings])

    def to_latex(self) -> str:
        """A `tabular`, which needs no package. Any warnings come first, as comments."""
        from astropy.table import Table

        heading, *rows = self._rows(latex=True)
        rules = dict.fromkeys(["header_start", "data_start", "data_end"], r"\hline")
        layout = rules | {"tabletype": None, "col_align": "l" + "c" * len(self.results)}
        stream = io.StringIO()
        # Names that differ only in their line breaks are equal by now, which astropy refuses.
        names = [name + "{}" * heading[:i].count(name) for i, name in enumerate(heading)]
        Table(rows=rows, names=names).write(stream, format="ascii.latex", latexdict=layout)
        comments = [f"% Warning: {_as_comment(warning)}\n" for warning in self.warnings]
        return "".join(comments) + stream.getvalue()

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


def _number(value: float, error: float) -> tuple[str, int]:
    """Both rounded to two digits of the error, and the power of ten that was taken out."""
    size = abs(value)
    power = math.floor(math.log10(size)) if size and not 1e-3 <= size < 1e4 else 0
    value, error = value / 10**power, error / 10**power
    if not error > 0:
        return f"{value:.4g}", power
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}", power


def _cell(fit: FitResult, name: str, latex: bool) -> str:
    if name not in fit.values:
        return "--"
    value = fit.limits.get(name, fit.values[name])
    text, power = _number(value, fit.errors.get(name, math.nan))
    if power:
        text = f"({text})" if "±" in text else text
        text += rf" \times 10^{{{power}}}" if latex else f"e{power}"
    text = f"< {text}" if name in fit.limits else text
    if latex:
        text = "$" + text.replace("±", r"\pm") + "$"
    return text if name in fit.free else f"{text} (fixed)"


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


def _warnings(results: Mapping[str, FitResult]) -> tuple[str, ...]:
    messages = [f"{name} did not converge." for name, fit in results.items() if not fit.converged]
    priors = {json.dumps(fit.config.get("priors", {}), sort_keys=True) for fit in results.values()}
    if len(priors) > 1:
        messages.append("The priors differ, and each one counts as a point in chi2 and in BIC.")
    messages += [
        f"{name}: {warning}"
        for name, fit in results.items()
        for warning in fit.warnings
        if re.search("egenerate|sits on its", warning)
    ]
    return tuple(messages)


def _named(fits: Any) -> dict[str, Any]:
    """A stored fit is named by its folder, or by its whole path if that is not enough."""
    names = []
    for number, fit in enumerate(fits, 1):
        path = Path(fit).absolute() if isinstance(fit, str | os.PathLike) else Path(f"fit {number}")
        names.append(path.parent.name if path.name == "result.json" else path.name)
    if len(set(names)) < len(names):
        names = [
            n if isinstance(f, FitResult) else str(f) for n, f in zip(names, fits, strict=True)
        ]
    if len(set(names)) < len(names):
        raise InputError("a fit is given twice")
    return dict(zip(names, fits, strict=True))


def compare(*fits: Any) -> FitTable:
    """Tabulate fits of the same data, with their AIC and BIC. Fits of different data are refused.

    Args:
        *fits: results or their folders, one or more; or a list of them; or a dict that names them.

    Returns:
        A `FitTable`; print it, or `save` it as text, CSV or LaTeX.
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    results = {}
    for name, fit in (given if isinstance(given, Mapping) else _named(given)).items():
        if not isinstance(fit, FitResult | str | os.PathLike):
            raise InputError(f"expected a fit's result or its folder, not a {type(fit).__name__}")
        results[str(name)] = fit if isinstance(fit, FitResult) else load_result(fit)
    if not results:
        raise InputError("give at least one fit")
    _require_same_data(results)
    return FitTable(results, _warnings(results))
