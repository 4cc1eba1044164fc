"""`jaxprop fit` and `jaxprop plot`."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxprop.cli import options
from jaxprop.cli.setup import importing_meanwhile, output_folder, start_jax
from jaxprop.errors import require_name
from jaxprop.folders import make_way_for_fit
from jaxprop.storage import prepare_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxprop.config.config import Config
    from jaxprop.inference.fitting.result import FitResult
    from jaxprop.likelihood.analysis import Analysis

_TABLES, _FIGURES = ("result.json", "model.csv"), ("fit.png", "fit.pdf")
FIT_FILES = _TABLES + _FIGURES
NOT_CONVERGED = 3


def run_fit(config: Config, analysis: Analysis) -> FitResult:
    """Fit, and print the table."""
    from jaxprop.inference.fitting.fit import fit

    with importing_meanwhile("matplotlib.figure", "matplotlib.backends.backend_pdf"):
        result = fit(analysis, progress=True, **config.entries["fit"])
    click.echo(f"\n{result}\n")
    return result


def make_way(folder: Path, overwrite: bool, later: Collection[str] = ()) -> None:
    """Ready the folder for `write_fit`, and for the files in `later`."""
    prepare_folder(folder, FIT_FILES, overwrite)
    make_way_for_fit(folder, overwrite, now=_TABLES, later=(*_FIGURES, *later))


def write_fit(result: FitResult, folder: Path) -> None:
    """Write `FIT_FILES`."""
    result.write(folder)

    from jaxprop.plots.fits import plot_fit
    from jaxprop.plots.style import save

    save(plot_fit(result), *(folder / name for name in _FIGURES))


@click.command()
@options.config_argument
@options.output_options
@options.analysis_options
def fit(config: Path | None, out: Path | None, overwrite: bool, **flags: Any) -> int:
    """Fit a pulsar to data; by default, Geminga to AMS-02's positrons.

    CONFIG is a TOML file, or an earlier result.json to run again. Flags overrule it.
    """
    folder = output_folder(out, "fit", FIT_FILES, overwrite)
    start_jax(flags["float32"])
    from jaxprop.cli.flags import announced, config_from

    loaded = config_from(config, flags)
    result = run_fit(loaded, announced(loaded))
    make_way(folder, overwrite)
    write_fit(result, folder)
    click.echo(f"Wrote {', '.join(FIT_FILES)} to {folder}")
    return 0 if result.converged else NOT_CONVERGED


def _stored_figure(path: Path) -> Figure:
    from jaxprop.inference.fitting.result import load_result
    from jaxprop.inference.scanning.files import load_scan
    from jaxprop.plots.fits import plot_fit
    from jaxprop.plots.maps import plot_map
    from jaxprop.plots.population import load_population_figure

    kinds = ("scan.json", "result.json", "population.json")
    present = [path / name for name in kinds if (path / name).exists()]
    if len(present) > 1:
        click.echo(f"Drawing {present[0]}; to draw {present[1]}, give that file.")
    path = present[0] if present else path
    if path.name == "scan.json":
        return plot_map(load_scan(path.parent))
    if path.name == "population.json":
        return load_population_figure(path)
    return plot_fit(load_result(path))


@click.command()
@click.argument("result", type=click.Path(path_type=Path))
@click.option(
    "--out", type=click.Path(path_type=Path), required=True, help="A .png, .pdf or .svg file."
)
@options.overwrite_option
def plot(result: Path, out: Path, overwrite: bool) -> None:
    """Draw a stored fit, scan or population again. RESULT is its folder, or its .json file."""
    require_name("figure format", out.suffix.lower(), (".png", ".pdf", ".svg"))
    prepare_folder(out.parent, [out.name], overwrite)
    from jaxprop.plots.style import save

    save(_stored_figure(result), out)
    click.echo(f"Wrote {out}")
