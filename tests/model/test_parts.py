"""The model and its swappable parts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from approx import approx
from models import PAPER
from oracles import FLUX_PER_DENSITY, flux_error
from scipy import integrate

import jaxprop as jp
from jaxprop.model.radiation import loss_ratio, loss_suppression

pytestmark = pytest.mark.paper
ENERGY = np.array([30.0, 200.0, 900.0])
LOSS_TABLE = {
    jp.SchlickeiserRuppel: [
        1.28026e-14,
        1.12346e-12,
        8.97234e-11,
        8.65870e-9,
        5.13926e-7,
        7.43754e-6,
    ],
    jp.KleinNishina: [1.14640e-14, 9.52101e-13, 8.34818e-11, 6.01923e-9, 3.34708e-7, 6.29505e-6],
}
SPECTRA = [
    (jp.PowerLaw(), lambda e: e**-2.2, ()),
    (jp.ExponentialCutoff(800.0), lambda e: e**-2.2 * np.exp(-e / 800), ()),
    (
        jp.BrokenPowerLaw(220.0, 1.4),
        lambda e: np.where(e < 220, (e / 220) ** -1.4, (e / 220) ** -2.2),
        (220.0,),
    ),
]


@pytest.mark.parametrize("law", LOSS_TABLE)
def test_loss_rates(geminga, law):
    rate = geminga.replace(losses=law()).loss_rate(jnp.array([10, 100, 1e3, 1e4, 1e5, 5e5]))
    np.testing.assert_allclose(rate / oracles.YEAR, LOSS_TABLE[law], rtol=1e-4)


def test_the_klein_nishina_series_follows_its_integral_and_the_thomson_limit():
    recoil = np.geomspace(1e-6, 1e6, 200)
    np.testing.assert_allclose(
        loss_suppression(recoil, oracles.MASS**2 / 4), loss_ratio(recoil), 1e-6
    )
    assert loss_suppression(jnp.array(1e-3), 1e-13) == approx(1, abs=1e-5)


@pytest.mark.parametrize("spectrum", [case[0] for case in SPECTRA])
@pytest.mark.parametrize("index", [1.5, 2.0, 2 + 1e-9, 2.005, 2.7])
def test_injection_carries_the_stated_energy(geminga, spectrum, index):
    model = geminga.replace(spectrum=spectrum, spectral_index=index, e_min=3.0)
    log_energy = np.linspace(np.log(3.0) + 1e-12, np.log(5e5), 200_001)
    carried = integrate.simpson(
        np.exp(2 * log_energy) * model.injected(np.exp(log_energy)), x=log_energy
    )
    assert carried * oracles.PC**3 / oracles.GEV_PER_ERG == approx(0.75 * 1.23e49, rel=1e-8)


@pytest.mark.parametrize(("spectrum", "shape", "breaks"), SPECTRA)
def test_spin_down_integrates_across_breaks_and_e_min(geminga, spectrum, shape, breaks):
    model = geminga.replace(history=jp.SpinDown(), spectrum=spectrum, delta_inner=0.5, e_min=30.6)
    truth = [
        FLUX_PER_DENSITY * oracles.spin_down_density(model, e, 250, shape, breaks) for e in ENERGY
    ]
    np.testing.assert_allclose(jp.positron_flux(model, ENERGY), truth, rtol=1e-3)


def test_a_quick_spin_down_is_a_burst(geminga):
    quick = jp.positron_flux(geminga.replace(history=jp.SpinDown(tau0=1.0)), ENERGY)
    np.testing.assert_allclose(quick, jp.positron_flux(geminga, ENERGY), rtol=1e-3)


def tanh_profile(energy, radius, width=15.0, xp=np):
    share = (1 + xp.tanh((radius - 50) / width)) / 2
    return (4.5e27 * (energy / 1e5) ** (1 / 3)) ** (1 - share) * (2.08e28 * energy**0.5) ** share


def traced_tanh_profile(energy, radius, width):
    return tanh_profile(energy, radius, width, jnp)


@pytest.mark.slow
def test_smooth_and_custom_profiles_match_brute_force(geminga):
    kernel = oracles.brute_force_kernel(tanh_profile)
    truth = FLUX_PER_DENSITY * np.array(
        [oracles.burst_density(geminga, e, 250.0, kernel) for e in ENERGY]
    )
    for profile in (jp.SmoothTransition(15.0), jp.CustomDiffusion(traced_tanh_profile, (15.0,))):
        assert (
            flux_error(
                jp.positron_flux(geminga.replace(diffusion=profile), ENERGY), truth, ENERGY
            ).max()
            < 1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("distance", [45.0, 62.0, 80.0])
def test_flux_and_dipole_inside_a_smooth_transition(geminga, distance):
    kernel = oracles.brute_force_kernel(tanh_profile)
    model = geminga.replace(diffusion=jp.SmoothTransition(15.0), distance=distance)
    near, here, far = (
        np.array([oracles.burst_density(geminga, e, distance + step, kernel) for e in ENERGY])
        for step in (-0.5, 0, 0.5)
    )
    flux = jp.positron_flux(model, ENERGY)
    assert flux_error(flux, FLUX_PER_DENSITY * here, ENERGY).max() < 1e-3
    derivative = (near - far) / here / oracles.PC
    dipole = 3 * tanh_profile(ENERGY, distance) * derivative / oracles.LIGHT
    np.testing.assert_allclose(jp.anisotropy(model, ENERGY), np.abs(dipole), rtol=1e-2, atol=1e-6)


@pytest.mark.slow(optimise=False)
def test_profiles_reduce_to_two_zones(geminga):
    def step(energy, radius):
        return jnp.where(radius < 70, 4.5e27 * (energy / 1e5) ** (1 / 3), 2.08e28 * energy**0.5)

    inner = (geminga.log10_d_inner,) * 2
    expected = jp.positron_flux(geminga.replace(r_star=70), ENERGY)
    for model in (
        geminga.replace(r_star=70, diffusion=jp.SmoothTransition(1e-3)),
        geminga.replace(r_star=20, diffusion=jp.MultiZone((45, 70), inner, (1 / 3, 1 / 3))),
        geminga.replace(diffusion=jp.CustomDiffusion(step, radii=(70, 100))),
    ):
        np.testing.assert_allclose(jp.positron_flux(model, ENERGY), expected, rtol=1e-3)
    with pytest.raises(jp.InputError, match="on each jump"):
        geminga.replace(diffusion=jp.CustomDiffusion(step))


def test_three_zones_match_brute_force(geminga):
    def zones(energy, r):
        middle = 1e29 * (energy / 1e5) ** 0.4
        return np.select(
            [r < 50, r < 250],
            [oracles.d_inner(geminga, energy), middle],
            oracles.d_outer(geminga, energy),
        )

    truth = oracles.burst_density(geminga, 200.0, 250.0, oracles.brute_force_kernel(zones))
    model = geminga.replace(diffusion=jp.MultiZone((250.0,), (29.0,), (0.4,)))
    assert jp.positron_flux(model, ENERGY)[1] / FLUX_PER_DENSITY == approx(truth, rel=1e-3)


@pytest.mark.parametrize(
    "parts",
    [
        {"diffusion": jp.SmoothTransition(10.0), "spectrum": jp.ExponentialCutoff(1e5)},
        {
            "diffusion": jp.MultiZone((80.0,), (29.0,), (0.4,)),
            "spectrum": jp.BrokenPowerLaw(300.0, 1.5),
            "losses": jp.KleinNishina(),
        },
    ],
)
@pytest.mark.slow
def test_parts_own_parameters_have_right_derivatives(geminga, parts):
    model = geminga.replace(history=jp.SpinDown(), **parts)

    @jax.jit
    def value_and_derivatives(model):
        return jax.value_and_grad(lambda m: jnp.sum(jnp.log(jp.positron_flux(m, ENERGY))))(model)

    derivatives = value_and_derivatives(model)[1].parameters()
    for name in model.parameters().keys() - geminga.parameters().keys() | {
        "r_star",
        "photon_density_1",
    }:
        value = model.parameters()[name]
        low, high = (
            value_and_derivatives(model.replace(**{name: value * (1 + h)}))[0]
            for h in (-1e-6, 1e-6)
        )
        assert value * derivatives[name] == approx((high - low) / 2e-6, rel=1e-4, abs=1e-7), name


def test_replace_keeps_the_rest_and_leaves_the_original(geminga):
    changed = geminga.replace(b_field=5).replace(
        losses=jp.KleinNishina(), history=jp.SpinDown(), tau0=5e3, d_inner=1e28
    )
    assert (changed.b_field, changed.history.tau0, changed.log10_d_inner) == (5, 5e3, 28)
    assert geminga == jp.preset("Geminga").replace(**PAPER)
    with pytest.raises(dataclasses.FrozenInstanceError):
        geminga.r_star = 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rstar": 3}, "nearest valid name is 'r_star'"),
        ({"tau0": 3}, "unknown parameter 'tau0'"),
        ({"r_star": "50"}, "must be a number"),
        ({"history": jp.SpinDown}, "must be a part"),
        ({"log10_energy": 1e49}, "below 60"),
        ({"energy": 1e49, "log10_energy": 49}, "not both"),
        ({"photon_density": (1, 2)}, "one value for each"),
        ({"diffusion": jp.MultiZone((30,), (29,), (0.3,))}, "must rise"),
    ],
)
def test_bad_changes_are_explained(geminga, changes, message):
    with pytest.raises(jp.InputError, match=message):
        geminga.replace(**changes)
