"""What can be known of a GPU without one."""

import os
import re

import jax
import numpy as np
import pytest
from jax import export

import jaxprop as jp
from jaxprop.inference.scan import _chunk_size
from jaxprop.numerics.platforms import GPU_ALGORITHMS_VARIABLE, cpu_stands_in_for_gpu
from jaxprop.runtime.blocks import MEMORY_VARIABLE

ENERGY = np.geomspace(10, 1000, 5)
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def for_cuda(function, *arguments):
    return export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def unordered_sums(text):
    """The scatters in which several terms may meet, which a GPU adds in any order."""
    scatters = re.findall(r'"stablehlo.scatter".*?stablehlo.return', text, re.S)
    return [each for each in scatters if "stablehlo.add" in each and "indices = true" not in each]


def test_an_unordered_sum_is_recognised():
    text = for_cuda(lambda x: jax.ops.segment_sum(x, np.array([0, 0, 1]), 2), np.ones(3))
    assert len(unordered_sums(text)) == 1


def test_the_default_likelihood_has_no_unordered_sum(float32):
    analysis = jp.Analysis()
    assert not unordered_sums(for_cuda(jax.value_and_grad(analysis.log_likelihood), analysis.start))


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(
    "make",
    [
        lambda: jp.Analysis(
            jp.Model(galaxy=jp.Slab()), components=[jp.ComputedSecondaries(), jp.Disc()]
        ),
        lambda: jp.Analysis(jp.Model(history=jp.SpinDown()), ["ams02-2021", "hawc-geminga-theta"]),
        lambda: jp.Analysis(jp.Model(motion=jp.Moving(205.0))),
        lambda: jp.Analysis(jp.Model(losses=jp.DiscreteCompton())),
        lambda: jp.Analysis(jp.Model(diffusion=jp.SmoothTransition(10.0))),
    ],
    ids=["galaxy", "halo", "moving", "energy grid", "smooth"],
)
def test_no_likelihood_has_an_unordered_sum_or_calls_a_library(make, float32):
    analysis = make()
    text = for_cuda(jax.value_and_grad(analysis.log_likelihood), analysis.start)
    assert not unordered_sums(text)
    assert "cusolver" not in text


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(
    "parts",
    [
        {"galaxy": jp.Slab(1000.0)},
        {"motion": jp.Moving(205.0)},
        {"motion": jp.Moving(205.0, zone="birthplace"), "history": jp.SpinDown()},
    ],
    ids=["slab", "comoving", "birthplace"],
)
def test_a_gpus_algorithms_give_a_cpus_numbers(parts, gpu_algorithms):
    def spectra():
        def of(r_star):
            return jp.positron_flux(jp.Model(r_star=r_star, **parts), ENERGY)

        return np.array(jax.jit(lambda r_star: jax.jvp(of, (r_star,), (r_star,)))(60.0))

    expected = spectra()
    gpu_algorithms()
    found = spectra()
    assert not np.array_equal(found, expected)
    np.testing.assert_allclose(found * ENERGY**3, expected * ENERGY**3, rtol=1e-8, atol=1e-9)


def test_a_bad_choice_of_algorithms_is_refused(monkeypatch):
    monkeypatch.setenv(GPU_ALGORITHMS_VARIABLE, "yes")
    with pytest.raises(jp.InputError, match=GPU_ALGORITHMS_VARIABLE):
        cpu_stands_in_for_gpu()


@pytest.mark.parametrize("energy", [None, np.geomspace(10, 1000, 50)], ids=["chi2", "spectra"])
def test_a_scans_chunks_grow_with_a_gpus_memory(energy, monkeypatch):
    def size(gibibytes):
        monkeypatch.setenv(MEMORY_VARIABLE, str(gibibytes))
        return _chunk_size(jp.Analysis().likelihood.problem, energy)

    on_cpu = size(11)
    assert size(60) == on_cpu
    monkeypatch.setenv(GPU_ALGORITHMS_VARIABLE, "1")
    assert size(60) > 4 * on_cpu
    assert size(2) > 1.9 * size(1)


@pytest.mark.parametrize(("given", "expected"), [(None, "false"), ("true", "true")])
def test_a_command_reserves_no_memory_unless_asked(cli, monkeypatch, given, expected):
    monkeypatch.setenv(PREALLOCATE, "true")
    if given is None:
        monkeypatch.delenv(PREALLOCATE)
    status, output, _ = cli("spectrum", "--energy=10,100", "--out=flux.csv")
    assert (status, os.environ[PREALLOCATE]) == (0, expected)
    assert "Computing in float64 on the CPU\n" in output


def test_a_command_says_that_it_computes_in_float32(cli, float32):
    output = cli("spectrum", "--energy=10,100", "--float32", "--out=flux.csv")[1]
    assert "Computing in float32 on the CPU\n" in output
