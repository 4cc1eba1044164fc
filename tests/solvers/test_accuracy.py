"""The default solver against stored reference values and independent solutions."""

import csv
import itertools
from functools import partial

import jax
import numpy as np
import oracles
import pytest
from approx import approx
from effort import optimising
from models import paper
from oracles import FLUX_PER_DENSITY, flux_error
from paths import DATA

import jaxprop as jp

pytestmark = pytest.mark.paper
PRECISE = jp.Characteristics.precise()
with (DATA / "positron_flux.csv").open() as stream:
    CASES = {
        k: list(rows) for k, rows in itertools.groupby(csv.DictReader(stream), lambda r: r["case"])
    }
# Twelve energies everywhere, so that each kind of model compiles once.
ENERGY = np.geomspace(5, 5000, 12)


def reference(case):
    first = CASES[case][0]
    model = paper(**{name: float(first[name]) for name in list(first)[3:14]})
    if first["tau0"]:
        model = model.replace(history=jp.SpinDown(tau0=float(first["tau0"])))
    if first["losses"] == "klein-nishina":
        model = model.replace(losses=jp.KleinNishina())
    columns = ("energy", "flux", "dflux_dr_star")
    return model, *(np.resize([float(row[c] or "nan") for row in CASES[case]], 12) for c in columns)


@partial(jax.jit, static_argnames="solver")
def radius_derivative(model, energy, solver=None):
    return jax.jacfwd(lambda r: jp.positron_flux(model.replace(r_star=r), energy, solver=solver))(
        model.r_star
    )


def derivative_error(model, derivative, true_derivative, flux, energy):
    scale = np.maximum(np.maximum(flux, 0.1 / energy**3), model.r_star * np.abs(true_derivative))
    return model.r_star * np.abs(derivative - true_derivative) / scale


def random_models(base, seed, count, **options):
    values = oracles.random_parameters(seed, count, **options)
    return [
        base.replace(**{name: column[i] for name, column in values.items()}) for i in range(count)
    ]


def exact_flux(model, solution=oracles.burst_density, energy=ENERGY, **options):
    return FLUX_PER_DENSITY * np.array(
        [solution(model, e, model.distance, **options) for e in energy]
    )


@pytest.fixture(scope="module")
def exact_cases(geminga):
    models = random_models(geminga, 1, 160, equal_deltas=True)
    models += random_models(geminga, 2, 60, equal_deltas=True, old_and_far=True)
    return [(model, exact_flux(model)) for model in models]


@pytest.fixture(scope="module", autouse=True)
def optimised_for_the_random_cases(geminga):
    """Compile what is called hundreds of times with optimisation, before any test does without."""
    with optimising():
        for history in (jp.Burst(), jp.SpinDown()):
            jp.positron_flux(geminga.replace(history=history), ENERGY, solver=PRECISE)


@pytest.mark.parametrize("case", CASES)
def test_reference_table(case):
    model, energy, flux, derivative = reference(case)
    assert flux_error(jp.positron_flux(model, energy), flux, energy).max() < 1e-3
    assert flux_error(jp.positron_flux(model, energy, solver=PRECISE), flux, energy).max() < 1e-5
    if np.all(np.isfinite(derivative)):
        assert (
            derivative_error(
                model, radius_derivative(model, energy), derivative, flux, energy
            ).max()
            < 1e-2
        )


@pytest.mark.parametrize("case", CASES)
def test_reference_table_in_float32(case, float32):
    model, energy, flux, _ = reference(case)
    result = jp.positron_flux(model, energy)
    assert result.dtype == np.float32
    assert flux_error(result, flux, energy).max() < 3e-3


def test_the_laplace_oracle_reproduces_the_reference_table():
    model, energy, flux, _ = reference("spin-down-same-index")
    np.testing.assert_allclose(
        exact_flux(model, oracles.spin_down_density, energy[:4]), flux[:4], 1e-6
    )


@pytest.mark.parametrize(("solver", "tolerance"), [(None, 1e-3), (PRECISE, 1e-5)])
def test_random_two_zone_bursts(exact_cases, solver, tolerance):
    errors = [
        flux_error(jp.positron_flux(m, ENERGY, solver=solver), f, ENERGY) for m, f in exact_cases
    ]
    assert np.max(errors) < tolerance


def test_random_two_zone_bursts_in_float32(exact_cases, float32):
    assert (
        np.max([flux_error(jp.positron_flux(m, ENERGY), f, ENERGY) for m, f in exact_cases]) < 3e-3
    )


def test_random_radius_derivatives(exact_cases):
    for model, flux in exact_cases[::3]:
        low, high = (exact_flux(model.replace(r_star=model.r_star + h)) for h in (-1e-4, 1e-4))
        error = derivative_error(
            model, radius_derivative(model, ENERGY), (high - low) / 2e-4, flux, ENERGY
        )
        assert error.max() < 1e-2


def test_equal_zones_give_the_gaussian(geminga):
    kernel = oracles.gaussian_kernel(oracles.d_inner)
    for model in random_models(geminga, 3, 30, equal_deltas=True):
        model = model.replace(log10_d_outer=model.log10_d_inner - 5 * model.delta_inner)
        assert (
            flux_error(
                jp.positron_flux(model, ENERGY), exact_flux(model, kernel=kernel), ENERGY
            ).max()
            < 1e-3
        )


@pytest.mark.parametrize(
    ("law", "oracle"), [("inner", oracles.d_inner), ("outer", oracles.d_outer)]
)
def test_one_zone_is_exact_even_in_the_far_tail(geminga, law, oracle):
    model = geminga.replace(diffusion=jp.OneZone(law))
    truth = exact_flux(model, kernel=oracles.gaussian_kernel(oracle))
    np.testing.assert_allclose(jp.positron_flux(model, ENERGY), truth, rtol=1e-5)


@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown()])
def test_unequal_deltas_agree_with_the_precise_solver(geminga, history):
    base = geminga.replace(history=history)
    models = random_models(base, 4, 150, equal_deltas=False)
    for model in models + random_models(base, 5, 50, equal_deltas=False, old_and_far=True):
        truth = np.asarray(jp.positron_flux(model, ENERGY, solver=PRECISE))
        assert flux_error(jp.positron_flux(model, ENERGY), truth, ENERGY).max() < 1e-3


def test_unequal_deltas_agree_with_brute_force(geminga):
    models = random_models(geminga, 6, 12, equal_deltas=False)
    bright = [m for m in models if jp.positron_flux(m, ENERGY)[4] > 0.1 / ENERGY[4] ** 3]
    assert len(bright) >= 3
    for model in bright[:3]:

        def diffusion(energy, r, m=model):
            return np.where(r < m.r_star, oracles.d_inner(m, energy), oracles.d_outer(m, energy))

        truth = exact_flux(model, energy=ENERGY[4:5], kernel=oracles.brute_force_kernel(diffusion))
        assert (
            flux_error(jp.positron_flux(model, ENERGY, solver=PRECISE)[4], truth, ENERGY[4]) < 1e-5
        )


def test_random_spin_down_histories(geminga):
    rng = np.random.default_rng(7)
    for model in random_models(geminga, 7, 8, equal_deltas=True):
        model = model.replace(history=jp.SpinDown(10 ** rng.uniform(2.5, 5), rng.uniform(2, 4)))
        energy, truth = ENERGY[1::5], exact_flux(model, oracles.spin_down_density, ENERGY[1::5])
        assert flux_error(jp.positron_flux(model, ENERGY)[1::5], truth, energy).max() < 1e-3
        assert (
            flux_error(jp.positron_flux(model, ENERGY, solver=PRECISE)[1::5], truth, energy).max()
            < 1e-5
        )


@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown()])
def test_density_inside_and_outside_the_zone(geminga, history):
    model, radius = (
        geminga.replace(delta_inner=0.5, history=history),
        np.array([1e-3, 3, 30, 49.9, 51, 250, 900]),
    )
    solution = oracles.burst_density if history == jp.Burst() else oracles.spin_down_density
    truth = [[solution(model, energy, r) for r in radius] for energy in (200.0, 900.0)]
    np.testing.assert_allclose(jp.density(model, [200.0, 900.0], radius), truth, rtol=1e-3)
    assert jp.density(model, [200.0, 900.0], 0 * radius)[0, 0] == approx(
        truth[0][0] if history == jp.Burst() else np.inf, rel=1e-3
    )
