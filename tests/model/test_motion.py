"""`Moving` as a part: its input, its place in configs and catalogues, and its closed forms."""

import json

import astropy.units as u
import jax
import numpy as np
import oracles
import oracles_moving
import pytest
from approx import approx
from astropy.coordinates import SkyCoord

import jaxprop as jp
from jaxprop.config.config import Config
from jaxprop.config.describe import describe_analysis

pytestmark = pytest.mark.paper
ENERGY = np.geomspace(5, 5000, 12)
MOTION = jp.Moving(205.0, -120.0, position_angle=55.0)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"transverse_velocity": -1}, "transverse_velocity .km/s. must be at least 0"),
        ({"radial_velocity": 2e7}, "radial_velocity .km/s. must be"),
        ({"position_angle": np.nan}, "position_angle"),
        ({"zone": "remnant"}, "choose from comoving, birthplace"),
    ],
)
def test_bad_values(geminga, values, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Moving(**values)
    with pytest.raises(jp.InputError, match=message):
        geminga.replace(motion=MOTION, **values)


def test_rest_is_the_default_and_has_no_velocity(geminga):
    assert geminga.motion == jp.AtRest()
    assert geminga.replace(motion=MOTION).replace(motion=jp.AtRest()) == geminga
    with pytest.raises(jp.InputError, match="set motion to Moving"):
        geminga.replace(transverse_velocity=205)


def test_quantities():
    motion = jp.Moving(2.05e7 * u.cm / u.s, position_angle=np.pi * u.rad)
    assert (motion.transverse_velocity, motion.position_angle) == (approx(205), approx(180))


def test_the_papers_scheme_refuses(geminga):
    model = geminga.replace(motion=MOTION)
    for call in (
        jp.positron_flux,
        jp.anisotropy,
        lambda m, _, solver: jp.Analysis(m, solver=solver),
    ):
        with pytest.raises(jp.InputError, match="OperatorSplitting solves only a pulsar at rest"):
            call(model, ENERGY, solver=jp.OperatorSplitting())


def test_settings_without_effect_are_named(geminga):
    with pytest.warns(UserWarning, match="modes has no effect"):
        jp.Analysis(geminga, solver=jp.Characteristics(modes=20))
    with pytest.warns(UserWarning, match="position_angle has no effect"):
        jp.Analysis(geminga.replace(motion=MOTION), free=["position_angle"])
    with pytest.raises(jp.InputError, match="modes must be even"):
        jp.Characteristics(modes=7)


def test_a_burst_at_the_birthplace_is_one_at_rest(geminga):
    model = geminga.replace(motion=MOTION, zone="birthplace")
    path = 3.42e5 * oracles.YEAR * 1e5 / oracles.PC  # pc per km/s
    at_rest = geminga.replace(distance=np.hypot(205 * path, 250 + 120 * path))
    np.testing.assert_allclose(jp.positron_flux(model, ENERGY), jp.positron_flux(at_rest, ENERGY))


def test_one_zones_dipole_points_to_the_birthplace(geminga):
    model = geminga.replace(motion=MOTION, diffusion=jp.OneZone())
    first = oracles.birth_energy(model, 100.0)
    square = 4 * oracles.over_track(model, lambda e: oracles.d_outer(model, e), 100.0, first)
    heading = np.radians(55)
    path = (
        1e5
        * model.age
        * oracles.YEAR
        * np.array([205 * np.sin(heading), 205 * np.cos(heading), -120])
    )
    birthplace = np.array([0, 0, 250 * oracles.PC]) - path
    expected = 6 * oracles.d_outer(model, 100.0) * birthplace / square / oracles.LIGHT
    np.testing.assert_allclose(jp.dipole(model, 100.0), expected, rtol=1e-6)
    assert jp.anisotropy(model, 100.0) == approx(np.linalg.norm(expected), rel=1e-6)
    truth = oracles_moving.flux(model, [100.0], oracles_moving.gaussian_kernel(oracles.d_outer))
    assert jp.positron_flux(model, 100.0) == approx(truth[0], rel=1e-6)


CATALOGUE = {
    "name": ["Geminga", "Monogem", "Slow"],
    "distance": [250.0, 290.0, 400.0],
    "age": [3.42e5, 1.1e5, 2e5],
    "edot": [3.25e34, 3.8e34, 1e34],
    "ra": [98.4756, 104.9505, 10.0],
    "dec": [17.7703, 14.2393, -60.0],
    "pmra": [138.0, 44.07, np.nan],
    "pmdec": [97.0, -2.4, np.nan],
}


@pytest.mark.slow(optimise=False)
@pytest.mark.filterwarnings("ignore:.*Shklovskii")
def test_a_catalogues_dipoles_point_to_the_birthplaces(geminga):
    model = geminga.replace(motion=jp.Moving(), diffusion=jp.OneZone())
    with pytest.warns(UserWarning, match=r"1 of 3 pulsars \(Slow, for one\) have no proper motion"):
        population = jp.read_catalogue(CATALOGUE).population(model)
    motion = population.member("Geminga").motion
    assert motion.transverse_velocity == approx(4.74047 * np.hypot(138, 97) * 0.25, rel=1e-5)
    assert motion.position_angle == approx(54.9, abs=0.01)

    column = {name: np.nan_to_num(CATALOGUE[name]) for name in list(CATALOGUE)[1:]}
    today = SkyCoord(
        column["ra"] * u.deg,
        column["dec"] * u.deg,
        column["distance"] * u.pc,
        pm_ra_cosdec=column["pmra"] * u.mas / u.yr,
        pm_dec=column["pmdec"] * u.mas / u.yr,
        radial_velocity=np.zeros(3) * u.km / u.s,
    )
    birthplaces = (today.cartesian.xyz - today.velocity.d_xyz * column["age"] * u.yr).to_value(u.cm)
    total, stream = 0.0, 0.0
    for name, birthplace in zip(CATALOGUE["name"], birthplaces.T, strict=True):
        m = population.member(name)
        first = oracles.birth_energy(m, 100.0)
        square = 4 * oracles.over_track(m, lambda e, m=m: oracles.d_outer(m, e), 100.0, first)
        flux = oracles.burst_density(
            m,
            100.0,
            np.linalg.norm(birthplace) / oracles.PC,
            oracles.gaussian_kernel(oracles.d_outer),
        )
        total += flux
        stream += flux * 6 * oracles.d_outer(m, 100.0) * birthplace / square / oracles.LIGHT
    np.testing.assert_allclose(jp.dipole(population, 100.0), stream / total, rtol=1e-5)


def test_a_stored_config_keeps_the_motion(geminga):
    stored = describe_analysis(jp.Analysis(geminga.replace(motion=MOTION, zone="birthplace")))
    assert describe_analysis(jp.Analysis())["model"]["motion"] == {"kind": "AtRest"}
    rebuilt = Config(json.loads(json.dumps(stored)), is_stored=True).analysis()
    assert rebuilt.model.motion == jp.Moving(205.0, -120.0, "birthplace", 55.0)


def test_the_command_line(cli):
    flags = ["spectrum", "--energy", "100", "--set", "motion=Moving", "--set", "zone=birthplace"]
    status, output, errors = cli(*flags, "--set", "transverse_velocity=205")
    expected = jp.positron_flux(jp.Model(motion=jp.Moving(205, zone="birthplace")), [100])
    assert (status, errors) == (0, "")
    assert float(output.split(",")[-1]) == approx(float(expected[0]), rel=1e-6)
    assert "Moving has no effect: both velocities are 0" in cli(*flags)[2]
    status, _, errors = cli("spectrum", "--set", "transverse_velocity=205")
    assert status
    assert "set motion to Moving" in errors


def test_an_unphysical_traced_velocity_gives_nan(geminga):
    model = geminga.replace(motion=MOTION, diffusion=jp.OneZone())
    flux = jax.vmap(lambda v: jp.positron_flux(model.replace(transverse_velocity=v), 100.0))
    assert np.isnan(flux(np.array([-1.0, 0.0]))).tolist() == [True, False]
