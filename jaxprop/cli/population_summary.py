"""What `jaxprop population` writes and prints."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxprop.config.describe import describe_analysis, describe_data, versions
from jaxprop.data.tables.read import read_data
from jaxprop.likelihood.analysis import Analysis
from jaxprop.observables.dipole import why_no_dipole
from jaxprop.observables.ranking import rank
from jaxprop.observables.validity import validity_measures, validity_warnings
from jaxprop.plots.population import plot_population
from jaxprop.plots.style import save
from jaxprop.storage import csv_text, write_json, write_text

_ENERGY = np.geomspace(10, 1000, 81)  # GeV; 100 is the middle one
_LISTED, _DRAWN = 10, 6


class Summary:
    """A population's ranking and spectra, with the free parameters at `best` if it was fitted."""

    def __init__(self, analysis: Analysis, best: Mapping[str, float], catalogue: Any) -> None:
        self.analysis, self.best, self.catalogue = analysis, best, catalogue
        problem = analysis.likelihood.at(best)
        source, environment = problem.source, problem.environment
        rows = [row for row, data in enumerate(analysis.data) if data.quantity == "positrons"]
        self.shown: Any = analysis.data[rows[0]] if rows else read_data("ams02-2021")
        detector = problem.detectors()[rows[0]] if rows else environment.detector()
        local, factor = map(np.asarray, detector.to_local(_ENERGY))
        factor = detector.normalisation * factor
        self.warnings = validity_warnings(source, local[0], local[-1])

        secondaries = np.asarray(environment.secondaries(local))
        self.no_dipole = why_no_dipole(source)
        if not np.all(np.isfinite(secondaries)):
            self.no_dipole = "it needs a background up to 1 TeV"
        ranking = rank(source, local, None if self.no_dipole else secondaries, problem.solver)
        self.dipole = ranking.anisotropy

        names = [source.names[row] for row in ranking.rows]
        lengths, delays = validity_measures(source, local[0], local[-1])[ranking.rows].T
        self.table: dict[str, Any] = {"name": names, "share": ranking.share}
        self.table |= {name: np.asarray(v)[ranking.rows] for name, v in source.columns().items()}
        self.table |= {"diffusion_length": lengths, "light_travel_over_age": delays}
        if source.shared.history.gives_power:
            self.table["edot"] = np.broadcast_to(source.stacked().edot, len(names))[ranking.rows]

        pulsars = ranking.flux.sum(axis=0)
        self.sums = {
            "total": factor * (pulsars + secondaries),
            "all pulsars": factor * pulsars,
            "secondaries": factor * secondaries,
        }
        self.leading = dict(zip(names[:_DRAWN], factor * ranking.flux, strict=False))

    def write(self, folder: Path) -> None:
        write_text(folder / "ranking.csv", csv_text(self.table))
        skipped = dict(self.catalogue.skipped)
        write_text(folder / "skipped.csv", csv_text({"name": skipped, "reason": skipped.values()}))
        spectrum = {"energy": _ENERGY, **self.sums}
        if self.dipole is not None:
            spectrum["anisotropy"] = self.dipole
        spectrum |= {f"pulsar {name}": flux for name, flux in self.leading.items()}
        write_text(folder / "spectrum.csv", csv_text(spectrum))

        curves = {"energy": _ENERGY, "leading": self.leading, "sums": self.sums}
        content = {
            "warnings": self.analysis.warnings + self.warnings,
            "parameters": {name: {"value": v, "free": True} for name, v in self.best.items()},
            **versions(),
            "config": describe_analysis(self.analysis),
            "curves": curves | {"anisotropy": self.dipole, "data": describe_data(self.shown)},
        }
        write_json(folder / "population.json", "population", content)
        figure = plot_population(_ENERGY, self.leading, self.sums, self.dipole, self.shown)
        save(figure, folder / "population.png")

    def print(self, with_warnings: bool) -> None:
        click.echo(f"\n{'pulsar':<14} {'share':>6} {'distance, pc':>13} {'age, kyr':>9}")
        columns = [self.table[key][:_LISTED] for key in ("name", "share", "distance", "age")]
        for name, share, distance, age in zip(*columns, strict=True):
            click.echo(f"{name:<14} {share:6.1%} {distance:13.0f} {age / 1e3:9.0f}")
        if self.dipole is None:
            click.echo(f"No anisotropy: {self.no_dipole}.")
        else:
            at_100_gev, at_1_tev = self.dipole[[len(_ENERGY) // 2, -1]]
            click.echo(f"Positron dipole: {at_100_gev:.2g} at 100 GeV, {at_1_tev:.2g} at 1 TeV")
        for warning in self.warnings if with_warnings else ():
            click.echo(f"Warning: {warning}")
