"""Builds an analysis from a TOML config, or from the config inside a stored result."""

import dataclasses
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxprop.config.entries import build_data, build_kind, call_with, subclasses_of
from jaxprop.config.keys import flattened, keys_lowered, normal_key
from jaxprop.config.lines import line_of
from jaxprop.data.catalogues.catalogue import Catalogue, read_catalogue
from jaxprop.data.files.text import Text, read_text
from jaxprop.data.tables.read import read_background
from jaxprop.errors import InputError, errors_about, require_name
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.background import Environment
from jaxprop.model.model import PART_KINDS, PLAIN_SPELLINGS, Model, names_to_replace, preset
from jaxprop.model.population import Population, Source
from jaxprop.solvers.characteristics.solver import Characteristics
from jaxprop.solvers.solver import Solver
from jaxprop.solvers.splitting import OperatorSplitting
from jaxprop.storage import PathLike, read_json, require_version

_MOST_BYTES = 10_000_000
_TYPES: dict[str, Any] = {"format_version": int, "free": list, "fix": dict | list}
_TYPES |= {"data": str | dict | list, "background": str | dict | list, "solver": str | dict}
_TYPES |= dict.fromkeys(["min_energy", "max_energy"], int | float)
_TYPES |= dict.fromkeys(["model", "bounds", "priors", "population", "fit"], dict)
NUISANCES = list(Environment().parameters())
_SOLVERS = {
    "characteristics": Characteristics,
    "precise": Characteristics.precise,
    "operatorsplitting": OperatorSplitting,
    "splitting": OperatorSplitting,
}


@dataclasses.dataclass
class Config:
    """A config's entries, checked at the top level. Its files are relative to `folder`."""

    entries: dict[str, Any]
    folder: Path = Path()
    text: Text | None = None
    catalogue: Catalogue | None = None

    def __post_init__(self) -> None:
        with self.located():
            self.entries = keys_lowered(self.entries)
            if "format_version" in self.entries:
                with errors_about("format_version"):
                    require_version(self.entries["format_version"], "the config")
            for key, value in self.entries.items():
                if key in {*Model().parameters(), *PLAIN_SPELLINGS, *PART_KINDS, "preset"}:
                    raise InputError(
                        f"{key} belongs under [model], or under [fix] to hold it", about=key
                    )
                require_name("config key", key, _TYPES)
                if not isinstance(value, _TYPES[key]) or isinstance(value, bool):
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
        values = {k: v for k, v in self.entries.get("model", {}).items() if k not in NUISANCES}
        for name in values.keys() & PART_KINDS.keys():
            values[name] = build_kind(
                name, values[name], subclasses_of(PART_KINDS[name]), self.folder
            )
        own = {name: values.pop(name) for name in list(values) if "." in name}
        model = preset(values.pop("preset", "geminga"))
        # The nearest name may be a nuisance parameter's, which the model does not know.
        valid = [*names_to_replace(model, values), *NUISANCES, "preset"]
        for name in values:
            require_name("parameter", name, valid)
        model = model.replace(**values)
        source = self._population(model) if "population" in self.entries else model
        return source.replace(**own)

    def _population(self, model: Model) -> Population:
        options = dict(self.entries["population"])
        if "names" in options:
            names, own = options.pop("names"), options.pop("own", {})
            shared = {name: [v is None for v in values] for name, values in own.items()}
            whole = {name: values for name, values in own.items() if not any(shared[name])}
            single = {
                f"{pulsar}.{name}": value
                for name in own.keys() - whole.keys()
                for pulsar, value in zip(names, own[name], strict=True)
                if value is not None
            }
            return Population.of(model, names, **options, **whole).replace(**single)
        if not isinstance(options.get("catalogue"), str):
            raise InputError(
                "population needs a catalogue file, or names and their values", about="population"
            )
        if "overrides" in options:
            options["overrides"] = flattened(options["overrides"])
        # The released energy follows the history's own spin-down time, if it has one.
        options.setdefault("tau0", getattr(model.history, "tau0", 1e4))
        path = self.folder / options.pop("catalogue")
        catalogue = self.catalogue = call_with(read_catalogue, "population", options, path)
        return catalogue.population(model)

    def solver(self) -> Solver:
        return build_kind(
            "solver", self.entries.get("solver", "characteristics"), _SOLVERS, self.folder
        )

    def _background(self) -> Any:
        entry = self.entries.get("background")
        if not isinstance(entry, str | dict):
            return entry
        options = dict(entry) if isinstance(entry, dict) else {"source": entry}
        for key in options:
            require_name(
                "background option", key, ("source", "columns", "energy_unit", "flux_unit")
            )
        return read_background(self.folder / str(options.pop("source", "")), **options)

    def analysis(self) -> Analysis:
        entries = self.entries
        passed = ("free", "fix", "bounds", "priors", "min_energy", "max_energy")
        data = entries.get("data", "ams02-2021")
        with self.located():
            return Analysis(
                self.source(),
                [
                    build_data(entry, self.folder)
                    for entry in (data if isinstance(data, list) else [data])
                ],
                start={k: v for k, v in entries.get("model", {}).items() if k in NUISANCES},
                background=self._background(),
                solver=self.solver(),
                **{key: entries[key] for key in passed if key in entries},
            )


def load_config(path: PathLike, at_best_fit: bool = False) -> Config:
    """A TOML config, or the one inside a result.json or its folder."""
    path = Path(path)
    if path.is_dir() or path.suffix.lower() == ".json":
        with read_json(path / "result.json" if path.is_dir() else path, "fit") as stored:
            best = {name: p["value"] for name, p in stored["parameters"].items() if p["free"]}
            model = stored["config"]["model"] | (best if at_best_fit else {})
            return Config(stored["config"] | {"model": model})
    text = read_text(path, _MOST_BYTES)
    try:
        entries = tomllib.loads("\n".join(text.lines))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if not entries:
        raise InputError(f"{path} is empty; for the default fit, give no config")
    return Config(entries, path.parent, text)


def read_config(path: PathLike) -> Analysis:
    """The analysis in a TOML config or a stored result; docs/fitting.md gives the keys."""
    return load_config(path).analysis()
