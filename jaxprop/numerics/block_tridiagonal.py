"""Batched block-tridiagonal systems with small blocks, for many right-hand sides.

A system has the form of `tridiagonal`'s, with matrices for the row sums and the conductances. The
block's own axes come first, so that the long axes are contiguous: a matrix has the shape
(n, n, rows, batch) and a vector (n, rows, batch).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def identity_like(matrices: Array) -> Array:
    size = len(matrices)
    return jnp.eye(size, dtype=matrices.dtype).reshape((size, size) + (1,) * (matrices.ndim - 2))


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return jnp.sum(matrices * vectors[None], axis=1)


def multiply(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[None], axis=1)


@jax.custom_jvp
def invert(matrices: Array) -> Array:
    """By Gauss–Jordan elimination without pivoting, which suits the matrices of implicit steps."""
    index = jnp.arange(len(matrices)).reshape((-1,) + (1,) * (matrices.ndim - 2))

    def eliminate(pivot: Array, reduced: Array) -> Array:
        is_pivot, row, column = index == pivot, reduced[pivot], reduced[:, pivot]
        row = jnp.where(is_pivot, 1.0, row) / row[pivot][None]
        others = jnp.where(is_pivot[None], 0.0, reduced) - column[:, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], others)

    return lax.fori_loop(0, len(matrices), eliminate, matrices)


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -multiply(inverse, multiply(tangents[0], inverse))


def shift_rows(array: Array, by: int) -> Array:
    """`array` moved `by` rows towards the last (the first, if negative), and filled with zeros."""
    padding = [(0, 0, 0)] * (array.ndim - 2) + [(by, -by, 0), (0, 0, 0)]
    return lax.pad(array, jnp.zeros((), array.dtype), padding)


def factorise(row_sum: Array, conductance: Array) -> Callable[[Array], Array]:
    """A solver by parallel cyclic reduction. Its multipliers are computed here, once."""
    rows = row_sum.shape[-2]
    is_last = (jnp.arange(rows) == rows - 1).reshape(1, 1, -1, 1)
    row_sum, above = row_sum + jnp.where(is_last, conductance, 0.0), conductance * ~is_last
    below, levels, stride = shift_rows(above, 1), [], 1
    while stride < rows:
        inverse = invert(row_sum + below + above)
        inner = multiply(below, shift_rows(inverse, stride))
        outer = multiply(above, shift_rows(inverse, -stride))
        row_sum += multiply(inner, shift_rows(row_sum, stride)) + multiply(
            outer, shift_rows(row_sum, -stride)
        )
        below = multiply(inner, shift_rows(below, stride))
        above = multiply(outer, shift_rows(above, -stride))
        levels.append((stride, inner, outer))
        stride *= 2
    inverse = invert(row_sum)

    def solve(rhs: Array) -> Array:
        for stride, inner, outer in levels:
            rhs += apply(inner, shift_rows(rhs, stride)) + apply(outer, shift_rows(rhs, -stride))
        return apply(inverse, rhs)

    return solve
