"""`jaxprop paper`."""

from pathlib import Path

import click

from jaxprop.cli import options
from jaxprop.cli.setup import announce_device, output_folder, start_jax
from jaxprop.config.config import Config
from jaxprop.paper import FIGURES, TABLES, claims, figures
from jaxprop.plots.style import save
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.folders import new_run
from jaxprop.runtime.storage import csv_text, write_text


@click.command()
@options.output_options
@options.solver_option
def paper(out: Path | None, overwrite: bool, solver: str | None) -> None:
    """Redraw the paper's figures and test its claims.

    The paper is Fang, Bi, Yin & Yuan (2018), arXiv:1803.02640.
    """
    start_jax()
    announce_device()

    images, tables = [f"{name}.png" for name in FIGURES], [f"{name}.csv" for name in TABLES]
    folder = output_folder(out, "paper", [*images, *tables, "claims.csv"], overwrite)
    drawn = figures(Config({"solver": solver} if solver else {}).solver())
    with new_run(folder, "paper", overwrite) as new:
        with progress_bar("Drawing", "figures", True, total=len(images)) as progress:
            for image, (figure, panels) in zip(images, drawn, strict=True):
                save(figure, new / image)
                for panel in panels:
                    write_text(new / tables.pop(0), csv_text(panel))
                progress.update()
        click.echo("Fitting, to test the claims...", err=True)
        numbers = claims()
        write_text(
            new / "claims.csv", csv_text({"number": list(numbers), "value": numbers.values()})
        )
    click.echo("\n".join(f"{value:10.5g}  {name}" for name, value in numbers.items()))
    click.echo(f"Wrote four figures, their data and claims.csv to {folder}")
