"""Two kinds of `jax.jit`: for functions that the host calls, and for those that a user transforms.

A fit spends far more time tracing and compiling than running. So the first kind is compiled with
less optimisation, and a command keeps its traces for the next run.
"""

import inspect
import threading
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, Literal, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxprop.runtime.cache import TRACES
from jaxprop.runtime.spectra import is_plain_jax_requested, working_primitive

_Function = TypeVar("_Function", bound=Callable[..., Any])
Effort = Literal["least", "moderate", "full"]
_OLD_EMITTERS = ("xla_cpu_use_fusion_emitters", False)  # a third less time to compile
_OPTIONS: dict[Effort, list[tuple[str, Any]]] = {
    "least": [_OLD_EMITTERS, ("xla_backend_optimization_level", 0)],
    "moderate": [_OLD_EMITTERS, ("xla_backend_optimization_level", 2)],
    "full": [],
}


@cache
def _compiler_options(effort: Effort) -> dict[str, Any]:
    """Those of the effort's options that this version of XLA knows. They are for a CPU."""
    if jax.default_backend() != "cpu":
        return {}
    return dict(option for option in _OPTIONS[effort] if _is_known(*option))


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def broadcasting(function: _Function) -> _Function:
    """Run `function` with NumPy's rule of rank promotion, whatever the caller has set."""

    @wraps(function)
    def allowed(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return cast(_Function, allowed)


def transformable(*static_names: str) -> Callable[[_Function], _Function]:
    """`jax.jit` that also works under a caller's sharding and rule of rank promotion."""

    def decorate(function: _Function) -> _Function:
        compiled = broadcasting(jax.jit(function, static_argnames=static_names))

        @wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            isolation = _isolation_for(jax.tree.leaves((arguments, options)))
            if isolation is None:
                return compiled(*arguments, **options)
            given = inspect.signature(function).bind(*arguments, **options).arguments
            static = {name: given.pop(name) for name in static_names}
            return isolation.isolated_call(partial(compiled, **static), given)

        return cast(_Function, call)

    return decorate


def _isolation_for(leaves: list[Any]) -> Any:
    """The module `isolation`, if a call with these arguments needs it and can have it."""
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    is_traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
    is_strict = is_traced and jax.numpy_rank_promotion.value != "allow"
    has_mesh = any(not jax.typeof(a).sharding.mesh.empty for a in arrays)
    if not (is_strict or has_mesh) or is_plain_jax_requested():
        return None
    isolation = working_primitive("isolation")
    return isolation if isolation and (is_strict or isolation.is_sharded(arrays)) else None


class HostFunction:
    """A compiled function of pytrees, whose keyword arguments are static. It cannot be traced."""

    def __init__(self, function: Callable[..., Any], effort: Effort) -> None:
        self.function, self.effort = function, effort
        self._compiled: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    @broadcasting
    def __call__(self, *arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        # A Python number is weakly typed, and would compile apart from an array.
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        types = tuple((leaf.shape, leaf.dtype.kind) for leaf in leaves)
        key = (structure, types, tuple(static.items()), jnp.result_type(float))
        with self._lock:
            if key not in self._compiled:
                of_leaves = TRACES.traced(self.function, structure, leaves, static)
                options = _compiler_options(self.effort)
                self._compiled[key] = jax.jit(of_leaves, compiler_options=options)
        return self._compiled[key](*leaves)


def on_host(tree: Any) -> Any:
    """NumPy arrays in float64, whatever the device's precision."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)
