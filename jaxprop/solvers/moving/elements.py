"""Radial diffusion of each multipole, on one mesh for all energies.

This is the method of `radial.finite_volumes`, with the centrifugal term ℓ(ℓ+1) D u / r². That
term changes each cell's eigenmodes, which are found once for each ℓ. A step is then one
tridiagonal solve for each mode and energy.

A state has the shape (cells, modes, degree + 1, energies): u = rN at the cell's inner and outer
edge, then its moments against the eigenmodes. A load has the same shape, and holds the integral
of a source against the function that each entry multiplies. An edge's load is the sum over its
two cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.numerics import tridiagonal
from jaxprop.numerics.linalg import eigen, product
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.numerics.tridiagonal import shift
from jaxprop.solvers.radial.finite_volumes import Cells, Modes, cell_modes, make_cells

EDGES, MOMENTS = slice(0, 2), slice(2, None)


def _monopole_modes(degree: int) -> Modes:
    # New arrays: JAX remembers an array's type by identity, across a change of precision.
    return Modes(*map(np.copy, cell_modes(degree)))


def _bubbles_over_x(degree: int, x: Array) -> Array:
    """The eigenmodes for ℓ = 0, over x, along a new last axis. x runs from 0 to 1 in a cell."""
    x, values = x[..., None], 0.0
    for weights in _monopole_modes(degree).powers[::-1]:
        values = values * (2 * x - 1) + weights
    return (1 - x) * values


def monopole_basis(degree: int, x: Array) -> Array:
    """The functions that a state's entries multiply for ℓ = 0, along a new last axis."""
    modes, bubbles = _monopole_modes(degree), x[..., None] * _bubbles_over_x(degree, x)
    inner = 1 - x - jnp.sum(bubbles * modes.inner, axis=-1)
    outer = x - jnp.sum(bubbles * modes.outer, axis=-1)
    return jnp.concatenate([inner[..., None], outer[..., None], bubbles], axis=-1)


class Elements(NamedTuple):
    """Each array starts with the axes (cells, modes), and describes a cell of unit width."""

    cells: Cells  # pc, each (cells, 1, 1)
    rotation: Array  # (..., degree + 1, degree + 1): from a state to `monopole_basis`
    decay: Array  # (..., degree − 1, 1): the eigenvalues
    inner: Array  # (..., degree − 1, 1): the steady solution that is 1 on the inner edge alone
    outer: Array
    barrier: Array  # (..., 2, 2): the centrifugal term between those two solutions

    @classmethod
    def of(cls, edges: Array, degree: int, orders: np.ndarray) -> "Elements":
        """`edges` are the cells' outer radii in pc, and `orders` the modes' ℓ."""
        cells, monopole = make_cells(edges[:, None, None]), _monopole_modes(degree)
        x, weights = gauss_rule(2 * degree)
        bubbles = x[:, None] * _bubbles_over_x(degree, jnp.asarray(x))
        functions = jnp.concatenate([np.stack([1 - x, x], axis=1), bubbles], axis=1)
        width_over_r = cells.width / (cells.inner + cells.width * x)
        unit_barrier = product(functions.T * (weights * width_over_r**2), functions)
        barrier = unit_barrier[:, None] * (orders * (orders + 1.0))[:, None, None]

        decay, vectors = eigen(np.diag(monopole.decay) + barrier[..., MOMENTS, MOMENTS])
        coupling = product(vectors.mT, barrier[..., MOMENTS, EDGES])
        correction = coupling / decay[..., None]
        steady = (
            product(vectors.mT, np.stack([monopole.inner, monopole.outer], axis=1)) - correction
        )
        rotation = jnp.pad(vectors, [(0, 0), (0, 0), (2, 0), (2, 0)])
        return cls(
            cells=cells,
            rotation=rotation + np.diag(np.arange(degree + 1) < 2),
            decay=decay[..., None],
            inner=steady[..., :1],
            outer=steady[..., 1:],
            barrier=barrier[..., EDGES, EDGES] - product(coupling.mT, correction),
        )

    @property
    def degree(self) -> int:
        return self.rotation.shape[-1] - 1

    def of_modes(self, chosen: slice) -> "Elements":
        return Elements(self.cells, *(array[:, chosen] for array in self[1:]))

    def empty_state(self, energies: int) -> Array:
        return jnp.zeros((*self.rotation.shape[:-1], energies), self.rotation.dtype)


def _joined(inner: Array, outer: Array, moments: Array) -> Array:
    return jnp.concatenate([inner[:, :, None], outer[:, :, None], moments], axis=2)


def _sum_over_moments(values: Array) -> Array:
    # A written-out sum fuses with its neighbours; a reduction would not.
    return sum(values[:, :, k] for k in range(values.shape[2]))  # type: ignore[return-value]


def mass_term(elements: Elements, u: Array) -> Array:
    """The mass matrix times a state."""
    same, cross = _monopole_modes(elements.degree).rest[0].tolist()
    u_in, u_out = u[:, :, 0], u[:, :, 1]
    load = _joined(same * u_in + cross * u_out, cross * u_in + same * u_out, u[:, :, MOMENTS])
    return elements.cells.width[..., None] * load


def stiffness_term(elements: Elements, d_dt: Array, u: Array) -> Array:
    """The stiffness matrix times `u`; `d_dt` is D dt in pc², (cells, 1, energies)."""
    r_in, r_out, width = elements.cells
    u_in, u_out = u[:, :, 0], u[:, :, 1]
    steady = elements.inner * u_in[:, :, None] + elements.outer * u_out[:, :, None]
    relaxing = elements.decay * (u[:, :, MOMENTS] - steady)
    difference = r_in * u_out - r_out * u_in  # r₋ r₊ ΔN
    barrier = elements.barrier[..., None]
    at_inner = barrier[:, :, 0, 0] * u_in + barrier[:, :, 0, 1] * u_out
    at_inner -= difference / jnp.where(r_in > 0, r_in, 1.0)
    at_inner -= _sum_over_moments(elements.inner * relaxing)
    at_outer = barrier[:, :, 1, 0] * u_in + barrier[:, :, 1, 1] * u_out + difference / r_out
    at_outer -= _sum_over_moments(elements.outer * relaxing)
    return (d_dt / width)[:, :, None] * _joined(at_inner, at_outer, relaxing)


def step_solver(elements: Elements, d_dt: Array, algorithm: str) -> Callable[[Array], Array]:
    """The solver of `mass_term` + `stiffness_term` = load, with u = 0 at the centre."""
    r_in, r_out, width = elements.cells
    same, cross = _monopole_modes(elements.degree).rest[0].tolist()
    rate = d_dt / width**2
    stiffness = elements.decay * rate[:, :, None]
    kept = 1 / (1 + stiffness)
    relaxed = stiffness * kept

    def condensed(monopole: float, first: Array, second: Array, barrier: Array) -> Array:
        in_modes = _sum_over_moments(first * second * relaxed)
        return width * (monopole + in_modes + rate * barrier[..., None])

    of_inner = condensed(same, elements.inner, elements.inner, elements.barrier[..., 0, 0])
    of_outer = condensed(same, elements.outer, elements.outer, elements.barrier[..., 1, 1])
    of_both = condensed(cross, elements.inner, elements.outer, elements.barrier[..., 0, 1])
    row_sum = r_out * (of_outer * r_out + of_both * r_in)
    row_sum += shift(r_in * (of_inner * r_in + of_both * r_out), -1)
    conductance = shift(r_in * r_out * (d_dt / width - of_both), -1)
    solve_edges = tridiagonal.factorise_batch(row_sum, conductance, algorithm)

    def solve(load: Array) -> Array:
        condensed_load = stiffness * kept * load[:, :, MOMENTS]
        on_inner = load[:, :, 0] + _sum_over_moments(elements.inner * condensed_load)
        on_outer = load[:, :, 1] + _sum_over_moments(elements.outer * condensed_load)
        u_out = r_out * solve_edges(r_out * on_outer + shift(r_in * on_inner, -1))
        u_in = shift(u_out, 1)
        steady = elements.inner * u_in[:, :, None] + elements.outer * u_out[:, :, None]
        moments = kept * (load[:, :, MOMENTS] * (1 / width[..., None]) + stiffness * steady)
        return _joined(u_in, u_out, moments)

    return solve


def locate(cells: Cells, radius: Array) -> tuple[Array, Array]:
    """The cell of each `radius` (pc), and x within it. Beyond the last cell, x is 1."""
    inner, outer, width = (array.ravel() for array in cells)
    cell = jnp.searchsorted(outer[:-1], radius, method="compare_all")
    return cell, jnp.where(radius < outer[-1], (radius - inner[cell]) / width[cell], 1.0)


def basis_over_radius(elements: Elements, radius: Array) -> tuple[Array, Array]:
    """The cell of each `radius`, and `monopole_basis` / r there, along a new last axis.

    This turns a state's entries into N, and one particle into a load. The first entry is
    infinite at the centre, and is returned as finite.
    """
    cell, x = locate(elements.cells, radius)
    values = monopole_basis(elements.degree, x) / jnp.where(radius > 0, radius, 1.0)[..., None]
    # In the first cell r is a multiple of x, which is divided out by hand to avoid 0/0.
    bubbles = _bubbles_over_x(elements.degree, x)
    outer = 1 - jnp.sum(bubbles * _monopole_modes(elements.degree).outer, axis=-1, keepdims=True)
    regular = jnp.concatenate([outer, bubbles], axis=-1) / elements.cells.width[0, 0, 0]
    in_first = jnp.concatenate([values[..., :1], regular], axis=-1)
    return cell, jnp.where(cell[..., None] == 0, in_first, values)
