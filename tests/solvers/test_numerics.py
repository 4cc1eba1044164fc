"""Conservation, orders of convergence, and the building blocks."""

import runpy

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from approx import approx
from paths import ROOT
from scipy import linalg, special

import jaxprop as jp
from jaxprop.numerics import tridiagonal
from jaxprop.solvers.radial.finite_volumes import edge_moments, make_cells
from jaxprop.solvers.radial.time_stepping import integrate_in_time, multistep

pytestmark = pytest.mark.paper


def test_the_volumes_conserve_particles_to_rounding():
    rng = np.random.default_rng(0)
    edges = jnp.cumsum(10 ** rng.uniform(0, 2, (6, 4)), axis=0)
    spread = 10 ** rng.uniform(-1, 4, (6, 4)) * np.linspace(1, 3, 90)[:, None, None]
    state = integrate_in_time(8, "thomas", edges, jnp.asarray(spread), jnp.eye(90, 1) * jnp.ones(4))
    (inner, outer), cells = edge_moments(state), make_cells(edges)
    count = jnp.sum(cells.width * (cells.inner * inner + cells.outer * outer), axis=0)
    np.testing.assert_allclose(count, 1, rtol=1e-9)


@pytest.mark.parametrize("r_star", [10.0, 50.0, 150.0])
def test_the_density_holds_every_injected_particle(geminga, r_star):
    x, w = special.roots_sh_legendre(100)
    radius = np.concatenate([r_star * x, r_star * (2e4 / r_star) ** x])
    volume = (
        4
        * np.pi
        * radius**2
        * np.concatenate([r_star * w, np.log(2e4 / r_star) * radius[100:] * w])
    )
    count = jp.density(geminga.replace(r_star=r_star), 300.0, radius) @ volume * oracles.PC**3
    assert count == approx(oracles.burst_density(geminga, 300.0, 0, lambda *_: 1), rel=1e-4)


def errors_of(geminga, solvers):
    model = geminga.replace(delta_inner=0.5, r_star=110.0, distance=100.0, d_inner=1e28)
    truth = oracles.FLUX_PER_DENSITY * oracles.burst_density(model, 100.0, 100.0)
    return np.array([abs(jp.positron_flux(model, 100.0, solver=s) / truth - 1) for s in solvers])


def test_fifth_order_in_time(geminga):
    coarse, fine = errors_of(geminga, [jp.Characteristics(16, 8, steps) for steps in (64, 128)])
    assert np.log2(coarse / fine) > 4.5


@pytest.mark.slow(optimise=False)
def test_order_in_space_is_twice_the_degree(geminga):
    coarse, fine = errors_of(geminga, [jp.Characteristics(cells, 2, 200) for cells in (64, 128)])
    assert np.log2(coarse / fine) > 3.7


@pytest.mark.parametrize("steps", [16, 50, 100, 200, 100_000])
def test_time_stepping_damps_every_spurious_mode(steps):
    lead, of_state, of_prediction = multistep(steps)
    for decay in np.append(0, np.geomspace(1e-3, 1e9, 200)):
        recurrence = np.array(of_state) * lead / (lead + decay) + np.array(of_prediction)
        sizes = np.sort(np.abs(np.roots([1, *-recurrence])))
        assert sizes[-2] < 0.65
        assert sizes[-1] < max(np.exp(-0.95 * decay), 0.65) + 1e-12


def test_the_proof_accepts_our_formula_and_no_worse_one():
    proof = runpy.run_path(str(ROOT / "benchmarks" / "multistep_proof.py"))
    has_order, is_damped, limit = proof["has_order"], proof["is_damped"], proof["DAMPING"]
    (a, s), bdf5 = proof["formula"](50), proof["bdf5"]()
    assert (has_order(a, s, 50), is_damped(a, s, limit)) == (True, True)
    assert (has_order(*bdf5, 50), is_damped(*bdf5, limit)) == (True, False)
    assert not has_order(a, [*s[:-1], s[-1] + 1e-6], 50)
    for decay in (0, 1, 30):
        weights = [x + decay * y for x, y in zip(a, s, strict=True)]
        sizes = np.abs(np.roots(np.array(weights, float)))
        assert proof["roots_outside"](weights, limit * 3 / 4) == np.sum(sizes > limit * 3 / 4)


def random_chain(rows):
    rng = np.random.default_rng(rows)
    return (
        10 ** rng.uniform(-3, 0, (rows, 3)),
        10 ** rng.uniform(-2, 4, (rows, 3)),
        rng.uniform(0, 1, (rows, 3)),
    )


def lapack_solution(excess, link, rhs):
    def one(excess, link, rhs):
        below = np.append(0, link[:-1])
        return linalg.solve_banded((1, 1), [-below, excess + link + below, -link], rhs)

    return np.stack(
        [one(*columns) for columns in zip(excess.T, link.T, rhs.T, strict=True)], axis=1
    )


@pytest.mark.parametrize("algorithm", ["thomas", "cyclic", "auto"])
@pytest.mark.parametrize("rows", [1, 5, 37])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-5)])
def test_tridiagonal_solves_match_lapack(algorithm, rows, dtype, tolerance):
    chain = random_chain(rows)

    @jax.jit
    def both_ways(excess, link, rhs):
        folded = tridiagonal.factorise(excess, link, algorithm)(tridiagonal.fold(rhs))
        return tridiagonal.solve(excess, link, rhs, algorithm), tridiagonal.unfold(folded)[:rows]

    for solution in both_ways(*(array.astype(dtype) for array in chain)):
        np.testing.assert_allclose(solution, lapack_solution(*chain), rtol=tolerance)
