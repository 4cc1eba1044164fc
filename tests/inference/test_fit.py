"""Fits: the known minima, recovery of simulated truth, and what a result says of itself."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from approx import approx
from models import paper
from paths import ROOT
from scipy import stats

import jaxprop as jp
import jaxprop.parts
from jaxprop.analysis import likelihood
from jaxprop.datasets.views import view_of
from jaxprop.runtime import compilation

INDEX = {"spectral_index": 2.2}
PAPER = INDEX | {"r_star": 50.0, "efficiency": 0.75}


def said(result, words):
    return any(words in warning for warning in result.warnings)


def test_default_fit(default_fit):
    assert (default_fit.converged, default_fit.ndof) == (True, 45)
    assert default_fit.chi2 == approx(27.00, abs=0.02)
    np.testing.assert_allclose(list(default_fit.best.values())[:3], [64, 0.68, 2.21], rtol=0.01)
    assert said(default_fit, "not meaningful")


def test_the_default_fit_with_a_fixed_index():
    result = jp.fit(jp.Analysis(fix=INDEX))
    assert result.chi2 == approx(27.00, abs=0.02)
    assert (result.values["r_star"], result.errors["r_star"]) == approx((63.7, 2.1), abs=0.1)


@pytest.mark.slow(optimise=False)
def test_the_fit_with_the_papers_losses():
    result = jp.fit(jp.Analysis(paper()))
    assert result.chi2 == approx(27.08, abs=0.02)
    np.testing.assert_allclose(
        list(result.best.values()), [69, 0.84, 2.29, 1.633e-2, 3.36], rtol=0.01
    )
    np.testing.assert_allclose(list(result.errors.values())[:3], [16, 0.80, 0.34], rtol=0.03)
    assert result.minima[1]["chi2"] == approx(38, abs=0.1)


@pytest.mark.slow(optimise=False)
def test_default_fit_in_float32(default_fit, float32):
    result = jp.fit()
    assert (result.converged, result.run["precision"]) == (True, "float32")
    assert result.chi2 == approx(default_fit.chi2, abs=0.3)
    assert result.minima[1]["chi2"] == approx(default_fit.minima[1]["chi2"], abs=0.02)


@pytest.mark.parametrize("start", [50.0, 15.0])
@pytest.mark.parametrize(
    ("data", "chi2", "r_star", "error", "efficiency"),
    [("ams02-2021", 27.15, 64.4, 2.0, 0.682), ("ams02-2014", 16.88, 67.8, 5.0, 0.653)],
)
@pytest.mark.slow(optimise=False)
def test_fixed_index(start, data, chi2, r_star, error, efficiency):
    result = jp.fit(jp.Analysis(paper(r_star=start), data, fix=INDEX))
    assert result.chi2 == approx(chi2, abs=0.02)
    assert (result.values["r_star"], result.errors["r_star"]) == approx((r_star, error), abs=0.1)
    assert result.values["efficiency"] == approx(efficiency, abs=2e-3)
    assert result.converged
    # The errors of 2014 are too large for the scatter of the points.
    assert [w[:27] for w in result.warnings] == ["The chi2 is implausibly low"] * (chi2 < 20)


@pytest.mark.parametrize(
    ("data", "chi2", "index"), [("ams02-2021", 122.9, 3.718), ("ams02-2014", 41.6, 3.671)]
)
@pytest.mark.slow(optimise=False)
def test_background_only(data, chi2, index):
    result = jp.fit(jp.Analysis(paper(), data, fix=PAPER), starts=1)
    assert (result.chi2, result.values["background_index"]) == approx((chi2, index), rel=2e-3)
    assert said(result, "poorly") == (chi2 > 100)


@pytest.mark.slow
def test_simulated_data_give_pulls_of_unit_width(geminga):
    truth = {"r_star": 62.0, "efficiency": 0.6, "background_norm": 0.016, "background_index": 3.4}
    template = jp.Analysis(fix=INDEX)
    (data,), (expected,) = template.data, template.predict(truth)
    rng, pulls = np.random.default_rng(0), []
    for _ in range(60):
        simulated = data.replace(
            value=expected + data.error / 4 * rng.normal(size=50), error=data.error / 4
        )
        result = jp.fit(jp.Analysis(geminga.replace(r_star=60), simulated, fix=INDEX), starts=1)
        assert result.converged
        pulls.append([(result.values[name] - truth[name]) / result.errors[name] for name in truth])
    # Three standard errors of a mean and of a width from 60 draws.
    np.testing.assert_allclose(np.mean(pulls, axis=0), 0, atol=0.39)
    np.testing.assert_allclose(np.std(pulls, axis=0, ddof=1), 1, atol=0.28)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.1),
        optax.lbfgs(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
    ],
)
@pytest.mark.slow(optimise=False)
def test_another_optimiser(optimizer):
    result = jp.fit(jp.Analysis(fix=INDEX), optimizer=optimizer, starts=1)
    assert (result.converged, result.chi2) == (True, approx(27.00, abs=0.02))


def test_only_the_optimiser_moves_the_fit():
    result = jp.fit(jp.Analysis(fix=INDEX), optimizer=optax.sgd(0.0), starts=1, max_steps=3)
    assert (result.converged, result.values["r_star"]) == (False, approx(50))


@pytest.mark.slow(optimise=False)
def test_fits_of_like_data_share_one_compiled_solver(monkeypatch):
    """From no compiled solver, whatever earlier tests have left."""
    traces = []

    def counted(*arguments, **static):
        traces.append(static)
        return likelihood.solve(*arguments, **static)

    def traces_of(data, **options):
        traces.clear()
        problem = jp.Analysis(data=data, **options).likelihood
        assert np.isfinite(problem.evaluate(problem.start).chi2)
        problem.curves(problem.start)
        return len(traces)

    monkeypatch.setattr(likelihood, "_solve", compilation.HostFunction(counted, "moderate"))
    earlier = jp.read_data("ams02-2014")
    assert traces_of("ams02-2021") == 1
    assert (
        traces_of(earlier.replace(error=2 * earlier.error), fix=INDEX, priors={"r_star": (60, 10)})
        == 0
    )
    assert traces_of("ams02-2021", background=([1, 1e4], [20, 1e-12])) == 0
    assert traces_of("ams02-2021", min_energy=300, fix=PAPER) == 1


def test_the_curve_is_the_model_at_single_energies(default_fit):
    (curve,), values = default_fit.curves, default_fit.values
    # The curve is solved in pieces of this size, and each piece is interpolated by itself.
    rows = np.arange(view_of(default_fit.analysis.likelihood.problem.datasets[0]).batch)
    local = curve["x"][rows] + 0.6
    factor = (curve["x"][rows] / local) ** 2
    pulsar = factor * jp.positron_flux(default_fit.model, local)
    secondaries = factor * values["background_norm"] * (local / 10) ** -values["background_index"]
    np.testing.assert_allclose(curve["pulsar"][rows], pulsar, rtol=1e-8)
    np.testing.assert_allclose(curve["total"][rows], pulsar + secondaries, rtol=1e-8)


def test_the_chance_of_a_poor_fits_chi2():
    result = jp.fit(jp.Analysis(fix=PAPER), starts=1)
    chance = stats.chi2.sf(result.chi2, result.ndof)
    assert f"The model fits the data poorly (p = {chance:.1g})." in result.warnings


def test_only_fitted_points_are_counted_and_the_power_is_shown(geminga, tmp_path):
    data = jp.read_data("ams02-2021")
    data = data.replace(upper_limit=np.arange(74) >= 71)
    result = jp.fit(jp.Analysis(data=data, fix=INDEX), starts=1)
    result = dataclasses.replace(result, implied={"log10_edot": 34.5})
    result.save(tmp_path)
    text = str(jp.load_result(tmp_path))
    assert "from 47 points of AMS-02 (2021) positrons" in text
    assert "energy = 1.23e+49 erg released, which implies edot = 3.16e+34 erg/s" in text
    assert "for 47 points" in jp.plot_fit(result).axes[0].get_title()
    assert said(result, "3 upper limits of AMS-02 (2021) positrons")


def test_says_when_unconverged_on_a_bound_or_over_budget(geminga):
    stopped = jp.fit(jp.Analysis(fix=INDEX), max_steps=1, starts=1)
    assert (stopped.converged, said(stopped, "NOT CONVERGED")) == (False, True)
    bounded = jp.fit(jp.Analysis(fix=INDEX, bounds={"r_star": (40, 60)}))
    assert (bounded.converged, said(bounded, "r_star sits on its upper bound")) == (True, True)
    assert bounded.values["r_star"] == approx(60, abs=1e-3)
    assert said(jp.fit(jp.Analysis(geminga.replace(energy=4e48), fix=INDEX)), "above 1")


@pytest.mark.slow(optimise=False)
def test_exact_degeneracy_gives_no_error_and_a_prior_lifts_it():
    held = ["r_star", "spectral_index", "background_index"]
    flat = jp.fit(jp.Analysis(fix=held, free=["log10_energy"]), starts=1)
    assert np.isnan([flat.errors["efficiency"], flat.errors["log10_energy"]]).all()
    assert flat.errors["background_norm"] > 0
    assert said(flat, "do not determine efficiency and log10_energy")
    lifted = jp.fit(jp.Analysis(fix=held, priors={"energy": (2e49, 2e48)}), starts=1)
    assert (lifted.chi2, lifted.ndof) == (approx(flat.chi2, abs=1e-3), flat.ndof + 1)
    assert 10 ** lifted.values["log10_energy"] == approx(2e49, rel=1e-3)
    assert lifted.errors["log10_energy"] == approx(0.1 / np.log(10), rel=1e-2)


@pytest.mark.slow
def test_the_published_joint_fit(tmp_path):
    folder = ROOT / "fits" / "geminga-ams02-hawc"
    result = jp.fit(jp.read_config(folder / "config.toml"), starts=1)
    assert result.best == approx(jp.load_result(folder).best, rel=2e-3)
    assert (result.model.edot, "edot = 3.25e+34" in str(result)) == (approx(3.25e34), True)
    # The halo's flux fixes the index that positrons leave open; its slope disagrees.
    assert result.errors["spectral_index"] < 0.03
    assert abs(result.predictions[1]["pull"][0]) < 1
    assert result.data_chi2[1] < 6.4  # the whole halo's, with e_max at 10 PeV
    ended = jp.fit(
        jp.Analysis(result.model.replace(e_max=5e5), result.data, priors=result.analysis.priors),
        starts=1,
    )
    assert any("HAWC Geminga (2017) is in tension" in warning for warning in ended.warnings)
    result.save(tmp_path)
    assert len(jp.plot_fit(jp.load_result(tmp_path)).axes) == 4


@pytest.mark.slow
def test_with_edot_held_the_braking_index_hardly_moves_a_halos_efficiency(geminga):
    def efficiency(n):
        model = geminga.replace(history=jp.SpinDown(braking_index=n), edot=3.25e34)
        analysis = jp.Analysis(model, "hawc-geminga", fix=["r_star", "spectral_index"])
        return jp.fit(analysis, starts=1).values["efficiency"]

    # The pairs behind 20 TeV photons are some 10 kyr old, and the power was 3% higher for n = 2.
    assert efficiency(2) == approx(efficiency(3), rel=0.06)


def test_a_start_with_no_finite_chi2_is_reported():
    class Patchy(jp.parts.Component):
        def flux(self, medium, species, energy, solver):
            return 0 * energy * jnp.sqrt(100 - medium.r_star)

    result = jp.fit(jp.Analysis(fix=INDEX, components=[Patchy()], bounds={"r_star": (50, 300)}))
    assert (result.converged, said(result, "2 of the 4 starts had no finite chi2")) == (True, True)
    assert said(result, "chi2 is not finite at 10 of 16 points across the bounds")
