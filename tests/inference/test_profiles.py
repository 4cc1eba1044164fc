"""Profiles against MINOS."""

import dataclasses
from functools import lru_cache
from types import SimpleNamespace

import numpy as np
import pytest
from approx import approx
from iminuit import Minuit
from paths import STORED

import jaxprop as jp
from jaxprop.analysis.likelihood import Evaluation
from jaxprop.analysis.space import ParameterSpace
from jaxprop.plots.parameter_space import plot_profile_likelihoods


def minuit_for(fit, logarithmic=()):
    """Minuit at the fit's minimum, with some parameters as logarithms."""
    names, analysis, is_log = fit.free, fit.analysis, np.isin(fit.free, logarithmic)

    @lru_cache(maxsize=1)
    def both(*x):
        point = np.exp(x, where=is_log, out=np.array(x))
        _, residuals, jacobian, _ = analysis.likelihood.evaluate(point)
        return residuals @ residuals, 2 * residuals @ jacobian * np.where(is_log, point, 1)

    best, errors = np.array([list(fit.best.values()), list(fit.errors.values())])
    start = np.where(is_log, np.log(best), best)
    direct = jp.Analysis(solver=jp.Characteristics(interpolate=False))
    assert both(*start)[0] == approx(-2 * direct.log_likelihood(fit.best), rel=1e-9)
    minuit = Minuit(lambda x: both(*x)[0], start, grad=lambda x: both(*x)[1], name=names)
    bounds = np.array([analysis.bounds[name] for name in names])
    minuit.limits = np.where(is_log[:, None], np.log(bounds), bounds)
    minuit.errors, minuit.tol = np.where(is_log, errors / best, errors) / 10, 1e-3
    return minuit.migrad()


@pytest.mark.parametrize("name", ["r_star", "spectral_index"])
@pytest.mark.slow
def test_intervals_match_minos(default_fit, name):
    # Whether MINOS gets round the curved valley depends on its coordinates, and even on rounding.
    for logarithmic in (["efficiency", "r_star", "background_norm"], ["efficiency"], []):
        minuit = minuit_for(default_fit, logarithmic)
        errors = minuit.minos(name).merrors[name]
        if errors.is_valid:
            break
    assert errors.is_valid
    expected = minuit.values[name] + np.array([errors.lower, errors.upper])
    found, expected = (
        jp.profile(default_fit, name),
        np.exp(expected) if name in logarithmic else expected,
    )
    np.testing.assert_allclose(
        [found.lower, found.upper], expected, atol=0.01 * (expected[1] - expected[0])
    )
    assert found.warnings == ()


@pytest.mark.slow(optimise=False)
def test_a_map_matches_minuits_conditional_minima(default_fit):
    minuit = minuit_for(default_fit)
    grid = {"r_star": [55.0, 75.0], "spectral_index": [2.05, 2.4]}
    found = jp.profile_map(default_fit, grid)
    for i, j in np.ndindex(2, 2):
        held = Minuit(minuit.fcn, np.array(minuit.values), grad=minuit.grad, name=default_fit.free)
        held.limits = minuit.limits
        held.fixto("r_star", grid["r_star"][i]).fixto("spectral_index", grid["spectral_index"][j])
        assert found.chi2[i, j] == approx(held.migrad().fval, abs=0.01)


@pytest.mark.slow(optimise=False)
def test_an_open_interval_gives_a_one_sided_limit():
    result = jp.fit(jp.Analysis(bounds={"r_star": (35, 75)}))
    found = jp.profile(result, "r_star")
    assert (found.upper, found.lower) == (None, approx(64 - 19, abs=1))
    assert "r_star > " in str(found)
    assert jp.profile_map(result, {"r_star": [found.limit]}).chi2[0] - result.chi2 == approx(
        2.706, abs=0.01
    )


class TwoWells:
    """Stands in for a likelihood: χ² = (x − 2)² + y² near y = 0, and 1.5 + 4 (x − 8)² near y = 1.

    A ridge in y keeps a descent in its own well, whatever x is.
    """

    free = ("x", "y")
    space = ParameterSpace(np.array([1.5, -1.0]), np.array([12.0, 2.0]), np.zeros(2, bool))

    def evaluate(self, point):
        x, y = point
        if y < 0.5:
            return Evaluation(point, np.array([x - 2, 30 * y, 0]), np.eye(3, 2) * [1, 30], [])
        residuals = np.array([2 * (x - 8), 30 * (y - 1), np.sqrt(1.5)])
        return Evaluation(point, residuals, np.eye(3, 2) * [2, 30], [])


@pytest.fixture
def two_wells():
    analysis = SimpleNamespace(likelihood=TwoWells(), free=TwoWells.free, bounds={"x": (1.5, 12)})
    analysis.likelihood.problem = SimpleNamespace(unit_of=lambda name: "")
    minima = [{"chi2": 0.0, "x": 2.0, "y": 0.0}, {"chi2": 1.5, "x": 8.0, "y": 1.0}]
    changes = {"values": minima[0], "free": TwoWells.free, "chi2": 0.0, "minima": minima}
    return dataclasses.replace(jp.load_result(STORED), fitted=analysis, **changes)


def lower_well(x):
    return np.minimum((x - 2) ** 2, 1.5 + 4 * (x - 8) ** 2)


def test_a_limit_and_an_interval_take_in_every_valley(two_wells):
    found, half = jp.profile(two_wells, "x"), np.sqrt(2.7055 - 1.5) / 2
    assert (found.lower, found.upper, found.limit) == (
        None,
        approx(3, 1e-3),
        approx(8 + half, 1e-3),
    )
    near, far = found.limit_pieces
    assert (near, far) == ((None, approx(3.645, 1e-3)), approx((8 - half, 8 + half), 1e-3))
    assert "2 disjoint pieces: the lower bound to 3.645 and 7.451 to 8.549" in str(found)
    np.testing.assert_allclose(found.delta_chi2, lower_well(found.values), atol=1e-3)
    assert np.diff(found.values).max() < 0.6
    assert len(plot_profile_likelihoods([found]).axes[0].patches) == 3
    wide = jp.profile(two_wells, "x", level=0.9545)
    assert (len(wide.pieces), wide.upper) == (2, approx(8 + np.sqrt(2.5) / 2, 1e-3))


def test_a_map_takes_in_every_valley(two_wells):
    x = np.linspace(2, 10, 9)
    np.testing.assert_allclose(jp.profile_map(two_wells, {"x": x}).chi2, lower_well(x), atol=1e-3)


@pytest.mark.slow
def test_monogems_limit_lies_beyond_its_second_minimum():
    result = jp.load_result(STORED / "population")
    found = jp.profile(result, "Monogem.efficiency")
    (_, first_end), (second_start, limit) = found.limit_pieces
    assert (first_end, found.limit) == (approx(1.206, abs=2e-3), limit)
    ends = jp.profile_map(result, {"Monogem.efficiency": [second_start, 2.247, limit]})
    np.testing.assert_allclose(ends.chi2 - result.chi2, [2.706, 1.84, 2.706], atol=0.01)
