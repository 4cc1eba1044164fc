"""Profiles against MINOS."""

from functools import lru_cache

import numpy as np
import pytest
from approx import approx
from iminuit import Minuit

import jaxprop as jp


@pytest.fixture(scope="module")
def minuit(default_fit):
    names, analysis = default_fit.free, default_fit.analysis

    @lru_cache(maxsize=1)
    def both(*point):
        _, residuals, jacobian, _ = analysis.likelihood.evaluate(np.array(point))
        return residuals @ residuals, 2 * residuals @ jacobian

    best = list(default_fit.best.values())
    assert both(*best)[0] == approx(-2 * analysis.log_likelihood(default_fit.best), rel=1e-9)
    minuit = Minuit(lambda x: both(*x)[0], best, grad=lambda x: both(*x)[1], name=names)
    minuit.limits = [analysis.bounds[name] for name in names]
    minuit.errors, minuit.tol = [error / 10 for error in default_fit.errors.values()], 1e-3
    return minuit.migrad()


@pytest.mark.parametrize("name", ["r_star", "spectral_index"])
def test_intervals_match_minos(default_fit, minuit, name):
    found, errors = jp.profile(default_fit, name), minuit.minos(name).merrors[name]
    assert errors.is_valid
    expected = minuit.values[name] + np.array([errors.lower, errors.upper])
    np.testing.assert_allclose(
        [found.lower, found.upper], expected, atol=0.01 * (expected[1] - expected[0])
    )
    assert found.warnings == ()


def test_a_map_matches_minuits_conditional_minima(default_fit, minuit):
    grid = {"r_star": [55.0, 75.0], "spectral_index": [2.05, 2.4]}
    found = jp.profile_map(default_fit, grid)
    for i, j in np.ndindex(2, 2):
        held = Minuit(minuit.fcn, np.array(minuit.values), grad=minuit.grad, name=default_fit.free)
        held.limits = minuit.limits
        held.fixto("r_star", grid["r_star"][i]).fixto("spectral_index", grid["spectral_index"][j])
        assert found.chi2[i, j] == approx(held.migrad().fval, abs=0.01)


def test_an_open_interval_gives_a_one_sided_limit():
    result = jp.fit(jp.Analysis(bounds={"r_star": (35, 75)}))
    found = jp.profile(result, "r_star")
    assert (found.upper, found.lower) == (None, approx(51, abs=0.3))
    assert "r_star > " in str(found)
    assert jp.profile_map(result, {"r_star": [found.limit]}).chi2[0] - result.chi2 == approx(
        2.706, abs=0.01
    )
