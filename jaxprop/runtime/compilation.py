"""Two kinds of `jax.jit`: for functions that the host calls, and for those that a user transforms.

Most work spends far more time tracing and compiling than running. So both kinds are compiled with
less optimisation where JAX allows that.
"""

import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial, wraps
from typing import Any, Literal, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxprop.runtime.cache import before_cache_lookup
from jaxprop.runtime.spectra import is_plain_jax_requested, working_primitive
from jaxprop.typing import PyTree

jax.monitoring.register_event_listener(before_cache_lookup)

_Function = TypeVar("_Function", bound=Callable[..., Any])
Effort = Literal["least", "moderate", "most"]
_OLD_EMITTERS = ("xla_cpu_use_fusion_emitters", False)  # half the time to compile, nearly as quick
_OPTIONS: dict[Effort, list[tuple[str, Any]]] = {
    "least": [_OLD_EMITTERS, ("xla_backend_optimization_level", 0)],
    "moderate": [_OLD_EMITTERS, ("xla_backend_optimization_level", 2)],
    "most": [_OLD_EMITTERS],
}


def _compiler_options(effort: Effort) -> tuple[tuple[str, Any], ...]:
    """Those of the effort's options that this version of XLA knows. They are for a CPU."""
    if jax.default_backend() != "cpu" or jax.config.read("jax_disable_most_optimizations"):
        return ()
    return tuple(option for option in _OPTIONS[effort] if _is_known(*option))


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
        @cache
        def compiled(options: tuple[tuple[str, Any], ...] = ()) -> Callable[..., Any]:
            settings: Any = {"static_argnames": static_names, "compiler_options": dict(options)}
            return broadcasting(jax.jit(function, **settings))

        @wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            leaves = jax.tree.leaves((arguments, options))
            isolation = _isolation_for(leaves)
            if isolation is None:
                # Only the outermost `jit` may have compiler options.
                of_compiler = () if _is_tracing(leaves) else _compiler_options("most")
                return compiled(of_compiler)(*arguments, **options)
            given = inspect.signature(function).bind(*arguments, **options).arguments
            static = {name: given.pop(name) for name in static_names}
            return isolation.isolated_call(partial(compiled(), **static), given)

        return cast(_Function, call)

    return decorate


def _is_tracing(leaves: list[Any]) -> bool:
    """Under `jit`, even an operation on constants gives a tracer."""
    is_tracer = (isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return any(is_tracer) or isinstance(jnp.logical_not(np.False_), jax.core.Tracer)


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


# XLA compiles without the GIL, so Python can trace the next function meanwhile.
_COMPILERS = ThreadPoolExecutor(2, "jaxprop-compiler")
WAITING = threading.Event()  # set once Python has nothing left to trace, and waits for them


class HostFunction:
    """A compiled function of pytrees, whose keyword arguments are static. It cannot be traced."""

    def __init__(self, function: Callable[..., Any], effort: Effort) -> None:
        self.function, self.effort = function, effort
        self._programs: dict[Any, tuple[Future, Any]] = {}  # each with its result's types
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        leaves, compiled, _ = self._program(arguments, static)
        WAITING.set()
        return compiled.result()(*leaves)

    def prepare(self, *arguments: Any, **static: Any) -> Any:
        """Start to compile such a call in the background. The result has zeros for its values."""
        _, _, types = self._program(arguments, static)
        return jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), types)

    @broadcasting
    def _program(self, arguments: Any, static: dict[str, Any]) -> tuple[list[Any], Future, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        # A Python number is weakly typed, and would compile apart from an array.
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        types = tuple((leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves)
        options = _compiler_options(self.effort)
        key = (structure, types, frozenset(static.items()), jnp.result_type(float), options)

        def of_leaves(*leaves: jax.Array) -> PyTree:
            return self.function(*jax.tree.unflatten(structure, leaves), **static)

        of_leaves.__name__ = self.function.__name__
        with self._lock:
            if key not in self._programs:
                lowered = jax.jit(of_leaves).lower(*(jax.ShapeDtypeStruct(*t) for t in types))
                compiled = _COMPILERS.submit(lowered.compile, dict(options) or None)
                self._programs[key] = compiled, lowered.out_info
        return leaves, *self._programs[key]


def on_host(tree: Any) -> Any:
    """NumPy arrays in float64, whatever the device's precision."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)
