"""Radial diffusion on a mesh whose edges move, so that each jump of D stays on one of them.

It is the scheme of `finite_volumes` and `time_stepping` in arbitrary Lagrangian–Eulerian form. With
x from 0 to 1 across a cell, the edges' velocities v, and I₀ = ∫ (1 − x) u dx and I₁ = ∫ x u dx, the
flux between the volumes around a cell's two edges is

    D r_in r_out (N_in − N_out) / width − r_out v_in I₀ − r_in v_out I₁.

So pairs are conserved exactly. The drift would couple all of `cell_modes`, so u is written in the
bubbles P_k − P_(k−2) instead, whose matrices have five diagonals (Shen 1994, SIAM J. Sci. Comput.
15, 1489). Their condensation again leaves one tridiagonal solve for a step.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.numerics.tridiagonal import shift, solve_with_drift
from jaxprop.runtime.blocks import in_column_blocks
from jaxprop.solvers.radial import finite_volumes, time_stepping
from jaxprop.solvers.radial.finite_volumes import INNER, OUTER
from jaxprop.typing import Number


class _Element(NamedTuple):
    """Integrals over the unit cell of a test function (row) and a part of u (column).

    The functions are 1 − x, x, and then the bubbles, whose ∫ (dψ/dx)² dx is 1.
    """

    mass: np.ndarray
    inner_drift: np.ndarray  # ∫ (1 − x) u dψ/dx dx
    outer_drift: np.ndarray  # ∫ x u dψ/dx dx
    to_moments: np.ndarray  # from those parts to the moments of `finite_volumes`


@cache
def _element(degree: int) -> _Element:
    lines, bubbles, norms = finite_volumes.legendre_basis(degree)
    series = np.concatenate([lines.T, bubbles], axis=1)
    x, weights = gauss_rule(degree + 1)
    values = legendre.legval(2 * x - 1, series)
    slopes = 2 * legendre.legval(2 * x - 1, legendre.legder(series))
    mass = series.T @ (norms[:, None] * series)
    drifts = [(slopes * weights * share) @ values.T for share in (1 - x, x)]
    to_moments = finite_volumes.cell_modes(degree).series.T @ (norms[:, None] * series)
    mass, inner, outer = (np.where(np.abs(each) < 1e-12, 0.0, each) for each in (mass, *drifts))
    return _Element(mass, inner, outer, to_moments)


def _combination(weights: Number, arrays: Number) -> Number:
    """Their weighted sum without the zero weights, or None if all are zero."""
    terms = [float(weight) * array for weight, array in zip(weights, arrays, strict=True) if weight]
    return sum(terms[1:], terms[0]) if terms else None


def _implicit_step(
    edges: Array, travel: Array, d_dt: Array, injection: Array, before: Array
) -> tuple[list[Array], Array]:
    """One backward-Euler step: the parts of u, and the contents that the next step remembers.

    The edges `travel` this far in it, in pc. The contents are the particles around each outer edge,
    and then ∫ u ψ dr for each bubble.
    """
    element = _element(degree := len(before))
    r_in, r_out, width = finite_volumes.make_cells(edges)
    v_in, v_out, stiffness = shift(travel, 1), travel, d_dt / width

    # Each row is a linear form in the parts of u, with its constant term under `None`.
    rows: dict[int, dict[int | None, Array]] = {INNER: {}, OUTER: {}}
    for row, column in product(range(degree + 1), repeat=2):
        weights = [matrix[row, column] for matrix in element[:3]]
        if row > OUTER and (entry := _combination(weights, (width, v_in, v_out))) is not None:
            rows.setdefault(row, {None: -before[row - 1]})[column] = entry
        elif row <= OUTER and weights[0]:
            rows[row][column] = weights[0]  # I₀ and I₁
    bubbles: dict[int, dict[int | None, Array]] = {}
    for part in range(degree, OUTER, -1):
        own = rows.pop(part)
        inverse = -1 / (own.pop(part) + stiffness)
        bubbles[part] = {column: entry * inverse for column, entry in own.items()}
        for other in (other for other in rows.values() if part in other):
            factor = other.pop(part)
            for lower, entry in bubbles[part].items():
                other[lower] = other.get(lower, 0.0) + factor * entry

    def per_cell(column: int | None) -> tuple[Array, Array, Array]:
        """What goes with that part of u: at the inner edge, at the outer, and their sum."""
        inward, outward = rows[INNER][column], rows[OUTER][column]
        flux = -r_out * v_in * inward - r_in * v_out * outward
        inner, outer = r_in * width * inward, r_out * width * outward
        return inner + flux, outer - flux, inner + outer

    (_, from_inner, of_inner), (from_outer, _, of_outer), (to_inner, to_outer, _) = map(
        per_cell, (INNER, OUTER, None)
    )
    outward, inward = stiffness * r_out - from_inner, stiffness * r_in - from_outer
    centre = injection / d_dt[0]
    rhs = before[0] - to_outer - shift(to_inner, -1)
    rhs += jnp.where(r_in == 0, outward * centre, 0.0)
    column_sum = of_outer + shift(of_inner, -1)
    u_outer = solve_with_drift(column_sum, shift(outward, -1), shift(inward, -1), rhs)

    parts = [jnp.concatenate([centre[None], u_outer[:-1]]), u_outer]
    for form in reversed(bubbles.values()):
        parts.append(form[None] + sum(a * parts[k] for k, a in form.items() if k is not None))
    # Without the barriers, XLA would repeat all of this for each row that it stores.
    parts = lax.optimization_barrier(parts)
    inner, outer, *inside = (width * _combination(weights, parts) for weights in element.mass)
    contents = jnp.stack([r_out * outer + shift(r_in * inner, -1), *inside])
    return parts, lax.optimization_barrier(contents)


def integrate_in_time(
    degree: int, edges: Array, travel: Array, d_dt: Array, injection: Array
) -> Array:
    """Today's state, as in `finite_volumes`.

    `edges` (pc), how far they `travel` in a step (pc) and D dt (pc²) have the shape (steps, cells,
    energies). `injection` is as in `time_stepping`.
    """
    leading = time_stepping.multistep(len(edges)).leading

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (memory, _), (edges, *per_step, indices) = carry, inputs
        travel, d_dt, injection = (each / leading for each in per_step)
        parts, contents = _implicit_step(edges, travel, d_dt, injection, memory.prediction)
        return (memory.after(contents, indices), parts), None

    def final_state(*arrays: Array) -> Array:
        empty = jnp.zeros((degree + 1, *arrays[0].shape[1:]), edges.dtype)
        start = time_stepping.StepMemory.before_start(empty[1:]), list(empty)
        (_, parts), _ = lax.scan(advance, start, (*arrays, time_stepping.ring_indices(len(edges))))
        moments = [_combination(weights, parts) for weights in _element(degree).to_moments]
        return jnp.stack([parts[INNER], parts[OUTER], *moments])

    cost = time_stepping.column_cost(degree, d_dt)
    return in_column_blocks(final_state, cost)(edges, travel, d_dt, injection)
