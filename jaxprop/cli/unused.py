"""Warns of flags and config keys that a command takes, but has no use for in this run."""

from collections.abc import Iterable
from typing import Any

import click

from jaxprop.cli.flags import COVARIANCE_FLAGS, READER_FLAGS
from jaxprop.config.config import Config
from jaxprop.data.tables.backgrounds import BACKGROUND_OPTIONS
from jaxprop.errors import no_effect, warn
from jaxprop.likelihood.names import is_nuisance

# The flags behind a config key, where that is not one flag of the same name.
_FLAGS: dict[str, tuple[str, ...]] = {
    "fit": ("starts", "max_steps"),
    "data": ("data", "ranges", *READER_FLAGS, *COVARIANCE_FLAGS),
}
_FLAGS["background"] = ("background", *(f"background_{key}" for key in BACKGROUND_OPTIONS))


def warn_of_flags(flags: dict[str, Any], names: Iterable[str], reason: str) -> None:
    spellings = {
        option.name: option.opts[0] for option in click.get_current_context().command.params
    }
    for name in names:
        if flags.get(name) not in (None, ()):
            warn(no_effect(spellings[name], reason))


def warn_of_keys(config: Config, flags: dict[str, Any], keys: Iterable[str], reason: str) -> None:
    for key in keys:
        if key in config.stated_keys:
            warn(no_effect(f"The config's {key}", reason))
        warn_of_flags(flags, _FLAGS.get(key, (key,)), reason)


def warn_that_nothing_is_fitted(config: Config, flags: dict[str, Any], reason: str) -> None:
    warn_of_keys(config, flags, ("fit", "free", "bounds", "priors"), reason)
    # A fixed value is still set; a bare name says nothing.
    for name in config.stated_fix():
        if name not in config.stated_values:
            warn(no_effect(f"Fixing {name}", reason))


def warn_that_no_data_are_used(config: Config, flags: dict[str, Any]) -> None:
    reason = "a pulsar's own spectrum is compared with no data"
    warn_that_nothing_is_fitted(config, flags, reason)
    of_data = ("data", "min_energy", "max_energy", "background", "upper_limits")
    warn_of_keys(config, flags, of_data, reason)
    for name in sorted(filter(is_nuisance, config.stated_values)):
        warn(no_effect(name, reason))
