"""The nonlinear scan: pairs and waves together, on a grid of fixed energies.

Time steps are BDF2. A step takes D from the waves extrapolated in ln F, solves for the pairs, and
then moves ln F implicitly, which follows an exponential growth exactly. Cooling is an upwind
difference, so each energy needs only the higher ones. Each therefore runs one step behind the one
above it, and a turn of the scan is one batch of tridiagonal solves.

The pairs are held as Z = bN / ∫ Q dE, with the integral from E up. In a steady state without
diffusion that is the same at all energies, so the difference is then exact for any spectrum.
"""

import math
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.diffusion import outer_coefficient
from jaxprop.model.model import Model
from jaxprop.numerics.quadrature import gauss_rule, lagrange_stencil
from jaxprop.solvers import cooling
from jaxprop.solvers.waves.mesh import Mesh
from jaxprop.typing import Number

_E_FOLDS = 12.0  # of a cutoff, beyond which too few pairs are left to excite waves
_UPWIND = [5 / 3, -5 / 2, 1, -1 / 6]  # the mean of BDF2 and BDF3, which is still A-stable
_UPWIND_AT_TOP = [[0, 0, 0, 0], [1, -1, 0, 0], [3 / 2, -2, 1 / 2, 0]]
# ln(age / the time from which the steps grow). A burst excites waves within days.
_SPAN, _SPAN_OF_BURST = 15.0, 21.0
_LATE = 0.7  # today's steps in ln t are shorter than the mean by this fraction
_ABOVE_EDGE = 1.2  # the energies are densest here, where the cooling edge has just passed
_STRIDE = 4  # turns between two records of the waves; reverse mode too keeps only those
_NEGLIGIBLE = 1e-30


class Clock(NamedTuple):
    """The time since the first pairs left, as t = `first` (e^y − 1), with y concave in the step."""

    first: Number  # yr
    span: float  # today's y

    @classmethod
    def of(cls, model: Model) -> Self:
        span = _SPAN if model.history.is_continuous else _SPAN_OF_BURST
        return cls(model.escape_age / math.expm1(span), span)

    def ticks(self, progress: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """t over `first` as `progress` goes from 0 to 1, and its derivative."""
        y = self.span * progress * (1 + _LATE * (1 - progress))
        return np.expm1(y), np.exp(y) * self.span * (1 + _LATE * (1 - 2 * progress))

    def progress(self, time: Array) -> Array:
        y = jnp.log1p(jnp.maximum(time, 0) / self.first) / self.span
        return 2 * y / (1 + _LATE + jnp.sqrt((1 + _LATE) ** 2 - 4 * _LATE * y))


class Energies(NamedTuple):
    """Falling energies E = `centre` exp(sinh z), with equal steps in z from the spectrum's end."""

    centre: Array  # GeV
    top: Array  # z at the end, which has the position −1
    step: Array

    @classmethod
    def of(cls, model: Model, count: int) -> Self:
        top = model.e_max
        if model.spectrum.has_cutoff:
            top = jnp.minimum(model.spectrum.cutoff_energy(_E_FOLDS) + 10 * model.e_min, top)
        bottom, edge = cooling.cooled_energy(model, jnp.array([model.e_min, top]))
        low, high = jnp.arcsinh(jnp.log(jnp.array([bottom, top]) / (_ABOVE_EDGE * edge)))
        return cls(_ABOVE_EDGE * edge, high, (high - low) / count)

    def at(self, position: Number) -> tuple[Array, Array]:
        """E in GeV, and how far it falls in one step."""
        z = self.top - self.step * (position + 1)
        energy = self.centre * jnp.exp(jnp.sinh(z))
        return energy, energy * jnp.cosh(z) * self.step

    def position(self, energy: Array) -> Array:
        return (self.top - jnp.arcsinh(jnp.log(energy / self.centre))) / self.step - 1


class Waves(NamedTuple):
    """ln(F / F₀) = ln(D₂ / D) at all times, energies and places."""

    history: Array  # (records, energies, cells): energy j has its step n in the turn n + j
    energies: Energies
    clock: Clock
    steps: int

    def at(self, energy: Array, time: Array, points: int) -> Array:
        """For one shape of `energy` (GeV) and `time` (yr); with the cells along a new last axis.

        It is cubic in energy, and takes this many `points` in time.
        """
        records, count, cells = self.history.shape
        step, position = self.steps * self.clock.progress(time), self.energies.position(energy)
        columns, of_energy = lagrange_stencil(jnp.clip(position, 0, count - 1), 4, count)
        column = jnp.stack(columns)
        rows, of_time = lagrange_stencil((step + column) / _STRIDE, points, records)
        index = jnp.concatenate([row * count + column for row in rows])
        weights = jnp.concatenate([weight * jnp.stack(of_energy) for weight in of_time])
        nearby = self.history.reshape(-1, cells).at[index].get(mode="clip")
        terms = [weight[..., None] * values for weight, values in zip(weights, nearby, strict=True)]
        # No pairs lie beyond the grid's ends, so no waves do.
        is_driven = jnp.clip(position + 1, 0, 1) * jnp.clip(count - position, 0, 1)
        return sum(terms[1:], terms[0]) * is_driven[..., None]


def _log_injected_above(model: Model, grid: Energies, count: int) -> Array:
    """ln ∫ Q dE from each energy up."""
    nodes, weights = gauss_rule(4)
    energy, width = grid.at(np.arange(count)[:, None] - nodes)
    above = jnp.cumsum(jnp.sum(model.injected(energy) * width * weights, axis=1))
    return jnp.log(jnp.maximum(above, _NEGLIGIBLE))


def _steps(model: Model, clock: Clock, steps: int) -> tuple[Number, Number]:
    """For each step: BDF2's ⅔ Δt in units of `clock.first`, and the source, as a share of all.

    They go on a little beyond today, for the interpolation between records.
    """
    ticks, rate = clock.ticks(np.arange(1, steps + 2 * _STRIDE + 1) / steps)
    dt, time = (
        rate / (1.5 * steps),
        jnp.minimum(model.after_release(clock.first * ticks), model.age),
    )
    if model.history.is_continuous:
        return dt, dt * clock.first * model.history.rate(time, model.age)
    # With these two, BDF2 holds all of a burst from the first step on.
    return dt, jnp.pad(jnp.array([1, -1 / 3]), (0, len(dt) - 2))


def grow_waves(model: Model, mesh: Mesh, energies: int, steps: int) -> Waves:
    """Solve from the first release until today."""
    grid, clock, column = Energies.of(model, energies), Clock.of(model), np.arange(energies)
    energy, width = grid.at(column)
    loss, coefficient = model.loss_rate(energy), outer_coefficient(model, energy)
    diffusion: Any = model.diffusion
    growth, damping = diffusion.wave_rates(model, energy)
    # In logarithms, since a derivative of their ratio can overflow float32.
    log_above = _log_injected_above(model, grid, energies)
    log_injected = jnp.log(jnp.maximum(model.injected(energy), _NEGLIGIBLE))
    replacement = loss * jnp.exp(log_injected - log_above)  # bQ / ∫ Q dE, yr⁻¹
    growth *= jnp.exp(log_above - jnp.log(loss * model.age))
    upwind = np.transpose([*_UPWIND_AT_TOP, *[_UPWIND] * (energies - 3)]) * (loss / width)
    source = model.age * replacement * mesh.source

    # In full, so that reverse mode sums their derivatives once, and not in every step.
    full = partial(jnp.broadcast_to, shape=source.shape)
    rates = (coefficient, growth, damping, replacement + upwind[0], *upwind[1:])
    coefficient, growth, damping, outflow, *upwind = (full(clock.first * rate) for rate in rates)
    mesh = mesh.for_columns(energies)

    @jax.jit
    def advance(carry: tuple, dt: Array, released: Array) -> tuple:
        before, (waves, earlier) = carry
        higher = (jnp.pad(z[:, :-by], ((0, 0), (by, 0))) for by, z in enumerate(before, 1))
        inflow = -sum(weight * z for weight, z in zip(upwind, higher, strict=True))
        known = (4 * before[0] - before[1]) / 3 + dt * inflow + released * source
        guess = 2 * waves - earlier
        inverse_root = jnp.exp(-guess / 2)
        storage, slowing = 1 + dt * outflow, inverse_root**2
        pairs = mesh.implicit_step(storage, dt * coefficient * slowing, known)
        # One step of Newton's method, which cannot move ln F by more than about 2.
        gain = dt * (growth * mesh.gradient(pairs) + damping) * slowing
        lost = dt * damping / inverse_root
        new = guess + ((4 * waves - earlier) / 3 - guess + gain - lost) / (1 + gain + lost / 2)
        return (pairs, *before[:2]), (new, waves)

    @partial(jax.checkpoint, prevent_cse=False)
    def to_next_record(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        _, (waves, _) = carry
        for turn in zip(*inputs, strict=True):
            carry = advance(carry, *turn)
        return carry, waves.T

    def staggered(values: Array) -> Array:
        """(records, turns, energies). Before its first step and after its last, an energy rests."""
        turns = _STRIDE * (2 + (len(values) + energies) // _STRIDE)
        # Reading rows that are one place too long shifts each by one more place.
        rows = jnp.tile(jnp.pad(values, (0, turns + 1 - len(values))), energies)
        return rows[: energies * turns].reshape(energies, turns).T.reshape(-1, _STRIDE, energies)

    empty, inputs = jnp.zeros_like(source), tuple(map(staggered, _steps(model, clock, steps)))
    _, history = lax.scan(to_next_record, ((empty,) * 3, (empty,) * 2), inputs)
    return Waves(history, grid, clock, steps)
