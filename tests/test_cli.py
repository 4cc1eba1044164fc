"""The command line, configs, and stored files."""

import ast
import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from approx import approx

import jaxprop as jp
from jaxprop.storage import atomically

ROOT, STORED = Path(__file__).parents[1], Path(__file__).parent / "data" / "format-1"


def test_fit_writes_reruns_and_replots(cli, default_fit):
    status, output, _ = cli("fit")
    assert (status, "74 bins of positrons" in output, "chi2 = 27.08" in output) == (0, True, True)
    stored = json.loads(Path("jaxprop-fit/result.json").read_text())
    assert (stored["format_version"], stored["ndof"], stored["converged"]) == (1, 45, True)
    assert stored["parameters"]["r_star"]["error"] == approx(default_fit.errors["r_star"])
    with open("jaxprop-fit/model.csv") as stream:
        assert sum(float(row["pull"]) ** 2 for row in csv.DictReader(stream)) == approx(
            stored["chi2"]
        )

    assert cli("fit", "jaxprop-fit/result.json")[0] == 0
    assert jp.load_result("jaxprop-fit-2").values == jp.load_result("jaxprop-fit").values
    assert cli("plot", "jaxprop-fit", "--out=again.svg")[0] == 0
    assert "<svg" in Path("again.svg").read_text()
    assert cli("fit", "--out=jaxprop-fit")[0] == 2
    assert cli("fit", "--out=jaxprop-fit", "--overwrite", "--max-steps=1")[0] == 3


def test_names_from_files_stay_plain_text(cli):
    table = (ROOT / "jaxprop/data/bundled/ams02-2021.csv").read_text()
    Path("mine.csv").write_text(table.replace("AMS-02 (2021)", "=SUM(A1) $\\oops{$ 数据"))
    assert cli("fit", "--data=mine.csv", "--starts=1", "--out=run")[0] == 0
    assert Path("run/model.csv").read_text().splitlines()[1].startswith("'=SUM(A1)")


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
        83.8, abs=0.2
    )
    assert len(Path("run/map.csv").read_text().splitlines()) == 5


def test_spectrum(cli, geminga):
    status, output, _ = cli(
        "spectrum", "--set=r_star=70", "--set", "d_inner=4.5e27", "--energy=30,300"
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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_config_in_any_encoding_and_case(tmp_path, encoding):
    text = (
        (STORED / "config.toml")
        .read_text(encoding="utf-8")
        .replace("[model]", "[Model]")
        .replace("d_inner", "D_Inner")
    )
    (tmp_path / "config.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    analysis = jp.read_config(tmp_path / "config.toml")
    assert analysis.model == jp.preset("geminga").replace(
        d_inner=4e27, energy=1.2e49, history=jp.SpinDown(1e4), spectral_index=2.1
    )
    assert analysis.free == (
        "r_star",
        "efficiency",
        "background_norm",
        "background_index",
        "modulation",
        "distance",
    )
    assert (analysis.bounds["r_star"], analysis.points, analysis.data[0].covariance.shape) == (
        (30, 120),
        43,
        (43, 43),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            'data = "ams02-2021"\nmin_enrgy = 20\n',
            "line 2: unknown config key 'min_enrgy'.*'min_energy'",
        ),
        ("[model]\nage = 1e5\nrstar = 3\n", "line 3: unknown parameter 'rstar'"),
        ("[fix]\n\nr_star = -3\n", "line 3: r_star"),
        ("[model]\nd_inner = -4e27\n", "line 2: d_inner"),
        ("r_star = 3\n", r"line 1: r_star belongs under \[model\]"),
        ('[model.history]\nkind = "SpinDown"\ntau = 3\n', "line 3: .*'tau0'"),
        ('[[data]]\nsource = "ams02-2021"\ncolums = "a"\n', "line 3: .*'columns'"),
        ('free = "age"\n', "line 1: free cannot be a str"),
        ("format_version = 2\n", "needs a newer jaxprop"),
        ("[model\n", "not valid TOML.*line 1"),
    ],
)
def test_faulty_configs_name_the_file_and_line(tmp_path, text, message):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(jp.InputError, match=f"config.toml.*{message}"):
        jp.read_config(tmp_path / "config.toml")


def test_every_kind_of_part_in_a_config_survives_storing(tmp_path):
    from jaxprop.config.config import Config
    from jaxprop.config.describe import describe_analysis

    (tmp_path / "my_medium.py").write_text(
        "def d(energy, radius, size):\n    return size * energy\n"
    )
    entries = {
        'diffusion = {kind = "CustomDiffusion", function = "my_medium:d", values = [1e26]}': (
            "values_0",
            1e26,
        ),
        'diffusion = {kind = "MultiZone", radii = [80], log10_d = [29], delta = [0.4]}': (
            "radii_0",
            80,
        ),
        'diffusion = {kind = "smooth-transition", width = 5}': ("width", 5),
        'spectrum = {kind = "ExponentialCutoff", e_cut = 1e4}': ("e_cut", 1e4),
        'spectrum = {kind = "BrokenPowerLaw", e_break = 9, index_below = 1}': ("e_break", 9),
        "photon_temperature = [2.7]\nphoton_density = [0.3]": ("photon_density_0", 0.3),
    }
    for entry, (name, value) in entries.items():
        (tmp_path / "config.toml").write_text(f"[model]\n{entry}\n")
        analysis = jp.read_config(tmp_path / "config.toml")
        assert analysis.model.parameters()[name] == value
        assert Config(describe_analysis(analysis), tmp_path).analysis().model == analysis.model


def test_a_covariance_file_beside_its_config(tmp_path):
    correlated = jp.read_data("ams02-2021").with_correlation(0.2)
    np.savetxt(tmp_path / "cov.csv", correlated.covariance, delimiter=",")
    (tmp_path / "config.toml").write_text(
        '[[data]]\nsource = "ams02-2021"\ncovariance = "cov.csv"\n'
    )
    np.testing.assert_array_equal(
        jp.read_config(tmp_path / "config.toml").data[0].covariance, correlated.covariance[24:, 24:]
    )


@pytest.mark.parametrize("folder", ["geminga-ams02", "geminga-ams02-hawc"])
def test_the_published_fits_belong_to_their_configs(folder):
    from jaxprop.config.describe import describe_analysis

    stored = jp.load_result(ROOT / "fits" / folder).config
    assert (
        stored | describe_analysis(jp.read_config(ROOT / "fits" / folder / "config.toml")) == stored
    )


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    def fail():
        with atomically(tmp_path / "result") as partial:
            partial.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_help_loads_no_jax_and_importing_changes_no_setting(spawn):
    script = """
import sys, jaxprop.cli.main
assert not {"jax", "numpy"} & set(sys.modules)
import jax
before = dict(jax.config.values)
from jaxprop import *
assert before.items() <= jax.config.values.items()
"""
    process = spawn("-c", script)
    assert (process.communicate()[0], process.returncode) == ("", 0)


def test_public_names_are_typed_and_documented():
    stub = ast.parse((ROOT / "jaxprop" / "__init__.pyi").read_text())
    assert {node.names[0].name for node in stub.body if isinstance(node, ast.ImportFrom)} == set(
        jp.__all__
    )
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in jp.__all__ if f"`{name}" not in reference] == []


def test_imports_point_one_way():
    layers = ["model", "solvers", "observables", "data", "inference", "plots", "paper", "cli"]
    for place, layer in enumerate(layers):
        forbidden = layers[place + 1 :] + ["solvers", "observables"] * (layer == "data")
        for path in (ROOT / "jaxprop" / layer).rglob("*.py"):
            text = path.read_text(encoding="utf-8")
            assert [name for name in forbidden if f"from jaxprop.{name}" in text] == [], path
