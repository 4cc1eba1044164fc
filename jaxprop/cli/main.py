"""The `jaxprop` command."""

import atexit
import gc
import os
import pkgutil
import sys
import warnings
from collections import UserDict
from collections.abc import Sequence
from functools import cache
from typing import NoReturn

import click

from jaxprop import __version__
from jaxprop.errors import InputError

# Each command's module, and what it is for.
_COMMANDS = {
    "fit": ("fit", "Fit a pulsar to data; by default, Geminga to AMS-02's positrons."),
    "profile": ("uncertainty", "Fit, then give profile-likelihood intervals and contours."),
    "sample": ("uncertainty", "Fit, then sample the posterior."),
    "scan": ("scan", "Map chi2 or spectra over a grid or table of parameters."),
    "simulate": ("fit", "Draw mock data from a model."),
    "spectrum": ("spectrum", "Print or save a pulsar's own spectrum at Earth."),
    "halo": ("halo", "Write a halo's spectrum, profiles, maps and FITS cubes."),
    "population": ("population", "Sum and rank the pulsars of a catalogue."),
    "plot": ("fit", "Draw a stored fit, posterior, scan or population."),
    "compare": ("fit", "Make a paper's table of one stored fit, or of several."),
    "paper": ("paper", "Redraw the paper's figures and test its claims."),
}


class _ImportedOnUse(UserDict):
    def __getitem__(self, name: str) -> click.Command:
        return pkgutil.resolve_name(f"jaxprop.cli.{self.data[name][0]}:{name}")


class _Group(click.Group):
    def format_commands(self, _: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, purpose) for name, (_, purpose) in _COMMANDS.items()])


_HELP = {"help_option_names": ["-h", "--help"], "max_content_width": 100, "terminal_width": 100}


@click.group(cls=_Group, commands=_ImportedOnUse(_COMMANDS), context_settings=_HELP)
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
    # Imports and tracing make many objects and little garbage; collecting less saves seconds.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    show_once = cache(lambda text: click.echo(f"Warning: {text}", err=True))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: show_once(str(message))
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
