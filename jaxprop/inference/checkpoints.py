"""The unfinished work of a fit, a scan or a sampler, in a folder, so that it can resume."""

import hashlib
import io
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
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
from jaxprop.inference.own_code import OWN_CODE, gives_the_same, own_code_in
from jaxprop.inference.result import FitResult
from jaxprop.runtime import folders, storage
from jaxprop.runtime.claims import claimed
from jaxprop.runtime.parallel import digest_of, from_first_host
from jaxprop.typing import Entries, Json, Number

_SECONDS_BETWEEN_WRITES = 2.0
_MAX_TIME_WRITING = 0.05  # as a fraction of all; long chains are written less often


_FORMER_DEFAULTS = (
    "it was begun with an earlier release's defaults, so add --set losses=SchlickeiserRuppel and "
    "any other setting that docs/upgrading.md lists; or "
)
_CHECKSUM_MARK = b"jaxprop-sha256"


def _is_same(key: str, stored: Json, current: Json) -> bool:
    if key == OWN_CODE:  # which releases up to 0.3.0 did not store
        return stored is None or gives_the_same(stored, current)
    return same_settings(stored, current)


class CheckpointStore:
    """Arrays in a `directory`, and a header with the `identity` of the run that they belong to.

    With no folder, it keeps nothing. Each file ends in a checksum of its run, name and content.

    Attributes:
        stored: the header of the same run, if the folder holds one; else None.
        header: the file of this run's header, which is never that of another unfinished run.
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
        self.header = header and self._place(header, older, overwrite)

    @property
    def run(self) -> str:
        """What tells this run's files from another's; empty if it was begun with no checksums."""
        return str(self.stored.get("run", "")) if self.stored else digest_of(self.identity).hex()

    def _beside(self, header: Path) -> Path:
        """Where a run keeps its header if another one has `header`; with * for its own part."""
        return Path(folders.REPLACING + "work", header.name)

    def _place(self, header: Path, older: Sequence[Entries], overwrite: bool) -> Path:
        """The header of the same run, or else a free place. Other work stays until this is done."""
        pattern = self._beside(header).as_posix()
        for waiting in sorted(header.parent.glob(pattern)):
            self._look_for(waiting, older, overwrite=True)
            if self.stored:
                return waiting
        self._look_for(header, older, overwrite)
        if self.stored or not header.is_file():
            return header
        return header.parent / pattern.replace("*", self.run[:12])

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
            changed = [k for k, v in current.items() if not _is_same(k, stored.get(k), v)]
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
            raw = (self.directory / name).read_bytes()
            content = raw.rpartition(_CHECKSUM_MARK)[0] or raw
            if (self.run or content != raw) and raw != self._signed(name, content):
                return None
            loaded = np.load(io.BytesIO(content))
            if name.endswith(".npy"):
                return loaded
            return [loaded[f"arr_{index}"] for index in range(len(loaded.files))]
        except (OSError, ValueError, EOFError, KeyError, BadZipFile):
            return None

    def _save(self, name: str, *arrays: np.ndarray) -> None:
        if self.directory:
            save: Any = np.save if name.endswith(".npy") else np.savez
            save(content := io.BytesIO(), *arrays)
            with storage.atomically(self.directory / name) as partial:
                partial.write_bytes(self._signed(name, content.getvalue()))

    def _signed(self, name: str, content: bytes) -> bytes:
        checksum = hashlib.sha256(f"{self.run} {name} ".encode() + content)
        return content + _CHECKSUM_MARK + checksum.digest()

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
        path = None if folder is None else Path(folder) / folders.UNFINISHED_FIT
        self.points: list[np.ndarray | None] = [None] * starts
        self._space = space
        self._due: float | None = None
        super().__init__(path, identity | {"number of starts": starts}, overwrite, older)
        if self.stored:
            self.points = self.stored["points"]
        self.is_written = bool(self.stored)

    def _beside(self, header: Path) -> Path:
        return Path(folders.REPLACING + header.name)

    def _same_run(self, header: Path, current: Entries, older: Sequence[Entries]) -> Entries:
        stored = super()._same_run(header, current, older)
        with storage.read_json(header, self.kind):
            if not len(self.points) <= len(stored["points"]) <= 2 * len(self.points):
                raise ValueError("it holds another number of points")
            points = list(map(self._checked, stored["points"]))
            if stored.get("checksum", actual := digest_of(points).hex()) != actual:
                raise ValueError("its points do not match their checksum")
            return stored | {"points": points}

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
        elif self.header and now >= self._due:
            content = {"points": self.points, "checksum": digest_of(self.points).hex()}
            storage.write_json(self.header, self.kind, self.identity | content)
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
        claims: ExitStack,
    ) -> None:
        """The folder is this scan's until `claims` is closed."""
        self.folder = None if folder is None or jax.process_index() else Path(folder)
        self.about = identity | {"fingerprint": digest_of(identity).hex()}
        self.finished, refused = False, None
        try:
            super().__init__(None, identity, overwrite)
            if self.folder:
                claims.enter_context(claimed(self.folder))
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
        work = self._place(folder / folders.UNFINISHED_SCAN / "scan.json", older, True).parent
        if not self.stored:
            self._look_for(folder / "scan.json", older, overwrite)
            # `overwrite` replaces another scan or this one's result, but not its unfinished work.
            if self.stored and overwrite and self.stored["finished"]:
                self.stored = None
            if self.stored or not (folder / "scan.json").exists():
                work = folder
        if self.stored:
            self.finished = self.stored["finished"]
            self.about["fingerprint"] = self.stored["fingerprint"]
        self.directory = work / f"chunks-{self.about['fingerprint'][:12]}"
        folders.prepare_folder(folder, () if self.stored else ("scan.json", "scan.npz"), overwrite)
        if not self.stored:
            self.clear()
            unfinished = self.about | {"run": self.run, "finished": False} | versions()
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
            with suppress(ValueError, TypeError, IndexError):  # a damaged chunk is computed again
                rows = slice(int(path.stem), int(path.stem) + len(chunk))
                # With no checksum, a zero may be a damaged byte, so its row is computed again.
                values[rows], done[rows] = chunk, bool(self.run) | (chunk[:, 0] != 0)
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
        settings: Entries,
        overwrite: bool,
    ) -> None:
        identity = settings | describe_run(result.analysis) | {"config": result.config}
        # Its state is stored as it is.
        identity["NumPyro version"] = import_extra("numpyro", "sample").__version__
        older = older_configs(result.config, result.analysis, result.free)
        header = (
            None if folder is None else Path(folder, folders.UNFINISHED_CHAINS, "sampling.json")
        )
        identity |= own_code_in(result.analysis.likelihood) if header else {}
        super().__init__(header, identity, overwrite, older)
        self.directory = self.header and self.header.parent
        self._due: dict[str, float] = {}

    def open(self) -> None:
        if self.header and not self.stored:
            self.forget()
            storage.write_json(self.header, self.kind, self.identity | {"run": self.run})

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
