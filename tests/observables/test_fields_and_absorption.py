"""Photons from pairs on the energy grid, and their absorption."""

import jax
import numpy as np
import oracles
import pytest
from approx import approx
from marks import beyond_ci
from models import paper
from scipy import integrate

import jaxprop as jp
from jaxprop.model import radiation

HALO = paper(r_star=60.0, history=jp.SpinDown(), losses=jp.KleinNishina())
ABSORBED = HALO.replace(absorption=jp.PairProduction())
GAMMA, X_RAYS, ANGLES = (
    np.array([1.0, 30, 1e3, 2e4, 1e5]),
    np.geomspace(1e-14, 1e-5, 4),
    np.array([0.3, 3, 10, 20]),
)
slow = pytest.mark.slow


@slow
@pytest.mark.filterwarnings("ignore:This model's history is a burst")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        beyond_ci({"history": jp.Burst()}),
        beyond_ci({"spectrum": jp.ExponentialCutoff(1e5), "e_max": 1e7, "e_min": 10.0}),
    ],
)
def test_one_field_gives_the_default_solvers_photons(changes):
    model = HALO.replace(**changes)
    same, kept = model.replace(b_inner=3.0), slice(None if model.history.is_continuous else 2)
    for flux, brightness, energy in (
        (jp.gamma_flux, jp.surface_brightness, GAMMA[kept]),
        (jp.synchrotron_flux, jp.synchrotron_brightness, X_RAYS[kept]),
    ):
        np.testing.assert_allclose(flux(same, energy), flux(model, energy), rtol=5e-3)
        found, truth = (np.asarray(brightness(m, energy, ANGLES)) for m in (same, model))
        assert np.all(np.abs(found - truth) < 5e-3 * np.maximum(truth, 1e-3 * truth[:, :1]))


@slow
@pytest.mark.parametrize("r_star", [25.0, 2.0])
def test_synchrotron_light_takes_the_field_where_the_pairs_are(r_star):
    model, photon = (
        HALO.replace(b_inner=1.0, b_field=5.0, r_star=r_star, losses=jp.DiscreteCompton()),
        1e-7,
    )
    energy = np.geomspace(3e3, 4.7e5, 300)  # the density falls sharply to 0 at e_max

    def emissivity(radius):
        """Photons per GeV, s and cm³."""
        field = np.where(radius < r_star, 1.0, 5.0)
        shape = radiation.synchrotron_kernel(
            photon / radiation.critical_energy(energy[:, None], field)
        )
        emitted = radiation.SYNCHROTRON_RATE * field * shape / photon
        return integrate.trapezoid(emitted * jp.density(model, energy, radius), energy, axis=0)

    def rule(*ends):
        """In the logarithm, between each two ends."""
        spans = np.diff(np.log(ends))[:, None]
        nodes = np.array(ends[:-1])[:, None] * np.exp(spans * oracles.NODES)
        return nodes.ravel(), (nodes * spans * oracles.WEIGHTS).ravel()

    radius, weights = rule(1e-3, r_star, 1e4)
    whole = weights @ (radius**2 * emissivity(radius)) * oracles.PC / 250**2
    assert jp.synchrotron_flux(model, photon, aperture="whole") == approx(whole, rel=2e-3)
    for impact in (0.3 * r_star, 0.97 * r_star):
        along, weights = rule(1e-4, np.sqrt(r_star**2 - impact**2), 1e4)
        values, to_earth = emissivity(np.hypot(along, impact)), np.sqrt(250**2 - impact**2)
        near, near_weights = rule(1e-4, np.sqrt(r_star**2 - impact**2), to_earth)
        column = weights @ values + near_weights @ emissivity(np.hypot(near, impact))
        found = jp.synchrotron_brightness(model, photon, np.degrees(np.arcsin(impact / 250)))
        assert found == approx(column * oracles.PC / (4 * np.pi), rel=5e-3)


def test_the_optical_depth():
    depth = jp.PairProduction().optical_depth(paper(distance=1e3), [1e3, 3e4, 1e5, 3e5, 1e6])
    np.testing.assert_allclose(depth, [9.3e-5, 8.8e-4, 0.0179, 0.0426, 0.129], rtol=5e-3)


@pytest.mark.parametrize("energy", [2e5, 2e6, 1e9])
def test_the_optical_depth_by_direct_integration(energy):
    thermal = oracles.BOLTZMANN * 2.7

    def integrand(one_minus_cosine, x):
        speed = np.sqrt(1 - 2 * oracles.MASS**2 / (energy * x * thermal * one_minus_cosine))
        logarithm = (3 - speed**4) * np.log((1 + speed) / (1 - speed))
        cross_section = (
            3 / 16 * oracles.THOMSON * (1 - speed**2) * (logarithm - 2 * speed * (2 - speed**2))
        )
        return cross_section * one_minus_cosine / 2 * x**2 / np.expm1(x)

    least = oracles.MASS**2 / (energy * thermal)
    integral = integrate.dblquad(
        integrand, least, least + 60, lambda x: 2 * least / x, 2, epsabs=0, epsrel=1e-5
    )[0]
    model = paper(photon_temperature=[2.7], photon_density=[0.25])
    expected = integral * 15 / np.pi**4 * 0.25e-9 / thermal * 250 * oracles.PC
    assert jp.PairProduction().optical_depth(model, energy) == approx(expected, rel=2e-4)


@slow(optimise=False)
@pytest.mark.parametrize(
    "changes", [{}, beyond_ci({"b_inner": 1.0}), {"diffusion": jp.Anisotropic()}]
)
def test_every_gamma_ray_observable_is_absorbed(changes):
    clear = HALO.replace(distance=1600.0, e_max=1e7, **changes)
    absorbed = clear.replace(absorption=jp.PairProduction())
    for observable in (
        lambda m: jp.gamma_flux(m, 1e6),
        lambda m: jp.gamma_flux(m, 1e6, aperture=1.0),
        lambda m: jp.surface_brightness(m, 0.999e6, 0.1, up_to=1.001e6, psf=0.1),
    ):
        assert observable(absorbed) / observable(clear) == approx(np.exp(-0.129 * 1.6), rel=1e-3)


def test_the_derivative_of_the_optical_depth_in_float32(float32):
    def depth(model):
        return model.absorption.optical_depth(model, np.array([1e-12, 1.0, 1e6])).sum()

    gradient = jax.jit(jax.grad(depth))(ABSORBED)
    assert gradient.distance == approx(0.129e-3, rel=5e-3)
    assert np.all(np.isfinite(jax.tree.leaves(gradient)))


def test_lhaasos_values():
    data = jp.read_data("lhaaso-j0621")
    assert (data.pivot, data.index, data.pulsar) == (4e4, (2.92, 0.17), "J0622+3749")
    np.testing.assert_allclose(data.flux, [3.11e-19, 0.439e-19], rtol=1e-3)


@slow
def test_a_fit_has_the_derivative_in_b_inner_on_both_sides_of_b_field():
    """The grid follows the faster losses, and `jnp.max` would give them a derivative of NaN."""
    summary = jp.HaloSummary(pivot=2e4, band=(8e3, 4e4), flux=(1.4e-17, 2e-18), index=(2.34, 0.07))
    model = HALO.replace(b_inner=3.0)
    analysis = jp.Analysis(model, summary, free=["b_inner"], fix=["r_star", "spectral_index"])
    likelihood, is_field = analysis.likelihood, np.array(analysis.free) == "b_inner"

    def at(field):
        return likelihood.evaluate(np.where(is_field, field, likelihood.start))

    for field in (0.5, 2.0, 5.0):
        difference = (at(1.001 * field).residuals - at(0.999 * field).residuals) / (0.002 * field)
        for is_x64 in (True, False):
            with jax.enable_x64(is_x64):
                derivative = at(field).jacobian[:, is_field].ravel()
            np.testing.assert_allclose(derivative, difference, rtol=1e-3)
