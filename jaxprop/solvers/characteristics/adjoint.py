"""The density at Earth, and its derivative by one adjoint scan.

docs/numerics.md ("The adjoint rule") derives this, with the same names. Arguments are as in
`march`. u = rN is the solution, and v = rW the adjoint.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.batching.columns import columnwise, in_column_blocks
from jaxprop.solvers.characteristics.march import (
    Step,
    centre_values,
    column_cost,
    march,
    scan_steps,
)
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


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def response(
    degree: int, algorithm: str, observer: Array, edges: Array, spread: Array, injection: Array
) -> Array:
    """Today's N, shape (energies,), at the edge that the one-hot `observer` marks.

    Its derivative is exact for the discrete scheme, and costs one adjoint scan however many
    parameters there are.
    """

    def density(observer: Array, edges: Array, spread: Array, injection: Array) -> Array:
        return _observed(observer, edges, march(degree, algorithm, edges, spread, injection, OUTER))

    return columnwise(density)(observer, edges, spread, injection)


def _observed(observer: Array, edges: Array, u: Array) -> Array:
    return jnp.sum(observer * u / edges, axis=0)


@response.defjvp
def _response_jvp(degree: int, algorithm: str, primals: tuple, tangents: tuple) -> tuple:
    cost = 2 * column_cost(degree, spread=primals[2])
    solve = in_column_blocks(partial(_with_gradients, degree, algorithm), cost)
    density, gradients = columnwise(solve)(*primals)
    changes = (
        jnp.sum(gradient * move, axis=range(gradient.ndim - 1))
        for gradient, move in zip(gradients, tangents[1:], strict=True)
    )
    return density, sum(changes)


def _with_gradients(
    degree: int, algorithm: str, observer: Array, edges: Array, spread: Array, injection: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """`response`, and its gradients in `edges`, `spread` and `injection`."""
    size = edges.shape[-1]

    def side_by_side(of_solution: Array, of_adjoint: Array) -> Array:
        return jnp.concatenate([of_solution, of_adjoint], axis=-1)

    def record(step: Step) -> tuple[Array, Array, Array]:
        return step.state[..., :size], step.state[OUTER, :, size:], step.change[..., size:]

    # The operators are symmetric, so the adjoint is the same scan, backwards from the observer.
    # It needs nothing of the solution, so one scan takes both, as twice the columns.
    _, (u, v, v_dot) = scan_steps(
        degree,
        algorithm,
        side_by_side(edges, edges),
        side_by_side(spread, spread[::-1]),
        side_by_side(centre_values(spread, injection), jnp.zeros_like(injection)),
        first_load=side_by_side(jnp.zeros_like(observer), observer),
        record=record,
    )
    pairing = _pair(jnp.moveaxis(u, 1, 0), v[::-1], jnp.moveaxis(v_dot[::-1], 1, 0))
    frozen = _frozen_terms(pairing, edges, spread)
    gradients = jax.grad(lambda inputs: -_weighted_balance(frozen, *inputs))
    return _observed(observer, edges, pairing.u[-1]), gradients((edges, spread, injection))


def _pair(u: Array, v: Array, v_dot: Array) -> Pairing:
    """`u` and `v_dot` are states with an axis of steps after the first. `v` is at the edges."""
    u_inward, u_outward = edge_moments(u)
    v_dot_inward, v_dot_outward = edge_moments(v_dot)
    return Pairing(
        overlap=cell_overlap(u, v_dot),
        line_overlap=u[INNER] * v_dot_inward + u[OUTER] * v_dot_outward,
        u=u[OUTER],
        v=v,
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
    return jnp.sum(storage + transport) + jnp.sum(cusp - source)
