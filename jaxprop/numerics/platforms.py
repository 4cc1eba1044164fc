"""The choice between the algorithms that suit a CPU, and those for a GPU or any other device."""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxprop.errors import require_name

GPU_ALGORITHMS_VARIABLE = "JAXPROP_GPU_ALGORITHMS"


def cpu_stands_in_for_gpu() -> bool:
    """Whether a CPU is asked to run a GPU's algorithms, so that they can be tested without one."""
    given = os.environ.get(GPU_ALGORITHMS_VARIABLE) or "0"
    require_name(f"value of {GPU_ALGORITHMS_VARIABLE}", given, ("0", "1"))
    return given == "1"


def is_set_up_for_cpu() -> bool:
    """Whether the default device runs a CPU's algorithms. Traced code uses `by_platform`."""
    return jax.default_backend() == "cpu" and not cpu_stands_in_for_gpu()


def by_platform(*arguments: Any, cpu: Callable[..., Any], gpu: Callable[..., Any]) -> Any:
    """One of the two functions of `arguments`. Both are traced, and only one is compiled."""
    if cpu_stands_in_for_gpu():
        return gpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=gpu)
