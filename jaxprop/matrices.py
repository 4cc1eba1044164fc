"""The matrix product, at full precision on every device."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def product(left: Any, right: Any) -> Array:
    """`left @ right`. A GPU would otherwise round float32 factors to three digits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
