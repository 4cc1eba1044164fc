"""`jaxprop compare`."""

from pathlib import Path

import click

from jaxprop.cli import options
from jaxprop.cli.setup import output_folder

_FILES = ("comparison.txt", "comparison.csv", "comparison.tex")


@click.command()
@click.argument("results", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR_OR_FILE",
    help="A folder for all three formats, or one .txt, .csv or .tex file.",
)
@options.overwrite_option
def compare(results: tuple[Path, ...], out: Path | None, overwrite: bool) -> None:
    """Tabulate stored fits of the same data, with AIC and BIC, as text, CSV and LaTeX.

    RESULTS are one or more folders, or their result.json files.
    """
    from jaxprop.inference import comparing

    if out is not None and out.suffix.lower() in comparing.SUFFIXES:
        paths = [out]
    else:
        folder = output_folder(out, "compare", _FILES, overwrite)
        paths = [folder / name for name in _FILES]
    table = comparing.compare(results)
    for path in paths:
        table.save(path, overwrite=overwrite)
    click.echo(f"{table}\n\nWrote {', '.join(map(str, paths))}")
