"""Runs a function over many rows: in chunks, on every device of every host, and resumably."""

import hashlib
import json
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprop.errors import InputError
from jaxprop.storage import PathLike, atomically, plain, prepare_folder, read_json, write_json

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
    return (
        array if jax.process_count() == 1 else np.array(multihost_utils.broadcast_one_to_all(array))
    )


class Checkpoints:
    """A scan's finished chunks, in a folder. Only the first process touches it."""

    def __init__(self, folder: PathLike | None, identity: dict[str, Any], overwrite: bool) -> None:
        self.folder = None if folder is None or jax.process_index() else Path(folder)
        fingerprint = hashlib.sha256(
            json.dumps(plain(identity), sort_keys=True).encode()
        ).hexdigest()
        self.header = identity | {"fingerprint": fingerprint}
        self.finished, refusal = False, None
        try:
            if self.folder:
                self._open(self.folder, overwrite)
        except InputError as error:
            refusal = error
        # The other processes must stop as well, or they would wait for ever.
        if from_first_host(np.array([refusal is not None], np.int32))[0]:
            raise refusal or InputError("the first process refused the scan's folder")

    def _open(self, folder: Path, overwrite: bool) -> None:
        if (folder / "scan.json").is_file() and not overwrite:
            with read_json(folder / "scan.json", "scan") as stored:
                changed = [key for key in self.header if stored.get(key) != plain(self.header[key])]
                self.finished = stored["finished"]
            if changed:
                raise InputError(
                    f"{folder} holds a scan whose {changed[0]} differs, so it cannot be resumed; "
                    "choose another folder, or pass --overwrite (overwrite=True in Python)"
                )
            prepare_folder(folder, (), overwrite)
            return
        prepare_folder(folder, ("scan.json", "scan.npz"), overwrite)
        self.clear()
        write_json(folder / "scan.json", "scan", self.header | {"finished": False})

    def _chunks(self) -> Path:
        assert self.folder is not None
        return self.folder / f"chunks-{self.header['fingerprint'][:12]}"

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Fill `values` from the stored chunks; tell which rows that covered."""
        done = np.zeros(len(values), np.int32)
        for path in self._chunks().glob("[0-9]*.npy") if self.folder else ():
            try:
                chunk, start = np.load(path), int(path.stem)
                values[start : start + len(chunk)] = chunk
            except (ValueError, EOFError):
                continue  # a damaged chunk is computed again
            done[start : start + len(chunk)] = 1
        return done

    def store(self, start: int, chunk: np.ndarray) -> None:
        if self.folder:
            with atomically(self._chunks() / f"{start}.npy") as partial:
                np.save(partial, chunk)

    def clear(self) -> None:
        if self.folder:
            shutil.rmtree(self._chunks(), ignore_errors=True)
