"""`jax.jit` for functions that the host calls, made to start quickly.

A fit's time goes into tracing and compiling, far more than into running. So these functions are
compiled with less effort, and their traces are kept beside JAX's cache of compiled code.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxprop.trace_cache import traced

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


class HostFunction:
    """A compiled function of pytrees, whose keyword arguments are static. It cannot be traced."""

    def __init__(self, function: Callable[..., Any], effort: Effort) -> None:
        self.function, self.effort = function, effort
        self._compiled: dict[Any, Callable[..., Any]] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        # A Python number is weakly typed, and would compile apart from an array.
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        types = tuple((leaf.shape, leaf.dtype.kind) for leaf in leaves)
        key = (structure, types, tuple(static.items()), jnp.result_type(float))
        with self._lock:
            if key not in self._compiled:
                of_leaves = traced(self.function, structure, leaves, static)
                options = _compiler_options(self.effort)
                self._compiled[key] = jax.jit(of_leaves, compiler_options=options)
        return self._compiled[key](*leaves)


def on_host(tree: Any) -> Any:
    """NumPy arrays in float64, whatever the device's precision."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)
