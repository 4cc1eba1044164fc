"""A JAX primitive for one model's work, which any nest of `jax.vmap` runs in blocks.

A `vmap` only notes its axis on the primitive. The blocks are traced when the program is lowered,
and so only for the platform that will run them. With `custom_vmap` and `platform_dependent`,
every level traces every platform again, which for a population takes ten times as long.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jaxprop.batching.blocks import map_rows
from jaxprop.batching.sizes import rows_in_cache, rows_in_memory

# The tangents of the arguments that have one, by their place.
Tangents = dict[int, Array]


class Route(NamedTuple):
    function: Callable[..., Array]
    cost: int  # sizes the blocks; as `Solver.cost`


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """A function of arrays, as a CPU and as any other device computes it."""

    on_cpu: Route
    elsewhere: Route
    result: jax.ShapeDtypeStruct
    derivative: Callable[["Task", tuple[Array, ...], Tangents], tuple[Array, Array]]
    jaxpr: ClosedJaxpr  # the solve behind it, for `jax.make_jaxpr` to show

    def __call__(self, *arrays: Array) -> Array:
        return _primitive.bind(*arrays, task=self, axes=(), jaxpr=self.jaxpr)


class _Axis(NamedTuple):
    """One `vmap`. Those arrays that have the axis hold it in front, the outermost first."""

    size: int
    in_array: tuple[bool, ...]


def _batch(arrays: Any, dims: Any, *, axes: tuple[_Axis, ...], **params: Any) -> tuple[Array, int]:
    pairs = list(zip(arrays, dims, strict=True))
    size = next(array.shape[dim] for array, dim in pairs if dim is not None)
    axis = _Axis(size, tuple(dim is not None for dim in dims))
    moved = [array if dim is None else jnp.moveaxis(array, dim, 0) for array, dim in pairs]
    return _primitive.bind(*moved, axes=(axis, *axes), **params), 0


def _result(*_: Any, task: Task, axes: tuple[_Axis, ...], **__: Any) -> Any:
    sizes = tuple(axis.size for axis in axes)
    return jax.core.ShapedArray(sizes + task.result.shape, task.result.dtype)


def _differentiate(
    primals: tuple, tangents: tuple, *, task: Task, axes: tuple[_Axis, ...], **_: Any
) -> tuple[Array, Array]:
    moving = {place: t for place, t in enumerate(tangents) if type(t) is not ad.Zero}
    derivative = partial(task.derivative, task)
    for axis in reversed(axes):
        dims = tuple(0 if has_axis else None for has_axis in axis.in_array)
        derivative = jax.vmap(derivative, (dims, {place: dims[place] for place in moving}))
    return derivative(tuple(primals), moving)


def _run(*arrays: Array, is_cpu: bool, task: Task, axes: tuple[_Axis, ...], **_: Any) -> Array:
    function, cost = task.on_cpu if is_cpu else task.elsewhere
    if not axes:
        return function(*arrays).astype(task.result.dtype)
    sizes = tuple(axis.size for axis in axes)
    if 0 in sizes:
        return jnp.zeros(sizes + task.result.shape, task.result.dtype)

    def of_row(row: Array) -> Array:
        indices = list(zip(jnp.unravel_index(row, sizes), axes, strict=True))
        picks = [tuple(i for i, axis in indices if axis.in_array[k]) for k in range(len(arrays))]
        return function(*(array[pick] for array, pick in zip(arrays, picks, strict=True)))

    block = rows_in_cache(cost) if is_cpu else rows_in_memory(cost)
    results = map_rows(jax.vmap(of_row), math.prod(sizes), block)
    return results.reshape(sizes + task.result.shape).astype(task.result.dtype)


def _run_at_once(*arrays: Any, **params: Any) -> Array:
    return _run(*map(jnp.asarray, arrays), is_cpu=jax.default_backend() == "cpu", **params)


_primitive = Primitive("in_blocks")
_primitive.def_impl(_run_at_once)
_primitive.def_abstract_eval(_result)
# Newer JAX would ask to simplify `jaxpr`, which is only shown; `_run` is traced afresh.
_primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_run, is_cpu=False), False))
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_run, is_cpu=True), False), "cpu")
