"""What a model holds and assumes where its user gave nothing."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from scipy import integrate

import jaxprop as jp
from jaxprop.parts import History, Spectrum

PRESETS = {"geminga": (1.23e49, 3.25e34), "monogem": (1.58e48, 3.8e34)}
YEAR = 3.15576e7


class Steady(History):
    def rate(self, time, age):
        return jnp.ones_like(time) / age


class Fading(History):
    lifetime: float = 2e4

    def rate(self, time, age):
        return jnp.exp(-time / self.lifetime) / self.lifetime


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_has_exact_losses_and_absorption(name):
    for model in (jp.preset(name), jp.Model()):
        assert (model.losses, model.absorption) == (jp.KleinNishina(), jp.PairProduction())


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_holds_its_power_unless_it_is_a_burst_or_was_given_an_energy(name):
    (energy, edot), burst = PRESETS[name], jp.preset(name)
    spinning = burst.replace(history=jp.SpinDown())
    assert spinning.replace(age=5e4, tau0=3e3).edot == approx(edot)
    assert 10 ** burst.replace(history=Steady()).log10_energy == approx(
        edot * burst.age * YEAR, rel=1e-3
    )
    for model in (burst.replace(age=1e5), spinning.replace(history=jp.Burst())):
        assert 10**model.log10_energy == approx(energy)
    given = burst.replace(energy=energy).replace(history=jp.SpinDown()).replace(age=5e4)
    assert 10**given.log10_energy == approx(energy)


def test_a_traced_preset_and_a_population_of_presets_hold_their_powers():
    @jax.jit
    def log10_edot(model):
        return model.replace(history=jp.SpinDown()).implied("log10_edot")

    both = jp.Population.of_presets(jp.Model(), list(PRESETS)).replace(history=jp.SpinDown())
    for name, (_, edot) in PRESETS.items():
        assert 10 ** log10_edot(jp.preset(name)) == approx(edot)
        assert both.member(name.capitalize()).edot == approx(edot)
    assert 10 ** log10_edot(jp.Model(energy=1.23e49)) == approx(3.86e34, rel=2e-3)


def test_a_history_that_has_all_but_ended_needs_an_energy():
    with pytest.warns(UserWarning, match="more than a neutron star's rotation holds"):
        jp.Model(history=Fading())
    with pytest.raises(jp.InputError, match=r"releases nothing today.*give energy"):
        jp.Model(history=Fading(100.0))
    assert not jp.Model(history=Fading(100.0), energy=1e49).warnings()


@pytest.mark.parametrize(
    "names",
    [
        {"edot": 2e34, "history": jp.SpinDown(), "tau0": 5e3},
        {"period": 0.237, "period_derivative": 1.1e-14, "tau0": 1e4},
        {"energy": 1e48, "d_inner": 1e28, "d_outer": 3e28},
        {"glon": 20.0, "glat": 30.0, "galaxy": jp.Slab(), "half_height": 3e3},
        {"photon_fields": "evoli"},
        {"spectrum": jp.ExponentialCutoff(1e4), "e_cut": 2e5},
    ],
)
def test_the_constructor_takes_the_names_of_replace(names):
    assert jp.Model(**names) == jp.Model().replace(**names) != jp.Model()


def test_the_constructor_names_a_mistake():
    with pytest.raises(jp.InputError, match="nearest valid name is 'edot'"):
        jp.Model(edott=1e34)


class SharpCutoff(Spectrum):
    def shape(self, model, energy, above):
        return energy**-model.spectral_index * jnp.exp(-((energy / 4e5) ** 2))

    def log_taper(self, low, high):
        return -((low / 4e5) ** 2)


@pytest.mark.parametrize(
    ("spectrum", "taper"),
    [
        (jp.ExponentialCutoff(3e5), lambda energy: np.exp(-energy / 3e5)),
        (SharpCutoff(), lambda energy: np.exp(-((energy / 4e5) ** 2))),
    ],
)
def test_a_spectrum_with_a_cutoff_has_no_second_end(spectrum, taper):
    model, energy = jp.Model(spectrum=spectrum, spectral_index=1.5), np.array([1e2, 4e5, 1e6])
    content, _ = integrate.quad(lambda x: np.exp(x / 2) * taper(np.exp(x)), 0, 25)
    per_content = jp.Model(spectral_index=1.5).injected(1.0) * 2 * (5e5**0.5 - 1)
    expected = per_content / content * energy**-1.5 * taper(energy)
    np.testing.assert_allclose(model.injected(energy), expected, rtol=1e-4)
    assert taper(model.e_max) < 1e-12


@pytest.mark.filterwarnings("ignore:.*e_max")
def test_a_given_e_max_stays_whatever_follows():
    cutoff = jp.ExponentialCutoff(3e5)
    for given in (
        jp.Model(e_max=5e5).replace(spectrum=cutoff),
        jp.Model(spectrum=cutoff, e_max=5e5),
    ):
        for model in (given, given.replace(e_cut=2e5), dataclasses.replace(given, r_star=60)):
            assert model.e_max == 5e5
    assert given.replace(e_max=None) == jp.Model(spectrum=cutoff)
    assert jp.Model(spectrum=cutoff).replace(spectrum=jp.PowerLaw()) == jp.Model()
