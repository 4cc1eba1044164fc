"""Matrix operations that are safe on every device, and forward-mode Jacobians."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.numerics.platforms import by_platform
from jaxprop.numerics.underflow import is_zero
from jaxprop.typing import Number


def product(left: Number, right: Number) -> Array:
    """`left @ right`. A GPU would otherwise round float32 factors to three digits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def take_along(values: Array, index: Array, axis: int) -> Array:
    """`jnp.take_along_axis`, whose gradient a GPU sums in a fixed order, and not by a scatter."""
    return jnp.take_along_axis(values, index, axis)


@take_along.defjvp
def _take_along_jvp(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def masked_sum(values: Array, index: Array) -> Array:
        values = jnp.expand_dims(values, axis + 1)
        position = lax.broadcasted_iota(index.dtype, values.shape, axis)
        return jnp.sum(jnp.where(position == jnp.expand_dims(index, axis), values, 0), axis)

    gather = partial(jnp.take_along_axis, axis=axis)
    tangent = by_platform(tangents[0], primals[1], cpu=gather, gpu=masked_sum)
    return take_along(*primals, axis), tangent


def _eigh(matrices: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrices)
    return values, vectors


# Jacobi's method converges quadratically. These reach float64's precision up to the size 11.
_JACOBI_SWEEPS = 8


def jacobi_eigen(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of small symmetric matrices, by Jacobi's rotations.

    Each round rotates disjoint pairs of axes at once (Golub & Van Loan, Matrix Computations, 8.5).
    """
    size = matrices.shape[-1]
    axis, identity = np.arange(size), jnp.eye(size, dtype=matrices.dtype)

    def rotate(state: tuple[Array, Array], partner: Array) -> tuple[tuple[Array, Array], None]:
        rotated, vectors = state
        diagonal = jnp.sum(rotated * identity, axis=-1)
        # The upper triangle serves both axes of a pair, so that they turn by the same angle.
        low, high = jnp.minimum(axis, partner), jnp.maximum(axis, partner)
        coupling, gap = 2 * rotated[..., low, high], diagonal[..., high] - diagonal[..., low]
        denominator = gap + jnp.copysign(jnp.hypot(gap, coupling), gap)
        tangent = jnp.where(is_zero(coupling), 0.0, coupling / denominator)
        tangent *= jnp.sign(partner - axis)
        cosine = lax.rsqrt(1 + tangent**2)[..., None, :]

        def turned(columns: Array) -> Array:
            return cosine * (columns - tangent[..., None, :] * columns[..., partner])

        return (turned(turned(rotated).mT), turned(vectors)), None

    # Every pair of axes meets in one of `size` rounds.
    partners = jnp.tile((axis[:, None] - axis) % size, (_JACOBI_SWEEPS, 1))
    start = matrices, jnp.broadcast_to(identity, matrices.shape)
    (rotated, vectors), _ = lax.scan(rotate, start, partners)
    return jnp.sum(rotated * identity, axis=-1), vectors


@jax.custom_jvp
def eigen(matrices: Array) -> tuple[Array, Array]:
    """`jnp.linalg.eigh`, for symmetric matrices whose eigenvalues are distinct.

    A CPU takes them one at a time, also under `vmap`. jaxlib 0.10 hands a batch to XLA's threads
    and waits for it on one of them, so as many calls at once as there are cores never return.
    A GPU takes `jacobi_eigen`: cuSOLVER's batched solver can give NaN, and allocates a workspace
    that XLA does not count. So the eigenvalues come in no particular order.
    """
    one_at_a_time = jnp.vectorize(
        jax.custom_batching.sequential_vmap(_eigh), signature="(n,n)->(n),(n,n)"
    )
    return by_platform(matrices, cpu=one_at_a_time, gpu=jacobi_eigen)


@eigen.defjvp
def _eigen_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """First-order perturbation theory."""
    values, vectors = eigen(*primals)
    perturbation = product(vectors.mT, product(tangents[0], vectors))
    identity = jnp.eye(values.shape[-1], dtype=values.dtype)
    gaps = values[..., None, :] - values[..., None]
    mixing = perturbation * ((1 - identity) / (gaps + identity))
    return (values, vectors), (jnp.sum(perturbation * identity, axis=-1), product(vectors, mixing))


def value_and_derivatives(
    function: Callable[[dict[Any, Array]], Any], values: dict[Any, Array]
) -> tuple[Any, dict[Any, Any]]:
    """A pytree, and its forward-mode derivative in each of `values`; an array moves as a whole."""
    if not values:
        return function(values), {}

    def along(direction: Array) -> tuple[Any, Any]:
        steps = zip(values.items(), direction, strict=True)
        tangents = {key: jnp.full_like(value, step) for (key, value), step in steps}
        return jax.jvp(function, (values,), (tangents,))

    if len(values) == 1:  # `vmap` would double the time spent tracing
        result, derivative = along(jnp.ones(1))
        return result, dict.fromkeys(values, derivative)
    result, stacked = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(values)))
    rows = {key: jax.tree.map(operator.itemgetter(row), stacked) for row, key in enumerate(values)}
    return result, rows
