"""Ordinary uses that reach the ends of float32's range or resolution."""

import jax
import numpy as np
import pytest
from approx import approx
from effort import in_float32
from marks import beyond_ci
from models import paper
from oracles import burst_density, flux_error

import jaxprop as jp
from jaxprop.constants import FLUX_PER_DENSITY

ENERGY = np.geomspace(10, 1000, 50)
SLOW = pytest.mark.slow(optimise=False)


def in_both_precisions(function, *arguments):
    expected = jax.tree.map(np.asarray, function(*arguments))
    with in_float32():
        return jax.tree.map(np.asarray, function(*arguments)), expected


def ordinary_pulsars(seed, count=40):
    rng = np.random.default_rng(seed)
    ranges = {"distance": (200, 3000), "age": (5e4, 3e6), "log10_energy": (48, 49.5)}
    values = {name: np.exp(rng.uniform(*np.log(ends), count)) for name, ends in ranges.items()}
    return jp.Population.of(jp.Model(), [f"P{row}" for row in range(count)], **values)


@SLOW
def test_the_gradients_on_a_grid_of_pulsars(geminga):
    def total(point):
        return np.sum(ENERGY**3 * jp.positron_flux(geminga.replace(**point), ENERGY))

    distance, age = np.meshgrid(np.geomspace(100, 2000, 16), np.geomspace(5e4, 2e6, 16))
    grid = {"distance": distance.ravel(), "age": age.ravel(), "r_star": np.full(256, 65.0)}
    found, expected = in_both_precisions(jax.jit(jax.vmap(jax.grad(total))), grid)
    for name, values in grid.items():
        np.testing.assert_allclose(values * found[name], values * expected[name], 1e-2, 1e-2)


@SLOW
def test_the_gradient_of_a_population():
    def total(r_star, pulsars):
        return np.sum(ENERGY**3 * jp.positron_flux(pulsars.replace(r_star=r_star), ENERGY))

    gradient = jax.jit(jax.grad(total))
    for seed in range(3):
        for r_star in (20.0, 70.0, 200.0):
            found, expected = in_both_precisions(gradient, r_star, ordinary_pulsars(seed))
            assert found == approx(expected, rel=1e-2)


@SLOW
def test_monogems_likelihood_where_its_flux_fades_away():
    analysis = jp.Analysis(jp.preset("monogem"))
    both = jax.jit(jax.value_and_grad(analysis.log_likelihood))
    for r_star in np.linspace(100, 300, 41):
        point = analysis.start | {"r_star": r_star}
        (value, gradient), (true_value, truth) = in_both_precisions(both, point)
        assert value == approx(true_value, rel=1e-3)
        for name, at in point.items():
            assert at * gradient[name] == approx(at * truth[name], rel=1e-2, abs=0.1), r_star


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, *map(beyond_ci, range(2, 5))])
def test_fits_of_forty_pulsars_find_the_minimum_of_float64(seed):
    expected = jp.fit(jp.Analysis(ordinary_pulsars(seed)))
    with in_float32():
        found = jp.fit(jp.Analysis(ordinary_pulsars(seed)))
    assert found.converged == expected.converged
    assert found.chi2 == approx(expected.chi2, abs=0.3)
    assert found.values["r_star"] == approx(expected.values["r_star"], rel=0.05)


# A few roundings of float32 above the distance, and up to where it resolves the gap.
JUST_BEYOND_EARTH = np.float32(100 * (1 + np.array([0, 2e-7, 1e-6, 4e-6, 1.5e-5, 3e-5, 1e-4])))


def test_the_flux_with_r_star_just_beyond_earth_is_the_exact_one(float32):
    energy = np.array([30.0, 300.0])
    for r_star in JUST_BEYOND_EARTH.tolist():
        model = paper(r_star=r_star, distance=100.0, delta_inner=0.5, log10_d_inner=28.0)
        truth = FLUX_PER_DENSITY * np.array([burst_density(model, each, 100.0) for each in energy])
        np.testing.assert_allclose(jp.positron_flux(model, energy), truth, rtol=1e-3)


@SLOW
@pytest.mark.parametrize(
    "parts",
    [
        {"history": jp.SpinDown()},
        {"motion": jp.Moving(0.0, 20.0)},
        {"b_inner": 1.0, "history": jp.SpinDown()},
    ],
    ids=["spin-down", "moving", "energy grid"],
)
def test_every_solver_with_r_star_just_beyond_earth(parts):
    model, energy = jp.Model(distance=100.0).replace(**parts), ENERGY[:40:8]
    for r_star in JUST_BEYOND_EARTH.tolist():
        found, expected = in_both_precisions(jp.positron_flux, model.replace(r_star=r_star), energy)
        assert flux_error(found, expected, energy).max() < 1e-3, r_star
