"""Comparing fits; reprs and tables."""

import csv
import dataclasses
import json
import math
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from approx import approx
from astropy.table import Table
from paths import ROOT, STORED

import jaxprop as jp

AT_REST, COMOVING = ROOT / "fits" / "geminga-ams02", ROOT / "fits" / "geminga-ams02-comoving"


def test_aic_and_bic_also_of_a_released_file(tmp_path):
    result = jp.load_result(STORED)
    k, points = len(result.free), result.analysis.points + len(result.analysis.priors)
    assert (result.aic, result.bic) == approx(
        (result.chi2 + 2 * k, result.chi2 + k * math.log(points))
    )
    result.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["bic"] == result.bic


def test_the_command_writes_three_formats(cli):
    status, printed, _ = cli(
        "compare", AT_REST, COMOVING / "result.json", "--out=both", "--no-intervals"
    )
    assert status == 0
    assert Path("both/comparison.txt").read_text("utf-8") in printed
    assert "89.4 ± 4.4" in printed
    first, second = csv.DictReader(Path("both/comparison.csv").read_text().splitlines())
    assert float(second["delta_aic"]) == approx(29.47 + 8 - 27.00 - 10, abs=0.01)
    assert (float(first["delta_bic"]), second["spectral_index_error"]) == (
        approx(27.00 + math.log(50) - 29.47, abs=0.01),
        "",
    )
    latex = Table.read("both/comparison.tex", format="ascii.latex")
    assert list(latex[0]) == ["$r_*$ [pc]", r"$64 \pm 20$\,$^\mathrm{(a)}$", r"$89.4 \pm 4.4$"]
    assert cli("compare", AT_REST, "--out=both")[0] == 2
    assert cli("compare", AT_REST, "--out=one.tex", "--no-intervals")[0] == 0
    assert "Delta" not in Path("one.tex").read_text("utf-8")


def test_different_data_are_refused(cli):
    status, _, error = cli("compare", AT_REST, ROOT / "fits" / "geminga-ams02-hawc")
    assert (status, "different data" in error, list(Path().iterdir())) == (2, True, [])
    result = jp.load_result(AT_REST)
    (data,) = result.data

    def with_data(data):
        return dataclasses.replace(result, data=(data,))

    for other in (
        data.select(np.arange(49)),
        data.with_correlation(0.3),
        data.replace(error=2 * data.error),
    ):
        with pytest.raises(jp.InputError, match="different data"):
            jp.compare(result, with_data(other))
    renamed = jp.compare(
        {"a_1": result, "b & c": with_data(data.replace(name="mine"))}, intervals=False
    )
    assert r"a\_1 & b \& c" in renamed.to_latex()


def test_a_mock_from_the_command_line_can_be_fitted(cli):
    assert cli("simulate", AT_REST, "--seed=3", "--error-scale=0.5", "--out=mock")[0] == 0
    (expected,) = jp.simulate(jp.load_result(AT_REST), seed=3, error_scale=0.5)
    np.testing.assert_allclose(jp.read_config("mock").data[0].value, expected.value, rtol=1e-12)
    np.testing.assert_allclose(Table.read("mock/mock.csv")["value"], expected.value, rtol=1e-9)


def test_reprs_are_short_and_say_what_matters(geminga, two_pulsars):
    many = jp.Population.of(geminga, [f"p{i}" for i in range(500)], age=np.full(500, 1e5))
    wanted = {
        "b_field=4": geminga.replace(b_field=4),
        "SpinDown(tau0=12000": geminga.replace(history=jp.SpinDown()),
        "74 bins of positrons": jp.read_data("ams02-2021"),
        "theta_d 5.4 ± 0.6": jp.read_data("hawc-geminga-theta"),
        "free: r_star": jp.Analysis(),
        "Population of 500": many,
        "2 pulsars": two_pulsars,
        "lowest chi2 = 27.1": jp.load_scan(STORED),
    }
    for words, item in wanted.items():
        assert words in repr(item)
        assert len(repr(item)) < 300


def test_tables(two_pulsars):
    result = jp.load_result(AT_REST)
    table = result.to_table()
    assert list(table[0]) == ["r_star", result.best["r_star"], result.errors["r_star"], "pc"]
    assert table.meta["aic"] == result.aic
    assert np.sum(result.data_table()["pull"] ** 2) == approx(result.chi2)
    assert jp.load_scan(STORED).to_table()["r_star"].unit == u.pc
    assert jp.compare(AT_REST, COMOVING, intervals=False).to_table()["r_star_error"].unit == u.pc
    assert two_pulsars.to_table()["distance"].quantity[0] == 250 * u.pc
    assert jp.read_data("hawc-geminga").to_table()["value"][1] == 2.34


@pytest.mark.parametrize("name", ["ams02-2021", "dampe-2017"])
def test_a_measurements_table_reads_back(tmp_path, name):
    data = jp.read_data(name)
    data.to_table().write(tmp_path / "data.ecsv")
    again = jp.read_data(tmp_path / "data.ecsv")
    assert (again.name, again.quantity) == (data.name, data.quantity)
    np.testing.assert_allclose([again.value, again.error], [data.value, data.error], rtol=1e-12)
