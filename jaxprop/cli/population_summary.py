"""What `jaxprop population` writes and prints."""

from collections.abc import Mapping
from pathlib import Path
from typing import cast

import click
import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.analysis.problem import SHARED_NUISANCES
from jaxprop.config.describe import describe_analysis, describe_data, versions
from jaxprop.datasets.data import Data
from jaxprop.datasets.dataset import Detector
from jaxprop.diagnostics import as_text
from jaxprop.model.population import Population
from jaxprop.observables.checks import validity_measures, validity_warnings
from jaxprop.observables.particles import dipole_refusal, rank
from jaxprop.plots.population import plot_population
from jaxprop.plots.style import save
from jaxprop.readers.catalogue import Catalogue
from jaxprop.readers.data import read_data
from jaxprop.runtime.compilation import on_host
from jaxprop.runtime.storage import csv_text, write_json, write_text
from jaxprop.typing import Number

_ENERGY = np.geomspace(10, 1000, 81)  # GeV; 100 is the middle one
_LISTED, _DRAWN = 10, 6


def drawn_row(analysis: Analysis) -> int | None:
    """The first data set of positrons, which is the one in the figure."""
    return next((i for i, data in enumerate(analysis.data) if data.quantity == "positrons"), None)


def prepare_summary(analysis: Analysis) -> None:
    """Start to compile what `Summary` needs, on a core that a fit leaves idle."""
    background = None if dipole_refusal(analysis.model) else np.zeros_like(_ENERGY)
    rank(analysis.model, _ENERGY, background, analysis.likelihood.problem.solver, compile_only=True)


class Summary:
    """A population's ranking and spectra, with the free parameters at `best` if it was fitted."""

    def __init__(
        self, analysis: Analysis, best: Mapping[str, float], catalogue: Catalogue | None
    ) -> None:
        self.analysis, self.best, self.catalogue = analysis, best, catalogue
        problem = analysis.likelihood.at(best)
        source = cast(Population, problem.source)
        if (row := drawn_row(analysis)) is None:
            self.shown: Data = read_data("ams02-2021")
            detector = Detector(**{n: problem.detectors.values[n] for n in SHARED_NUISANCES})
        else:
            self.shown, detector = analysis.data[row], problem.detector(row)
        interstellar, factor = map(np.asarray, detector.to_interstellar(_ENERGY))
        factor = detector.normalisation * factor
        self.warnings = list(validity_warnings(source, interstellar[0], interstellar[-1]))

        backgrounds = on_host(problem.flux_model.background_fluxes("positrons", interstellar))
        isotropic = sum(backgrounds.values(), np.zeros_like(interstellar))
        self.no_dipole: object = dipole_refusal(source)
        if not np.all(np.isfinite(isotropic)):
            self.no_dipole = "it needs a background up to 1 TeV"
        ranking = rank(source, interstellar, None if self.no_dipole else isotropic, problem.solver)
        self.dipole = ranking.anisotropy

        names = [source.names[row] for row in ranking.rows]
        measures = validity_measures(source, interstellar[0], interstellar[-1])
        lengths, delays = measures[ranking.rows].T
        self.table: dict[str, Number] = {"name": names, "share": ranking.fraction}
        always = {name: getattr(source.stacked(), name) for name in ("age", "distance")}
        for name, column in (always | source.columns()).items():
            self.table[name] = np.broadcast_to(column, len(names))[ranking.rows]
        self.table |= {"diffusion_length": lengths, "light_travel_over_age": delays}
        if source.shared.history.defines_edot:
            self.table["edot"] = np.broadcast_to(source.stacked().edot, len(names))[ranking.rows]

        pulsars = ranking.flux.sum(axis=0)
        sums = {"total": pulsars + isotropic, "all pulsars": pulsars, **backgrounds}
        self.sums = {name: factor * flux for name, flux in sums.items()}
        self.leading = dict(zip(names[:_DRAWN], factor * ranking.flux, strict=False))

    def write(self, folder: Path) -> None:
        write_text(folder / "ranking.csv", csv_text(self.table))
        if self.catalogue:
            skipped = dict(self.catalogue.skipped)
            columns = {"name": skipped, "reason": skipped.values()}
            write_text(folder / "skipped.csv", csv_text(columns))
        spectrum = {"energy": _ENERGY, **self.sums}
        if self.dipole is not None:
            spectrum["anisotropy"] = self.dipole
        spectrum |= {f"pulsar {name}": flux for name, flux in self.leading.items()}
        write_text(folder / "spectrum.csv", csv_text(spectrum))

        curves = {"energy": _ENERGY, "leading": self.leading, "sums": self.sums}
        content = {
            "warnings": as_text(self.analysis.diagnostics + self.warnings),
            "parameters": {name: {"value": v, "free": True} for name, v in self.best.items()},
            **versions(),
            "config": describe_analysis(self.analysis),
            "curves": curves | {"anisotropy": self.dipole, "data": describe_data(self.shown)},
        }
        write_json(folder / "population.json", "population", content)
        figure = plot_population(_ENERGY, self.leading, self.sums, self.dipole, self.shown)
        save(figure, folder / "population.png")

    def print(self, with_warnings: bool) -> None:
        click.echo(f"\n{'pulsar':<14} {'fraction':>6} {'distance, pc':>13} {'age, kyr':>9}")
        columns = [self.table[key][:_LISTED] for key in ("name", "share", "distance", "age")]
        for name, fraction, distance, age in zip(*columns, strict=True):
            click.echo(f"{name:<14} {fraction:6.1%} {distance:13.0f} {age / 1e3:9.0f}")
        if self.dipole is None:
            click.echo(f"No anisotropy: {self.no_dipole}.")
        else:
            at_100_gev, at_1_tev = self.dipole[[len(_ENERGY) // 2, -1]]
            click.echo(f"Positron dipole: {at_100_gev:.2g} at 100 GeV, {at_1_tev:.2g} at 1 TeV")
        for warning in self.warnings if with_warnings else ():
            click.echo(f"Warning: {warning}")
