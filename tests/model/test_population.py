"""Sums over many pulsars."""

import jax
import numpy as np
import pytest
from approx import approx

import jaxprop as jp
from jaxprop.observables.particles import rank

ENERGY = np.array([30.0, 300.0])


@pytest.fixture(scope="module")
def pair(geminga):
    return jp.Population.of(
        geminga, ["near", "far"], ra=[10, 190], dec=[20, -20], distance=[250, 400], age=[3e5, 2e5]
    )


def test_populations_are_equal_if_their_values_are(pair):
    assert pair == pair.replace(**{"far.distance": 500}).replace(**{"far.distance": 400})
    assert pair != pair.replace(**{"far.distance": 500})
    assert pair != pair.shared


def test_shared_and_own_parameters(geminga, pair):
    mixed = pair.replace(r_star=60, **{"far.r_star": 30, "near.age": 1e5})
    members = [
        geminga.replace(r_star=60, age=1e5),
        geminga.replace(r_star=30, age=2e5, distance=400),
    ]
    assert [mixed.member(name) for name in pair.names] == members
    np.testing.assert_allclose(
        jp.positron_flux(mixed, ENERGY), sum(jp.positron_flux(m, ENERGY) for m in members), 1e-10
    )
    with pytest.raises(jp.InputError, match="each pulsar has its own age"):
        pair.replace(age=1e5)


@pytest.mark.slow
def test_a_large_population_and_its_gradient(geminga):
    distance = np.linspace(200, 900, 40)
    many = jp.Population.of(geminga, [f"p{i}" for i in range(40)], distance=distance)
    flux, derivatives = jax.jit(jax.value_and_grad(lambda p: jp.positron_flux(p, ENERGY)[1]))(many)

    def one(d):
        return jp.positron_flux(geminga.replace(distance=d), ENERGY)[1]

    assert flux == approx(sum(map(one, distance)), rel=1e-10)
    assert derivatives.own["distance"][39] == approx((one(900.01) - one(899.99)) / 0.02, rel=1e-5)


@pytest.fixture(scope="module")
def partly_moving(geminga):
    speeds = {"transverse_velocity": [0.0, 150.0, 0.0, 0.0], "radial_velocity": [0, 0, 0, -90.0]}
    model = geminga.replace(motion=jp.Moving(100.0))
    return jp.Population.of(model, list("abcd"), distance=[200, 250, 300, 350], **speeds)


def test_pulsars_rest_only_while_their_velocity_is_held(partly_moving):
    assert partly_moving.with_resting(["r_star"]).resting == (0, 2)
    for name in ("a.transverse_velocity", "radial_velocity"):
        assert partly_moving.with_resting([name]).resting == ()
    distances = partly_moving.with_resting().each(lambda model: model.distance)
    np.testing.assert_array_equal(distances, [200, 250, 300, 350])


@pytest.mark.slow(optimise=False)
def test_pulsars_with_no_velocity_are_solved_at_rest(partly_moving):
    members = [partly_moving.member(name) for name in partly_moving.names]
    members[::2] = [member.replace(motion=jp.AtRest()) for member in members[::2]]
    flux = jp.positron_flux(partly_moving, ENERGY)
    np.testing.assert_allclose(flux, sum(jp.positron_flux(m, ENERGY) for m in members), 1e-9)
    # Under a transformation, a velocity may be any.
    np.testing.assert_allclose(jax.jit(jp.positron_flux)(partly_moving, ENERGY), flux, rtol=3e-3)


def test_pulsars_are_ranked_without_their_positions(geminga):
    pulsars = jp.Population.of(geminga, ["far", "near"], distance=[900.0, 250.0])
    ranking = rank(pulsars, ENERGY, None, jp.Characteristics())
    assert (list(ranking.rows), ranking.anisotropy) == ([1, 0], None)


@pytest.mark.slow(optimise=False)
def test_opposite_dipoles_subtract(pair):
    members = [pair.member(name) for name in pair.names]
    (f1, a1), (f2, a2) = ((jp.positron_flux(m, ENERGY), jp.anisotropy(m, ENERGY)) for m in members)
    np.testing.assert_allclose(
        jp.anisotropy(pair, ENERGY), abs(f1 * a1 - f2 * a2) / (f1 + f2), rtol=1e-8
    )


@pytest.mark.slow(optimise=False)
def test_a_fit_sums_the_shards_of_a_large_population():
    rng = np.random.default_rng(0)
    own = {"distance": rng.uniform(200, 2000, 131), "age": rng.uniform(1e5, 1e6, 131)}
    pulsars = jp.Population.of(jp.Model(efficiency=0.01), list(map(str, range(131))), **own)
    assert len(pulsars.shards()) == 4
    analysis = jp.Analysis(pulsars, components=[jp.ComputedSecondaries()])
    found = analysis.likelihood.evaluate(analysis.likelihood.start)
    value, gradient = jax.value_and_grad(analysis.log_likelihood)(analysis.start)
    assert found.chi2 == approx(-2 * value, rel=1e-4)
    assert -found.residuals @ found.jacobian == approx([gradient[n] for n in analysis.free], 1e-3)
