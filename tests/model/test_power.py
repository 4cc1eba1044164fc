"""The spin-down power: once given, it is held."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from oracles import YEAR
from scipy import integrate

import jaxprop as jp
from jaxprop.model.injection import History

EDOT = 3.25e34


def released(edot, age, tau0, n=3.0):
    """The integral of a power that falls to `edot` today, by quadrature."""

    def power(time):
        return edot * ((tau0 + age) / (tau0 + time)) ** ((n + 1) / (n - 1))

    return integrate.quad(power, 0, age, points=[min(tau0, age / 2)], epsrel=1e-11)[0] * YEAR


def pairs_per_year_today(model):
    """What the solver injects, which is all that a halo knows of the power."""
    return model.injected(jnp.array(1e4)) * model.history.rate(model.age, model.age)


@pytest.fixture(scope="module")
def held(geminga):
    return geminga.replace(history=jp.SpinDown(), edot=EDOT)


def test_the_energy_follows_the_age_and_the_history(held):
    rng = np.random.default_rng(0)
    for _ in range(30):
        age, tau0, n = 10 ** rng.uniform(3, 7), 10 ** rng.uniform(2.5, 5), rng.uniform(1.5, 5)
        moved = held.replace(age=age).replace(tau0=tau0).replace(braking_index=n)
        assert 10**moved.log10_energy == approx(released(EDOT, age, tau0, n), rel=1e-8)
        assert moved.edot == approx(EDOT, rel=1e-12)
        assert pairs_per_year_today(moved) == approx(pairs_per_year_today(held), rel=1e-10)


def test_it_is_held_under_derivatives_by_values_and_by_leaves(held):
    def log_rate(model):
        return jnp.log(pairs_per_year_today(model))

    derivatives = jax.jit(jax.grad(log_rate))(held).parameters()
    assert derivatives["log10_edot"] == approx(np.log(10))
    for name in ("age", "tau0", "braking_index"):
        assert derivatives[name] * held.parameters()[name] == approx(0, abs=1e-10)
    by_age = jax.grad(lambda age: held.replace(age=age).log10_energy)(3e5)
    low, high = (np.log10(released(EDOT, age, 1.2e4)) for age in (3e5 - 1, 3e5 + 1))
    assert by_age == approx((high - low) / 2, rel=1e-5)


def test_a_steep_spin_down_does_not_overflow_float32(held, float32):
    energy = jax.jit(lambda n: held.replace(braking_index=n, age=1e7).log10_energy)(1.15)
    assert energy == approx(held.replace(braking_index=1.15, age=1e7).log10_energy, rel=1e-5)


def test_the_last_one_given_is_held(geminga, held):
    by_energy = held.replace(energy=1.23e49)
    assert by_energy == geminga.replace(history=jp.SpinDown(), energy=1.23e49)
    assert by_energy.replace(age=1e5).log10_energy == geminga.log10_energy
    assert released(by_energy.edot, 3.42e5, 1.2e4) == approx(1.23e49, rel=1e-8)
    assert held.replace(**held.parameters()) == held == pickle.loads(pickle.dumps(held))
    assert held.implied("log10_energy") == held.log10_energy
    assert dataclasses.replace(held, r_star=60) == held.replace(r_star=60)


def test_a_period_and_its_derivative(held):
    # Geminga in the ATNF catalogue, which lists 3.25e34 erg/s.
    assert held.replace(period=0.2370994, period_derivative=1.09709e-14).edot == approx(EDOT, 1e-3)


def test_a_burst_needs_a_tau0(geminga, held):
    burst = geminga.replace(edot=EDOT, tau0=1e4)
    assert burst == geminga.replace(history=jp.Burst(tau0=1e4), edot=EDOT)
    assert 10**burst.log10_energy == approx(released(EDOT, 3.42e5, 1e4), rel=1e-8)
    assert 10 ** burst.replace(braking_index=2).log10_energy == approx(
        released(EDOT, 3.42e5, 1e4, 2)
    )
    assert held.replace(history=jp.Burst()).log10_energy == held.log10_energy
    assert geminga.edot is None


def test_a_history_of_ones_own(geminga):
    class Steady(History):
        def rate(self, time, age):
            return jnp.ones_like(time) / age

    assert 10 ** geminga.replace(history=Steady(), edot=EDOT).log10_energy == approx(
        EDOT * 3.42e5 * YEAR
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edot": EDOT}, "a burst needs a stated tau0"),
        ({"edot": EDOT, "energy": 1e49}, "not both"),
        ({"edot": EDOT, "period": 0.2, "period_derivative": 1e-14}, "not both"),
        ({"period": 0.2}, "together"),
        ({"edot": -1.0, "tau0": 1e4}, "edot .* must be above 0"),
        ({"log10_edot": None, "tau0": 1e4}, "either the energy or edot"),
    ],
)
def test_bad_powers_are_explained(geminga, changes, message):
    with pytest.raises(jp.InputError, match=message):
        geminga.replace(**changes)


@pytest.mark.parametrize(
    ("history", "tau0", "n"),
    [(jp.Burst(), 1e4, 3), (jp.SpinDown(), 1.2e4, 3), (jp.SpinDown(5e3, 2), 5e3, 2)],
)
def test_catalogue_pulsars_hold_their_own(geminga, two_pulsars, history, tau0, n):
    at_once = two_pulsars.population(geminga.replace(history=history))
    later = two_pulsars.population(geminga).replace(history=history)
    for population in (at_once, later):
        older = population.replace(**{"Monogem.age": 2e5})
        expected = [released(EDOT, 3.42e5, tau0, n), released(3.8e34, 2e5, tau0, n)]
        np.testing.assert_allclose(10 ** older.each(lambda m: m.log10_energy), expected, 1e-8)
        assert older.member("Monogem").replace(age=1e6).edot == approx(3.8e34)
        assert 10 ** older.implied("Monogem.log10_energy") == approx(expected[1])


def test_a_population_may_hold_some_energies_and_some_powers(held, tmp_path):
    (tmp_path / "mixed.csv").write_text(
        "name,distance,age,edot,energy\na,250,1e5,1e34,\nb,300,2e5,,2e48\n"
    )
    mixed = jp.read_catalogue(tmp_path / "mixed.csv").population(held)

    def energies(population):
        return 10 ** population.each(lambda model: model.log10_energy)

    traced = jax.jit(lambda tau0: energies(mixed.replace(tau0=tau0)))(5e3)
    np.testing.assert_allclose(traced, [released(1e34, 1e5, 5e3), 2e48], rtol=1e-8)
    swapped = mixed.replace(**{"a.energy": 1e48, "b.edot": 1e33})
    np.testing.assert_allclose(energies(swapped), [1e48, released(1e33, 2e5, 1.2e4)], rtol=1e-8)
    shared = jp.Population.of(held, ["a", "b"], age=[1e5, 2e5])
    np.testing.assert_allclose(energies(shared), [released(EDOT, t, 1.2e4) for t in (1e5, 2e5)])
    with pytest.raises(jp.InputError, match="each pulsar has its own edot"):
        mixed.replace(edot=1e34)


def test_it_can_be_freed_held_or_given_a_prior(geminga, held, two_pulsars):
    by_energy = geminga.replace(history=jp.SpinDown())
    assert jp.Analysis(by_energy, free=["edot"]).start["log10_edot"] == approx(
        np.log10(by_energy.edot)
    )
    analysis = jp.Analysis(held, priors={"edot": (3e34, 3e33)})
    drop = analysis.log_prior({"edot": 3e34}) - analysis.log_prior({"edot": 3.3e34})
    assert drop == approx(0.5 - np.log(1.1))
    population = jp.Analysis(two_pulsars.population(geminga), free=["Geminga.energy"])
    assert 10 ** population.start["Geminga.log10_energy"] == approx(released(EDOT, 3.42e5, 1e4))
    with pytest.raises(jp.InputError, match="free one"):
        jp.Analysis(held, free=["edot", "energy"])
    with pytest.raises(jp.InputError, match="tau0"):
        jp.Analysis(free=["edot"])


@pytest.mark.parametrize("name", ["age", "tau0", "braking_index"])
def test_a_drifting_power_is_warned_of(geminga, held, two_pulsars, name):
    by_energy = geminga.replace(history=jp.SpinDown(), energy=1.23e49)
    with pytest.warns(UserWarning, match=f"energy is held while {name} can change"):
        jp.Analysis(by_energy, free=[name])
    assert jp.Analysis(held, free=[name]).warnings == []
    assert jp.Analysis(by_energy, free=[name], fix=["edot"]).warnings == []
    assert jp.Analysis(two_pulsars.population(by_energy), free=[f"Geminga.{name}"]).warnings == []
