"""The largest and the smallest element of an array, with a derivative that is always finite.

JAX differentiates `jnp.max` by averaging over the elements that equal the result. XLA may compute
the elements twice, with different rounding; none is then equal, and the derivative is 0 / 0.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax


def largest(values: Array, axis: int | None = None) -> Array:
    """`jnp.max`. Of equal elements, the first gives the derivative."""
    if axis is None:
        return _largest(jnp.ravel(values), 0)
    return _largest(values, axis % values.ndim)


def smallest(values: Array, axis: int | None = None) -> Array:
    """`jnp.min`, likewise."""
    return -largest(-values, axis)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _largest(values: Array, axis: int) -> Array:
    return jnp.max(values, axis)


@_largest.defjvp
def _largest_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (values,), (tangent,) = primals, tangents
    index = jnp.expand_dims(lax.argmax(values, axis, jnp.int32), axis)
    is_largest = lax.broadcasted_iota(jnp.int32, values.shape, axis) == index
    return _largest(values, axis), jnp.sum(jnp.where(is_largest, tangent, 0), axis)
