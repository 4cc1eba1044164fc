"""Synchrotron light, and X-ray data."""

import astropy.units as u
import jax
import numpy as np
import oracles
import pytest
from approx import approx
from astropy import constants
from models import paper
from scipy import integrate, special

import jaxprop as jp
from jaxprop.constants import BOLTZMANN
from jaxprop.model.radiation import (
    SYNCHROTRON_RATE,
    critical_energy,
    photon_yield,
    synchrotron_kernel,
)
from jaxprop.solvers.cooling import total_pairs

pytestmark = pytest.mark.paper
HALO = paper(history=jp.SpinDown(), losses=jp.KleinNishina())
PHOTONS = np.array([1e-11, 1e-9, 1e-7, 1e-6, 1e-5])
TABLE = [1.533e15, 4.771e10, 1.420e6, 1.277e4, 75.9]  # from naima
ERG = u.erg.to("GeV")


def test_the_whole_halo():
    np.testing.assert_allclose(
        jp.synchrotron_flux(HALO, PHOTONS, aperture="whole"), TABLE, rtol=5e-3
    )


def test_the_whole_halo_in_float32(float32):
    flux = jp.synchrotron_flux(HALO, np.append(PHOTONS, [1e-16, 1e3]), aperture="whole")
    np.testing.assert_allclose(flux[:5], TABLE, rtol=5e-3)
    assert (np.isfinite(flux[5]), flux[6]) == (True, 0)


def test_the_kernel_against_its_bessel_functions():
    x = np.geomspace(1e-5, 50, 60)
    a, b = special.kv(1 / 3, x / 2), special.kv(2 / 3, x / 2)
    exact = x / 20 * ((8 + 3 * x**2) * a**2 + x * b * (2 * a - 3 * x * b))
    np.testing.assert_allclose(synchrotron_kernel(x), exact, rtol=2.5e-3)


@pytest.mark.slow(optimise=False)
def test_against_naima_from_radio_to_x_rays(geminga):
    from naima.models import Synchrotron, TableModel

    model = geminga.replace(history=jp.SpinDown(), age=5e4, b_field=7.0, spectral_index=1.8)
    energy = np.unique([*np.geomspace(1, 4.999e5, 150), *np.geomspace(2e3, 4e3, 40)])
    pairs = [oracles.spin_down_density(model, e, 0, kernel=lambda *_: 1) for e in energy]
    limits = {"Eemin": 1.000001 * u.GeV, "Eemax": 4.998e5 * u.GeV, "nEed": 500}
    emitter = Synchrotron(TableModel(energy * u.GeV, pairs / u.GeV), 7 * u.uG, **limits)
    photons = np.geomspace(1e-15, 3e-5, 12)
    expected = emitter.flux(photons * u.GeV, 250 * u.pc).to_value("GeV-1 cm-2 s-1")
    np.testing.assert_allclose(
        jp.synchrotron_flux(model, photons, aperture="whole"), expected, rtol=1e-2
    )


@pytest.mark.filterwarnings("ignore:.*history is a burst")
@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown()])
@pytest.mark.slow
def test_it_radiates_what_the_loss_law_takes(geminga, history):
    model = geminga.replace(history=history, photon_density=(0, 0, 0, 0))
    photons, energy = np.geomspace(1e-21, 1e-2, 400), np.geomspace(0.9, 4.9999e5, 6001)
    flux = integrate.simpson(
        photons**2 * jp.synchrotron_flux(model, photons, aperture="whole"), x=np.log(photons)
    )
    lost = integrate.trapezoid(total_pairs(model, energy) * model.loss_rate(energy), energy)
    assert 4 * np.pi * 250**2 * flux == approx(lost * oracles.PC / oracles.YEAR, rel=3e-3)


@pytest.mark.slow(optimise=False)
def test_apertures_and_brightness():
    far = HALO.replace(distance=5e3)
    whole = jp.synchrotron_flux(far, 1e-6, aperture="whole")
    assert jp.synchrotron_flux(far, 1 * u.keV, aperture=20.0) == approx(whole, rel=3e-3)
    angle = np.geomspace(1e-4, 1 / 6, 101)
    ring = 2 * np.pi * np.radians(angle) ** 2 * jp.synchrotron_brightness(HALO, 1e-6, angle)
    inside = jp.synchrotron_flux(HALO, 1e-6, aperture=10 * u.arcmin)
    assert integrate.simpson(ring, x=np.log(angle)) == approx(inside, rel=3e-3)


@pytest.mark.slow(optimise=False)
def test_a_burst_and_no_field_give_no_x_rays(geminga):
    with pytest.warns(UserWarning, match="synchrotron photons fade out"):
        assert jp.synchrotron_flux(geminga, 1e-6) == 0
    assert not np.any(jp.synchrotron_flux(HALO.replace(b_field=0.0), PHOTONS))
    assert critical_energy(1e5, 3.0) == approx(
        (1.5 * constants.hbar * constants.e.si * 3e-10 * u.T / constants.m_e).to_value("GeV")
        * (1e5 / 0.51099895e-3) ** 2
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (
            "e_low [keV],e_high [keV],flux [erg cm-2 s-1],error\n2,8,<3e-14,0",
            3e-14 * ERG / np.log(4) / 16e-12,
        ),
        ("energy [keV],E^2 flux [erg cm-2 s-1],error\n4,3e-14,1e-14", 3e-14 * ERG / 16e-12),
        ("energy [keV],dnde [keV-1 cm-2 s-1]\n4,<3e-6", 3.0),
        ("energy [keV],upper limit [erg cm-2 s-1]\n4,3e-14", 3e-14 * ERG / 16e-12),
        ("energy [keV],dnde [keV-1 cm-2 s-1],error\n4,3e-6,1e-6", 3.0),
    ],
)
def test_x_ray_files(tmp_path, text, value):
    (tmp_path / "x.csv").write_text(f"# Aperture: 600 arcsec\n{text}\n")
    data = jp.read_data(tmp_path / "x.csv")
    assert (data.quantity, data.aperture) == ("x-ray-flux", approx(1 / 6))
    assert (data.energy[0], data.value[0]) == approx((4e-6, value))
    assert jp.read_data(tmp_path / "x.csv", aperture="3 arcmin").aperture == approx(0.05)
    with pytest.raises(jp.InputError, match="aperture must be in deg"):
        jp.read_data(tmp_path / "x.csv", aperture="3 keV")


def test_an_x_ray_profile(tmp_path):
    (tmp_path / "x.csv").write_text(
        "theta [arcmin],brightness [erg cm-2 s-1 arcmin-2],error\n6,2e-15,1e-15\n"
    )
    data = jp.read_data(tmp_path / "x.csv", band=["2keV", "8 keV"])
    mean_energy = np.log(4) / (1 / 2e-6 - 1 / 8e-6)
    assert data.value[0] == approx(2e-15 * ERG / mean_energy / u.arcmin.to("rad") ** 2)


@pytest.mark.slow(optimise=False)
def test_an_x_ray_limit_bounds_the_field():
    weak, energy = HALO.replace(b_field=1.2), np.array([1e-6, 4e-6])
    light = sum(f(weak, energy, aperture=1 / 6) for f in (jp.synchrotron_flux, jp.gamma_flux))
    options = {"quantity": "x-ray-flux", "aperture": 10 * u.arcmin, "upper_limit": [True, True]}
    limits = jp.Measurement(energy, light * np.array([1, 1e3]), [0, 0], **options)
    held = ["r_star", "efficiency", "spectral_index"]
    analysis = jp.Analysis(HALO, limits, upper_limits=0.95, free=["b_field"], fix=held)
    assert jp.profile(jp.fit(analysis, starts=1), "b_field").limit == approx(1.2, rel=3e-3)


@pytest.mark.parametrize("e_cut", [1e4, 1e5])
@pytest.mark.slow(optimise=False)
def test_both_kinds_of_light_follow_a_cutoff_down(e_cut):
    """Against plain sums over a fine grid of pair energies."""
    model = HALO.replace(spectrum=jp.ExponentialCutoff(e_cut), b_field=1.5)
    energy = np.geomspace(1e3, 0.99999 * model.e_max, 3000)
    pairs = total_pairs(model, energy) * oracles.PC / (4 * np.pi * 250**2)
    x_ray, gamma_ray = 2e-5, 1e5
    light = synchrotron_kernel(x_ray / critical_energy(energy, 1.5))
    expected = integrate.trapezoid(pairs * SYNCHROTRON_RATE * 1.5 * light / x_ray, energy)
    assert jp.synchrotron_flux(model, x_ray, aperture="whole") == approx(expected, rel=1e-2)
    above = energy > gamma_ray
    fields = zip(model.photon_temperature, model.photon_density, strict=True)
    scattered = jax.jit(photon_yield)
    light = sum(
        scattered(gamma_ray, energy[above] / gamma_ray - 1, BOLTZMANN * t, 1e-9 * w)
        for t, w in fields
    )
    expected = integrate.trapezoid(pairs[above] * light, energy[above])
    assert jp.gamma_flux(model, gamma_ray, aperture="whole") == approx(expected, rel=1e-2)
