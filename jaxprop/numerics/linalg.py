"""Matrix operations that are safe on every device, and forward-mode Jacobians."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def product(left: Any, right: Any) -> Array:
    """`left @ right`. A GPU would otherwise round float32 factors to three digits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _eigh(matrices: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrices)
    return values, vectors


@jax.custom_jvp
def eigen(matrices: Array) -> tuple[Array, Array]:
    """`jnp.linalg.eigh`, for symmetric matrices whose eigenvalues are distinct.

    A CPU takes them one at a time, also under `vmap`. jaxlib 0.10 hands a batch to XLA's threads
    and waits for it on one of them, so as many calls at once as there are cores never return.
    """
    one_at_a_time = jnp.vectorize(
        jax.custom_batching.sequential_vmap(_eigh), signature="(n,n)->(n),(n,n)"
    )
    return lax.platform_dependent(matrices, cpu=one_at_a_time, default=_eigh)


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
