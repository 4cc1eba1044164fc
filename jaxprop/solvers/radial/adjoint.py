"""The density at Earth, and its derivative by one adjoint scan.

Arguments are as in `integrate_in_time`. u = rN is the solution, and u̇ is Δt du/dt by the multistep
formula. A cell runs from r₋ to r₊, with the width h, a coordinate x from 0 to 1, and s = D Δt. In
it, u is the line between its edge values, plus modes φₖ with amplitudes aₖ and decay rates λₖ. A
source of q particles per steradian sets u(0) = q/s.

For any test function v = rW of that form, with amplitudes bₖ and v(0) = 0, the scheme says that

    B = Σ_steps (Σ_cells [h ∫ v u̇ dx + (s/h) (r₋ r₊ ΔN ΔW + Σ λₖ aₖ bₖ)] − q W₁) = 0.

Its terms are `storage`, `transport` and `source`; Δ is across a cell, and W₁ is on the first edge.
B is linear in u, so v can be chosen for which (∂B/∂u) δu is the change of N at Earth today. Then
dN/dp = −∂B/∂p for p among the edges, s and q, with N, W, aₖ and bₖ held.

Transport is symmetric in u and v, and storage is a convolution in time, so Σ v u̇ = Σ u v̇ with the
formula run backwards. Hence v is the same scan in reverse, from one particle at Earth today.
`_weighted_balance` has B's first derivatives, and `FrozenTerms` holds its fixed factors:

    varying         fixed
    h               overlap = ∫ u v̇ dx
    an edge's r     edge_overlap = N Σ h ∫ ψ v̇ dx + Ẇ Σ h ∫ ψ u dx, with ψ the edge's hat function
    u(0)            centre_overlap = h ∫ (1 − x) v̇ dx, in the first cell
    s r₋ r₊ / h     line_gradients = ΔN ΔW
    s / h           mode_gradients = Σ λₖ aₖ bₖ
    q               first_weight = W₁

In a stiff cell the amplitudes are small differences of large numbers. So `mode_gradients` comes
from the adjoint's equation for each mode, h ∫ φₖ v̇ dx + (s/h) λₖ bₖ = 0.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.runtime.blocks import columnwise, in_column_blocks
from jaxprop.solvers.radial import finite_volumes, time_stepping
from jaxprop.solvers.radial.finite_volumes import INNER, OUTER


class InnerProducts(NamedTuple):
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
    degree: int, algorithm: str, observer: Array, edges: Array, d_dt: Array, injection: Array
) -> Array:
    """Today's N, shape (energies,), at the edge that the one-hot `observer` marks.

    Its derivative is exact for the discrete scheme, and costs one adjoint scan however many
    parameters there are.
    """

    def density(observer: Array, edges: Array, d_dt: Array, injection: Array) -> Array:
        u = time_stepping.integrate_in_time(degree, algorithm, edges, d_dt, injection, OUTER)
        return _observed(observer, edges, u)

    return columnwise(density)(observer, edges, d_dt, injection)


def _observed(observer: Array, edges: Array, u: Array) -> Array:
    return jnp.sum(observer * u / edges, axis=0)


@response.defjvp
def _response_jvp(degree: int, algorithm: str, primals: tuple, tangents: tuple) -> tuple:
    cost = 2 * time_stepping.column_cost(degree, d_dt=primals[2])
    solve = in_column_blocks(partial(_with_gradients, degree, algorithm), cost)
    density, gradients = columnwise(solve)(*primals)
    changes = (
        jnp.sum(gradient * move, axis=range(gradient.ndim - 1))
        for gradient, move in zip(gradients, tangents[1:], strict=True)
    )
    return density, sum(changes)


def _with_gradients(
    degree: int, algorithm: str, observer: Array, edges: Array, d_dt: Array, injection: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """`response`, and its gradients in `edges`, `d_dt` and `injection`."""
    size = edges.shape[-1]

    def side_by_side(of_solution: Array, of_adjoint: Array) -> Array:
        return jnp.concatenate([of_solution, of_adjoint], axis=-1)

    def record(step: time_stepping.Step) -> tuple[Array, Array, Array]:
        return (
            step.state[..., :size],
            step.state[OUTER, :, size:],
            step.change[..., size:],
        )

    # The operators are symmetric, so the adjoint is the same scan, backwards from the observer.
    # It needs nothing of the solution, so one scan takes both, as twice the columns.
    _, (u, v, v_dot) = time_stepping.scan_steps(
        degree,
        algorithm,
        side_by_side(edges, edges),
        side_by_side(d_dt, d_dt[::-1]),
        side_by_side(time_stepping.centre_values(d_dt, injection), jnp.zeros_like(injection)),
        first_load=side_by_side(jnp.zeros_like(observer), observer),
        record=record,
    )
    products = _inner_products(jnp.moveaxis(u, 1, 0), v[::-1], jnp.moveaxis(v_dot[::-1], 1, 0))
    frozen = _frozen_terms(products, edges, d_dt)
    gradients = jax.grad(lambda inputs: -_weighted_balance(frozen, *inputs))
    return _observed(observer, edges, products.u[-1]), gradients((edges, d_dt, injection))


def _inner_products(u: Array, v: Array, v_dot: Array) -> InnerProducts:
    """`u` and `v_dot` are states with an axis of steps after the first. `v` is at the edges."""
    u_inward, u_outward = finite_volumes.edge_moments(u)
    v_dot_inward, v_dot_outward = finite_volumes.edge_moments(v_dot)
    return InnerProducts(
        overlap=finite_volumes.cell_overlap(u, v_dot),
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
    edge_overlap: Array  # the storage term's derivative in an edge's r, through rN and rW
    line_gradients: Array  # ΔN ΔW across the cell
    mode_gradients: Array  # Σ decay × u's amplitude × v's, over the cell's modes
    centre_overlap: Array  # (steps, energies): the storage term's derivative in u at r = 0
    first_weight: Array  # (steps, energies): W at the first edge


def _frozen_terms(products: InnerProducts, edges: Array, d_dt: Array) -> FrozenTerms:
    width = finite_volumes.make_cells(edges).width
    density, weight, weight_dot = products.u / edges, products.v / edges, products.v_dot / edges

    def around_edge(inward: Array, outward: Array) -> Array:
        """The integral over the two cells beside each edge, weighted towards that edge."""
        from_next_cell = jnp.pad((width * inward)[:, 1:], ((0, 0), (0, 1), (0, 0)))
        return width * outward + from_next_cell

    def across_cell(values: Array) -> Array:
        return jnp.diff(values, axis=1, prepend=values[:, :1])

    through_u = density * around_edge(products.v_dot_inward, products.v_dot_outward)
    through_v = weight_dot * around_edge(products.u_inward, products.u_outward)
    return FrozenTerms(
        overlap=products.overlap,
        edge_overlap=through_u + through_v,
        line_gradients=across_cell(density) * across_cell(weight),
        # The modes' own equations give this stiff sum without cancellation.
        mode_gradients=(products.line_overlap - products.overlap) * width**2 / d_dt,
        centre_overlap=width[0] * products.v_dot_inward[:, 0],
        first_weight=weight[:, 0],
    )


def _weighted_balance(frozen: FrozenTerms, edges: Array, d_dt: Array, injection: Array) -> Array:
    """The scheme's equations, weighted by the adjoint and summed; right to first order."""
    r_in, r_out, width = finite_volumes.make_cells(edges)
    storage = width * frozen.overlap + edges * frozen.edge_overlap
    transport = d_dt / width * (r_in * r_out * frozen.line_gradients + frozen.mode_gradients)
    cusp = time_stepping.centre_values(d_dt, injection) * frozen.centre_overlap
    source = injection * frozen.first_weight
    return jnp.sum(storage + transport) + jnp.sum(cusp - source)
