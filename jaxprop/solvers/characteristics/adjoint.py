"""The density at Earth, and its derivative by one adjoint scan.

docs/numerics.md ("The adjoint rule") derives this, with the same names. Arguments are as in
`march`. u = rN is the solution, and v = rW the adjoint.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.blocking import columnwise
from jaxprop.solvers.characteristics.march import Step, centre_values, march, scan_steps
from jaxprop.solvers.characteristics.volumes import (
    INNER,
    OUTER,
    cell_overlap,
    edge_moments,
    make_cells,
)


class Pairing(NamedTuple):
    """What the derivative needs of u and v, each (steps, cells, energies).

    v̇ is the adjoint's change per step, and x runs from 0 to 1 across a cell.
    """

    overlap: Array  # ∫ u v̇ dx
    line_overlap: Array  # the same, with u replaced by the line between its edge values
    u: Array  # at the cell's outer edge
    v: Array
    v_dot: Array
    u_inward: Array  # ∫ (1 − x) u dx
    u_outward: Array  # ∫ x u dx
    v_dot_inward: Array
    v_dot_outward: Array


class AdjointInput(NamedTuple):
    """One slice per step."""

    is_today: Array  # 1 or 0
    solution: Array


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def response(
    degree: int, algorithm: str, observer: Array, edges: Array, spread: Array, injection: Array
) -> Array:
    """Today's N, shape (energies,), at the edge that the one-hot `observer` marks.

    Its derivative is exact for the discrete scheme, and costs one adjoint scan however many
    parameters there are.
    """

    @columnwise
    def u_at_edges(edges: Array, spread: Array, injection: Array) -> Array:
        return march(degree, algorithm, edges, spread, injection)[OUTER]

    return _observed(observer, edges, u_at_edges(edges, spread, injection))


def _observed(observer: Array, edges: Array, u: Array) -> Array:
    return jnp.sum(observer * u / edges, axis=0)


@response.defjvp
def _response_jvp(degree: int, algorithm: str, primals: tuple, tangents: tuple) -> tuple:
    observer, edges, spread, injection = primals
    _, *moves = tangents
    scan = partial(scan_steps, degree, algorithm, edges, spread)
    today, solution = scan(centre_values(spread, injection), record=lambda step: step.state)

    # The operators are symmetric, so the adjoint is the same scan, backwards from the observer.
    is_today = jnp.zeros(len(spread), spread.dtype).at[-1].set(1.0)
    _, pairing = scan(
        jnp.zeros_like(injection),
        given=AdjointInput(is_today, solution),
        load=lambda given: observer * given.is_today,
        record=_pair,
        reverse=True,
    )
    balance = partial(_weighted_balance, _frozen_terms(pairing, edges, spread))
    _, imbalance = jax.jvp(balance, (edges, spread, injection), tuple(moves))
    return _observed(observer, edges, today[OUTER]), -imbalance


def _pair(step: Step) -> Pairing:
    u, v, v_dot = step.given.solution, step.state, step.change
    u_inward, u_outward = edge_moments(u)
    v_dot_inward, v_dot_outward = edge_moments(v_dot)
    return Pairing(
        overlap=cell_overlap(u, v_dot),
        line_overlap=u[INNER] * v_dot_inward + u[OUTER] * v_dot_outward,
        u=u[OUTER],
        v=v[OUTER],
        v_dot=v_dot[OUTER],
        u_inward=u_inward,
        u_outward=u_outward,
        v_dot_inward=v_dot_inward,
        v_dot_outward=v_dot_outward,
    )


class FrozenTerms(NamedTuple):
    """The factors of the weighted balance that stay fixed while the parameters move."""

    overlap: Array  # (steps, cells, energies)
    edge_overlap: Array  # the storage term's slope in an edge's radius, through u = rN and v = rW
    line_gradients: Array  # ΔN ΔW across the cell
    mode_gradients: Array  # Σ decay × u's amplitude × v's, over the cell's modes
    centre_overlap: Array  # (steps, energies): the storage term's slope in u at r = 0
    first_weight: Array  # (steps, energies): W at the first edge


def _frozen_terms(pairing: Pairing, edges: Array, spread: Array) -> FrozenTerms:
    width = make_cells(edges).width
    density, weight, weight_dot = pairing.u / edges, pairing.v / edges, pairing.v_dot / edges

    def around_edge(inward: Array, outward: Array) -> Array:
        """The integral over the two cells beside each edge, weighted towards that edge."""
        from_next_cell = jnp.pad((width * inward)[:, 1:], ((0, 0), (0, 1), (0, 0)))
        return width * outward + from_next_cell

    def across_cell(values: Array) -> Array:
        return jnp.diff(values, axis=1, prepend=values[:, :1])

    through_u = density * around_edge(pairing.v_dot_inward, pairing.v_dot_outward)
    through_v = weight_dot * around_edge(pairing.u_inward, pairing.u_outward)
    return FrozenTerms(
        overlap=pairing.overlap,
        edge_overlap=through_u + through_v,
        line_gradients=across_cell(density) * across_cell(weight),
        # The modes' own equations give this stiff sum without cancellation.
        mode_gradients=(pairing.line_overlap - pairing.overlap) * width**2 / spread,
        centre_overlap=width[0] * pairing.v_dot_inward[:, 0],
        first_weight=weight[:, 0],
    )


def _weighted_balance(frozen: FrozenTerms, edges: Array, spread: Array, injection: Array) -> Array:
    """The scheme's equations, weighted by the adjoint and summed; right to first order."""
    r_in, r_out, width = make_cells(edges)
    storage = width * frozen.overlap + edges * frozen.edge_overlap
    transport = spread / width * (r_in * r_out * frozen.line_gradients + frozen.mode_gradients)
    cusp = centre_values(spread, injection) * frozen.centre_overlap
    source = injection * frozen.first_weight
    in_cells = jnp.sum(jnp.sum(storage + transport, axis=0), axis=0)
    return in_cells + jnp.sum(cusp - source, axis=0)
