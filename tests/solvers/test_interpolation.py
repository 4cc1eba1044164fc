"""Many energies from a few solves: against the solver at each energy, and exact solutions.

A GPU solves every energy of a pulsar at rest.
"""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import FLUX_PER_DENSITY, flux_error

import jaxprop as jp
from jaxprop.numerics.platforms import is_set_up_for_cpu
from jaxprop.solvers.cooling import cooled_energy
from jaxprop.solvers.interpolation import NODES, Stencils, interpolate_or_solve, make_grid

pytestmark = pytest.mark.paper
ENERGY = np.geomspace(5, 5000, 120)


def random_cases(seed, count):
    usual = oracles.random_parameters(seed, count, equal_deltas=False)
    old = oracles.random_parameters(seed + 1, count // 3, equal_deltas=False, old_and_far=True)
    return {name: np.append(usual[name], old[name]) for name in usual}


def interpolated(model):
    return jp.positron_flux(model, ENERGY, solver=jp.Characteristics(interpolate=True))


def solved(model):
    return jp.positron_flux(model, ENERGY, solver=jp.Characteristics(interpolate=False))


def over_cases(function, model, cases):
    return np.asarray(jax.jit(jax.vmap(lambda values: function(model.replace(**values))))(cases))


def test_stencils_are_exact_to_their_degree_and_gauge_their_error():
    nodes, place = np.arange(NODES), np.random.default_rng(0).uniform(0, NODES - 1, 200)
    stencils = Stencils.around(jnp.asarray(place))
    seventh = np.polynomial.Polynomial(np.arange(1.0, 9), domain=(0, NODES))
    np.testing.assert_allclose(stencils.polynomial(jnp.array(seventh(nodes))), seventh(place), 1e-9)
    for function in (lambda x: np.exp(x / 3), lambda x: 1 / (x + 12)):
        values = jnp.array(function(nodes))
        error = np.abs(stencils.polynomial(values) - function(place))
        assert np.all(error <= stencils.error(values) + 1e-15)
        assert np.all(stencils.error(values) < 1e-3 * function(place))


def test_an_energy_gives_way_gradually_to_its_own_solve(geminga):
    grid = make_grid(geminga, jnp.geomspace(10, 1000, 60))
    excess = jnp.linspace(3, 0, 60).at[-1].set(jnp.nan)
    share = interpolate_or_solve(jnp.ones_like, grid, lambda _: jnp.zeros(60), lambda _: excess)
    np.testing.assert_allclose(share, [*np.clip(excess[:-1] - 1, 0, 1), 1], atol=1e-15)


@pytest.mark.slow(optimise=False)
def test_a_lone_flux_does_not_depend_on_the_other_energies(geminga):
    flux = jp.positron_flux(geminga, ENERGY)
    np.testing.assert_allclose(flux, solved(geminga), rtol=1e-12)
    np.testing.assert_allclose(flux[::40], jp.positron_flux(geminga, ENERGY[::40]), rtol=1e-10)
    error = flux_error(interpolated(geminga), flux, ENERGY).max()
    assert 1e-9 < error < 1e-4 if is_set_up_for_cpu() else error == 0


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("plain_jax", ["0", "1"])
def test_by_default_only_a_large_batch_is_interpolated(geminga, plain_jax, monkeypatch):
    monkeypatch.setenv("JAXPROP_PLAIN_JAX", plain_jax)
    jax.clear_caches()

    def last_of(count, function):
        return over_cases(function, geminga, {"r_star": np.linspace(30, 50, count)})[-1]

    def by_default(model):
        return jp.positron_flux(model, ENERGY)

    np.testing.assert_allclose(last_of(15, by_default), solved(geminga), rtol=1e-9)
    np.testing.assert_allclose(last_of(16, by_default), interpolated(geminga), rtol=1e-9)
    np.testing.assert_allclose(last_of(16, solved), solved(geminga), rtol=1e-9)
    jax.clear_caches()


def test_by_default_the_likelihood_is_interpolated_and_is_the_fits_chi2(default_fit):
    def chi2(**setting):
        analysis = jp.Analysis(solver=jp.Characteristics(**setting))
        return float(-2 * analysis.log_likelihood(default_fit.best))

    assert chi2() == chi2(interpolate=True)
    assert (chi2() != chi2(interpolate=False)) == is_set_up_for_cpu()
    assert abs(chi2(interpolate=False) - default_fit.chi2) < 1e-9
    assert abs(chi2() - default_fit.chi2) < 1e-4


@pytest.mark.slow(optimise=False)
def test_by_default_a_moving_pulsar_is_interpolated(geminga):
    model, energy = geminga.replace(motion=jp.Moving(205.0)), ENERGY[10:90:2]
    default, on, off = (
        jp.positron_flux(model, energy, solver=jp.Characteristics(interpolate=setting))
        for setting in (None, True, False)
    )
    np.testing.assert_array_equal(default, on)
    assert 1e-9 < flux_error(on, off, energy).max() < 1e-3


@pytest.mark.parametrize(
    ("changes", "reason"),
    [({"history": jp.SpinDown()}, "continuous"), ({"diffusion": jp.OneZone()}, "closed form")],
)
def test_an_interpolation_that_cannot_be_had_is_warned_of(geminga, changes, reason):
    with pytest.warns(UserWarning, match=f"interpolate has no effect: .*{reason}"):
        jp.Analysis(geminga.replace(**changes), solver=jp.Characteristics(interpolate=True))


@pytest.mark.parametrize("value", ["yes", 1, 0.0])
def test_the_setting_is_true_or_false(value):
    with pytest.raises(jp.InputError, match="interpolate must be true or false"):
        jp.Characteristics(interpolate=value)


@pytest.mark.slow
@pytest.mark.parametrize("losses", [jp.SchlickeiserRuppel(), jp.KleinNishina()])
def test_random_models_stay_within_the_bound(geminga, losses):
    model, cases = geminga.replace(losses=losses), random_cases(11, 300)
    flux, direct = (over_cases(function, model, cases) for function in (interpolated, solved))
    error = flux_error(flux, direct, ENERGY)
    assert 0 < error.max() < 1e-4 if is_set_up_for_cpu() else error.max() == 0
    edges = over_cases(lambda model: cooled_energy(model, jnp.asarray(model.e_max)), model, cases)
    np.testing.assert_array_equal(flux[edges[:, None] < ENERGY], 0)


@pytest.mark.slow
def test_random_bursts_against_the_laplace_solution(geminga):
    cases = oracles.random_parameters(12, 60, equal_deltas=True)
    exact = np.zeros((60, 15))
    for row in range(60):
        model = geminga.replace(**{name: column[row] for name, column in cases.items()})
        exact[row] = [oracles.burst_density(model, e, model.distance) for e in ENERGY[::8]]
    for x64, tolerance in ((True, 1e-3), (False, 3e-3)):
        jax.config.update("jax_enable_x64", x64)
        try:
            flux = over_cases(interpolated, geminga, cases)[:, ::8]
        finally:
            jax.config.update("jax_enable_x64", True)
        assert flux_error(flux, FLUX_PER_DENSITY * exact, ENERGY[::8]).max() < tolerance


@pytest.mark.slow
def test_random_derivatives_keep_the_stated_accuracy(geminga):
    names = ("r_star", "distance", "age", "b_field", "delta_inner")

    def logarithmic_derivatives(function):
        def of_model(model):
            def scaled(factors):
                pairs = zip(names, factors, strict=True)
                return function(model.replace(**{n: f * getattr(model, n) for n, f in pairs}))

            return jnp.concatenate([function(model)[None], jax.jacfwd(scaled)(jnp.ones(5)).T])

        return over_cases(of_model, geminga, random_cases(13, 90))

    def precise(model):
        return jp.positron_flux(model, ENERGY, solver=jp.Characteristics.precise())

    derivatives, truth = logarithmic_derivatives(interpolated), logarithmic_derivatives(precise)
    scale = np.maximum(np.maximum(truth[:, :1], 0.1 / ENERGY**3), np.abs(truth))
    assert np.max(np.abs(derivatives - truth) / scale) < 1e-2


@pytest.mark.slow(optimise=False)
def test_second_derivatives_match_finite_differences(geminga):
    def total(factors):
        pulsars = jp.Population.of(geminga, ["near", "far"], distance=[250.0, 400.0])
        moved = pulsars.replace(r_star=60 * factors[0], age=3e5 * factors[1])
        return jnp.sum(ENERGY**3 * interpolated(moved))

    derivative, point = jax.jit(jax.grad(total)), np.ones(2)
    expected = [
        (derivative(point + 1e-5 * e) - derivative(point - 1e-5 * e)) / 2e-5 for e in np.eye(2)
    ]
    np.testing.assert_allclose(jax.jit(jax.jacrev(derivative))(point), expected, rtol=1e-2)


@pytest.mark.slow(optimise=False)
def test_the_likelihoods_gradient_is_smooth_and_is_its_derivative():
    analysis = jp.Analysis()
    radii = np.linspace(30, 130, 401)

    def at(radius):
        return analysis.log_likelihood({"r_star": radius})

    value, derivative = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(at)))(radii))
    # Simpson's rule, which a jump in either would break.
    rise = (derivative[:-2] + 4 * derivative[1:-1] + derivative[2:]) * (radii[1] - radii[0]) / 3
    size = np.abs(derivative).max()
    assert np.abs(value[2:] - value[:-2] - rise).max() < 1e-5 * size
    assert np.abs(np.diff(derivative, n=4)).max() < 1e-4 * size
