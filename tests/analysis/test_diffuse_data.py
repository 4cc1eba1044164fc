"""Diffuse light as data: read, and fitted as a bound on the disc."""

import numpy as np
import pytest
from approx import approx
from paths import DATA
from scipy.optimize import brentq

import jaxprop as jp

slow = pytest.mark.slow(optimise=False)
pytestmark = pytest.mark.filterwarnings("ignore:.*depends on e_max")
BOTH = ["lhaaso-diffuse-inner", "lhaaso-diffuse-outer"]
BARE = DATA / "inputs" / "diffuse_per_steradian.csv"


def test_a_users_table_takes_its_box_from_options_or_comments(tmp_path):
    with pytest.raises(jp.InputError, match="--longitude 15,125"):
        jp.read_data(BARE, quantity="diffuse")
    data = jp.read_data(BARE, quantity="diffuse", longitude=("25", 100), latitude=(-5, 5))
    assert (data.energy[0], data.value[0]) == approx((1.4e4, 4.555e-16))
    notes = "# Quantity: diffuse gamma rays\n# Longitude: 25°-100°\n# Latitude: −5 to +5 deg\n"
    (path := tmp_path / "mine.csv").write_text(
        f"{notes}# Unmasked fraction: 80%\n{BARE.read_text()}", "utf-8"
    )
    for each in (stated := jp.read_data(path), jp.read_data(stated.to_table())):
        assert (
            (each.longitude, each.latitude)
            == (data.longitude, data.latitude)
            == ((25, 100), (-5, 5))
        )
        assert (each.unmasked_fraction, each.value[0]) == approx((0.8, data.value[0]))
    assert jp.read_data(path, longitude=(-10, 10)).longitude == (-10, 10)


@pytest.mark.parametrize("stated", ["-10..20", "–10 to 20", "[-10.0, 20.0]", "−10° < b < +20°"])
def test_spellings_of_a_range(tmp_path, stated):
    (path := tmp_path / "mine.csv").write_text(f"# Latitude: {stated}\n{BARE.read_text()}", "utf-8")
    assert jp.read_data(path, quantity="diffuse", longitude=(0, 9)).latitude == (-10, 20)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"components": []}, "--disc 1000"),
        ({"components": [jp.Disc(distribution="uniform")]}, "Lorimer"),
        ({"data": jp.read_data(BOTH[0]).with_correlation(0.5)}, "no correlated errors"),
        ({"free": ["unmasked_fraction"]}, "name the data set"),
        ({"data": "ams02-2021", "free": ["AMS-02.unmasked_fraction"]}, "has no unmasked_fraction"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(jp.InputError, match=words):
        jp.Analysis(**{"data": BOTH, "components": [jp.Disc()]} | options)


def test_what_is_free_and_what_is_idle():
    alone = jp.Analysis(data=BOTH, components=[jp.Disc(own={"e_max": 1e6})])
    assert (alone.free, alone.warnings) == (("disc.efficiency",), [])
    masked = jp.Analysis(data=BOTH, components=[jp.Disc()], free=[f"{BOTH[0]}.unmasked_fraction"])
    assert masked.start[f"{BOTH[0]}.unmasked_fraction"] == 0.62
    assert "depends on e_max" in masked.warnings[0]
    assert "e_max" in jp.Analysis(data=["ams02-2021", *BOTH], components=[jp.Disc()]).free
    with pytest.warns(UserWarning, match="scale_height has no effect"):
        jp.Analysis(components=[jp.Disc()], free=["disc.scale_height"])


@pytest.mark.slow
def test_the_limit_on_the_discs_efficiency_through_files_scans_and_mocks(tmp_path):
    disc = jp.Disc(scale_height=200.0, own={"spectral_index": 2.0})
    analysis = jp.Analysis(data=BOTH, components=[disc])
    pulsar = jp.Model(spectral_index=2.0, efficiency=1.0)
    light = [
        fraction * jp.diffuse_intensity(pulsar, d.energy, d.longitude, d.latitude, scale_height=200)
        for d, fraction in zip(analysis.data, (0.62, 1), strict=True)
    ]

    def chi2(efficiency):
        pairs = zip(light, analysis.data, strict=True)
        return sum(
            np.sum((np.maximum(efficiency * m - d.value, 0) / d.error_high) ** 2) for m, d in pairs
        )

    result = jp.fit(analysis, starts=1, out=tmp_path)
    limit = brentq(lambda efficiency: chi2(efficiency) - 2.7055, 1e-4, 1)
    assert result.limits == approx({"disc.efficiency": limit}, rel=2e-3)
    again = jp.load_result(tmp_path).analysis
    assert -2 * again.log_likelihood({"disc.efficiency": 0.05}) == approx(chi2(0.05), rel=2e-3)
    halved = again.predict({"disc.efficiency": 0.05, f"{BOTH[1]}.unmasked_fraction": 0.5})[1]
    np.testing.assert_allclose(halved[:-1], 0.025 * light[1][:-1], rtol=2e-3)
    mock = jp.simulate(again, noise=False)[0]
    assert (mock.longitude, mock.value[0]) == ((15, 125), approx(0.02 * light[0][0], rel=2e-3))
    assert "upper bound" in jp.plot_fit(result).axes[0].get_title()
