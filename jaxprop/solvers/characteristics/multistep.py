"""The time-stepping formula: an implicit five-step method of fifth order.

With ∇ the backward difference, it reads a(∇) u = Δt σ(∇) du/dt, where a is the series of
−σ(∇) ln(1 − ∇) up to ∇⁵. σ = 1 would be BDF5, whose spurious modes shrink only by 0.78 a step;
the burst's initial spike excites them, and they then drown the far tail. This σ was found by
minimising the error of the half-line heat kernel out to exp(−22) of its peak, while holding the
spurious modes to about 0.6 a step. benchmarks/multistep_proof.py proves the order and the damping.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

_SIGMA = (1.0, -0.00313, 0.42477, -0.18309, -0.13598, 0.04699)
# A multiple of ∇⁵ / steps offsets part of the leading error, and keeps the order.
_OFFSET, _FEWEST_STEPS = 1.15, 45
_LOGARITHM = Polynomial([0, *(1 / np.arange(1, 6))])  # −ln(1 − ∇)


class Multistep(NamedTuple):
    """Δt du/dt = lead (u − p), where p sums earlier u and earlier p with these weights."""

    lead: Any
    of_state: tuple[Any, ...]
    of_prediction: tuple[Any, ...]

    def no_past(self, empty: Array) -> tuple[Array, ...]:
        """The past before the first step. One delay line stands for both earlier u and p."""
        return tuple(empty for _ in self.of_state)

    def predict(self, past: tuple[Array, ...]) -> Array:
        """p."""
        return _weighted_sum(self.of_state, past)

    def remember(self, past: tuple[Array, ...], state: Array) -> tuple[Array, ...]:
        """The past after a step that gave `state`."""
        return (state + _weighted_sum(self.of_prediction, past), *past[:-1])


def _weighted_sum(weights: Any, states: Any) -> Any:
    return sum(weight * state for weight, state in zip(weights, states, strict=True))


def _weights(a: Any, sigma: Any) -> Multistep:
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
    series += Polynomial.basis(5) * _OFFSET / max(steps, _FEWEST_STEPS)
    return _in_shifts(series), _in_shifts(sigma)


def multistep(steps: int) -> Multistep:
    return _weights(*_fifth_order(steps))


class Past(NamedTuple):
    """`Multistep`'s delay line as a ring, which a step changes in one place and need not copy."""

    ring: Array  # (5, *state.shape)
    prediction: Array  # p, for the coming step
    carried: Array  # what the ring will keep of the earlier p

    @classmethod
    def before_start(cls, empty: Array) -> "Past":
        return cls(jnp.zeros((len(_SIGMA) - 1, *empty.shape), empty.dtype), empty, empty)

    def after(self, state: Array, turn: "Turn") -> "Past":
        """The past after a step that gave `state`."""
        ring = lax.dynamic_update_index_in_dim(self.ring, state + self.carried, turn.place, 0)
        return Past(
            ring, _weighted_sum(turn.of_state, ring), _weighted_sum(turn.of_prediction, ring)
        )


class Turn(NamedTuple):
    """Per step: where it writes to the ring, and the weights in the ring's order after that."""

    place: Any  # (steps,)
    of_state: Any  # (steps, 5)
    of_prediction: Any


def turns(steps: int) -> Turn:
    _, of_state, of_prediction = map(np.array, multistep(steps))
    size, step = len(of_state), np.arange(steps, dtype=np.int32)
    age = (step[:, None] - np.arange(size)) % size
    return Turn(step % size, of_state[age], of_prediction[age])


def steadied_multistep(steps: int, share: Array) -> Multistep:
    """`multistep`, turning into BDF3 as `share` goes from 0 to 1. Each weight has its shape.

    The fifth-order formula amplifies waves that drift much faster than they decay.
    """
    third_order = _in_shifts(_LOGARITHM.cutdeg(3)), _in_shifts(Polynomial([1]))
    a, sigma = (
        [high + share * (low - high) for high, low in zip(fifth, third, strict=True)]
        for fifth, third in zip(_fifth_order(steps), third_order, strict=True)
    )
    return _weights(a, sigma)
