"""Runs work in parallel: in threads, on all devices, and on several hosts."""

import hashlib
import json
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxprop.errors import InputError
from jaxprop.runtime.compilation import broadcasting
from jaxprop.runtime.storage import as_json

enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def run_in_threads(
    jobs: Sequence[Callable[[Callable[[], None]], Any]], progress: tqdm
) -> list[Any]:
    """Each `job(tick)`. JAX releases the GIL while it computes, so threads do run in parallel.

    `tick` advances `progress`, and ends the job after Ctrl-C.
    """
    x64, stopped = jnp.result_type(float) == jnp.float64, threading.Event()

    def tick() -> None:
        if stopped.is_set():
            raise CancelledError
        progress.update()

    @broadcasting
    def run(job: Any) -> Any:
        # JAX's precision context belongs to a thread.
        with enable_x64(x64):
            return job(tick)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
    try:
        return list(pool.map(run, jobs))
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)


Rows = dict[str, np.ndarray]


def over_devices(function: Callable[..., jax.Array], shared: Any) -> Callable[[Rows], np.ndarray]:
    """`function(shared, row)` for every row, with the rows split over all devices."""
    mesh = Mesh(np.array(jax.devices()), ("models",))
    split, whole = PartitionSpec("models"), PartitionSpec()
    mapped = jax.shard_map(
        jax.vmap(function, in_axes=(None, 0)),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )
    compiled = jax.jit(mapped, out_shardings=NamedSharding(mesh, whole))

    def placed(array: Any, spec: PartitionSpec) -> jax.Array:
        array = np.asarray(array)
        return jax.make_array_from_callback(
            array.shape, NamedSharding(mesh, spec), array.__getitem__
        )

    shared = jax.tree.map(lambda leaf: placed(leaf, whole), shared)

    @broadcasting
    def run(rows: Rows) -> np.ndarray:
        size = len(next(iter(rows.values())))
        padded = {k: np.pad(v, (0, -size % mesh.size), mode="edge") for k, v in rows.items()}
        result = compiled(shared, {name: placed(column, split) for name, column in padded.items()})
        return np.asarray(result.addressable_data(0))[:size]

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
