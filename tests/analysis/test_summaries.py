"""A halo's published values, compared as their instrument measured them."""

import numpy as np
import pytest
from approx import approx
from scipy import integrate, optimize

import jaxprop as jp
from jaxprop.config.describe import describe_data
from jaxprop.config.entries import build_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
slow = pytest.mark.slow(optimise=False)
HALO = jp.Model(history=jp.SpinDown(), spectrum=jp.ExponentialCutoff(1.3e5, 2.0), r_star=63.0)
RESPONSE = {"band": (2.5e4, 1e6), "pivot": 5e4, "exposure_index": 1.25}
VALUES = {"flux": (4e-19, 5e-20), "index": (3.7, 0.1)}
NOTHING_FREE = ["r_star", "efficiency", "spectral_index"]


def summary(**fields):
    return jp.HaloSummary(**RESPONSE | VALUES | fields)


def poisson_power_law(energy, flux):
    """By a search for the highest likelihood."""
    x = np.log(energy / 5e4)
    exposure = np.exp(2.25 * x)

    def loss(point):
        model = np.exp(point[0] - point[1] * x)
        return integrate.simpson(exposure * (model - 1e19 * flux * np.log(model)), x=x)

    level, index = optimize.minimize(loss, [0.0, 3.0], method="Powell", tol=1e-12).x
    return 1e-19 * np.exp(level), index


@pytest.mark.parametrize(
    ("fields", "template"),
    [
        ({}, "aperture"),
        ({"psf": 0.3}, "point"),
        ({"psf": 0.3, "sigma_limit": "12 arcmin"}, "point"),
        ({"psf": 0.3, "sigma": (1, 0.1)}, "gaussian"),
        ({"theta_d": (5, 1)}, "hawc"),
        ({"theta_d": (5, 1), "aperture": 2}, "aperture"),
        ({"psf": 0.3, "template": "gaussian", "flux": None, "flux_limit": 1e-19}, "gaussian"),
    ],
)
def test_the_template_follows_from_the_fields_and_is_stored(fields, template, tmp_path):
    data = summary(**fields)
    assert data.measured_through == template
    assert build_data(describe_data(data), tmp_path) == data


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"sigma": (1, 0.1)}, "needs psf"),
        ({"flux_limit": 1e-19}, "not both"),
        ({"sigma": 0.3, "psf": 0.3}, "a limit is sigma_limit"),
        ({"template": "hawc", "aperture": 3}, "not both"),
        ({"template": "disk"}, "template"),
        ({"psf": 0.3, "weighting": "log-log"}, "counts"),
        ({"psf": 0.3, "sigma_limit": 0.2, "confidence_level": 95}, "confidence_level"),
    ],
)
def test_what_does_not_go_together_is_refused(fields, words):
    with pytest.raises(jp.InputError, match=words):
        summary(**fields)


@slow
def test_each_template_against_the_models_brightness():
    sizes = {"psf": 0.3, "sigma": (1, 0.1)}, {"psf": 0.3, "sigma_limit": 0.5}
    data = [summary(**fields, name=str(fields)) for fields in (*sizes, {"aperture": 2.0})]
    analysis = jp.Analysis(HALO, data, fix=NOTHING_FREE)
    gaussian, point, in_aperture = analysis.predict()
    assert list(gaussian) == approx(list(jp.gaussian_fit(HALO, psf=0.3, **RESPONSE)), rel=1e-6)
    assert point[2] == approx(gaussian[2], rel=1e-9)

    energy, theta = np.geomspace(2.5e4, 1e6, 41), np.radians(np.geomspace(1e-4, 2, 301))
    rings = 2 * np.pi * np.sin(theta) * jp.surface_brightness(HALO, energy, np.degrees(theta))
    for found, weight in ((point, np.exp(-((np.degrees(theta) / 0.6) ** 2))), (in_aperture, 1)):
        expected = poisson_power_law(energy, integrate.simpson(rings * weight, x=theta))
        assert list(found[:2]) == approx(list(expected), rel=2e-3)

    assert analysis.points == 8  # the limit is fitted, and this halo is too wide for it
    assert analysis.likelihood.evaluate(np.zeros(0)).predictions[1]["pull"][2] < -3


def test_a_mock_keeps_a_faint_limit_and_its_template():
    data = summary(psf=0.3, sigma_limit=0.2)
    faint, wide = (data.mock(np.array([4e-19, 3.7, size]), np.zeros(3), 1.0) for size in (0.01, 1))
    assert (faint.sigma, faint.sigma_limit) == (None, approx(0.21))
    assert (wide.sigma, wide.sigma_limit) == (approx((1, 0.2 / 1.6449), rel=1e-4), None)
    assert wide.measured_through == "point"


@slow
def test_a_flux_with_no_template_is_refused_if_the_halo_is_too_wide_to_be_seen():
    with pytest.raises(jp.InputError, match=r"no aperture.*within 10°"):
        jp.Analysis(HALO.replace(r_star=8.0), summary(), fix=NOTHING_FREE)
    assert jp.Analysis(HALO.replace(r_star=8.0), summary(aperture=10), fix=NOTHING_FREE).points == 2


def test_photons_widen_the_bounds_of_the_index():
    analysis = jp.Analysis(HALO, ["ams02-2021", "lhaaso-geminga"], free=["lhaaso.normalisation"])
    assert (analysis.points, analysis.bounds["spectral_index"]) == (56, (-0.9, 3.5))
    assert analysis.warnings == []
    assert jp.Analysis().bounds["spectral_index"] == (1, 3.5)


def test_a_config_can_change_our_model_of_the_response(tmp_path):
    text = 'model.history = "SpinDown"\nfix.e_max = 1e6\n'
    text += '[[data]]\nsource = "lhaaso-monogem"\npsf = 0.4\nexposure_index = 1'
    (tmp_path / "a.toml").write_text(text)
    data = jp.read_config(tmp_path / "a.toml").data
    assert [(each.psf, each.exposure_index, each.pulsar) for each in data] == [
        (0.4, 1, "Monogem")
    ] * 2
    assert data[1].sigma == approx((1.88, np.hypot(0.09, 0.05)))


@slow
@pytest.mark.exhaustive
def test_lhaaso_rejects_the_papers_index():
    choices = {"free": ["d_inner", "e_cut"], "fix": ["r_star"]}
    result = jp.fit(jp.Analysis(HALO, "lhaaso-geminga", **choices), starts=1)
    assert (result.chi2, result.best["efficiency"]) == approx((3.6, 0.013), rel=0.1)
    (chi2,) = jp.profile_map(result, {"spectral_index": [2.2]}).chi2
    assert chi2 - result.chi2 == approx(39, abs=2)
