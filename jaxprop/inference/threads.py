"""Runs independent descents or chains side by side. JAX releases the GIL while it computes."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp

from jaxprop.progress import Progress

_enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def side_by_side(
    jobs: Sequence[Callable[[Callable[[], None]], Any]], progress: Progress
) -> list[Any]:
    """Each `job(tick)`. `tick` advances `progress`, and ends the job after Ctrl-C."""
    x64, stopped = jnp.result_type(float) == jnp.float64, threading.Event()

    def tick() -> None:
        if stopped.is_set():
            raise CancelledError
        progress.advance()

    def run(job: Any) -> Any:
        # JAX's precision context belongs to a thread.
        with _enable_x64(x64):
            return job(tick)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
    try:
        return list(pool.map(run, jobs))
    finally:
        stopped.set()
        pool.shutdown(wait=False, cancel_futures=True)
