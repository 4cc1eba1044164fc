"""A folder holds one run, and a user's own files stay."""

import dataclasses
import errno
import itertools
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from paths import DATA, ROOT, STORED

import jaxprop as jp
from jaxprop.inference.checkpoints import ChainStore, ScanStore
from jaxprop.runtime.claims import LOCK_FILE
from jaxprop.runtime.folders import new_run, prepare_folder

FIT = ("result.json", "model.csv")
FIGURES = ("fit.png", "fit.pdf")
# A user's files, under names that jaxprop also uses.
MINE = {"notes.txt", "map.csv", "map.png", "ranking.csv", "spectrum.csv", "scan.png"}


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.name != LOCK_FILE]
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def write_run(folder, overwrite, names):
    with new_run(folder, "fit", overwrite) as new:
        for name in names:
            (new / name).write_text("new")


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
        write_run(folder, True, FIT + FIGURES)
    assert names_in(folder) == MINE | {"earlier-run-1", *FIT, *FIGURES}
    assert names_in(folder / "earlier-run-1") == earlier


def test_a_run_that_is_replaced_whole_leaves_nothing(folder):
    names = names_in(folder) - MINE
    write_run(folder, True, names)
    assert contents(folder) == dict.fromkeys(MINE, b"text") | dict.fromkeys(names, b"new")


def test_nothing_moves_without_overwrite(folder, geminga):
    before = contents(folder)
    with pytest.warns(UserWarning, match="also holds result.json.*another run"):
        write_run(folder, False, ["population.json"])
    with pytest.warns(UserWarning, match="also holds result.json.*another run"):
        jp.scan(geminga, {"r_star": [50.0]}, energy=[100.0], out=folder)
    with pytest.raises(jp.InputError, match="exists"):
        write_run(folder, False, FIT)
    assert contents(folder).items() >= before.items()


@pytest.mark.filterwarnings("ignore:.*earlier run")
@pytest.mark.parametrize("is_kill", [False, True])
def test_a_stop_at_any_rename_leaves_one_whole_run(folder, tmp_path_factory, monkeypatch, is_kill):
    rename, before = Path.rename, contents(folder)
    for step in itertools.count():
        copy = shutil.copytree(folder, tmp_path_factory.mktemp("run"), dirs_exist_ok=True)
        calls, at_the_stop = itertools.count(-step), copy.with_name(f"{copy.name}-killed")

        def failing(source, target, calls=calls, copy=copy, at_the_stop=at_the_stop):
            if next(calls) == 0:
                shutil.copytree(copy, at_the_stop)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(source))
            return rename(source, target)

        with monkeypatch.context() as patch, suppress(OSError):
            patch.setattr(Path, "rename", failing)
            write_run(copy, True, FIT + FIGURES)
        if not at_the_stop.exists():
            break
        left = at_the_stop if is_kill else copy
        in_view = {
            (left / name).read_bytes() == b"new" for name in names_in(left) & {*FIT, *FIGURES}
        }
        assert len(in_view) < 2
        prepare_folder(left, (), overwrite=False)
        after = {name: data for name, data in contents(left).items() if ".partial" not in name}
        moved = {f"earlier-run-1/{name}": before[name] for name in before.keys() - MINE}
        whole = dict.fromkeys(MINE, b"text") | dict.fromkeys(FIT + FIGURES, b"new") | moved
        assert after in (before, whole)
    assert step > 10


def test_saving_from_python_moves_only_another_fits_files(folder):
    before, result = names_in(folder), jp.load_result(folder)
    result.save(folder, overwrite=True)
    assert names_in(folder) == before
    other = dataclasses.replace(result, values=result.values | {"r_star": 70.0})
    with pytest.warns(UserWarning, match="earlier run"):
        other.save(folder, overwrite=True)
    assert names_in(folder) == MINE | {*FIT, "earlier-run-1"}


def test_a_new_scan_leaves_nothing_of_the_old_one(tmp_path, geminga):
    shutil.copytree(STORED / "unfinished-map", tmp_path, dirs_exist_ok=True)
    for name in ("scan.csv", "chunks-of-mine", "notes.txt"):
        (tmp_path / name).write_text("text")
    jp.scan(geminga, {"r_star": [50.0]}, energy=[100.0], out=tmp_path, overwrite=True)
    assert names_in(tmp_path) == {"chunks-of-mine", "notes.txt", "scan.json", "scan.npz"}


def test_a_stopped_scan_leaves_the_old_one_and_resumes(tmp_path, geminga, monkeypatch):
    def scan(radii, **options):
        options |= {"energy": [100.0], "out": tmp_path, "chunk_size": 1}
        return jp.scan(geminga, {"r_star": radii}, **options)

    def store_once(self, start, chunk):
        starts.append(start)
        if len(starts) == 2:
            raise KeyboardInterrupt
        store(self, start, chunk)

    scan([50.0])
    before, starts, store = contents(tmp_path), [], ScanStore.store
    monkeypatch.setattr(ScanStore, "store", store_once)
    with pytest.raises(KeyboardInterrupt):
        scan([60.0, 70.0], overwrite=True)
    assert contents(tmp_path).items() > before.items()
    assert scan([60.0, 70.0]).flux.shape == jp.load_scan(tmp_path).flux.shape == (2, 1)
    assert (starts, names_in(tmp_path)) == ([0, 1, 1], {"scan.json", "scan.npz"})


SMALL_HALO = ("halo", "--band=1e3,2e3", "--pixel=5", "--energy=1e3,1e4")
FEW_DRAWS = ("sample", "--fix=spectral_index", "--chains=2", "--warmup=20", "--draws=10")
COMMANDS = [
    (("fit", "--starts=1", "--no-intervals"), "--fix=r_star=70"),
    (("simulate",), "--seed=1"),
    (
        ("compare", "--no-intervals", ROOT / "fits/geminga-ams02"),
        ROOT / "fits/geminga-ams02-comoving",
    ),
    (("scan", "--grid=r_star=50", "--energy=100"), "--set=age=2e5"),
    *(
        pytest.param(*case, marks=pytest.mark.slow(optimise=False))
        for case in [
            (("profile", "--starts=1", "-p", "efficiency"), "--fix=r_star=70"),
            (("population", DATA / "two_pulsars.csv"), "--set=r_star=70"),
            (
                ("population", DATA / "two_pulsars.csv", "--fit", "--no-intervals"),
                "--fix=r_star=70",
            ),
            (SMALL_HALO, "--set=age=2e5"),
            (FEW_DRAWS, "--seed=1"),
        ]
    ),
]


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(("command", "change"), COMMANDS)
def test_a_full_disk_leaves_the_earlier_run(cli, monkeypatch, command, change):
    assert cli(*command, "--out=run")[0] in (0, 3)
    before, replace, written = contents(Path("run")), Path.replace, set()

    def fail_at_the_last_file(source, target):
        written.add(target.name)
        if written >= before.keys():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fail_at_the_last_file)
        status, _, errors = cli(*command, change, "--out=run", "--overwrite")
    assert status == 2
    assert re.fullmatch(r"error: run.[\w.-]+: No space left on device", errors.splitlines()[-1])
    kept = {name: data for name, data in contents(Path("run")).items() if "unfinished" not in name}
    assert kept == before
    assert cli(*command, change, "--out=run", "--overwrite")[0] in (0, 3)
    assert contents(Path("run")).keys() == before.keys()
    assert contents(Path("run")) != before


@pytest.mark.slow(optimise=False)
def test_a_sampler_stopped_at_its_figures_gives_them_without_sampling_again(cli, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxprop.plots.parameter_space.plot_corner", None)
        with pytest.raises(TypeError):
            cli(*FEW_DRAWS, "--out=run")
    monkeypatch.setattr(ChainStore, "write", None)
    assert cli(*FEW_DRAWS, "--out=run")[0] == 3
    assert names_in(Path("run")) == {
        *FIT,
        *FIGURES,
        "chains.nc",
        "summary.csv",
        "corner.png",
        "posterior.png",
    }


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (("halo", "--energy=1:1e5:20000:log", "--pixel=5"), "20000 energies is over"),
        (("halo", "--energy=1:1e5:900:log", "--pixel=0.05"), "voxels is over"),
        (("sample", "--draws=2000000"), "draws must be"),
    ],
)
def test_limits_are_checked_before_any_work(cli, monkeypatch, command, message):
    monkeypatch.setattr("jaxprop.cli.halo_files.write_halo", None)
    monkeypatch.setattr("jaxprop.cli.fit.resumable_fit", None)
    status, _, errors = cli(*command, "--out=run")
    assert (status, message in errors, Path("run").exists()) == (2, True, False)
