"""`jaxprop spectrum`."""

from pathlib import Path
from typing import cast

import click
import numpy as np

from jaxprop.analysis.problem import is_nuisance
from jaxprop.cli import options
from jaxprop.cli.flags import announce_power, config_from, values_in
from jaxprop.cli.setup import announce_device, start_jax
from jaxprop.cli.unused import (
    warn_of_flags,
    warn_of_keys,
    warn_that_no_data_are_used,
)
from jaxprop.datasets.particles import NO_PHOTONS
from jaxprop.datasets.photons import WHOLE_HALO, unused_by_whole_halo
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.observables.aperture import is_whole, read_aperture
from jaxprop.observables.checks import validity_warnings
from jaxprop.observables.particles import positron_flux
from jaxprop.observables.photons import gamma_flux
from jaxprop.parameters.naming import normal_key, unused_warnings
from jaxprop.runtime.folders import prepare_folder
from jaxprop.runtime.storage import csv_text, write_text
from jaxprop.typing import Given


@click.command()
@options.config_argument
@click.option(
    "--energy",
    default="10:1000:21:log",
    show_default=True,
    metavar="GEV",
    help="A list such as 10,100, or LOW:HIGH:COUNT[:log].",
)
@click.option("--gamma", is_flag=True, help="The halo's gamma rays, in place of positrons.")
@options.aperture_option
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="Save as CSV.")
@options.overwrite_option
@options.model_options
def spectrum(
    config: Path | None, energy: str, gamma: bool, out: Path | None, overwrite: bool, **flags: Given
) -> None:
    """Print or save a pulsar's own spectrum at Earth, with no background or modulation.

    CONFIG is a TOML file, or a result.json for its best fit.
    """
    if out:
        prepare_folder(out.parent, [out.name], overwrite)
    elif overwrite:
        warn(no_effect("--overwrite", "no file is written without --out"))
    start_jax(flags["float32"])

    for item in (*flags["values"], *flags["fix"]):
        if is_nuisance(name := normal_key(item.partition("=")[0])) or "=" not in item:
            raise InputError(f"{name} needs a value, and must be a parameter of the pulsar")
    loaded = config_from(config, flags, at_best_fit=True)
    energies = values_in({"--energy": energy})["--energy"]
    if len(energies) > 20_000:
        raise InputError(f"{len(energies):,} energies is over the limit of 20,000")
    with loaded.located():
        source, solver = cast(Model, loaded.source()), loaded.solver()
    warn_that_no_data_are_used(loaded, flags | {"aperture": None})
    announce_power(source)
    aperture = read_aperture(flags["aperture"], "--aperture")
    unused = NO_PHOTONS
    if gamma:
        unused = unused_by_whole_halo(source.stacked()) if is_whole(aperture) else {}
    warn(*unused_warnings(loaded.table.given("value"), unused))
    if gamma:
        if "solver" in unused:
            warn_of_flags(flags, ["interpolate"], WHOLE_HALO)
            warn_of_keys(loaded, flags, ["solver"], WHOLE_HALO)
        label = "gamma-ray flux [GeV-1 cm-2 s-1]"
        flux = gamma_flux(
            source, energies, aperture=aperture, solver=None if "solver" in unused else solver
        )
    else:
        warn_of_flags(flags, ["aperture"], "it is for --gamma")
        warn(*validity_warnings(source, energies.min(), energies.max()))
        label = "positron flux [GeV-1 m-2 s-1 sr-1]"
        # With no solver, it refines what the default one cannot resolve.
        flux = positron_flux(
            source, energies, solver=solver if "solver" in loaded.entries else None
        )
    text = csv_text({"energy [GeV]": energies, label: np.asarray(flux)})
    if out:
        write_text(out, text)
        announce_device()  # without a file, the output is the table alone
    click.echo(f"Wrote {out}" if out else text.rstrip())
