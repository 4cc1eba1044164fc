"""`scan`: spectra or χ² for every model of a grid or table."""

import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.config.describe import describe_analysis, versions
from jaxprop.errors import InputError, require_count
from jaxprop.inference.grids import Points, Scan, refuse_absurd
from jaxprop.inference.scanning.chunks import Checkpoints, from_first_host, over_devices
from jaxprop.inference.scanning.files import load_scan, write_scan
from jaxprop.inference.scanning.normalisations import cheap_parameters, profiled_chi2
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.problem import Problem
from jaxprop.model.population import pulsar_count, shared_model
from jaxprop.observables.inputs import ENERGY, checked_array, checked_solver
from jaxprop.observables.pairs import positron_flux
from jaxprop.progress import showing_progress
from jaxprop.storage import PathLike

_COST_PER_CHUNK = 225_000_000  # in `Solver.cost`: 100,000 energies of the default solver
_MOST_MODELS_PER_CHUNK = 2048


def _checked_problem(analysis: Analysis, points: Points, energy: Any) -> Problem:
    """Try the extremes of every parameter, so that a bad one is an error now and not a NaN."""
    problem = analysis.likelihood.problem
    for name, column in points.values.items():
        problem = problem.admitting(name)
        if energy is not None and name not in problem.source.parameters():
            raise InputError(f"{name} has no effect on a pulsar's own spectrum")
        for value in (column.min(), column.max()):
            source = problem.at(points.rows(np.array(0)) | {name: value}).source
            solver = checked_solver(problem.solver, source, () if energy is None else energy)
            problem = problem.with_own({"solver": solver})
    return problem


def _warnings(analysis: Analysis, points: Points, values: np.ndarray, profiled: Any) -> list[str]:
    messages = []
    if invalid := int(np.isnan(values[:, 0]).sum()):
        messages.append(f"{invalid} models are unphysical or off the solver's grid, and hold NaN.")
    if profiled is None:
        return messages
    if unsettled := int(np.sum(values[:, 1] > 0.01 + 1e-4 * values[:, 0])):
        messages.append(f"The normalisations of {unsettled} models did not converge.")
    held = [name for name in analysis.free if name not in (*profiled, *points.values)]
    if held:
        values_held = ", ".join(f"{name} = {analysis.start[name]:g}" for name in held)
        messages.append(f"Held, not minimised over: {values_held}. `profile_map` would free them.")
    return messages


def scan(
    target: Any,
    grid: Mapping[str, Any] | None = None,
    *,
    table: Mapping[str, Any] | None = None,
    energy: Any = None,
    out: PathLike | None = None,
    chunk_size: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Scan:
    """Evaluate many models, on all devices. After `jax.distributed.initialize`, on all hosts.

    The result is χ², minimised over the free normalisations and background indices; or, with
    `energy` (GeV, 1-D), each model's `positron_flux`.

    Args:
        target: an `Analysis`, or a model to stand for `Analysis(model)`.
        grid: {name: values}, for every combination of them.
        table: {name: values} of one length, for one model per row, in place of `grid`.
        out: a folder that keeps each finished chunk. The same call resumes from it.
        chunk_size: models per chunk; by default, a second or two of work.
        overwrite: whether to start afresh in a folder that holds another scan.
    """
    if (grid is None) == (table is None):
        raise InputError("give either a grid or a table of parameters")
    points = Points.of(table if grid is None else grid, is_grid=table is None)  # type: ignore[arg-type]
    analysis = target if isinstance(target, Analysis) else Analysis(target)
    if energy is not None:
        energy = np.ravel(checked_array("energy", energy, ENERGY))
    problem = _checked_problem(analysis, points, energy)
    problem = problem.at(
        {name: v for name, v in analysis.start.items() if name not in points.values}
    )

    profiled = tuple(
        name for name in cheap_parameters(problem, analysis.free) if name not in points.values
    )
    box = np.reshape(
        [(analysis.start[name], *analysis.bounds[name]) for name in profiled], (-1, 3)
    ).T

    def one_model(problem: Problem, row: dict[str, Array]) -> Array:
        moved = problem.at(row)
        if energy is None:
            return profiled_chi2(moved, profiled, jnp.asarray(box))
        return positron_flux(moved.source, energy, solver=moved.solver)

    width = 2 + len(profiled) if energy is None else len(energy)
    refuse_absurd(list(points.shape), width)
    chunk_size = _chunk_size(problem, energy) if chunk_size is None else chunk_size
    require_count("chunk_size", chunk_size, 1, 1_000_000)
    shared = shared_model(analysis.model)
    columns = np.concatenate(list(points.values.values()))
    identity = {
        "config": describe_analysis(analysis),
        "grid": [list(points.values), points.shape, hashlib.sha256(columns.tobytes()).hexdigest()],
        "energy": energy,
        "diffusion": shared.diffusion.fingerprint(shared),
        "precision": versions()["precision"],
    }
    checkpoints = Checkpoints(out, identity, overwrite)
    values = np.full((math.prod(points.shape), width), np.nan)
    stored = load_scan(checkpoints.folder) if checkpoints.folder and checkpoints.finished else None
    done = checkpoints.restore(values)
    if stored:
        values, done = _as_rows(stored), done + 1
    values, done = from_first_host(values), from_first_host(done)
    _fill(values, done, over_devices(one_model, problem), points, chunk_size, checkpoints, progress)
    if stored:
        return stored

    warnings = tuple(_warnings(analysis, points, values, profiled if energy is None else None))
    shaped = values.reshape(*points.shape, width)
    if energy is None:
        best = {name: shaped[..., 2 + i] for i, name in enumerate(profiled)}
        result = Scan(points.values, points.is_grid, shaped[..., 0], best, warnings=warnings)
    else:
        result = Scan(points.values, points.is_grid, energy=energy, flux=shaped, warnings=warnings)
    if checkpoints.folder:
        write_scan(result, checkpoints.folder, checkpoints.header | versions())
        checkpoints.clear()
    return result


def _as_rows(stored: Scan) -> np.ndarray:
    """A finished scan in the layout of its chunks, to hand to the other processes."""
    if stored.chi2 is None:
        return stored.flux.reshape(-1, len(stored.energy))
    columns = [stored.chi2, np.zeros_like(stored.chi2), *stored.profiled.values()]
    return np.stack([column.ravel() for column in columns], axis=1)


def _chunk_size(problem: Problem, energy: Any) -> int:
    """As many models as bound the time between checkpoints, and the memory."""
    if energy is None:
        cost = problem.cost()
    else:
        cost = pulsar_count(problem.source) * problem.solver.cost(len(energy))
    per_device = np.clip(_COST_PER_CHUNK // max(cost, 1), 1, _MOST_MODELS_PER_CHUNK)
    return int(per_device) * jax.device_count()


def _fill(
    values: np.ndarray,
    done: np.ndarray,
    run: Callable[..., np.ndarray],
    points: Points,
    chunk_size: int,
    checkpoints: Checkpoints,
    progress: bool,
) -> None:
    size = len(values)
    # Chunks of one size need one compilation, so even them out and pad the last.
    chunk_size = -(-size // -(-size // chunk_size))
    starts = [
        start for start in range(0, size, chunk_size) if not done[start : start + chunk_size].all()
    ]
    left = sum(min(chunk_size, size - start) for start in starts)
    shown = progress and jax.process_index() == 0
    with showing_progress("Scanning", "models", shown=shown, total=size, done=size - left) as bar:
        for start in starts:
            rows = np.minimum(np.arange(start, start + chunk_size), size - 1)
            chunk = run(points.rows(rows))[: size - start]
            values[start : start + len(chunk)] = chunk
            checkpoints.store(start, chunk)
            bar.advance(len(chunk))
