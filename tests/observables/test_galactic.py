"""Secondaries and the disc of distant pulsars, against independent solutions."""

import csv
from itertools import groupby

import jax
import numpy as np
import oracles
import pytest
from approx import approx
from models import paper
from oracles import PC, YEAR, flux_error
from paths import DATA
from scipy import integrate, interpolate, special

import jaxprop as jp
from jaxprop.observables.galactic import source_table

TO_FLUX = 2.99792458e14 / (4 * np.pi)  # from one species per cm³
IN_SLAB = paper(galaxy=jp.Slab(2000.0))
with (DATA / "galaxy.csv").open() as stream:
    CASES = [list(rows) for _, rows in groupby(csv.DictReader(stream), lambda r: r["half_height"])]


@pytest.mark.parametrize(
    "rows", [CASES[0], *(pytest.param(rows, marks=pytest.mark.slow) for rows in CASES[1:])]
)
def test_the_reference_table(rows):
    first, parts = rows[0], {}
    if first["half_height"]:
        parts["galaxy"] = jp.Slab(float(first["half_height"]))
    if first["losses"] == "klein-nishina":
        parts["losses"] = jp.KleinNishina()
    model = paper(**parts, **{name: float(first[name]) for name in list(first)[1:10]})
    energy, *expected = np.array([list(row.values())[-4:] for row in rows], float).T
    disc = float(first["birth_rate"]), float(first["min_distance"]), first["distribution"]
    found = [jp.secondary_flux(model, energy, species) for species in ("positrons", "electrons")]
    np.testing.assert_allclose([*found, jp.disc_flux(model, energy, *disc)], expected, 3e-4)


def over_birth_energies(m, energy, top, function, breaks=()):
    """∫ function(E′, S) dE′ / b(E), with S = ∫ D₂ dt in cm²."""

    def integrand(root):
        first = energy * np.exp(root**2)
        spread = oracles.over_track(m, lambda e: oracles.d_outer(m, e), energy, first)
        return function(first, spread) * 2 * root * first

    points = [0.05, 0.2, *(np.log(b / energy) ** 0.5 for b in breaks if energy < b < top)]
    total = integrate.quad(
        integrand, 0, np.log(top / energy) ** 0.5, points=points, epsabs=0, epsrel=1e-6
    )
    return total[0] / oracles.loss_rate(m, energy)


def in_the_plane(m, spread):
    """The slab's eigenfunctions, in cm⁻¹."""
    half = m.galaxy.half_height * PC
    modes = (np.arange(int(9 + 3 * half / np.sqrt(spread))) + 0.5) * np.pi / half
    return np.sum(np.exp(-(modes**2) * spread)) / half


def random_media(seed, count):
    random = np.random.default_rng(seed)
    for _ in range(count):
        values = {"log10_d_outer": random.uniform(27.9, 28.8), "b_field": random.uniform(1, 8)}
        values |= {"delta_outer": random.uniform(0.3, 0.7), "half_height": random.uniform(1e3, 8e3)}
        yield random, IN_SLAB.replace(**values), np.sort(10 ** random.uniform(0.8, 3.5, 5))


def test_secondaries_against_the_slabs_eigenfunctions():
    energies, positrons, _ = np.log(source_table(None))
    spline, atoms = interpolate.CubicSpline(energies, positrons), 9.822e20
    for _, m, energy in random_media(0, 4):

        def term(first, spread, m=m):
            return np.exp(spline(np.log(first))) * in_the_plane(m, spread)

        expected = [TO_FLUX * atoms * over_birth_energies(m, e, 5e4, term) for e in energy]
        np.testing.assert_allclose(jp.secondary_flux(m, energy), expected, 3e-4)


def test_a_source_term_of_ones_own_in_closed_form():
    """With Thomson losses and a constant D, the integral is a beta function."""
    m = paper(photon_density=(0.0,) * 4, delta_outer=0.0, log10_d_outer=29.0)
    grid, energy = np.geomspace(1, 1e9, 7), np.array([2.0, 300.0])
    table = {"Energy": grid, "positrons": 1e-27 * grid**-2.7, "electrons": 2e-27 * grid**-2.7}
    rate = oracles.loss_rate(m, 1.0)
    expected = 1e-27 * energy**-3.2 * special.beta(0.5, 1.7) / np.sqrt(4 * np.pi * 1e29 * rate)
    found = jp.secondary_flux(m, energy, "electrons", gas_column="4.6 mg/cm2", source_term=table)
    np.testing.assert_allclose(found, 4 * TO_FLUX * 9.822e20 * expected, 1e-4)


@pytest.mark.parametrize(
    "spectrum",
    [
        "power law",
        pytest.param("cutoff", marks=pytest.mark.slow),
        pytest.param("break", marks=pytest.mark.slow),
    ],
)
def test_a_disc_of_equal_zones_against_the_slabs_eigenfunctions(spectrum):
    for random, m, energy in random_media(1, 4):
        index, scale = random.uniform(1.3, 2.6), 10 ** random.uniform(2.3, 4)
        part, shape = {
            "power law": (jp.PowerLaw(), lambda e, g=index: e**-g),
            "cutoff": (
                jp.ExponentialCutoff(scale),
                lambda e, g=index, c=scale: e**-g * np.exp(-e / c),
            ),
            "break": (
                jp.BrokenPowerLaw(scale, 1.2),
                lambda e, g=index, c=scale: (e / c) ** -(g if e > c else 1.2),
            ),
        }[spectrum]
        inner = {"log10_d_inner": m.log10_d_outer + 5 * m.delta_outer, "delta_inner": m.delta_outer}
        m = m.replace(spectrum=part, spectral_index=index, **inner)
        nearest = random.choice([0, 300, 1500])
        norm = oracles.injected(m, scale, shape, [scale]) / shape(scale)

        def term(first, spread, m=m, shape=shape, nearest=nearest):
            beyond = np.exp(-((nearest * PC) ** 2) / (4 * spread))
            return shape(first) * beyond * in_the_plane(m, spread)

        rate = 20 / (1e3 * PC) ** 2 / (1e6 * YEAR)
        pairs = [over_birth_energies(m, e, m.e_max, term, [scale]) for e in energy]
        expected = TO_FLUX / 2 * rate * norm * np.array(pairs)
        found = jp.disc_flux(m, energy, 20, nearest, "uniform")
        assert flux_error(found, expected, energy).max() < 5e-4


@pytest.mark.slow
def test_the_disc_is_the_mean_of_drawn_galaxies():
    """Pulsars with their slow zones, drawn from Lorimer's distribution, one burst at a time."""
    random, count, energy = np.random.default_rng(0), 20_000, np.array([30.0, 200.0])
    model = IN_SLAB.replace(r_star=70.0, latitude=0.0)
    # Near and young pulsars are drawn more often, and weighted down.
    radius, age = 500 * 40 ** random.random(count), 3e4 * 1e3 ** random.random(count)
    angle = random.uniform(0, 2 * np.pi, count)
    x = np.hypot(8500 - radius * np.cos(angle), radius * np.sin(angle)) / 8500
    weight = 20e-12 * x**1.9 * np.exp(-5 * (x - 1)) * 2 * np.pi * radius**2 * age
    weight *= np.log(40) * np.log(1e3)
    fluxes = jax.jit(
        jax.vmap(lambda d, t: jp.positron_flux(model.replace(distance=d, age=t), energy))
    )(radius, age)
    terms = np.asarray(fluxes) * weight[:, None]
    error = terms.std(axis=0) / count**0.5
    assert np.all(error < 0.03 * terms.mean(axis=0))
    assert np.all(np.abs(jp.disc_flux(model, energy, 20, 500) - terms.mean(axis=0)) < 3 * error)


def test_only_a_pulsars_energy_spectrum_and_zone_matter():
    energy = np.geomspace(10, 1000, 5)
    plain = jp.disc_flux(IN_SLAB, energy)
    other = IN_SLAB.replace(age=1e5, distance=900.0, efficiency=0.375)
    np.testing.assert_allclose(jp.disc_flux(other, energy, "40 kpc-2 Myr-1", "1 kpc"), plain, 1e-12)
    assert not np.any(jp.disc_flux(IN_SLAB, 6e3 * energy[::-1] + 5e5))
    assert not np.any(jp.secondary_flux(IN_SLAB, 6e3 * energy[::-1]))


@pytest.mark.slow(optimise=False)
def test_the_history_and_the_motion_play_no_part():
    changes = {"history": jp.SpinDown(), "motion": jp.Moving(300.0), "release_time": 1e4}
    model = IN_SLAB.replace(**changes, edot=1e34)
    plain = IN_SLAB.replace(log10_energy=model.log10_energy)
    assert jp.disc_flux(model, 100.0) == approx(jp.disc_flux(plain, 100.0), rel=1e-10)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("observable", ["secondaries", "disc"])
def test_every_derivative_against_finite_differences(observable):
    model = IN_SLAB.replace(spectrum=jp.BrokenPowerLaw(400.0, 1.6))
    point = model.parameters() | {"first": 20.0, "second": 700.0, "energy": 60.0}

    @jax.jit
    def flux(values):
        values = dict(values)
        first, second, energy = (values.pop(name) for name in ("first", "second", "energy"))
        if observable == "disc":
            return jp.disc_flux(model.replace(**values), energy, first, second)
        return jp.secondary_flux(model.replace(**values), energy, gas_column=first)

    gradient, value = jax.grad(flux)(point), flux(point)
    for name, centre in point.items():
        low, high = (flux(point | {name: centre * (1 + side * 1e-6)}) for side in (-1, 1))
        expected = (high - low) / 2e-6
        assert centre * gradient[name] == approx(expected, rel=1e-4, abs=1e-7 * float(value)), name
    assert gradient["half_height"] > 0


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("function", [jp.secondary_flux, jp.disc_flux])
def test_vmap_and_gradients_in_float32(function):
    energy, fields = np.array([10.0, 300.0, 3000.0]), np.array([2.0, 5.0])

    def both(b_field):
        def flux(b_field):
            return function(IN_SLAB.replace(b_field=b_field, losses=jp.KleinNishina()), energy)

        return flux(b_field), jax.jacrev(flux)(b_field)

    expected = np.swapaxes([both(b_field) for b_field in fields], 0, 1)
    try:
        jax.config.update("jax_enable_x64", False)
        found = jax.jit(jax.vmap(both))(fields)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert found[0].dtype == np.float32
    np.testing.assert_allclose(found[0], expected[0], 1e-3)
    np.testing.assert_allclose(found[1], expected[1], 1e-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.secondary_flux(IN_SLAB, [3.0, 10.0]), "starts at 5 GeV"),
        (lambda: jp.secondary_flux(IN_SLAB, 10.0, "protons"), "unknown species"),
        (lambda: jp.secondary_flux(IN_SLAB, 10.0, gas_column=-1), "gas_column"),
        (lambda: jp.secondary_flux(IN_SLAB, 10.0, source_term={"energy": [1, 2]}), "columns"),
        (lambda: jp.secondary_flux(IN_SLAB, 10.0, source_term=[[3, 2, 1]] * 3), "must rise"),
        (lambda: jp.disc_flux(IN_SLAB, 10.0, distribution="spiral"), "unknown distribution"),
        (lambda: jp.disc_flux(IN_SLAB, 10.0, [10, 20]), "birth_rate must be one number"),
        (lambda: jp.disc_flux(IN_SLAB, 10.0, min_distance=-5), "min_distance"),
        (
            lambda: jp.secondary_flux(paper(diffusion=jp.Superdiffusion()), 10.0),
            "Superdiffusion",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
