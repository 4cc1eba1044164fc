"""Warns of the flags and config keys that a command cannot use."""

from collections.abc import Iterable

import click

from jaxprop.analysis.problem import is_nuisance
from jaxprop.cli.flags import COVARIANCE_FLAGS, READER_FLAGS
from jaxprop.cli.options import Flags
from jaxprop.components.kinds import keyed_components
from jaxprop.config.config import Config
from jaxprop.diagnostics import no_effect, warn
from jaxprop.readers.backgrounds import BACKGROUND_OPTIONS

# The flags behind a config key, where that is not one flag of the same name.
_FLAGS: dict[str, tuple[str, ...]] = {
    "fit": ("starts", "max_steps"),
    "data": ("data", "ranges", *READER_FLAGS, *COVARIANCE_FLAGS),
}
_FLAGS |= {key: tuple(flag.name for flag in k.flags) for key, k in keyed_components().items()}
_FLAGS["background"] = ("background", *(f"background_{key}" for key in BACKGROUND_OPTIONS))


def warn_of_flags(flags: Flags, names: Iterable[str], reason: str) -> None:
    options = click.get_current_context().command.params
    spellings = {option.name: option.opts[0] for option in options}
    for name in names:
        if flags.get(name) not in (None, ()):
            warn(no_effect(spellings[name], reason))


def warn_of_keys(config: Config, flags: Flags, keys: Iterable[str], reason: str) -> None:
    for key in keys:
        if key in config.stated_keys:
            warn(no_effect(f"The config's {key}", reason))
        warn_of_flags(flags, _FLAGS.get(key, (key,)), reason)


def warn_that_nothing_is_fitted(config: Config, flags: Flags, reason: str) -> None:
    warn_of_keys(config, flags, ("fit", "free", "bounds", "priors"), reason)
    # A fixed value is still set; a bare name says nothing.
    warn(*(no_effect(f"Fixing {name}", reason) for name in config.table.held_as_they_are()))


def warn_that_no_data_are_used(config: Config, flags: Flags) -> None:
    reason = "a pulsar's own spectrum is compared with no data"
    warn_that_nothing_is_fitted(config, flags, reason)
    of_data = ("data", "min_energy", "max_energy", "upper_limits", "background", "components")
    warn_of_keys(config, flags, (*of_data, *keyed_components()), reason)
    given = config.table.given("value")
    warn(*(no_effect(name, reason) for name in given if is_nuisance(name, config.components)))
