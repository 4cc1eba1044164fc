"""Runs work in parallel: in threads, on all devices, and on several hosts."""

import hashlib
import json
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxprop.errors import InputError
from jaxprop.numerics.platforms import is_set_up_for_cpu
from jaxprop.runtime.compilation import broadcasting
from jaxprop.runtime.storage import as_json

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_programs() -> int:
    """How many copies of a program should run side by side: one on each device, or on each core.

    XLA's own threads gain little within one program on a CPU, but independent ones scale.
    """
    return cores() if is_set_up_for_cpu() and jax.device_count() == 1 else jax.device_count()


def run_in_threads(
    jobs: Sequence[Callable[[Callable[[], None]], Any]], progress: tqdm | None = None
) -> list[Any]:
    """Each `job(tick)`. JAX releases the GIL while it computes, so threads do run in parallel.

    `tick` advances `progress`, and ends the job after Ctrl-C.
    """
    x64, stopped = jnp.result_type(float) == jnp.float64, threading.Event()

    def tick() -> None:
        if stopped.is_set():
            raise CancelledError
        if progress is not None:
            progress.update()

    @broadcasting
    def run(job: Any) -> Any:
        # JAX's precision context belongs to a thread.
        with enable_x64(x64):
            return job(tick)

    pool = ThreadPoolExecutor(cores())
    try:
        return list(pool.map(run, jobs))
    except RuntimeError as error:
        # Ctrl-C inside one of `threading`'s waits can surface as an error about its lock.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)


Rows = dict[str, np.ndarray]


@lru_cache(maxsize=4)
def _mapped(function: Callable[..., jax.Array], mesh: Mesh | None) -> Any:
    """Kept, so that a further scan of the same kind needs no compiling."""
    of_rows = jax.vmap(function, in_axes=(None, 0))
    if mesh is None:
        return jax.jit(of_rows)
    split, whole = PartitionSpec("models"), PartitionSpec()
    specs: Any = {"in_specs": (whole, split), "out_specs": split, "check_vma": False}
    mapped = jax.shard_map(of_rows, mesh=mesh, **specs)
    return jax.jit(mapped, out_shardings=NamedSharding(mesh, whole))


def _on_cores(function: Callable[..., jax.Array], shared: Any) -> Callable[[Rows], np.ndarray]:
    shared, programs = jax.device_put(jax.tree.map(np.asarray, shared)), {}

    def run(rows: Rows) -> np.ndarray:
        columns = (np.split(column, parallel_programs()) for column in rows.values())
        pieces = [dict(zip(rows, own, strict=True)) for own in zip(*columns, strict=True)]
        # It is compiled here, and not once more by every thread.
        if (size := len(next(iter(rows.values())))) not in programs:
            programs[size] = _mapped(function, None).lower(shared, pieces[0]).compile()

        def solve(piece: Rows, _: object) -> np.ndarray:
            return np.asarray(programs[size](shared, piece))

        return np.concatenate(run_in_threads([partial(solve, piece) for piece in pieces]))

    return run


def _on_mesh(function: Callable[..., jax.Array], shared: Any) -> Callable[[Rows], np.ndarray]:
    mesh = Mesh(np.array(jax.devices()), ("models",))

    def placed(array: Any, *axes: str) -> jax.Array:
        array, sharding = np.asarray(array), NamedSharding(mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    compiled, shared = _mapped(function, mesh), jax.tree.map(placed, shared)

    def run(rows: Rows) -> np.ndarray:
        result = compiled(shared, {name: placed(row, "models") for name, row in rows.items()})
        return np.asarray(result.addressable_data(0))

    return run


def over_devices(function: Callable[..., jax.Array], shared: Any) -> Callable[[Rows], np.ndarray]:
    """`function(shared, row)` for every row, with the rows split over all devices or cores."""
    of_padded = (_on_cores if jax.device_count() == 1 else _on_mesh)(function, shared)

    @broadcasting
    def run(rows: Rows) -> np.ndarray:
        size = len(next(iter(rows.values())))
        padding = 0, -size % parallel_programs()
        return of_padded({k: np.pad(v, padding, mode="edge") for k, v in rows.items()})[:size]

    return run


def from_first_host(array: np.ndarray) -> np.ndarray:
    """The first process's `array`, on every process."""
    if jax.process_count() == 1:
        return array
    return np.array(multihost_utils.broadcast_one_to_all(array))


def digest_of(value: Any) -> bytes:
    return hashlib.sha256(json.dumps(as_json(value), sort_keys=True).encode()).digest()


def require_same_on_all_hosts(settings: Mapping[str, Any]) -> None:
    """Each process computes its rows from its own settings, so all must have the same."""
    if jax.process_count() == 1:
        return
    own = np.array([np.frombuffer(digest_of(value), np.int32) for value in settings.values()])
    gathered = np.asarray(multihost_utils.process_allgather(own))
    for index, name in enumerate(settings):
        differing = np.flatnonzero(np.any(gathered[:, index] != gathered[0, index], axis=1))
        if differing.size:
            raise InputError(
                f"the {name} of process {differing[0]} differs from that of process 0; run the "
                "same command, with the same files and version of jaxprop, on every host"
            )
