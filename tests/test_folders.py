"""A folder holds one run, and a user's own files stay."""

import dataclasses
import shutil

import pytest
from paths import STORED

import jaxprop as jp
from jaxprop.folders import make_way_for_fit, make_way_for_scan

FIT = ("result.json", "model.csv")
FIGURES = ("fit.png", "fit.pdf")
# A user's files, under names that jaxprop also uses.
MINE = {"notes.txt", "map.csv", "map.png", "ranking.csv", "spectrum.csv", "scan.png"}


def names_in(folder):
    return {path.name for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    """A fit with its profiles and chains."""
    for name in ("result.json", "profiles.json", "chains.nc"):
        shutil.copy(STORED / name, tmp_path)
    for name in ("model.csv", *FIGURES, "profiles.png", "corner.png", *MINE):
        (tmp_path / name).write_text("text")
    return tmp_path


def test_an_earlier_run_moves_aside_whole(folder):
    earlier = names_in(folder) - MINE
    with pytest.warns(UserWarning, match="profiles.json.*chains.nc.*earlier-run-1"):
        make_way_for_fit(folder, True, now=FIT, later=FIGURES)
    assert names_in(folder) == MINE | {"earlier-run-1"}
    assert names_in(folder / "earlier-run-1") == earlier


def test_what_is_to_be_replaced_goes_at_once(folder):
    later = (*FIGURES, "profiles.json", "profiles.png", "chains.nc", "corner.png")
    make_way_for_fit(folder, True, now=FIT, later=later)
    assert names_in(folder) == MINE | set(FIT)


def test_nothing_moves_without_overwrite(folder):
    before = names_in(folder)
    with pytest.warns(UserWarning, match="also holds result.json.*another run"):
        make_way_for_fit(folder, False, now=(), later=["population.json"])
    with pytest.warns(UserWarning, match="also holds result.json.*another run"):
        make_way_for_scan(folder)
    assert names_in(folder) == before


def test_saving_from_python_moves_only_another_fits_files(folder):
    before, result = names_in(folder), jp.load_result(folder)
    result.save(folder, overwrite=True)
    assert names_in(folder) == before
    other = dataclasses.replace(result, values=result.values | {"r_star": 70.0})
    with pytest.warns(UserWarning, match="earlier run"):
        other.save(folder, overwrite=True)
    assert names_in(folder) == MINE | {*FIT, "earlier-run-1"}


def test_a_new_scan_leaves_nothing_of_the_old_one(tmp_path):
    shutil.copytree(STORED / "unfinished-map", tmp_path, dirs_exist_ok=True)
    for name in ("scan.csv", "chunks-of-mine", "notes.txt"):
        (tmp_path / name).write_text("text")
    make_way_for_scan(tmp_path)
    assert names_in(tmp_path) == {"chunks-of-mine", "notes.txt"}
