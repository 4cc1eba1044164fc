"""A flux of photons with no aperture is what reaches Earth from the whole sky."""

import jax
import numpy as np
import pytest
from approx import approx
from oracles import PC
from scipy.special import dawsn

import jaxprop as jp

HALO = jp.Model(history=jp.SpinDown())
PHOTONS = np.array([10.0, 1e3, 2e4])


def test_a_gaussian_halo_gives_dawsons_integral():
    """With N ∝ exp(−r²/λ²), the mean of (d/s)² is 2x F(x), at x = d/λ."""
    rng = np.random.default_rng(0)
    for x, distance in zip(np.geomspace(0.05, 20, 8), rng.uniform(100, 2000, 8), strict=True):
        d_outer = (distance * PC / x) ** 2 / (4 * 3e5 * 3.15576e7)
        model = jp.Model(diffusion=jp.OneZone("outer"), age=3e5, distance=distance)
        model = model.replace(delta_outer=0.0, d_outer=d_outer)
        received, whole = (jp.gamma_flux(model, 1.0, aperture=a) for a in (None, "whole"))
        assert received / whole == approx(2 * x * dawsn(x), rel=2e-3)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(
    "changes", [{}, {"r_star": 280.0}, {"motion": jp.Moving(205.0, 60.0)}, {"b_inner": 1.5}]
)
def test_it_is_the_sum_over_all_lines_of_sight(changes):
    model = HALO.replace(**changes)
    np.testing.assert_allclose(
        jp.gamma_flux(model, PHOTONS), jp.gamma_flux(model, PHOTONS, aperture=180.0), rtol=2e-3
    )


@pytest.mark.slow(optimise=False)
def test_gemingas_luminosity_overstates_it_at_10_gev():
    assert jp.gamma_flux(HALO, 10.0, aperture="whole") / jp.gamma_flux(HALO, 10.0) == approx(
        4.5, abs=0.15
    )

    @jax.jit
    def log_flux(r_star):
        return jax.numpy.log(jp.gamma_flux(HALO.replace(r_star=r_star), 10.0))

    assert jax.grad(log_flux)(50.0) == approx(log_flux(50.5) - log_flux(49.5), rel=2e-3)


def test_another_word_is_refused():
    with pytest.raises(jp.InputError, match="whole"):
        jp.gamma_flux(HALO, 10.0, aperture="all")
