"""Latitudes and velocities follow from what is measured, whatever the order of the calls."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from astropy import units as u
from astropy.coordinates import SkyCoord

import jaxprop as jp
from jaxprop.config.config import Config
from jaxprop.config.describe import describe_analysis

KM_S = (1 * u.mas / u.yr * u.pc).to_value("km/s", u.dimensionless_angles())
TABLE = {
    "name": ["a", "b", "c"],
    "distance": [250, 400, 900],
    "age": [3e5, 1e5, 1e6],
    "edot": [3e34, 4e34, 1e33],
    "ra": [98.5, 190.0, 283.0],
    "dec": [17.8, 25.0, -60.0],
    "pmra": [30.0, -3.0, 8.0],
    "pmdec": [40.0, 4.0, np.nan],
}
LATITUDES = SkyCoord(TABLE["ra"], TABLE["dec"], unit="deg").galactic.b.deg
pytestmark = pytest.mark.filterwarnings("ignore:.*no proper motion")


@pytest.fixture(scope="module")
def catalogue():
    return jp.read_catalogue(TABLE)


def test_galactic_coordinates_are_astropys(geminga):
    rng = np.random.default_rng(0)
    for glon, glat in [*rng.uniform([0, -90], [360, 90], (20, 2)), (0, 90), (10, 0)]:
        sky = SkyCoord(glon, glat, unit="deg", frame="galactic").icrs
        model = geminga.replace(glon=glon, glat=glat, galaxy=jp.Slab())
        assert (model.ra, model.dec) == approx((sky.ra.deg, sky.dec.deg), abs=1e-9)
        assert model.galaxy.latitude == approx(glat, abs=1e-9)
        assert geminga.replace(l=glon, b=glat).ra == model.ra
    with pytest.raises(jp.InputError, match="glon and glat together"):
        geminga.replace(glat=3)
    with pytest.raises(jp.InputError, match="position is given twice"):
        geminga.replace(l=1, b=3, dec=5)


def test_a_slab_takes_the_models_position_unless_it_has_a_latitude(geminga):
    far = geminga.replace(distance=900, age=3e6, ra=190, dec=25)
    derived, given = (far.replace(galaxy=jp.Slab(1e3, *b)) for b in ((), (LATITUDES[1],)))
    in_plane = far.replace(galaxy=jp.Slab(1e3, 0.0))
    fluxes = [float(jp.positron_flux(model, 20.0)) for model in (derived, given, in_plane)]
    assert fluxes[0] == approx(fluxes[1], rel=1e-9)
    assert fluxes[2] > 3 * fluxes[0]
    assert jp.Model(ra=190, dec=25, galaxy=jp.Slab()).galaxy.latitude == approx(LATITUDES[1])
    assert in_plane.replace(dec=5, half_height=2e3).galaxy.latitude == 0
    assert in_plane.replace(latitude=None) == derived


def values_of(source):
    return {name: float(value) for name, value in source.parameters().items()}


@pytest.mark.parametrize("part", [{"motion": jp.Moving()}, {"galaxy": jp.Slab()}])
def test_the_order_of_changes_to_a_model_changes_nothing(geminga, part):
    steps = [part, {"distance": 500}, {"ra": 190, "dec": 25}, {"pm_ra": 30}, {"pm_dec": 40}]
    expected = values_of(geminga.replace(**{k: v for step in steps for k, v in step.items()}))
    assert expected.get("transverse_velocity", 25000 * KM_S) == approx(25000 * KM_S, rel=1e-4)
    assert expected.get("position_angle", 36.8699) == approx(36.8699)
    assert expected.get("latitude", LATITUDES[1]) == approx(LATITUDES[1])
    for order in itertools.permutations(steps):
        model = geminga
        for step in order:
            model = model.replace(**step)
        assert values_of(model) == expected


@pytest.mark.parametrize("part", [{"motion": jp.Moving(70)}, {"galaxy": jp.Slab()}])
def test_the_order_of_changes_to_a_population_changes_nothing(geminga, catalogue, part):
    steps = [part, {"b.distance": 500}, {"history": jp.SpinDown()}, {"a.dec": 5, "c.r_star": 9}]
    at_once = {k: v for step in steps[1:] for k, v in step.items()}
    expected = catalogue.population(geminga.replace(**part)).replace(**at_once)
    if "motion" in part:
        speeds = [12500 * KM_S, 2500 * KM_S, 70]
        assert expected.columns()["transverse_velocity"] == approx(speeds, rel=1e-4)
    else:
        assert expected.columns()["latitude"][1:] == approx(list(LATITUDES[1:]))
    for order in itertools.permutations(steps):
        population = catalogue.population(geminga)
        for step in order:
            population = population.replace(**step)
        assert values_of(population) == values_of(expected)
        assert jax.tree.structure(population) == jax.tree.structure(expected)


def test_a_member_keeps_its_astrometry(geminga, catalogue):
    at_rest = catalogue.population(geminga)
    moving = at_rest.replace(motion=jp.Moving())
    expected = moving.replace(**{"a.distance": 500}).member("a")
    assert moving.member("a").replace(distance=500) == expected
    assert at_rest.member("a").replace(distance=500, motion=jp.Moving()) == expected
    assert moving.member("c").motion.transverse_velocity == 0  # half a proper motion is none
    assert values_of(moving.replace(motion=jp.AtRest())) == values_of(at_rest)


def test_a_given_velocity_stays(geminga, catalogue):
    given = catalogue.population(geminga.replace(motion=jp.Moving()))
    given = given.replace(**{"a.transverse_velocity": 11}).replace(**{"a.distance": 500})
    assert given.member("a").replace(distance=9e2).motion.transverse_velocity == 11
    assert given.member("a").motion.position_angle == approx(36.8699)
    assert "transverse_velocity" not in given.replace(motion=jp.AtRest()).own


def test_a_given_shared_value_holds_for_pulsars_that_are_not_a_catalogues(geminga):
    sky = {"ra": TABLE["ra"], "dec": TABLE["dec"], "pm_ra": [3, 4, None], "pm_dec": [4, 3, None]}
    three = jp.Population.of(geminga, TABLE["name"], **sky)
    derived = three.replace(galaxy=jp.Slab())
    assert derived.columns()["latitude"] == approx(list(LATITUDES))
    given = [derived.replace(latitude=30), three.replace(galaxy=jp.Slab(latitude=30))]
    assert [population.member("b").galaxy.latitude for population in given] == [30, 30]
    traced = jax.jit(lambda population: population.replace(r_star=9).at_row(1).galaxy.latitude)
    assert [traced(derived), traced(given[0])] == approx([LATITUDES[1], 30])
    assert "latitude" in jp.Analysis(derived, free=["latitude"]).free
    for motion, speeds in ((jp.Moving(), [1250 * KM_S, 0]), (jp.Moving(9), [9, 9])):
        stored = describe_analysis(jp.Analysis(three.replace(motion=motion)))
        reopened = Config(stored, is_stored=True).analysis().model
        found = [reopened.member(name).motion.transverse_velocity for name in "ac"]
        assert found == approx(speeds, rel=1e-4)


def test_a_shared_proper_motion_follows_each_distance(geminga):
    shared = geminga.replace(pm_ra=50, motion=jp.Moving())
    pair = jp.Population.of(shared, ["a", "b"], distance=[100, 400], transverse_velocity=[7, None])
    assert pair.columns()["transverse_velocity"] == approx([7, 2e4 * KM_S], rel=1e-4)
    assert pair.member("b").motion.transverse_velocity == pair.columns()["transverse_velocity"][1]


def test_traced_models_derive_and_stack(geminga, catalogue):
    derived = catalogue.population(geminga).member("a").replace(motion=jp.Moving())
    given = geminga.replace(motion=jp.Moving(9, position_angle=5), edot=1e34, tau0=1e4)
    stacked = jax.tree.map(lambda *x: jnp.stack(x), pickle.loads(pickle.dumps(derived)), given)

    def speed(distance, model):
        return model.replace(distance=distance).motion.transverse_velocity

    speeds, derivatives = jax.vmap(jax.value_and_grad(speed), (None, 0))(500.0, stacked)
    np.testing.assert_allclose([speeds, derivatives], [[25e3 * KM_S, 9], [50 * KM_S, 0]], 1e-4)
    moving = catalogue.population(geminga.replace(motion=jp.Moving()))
    moved = jax.jit(lambda p: p.replace(**{"b.distance": 800}).columns())(moving)
    assert moved["transverse_velocity"][1] == approx(4000 * KM_S, rel=1e-4)


def test_missing_and_overruled_values_are_named(geminga, catalogue):
    population = catalogue.population(geminga)
    with pytest.warns(UserWarning, match=r"1 of 3 pulsars \(c, for one\) have no proper motion"):
        population.replace(motion=jp.Moving())
    with pytest.warns(UserWarning, match="latitude has no effect: each pulsar"):
        population.replace(galaxy=jp.Slab(latitude=30))
    with pytest.warns(UserWarning, match="dec has no effect: each pulsar"):
        population.replace(dec=30)
    with pytest.warns(UserWarning, match="pm_ra has no effect"):
        Config({"model": {"pm_ra": 30}}).source()


def test_a_stored_analysis_derives_what_it_derived(geminga, catalogue):
    def reopened(analysis, **values):
        config = Config(describe_analysis(analysis), is_stored=True)
        config.table = config.table.updated(values)
        return config.analysis().likelihood.at({}).parameters()

    moving = catalogue.population(geminga.replace(motion=jp.Moving()))
    for source, prefix in ((moving, "a."), (moving.member("a"), "")):
        distance, speed = f"{prefix}distance", f"{prefix}transverse_velocity"
        follows, held = jp.Analysis(source), jp.Analysis(source, fix=[speed])
        assert reopened(follows, **{distance: 500})[speed] == approx(25000 * KM_S, rel=1e-4)
        assert reopened(held, **{distance: 500})[speed] == approx(12500 * KM_S, rel=1e-4)
    in_slab = jp.Analysis(geminga.replace(galaxy=jp.Slab()))
    assert reopened(in_slab, glon=3, glat=40)["latitude"] == approx(40)
