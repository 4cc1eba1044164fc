"""When pairs leave the nebula, and where they leave the Galaxy."""

import astropy.units as u
import jax
import numpy as np
import oracles
import pytest
from approx import approx
from astropy.coordinates import SkyCoord
from scipy import integrate

import jaxprop as jp

pytestmark = pytest.mark.paper
ENERGY = np.array([10.0, 25.0])
TO_FLUX = 2.99792458e14 / (8 * np.pi)


def in_slab(m, energy, first, radius):
    """One particle at Earth, by the slab's eigenfunctions."""
    spread = oracles.over_track(m, lambda e: oracles.d_outer(m, e), energy, first)
    radius = radius * oracles.PC
    half, latitude = m.galaxy.half_height * oracles.PC, np.radians(m.galaxy.latitude)
    k = (np.arange(4000) + 0.5) * np.pi / half
    vertical = np.sum(np.cos(k * radius * np.sin(latitude)) * np.exp(-(k**2) * spread)) / half
    sideways = np.exp(-((radius * np.cos(latitude)) ** 2) / (4 * spread)) / (4 * np.pi * spread)
    return vertical * sideways


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown(1e5)])
def test_a_slab_against_its_eigenfunctions(geminga, history):
    rng = np.random.default_rng(1)
    solution = oracles.spin_down_density if history.is_continuous else oracles.burst_density
    for _ in range(4):
        model = geminga.replace(history=history, diffusion=jp.OneZone(), age=rng.uniform(2e6, 1e7))
        model = model.replace(distance=rng.uniform(200, 1200))
        slab = model.replace(galaxy=jp.Slab(rng.uniform(1300, 3000), rng.uniform(-60, 60)))
        expected = [TO_FLUX * solution(slab, e, slab.distance, kernel=in_slab) for e in ENERGY]
        np.testing.assert_allclose(jp.positron_flux(slab, ENERGY), expected, rtol=3e-3)
        assert np.all(np.array(expected) < jp.positron_flux(model, ENERGY) * 1.001)


def test_a_thin_slab_has_lost_everything(geminga):
    model = geminga.replace(diffusion=jp.OneZone(), age=1e7)
    left = jp.positron_flux(model.replace(galaxy=jp.Slab(120.0)), ENERGY)
    assert np.all(left < 1e-4 * jp.positron_flux(model, ENERGY))


def exactly_in_slab(m, energy, first, radius):
    """One particle at Earth, for equal deltas. No part of it assumes a transparent zone."""
    inner, outer = (
        oracles.over_track(m, lambda e, law=law: law(m, e), energy, first) / oracles.PC**2
        for law in (oracles.d_inner, oracles.d_outer)
    )
    place = (radius, np.radians(m.galaxy.latitude), m.galaxy.half_height, m.r_star)
    return oracles.two_zone_kernel_in_slab(*place, inner, outer) / oracles.PC**3


def test_the_exact_slab_has_both_limits(geminga):
    """Equal zones give the eigenfunction series, and distant planes the infinite medium."""
    model = geminga.replace(age=6e6, delta_inner=0.5, r_star=150.0, galaxy=jp.Slab(700.0, 50.0))
    equal = model.replace(log10_d_inner=model.log10_d_outer + 2.5)
    exact, series = (
        oracles.burst_density(equal, 10.0, 250.0, k) for k in (exactly_in_slab, in_slab)
    )
    assert exact == approx(series, rel=1e-5)
    wide = model.replace(half_height=1e5, d_inner=1e29)
    exact = oracles.burst_density(wide, 10.0, 250.0, exactly_in_slab)
    assert exact == approx(oracles.burst_density(wide, 10.0, 250.0), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("latitude", [0.0, 60.0])
def test_two_zones_in_a_slab(geminga, latitude):
    """Against the exact solution; and the derivative in the half-height."""
    slab = jp.Slab(1500.0, latitude)
    model = geminga.replace(age=6e6, delta_inner=0.5, d_inner=3e28, galaxy=slab)
    exact = TO_FLUX * oracles.burst_density(model, 10.0, 250.0, exactly_in_slab)
    assert jp.positron_flux(model, 10.0) == approx(exact, rel=2e-3)
    assert exact < 0.95 * TO_FLUX * oracles.burst_density(model, 10.0, 250.0)

    def flux(half_height):
        return jp.positron_flux(model.replace(half_height=half_height), 10.0)

    assert jax.grad(flux)(1500.0) == approx((flux(1501.0) - flux(1499.0)) / 2, rel=1e-3)


@pytest.mark.slow(optimise=False)
def test_a_slab_takes_the_warnings_place(cli, two_pulsars, geminga):
    old = ["spectrum", "--set=age=1e8", "--energy=1,2", "--set=diffusion=OneZone"]
    assert "galaxy=Slab" in cli(*old)[2]
    assert cli(*old, "--set=galaxy=Slab", "--set=half_height=4e3")[::2] == (0, "")
    population = two_pulsars.population(geminga.replace(galaxy=jp.Slab()))
    assert population.member("Geminga").galaxy.latitude == approx(4.27, abs=0.02)
    with pytest.warns(UserWarning, match="beyond the slab"):
        outside = geminga.replace(
            diffusion=jp.OneZone(), age=5e6, distance=3e3, galaxy=jp.Slab(500.0, 60.0)
        )
    assert not np.any(jp.positron_flux(outside, ENERGY))
    with pytest.warns(UserWarning, match="Slab has no effect"):
        jp.gamma_flux(geminga.replace(galaxy=jp.Slab()), 10.0)


def in_galactic_axes(model):
    """The matrix from the pulsar's east, north and line of sight to Galactic x, y and z."""
    here = SkyCoord(model.ra * u.deg, model.dec * u.deg)
    points = [here.directional_offset_by(angle * u.deg, 90 * u.deg) for angle in (90, 0)]
    return np.transpose([point.galactic.cartesian.xyz.value for point in (*points, here)])


def density_and_dipole(m, energy):
    """Of a burst in one zone, from where it was released; by the slab's eigenfunctions."""
    axes, first = in_galactic_axes(m), oracles.birth_energy(m, energy)
    x, y, z = axes @ (np.array([0, 0, m.distance]) - np.asarray(m.motion.velocity()) * m.age)
    spread = oracles.over_track(m, lambda e: oracles.d_outer(m, e), energy, first) / oracles.PC**2
    half = m.galaxy.half_height
    k = np.arange(1, 400) * np.pi / (2 * half)
    modes = np.sin(k * (z + half)) * np.exp(-(k**2) * spread) / half
    vertical = modes @ np.sin(k * half)
    gradient = np.array(
        [x / (2 * spread), y / (2 * spread), modes @ (k * np.cos(k * half)) / vertical]
    )
    kernel = vertical * np.exp(-(x**2 + y**2) / (4 * spread)) / (4 * np.pi * spread)
    density = oracles.burst_density(m, energy, 0, lambda *_: kernel / oracles.PC**3)
    return density, 3 * oracles.d_outer(m, energy) / oracles.LIGHT / oracles.PC * gradient @ axes


OLD = {"age": 4e6, "distance": 700.0, "glon": 70.0, "glat": 35.0, "galaxy": jp.Slab(1200.0)}
MOVING = jp.Moving(120.0, 60.0, position_angle=200.0)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("motion", [jp.AtRest(), MOVING])
def test_motion_and_the_dipole_in_a_slab(geminga, motion):
    model = geminga.replace(diffusion=jp.OneZone(), motion=motion, **OLD)
    density, dipole = zip(*(density_and_dipole(model, e) for e in ENERGY), strict=True)
    np.testing.assert_allclose(jp.positron_flux(model, ENERGY), TO_FLUX * np.array(density), 1e-4)
    np.testing.assert_allclose(jp.dipole(model, ENERGY), dipole, atol=1e-4 * np.abs(dipole).max())


@pytest.mark.slow(optimise=False)
def test_a_comoving_zone_in_a_slab(geminga):
    """With equal coefficients the multipoles must give the one zone's solution."""
    equal = {"delta_inner": 0.5, "log10_d_inner": geminga.log10_d_outer + 2.5}
    model = geminga.replace(motion=MOVING, **equal, **OLD)
    expected = np.array([TO_FLUX * density_and_dipole(model, e)[0] for e in ENERGY])
    np.testing.assert_allclose(jp.positron_flux(model, ENERGY), expected, 3e-3)


@pytest.mark.slow(optimise=False)
def test_each_pulsar_of_a_population_has_its_own_orientation_in_a_slab(geminga):
    shared = geminga.replace(diffusion=jp.OneZone(), motion=MOVING, **OLD)
    pair = jp.Population.of(shared, ["a", "b"], glon=[10.0, 250.0], glat=[-20.0, 40.0])
    expected = sum(TO_FLUX * density_and_dipole(pair.member(name), 10.0)[0] for name in "ab")
    assert jp.positron_flux(pair, 10.0) == approx(expected, rel=1e-4)


def test_a_late_burst_is_a_younger_one(geminga):
    late, energy = geminga.replace(release_time=1e5), np.array([20.0, 300.0, 1400.0])
    younger = jp.positron_flux(geminga.replace(age=2.42e5), energy)
    np.testing.assert_allclose(jp.positron_flux(late, energy), younger, rtol=1e-9)
    assert younger[-1] > 0
    with pytest.warns(UserWarning, match="no pairs have left"):
        assert not np.any(jp.positron_flux(geminga.replace(release_time=4e5), energy))


def restarted(model):
    """After t₀, a spin-down is that of a pulsar with τ₀ + t₀ and the same power today."""
    late = model.release_time
    return model.replace(
        release_time=None, edot=model.edot, age=model.age - late, tau0=1.2e4 + late
    )


@pytest.mark.parametrize(
    ("changes", "solver"),
    [
        ({}, None),
        ({"diffusion": jp.Superdiffusion()}, None),
        pytest.param({}, jp.OperatorSplitting(dr=2, dt=2e3), marks=pytest.mark.slow),
        pytest.param({"motion": jp.Moving(200.0)}, None, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow(optimise=False)
def test_a_late_spin_down(geminga, changes, solver):
    model = geminga.replace(history=jp.SpinDown(), release_time=6e4, **changes)
    energy = np.array([50.0, 900.0, 5e3])
    fluxes = [jp.positron_flux(m, energy, solver=solver) for m in (model, restarted(model))]
    np.testing.assert_allclose(*fluxes, rtol=1e-3)


@pytest.mark.slow
def test_a_late_release_from_a_pulsar_that_has_moved_on(geminga):
    """In one zone, against a sum of bursts along the path; one for each time of injection."""
    burst = geminga.replace(diffusion=jp.OneZone(), d_outer=1e27, motion=jp.Moving(0.0, 300.0))
    then = 250 - 300e5 * oracles.YEAR / oracles.PC * 2.42e5
    expected = jp.positron_flux(burst.replace(motion=jp.AtRest(), distance=then, age=2.42e5), 50.0)
    assert jp.positron_flux(burst.replace(release_time=1e5), 50.0) == approx(expected, rel=1e-6)

    times = np.linspace(1e5, 3.41e5, 201)
    bursts = jax.vmap(lambda t: jp.positron_flux(burst.replace(release_time=t), 50.0))(times)
    expected = integrate.simpson(bursts * jp.SpinDown().rate(times, burst.age), x=times)
    model = burst.replace(history=jp.SpinDown(), release_time=1e5)
    assert jp.positron_flux(model, 50.0) == approx(expected, rel=3e-3)


def test_the_release_time_is_a_parameter(geminga):
    analysis = jp.Analysis(free=["release_time"])
    assert (analysis.start["release_time"], analysis.bounds["release_time"]) == (0, (0, 1e5))
    pair = jp.Population.of(geminga, ["a", "b"]).replace(**{"b.release_time": 5e4})
    np.testing.assert_array_equal(pair.stacked().escape_age, [3.42e5, 2.92e5])
    with pytest.raises(jp.InputError, match="birthplace zone"):
        geminga.replace(release_time=2e4, motion=jp.Moving(200.0, zone="birthplace"))
