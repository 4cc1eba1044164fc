"""Lays the command line's flags over a config."""

import operator
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxprop.cli.options import Flags
from jaxprop.components.flux import TabulatedSecondaries
from jaxprop.components.kinds import keyed_components
from jaxprop.config.config import Config, load_config
from jaxprop.config.entries import as_options
from jaxprop.datasets.bundled import TABLES
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError, listed
from jaxprop.inference.grids import refuse_absurd
from jaxprop.model.model import PART_KINDS, Source
from jaxprop.model.population import power_note
from jaxprop.model.presets import PRESET_PARAMETERS
from jaxprop.parameters.naming import (
    Key,
    declaration_of,
    declared_unit,
    group_of,
    join_name,
    normal_key,
)
from jaxprop.readers.backgrounds import BACKGROUND_OPTIONS
from jaxprop.readers.data import SUMMARY_OPTIONS, is_named, is_summary
from jaxprop.typing import Entries, Given
from jaxprop.units import from_text, is_number, read_number, to_number

READER_FLAGS: tuple[str, ...] = ("quantity", "experiment", "columns", "energy_unit", "flux_unit")
READER_FLAGS += ("band", "pulsar", "aperture", "psf", "longitude", "latitude")
# The names whose values are no numbers.
_WORDS = (*PART_KINDS, "zone", "law", "geometry", "function", "photon_fields")
_ENERGY_FLAGS = ("--energy", "--range")
COVARIANCE_FLAGS = ("covariance", "correlation_length")


def numbers(name: str, text: str) -> Any:
    """One number, or a list if there are commas. They are converted to the unit of `name`."""
    unit = "GeV" if name in _ENERGY_FLAGS else declared_unit(name)
    values = from_text(name, text.split(","), unit)
    return values if len(values) > 1 else values[0]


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
    # A stored result lists the values of its own preset, which would hide the new one's.
    groups = set(map(group_of, PRESET_PARAMETERS))
    keys = [key for key in config.table.rows if group_of(str(key)) in groups]
    config.table = config.table.without_stored(keys, ["value"]).updated({"preset": name})
    if kept := sorted(n for n in config.table.given("value") if group_of(n) in groups):
        warn(f"--preset {name} does not change {listed(kept)}, which the config sets.")


def _apply_parameters(config: Config, flags: Flags) -> None:
    def parsed(flag: str, items: Iterable[str]) -> dict[str, Given]:
        return {name: _value(name, text) for name, text in assignments(flag, items).items()}

    values = parsed("--set", flags["values"])
    held = parsed("--fix", [item for item in flags["fix"] if "=" in item])
    if flags["preset"]:
        _apply_preset(config, flags["preset"])
    config.forget_parts(values | held)
    # Whether an e_max that nobody gave is free follows from the data, as they are now.
    if "e_max" not in config.table.values:
        config.table = config.table.without_stored([Key.of("e_max")], ["free"])
    config.table = config.table.updated(
        values,
        fix=dict.fromkeys(normal_key(item) for item in flags["fix"] if "=" not in item) | held,
        free=map(normal_key, flags.get("free", ())),
        bounds=parsed("--bound", flags.get("bounds", ())),
        priors=parsed("--prior", flags.get("priors", ())),
        value_of="--set {}",
    )


def _apply_energy_range(config: Config, flags: Flags) -> None:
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
        warn("A stored result keeps only the points that it fitted, so --range only narrows them.")


def _data_entries(entries: Entries, flags: Flags) -> list[Any]:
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
    for key in options.keys() & {"band", "longitude", "latitude"}:
        options[key] = options[key].split(",")
    if "covariance" in options:
        options["covariance"] = str(Path(options["covariance"]).absolute())
    data = [as_options(entry, "source") for entry in data]
    files = [e for e in data if not is_named(e.get("source"))]
    summaries = [e for e in data if is_summary(e.get("source"))]
    if not files and summaries and options.keys() <= SUMMARY_OPTIONS:
        return [entry | options if entry in summaries else entry for entry in data]
    targets = files or [e for e in data if str(e.get("source")).lower() in TABLES]
    if len(targets) != 1 or "value" in targets[0]:
        flag = next(iter(options)).replace("_", "-")
        remedy = "for several, use [[data]] in a config"
        raise InputError(f"--{flag} needs exactly one data file; {remedy}")
    targets[0].update(options)
    return data


def _apply_background(entries: Entries, flags: Flags) -> None:
    if flags.get("background"):
        entries["background"] = str(Path(flags["background"]).absolute())
    given = {key: flags.get(f"background_{key}") for key in BACKGROUND_OPTIONS}
    options = {key: value for key, value in given.items() if value is not None}
    entry = entries.get("background")
    if options and not isinstance(entry, str | dict):
        flag = next(iter(options)).replace("_", "-")
        raise InputError(f"--background-{flag} needs a --background file")
    if options:
        entries["background"] = as_options(entry, "source") | options


def _apply_components(config: Config, flags: Flags) -> None:
    """A component's flags, and --background, take the place of what the config has for it."""
    if flags.get("background"):
        config.set_component(TabulatedSecondaries, None)
    for key, kind in keyed_components().items():
        if (entry := flags.get(key)) is not None:
            had_table = key == TabulatedSecondaries.name and config.entries.pop("background", None)
            if had_table and not flags["background"]:
                warn(no_effect("The config's background", f"--{key} {entry} takes its place"))
            config.set_component(kind, arguments := kind.arguments_from(entry))
            config.table = config.table.applied(join_name(kind.owner, n) for n in arguments or ())
        for flag in (flag for flag in kind.flags[1:] if flags.get(flag.name) is not None):
            if not any(isinstance(each, kind) for each in config.components):
                raise InputError(f"--{flag.name.replace('_', '-')} needs {kind.how_to_add}")
            value = flags[flag.name]
            value = str(Path(value).absolute()) if flag.metavar == "FILE" else value
            config.set_component(kind, {flag.name: value})


def config_from(path: Path | None, flags: Flags, at_best_fit: bool = False) -> Config:
    config = load_config(path, at_best_fit) if path else Config({})
    entries = config.entries
    _apply_components(config, flags)
    _apply_parameters(config, flags)
    _apply_energy_range(config, flags)
    if flags["solver"] is not None:
        entries["solver"] = flags["solver"]
    if flags.get("interpolate") is not None:
        solver = as_options(entries.get("solver", "characteristics"), "kind")
        entries["solver"] = solver | {"interpolate": flags["interpolate"]}
    if level := flags.get("upper_limits"):
        entries["upper_limits"] = to_number(level) if is_number(level) else level
    if "data" in flags:
        entries["data"] = _data_entries(entries, flags)
        entries["fit"] |= {k: flags[k] for k in ("starts", "max_steps") if flags[k] is not None}
    _apply_background(entries, flags)
    return config


def announce_power(source: Source) -> None:
    """Say what a pulsar's energy and power are, where one follows from the other."""
    if len(source.names) == 1:
        for line in power_note(source.parameters(), source.implied_values()):
            click.echo(line, err=True)
