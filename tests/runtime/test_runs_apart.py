"""Runs that meet in one folder, and checkpoints that are damaged or of another run."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import click
import numpy as np
import pytest
from paths import ROOT

import jaxprop as jp
from jaxprop.cli.setup import output_folder
from jaxprop.inference.checkpoints import ChainStore, FitStore, ScanStore
from jaxprop.parts import Spectrum
from jaxprop.runtime.claims import claimed

STORED = ROOT / "fits" / "geminga-ams02"
ONE_ZONE = jp.Model(diffusion=jp.OneZone())
GRID = {"distance": np.linspace(200, 400, 6)}
HOLDS = """
import time
from jaxprop.runtime.claims import claimed
with claimed("run"):
    print("held", flush=True)
    time.sleep(100)
"""


def scanned(model, out, **options):
    return jp.scan(model, GRID, energy=[30.0], out=out, chunk_size=2, **options).flux


def stopped_scan(model, out, monkeypatch, **options):
    """With two of its three chunks stored."""
    store = ScanStore.store

    def store_two(self, start, chunk):
        if start == 4:
            raise KeyboardInterrupt
        store(self, start, chunk)

    with monkeypatch.context() as patch:
        patch.setattr(ScanStore, "store", store_two)
        with pytest.raises(KeyboardInterrupt):
            scanned(model, out, **options)


def test_a_folder_in_use_is_refused_until_its_run_is_killed(cli, spawn, tmp_path):
    holder, folder = spawn("-c", HOLDS), tmp_path / "run"
    assert holder.stdout.readline() == "held\n"
    for command in ("fit", "profile", "sample", "scan", "halo", "simulate", "paper"):
        status, _, error = cli(command, "--out=run", "--overwrite")
        assert (status, "in use by another run" in error) == (2, True), command
    result = jp.load_result(STORED)
    calls = [
        lambda: result.save(folder),
        lambda: jp.fit(out=folder),
        lambda: jp.sample(result, out=folder),
        lambda: scanned(ONE_ZONE, folder),
    ]
    for call in calls:
        with pytest.raises(jp.InputError, match="in use by another run"):
            call()
    holder.kill()
    holder.wait()
    result.save(folder)
    assert sorted(path.name for path in folder.iterdir()) == ["model.csv", "result.json"]


@pytest.mark.parametrize("overwrite", [False, True])
def test_commands_with_no_out_take_different_folders(tmp_path, monkeypatch, overwrite):
    monkeypatch.chdir(tmp_path)

    def second():
        with click.Context(click.Command("fit")):
            return output_folder(None, "fit", (), overwrite).name

    with claimed("jaxprop-fit"), ThreadPoolExecutor(1) as pool:
        assert pool.submit(second).result() == "jaxprop-fit-2"
    assert not list(tmp_path.iterdir())


def test_chains_stay_until_their_replacement_is_whole_and_never_mix(tmp_path):
    def opened(seed, overwrite=False):
        store = ChainStore(tmp_path, jp.load_result(STORED), {"seed": seed}, overwrite)
        store.open()
        return store

    for seed in range(3):
        opened(seed, overwrite=True).write("chain-0", [np.array(seed)])
    assert [opened(seed).read("chain-0") for seed in range(3)] == [[0], [1], [2]]
    shutil.copy(opened(1).directory / "chain-0.npz", opened(0).directory)
    shutil.copy(opened(1).directory / "chain-0.npz", opened(1).directory / "chain-1.npz")
    assert (opened(0).read("chain-0"), opened(1).read("chain-1")) == (None, None)


def test_so_do_a_fits_points(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxprop.inference.checkpoints._SECONDS_BETWEEN_WRITES", 0)
    likelihood = jp.Analysis().likelihood

    def opened(name, overwrite=False):
        return FitStore(tmp_path, {"config": name}, [], likelihood.space, 1, overwrite)

    for name, factor in (("a", 1.0), ("b", 1.1)):
        store = opened(name, overwrite=True)
        for _ in range(2):
            store.record(0, likelihood.start * factor)
    assert [opened(name).points[0][0] for name in "ab"] == [50, 50 * 1.1]
    stored = json.loads((path := opened("a").header).read_text())
    stored["points"][0][0] = 51.0
    path.write_text(json.dumps(stored))
    with pytest.raises(jp.InputError, match="checksum"):
        opened("a")


@pytest.mark.parametrize("has_checksums", [True, False])
def test_a_chunk_with_zeroed_bytes_is_computed_again(tmp_path, monkeypatch, has_checksums):
    stopped_scan(ONE_ZONE, tmp_path, monkeypatch)
    (path,) = tmp_path.glob("chunks-*/2.npy")
    if not has_checksums:  # as 0.3.0 left them
        header = json.loads((tmp_path / "scan.json").read_text())
        del header["run"]
        (tmp_path / "scan.json").write_text(json.dumps(header))
        np.save(path, np.load(path))
    value = np.load(path)[1].tobytes()
    path.write_bytes(path.read_bytes().replace(value, bytes(8)))
    assert np.load(path)[1] == 0
    np.testing.assert_array_equal(scanned(ONE_ZONE, tmp_path), scanned(ONE_ZONE, None))


def with_own_spectrum(cutoff):
    class Edited(Spectrum):
        def shape(self, model, energy, above):
            return energy**-model.spectral_index / (1 + energy / cutoff)

    return ONE_ZONE.replace(spectrum=Edited())


def test_a_scan_is_not_resumed_after_a_users_class_has_changed(tmp_path, monkeypatch):
    first, edited = with_own_spectrum(1e3), with_own_spectrum(1.001e3)
    stopped_scan(first, tmp_path, monkeypatch)
    with pytest.raises(jp.InputError, match="user-defined code differs"):
        scanned(edited, tmp_path)
    stopped_scan(edited, tmp_path, monkeypatch, overwrite=True)
    assert len(list(tmp_path.rglob("*.npy"))) == 4
    np.testing.assert_array_equal(scanned(first, tmp_path), scanned(first, None))


@pytest.mark.slow(optimise=False)
def test_nor_are_chains(tmp_path):
    def opened(cutoff):
        result = jp.fit(jp.Analysis(with_own_spectrum(cutoff)), starts=1, max_steps=0)
        return ChainStore(tmp_path, result, {}, overwrite=False)

    opened(1e3).open()
    assert opened(1e3).stored
    with pytest.raises(jp.InputError, match="differ in their user-defined code"):
        opened(1.001e3)
