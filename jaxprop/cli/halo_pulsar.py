"""Which pulsar `jaxprop halo` was asked for."""

from pathlib import Path

import click
import numpy as np

from jaxprop.cli.flags import announce_power, config_from
from jaxprop.cli.options import Flags
from jaxprop.cli.unused import warn_of_flags, warn_that_no_data_are_used
from jaxprop.config.config import Config
from jaxprop.datasets.bundled import SUMMARIES
from jaxprop.datasets.data import data_sets_in
from jaxprop.datasets.identity import chosen_pulsar
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, listed
from jaxprop.model.model import Model, Source
from jaxprop.model.presets import preset, preset_of_power, resembles_preset
from jaxprop.observables.aperture import WHOLE
from jaxprop.observables.emission import BOTH_PROCESSES, INVERSE_COMPTON
from jaxprop.observables.sky import Pairs
from jaxprop.parameters.naming import join_name, without_parameters
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Json
from jaxprop.units import energy_label

_MEASURED = ("edot", "age", "distance")
_SET_ONE = "set one, as in --set efficiency=0.5"
_MAX_ROUNDS = 10  # of the search for an efficiency, where the flux is only nearly linear in it
_MAX_EFFICIENCY = 100.0  # as in a fit


def _use_halo_parts(config: Config) -> None:
    """Spin-down, unless the user chose, or a stored model has a halo already."""
    values, given = config.table.values, config.table.given("value")
    history: Json = values.get("history")
    is_burst = isinstance(history, dict) and history.get("kind") == "Burst"
    if config.is_stored and not is_burst:
        return
    parts = {"history": history | {"kind": "SpinDown"} if is_burst else "SpinDown"}
    if config.is_stored and "history" not in given:
        # A fit of positrons may have had parts that do not suit a halo.
        parts["absorption"] = "PairProduction"
        if values.get("losses") == {"kind": "SchlickeiserRuppel"}:
            parts["losses"] = "KleinNishina"
    config.table = config.table.updated(without_parameters(parts, given), is_given=False)
    if config.is_stored and "history" not in given:
        warn(
            "The stored model is a burst, which has no TeV halo, so spin-down takes its place. "
            "Its values were not fitted with that; --set history=Burst keeps the burst."
        )


def _one_pulsar(source: Source, name: str | None) -> str:
    if name is None and len(source.names) > 1:
        raise InputError(f"choose one pulsar, as in --pulsar {source.names[0]}")
    return source.names[chosen_pulsar(source, name, "--pulsar") or 0]


def _preset_without_efficiency(config: Config, model: Model, pulsar: str) -> str | None:
    """The preset that this `pulsar` is, if nothing has given it an efficiency."""
    values = config.table.values
    if values.keys() & {"efficiency", join_name(pulsar, "efficiency")}:
        return None
    if pulsar:
        return pulsar.lower() if "presets" in config.entries["population"] else None
    return str(values.get("preset") or preset_of_power(model) or "").lower() or None


def _with_measured_flux(model: Model, name: str, solver: Solver) -> Model:
    """With the efficiency for which this preset, in the model's physics, has HAWC's flux."""
    (summary,), pulsar = data_sets_in(SUMMARIES[f"hawc-{name}"]), model
    if preset_of_power(model) != name or not resembles_preset(model, name):
        # A brighter or a farther pulsar is to look so.
        usual = preset(name)
        pulsar = model.with_values({"distance": usual.distance, "age": usual.age})
        pulsar = pulsar.with_preset_power(usual.preset_power)
    what = f"{name.capitalize()}'s flux at {energy_label(summary.pivot)}"
    for _ in range(_MAX_ROUNDS):
        pairs = Pairs(pulsar, solver)
        (flux,) = pairs.flux(summary.energy, INVERSE_COMPTON)
        if np.isnan(flux):
            (flux,) = pairs.flux(summary.energy, INVERSE_COMPTON, WHOLE)
        if not flux * _MAX_EFFICIENCY > summary.value[0] * pulsar.efficiency:
            raise InputError(f"no efficiency gives this model {what}; {_SET_ONE}")
        efficiency = pulsar.efficiency * (factor := summary.value[0] / flux)
        if pairs.solver.traits.is_linear or abs(factor - 1) < 1e-4:
            break
        pulsar = pulsar.with_values({"efficiency": efficiency})
    else:
        raise InputError(f"no efficiency was found that gives this model {what}; {_SET_ONE}")
    click.echo(f"Efficiency: {efficiency:.3g}, which gives {what} (HAWC); --set changes it.")
    if efficiency > 1:
        warn("That efficiency is above 1: the pairs need more than the spin-down energy.")
    return model.with_values({"efficiency": efficiency})


def chosen_halo(path: Path | None, flags: Flags) -> tuple[Model, Solver]:
    """It also says what it took."""
    position = ("ra", "dec", "glon", "glat")
    given = {name: flags[name] for name in (*_MEASURED, *position) if flags[name] is not None}
    is_new = "edot" in given and path is None and flags["preset"] is None
    if is_new and (missing := [f"--{name}" for name in _MEASURED if name not in given]):
        raise InputError(f"--edot needs {listed(missing)} too, or a --preset to take them from")
    if ("ra" in given) != ("dec" in given):
        raise InputError("give --ra and --dec together")
    values = (*flags["values"], *(f"{name}={value}" for name, value in given.items()))
    config = config_from(path, flags | {"values": values}, at_best_fit=True)
    _use_halo_parts(config)
    with config.located():
        source, solver = config.source(), config.solver()
        model = source.member(pulsar := _one_pulsar(source, flags["pulsar"]))
    warn_that_no_data_are_used(config, {})  # its own flags are not those of data
    if not model.is_spherical:
        warn_of_flags(flags, ["interpolate"], "such a halo is solved at every energy")
    if is_new and "ra" not in config.table.values:
        model = model.replace(ra=0.0, dec=0.0)
        click.echo("With no --ra and --dec, the cubes are centred on RA = Dec = 0.")

    Pairs(model, solver).prepare(BOTH_PROCESSES)
    if model.history.is_continuous and (name := _preset_without_efficiency(config, model, pulsar)):
        model = _with_measured_flux(model, name, solver)
    click.echo(f"Injection: {model.history!r}; losses: {model.losses!r}; --set changes them.")
    click.echo(f"Model: {model!r}")
    announce_power(model)
    return model, solver
