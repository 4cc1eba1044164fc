"""The scan over time: equal Crank–Nicolson steps, which are summed as a Laguerre series.

The equation ∂n/∂t = A n is linear, and A does not depend on time. So the response to a burst is
Σₖ aₖ exp(−pt) Lₖ(2pt), where the aₖ are, up to their sign, the states after k
Crank–Nicolson steps of Δt = 2/p (Weeks' method). The series has none of those steps'
dispersion or ringing, however stiff A is, and a history only changes its weights.

A step is implicit in radius and energy. Each energy element needs only those above it, so it runs
one step behind its upper neighbour, and one iteration of the scan advances all elements together.
Times are in units of the age.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.numerics import block_tridiagonal as blocks
from jaxprop.numerics.block_tridiagonal import apply, multiply, shift_rows
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.solvers.energy_grid.elements import POINTS, Cooling
from jaxprop.solvers.radial.finite_volumes import INNER, MOMENTS, OUTER, Cells, cell_modes
from jaxprop.typing import Number

_P_PER_STEP = 0.5
# The series converges only conditionally for stiff modes, so it is summed with an erfc window.
# These are its centre and its width, as fractions of the steps.
_WINDOW, _SHORTER_WINDOW = (0.66, 0.09), (0.5, 0.08)


def _kernels(steps: int, elapsed: np.ndarray) -> np.ndarray:
    """Each step's weight for bursts `elapsed` ago, by both windows; shape (2, steps, bursts)."""
    p = _P_PER_STEP * steps
    x = 2 * p * elapsed
    functions = [np.zeros_like(x), np.exp(-p * elapsed)]
    for k in range(steps - 1):
        functions.append(((2 * k + 1 - x) * functions[-1] - k * functions[-2]) / (k + 1))
    windows = [
        [math.erfc((k / steps - centre) / width) / 2 for k in range(steps)]
        for centre, width in (_WINDOW, _SHORTER_WINDOW)
    ]
    terms = np.array(windows)[..., None] * np.array(functions[1:])
    # The scan gives the differences of the aₖ, which have no cusp at the pulsar.
    return 2 * p * np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]


@cache
def _history_rule(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Times since the first release, and `_kernels` times their weights in a quadrature."""
    # The panels follow the zeros of the Lₖ, and shrink towards birth, where a rate peaks.
    uniform = 1 - np.linspace(1, 0, steps // 2 + 1)[1:] ** 2
    edges = np.concatenate([[0.0], uniform[0] * 3.0 ** np.arange(-14, 0), uniform])
    nodes, weights = gauss_rule(8)
    width = np.diff(edges)[:, None]
    time = (edges[:-1, None] + width * nodes).ravel()
    return time, _kernels(steps, 1 - time) * (width * weights).ravel()


class Series(NamedTuple):
    """The steps of a scan, and how they are summed."""

    time_unit: Number  # yr
    p: float
    weights: Array  # (2, steps): for the result, and for one from fewer steps that shows its error

    @classmethod
    def of(cls, model: Model, steps: int) -> Self:
        """For today's pairs."""
        p, age, history = _P_PER_STEP * steps, model.escape_age, model.history
        if history.is_continuous:
            time, kernels = _history_rule(steps)
            rate = age * history.rate(model.after_release(age * np.append(time, 1.0)), model.age)
            weights, today = product(kernels.copy(), rate[:-1]), rate[-1]
        else:
            weights, today = jnp.asarray(_kernels(steps, np.ones(1))[..., 0]), 0.0
        # The first step alone has a cusp, which must be exactly that of today's injection.
        return cls(age, p, weights.at[:, 0].set(today))

    @classmethod
    def steady(cls) -> Self:
        """For a constant source: one backward-Euler step of infinite length."""
        return cls(1.0, 0.0, jnp.ones((1, 1)))


def _implicit_step(
    degree: int, cells: Cells, operator: Array, coefficient: Array
) -> Callable[[Array, Array], Array]:
    """`finite_volumes.implicit_step`, with a matrix over an element's energies for each number.

    The result solves (`operator` − ∇·D∇) n = rhs in each element, given rhs and u at r = 0.
    `operator` is (points, points, cells, elements), and `coefficient` is D, in pc² per age.
    States are (degree + 1, points, cells, elements).
    """
    modes, identity = cell_modes(degree), blocks.identity_like(operator)
    r_in, r_out, width = (values[None] for values in cells)
    inner, outer, decay = (v[None, :, None, None] for v in (modes.inner, modes.outer, modes.decay))
    same, cross = modes.rest[0].tolist()

    # The modes stand between the blocks' axes and those of the cells.
    stiffness = decay * (coefficient / width**2)[:, None]
    inverse = blocks.invert(operator[:, :, None] + identity[:, :, None] * stiffness[None])
    relaxed = stiffness[:, None] * inverse
    same_matrix, cross_matrix = (
        multiply(rest * identity + jnp.sum((inner * other)[None] * relaxed, axis=2), operator)
        for rest, other in ((same, inner), (cross, outer))
    )
    a, b, w = r_in[None], r_out[None], width[None]
    coupling = identity * coefficient[None] / w - w * cross_matrix
    row_sum = b * w * (same_matrix * b + cross_matrix * a)
    row_sum += shift_rows(a * w * (same_matrix * a + cross_matrix * b), -1)
    solve = blocks.factorise(row_sum, shift_rows(a * b * coupling, -1))
    is_first = (np.arange(r_in.shape[1]) == 0)[None, :, None]

    def step(rhs: Array, centre: Array) -> Array:
        free = apply(inverse, rhs[:, MOMENTS])
        inner_moment = (
            same * rhs[:, INNER] + cross * rhs[:, OUTER] + jnp.sum(inner * stiffness * free, axis=1)
        )
        outer_moment = (
            cross * rhs[:, INNER] + same * rhs[:, OUTER] + jnp.sum(outer * stiffness * free, axis=1)
        )
        load = r_out * width * outer_moment + shift_rows(r_in * width * inner_moment, -1)
        load += is_first * r_out * apply(coupling[:, :, :1], centre)
        u_outer = r_out * solve(load)
        u_inner = jnp.concatenate([centre, u_outer[:, :-1]], axis=1)
        line = inner * u_inner[:, None] + outer * u_outer[:, None]
        moments = free + apply(inverse, stiffness * line)
        return jnp.concatenate([u_inner[:, None], u_outer[:, None], moments], axis=1)

    return step


def integrate_in_time(
    degree: int,
    cells: Cells,
    zone: Array,
    coefficient: Array,
    cooling: Cooling,
    source: Array,
    series: Series,
) -> Array:
    """Today's state by each row of the weights; (rows, points, degree + 1, cells, elements).

    `zone` is each cell's index among the zones of `cooling`, whose rates are per age. `coefficient`
    is D in pc² per age, (points, cells, elements). `source` is in particles per steradian.
    """
    count, (rows, steps) = source.shape[-1], series.weights.shape
    own, inflow = cooling.own[:, :, zone], cooling.inflow[:, None, zone]
    step = _implicit_step(degree, cells, series.p * blocks.identity_like(own) - own, coefficient)
    centre = (source / coefficient[:, 0])[:, None]
    empty = jnp.zeros((POINTS, degree + 1, *coefficient.shape[1:]), source.dtype)
    element = np.arange(count, dtype=np.int32)

    def advance(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        (amplitude, latest, higher, total), (iteration, weights) = carry, inputs
        entering = jnp.pad(latest[..., :-1], ((0, 0), (0, 0), (1, 0)))
        rhs = inflow * entering[None] - amplitude
        if higher is not None:
            # A ring buffer holds the steps that some element is still at.
            slot = (iteration - element) % count
            gain = product(cooling.scattering[slot], higher.reshape(count, count * POINTS, -1))
            rhs += jnp.moveaxis(gain[slot], 0, -1).reshape(rhs.shape)
        state = step(rhs, centre * (iteration == element)[None, None])
        if higher is not None:
            values = jnp.moveaxis(state, -1, 0).reshape(count, POINTS, -1)
            higher = higher.at[slot, element].set(
                values, unique_indices=True, mode="promise_in_bounds"
            )
        total += weights[:, None, None, None] * state[None]
        return (amplitude + 2 * series.p * state, state[-1], higher, total), None

    # Reverse mode keeps one state for each group of iterations, and repeats the rest.
    group = math.isqrt(steps + count)
    groups = -(-(steps + count - 1) // group)
    iterations = np.arange(groups * group, dtype=np.int32).reshape(groups, group)
    index = iterations[..., None] - element
    padded = jnp.pad(series.weights, ((0, 0), (0, 1)))
    weights = jnp.moveaxis(padded[:, np.where((index >= 0) & (index < steps), index, steps)], 0, 2)
    higher = None
    if cooling.scattering is not None:
        higher = jnp.zeros((count, count, POINTS, empty[0, ..., 0].size), source.dtype)
    start = (empty, empty[-1], higher, jnp.zeros((rows, *empty.shape), source.dtype))
    in_group = jax.checkpoint(
        lambda carry, inputs: lax.scan(advance, carry, inputs), prevent_cse=False
    )
    return lax.scan(in_group, start, (iterations, weights))[0][-1]
