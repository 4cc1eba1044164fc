"""Fluxes and halos, with their gradients, on a mesh of devices and under strict rank promotion."""

from pathlib import Path

import jax
import numpy as np
import pytest
from approx import approx
from marks import beyond_ci

import jaxprop as jp
from jaxprop.runtime import isolation, spectra

CASES = ["flux", "interpolated population astrometry", "likelihood profile"]
CASES += [beyond_ci("moving"), beyond_ci("density dipole whole-halo")]


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("names", CASES)
def test_on_four_devices(spawn, names):
    output = spawn(Path(__file__).with_name("sharded.py"), *names.split()).communicate()[0]
    assert output.count("agrees") == len(names.split()), output


def test_the_primitive_has_the_derivatives_of_its_function():
    def outer(x, y):
        return [np.arange(3.0)[:, None] * x**3 * y, x.sum()]

    def hessian(call):
        def total(x):
            return sum((part**2).sum() for part in call(x, 2 * x[0]))

        return jax.jit(jax.vmap(jax.hessian(total)))(np.array([[1.0, 2.0], [0.5, -1.0]]))

    assert spectra.working_primitive("isolation") is isolation
    expected = hessian(outer)
    with jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(hessian(lambda *x: isolation.isolated(outer, *x)), expected)


@pytest.mark.slow(optimise=False)
def test_whole_analyses_under_strict_rank_promotion(geminga, default_fit, tmp_path):
    analysis, before = jp.Analysis(fix=["spectral_index"]), jax.config.jax_numpy_rank_promotion
    jax.config.update("jax_numpy_rank_promotion", "raise")
    try:
        assert jp.fit().chi2 == approx(default_fit.chi2)
        assert jp.scan(analysis, {"r_star": [63.7]}).chi2[0] == approx(27.00, abs=0.01)
        assert jp.sample(analysis, chains=2, draws=10, warmup=20).draws["r_star"].shape == (2, 10)
        assert np.all(geminga.loss_rate(np.array([10.0, 100.0])) > 0)
        jp.plot_sky(geminga.replace(motion=jp.Moving(100), history=jp.SpinDown()), 1e4)
    finally:
        jax.config.update("jax_numpy_rank_promotion", before)
