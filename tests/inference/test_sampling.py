"""Both samplers against direct integration, and stopping and resuming them."""

import dataclasses
import json
import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from paths import STORED, STORED_0_2
from valleys import Plateau, ThreeValleys, drawn_shares

import jaxprop as jp
from jaxprop.inference import checkpoints
from jaxprop.inference.chains import Sampler, run_chains
from jaxprop.inference.nuts import Nuts, Potential
from jaxprop.inference.sample import stored_draws
from jaxprop.inference.valleys import Mixture


@pytest.mark.parametrize("name", ["efficiency", "Monogem.efficiency", "disc.efficiency"])
def test_draws_of_any_efficiency_above_1_are_warned_of(name):
    posterior = stored_draws(STORED_0_2 / "chains")
    draws = np.resize([0.2, 0.4, 0.6, 1.5], posterior.draws["r_star"].shape)
    warnings = dataclasses.replace(posterior, draws={name: draws, "r_star": 60 * draws}).warnings
    (warning,) = (each for each in warnings if "above 1" in each)
    assert warning.startswith(f"25% of the draws have {name} above 1")


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "tempering"])
def test_the_draws_match_direct_integration(cli, tmp_path, sampler):
    import arviz

    # Ten points leave a wide, skewed posterior, on which the priors and Jacobians matter.
    fixed = [
        "--fix=spectral_index",
        "--fix=background_norm",
        "--fix=background_index",
        "--min-energy=100",
        "--max-energy=500",
        f"--sampler={sampler}",
    ]
    priors = ["--bound=r_star=35,130", "--prior=efficiency=0.7,0.1,0.3"]
    status, output, progress = cli(
        "sample", *fixed, "--data=ams02-2014", *priors, "--chains=2", "--draws=1000", "--out=run"
    )
    assert status == 0, output
    assert "log-uniform from 35 to 130" in output
    assert re.search("Credible bands: 100%.* 200/200", progress)
    chains = arviz.from_netcdf(tmp_path / "run" / "chains.nc")
    assert json.loads(chains.posterior.attrs["config"])["free"] == ["r_star", "efficiency"]
    assert chains.sample_stats["diverging"].shape == (2, 1000)
    assert ("n_steps" in chains.sample_stats) == (sampler == "nuts")

    analysis = jp.read_config(tmp_path / "run")
    radius, efficiency = np.linspace(35, 130, 200), np.linspace(0.2, 2, 400)[:, None]
    (data,), (background,) = analysis.data, analysis.predict({"efficiency": 0.0})
    pulsar = np.array(
        [analysis.predict({"r_star": r, "efficiency": 1.0})[0] - background for r in radius]
    )
    chi2 = np.sum(
        ((background + efficiency[..., None] * pulsar - data.value) / data.error) ** 2, axis=-1
    )
    chi2 += ((efficiency - 0.7) / np.where(efficiency < 0.7, 0.1, 0.3)) ** 2
    weight = np.exp(-chi2 / 2) / radius
    weight /= weight.sum()
    for name, values in (("r_star", radius), ("efficiency", efficiency)):
        mean, draws = np.sum(weight * values), chains.posterior[name].values
        width = np.sqrt(np.sum(weight * (values - mean) ** 2))
        assert abs(draws.mean() - mean) < 0.12 * width
        assert draws.std() == approx(width, rel=0.1)


@pytest.mark.slow(optimise=False)
def test_the_first_state_has_the_potentials_own_value_and_gradient():
    priors, solver = {"efficiency": (0.7, 0.1, 0.3)}, jp.Characteristics(interpolate=True)
    analysis = jp.Analysis(fix=["spectral_index"], priors=priors, solver=solver)
    best = jp.fit(analysis, starts=1).minimum_points()[0]
    potential = Potential(analysis.likelihood, Mixture.of(analysis.likelihood, [best]))
    exact = jax.jit(jax.value_and_grad(potential))
    for point in jnp.asarray(np.random.default_rng(0).uniform(-1.5, 1.5, (3, 4))):
        on_host = potential.value_and_gradient(point, None)
        for first, later in zip(on_host, exact(point, None), strict=True):
            np.testing.assert_allclose(first, later, rtol=1e-8, atol=1e-8)


@pytest.mark.slow(optimise=False)
def test_each_valley_is_sampled_with_its_weight():
    toy, ridges = ThreeValleys(), [-3, -1, 1.3, 3]
    mixture = Mixture.of(toy, np.array([[-2, 4], [0.5, 0.25], [2, 4], [-2.001, 4]]))
    assert len(mixture.valleys) == 3
    drawn = drawn_shares(
        toy, Nuts(Potential(toy, Mixture.from_arrays(mixture.arrays())), 200), ridges
    )
    assert toy.shares(ridges).min() > 0.01
    np.testing.assert_allclose(drawn, toy.shares(ridges), rtol=0.1, atol=0.008)


@pytest.mark.slow(optimise=False)
def test_a_plateau_that_ends_in_a_wall_is_sampled_evenly():
    toy = Plateau(wall=-1.0)
    mixture = Mixture.of(toy, np.array([[-0.99, 1.0]]))
    shares = drawn_shares(toy, Nuts(Potential(toy, mixture), 200), [-3, -2.5, -2, -1.5, -1])
    width = 2 + np.sqrt(np.pi / 2) / 40  # with the wall's half Gaussian
    np.testing.assert_allclose(shares, 0.5 / width, atol=0.05)
    # The whole plateau lies within a few steps, however sharp the wall is.
    assert toy.space.point(np.asarray(mixture.valleys[0].unit(jnp.array([-8.0, 0]))[0]))[0] < -2.8


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_default_posterior_holds_the_second_valley(default_fit):
    """χ² is a parabola in the two normalisations, and the other three are integrated on a grid."""
    posterior, (data,) = jp.sample(default_fit), default_fit.data

    def part(name, *point):
        prediction = default_fit.analysis.likelihood.evaluate(np.array(point)).predictions[0]
        return prediction[name] / data.error

    radii, indices = np.geomspace(3.14, 115, 40), np.linspace(1.025, 3.475, 50)
    pulsar = np.array([[part("pulsar", r, 1, g, 1, 3) for g in indices] for r in radii])
    rest = np.array([part("secondaries", 50, 1, 2, 1, s) for s in np.linspace(2.01, 4.99, 150)])
    y, pb, bb = data.value / data.error, pulsar @ rest.T, np.sum(rest**2, axis=-1)
    pp, py, by = np.sum(pulsar**2, axis=-1)[..., None], (pulsar @ y)[..., None], rest @ y
    det = pp * bb - pb**2
    efficiency, norm = (py * bb - by * pb) / det, (by * pp - py * pb) / det
    mass = np.exp((efficiency * py + norm * by - y @ y) / 2) / np.sqrt(det) / efficiency / norm
    mass *= (efficiency > 1e-4) & (efficiency < 100) & (norm > 1.6e-4)
    assert (expected := mass[radii < 28].sum() / mass.sum()) == approx(0.12, abs=0.005)
    assert np.mean(posterior.draws["r_star"] < 28) == approx(expected, abs=0.02)
    assert posterior.converged
    assert not posterior.missed


class RandomWalk(Sampler):
    """Its state is a position and a seed."""

    def __init__(self, stop_at, taken):
        self.stop_at, self.taken = stop_at, taken

    def first_states(self, chains, seed):
        return [(np.zeros(2), seed)]

    def transition(self, state):
        if (seed := int(state[1])) == self.stop_at:
            raise KeyboardInterrupt
        self.taken.append(seed)
        return state[0] + np.random.default_rng(seed).normal(size=2), seed + 1

    def record(self, state):
        return {"z": state[0]}

    def units(self, records):
        return records["z"]


def test_stopped_chains_resume_to_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints.ChainStore, "is_due", lambda *_: True)
    result, taken = jp.load_result(STORED), []

    def run(folder, stop_at=None, seed=0, overwrite=False):
        store = checkpoints.ChainStore(folder, result, {"seed": seed}, overwrite)
        store.open()
        walk = RandomWalk(stop_at, taken)
        return run_chains(walk, store, False, chains=1, draws=20, warmup=5, seed=seed)[0]

    expected = run(None)
    taken.clear()
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, stop_at=12)
    with pytest.raises(jp.InputError, match="differ in their seed"):
        run(tmp_path, seed=1)
    np.testing.assert_array_equal(run(tmp_path, overwrite=True), expected)
    assert taken == list(range(25))
    assert not np.allclose(run(tmp_path, seed=1, overwrite=True), expected)


@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_draws(spawn, tmp_path):
    import arviz

    command = ["-m", "jaxprop", "sample", "--fix=spectral_index", "--starts=1", "--chains=2"]
    command += ["--warmup=20", "--draws=60"]
    whole, stopped = (spawn(*command, f"--out={name}") for name in ("whole", "stopped"))
    while not list(tmp_path.glob("stopped/unfinished-chains/chain-*.npz")):
        assert stopped.poll() is None, stopped.communicate()[0]
        time.sleep(0.05)
    stopped.kill()
    stopped.wait()
    assert not (tmp_path / "stopped" / "chains.nc").exists()
    for process in (whole, spawn(*command, "--out=stopped")):
        output = process.communicate(timeout=600)[0]
        assert process.returncode == 3, output
    first, second = (
        arviz.from_netcdf(tmp_path / name / "chains.nc").posterior["r_star"].values
        for name in ("whole", "stopped")
    )
    np.testing.assert_array_equal(first, second)
    assert {path.name for path in tmp_path.glob("stopped/*")} == {
        path.name for path in tmp_path.glob("whole/*")
    }
