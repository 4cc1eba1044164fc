"""The expansion about the path: N = Σ N_ℓ(r) Y_ℓ(μ), with Y_ℓ = √(2ℓ + 1) P_ℓ.

μ is the cosine of the angle from the direction of motion.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_EXTRA_RATIOS = 8


def coupling(order: np.ndarray) -> np.ndarray:
    """The mean of μ Y_ℓ Y_(ℓ−1) over the sphere."""
    return order / np.sqrt(np.abs(4.0 * order**2 - 1))


def harmonics(modes: int, cosine: Array) -> Array:
    """Y_ℓ for ℓ below `modes`, along a new first axis."""

    def raise_order(pair: tuple[Array, Array], step: Array) -> tuple[tuple, Array]:
        lower, current = pair
        return (current, (cosine * current - step[0] * lower) / step[1]), current

    orders = np.arange(modes)
    steps = jnp.asarray(np.stack([coupling(orders), coupling(orders + 1)], axis=1), cosine.dtype)
    _, values = lax.scan(raise_order, (jnp.zeros_like(cosine), jnp.ones_like(cosine)), steps)
    return values


def peak_multipoles(modes: int, sharpness: Array) -> Array:
    """The modes of exp(κ (μ − 1)), with κ the `sharpness`, along a new first axis.

    They are √(2ℓ + 1) exp(−κ) i_ℓ(κ). The ratios of these Bessel functions are stable downwards.
    """
    kappa = jnp.maximum(sharpness, 1e-15)

    def lower_order(above: Array, order: Array) -> tuple[Array, Array]:
        ratio = kappa / (2 * order + 1 + kappa * above)
        return ratio, ratio

    top = modes + _EXTRA_RATIOS
    start = kappa / (top + jnp.hypot(kappa, top))
    orders = jnp.arange(1, top, dtype=kappa.dtype)
    _, ratios = lax.scan(lower_order, start, orders, reverse=True)

    def raise_order(value: Array, ratio: Array) -> tuple[Array, Array]:
        return value * ratio, value

    _, values = lax.scan(raise_order, -jnp.expm1(-2 * kappa) / (2 * kappa), ratios[:modes])
    return values * np.sqrt(2.0 * np.arange(modes) + 1).reshape((-1,) + (1,) * kappa.ndim)
