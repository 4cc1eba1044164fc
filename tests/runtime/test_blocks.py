"""Batches in blocks: the same numbers, in a memory that does not grow with the batch."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from jax import export

import jaxprop as jp
from jaxprop.runtime import primitive, spectra
from jaxprop.runtime.blocks import MEMORY_VARIABLE, device_memory, map_rows
from jaxprop.runtime.spectra import in_blocks, spectrum_in_blocks

ENERGY = np.geomspace(10, 1000, 50)


def toy(model, energy):
    return jnp.sin(model["a"] * energy) * model["b"] ** 2


def toy_in_blocks(model, energy):
    return spectrum_in_blocks(toy, model, energy, cost=75_000)  # three models to a CPU's block


@pytest.mark.parametrize("size", [0, 1, 6, 7])
def test_rows_come_back_in_order(size):
    np.testing.assert_array_equal(map_rows(lambda rows: rows**2, size, 3), np.arange(size) ** 2)


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        lambda f: jax.vmap(f, (0, None, None)),
        lambda f: jax.vmap(jax.vmap(f, (None, 0, None)), (0, None, None)),
        lambda f: jax.vmap(jax.vmap(f, (0, None, None)), (None, 0, 1)),
        lambda f: jax.grad(lambda *x: jax.vmap(f, (0, None, None))(*x).sum(), (0, 1, 2)),
        lambda f: jax.vmap(jax.jacfwd(f, (0, 1, 2)), (0, None, None)),
        lambda f: jax.hessian(lambda *x: jax.vmap(f, (0, None, None))(*x).sum(), (0, 1)),
    ],
)
@pytest.mark.parametrize("plain_jax", ["0", "1"])
def test_any_nest_of_transforms_gives_what_plain_jax_does(transform, plain_jax, monkeypatch):
    monkeypatch.setenv(spectra.PLAIN_VARIABLE, plain_jax)
    a, b = np.linspace(0.1, 1, 7), np.linspace(1, 2, 4)
    energy = np.arange(20.0).reshape(5, 4)

    def results(spectrum):
        def of(a, b, energy):
            return spectrum({"a": jnp.mean(a), "b": jnp.mean(b)}, energy.ravel())

        return jax.tree.leaves(jax.jit(transform(of))(a, b, energy))

    for ours, plain in zip(results(toy_in_blocks), results(toy), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-12)


def mixing(matrix, vector, scale):
    """Unlike a spectrum, each of its results depends on every element of its arguments."""
    return scale * jnp.tanh(matrix @ jnp.cumsum(vector**2))


def over_rows(f):
    return jax.vmap(f, (0, None, 0))


def summed_rows(f):
    return lambda *x: jnp.sum(jnp.cos(over_rows(f)(*x)))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.grad(summed_rows(f), (0, 1, 2)),
        lambda f: over_rows(jax.jacrev(f, (0, 1))),
        lambda f: over_rows(jax.jacfwd(f, (1, 2))),
        lambda f: jax.jacfwd(over_rows(f), (1, 2)),
        lambda f: jax.jacrev(over_rows(f), (0, 1)),
        lambda f: jax.hessian(summed_rows(f), (1, 2)),
        lambda f: jax.jacrev(jax.grad(summed_rows(f), 1), (1, 2)),
        lambda f: jax.grad(
            lambda m, v, s: jax.vmap(summed_rows(f), (None, 0, None))(m, m[0], s).sum()
        ),
    ],
)
def test_derivatives_in_arrays_give_what_plain_jax_does(transform):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(7, 2, 3)), rng.normal(size=3) / 2, rng.normal(size=7)
    ours, plain = (
        jax.tree.leaves(jax.jit(transform(function))(*arguments))
        for function in (lambda *x: in_blocks(mixing, *x, cost=40_000), mixing)
    )
    for found, expected in zip(ours, plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def test_an_empty_batch_gives_an_empty_result(geminga):
    batch = jax.vmap(lambda r: jp.positron_flux(geminga.replace(r_star=r), ENERGY[:2]))
    assert batch(jnp.zeros(0)).shape == (0, 2)


@pytest.mark.slow(optimise=False)
def test_a_gpus_implementation_and_blocks_give_a_cpus_numbers(geminga, monkeypatch, gpu_algorithms):
    def value_and_derivatives():
        def total(radii):
            fluxes = jax.vmap(lambda r: jp.positron_flux(geminga.replace(r_star=r), ENERGY))(radii)
            return jnp.sum(fluxes * ENERGY**3), fluxes

        return jax.jit(jax.grad(total, has_aux=True))(np.linspace(30, 90, 17))

    on_cpu = value_and_derivatives()
    monkeypatch.setenv(MEMORY_VARIABLE, "0.1")  # blocks of four
    gpu_algorithms()
    for elsewhere, expected in zip(value_and_derivatives(), on_cpu, strict=True):
        assert not np.array_equal(elsewhere, expected)
        np.testing.assert_allclose(elsewhere, expected, rtol=1e-4, atol=1e-4 * abs(expected).min())


def largest_array_for_cuda(function, *arguments):
    """In bytes, of float32."""
    text = export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)f32>", text))
    return 4 * max(math.prod(map(int, shape[:-1].split("x"))) for shape in shapes)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("differentiate", [lambda f: f, jax.grad], ids=["value", "gradient"])
@pytest.mark.parametrize("kind", ["grid", "population"])
def test_a_gpus_arrays_follow_its_memory(geminga, kind, differentiate, monkeypatch, float32):
    count = 20_000
    distances = np.linspace(100, 1500, count, dtype=np.float32)

    def total(distance):
        if kind == "grid":
            models = jax.vmap(lambda d: jp.positron_flux(geminga.replace(distance=d), ENERGY))
            return models(distance).sum()
        pulsars = jp.Population.of(geminga, list(map(str, range(count))), distance=distance)
        return jp.positron_flux(pulsars, ENERGY).sum()

    largest = {}
    for gibibytes in (1, 8):
        monkeypatch.setenv(MEMORY_VARIABLE, str(gibibytes))
        jax.clear_caches()
        largest[gibibytes] = largest_array_for_cuda(differentiate(total), distances)
        assert largest[gibibytes] < device_memory() / 10
    assert largest[8] > 4 * largest[1]
    jax.clear_caches()


_SHINING = jp.Model(history=jp.SpinDown())
_BATCHED = {
    "halo": lambda r: jp.surface_brightness(_SHINING.replace(r_star=r), [1e3, 2e4], [0.5, 3.0]),
    "aperture": lambda r: jp.gamma_flux(_SHINING.replace(r_star=r), [1e3, 2e4], aperture=3.0),
    "density": lambda r: jp.density(_SHINING.replace(r_star=r), [1e2, 1e4], [10.0, 90.0]),
}


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("kind", _BATCHED)
def test_a_batch_of_halos_or_densities_and_its_gradient(kind):
    function, radii = _BATCHED[kind], np.array([30.0, 45.0, 60.0])

    def total(radii):
        values = jax.vmap(function)(radii)
        return jnp.sum(jnp.log(values)), values

    gradient, values = jax.jit(jax.grad(total, has_aux=True))(radii)
    np.testing.assert_allclose(values, [function(radius) for radius in radii], rtol=1e-9)
    rise = [np.sum(np.log(function(r + 1e-3) / function(r - 1e-3))) for r in radii]
    np.testing.assert_allclose(gradient, np.array(rise) / 2e-3, rtol=1e-3)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("kind", ["halo", "density", "moving"])
def test_the_arrays_of_many_gradients_follow_a_gpus_memory(kind, monkeypatch, float32):
    def moving(radius):
        # More parameters than forward mode is used for.
        names = ("distance", "age", "b_field", "delta_inner", "transverse_velocity")
        model = jp.Model(motion=jp.Moving(205.0), r_star=radius)
        scaled = {name: model.parameters()[name] * radius / 50 for name in names}
        return jp.positron_flux(model.replace(**scaled), ENERGY[::10])

    monkeypatch.setenv(MEMORY_VARIABLE, "4")
    jax.clear_caches()
    batch = jax.vmap(_BATCHED.get(kind, moving))
    radii = np.linspace(30, 90, 10_000, dtype=np.float32)
    # Moving pulsars take larger blocks, for fewer operations; benchmarks/gpu.py allows 8 GiB of 11.
    most = device_memory() * (8 / 11 if kind == "moving" else 1 / 4)
    assert largest_array_for_cuda(jax.grad(lambda r: batch(r).sum()), radii) < most
    jax.clear_caches()


@pytest.mark.parametrize("value", ["0", "-1", "16GB", "nan", ""])
def test_a_bad_device_memory_is_refused(monkeypatch, value):
    monkeypatch.setenv(MEMORY_VARIABLE, value)
    with pytest.raises(jp.InputError, match=f"{MEMORY_VARIABLE} must be a positive number"):
        device_memory()


def test_the_primitive_works_with_this_jax():
    assert spectra.working_primitive() is primitive


@pytest.mark.slow(optimise=False)
def test_plain_jax_gives_the_primitives_numbers(geminga, two_pulsars, monkeypatch):
    """In so large a batch a CPU interpolates, which the fallback must do too."""

    def results(plain_jax):
        def total(radius):
            flux = jp.positron_flux(geminga.replace(r_star=radius), ENERGY)
            return jnp.sum(flux * ENERGY**3), flux

        monkeypatch.setenv(spectra.PLAIN_VARIABLE, plain_jax)
        jax.clear_caches()
        batch, radii = jax.vmap(jax.grad(total, has_aux=True)), np.linspace(30, 90, 17)
        assert ("in_blocks" in str(jax.make_jaxpr(batch)(radii))) == (plain_jax == "0")
        return *jax.jit(batch)(radii), jp.positron_flux(two_pulsars.population(geminga), ENERGY)

    for plain, expected in zip(results("1"), results("0"), strict=True):
        np.testing.assert_allclose(plain, expected, rtol=1e-9)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(
    "change",
    [
        "del jax.extend.core.jaxpr_as_fun",
        "jax.interpreters.batching.primitive_batchers = {}",
    ],
    ids=["on import", "in use"],
)
def test_a_jax_that_breaks_the_primitive_stops_nothing(spawn, tmp_path, change):
    script = f"import jax.extend.core; {change}; from jaxprop.cli.main import main; main()"
    flags = ["--fix=spectral_index", "--starts=1", "--out=run"]
    process = spawn("-c", script, "fit", *flags, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "empty"))
    output = process.communicate(timeout=300)[0]
    assert (process.returncode, output.count("plain JAX is used")) == (0, 1), output
    assert jp.load_result(tmp_path / "run").chi2 == approx(27.00, abs=0.01)
