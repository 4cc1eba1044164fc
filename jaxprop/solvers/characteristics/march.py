"""The scan over time, with one tridiagonal solve per step.

A multistep formula that starts from an empty past keeps its full order, so there are no
start-up steps. `edges` is (cells, energies), in pc. `spread` is D dt, (steps, cells, energies),
in pc². `injection` is (steps, energies), in particles per steradian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.batching.columns import in_column_blocks
from jaxprop.solvers.characteristics.multistep import Past, multistep, turns
from jaxprop.solvers.characteristics.volumes import implicit_step, make_cells

_ALL = slice(None)


class Step(NamedTuple):
    """One time step's outcome. States are in the form that `volumes` describes."""

    state: Array
    change: Array  # Δt × d state / dt


def scan_steps(
    degree: int,
    algorithm: str,
    edges: Array,
    spread: Array,
    centre: Array,
    *,
    first_load: Array | float = 0.0,
    record: Callable[[Step], Any] = lambda step: None,
    rows: int | slice = _ALL,
) -> tuple[Array, Any]:
    """The last state's `rows`, and what `record` makes of every step.

    `centre` is u at r = 0, shape (steps, energies). `first_load` is the particles that the first
    step adds around each edge.
    """
    cells, steps = make_cells(edges), len(spread)
    lead = multistep(steps).lead

    def advance(carry: tuple[Past, Array], inputs: tuple) -> tuple[tuple, Any]:
        past, _ = carry
        spread, centre, is_first, turn = inputs
        load = is_first * first_load
        state = implicit_step(cells, spread / lead, past.prediction, centre, load / lead, algorithm)
        step = Step(state, lead * (state - past.prediction))
        return (past.after(state, turn), state[rows]), record(step)

    empty = jnp.zeros((degree + 1, *edges.shape), edges.dtype)
    inputs = (spread, centre, np.eye(1, steps)[0], turns(steps))
    (_, state), records = lax.scan(advance, (Past.before_start(empty), empty[rows]), inputs)
    return state, records


def centre_values(spread: Array, injection: Array) -> Array:
    """u at r = 0, where a point source makes N = injection / (D dt r)."""
    return injection / spread[:, 0]


def column_cost(degree: int, spread: Array) -> int:
    """`Solver.cost` of one energy."""
    steps, cells, _ = spread.shape
    return steps * cells * (degree + 1)


def march(
    degree: int,
    algorithm: str,
    edges: Array,
    spread: Array,
    injection: Array,
    rows: int | slice = _ALL,
) -> Array:
    """Today's state. Asking for only some of its `rows` spares every step a copy."""

    def today(edges: Array, spread: Array, injection: Array) -> Array:
        centre = centre_values(spread, injection)
        return scan_steps(degree, algorithm, edges, spread, centre, rows=rows)[0]

    return in_column_blocks(today, column_cost(degree, spread))(edges, spread, injection)
