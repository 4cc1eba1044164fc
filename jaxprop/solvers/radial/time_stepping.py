"""The scan over time: an implicit five-step method of fifth order, one tridiagonal solve a step.

With ∇ the backward difference, it reads a(∇) u = Δt σ(∇) du/dt, where a is the series of
−σ(∇) ln(1 − ∇) up to ∇⁵. σ = 1 would be BDF5, whose parasitic roots have a modulus of 0.78; the
burst's initial delta function excites them, and they then dominate the far tail. This σ minimises
the error of the half-line heat kernel out to exp(−22) of its peak, with parasitic roots of about
0.6. benchmarks/multistep_proof.py proves the order and the damping. A multistep formula that starts
from zeros keeps its full order, so there are no start-up steps.

`edges` is (cells, energies), in pc. `d_dt` is D dt, (steps, cells, energies), in pc². `injection`
is (steps, energies), in particles per steradian.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from jaxprop.runtime.blocks import in_column_blocks
from jaxprop.solvers.radial.finite_volumes import implicit_step, make_cells
from jaxprop.typing import Number

_SIGMA = (1.0, -0.00313, 0.42477, -0.18309, -0.13598, 0.04699)
# A multiple of ∇⁵ / steps offsets part of the leading error, and keeps the order.
_OFFSET, _MIN_STEPS = 1.15, 45
_LOGARITHM = Polynomial([0, *(1 / np.arange(1, 6))])  # −ln(1 − ∇)


class Multistep(NamedTuple):
    """Δt du/dt = `leading` (u − p), where p sums earlier u and earlier p with these weights."""

    leading: Number
    of_state: tuple[Any, ...]
    of_prediction: tuple[Any, ...]

    def empty_memory(self, empty: Array) -> tuple[Array, ...]:
        """The memory before the first step. One delay line stands for both earlier u and p."""
        return tuple(empty for _ in self.of_state)

    def predict(self, memory: tuple[Array, ...]) -> Array:
        """p."""
        return _weighted_sum(self.of_state, memory)

    def remember(self, memory: tuple[Array, ...], state: Array) -> tuple[Array, ...]:
        """The memory after a step that gave `state`."""
        return (state + _weighted_sum(self.of_prediction, memory), *memory[:-1])


def _weighted_sum(weights: Number, states: Number) -> Number:
    return sum(weight * state for weight, state in zip(weights, states, strict=True))


def _weights(a: Number, sigma: Number) -> Multistep:
    """From the coefficients of a and σ, as polynomials in the shift to the step before."""
    of_state = (s / sigma[0] - own / a[0] for own, s in zip(a[1:], sigma[1:], strict=True))
    return Multistep(a[0] / sigma[0], tuple(of_state), tuple(-s / sigma[0] for s in sigma[1:]))


def _in_shifts(polynomial: Polynomial) -> list[float]:
    """A polynomial in ∇, as six coefficients."""
    coefficients = polynomial(Polynomial([1, -1])).coef
    return np.pad(coefficients, (0, 6 - len(coefficients))).tolist()


@cache
def _fifth_order(steps: int) -> tuple[list[float], list[float]]:
    sigma = Polynomial(_SIGMA)
    series = (sigma * _LOGARITHM).cutdeg(5)
    series += Polynomial.basis(5) * _OFFSET / max(steps, _MIN_STEPS)
    return _in_shifts(series), _in_shifts(sigma)


def multistep(steps: int) -> Multistep:
    return _weights(*_fifth_order(steps))


class StepMemory(NamedTuple):
    """`Multistep`'s delay line as a ring buffer, which a step updates in place."""

    ring: Array  # (5, *state.shape)
    prediction: Array  # p, for the coming step
    carried: Array  # what the ring will keep of the earlier p

    @classmethod
    def before_start(cls, empty: Array) -> "StepMemory":
        return cls(jnp.zeros((len(_SIGMA) - 1, *empty.shape), empty.dtype), empty, empty)

    def after(self, state: Array, indices: "RingIndices") -> "StepMemory":
        """The memory after a step that gave `state`."""
        ring = lax.dynamic_update_index_in_dim(self.ring, state + self.carried, indices.slot, 0)
        return StepMemory(ring, *_both_sums(indices.of_state, indices.of_prediction, ring))


@jax.custom_jvp
def _both_sums(first: Array, second: Array, ring: Array) -> tuple[Array, Array]:
    """Two `_weighted_sum`s with constant weights, in one pass over the ring."""
    terms = [each.reshape((-1,) + (1,) * (ring.ndim - 1)) * ring for each in (first, second)]
    zeros = [np.zeros((), terms[0].dtype)] * 2
    return tuple(lax.reduce(terms, zeros, lambda a, b: [a[0] + b[0], a[1] + b[1]], (0,)))


@_both_sums.defjvp
def _both_sums_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """JAX's own rule for such a reduction takes many operations."""
    changes = tuple(_weighted_sum(weights, tangents[2]) for weights in primals[:2])
    return _both_sums(*primals), changes


class RingIndices(NamedTuple):
    """Per step: where it writes to the ring, and the weights in the ring's order after that."""

    slot: Number  # (steps,)
    of_state: Number  # (steps, 5)
    of_prediction: Number


def ring_indices(steps: int) -> RingIndices:
    _, of_state, of_prediction = map(np.array, multistep(steps))
    size, step = len(of_state), np.arange(steps, dtype=np.int32)
    age = (step[:, None] - np.arange(size)) % size
    return RingIndices(step % size, of_state[age], of_prediction[age])


def blended_multistep(steps: int, blend: Array) -> Multistep:
    """`multistep`, turning into BDF3 as `blend` goes from 0 to 1. Each weight has its shape.

    The fifth-order formula amplifies waves that drift much faster than they decay.
    """
    third_order = _in_shifts(_LOGARITHM.cutdeg(3)), _in_shifts(Polynomial([1]))
    a, sigma = (
        [high + blend * (low - high) for high, low in zip(fifth, third, strict=True)]
        for fifth, third in zip(_fifth_order(steps), third_order, strict=True)
    )
    return _weights(a, sigma)


_ALL = slice(None)


class Step(NamedTuple):
    """One time step's outcome, as states of `finite_volumes`."""

    state: Array
    change: Array  # Δt × d state / dt


def scan_steps(
    degree: int,
    algorithm: str,
    edges: Array,
    d_dt: Array,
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
    cells, steps = make_cells(edges), len(d_dt)
    leading = multistep(steps).leading

    def advance(carry: tuple[StepMemory, Array], inputs: tuple) -> tuple[tuple, Any]:
        memory, _ = carry
        d_dt, centre, is_first, indices = inputs
        load = is_first * first_load
        state = implicit_step(
            cells, d_dt / leading, memory.prediction, centre, load / leading, algorithm
        )
        step = Step(state, leading * (state - memory.prediction))
        return (memory.after(state, indices), state[rows]), record(step)

    empty = jnp.zeros((degree + 1, *edges.shape), edges.dtype)
    inputs = (d_dt, centre, np.eye(1, steps)[0], ring_indices(steps))
    (_, state), records = lax.scan(advance, (StepMemory.before_start(empty), empty[rows]), inputs)
    return state, records


def centre_values(d_dt: Array, injection: Array) -> Array:
    """u at r = 0, where a point source makes N = injection / (D dt r)."""
    return injection / d_dt[:, 0]


def column_cost(degree: int, d_dt: Array) -> int:
    """`Solver.cost` of one energy."""
    steps, cells, _ = d_dt.shape
    return steps * cells * (degree + 1)


def integrate_in_time(
    degree: int,
    algorithm: str,
    edges: Array,
    d_dt: Array,
    injection: Array,
    rows: int | slice = _ALL,
) -> Array:
    """Today's state. Asking for only some of its `rows` spares every step a copy."""

    def final_state(edges: Array, d_dt: Array, injection: Array) -> Array:
        centre = centre_values(d_dt, injection)
        return scan_steps(degree, algorithm, edges, d_dt, centre, rows=rows)[0]

    return in_column_blocks(final_state, column_cost(degree, d_dt))(edges, d_dt, injection)
