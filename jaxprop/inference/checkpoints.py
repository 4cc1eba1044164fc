"""The unfinished work of a fit, a scan or a sampler, in a folder, so that it can resume."""

import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar
from zipfile import BadZipFile

import jax
import numpy as np

from jaxprop.analysis.space import ParameterSpace
from jaxprop.config.describe import describe_run, versions
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, import_extra, listed
from jaxprop.inference.older_runs import older_configs, same_settings
from jaxprop.inference.result import FitResult
from jaxprop.runtime import folders, storage
from jaxprop.runtime.parallel import digest_of, from_first_host
from jaxprop.typing import Entries, Json, Number

_SECONDS_BETWEEN_WRITES = 2.0
_MAX_TIME_WRITING = 0.05  # as a fraction of all; long chains are written less often


_FORMER_DEFAULTS = (
    "it was begun with an earlier release's defaults, so add --set losses=SchlickeiserRuppel and "
    "any other setting that docs/upgrading.md lists; or "
)


class CheckpointStore:
    """Arrays in a `directory`, and a header with the `identity` of the run that they belong to.

    With no folder, it keeps nothing.

    Attributes:
        stored: the header of the same run, if the folder holds one; else None.
    """

    kind: ClassVar[str]  # of the header's file
    mismatch: ClassVar[str]  # words for another run, whose setting {} differs
    directory: Path | None = None

    def __init__(
        self, header: Path | None, identity: Entries, overwrite: bool, older: Sequence[Entries] = ()
    ) -> None:
        """`older` holds the identity's config as each earlier release stored it."""
        self.identity = identity
        self.stored: Entries | None = None
        if header:
            self._look_for(header, older, overwrite)

    def _look_for(self, header: Path, older: Sequence[Entries], overwrite: bool) -> None:
        try:
            if header.is_file():
                self.stored = self._same_run(header, *storage.as_json([self.identity, older]))
        except InputError:
            if not overwrite:
                raise

    def _same_run(self, header: Path, current: Entries, older: Sequence[Entries]) -> Entries:
        with storage.read_json(header, self.kind) as stored:
            self._check_header(stored)
            changed = [k for k, v in current.items() if not same_settings(stored.get(k), v)]
            if any(same_settings(stored.get("config"), config) for config in older):
                changed = [key for key in changed if key != "config"]
        if changed:
            is_older = stored["format_version"] < storage.FORMAT_VERSION and changed[0] == "config"
            raise InputError(
                f"{header.parent} holds {self.mismatch.format(changed[0])}, so the run cannot be "
                f"resumed; {_FORMER_DEFAULTS * is_older}choose another folder, or pass --overwrite "
                "(overwrite=True in Python)"
            )
        return stored

    def _check_header(self, stored: Entries) -> None:
        """Raise if an entry beyond the identity is damaged."""

    def _load(self, name: str) -> Number:
        """The array of a .npy file, or the list of a .npz file; None if missing or damaged."""
        if self.directory is None:
            return None
        try:
            with (self.directory / name).open("rb") as file:
                loaded = np.load(file)
                if name.endswith(".npy"):
                    return loaded
                return [loaded[f"arr_{index}"] for index in range(len(loaded.files))]
        except (OSError, ValueError, EOFError, KeyError, BadZipFile):
            return None

    def _save(self, name: str, *arrays: np.ndarray) -> None:
        if self.directory:
            save: Any = np.save if name.endswith(".npy") else np.savez
            with storage.atomically(self.directory / name) as partial:
                save(partial, *arrays)

    def clear(self) -> None:
        if self.directory:
            shutil.rmtree(self.directory, ignore_errors=True)


class FitStore(CheckpointStore):
    """The best point so far of each descent of a fit, in one file. A quick fit writes nothing.

    Attributes:
        points: one for each start; None until that descent has begun.
    """

    kind, mismatch = "unfinished-fit", "an unfinished fit whose {} differs"

    def __init__(
        self,
        folder: storage.PathLike | None,
        identity: Entries,
        older: Sequence[Entries],
        space: ParameterSpace,
        starts: int,
        overwrite: bool,
    ) -> None:
        self.path = None if folder is None else Path(folder) / folders.UNFINISHED_FIT
        self.points: list[np.ndarray | None] = [None] * starts
        self._space = space
        self._due: float | None = None
        super().__init__(self.path, identity | {"number of starts": starts}, overwrite, older)
        if self.stored:
            self.points = self.stored["points"]
        self.is_written = bool(self.stored)

    def _same_run(self, header: Path, current: Entries, older: Sequence[Entries]) -> Entries:
        stored = super()._same_run(header, current, older)
        with storage.read_json(header, self.kind):
            points = zip(self.points, stored["points"], strict=True)
            return stored | {"points": [self._checked(point) for _, point in points]}

    def _checked(self, stored: Json) -> np.ndarray | None:
        if stored is None:
            return None
        point, space = np.array(stored, float), self._space
        if point.shape != space.low.shape or np.any(point != point.clip(space.low, space.high)):
            raise ValueError("a point lies outside the bounds")
        return point

    def record(self, start: int, point: np.ndarray) -> None:
        self.points[start], now = point, time.monotonic()
        if self._due is None:
            self._due = now + _SECONDS_BETWEEN_WRITES
        elif self.path and now >= self._due:
            storage.write_json(self.path, self.kind, self.identity | {"points": self.points})
            self._due, self.is_written = now + _SECONDS_BETWEEN_WRITES, True


class ScanStore(CheckpointStore):
    """A scan's finished chunks. Only the first process touches the folder.

    A scan that will replace another works in a subfolder, and leaves that one until it is done.

    Attributes:
        finished: whether the folder holds this scan's result already.
    """

    kind, mismatch = "scan", "a scan whose {} differs"

    def __init__(
        self,
        folder: storage.PathLike | None,
        identity: Entries,
        older: Sequence[Entries],
        overwrite: bool,
    ) -> None:
        self.folder = None if folder is None or jax.process_index() else Path(folder)
        self.header = identity | {"fingerprint": digest_of(identity).hex()}
        self.finished, refused = False, None
        try:
            super().__init__(None, identity, overwrite)
            if self.folder:
                self._open(self.folder, older, overwrite)
        except InputError as error:
            refused = error
        # The other processes must stop as well, or they would wait for ever.
        if from_first_host(np.array([refused is not None], np.int32))[0]:
            raise refused or InputError("the first process refused the scan's folder")

    def _check_header(self, stored: Entries) -> None:
        bytes.fromhex(stored["fingerprint"])  # it names a folder, so it must be no path
        stored["finished"] = bool(stored["finished"])

    def _open(self, folder: Path, older: Sequence[Entries], overwrite: bool) -> None:
        folders.finish_replacement(folder)
        work = folder / folders.UNFINISHED_SCAN
        self._look_for(work / "scan.json", older, overwrite=True)
        if not self.stored:
            self._look_for(folder / "scan.json", older, overwrite)
            # `overwrite` replaces another scan or this one's result, but not its unfinished work.
            if self.stored and overwrite and self.stored["finished"]:
                self.stored = None
            if self.stored or not (folder / "scan.json").exists():
                work = folder
        if self.stored:
            self.finished = self.stored["finished"]
            self.header["fingerprint"] = self.stored["fingerprint"]
        self.directory = work / f"chunks-{self.header['fingerprint'][:12]}"
        folders.prepare_folder(folder, () if self.stored else ("scan.json", "scan.npz"), overwrite)
        if not self.stored:
            if work != folder and folders.files_of_a_scan(work):
                shutil.rmtree(work)
            self.clear()
            unfinished = self.header | {"finished": False} | versions()
            storage.write_json(work / "scan.json", "scan", unfinished)
            if others := folders.files_of_a_fit(folder):
                warn(f"{folder} also holds {listed(others)}, from another run.")

    @contextmanager
    def finishing(self) -> Iterator[Path]:
        """`new_run` for the result, which takes the place of the chunks and of an earlier scan."""
        assert self.folder
        assert self.directory
        obsolete = [path.name for path in self.folder.glob("chunks-" + "[0-9a-f]" * 12)]
        if self.directory.parent != self.folder:
            obsolete += [folders.UNFINISHED_SCAN, *folders.files_of_a_scan(self.folder)]
        with folders.new_run(self.folder, "scan", overwrite=True, obsolete=obsolete) as new:
            yield new

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Fill `values` from the stored chunks, and tell which rows that covered."""
        done = np.zeros(len(values), np.int32)
        for path in self.directory.glob("[0-9]*.npy") if self.directory else ():
            chunk = self._load(path.name)
            with suppress(ValueError, TypeError):  # a damaged chunk is computed again
                rows = slice(int(path.stem), int(path.stem) + len(chunk))
                values[rows], done[rows] = chunk, 1
        return done

    def store(self, start: int, chunk: np.ndarray) -> None:
        self._save(f"{start}.npy", chunk)


class ChainStore(CheckpointStore):
    """A sampler's named lists of arrays, in `folder`/unfinished-chains."""

    kind, mismatch = "sampling", "chains that differ in their {}"

    def __init__(
        self,
        folder: storage.PathLike | None,
        result: FitResult,
        settings: dict[str, int],
        overwrite: bool,
    ) -> None:
        self.directory = None if folder is None else Path(folder) / folders.UNFINISHED_CHAINS
        identity = settings | describe_run(result.analysis) | {"config": result.config}
        # Its state is stored as it is.
        identity["NumPyro version"] = import_extra("numpyro", "sample").__version__
        older = older_configs(result.config, result.analysis, result.free)
        header = self.directory and self.directory / "sampling.json"
        super().__init__(header, identity, overwrite, older)
        self._due: dict[str, float] = {}

    def open(self) -> None:
        if self.directory and not self.stored:
            self.clear()
            storage.write_json(self.directory / "sampling.json", self.kind, self.identity)

    def read(self, name: str) -> list[np.ndarray] | None:
        return self._load(f"{name}.npz")

    def is_due(self, name: str) -> bool:
        return self.directory is not None and time.monotonic() >= self._due.get(name, 0)

    def write(self, name: str, arrays: Sequence[np.ndarray]) -> None:
        began = time.monotonic()
        self._save(f"{name}.npz", *arrays)
        pause = max(_SECONDS_BETWEEN_WRITES, (time.monotonic() - began) / _MAX_TIME_WRITING)
        self._due[name] = began + pause

    def forget(self) -> None:
        """Drop the arrays, but keep the header."""
        for path in self.directory.glob("*.npz") if self.directory else ():
            path.unlink()
