"""The time-stepping formula: an implicit five-step method of fifth order.

With ∇ the backward difference, it reads a(∇) u = Δt σ(∇) du/dt, where a is the series of
−σ(∇) ln(1 − ∇) up to ∇⁵. σ = 1 would be BDF5, whose spurious modes shrink only by 0.78 a step;
the burst's initial spike excites them, and they then drown the far tail. This σ was found by
minimising the error of the half-line heat kernel out to exp(−22) of its peak, while holding the
spurious modes to about 0.6 a step. benchmarks/multistep_proof.py proves the order and the damping.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

_SIGMA = (1.0, -0.00313, 0.42477, -0.18309, -0.13598, 0.04699)
# A multiple of ∇⁵ / steps offsets part of the leading error, and keeps the order.
_OFFSET, _FEWEST_STEPS = 1.15, 45


class Multistep(NamedTuple):
    """Δt du/dt = lead (u − p), where p sums earlier u and earlier p with these weights."""

    lead: float
    of_state: tuple[float, ...]
    of_prediction: tuple[float, ...]


@cache
def multistep(steps: int) -> Multistep:
    sigma = Polynomial(_SIGMA)
    series = (sigma * Polynomial([0, *(1 / np.arange(1, 6))])).cutdeg(5)
    series += Polynomial.basis(5) * _OFFSET / max(steps, _FEWEST_STEPS)
    difference = Polynomial([1, -1])
    a, s = series(difference).coef, sigma(difference).coef
    of_state = s[1:] / s[0] - a[1:] / a[0]
    return Multistep(float(a[0] / s[0]), tuple(of_state.tolist()), tuple((-s[1:] / s[0]).tolist()))
