"""Helpers for work that is done a block of rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def map_rows(function: Callable[[Array], Any], size: int, block: int) -> Any:
    """`function` of the indices 0 to `size` − 1, taken at most `block` at a time."""
    if size <= block:
        return function(jnp.arange(size))
    blocks = -(-size // block)
    block = -(-size // blocks)
    # Repeating the last index fills the last block, which spares compiling a shorter one.
    rows = jnp.minimum(jnp.arange(blocks * block), size - 1).reshape(blocks, block)

    def joined(results: Array) -> Array:
        return results.reshape(rows.size, *results.shape[2:])[:size]

    return jax.tree.map(joined, lax.map(function, rows))


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Array) -> Array:
    """`flag`; under `vmap`, whether any is set. A `lax.cond` on it can still skip its work."""
    return flag


@any_in_batch.def_vmap
def _any_rule(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return any_in_batch(jnp.any(flags)), False
