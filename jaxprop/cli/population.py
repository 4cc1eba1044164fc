"""`jaxprop population`."""

from pathlib import Path
from typing import Any

import click

from jaxprop.cli import options
from jaxprop.cli.fit import FIT_FILES, NOT_CONVERGED, make_way, run_fit, write_fit
from jaxprop.cli.setup import output_folder, start_jax
from jaxprop.errors import no_effect, warn
from jaxprop.folders import make_way_for_fit

_FILES = ("ranking.csv", "skipped.csv", "spectrum.csv", "population.png", "population.json")
_SELECTION = ("max_distance", "min_age", "max_age", "recycled")


@click.command()
@click.argument("catalogue", type=click.Path(path_type=Path))
@options.config_argument
@click.option("--fit", "fitting", is_flag=True, help="Fit a common efficiency, index and r_star.")
@click.option("--max-distance", type=float, metavar="PC", help="3000 by default.")
@click.option("--min-age", type=float, metavar="YR", help="5e4 by default.")
@click.option("--max-age", type=float, metavar="YR", help="1e7 by default.")
@click.option("--recycled", is_flag=True, default=None, help="Keep recycled pulsars.")
@options.repeatable("--override", metavar="PULSAR.NAME=VALUE", help="Such as Geminga.distance=250.")
@options.output_options
@options.analysis_options
def population(
    catalogue: Path,
    config: Path | None,
    fitting: bool,
    out: Path | None,
    overwrite: bool,
    **flags: Any,
) -> int:
    """Sum and rank the pulsars of CATALOGUE: the ATNF's psrcat.db, or a CSV."""
    files = _FILES + FIT_FILES if fitting else _FILES
    folder = output_folder(out, "population", files, overwrite)
    start_jax(flags["float32"])
    from jaxprop.cli.flags import announced, config_from
    from jaxprop.cli.population_summary import Summary

    loaded = config_from(config, flags)
    _apply_selection(loaded, catalogue, flags)
    # Every evaluation solves every pulsar, so further starts are left to --starts.
    loaded.entries["fit"].setdefault("starts", 1)
    analysis = announced(loaded)
    if fitting:
        result = run_fit(loaded, analysis)
        make_way(folder, overwrite, later=_FILES)
        write_fit(result, folder)
        summary = Summary(analysis, result.best, loaded.catalogue)
    else:
        _warn_of_unused(loaded, analysis, flags)
        summary = Summary(analysis, {}, loaded.catalogue)
        make_way_for_fit(folder, overwrite, now=(), later=_FILES)
    summary.write(folder)
    summary.print(with_warnings=not fitting)
    click.echo(f"Wrote {', '.join(files)} to {folder}")
    return NOT_CONVERGED if fitting and not result.converged else 0


def _apply_selection(config: Any, catalogue: Path, flags: dict[str, Any]) -> None:
    from jaxprop.cli.flags import assignments, numbers
    from jaxprop.config.keys import flattened
    from jaxprop.model.spellings import without_slots

    table = config.entries.get("population", {})
    if table.keys() & {"names", "presets"}:
        warn(no_effect("The config's list of pulsars", f"they are taken from {catalogue}"))
        table = {}
    table |= {key: flags[key] for key in _SELECTION if flags[key] is not None}
    given = {k: numbers(k, v) for k, v in assignments("--override", flags["override"]).items()}
    overrides = without_slots(flattened(table.get("overrides", {})), given) | given
    config.entries["population"] = table | {
        "catalogue": str(catalogue.absolute()),
        "overrides": overrides,
    }


def _warn_of_unused(config: Any, analysis: Any, flags: dict[str, Any]) -> None:
    from jaxprop.cli import unused
    from jaxprop.cli.flags import COVARIANCE_FLAGS

    reason = "nothing is fitted without --fit"
    unused.warn_that_nothing_is_fitted(config, flags, reason)
    unused.warn_of_flags(flags, (*COVARIANCE_FLAGS, "pulsar", "aperture", "psf"), reason)
    unused.warn_of_keys(config, flags, ["upper_limits"], reason)
    drawn = next((data for data in analysis.data if data.quantity == "positrons"), None)
    for data in analysis.data:
        if data is not drawn:
            warn(no_effect(data.label, "without --fit, one data set of positrons is drawn"))
