"""Over the default bounds, a finite value has a finite gradient, and float32 matches float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from draws import CASES, Comparison
from effort import in_float32

import jaxprop as jp
from jaxprop.runtime.blocks import LARGE_BATCH
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver

VALUE_TOLERANCE, GRADIENT_TOLERANCE = 3e-3, 1e-2  # docs/numerics.md#accuracy
# How many models each case has. On a CPU, a batch of `LARGE_BATCH` has its own algorithm.
COSTLY = ["smooth", "splitting", "comoving", "birthplace", "moving density", "energy grid"]
COSTLY += ["gamma rays", "halo", "X-ray halo", "anisotropic halo", "diffusion angle"]
COUNTS = dict.fromkeys(CASES, LARGE_BATCH) | dict.fromkeys(COSTLY, 4) | {"burst": 200}
# For what lies beyond their modes or their grid; docs/troubleshooting.md.
MAY_BE_NAN = ("comoving", "birthplace", "moving density", "splitting", "anisotropic halo")
SLOW = pytest.mark.slow(optimise=False)


def is_finite(array):
    return np.isfinite(array).reshape(len(array), -1).all(axis=1)


@SLOW
@pytest.mark.parametrize("name", CASES)
def test_float32_agrees_with_float64_alone_and_in_a_batch(name):
    comparison = Comparison(CASES[name], COUNTS[name], seed=0)
    with in_float32():
        results = comparison.in_batch(), comparison.one_by_one()
    resolved = is_finite(comparison.expected.values)
    assert resolved.mean() >= (0.5 if name in MAY_BE_NAN else 1)
    for found in (comparison.expected, *results):
        np.testing.assert_array_equal(is_finite(found.values), resolved)
        assert np.isfinite([found.gradients[resolved], found.plain_gradients[resolved]]).all()
    for found in results:
        assert found.values.dtype == np.float32
        of_values, of_gradients = comparison.errors(found)
        assert of_values[resolved].max() < VALUE_TOLERANCE
        assert of_gradients[resolved].max() < GRADIENT_TOLERANCE


def test_the_cases_hold_every_observable_and_solver():
    public = [getattr(jp, name) for name in jp.__all__]
    observables = [each for each in public if ".observables." in each.__module__]
    assert {case.observable for case in CASES.values()} == set(observables)
    solvers = [each for each in public if isinstance(each, type) and issubclass(each, Solver)]
    chosen = [
        select_solver((case.options or {}).get("solver"), jp.Model().replace(**case.parts))
        for case in CASES.values()
    ]
    assert set(map(type, chosen)) >= set(solvers)


@SLOW
@pytest.mark.parametrize("name", ["burst", "spin-down"])
def test_forward_mode_too(name):
    case = CASES[name]
    points, steps = case.draws(LARGE_BATCH, seed=1)

    @jax.jit
    @jax.vmap
    def change(point, step):
        return np.asarray(case.weight) * jnp.stack(jax.jvp(case.of, (point,), (step,)))

    values, expected = np.asarray(change(points, steps)).swapaxes(0, 1)
    with in_float32():
        found = np.asarray(change(points, steps))[:, 1]
    error = np.abs(found - expected) / np.maximum(np.maximum(values, np.abs(expected)), 0.1)
    assert error.max() < GRADIENT_TOLERANCE
