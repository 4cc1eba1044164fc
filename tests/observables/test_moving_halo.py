"""A moving pulsar's pairs off the axis, and its halo on the sky."""

import astropy.units as u
import jax
import numpy as np
import oracles
import oracles_moving
import pytest
from approx import approx
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from models import paper
from scipy import special

import jaxprop as jp
from jaxprop.observables.emission import INVERSE_COMPTON, emission_matrix
from jaxprop.observables.sky import sky_track
from jaxprop.solvers.cooling import total_pairs

pytestmark = pytest.mark.paper
slow = pytest.mark.slow
MODEL = paper(
    history=jp.SpinDown(), r_star=90.0, motion=jp.Moving(205.0, 60.0, position_angle=55.0)
)
BURST = MODEL.replace(history=jp.Burst(), diffusion=jp.OneZone("inner"))
ENERGY = np.array([30.0, 300.0, 1e4])
PHOTONS = np.array([10.0, 100.0, 2e4])
RADIUS = np.geomspace(0.01, 3e4, 400)[:, None]
COSINES, WEIGHTS = special.roots_legendre(32)
ANGLE = np.degrees(np.arccos(COSINES))


def integrated_directly(model, photons, angle, position_angle):
    """At one place or several; the pairs' energies are the package's, and their density is not."""
    pairs, (matrix,) = map(
        np.asarray, emission_matrix(model, photons, INVERSE_COMPTON, jp.Characteristics())
    )
    arguments = (angle, position_angle, oracles.d_inner)
    columns = [oracles_moving.sightline_density(model, energy, *arguments) for energy in pairs]
    return matrix @ columns / (4 * np.pi)


def test_at_rest_the_direction_does_not_matter(geminga):
    model = geminga.replace(diffusion=jp.OneZone("inner"))
    values = jp.density(model, 100.0, [[10.0], [30.0]], angle=[0, 90, 180])
    np.testing.assert_allclose(values.T, np.tile(jp.density(model, 100.0, [10.0, 30.0]), (3, 1)))
    with pytest.raises(jp.InputError, match="do not broadcast"):
        jp.density(model, 100.0, [10.0, 30.0], angle=[0, 90, 180])
    with pytest.raises(jp.InputError, match="do not broadcast"):
        jp.surface_brightness(model, 10.0, [1, 2], position_angle=[0, 90, 180])


def test_the_track_against_astropy():
    today = SkyCoord(
        0 * u.deg,
        0 * u.deg,
        250 * u.pc,
        pm_ra_cosdec=205 * np.sin(np.radians(55)) / 4.740470 / 0.25 * u.mas / u.yr,
        pm_dec=205 * np.cos(np.radians(55)) / 4.740470 / 0.25 * u.mas / u.yr,
        radial_velocity=60 * u.km / u.s,
    )
    x, y, z = today.cartesian.xyz - today.velocity.d_xyz * MODEL.age * u.yr
    birth = SkyCoord(x=x, y=y, z=z, representation_type="cartesian")
    (east,), (north,) = sky_track(MODEL, np.array([MODEL.age]))
    chord = np.degrees(2 * np.sin(today.separation(birth).rad / 2))
    assert np.hypot(east, north) == approx(chord, rel=1e-5)
    assert np.degrees(np.arctan2(east, north)) % 360 == approx(235, abs=1e-6)


@slow
def test_a_template_against_direct_integration(tmp_path):
    photons, centre = np.array([1.0, 10.0]), SkyCoord(98.48 * u.deg, 17.77 * u.deg)
    jp.write_template(
        BURST, tmp_path / "a.fits", photons, ra=98.48, dec=17.77, width=50, pixel=0.25
    )
    cube, header = fits.getdata(tmp_path / "a.fits", header=True)
    for row, column in [(100, 100), (62, 155), (80, 110), (110, 140), (50, 110)]:
        place = WCS(header, naxis=2).pixel_to_world(column, row)
        polar = centre.separation(place).deg, centre.position_angle(place).deg
        truth = integrated_directly(BURST, photons, *polar)
        np.testing.assert_allclose(cube[:, row, column], truth, rtol=1e-2)
    axes = jp.plot_sky(BURST, photons, width=50).axes[0]
    image, track = axes.images[0], axes.lines[0].get_xydata()
    row, column = np.unravel_index(np.argmax(image.get_array()), image.get_array().shape)
    east, west, south, north = image.get_extent()
    peak = (
        np.interp(column + 0.5, [0, 201], [east, west]),
        np.interp(row + 0.5, [0, 201], [south, north]),
    )
    np.testing.assert_allclose(peak, track[-1], atol=0.3)


@slow
def test_rings_apertures_and_the_psf_agree_with_the_map():
    angle, turns = np.linspace(0.05, 29.95, 300), np.arange(0, 360, 2.0)
    sky = np.asarray(jp.surface_brightness(BURST, 10.0, angle[:, None], position_angle=turns))
    np.testing.assert_allclose(jp.surface_brightness(BURST, 10.0, angle), sky.mean(1), rtol=1e-3)
    theta, phi = np.radians(angle)[:, None], np.radians(turns)
    flux = sky * np.sin(theta) * np.radians(0.1) * np.radians(2)
    assert jp.gamma_flux(BURST, 10.0, aperture=30.0) == approx(flux.sum(), rel=1e-3)

    at, psf = np.radians([8.0, 200.0]), np.radians(2.0)
    cosine = np.cos(at[0]) * np.cos(theta) + np.sin(at[0]) * np.sin(theta) * np.cos(phi - at[1])
    expected = np.sum(flux * np.exp((cosine - 1) / psf**2)) / (2 * np.pi * psf**2)
    blurred = jp.surface_brightness(BURST, 10.0, 8.0, position_angle=200.0, psf=2.0)
    assert blurred == approx(expected, rel=1e-3)


@slow
def test_a_one_zone_map_against_direct_integration():
    model = MODEL.replace(diffusion=jp.OneZone("inner"))
    angle, position_angle = np.array([0.3, 4.0, 10.0]), np.array([55.0, 145.0, 235.0])
    values = jp.surface_brightness(model, PHOTONS, angle, position_angle=position_angle)
    truth = integrated_directly(model, PHOTONS, angle, position_angle)
    np.testing.assert_allclose(values, truth, rtol=1e-2)


@slow
def test_the_tail_is_plain_at_gev_energies_and_small_at_20_tev():
    ahead, behind = jp.surface_brightness(MODEL, PHOTONS, 5.0, position_angle=[55.0, 235.0]).T
    assert np.all(behind[:2] > 2.5 * ahead[:2])
    # For a constant D the ratio is exp(v b / D), at the impact parameter b. The pairs that make
    # 20 TeV photons have 50 to 200 TeV.
    drift = 205e5 * 250 * np.sin(np.radians(5)) * oracles.PC
    low, high = np.exp(drift / (4.5e27 * np.array([2.0, 0.5]) ** (1 / 3)))
    assert low < behind[2] / ahead[2] < high < 1.5


@slow
@pytest.mark.filterwarnings("ignore:.*values are NaN")
@pytest.mark.parametrize("zone", ["comoving", "birthplace"])
def test_particles_are_conserved(zone):
    for r_star in (40.0, 130.0):
        density = jp.density(MODEL.replace(zone=zone, r_star=r_star), ENERGY, RADIUS, angle=ANGLE)
        assert np.isnan(density).sum() < 5  # on the axis, by the rim
        shells = 2 * np.pi * np.nansum(density * WEIGHTS * RADIUS**3, axis=-1)
        total = np.trapezoid(shells, np.log(RADIUS[:, 0]))
        np.testing.assert_allclose(total, total_pairs(MODEL, ENERGY), rtol=2e-3)


@slow
@pytest.mark.filterwarnings("ignore:.*values are NaN")  # far in the tail
@pytest.mark.parametrize("zone", ["comoving", "birthplace"])
def test_equal_zones_give_a_trail_of_gaussians(zone):
    model = MODEL.replace(zone=zone, log10_d_outer=MODEL.log10_d_inner - 5 / 3, delta_outer=1 / 3)
    density = jp.density(model, ENERGY, RADIUS, angle=ANGLE)
    kernel = oracles_moving.gaussian_kernel(oracles.d_inner)
    for row, column in [(60, 3), (130, 30), (180, 16), (220, 0), (235, 5)]:
        place = RADIUS[row] * [COSINES[column], np.sqrt(1 - COSINES[column] ** 2)]
        truth = [oracles_moving.density(model, energy, place, kernel) for energy in ENERGY]
        np.testing.assert_allclose(density[:, row, column], truth, rtol=3e-3)


@slow
def test_the_density_at_earth_and_its_gradient():
    """The halo's solution gives the flux and the dipole that Earth's own does."""
    model, step = MODEL.replace(history=jp.Burst()), 0.5
    energy = np.array([30.0, 300.0])
    velocity = np.array([205 * np.sin(np.radians(55)), 205 * np.cos(np.radians(55)), 60])
    places = np.array([0, 0, -250.0]) + step * np.concatenate([np.eye(3), -np.eye(3), [[0, 0, 0]]])
    radius = np.linalg.norm(places, axis=1)
    angle = np.degrees(np.arccos(places @ velocity / radius / np.linalg.norm(velocity)))
    values = np.asarray(jp.density(model, energy, radius, angle=angle))
    derivatives = (values[:, :3] - values[:, 3:6]) / (2 * step * oracles.PC) / values[:, 6:]
    expected = 3 * oracles.d_outer(model, energy)[:, None] * derivatives / oracles.LIGHT
    np.testing.assert_allclose(jp.dipole(model, energy), expected, rtol=5e-3)


@slow
def test_a_halos_gradient_at_zero_speed():
    def brightness(speed):
        model = BURST.replace(transverse_velocity=speed, radial_velocity=0.0)
        return jp.surface_brightness(model, 10.0, 5.0, position_angle=235.0)

    value_and_derivative = jax.jit(jax.value_and_grad(brightness))
    (value, derivative), (moved, moved_derivative) = (
        value_and_derivative(0.0),
        value_and_derivative(2.0),
    )
    assert (derivative + moved_derivative) / 2 == approx((moved - value) / 2, rel=1e-2)
