"""A config's [population] table."""

from pathlib import Path
from typing import Any

from jaxprop.config.entries import call_with
from jaxprop.config.keys import flattened
from jaxprop.data.catalogues.catalogue import Catalogue, read_catalogue
from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.model.population import Population


def listed_population(model: Model, table: dict[str, Any]) -> Population:
    """From names and their values. None, as a stored result has it, stands for the shared value."""
    options = dict(table)
    names, own = options.pop("names"), options.pop("own", {})
    whole = {name: values for name, values in own.items() if None not in values}
    single = {
        f"{pulsar}.{name}": value
        for name in own.keys() - whole.keys()
        for pulsar, value in zip(names, own[name], strict=True)
        if value is not None
    }
    return Population.of(model, names, **options, **whole).with_values(single)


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
