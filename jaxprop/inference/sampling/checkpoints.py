"""A sampler's unfinished chains, in a folder, so that it can resume."""

import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from jaxprop.config.describe import versions
from jaxprop.errors import InputError, import_extra
from jaxprop.folders import UNFINISHED_CHAINS
from jaxprop.inference.fitting.result import FitResult
from jaxprop.model.population import shared_model
from jaxprop.storage import PathLike, atomically, plain, read_json, write_json

_SECONDS_BETWEEN_WRITES = 2.0
_MOST_TIME_WRITING = 0.05  # as a share of all; long chains are written less often


class ChainStore:
    """Named lists of arrays in `folder`/unfinished-chains. With no folder, it keeps nothing.

    Attributes:
        resumes: whether the folder holds unfinished chains of this very run.
    """

    def __init__(
        self, folder: PathLike | None, result: FitResult, settings: dict[str, int], overwrite: bool
    ) -> None:
        self.folder = None if folder is None else Path(folder) / UNFINISHED_CHAINS
        shared = shared_model(result.analysis.model)
        self.identity = settings | {
            "config": result.config,
            "diffusion": shared.diffusion.fingerprint(shared),
            "precision": versions()["precision"],
            # Its state is stored as it is.
            "NumPyro version": import_extra("numpyro", "sample").__version__,
        }
        self._due: dict[str, float] = {}
        try:
            self.resumes = self._holds_this_run()
        except InputError:
            if not overwrite:
                raise
            self.resumes = False

    def _holds_this_run(self) -> bool:
        if self.folder is None or not (self.folder / "sampling.json").is_file():
            return False
        with read_json(self.folder / "sampling.json", "sampling") as stored:
            changed = [key for key, own in plain(self.identity).items() if stored.get(key) != own]
        if changed:
            raise InputError(
                f"{self.folder.parent} holds unfinished chains that differ in their {changed[0]}, "
                "so they cannot be resumed; choose another folder, or pass --overwrite "
                "(overwrite=True in Python)"
            )
        return True

    def open(self) -> None:
        if self.folder and not self.resumes:
            self.clear()
            write_json(self.folder / "sampling.json", "sampling", self.identity)

    def read(self, name: str) -> list[np.ndarray] | None:
        """None if nothing is stored under this name, or it is damaged."""
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{name}.npz") as file:
                return [file[f"arr_{place}"] for place in range(len(file.files))]
        except (OSError, ValueError, EOFError, KeyError, BadZipFile):
            return None

    def is_due(self, name: str) -> bool:
        return self.folder is not None and time.monotonic() >= self._due.get(name, 0)

    def write(self, name: str, arrays: Sequence[np.ndarray]) -> None:
        if self.folder is None:
            return
        began = time.monotonic()
        with atomically(self.folder / f"{name}.npz") as partial:
            np.savez(partial, *arrays)
        pause = max(_SECONDS_BETWEEN_WRITES, (time.monotonic() - began) / _MOST_TIME_WRITING)
        self._due[name] = began + pause

    def forget(self) -> None:
        """Drop the arrays, but go on being this run's store."""
        for path in self.folder.glob("*.npz") if self.folder else ():
            path.unlink()

    def clear(self) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)
