"""The explorer's logic, through its widgets. .ci/check_explorer.py drives it in a browser."""

import io
import sys
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from approx import approx
from marks import beyond_ci
from matplotlib.image import imread

import jaxprop as jp
from jaxprop.analysis.curves import CurveGrid, Snapshot

ANALYSIS = jp.Analysis(fix=["spectral_index"], priors={"background_index": (3.3, 0.2)})


@contextmanager
def compilations():
    """Each trace and compilation inside."""
    events = []

    def listen(event, *_, **__):
        events.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def pixels(explorer):
    return imread(io.BytesIO(explorer.image.value))


@pytest.mark.slow(optimise=False)
def test_a_move_gives_the_likelihoods_chi2_and_compiles_nothing():
    explorer = jp.explore(ANALYSIS, ["r_star", "age", "d_inner", "modulation", "release_time"])
    first, start, random = pixels(explorer), dict(explorer.values), np.random.default_rng(0)
    with compilations() as events:
        jax.jit(lambda x: x + 1)(1.0)
        assert events
        events.clear()
        for name, slider in explorer.sliders.items():
            slider.value = start[name] * random.uniform(0.99, 1.01) or 2e4
    assert events == []
    values = explorer.values
    assert all(
        values[name] == slider.value != start[name] for name, slider in explorer.sliders.items()
    )
    prior = ((values["background_index"] - 3.3) / 0.2) ** 2
    assert explorer.chi2 == approx(prior - 2 * ANALYSIS.log_likelihood(values), rel=1e-4)
    assert f"{explorer.chi2:.2f} for 50 points" in explorer.status.value
    assert explorer.model.age == values["age"]
    assert not np.array_equal(pixels(explorer), first)
    for name, slider in explorer.sliders.items():
        slider.value = start[name]
    np.testing.assert_array_equal(pixels(explorer), first)  # no earlier curve is left behind


def test_the_button_fits_from_the_sliders_and_holds_what_is_not_free():
    explorer = jp.explore(ANALYSIS, {"r_star": (40, 55), "spectral_index": None})
    explorer.sliders["spectral_index"].value = 2.3
    explorer.button.click()
    priors = dict(ANALYSIS.priors)
    direct = jp.fit(jp.Analysis(fix={"spectral_index": 2.3}, priors=priors), starts=1)
    assert explorer.result.best == approx(direct.best, rel=1e-3)
    assert explorer.sliders["r_star"].value == approx(direct.best["r_star"], rel=1e-3)
    assert (explorer.chi2, explorer.button.disabled) == (approx(direct.chi2, abs=1e-3), False)


@pytest.mark.slow(optimise=False)
def test_a_slider_for_edot_holds_it_in_the_fit_too(geminga):
    model = geminga.replace(history=jp.SpinDown())
    explorer = jp.explore(
        jp.Analysis(model, free=["age"], fix=["spectral_index", "energy"]), "edot"
    )
    explorer.sliders["log10_edot"].value = 34.4
    result = explorer.fit()
    assert (result.model.edot, explorer.chi2) == approx((10**34.4, result.chi2))


@pytest.mark.slow(optimise=False)
def test_the_quick_curves_of_a_halo_are_the_halo(geminga):
    model, rings = geminga.replace(history=jp.SpinDown()), np.array([0.0, 1, 3])
    angles = {"angle": rings + 0.5, "angle_low": rings, "angle_high": rings + 1, "psf": 0.3}
    profile = jp.Measurement(
        [2e4] * 3, [1e-15] * 3, [1e-16] * 3, quantity="surface-brightness", **angles
    )
    problem = jp.Analysis(model, [profile, "hawc-geminga"]).likelihood.problem
    brightness, flux = Snapshot(
        problem, CurveGrid(problem.datasets, problem.source.names, coarse=True)
    ).curves
    truth = jp.surface_brightness(model, 2e4, brightness["x"], psf=0.3)
    np.testing.assert_allclose(brightness["total"], truth, rtol=1e-6)
    np.testing.assert_allclose(flux["total"], jp.gamma_flux(model, flux["x"]), rtol=1e-6)


def test_the_fit_stays_in_the_valley_that_the_sliders_chose(default_fit):
    explorer = jp.explore(default_fit)
    assert explorer.chi2 == approx(default_fit.chi2, abs=1e-6)
    for name, slider in explorer.sliders.items():
        slider.value = default_fit.minima[1][name]
    assert explorer.fit().chi2 == approx(34.58, abs=0.02)


def test_a_browsers_rounding_of_a_slider_is_no_move(default_fit):
    explorer = jp.explore(default_fit, ["spectral_index"])
    slider, best = explorer.sliders["spectral_index"], default_fit.best["spectral_index"]
    slider.value = slider.min + slider.step * round((best - slider.min) / slider.step)
    assert explorer.values["spectral_index"] == best != slider.value
    slider.value += slider.step
    assert explorer.values["spectral_index"] == slider.value


def test_unphysical_values_are_reported_and_can_be_undone():
    explorer = jp.explore(ANALYSIS, {"e_min": (0.1, 1e6)})
    chi2, explorer.sliders["e_min"].value = explorer.chi2, 9e5
    assert ("e_min must be below e_max" in explorer.status.value, np.isnan(explorer.chi2)) == (
        True,
        True,
    )
    explorer.button.click()
    assert (explorer.result, explorer.button.disabled) == (None, False)
    explorer.sliders["e_min"].value = 1.0
    assert explorer.chi2 == chi2


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("changes", [{}, beyond_ci({"losses": jp.DiscreteCompton()})])
def test_a_population_with_halos_and_a_data_sets_own_parameter(changes):
    shared = jp.Model(history=jp.SpinDown()).replace(**changes)
    pulsars = jp.Population.of_presets(shared, ["geminga", "monogem"])
    analysis = jp.Analysis(pulsars, ["ams02-2021", "hawc-monogem"])
    explorer = jp.explore(analysis, ["Monogem.edot", "AMS-02.energy_scale"], unit="TeV")
    with compilations() as events:
        for slider in explorer.sliders.values():
            slider.value *= 1.01
    assert events == []
    assert explorer.chi2 == approx(-2 * analysis.log_likelihood(explorer.values), rel=1e-4)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (["r_stra"], "nearest valid name is 'r_star'"),
        ([], "nothing to explore"),
        ({"r_star": (60, 80)}, "starts at 50, outside its range"),
        ({"r_star": (1, 80)}, "leaves its bounds"),
        ({"age": (2, 1)}, "must rise"),
        (["photon_density"], "its items, such as photon_density_0"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(jp.InputError, match=message):
        jp.explore(ANALYSIS, parameters)


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(jp.InputError, match="'explore' extra"):
        jp.explore()
