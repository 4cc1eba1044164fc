"""A fit's outcome, and its files."""

import math
import textwrap
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxprop.config.config import Config
from jaxprop.config.entries import build_data
from jaxprop.data.measurement import DataSet
from jaxprop.errors import InputError
from jaxprop.folders import make_way_for_fit
from jaxprop.inference.points import AXIS_UNITS, point_columns
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.names import unit_of_name
from jaxprop.model.population import Source
from jaxprop.model.power import power_note
from jaxprop.model.values import with_derived
from jaxprop.storage import PathLike, csv_text, prepare_folder, read_json, write_json, write_text
from jaxprop.tables import as_table

RESULT_FILES = ("result.json", "model.csv")


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """What `fit` and `load_result` return. Print it for a table.

    Attributes:
        values: every parameter at the best fit, fixed ones included.
        free, covariance: the free names, and their Gauss–Newton covariance in that order.
        chi2, ndof: with each prior counted as one point.
        warnings: what to know before quoting the result.
        minima: χ² and free values of each distinct minimum found, best first.
        data, data_chi2, predictions, curves: per data set; the last two hold the "total" and its
            parts at the points (with their "pull"), and on a fine grid "x".
        implied: log10_energy where edot is held, and log10_edot where the energy is.
        limits: for data that hold only upper limits, the 95% limit on each free efficiency.
        config, run: the whole analysis as plain values; versions, precision and device.
    """

    values: dict[str, float]
    free: tuple[str, ...]
    covariance: np.ndarray
    chi2: float
    ndof: int
    converged: bool
    warnings: list[str]
    minima: list[dict[str, float]]
    data: tuple[DataSet, ...]
    data_chi2: list[float]
    predictions: list[dict[str, np.ndarray]]
    curves: list[dict[str, np.ndarray]]
    config: dict[str, Any]
    run: dict[str, Any]
    implied: dict[str, float] = field(default_factory=dict)
    fitted: Analysis | None = None  # if not at hand, `analysis` rebuilds it from `config`
    limits: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.implied:
            vars(self)["values"] = with_derived(self.values, self.implied.__getitem__)

    @property
    def errors(self) -> dict[str, float]:
        """Each free parameter's symmetric error; NaN where the data do not determine it."""
        return dict(zip(self.free, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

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
        return self.fitted or Config(dict(self.config), is_stored=True).analysis()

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

    def __repr__(self) -> str:
        width = max(map(len, [*self.free, "parameter"]))
        lines = [f"{'parameter':<{width}}  {'value':>11}  {'error':>10}"]
        for name, error in self.errors.items():
            shown = "none" if np.isnan(error) else f"{error:.3g}"
            value = f"{self.values[name]:.5g}"
            if name in self.limits:
                value, shown = f"< {self.limits[name]:.4g}", "95% limit"
            lines.append(f"{name:<{width}}  {value:>11}  {shown:>10}")
        state = "converged" if self.converged else "NOT CONVERGED"
        lines += ["", f"chi2 = {self.chi2:.2f} for {self.ndof} degrees of freedom; {state}"]
        for data, chi2 in zip(self.data, self.data_chi2, strict=True):
            lines.append(f"  {chi2:7.2f} from {data.fitted_points} points of {data.label}")
        if self.config.get("priors"):
            share = max(self.chi2 - sum(self.data_chi2), 0)
            lines.append(f"  {share:7.2f} from priors on {', '.join(self.config['priors'])}")
        lines.append(f"AIC = {self.aic:.2f}, BIC = {self.bic:.2f}")
        lines += power_note(self.values, self.implied)
        for other in self.minima[1:]:
            where = ", ".join(f"{name} = {other[name]:.3g}" for name in self.free[:3])
            lines.append(f"Another minimum: chi2 = {other['chi2']:.2f} at {where}")
        lines += [
            textwrap.fill(f"Warning: {w}", 100, subsequent_indent="  ") for w in self.warnings
        ]
        return "\n".join(lines)

    def to_table(self) -> Any:
        """An astropy Table of the free parameters. Its `meta` holds χ², AIC and BIC."""
        columns = {
            "parameter": list(self.free),
            "value": list(self.best.values()),
            "error": list(self.errors.values()),
            "unit": [unit_of_name(name) for name in self.free],
        }
        if self.limits:
            columns["upper_limit"] = [self.limits.get(name) for name in self.free]
        return as_table(columns, meta=self._statistics())

    def data_table(self) -> Any:
        """An astropy Table of model.csv: the data beside the model, its parts and the pulls."""
        return as_table(point_columns(self.data, self.predictions), AXIS_UNITS)

    def _statistics(self) -> dict[str, Any]:
        names = ("chi2", "ndof", "aic", "bic", "converged", "warnings")
        return {name: getattr(self, name) for name in names}

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write result.json, which holds everything, and model.csv, the data beside the model.

        If that replaces another fit, what was derived from that one moves to a subfolder.
        """
        folder = prepare_folder(folder, RESULT_FILES, overwrite)
        if (folder / "result.json").exists() and not self._is_stored_in(folder):
            make_way_for_fit(folder, overwrite, now=RESULT_FILES)
        self.write(folder)

    def _is_stored_in(self, folder: Path) -> bool:
        try:
            stored = load_result(folder)
        except InputError:
            return False
        return stored.config == self.config and stored.best == self.best

    def write(self, folder: Path) -> None:
        """`save`, for a folder that is known to be ready."""
        errors = self.errors
        identities = [
            {"name": data.name, "quantity": data.quantity, "source": data.source}
            | {"sha256": getattr(data, "sha256", None), "points": data.fitted_points, "chi2": chi2}
            for data, chi2 in zip(self.data, self.data_chi2, strict=True)
        ]
        content = {
            **self._statistics(),
            **({"limits": self.limits} if self.limits else {}),
            "parameters": {
                name: {"value": value, "error": errors.get(name), "free": name in errors}
                for name, value in (self.best | self.values).items()
            }
            | {
                name: {"value": value, "error": None, "free": False, "implied": True}
                for name, value in self.implied.items()
            },
            "covariance": {"names": self.free, "matrix": self.covariance},
            "minima": self.minima,
            "data": identities,
            **self.run,
            "config": self.config,
            "predictions": self.predictions,
            "curves": self.curves,
        }
        write_text(folder / "model.csv", csv_text(point_columns(self.data, self.predictions)))
        write_json(folder / "result.json", "fit", content)


def load_result(path: PathLike) -> FitResult:
    """Open a result.json, or the folder that holds one."""
    path = Path(path) / "result.json" if Path(path).is_dir() else Path(path)

    def arrays(parts: list[dict[str, Any]]) -> list[dict[str, np.ndarray]]:
        return [{name: np.array(part, float) for name, part in item.items()} for item in parts]

    with read_json(path, "fit") as stored:
        free = tuple(stored["covariance"]["names"])
        values = {name: float(entry["value"]) for name, entry in stored["parameters"].items()}
        implied = {n: values[n] for n, entry in stored["parameters"].items() if "implied" in entry}
        return FitResult(
            values={name: value for name, value in values.items() if name not in implied},
            implied=implied,
            limits={name: float(limit) for name, limit in stored.get("limits", {}).items()},
            free=free,
            covariance=np.array(stored["covariance"]["matrix"], float).reshape(
                len(free), len(free)
            ),
            data=tuple(build_data(entry, Path()) for entry in stored["config"]["data"]),
            data_chi2=[entry["chi2"] for entry in stored["data"]],
            predictions=arrays(stored["predictions"]),
            curves=arrays(stored["curves"]),
            run={k: stored[k] for k in ("versions", "precision", "device", "optimizer", "steps")},
            **{k: stored[k] for k in ("chi2", "ndof", "converged", "warnings", "minima", "config")},
        )
