"""One run to a folder: its files take the place of an earlier run's all together, or not at all.

No file of an earlier run may pass for part of a later one. A file counts as jaxprop's only beside
one whose content says so; a user's own files always stay.
"""

import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, listed
from jaxprop.runtime.claims import FolderInUseError, claimed

UNFINISHED_CHAINS, UNFINISHED_SCAN = "unfinished-chains", "unfinished-scan"
UNFINISHED_FIT = "unfinished-fit.json"
REPLACING = "replacing-*-"  # before the name of work that waits beside another run's
_HEAD_BYTES = 1_000_000


class _Output(NamedTuple):
    """Files that are written together. One of them holds a signature near its start."""

    signed: str
    signature: bytes
    others: tuple[str, ...]

    def found_in(self, folder: Path) -> list[str]:
        try:
            with (folder / self.signed).open("rb") as file:
                is_ours = self.signature in file.read(_HEAD_BYTES)
        except OSError:
            is_ours = False
        if not is_ours:
            return []
        return [name for name in (self.signed, *self.others) if (folder / name).is_file()]


_FIT = _Output("result.json", b'"jaxprop-fit"', ("model.csv",))
_FIT_FIGURES = ("fit.png", "fit.pdf")
_PROFILES = _Output("profiles.json", b'"jaxprop-profiles"', ("profiles.png",))
_MAP = _Output("map.csv", b",chi2", ("map.png",))
_CHAINS = _Output("chains.nc", b"jaxprop-chains", ("summary.csv", "corner.png", "posterior.png"))
_DRAWS = _Output(f"{UNFINISHED_CHAINS}/sampling.json", b'"jaxprop-sampling"', ())
_POPULATION = _Output(
    "ranking.csv",
    b"name,share,",
    ("skipped.csv", "spectrum.csv", "population.png", "population.json"),
)
_SCAN = _Output("scan.json", b'"jaxprop-scan"', ("scan.npz", "scan.csv", "scan.png"))
_HALO_STEMS = ("halo-spectrum", "halo-profiles", "halo-maps")
HALO_FILES = tuple(f"{stem}.{kind}" for stem in _HALO_STEMS for kind in ("csv", "png"))
HALO_FILES += ("halo.fits", "halo-astromodels.fits", "halo-astromodels-wrapped.fits", "halo.json")
_HALO = _Output("halo.json", b'"jaxprop-halo"', HALO_FILES[:-1])


def files_of_a_fit(folder: Path) -> list[str]:
    """A fit or a population, and what was derived from it."""
    fit, profiles = _FIT.found_in(folder), _PROFILES.found_in(folder)
    found = fit + profiles + _CHAINS.found_in(folder) + _POPULATION.found_in(folder)
    # A lone fit.png is more likely a user's own, beside a result saved from Python.
    if fit and all((folder / name).is_file() for name in _FIT_FIGURES):
        found += _FIT_FIGURES
    if profiles:
        found += _MAP.found_in(folder)
    if _DRAWS.found_in(folder):
        found.append(UNFINISHED_CHAINS)
    return found


def unfinished_fits(folder: Path) -> list[str]:
    """The usual file, and those of the fits that were to replace it."""
    return [UNFINISHED_FIT, *sorted(p.name for p in folder.glob(REPLACING + UNFINISHED_FIT))]


def files_of_chains(folder: Path) -> list[str]:
    return _CHAINS.found_in(folder)


def files_of_a_scan(folder: Path) -> list[str]:
    return _SCAN.found_in(folder)


def prepare_folder(folder: str | os.PathLike[str], names: Iterable[str], overwrite: bool) -> Path:
    """Check, before any work, that files of these `names` can be written without loss."""
    folder = Path(folder)
    finish_replacement(folder)
    for name in names:
        if (folder / name).is_dir():
            raise InputError(f"cannot write {folder / name}: it is a folder")
        if not overwrite and (folder / name).exists():
            raise InputError(
                f"{folder / name} exists; choose another place, or pass --overwrite "
                "(overwrite=True in Python)"
            )
    # Probing the nearest existing parent leaves no empty folder behind if the work then fails.
    parent = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=parent).close()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error
    return folder


_EARLIER_RUNS = {"fit": files_of_a_fit, "halo": _HALO.found_in}
# A run that is written whole waits under this name, while its files are moved into place.
_COMPLETE = ".jaxprop-replacing"


@contextmanager
def new_run(
    folder: Path,
    kind: str,
    overwrite: bool,
    *,
    extends: bool = False,
    obsolete: Collection[str] = (),
) -> Iterator[Path]:
    """Give an empty folder, whose files move to `folder` once all are written.

    With `overwrite`, an earlier run of this `kind` that the new one replaces whole is removed. One
    that has other files moves, whole, to a subfolder. If the new files only `extend` the run that
    is there, it stays. The `obsolete` files and folders are removed at the same time.
    """
    with claimed(folder):
        work = Path(tempfile.mkdtemp(prefix=f".partial-{kind}-", dir=folder))
        try:
            for name in ("new", "old"):
                (work / name).mkdir()
            yield work / "new"
            earlier = [] if extends or kind not in _EARLIER_RUNS else _EARLIER_RUNS[kind](folder)
            _replace(folder, work, overwrite, [n for n in earlier if n not in obsolete], obsolete)
        except OSError as error:
            if error.filename is None or str(work) not in str(error.filename):
                raise
            named = str(folder / Path(error.filename).name)
            raise OSError(error.errno, error.strerror, named) from error
        finally:
            shutil.rmtree(work, ignore_errors=True)
        for killed in folder.glob(f".partial-{kind}-*"):
            shutil.rmtree(killed, ignore_errors=True)
    if kind == "fit" and not extends and _SCAN.found_in(folder):
        warn(f"{folder} also holds a scan, which is another run; scan.json has its settings.")


def _replace(
    folder: Path, work: Path, overwrite: bool, earlier: list[str], obsolete: Collection[str]
) -> None:
    names = os.listdir(work / "new")
    prepare_folder(folder, names, overwrite)
    left_over = [name for name in earlier if name not in names]
    aside = None
    if left_over and overwrite:
        numbered = (f"earlier-run-{number}" for number in itertools.count(1))
        aside = next(name for name in numbered if not os.path.lexists(folder / name))
        (work / aside).mkdir()
    old = dict.fromkeys([*names, *obsolete], "old") | dict.fromkeys(earlier if aside else (), aside)
    plan = {"old": {n: to for n, to in old.items() if os.path.lexists(folder / n)}, "new": names}
    (work / "plan.json").write_text(json.dumps(plan | {"aside": aside}), encoding="utf-8")
    work.rename(folder / _COMPLETE)
    moves = _planned_moves(folder)
    try:
        for source, target in moves:
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves):
            if not os.path.lexists(source):
                target.rename(source)
        (folder / _COMPLETE).rename(work)
        raise
    (folder / _COMPLETE).rename(work)
    if aside:
        held = f"{folder} held {listed(left_over)} of an earlier run"
        warn(f"{held}, which is now in {folder / aside}.")
    elif left_over:
        warn(f"{folder} also holds {listed(left_over)}, from another run.")


def _planned_moves(folder: Path) -> list[tuple[Path, Path]]:
    """All old files leave before a new one comes, and the JSON files leave first and come last.

    So even a kill between two renames mixes nothing, and leaves no run that seems whole.
    """
    work = folder / _COMPLETE
    plan = json.loads((work / "plan.json").read_bytes())
    aside = [plan["aside"]] if plan["aside"] else []
    for name in (*plan["old"], *plan["old"].values(), *plan["new"], *aside):
        if Path(name).name != name or name == "..":
            raise ValueError(f"{name!r} is no file name")
    old = sorted(plan["old"], key=lambda name: not name.endswith(".json"))
    new = sorted(plan["new"], key=lambda name: name.endswith(".json"))
    moves = [(folder / name, work / plan["old"][name] / name) for name in old]
    moves += [(work / "new" / name, folder / name) for name in new]
    return moves + [(work / name, folder / name) for name in aside]


def finish_replacement(folder: Path) -> None:
    """Complete the renames of a run that was killed in the midst of them."""
    work = folder / _COMPLETE
    if not os.path.isdir(work) or work.is_symlink():
        return
    # A run that is still alive completes them itself.
    with suppress(FolderInUseError), claimed(folder):
        if not os.path.isdir(work):
            return
        try:
            moves = _planned_moves(folder)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            problem = f"{work} is damaged ({error}); it holds a run that was killed"
            raise InputError(problem) from error
        for source, target in moves:
            if os.path.lexists(source) and target.parent.is_dir() and not os.path.lexists(target):
                source.rename(target)
        shutil.rmtree(work)
