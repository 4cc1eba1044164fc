"""Runs a spectrum or a halo through jaxprop's JAX primitive, or through plain JAX where that fails.

Both give the same numbers. The primitive also runs a `vmap` in blocks, which bounds its memory.
"""

import importlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.diagnostics import warn
from jaxprop.errors import require_name
from jaxprop.runtime.blocks import Implementation, Implementations

PLAIN_VARIABLE = "JAXPROP_PLAIN_JAX"
_WITHOUT = {
    "primitive": "a large vmap needs more memory",
    "isolation": "a mesh needs Auto axes, and shard_map needs check_vma=False",
}


def spectrum_in_blocks(
    function: Callable[[Any, Array], Array],
    model: Any,
    energy: Array,
    *,
    cost: int,
    on_cpu: Implementation | None = None,
    in_cpu_batch: Implementation | None = None,
    footprint: int | None = None,
    has_adjoint: bool = False,
) -> Array:
    """`function(model, energy)`, whose derivative at one energy must not depend on the others.

    `cost` is its `Solver.cost`. `on_cpu` is a way to the same result that suits a CPU better,
    and `in_cpu_batch` one that does so under a large `vmap`.
    `footprint` is how many values it holds at once, if that is far below its cost.
    `has_adjoint` says that further derivatives cost little.
    """
    leaves, structure = jax.tree.flatten(model)

    def flat(function: Callable[[Any, Array], Array], energy: Array, *leaves: Array) -> Array:
        return function(jax.tree.unflatten(structure, leaves), energy)

    arrays = [jnp.asarray(array) for array in (energy, *leaves)]
    given = Implementation(function, cost), on_cpu, in_cpu_batch
    ways = Implementations(*(w and w._replace(function=partial(flat, w.function)) for w in given))  # type: ignore[arg-type]
    ways = ways._replace(footprint=footprint)
    if not is_plain_jax_requested() and (primitive := working_primitive()):
        return primitive.bind(ways, has_adjoint, *arrays)
    return ways.in_plain_jax(*arrays)


def in_blocks(function: Callable[..., Array], *arguments: Any, cost: int) -> Array:
    """`function(*arguments)`, for pytrees on which it may depend in any way."""
    return spectrum_in_blocks(
        lambda given, _: function(*given), arguments, jnp.zeros(()), cost=cost
    )


def is_plain_jax_requested() -> bool:
    given = os.environ.get(PLAIN_VARIABLE) or "0"
    require_name(f"value of {PLAIN_VARIABLE}", given, ("0", "1"))
    return given == "1"


@cache
def working_primitive(module: str = "primitive") -> Any:
    """That module of `runtime`; or None, with a warning, if this version of JAX breaks it."""
    try:
        primitive = importlib.import_module(f"jaxprop.runtime.{module}")
        # A new thread is outside whatever the caller is tracing.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(primitive.self_test).result()
    except Exception as error:  # a changed interface can raise anything
        warn(
            f"A primitive of jaxprop fails with JAX {jax.__version__} ({error!r:.200}), so plain "
            f"JAX is used. The results are the same, but {_WITHOUT[module]}."
        )
        return None
    return primitive
