"""`scan`: spectra or χ² for every model of a grid or table."""

import hashlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprop import __version__
from jaxprop.batching.sizes import MEMORY_VARIABLE, device_memory, rows_in_memory
from jaxprop.config.describe import (
    as_first_released,
    describe_analysis,
    versions,
    with_energies_held,
)
from jaxprop.errors import InputError, require_count, warn
from jaxprop.inference.grids import Points, Scan, refuse_absurd
from jaxprop.inference.scanning import checks
from jaxprop.inference.scanning.checkpoints import Checkpoints
from jaxprop.inference.scanning.chunks import (
    from_first_host,
    over_devices,
    require_same_on_all_hosts,
)
from jaxprop.inference.scanning.files import load_scan, write_scan
from jaxprop.inference.scanning.normalisations import Cheap, profiled_chi2
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.problem import Problem
from jaxprop.model.population import pulsar_count, shared_model
from jaxprop.observables.inputs import ENERGY, checked_array
from jaxprop.observables.pairs import positron_flux
from jaxprop.progress import showing_progress
from jaxprop.storage import PathLike

_COST_PER_CHUNK = 225_000_000  # in `Solver.cost`: 100,000 energies of the default solver
_MOST_MODELS_PER_CHUNK = 2048
_OF_ENERGY = ("age", "tau0", "braking_index", "log10_edot")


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
        overwrite: whether to replace a finished or different scan in `out`. The same scan, if
            unfinished, resumes all the same.
    """
    if (grid is None) == (table is None):
        raise InputError("give either a grid or a table of parameters")
    analysis = target if isinstance(target, Analysis) else Analysis(target)
    given: Any = table if grid is None else grid
    points = Points.of(given, is_grid=table is None, unit_of=analysis.likelihood.problem.unit_of)
    if energy is not None:
        energy = np.ravel(checked_array("energy", energy, ENERGY))
    problem = checks.checked_problem(analysis, points, energy)
    cheap = Cheap.of(analysis.likelihood, problem, list(points.values))
    width = 2 + len(cheap.names) if energy is None else len(energy)
    refuse_absurd(list(points.shape), width)
    if chunk_size is not None:
        require_count("chunk_size", chunk_size, 1, 1_000_000)
    warnings = checks.input_warnings(analysis, problem, points, energy)
    for message in warnings:
        warn(message)

    def one_model(problem: Problem, row: dict[str, Array]) -> Array:
        moved = problem.at(row)
        if energy is None:
            return profiled_chi2(moved, cheap)
        return positron_flux(moved.source, energy, solver=moved.solver)

    checkpoints = _checkpoints(analysis, points, energy, chunk_size, out, overwrite)
    values = np.full((math.prod(points.shape), width), np.nan)
    stored = load_scan(checkpoints.folder) if checkpoints.folder and checkpoints.finished else None
    done = checkpoints.restore(values)
    if stored:
        values, done = _as_rows(stored), np.ones_like(done)
    values, done = from_first_host(values), from_first_host(done)
    chunk_size = chunk_size or _chunk_size(problem, energy)
    _fill(values, done, over_devices(one_model, problem), points, chunk_size, checkpoints, progress)
    if stored:
        return stored

    warnings += checks.nan_warnings(values)
    shaped = values.reshape(*points.shape, width)
    if energy is None:
        warnings = [*analysis.warnings, *warnings, *_resumed_warnings(checkpoints)]
        warnings += checks.minimisation_warnings(analysis, [*points.values, *cheap.names], values)
        best = {name: shaped[..., 2 + i] for i, name in enumerate(cheap.names)}
        result = Scan(points.values, points.is_grid, shaped[..., 0], best, warnings=tuple(warnings))
    else:
        result = Scan(
            points.values, points.is_grid, energy=energy, flux=shaped, warnings=tuple(warnings)
        )
    if checkpoints.folder:
        write_scan(result, checkpoints.folder, checkpoints.header | versions())
        checkpoints.clear()
    return result


def _checkpoints(
    analysis: Analysis,
    points: Points,
    energy: Any,
    chunk_size: int | None,
    out: PathLike | None,
    overwrite: bool,
) -> Checkpoints:
    """Open the scan's folder, once every host is known to be at the same scan."""
    shared, config = shared_model(analysis.model), describe_analysis(analysis)
    columns = np.concatenate(list(points.values.values()))
    identity = {
        "config": config,
        "grid": [list(points.values), points.shape, hashlib.sha256(columns.tobytes()).hexdigest()],
        "energy": energy,
        "diffusion": shared.diffusion.fingerprint(shared),
        "precision": versions()["precision"],
    }
    first = {"version": __version__, "precision": identity["precision"], "data": config["data"]}
    sizes = {"chunk size": chunk_size, f"device memory ({MEMORY_VARIABLE})": device_memory()}
    require_same_on_all_hosts(first | identity | sizes)
    # Older files hold a catalogue's energies, not its edot. That is the same scan if no age moves.
    moves_energy = any(name.rpartition(".")[2] in _OF_ENERGY for name in points.values)
    older = config if moves_energy else with_energies_held(config, analysis.model)
    older = as_first_released(older, analysis.stated_bounds)
    return Checkpoints(out, identity, {"config": older}, overwrite)


def _resumed_warnings(checkpoints: Checkpoints) -> list[str]:
    if checkpoints.stored is None or "versions" in checkpoints.stored:
        return []
    return [
        "This scan was begun by an earlier release, which could stop in a local minimum of the "
        "background. Far from the best model, its chunks may hold too high a chi2."
    ]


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
        model = shared_model(problem.source)
        cost = pulsar_count(problem.source) * problem.solver.cost(model, len(energy))
    per_device = np.clip(_COST_PER_CHUNK // max(cost, 1), 1, _MOST_MODELS_PER_CHUNK)
    return min(int(per_device), rows_in_memory(cost)) * jax.device_count()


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
