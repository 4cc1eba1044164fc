"""`pytest.approx` for JAX values, with no absolute tolerance unless one is given.

Fluxes are far below pytest's default of 1e-12, which would make any comparison pass.
"""

import jax
import numpy as np
import pytest


def _on_host(value):
    return np.asarray(value, float) if np.ndim(value) else float(value)


def approx(expected, rel=None, abs=None):
    if abs is None:
        rel, abs = rel or 1e-6, 0
    return pytest.approx(jax.tree.map(_on_host, expected), rel=rel, abs=abs)
