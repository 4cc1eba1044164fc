"""Runs large batches in blocks that fit a CPU's cache or a GPU's memory.

The size of a piece of work is its `Solver.cost`.
"""

import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.errors import InputError
from jaxprop.numerics.platforms import by_platform

MEMORY_VARIABLE = "JAXPROP_DEVICE_MEMORY_GIB"
# What JAX takes of a T4. It stands in where code for a GPU is compiled without one.
_USUAL_MEMORY = 11 * 2**30
# The rest is for inputs and results, and for an estimate that is too low.
_MEMORY_FRACTION = 0.25
# 100 energies of the default solver. XLA hands larger arrays to its threads, which costs more
# than it gains.
_COST_IN_CACHE = 225_000


def device_memory() -> float:
    """The bytes that JAX may use on a GPU."""
    given = os.environ.get(MEMORY_VARIABLE)
    if given is None:
        return float(_reported_memory())
    try:
        gibibytes = float(given)
    except ValueError:
        gibibytes = 0.0
    if not 0 < gibibytes < 1e6:
        raise InputError(f"{MEMORY_VARIABLE} must be a positive number of GiB, not {given!r}")
    return gibibytes * 2**30


@cache
def _reported_memory() -> int:
    reports = [device.memory_stats() or {} for device in jax.local_devices()]
    least = min(report.get("bytes_limit", _USUAL_MEMORY) for report in reports)
    # In whole GiB, so that hosts with the same kind of GPU compile the same program.
    return least // 2**30 * 2**30 or least


def rows_in_cache(cost: float) -> int:
    """How many rows of this cost a CPU takes at once."""
    return max(1, int(_COST_IN_CACHE // max(cost, 1)))


def rows_in_memory(cost: float) -> int:
    """How many a GPU takes. A solve holds fewer values at once than its cost."""
    row_bytes = max(cost, 1) * jnp.result_type(float).itemsize
    return max(1, int(_MEMORY_FRACTION * device_memory() // row_bytes))


def equal_blocks(size: int, most: int, xp: Any = np) -> Any:
    """The indices 0 to `size` − 1, in rows of at most `most`, as an array of the module `xp`.

    Repeating the last index fills the last row, which spares compiling for a shorter one.
    """
    count = -(-size // most)
    return xp.minimum(xp.arange(count * -(-size // count)), size - 1).reshape(count, -1)


def map_rows(function: Callable[[Array], Any], size: int, block: int) -> Any:
    """`function` of the indices 0 to `size` − 1, taken at most `block` at a time."""
    if size <= block:
        return function(jnp.arange(size))
    rows = equal_blocks(size, block, jnp)

    def joined(results: Array) -> Array:
        return results.reshape(rows.size, *results.shape[2:])[:size]

    return jax.tree.map(joined, lax.map(function, rows))


def map_slices(function: Callable[[Any], Any], arrays: Any, block: int) -> Any:
    """`function(arrays)`, at most `block` rows at a time. Reverse mode holds one block's work."""

    def of_rows(rows: Array) -> Any:
        return function(jax.tree.map(lambda array: array[rows], arrays))

    size = len(jax.tree.leaves(arrays)[0])
    return function(arrays) if size <= block else map_rows(jax.checkpoint(of_rows), size, block)


@jax.custom_batching.custom_vmap
def max_in_batch(count: Array) -> Array:
    """`count`, or a flag; under `vmap`, the largest. A loop or a `lax.cond` on it needs no mask."""
    return count


@max_in_batch.def_vmap
def _max_rule(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return max_in_batch(jnp.max(counts, initial=counts.dtype.type(0))), False


_MIN_COLUMNS = 32  # in a block; shorter inner loops leave the vector units idle


def columnwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that treats the last axis of all its arrays as independent columns.

    `vmap` then adds columns instead of an axis, so the inner loops stay long and contiguous.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        def merged(array: Array, is_batched: bool) -> Array:
            array = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
            return _joined(array)

        def split(array: Array) -> Array:
            return _cut(array, size, arrays[0].shape[-1])

        results = jax.tree.map(split, wrapped(*map(merged, arrays, batched)))
        return results, jax.tree.map(lambda _: True, results)

    # JAX cannot reverse a `custom_vmap`, so derivatives take the plain function.
    differentiable = jax.custom_jvp(lambda *arrays: wrapped(*arrays))
    differentiable.defjvp(partial(jax.jvp, function))
    return differentiable


def in_column_blocks(function: Callable[..., Any], cost: int) -> Callable[..., Any]:
    """On a CPU, take as many columns at a time as fit the cache. `cost` is one column's."""

    def blocked_on_cpu(*arrays: Array) -> Any:
        size = arrays[0].shape[-1]
        blocks = -(-size // max(rows_in_cache(cost), _MIN_COLUMNS))
        if blocks <= 1:
            return function(*arrays)
        width = -(-size // blocks)

        def padded(array: Array) -> Array:
            return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -size % blocks)], mode="edge")

        def in_blocks(*arrays: Array) -> Any:
            pieces = [_cut(padded(array), blocks, width) for array in arrays]
            results = lax.map(lambda piece: function(*piece), pieces)
            return jax.tree.map(lambda result: _joined(result)[..., :size], results)

        return by_platform(*arrays, cpu=in_blocks, gpu=function)

    return blocked_on_cpu


def _cut(array: Array, blocks: int, width: int) -> Array:
    """From (..., blocks × width) to (blocks, ..., width)."""
    return jnp.moveaxis(array.reshape(*array.shape[:-1], blocks, width), -2, 0)


def _joined(array: Array) -> Array:
    """Undo `_cut`."""
    return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], len(array) * array.shape[-1])


LARGE_BATCH = 16


class Implementation(NamedTuple):
    """One way to compute a result, and its cost, which sizes the blocks."""

    function: Callable[..., Array]
    cost: int


class Implementations(NamedTuple):
    """A result by default, and by any ways that suit a CPU better."""

    default: Implementation
    on_cpu: Implementation | None = None
    in_cpu_batch: Implementation | None = None  # under a `vmap` of `LARGE_BATCH` rows or more
    footprint: int | None = None  # sizes a GPU's blocks, if the default's cost overstates it

    def in_plain_jax(self, *arrays: Array) -> Array:
        """The result, with no blocks."""
        if self.on_cpu is None and self.in_cpu_batch is None:
            return self.default.function(*arrays)
        alone = self.on_cpu or self.default

        def on_cpu(*arrays: Array) -> Array:
            if self.in_cpu_batch is None:
                return alone.function(*arrays)
            is_large = _batch_size(lax.stop_gradient(arrays)) >= LARGE_BATCH
            return lax.cond(is_large, self.in_cpu_batch.function, alone.function, *arrays)

        return by_platform(*arrays, cpu=on_cpu, gpu=self.default.function)


@jax.custom_batching.custom_vmap
def _batch_size(arrays: Any) -> Array:
    """The rows of all `vmap`s over any of `arrays`."""
    return jnp.array(1)


@_batch_size.def_vmap
def _size_rule(size: int, batched: list[Any], arrays: Any) -> tuple[Array, bool]:
    return size * _batch_size(arrays), False


def sum_of_needed(function: Callable[[Array], Array], items: Array, weights: Array) -> Array:
    """Σ `weights` × `function(item)` over 1-D `items`, with no work for a weight of 0 if that pays.

    One small problem leaves most of a GPU idle, so it takes all the items side by side.
    """
    term = jax.jit(function)  # traced once for all that follows

    def in_turn(items: Array, weights: Array) -> Array:
        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            item, weight = pair
            is_needed = max_in_batch(lax.stop_gradient(weight) != 0)
            return lax.cond(is_needed, lambda: total + weight * term(item), lambda: total), None

        return lax.scan(add, jnp.zeros_like(jax.eval_shape(term, items[0])), (items, weights))[0]

    def side_by_side(items: Array, weights: Array) -> Array:
        return jnp.sum(weights * jax.vmap(term, out_axes=-1)(items), axis=-1)

    def on_gpu(items: Array, weights: Array) -> Array:
        is_large = _batch_size(lax.stop_gradient((items, weights))) >= LARGE_BATCH
        return lax.cond(is_large, in_turn, side_by_side, items, weights)

    return by_platform(items, weights, cpu=in_turn, gpu=on_gpu)


def of_some_arguments(
    function: Callable[..., Any], arrays: Sequence[Any], positions: Sequence[int]
) -> Callable[..., Any]:
    """`function` of the arguments at `positions`, with the others taken from `arrays`."""

    def of_some(*some: Array) -> Any:
        given = dict(zip(positions, some, strict=True))
        return function(*(given.get(i, array) for i, array in enumerate(arrays)))

    return of_some
