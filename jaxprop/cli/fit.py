"""`jaxprop fit`, and the commands that work on stored fits: `plot`, `compare` and `simulate`."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxprop.analysis.analysis import Analysis
from jaxprop.cli import options
from jaxprop.cli.flags import config_from
from jaxprop.cli.setup import announce_device, importing_meanwhile, output_folder, start_jax
from jaxprop.config.config import Config
from jaxprop.config.describe import describe_analysis, versions
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import listed, require_name
from jaxprop.inference.compare import compare as compare_fits
from jaxprop.inference.fit import resumable_fit
from jaxprop.inference.grids import load_scan
from jaxprop.inference.result import FitResult, point_columns
from jaxprop.inference.sample import load_run
from jaxprop.inference.simulate import simulate as draw_mocks
from jaxprop.inference.table import SUFFIXES
from jaxprop.runtime import storage
from jaxprop.runtime.folders import files_of_a_fit, new_run, prepare_folder, unfinished_fits
from jaxprop.typing import Given

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_TABLES, _FIGURES = ("result.json", "model.csv"), ("fit.png", "fit.pdf")
FIT_FILES = _TABLES + _FIGURES
NOT_CONVERGED = 3


def announce_analysis(config: Config) -> Analysis:
    """The analysis, after saying what was understood of its input."""
    analysis = config.analysis()
    if config.catalogue:
        click.echo(config.catalogue)
    for data in analysis.data:
        click.echo(f"Data: {data}; using {data.fitted_points}")
    announce_device()
    return analysis


def run_fit(
    config: Config,
    analysis: Analysis,
    folder: Path,
    overwrite: bool,
    intervals: bool = False,
) -> FitResult:
    """Fit, profile if asked, and print the table. A long fit keeps its best points in `folder`."""
    settings = dict(config.entries["fit"])
    with_profiles = settings.pop("intervals", True) and intervals
    backends = (f"matplotlib.backends.backend_{name}" for name in ("agg", "pdf"))
    with importing_meanwhile("jaxprop.plots.spectra", "scipy.special", *backends):
        result = resumable_fit(analysis, folder, overwrite, progress=True, **settings)
    if with_profiles:
        with_intervals(result)
    click.echo(f"\n{result}\n")
    return result


def with_intervals(result: FitResult) -> None:
    """Ctrl-C ends the profiles alone, so that it does not cost the fit."""
    if result.misleading:
        names = listed(result.misleading)
        click.echo(f"Profiling {names}; Ctrl-C or --no-intervals skips that.", err=True)
        with suppress(KeyboardInterrupt):
            result.intervals(progress=True)


def write_fit(result: FitResult, folder: Path) -> None:
    """Write `FIT_FILES`."""
    result.write(folder)

    from jaxprop.plots.spectra import plot_fit
    from jaxprop.plots.style import save

    save(plot_fit(result), *(folder / name for name in _FIGURES))


@contextmanager
def run_with_fit(
    result: FitResult, folder: Path, overwrite: bool, obsolete: Collection[str] = ()
) -> Iterator[Path]:
    """`new_run`, for a fit and the long work that follows from it.

    If the folder holds no earlier run, the fit goes there at once, and so outlasts a Ctrl-C.
    """
    of_fit = unfinished_fits(folder)
    obsolete = [*obsolete, *of_fit]
    is_first = set(files_of_a_fit(folder)) <= set(obsolete)
    chi2, profiles = result.chi2, len(result.profiles)
    if is_first:
        with new_run(folder, "fit", overwrite, extends=True, obsolete=of_fit) as new:
            write_fit(result, new)
    # A first run replaces only its own fit, if that work has changed it.
    with new_run(folder, "fit", overwrite or is_first, extends=is_first, obsolete=obsolete) as new:
        yield new
        if not is_first or result.chi2 != chi2:
            write_fit(result, new)
        elif len(result.profiles) != profiles:
            result.write(new)


@click.command()
@options.config_argument
@options.intervals_option
@options.output_options
@options.analysis_options
def fit(config: Path | None, out: Path | None, overwrite: bool, **flags: Given) -> int:
    """Fit a pulsar to data; by default, Geminga to AMS-02's positrons.

    CONFIG is a TOML file, or an earlier result.json to run again. Flags overrule it. To resume a
    stopped fit, repeat the command with its folder as --out.
    """
    folder = output_folder(out, "fit", FIT_FILES, overwrite)
    start_jax(flags["float32"])

    loaded = config_from(config, flags)
    analysis = announce_analysis(loaded)
    result = run_fit(loaded, analysis, folder, overwrite, not flags["no_intervals"])
    with new_run(folder, "fit", overwrite, obsolete=unfinished_fits(folder)) as new:
        write_fit(result, new)
    click.echo(f"Wrote {', '.join(FIT_FILES)} to {folder}")
    return 0 if result.converged else NOT_CONVERGED


def _stored_figure(path: Path, spectrum: bool, no_intervals: bool, **choices: Any) -> "Figure":
    from jaxprop.plots.parameter_space import plot_map
    from jaxprop.plots.population import load_population_figure
    from jaxprop.plots.spectra import plot_fit, plot_spectrum

    if spectrum or choices["quantity"] or choices["pulsar"]:
        return plot_spectrum(load_run(path, progress=True), intervals=not no_intervals, **choices)
    kinds = ("scan.json", "result.json", "population.json")
    present = [path / name for name in kinds if (path / name).exists()]
    if len(present) > 1:
        click.echo(f"Drawing {present[0]}; to draw {present[1]}, give that file.")
    path = present[0] if present else path
    if path.name not in ("scan.json", "population.json"):
        return plot_fit(load_run(path, progress=True), unit=choices["unit"])
    if choices["unit"]:
        warn(no_effect("--unit", "it is for the photons of a fit"))
    if path.name == "scan.json":
        return plot_map(load_scan(path.parent))
    return load_population_figure(path)


@click.command()
@click.argument("result", type=click.Path(path_type=Path))
@click.option(
    "--out", type=click.Path(path_type=Path), required=True, help="A .png, .pdf or .svg file."
)
@click.option(
    "--spectrum", is_flag=True, help="Only a fit's spectra, with a 68% band and no residuals."
)
@click.option("--quantity", metavar="NAME", help="Only this spectrum, such as photons.")
@click.option("--pulsar", metavar="NAME", help="Only this pulsar's photons.")
@click.option("--unit", help="Of the photons' energy flux, such as TeV; by default erg.")
@options.intervals_option
@options.float32_option
@options.overwrite_option
def plot(result: Path, out: Path, overwrite: bool, float32: bool, **choices: Any) -> None:
    """Draw a stored fit, posterior, scan or population.

    RESULT is its folder, or its .json or .nc file. With --spectrum, a folder that holds chains
    gives the posterior's band.
    """
    require_name("figure format", out.suffix.lower(), (".png", ".pdf", ".svg"))
    prepare_folder(out.parent, [out.name], overwrite)
    start_jax(float32)
    from jaxprop.plots.style import save

    save(_stored_figure(result, **choices), out)
    click.echo(f"Wrote {out}")


_COMPARISON_FILES = ("comparison.txt", "comparison.csv", "comparison.tex")


@click.command()
@click.argument("results", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR_OR_FILE",
    help="A folder for all three formats, or one .txt, .csv or .tex file.",
)
@options.repeatable(
    "--derived", metavar="NAME", help="A further row: d_inner, theta_d, share@100, ..."
)
@options.intervals_option
@options.float32_option
@options.overwrite_option
def compare(
    results: tuple[Path, ...],
    out: Path | None,
    derived: tuple[str, ...],
    no_intervals: bool,
    float32: bool,
    overwrite: bool,
) -> None:
    """Make a paper's table of one stored fit, or of several of the same data.

    RESULTS are folders, whose profile intervals or posterior quantiles are used if they hold any;
    or result.json files, for the fit alone. The table is written as text, CSV and LaTeX.
    """
    start_jax(float32)

    make_table = partial(
        compare_fits, results, derived=derived, intervals=not no_intervals, progress=True
    )
    if out is not None and out.suffix.lower() in SUFFIXES:
        prepare_folder(out.parent, [out.name], overwrite)
        table, paths = make_table(), [out]
        table.save(out, overwrite=overwrite)
    else:
        folder = output_folder(out, "compare", _COMPARISON_FILES, overwrite)
        table, paths = make_table(), [folder / name for name in _COMPARISON_FILES]
        with new_run(folder, "compare", overwrite) as new:
            for name in _COMPARISON_FILES:
                table.save(new / name)
    click.echo(f"{table}\n\nWrote {', '.join(map(str, paths))}")


_MOCK_FILES = ("mock.json", "mock.csv")


@click.command()
@options.config_argument
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the random numbers."
)
@click.option("--error-scale", type=float, default=1.0, help="A factor on every error.")
@click.option("--no-noise", is_flag=True, help="Put the points on the model, for expected errors.")
@options.output_options
@options.analysis_options
def simulate(config: Path | None, out: Path | None, overwrite: bool, **flags: Given) -> None:
    """Draw mock data from a model; `jaxprop fit` on the folder then fits them.

    CONFIG is a TOML file, or a result.json for its best fit.
    """
    folder = output_folder(out, "simulate", _MOCK_FILES, overwrite)
    start_jax(flags["float32"])

    loaded = config_from(config, flags, at_best_fit=True)
    analysis = announce_analysis(loaded)
    settings = {key: flags[key] for key in ("seed", "error_scale")}
    settings["noise"] = not flags["no_noise"]
    mocks = draw_mocks(analysis, **settings)
    described = describe_analysis(analysis.with_data(mocks)) | {"fit": loaded.entries["fit"]}
    truths = [{"total": total.tolist()} for total in analysis.predict()]
    with new_run(folder, "mock", overwrite) as new:
        storage.write_text(new / "mock.csv", storage.csv_text(point_columns(mocks, truths)))
        storage.write_json(new / "mock.json", "mock", settings | versions() | {"config": described})
    if (folder / "result.json").exists():
        warn(f"{folder} also holds a fit, from another run.")
    advice = f"fit them with: jaxprop fit {folder / 'mock.json'}"
    click.echo(f"Wrote {', '.join(_MOCK_FILES)} to {folder}; {advice}")
