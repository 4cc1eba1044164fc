"""Gamma rays and the anisotropy."""

import astropy.units as u
import jax
import numpy as np
import oracles
import pytest
from approx import approx
from scipy import integrate, special

import jaxprop as jp
from jaxprop.constants import BOLTZMANN, CM_PER_PC
from jaxprop.model.radiation import photon_yield
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.observables.halo import SphericalHalo, radial_nodes

pytestmark = pytest.mark.paper
PHOTONS = np.array([10, 100, 1e3, 8e3, 2e4, 4e4, 1e5])
TABLE = np.array([5.855e-9, 2.157e-11, 3.743e-14, 2.671e-16, 2.850e-17, 4.691e-18, 3.251e-19])
ANGLE = np.geomspace(1e-3, 180, 400)


@pytest.fixture(scope="module")
def halo(geminga):
    return geminga.replace(history=jp.SpinDown(1.2e4), losses=jp.KleinNishina())


def over_sky(brightness, angle=ANGLE):
    theta = np.radians(angle)
    return integrate.simpson(2 * np.pi * np.sin(theta) * theta * brightness, x=np.log(theta))


def test_whole_halo_flux(halo):
    np.testing.assert_allclose(jp.gamma_flux(halo, PHOTONS, aperture="whole"), TABLE, rtol=5e-3)


@pytest.mark.slow(optimise=False)
def test_whole_halo_flux_in_float32(halo, float32):
    np.testing.assert_allclose(jp.gamma_flux(halo, PHOTONS, aperture="whole"), TABLE, rtol=5e-3)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown()])
def test_against_naima_on_an_independent_pair_spectrum(geminga, history):
    from naima.models import InverseCompton, TableModel

    model = geminga.replace(
        history=history, age=3e4, photon_temperature=(2.7, 30, 3000), photon_density=(0.26, 1, 0.5)
    )
    burst = history == jp.Burst()
    solution = oracles.burst_density if burst else oracles.spin_down_density
    top = 4.99e5
    if burst:
        trial = np.geomspace(1e4, 2e4, 3000)
        top = trial[[oracles.birth_energy(model, e) is not None for e in trial]].max()
    energy = np.unique(
        np.append(np.geomspace(5, top, 160), np.geomspace(8e3, min(top, 2.5e4), 120))
    )
    pairs = np.array([solution(model, e, 0, kernel=lambda *_: 1) for e in energy])
    fields = [
        [f"f{t}", t * u.K, w * u.eV / u.cm**3]
        for t, w in zip(model.photon_temperature, model.photon_density, strict=True)
    ]
    limits = {"Eemin": 5 * u.GeV, "Eemax": top * (1 - 1e-9) * u.GeV, "nEed": 1500}
    emitter = InverseCompton(TableModel(energy * u.GeV, pairs / u.GeV), fields, **limits)
    photons = PHOTONS[: 4 if burst else None]
    expected = emitter.flux(photons * u.GeV, 250 * u.pc).to_value("GeV-1 cm-2 s-1")
    # naima approximates the grey-body integral to 1%.
    np.testing.assert_allclose(jp.gamma_flux(model, photons, aperture="whole"), expected, rtol=1e-2)


@pytest.mark.slow
def test_brightness_integrates_to_the_total_flux_from_afar(halo):
    # From afar, every pair is at the same distance.
    far = halo.replace(distance=5e4)
    total = jp.gamma_flux(far, PHOTONS, aperture="whole")
    np.testing.assert_allclose(jp.gamma_flux(far, PHOTONS, aperture=180), total, rtol=1e-3)
    near = halo.replace(distance=2e3, r_star=300)
    np.testing.assert_allclose(
        over_sky(jp.surface_brightness(near, PHOTONS, ANGLE))[3:],
        jp.gamma_flux(near, PHOTONS, aperture="whole")[3:],
        1e-3,
    )


@pytest.mark.slow(optimise=False)
def test_an_aperture_holds_the_brightness_inside_it(halo):
    angle = ANGLE / 36
    inside = over_sky(jp.surface_brightness(halo, PHOTONS, angle), angle)
    np.testing.assert_allclose(jp.gamma_flux(halo, PHOTONS, aperture=5), inside, rtol=1e-4)


def projected_gaussian(length, angle, distance=250.0):
    """Per steradian, for one particle, seen from a finite distance."""
    along, across = distance * np.cos(angle) / length, distance * np.sin(angle) / length
    return np.exp(-(across**2)) * special.erfc(-along) / (8 * np.pi**2 * length**2)


@pytest.mark.parametrize("length", [10.0, 80.0, 900.0])
def test_sightlines_project_a_gaussian_from_a_finite_distance(geminga, length):
    radii, angle = radial_nodes(geminga), np.radians([0.0, 0.5, 3, 20, 80, 90, 130, 180])
    halo = SphericalHalo.of(
        radii, np.exp(-((radii[None, None] / length) ** 2)) / (np.pi * length**2) ** 1.5, 250.0
    )
    expected = projected_gaussian(length, angle)
    np.testing.assert_allclose(
        halo.brightness(angle)[0], expected, rtol=1e-3, atol=1e-6 * expected[0]
    )


def test_a_psf_adds_in_quadrature(geminga):
    radii, angle, psf = radial_nodes(geminga), np.radians([0.0, 0.3, 1.0]), np.radians(0.4)
    halo = SphericalHalo.of(
        radii, np.exp(-((radii[None, None] / 3) ** 2)) / (np.pi * 9) ** 1.5, 250.0
    )
    expected = projected_gaussian(np.hypot(3, np.sqrt(2) * psf * 250), angle)
    np.testing.assert_allclose(halo.convolved(angle, psf)[0], expected, rtol=1e-3)


@pytest.mark.slow(optimise=False)
def test_a_one_zone_burst_is_a_projected_gaussian(geminga):
    # With D the same at all energies, every pair has spread equally far.
    model = geminga.replace(delta_inner=0, delta_outer=0, d_outer=4.5e27, age=2e4)
    length, angle = 2 * np.sqrt(4.5e27 * 2e4 * oracles.YEAR) / oracles.PC, np.array([0.0, 2, 8, 15])
    photons = np.array([100.0, 3e3])
    shape = projected_gaussian(length, np.radians(angle)) * 4 * np.pi * 250**2
    expected = np.outer(jp.gamma_flux(model, photons, aperture="whole"), shape)
    np.testing.assert_allclose(jp.surface_brightness(model, photons, angle), expected, rtol=1e-3)


@pytest.mark.slow(optimise=False)
def test_a_band_sums_its_energies_and_a_psf_keeps_the_flux(halo):
    energy = np.geomspace(8e3, 4e4, 7)
    expected = integrate.simpson(
        energy * over_sky(jp.surface_brightness(halo, energy, ANGLE)), x=np.log(energy)
    )
    convolved = jp.surface_brightness(halo, 8e3, ANGLE, up_to=4e4, psf=0.3)
    assert over_sky(convolved) == approx(expected, rel=1e-3)


@pytest.mark.slow(optimise=False)
def test_theta_d_is_the_best_fit_of_hawcs_shape(halo):
    from scipy.optimize import curve_fit

    def shape(theta, size, theta_d):
        return size * np.exp(-((theta / theta_d) ** 2)) / (theta + 0.06 * theta_d)

    angle = (np.arange(400) + 0.5) / 40
    profile = np.asarray(jp.surface_brightness(halo, PHOTONS, angle)[4])
    expected = curve_fit(shape, angle, profile / profile[0], [1, 5], sigma=angle**-0.5)[0][1]
    assert jp.diffusion_angle(halo, 2e4) == approx(expected, rel=1e-3)
    assert expected == approx(5.5, rel=0.05)


@pytest.mark.slow
def test_halo_derivatives_under_vmap(geminga):
    model = geminga.replace(
        history=jp.SpinDown(),
        diffusion=jp.MultiZone((80.0,), (29.0,), (0.4,)),
        spectrum=jp.ExponentialCutoff(2e5),
    )
    names, point = (
        ("r_star", "distance", "b_field", "log10_d_inner", "e_cut"),
        np.array([30, 250, 3, 27.6, 2e5]),
    )

    def level(scale):
        moved = model.replace(**dict(zip(names, scale * point, strict=True)))
        return 1e16 * jp.surface_brightness(moved, 2e4, 4.0, psf=0.3)

    both = jax.jit(jax.vmap(jax.value_and_grad(level)))
    (high, derivatives), (low, _) = (both(1 + h * np.eye(5)) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(derivatives[0], (high - low) / 2e-6, rtol=1e-3)


@pytest.mark.slow(optimise=False)
def test_template_loads_in_gammapy(halo, tmp_path):
    from gammapy.modeling.models import PowerLawNormSpectralModel, SkyModel, TemplateSpatialModel

    path = tmp_path / "halo.fits"
    jp.write_template(halo, path, PHOTONS, ra=98.48, dec=17.77, width=20)
    spatial = TemplateSpatialModel.read(path, normalize=False)
    sky = SkyModel(PowerLawNormSpectralModel(), spatial)
    value = sky.evaluate(98.48 * u.deg, 20.77 * u.deg, 20 * u.TeV).to_value("GeV-1 cm-2 s-1 sr-1")
    assert value == approx(jp.surface_brightness(halo, PHOTONS, np.full(400, 3.0))[4, 0], rel=2e-3)
    geometry = spatial.map.geom
    inside = geometry.separation(geometry.center_skydir).deg < 5
    summed = (spatial.map.data * geometry.solid_angle().value * inside).sum(axis=(1, 2))
    np.testing.assert_allclose(summed, jp.gamma_flux(halo, PHOTONS, aperture=5), rtol=5e-3)
    with pytest.raises(jp.InputError, match="exists"):
        jp.write_template(halo, path, PHOTONS, ra=98.48, dec=17.77)


@pytest.mark.slow(optimise=False)
def test_anisotropy_matches_the_one_zone_closed_form(geminga):
    model, energy = (
        geminga.replace(log10_d_inner=geminga.log10_d_outer + 2.5, delta_inner=0.5),
        np.array([20.0, 500.0, 2e3]),
    )
    spread = [
        oracles.over_track(
            model, lambda e: oracles.d_outer(model, e), e, oracles.birth_energy(model, e)
        )
        for e in energy[:2]
    ]
    expected = (
        3
        * oracles.d_outer(model, energy[:2])
        / oracles.LIGHT
        * 250
        * oracles.PC
        / (2 * np.array(spread))
    )
    expected = np.append(expected, 0)
    np.testing.assert_allclose(jp.anisotropy(model, energy), expected, rtol=2e-2)
    one_zone = model.replace(diffusion=jp.OneZone())
    diluted = jp.anisotropy(one_zone, energy, background=3 * jp.positron_flux(one_zone, energy))
    np.testing.assert_allclose(diluted, expected / 4, rtol=1e-6)


@pytest.mark.slow(optimise=False)
def test_a_bursts_missing_tev_photons_are_explained(geminga):
    with pytest.warns(UserWarning, match="burst.*SpinDown"):
        np.testing.assert_array_equal(jp.gamma_flux(geminga, [2e3, 2e4]), 0)
    with pytest.warns(UserWarning, match="burst.*SpinDown"):
        jax.eval_shape(lambda: jp.surface_brightness(geminga, [100.0, 3e3], np.zeros(4)))


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("history", [jp.SpinDown(3e3), jp.Burst()])
def test_a_halo_from_few_energies_is_that_from_all(history):
    model, angles = jp.Model(history=history, r_star=40.0), [0.3, 2.0, 8.0, 20.0]
    photons = [3.0, 30.0, 3e2, 3e3, 3e4] if history.is_continuous else [1.0, 10.0, 100.0]
    every = jp.Characteristics(interpolate=False)
    truth = jp.surface_brightness(model, photons, angles, solver=every)
    assert jp.surface_brightness(model, photons, angles) == approx(truth, rel=1e-3)
    # The lowest photon decides which pairs are solved, and must not change the others.
    alone = jp.surface_brightness(model, [photons[-2]] * len(photons), angles)[0]
    assert alone == approx(jp.surface_brightness(model, photons, angles)[-2], rel=1e-9)


@pytest.mark.slow(optimise=False)
def test_a_halo_just_below_e_max():
    """Against the density and the kernel, summed over the pairs' energy and a line of sight."""
    model = jp.Model(history=jp.SpinDown(), absorption=jp.Transparent())
    photon, impacts = 3.5e5, np.array([1.0, 3.0, 6.0])
    nodes, weights = gauss_rule(8, panels=12)
    span = np.log((model.e_max / photon - 1) / 1e-7)
    remainder = 1e-7 * np.exp(span * nodes)
    fields = BOLTZMANN * np.array(model.photon_temperature), 1e-9 * np.array(model.photon_density)
    kernel = photon_yield(photon, remainder[:, None], *fields).sum(axis=1)
    kernel *= photon * remainder * span * weights
    radius = impacts[:, None] * np.cosh(4 * nodes)
    emissivity = np.tensordot(kernel, jp.density(model, photon * (1 + remainder), radius), 1)
    truth = 8 * CM_PER_PC * (emissivity * radius) @ weights / (4 * np.pi)
    angles = np.degrees(np.arcsin(impacts / model.distance))
    assert jp.surface_brightness(model, photon, angles) == approx(truth, rel=1e-2)


@pytest.mark.slow(optimise=False)
def test_an_infinite_centre_leaves_the_other_derivatives_finite():
    def off_centre(efficiency):
        model = jp.Model(history=jp.SpinDown()).replace(efficiency=efficiency)
        return jp.surface_brightness(model, 1e4, [0.0, 1.0])[1]

    assert jax.grad(off_centre)(0.5) == approx(2 * off_centre(0.5))
