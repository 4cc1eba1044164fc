"""A component's share of the positrons, against a constrained search for its extremes."""

import jax
import numpy as np
import pytest
from approx import approx
from scipy import optimize

import jaxprop as jp

slow = pytest.mark.slow(optimise=False)


def share(values, energy):
    pulsar = jp.Model().replace(**{name: values[name] for name in ("r_star", "efficiency")})
    own = jp.positron_flux(pulsar, energy + 0.6)
    rest = values["background_norm"] * ((energy + 0.6) / 10) ** -values["background_index"]
    return own / (own + rest)


@pytest.mark.slow
def test_the_interval_is_the_range_of_shares_within_one_in_chi2():
    result = jp.fit(jp.Analysis(fix=["spectral_index"], min_energy=40), starts=1)
    found = jp.derive(result, "share@0.05TeV")
    best, steps = np.array(list(result.best.values())), np.linalg.cholesky(result.covariance)

    def room(offset):
        return result.chi2 + 1 - result.analysis.likelihood.evaluate(best + steps @ offset).chi2

    at = jax.jit(lambda x: share(dict(zip(result.free, best + steps @ x, strict=True)), 50.0))
    within = {"type": "ineq", "fun": room}
    ends = [
        sign
        * optimize.minimize(lambda x, s=sign: s * at(x), np.full(4, 0.01), constraints=within).fun
        for sign in (1, -1)
    ]
    assert (found.value, found.method) == (approx(at(np.zeros(4))), "profile")
    assert [found.lower, found.upper] == approx(ends, abs=0.02 * found.error)
    others = jp.derive(result, "secondaries.share@50")
    assert others.upper == approx(1 - found.lower, abs=0.02 * found.error)


@slow
def test_a_share_that_may_be_none_gets_a_limit():
    dark = jp.Analysis(
        start={"efficiency": 1e-9},
        fix=["r_star", "spectral_index"],
        bounds={"efficiency": (1e-9, 1)},
    )
    result = jp.fit(dark.with_data(jp.simulate(dark, noise=False)), starts=1)
    found, efficiency = jp.derive(result, "share@100"), jp.profile(result, "efficiency").limit
    fixed = jp.Analysis(
        data=result.data, fix={"efficiency": efficiency, "r_star": 50, "spectral_index": 2.2}
    )
    assert (found.lower, found.level) == (None, 0.95)
    assert found.upper == approx(share(jp.fit(fixed, starts=1).values, 100.0), rel=0.02)


@slow
def test_the_shares_of_a_population_add_up():
    pair = jp.Population.of_presets(jp.Model(), ["geminga", "monogem"])
    held = ["r_star", "efficiency", "spectral_index", "background_norm", "background_index"]
    result = jp.fit(jp.Analysis(pair, fix=held))
    names = ("Geminga", "monogem", "secondaries", "pulsar")
    first, second, rest, both = (jp.derive(result, f"{name}.share@300").value for name in names)
    assert (first + second, both + rest) == approx((both, 1))


@pytest.mark.parametrize(
    ("name", "words"), [("disc.share@100", "secondaries"), ("share@-1", "above 0")]
)
def test_refusals(default_fit, name, words):
    with pytest.raises(jp.InputError, match=words):
        jp.derive(default_fit, name)
