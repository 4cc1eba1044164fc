"""Batched tridiagonal solves, shared by all solvers.

A system is written in conductances g and row sums s, with rows first and any batch axes after:

    s[i] x[i] + g[i-1] (x[i] - x[i-1]) + g[i] (x[i] - x[i+1]) = rhs[i]

The last row's conductance leads to x = 0. Every algorithm carries the row sum instead of the
diagonal, so it never subtracts large conductances; that keeps stiff systems accurate in float32.
JAX's own `tridiagonal_solve` has looped over the batch on a GPU (jax-ml/jax#28544).
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxprop.numerics.platforms import by_platform

ALGORITHMS = ("auto", "thomas", "cyclic")
_SEGMENTS = 16
_SHORT = 8  # rows; so few are quicker written out than in a loop
_LONG = 18  # rows; on a CPU, a longer system is quicker reduced than swept


def shift(rows: Array, by: int, fill: float = 0.0) -> Array:
    """`rows` moved `by` places towards the end of the first axis (the start, if negative)."""
    padding = [(by, -by, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
    return lax.pad(rows, jnp.asarray(fill, rows.dtype), padding)


def _eliminate_row(inner: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
    """`inner` is what the earlier rows add to the row sum and the right-hand side of this one."""
    own_sum, own_conductance, own_rhs = row
    reduced, load = own_sum + inner[0], own_rhs + inner[1]
    inverse = 1 / (reduced + own_conductance)
    multiplier = own_conductance * inverse
    return (reduced * multiplier, load * multiplier), (load * inverse, multiplier, inverse)


def _eliminate(row_sum: Array, conductance: Array, rhs: Array) -> tuple[Array, Array, Array]:
    """Forward elimination to x[i] = offset[i] + multiplier[i] x[i+1]. Also gives 1 / pivot."""
    zero = jnp.zeros_like(rhs[0])
    return lax.scan(_eliminate_row, (zero, zero), (row_sum, conductance, rhs))[1]


def _recur(offset: Array, factor: Array, reverse: bool) -> Array:
    """x[i] = offset[i] + factor[i] × the x before it, starting from zero."""

    def row_step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[0] + row[1] * before
        return value, value

    return lax.scan(row_step, jnp.zeros_like(offset[0]), (offset, factor), reverse=reverse)[1]


def _thomas(row_sum: Array, conductance: Array, rhs: Array) -> Array:
    """The Thomas algorithm: the least arithmetic, but sequential."""
    if len(rhs) <= _SHORT:
        return _short_thomas(row_sum, conductance, rhs)
    offset, multiplier, _ = _eliminate(row_sum, conductance, rhs)
    return _recur(offset, multiplier, reverse=True)


def _short_thomas(row_sum: Array, conductance: Array, rhs: Array) -> Array:
    """`_thomas`, written out."""
    zero = jnp.zeros_like(rhs[0])
    inner, rows = (zero, zero), []
    for row in zip(row_sum, conductance, rhs, strict=True):
        inner, (offset, multiplier, _) = _eliminate_row(inner, row)
        rows.append((offset, multiplier))
    return _substituted_back(rows)


def _substituted_back(rows: list[tuple[Array, Array]]) -> Array:
    solution = [rows.pop()[0]]
    for offset, multiplier in reversed(rows):
        solution.append(offset + multiplier * solution[-1])
    return jnp.stack(solution[::-1])


def _partly_reduced(row_sum: Array, conductance: Array, rhs: Array) -> Array:
    """Cyclic reduction until the system is short, and then the Thomas algorithm.

    That is twice the arithmetic of `_thomas`, but a loop over many rows costs far more.
    """
    size = len(rhs)
    if size <= _LONG:
        return _thomas(row_sum, conductance, rhs)

    def in_pairs(rows: Array, fill: float) -> Array:
        # A row that fills the last pair is coupled to nothing, and stays at zero.
        padded = jnp.pad(rows, [(0, size % 2)] + [(0, 0)] * (rows.ndim - 1), constant_values=fill)
        return padded.reshape(-1, 2, *rows.shape[1:]).swapaxes(0, 1)

    row_sum, conductance = row_sum.at[-1].add(conductance[-1]), conductance.at[-1].set(0.0)
    (own_sum, kept_sum), (own_rhs, kept_rhs) = in_pairs(row_sum, 1.0), in_pairs(rhs, 0.0)
    outward, kept_conductance = in_pairs(conductance, 0.0)
    inward = shift(kept_conductance, 1)
    inverse = 1 / (own_sum + inward + outward)

    def folded_in(amount: Array) -> Array:
        """What each kept row takes over from the eliminated ones on both sides."""
        return outward * inverse * amount + shift(inward * inverse * amount, -1)

    solve_kept = _partly_reduced if len(kept_rhs) > _LONG else _short_thomas
    coupling = shift(inward * outward * inverse, -1)
    kept = solve_kept(kept_sum + folded_in(own_sum), coupling, kept_rhs + folded_in(own_rhs))
    own = (own_rhs + inward * shift(kept, 1) + outward * kept) * inverse
    return jnp.stack([own, kept], axis=1).reshape(-1, *rhs.shape[1:])[:size]


def _cyclic(row_sum: Array, conductance: Array, rhs: Array) -> Array:
    """Parallel cyclic reduction: log₂(rows) whole-array steps, with no loop over the rows."""
    row_sum = row_sum.at[-1].add(conductance[-1])
    above = conductance.at[-1].set(0.0)
    below = shift(above, 1)
    stride = 1
    while stride < len(rhs):
        diagonal = row_sum + below + above
        inner = below / shift(diagonal, stride, 1.0)
        outer = above / shift(diagonal, -stride, 1.0)
        row_sum = row_sum + inner * shift(row_sum, stride) + outer * shift(row_sum, -stride)
        rhs = rhs + inner * shift(rhs, stride) + outer * shift(rhs, -stride)
        below, above = inner * shift(below, stride), outer * shift(above, -stride)
        stride *= 2
    return rhs / row_sum


def solve(row_sum: Array, conductance: Array, rhs: Array, algorithm: str = "auto") -> Array:
    """Solve the system. All arrays have shape (rows, *batch).

    "auto" is the Thomas algorithm on a CPU, after reducing a long system, and parallel cyclic
    reduction elsewhere.
    """
    if algorithm == "auto":
        return by_platform(row_sum, conductance, rhs, cpu=_partly_reduced, gpu=_cyclic)
    return (_thomas if algorithm == "thomas" else _cyclic)(row_sum, conductance, rhs)


def solve_with_drift(column_sum: Array, outward: Array, inward: Array, rhs: Array) -> Array:
    """As `solve`, for the flux `outward`[i] x[i] − `inward`[i] x[i+1] from row i to the next.

    That is not symmetric, but conserves Σ s x, so the Thomas algorithm can carry column sums.
    """

    def eliminate(inner: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        own_sum, outward, inward, own_rhs = row
        reduced, load = own_sum + inner[0], own_rhs + inner[1]
        inverse = 1 / (reduced + outward)
        offset, multiplier = load * inverse, inward * inverse
        return (reduced * multiplier, outward * offset), (offset, multiplier)

    inner, rows = (jnp.zeros_like(rhs[0]),) * 2, (column_sum, outward, inward, rhs)
    if len(rhs) > _SHORT:
        offset, multiplier = lax.scan(eliminate, inner, rows)[1]
        return _recur(offset, multiplier, reverse=True)
    eliminated = []
    for row in zip(*rows, strict=True):
        inner, result = eliminate(inner, row)
        eliminated.append(result)
    return _substituted_back(eliminated)


def fold(rows: Array, fill: float = 0.0) -> Array:
    """Cut the first axis into segments that lie side by side: (rows in one, segments, ...)."""
    padding = [(0, -len(rows) % _SEGMENTS)] + [(0, 0)] * (rows.ndim - 1)
    padded = jnp.pad(rows, padding, constant_values=fill)
    return padded.reshape(_SEGMENTS, -1, *rows.shape[1:]).swapaxes(0, 1)


def unfold(folded: Array) -> Array:
    """Undo `fold`, but for its padding."""
    return folded.swapaxes(0, 1).reshape(-1, *folded.shape[2:])


def _folded_recurrence(factor: Array, reverse: bool) -> Callable[[Array], Array]:
    """`_recur` on folded rows. Segments are swept together, then joined by their end values."""
    first, last = (-1, 0) if reverse else (0, -1)
    homogeneous = _recur(jnp.zeros_like(factor).at[first].set(factor[first]), factor, reverse)

    def recur(offset: Array) -> Array:
        alone = _recur(offset, factor, reverse)
        ends = _recur(alone[last], homogeneous[last], reverse)
        return alone + homogeneous * shift(ends, -1 if reverse else 1)

    return recur


def factorise(
    row_sum: Array, conductance: Array, algorithm: str = "auto"
) -> Callable[[Array], Array]:
    """A solver for many right-hand sides of one long system. It takes and gives folded rows.

    A loop's overhead per row would otherwise cost more than the arithmetic.
    """
    # Padding rows are decoupled, so the last conductance moves into the row sum.
    row_sum = unfold(fold(row_sum.at[-1].add(conductance[-1]), fill=1.0))
    conductance = unfold(fold(conductance.at[-1].set(0.0)))

    def cyclic(rhs: Array) -> Array:
        return fold(_cyclic(row_sum, conductance, unfold(rhs)))

    if algorithm == "cyclic":
        return cyclic
    _, multiplier, inverse = _eliminate(row_sum, conductance, jnp.zeros_like(conductance))
    outward = _folded_recurrence(fold(shift(multiplier, 1)), reverse=False)
    inward, inverse = _folded_recurrence(fold(multiplier), reverse=True), fold(inverse)

    def thomas(rhs: Array) -> Array:
        return inward(outward(rhs) * inverse)

    if algorithm == "thomas":
        return thomas
    return lambda rhs: by_platform(rhs, cpu=thomas, gpu=cyclic)


def _unrolled_recurrence(offset: Array, factor: Array) -> Array:
    """`_recur`, as one operation."""
    rows = [offset[0]]
    for row in range(1, len(offset)):
        rows.append(offset[row] + factor[row] * rows[-1])
    # Without the barrier, XLA repeats the whole recurrence for every use of a row.
    return lax.optimization_barrier(jnp.stack(rows))


def _unrolled_pivots(row_sum: Array, conductance: Array) -> Array:
    """`_eliminate`'s 1 / pivot, without a loop."""
    rows, from_inside = [], jnp.zeros_like(row_sum[0])
    for own_sum, own_conductance in zip(row_sum, conductance, strict=True):
        reduced = own_sum + from_inside
        rows.append(1 / (reduced + own_conductance))
        from_inside = reduced * own_conductance * rows[-1]
    return lax.optimization_barrier(jnp.stack(rows))


def factorise_batch(row_sum: Array, conductance: Array, algorithm: str) -> Callable[[Array], Array]:
    """A solver for several right-hand sides of a batch of systems, shaped as for `solve`."""
    if algorithm == "cyclic" or len(row_sum) > _SHORT:
        return lambda rhs: solve(row_sum, conductance, rhs, algorithm)
    inverse = _unrolled_pivots(row_sum, conductance)
    multiplier = conductance * inverse

    def thomas(rhs: Array) -> Array:
        offset = _unrolled_recurrence(rhs, shift(multiplier, 1)) * inverse
        return _unrolled_recurrence(offset[::-1], multiplier[::-1])[::-1]

    if algorithm == "thomas":
        return thomas
    return partial(by_platform, cpu=thomas, gpu=partial(_cyclic, row_sum, conductance))
