import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxprop.numerics.extrema import largest, smallest

VALUES = np.random.default_rng(0).normal(size=(3, 4))


@pytest.mark.parametrize("axis", [None, 0, -1])
@pytest.mark.parametrize(("ours", "theirs"), [(largest, jnp.max), (smallest, jnp.min)])
def test_values_and_two_derivatives_are_the_librarys(ours, theirs, axis):
    def derivatives(extremum):
        def function(values):
            return jnp.sum(jnp.sin(extremum(values**3, axis)))

        return jax.jit(lambda x: (*jax.value_and_grad(function)(x), jax.hessian(function)(x)))

    for found, truth in zip(derivatives(ours)(VALUES), derivatives(theirs)(VALUES), strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-12)


def test_the_first_of_equal_elements_gives_the_derivative():
    np.testing.assert_array_equal(jax.grad(largest)(jnp.array([1.0, 2.0, 2.0])), [0, 1, 0])


def test_nan_is_kept():
    assert np.isnan(smallest(jnp.array([1.0, np.nan])))
