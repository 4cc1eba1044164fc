"""Keeps a folder to one run, so that no file of an earlier one passes for part of a later one.

A file counts as jaxprop's only beside one whose content says so. A user's own files stay.
"""

import itertools
import shutil
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from jaxprop.errors import listed, warn

UNFINISHED_CHAINS = "unfinished-chains"
_HEAD_BYTES = 1_000_000


class _Output(NamedTuple):
    """Files that are written together. One of them holds a mark near its start."""

    marked: str
    mark: bytes
    others: tuple[str, ...]

    def found_in(self, folder: Path) -> list[str]:
        try:
            with (folder / self.marked).open("rb") as file:
                is_ours = self.mark in file.read(_HEAD_BYTES)
        except OSError:
            is_ours = False
        if not is_ours:
            return []
        return [name for name in (self.marked, *self.others) if (folder / name).is_file()]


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


def _files_of_a_fit(folder: Path) -> list[str]:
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


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


def make_way_for_fit(
    folder: Path, overwrite: bool, *, now: Collection[str], later: Collection[str] = ()
) -> None:
    """Call this just before writing the files in `now`; those in `later` may follow.

    With `overwrite`, an earlier run that the new one replaces whole is removed. One that has
    other files moves, whole, to a subfolder.
    """
    earlier = _files_of_a_fit(folder)
    left_over = [name for name in earlier if name not in (*now, *later)]
    if left_over and not overwrite:
        warn(f"{folder} also holds {listed(left_over)}, from another run.")
    elif left_over:
        numbered = (folder / f"earlier-run-{number}" for number in itertools.count(1))
        aside = next(path for path in numbered if not path.exists())
        aside.mkdir()
        for name in earlier:
            (folder / name).rename(aside / name)
        warn(f"{folder} held {listed(left_over)} of an earlier run, which is now in {aside}.")
    elif overwrite:
        for name in set(earlier) - set(now):
            _remove(folder / name)
    if _SCAN.found_in(folder):
        warn(f"{folder} also holds a scan, which is another run; scan.json has its settings.")


def make_way_for_scan(folder: Path) -> None:
    """Remove an earlier scan, so that its tables never stand beside an unfinished new one."""
    earlier = _SCAN.found_in(folder)
    if earlier:
        chunks = folder.glob("chunks-" + "[0-9a-f]" * 12)
        for path in (*chunks, *(folder / name for name in earlier)):
            _remove(path)
    if others := _files_of_a_fit(folder):
        warn(f"{folder} also holds {listed(others)}, from another run.")
