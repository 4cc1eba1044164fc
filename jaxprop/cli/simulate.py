"""`jaxprop simulate`."""

from pathlib import Path
from typing import Any

import click

from jaxprop.cli import options
from jaxprop.cli.setup import output_folder, start_jax
from jaxprop.errors import warn
from jaxprop.storage import csv_text, write_json, write_text

_FILES = ("mock.json", "mock.csv")


@click.command()
@options.config_argument
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option("--error-scale", type=float, default=1.0, help="A factor on every error.")
@click.option("--no-noise", is_flag=True, help="Put the points on the model, for expected errors.")
@options.output_options
@options.analysis_options
def simulate(config: Path | None, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Draw mock data from a model; `jaxprop fit` on the folder then fits them.

    CONFIG is a TOML file, or a result.json for its best fit.
    """
    folder = output_folder(out, "simulate", _FILES, overwrite)
    start_jax(flags["float32"])
    from jaxprop.cli.flags import announced, config_from
    from jaxprop.config.describe import describe_analysis, versions
    from jaxprop.inference import simulation
    from jaxprop.inference.points import point_columns

    loaded = config_from(config, flags, at_best_fit=True)
    analysis = announced(loaded)
    settings = {key: flags[key] for key in ("seed", "error_scale")}
    settings["noise"] = not flags["no_noise"]
    mocks = simulation.simulate(analysis, **settings)
    described = describe_analysis(analysis.with_data(mocks)) | {"fit": loaded.entries["fit"]}
    truths = [{"total": total.tolist()} for total in analysis.predict()]
    write_text(folder / "mock.csv", csv_text(point_columns(mocks, truths)))
    write_json(folder / "mock.json", "mock", settings | versions() | {"config": described})
    if (folder / "result.json").exists():
        warn(f"{folder} also holds a fit, from another run.")
    click.echo(
        f"Wrote {', '.join(_FILES)} to {folder}; fit them with: jaxprop fit {folder / _FILES[0]}"
    )
