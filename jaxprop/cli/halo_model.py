"""Which pulsar `jaxprop halo` was asked for."""

from pathlib import Path
from typing import Any

import click

from jaxprop.cli import unused
from jaxprop.cli.flags import announce_power, config_from
from jaxprop.config.config import Config
from jaxprop.errors import InputError, listed, no_effect, warn
from jaxprop.model.model import Model
from jaxprop.model.population import Population, Source
from jaxprop.solvers.solver import Solver

_MEASURED = ("edot", "age", "distance")


def _use_halo_parts(config: Config) -> None:
    """Spin-down and exact losses, unless the user chose, or a stored model has a halo already."""
    model = config.entries["model"]
    history = model.get("history")
    is_burst = isinstance(history, dict) and history.get("kind") == "Burst"
    if config.is_stored and not is_burst:
        return
    if "history" not in config.stated_values:
        model["history"] = history | {"kind": "SpinDown"} if is_burst else "SpinDown"
        if config.is_stored:
            warn(
                "The stored model is a burst, which has no TeV halo, so spin-down takes its place. "
                "Its values were not fitted with that; --set history=Burst keeps the burst."
            )
    if "losses" not in config.stated_values:
        model["losses"] = "KleinNishina"


def _one_pulsar(source: Source, name: str | None) -> Model:
    if not isinstance(source, Population):
        if name is not None:
            warn(no_effect("--pulsar", "there is only one"))
        return source
    if name is None:
        raise InputError(f"choose one pulsar, as in --pulsar {source.names[0]}")
    by_lower = {own.lower(): own for own in source.names}
    return source.member(by_lower.get(name.lower(), name))


def chosen_halo(path: Path | None, flags: dict[str, Any]) -> tuple[Model, Solver]:
    """It also says what it took."""
    given = {name: flags[name] for name in (*_MEASURED, "ra", "dec") if flags[name] is not None}
    is_new = "edot" in given and path is None and flags["preset"] is None
    if is_new and (missing := [f"--{name}" for name in _MEASURED if name not in given]):
        raise InputError(f"--edot needs {listed(missing)} too, or a --preset to take them from")
    if ("ra" in given) != ("dec" in given):
        raise InputError("give --ra and --dec together")
    values = (*flags["values"], *(f"{name}={value!r}" for name, value in given.items()))
    config = config_from(path, flags | {"values": values}, at_best_fit=True)
    _use_halo_parts(config)
    with config.located():
        model, solver = _one_pulsar(config.source(), flags["pulsar"]), config.solver()
    unused.warn_that_no_data_are_used(config, {})  # its own flags are not those of data
    if is_new and "ra" not in config.stated_values:
        model = model.replace(ra=0.0, dec=0.0)
        click.echo("With no --ra and --dec, the cubes are centred on RA = Dec = 0.")

    click.echo(f"Injection: {model.history!r}; losses: {model.losses!r}; --set changes them.")
    click.echo(f"Model: {model!r}")
    announce_power(model)
    return model, solver
