"""A moving pulsar's flux at Earth, against stored values and independent solutions."""

import csv
import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import oracles_moving
import pytest
from models import paper
from oracles import flux_error
from paths import DATA
from scipy import special

import jaxprop as jp
from jaxprop.solvers.cooling import pair_normalisation
from jaxprop.solvers.interpolation import interpolated_moving_density
from jaxprop.solvers.moving.density import solve_at_earth
from jaxprop.solvers.moving.field import Resolution
from jaxprop.solvers.moving.multipoles import harmonics, peak_multipoles
from jaxprop.solvers.radial.time_stepping import blended_multistep, multistep

pytestmark = pytest.mark.paper
slow = pytest.mark.slow
PRECISE = jp.Characteristics.precise()
DEFAULT = jp.Characteristics()  # given explicitly, it is never replaced by PRECISE
with (DATA / "moving_flux.csv").open() as stream:
    CASES = {
        k: list(rows) for k, rows in itertools.groupby(csv.DictReader(stream), lambda r: r["case"])
    }
# Six energies everywhere, so that each kind of model compiles once.
ENERGY = np.geomspace(5, 5000, 6)
KINDS = {
    "burst": {"history": jp.Burst(), "zone": "comoving"},
    "comoving": {"history": jp.SpinDown(), "zone": "comoving"},
    "birthplace": {"history": jp.SpinDown(), "zone": "birthplace"},
}


def reference(case):
    first = CASES[case][0]
    names = [*list(first)[3:14], "transverse_velocity", "radial_velocity"]
    model = paper(
        motion=jp.Moving(zone=first["zone"]),
        history=jp.SpinDown(float(first["tau0"])) if first["tau0"] else jp.Burst(),
        losses=jp.KleinNishina() if first["losses"] == "klein-nishina" else jp.SchlickeiserRuppel(),
        **{name: float(first[name]) for name in names},
    )
    return model, *(np.resize([float(r[c]) for r in CASES[case]], 6) for c in ("energy", "flux"))


def random_models(kind, seed, count):
    """Across the range for which the accuracy is stated; every third has the slowest zone."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        age = np.exp(rng.uniform(np.log(3e5), np.log(3e6))) if index % 2 else 3.42e5
        speed = rng.uniform(10, 100) * oracles.PC / (age * oracles.YEAR) / 1e5
        cosine = rng.uniform(-1, 1)
        yield paper(
            motion=jp.Moving(speed * np.sqrt(1 - cosine**2), speed * cosine),
            r_star=rng.uniform(30, 150),
            d_inner=3e27 * 10 ** rng.uniform(0, 1 if index % 3 else 0),
            distance=250.0 * 6 ** rng.uniform(0, 1),
            age=age,
            **KINDS[kind],
        )


def worst_error(model, truth, solver=DEFAULT, energy=ENERGY):
    return flux_error(jp.positron_flux(model, energy, solver=solver), truth, energy).max()


def test_multipoles_against_scipy():
    cosine, sharpness = np.linspace(-1, 1, 7), np.geomspace(1e-3, 1e7, 21)
    order = np.arange(24)[:, None]
    norm = np.sqrt(2 * order + 1)
    legendre = norm * special.eval_legendre(order, cosine)
    np.testing.assert_allclose(harmonics(24, jnp.asarray(cosine)), legendre, atol=1e-12)
    bessel = norm * np.sqrt(np.pi / (2 * sharpness)) * special.ive(order + 0.5, sharpness)
    np.testing.assert_allclose(peak_multipoles(24, jnp.asarray(sharpness)), bessel, rtol=2e-4)


def test_the_steadied_formula_runs_from_fifth_order_to_bdf3():
    assert blended_multistep(50, 0.0) == multistep(50)
    bdf3 = blended_multistep(50, 1.0)
    np.testing.assert_allclose(
        [bdf3.leading, *bdf3.of_state], [11 / 6, 18 / 11, -9 / 11, 2 / 11, 0, 0], atol=1e-14
    )


@pytest.mark.parametrize("kink", [0.0, 2.0])
def test_interpolation_solves_what_it_cannot_follow(geminga, kink):
    def solve(energy):
        return energy**-1.5 * jnp.exp(-30 / energy - kink * jnp.abs(jnp.log(energy / 77)))

    energy = np.random.default_rng(0).permutation(np.geomspace(10, 1000, 90))
    values = interpolated_moving_density(
        solve, geminga, jnp.asarray(energy), jnp.full(90, 1e-9), 1.5e-4
    )
    np.testing.assert_allclose(values, solve(energy), rtol=1e-3)


@slow
@pytest.mark.parametrize("case", CASES)
def test_reference_table(case):
    model, energy, flux = reference(case)
    assert worst_error(model, flux, DEFAULT, energy) < 3e-3
    if case != "spin-down-kn":  # those rows are themselves good only to 6e-4
        assert worst_error(model, flux, PRECISE, energy) < 1e-4


@slow
@pytest.mark.parametrize("case", ["receding", "remnant"])
def test_reference_table_in_float32(case, float32):
    model, energy, flux = reference(case)
    assert worst_error(model, flux, DEFAULT, energy) < 3e-3


@slow
def test_a_comoving_zone_against_the_laplace_solution():
    checked = 0
    for model in random_models("burst", 1, 10):
        # Deltas of 0, with the coefficients that the zones have near 30 GeV.
        constant = {"delta_inner": 0, "delta_outer": 0, "d_outer": 1e29}
        model = model.replace(log10_d_inner=model.log10_d_inner - 1.2, **constant)
        truth, other = (
            oracles_moving.flux(model, ENERGY, partial(oracles_moving.comoving_kernel, modes=modes))
            for modes in (32, 40)
        )
        # The matching cancels to exp(-v r / D), which for the sharpest trails passes float64.
        if flux_error(other, truth, ENERGY).max() < 1e-5:
            assert worst_error(model, truth) < 3e-3
            assert worst_error(model, truth, PRECISE) < 1e-4
            checked += 1
    assert checked >= 8


@slow
def test_a_birthplace_zone_against_the_laplace_solution():
    energies = (10.0, 200.0, 50.0, 3000.0)
    for model, one in zip(random_models("birthplace", 2, 4), energies, strict=True):
        energy = np.full(6, one)
        model = model.replace(delta_outer=1 / 3, d_outer=4e28)
        truth = np.resize(oracles_moving.flux(model, [one], oracles_moving.birthplace_kernel), 6)
        assert worst_error(model, truth, DEFAULT, energy) < 3e-3
        assert worst_error(model, truth, PRECISE, energy) < 1e-4


@slow
@pytest.mark.parametrize(("kind", "count"), [("burst", 18), ("comoving", 4), ("birthplace", 9)])
def test_random_cases_against_precise(kind, count):
    for model in random_models(kind, 3, count):
        assert (
            worst_error(model, np.asarray(jp.positron_flux(model, ENERGY, solver=PRECISE))) < 3e-3
        )


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_equal_zones_give_displaced_gaussians(kind):
    kernel = oracles_moving.gaussian_kernel(oracles.d_outer)
    for model in random_models(kind, 4, 4):
        model = model.replace(log10_d_inner=model.log10_d_outer + 2.5, delta_inner=0.5)
        # The last is an old pulsar that has moved by kiloparsecs.
        for case in (model, model.replace(age=5e6, transverse_velocity=400.0)):
            assert worst_error(case, oracles_moving.flux(case, ENERGY, kernel)) < 3e-3


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_limit_at_rest(kind):
    for model in random_models(kind, 5, 5):
        at_rest = jp.positron_flux(model.replace(motion=jp.AtRest()), ENERGY, solver=PRECISE)
        still = model.replace(transverse_velocity=0.0, radial_velocity=0.0)
        assert worst_error(still, np.asarray(at_rest)) < 1e-3


@slow
def test_other_profiles_and_spectra():
    """Shells of equal D are one zone, and a sharp transition is two."""
    model, energy, flux = reference("remnant")
    shell = jp.MultiZone([140.0], [model.log10_d_outer + 5 / 3], [1 / 3])
    spectrum = jp.BrokenPowerLaw(50.0, model.spectral_index)
    assert (
        worst_error(model.replace(diffusion=shell, spectrum=spectrum), flux, DEFAULT, energy) < 3e-3
    )
    model, energy, flux = reference("geminga")
    smooth = model.replace(diffusion=jp.SmoothTransition(0.005))
    assert worst_error(smooth, flux, DEFAULT, energy) < 3e-3


@slow
def test_convergence_in_the_modes():
    @partial(jax.jit, static_argnums=0)
    def solve(modes, model):
        track = DEFAULT._track(model, jnp.array([10.0]))
        density = solve_at_earth(Resolution.of(modes, 4, 8, 50, 1, "auto"), model, track)[0]
        return oracles.FLUX_PER_DENSITY * pair_normalisation(model, track) * density

    model, _, flux = reference("receding")
    errors = [abs(solve(modes, model)[0] / flux[0] - 1) for modes in (4, 6, 10)]
    assert errors[0] > 5 * errors[1] > 50 * errors[2]
    assert errors[2] < 1e-4


@slow
def test_old_fast_pulsars_are_stable():
    """They cross their zone within one time step."""
    for age, speed, r_star in [(5e6, 640.0, 107.0), (1e7, 220.0, 100.0), (2e6, 450.0, 60.0)]:
        model = paper(age=age, r_star=r_star, motion=jp.Moving(speed, 20.0))
        assert (
            worst_error(model, np.asarray(jp.positron_flux(model, ENERGY, solver=PRECISE))) < 3e-3
        )


@slow
def test_too_sharp_a_trail_is_solved_again_or_is_nan():
    sharp = paper(motion=jp.Moving(900.0), age=1e5, r_star=100, d_inner=3e27)
    with pytest.warns(UserWarning, match="values are NaN.*more modes"):
        flux = jp.positron_flux(sharp, ENERGY, solver=DEFAULT)
    assert np.isnan(flux[0])
    assert np.all(np.isfinite(flux[3:]))
    assert (
        worst_error(sharp, np.asarray(jp.positron_flux(sharp, ENERGY, solver=PRECISE)), None) < 3e-3
    )
    with pytest.warns(UserWarning, match="values are NaN"):
        assert np.isnan(jp.positron_flux(sharp.replace(d_inner=1e26), ENERGY)[0])


@slow
@pytest.mark.parametrize("kind", ["burst", "birthplace"])
def test_many_energies_and_models_at_once(kind):
    """The energies are then interpolated, and the models need different resolutions."""
    energy = np.geomspace(5, 1500, 48)
    models = list(random_models(kind, 6, 7))
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *models)
    fluxes = jax.jit(jax.vmap(lambda model: jp.positron_flux(model, energy)))(stacked)
    for model, flux in zip(models, fluxes, strict=True):
        direct = np.concatenate([jp.positron_flux(model, e) for e in energy.reshape(-1, 6)])
        assert flux_error(flux, direct, energy).max() < 1e-3
