"""Builds an analysis from a TOML config, or from the config inside a stored result."""

import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.analysis.parameters import ParameterTable
from jaxprop.analysis.problem import is_nuisance, require_pulsars_name
from jaxprop.components.flux import Component, TabulatedSecondaries, backgrounds_from
from jaxprop.components.kinds import keyed_components
from jaxprop.config.entries import (
    arguments_of,
    as_options,
    build_data,
    build_kind,
    call_with,
    flattened,
    keys_lowered,
    line_of,
)
from jaxprop.config.format_1 import from_format_1
from jaxprop.datasets.data import Data, data_sets_in
from jaxprop.datasets.identity import rows_named
from jaxprop.datasets.kinds import kind_of
from jaxprop.diagnostics import Diagnostic, no_effect, warn
from jaxprop.errors import InputError, errors_about, kind_named, require_name
from jaxprop.model.astrometry import PROPER_MOTION, unit_vector
from jaxprop.model.model import ENERGY_OR_EDOT, PART_KINDS, Model, Source, names_to_replace
from jaxprop.model.population import Population, overruled_warning
from jaxprop.model.presets import preset
from jaxprop.parameters.naming import (
    Key,
    by_owner,
    group_of,
    key_of,
    normal_key,
    unused_warnings,
    with_field,
)
from jaxprop.parameters.part import subclasses_of
from jaxprop.readers.backgrounds import BACKGROUND_OPTIONS, read_background
from jaxprop.readers.catalogue import MAX_DISTANCE, Catalogue, read_catalogue
from jaxprop.readers.data import read_columns
from jaxprop.readers.text import Text, read_file
from jaxprop.runtime.storage import PathLike, read_json, require_version
from jaxprop.solvers.characteristics import Characteristics
from jaxprop.solvers.energy_grid.solver import EnergyGrid
from jaxprop.solvers.solver import Solver
from jaxprop.solvers.splitting import OperatorSplitting
from jaxprop.solvers.waves.solver import WaveGrowth
from jaxprop.typing import Entries, Given

_MAX_BYTES = 10_000_000
_SAME_PLACE = 0.1  # degrees
_ENERGY = int | float | str
KEY_TYPES: dict[str, Any] = {"format_version": int, "free": list, "fix": dict | list}
KEY_TYPES |= dict.fromkeys(["model", "bounds", "priors", "population", "fit"], dict)
KEY_TYPES |= {"data": str | dict | list, "background": str | dict | list, "components": list}
KEY_TYPES |= {"min_energy": _ENERGY, "max_energy": _ENERGY, "upper_limits": bool | float | str}
KEY_TYPES |= {"solver": str | dict} | dict.fromkeys(keyed_components(), bool | _ENERGY | dict)
_SOLVERS: dict[str, Callable[..., Solver]] = {"characteristics": Characteristics}
_SOLVERS |= {"precise": Characteristics.precise, "energygrid": EnergyGrid, "wavegrowth": WaveGrowth}
_SOLVERS |= dict.fromkeys(["operatorsplitting", "splitting"], OperatorSplitting)


class Config:
    """A config, checked at the top level. Its files are relative to `folder`.

    Attributes:
        table: all that it says of parameters and of the model's parts.
        components: the further ones, each at the values that the table does not overrule.
        entries: the rest.
        stated_keys: the top-level keys that a user wrote. A stored config lists the defaults too.
        ranges: in GeV, by data set.
    """

    def __init__(
        self,
        entries: Entries,
        folder: Path = Path(),
        text: Text | None = None,
        is_stored: bool = False,
    ) -> None:
        self.folder, self.text, self.is_stored = folder, text, is_stored
        self.catalogue: Catalogue | None = None
        self.ranges: dict[str, Given] = {}
        with self.located():
            self.stated_keys = set() if is_stored else set(keys_lowered(entries))
            entries = from_format_1(entries) if is_stored else entries
            self.entries = entries = _checked_entries(entries)
            columns = entries.keys() & {"fix", "free", "bounds", "priors"}
            choices: Entries = {key: entries.pop(key) for key in columns}
            choices |= {"is_given": not is_stored, "value_of": "{} under [model]"}
            self.table = ParameterTable().updated(entries.pop("model", {}), **choices)
            kinds, listed = subclasses_of(Component), entries.pop("components", [])
            self.components = [build_kind("component", entry, kinds, folder) for entry in listed]
            for key, kind in keyed_components().items():
                if key in entries:
                    self.set_component(kind, kind.arguments_from(entries.pop(key)))

    @contextmanager
    def located(self) -> Iterator[None]:
        """Add the file and the line to an error about one of the config's keys or values."""
        try:
            yield
        except InputError as error:
            if self.text is None or (line := line_of(self.text.lines, error)) is None:
                raise
            raise self.text.fault(line, error) from None

    def set_component(self, kind: type[Component], arguments: Entries | None) -> None:
        """Add or change a component of this kind; or, for None, go without one of its name."""
        old = next((each for each in self.components if each.name == kind.name), None)
        self.components = [each for each in self.components if each is not old]
        if arguments is not None:
            files = {flag.name for flag in kind.flags if flag.metavar == "FILE"}
            for name in files & arguments.keys():
                if isinstance(arguments[name], str):
                    arguments = arguments | {name: read_columns(self.folder / arguments[name])}
            kept = {n: getattr(old, n) for n in arguments_of(kind) if type(old) is kind}
            self.components.append(call_with(kind, kind.name, kept | arguments))
        if arguments is None or type(old) is not kind:
            # What a stored result says of the one that was there does not hold for its successor.
            before = backgrounds_from(None, [old] if old else [])
            gone = [b for b in before if b.name == kind.name and (old or arguments is not None)]
            keys = [Key.of(name) for each in gone for name in each.declarations()]
            self.table = self.table.without_stored(keys)

    def forget_parts(self, values: Mapping[str, Given]) -> None:
        """Drop what a stored result says of the parameters of the parts that `values` replace."""
        for kind in values.keys() & PART_KINDS.keys() if self.is_stored else ():
            choices, stored = subclasses_of(PART_KINDS[kind]), self.table.values.get(kind)
            if isinstance(stored, dict):
                old = arguments_of(kind_named(kind, stored.get("kind"), choices))
                gone = old - arguments_of(kind_named(kind, values[kind], choices))
                self.table = self.table.without_stored(k for k in self.table.rows if k.stem in gone)
                for name in gone:
                    self.entries.get("population", {}).get("own", {}).pop(name, None)

    def _source_values(self) -> dict[str, Given]:
        """Those of the table's values that are the pulsars'."""
        return {n: v for n, v in self.table.values.items() if not is_nuisance(n, self.components)}

    def source(self) -> Source:
        """The model or population, with the table's values for it."""
        self._choose_history()
        values = self._source_values()
        shared = by_owner(values).get("", {})
        own = {name: value for name, value in values.items() if name not in shared}
        for name in shared.keys() & PART_KINDS.keys():
            choices = subclasses_of(PART_KINDS[name])
            shared[name] = build_kind(name, shared[name], choices, self.folder, shared)
        model = preset(shared.pop("preset", "geminga"))
        if self.is_stored and "preset" in values:
            # The preset's own energy is listed too, but is not to outlast a change of history.
            for name, value in model.preset_power._asdict().items():
                if shared.get(name) == value and "value" not in self.table.rows[Key.of(name)].given:
                    del shared[name]
        for name in shared.keys() - names_to_replace(model, shared):
            require_pulsars_name(name, model, self.components)
        source = self._population(model := model.with_values(shared))
        if source is model and "preset" not in values:
            self._require_own_power(model)
        for name in own:
            require_pulsars_name(name, source, self.components)
        source = source.with_values(own)
        warn(*source.warnings(), *self._unused_values(source))
        return source

    def _choose_history(self) -> None:
        """A pulsar that is given by its power today, and has a halo, still injects pairs."""
        names = [key_of(name).field for name in self.table.values]
        if "log10_edot" not in names or {"history", "tau0"} & set(names):
            return
        is_catalogue = "catalogue" in self.entries.get("population", {})  # it has its own tau0
        if not is_catalogue and any(kind_of(d.quantity).is_of_one_pulsar for d in self._data):
            self.table = self.table.updated({"history": "SpinDown"}, is_given=False)

    def _require_own_power(self, model: Model) -> None:
        """A pulsar elsewhere in the sky must not take Geminga's power."""
        has_prior = group_of("edot") in map(group_of, self.table.priors)
        offset = unit_vector(model.ra, model.dec) - unit_vector(Model.ra, Model.dec)
        is_elsewhere = np.degrees(np.linalg.norm(offset)) > _SAME_PLACE
        if is_elsewhere and model.preset_power.is_known and not has_prior:
            raise InputError(
                "this pulsar has its own position, but no power; give its edot (erg/s) or its "
                "energy, or name the preset to take them from",
                about=("edot", "ra", "dec", "glon", "l"),
            )

    def _population(self, model: Model) -> Source:
        if "population" not in self.entries:
            return model
        options = dict(self.entries["population"])
        if "presets" in options:
            if extra := [key for key in options if key != "presets"]:
                raise InputError(f"a population of presets takes no {extra[0]}", about=extra[0])
            return Population.of_presets(model, options["presets"])
        if "names" in options:
            names, own = options.pop("names"), options.pop("own", {})
            rows = options.pop("preset_powers", [])
            for name in own.keys() & ENERGY_OR_EDOT if rows else ():
                own = own | {name: [None if r in rows else v for r, v in enumerate(own[name])]}
            return Population.of(model, names, **options, **own).with_preset_powers(rows)
        if not isinstance(options.get("catalogue"), str):
            needs = "a catalogue file, presets, or names and their values"
            raise InputError(f"population needs {needs}", about="population")
        # Unless both are given, a catalogue ends where the distant pulsars begin.
        for each in self.components:
            if each.starts_at:
                start = (each.parameters() | self.table.values).get(each.starts_at)
                end = options.setdefault("max_distance", MAX_DISTANCE if start is None else start)
                if start is None:
                    self.table = self.table.updated({each.starts_at: end}, is_given=False)
        if "overrides" in options:
            options["overrides"] = flattened(options["overrides"])
        path = self.folder / options.pop("catalogue")
        self.catalogue = call_with(read_catalogue, "population", options, path)
        return self.catalogue.population(model)

    def _unused_values(self, source: Source) -> Iterator[Diagnostic]:
        given = sorted(self.table.given("value"))
        yield from unused_warnings(given, source.unused_parameters())
        yield from (overruled_warning(name) for name in given if not source.is_shared(name))
        if not with_field(source.derived_names(), "transverse_velocity", "position_angle"):
            reason = "it sets the velocity only of a pulsar that is Moving, with no velocity given"
            yield from (no_effect(name, reason) for name in with_field(given, *PROPER_MOTION))
        values, speeds = source.parameters(), ("transverse_velocity", "radial_velocity")
        if "motion" in given and (velocities := with_field(values, *speeds)):
            is_fitted = with_field([*self.table.free, *self.table.priors], *speeds)
            if not is_fitted and not any(values[name] for name in velocities):
                reason = "both velocities are 0; give a transverse_velocity or a radial_velocity"
                yield no_effect("Moving", reason)

    def solver(self) -> Solver:
        entry = self.entries.get("solver", "characteristics")
        return build_kind("solver", entry, _SOLVERS, self.folder)

    def _background(self) -> Given:
        entry = self.entries.get("background")
        for each in self.components if entry is not None else ():
            if each.name == TabulatedSecondaries.name:
                both = f"{type(each).__name__} or a background, not both"
                raise InputError(f"give {both}", about="background")
        if not isinstance(entry, str | dict):
            return entry
        options = as_options(entry, "source")
        for key in options:
            require_name("background option", key, ("source", *BACKGROUND_OPTIONS))
        return read_background(self.folder / str(options.pop("source", "")), **options)

    @cached_property
    def _data(self) -> list[Data]:
        entries = self.entries.get("data", "ams02-2021")
        entries = entries if isinstance(entries, list) else [entries]
        data = data_sets_in([build_data(entry, self.folder) for entry in entries])
        for name, ends in self.ranges.items():
            if np.shape(ends) != (2,):
                raise InputError(f"the range of {name} must be LOW,HIGH in GeV, not {ends!r}")
            for row in rows_named(name, data):
                if not kind_of(data[row].quantity).is_tabular:
                    raise InputError(f"{data[row].label} holds summary values, and takes no range")
                data[row] = data[row].replace(min_energy=ends[0], max_energy=min(ends[1], 1e30))
        return data

    def analysis(self) -> Analysis:
        passed = self.entries.keys() & {"min_energy", "max_energy", "upper_limits"}
        with self.located():
            source, options = self.source(), {key: self.entries[key] for key in passed}
            options |= {"background": self._background(), "solver": self.solver()}
            table = self.table.applied(self._source_values())
            options |= {"components": self.components, "table": table}
            return Analysis(source, self._data, **options)


def _checked_entries(given: Entries) -> Entries:
    entries = keys_lowered(given)
    if "format_version" in entries:
        with errors_about("format_version"):
            require_version(entries["format_version"], "the config")
    of_model = {*names_to_replace(Model(), {}), "preset"}
    for key, value in entries.items():
        if key in of_model:
            raise InputError(f"{key} belongs under [model], or under [fix] to hold it", about=key)
        require_name("config key", key, KEY_TYPES)
        is_stray_bool = isinstance(value, bool) and bool not in get_args(KEY_TYPES[key])
        if not isinstance(value, KEY_TYPES[key]) or is_stray_bool:
            kind = type(value).__name__
            raise InputError(f"{key} cannot be a {kind}; see docs/fitting.md", about=key)
        if key in ("model", "fix", "free", "bounds", "priors"):
            is_table = isinstance(value, dict)
            entries[key] = flattened(value) if is_table else list(map(normal_key, value))
        else:
            entries[key] = keys_lowered(value)
    for key in entries.setdefault("fit", {}):
        require_name("fit option", key, ("starts", "max_steps", "intervals"))
    if not isinstance(entries["fit"].get("intervals", True), bool):
        raise InputError("intervals must be true or false", about="intervals")
    return entries


def load_config(path: PathLike, at_best_fit: bool = False) -> Config:
    """A TOML config, or the one inside a stored fit, population, mock or halo, or in its folder."""
    path = Path(path)
    if path.is_dir():
        files = [path / f"{name}.json" for name in ("result", "population", "mock", "halo")]
        path = next(filter(Path.exists, files), files[0])
    if path.suffix.lower() == ".json":
        with read_json(path, "fit", "population", "mock", "halo") as stored:
            config, found = Config(stored["config"], is_stored=True), stored.get("parameters", {})
            best = {n: each["value"] for n, each in found.items() if at_best_fit and each["free"]}
            config.table = config.table.updated(best, is_given=False)
            return config
    text = read_file(path, _MAX_BYTES).text
    try:
        entries = tomllib.loads("\n".join(text.lines))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if not entries:
        raise InputError(f"{path} is empty; for the default fit, give no config")
    return Config(entries, path.parent, text)


def read_config(path: PathLike) -> Analysis:
    """Build the `Analysis` that a file describes; docs/fitting.md gives the keys.

    Args:
        path: a TOML config; or a stored result, population, mock or halo, or its folder.
    """
    config = load_config(path)
    if "fit" in config.stated_keys and config.entries["fit"]:
        options = ", ".join(f"{key}={value}" for key, value in config.entries["fit"].items())
        warn(no_effect("[fit]", f"an Analysis does not hold it; call fit(analysis, {options})"))
    return config.analysis()
