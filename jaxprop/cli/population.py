"""`jaxprop population`."""

from pathlib import Path
from typing import Any

import click

from jaxprop.cli import options
from jaxprop.cli.fit import FIT_FILES, NOT_CONVERGED, run_fit
from jaxprop.cli.setup import output_folder, start_jax
from jaxprop.storage import csv_text, write_text

_FILES = ("ranking.csv", "skipped.csv", "spectrum.csv", "population.png")
_SELECTION = ("max_distance", "min_age", "max_age", "recycled")
_LISTED, _DRAWN = 10, 6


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
    from jaxprop.cli.flags import announced, assignments, config_from, numbers

    loaded = config_from(config, flags)
    entry = loaded.entries.setdefault("population", {})
    entry |= {key: flags[key] for key in _SELECTION if flags[key] is not None}
    overrides = {k: numbers(k, v) for k, v in assignments("--override", flags["override"]).items()}
    entry |= {
        "catalogue": str(catalogue.absolute()),
        "overrides": entry.get("overrides", {}) | overrides,
    }
    # Every evaluation solves every pulsar, so further starts are left to --starts.
    loaded.entries["fit"].setdefault("starts", 1)
    analysis = announced(loaded)
    result = run_fit(loaded, folder, overwrite, analysis) if fitting else None
    _report(
        analysis.likelihood.at(result.best if result else None),
        analysis,
        loaded.catalogue,
        folder,
        fitting,
    )
    click.echo(f"Wrote {', '.join(files)} to {folder}")
    return NOT_CONVERGED if result and not result.converged else 0


def _report(problem: Any, analysis: Any, catalogue: Any, folder: Path, fitted: bool) -> None:
    import numpy as np

    from jaxprop.data.tables.read import read_data
    from jaxprop.observables.pairs import anisotropy
    from jaxprop.observables.ranking import rank
    from jaxprop.observables.validity import validity_measures, validity_warnings
    from jaxprop.plots.population import plot_population
    from jaxprop.plots.style import save

    source, energy = problem.source, np.geomspace(10, 1000, 81)
    local, factor = map(np.asarray, problem.environment.to_local(energy))
    ranking = rank(source, local, problem.solver)
    names = [source.names[row] for row in ranking.rows]
    lengths, delays = validity_measures(source, local[0], local[-1])[ranking.rows].T
    columns = {name: np.asarray(values)[ranking.rows] for name, values in source.columns().items()}
    table = {"name": names, "share": ranking.share, **columns}
    table |= {"diffusion_length": lengths, "light_travel_over_age": delays}
    write_text(folder / "ranking.csv", csv_text(table))
    skipped = {
        key: [row[i] for row in catalogue.skipped] for i, key in enumerate(("name", "reason"))
    }
    write_text(folder / "skipped.csv", csv_text(skipped))

    secondaries = np.asarray(problem.environment.secondaries(local))
    pulsars, dipole = factor * ranking.flux.sum(axis=0), None
    sums = {
        "total": pulsars + factor * secondaries,
        "all pulsars": pulsars,
        "secondaries": factor * secondaries,
    }
    if source.directions is not None and np.all(np.isfinite(secondaries)):
        dipole = np.asarray(
            anisotropy(source, local, background=secondaries, solver=problem.solver)
        )
    leading = dict(zip(names[:_DRAWN], factor * ranking.flux, strict=False))
    spectrum = {"energy": energy, **sums, **({} if dipole is None else {"anisotropy": dipole})}
    write_text(
        folder / "spectrum.csv", csv_text(spectrum | {f"pulsar {k}": v for k, v in leading.items()})
    )
    positrons = [data for data in analysis.data if data.quantity == "positrons"]
    shown = positrons[0] if positrons else read_data("ams02-2021")
    save(plot_population(energy, leading, sums, dipole, shown), folder / "population.png")

    click.echo(f"\n{'pulsar':<14} {'share':>6} {'distance, pc':>13} {'age, kyr':>9}")
    for i, name in enumerate(names[:_LISTED]):
        where = f"{columns['distance'][i]:13.0f} {columns['age'][i] / 1e3:9.0f}"
        click.echo(f"{name:<14} {ranking.share[i]:6.1%} {where}")
    if dipole is None:
        click.echo("No anisotropy: it needs every pulsar's position, and a background up to 1 TeV.")
    else:
        click.echo(f"Positron dipole: {dipole[40]:.2g} at 100 GeV, {dipole[-1]:.2g} at 1 TeV")
    for warning in [] if fitted else validity_warnings(source, local[0], local[-1]):
        click.echo(f"Warning: {warning}")
