"""The emulator against the solver, and the chains that walk on it against direct integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from valleys import Plateau, ThreeValleys, drawn_shares

import jaxprop as jp
from jaxprop.analysis.emulator import Emulator, Solve
from jaxprop.inference import checkpoints, samplers, tempering
from jaxprop.inference.delayed import DelayedAcceptance, exact_chi2
from jaxprop.inference.ladder import Ladder
from jaxprop.inference.nuts import EmulatedPotential, Nuts
from jaxprop.inference.starts import quasi_random
from jaxprop.inference.tempering import Tempering, Training
from jaxprop.inference.valleys import Mixture
from jaxprop.numerics.gaussians import Gaussians
from jaxprop.numerics.splines import Spline


def test_a_spline_follows_smooth_functions_and_ignores_an_idle_axis():
    def functions(x):
        return jnp.stack([jnp.sin(4 * x[0]) * jnp.exp(x[2]), x[0] * x[2] ** 3])

    points, new = np.split(np.random.default_rng(0).random((400, 3)), [300])
    values, gradients = (jax.vmap(f)(points) for f in (functions, jax.jacfwd(functions)))
    spline = Spline.fitted(points, np.array(values), np.array(gradients).mT, np.ones(300))
    assert list(spline.axes) == [0, 2]
    np.testing.assert_allclose(jax.vmap(spline)(new), jax.vmap(functions)(new), atol=1e-3)


def test_a_mixture_draws_from_the_density_that_it_states():
    rng = np.random.default_rng(0)
    x = rng.beta(2, 5, 2000)
    mixture = Gaussians.fitted(np.stack([x, x**2 + rng.uniform(0.1, 0.2, 2000)], axis=1), rng)
    mixture = jax.device_put(mixture)
    drawn = jax.jit(jax.vmap(mixture.draw))(rng.random((40_000, 3)))
    middles = (np.arange(400) + 0.5) / 400
    grid = np.stack(np.meshgrid(middles, middles, indexing="ij"), axis=-1).reshape(-1, 2)
    density = np.exp(jax.jit(jax.vmap(mixture.log_density))(grid))
    assert density.mean() == approx(1, abs=2e-3)
    expected = density.reshape(8, 50, 8, 50).mean(axis=(1, 3)) / 64
    found = np.histogram2d(*np.transpose(drawn), 8, [(0, 1), (0, 1)])[0] / len(drawn)
    np.testing.assert_allclose(found, expected, atol=0.006)
    assert np.mean(np.abs(drawn[:, 1] - drawn[:, 0] ** 2 - 0.15) < 0.07) > 0.9


@jax.tree_util.register_static
class Tilted:
    """An emulator whose χ² is wrong by `slope` × x."""

    def __init__(self, slope):
        self.slope = slope

    def log_likelihood(self, toy, unit):
        point = toy.space.point(unit, jnp)
        return toy.log_likelihood(point) - self.slope * point[0] / 2


def tempered(toy, slope):
    """Its steps come from walks that were told of no minimum."""
    rng, sampler = np.random.default_rng(0), Tempering(toy)
    ladder = Ladder.starting(rng.random((2048, 2)), 300.0, rng)
    training = Training(ladder, ladder.archive[:32], 64, 0.0, Tilted(slope))
    for _ in range(2):
        training, _ = sampler._walked(training, rng)
    sampler.training = training._replace(rounds=4)
    return sampler


def nuts(toy, slope):
    potential = EmulatedPotential(toy, Mixture.of(toy, np.array([[-2, 4], [0.5, 0.25], [2, 4]])))
    potential.emulator = Tilted(slope)
    return Nuts(potential, 200)


@pytest.mark.slow
@pytest.mark.parametrize("proposer", [tempered, nuts])
def test_each_valley_gets_its_weight_even_from_a_wrong_emulator(proposer):
    toy, ridges = ThreeValleys(), [-3, -2, -1, 1.3, 3]
    wrong = proposer(toy, slope=-0.8)  # which makes the last valley 5 times too heavy
    assert drawn_shares(toy, wrong, ridges, draws=500)[-1] > 2 * toy.shares(ridges)[-1]
    drawn = drawn_shares(toy, DelayedAcceptance(wrong, exact_chi2(toy)), ridges, draws=5000)
    np.testing.assert_allclose(drawn, toy.shares(ridges), rtol=0.05, atol=0.006)


@pytest.mark.slow
def test_a_plateau_between_a_bound_and_a_wall_is_sampled_evenly():
    toy, edges = Plateau(wall=-1.0), [-3, -2.9, -2, -1.1, -1, 3]
    drawn = drawn_shares(toy, tempered(toy, 0.0), edges, draws=5000)
    np.testing.assert_allclose(drawn, toy.shares(edges), rtol=0.05, atol=0.006)


@pytest.mark.slow
def test_the_emulator_gives_the_solvers_chi2_between_its_points():
    bounds = {"r_star": (45, 90), "spectral_index": (2.0, 2.4), "efficiency": (0.3, 1.5)}
    fixed = ["background_norm", "background_index"]
    analysis = jp.Analysis(bounds=bounds, fix=fixed, priors={"efficiency": (0.7, 0.1)})
    likelihood, rng = analysis.likelihood, np.random.default_rng(0)
    solves = [Solve.at(likelihood, unit) for unit in quasi_random(128, 3)]
    failed = solves[0]._replace(chi2=np.inf, values=solves[0].values * np.nan)
    emulator = Emulator.from_arrays(jax.tree.leaves(Emulator.of(likelihood, [failed, *solves])))
    # The efficiency is a factor, and needs no axis.
    assert [[analysis.free[i] for i in each.axes] for each in emulator.splines] == [
        ["r_star", "spectral_index"]
    ]
    units = rng.uniform(0.05, 0.95, (20, 3))
    found = jax.jit(jax.vmap(lambda unit: emulator.log_likelihood(likelihood, unit)))(units)
    points = map(likelihood.values_at, likelihood.space.point(units))
    exact = jax.jit(analysis.log_likelihood)
    np.testing.assert_allclose(found, [exact(point) for point in points], rtol=1e-3)


@pytest.fixture
def short_training(monkeypatch):
    for name, value in {"_MIN_STAGES": 2, "_MAX_STAGES": 3, "_LADDERS": 8}.items():
        monkeypatch.setattr(tempering, name, value)
    return jp.fit(jp.Analysis(fix=["spectral_index", "background_index"]), starts=1)


FEW = {"chains": 2, "draws": 30, "warmup": 20}


@pytest.mark.slow
@pytest.mark.parametrize("sampler", samplers.SAMPLERS)
def test_stopped_chains_resume_without_training(short_training, tmp_path, monkeypatch, sampler):
    expected = jp.sample(short_training, sampler=sampler, **FEW)
    assert "the solver accepted" in str(expected)
    transition, calls = DelayedAcceptance.transition, iter(range(45))

    def stopping(self, state):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return transition(self, state)

    monkeypatch.setattr(checkpoints.ChainStore, "is_due", lambda *_: True)
    with monkeypatch.context() as patched:
        patched.setattr(DelayedAcceptance, "transition", stopping)
        with pytest.raises(KeyboardInterrupt):
            jp.sample(short_training, sampler=sampler, out=tmp_path, **FEW)
    (other,) = set(samplers.SAMPLERS) - {sampler}
    with pytest.raises(jp.InputError, match="differ in their sampler"):
        jp.sample(short_training, sampler=other, out=tmp_path, **FEW)
    monkeypatch.delattr(Emulator, "of")
    jp.sample(short_training, sampler=sampler, out=tmp_path, **FEW)
    stored = jp.load_posterior(tmp_path)
    np.testing.assert_array_equal(stored.points, expected.points)
    assert str(stored) == str(expected)


@pytest.mark.slow
def test_a_slow_model_is_tempered_unless_its_emulator_fails(short_training, monkeypatch):
    monkeypatch.setattr(short_training.analysis.likelihood, "is_small", False)
    assert "n_steps" not in jp.sample(short_training, **FEW).statistics
    monkeypatch.setattr(samplers, "_USEFUL_TO_TEMPERING", 0.0)
    monkeypatch.setattr(samplers, "_USEFUL_TO_NUTS", 0.0)
    with pytest.warns(UserWarning, match="the slower NUTS is used"):
        statistics = jp.sample(short_training, **FEW).statistics
    assert "n_steps" in statistics
    assert "emulator_error" not in statistics


@pytest.mark.slow
@pytest.mark.parametrize("sampler", samplers.SAMPLERS)
def test_the_emulator_serves_in_float32(float32, short_training, sampler):
    posterior = jp.sample(short_training, sampler=sampler, chains=2, draws=400, warmup=100)
    assert posterior.statistics["solver_acceptance"].mean() > 0.9
    best, error = short_training.best["r_star"], short_training.errors["r_star"]
    low, high = np.quantile(posterior.draws["r_star"], [0.16, 0.84])
    assert (low, high) == approx((best - error, best + error), abs=0.4 * error)


def test_an_unknown_sampler_is_refused_before_the_fit():
    with pytest.raises(jp.InputError, match="tempering"):
        jp.sample(sampler="temperng")


def test_too_many_parameters_for_an_emulator_are_refused():
    names = [f"J{row}" for row in range(20)]
    pulsars = jp.Population.of(jp.preset("geminga"), names, distance=np.linspace(200, 900, 20))
    analysis = jp.Analysis(pulsars, free=[f"{name}.efficiency" for name in names])
    with pytest.raises(jp.InputError, match="up to 20 free parameters"):
        jp.sample(analysis, sampler="tempering")


@pytest.mark.slow
@pytest.mark.parametrize("sampler", samplers.SAMPLERS)
def test_a_posterior_that_needs_no_solve_is_the_gaussian_of_least_squares(sampler):
    fixed = {"r_star": 63.7, "efficiency": 0.666, "spectral_index": 2.2, "background_index": 3.39}
    result = jp.fit(jp.Analysis(fix=fixed), starts=1)
    draws = jp.sample(result, sampler=sampler, chains=2, draws=500, warmup=100).points
    pulls = (draws - result.best["background_norm"]) / result.errors["background_norm"]
    assert (pulls.mean(), pulls.std()) == approx((0, 1), abs=0.15)


@pytest.mark.slow
def test_limits_alone_are_tempered_and_reach_the_priors_end(short_training):
    analysis = jp.Analysis(
        data="ams02-dipole", upper_limits="file", bounds={"efficiency": (1e-4, 1e3)}
    )
    posterior = jp.sample(analysis, chains=2, draws=400, warmup=20)
    assert "n_steps" not in posterior.statistics
    efficiency = np.geomspace(1e-4, 1e3, 400)
    at = jax.jit(analysis.log_likelihood)
    weight = np.exp([at({"efficiency": value}) for value in efficiency])
    expected = np.interp([0.1, 0.5, 0.9], np.cumsum(weight) / weight.sum(), np.log(efficiency))
    below = np.mean(np.log(posterior.draws["efficiency"].ravel()) < expected[:, None], axis=1)
    np.testing.assert_allclose(below, [0.1, 0.5, 0.9], atol=0.05)
