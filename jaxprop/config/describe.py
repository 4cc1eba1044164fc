"""An analysis as plain values, in the layout of a config, for storing with results."""

import dataclasses
import platform
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprop import __version__
from jaxprop.analysis.analysis import Analysis
from jaxprop.datasets.data import Data
from jaxprop.model.astrometry import DERIVATIONS
from jaxprop.model.model import PART_KINDS, Source
from jaxprop.model.own_values import Owners
from jaxprop.model.population import Population
from jaxprop.model.presets import preset_of_power
from jaxprop.runtime.storage import FORMAT_VERSION, as_json
from jaxprop.solvers.select import AUTOMATIC
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Entries


def _import_name(function: object) -> str:
    return f"{getattr(function, '__module__', '')}:{getattr(function, '__qualname__', 'unnamed')}"


def _fields(item: Any) -> Entries:
    values = {f.name: vars(item)[f.name] for f in dataclasses.fields(item) if f.init}
    given = {name: value for name, value in values.items() if value is not None}
    return {name: _import_name(v) if callable(v) else v for name, v in given.items()}


def _with_kind(item: Any) -> Entries:
    return {"kind": type(item).__name__} | (_fields(item) if dataclasses.is_dataclass(item) else {})


def describe_data(data: Data) -> Entries:
    return as_json(_fields(data) | {"quantity": data.quantity})


def _columns(population: Population, own: Entries, owners: Owners, omitted: Owners) -> Entries:
    """For each name, a list with one entry for each pulsar; None where it has no value."""
    columns = {}
    for name, rows in owners:
        values = dict(zip(rows, np.asarray(own[name]).tolist(), strict=True))
        given = values.keys() - dict(omitted).get(name, ())
        if given or not rows:
            everyone = range(len(population.names))
            columns[name] = [values[row] if row in given else None for row in everyone]
    return columns


def describe_population(population: Population, with_derived: bool = False) -> Entries:
    """A config's [population]: what was given or measured."""
    omitted = () if with_derived else population.derived
    own = _columns(population, population.own, population.owners, omitted)
    astrometry = _columns(population, population.astrometry, population.measured, ())
    origin: Entries = {"from_catalogue": True} if population.from_catalogue else {}
    origin |= {"preset_powers": population.presets} if population.presets else {}
    return {"names": population.names, "own": own, **origin} | astrometry | population.positions()


def describe_model(source: Source) -> Entries:
    """A config's [model], less what is derived. It names a preset whose power was not changed."""
    model = source.shared
    values = _fields(model) | {name: _with_kind(getattr(model, name)) for name in PART_KINDS}
    for name in DERIVATIONS.keys() & source.derived_names():
        values["motion" if name in values["motion"] else "galaxy"].pop(name)
    if not model.has_own_e_max:
        del values["e_max"]
    if preset := preset_of_power(model):
        values["preset"] = preset
    return values


def describe_solver(solver: Solver) -> Entries:
    """One that has no settings, and took the default's place, is the model's choice."""
    is_automatic = isinstance(solver, AUTOMATIC) and not _fields(solver)
    return _with_kind(AUTOMATIC[0]() if is_automatic else solver)


def describe_analysis(analysis: Analysis) -> Entries:
    """Every choice is listed, data included, so that it rebuilds whatever the defaults become."""
    problem, source, rows = analysis.likelihood.problem, analysis.model, analysis.table.rows
    given = [component.name for component in analysis.components]
    components = [_with_kind(each) for each in problem.flux_model.backgrounds if each.name in given]
    # No default frees the parameter of one pulsar or data set, so those need not be listed.
    owners, derived = {"", *(each.owner for each in analysis.components)}, source.derived_names()
    fixed = [str(key) for key, row in rows.items() if key.owner in owners and not row.free]
    config = {
        "format_version": FORMAT_VERSION,
        "model": describe_model(source) | problem.nuisances(),
        "free": analysis.free,
        "fix": [name for name in fixed if name not in derived],
        "bounds": analysis.bounds,
        "priors": analysis.priors,
        "min_energy": analysis.min_energy,
        "max_energy": analysis.max_energy,
        "solver": describe_solver(problem.solver),
        "background": analysis.background,
        "components": components or None,
        "population": describe_population(source) if isinstance(source, Population) else None,
        "data": [describe_data(data) for data in analysis.data],
    }
    return as_json({key: value for key, value in config.items() if value is not None})


def describe_run(analysis: Analysis) -> Entries:
    """All of an analysis that decides the numbers of a run which may be resumed."""
    shared, precision = analysis.model.shared, jnp.result_type(float).name
    diffusion = shared.diffusion.fingerprint(shared)
    return {"config": describe_analysis(analysis), "diffusion": diffusion, "precision": precision}


def versions() -> Entries:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")}
    versions = {"jaxprop": __version__, "python": platform.python_version(), **libraries}
    precision = jnp.result_type(float).name
    return {"versions": versions, "precision": precision, "device": jax.default_backend()}
