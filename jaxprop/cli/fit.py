"""`jaxprop fit` and `jaxprop plot`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxprop.cli import options
from jaxprop.cli.setup import importing_meanwhile, output_folder, start_jax
from jaxprop.errors import require_name
from jaxprop.storage import prepare_folder

if TYPE_CHECKING:
    from jaxprop.config.config import Config
    from jaxprop.inference.fitting.result import FitResult

FIT_FILES = ("result.json", "model.csv", "fit.png", "fit.pdf")
NOT_CONVERGED = 3


def run_fit(config: Config, folder: Path, overwrite: bool, analysis: Any = None) -> FitResult:
    """Fit, print the table, and write `FIT_FILES`."""
    from jaxprop.cli.flags import announced
    from jaxprop.inference.fitting.fit import fit

    analysis = analysis or announced(config)
    with importing_meanwhile("matplotlib.figure", "matplotlib.backends.backend_pdf"):
        result = fit(analysis, progress=True, **config.entries["fit"])
    click.echo(f"\n{result}\n")
    result.save(folder, overwrite=overwrite)

    from jaxprop.plots.fits import plot_fit
    from jaxprop.plots.style import save

    save(plot_fit(result), folder / "fit.png", folder / "fit.pdf")
    return result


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
    from jaxprop.cli.flags import config_from

    result = run_fit(config_from(config, flags), folder, overwrite)
    click.echo(f"Wrote {', '.join(FIT_FILES)} to {folder}")
    return 0 if result.converged else NOT_CONVERGED


@click.command()
@click.argument("result", type=click.Path(path_type=Path))
@click.option(
    "--out", type=click.Path(path_type=Path), required=True, help="A .png, .pdf or .svg file."
)
@options.overwrite_option
def plot(result: Path, out: Path, overwrite: bool) -> None:
    """Draw a stored fit or scan again. RESULT is its folder, or a result.json."""
    require_name("figure format", out.suffix.lower(), (".png", ".pdf", ".svg"))
    prepare_folder(out.parent, [out.name], overwrite)
    from jaxprop.inference.fitting.result import load_result
    from jaxprop.inference.scanning.files import load_scan
    from jaxprop.plots.fits import plot_fit
    from jaxprop.plots.maps import plot_map
    from jaxprop.plots.style import save

    is_scan = (result / "scan.json").exists()
    save(plot_map(load_scan(result)) if is_scan else plot_fit(load_result(result)), out)
    click.echo(f"Wrote {out}")
