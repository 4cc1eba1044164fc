"""Runs a function over many rows, on every device of every host."""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprop.errors import InputError
from jaxprop.storage import plain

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
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).digest()


def require_same_on_all_hosts(settings: Mapping[str, Any]) -> None:
    """Each process computes its share from its own settings, so all must have the same."""
    if jax.process_count() == 1:
        return
    own = np.array([np.frombuffer(digest_of(value), np.int32) for value in settings.values()])
    everyones = np.asarray(multihost_utils.process_allgather(own))
    for place, name in enumerate(settings):
        odd = np.flatnonzero(np.any(everyones[:, place] != everyones[0, place], axis=1))
        if odd.size:
            raise InputError(
                f"the {name} of process {odd[0]} differs from that of process 0; run the same "
                "command, with the same files and version of jaxprop, on every host"
            )
