"""The `jaxprop` command."""

import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from jaxprop import __version__
from jaxprop.cli.fit import compare, fit, plot, simulate
from jaxprop.cli.halo import halo
from jaxprop.cli.paper import paper
from jaxprop.cli.population import population
from jaxprop.cli.scan import scan
from jaxprop.cli.setup import warnings_shown_once
from jaxprop.cli.spectrum import spectrum
from jaxprop.cli.uncertainty import profile, sample
from jaxprop.errors import InputError


@click.group(
    commands=[
        fit,
        plot,
        spectrum,
        halo,
        scan,
        profile,
        sample,
        compare,
        simulate,
        population,
        paper,
    ],
    context_settings={
        "help_option_names": ["-h", "--help"],
        "max_content_width": 100,
        "terminal_width": 100,
    },
)
@click.version_option(__version__, prog_name="jaxprop")
def jaxprop() -> None:
    """Two-zone diffusion of electrons and positrons around pulsars. Start with: jaxprop fit"""


def _stop(message: str, status: int) -> NoReturn:
    click.echo(f"error: {' '.join(message.split())}", err=True)
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 0 on success, 2 for bad input, 3 if a fit did not converge, 130 on Ctrl-C."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        # A console in a legacy code page cannot print χ or µ.
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        with warnings_shown_once():
            sys.exit(jaxprop.main(arguments, prog_name="jaxprop", standalone_mode=False) or 0)
    except click.ClickException as error:
        _stop(error.format_message(), 2)
    except InputError as error:
        _stop(str(error), 2)
    except OSError as error:
        _stop(f"{error.filename}: {error.strerror}" if error.filename else str(error), 2)
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted. Files that were finished are whole.", err=True)
        sys.stdout.flush()
        # A normal exit can crash while XLA's threads are still compiling.
        os._exit(130)
