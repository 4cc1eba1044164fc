"""Matrix operations that are safe on every device."""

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
