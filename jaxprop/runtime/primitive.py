"""A JAX primitive for one model's spectrum, which any nest of `jax.vmap` runs in blocks.

A `vmap` only records its axis on the primitive. The blocks are traced when the program is lowered,
and so only for the platform that will run them. With `custom_vmap` and `platform_dependent`,
every level traces every platform again, which for a population takes ten times as long.

Reverse mode would keep every time step of every model until the end. So derivatives are taken in
forward mode, block by block, and only the Jacobian is kept: one number per energy and parameter.

Only this module and `isolation` use JAX's internal interfaces; `spectra` has the fallback.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxprop.numerics.linalg import value_and_derivatives
from jaxprop.runtime.blocks import (
    Implementation,
    by_platform,
    map_rows,
    rows_in_cache,
    rows_in_memory,
)

# The tangents of the arguments that have one, by their position.
Tangents = dict[int, Array]


# Without an adjoint, each derivative costs a solve. Beyond this many, reverse mode is better.
_MAX_FORWARD_DERIVATIVES = 4
# The memory of an adjoint's stored steps, over that of a plain solve.
_ADJOINT_MEMORY = 6


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """A function of arrays, as a CPU and as any other device computes it."""

    on_cpu: Implementation
    elsewhere: Implementation
    result: jax.ShapeDtypeStruct
    derivative: Callable[["Operation", tuple[Array, ...], Tangents], tuple[Array, Array]]
    jaxpr: Any  # the solve behind it, for `jax.make_jaxpr` to show

    def __call__(self, *arrays: Array) -> Array:
        return _primitive.bind(*arrays, operation=self, axes=(), jaxpr=self.jaxpr)


def bind(
    on_cpu: Implementation | None, default: Implementation, has_adjoint: bool, *arrays: Array
) -> Array:
    """`default.function(*arrays)`, or on a CPU that of `on_cpu` if there is one."""
    jaxpr, result = jax.make_jaxpr(default.function, return_shape=True)(*arrays)
    traced = Implementation(lambda *arrays: jaxpr_as_fun(jaxpr)(*arrays)[0], default.cost)
    derivative = partial(_jvp_from_jacobian, has_adjoint)
    return Operation(on_cpu or traced, traced, result, derivative, jaxpr)(*arrays)


def _jvp_from_jacobian(
    has_adjoint: bool, operation: Operation, primals: tuple[Array, ...], tangents: Tangents
) -> tuple[Array, Array]:
    """The first argument is the energy, on which the result depends element by element."""
    varied = list(tangents)
    are_scalars = all(jnp.ndim(primals[position]) == 0 for position in varied if position > 0)
    if not are_scalars or (len(varied) > _MAX_FORWARD_DERIVATIVES and not has_adjoint):
        return _plain_jvp(operation, primals, tangents)

    def with_jacobian(plain: Implementation, factor: int) -> Implementation:
        def stacked(*arrays: Array) -> Array:
            function = _of_some_arguments(plain.function, arrays)
            point = {position: arrays[position] for position in varied}
            value, derivatives = value_and_derivatives(lambda x: (function(x), {}), point)
            return jnp.stack([value, *(derivatives[position] for position in varied)])

        return Implementation(stacked, factor * plain.cost)

    memory = len(varied) + (_ADJOINT_MEMORY if has_adjoint else 1)
    result = jax.ShapeDtypeStruct(
        (1 + len(varied), *operation.result.shape), operation.result.dtype
    )
    both = with_jacobian(operation.on_cpu, 2), with_jacobian(operation.elsewhere, memory)
    value, *derivatives = Operation(*both, result, _plain_jvp, operation.jaxpr)(*primals)
    terms = [row * tangents[position] for row, position in zip(derivatives, varied, strict=True)]
    return value, sum(terms[1:], terms[0])


def _plain_jvp(
    operation: Operation, primals: tuple[Array, ...], tangents: Tangents
) -> tuple[Array, Array]:
    """JAX's own derivative, without blocks."""
    function = _of_some_arguments(
        partial(by_platform, operation.on_cpu, operation.elsewhere), primals
    )
    return jax.jvp(function, ({position: primals[position] for position in tangents},), (tangents,))


def _of_some_arguments(
    function: Callable[..., Array], arrays: Sequence[Array]
) -> Callable[[Tangents], Array]:
    """`function` of a dict that replaces some of `arrays`, by their position."""
    return lambda some: function(*(some.get(i, array) for i, array in enumerate(arrays)))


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
    function, cost = operation.on_cpu if is_cpu else operation.elsewhere
    if not axes:
        return function(*arrays).astype(operation.result.dtype)
    sizes = tuple(axis.size for axis in axes)
    if 0 in sizes:
        return jnp.zeros(sizes + operation.result.shape, operation.result.dtype)

    def of_row(row: Array) -> Array:
        indices = list(zip(jnp.unravel_index(row, sizes), axes, strict=True))
        picks = [tuple(i for i, axis in indices if axis.in_array[k]) for k in range(len(arrays))]
        return function(*(array[pick] for array, pick in zip(arrays, picks, strict=True)))

    block = rows_in_cache(cost) if is_cpu else rows_in_memory(cost)
    results = map_rows(jax.vmap(of_row), math.prod(sizes), block)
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
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_run, is_cpu=False), False))
mlir.register_lowering(_primitive, mlir.lower_fun(partial(_run, is_cpu=True), False), "cpu")


def self_test() -> None:
    """Raise if this JAX cannot batch, differentiate or lower the primitive. Nothing is compiled."""

    def total(factors: Array) -> Array:
        spectrum = partial(bind, None, Implementation(lax.mul, 1), False)
        return jax.vmap(spectrum)(factors, factors).sum()

    jax.jit(jax.value_and_grad(total)).lower(jax.ShapeDtypeStruct((2,), np.float32))
