"""`jaxprop scan`."""

from pathlib import Path
from typing import Any

import click

from jaxprop.cli import options
from jaxprop.cli.hosts import join_processes
from jaxprop.cli.setup import output_folder, start_jax
from jaxprop.errors import InputError
from jaxprop.storage import csv_text, write_text

_MOST_CSV_CELLS = 10_000_000
grid_option = options.repeatable(
    "--grid", metavar="NAME=VALUES", help="An axis: a list such as 1,2,5, or LOW:HIGH:COUNT[:log]."
)


def write_map(result: Any, folder: Path, stem: str) -> None:
    """Print a scan's best model and warnings, and write its CSV and figure."""
    import numpy as np

    from jaxprop.plots.maps import plot_map
    from jaxprop.plots.style import save

    columns = result.columns()
    if result.chi2 is not None and not np.all(np.isnan(result.chi2)):
        row = np.nanargmin(columns["chi2"])
        click.echo("Best model: " + ", ".join(f"{k} = {v[row]:.5g}" for k, v in columns.items()))
    for warning in result.warnings:
        click.echo(f"Warning: {warning}")
    if sum(map(len, columns.values())) <= _MOST_CSV_CELLS:
        write_text(folder / f"{stem}.csv", csv_text(columns))
    else:
        click.echo("Too large for a CSV; open the folder with jaxprop.load_scan.")
    save(plot_map(result), folder / f"{stem}.png")


@click.command()
@options.config_argument
@grid_option
@click.option("--table", type=click.Path(path_type=Path), help="A file with one model per row.")
@click.option("--energy", metavar="GEV", help="Give spectra at these energies, in place of chi2.")
@click.option("--chunk-size", type=int, help="Models per stored chunk.")
@click.option("--coordinator", metavar="HOST:PORT", help="Share the scan among several processes.")
@click.option("--processes", type=int, help="How many processes, with --coordinator.")
@click.option("--process-id", type=int, help="This one's number, from 0, with --coordinator.")
@options.output_options
@options.analysis_options
def scan(config: Path | None, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Map chi2 or spectra over a grid or table of parameters.

    Normalisations are profiled out. To resume a scan, repeat the command with its folder as --out.
    """
    resumes = out is not None and (out / "scan.json").exists()
    folder = output_folder(out, "scan", () if resumes else ("scan.csv", "scan.png"), overwrite)
    start_jax(flags["float32"])
    import jax

    join_processes(flags["coordinator"], flags["processes"], flags["process_id"])
    from jaxprop.cli import unused
    from jaxprop.cli.flags import announce_power, announced, assignments, config_from, values_in
    from jaxprop.config.keys import normal_key
    from jaxprop.data.tables.plain import read_columns
    from jaxprop.inference.scanning.scan import scan as run_scan

    if bool(flags["grid"]) == bool(flags["table"]):
        raise InputError("give --grid, such as r_star=20:120:50, or else --table")
    grid = values_in(assignments("--grid", flags["grid"])) or None
    table = flags["table"] and {normal_key(k): v for k, v in read_columns(flags["table"]).items()}
    energy = flags["energy"] and values_in({"--energy": flags["energy"]})["--energy"]
    loaded = config_from(config, flags)
    if energy is None:
        analysis = announced(loaded)
        unused.warn_of_keys(loaded, flags, ["fit"], "a scan runs no optimiser; `profile` does")
    else:
        unused.warn_that_no_data_are_used(loaded, flags)
        analysis = loaded.analysis()
    announce_power(analysis.model)
    click.echo(f"Scanning into {folder}; the same command with --out {folder} resumes it.")
    if jax.device_count() > 1:
        kind = jax.devices()[0].device_kind
        click.echo(
            f"Devices: {jax.device_count()} × {kind}, {jax.local_device_count()} of them here"
        )
    result = run_scan(
        analysis,
        grid,
        table=table,
        energy=energy,
        out=folder,
        chunk_size=flags["chunk_size"],
        overwrite=overwrite,
        progress=True,
    )
    if jax.process_index() == 0:
        write_map(result, folder, "scan")
        click.echo(f"Wrote the scan and its figure to {folder}")
