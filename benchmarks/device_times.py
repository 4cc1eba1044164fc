"""What device.py times."""

import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cases
import jax
import numpy as np
from timing import best_time

import jaxprop as jp

_CHI2, _CHI2_TOLERANCE = 27.00, 0.3  # of the default fit; docs/troubleshooting.md#precision


def _once(call: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def _fit() -> float:
    seconds, result = _once(jp.fit)
    if not (result.converged and abs(result.chi2 - _CHI2) < _CHI2_TOLERANCE):
        raise ArithmeticError(f"the default fit ended at chi2 = {result.chi2:.2f}, not {_CHI2}")
    return seconds


def _batch(count: int, with_gradient: bool) -> float:
    def summed(models: dict[str, jax.Array]) -> jax.Array:
        return cases.flux_at(models).sum()

    models = jax.device_put(cases.random_models(count))
    function = jax.vmap(jax.value_and_grad(summed) if with_gradient else cases.flux_at)
    call = partial(jax.jit(function).lower(models).compile(), models)
    seconds, result = _once(call)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
        raise ArithmeticError("some of the batch's values or gradients are not finite")
    return best_time(call) if seconds < 0.5 else seconds


class Work(NamedTuple):
    name: str
    seconds: Callable[[], float]
    spectra: int = 0  # in one call, where that compares with the C baseline
    like: str = ""  # smaller work of the same kind, which predicts its time
    is_quick: bool = False


_SMALL, _GRADIENTS = "10³ spectra", "10³ spectra with gradients"
# In the order of their memory, since a process knows only its highest so far.
WORK = {
    work.name: work
    for work in (
        Work("One spectrum", lambda: best_time(cases.spectrum()), 1, is_quick=True),
        Work("One spectrum with its gradient", lambda: best_time(cases.gradient()), 1),
        Work("The default fit, with compilation", _fit),
        Work("The default fit again", _fit),
        Work(_SMALL, partial(_batch, 1000, False), 1000, is_quick=True),
        Work(_GRADIENTS, partial(_batch, 1000, True), 1000),
        Work("10⁵ spectra", partial(_batch, 100_000, False), 100_000, _SMALL),
        Work("10⁵ spectra with gradients", partial(_batch, 100_000, True), 100_000, _GRADIENTS),
    )
}


def _peak_memory() -> float:
    """In GB: what JAX has used of a GPU, or on a CPU this whole process."""
    of_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    of_process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (of_device or of_process * (1 if sys.platform == "darwin" else 1024)) / 1e9


def measure(name: str) -> tuple[float, float]:
    """The seconds of one of `WORK`, and the peak memory so far in GB."""
    return WORK[name].seconds(), _peak_memory()
