"""The three transport models, against closed forms and direct integration."""

import jax
import numpy as np
import oracles
import pytest
from approx import approx
from marks import beyond_ci
from models import paper
from scipy import integrate, special

import jaxprop as jp
from jaxprop.config.config import Config
from jaxprop.config.describe import describe_analysis
from jaxprop.observables.emission import INVERSE_COMPTON, emission_matrix
from jaxprop.solvers.cooling import total_pairs

pytestmark = pytest.mark.paper
LIGHT = 2.99792458e10 * oracles.YEAR / oracles.PC  # pc/yr
SPIN_DOWN = paper(history=jp.SpinDown())
PARTS = [jp.Anisotropic(0.6, 30.0, 70.0), jp.Superdiffusion(1.5), jp.QuasiBallistic()]


def stable(index, spread, radius):
    """The Fourier integral of exp(−spread k^index), in pc⁻³."""
    scale = spread ** (1 / index)
    x = radius / scale
    if x > 30:  # the asymptotic series
        n = np.arange(1, 6)
        terms = special.gamma(n * index + 2) / special.factorial(n) * np.sin(n * np.pi * index / 2)
        return np.sum((-1.0) ** (n + 1) * terms * x ** (-n * index)) / (2 * np.pi**2 * radius**3)
    value = integrate.quad(lambda k: k * np.exp(-(k**index)), 0, 50, weight="sin", wvar=x)[0]
    return value / (2 * np.pi**2 * x * scale**3)


def juttner(spread, time, radius):
    if radius >= LIGHT * time:
        return 0.0
    gamma, alpha = (1 - (radius / LIGHT / time) ** 2) ** -0.5, (LIGHT * time) ** 2 / (2 * spread)
    shape = gamma**4 * np.exp(-alpha * (gamma - 1)) * alpha / special.k1e(alpha)
    return shape / (4 * np.pi * (LIGHT * time) ** 3)


def as_oracle(function, law=oracles.d_inner):
    """From function(∫ D dt in pc², yr, pc) in pc⁻³ to a kernel of oracles.py."""

    def kernel(m, energy, first, radius):
        spread = oracles.over_track(m, lambda e: law(m, e), energy, first) / oracles.PC**2
        time = oracles.over_track(m, lambda e: 1.0, energy, first) / oracles.YEAR
        return function(spread, time, radius) / oracles.PC**3

    return kernel


def test_the_levy_kernel():
    radius = np.geomspace(0.01, 3e4, 40)
    kernel = jax.jit(lambda index: jp.Superdiffusion(index).greens_function(9.0, 1.0, radius))
    cauchy = 9 / (np.pi**2 * (81 + radius**2) ** 2)
    np.testing.assert_allclose(kernel(1.0), cauchy, rtol=1e-3)
    gaussian = np.exp(-(radius**2) / 36) / (36 * np.pi) ** 1.5
    np.testing.assert_allclose(kernel(2.0), gaussian, rtol=1e-9, atol=1e-16 * gaussian[0])
    for index in np.random.default_rng(0).uniform(1, 1.99, 6):
        np.testing.assert_allclose(kernel(index), [stable(index, 9, r) for r in radius], rtol=1e-3)


@pytest.mark.parametrize("alpha", [0.03, 1.0, 30.0, 1e5])
def test_the_juttner_kernel_conserves_particles_and_is_causal(alpha):
    time, speed = 100.0, np.tanh(np.geomspace(1e-5, 9, 4001))
    radius, spread = LIGHT * time * speed, (LIGHT * time) ** 2 / (2 * alpha)
    density = jp.QuasiBallistic().greens_function(np.array(spread), time, np.append(radius, 31.0))
    assert integrate.simpson(4 * np.pi * radius**2 * density[:-1], x=radius) == approx(1, rel=1e-4)
    assert density[-1] == 0
    if alpha > 1e4:
        near = radius**2 < 30 * spread
        gaussian = np.exp(-(radius**2) / (4 * spread)) / (4 * np.pi * spread) ** 1.5
        np.testing.assert_allclose(density[:-1][near], gaussian[near], rtol=2e-3)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown(3e3, 2.5)])
@pytest.mark.parametrize(
    ("part", "function"),
    [
        (jp.Superdiffusion(1.3), lambda spread, time, radius: stable(1.3, spread, radius)),
        (jp.QuasiBallistic(), juttner),
    ],
)
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_densities_against_a_sum_over_time(geminga, history, part, function):
    model = geminga.replace(history=history, diffusion=part, d_inner=3e30, age=1e4)
    energy, radius = np.array([30.0, 2e4, 1e5][: 2 + history.is_continuous]), np.array([20.0, 300])
    solution = oracles.spin_down_density if history.is_continuous else oracles.burst_density
    expected = [[solution(model, e, r, kernel=as_oracle(function)) for r in radius] for e in energy]
    np.testing.assert_allclose(jp.density(model, energy, radius), expected, rtol=3e-3)


@pytest.mark.parametrize("part", [jp.Superdiffusion(1.0), jp.QuasiBallistic("outer")])
@pytest.mark.slow
def test_continuous_injection_conserves_particles(part):
    broken = jp.BrokenPowerLaw(3e3, 1.4)
    model = SPIN_DOWN.replace(diffusion=part, spectrum=broken, losses=jp.KleinNishina(), e_min=50.0)
    energy, radius = np.array([49.0, 900.0, 2e3, 1e5]), np.geomspace(1e-4, 1e11, 500)
    shells = 4 * np.pi * radius**3 * jp.density(model, energy, radius)
    total = integrate.simpson(shells, x=np.log(radius))
    np.testing.assert_allclose(total, total_pairs(model, energy), rtol=3e-3)


@pytest.mark.parametrize("part", [jp.Superdiffusion(2.0), jp.QuasiBallistic()])
def test_an_old_pulsar_that_spun_down_quickly(geminga, part):
    """Nearly all of its pairs are from the first ten-thousandth of its life."""
    model = geminga.replace(history=jp.SpinDown(500.0, 2.0), age=1e7, diffusion=part)
    expected = oracles.spin_down_density(
        model, 10.0, 90.0, kernel=oracles.gaussian_kernel(oracles.d_inner)
    )
    assert jp.density(model, 10.0, 90.0) == approx(expected, rel=3e-3)


@pytest.mark.slow(optimise=False)
def test_the_cauchy_limit_has_finite_derivatives_in_float32(float32):
    model = SPIN_DOWN.replace(diffusion=jp.Superdiffusion(1.0), release_time=3e4)
    energy = np.array([0.5, 10.0, 1e4, 6e5])
    derivatives = jax.jit(jax.grad(lambda m: (energy**3 * jp.positron_flux(m, energy)).sum()))(
        model
    )
    assert np.isfinite(jax.tree.leaves(derivatives)).all()
    assert derivatives.diffusion.levy_index != 0


def test_light_that_would_be_beamed_is_warned_of():
    with pytest.warns(UserWarning, match="mean free path is 2.1e.02 pc"):
        jp.Analysis(SPIN_DOWN.replace(diffusion=jp.QuasiBallistic("outer")), "hawc-geminga-theta")
    slow = jp.Analysis(SPIN_DOWN.replace(diffusion=jp.QuasiBallistic()), "hawc-geminga-theta")
    assert slow.warnings == []


def test_pairs_in_free_flight():
    """Within a mean free path, N = Q / (4π r² c)."""
    model = SPIN_DOWN.replace(diffusion=jp.QuasiBallistic("outer"))
    rate = oracles.injected(model, 1e5) * model.history.rate(model.age, model.age)
    expected = rate / (4 * np.pi * 0.05**2 * LIGHT) / oracles.PC**3
    assert jp.density(model, 1e5, 0.05) == approx(expected, rel=3e-3)


@pytest.mark.parametrize("part", [jp.Anisotropic(1.0), jp.Superdiffusion(2.0), jp.QuasiBallistic()])
@pytest.mark.slow(optimise=False)
def test_each_has_one_zone_as_its_limit(part):
    energy, near = np.array([20.0, 500.0, 2e4]), SPIN_DOWN.replace(distance=40.0)
    expected = jp.positron_flux(near.replace(diffusion=jp.OneZone("inner")), energy)
    np.testing.assert_allclose(
        jp.positron_flux(near.replace(diffusion=part), energy), expected, 3e-3
    )


def test_the_anisotropic_flux_and_density(geminga):
    model = geminga.replace(diffusion=jp.Anisotropic(0.4, 25.0, law="outer"))

    def kernel(spread, _, radius):
        along, across = radius * np.cos(np.radians(25)), radius * np.sin(np.radians(25))
        exponent = along**2 / (4 * spread) + across**2 / (4 * 0.4**4 * spread)
        return np.exp(-exponent) / ((4 * np.pi * spread) ** 1.5 * 0.4**4)

    truth = oracles.burst_density(model, 100.0, 250.0, kernel=as_oracle(kernel, oracles.d_outer))
    assert jp.density(model, 100.0, 250.0, angle=155.0) == approx(truth, rel=1e-5)
    assert jp.positron_flux(model, 100.0) == approx(truth * 2.99792458e14 / (8 * np.pi), rel=1e-5)


def along_sightlines(model, photon, angle, position_angle):
    """The brightness, from `density` at points on each sightline."""
    pairs, (matrix,) = emission_matrix(
        model, np.array([photon]), INVERSE_COMPTON, jp.Characteristics()
    )
    theta, phi = np.radians(angle)[:, None], np.radians(position_angle)[:, None]
    impact = model.distance * np.sin(theta)
    t = np.linspace(-np.arcsinh(1 / np.tan(theta[:, 0])), np.arcsinh(3e4 / impact[:, 0]), 2001).T
    depth = model.distance * np.cos(theta) + impact * np.sinh(t)
    sightline = np.sin(theta) * np.sin(phi), np.sin(theta) * np.cos(phi), np.cos(theta)
    east, north, away = (depth * part for part in sightline)
    away = away - model.distance
    radius = np.sqrt(east**2 + north**2 + away**2)
    values = model.parameters()
    tilt, turn = (np.radians(values.get(name, 0)) for name in ("inclination", "position_angle"))
    along = np.sin(tilt) * (east * np.sin(turn) + north * np.cos(turn)) + np.cos(tilt) * away
    density = jp.density(model, pairs, radius, angle=np.degrees(np.arccos(along / radius)))
    return integrate.simpson(np.tensordot(matrix[0], density, 1) * radius, x=t) / (4 * np.pi)


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        jp.Anisotropic(0.15, 60.0, 70.0),
        jp.Anisotropic(0.2, 176.0, 70.0, "outer"),
        jp.Superdiffusion(1.0),
        jp.QuasiBallistic("outer"),
    ],
)
def test_maps_against_direct_integration(part):
    model = SPIN_DOWN.replace(diffusion=part)
    angle, position_angle = np.array([0.2, 0.2, 3.0, 3.0]), np.array([10.0, 150.0, 71.0, 250.0])
    values = jp.surface_brightness(model, 2e4, angle, position_angle=position_angle)
    np.testing.assert_allclose(values, along_sightlines(model, 2e4, angle, position_angle), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("part", [jp.Anisotropic(0.2, 80.0), jp.QuasiBallistic()])
def test_a_distant_halo_holds_the_whole_flux(part):
    model = SPIN_DOWN.replace(diffusion=part, distance=5e3)
    assert jp.gamma_flux(model, 2e4, aperture=20.0) == approx(jp.gamma_flux(model, 2e4), rel=5e-3)


@pytest.mark.slow
def test_a_thin_halo_under_a_psf_and_one_that_is_too_thin():
    model = SPIN_DOWN.replace(diffusion=jp.Anisotropic(0.25, 90.0))
    offset = np.linspace(-1.5, 1.5, 121)
    east, north = np.broadcast_arrays(0.3 + offset, 4 + offset[:, None])
    places = {"angle": np.hypot(east, north), "position_angle": np.degrees(np.arctan2(east, north))}
    weights = np.exp(-(offset**2 + offset[:, None] ** 2) / (2 * 0.3**2))
    expected = np.average(jp.surface_brightness(model, 2e4, **places), weights=weights)
    centre = {name: values[60, 60] for name, values in places.items()}
    assert jp.surface_brightness(model, 2e4, psf=0.3, **centre) == approx(expected, rel=1e-2)
    with pytest.warns(UserWarning, match="too thin"):
        assert np.isnan(jp.surface_brightness(model.replace(alfven_mach=0.1), 2e4, **places)).all()


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("part", [*PARTS[:2], beyond_ci(PARTS[2])])
def test_gradients_and_float32(part):
    model = SPIN_DOWN.replace(diffusion=part, distance=60.0)
    names = ["age", "b_field", "log10_d_inner", "tau0", "levy_index", "alfven_mach", "inclination"]
    point = {name: value for name, value in model.parameters().items() if name in names}

    @jax.jit
    def logs(values):
        moved = model.replace(**values)
        brightness = jp.surface_brightness(moved, 2e4, 2.0, position_angle=50.0)
        return jax.numpy.log(jp.positron_flux(moved, 300.0)) + jax.numpy.log(brightness)

    derivatives = jax.jit(jax.grad(logs))(point)
    for name, x in point.items():
        up, down = (logs(point | {name: x * (1 + step)}) for step in (1e-4, -1e-4))
        assert x * derivatives[name] == approx((up - down) / 2e-4, rel=3e-3, abs=1e-3)
    exact = logs(point)
    jax.config.update("jax_enable_x64", False)
    try:
        value, single = jax.jit(jax.value_and_grad(logs))(point)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert float(value) == approx(exact, abs=5e-3)
    assert {n: x * float(single[n]) for n, x in point.items()} == approx(
        {n: x * float(derivatives[n]) for n, x in point.items()}, rel=2e-2, abs=2e-2
    )


@pytest.mark.parametrize("part", PARTS)
def test_what_cannot_be_solved_is_refused(geminga, part):
    model = geminga.replace(diffusion=part)
    attempts = {
        "at rest": lambda: model.replace(motion=jp.Moving(100.0)),
        "Slab is solved only": lambda: model.replace(galaxy=jp.Slab()),
        "only ordinary diffusion": lambda: jp.positron_flux(
            model, 10.0, solver=jp.OperatorSplitting()
        ),
        "dipole is solved only": lambda: jp.anisotropy(model, 10.0),
    }
    for message, attempt in attempts.items():
        with pytest.raises(jp.InputError, match=message):
            attempt()
    stored = describe_analysis(jp.Analysis(model))
    assert Config(stored, is_stored=True).analysis().model == model


@pytest.mark.slow
def test_the_levy_index_can_be_fitted(geminga):
    model = geminga.replace(diffusion=jp.Superdiffusion(1.7))
    analysis = jp.Analysis(model, free=["levy_index"], fix=["spectral_index"])
    result = jp.fit(analysis.with_data(jp.simulate(analysis, {"levy_index": 1.4}, noise=False)))
    assert result.best["levy_index"] == approx(1.4, abs=5e-3)
