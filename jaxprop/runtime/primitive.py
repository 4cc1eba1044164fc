"""A JAX primitive for one model's spectrum or halo, which any nest of `jax.vmap` runs in blocks.

A `vmap` only records its axis on the primitive. The blocks are traced when the program is lowered,
and so only for the platform that will run them. With `custom_vmap` and `platform_dependent`,
every level traces every platform again, which for a population takes ten times as long.

Reverse mode would keep every time step of every model until the end. So derivatives are taken in
forward mode, block by block, and only the Jacobian is kept: one number per energy and parameter.
With many parameters, the derivative is a linear operation of its own, and so is its transpose.

Only this module and `isolation` extend JAX, by interfaces that may change; `spectra`
has the fallback.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxprop.numerics.linalg import value_and_derivatives
from jaxprop.numerics.platforms import cpu_stands_in_for_gpu
from jaxprop.runtime import blocks
from jaxprop.runtime.blocks import Implementation, Implementations

# The tangents of the arguments that have one, by their position.
Tangents = dict[int, Array]


# Without an adjoint, each derivative costs a solve. Beyond this many, reverse mode is better.
_MAX_FORWARD_DERIVATIVES = 4
# The memory of an adjoint's stored steps, over that of a plain solve.
_ADJOINT_MEMORY = 4
# The same for reverse mode through a scan, over that of forward mode.
_REVERSE_MEMORY = 6


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """A function of arrays, as a CPU and as any other device computes it."""

    on_cpu: Implementation
    in_cpu_batch: Implementation
    elsewhere: Implementation
    result: jax.ShapeDtypeStruct
    derivative: Callable[["Operation", tuple[Array, ...], Tangents], tuple[Array, Array]]
    jaxpr: Any  # the solve behind it, for `jax.make_jaxpr` to show
    first_tangent: int | None = None  # if it is a derivative, the position of that argument

    def __call__(self, *arrays: Array) -> Array:
        return _primitive.bind(*arrays, operation=self, axes=(), jaxpr=self.jaxpr)

    def transformed(
        self,
        transform: Callable[[Callable[..., Array]], Callable[..., Array]],
        shape: tuple[int, ...],
        cost_factor: int,
        memory_factor: int | None = None,
        first_tangent: int | None = None,
    ) -> "Operation":
        """With `transform` applied to each implementation, whose result then has this `shape`."""

        def of(plain: Implementation, factor: int) -> Implementation:
            return Implementation(transform(plain.function), factor * plain.cost)

        return replace(
            self,
            on_cpu=of(self.on_cpu, cost_factor),
            in_cpu_batch=of(self.in_cpu_batch, cost_factor),
            elsewhere=of(self.elsewhere, memory_factor or cost_factor),
            result=jax.ShapeDtypeStruct(shape, self.result.dtype),
            derivative=_linear_jvp,
            first_tangent=first_tangent,
        )


def bind(ways: Implementations, has_adjoint: bool, *arrays: Array) -> Array:
    """`ways.default.function(*arrays)`, or on a CPU that of the way that suits it."""
    jaxpr, result = jax.make_jaxpr(ways.default.function, return_shape=True)(*arrays)
    traced = Implementation(lambda *arrays: jaxpr_as_fun(jaxpr)(*arrays)[0], ways.default.cost)
    on_cpu, derivative = ways.on_cpu or traced, partial(_jvp_from_jacobian, has_adjoint)
    elsewhere = traced._replace(cost=ways.footprint or traced.cost)
    operation = Operation(on_cpu, ways.in_cpu_batch or on_cpu, elsewhere, result, derivative, jaxpr)
    return operation(*arrays)


def _jvp_from_jacobian(
    has_adjoint: bool, operation: Operation, primals: tuple[Array, ...], tangents: Tangents
) -> tuple[Array, Array]:
    """The first argument is the energy, on which the result depends element by element."""
    varied = list(tangents)
    are_scalars = all(jnp.ndim(primals[position]) == 0 for position in varied if position > 0)
    if not are_scalars or (len(varied) > _MAX_FORWARD_DERIVATIVES and not has_adjoint):
        return _linear_jvp(operation, primals, tangents)

    def with_jacobian(plain: Callable[..., Array]) -> Callable[..., Array]:
        def stacked(*arrays: Array) -> Array:
            function = blocks.of_some_arguments(plain, arrays, varied)
            point = {position: arrays[position] for position in varied}
            value, derivatives = value_and_derivatives(
                lambda x: function(*(x[position] for position in varied)), point
            )
            return jnp.stack([value, *(derivatives[position] for position in varied)])

        return stacked

    shape = (1 + len(varied), *operation.result.shape)
    memory = _ADJOINT_MEMORY + len(varied) // 4 if has_adjoint else 1 + len(varied)
    value, *derivatives = operation.transformed(with_jacobian, shape, 2, memory)(*primals)
    terms = [row * tangents[position] for row, position in zip(derivatives, varied, strict=True)]
    return value, sum(terms[1:], terms[0])


def _linear_jvp(
    operation: Operation, primals: tuple[Array, ...], tangents: Tangents
) -> tuple[Array, Array]:
    """JAX's own derivative, as a second operation. It solves for the value again."""
    varied, count = list(tangents), len(primals)

    def differentiated(plain: Callable[..., Array]) -> Callable[..., Array]:
        def tangent(*arrays: Array) -> Array:
            function = blocks.of_some_arguments(plain, arrays[:count], varied)
            return jax.jvp(function, tuple(arrays[i] for i in varied), arrays[count:])[1]

        return tangent

    linear = operation.transformed(differentiated, operation.result.shape, 2, first_tangent=count)
    return operation(*primals), linear(*primals, *tangents.values())


class _Axis(NamedTuple):
    """One `vmap`. Those arrays that have the axis hold it in front, the outermost first."""

    size: int
    in_array: tuple[bool, ...]


def _batch(
    arrays: Any, dims: Any, *, operation: Operation, axes: tuple[_Axis, ...], jaxpr: Any
) -> tuple[Array, int]:
    pairs = list(zip(arrays, dims, strict=True))
    size = next(array.shape[dim] for array, dim in pairs if dim is not None)
    axis = _Axis(size, tuple(dim is not None for dim in dims))
    moved = [array if dim is None else jnp.moveaxis(array, dim, 0) for array, dim in pairs]
    if (first := operation.first_tangent) is None or any(axis.in_array[:first]):
        return _primitive.bind(*moved, operation=operation, axes=(axis, *axes), jaxpr=jaxpr), 0
    # The directions of a Jacobian stay in one block, where they share the solve for the value.
    for k in np.flatnonzero(axis.in_array):
        moved[k] = jnp.moveaxis(moved[k], 0, sum(inner.in_array[k] for inner in axes))
    in_axes = tuple(0 if has_axis else None for has_axis in axis.in_array)
    shape = (size, *operation.result.shape)
    together = operation.transformed(
        partial(jax.vmap, in_axes=in_axes), shape, 1 + size // 2, first_tangent=first
    )
    return _primitive.bind(*moved, operation=together, axes=axes, jaxpr=jaxpr), len(axes)


def _transpose(
    cotangent: Any, *arguments: Any, operation: Operation, axes: tuple[_Axis, ...], jaxpr: Any
) -> list[Any]:
    """Each row gives the cotangents of all linear arguments, joined into one vector."""
    linear = [k for k, argument in enumerate(arguments) if ad.is_undefined_primal(argument)]
    known = [k for k in range(len(arguments)) if k not in linear]
    own_axes = {k: sum(axis.in_array[k] for axis in axes) for k in linear}
    of_row = [arguments[k].aval for k in linear]
    of_row = [
        jax.ShapeDtypeStruct(each.shape[own_axes[k] :], each.dtype)
        for k, each in zip(linear, of_row, strict=True)
    ]

    def transposed(plain: Callable[..., Array]) -> Callable[..., Array]:
        def joined(*arrays: Array) -> Array:
            given = dict(zip(known, arrays, strict=False))
            function = blocks.of_some_arguments(
                plain, [given.get(k) for k in range(len(arguments))], linear
            )
            parts = jax.linear_transpose(function, *of_row)(arrays[-1])
            return jnp.concatenate([jnp.ravel(part) for part in parts])

        return joined

    ends, sizes = np.cumsum([each.size for each in of_row]), tuple(axis.size for axis in axes)
    rows = _primitive.bind(
        *(arguments[k] for k in known),
        ad.instantiate_zeros(cotangent),
        operation=operation.transformed(transposed, (int(ends[-1]),), 1, _REVERSE_MEMORY),
        axes=tuple(_Axis(axis.size, (*(axis.in_array[k] for k in known), True)) for axis in axes),
        jaxpr=jaxpr,
    )
    results: list[Any] = [None] * len(arguments)
    for k, each, part in zip(linear, of_row, jnp.split(rows, ends[:-1], axis=-1), strict=True):
        shared = [index for index, axis in enumerate(axes) if not axis.in_array[k]]
        results[k] = jnp.sum(part.reshape(sizes + each.shape), shared).astype(each.dtype)
    return results


def _result(*_: Any, operation: Operation, axes: tuple[_Axis, ...], **__: Any) -> Any:
    sizes = tuple(axis.size for axis in axes)
    return jax.core.ShapedArray(sizes + operation.result.shape, operation.result.dtype)


def _differentiate(
    primals: tuple, tangents: tuple, *, operation: Operation, axes: tuple[_Axis, ...], **_: Any
) -> tuple[Array, Array]:
    nonzero = {position: t for position, t in enumerate(tangents) if type(t) is not ad.Zero}
    derivative = partial(operation.derivative, operation)
    for axis in reversed(axes):
        dims = tuple(0 if has_axis else None for has_axis in axis.in_array)
        derivative = jax.vmap(
            derivative, (dims, {position: dims[position] for position in nonzero})
        )
    return derivative(tuple(primals), nonzero)


def _run(
    *arrays: Array, is_cpu: bool, operation: Operation, axes: tuple[_Axis, ...], **_: Any
) -> Array:
    sizes, is_cpu = tuple(axis.size for axis in axes), is_cpu and not cpu_stands_in_for_gpu()
    on_cpu = operation.in_cpu_batch if math.prod(sizes) >= blocks.LARGE_BATCH else operation.on_cpu
    function, cost = on_cpu if is_cpu else operation.elsewhere
    if not axes:
        return function(*arrays).astype(operation.result.dtype)
    if 0 in sizes:
        return jnp.zeros(sizes + operation.result.shape, operation.result.dtype)

    def of_row(row: Array) -> Array:
        indices = list(zip(jnp.unravel_index(row, sizes), axes, strict=True))
        picks = [tuple(i for i, axis in indices if axis.in_array[k]) for k in range(len(arrays))]
        return function(*(array[pick] for array, pick in zip(arrays, picks, strict=True)))

    block = blocks.rows_in_cache(cost) if is_cpu else blocks.rows_in_memory(cost)
    if block == 1:
        # With a batch axis of length 1, jaxlib 0.10.2 gets the energy grid's gradient wrong in
        # float32 (jax-ml/jax#40412).
        results = lax.map(of_row, jnp.arange(math.prod(sizes)))
    else:
        results = blocks.map_rows(jax.vmap(of_row), math.prod(sizes), block)
    return results.reshape(sizes + operation.result.shape).astype(operation.result.dtype)


def _run_at_once(*arrays: Any, **params: Any) -> Array:
    return _run(*map(jnp.asarray, arrays), is_cpu=jax.default_backend() == "cpu", **params)


_primitive = Primitive("in_blocks")
_primitive.def_impl(_run_at_once)
_primitive.def_abstract_eval(_result)
# Newer JAX would ask to simplify `jaxpr`, which is only shown; `_run` is traced afresh.
_primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_run, is_cpu=False), False))
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_run, is_cpu=True), False), "cpu")


def self_test() -> None:
    """Raise if this JAX cannot batch, differentiate or lower the primitive. Nothing is compiled."""

    def total(factors: Array) -> Array:
        spectrum = partial(bind, Implementations(Implementation(lax.mul, 1)), False)
        return jax.vmap(spectrum)(factors, factors).sum()

    jax.jit(jax.value_and_grad(total)).lower(jax.ShapeDtypeStruct((2, 1), np.float32))
