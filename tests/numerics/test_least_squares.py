"""Bounded least squares against SciPy, on the host and traced."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import optimize

from jaxprop.numerics.least_squares import HOST, TRACED, bounded_step, levenberg_marquardt


@pytest.mark.parametrize("backend", [HOST, TRACED], ids=["host", "traced"])
def test_the_bounded_step_is_the_constrained_minimum(backend):
    rng, step = np.random.default_rng(0), partial(bounded_step, backend=backend)
    step = jax.jit(step) if backend is TRACED else step
    for _ in range(200):
        # Strongly correlated columns make bounds enter the active set and leave it again.
        design = rng.normal(size=(8, 1)) + 0.2 * rng.normal(size=(8, 5))
        target, high = 3 * rng.normal(size=8), rng.uniform(0.1, 2, 5)
        low = -rng.uniform(0, 2, 5) * (rng.random(5) < 0.7)
        found, side = step(design.T @ design, -design.T @ target, low, high)
        expected = optimize.lsq_linear(design, target, (low, high), "bvls", tol=1e-14)
        np.testing.assert_allclose(found, expected.x, atol=1e-8)
        np.testing.assert_array_equal(side, expected.active_mask)


@pytest.mark.parametrize("backend", [HOST, TRACED], ids=["host", "traced"])
@pytest.mark.parametrize("highest", [0.5, np.inf])
def test_levenberg_marquardt_in_rosenbrocks_valley(backend, highest):
    def linearise(point):
        xp, (x, y) = backend.xp, point
        return xp.array([10 * (y - x**2), 1 - x]), xp.array([[-20 * x, 10], [-1, 0]])

    start, low, high = np.array([-1.2, 1.0]), np.full(2, -2.0), np.array([highest, 2.0])
    found, decrease = levenberg_marquardt(
        linearise, start, low, high, max_steps=100, tolerance=1e-12, backend=backend
    )
    x = min(highest, 1)
    np.testing.assert_allclose(
        [*found.point, found.chi2, decrease], [x, x**2, (1 - x) ** 2, 0], atol=1e-5
    )
