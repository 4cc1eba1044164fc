"""jit, vmap and derivatives, and what happens to bad values under them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from jax import export

import jaxprop as jp
from jaxprop.analysis.likelihood import compare, solve
from jaxprop.inference.minimiser import default_optimizer, optimizer_step

pytestmark = pytest.mark.paper
ENERGY = np.array([12.0, 90.0, 700.0, 1500.0])
CYCLIC = jp.Characteristics(tridiagonal="cyclic")


def weighted(model, solver=None):
    return jnp.sum(ENERGY**3 * jp.positron_flux(model, ENERGY, solver=solver))


gradient = jax.jit(jax.grad(weighted), static_argnames="solver")


@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown()])
@pytest.mark.parametrize("r_star", [50.0, 260.0])
def test_every_derivative_matches_finite_differences(geminga, history, r_star):
    model = geminga.replace(history=history, r_star=r_star, d_inner=3e28)
    derivatives = gradient(model).parameters()
    for name, value in model.parameters().items():
        step = 1e-6 * value
        low, high = (weighted(model.replace(**{name: value + h})) for h in (-step, step))
        assert value * derivatives[name] == approx((high - low) / 2e-6, rel=2e-5, abs=1e-6), name


@pytest.mark.slow
def test_hessian_by_both_modes_matches_finite_differences(geminga):
    names, point = ("r_star", "age", "spectral_index"), np.array([60.0, 3e5, 2.0])

    def at(scale):
        return geminga.replace(**dict(zip(names, scale * point, strict=True)))

    def derivative(scale):
        return np.array([gradient(at(scale)).parameters()[name] for name in names]) * point

    expected = np.array(
        [(derivative(1 + 1e-6 * e) - derivative(1 - 1e-6 * e)) / 2e-6 for e in np.eye(3)]
    )
    np.testing.assert_allclose(
        jax.jit(jax.hessian(lambda s: weighted(at(s))))(np.ones(3)), expected, 1e-4
    )
    twice = jax.jit(jax.grad(jax.grad(lambda r: weighted(at(np.ones(3)).replace(r_star=r)))))
    assert twice(60.0) * 60**2 == approx(expected[0, 0], rel=1e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"spectral_index": 2.0},
        {"r_star": 250.0},
        {"r_star": 5e3},
        {"age": 1e8},
        {"efficiency": 0.0},
        {"e_max": 500.0},
    ],
)
@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown()])
def test_derivatives_are_finite_at_awkward_points(geminga, history, changes):
    derivatives = gradient(geminga.replace(history=history, **changes))
    assert np.all(np.isfinite(jax.tree.leaves(derivatives)))


def test_flux_is_continuous_and_has_one_sided_derivatives_where_r_star_passes_earth(geminga):
    model = geminga.replace(d_inner=3e28)
    for radius, side in ((250.0, -1), (250.0 + 1e-9, 1)):
        here, there = (weighted(model.replace(r_star=radius + side * h)) for h in (1e-4, 2e-4))
        assert gradient(model.replace(r_star=radius)).r_star == approx(
            side * (there - here) / 1e-4, rel=1e-2, abs=1e-4
        )
    assert weighted(model.replace(r_star=250 - 1e-8)) == approx(
        weighted(model.replace(r_star=250 + 1e-8)), rel=1e-4
    )


def test_flux_past_the_cooling_edge_is_exactly_zero(geminga):
    np.testing.assert_array_equal(jp.positron_flux(geminga, [1100.0, 1e4, 5e5, 1e7]), 0)


def test_new_values_do_not_recompile(geminga, caplog):
    jp.positron_flux(geminga, ENERGY)
    with jax.log_compiles():
        for radius in (60, 61.5, np.float32(62), np.int64(7)):
            jp.positron_flux(geminga.replace(r_star=radius, age=1e5), [1, 2, 3, 4])
        assert not caplog.records
        jp.positron_flux(geminga, np.ones((2, 1, 2)))
        assert caplog.records


def test_any_shape_and_order_of_energies(geminga):
    flux = jp.positron_flux(geminga, ENERGY)
    np.testing.assert_allclose(
        jp.positron_flux(geminga, ENERGY[::-1].reshape(2, 1, 2)).ravel(), flux[::-1], 1e-12
    )
    assert jp.positron_flux(geminga, []).shape == (0,)


@pytest.mark.slow
def test_vmap_in_blocks_nested_and_differentiated(geminga):
    radii, ages = np.linspace(10, 150, 301), np.array([1e5, 3e5])

    def at(radius, age):
        return weighted(geminga.replace(r_star=radius, age=age))

    grid = jax.jit(jax.vmap(jax.vmap(at, (0, None)), (None, 0)))(radii, ages)
    derivatives = jax.jit(jax.grad(lambda radii: jax.vmap(at, (0, None))(radii, 1e5).sum()))(radii)
    for i in (0, 150, 300):
        np.testing.assert_allclose(grid[:, i], [at(radii[i], age) for age in ages], rtol=1e-9)
        assert derivatives[i] == approx(
            gradient(geminga.replace(r_star=radii[i], age=1e5)).r_star, rel=1e-8
        )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("r_star", -5.0),
        ("efficiency", -0.1),
        ("age", 0.0),
        ("distance", np.nan),
        ("e_min", 1e6),
        ("b_field", -3.0),
        ("log10_d_inner", 4.5e27),
    ],
)
def test_unphysical_values_raise_or_give_nan(geminga, name, value):
    with pytest.raises(jp.InputError, match=name):
        geminga.replace(**{name: value})
    smuggled = jax.tree.map(lambda x: x, geminga)
    vars(smuggled)[name] = value
    assert np.all(np.isnan(jp.positron_flux(smuggled, ENERGY)))
    assert np.isnan(gradient(smuggled).r_star)


def test_unphysical_energies_raise_or_give_nan(geminga):
    with pytest.raises(jp.InputError, match="energy"):
        jp.positron_flux(geminga, [10, -1])
    flux = jax.jit(jp.positron_flux)(geminga, np.array([10, -1, np.nan, 0]))
    np.testing.assert_array_equal(np.isnan(flux), [False, True, True, True])


def check_cyclic_reduction(model, expected, tolerance):
    assert weighted(model, CYCLIC) == approx(expected[0], rel=tolerance)
    derivatives = gradient(model, CYCLIC)
    for name in ("r_star", "age", "distance", "log10_d_inner", "spectral_index"):
        assert getattr(derivatives, name) == approx(getattr(expected[1], name), rel=10 * tolerance)


@pytest.fixture(scope="module")
def by_thomas(geminga):
    return jax.tree.map(float, (weighted(geminga), gradient(geminga)))


@pytest.mark.slow(optimise=False)
def test_cyclic_reduction_in_float64(geminga, by_thomas):
    check_cyclic_reduction(geminga, by_thomas, 1e-10)


@pytest.mark.slow(optimise=False)
def test_cyclic_reduction_in_float32(geminga, by_thomas, float32):
    check_cyclic_reduction(geminga, by_thomas, 1e-4)


def lowered(function, platform, *arguments):
    return export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def check_fit_for_a_gpu(text):
    assert "callback" not in text
    assert "stablehlo.custom_call" not in text
    assert all("HIGHEST" in line for line in re.findall(r"stablehlo.dot_general.*", text))


@pytest.mark.parametrize("function", [weighted, jax.grad(weighted)])
def test_spectrum_and_gradient_lower_for_cuda_with_no_sweep_over_radius(geminga, function, float32):
    def loops(platform, solver):
        text = lowered(lambda model: function(model, solver), platform, geminga)
        check_fit_for_a_gpu(text)
        return text.count("stablehlo.while")

    # The default mesh is so short that a CPU needs no loop over it either.
    auto, cyclic = (jp.Characteristics(cells=8, tridiagonal=name) for name in ("auto", "cyclic"))
    assert loops("cuda", auto) == loops("cuda", cyclic) < loops("cpu", auto)


def test_the_fits_step_lowers_for_cuda(float32):
    likelihood = jp.Analysis(data=jp.read_data("ams02-2021").with_correlation(0.3)).likelihood
    optimizer, free = default_optimizer(), likelihood.free

    def step(problem, point):
        (term,), expensive = problem.datasets[0].terms, problem.flux_model.expensive_part()
        solved = solve(term, expensive, problem.detector(0), point[:3], names=free[:3])
        residuals, jacobian, _ = compare(problem, point, [[solved]], free=free)
        gradient = jnp.sum(jacobian * residuals[:, None], axis=0)
        return optimizer_step(
            optimizer.init(point), point, 1.0, gradient, jnp.eye(5), optimizer=optimizer
        )[0]

    check_fit_for_a_gpu(lowered(step, "cuda", likelihood.problem, likelihood.start))
