"""A scan's finished chunks, in a folder, so that it can resume."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxprop.config.describe import versions
from jaxprop.errors import InputError
from jaxprop.folders import make_way_for_scan
from jaxprop.inference.scanning.chunks import digest_of, from_first_host
from jaxprop.storage import PathLike, atomically, plain, prepare_folder, read_json, write_json


def _agree(stored: Any, current: Any) -> bool:
    """Equal, but for the rounding of a number that was derived in another way.

    A reader's description of its data is left out, as its wording may change.
    """
    if isinstance(stored, dict) and isinstance(current, dict):
        keys = stored.keys() - {"description"}
        same_keys = keys == current.keys() - {"description"}
        return same_keys and all(_agree(stored[key], current[key]) for key in keys)
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(_agree, stored, current))
    if isinstance(stored, float) and isinstance(current, float):
        return abs(stored - current) <= 1e-14 * abs(current)
    return stored == current


class Checkpoints:
    """Only the first process touches the folder.

    `identity` is all that decides the scan's numbers. A stored scan also counts as the same if it
    has the `equivalent` entries in their place.

    Attributes:
        finished: whether the folder holds this scan's result already.
        stored: the header of the scan that is being resumed, if one is.
    """

    def __init__(
        self,
        folder: PathLike | None,
        identity: dict[str, Any],
        equivalent: Mapping[str, Any],
        overwrite: bool,
    ) -> None:
        self.folder = None if folder is None or jax.process_index() else Path(folder)
        self._spellings = [plain(identity), plain(identity | dict(equivalent))]
        self.header = identity | {"fingerprint": digest_of(identity).hex()}
        self.finished, refusal = False, None
        self.stored: dict[str, Any] | None = None
        try:
            if self.folder:
                self._open(self.folder, overwrite)
        except InputError as error:
            refusal = error
        # The other processes must stop as well, or they would wait for ever.
        if from_first_host(np.array([refusal is not None], np.int32))[0]:
            raise refusal or InputError("the first process refused the scan's folder")

    def _open(self, folder: Path, overwrite: bool) -> None:
        try:
            stored = self._same_scan_in(folder)
        except InputError:
            if not overwrite:
                raise
            stored = None
        # `overwrite` replaces another scan, or this one's result, but never its unfinished work.
        if stored and not (overwrite and stored["finished"]):
            prepare_folder(folder, (), overwrite)
            self.stored, self.finished = stored, stored["finished"]
            self.header["fingerprint"] = stored["fingerprint"]
            return
        prepare_folder(folder, ("scan.json", "scan.npz"), overwrite)
        make_way_for_scan(folder)
        self.clear()
        write_json(folder / "scan.json", "scan", self.header | {"finished": False} | versions())

    def _same_scan_in(self, folder: Path) -> dict[str, Any] | None:
        if not (folder / "scan.json").is_file():
            return None
        with read_json(folder / "scan.json", "scan") as stored:
            changed = [
                key
                for key in self._spellings[0]
                if not any(_agree(stored.get(key), own[key]) for own in self._spellings)
            ]
            # The fingerprint names a folder, so it must be no more than that.
            bytes.fromhex(stored["fingerprint"])
            stored["finished"] = bool(stored["finished"])
        if changed:
            raise InputError(
                f"{folder} holds a scan whose {changed[0]} differs, so it cannot be resumed; "
                "choose another folder, or pass --overwrite (overwrite=True in Python)"
            )
        return stored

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
