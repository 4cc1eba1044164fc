"""TOML configs, and the ones inside stored results."""

import numpy as np
import pytest
from paths import ROOT, STORED

import jaxprop as jp
from jaxprop.config.config import Config
from jaxprop.config.describe import describe_analysis


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_config_in_any_encoding_and_case(tmp_path, encoding):
    text = (
        (STORED / "config.toml")
        .read_text(encoding="utf-8")
        .replace("[model]", "[Model]")
        .replace("d_inner", "D_Inner")
    )
    (tmp_path / "config.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    with pytest.warns(UserWarning, match="starts=2"):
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
        ("format_version = 3\n", "needs a newer jaxprop"),
        ("[model]\nr_star = 60\n[bounds]\nr_star = [80, 20]\n", "line 4: the bounds of r_star"),
        ("[model]\nage = 1e5\n[priors]\nage = [1e5, 0]\n", "line 4: the prior width"),
        ('free = [\n  "age",\n  "agee",\n]\n', "line 3: unknown parameter 'agee'"),
        ("[model]\nage = 1e5\ne_max = 0.5\n", "line 3: e_min must be below"),
        ("[model]\nage = 1e5\nedot = 1e34\n", "line 3: a burst needs"),
        ("[model\n", "not valid TOML.*line 1"),
    ],
)
def test_faulty_configs_name_the_file_and_line(tmp_path, text, message):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(jp.InputError, match=f"config.toml.*{message}"):
        jp.read_config(tmp_path / "config.toml")


def test_every_kind_of_part_in_a_config_survives_storing(tmp_path):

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


@pytest.mark.parametrize("folder", sorted(path.name for path in (ROOT / "fits").iterdir()))
def test_the_published_fits_belong_to_their_configs(folder):

    stored = jp.load_result(ROOT / "fits" / folder).config
    assert (
        stored | describe_analysis(jp.read_config(ROOT / "fits" / folder / "config.toml")) == stored
    )
