"""`jaxprop halo`."""

from pathlib import Path

import click

from jaxprop.cli import options
from jaxprop.cli.halo_pulsar import chosen_halo
from jaxprop.cli.setup import announce_device, importing_meanwhile, output_folder, start_jax
from jaxprop.runtime.folders import HALO_FILES, new_run
from jaxprop.typing import Given


@click.command()
@options.config_argument
@click.option(
    "--edot", type=options.QUANTITY, metavar="ERG_PER_S", help="The spin-down power today."
)
@click.option("--age", type=options.QUANTITY, metavar="YR", help="The pulsar's age.")
@click.option("--distance", type=options.QUANTITY, metavar="PC", help="From Earth, today.")
@click.option("--ra", type=options.QUANTITY, metavar="DEGREES", help="The right ascension (ICRS).")
@click.option("--dec", type=options.QUANTITY, metavar="DEGREES", help="The declination, with --ra.")
@click.option("--glon", type=options.QUANTITY, metavar="DEGREES", help="The Galactic longitude.")
@click.option("--glat", type=options.QUANTITY, metavar="DEGREES", help="The latitude, with --glon.")
@click.option("--pulsar", metavar="NAME", help="Which one, if CONFIG has several.")
@options.aperture_option
@options.repeatable(
    "--band", "bands", metavar="LOW,HIGH", help="Of a profile and map, in GeV or as 2keV,10keV."
)
@click.option(
    "--width",
    metavar="ANGLE",
    help="Of the maps; by default the halo's size, or 130 pc if --pixel is given.",
)
@click.option("--psf", metavar="ANGLE", help="σ for profiles and maps; by default 1% of the width.")
@click.option("--pixel", metavar="ANGLE", help="Of maps and cubes; by default 0.5% of the width.")
@click.option(
    "--energy", default="10:1e5:21:log", show_default=True, metavar="GEV", help="Of the cubes."
)
@click.option(
    "--frame",
    type=click.Choice(["icrs", "galactic"], case_sensitive=False),
    default="icrs",
    show_default=True,
    help="The coordinates of the maps and of halo.fits.",
)
@click.option(
    "--unit", default="erg", show_default=True, help="Of the spectrum's figure, per cm² and s."
)
@options.output_options
@options.model_options
def halo(config: Path | None, out: Path | None, overwrite: bool, **flags: Given) -> None:
    """Write a halo's spectrum from radio to PeV, its profiles, its maps and its FITS cubes.

    The pulsar is a preset, a TOML file or stored fit (CONFIG), or --edot, --age and --distance.
    Unless told otherwise it has spin-down, and a preset has the efficiency that gives HAWC's flux.
    An ANGLE is in degrees, or as 10arcmin.
    """
    folder = output_folder(out, "halo", HALO_FILES, overwrite)
    start_jax(flags["float32"])

    with importing_meanwhile(
        "jaxprop.cli.halo_files", "astropy.wcs", "astropy.io.fits", "scipy.sparse"
    ):
        model, solver = chosen_halo(config, flags)
    from jaxprop.cli.halo_files import View, write_halo

    view = View.of(model, flags)
    announce_device()
    with new_run(folder, "halo", overwrite) as new:
        written = write_halo(model, solver, view, new)
    click.echo(f"Wrote {', '.join(written)} to {folder}")
