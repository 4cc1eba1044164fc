"""The paper's scheme."""

import io
import shutil
import subprocess

import jax
import numpy as np
import oracles
import pytest
from approx import approx
from paths import ROOT

import jaxprop as jp

pytestmark = pytest.mark.paper
ENERGY = np.array([30.0, 100.0, 300.0])
SMALL = jp.OperatorSplitting(dt=4e3, dr=2.0, r_max=3e3, max_steps=100)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.slow
def test_matches_the_c_program_on_its_nodes(geminga, tmp_path):
    source = ROOT / "benchmarks" / "paper_scheme.c"
    subprocess.run(["cc", "-O2", source, "-o", tmp_path / "scheme", "-lm"], check=True)
    printed, flux = np.loadtxt(io.BytesIO(subprocess.check_output(tmp_path / "scheme"))).T
    solver = jp.OperatorSplitting()
    nodes = solver.energy_nodes(geminga)[-61:][: len(flux)]
    np.testing.assert_allclose(nodes, printed, rtol=1e-6)
    np.testing.assert_allclose(jp.positron_flux(geminga, nodes, solver=solver), flux, rtol=1e-5)


def test_one_zone_matches_the_greens_function(geminga):
    model, radius = geminga.replace(diffusion=jp.OneZone("inner")), np.array([10.0, 30.0, 60.0])
    kernel = oracles.gaussian_kernel(oracles.d_inner)
    truth = [[oracles.burst_density(model, e, r, kernel) for r in radius] for e in ENERGY]
    solver = jp.OperatorSplitting(r_max=400.0, dr=0.5, energy_ratio=1.1)
    np.testing.assert_allclose(jp.density(model, ENERGY, radius, solver=solver), truth, rtol=1e-2)


def test_particle_number_does_not_depend_on_r_star(geminga):
    solver = jp.OperatorSplitting(dt=4e3, dr=2.0, r_max=600.0, outer_boundary="reflecting")
    radius, nodes = np.arange(2.0, 600.0, 2.0), np.asarray(solver.energy_nodes(geminga)[10:20:3])
    counts = jax.vmap(lambda r: jp.density(geminga.replace(r_star=r), nodes, radius, solver=solver))
    counts = counts(np.array([20.0, 50.7, 100.0])) @ (8 * np.pi * radius**2) * oracles.PC**3
    np.testing.assert_allclose(counts[1:], [counts[0]] * 2, rtol=1e-9)
    truth = [oracles.burst_density(geminga, e, 0, lambda *_: 1) for e in nodes]
    np.testing.assert_allclose(counts[0], truth, rtol=5e-3)


@pytest.mark.slow
def test_converges_to_the_default_solver_at_second_order(geminga):
    # A slower medium lets a small box hold everything; the energies are nodes of every grid.
    model = geminga.replace(r_star=48.0, d_outer=2e27, distance=240.0)
    # The order is that for smooth data: the step at e_max sends ripples down the energy grid.
    model = model.replace(spectrum=jp.ExponentialCutoff(1e3))
    energy = 5e5 / 1.44 ** np.arange(21, 24)
    truth = jp.positron_flux(model, energy, solver=jp.Characteristics.precise())
    solvers = [
        jp.OperatorSplitting(2e3 * k, 2.0 * k, 1200.0, 1.2**k, 100.0) for k in (1, 0.5, 0.25)
    ]
    errors = np.array(
        [abs(jp.positron_flux(model, energy, solver=s) / truth - 1).max() for s in solvers]
    )
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.25)
    assert errors[-1] < 2e-4


@pytest.mark.slow
def test_gradients_between_nodes_and_between_steps(geminga):
    def total(values, solver):
        return (ENERGY**3 * jp.positron_flux(geminga.replace(**values), ENERGY, solver=solver))[0]

    point = {"r_star": 50.7, "age": 341_234.0}
    both = jax.jit(jax.value_and_grad(total), static_argnums=1)
    derivatives, true_derivatives = both(point, SMALL)[1], both(point, None)[1]
    for name, value in point.items():
        low, high = (total(point | {name: value * (1 + h)}, SMALL) for h in (-1e-5, 1e-5))
        assert derivatives[name] == approx((high - low) / (2e-5 * value), rel=1e-5)
        assert derivatives[name] == approx(true_derivatives[name], rel=0.05)


@pytest.mark.slow(optimise=False)
def test_spin_down_and_smooth_profiles(geminga):
    model = geminga.replace(history=jp.SpinDown(), diffusion=jp.SmoothTransition(10.0))
    np.testing.assert_allclose(
        jp.positron_flux(model, ENERGY, solver=SMALL), jp.positron_flux(model, ENERGY), 2e-2
    )


@pytest.mark.slow
def test_cyclic_reduction_in_float32(geminga, float32):
    solvers = [
        jp.OperatorSplitting(4e3, 5.0, 2e3, tridiagonal=name) for name in ("thomas", "cyclic")
    ]
    thomas, cyclic = (jp.positron_flux(geminga, ENERGY, solver=solver) for solver in solvers)
    np.testing.assert_allclose(cyclic, thomas, rtol=3e-3)
    np.testing.assert_allclose(cyclic, jp.positron_flux(geminga, ENERGY), rtol=3e-2)


@pytest.mark.slow(optimise=False)
def test_what_lies_off_the_grid_is_covered_refused_or_nan(geminga):
    old, energy = geminga.replace(age=6e5), np.array([2.0, 100.0])
    np.testing.assert_allclose(
        jp.positron_flux(old, energy, solver=SMALL), jp.positron_flux(old, energy), 2e-2
    )
    traced = jax.jit(lambda model, energy: jp.positron_flux(model, energy, solver=SMALL))
    assert np.isnan(traced(old, energy)).all()
    np.testing.assert_array_equal(np.isnan(traced(geminga, energy)), [True, False])
    with pytest.raises(jp.InputError, match="r_max"):
        jp.positron_flux(geminga.replace(distance=5e3), energy, solver=SMALL)
