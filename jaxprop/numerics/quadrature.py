"""Gauss–Legendre rules, and polynomial interpolation."""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.numerics.linalg import product
from jaxprop.typing import Number

_legendre_rule = cache(np.polynomial.legendre.leggauss)


def gauss_rule(points: int, panels: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], with `points` in each of `panels` equal parts."""
    nodes, weights = _legendre_rule(points)
    # Always new arrays: JAX remembers an array's type by identity, across a change of precision.
    nodes = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return nodes.ravel(), np.tile(weights / (2 * panels), panels)


def sinh_rule(scale: Number, span: Number, nodes: Number, weights: Number) -> tuple[Array, Array]:
    """A rule on [0, 1], mapped to x = `scale` sinh(`span` × node): linear, and then logarithmic."""
    return scale * jnp.sinh(span * nodes), scale * span * jnp.cosh(span * nodes) * weights


def running_integral(points: int, power: int) -> np.ndarray:
    """The matrix from f at the nodes of `gauss_rule` to ∫ x^power f dx from 0 to each node."""
    nodes, weights = gauss_rule(points)
    legendre = np.polynomial.legendre.legvander
    to_series = np.linalg.inv(legendre(2 * nodes - 1, points - 1))
    inside = nodes[:, None] * nodes
    rule = nodes[:, None] * weights * inside**power
    return np.einsum("ij,ijk->ik", rule, legendre(2 * inside - 1, points - 1)) @ to_series


def cumulative_rule(size: int, points: int = 6) -> np.ndarray:
    """The matrix from f at 0, 1, ... `size` − 1 to ∫ f dx up to each, by local polynomials."""
    pieces, powers = np.zeros((size, size)), np.arange(points)
    for end in range(1, size):
        nodes = np.clip(end - points // 2, 0, size - points) + powers
        moments = (nodes - end + 1.0) ** powers[:, None]
        pieces[end, nodes] = np.linalg.solve(moments, 1 / (powers + 1))
    return np.cumsum(pieces, axis=0)


def cubic_interpolation(x: Array, nodes: Number, values: Number) -> Array:
    """Hermite's cubic through rising `nodes`, with the derivatives of parabolas through three."""
    nodes, values = jnp.asarray(nodes), jnp.asarray(values)
    widths = jnp.diff(nodes)
    secants = jnp.diff(values) / widths
    curvature = jnp.diff(secants) / (widths[:-1] + widths[1:])
    left = jnp.concatenate([curvature[:1], curvature])
    right = jnp.concatenate([curvature, curvature[-1:]])
    cell = jnp.clip(jnp.searchsorted(nodes, x) - 1, 0, len(widths) - 1)
    offset, width = x - nodes[cell], widths[cell]
    bend = left[cell] + (right - left)[cell] * offset / width
    return values[cell] + offset * (secants[cell] + bend * (offset - width))


def stencil_start(position: Array, points: int, size: int | None = None) -> Array:
    """The first of the `points` nodes around each `position`, on a grid 0, 1, ... `size` − 1."""
    first = jnp.floor(position) - (points // 2 - 1)
    return first if size is None else jnp.clip(first, 0, size - points)


def lagrange_stencil(
    position: Array, points: int, size: int | None = None
) -> tuple[list[Array], list[Number]]:
    """The indices of those nodes and their Lagrange weights, each with the shape of `position`."""
    first, nodes = stencil_start(position, points, size), range(points)
    x = position - first
    weights = [math.prod((x - j) / (k - j) for j in nodes if j != k) for k in nodes]
    return [first.astype(int) + k for k in nodes], weights


def sum_by_node(first: Array, values: Array, size: int) -> Array:
    """Add up stencils, (..., stencil points, positions), that begin at the nodes `first`.

    The result is (..., `size`). It is a product, since a GPU sums a scatter in any order.
    """
    points = values.shape[-2]
    starts_at = first[..., None] == np.arange(size - points + 1)
    sums, others = product(values, starts_at.astype(values.dtype)), [(0, 0)] * (values.ndim - 2)
    shifted = [jnp.pad(sums[..., k, :], [*others, (k, points - 1 - k)]) for k in range(points)]
    return sum(shifted[1:], shifted[0])


def lagrange_matrix(position: Array, points: int, size: int) -> Array:
    """`lagrange_stencil` as the weights of all `size` nodes, along a new last axis."""
    weights = jnp.zeros((*position.shape, size))
    for node, basis in zip(*lagrange_stencil(position, points, size), strict=True):
        weights += jnp.where(node[..., None] == np.arange(size), basis[..., None], 0.0)
    return weights
