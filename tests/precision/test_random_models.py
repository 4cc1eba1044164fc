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
# A CPU solves a batch of these row by row, as it does each alone.
COSTLY = ["splitting", "comoving", "energy grid", "gamma rays", "X-rays", "halo", "X-ray halo"]
COSTLY += ["Gaussian", "diffuse", "waves"]
COSTLY += ["diffusion angle", "birthplace", "moving density", "anisotropic halo", "smooth"]
# These add no further solver or observable.
VARIANTS = ["smooth", "slab", "ballistic", "birthplace", "moving density", "anisotropic halo"]
# For what lies beyond their modes or their grid; docs/troubleshooting.md.
MAY_BE_NAN = ("comoving", "birthplace", "moving density", "splitting", "anisotropic halo")
SLOW = pytest.mark.slow(optimise=False)


def is_finite(array):
    return np.isfinite(array).reshape(len(array), -1).all(axis=1)


@SLOW
@pytest.mark.parametrize("name", [name for name in CASES if name not in VARIANTS])
def test_each_solver_and_observable(name):
    # A batch of `LARGE_BATCH` bursts has its own algorithm.
    count = 3 if name in COSTLY else 200 if name == "burst" else LARGE_BATCH
    # In more parameters, a moving pulsar's gradient takes minutes to compile.
    wrt = ("r_star", "age", "transverse_velocity") if name == "comoving" else None
    check(name, Comparison(CASES[name], count, seed=0, wrt=wrt), also_alone=name not in COSTLY)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", COSTLY + [name for name in VARIANTS if name not in COSTLY])
def test_the_costly_cases_in_full(name):
    count = 4 if name in COSTLY else LARGE_BATCH
    check(name, Comparison(CASES[name], count, seed=0), also_alone=True)


def check(name, comparison, also_alone):
    with in_float32():
        results = [comparison.in_batch(), *([comparison.one_by_one()] if also_alone else [])]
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
    cases = [case for name, case in CASES.items() if name not in VARIANTS]
    public = [getattr(jp, name) for name in jp.__all__]
    observables = [each for each in public if ".observables." in each.__module__]
    assert {case.observable for case in cases} == set(observables)
    solvers = [each for each in public if isinstance(each, type) and issubclass(each, Solver)]
    chosen = [
        select_solver((case.options or {}).get("solver"), jp.Model().replace(**case.parts))
        for case in cases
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
        return jnp.stack(jax.jvp(case.of, (point,), (step,)))

    values, expected = case.weight * np.asarray(change(points, steps)).swapaxes(0, 1)
    with in_float32():
        found = case.weight * np.asarray(change(points, steps))[:, 1]
    error = np.abs(found - expected) / np.maximum(np.maximum(values, np.abs(expected)), 0.1)
    assert error.max() < GRADIENT_TOLERANCE
