"""The survey of the bounds, profiles that update a fit, and the intervals and bands they give."""

import dataclasses
import json
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from approx import approx
from marks import beyond_ci

import jaxprop as jp
from jaxprop.analysis.likelihood import Evaluation
from jaxprop.inference.bands import curves_with_bands
from jaxprop.inference.minimiser import minimise
from jaxprop.inference.starts import quasi_random, survey
from jaxprop.runtime.console import progress_bar


@pytest.mark.parametrize("dimensions", [1, 2, 6])
def test_the_survey_fills_each_parameters_range_evenly(dimensions):
    points = quasi_random(96, dimensions)
    for column in points.T:
        assert np.abs(np.histogram(column, 4, (0, 1))[0] - 24).max() <= 3  # 4.2 is 1σ at random


def test_the_surveys_chi2_is_that_of_a_new_solve():
    likelihood = jp.Analysis().likelihood
    found = survey(likelihood, 2, progress_bar("", "", False))
    assert found.chi2 == approx([likelihood.evaluate(p).chi2 for p in found.points], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, *map(beyond_ci, range(3, 8))])
def test_a_mock_is_fitted_at_least_as_well_as_from_its_truth(seed):
    """Each lies in a valley of its own, far from the default start."""
    rng = np.random.default_rng(seed)
    truth = {"r_star": 3 * 40 ** rng.random(), "spectral_index": rng.uniform(1.2, 3.3)}
    analysis = jp.Analysis(start=truth | {"efficiency": rng.uniform(1, 5)})
    mock = jp.Analysis(data=jp.simulate(analysis, seed=seed))
    from_truth = minimise(mock.likelihood, analysis.likelihood.start)
    assert jp.fit(mock).chi2 < from_truth.chi2 + 0.01


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_whole_galaxy_with_hawc_ends_at_a_faint_geminga(cli):
    flags = "--secondaries computed --disc 1000 --set galaxy=Slab --prior background_norm=1,0.3"
    flags += " --fix e_max=10PeV --free disc.spectral_index --free disc.r_star --no-intervals"
    stored = Path("config.toml")
    text = 'model.history = "SpinDown"\npriors.d_inner = [4.5e27, 1.2e27]\ndata = ["ams02-2021", '
    stored.write_text(text + '{ source = "hawc-geminga", aperture = 180, weighting = "log-log" }]')
    assert cli("fit", stored, *flags.split(), "--bound=disc.efficiency=0.001,1", "--out=a")[0] == 0
    result = jp.load_result("a")
    assert (result.chi2, result.best["efficiency"]) == approx((30.40, 0.246), abs=0.02)


def in_a_shallow_minimum():
    """Δχ² is 1 along the default fit's valley, where this one was stopped."""
    start = jp.fit(jp.Analysis(fix={"r_star": 81.0}), starts=1).best | {"r_star": 81.0}
    return jp.fit(jp.Analysis(start=start), starts=1, max_steps=0)


@pytest.mark.slow
@pytest.mark.parametrize("is_map", [False, True])
def test_a_profile_that_finds_a_lower_chi2_updates_the_fit(is_map):
    result = in_a_shallow_minimum()
    assert result.chi2 > 27.5
    call = (jp.profile_map, {"r_star": [60.0, 70.0]}) if is_map else (jp.profile, "r_star")
    with pytest.warns(UserWarning, match="the fit has moved from chi2 = 2.* to 27.00"):
        found = call[0](result, call[1])
    assert (result.converged, result.best["r_star"]) == (True, approx(64.2, abs=0.2))
    assert not found.warnings
    assert is_map or (found.best, found.delta_chi2.min()) == (
        result.best["r_star"],
        approx(0, abs=1e-3),
    )


@pytest.mark.slow
def test_the_command_stores_the_updated_fit(cli, monkeypatch, tmp_path):
    result = in_a_shallow_minimum()
    monkeypatch.setattr("jaxprop.cli.fit.resumable_fit", lambda *_, **__: result)
    assert cli("profile", "-p", "r_star", "--out=run")[0] == 0
    stored = json.loads((tmp_path / "run" / "result.json").read_text())
    assert stored["chi2"] == approx(27.00, abs=0.01)
    assert stored["parameters"]["r_star"]["interval"] == approx([45.6, 81.3], abs=0.5)


@pytest.mark.slow
def test_a_table_has_the_intervals_of_full_profiles(default_fit, tmp_path):
    result = dataclasses.replace(default_fit, profiles=())
    assert "unreliable" in str(result)
    cells = jp.compare(result).intervals["fit 1"]
    assert [each.method for each in cells.values()] == ["profile"] * 4 + ["curvature"]
    for name, found in result.intervals().items():
        full = jp.profile(result, name)
        width = full.upper - full.lower
        assert (found.lower, found.upper) == approx((full.lower, full.upper), abs=3e-3 * width)
    result.save(tmp_path)
    assert str(jp.load_result(tmp_path)) == str(result)
    assert "unreliable" not in str(result)


@pytest.mark.slow
def test_the_band_is_the_range_within_a_delta_chi2_of_1(default_fit):
    """Each edge is held by a tight prior on the curve, and χ² is minimised under that."""
    (curves,), (band,) = curves_with_bands(default_fit)
    likelihood, best = default_fit.analysis.likelihood, default_fit.minimum_points()[0]

    def held(point, column, edge):
        at, width = likelihood.evaluate(point), 0.02 * abs(edge - curves["total"][column])
        (own,), (slopes,) = likelihood.curves_with_jacobians(point)
        residuals = np.append(at.residuals, (own["total"][column] - edge) / width)
        return Evaluation(point, residuals, np.vstack([at.jacobian, slopes[column] / width]), [])

    for column in np.searchsorted(curves["x"], [30, 700]):
        for edge in band[:, column]:
            evaluate = partial(held, column=column, edge=edge)
            found = minimise(SimpleNamespace(space=likelihood.space, evaluate=evaluate), best)
            assert 0.85 < found.chi2 - default_fit.chi2 < 1.05
