"""A spectrum and its derivatives, in blocks under `jax.vmap`.

Reverse mode would keep every time step of every model until the end. So a derivative is taken
forwards, block by block, and only the slopes are kept: one number per energy and parameter.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxprop.batching.task import Route, Tangents, Task

# Without an adjoint, each slope costs a solve. Beyond this many, reverse mode is worth its memory.
_MOST_SLOPES = 4
# The memory of an adjoint's stored steps, over that of a plain solve.
_ADJOINT_MEMORY = 6


def spectrum_in_blocks(
    function: Callable[[Any, Array], Array],
    model: Any,
    energy: Array,
    *,
    cost: int,
    on_cpu: Route | None = None,
    has_adjoint: bool = False,
) -> Array:
    """`function(model, energy)`, whose derivative at one energy must not depend on the others.

    `cost` is its `Solver.cost`. `on_cpu` is a way to the same result that suits a CPU better.
    `has_adjoint` says that further slopes cost little.
    """
    leaves, structure = jax.tree.flatten(model)

    def flat(function: Callable[[Any, Array], Array], energy: Array, *leaves: Array) -> Array:
        return function(jax.tree.unflatten(structure, leaves), energy)

    arrays = [jnp.asarray(array) for array in (energy, *leaves)]
    jaxpr, result = jax.make_jaxpr(partial(flat, function), return_shape=True)(*arrays)
    anywhere = Route(lambda *arrays: jaxpr_as_fun(jaxpr)(*arrays)[0], cost)
    on_cpu = Route(partial(flat, on_cpu.function), on_cpu.cost) if on_cpu else anywhere
    derivative = partial(_derivative_by_slopes, has_adjoint)
    return Task(on_cpu, anywhere, result, derivative, jaxpr)(*arrays)


def _derivative_by_slopes(
    has_adjoint: bool, task: Task, primals: tuple[Array, ...], tangents: Tangents
) -> tuple[Array, Array]:
    moving = list(tangents)
    are_numbers = all(jnp.ndim(primals[place]) == 0 for place in moving if place > 0)
    if not are_numbers or (len(moving) > _MOST_SLOPES and not has_adjoint):
        return _plain_derivative(task, primals, tangents)

    def with_slopes(route: Route, dearer: int) -> Route:
        return Route(partial(_with_slopes, route.function, moving), dearer * route.cost)

    memory = len(moving) + (_ADJOINT_MEMORY if has_adjoint else 1)
    result = jax.ShapeDtypeStruct((1 + len(moving), *task.result.shape), task.result.dtype)
    routes = with_slopes(task.on_cpu, 2), with_slopes(task.elsewhere, memory)
    value, *slopes = Task(*routes, result, _plain_derivative, task.jaxpr)(*primals)
    changes = [slope * tangents[place] for slope, place in zip(slopes, moving, strict=True)]
    return value, sum(changes[1:], changes[0])


def _plain_derivative(
    task: Task, primals: tuple[Array, ...], tangents: Tangents
) -> tuple[Array, Array]:
    """JAX's own, in one piece."""

    def by_platform(*arrays: Array) -> Array:
        return lax.platform_dependent(
            *arrays, cpu=task.on_cpu.function, default=task.elsewhere.function
        )

    return _jvp(by_platform, primals, tangents)


def _jvp(
    function: Callable[..., Array], primals: Sequence[Array], tangents: Tangents
) -> tuple[Array, Array]:
    """`jax.jvp`, with tangents for the arguments at some places only."""

    def of_moving(moving: Tangents) -> Array:
        return function(*(moving.get(place, primal) for place, primal in enumerate(primals)))

    return jax.jvp(of_moving, ({place: primals[place] for place in tangents},), (tangents,))


def _with_slopes(function: Callable[..., Array], moving: list[int], *primals: Array) -> Array:
    """The value, then its slope in each `moving` argument; shape (1 + moving, energies)."""

    def along(direction: Array) -> tuple[Array, Array]:
        steps = zip(moving, direction, strict=True)
        tangents = {place: jnp.full_like(primals[place], step) for place, step in steps}
        return _jvp(function, primals, tangents)

    if len(moving) == 1:  # `vmap` would double the time spent tracing
        return jnp.stack(along(jnp.ones(1)))
    value, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
    return jnp.concatenate([value[None], slopes])
