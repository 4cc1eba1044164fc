"""`jaxprop spectrum`."""

from pathlib import Path
from typing import Any

import click

from jaxprop.cli import options
from jaxprop.cli.setup import start_jax
from jaxprop.errors import InputError
from jaxprop.storage import csv_text, prepare_folder, write_text


@click.command()
@options.config_argument
@click.option(
    "--energy",
    default="10:1000:21:log",
    show_default=True,
    metavar="GEV",
    help="A list such as 10,100, or LOW:HIGH:COUNT[:log].",
)
@click.option("--gamma", is_flag=True, help="The whole halo's gamma rays, in place of positrons.")
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="Save as CSV.")
@options.overwrite_option
@options.model_options
def spectrum(
    config: Path | None, energy: str, gamma: bool, out: Path | None, overwrite: bool, **flags: Any
) -> None:
    """Print or save a pulsar's own spectrum at Earth, with no background or modulation.

    CONFIG is a TOML file, or a result.json for its best fit.
    """
    if out:
        prepare_folder(out.parent, [out.name], overwrite)
    start_jax(flags["float32"])
    import numpy as np

    from jaxprop.cli.flags import config_from, values_in
    from jaxprop.config.config import NUISANCES
    from jaxprop.config.keys import normal_key
    from jaxprop.observables.gamma import gamma_flux
    from jaxprop.observables.pairs import positron_flux
    from jaxprop.observables.validity import validity_warnings

    for item in (*flags["values"], *flags["fix"]):
        if (name := normal_key(item.partition("=")[0])) in NUISANCES or "=" not in item:
            raise InputError(f"{name} needs a value, and must be a parameter of the pulsar")
    loaded, energies = (
        config_from(config, flags, at_best_fit=True),
        values_in({"--energy": energy})["--energy"],
    )
    if len(energies) > 20_000:
        raise InputError(f"{len(energies):,} energies is over the limit of 20,000")
    with loaded.located():
        source, solver = loaded.source(), loaded.solver()
    observable: Any = gamma_flux if gamma else positron_flux
    flux = np.asarray(observable(source, energies, solver=solver))
    label = "gamma-ray flux [GeV-1 cm-2 s-1]" if gamma else "positron flux [GeV-1 m-2 s-1 sr-1]"
    text = csv_text({"energy [GeV]": energies, label: flux})
    for warning in [] if gamma else validity_warnings(source, energies.min(), energies.max()):
        click.echo(f"Warning: {warning}", err=True)
    if out:
        write_text(out, text)
    click.echo(f"Wrote {out}" if out else text.rstrip())
