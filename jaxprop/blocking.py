"""Keeps a large `jax.vmap` inside the CPU's cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

# Energies × models per block: wide enough to share among threads, small enough for the cache.
_BLOCK_WIDTH = 1200


def map_rows(function: Callable[[Array], Array], size: int, block: int) -> Array:
    """`function` of the indices 0 to `size` − 1, taken `block` at a time."""
    # Repeating the last index fills the last block, which spares compiling a shorter one.
    rows = jnp.minimum(jnp.arange(-(-size // block) * block), size - 1)
    results = lax.map(function, rows.reshape(-1, block))
    return results.reshape(-1, *results.shape[2:])[:size]


def _blocked(function: Callable[..., Array], width: int) -> Callable[..., Array]:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *leaves: Array) -> tuple[Array, bool]:
        whole = jax.vmap(function, in_axes=[0 if flag else None for flag in batched])
        block = max(1, _BLOCK_WIDTH // width)
        if size <= block:
            return _blocked(whole, width * max(size, 1))(*leaves), True

        def in_blocks(*leaves: Array) -> Array:
            def one(rows: Array) -> Array:
                pairs = zip(leaves, batched, strict=True)
                return whole(*(leaf[rows] if flag else leaf for leaf, flag in pairs))

            return map_rows(one, size, block)

        def by_platform(*leaves: Array) -> Array:
            return lax.platform_dependent(*leaves, cpu=in_blocks, default=whole)

        return _blocked(by_platform, width * size)(*leaves), True

    return wrapped


def call_in_blocks(function: Callable[..., Array], *arguments: Any, width: int) -> Array:
    """`function(*arguments)`; under `vmap` on a CPU, run a few of `width` columns at a time."""
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: Array) -> Array:
        return function(*jax.tree.unflatten(structure, leaves))

    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        # `custom_vmap` has no reverse mode, so derivatives go through the plain function.
        moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not SymbolicZero]

        def of_moving(*values: Array) -> Array:
            replaced = dict(zip(moving, values, strict=True))
            return flat(*(replaced.get(i, primal) for i, primal in enumerate(primals)))

        return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])

    wrapped = jax.custom_jvp(lambda *leaves: _blocked(flat, max(width, 1))(*leaves))
    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped(*leaves)


def columnwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Declare that `function` treats the last axis of all its arrays as independent columns.

    `vmap` then adds columns rather than an axis, so the inner loops stay long and contiguous.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        def merged(array: Array, is_batched: bool) -> Array:
            array = array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
            return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], size * array.shape[-1])

        result = wrapped(*map(merged, arrays, batched))
        columns = arrays[0].shape[-1]
        return jnp.moveaxis(result.reshape(*result.shape[:-1], size, columns), -2, 0), True

    return wrapped


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """`flag`; under `vmap`, whether any is set. A `lax.cond` on it can still skip its work."""
    return flag


@any_in_batch.def_vmap
def _any_rule(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flags)), False
