"""Posterior samples, their diagnostics and their file."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxprop.config.format_1 import from_format_1
from jaxprop.diagnostics import Diagnostic, as_text, stored_diagnostic
from jaxprop.errors import InputError, counted, import_extra
from jaxprop.inference.result import FitResult, unit_in
from jaxprop.parameters.naming import with_field
from jaxprop.runtime.console import printable
from jaxprop.runtime.folders import prepare_folder
from jaxprop.runtime.storage import FORMAT_VERSION, PathLike, atomically, require_version
from jaxprop.typing import AstropyTable, Entries, Keywords
from jaxprop.units import as_table

CHAINS_FILE = "chains.nc"
_GOOD_R_HAT, _GOOD_SIZE = 1.01, 400


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What `sample` returns. Print it for a table.

    Attributes:
        draws: per free parameter, shape (chains, draws).
        statistics: the sampler's, such as "diverging", in that shape.
        priors: each parameter's prior, in words.
        bands: per data set, the 2.5, 16, 50, 84 and 97.5% quantiles of the curve in `fit.curves`.
        missed: a warning for each minimum of some weight that the chains did not reach.
        fit, settings: the fit that it started from, and the arguments of `sample`.
    """

    draws: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    priors: dict[str, str]
    bands: list[np.ndarray]
    missed: list[str]
    fit: FitResult
    settings: dict[str, int]

    @cached_property
    def summary(self) -> dict[str, dict[str, float]]:
        """Per parameter: median, 16 and 84% quantiles, split R-hat, bulk and tail sample sizes."""
        arviz, draws = import_extra("arviz", "sample"), self._dataset(self.draws)
        checks = {
            "r_hat": arviz.rhat(draws),
            "ess_bulk": arviz.ess(draws, method="bulk"),
            "ess_tail": arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
        }
        levels = {"median": 0.5, "q16": 0.16, "q84": 0.84}
        return {
            name: {key: float(np.quantile(v, level)) for key, level in levels.items()}
            | {key: float(values[name]) for key, values in checks.items()}
            for name, v in self.draws.items()
        }

    @property
    def points(self) -> np.ndarray:
        """All draws, shape (chains × draws, free parameters)."""
        return np.stack([draws.ravel() for draws in self.draws.values()], axis=1)

    @property
    def divergences(self) -> int:
        """How many of the sampler's transitions diverged."""
        return int(self.statistics["diverging"].sum())

    @property
    def converged(self) -> bool:
        """Whether every parameter has an R-hat under 1.01 and 400 effective samples."""
        rows = self.summary.values()
        return all(row["r_hat"] < _GOOD_R_HAT and row["ess_bulk"] >= _GOOD_SIZE for row in rows)

    @property
    def diagnostics(self) -> list[Diagnostic]:
        found = [stored_diagnostic(text, "missed-minimum") for text in self.missed]
        if not self.converged:
            wording = (
                "NOT CONVERGED: every parameter needs R-hat < {r_hat} and {size} effective "
                "samples; raise the number of draws."
            )
            found.append(Diagnostic("not-converged", wording, r_hat=_GOOD_R_HAT, size=_GOOD_SIZE))
        if self.divergences:
            wording = "{count} diverged; the tails may be biased."
            count = counted(self.divergences, "transition")
            found.append(Diagnostic("divergences", wording, count=count))
        for name in with_field(self.draws, "efficiency"):
            if (share := np.mean(self.draws[name] > 1)) > 0.05:
                wording = "{share:.0%} of the draws have {names} above 1; bound it to forbid that."
                found.append(Diagnostic("high-efficiency", wording, name, share=share))
        return found

    @property
    def warnings(self) -> list[str]:
        """What to know before quoting the posterior."""
        return as_text(self.diagnostics)

    @printable
    def __repr__(self) -> str:
        width = max(map(len, [*self.draws, "parameter"]))
        lines = [f"{'parameter':<{width}}     median      minus       plus  R-hat    ESS  prior"]
        for name, row in self.summary.items():
            sides = f"{row['median'] - row['q16']:10.3g} {row['q84'] - row['median']:10.3g}"
            checks = f"{row['r_hat']:6.3f} {row['ess_bulk']:6.0f}"
            lines.append(
                f"{name:<{width}} {row['median']:10.5g} {sides} {checks}  {self.priors[name]}"
            )
        chains, draws = self.settings["chains"], self.settings["draws"]
        health = counted(self.divergences, "divergence")
        if "emulator_error" in self.statistics:
            share = self.statistics["solver_acceptance"].mean()
            health += f"; the solver accepted {share:.0%} of an emulator's proposals"
        lines += ["", f"{chains} chains of {draws} draws; {health}"]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])

    def summary_columns(self) -> dict[str, list[Any]]:
        rows = [{"parameter": n, **row, "prior": self.priors[n]} for n, row in self.summary.items()]
        return {key: [row[key] for row in rows] for key in rows[0]}

    def to_table(self) -> AstropyTable:
        """An astropy Table of `summary`, with each parameter's unit and prior."""
        units = {"unit": [unit_in(self.fit, name) for name in self.draws]}
        return as_table(self.summary_columns() | units, meta={"warnings": self.warnings})

    def _dataset(self, arrays: dict[str, np.ndarray]) -> Any:
        shape = self.statistics["diverging"].shape
        return import_extra("xarray", "sample").Dataset(
            {name: (("chain", "draw"), values) for name, values in arrays.items()},
            {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])},
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a netCDF file for `arviz.from_netcdf`, with the config in its attributes.

        Args:
            path: the file.
            overwrite: whether to replace an existing one.
        """
        prepare_folder(Path(path).parent, [Path(path).name], overwrite)
        described: Entries = {"config": self.fit.config, "priors": self.priors, "run": self.fit.run}
        described |= {"missed": self.missed}
        posterior = self._dataset(self.draws).assign_attrs(
            format="jaxprop-chains",
            format_version=FORMAT_VERSION,
            **self.settings,
            **{key: json.dumps(value) for key, value in described.items()},
        )
        with atomically(path) as partial:
            posterior.to_netcdf(partial, mode="w", group="posterior", engine="h5netcdf")
            statistics = self._dataset(self.statistics)
            statistics.to_netcdf(partial, mode="a", group="sample_stats", engine="h5netcdf")


def underlying_fit(run: FitResult | Posterior) -> FitResult:
    """The fit itself, or the one that a posterior started from."""
    return run.fit if isinstance(run, Posterior) else run


def read_chains(path: Path, fit_of: Callable[[Entries], FitResult]) -> Posterior:
    """What `Posterior.save` wrote, with no `bands`. `fit_of` gives the fit for its config."""
    xarray, _ = (import_extra(module, "sample") for module in ("xarray", "h5netcdf"))
    try:
        draws, statistics = (
            xarray.load_dataset(path, group=group, engine="h5netcdf")
            for group in ("posterior", "sample_stats")
        )
        about = draws.attrs
        version, config = int(about["format_version"]), from_format_1(json.loads(about["config"]))
        stored: Keywords = {
            "draws": {name: draws[name].values.astype(float) for name in config["free"]},
            "statistics": {name: statistics[name].values for name in ("diverging", *statistics)},
            "priors": json.loads(about["priors"]),
            "missed": json.loads(about.get("missed", "[]")),
            "settings": {key: int(about[key]) for key in ("chains", "draws", "warmup", "seed")},
        }
    except (OSError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__} {error}") from error
    require_version(version, path)
    return Posterior(bands=[], fit=fit_of(config), **stored)
