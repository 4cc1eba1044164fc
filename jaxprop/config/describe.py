"""An analysis as plain values, in the layout of a config, for storing with results."""

import copy
import dataclasses
import platform
from collections.abc import Collection
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprop import __version__
from jaxprop.data.measurement import DataSet
from jaxprop.likelihood.analysis import Analysis
from jaxprop.model.model import PART_KINDS, SKY_RANGES, Model
from jaxprop.model.population import Population, Source, shared_model
from jaxprop.solvers.characteristics.solver import Characteristics
from jaxprop.solvers.greens import GreensFunctions
from jaxprop.solvers.solver import Solver
from jaxprop.storage import FORMAT_VERSION, plain


def _import_name(function: Any) -> str:
    return f"{getattr(function, '__module__', '')}:{getattr(function, '__qualname__', 'unnamed')}"


def _fields(item: Any) -> dict[str, Any]:
    values = {field.name: vars(item)[field.name] for field in dataclasses.fields(item)}
    return {
        name: _import_name(value) if callable(value) else value
        for name, value in values.items()
        if value is not None
    }


def _with_kind(item: Any) -> dict[str, Any]:
    return {"kind": type(item).__name__} | (_fields(item) if dataclasses.is_dataclass(item) else {})


def describe_data(data: DataSet) -> dict[str, Any]:
    return plain(_fields(data) | {"quantity": data.quantity})


def _describe_population(population: Population) -> dict[str, Any]:
    described: dict[str, Any] = {"names": population.names, "own": {}}
    for name, rows in population.owners:
        values = dict(zip(rows, np.asarray(population.own[name]).tolist(), strict=True))
        described["own"][name] = [values.get(row) for row in range(len(population.names))]
    return described | population.positions()


def describe_model(model: Model) -> dict[str, Any]:
    """A config's [model]. What the first release did not have is left out at its default."""
    values = _fields(model) | {name: _with_kind(getattr(model, name)) for name in PART_KINDS}
    if not model.motion.is_moving:
        del values["motion"]
    if not model.galaxy.is_bounded:
        del values["galaxy"]
    if (model.ra, model.dec) == (Model.ra, Model.dec):
        del values["ra"], values["dec"]
    return values


def describe_solver(solver: Solver) -> dict[str, Any]:
    """`GreensFunctions` is chosen by the model, and is not the user's choice."""
    return _with_kind(Characteristics() if solver == GreensFunctions() else solver)


def describe_analysis(analysis: Analysis) -> dict[str, Any]:
    """Every choice is spelt out, data included, so it rebuilds whatever the defaults become."""
    problem, source = analysis.likelihood.problem, analysis.model
    nuisances = problem.nuisances()
    if analysis.background is not None:
        del nuisances["background_index"]
    values = describe_model(shared_model(source)) | nuisances
    known = source.parameters() | nuisances
    config = {
        "format_version": FORMAT_VERSION,
        "model": values,
        "free": analysis.free,
        "fix": [name for name in known if name not in analysis.free and "." not in name],
        "bounds": analysis.bounds,
        "priors": analysis.priors,
        "min_energy": analysis.min_energy,
        "max_energy": analysis.max_energy,
        "solver": describe_solver(problem.solver),
        "background": analysis.background,
        "population": _describe_population(source) if isinstance(source, Population) else None,
        "data": [describe_data(data) for data in analysis.data],
    }
    return plain({key: value for key, value in config.items() if value is not None})


def as_first_released(config: dict[str, Any], stated_bounds: Collection[str]) -> dict[str, Any]:
    """A described analysis as the first release had it, in ways that change no scan's χ²."""
    config = copy.deepcopy(config)
    if "electron_cutoff" in config["bounds"] and "electron_cutoff" not in stated_bounds:
        ends = config["bounds"]["electron_cutoff"]
        ends[0] = max(ends[0], 1e-3 * config["model"]["electron_cutoff"])
    for name in SKY_RANGES:
        config["model"].pop(name, None)
    for data in config["data"]:
        if "population" not in config:
            data.pop("pulsar", None)
        if not data.get("fit_limits"):
            data.pop("confidence_level", None)
    return config


def with_energies_held(config: dict[str, Any], source: Source) -> dict[str, Any]:
    """A described population, with each pulsar's edot replaced by the energy that it gives."""
    if not isinstance(source, Population) or "log10_edot" not in source.own:
        return config
    config = copy.deepcopy(config)
    own = config["population"]["own"]
    del own["log10_edot"]
    own["log10_energy"] = plain(source.columns()["log10_energy"])
    if not source.shared.history.is_continuous:
        of_burst = config["model"]["history"].keys() - {"kind"}
        config["model"]["history"] = {"kind": config["model"]["history"]["kind"]}
        config["fix"] = [name for name in config["fix"] if name not in of_burst]
    return config


def versions() -> dict[str, Any]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")}
    return {
        "versions": {"jaxprop": __version__, "python": platform.python_version(), **libraries},
        "precision": jnp.result_type(float).name,
        "device": jax.default_backend(),
    }
