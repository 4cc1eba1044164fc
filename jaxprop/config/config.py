"""Builds an analysis from a TOML config, or from the config inside a stored result."""

import dataclasses
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxprop.analysis.analysis import Analysis, background_table, with_ranges
from jaxprop.analysis.checks import unused_warnings
from jaxprop.analysis.problem import (
    SHARED_NUISANCES,
    is_nuisance,
    nuisance_names,
    require_component,
)
from jaxprop.components.flux import Component, backgrounds_from
from jaxprop.components.galactic import ComputedSecondaries, Disc
from jaxprop.config.entries import (
    arguments_of,
    build_data,
    build_kind,
    call_with,
    flattened,
    keys_lowered,
    kind_named,
    line_of,
    normal_key,
)
from jaxprop.datasets.measurement import Data
from jaxprop.errors import InputError, errors_about, no_effect, require_name, warn
from jaxprop.model.astrometry import PROPER_MOTION, in_equatorial
from jaxprop.model.model import PART_KINDS, Model, names_to_replace, preset, require_parameter
from jaxprop.model.population import Population, Source, derived_of, overruled_warning
from jaxprop.model.radiation import with_named_fields
from jaxprop.parameters.names import (
    declaration_of,
    is_formula_input,
    join_name,
    local_name,
    split_name,
    without_parameters,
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

_MAX_BYTES = 10_000_000
KEY_TYPES: dict[str, Any] = {"format_version": int, "free": list, "components": list}
KEY_TYPES |= {"data": str | dict | list, "background": str | dict | list, "solver": str | dict}
KEY_TYPES |= dict.fromkeys(["min_energy", "max_energy"], int | float | str)
KEY_TYPES |= dict.fromkeys(["model", "bounds", "priors", "population", "fit"], dict)
KEY_TYPES |= {"upper_limits": bool | float | str, "fix": dict | list}
KEY_TYPES |= {"secondaries": str | dict, "disc": bool | int | float | str | dict}
_SOLVERS = {
    "characteristics": Characteristics,
    "precise": Characteristics.precise,
    "energygrid": EnergyGrid,
    "operatorsplitting": OperatorSplitting,
    "splitting": OperatorSplitting,
}


@dataclasses.dataclass
class Config:
    """A config's entries, checked at the top level. Its files are relative to `folder`.

    A stored config lists every default too. So `stated_keys` and `stated_values` name the
    top-level keys, and the entries of [model], that a user wrote; only those are warned of.
    """

    entries: dict[str, Any]
    folder: Path = Path()
    text: Text | None = None
    is_stored: bool = False
    catalogue: Catalogue | None = None
    ranges: dict[str, Any] = dataclasses.field(default_factory=dict)  # GeV, by data set

    def __post_init__(self) -> None:
        with self.located():
            self._check_entries()
        self.stated_keys = set() if self.is_stored else set(self.entries)
        self._stored_fix = set(self.entries.get("fix", ())) if self.is_stored else set()
        self.stated_values = set() if self.is_stored else set(self.entries.get("model", {}))
        if isinstance(self.entries.get("fix"), dict):
            fixed = self.entries["fix"]
            for name in self.stated_values - set(
                without_parameters(list(self.stated_values), fixed)
            ):
                warn(no_effect(f"{name} under [model]", "[fix] gives it another value"))
            self.set_values(fixed)
            self.entries["fix"] = list(fixed)

    def _check_entries(self) -> None:
        self.entries = keys_lowered(self.entries)
        if "format_version" in self.entries:
            with errors_about("format_version"):
                require_version(self.entries["format_version"], "the config")
        for key, value in self.entries.items():
            if key in (*names_to_replace(Model(), {}), "preset"):
                raise InputError(
                    f"{key} belongs under [model], or under [fix] to hold it", about=key
                )
            require_name("config key", key, KEY_TYPES)
            is_stray_bool = isinstance(value, bool) and key not in ("upper_limits", "disc")
            if not isinstance(value, KEY_TYPES[key]) or is_stray_bool:
                raise InputError(
                    f"{key} cannot be a {type(value).__name__}; see docs/fitting.md", about=key
                )
            flatten = key in ("model", "fix", "bounds", "priors") and isinstance(value, dict)
            self.entries[key] = flattened(value) if flatten else keys_lowered(value)
        for key in ("model", "fix"):
            if isinstance(self.entries.get(key), dict):
                self.entries[key] = in_equatorial(with_named_fields(self.entries[key]))
        for key in ("free", "fix"):
            if isinstance(self.entries.get(key), list):
                self.entries[key] = [normal_key(str(name)) for name in self.entries[key]]
        for key in self.entries.get("fit", {}):
            require_name("fit option", key, ("starts", "max_steps"))

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Lay a user's `values` over [model], in place of any other name for them."""
        values = in_equatorial(with_named_fields(values))
        for kind in values.keys() & PART_KINDS.keys() if self.is_stored else ():
            self._forget_part(kind, values[kind])
        self.entries["model"] = without_parameters(self.entries.get("model", {}), values) | values
        self.stated_values = (self.stated_values | set(values)) & set(self.entries["model"])

    def _forget_part(self, kind: str, successor: Any) -> None:
        """Drop what a stored result says of the parameters that go with its part of this kind."""
        choices, stored = subclasses_of(PART_KINDS[kind]), self.entries["model"].get(kind)
        if not isinstance(stored, dict):
            return
        old, new = (
            arguments_of(kind_named(kind, k, choices)) for k in (stored.get("kind"), successor)
        )

        def without_old(names: Any) -> Any:
            kept = [n for n in names if re.sub(r"_\d+$", "", local_name(n)) not in old - new]
            return {name: names[name] for name in kept} if isinstance(names, dict) else kept

        for key in self.entries.keys() & {"model", "free", "bounds", "priors"}:
            self.entries[key] = without_old(self.entries[key])
        if "own" in self.entries.get("population", {}):
            self.entries["population"]["own"] = without_old(self.entries["population"]["own"])

    def forget_components(self, before: list[Component]) -> None:
        """Drop what a stored result says of backgrounds that are now gone, or of another kind."""
        if not self.is_stored:
            return
        now = {type(each) for each in backgrounds_from(None, self.components())}
        gone = [each for each in backgrounds_from(None, before) if type(each) not in now]
        names = [n for each in gone for n in each.declarations() if n not in self.stated_values]
        self._stored_fix, fixed = self._stored_fix - set(names), self._stored_fix & set(names)
        self.entries["fix"] = [n for n in self.entries["fix"] if n not in fixed]
        for key in self.entries.keys() & {"model", "free", "bounds", "priors"}:
            self.entries[key] = without_parameters(self.entries[key], names)

    def stated_fix(self) -> list[str]:
        return [name for name in self.entries.get("fix", []) if name not in self._stored_fix]

    @contextmanager
    def located(self) -> Iterator[None]:
        """Add the file and the line to an error about one of the config's keys or values."""
        try:
            yield
        except InputError as error:
            line = line_of(self.text.lines, error) if self.text else None
            if self.text is None or line is None:
                raise
            raise self.text.fault(line, error) from None

    def source(self) -> Source:
        """The model or population, without the nuisance parameters."""
        components = self.components()
        entries = self.entries.get("model", {}).items()
        values = {name: value for name, value in entries if not is_nuisance(name, components)}
        for name in [kind for kind in PART_KINDS if kind in values]:
            choices = subclasses_of(PART_KINDS[name])
            values[name] = build_kind(name, values[name], choices, self.folder, values)
        own = {name: values.pop(name) for name in list(values) if split_name(name)[0]}
        model = preset(values.pop("preset", "geminga"))
        # The nearest name may be a nuisance parameter's, which the model does not know.
        valid = [*names_to_replace(model, values), *nuisance_names(components), "preset"]
        for name in (name for name in values if name not in valid):
            require_component(name, model, components)
            require_parameter(name, valid)
        source = self._population(model.with_values(values))
        for name in own:
            require_component(name, source, components)
        source = source.with_values(own)
        for message in [*source.warnings(), *self._unused_values(source)]:
            warn(message)
        return source

    def _population(self, model: Model) -> Source:
        table = self.entries.get("population")
        if table is None:
            return model
        if "presets" in table:
            return preset_population(model, table)
        if "names" in table:
            return listed_population(model, table)
        # Unless it is told otherwise, a catalogue ends where the disc begins.
        for disc in (each for each in self.components() if isinstance(each, Disc)):
            start = self.entries.get("model", {}).get("disc.min_distance", disc.min_distance)
            table = table if start is None else {"max_distance": start} | table
        self.catalogue = catalogue_of(table, self.folder)
        return self.catalogue.population(model)

    def _overruled_by_pulsars(self, source: Source) -> list[str]:
        if not isinstance(source, Population):
            return []
        return [name for name in sorted(self.stated_values) if not source.is_shared(name)]

    def _unused_values(self, source: Source) -> list[str]:
        messages = unused_warnings(sorted(self.stated_values), source.unused_parameters())
        messages += map(overruled_warning, self._overruled_by_pulsars(source))
        if not any(name.endswith(("_velocity", "_angle")) for name in derived_of(source)):
            reason = "it sets the velocity only of a pulsar that is Moving, with no velocity given"
            stated = [
                name for name in sorted(self.stated_values) if local_name(name) in PROPER_MOTION
            ]
            messages += [no_effect(name, reason) for name in stated]
        if "motion" in self.stated_values and self._stands_still(source):
            reason = "both velocities are 0; give a transverse_velocity or a radial_velocity"
            messages.append(no_effect("Moving", reason))
        return messages

    def _stands_still(self, source: Source) -> bool:
        """Whether the model has velocities, which are all 0 and are not fitted."""
        velocities = {n: v for n, v in source.parameters().items() if n.endswith("_velocity")}
        fitted = [*self.entries.get("free", []), *self.entries.get("priors", {})]
        is_fitted = any(name.endswith("_velocity") for name in fitted)
        return bool(velocities) and not is_fitted and not any(velocities.values())

    def solver(self) -> Solver:
        entry = self.entries.get("solver", "characteristics")
        return build_kind("solver", entry, _SOLVERS, self.folder)

    def components(self) -> list[Component]:
        kinds = subclasses_of(Component)
        entries = self.entries.get("components", [])
        listed = [build_kind("component", entry, kinds, self.folder) for entry in entries]
        # These two keys are short for a component, and take the place of a listed one.
        keys = {"secondaries": self._secondaries, "disc": self._disc}
        given = {name: build for name, build in keys.items() if name in self.entries}
        made = [build(self.entries[name]) for name, build in given.items()]
        return [each for each in listed if each.name not in given] + list(filter(None, made))

    def _secondaries(self, entry: Any) -> Component | None:
        options = dict(entry) if isinstance(entry, dict) else {"kind": entry}
        kinds = {"computed": ComputedSecondaries, "powerlaw": None}
        if kind_named("secondaries", options.pop("kind", "computed"), kinds) is None:
            return None
        if "background" in self.entries:
            raise InputError(
                "give computed secondaries or a background, not both", about="background"
            )
        if isinstance(options.get("source_term"), str):
            options["source_term"] = read_columns(self.folder / options["source_term"])
        return call_with(ComputedSecondaries, "secondaries", options)

    def _disc(self, entry: Any) -> Component | None:
        if entry is False:
            return None
        options = dict(entry) if isinstance(entry, dict) else {}
        if not isinstance(entry, bool | dict):
            options["min_distance"] = entry
        table = self.entries.get("population", {})
        if "catalogue" in table:
            options.setdefault("min_distance", table.get("max_distance", MAX_DISTANCE))
        return call_with(Disc, "disc", options)

    def _background(self) -> Any:
        entry = self.entries.get("background")
        if not isinstance(entry, str | dict):
            return entry
        options = dict(entry) if isinstance(entry, dict) else {"source": entry}
        for key in options:
            require_name("background option", key, ("source", *BACKGROUND_OPTIONS))
        return read_background(self.folder / str(options.pop("source", "")), **options)

    def _start(self, source: Source, background: Any) -> dict[str, Any]:
        """The nuisance parameters; and the user's values again, for the analysis to check."""
        backgrounds = backgrounds_from(background_table(background), self.components())
        defaults = SHARED_NUISANCES | {n: v for b in backgrounds for n, v in b.parameters().items()}
        checked_already = {*PART_KINDS, "preset", "function", *self._overruled_by_pulsars(source)}
        return {
            name: value
            for name, value in self.entries.get("model", {}).items()
            if name in self.stated_values - checked_already
            or (is_nuisance(name, backgrounds) and value != defaults.get(name))
        }

    def _fixed(self, source: Source) -> list[str]:
        """The names to fix, where a period stands for the edot that it gives."""
        # Flags may have taken away a stored part, or put edot in place of the energy.
        gone = self._stored_fix - {*source.parameters(), *nuisance_names(self.components())}
        return [_as_parameter(name) for name in self.entries.get("fix", []) if name not in gone]

    def _data(self) -> list[Data]:
        entries = self.entries.get("data", "ams02-2021")
        entries = entries if isinstance(entries, list) else [entries]
        return with_ranges([build_data(entry, self.folder) for entry in entries], self.ranges)

    def analysis(self) -> Analysis:
        entries = self.entries
        passed = ("free", "bounds", "priors", "min_energy", "max_energy", "upper_limits")
        with self.located():
            source, background = self.source(), self._background()
            return Analysis(
                source,
                self._data(),
                fix=self._fixed(source),
                start=self._start(source, background),
                background=background,
                solver=self.solver(),
                components=self.components(),
                **{key: entries[key] for key in passed if key in entries},
            )


def _as_parameter(name: str) -> str:
    declared = declaration_of(name) if is_formula_input(name) else None
    return join_name(split_name(name)[0], declared.alias or declared.name) if declared else name


def _stored_config(path: Path, at_best_fit: bool) -> Config:
    if path.is_dir():
        files = [
            path / name for name in ("result.json", "population.json", "mock.json", "halo.json")
        ]
        path = next(filter(Path.exists, files), files[0])
    with read_json(path, "fit", "population", "mock", "halo") as stored:
        model = stored["config"]["model"]
        if at_best_fit:
            parameters = stored.get("parameters", {})
            model = model | {name: p["value"] for name, p in parameters.items() if p["free"]}
        return Config(stored["config"] | {"model": model}, is_stored=True)


def load_config(path: PathLike, at_best_fit: bool = False) -> Config:
    """A TOML config, or the one inside a stored fit, population, mock or halo, or in its folder."""
    path = Path(path)
    if path.is_dir() or path.suffix.lower() == ".json":
        return _stored_config(path, at_best_fit)
    text = read_file(path, _MAX_BYTES).text
    try:
        entries = tomllib.loads("\n".join(text.lines))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if not entries:
        raise InputError(f"{path} is empty; for the default fit, give no config")
    return Config(entries, path.parent, text)


def read_config(path: PathLike) -> Analysis:
    """Build the analysis that a file describes; docs/fitting.md gives the keys.

    Args:
        path: a TOML config; or a stored result, population, mock or halo, or its folder.

    Returns:
        An `Analysis`.
    """
    config = load_config(path)
    if "fit" in config.stated_keys and config.entries["fit"]:
        options = ", ".join(f"{key}={value}" for key, value in config.entries["fit"].items())
        warn(no_effect("[fit]", f"an Analysis does not hold it; call fit(analysis, {options})"))
    return config.analysis()


def listed_population(model: Model, table: dict[str, Any]) -> Population:
    """From names and their values. None, as a stored result has it, stands for the shared value."""
    options = dict(table)
    names, own = options.pop("names"), options.pop("own", {})
    return Population.of(model, names, **options, **own)


def preset_population(model: Model, table: dict[str, Any]) -> Population:
    extra = [key for key in table if key != "presets"]
    if extra:
        raise InputError(f"a population of presets takes no {extra[0]}", about=extra[0])
    return Population.of_presets(model, table["presets"])


def catalogue_of(table: dict[str, Any], folder: Path) -> Catalogue:
    options = dict(table)
    if not isinstance(options.get("catalogue"), str):
        raise InputError(
            "population needs a catalogue file, presets, or names and their values",
            about="population",
        )
    if "overrides" in options:
        options["overrides"] = flattened(options["overrides"])
    path = folder / options.pop("catalogue")
    return call_with(read_catalogue, "population", options, path)
