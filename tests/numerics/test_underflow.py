import jax
import numpy as np
from approx import approx

from jaxprop.numerics.underflow import is_zero, quotient


def test_a_quotient_of_tiny_numbers_has_its_derivatives(float32):
    point = np.float32(3e-30), np.float32(2e-30)
    for differentiate in (jax.grad, jax.jacfwd):
        assert differentiate(quotient, (0, 1))(*point) == approx((0.5e30, -0.75e30))
    assert jax.grad(jax.grad(quotient, 1), 1)(3.0, 2.0) == approx(0.75)


def test_denormals_count_as_zero():
    values = np.array([0.0, 1e-40, -1e-40, 2e-38, np.nan], np.float32)
    np.testing.assert_array_equal(is_zero(values), [True, True, True, False, False])
    np.testing.assert_array_equal(quotient(np.float32(0), values), [0, 0, 0, 0, np.nan])
