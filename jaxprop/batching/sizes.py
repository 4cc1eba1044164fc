"""How much work goes into one block. Work is counted in `Solver.cost`."""

import os
from functools import cache

import jax
import jax.numpy as jnp

from jaxprop.errors import InputError

MEMORY_VARIABLE = "JAXPROP_DEVICE_MEMORY_GIB"
# What JAX takes of a T4. It stands in where code for a GPU is compiled without one.
_USUAL_MEMORY = 11 * 2**30
# The rest is for inputs and results, and for an estimate that is too low.
_SHARE_OF_MEMORY = 0.25
# 100 energies of the default solver. XLA hands larger arrays to its threads, which costs more
# than it gains.
_COST_IN_CACHE = 225_000


def device_memory() -> float:
    """The bytes that JAX may use on a GPU."""
    given = os.environ.get(MEMORY_VARIABLE)
    if given is None:
        return float(_reported_memory())
    try:
        gibibytes = float(given)
    except ValueError:
        gibibytes = 0.0
    if not 0 < gibibytes < 1e6:
        raise InputError(f"{MEMORY_VARIABLE} must be a positive number of GiB, not {given!r}")
    return gibibytes * 2**30


@cache
def _reported_memory() -> int:
    reports = [device.memory_stats() or {} for device in jax.local_devices()]
    least = min(report.get("bytes_limit", _USUAL_MEMORY) for report in reports)
    # In whole GiB, so that hosts with the same kind of GPU compile the same program.
    return least // 2**30 * 2**30 or least


def rows_in_cache(cost: float) -> int:
    """How many rows of this cost a CPU takes at once."""
    return max(1, int(_COST_IN_CACHE // max(cost, 1)))


def rows_in_memory(cost: float) -> int:
    """How many a GPU takes. A solve holds fewer values at once than its cost."""
    row_bytes = max(cost, 1) * jnp.result_type(float).itemsize
    return max(1, int(_SHARE_OF_MEMORY * device_memory() // row_bytes))
