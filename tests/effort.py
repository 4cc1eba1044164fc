"""Switches to other settings of JAX for a while; conftest.py says what the usual ones are."""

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


@contextmanager
def in_float32():
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)
