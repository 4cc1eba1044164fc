"""Division by numbers near the end of float32's range, with the same result on every device."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.typing import Number


def is_zero(values: Array) -> Array:
    """Whether `values` are 0 or denormal. A CPU flushes denormals to 0, and a GPU keeps them."""
    return jnp.abs(values) < jnp.finfo(values.dtype).tiny


def quotient(numerator: Number, denominator: Number) -> Array:
    """`numerator` / `denominator`, or the numerator itself where the denominator `is_zero`.

    Older JAX's derivative squares the denominator, which leaves float32's range below 1e-19.
    """
    denominator = jnp.asarray(denominator)
    safe = jnp.where(is_zero(denominator), 1.0, denominator)
    return _quotient(*jnp.broadcast_arrays(numerator, safe))


@jax.custom_jvp
def _quotient(numerator: Array, denominator: Array) -> Array:
    return numerator / denominator


@_quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    result = _quotient(*primals)
    return result, (tangents[0] - result * tangents[1]) / primals[1]
