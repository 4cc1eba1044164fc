"""What an analysis predicts, and its χ²."""

import jax
import numpy as np
import pytest
from approx import approx
from scipy import integrate

import jaxprop as jp

PAPER = {"spectral_index": 2.2, "r_star": 50.0, "efficiency": 0.75}


@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown()])
@pytest.mark.slow
def test_a_bin_that_holds_the_cooling_edge(geminga, history):
    model = geminga.replace(age=5.4e5, history=history)
    data = jp.Measurement([830.0], [1e-8], [1e-8], e_low=[700.0], e_high=[1000.0])
    analysis = jp.Analysis(model, data, fix=PAPER | {"background_norm": 0, "background_index": 3})
    energy = np.linspace(700, 1000, 3001)

    def mean(**changes):
        flux = (
            jp.positron_flux(model.replace(**changes), energy + 0.6)
            * (energy / (energy + 0.6)) ** 2
        )
        return integrate.trapezoid(flux, energy) / 300

    point = {"age": 5.4e5, "b_field": 3.0}
    value, derivatives = jax.jit(jax.value_and_grad(lambda values: analysis.predict(values)[0][0]))(
        point
    )
    assert value == approx(mean(), rel=3e-3)
    for name, x in point.items():
        expected = (mean(**{name: 1.02 * x}) - mean(**{name: 0.98 * x})) / (0.04 * x)
        assert derivatives[name] == approx(expected, rel=1e-2)


def test_each_charged_quantity_with_modulation_and_energy_scale(geminga):
    energy, ones = np.array([15.0, 80.0, 400.0]), np.full(3, 0.1)
    quantities = ("positrons", "electrons", "all-electrons", "positron-fraction")
    analysis = jp.Analysis(
        data=[jp.Measurement(energy, ones, ones, quantity=q) for q in quantities]
    )
    local = 1.03 * energy + 0.9
    factor, pulsar = 1.03 * (1.03 * energy / local) ** 2, jp.positron_flux(geminga, local)
    positrons, electrons = (
        factor * (pulsar + 0.016 * (local / 10) ** -3.4),
        factor * (pulsar + 0.25 * (local / 10) ** -3.25),
    )
    expected = [positrons, electrons, positrons + electrons, positrons / (positrons + electrons)]
    np.testing.assert_allclose(
        analysis.predict({"modulation": 0.9, "energy_scale": 1.03}), expected, rtol=1e-6
    )
    assert {"electron_norm", "electron_index", "background_norm"} <= set(analysis.free)


def test_correlated_systematics_give_the_generalised_chi2():
    solver = jp.Characteristics(interpolate=False)  # as `predict` is by default
    analysis = jp.Analysis(data=jp.read_data("ams02-2021").with_correlation(0.5), solver=solver)
    (data,), (predicted,) = analysis.data, jp.Analysis().predict()
    decades = np.log10(data.energy)
    covariance = np.outer(data.error_syst, data.error_syst) * np.exp(
        -2 * (decades[:, None] - decades) ** 2
    )
    covariance += np.diag(data.error**2 - data.error_syst**2)
    pulls = (data.value - predicted) / data.error
    expected = pulls @ np.linalg.solve(covariance / np.outer(data.error, data.error), pulls)
    assert -2 * analysis.log_likelihood() == approx(expected, rel=1e-9)


@pytest.mark.slow(optimise=False)
def test_asymmetric_errors_priors_and_upper_limits():
    (data,), (model,) = jp.Analysis().data, jp.Analysis().predict()
    offsets, limits = np.resize([0.1, -0.1], 50), np.arange(50) >= 48
    sides = {"error_low": 0.05 * model, "error_high": 0.1 * model, "upper_limit": limits}
    analysis = jp.Analysis(
        data=data.replace(value=model * (1 + offsets), error=0.075 * model, **sides),
        priors={"distance": (250, 62, 120)},
    )
    assert (-2 * analysis.log_likelihood(), analysis.points) == (approx(24 * 4 + 24), 48)
    drops = [
        analysis.log_prior() - analysis.log_prior({"distance": d}) for d in (188.0, 370.0, 1e4)
    ]
    np.testing.assert_allclose(drops, [0.5, 0.5, np.inf])


def test_a_tabulated_background(tmp_path):
    energy = np.geomspace(1, 3000, 30)
    np.savetxt(
        tmp_path / "galprop.txt",
        np.c_[1e3 * energy, 1e-7 * 0.008 * (energy / 10) ** -3.4],
        header="E[MeV] flux[MeV-1 cm-2 s-1 sr-1]",
    )
    analysis = jp.Analysis(background=tmp_path / "galprop.txt")
    assert analysis.free[-1] == "background_norm"
    np.testing.assert_allclose(
        analysis.predict({"background_norm": 2.0}), jp.Analysis().predict(), rtol=1e-9
    )
    with pytest.raises(jp.InputError, match="covers 1 to"):
        jp.Analysis(background=(energy[:20], energy[:20] ** -3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": {"efficency": 1}}, "nearest valid name is 'efficiency'"),
        ({"free": ["modulaton"]}, "'modulation'"),
        ({"fix": ["age"], "priors": {"age": (3e5, 1e4)}}, "both fixed and free"),
        ({"bounds": {"r_star": (80, 20)}}, "must rise"),
        ({"bounds": {"r_star": (-5, 20)}}, "above 0"),
        ({"bounds": {"age": (1e5, 1e6)}}, "is not free"),
        ({"priors": {"age": (3e5, 0)}}, "prior width"),
        ({"min_energy": 400}, "only 2 points .* 5 free"),
        ({"data": ["ams02-2021", "ams02-2021"]}, "twice"),
    ],
)
def test_bad_analyses_are_explained(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Analysis(**options)


@pytest.mark.slow
def test_each_gamma_ray_data_set_is_predicted_by_its_observable(geminga):
    model, ones = geminga.replace(history=jp.SpinDown()), np.ones(2)
    band = {"e_low": 8e3 * ones, "e_high": 4e4 * ones, "quantity": "surface-brightness", "psf": 0.3}
    rings = jp.Measurement(
        2e4 * ones, ones, ones, angle=[0.5, 3], angle_low=[0, 2], angle_high=[1, 4], **band
    )
    points = jp.Measurement([5e3, 2e4], 2 * ones, ones, quantity="gamma-flux")
    stated = {"flux": (1, 1), "index": (2, 1), "theta_d": (5, 1), "template": "aperture"}
    summary = jp.HaloSummary(pivot=2e4, band=(8e3, 4e4), weighting="log-log", **stated)
    in_rings, at_points, values = jp.Analysis(model, [rings, points, summary]).predict()

    angle = np.linspace([0, 2], [1, 4], 41)
    area = np.sin(np.radians(angle))
    brightness = jp.surface_brightness(model, 8e3, angle, up_to=4e4, psf=0.3)
    np.testing.assert_allclose(
        in_rings,
        integrate.simpson(brightness * area, axis=0) / integrate.simpson(area, axis=0),
        1e-3,
    )
    energy = 8e3 * 5 ** ((np.arange(40) + 0.5) / 40)
    flux = jp.gamma_flux(model, np.append(energy, points.energy))
    np.testing.assert_allclose(at_points, flux[40:], rtol=1e-9)
    slope, level = np.polyfit(np.log(energy / 2e4), np.log(flux[:40]), 1)
    np.testing.assert_allclose(values[:2], [np.exp(level), -slope], rtol=1e-3)
    assert 4 < values[2] < 6


def test_a_population_must_hold_the_pulsar_of_its_photons(geminga):
    with pytest.raises(jp.InputError, match="unknown pulsar of HAWC Geminga"):
        jp.Analysis(jp.Population.of(geminga, ["a", "b"]), ["ams02-2021", "hawc-geminga"])


def test_the_likelihood_takes_a_data_sets_parameter_that_the_analysis_does_not_name():
    analysis = jp.Analysis(solver=jp.Characteristics(interpolate=False))
    (data,), (model,) = analysis.data, analysis.predict()
    expected = np.sum(((data.value - 1.1 * model) / data.error) ** 2)
    assert -2 * analysis.log_likelihood({"AMS.normalisation": 1.1}) == approx(expected)
