"""`scan`: spectra or χ² for every model of a grid or table."""

import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from jaxprop.config.describe import describe_analysis, describe_function, versions
from jaxprop.data.quantities import CHARGED
from jaxprop.errors import InputError, require_count
from jaxprop.inference.grids import Points, Scan, load_scan, refuse_absurd
from jaxprop.inference.scanning.chunks import Checkpoints, from_first_host, over_devices
from jaxprop.inference.scanning.normalisations import cheap_parameters, profiled_chi2
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.problem import Problem
from jaxprop.model.population import Population
from jaxprop.observables.inputs import ENERGY, checked_array, checked_solver
from jaxprop.observables.pairs import positron_flux
from jaxprop.storage import PathLike

_SOLVES_PER_CHUNK = 100_000


def _checked_problem(analysis: Analysis, points: Points, energy: Any) -> Problem:
    """Try the extremes of every parameter, so that a bad one is an error now and not a NaN."""
    problem = analysis._problem
    for name, column in points.values.items():
        problem = analysis._admit(problem, name)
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

    profiled = tuple(name for name in cheap_parameters(problem) if name not in points.values)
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
    chunk_size = _chunk_size(analysis, energy) if chunk_size is None else chunk_size
    require_count("chunk_size", chunk_size, 1, 1_000_000)
    columns = np.concatenate(list(points.values.values()))
    identity = {
        "config": describe_analysis(analysis),
        "grid": [list(points.values), points.shape, hashlib.sha256(columns.tobytes()).hexdigest()],
        "energy": energy,
        "diffusion": describe_function(analysis.model),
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
        result._write(checkpoints.folder, checkpoints.header | versions())
        checkpoints.clear()
    return result


def _as_rows(stored: Scan) -> np.ndarray:
    """A finished scan in the layout of its chunks, to hand to the other processes."""
    if stored.chi2 is None:
        return stored.flux.reshape(-1, len(stored.energy))
    columns = [stored.chi2, np.zeros_like(stored.chi2), *stored.profiled.values()]
    return np.stack([column.ravel() for column in columns], axis=1)


def _chunk_size(analysis: Analysis, energy: Any) -> int:
    """Bounds the memory: a halo needs far more of it than a flux does."""
    solves = 0 if energy is None else len(energy)
    for data in analysis.data if energy is None else ():
        solves += 3 * len(data) if data.quantity in CHARGED else 5000
    solves *= len(analysis.model.names) if isinstance(analysis.model, Population) else 1
    if not analysis._problem.solver.has_sharp_edge:
        solves = max(solves, _SOLVES_PER_CHUNK // 2)
    return max(1, min(2048, _SOLVES_PER_CHUNK // solves)) * jax.device_count()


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
    with tqdm(
        desc="scanning", total=size, initial=size - left, unit=" models", disable=not shown
    ) as bar:
        for start in starts:
            rows = np.minimum(np.arange(start, start + chunk_size), size - 1)
            chunk = run(points.rows(rows))[: size - start]
            values[start : start + len(chunk)] = chunk
            checkpoints.store(start, chunk)
            bar.update(len(chunk))
