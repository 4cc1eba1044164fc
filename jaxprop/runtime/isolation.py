"""A JAX primitive that hides a caller's mesh and rule of rank promotion from a function.

The solvers broadcast as NumPy does, and their loops know nothing of sharding. A context manager
cannot arrange that, since JAX traces custom rules later, when it differentiates, batches or lowers.
So each transformation of this primitive only wraps its function, which is traced on plain arrays.
A `vmap` along a sharded axis becomes a `shard_map`, in which each device solves its own models.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec, use_abstract_mesh

from jaxprop.runtime.blocks import of_some_arguments

Flat = Callable[..., Sequence[Array]]


def _varying_axes(array: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which it differs between devices."""
    array_type = jax.typeof(array)
    manual = getattr(array_type, "manual_axis_type", None)
    return array_type.vma if manual is None else manual.varying


def _explicit_mesh(arrays: Sequence[Any]) -> Any:
    """The mesh that their types name, or the context's, if it has explicit axes; else None."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def is_sharded(arrays: Sequence[Any]) -> bool:
    """Whether their types say how they lie on a mesh. Automatic sharding needs no care."""
    return _explicit_mesh(arrays) is not None or any(map(_varying_axes, arrays))


@contextmanager
def _plain_settings() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), use_abstract_mesh(AbstractMesh((), ())):
        yield


def _resharded(array: Array, mesh: Any, spec: PartitionSpec) -> Array:
    return jax.sharding.reshard(array, NamedSharding(mesh, spec))


def _alike(arrays: Sequence[Any]) -> list[Array]:
    """Whole on every device of an explicit mesh, and varying along the same manual axes."""
    arrays = [jnp.asarray(array) for array in arrays]
    mesh, varying = _explicit_mesh(arrays), frozenset().union(*map(_varying_axes, arrays))
    vary = partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else lax.pvary  # type: ignore[attr-defined]
    alike = []
    for array in arrays:
        if any(jax.typeof(array).sharding.spec):
            array = _resharded(array, mesh, PartitionSpec())
        missing = tuple(varying - _varying_axes(array))
        alike.append(vary(array, missing) if missing else array)
    return alike


def isolated_call(function: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    """`function(**arguments)`, for pytrees of arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    result_structures = []

    def flat(*leaves: Array) -> Sequence[Array]:
        results, of_results = jax.tree.flatten(function(**jax.tree.unflatten(structure, leaves)))
        result_structures.append(of_results)
        return results

    results = isolated(flat, *leaves)
    return jax.tree.unflatten(result_structures[0], results)


def isolated(function: Flat, *arrays: Any) -> list[Array]:
    """`function(*arrays)`, which gives a list of arrays."""
    alike = _alike(arrays)
    with _plain_settings():
        types = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in alike]
        results = jax.eval_shape(function, *types)
    shapes = tuple((result.shape, result.dtype) for result in results)
    return _primitive.bind(*alike, function=function, shapes=shapes)


def _result_types(*types: Any, function: Flat, shapes: Any) -> list[Any]:
    model = max(types, key=lambda each: not each.sharding.mesh.empty)
    whole = NamedSharding(model.sharding.mesh, PartitionSpec())
    return [
        model.update(shape=s, dtype=dtype, weak_type=False, sharding=whole) for s, dtype in shapes
    ]


def _run(*arrays: Array, function: Flat, shapes: Any) -> Sequence[Array]:
    with jax.numpy_rank_promotion("allow"):
        return function(*arrays)


def _lower(context: Any, *operands: Any, function: Flat, shapes: Any) -> Any:
    with _plain_settings():
        inputs = [jax.core.ShapedArray(each.shape, each.dtype) for each in context.avals_in]
        outputs = [jax.core.ShapedArray(*each) for each in shapes]
        plain = context.replace(avals_in=inputs, avals_out=outputs)
        return mlir.lower_fun(function, multiple_results=True)(plain, *operands)


def _batch(arrays: Any, dims: Any, *, function: Flat, shapes: Any) -> tuple[Any, list[int]]:
    axes = [None if dim is None else 0 for dim in dims]
    moved = [
        a if dim is None else jnp.moveaxis(a, dim, 0) for a, dim in zip(arrays, dims, strict=True)
    ]
    batched = partial(isolated, jax.vmap(function, tuple(axes)))
    specs = [jax.typeof(a).sharding.spec for a, axis in zip(moved, axes, strict=True) if axis == 0]
    if names := next((spec[0] for spec in specs if spec and spec[0]), None):
        mesh, split = _explicit_mesh(moved), PartitionSpec(names)
        in_specs = tuple(PartitionSpec() if axis is None else split for axis in axes)
        moved = [
            a if axis is None else _resharded(a, mesh, split)
            for a, axis in zip(moved, axes, strict=True)
        ]
        manual = set(names) if isinstance(names, tuple) else {names}
        batched = jax.shard_map(
            batched, mesh=mesh, in_specs=in_specs, out_specs=split, axis_names=manual
        )
    return batched(*moved), [0] * len(shapes)


def _differentiate(primals: Any, tangents: Any, *, function: Flat, shapes: Any) -> Any:
    varied, count = [i for i, t in enumerate(tangents) if type(t) is not ad.Zero], len(primals)

    def derivative(*arrays: Array) -> Sequence[Array]:
        point = tuple(arrays[i] for i in varied)
        of_varied = of_some_arguments(function, arrays[:count], varied)
        return jax.jvp(of_varied, point, arrays[count:])[1]

    values = _primitive.bind(*primals, function=function, shapes=shapes)
    return values, isolated(derivative, *primals, *(tangents[i] for i in varied))


def _transpose(cotangents: Any, *arguments: Any, function: Flat, shapes: Any) -> list[Any]:
    linear = [i for i, argument in enumerate(arguments) if ad.is_undefined_primal(argument)]
    known = [i for i in range(len(arguments)) if i not in linear]
    types = [jax.ShapeDtypeStruct(arguments[i].aval.shape, arguments[i].aval.dtype) for i in linear]

    def transposed(*arrays: Array) -> Sequence[Array]:
        values = dict(zip(known, arrays, strict=False))
        of_linear = of_some_arguments(
            function, [values.get(i) for i in range(len(arguments))], linear
        )
        return list(jax.linear_transpose(of_linear, *types)(list(arrays[len(known) :])))

    given = [arguments[i] for i in known] + list(map(ad.instantiate_zeros, cotangents))
    results = dict(zip(linear, isolated(transposed, *given), strict=True))
    return [results.get(i) for i in range(len(arguments))]


_primitive = Primitive("isolated")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(_result_types)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
mlir.register_lowering(_primitive, _lower)


def self_test() -> None:
    """Raise if this JAX cannot batch, differentiate or lower the primitive. Nothing is compiled."""

    def total(factors: Array) -> Array:
        return jax.vmap(partial(isolated, lambda x: [x * x]))(factors)[0].sum()

    jax.jit(jax.value_and_grad(total)).lower(jax.ShapeDtypeStruct((2,), np.float32))
