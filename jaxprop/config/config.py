"""Builds an analysis from a TOML config, or from the config inside a stored result."""

import dataclasses
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxprop.config.entries import build_data, build_kind
from jaxprop.config.keys import flattened, keys_lowered, normal_key
from jaxprop.config.lines import line_of
from jaxprop.config.population import catalogue_of, listed_population, preset_population
from jaxprop.data.catalogues.catalogue import Catalogue
from jaxprop.data.files.text import Text, read_file
from jaxprop.data.measurement import DataSet
from jaxprop.data.tables.backgrounds import BACKGROUND_OPTIONS, read_background
from jaxprop.errors import InputError, errors_about, no_effect, require_name, warn
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.background import Environment
from jaxprop.likelihood.datasets import background_table, with_ranges
from jaxprop.likelihood.effects import unused_warnings
from jaxprop.likelihood.names import NUISANCES, is_nuisance
from jaxprop.model.kinds import subclasses_of
from jaxprop.model.model import PART_KINDS, Model, names_to_replace, require_parameter
from jaxprop.model.population import Population, Source
from jaxprop.model.presets import preset
from jaxprop.model.spellings import TIMING, without_slots
from jaxprop.solvers.characteristics.solver import Characteristics
from jaxprop.solvers.solver import Solver
from jaxprop.solvers.splitting import OperatorSplitting
from jaxprop.storage import PathLike, read_json, require_version

_MOST_BYTES = 10_000_000
KEY_TYPES: dict[str, Any] = {"format_version": int, "free": list, "fix": dict | list}
KEY_TYPES |= {"data": str | dict | list, "background": str | dict | list, "solver": str | dict}
KEY_TYPES |= dict.fromkeys(["min_energy", "max_energy"], int | float)
KEY_TYPES |= dict.fromkeys(["model", "bounds", "priors", "population", "fit"], dict)
KEY_TYPES |= {"upper_limits": bool | float | str}
_SOLVERS = {
    "characteristics": Characteristics,
    "precise": Characteristics.precise,
    "operatorsplitting": OperatorSplitting,
    "splitting": OperatorSplitting,
}


@dataclasses.dataclass
class Config:
    """A config's entries, checked at the top level. Its files are relative to `folder`.

    A stored config spells out every default too. So `stated_keys` and `stated_values` name the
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
            for name in self.stated_values - set(without_slots(list(self.stated_values), fixed)):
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
            is_stray_bool = isinstance(value, bool) and key != "upper_limits"
            if not isinstance(value, KEY_TYPES[key]) or is_stray_bool:
                raise InputError(
                    f"{key} cannot be a {type(value).__name__}; see docs/fitting.md", about=key
                )
            flatten = key in ("model", "fix", "bounds", "priors") and isinstance(value, dict)
            self.entries[key] = flattened(value) if flatten else keys_lowered(value)
        for key in ("free", "fix"):
            if isinstance(self.entries.get(key), list):
                self.entries[key] = [normal_key(str(name)) for name in self.entries[key]]
        for key in self.entries.get("fit", {}):
            require_name("fit option", key, ("starts", "max_steps"))

    def set_values(self, values: Mapping[str, Any]) -> None:
        """Lay a user's `values` over [model], in place of any other spelling of them."""
        self.entries["model"] = without_slots(self.entries.get("model", {}), values) | dict(values)
        self.stated_values = (self.stated_values | set(values)) & set(self.entries["model"])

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
        values = {k: v for k, v in self.entries.get("model", {}).items() if not is_nuisance(k)}
        for name in values.keys() & PART_KINDS.keys():
            choices = subclasses_of(PART_KINDS[name])
            values[name] = build_kind(name, values[name], choices, self.folder)
        own = {name: values.pop(name) for name in list(values) if "." in name}
        model = preset(values.pop("preset", "geminga"))
        # The nearest name may be a nuisance parameter's, which the model does not know.
        valid = [*names_to_replace(model, values), *NUISANCES, "preset"]
        for name in values:
            require_parameter(name, valid)
        source = self._population(model.with_values(values)).with_values(own)
        for message in [*source.doubts(), *self._unused_values(source)]:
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
        self.catalogue = catalogue_of(table, self.folder)
        return self.catalogue.population(model)

    def _overruled_by_pulsars(self, source: Source) -> list[str]:
        if not isinstance(source, Population):
            return []
        return [name for name in sorted(self.stated_values) if not source.is_shared(name)]

    def _unused_values(self, source: Source) -> list[str]:
        messages = unused_warnings(sorted(self.stated_values), source.unused_parameters())
        for name in self._overruled_by_pulsars(source):
            reason = f"each pulsar of the population has its own; set one, as PULSAR.{name}"
            messages.append(no_effect(name, reason))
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

    def _background(self) -> Any:
        entry = self.entries.get("background")
        if not isinstance(entry, str | dict):
            return entry
        options = dict(entry) if isinstance(entry, dict) else {"source": entry}
        for key in options:
            require_name("background option", key, ("source", *BACKGROUND_OPTIONS))
        return read_background(self.folder / str(options.pop("source", "")), **options)

    def _start(self, source: Source, background: Any) -> dict[str, Any]:
        """The nuisances; and the user's own values again, so that the analysis checks them."""
        defaults = Environment.of(background_table(background)).parameters()
        checked_already = {*PART_KINDS, "preset", *self._overruled_by_pulsars(source)}
        return {
            name: value
            for name, value in self.entries.get("model", {}).items()
            if name in self.stated_values - checked_already
            or (is_nuisance(name) and value != defaults.get(name))
        }

    def _held(self, source: Source) -> list[str]:
        """The names to fix, where a period stands for the edot that it gives."""
        # Flags may have taken away a stored part, or put edot in place of the energy.
        gone = self._stored_fix - {*source.parameters(), *NUISANCES}
        return [_as_parameter(name) for name in self.entries.get("fix", []) if name not in gone]

    def _data(self) -> list[DataSet]:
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
                fix=self._held(source),
                start=self._start(source, background),
                background=background,
                solver=self.solver(),
                **{key: entries[key] for key in passed if key in entries},
            )


def _as_parameter(name: str) -> str:
    pulsar, dot, base = name.rpartition(".")
    return f"{pulsar}{dot}edot" if base in TIMING else name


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
    text = read_file(path, _MOST_BYTES).text
    try:
        entries = tomllib.loads("\n".join(text.lines))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if not entries:
        raise InputError(f"{path} is empty; for the default fit, give no config")
    return Config(entries, path.parent, text)


def read_config(path: PathLike) -> Analysis:
    """The analysis in a TOML config or a stored result; docs/fitting.md gives the keys."""
    config = load_config(path)
    if "fit" in config.stated_keys and config.entries["fit"]:
        options = ", ".join(f"{key}={value}" for key, value in config.entries["fit"].items())
        warn(no_effect("[fit]", f"an Analysis does not hold it; call fit(analysis, {options})"))
    return config.analysis()
