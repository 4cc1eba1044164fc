"""Lays the command line's flags over a config, and warns of those that a command cannot use."""

import operator
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.analysis.problem import is_nuisance
from jaxprop.cli.setup import announce_device
from jaxprop.components.galactic import ComputedSecondaries
from jaxprop.config.config import Config, load_config
from jaxprop.config.entries import normal_key
from jaxprop.datasets.bundled import SUMMARIES, TABLES
from jaxprop.errors import InputError, listed, no_effect, warn
from jaxprop.inference.grids import refuse_absurd
from jaxprop.model.astrometry import ASTROMETRY, GALACTIC_NAMES
from jaxprop.model.model import PART_KINDS, PRESET_PARAMETERS
from jaxprop.model.population import Population, Source, implied_values, power_note
from jaxprop.parameters.names import declaration_of, declared_unit, local_name, without_parameters
from jaxprop.readers.backgrounds import BACKGROUND_OPTIONS
from jaxprop.units import from_text, is_number, read_number, to_number

READER_FLAGS: tuple[str, ...] = (
    "quantity",
    "experiment",
    "columns",
    "energy_unit",
    "flux_unit",
    "band",
    "pulsar",
)
READER_FLAGS += ("aperture", "psf")
# The names whose values are no numbers.
_WORDS = (*PART_KINDS, "zone", "law", "function", "photon_fields")
_ENERGY_FLAGS = ("--energy", "--range")
COVARIANCE_FLAGS = ("covariance", "correlation_length")


def numbers(name: str, text: str) -> Any:
    """One number, or a list if there are commas. They are converted to the unit of `name`."""
    unit = "GeV" if name in _ENERGY_FLAGS else _unit_of(name)
    values = from_text(name, text.split(","), unit)
    return values if len(values) > 1 else values[0]


def _unit_of(name: str) -> str:
    local = local_name(name)
    if local in GALACTIC_NAMES:
        return "degrees"
    return ASTROMETRY[local].unit if local in ASTROMETRY else declared_unit(name)


def _value(name: str, text: str) -> Any:
    """A word, a number or a list. A text with a unit is converted later, by whatever has `name`."""
    if name in _WORDS:
        return text
    values, declared = [read_number(name, item) for item in text.split(",")], declaration_of(name)
    is_tuple = declared and declared.many and declared.name == name
    return values if is_tuple or len(values) > 1 else values[0]


def assignments(flag: str, items: Iterable[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items:
        name, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}")
        if normal_key(name) in found:
            raise InputError(f"{flag} gives {name} twice")
        found[normal_key(name)] = value.strip()
    return found


def values_in(specs: dict[str, str]) -> dict[str, np.ndarray]:
    """Lists of values, each from "a,b,c", "low:high:count" or "low:high:count:log"."""
    ranges: dict[str, tuple[Any, ...]] = {}
    lists = {}
    for name, text in specs.items():
        if ":" not in text:
            lists[name] = np.ravel(numbers(name, text))
            continue
        logarithmic = text.endswith(":log")
        ends, _, count = text.removesuffix(":log").replace(",", ":").rpartition(":")
        parts = np.append(numbers(name, ends.replace(":", ",")), from_text(name, count, ""))
        if len(parts) != 3 or not np.all(np.isfinite(parts)) or parts[2] < 1 or parts[2] % 1:
            raise InputError(f"{name}: write a range as LOW:HIGH:COUNT[:log], not {text!r}")
        if logarithmic and min(parts[:2]) <= 0:
            raise InputError(f"{name}: a logarithmic range must be above 0")
        ranges[name] = (np.geomspace if logarithmic else np.linspace, *parts[:2], int(parts[2]))
    refuse_absurd([ranges[name][3] if name in ranges else len(lists[name]) for name in specs])
    grids = {name: spacing(*limits) for name, (spacing, *limits) in ranges.items()}
    return {name: (lists | grids)[name] for name in specs}


def _apply_preset(config: Config, name: str) -> None:
    if "," in name:
        if "population" in config.entries:
            warn(no_effect("The config's population", f"--preset {name} takes its place"))
        config.entries["population"] = {"presets": [part.strip() for part in name.split(",")]}
        return
    model = config.entries.setdefault("model", {})
    if config.is_stored:
        # It lists the values of its own preset, which would hide the new one's.
        config.entries["model"] = without_parameters(model, PRESET_PARAMETERS)
    kept = config.stated_values - set(without_parameters(list(model), PRESET_PARAMETERS))
    if kept:
        warn(f"--preset {name} does not change {listed(sorted(kept))}, which the config sets.")
    config.entries["model"]["preset"] = name


def _apply_parameters(config: Config, flags: dict[str, Any]) -> None:
    def parsed(flag: str, items: Iterable[str]) -> dict[str, Any]:
        return {name: _value(name, text) for name, text in assignments(flag, items).items()}

    values = parsed("--set", flags["values"])
    fixed = parsed("--fix", [item for item in flags["fix"] if "=" in item])
    fixed_names = [*fixed, *(normal_key(item) for item in flags["fix"] if "=" not in item)]
    priors = parsed("--prior", flags.get("priors", ()))
    bounds = parsed("--bound", flags.get("bounds", ()))
    freed = [normal_key(name) for name in flags.get("free", ())]

    if flags["preset"]:
        _apply_preset(config, flags["preset"])
    for name in values.keys() - without_parameters(values, fixed).keys():
        warn(no_effect(f"--set {name}", "--fix gives it another value"))
    config.set_values(values)
    config.set_values(fixed)
    entries = config.entries
    entries["fix"] = without_parameters(entries.get("fix", []), [*freed, *priors]) + fixed_names
    entries["free"] = without_parameters(entries.get("free", []), fixed_names) + freed
    for key, given in (("priors", priors), ("bounds", bounds)):
        entries[key] = without_parameters(entries.get(key, {}), [*fixed_names, *given]) | given


def _apply_energy_range(config: Config, flags: dict[str, Any]) -> None:
    for key, is_wider in (("min_energy", operator.lt), ("max_energy", operator.gt)):
        value, before = flags.get(key), config.entries.get(key)
        if value is None:
            continue
        value = from_text(key, value, "GeV")
        if config.is_stored and not flags["data"] and before and is_wider(value, before):
            reason = f"a stored result keeps no points beyond {before:g} GeV; give --data again"
            warn(no_effect(f"--{key.replace('_', '-')}", reason))
        config.entries[key] = value
    ranges = assignments("--range", flags.get("ranges", ()))
    config.ranges = {name: numbers("--range", text) for name, text in ranges.items()}
    if ranges and config.is_stored and not flags["data"]:
        warn(
            "A stored result keeps only the points that it fitted, so --range can only narrow them."
        )


def _data_entries(entries: dict[str, Any], flags: dict[str, Any]) -> list[Any]:
    data = entries.get("data", "ams02-2021")
    data = data if isinstance(data, list) else [data]
    if flags["data"]:
        # The config's own files are relative to it, and the flags' to the working folder.
        given = flags["data"]
        files = [item for item in given if Path(item).exists() and item.lower() not in TABLES]
        data = [str(Path(item).absolute()) if item in files else item for item in given]
    options = {key: flags[key] for key in READER_FLAGS + COVARIANCE_FLAGS if flags[key] is not None}
    if not options:
        return data
    if "band" in options:
        options["band"] = options["band"].split(",")
    if "covariance" in options:
        options["covariance"] = str(Path(options["covariance"]).absolute())
    data = [entry if isinstance(entry, dict) else {"source": entry} for entry in data]
    files = [e for e in data if str(e.get("source")).lower() not in TABLES | SUMMARIES]
    targets = files or [e for e in data if str(e.get("source")).lower() in TABLES]
    if len(targets) != 1 or "value" in targets[0]:
        flag = next(iter(options)).replace("_", "-")
        raise InputError(
            f"--{flag} needs exactly one data file; for several, use [[data]] in a config"
        )
    targets[0].update(options)
    return data


def _apply_background(entries: dict[str, Any], flags: dict[str, Any]) -> None:
    if flags.get("background"):
        entries["background"] = str(Path(flags["background"]).absolute())
    given = {key: flags.get(f"background_{key}") for key in BACKGROUND_OPTIONS}
    options = {key: value for key, value in given.items() if value is not None}
    entry = entries.get("background")
    if options and not isinstance(entry, str | dict):
        flag = next(iter(options)).replace("_", "-")
        raise InputError(f"--background-{flag} needs a --background file")
    if options:
        entries["background"] = (entry if isinstance(entry, dict) else {"source": entry}) | options


def _apply_galaxy(config: Config, flags: dict[str, Any]) -> None:
    if all(flags.get(key) is None for key in ("secondaries", "source_term", "disc", "background")):
        return
    entries, before = config.entries, config.components()
    if kind := flags.get("secondaries"):
        # Those that are computed already keep their source term.
        if kind.lower() != "computed" or not any(
            isinstance(c, ComputedSecondaries) for c in before
        ):
            entries["secondaries"] = kind
        if not flags["background"] and entries.pop("background", None) is not None:
            warn(no_effect("The config's background", f"--secondaries {kind} takes its place"))
    elif flags.get("background") and any(each.name == "secondaries" for each in before):
        entries["secondaries"] = "power-law"  # which the table then replaces
    if flags.get("source_term"):
        if not any(isinstance(each, ComputedSecondaries) for each in config.components()):
            raise InputError("--source-term needs --secondaries computed")
        stated = entries.get("secondaries")
        path = {"source_term": str(Path(flags["source_term"]).absolute())}
        entries["secondaries"] = (stated if isinstance(stated, dict) else {}) | path
    if (start := flags.get("disc")) is not None:
        word = {"auto": True, "none": False}.get(start.lower())
        if word is None:
            config.set_values({"disc.min_distance": read_number("--disc", start)})
        if word is False or not any(each.name == "disc" for each in before):
            entries["disc"] = word is not False
        elif word:
            warn(no_effect("--disc auto", "the config has a disc; give its distance to change it"))
    config.forget_components(before)


def config_from(path: Path | None, flags: dict[str, Any], at_best_fit: bool = False) -> Config:
    config = load_config(path, at_best_fit) if path else Config({})
    entries = config.entries
    _apply_parameters(config, flags)
    _apply_energy_range(config, flags)
    if flags["solver"] is not None:
        entries["solver"] = flags["solver"]
    if flags.get("interpolate") is not None:
        solver = entries.get("solver", "characteristics")
        solver = solver if isinstance(solver, dict) else {"kind": solver}
        entries["solver"] = solver | {"interpolate": flags["interpolate"]}
    if level := flags.get("upper_limits"):
        entries["upper_limits"] = to_number(level) if is_number(level) else level
    if "data" in flags:
        entries["data"] = _data_entries(entries, flags)
        settings = {key: flags[key] for key in ("starts", "max_steps") if flags[key] is not None}
        entries["fit"] = entries.get("fit", {}) | settings
    _apply_galaxy(config, flags)
    _apply_background(entries, flags)
    return config


def announce_analysis(config: Config) -> Analysis:
    """The analysis, after saying what was understood of its input."""
    analysis = config.analysis()
    if config.catalogue:
        click.echo(config.catalogue)
    for data in analysis.data:
        click.echo(f"Data: {data}; using {data.fitted_points}")
    announce_device()
    return analysis


def announce_power(source: Source) -> None:
    """Say what a pulsar's energy and power are, where one follows from the other."""
    if not isinstance(source, Population):
        for line in power_note(source.parameters(), implied_values(source)):
            click.echo(line, err=True)


# The flags behind a config key, where that is not one flag of the same name.
_FLAGS: dict[str, tuple[str, ...]] = {
    "fit": ("starts", "max_steps"),
    "data": ("data", "ranges", *READER_FLAGS, *COVARIANCE_FLAGS),
}
_FLAGS["secondaries"] = ("secondaries", "source_term")
_FLAGS["background"] = ("background", *(f"background_{key}" for key in BACKGROUND_OPTIONS))


ONLY_AT_EARTH = "only the flux at Earth is interpolated"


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
    of_data = ("data", "min_energy", "max_energy", "upper_limits")
    warn_of_keys(
        config, flags, (*of_data, "background", "components", "secondaries", "disc"), reason
    )
    for name in sorted(config.stated_values):
        if is_nuisance(name, config.components()):
            warn(no_effect(name, reason))
