"""The scan over time, with one tridiagonal solve per step.

A multistep formula that starts from an empty past keeps its full order, so there are no
start-up steps. `edges` is (cells, energies), in pc. `spread` is D dt, (steps, cells, energies),
in pc². `injection` is (steps, energies), in particles per steradian.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprop.blocking import columnwise
from jaxprop.solvers.characteristics.multistep import multistep
from jaxprop.solvers.characteristics.volumes import (
    cell_modes,
    edge_moments,
    implicit_step,
    make_cells,
)
from jaxprop.solvers.tridiagonal import shift


def _scan(
    degree: int,
    algorithm: str,
    edges: Array,
    spread: Array,
    centre: Array,
    load: Callable[[Any], Any] = lambda row: 0.0,
    record: Callable[[Array, Array, Any], Any] = lambda state, rate, row: None,
    rows: Any = None,
    **options: Any,
) -> tuple[Array, Any]:
    """The last state, and what `record` makes of each state, its change per step, and its row."""
    cells = make_cells(edges)
    lead, of_state, of_prediction = multistep(len(spread))

    def step(carry: tuple[tuple[Array, ...], Array], inputs: tuple) -> tuple[tuple, Any]:
        (past, _), (spread, centre, row) = carry, inputs
        prediction: Any = sum(weight * w for weight, w in zip(of_state, past, strict=True))
        state = implicit_step(cells, spread / lead, prediction, centre, load(row) / lead, algorithm)
        # One delay line stands in for both the earlier states and the earlier predictions.
        newest = sum((weight * w for weight, w in zip(of_prediction, past, strict=True)), state)
        return ((newest, *past[:-1]), state), record(state, lead * (state - prediction), row)

    empty = jnp.zeros((degree + 1, *edges.shape), edges.dtype)
    start = ((empty,) * len(of_state), empty)
    (_, state), records = lax.scan(step, start, (spread, centre, rows), **options)
    return state, records


def march(degree: int, algorithm: str, edges: Array, spread: Array, injection: Array) -> Array:
    """Today's state, in the form that `volumes` describes."""
    # Unrolling by the delay line's length spares the copies that would shift it, which repays
    # the compile time for wide batches only.
    unroll = 5 if edges.shape[-1] > 500 else 1
    return _scan(degree, algorithm, edges, spread, injection / spread[:, 0], unroll=unroll)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def response(
    degree: int, algorithm: str, observer: Array, edges: Array, spread: Array, injection: Array
) -> Array:
    """Today's N, shape (energies,), at the edge that the one-hot `observer` marks.

    Its derivative is exact for the discrete scheme, and costs one adjoint scan however many
    parameters there are.
    """
    outer_edges = columnwise(lambda *arrays: march(degree, algorithm, *arrays)[1])
    return jnp.sum(observer * outer_edges(edges, spread, injection) / edges, axis=0)


@response.defjvp
def _response_jvp(degree: int, algorithm: str, primals: tuple, tangents: tuple) -> tuple:
    observer, edges, spread, injection = primals
    width, (same, cross) = make_cells(edges).width, cell_modes(degree).rest[0].tolist()
    scan = partial(_scan, degree, algorithm, edges, spread)
    today, states = scan(injection / spread[:, 0], record=lambda state, rate, row: state)

    def sensitivities(adjoint: Array, rate: Array, row: tuple[Array, Array]) -> tuple[Array, ...]:
        u = row[1]
        (u_in, u_out), (rate_in, rate_out) = edge_moments(u), edge_moments(rate)
        mass = u[0] * (same * rate[0] + cross * rate[1]) + u[1] * (cross * rate[0] + same * rate[1])
        mass += sum(a * b for a, b in zip(u[2:], rate[2:], strict=True))
        return (
            mass,
            u[0] * rate_in + u[1] * rate_out,
            u[1],
            adjoint[1],
            rate[1],
            u_in,
            u_out,
            rate_in,
            rate_out,
        )

    # The operators are symmetric, so the adjoint is the same scan, backwards from the observer.
    last = jnp.zeros(len(spread), spread.dtype).at[-1].set(1.0)
    _, recorded = scan(
        jnp.zeros_like(injection),
        load=lambda row: observer * row[0],
        record=sensitivities,
        rows=(last, states),
        reverse=True,
    )
    # From here on, arrays are (steps, cells, energies).
    mass, line_mass, u, adjoint, rate, u_in, u_out, rate_in, rate_out = recorded
    density, weight = u / edges, adjoint / edges

    def around_edge(inner: Array, outer: Array) -> Array:
        return width * outer + jnp.moveaxis(shift(jnp.moveaxis(width * inner, 1, 0), -1), 0, 1)

    def jump(values: Array) -> Array:
        return jnp.diff(values, axis=1, prepend=values[:, :1])

    by_edge = density * around_edge(rate_in, rate_out) + rate / edges * around_edge(u_in, u_out)
    by_link = jump(density) * jump(weight)
    by_centre = width[0] * rate_in[:, 0]
    # The modes' own equations give their stiff term without cancellation.
    by_conductance = (line_mass - mass) * width**2 / spread

    def residual(edges: Array, spread: Array, injection: Array) -> Array:
        """The scheme's equations, weighted by the adjoint, at fixed N and mode amplitudes."""
        r_in, r_out, moved_width = make_cells(edges)
        terms = moved_width * mass + edges * by_edge
        terms += spread / moved_width * (by_conductance + r_in * r_out * by_link)
        source = injection * (by_centre / spread[:, 0] - weight[:, 0])
        return jnp.sum(jnp.sum(terms, axis=0), axis=0) + jnp.sum(source, axis=0)

    value = jnp.sum(observer * today[1] / edges, axis=0)
    return value, -jax.jvp(residual, primals[1:], tangents[1:])[1]
