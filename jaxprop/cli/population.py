"""`jaxprop population`."""

from pathlib import Path

import click

from jaxprop.analysis.analysis import Analysis
from jaxprop.cli import options
from jaxprop.cli.fit import FIT_FILES, NOT_CONVERGED, announce_analysis, run_fit, run_with_fit
from jaxprop.cli.flags import COVARIANCE_FLAGS, assignments, config_from
from jaxprop.cli.options import Flags
from jaxprop.cli.setup import output_folder, start_jax
from jaxprop.cli.unused import warn_of_flags, warn_of_keys, warn_that_nothing_is_fitted
from jaxprop.config.config import Config
from jaxprop.config.entries import flattened
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError
from jaxprop.parameters.naming import without_parameters
from jaxprop.runtime.folders import new_run
from jaxprop.typing import Given
from jaxprop.units import read_number

_FILES = ("ranking.csv", "skipped.csv", "spectrum.csv", "population.png", "population.json")
_SELECTION = ("max_distance", "min_age", "max_age", "recycled")


@click.command()
@click.argument("catalogue", type=click.Path(path_type=Path))
@options.config_argument
@click.option("--fit", "fitting", is_flag=True, help="Fit a common efficiency, index and r_star.")
@click.option("--max-distance", type=options.QUANTITY, metavar="PC", help="3000 by default.")
@click.option("--min-age", type=options.QUANTITY, metavar="YR", help="5e4 by default.")
@click.option("--max-age", type=options.QUANTITY, metavar="YR", help="1e7 by default.")
@click.option("--recycled", is_flag=True, default=None, help="Keep recycled pulsars.")
@options.repeatable("--override", metavar="PULSAR.NAME=VALUE", help="Such as Geminga.distance=250.")
@click.option(
    "--catalogue-columns",
    metavar="NAMES",
    help="What each column holds, such as name,skip,distance,age,edot; or name=ID,distance=D1.",
)
@options.intervals_option
@options.output_options
@options.analysis_options
def population(
    catalogue: Path,
    config: Path | None,
    fitting: bool,
    out: Path | None,
    overwrite: bool,
    **flags: Given,
) -> int:
    """Sum and rank the pulsars of CATALOGUE: the ATNF's psrcat.db, or a CSV.

    A stored folder or a TOML file that holds a population will do in its place.
    """
    is_config = catalogue.is_dir() or catalogue.suffix.lower() in (".json", ".toml")
    if is_config and config:
        raise InputError(f"{catalogue} is a stored run or a config, so it takes no second one")
    files = _FILES + FIT_FILES if fitting else _FILES
    folder = output_folder(out, "population", files, overwrite)
    start_jax(flags["float32"])
    from jaxprop.cli.population_summary import Summary, prepare_summary

    loaded = config_from(catalogue if is_config else config, flags, is_config and not fitting)
    if is_config:
        _reuse_population(loaded, catalogue, flags)
    else:
        _apply_selection(loaded, catalogue, flags)
    # Every evaluation solves every pulsar, so further starts are left to --starts.
    loaded.entries["fit"].setdefault("starts", 1)
    analysis = announce_analysis(loaded)
    if fitting:
        analysis.likelihood.prepare()
        prepare_summary(analysis)
        result = run_fit(loaded, analysis, folder, overwrite, not flags["no_intervals"])
        with run_with_fit(result, folder, overwrite) as new:
            summary = Summary(analysis, result.best, loaded.catalogue)
            summary.write(new)
    else:
        _warn_of_unused(loaded, analysis, flags)
        summary = Summary(analysis, {}, loaded.catalogue)
        with new_run(folder, "fit", overwrite) as new:
            summary.write(new)
    summary.print(with_warnings=not fitting)
    written = [name for name in files if loaded.catalogue or name != "skipped.csv"]
    click.echo(f"Wrote {', '.join(written)} to {folder}")
    return NOT_CONVERGED if fitting and not result.converged else 0


def _reuse_population(config: Config, path: Path, flags: Flags) -> None:
    table = config.entries.get("population")
    if table is None:
        raise InputError(f"{path} holds no population; name a catalogue before it")
    if isinstance(table.get("catalogue"), str):
        _apply_selection(config, config.folder / table["catalogue"], flags)
    else:
        reason = f"{path} lists its pulsars; to select anew, name the catalogue before it"
        warn_of_flags(flags, (*_SELECTION, "override", "catalogue_columns"), reason)


def _apply_selection(config: Config, catalogue: Path, flags: Flags) -> None:
    table = config.entries.get("population", {})
    if table.keys() & {"names", "presets"}:
        warn(no_effect("The config's list of pulsars", f"they are taken from {catalogue}"))
        table = {}
    table |= {key: flags[key] for key in _SELECTION if flags[key] is not None}
    if flags["catalogue_columns"] is not None:
        table["columns"] = flags["catalogue_columns"]
    given = {k: read_number(k, v) for k, v in assignments("--override", flags["override"]).items()}
    overrides = without_parameters(flattened(table.get("overrides", {})), given) | given
    table = table | {"catalogue": str(catalogue.absolute()), "overrides": overrides}
    config.entries["population"] = table


def _warn_of_unused(config: Config, analysis: Analysis, flags: Flags) -> None:
    from jaxprop.cli.population_summary import drawn_row

    reason = "nothing is fitted without --fit"
    warn_that_nothing_is_fitted(config, flags, reason)
    if flags["no_intervals"]:
        warn(no_effect("--no-intervals", reason))
    of_photons = ("pulsar", "aperture", "psf", "longitude", "latitude")
    warn_of_flags(flags, (*COVARIANCE_FLAGS, *of_photons), reason)
    warn_of_keys(config, flags, ["upper_limits"], reason)
    for row, data in enumerate(analysis.data):
        if row != drawn_row(analysis):
            warn(no_effect(data.label, "without --fit, one data set of positrons is drawn"))
