"""The command line."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from approx import approx
from paths import DATA, ROOT, STORED

import jaxprop as jp


def test_fit_writes_reruns_and_replots(cli, default_fit):
    status, output, _ = cli("fit")
    assert (status, "74 bins of positrons" in output, "chi2 = 27.00" in output) == (0, True, True)
    stored = json.loads(Path("jaxprop-fit/result.json").read_text())
    assert (stored["format_version"], stored["ndof"], stored["converged"]) == (2, 45, True)
    assert stored["parameters"]["r_star"]["error"] == approx(default_fit.errors["r_star"])
    assert stored["parameters"]["r_star"]["interval"] == approx([45.6, 81.3], abs=0.5)
    assert "interval" not in stored["parameters"]["background_index"]
    assert ("unreliable" in output, output.count("(profile)")) == (False, 4)
    with open("jaxprop-fit/model.csv") as stream:
        assert sum(float(row["pull"]) ** 2 for row in csv.DictReader(stream)) == approx(
            stored["chi2"]
        )

    assert cli("fit", "jaxprop-fit/result.json", "--no-intervals")[0] == 0
    assert jp.load_result("jaxprop-fit-2").values == jp.load_result("jaxprop-fit").values
    assert [len(jp.load_result(f).profiles) for f in ("jaxprop-fit", "jaxprop-fit-2")] == [4, 0]
    assert cli("plot", "jaxprop-fit", "--out=again.svg")[0] == 0
    assert "<svg" in Path("again.svg").read_text()
    assert cli("fit", "--out=jaxprop-fit")[0] == 2
    assert cli("fit", "--out=jaxprop-fit", "--overwrite", "--max-steps=1")[0] == 3


def test_names_from_files_stay_plain_text(cli):
    table = (ROOT / "jaxprop/datasets/bundled/ams02-2021.csv").read_text()
    Path("mine.csv").write_text(table.replace("AMS-02 (2021)", "=SUM(A1) $\\oops{$ 数据"))
    assert cli("fit", "--data=mine.csv", "--starts=1", "--no-intervals", "--out=run")[0] == 0
    assert Path("run/model.csv").read_text().splitlines()[1].startswith("'=SUM(A1)")


@pytest.mark.slow(optimise=False)
def test_profile_command(cli):
    status, output, _ = cli(
        "profile",
        "--starts=1",
        "-p",
        "r_star",
        "--grid=r_star=60,70",
        "--grid=spectral_index=2.1,2.3",
        "--out=run",
    )
    assert (status, "(68.3% interval)" in output) == (0, True)
    assert json.loads(Path("run/profiles.json").read_text())["profiles"][0]["upper"] == approx(
        81.0, abs=0.2
    )
    assert len(Path("run/map.csv").read_text().splitlines()) == 5

    Path("run/notes.txt").write_text("mine")
    status, _, errors = cli("fit", "--starts=1", "--fix=spectral_index", "--out=run", "--overwrite")
    assert (status, "earlier-run-1" in errors) == (0, True)
    left = {"result.json", "model.csv", "fit.png", "fit.pdf", "notes.txt", "earlier-run-1"}
    assert {path.name for path in Path("run").iterdir()} == left


def test_spectrum(cli, geminga):
    status, output, _ = cli(
        "spectrum",
        "--set=r_star=70",
        "--set",
        "d_inner=4.5e27",
        "--energy=30,300",
        "--set=losses=SchlickeiserRuppel",
    )
    assert status == 0
    printed = np.loadtxt(output.splitlines(), delimiter=",", skiprows=1)
    np.testing.assert_allclose(printed, [[30, 9.1834705e-05], [300, 6.5282493e-07]], rtol=1e-3)
    assert cli("spectrum", STORED / "result.json", "--energy=30,300", "--out=best.csv")[0] == 0
    best = jp.positron_flux(jp.load_result(STORED).model, [30, 300])
    np.testing.assert_allclose(
        np.loadtxt("best.csv", delimiter=",", skiprows=1)[:, 1], best, rtol=1e-8
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --fix rstar=50", "nearest valid name is 'r_star'"),
        ("fit --fix r_star=-5", "r_star (pc) must be above 0"),
        ("fit --fix r_star=abc", "'abc' is not a number"),
        ("fit --fix r_star=1,2", "one number"),
        ("fit --set modulaton=1", "'modulation'"),
        ("fit --set history=spindwn", "'SpinDown'"),
        ("fit --data ams02", "'ams02-2021'"),
        ("fit --data absent.csv", "absent.csv"),
        ("fit absent.toml", "absent.toml"),
        ("fit --out a-file/run", "cannot write to"),
        ("fit --bogus", "--bogus"),
        ("fit --starts 0", "starts must be"),
        ("spectrum --energy 0,10", "above 0"),
        ("scan --grid r_star=1:9:1e9 --grid age=1:9:1e9", "1,000,000,000,000,000,000 models"),
        (
            "scan --grid r_star=50 --coordinator 127.0.0.1:9 --processes 2 --process-id 2",
            "one less",
        ),
        ("fit --set edot=3e34", "a burst needs a stated tau0"),
        ("plot a-file --out x.png", "not valid JSON"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, arguments, message):
    Path("a-file").write_text("text")
    status, _, errors = cli(*arguments.split())
    assert (status, errors.count("\n"), message in errors) == (2, 1, True), errors
    assert [path.name for path in Path().iterdir()] == ["a-file"]


def test_a_missing_extra_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    assert 'pip install ".[sample]"' in cli("sample")[2]


@pytest.mark.slow
def test_population_command_ranks_warns_and_fits(cli, tmp_path):
    (tmp_path / "pulsars.csv").write_text(
        "name,distance,age,energy,ra,dec\n=Gem$\\x$,190,3.42e5,1.23e49,98,18\nold,900,9.9e6,1e45,0,0\nyoung,2900,6e4,1e45,5,5\nlost,,1e5,1e48,5,5\n"
    )
    status, output, _ = cli(
        "population",
        "pulsars.csv",
        "--override=old.distance=800",
        "--fit",
        "--fix=spectral_index",
        "--set=old.r_star=40",
        "--set=old.b_field=0.5",
        "--out=run",
    )
    assert status == 0, output
    assert "3 of 4 pulsars selected" in output
    assert "(old), the diffusion length passes" in " ".join(output.split())
    assert "(young), the light-travel time" in " ".join(output.split())
    with open("run/ranking.csv") as stream:
        first = next(csv.DictReader(stream))
    assert (first["name"], float(first["share"])) == ("'=Gem$\\x$", approx(1, abs=1e-3))
    result = jp.load_result("run")
    assert (result.converged, result.model.member("old").r_star) == (True, 40)
    assert result.chi2 < 30

    assert (
        cli("population", DATA / "two_pulsars.csv", "--set=r_star=60", "--out=run", "--overwrite")[
            0
        ]
        == 0
    )
    assert not Path("run/result.json").exists()
    stored = jp.read_config("run").model.member("Monogem")
    assert (stored.r_star, stored.edot) == (60, approx(3.8e34))
    with open("run/ranking.csv") as stream:
        powers = {row["name"]: float(row["edot"]) for row in csv.DictReader(stream)}
    assert powers == approx({"Geminga": 3.25e34, "Monogem": 3.8e34})
    assert cli("plot", "run", "--out=again.png")[0] == 0
    assert Path("again.png").read_bytes() == Path("run/population.png").read_bytes()


@pytest.mark.slow(optimise=False)
def test_spectrum_refines_beside_an_edge_as_python_does(cli, geminga):
    status, output, errors = cli("spectrum", "--set=b_inner=3", "--energy=1250")
    assert (status, errors) == (0, "")
    assert float(output.split(",")[-1]) == approx(jp.positron_flux(geminga, 1250.0), rel=2e-2)
