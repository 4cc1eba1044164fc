"""Switches LLVM's optimisations on for a while; conftest.py says why they are off."""

from contextlib import contextmanager

import jax

SETTING = "jax_disable_most_optimizations"


@contextmanager
def optimising():
    before = jax.config.read(SETTING)
    jax.config.update(SETTING, False)
    try:
        yield
    finally:
        jax.config.update(SETTING, before)
