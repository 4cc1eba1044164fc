"""Each claim of Fang et al. (2018), on the numbers that `jaxprop paper` writes."""

import csv

import numpy as np
import pytest
from approx import approx

from jaxprop.cli.main import main

pytestmark = pytest.mark.slow  # they share one run of `jaxprop paper`


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    with pytest.raises(SystemExit, match="0"):
        main(["paper", "--out", str(folder)])
    return folder


@pytest.fixture(scope="module")
def numbers(folder):
    with (folder / "claims.csv").open() as stream:
        found = {row["number"]: float(row["value"]) for row in csv.DictReader(stream)}
    return lambda words: np.array([value for name, value in found.items() if words in name])


def test_four_figures_and_five_tables(folder):
    assert [path.read_bytes()[1:4] for path in folder.glob("*.png")] == [b"PNG"] * 4
    tables = [
        np.genfromtxt(path, delimiter=",", skip_header=1) for path in folder.glob("figure*.csv")
    ]
    assert [np.isfinite(table).all() for table in tables] == [True] * 5


def test_a_larger_zone_gives_a_harder_spectrum(numbers):
    first, second, third = numbers("index from 30 to 300 GeV")
    assert first > second + 0.3 > third + 0.6


def test_two_zones_outshine_one_fast_zone_at_high_energy(numbers):
    assert numbers("flux over one fast zone").min() > 3


def test_one_slow_zone_is_negligible(numbers):
    assert numbers("from one slow zone").item() < 1e-3


def test_monogem_cannot_explain_the_excess(numbers):
    assert numbers("Monogem's best chi2, 2014").item() > numbers("best chi2, index 2.2").item() + 16
    assert numbers("Monogem's best chi2, 2021").item() > 87  # p < 1e-4 for 46 degrees of freedom


def test_the_hawc_region_is_unchanged(numbers):
    np.testing.assert_allclose(
        numbers("two zones over one slow zone"), [0.99984, 0.9877], atol=5e-5
    )


def test_diffusion_length_and_cooling_time(numbers):
    assert numbers("2 sqrt(D2 t)").item() == approx(1727, abs=1)
    assert numbers("E / b at 100 TeV").item() == approx(6166, abs=1)


def test_r_star_and_the_index_are_degenerate(numbers):
    assert np.ptp(numbers("Geminga's best chi2")) < 0.2
    assert np.diff(numbers("Geminga's best r_star")).min() > 8
