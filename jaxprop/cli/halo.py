"""`jaxprop halo`."""

from pathlib import Path
from typing import Any

import click

from jaxprop.cli import options
from jaxprop.cli.setup import output_folder, start_jax

_FILES = [
    f"halo-{stem}.{kind}" for stem in ("spectrum", "profiles", "maps") for kind in ("csv", "png")
]
_FILES += ["halo.fits", "halo-astromodels.fits", "halo.json"]


@click.command()
@options.config_argument
@click.option("--edot", type=float, metavar="ERG_PER_S", help="The spin-down power today.")
@click.option("--age", type=float, metavar="YR")
@click.option("--distance", type=float, metavar="PC")
@click.option("--ra", type=float, metavar="DEGREES", help="ICRS, for the cubes.")
@click.option("--dec", type=float, metavar="DEGREES")
@click.option("--pulsar", metavar="NAME", help="Which one, if CONFIG has several.")
@click.option("--aperture", metavar="ANGLE", help="The spectrum within this radius, not all of it.")
@options.repeatable(
    "--band", "bands", metavar="LOW,HIGH", help="Of a profile and map, in GeV or as 2keV,10keV."
)
@click.option("--width", metavar="ANGLE", help="Of the maps; by default about 130 pc.")
@click.option("--psf", metavar="ANGLE", help="σ for profiles and maps; by default 1% of the width.")
@click.option("--pixel", metavar="ANGLE", help="Of maps and cubes; by default 0.5% of the width.")
@click.option(
    "--energy", default="10:1e5:21:log", show_default=True, metavar="GEV", help="Of the cubes."
)
@options.output_options
@options.model_options
def halo(config: Path | None, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Write a halo's spectrum from radio to PeV, its profiles, its maps and its FITS cubes.

    The pulsar is a preset, a TOML file or stored fit (CONFIG), or --edot, --age and --distance.
    It has spin-down and exact losses unless told otherwise. An ANGLE is in degrees, or as 10arcmin.
    """
    folder = output_folder(out, "halo", _FILES, overwrite)
    start_jax(flags["float32"])
    from jaxprop.cli.halo_files import View, write_halo
    from jaxprop.cli.halo_model import chosen_halo

    model, solver = chosen_halo(config, flags)
    written = write_halo(model, solver, View.of(model, flags), folder)
    for name in set(_FILES) - set(written):
        (folder / name).unlink(missing_ok=True)  # an earlier run's, which --overwrite replaces
    click.echo(f"Wrote {', '.join(written)} to {folder}")
