"""Polyharmonic splines: smooth functions of several variables, fitted to values and gradients."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.numerics.linalg import product
from jaxprop.typing import Number

_CENTRES_PER_DIMENSION, _MAX_CENTRES = 56, 448
_REACH = 0.03  # an error of a gradient counts as that of a value this far away


def _basis(x: Number, centres: Number, xp: ModuleType) -> Number:
    """r⁵ about each centre, then a quadratic (Wendland 2005, Scattered Data Approximation, 8)."""
    squares = xp.sum((x[..., None, :] - centres) ** 2, axis=-1)
    linear = xp.concatenate([xp.ones_like(x[..., :1]), x], axis=-1)
    first, second = np.triu_indices(linear.shape[-1])
    radial = squares**2 * xp.sqrt(squares)
    return xp.concatenate([radial, linear[..., first] * linear[..., second]], axis=-1)


def _spread_out(x: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Each of these points is the farthest, by its weight, from those before it."""
    rows, squares = [np.argmax(weights)], np.full(len(x), np.inf)
    while len(rows) < count:
        squares = np.minimum(squares, np.sum((x - x[rows[-1]]) ** 2, axis=1))
        rows.append(np.argmax(squares * weights))
    return x[rows]


class Spline(NamedTuple):
    """Several functions on the unit cube, which depend on the same few of its axes."""

    axes: Number  # (dimensions,)
    scales: Number  # (dimensions,): an axis along which little changes is shortened
    centres: Number  # (centres, dimensions)
    coefficients: Number  # (basis functions, functions)

    @classmethod
    def fitted(
        cls, points: np.ndarray, values: np.ndarray, gradients: np.ndarray, weights: np.ndarray
    ) -> "Spline":
        """By least squares, with one weight for each point. Some gradient must not be 0.

        The others' shapes are (points, axes), (points, functions) and (points, axes, functions).
        """
        (axes,) = np.nonzero(gradients.any(axis=(0, 2)))
        slopes = np.sqrt(np.average(np.mean(gradients[:, axes] ** 2, axis=2), 0, weights))
        scales = np.sqrt(np.maximum(slopes / slopes.max(), 1e-3))
        x = (points[:, axes] - 0.5) * scales
        centres = _spread_out(x, weights, min(_CENTRES_PER_DIMENSION * len(axes), _MAX_CENTRES))

        steps = 1e-20j * np.eye(len(axes))  # a complex step gives the exact derivative
        of_slopes = [_REACH * 1e20 * _basis(x + step, centres, np).imag for step in steps]
        design = np.stack([_basis(x, centres, np), *of_slopes], axis=1)
        targets = np.hstack([values[:, None], _REACH * gradients[:, axes] / scales[:, None]])
        rows = (np.vstack(list(each * weights[:, None, None])) for each in (design, targets))
        # Smaller singular values would give coefficients that cancel beyond the precision in use.
        least = max(1e-11, float(jnp.finfo(jnp.result_type(float)).eps))
        return cls(axes, scales, centres, np.linalg.lstsq(next(rows), next(rows), rcond=least)[0])

    def __call__(self, point: Array) -> Array:
        x = (point[self.axes] - 0.5) * self.scales
        return product(_basis(x, self.centres, jnp), self.coefficients)
