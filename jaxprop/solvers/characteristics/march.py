"""The scan over time, with one tridiagonal solve per step.

A multistep formula that starts from an empty past keeps its full order, so there are no
start-up steps. `edges` is (cells, energies), in pc. `spread` is D dt, (steps, cells, energies),
in pc². `injection` is (steps, energies), in particles per steradian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprop.solvers.characteristics.multistep import multistep
from jaxprop.solvers.characteristics.volumes import implicit_step, make_cells


class Step(NamedTuple):
    """One time step's outcome. States are in the form that `volumes` describes."""

    state: Array
    change: Array  # Δt × d state / dt
    given: Any  # this step's slice of `scan_steps`'s `given`


def scan_steps(
    degree: int,
    algorithm: str,
    edges: Array,
    spread: Array,
    centre: Array,
    *,
    given: Any = None,
    load: Callable[[Any], Any] = lambda given: 0.0,
    record: Callable[[Step], Any] = lambda step: None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[Array, Any]:
    """The last state, and what `record` makes of every step.

    `centre` is u at r = 0, shape (steps, energies). `given` holds further arrays with one slice
    per step, and `load` turns a slice into the particles added around each edge.
    """
    cells = make_cells(edges)
    formula = multistep(len(spread))
    lead = formula.lead

    def advance(carry: tuple[tuple[Array, ...], Array], inputs: tuple) -> tuple[tuple, Any]:
        past, _ = carry
        spread, centre, given = inputs
        prediction = formula.predict(past)
        state = implicit_step(
            cells, spread / lead, prediction, centre, load(given) / lead, algorithm
        )
        step = Step(state, lead * (state - prediction), given)
        return (formula.remember(past, state), state), record(step)

    empty = jnp.zeros((degree + 1, *edges.shape), edges.dtype)
    start = (formula.no_past(empty), empty)
    (_, state), records = lax.scan(
        advance, start, (spread, centre, given), reverse=reverse, unroll=unroll
    )
    return state, records


def centre_values(spread: Array, injection: Array) -> Array:
    """u at r = 0, where a point source makes N = injection / (D dt r)."""
    return injection / spread[:, 0]


def march(degree: int, algorithm: str, edges: Array, spread: Array, injection: Array) -> Array:
    """Today's state."""
    # Unrolling by the delay line's length spares the copies that would shift it, which repays
    # the compile time for wide batches only.
    unroll = 5 if edges.shape[-1] > 500 else 1
    centre = centre_values(spread, injection)
    state, _ = scan_steps(degree, algorithm, edges, spread, centre, unroll=unroll)
    return state
