"""Functions that treat the last axis of all their arrays as independent columns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprop.batching.sizes import rows_in_cache

_FEWEST_COLUMNS = 32  # in a block; shorter inner loops leave the vector units idle


def columnwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """`vmap` then adds columns rather than an axis, so the inner loops stay long and contiguous."""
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

    def by_platform(*arrays: Array) -> Any:
        size = arrays[0].shape[-1]
        blocks = -(-size // max(rows_in_cache(cost), _FEWEST_COLUMNS))
        if blocks <= 1:
            return function(*arrays)
        width = -(-size // blocks)

        def padded(array: Array) -> Array:
            return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, -size % blocks)], mode="edge")

        def in_blocks(*arrays: Array) -> Any:
            pieces = [_cut(padded(array), blocks, width) for array in arrays]
            results = lax.map(lambda piece: function(*piece), pieces)
            return jax.tree.map(lambda result: _joined(result)[..., :size], results)

        return lax.platform_dependent(*arrays, cpu=in_blocks, default=function)

    return by_platform


def _cut(array: Array, blocks: int, width: int) -> Array:
    """From (..., blocks × width) to (blocks, ..., width)."""
    return jnp.moveaxis(array.reshape(*array.shape[:-1], blocks, width), -2, 0)


def _joined(array: Array) -> Array:
    """Undo `_cut`."""
    return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], len(array) * array.shape[-1])
