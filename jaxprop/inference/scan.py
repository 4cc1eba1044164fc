"""`scan`: spectra or χ² for every model of a grid or table, on every device and host."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop import __version__
from jaxprop.analysis.analysis import Analysis
from jaxprop.analysis.checks import drift_warnings, idle_warnings
from jaxprop.analysis.likelihood import Likelihood
from jaxprop.analysis.problem import Problem
from jaxprop.config.describe import describe_run, versions
from jaxprop.diagnostics import Diagnostic, as_text, no_effect, warn
from jaxprop.errors import InputError, checked_count, errors_about
from jaxprop.inference.checkpoints import ScanStore
from jaxprop.inference.grids import Points, Scan, load_scan, refuse_absurd, write_scan
from jaxprop.inference.older_runs import as_begun, older_scan_configs, resumed_scan_warnings
from jaxprop.inference.own_code import own_code
from jaxprop.inference.starts import quasi_random
from jaxprop.numerics.least_squares import TRACED, levenberg_marquardt
from jaxprop.numerics.platforms import is_set_up_for_cpu
from jaxprop.observables.checks import checked_array
from jaxprop.observables.particles import positron_flux
from jaxprop.parameters import naming
from jaxprop.parameters.declaration import ENERGY
from jaxprop.runtime.blocks import MEMORY_VARIABLE, device_memory, rows_in_memory
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.parallel import (
    from_first_host,
    over_devices,
    parallel_programs,
    require_same_on_all_hosts,
)
from jaxprop.runtime.storage import PathLike
from jaxprop.solvers.select import select_solver
from jaxprop.typing import Entries, Given, Number

# How many cells each index's range is divided into, by how many indices are free.
_CELLS_PER_INDEX = {1: 12, 2: 6}
_STEPS_PER_CELL, _MAX_STEPS = 4, 100


class _Box(NamedTuple):
    """A start and its bounds. The last axis runs over the parameters."""

    start: Number
    low: Number
    high: Number


class Profiled(NamedTuple):
    """The free parameters that need no new solve, over which each model's χ² is minimised.

    A flux is linear in the normalisations, so at fixed background indices there is one minimum.
    Along an index there can be several, so its range is divided into cells, and all are searched.
    """

    names: tuple[str, ...]
    whole: _Box
    cells: _Box  # along a first axis: the same, with the indices confined to each cell

    @classmethod
    def of(cls, likelihood: Likelihood, problem: Problem, scanned: list[str]) -> Self:
        declared = problem.declarations()
        of_solver = problem.flux_model.expensive_parameters() - {"efficiency"}
        if not _scales_with_efficiency(problem):
            of_solver.add("efficiency")
        held = of_solver.union(scanned)
        names = tuple(name for name in likelihood.free if declared[name].role and name not in held)
        chosen, space = np.isin(likelihood.free, names), likelihood.space
        start, low, high = likelihood.start[chosen], space.low[chosen], space.high[chosen]
        indices = [n for n in names if declared[n].role == "index" and not declared[n].optional]
        count, choices = _CELLS_PER_INDEX.get(len(indices), 3), []
        for name, *own in zip(names, start, low, high, strict=True):
            edges = pairwise(np.linspace(own[1], own[2], count + 1))
            choices.append([((a + b) / 2, a, b) for a, b in edges] if name in indices else [own])
        cells = np.reshape(list(product(*choices)), (math.prod(map(len, choices)), len(names), 3))
        return cls(names, _Box(start, low, high), _Box(*np.moveaxis(cells, -1, 0)))


def _scales_with_efficiency(problem: Problem) -> bool:
    """Whether that one factor scales the flux of all pulsars, and nothing else that is solved."""
    is_shared = naming.with_field(problem.source.parameters(), "efficiency") == ["efficiency"]
    is_alone = all(b.factor or not b.needs_solver for b in problem.flux_model.backgrounds)
    are_proportional = all(dataset.is_proportional for dataset in problem.datasets)
    return problem.solver.traits.is_linear and is_shared and is_alone and are_proportional


def profiled_chi2(problem: Problem, profiled: Profiled) -> Array:
    """χ², the decrease that a further step promises, then the best values of `profiled.names`."""
    is_scaled = "efficiency" in profiled.names
    solved = (problem.at({"efficiency": 1.0}) if is_scaled else problem).solve()

    def residuals(point: Array) -> tuple[Array, Array]:
        values, terms = dict(zip(profiled.names, point, strict=True)), solved
        if is_scaled:
            pairs = zip(problem.datasets, solved, strict=True)
            terms = [each.at_efficiency(own, values["efficiency"]) for each, own in pairs]
        return (found := problem.at(values).residuals(terms)), found

    if not profiled.names:
        return jnp.stack([jnp.sum(residuals(jnp.zeros(0))[0] ** 2), jnp.zeros(())])
    start, low, high = profiled.whole
    descend = partial(
        levenberg_marquardt,
        lambda point: jax.jacfwd(residuals, has_aux=True)(point)[::-1],
        scale=np.where(start > 0, start, high),
        backend=TRACED,
    )
    starts = profiled.cells.start
    if len(starts) > 1:
        in_cells, _ = jax.vmap(partial(descend, max_steps=_STEPS_PER_CELL))(*profiled.cells)
        # A few steps rank the cells only roughly, so the second best goes on too.
        best = jnp.argmin(in_cells.chi2)
        second = jnp.argmin(in_cells.chi2.at[best].set(jnp.inf))
        starts = in_cells.point[jnp.stack([best, second])]
    ends, decrease = jax.vmap(lambda x: descend(x, low, high, max_steps=_MAX_STEPS))(starts)
    best = jnp.argmin(ends.chi2)
    return jnp.concatenate([jnp.stack([ends.chi2[best], decrease[best]]), ends.point[best]])


def _spectrum(shared: tuple[Problem, Array], row: dict[str, Array]) -> Array:
    problem, energy = shared[0].at(row), shared[1]
    return positron_flux(problem.source, energy, solver=problem.solver)


_COST_PER_CHUNK = 225_000_000  # in `Solver.cost`: 100,000 energies of the default solver
_MAX_MODELS_PER_CHUNK, _PROBED_MODELS = 2048, 32
_MAX_LIKELIHOODS_PER_CORE = 512  # they are not solved in blocks, and every core holds its own
# A GPU launches as many kernels for a few models as for a block that fills its memory.
_GPU_BLOCKS_OF_SPECTRA, _MAX_MODELS_PER_GPU = 16, 100_000


def scan(
    target: Given,
    grid: Mapping[str, Given] | None = None,
    *,
    table: Mapping[str, Given] | None = None,
    energy: Number = None,
    out: PathLike | None = None,
    chunk_size: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Scan:
    """Evaluate many models, on all devices. After `jax.distributed.initialize`, on all hosts.

    Args:
        target: an `Analysis`, or a model to stand for `Analysis(model)`.
        grid: {name: values} in the parameters' units, for every combination of them.
        table: {name: values} of one length, for one model per row, in place of `grid`.
        energy: GeV, shape (energies,), for each model's `positron_flux` instead of its χ².
        out: a folder that keeps each finished chunk. The same call resumes from it.
        chunk_size: models per chunk. By default, that is a second or two of a CPU's work, or what
            fills a GPU's memory.
        overwrite: whether to replace a finished or different scan in `out`. The same scan, if
            unfinished, resumes all the same.
        progress: whether to show the progress.

    Returns:
        A `Scan`. Its `chi2` has the grid's shape, and is minimised over the free normalisations and
        background indices. With `energy`, its `flux` has that shape and a last axis of energies.

    Example:
        >>> grid = {"r_star": [40.0, 60.0, 80.0], "age": [2e5, 3e5]}
        >>> jp.scan(jp.preset("geminga"), grid, energy=[30.0, 300.0]).flux.shape
        (3, 2, 2)
    """
    return run_scan(target, grid, table, energy, out, chunk_size, overwrite, progress)


def run_scan(
    target: Given,
    grid: Mapping[str, Given] | None,
    table: Mapping[str, Given] | None,
    energy: Number,
    out: PathLike | None,
    chunk_size: int | None,
    overwrite: bool,
    progress: bool,
    write_more: Callable[[Scan, Path], None] | None = None,
) -> Scan:
    """`scan`. The files that `write_more` puts in the folder it gets become part of the run."""
    if (grid is None) == (table is None):
        raise InputError("give either a grid or a table of parameters")
    analysis = target if isinstance(target, Analysis) else Analysis(target)
    given: Given = table if grid is None else grid
    points = Points.of(given, is_grid=table is None, unit_of=analysis.likelihood.problem.unit_of)
    if energy is not None:
        energy = np.ravel(checked_array("energy", energy, ENERGY))
    if out is not None and not overwrite:
        analysis = as_begun(analysis, Path(out), points.values)
    problem = checked_problem(analysis, points, energy)
    profiled = Profiled.of(analysis.likelihood, problem, list(points.values))
    width = 2 + len(profiled.names) if energy is None else len(energy)
    refuse_absurd(list(points.shape), width)
    if chunk_size is not None:
        chunk_size = checked_count("chunk_size", chunk_size, 1, 1_000_000)
    warn(*(found := list(input_warnings(analysis, problem, points, energy))))

    identity = _identity(analysis, points, energy, chunk_size)
    older = older_scan_configs(identity["config"], analysis, points.values)
    if energy is None:
        run = over_devices(lambda own, row: profiled_chi2(own.at(row), profiled), problem)
    else:
        run = over_devices(_spectrum, (problem, energy))
    size = math.prod(points.shape)
    # Chunks of one size need one compilation, so even them out and pad the last.
    chunk_size = -(-size // -(-size // (chunk_size or _chunk_size(problem, energy))))
    if out is not None or jax.process_count() > 1:
        identity |= own_code(problem, partial(_probe, run, points, chunk_size))
    with ExitStack() as claims:
        checkpoints = ScanStore(out, identity, older, overwrite, claims)
        values = np.full((size, width), np.nan)
        stored = (
            load_scan(checkpoints.folder) if checkpoints.folder and checkpoints.finished else None
        )
        done = checkpoints.restore(values)
        if stored:
            values, done = _as_rows(stored), np.ones_like(done)
        values, done = from_first_host(values), from_first_host(done)
        _fill(values, done, run, points, chunk_size, checkpoints, progress)
        if stored:
            if write_more:
                with checkpoints.finishing() as new:
                    write_more(stored, new)
            return stored

        if invalid := int(
            np.isnan(values[:, : width if energy is not None else 1]).any(axis=1).sum()
        ):
            wording = (
                "{count} models are unphysical or beyond what the solver resolves, and hold NaN."
            )
            found.append(Diagnostic("nan-models", wording, count=invalid))
        shaped = values.reshape(*points.shape, width)
        content = {"energy": energy, "flux": shaped}
        if energy is None:
            found = [*analysis.diagnostics, *found, *resumed_scan_warnings(checkpoints.stored)]
            found += _minimisation_warnings(analysis, [*points.values, *profiled.names], values)
            best = {name: shaped[..., 2 + i] for i, name in enumerate(profiled.names)}
            content = {"chi2": shaped[..., 0], "profiled": best}
        result = Scan(points.values, points.is_grid, **content, warnings=tuple(as_text(found)))
        if checkpoints.folder:
            with checkpoints.finishing() as new:
                write_scan(result, new, checkpoints.about | versions())
                if write_more:
                    write_more(result, new)
        return result


def _identity(
    analysis: Analysis, points: Points, energy: Number, chunk_size: int | None
) -> Entries:
    """What decides the scan's numbers, once every host is known to be at the same scan."""
    run, columns = describe_run(analysis), np.concatenate(list(points.values.values()))
    grid = [list(points.values), points.shape, hashlib.sha256(columns.tobytes()).hexdigest()]
    identity = {"config": (config := run["config"]), "grid": grid, "energy": energy} | run
    first = {"version": __version__, "precision": identity["precision"], "data": config["data"]}
    sizes = {"chunk size": chunk_size, f"device memory ({MEMORY_VARIABLE})": device_memory()}
    require_same_on_all_hosts(first | identity | sizes)
    return identity


def _probe(run: Callable[..., np.ndarray], points: Points, chunk_size: int) -> np.ndarray:
    """The results of models from all over the scan, in chunks of the size that is compiled."""
    size = math.prod(points.shape)
    rows = np.unique([0, size - 1, *(size * quasi_random(_PROBED_MODELS, 1)[:, 0]).astype(int)])
    chunks = np.resize(rows, (-(-len(rows) // chunk_size), chunk_size))
    return np.concatenate([run(points.rows(chunk)) for chunk in chunks])[: len(rows)]


def _as_rows(stored: Scan) -> np.ndarray:
    """A finished scan in the layout of its chunks, to hand to the other processes."""
    if stored.chi2 is None:
        return stored.flux.reshape(-1, len(stored.energy))
    columns = [stored.chi2, np.zeros_like(stored.chi2), *stored.profiled.values()]
    return np.stack([column.ravel() for column in columns], axis=1)


def _chunk_size(problem: Problem, energy: Number) -> int:
    """As many models as bound the time between checkpoints, and the memory."""
    if energy is None:
        cost = problem.cost()
    else:
        model = problem.source.shared
        cost = len(problem.source.names) * problem.solver.cost(model, len(energy))
    if is_set_up_for_cpu():
        limit = _MAX_LIKELIHOODS_PER_CORE if energy is None else _MAX_MODELS_PER_CHUNK
        most = min(_COST_PER_CHUNK // max(cost, 1), limit, rows_in_memory(cost))
    else:
        # Spectra are cut into blocks by themselves, but not every likelihood is.
        blocks = 1 if energy is None else _GPU_BLOCKS_OF_SPECTRA
        most = min(blocks * rows_in_memory(cost), _MAX_MODELS_PER_GPU)
    return max(most, 1) * parallel_programs()


def _fill(
    values: np.ndarray,
    done: np.ndarray,
    run: Callable[..., np.ndarray],
    points: Points,
    chunk_size: int,
    checkpoints: ScanStore,
    progress: bool,
) -> None:
    size = len(values)
    starts = [row for row in range(0, size, chunk_size) if not done[row : row + chunk_size].all()]
    left = sum(min(chunk_size, size - start) for start in starts)
    shown = progress and jax.process_index() == 0
    with progress_bar("Scanning", "models", shown, total=size, done=size - left) as bar:
        for start in starts:
            rows = np.minimum(np.arange(start, start + chunk_size), size - 1)
            chunk = run(points.rows(rows))[: size - start]
            values[start : start + len(chunk)] = chunk
            checkpoints.store(start, chunk)
            bar.update(len(chunk))


def checked_problem(analysis: Analysis, points: Points, energy: Number) -> Problem:
    """The problem at its start, ready for the scanned parameters.

    The extremes of each are tried, so that a bad one is an error now and not a NaN later.
    """
    problem = analysis.likelihood.at(analysis.start)
    for name in points.values:
        problem = problem.add_parameter(name)
        if energy is not None and name not in problem.source.parameters():
            raise InputError(f"{name} has no effect on a pulsar's own spectrum", about=name)
    first_row = points.rows(np.array(0))
    for name, column in points.values.items():
        for value in (column.min(), column.max()):
            with errors_about(name):
                source = problem.at(first_row | {name: value}).source
            solver = select_solver(problem.solver, source, () if energy is None else energy)
            problem = problem.with_solver(solver)
    return problem


def input_warnings(
    analysis: Analysis, problem: Problem, points: Points, energy: Number
) -> Iterator[Diagnostic]:
    scanned, source = points.values, problem.source
    if energy is None:
        yield from idle_warnings(scanned, problem)
    else:
        yield from naming.unused_warnings(scanned, source.unused_parameters())
    yield from (*naming.unit_warnings(scanned), *drift_warnings(source, list(scanned)))
    for name in scanned.keys() & source.parameters():
        row = points.rows(np.array(0)) | {name: scanned[name].max()}
        yield from problem.at(row).source.range_warnings()
    for (name, column), (key, chosen) in product(scanned.items(), analysis.table.rows.items()):
        if chosen.given and naming.group_of(str(key)) == naming.group_of(name):
            if "value" in chosen.given and not (str(key) == name and chosen.value in column):
                yield no_effect(f"The value of {key}", f"{name} is scanned")
            is_bounded = "bounds" in chosen.given and str(key) == name
            if is_bounded and np.any(column != column.clip(*chosen.bounds)):
                yield no_effect(f"The bound on {name}", "the scan's values go beyond it")


def _minimisation_warnings(
    analysis: Analysis, varied: list[str], values: np.ndarray
) -> Iterator[Diagnostic]:
    """`varied` are the scanned and the profiled names; `values` hold χ² and its decrease."""
    chi2, decrease = values.T[:2]
    if count := int(np.sum(decrease > 0.01 + 1e-4 * chi2)):
        wording = "The normalisations of {count} models did not converge."
        yield Diagnostic("open-minimum", wording, count=count)
    if held := naming.without_parameters(analysis.start, varied):
        wording = "Held, not minimised over: {values}. `profile_map` would free them."
        listing = ", ".join(f"{name} = {value:g}" for name, value in held.items())
        yield Diagnostic("held", wording, *held, values=listing)
