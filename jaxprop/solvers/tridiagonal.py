"""Batched tridiagonal solves, shared by both solvers.

A system is written as a chain of conductances, with rows first and any batch axes after:

    excess[i] x[i] + link[i-1] (x[i] - x[i-1]) + link[i] (x[i] - x[i+1]) = rhs[i]

The last row's link leads to x = 0. Both algorithms carry the excess itself rather than the
diagonal, so they never subtract large links; that keeps stiff systems accurate in float32.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

ALGORITHMS = ("auto", "thomas", "cyclic")
_SEGMENTS = 16
_SHORT = 8  # rows; so few are quicker written out than in a loop, on any platform
_LONG = 18  # rows; on a CPU, a longer chain is quicker halved than swept


def shift(rows: Array, by: int, fill: float = 0.0) -> Array:
    """`rows` moved `by` places towards the end of the first axis (the start, if negative)."""
    padding = [(by, -by, 0)] + [(0, 0, 0)] * (rows.ndim - 1)
    return lax.pad(rows, jnp.asarray(fill, rows.dtype), padding)


def _eliminate_row(inner: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
    """`inner` is the excess and the load that the rows before pass on to this one."""
    own_excess, own_link, own_rhs = row
    held, load = own_excess + inner[0], own_rhs + inner[1]
    inverse = 1 / (held + own_link)
    passed = own_link * inverse
    return (held * passed, load * passed), (load * inverse, passed, inverse)


def _eliminate(excess: Array, link: Array, rhs: Array) -> tuple[Array, Array, Array]:
    """The outward sweep: x[i] = offset[i] + passed[i] x[i+1]. Also gives 1 / pivot."""
    zero = jnp.zeros_like(rhs[0])
    return lax.scan(_eliminate_row, (zero, zero), (excess, link, rhs))[1]


def _recur(offset: Array, factor: Array, reverse: bool) -> Array:
    """x[i] = offset[i] + factor[i] × the x before it, starting from zero."""

    def row_step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value = row[0] + row[1] * before
        return value, value

    return lax.scan(row_step, jnp.zeros_like(offset[0]), (offset, factor), reverse=reverse)[1]


def _thomas(excess: Array, link: Array, rhs: Array) -> Array:
    """One sweep out and one back: the least arithmetic, but sequential."""
    if len(rhs) <= _SHORT:
        return _short_thomas(excess, link, rhs)
    offset, passed, _ = _eliminate(excess, link, rhs)
    return _recur(offset, passed, reverse=True)


def _short_thomas(excess: Array, link: Array, rhs: Array) -> Array:
    """`_thomas`, written out."""
    zero = jnp.zeros_like(rhs[0])
    inner, rows = (zero, zero), []
    for row in zip(excess, link, rhs, strict=True):
        inner, (offset, passed, _) = _eliminate_row(inner, row)
        rows.append((offset, passed))
    solution = [rows.pop()[0]]
    for offset, passed in reversed(rows):
        solution.append(offset + passed * solution[-1])
    return jnp.stack(solution[::-1])


def _halved(excess: Array, link: Array, rhs: Array) -> Array:
    """Eliminate every second row at once, until the chain is short.

    That is twice the arithmetic of `_thomas`, but a loop over a long chain costs far more.
    """
    size = len(rhs)
    if size <= _LONG:
        return _thomas(excess, link, rhs)

    def in_pairs(rows: Array, fill: float) -> Array:
        # A row that fills the last pair is linked to nothing, and stays at zero.
        padded = jnp.pad(rows, [(0, size % 2)] + [(0, 0)] * (rows.ndim - 1), constant_values=fill)
        return padded.reshape(-1, 2, *rows.shape[1:]).swapaxes(0, 1)

    excess, link = excess.at[-1].add(link[-1]), link.at[-1].set(0.0)
    (own_excess, kept_excess), (own_rhs, kept_rhs) = in_pairs(excess, 1.0), in_pairs(rhs, 0.0)
    outward, kept_link = in_pairs(link, 0.0)
    inward = shift(kept_link, 1)
    inverse = 1 / (own_excess + inward + outward)

    def passed_on(amount: Array) -> Array:
        """What each kept row takes over from the eliminated ones on both sides."""
        return outward * inverse * amount + shift(inward * inverse * amount, -1)

    solve_kept = _halved if len(kept_rhs) > _LONG else _short_thomas
    kept = solve_kept(
        kept_excess + passed_on(own_excess),
        shift(inward * outward * inverse, -1),
        kept_rhs + passed_on(own_rhs),
    )
    own = (own_rhs + inward * shift(kept, 1) + outward * kept) * inverse
    return jnp.stack([own, kept], axis=1).reshape(-1, *rhs.shape[1:])[:size]


def _cyclic(excess: Array, link: Array, rhs: Array) -> Array:
    """Parallel cyclic reduction: log₂(rows) whole-array steps, with no loop over the rows."""
    excess = excess.at[-1].add(link[-1])
    above = link.at[-1].set(0.0)
    below = shift(above, 1)
    stride = 1
    while stride < len(rhs):
        diagonal = excess + below + above
        inner = below / shift(diagonal, stride, 1.0)
        outer = above / shift(diagonal, -stride, 1.0)
        excess = excess + inner * shift(excess, stride) + outer * shift(excess, -stride)
        rhs = rhs + inner * shift(rhs, stride) + outer * shift(rhs, -stride)
        below, above = inner * shift(below, stride), outer * shift(above, -stride)
        stride *= 2
    return rhs / excess


def solve(excess: Array, link: Array, rhs: Array, algorithm: str = "auto") -> Array:
    """Solve the chain. All arrays have shape (rows, *batch).

    "auto" is Thomas on a CPU, after halving a long chain, and cyclic reduction elsewhere.
    """
    if algorithm == "auto":
        return lax.platform_dependent(excess, link, rhs, cpu=_halved, default=_cyclic)
    return (_thomas if algorithm == "thomas" else _cyclic)(excess, link, rhs)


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
    reach = _recur(jnp.zeros_like(factor).at[first].set(factor[first]), factor, reverse)

    def recur(offset: Array) -> Array:
        alone = _recur(offset, factor, reverse)
        ends = _recur(alone[last], reach[last], reverse)
        return alone + reach * shift(ends, -1 if reverse else 1)

    return recur


def factorise(excess: Array, link: Array, algorithm: str = "auto") -> Callable[[Array], Array]:
    """A solver for many right-hand sides of one long chain. It takes and gives folded rows.

    A loop's overhead per row would otherwise cost more than the arithmetic.
    """
    # Padding rows are cut off from the chain, so the last link becomes an excess.
    excess = unfold(fold(excess.at[-1].add(link[-1]), fill=1.0))
    link = unfold(fold(link.at[-1].set(0.0)))

    def cyclic(rhs: Array) -> Array:
        return fold(_cyclic(excess, link, unfold(rhs)))

    if algorithm == "cyclic":
        return cyclic
    _, passed, inverse = _eliminate(excess, link, jnp.zeros_like(link))
    outward = _folded_recurrence(fold(shift(passed, 1)), reverse=False)
    inward, inverse = _folded_recurrence(fold(passed), reverse=True), fold(inverse)

    def thomas(rhs: Array) -> Array:
        return inward(outward(rhs) * inverse)

    if algorithm == "thomas":
        return thomas
    return lambda rhs: lax.platform_dependent(rhs, cpu=thomas, default=cyclic)


def _unrolled_recurrence(offset: Array, factor: Array) -> Array:
    """`_recur`, as one operation."""
    rows = [offset[0]]
    for row in range(1, len(offset)):
        rows.append(offset[row] + factor[row] * rows[-1])
    # Without the barrier, XLA repeats the whole chain for every use of a row.
    return lax.optimization_barrier(jnp.stack(rows))


def _unrolled_pivots(excess: Array, link: Array) -> Array:
    """`_eliminate`'s 1 / pivot, without a loop."""
    rows, from_inside = [], jnp.zeros_like(excess[0])
    for own_excess, own_link in zip(excess, link, strict=True):
        held = own_excess + from_inside
        rows.append(1 / (held + own_link))
        from_inside = held * own_link * rows[-1]
    return lax.optimization_barrier(jnp.stack(rows))


def factorise_batch(excess: Array, link: Array, algorithm: str) -> Callable[[Array], Array]:
    """A solver for several right-hand sides of a batch of chains, shaped as for `solve`."""
    if algorithm == "cyclic" or len(excess) > _SHORT:
        return lambda rhs: solve(excess, link, rhs, algorithm)
    inverse = _unrolled_pivots(excess, link)
    passed = link * inverse

    def thomas(rhs: Array) -> Array:
        offset = _unrolled_recurrence(rhs, shift(passed, 1)) * inverse
        return _unrolled_recurrence(offset[::-1], passed[::-1])[::-1]

    return thomas
