"""Files that the release wrote open whole. tests/data/format-1 holds them as it left them."""

import json
import shutil

import numpy as np
import pytest
from approx import approx
from models import PAPER
from paths import STORED

import jaxprop as jp

ENERGY = [30.0, 300.0]


@pytest.fixture
def geminga():
    """With the one setting that an older run of positrons needs."""
    return jp.preset("geminga").replace(losses=jp.SchlickeiserRuppel())


def test_stored_files_of_format_1_open():
    result = jp.load_result(STORED)
    assert -2 * result.analysis.log_likelihood(result.best) == approx(result.chi2, abs=0.01)
    assert jp.load_scan(STORED).chi2.min() == approx(27.15, abs=0.1)
    posterior = jp.load_posterior(STORED)
    assert (posterior.draws["r_star"].shape, tuple(posterior.draws)) == ((2, 10), result.free)
    assert json.loads((STORED / "profiles.json").read_text())["profiles"][0]["name"] == "r_star"


def test_a_populations_result_opens():
    result = jp.load_result(STORED / "population")
    monogem = result.model.member("Monogem")
    assert (monogem.distance, monogem.efficiency) == (290, result.best["Monogem.efficiency"])
    assert monogem.log10_energy == result.values["Monogem.log10_energy"]


@pytest.fixture
def resumed(tmp_path):
    """Resume a copy of a stored scan. Its first row is marked, so that keeping it shows."""

    def resume(name, *arguments, **options):
        shutil.copytree(STORED / name, tmp_path / name)
        (first,) = tmp_path.glob(f"{name}/chunks-*/0.npy")
        chunk = np.load(first)
        chunk[0, 0] = 1234.0
        np.save(first, chunk)
        return jp.scan(*arguments, out=tmp_path / name, **options)

    return resume


def test_an_unfinished_scan_of_spectra_resumes(geminga, resumed):
    grid = {"r_star": np.linspace(20, 100, 7), "age": [1e5, 2e5, 3e5]}
    flux = resumed("unfinished-spectra", geminga, grid, energy=ENERGY, chunk_size=5).flux
    expected = jp.scan(geminga, grid, energy=ENERGY, chunk_size=5).flux
    expected[0, 0, 0] = 1234.0
    np.testing.assert_allclose(flux, expected, rtol=1e-9)


@pytest.mark.slow(optimise=False)
def test_an_unfinished_map_resumes(geminga, resumed):
    grid = {"r_star": [50.0, 64.436, 90.0], "spectral_index": [2.0, 2.2]}
    chi2 = resumed("unfinished-map", geminga, grid, chunk_size=2).chi2
    assert (chi2[0, 0], chi2[1, 1]) == (1234.0, approx(27.15, abs=0.01))
    assert np.isfinite(chi2).all()


@pytest.mark.slow(optimise=False)
def test_an_unfinished_scan_of_a_catalogue_resumes(geminga, resumed, two_pulsars):
    population, grid = two_pulsars.population(geminga), {"r_star": np.linspace(40, 90, 6)}
    flux = resumed("unfinished-catalogue", population, grid, energy=ENERGY, chunk_size=2).flux
    expected = jp.scan(population, grid, energy=ENERGY, chunk_size=2).flux
    expected[0, 0] = 1234.0
    np.testing.assert_allclose(flux, expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:electron_cutoff has no effect")
def test_an_unfinished_joint_scan_resumes(resumed):
    """Its position, its data's labels and one default bound are described differently now."""
    model = jp.preset("monogem").replace(
        **PAPER | {"energy": 1.58e48}, history=jp.SpinDown(), e_max=5e5
    )
    hawc = jp.read_data("hawc-monogem", aperture="whole")
    data = ["ams02-2021", hawc, jp.read_data(STORED / "photons.csv", aperture=10.0)]
    analysis = jp.Analysis(model, data, free=["electron_cutoff"])
    chi2 = resumed("unfinished-joint", analysis, {"r_star": [40.0, 60.0]}, chunk_size=1).chi2
    assert chi2[0] == 1234.0
    assert np.isfinite(chi2[1])
