"""`EnergyGrid` against a stored table, the default solver, conservation laws and a Monte Carlo."""

import csv
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import oracles_scattering
import pytest
from approx import approx
from jax import export
from marks import beyond_ci
from models import paper
from oracles import FLUX_PER_DENSITY, flux_error
from paths import DATA
from scipy import integrate

import jaxprop as jp
from jaxprop.model import radiation
from jaxprop.model.injection import History
from jaxprop.numerics import block_tridiagonal
from jaxprop.observables.galactic import source_table
from jaxprop.solvers import cooling
from jaxprop.solvers.energy_grid.elements import POINTS, Cooling, Elements
from jaxprop.solvers.select import select_solver

pytestmark = pytest.mark.paper
with (DATA / "energy_grid.csv").open() as stream:
    CASES = {
        k: list(rows) for k, rows in itertools.groupby(csv.DictReader(stream), lambda r: r["case"])
    }
GRID, PRECISE = jp.EnergyGrid(), jp.Characteristics.precise()
DISCRETE = paper(r_star=64.4, losses=jp.DiscreteCompton())
SPIN_DOWN = paper(r_star=60.0, history=jp.SpinDown(), losses=jp.KleinNishina())
# Ten energies everywhere, so that each kind of model compiles once.
ENERGY = np.geomspace(5, 5000, 10)
slow = pytest.mark.slow

total_pairs = jax.jit(
    lambda model, energy, solver: solver.total_pairs(model, energy), static_argnums=2
)
traced_flux = jax.jit(jp.positron_flux)


def pairs_per_gev(model, energy, solver=GRID):
    return np.sum(total_pairs(model, energy, solver), axis=0) * oracles.PC**3


def reference(case):
    first = CASES[case][0]
    model = paper(**{name: float(first[name]) for name in list(first)[4:15]})
    model = model.replace(
        losses=jp.DiscreteCompton() if first["losses"] == "discrete" else jp.KleinNishina()
    )
    if first["b_inner"] != first["b_field"]:
        model = model.replace(b_inner=float(first["b_inner"]))
    if first["tau0"]:
        model = model.replace(history=jp.SpinDown(float(first["tau0"])))
    columns = ("energy", "flux", "pairs")
    return model, *(np.array([float(row[c]) for row in CASES[case]]) for c in columns)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "case", [c if c == "burst-discrete" else pytest.param(c, marks=slow) for c in CASES]
)
def test_the_stored_fluxes(case):
    model, energy, flux, _ = reference(case)
    assert flux_error(jp.positron_flux(model, energy), flux, energy).max() < 3e-3


@slow
@pytest.mark.parametrize("case", CASES)
def test_the_stored_pairs_and_the_precise_setting(case):
    model, energy, flux, pairs = reference(case)
    np.testing.assert_allclose(pairs_per_gev(model, energy), pairs, rtol=1e-2)
    error = flux_error(jp.positron_flux(model, energy, solver=PRECISE), flux, energy)
    # In the burst's far tail, the table itself is good to only 2.2e-3.
    is_converged = (case != "burst-discrete") | (energy < 1500)
    assert error[is_converged].max() < 2e-3
    assert error.max() < 2e-3 + 2.2e-3


def random_models(base, seed, count):
    values = oracles.random_parameters(seed, count, equal_deltas=False)
    return [base.replace(**{k: column[i] for k, column in values.items()}) for i in range(count)]


@slow
@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown()])
def test_the_continuous_limit_is_right_or_is_nan(history):
    energy, unresolved = np.geomspace(5, 5000, 100), []
    for model in random_models(paper(history=history, losses=jp.KleinNishina()), 3, 24):
        truth = np.asarray(jp.positron_flux(model, energy, solver=PRECISE))
        flux = np.asarray(traced_flux(model.replace(b_inner=model.b_field), energy))
        unresolved.append(np.isnan(flux))
        assert flux_error(flux, truth, energy)[~unresolved[-1]].max() < 2e-2
        edge = cooling.cooled_energy(model, np.asarray(model.e_max))
        assert history.is_continuous or not flux[energy > edge].any()
    assert np.mean(unresolved) < 0.03


@slow
@pytest.mark.parametrize("history", [jp.Burst(), jp.SpinDown()])
def test_both_effects_converge_in_random_models(history):
    rng, finer = np.random.default_rng(0), jp.EnergyGrid(48, 170, 12, 7)
    for model in random_models(DISCRETE.replace(history=history), 4, 12):
        model = model.replace(b_inner=10 ** rng.uniform(-0.5, 1))
        truth = np.asarray(
            jax.jit(jp.positron_flux, static_argnames="solver")(model, ENERGY, solver=finer)
        )
        assert flux_error(traced_flux(model, ENERGY), truth, ENERGY).max() < 1e-2


class Flare(History):
    def rate(self, time, age):
        return 3 * (1 - time / age) ** 2 / age


VARIANTS = {
    "cutoff": {"spectrum": jp.ExponentialCutoff(2e3), "spectral_index": 1.5},
    "break": {"spectrum": jp.BrokenPowerLaw(200.0, 1.2), "history": jp.Burst()},
    "e_min": {"e_min": 60.0},
    "wide": {"e_min": 0.1, "e_max": 1e8},
    "own history": {"history": Flare()},
    "late burst": {"history": jp.Burst(), "release_time": 1e5},
    "late spin-down": {"release_time": 5e4},
    "one zone": {"diffusion": jp.OneZone()},
    "shells": {"diffusion": jp.MultiZone((90.0, 400.0), (28.5, 29.5), (0.3, 0.4))},
    "smooth": {"diffusion": jp.SmoothTransition(10.0)},
    "slab": {"galaxy": jp.Slab(1e3), "distance": 600.0},
    "inside": {"distance": 100.0, "r_star": 130.0},
}


@slow(optimise=False)
@pytest.mark.parametrize("name", VARIANTS)
def test_every_part_in_the_continuous_limit(name):
    model, energy = SPIN_DOWN.replace(**VARIANTS[name]), np.array([10.0, 80, 150, 300, 600, 5e3])
    flux = jp.positron_flux(model.replace(b_inner=3.0), energy)
    assert flux_error(flux, np.asarray(jp.positron_flux(model, energy)), energy).max() < 5e-3


@slow
def test_a_large_zone_has_its_own_field_alone():
    slow_everywhere = SPIN_DOWN.replace(diffusion=jp.OneZone("inner"), distance=100.0)
    energy = np.array([100.0, 300, 600, 1e4])
    truth = jp.positron_flux(slow_everywhere.replace(b_field=1.0), energy)
    inside = slow_everywhere.replace(b_inner=1.0, b_field=9.0, r_star=600.0)
    np.testing.assert_allclose(jp.positron_flux(inside, energy), truth, rtol=2e-3)


@slow(optimise=False)
@pytest.mark.parametrize("history", [jp.Burst(), beyond_ci(jp.SpinDown())])
def test_density_dipole_and_disc_in_the_continuous_limit(history):
    model = SPIN_DOWN.replace(history=history, **{"edot": 3e34} if history.is_continuous else {})
    same, energy = model.replace(b_inner=3.0), np.array([20.0, 500, 1e4, 1e5])
    radius = [0.0, 1.0, 10.0, 59.0, 61.0, 250.0, 1000.0]
    truth = np.asarray(jp.density(model, energy, radius))
    for found, row in zip(jp.density(same, energy, radius), truth, strict=True):
        np.testing.assert_allclose(found, row, rtol=3e-3, atol=1e-6 * row[1])
    if history.is_continuous:
        for galaxy in (jp.Unbounded(), jp.Slab(1e3)):
            pair = [m.replace(galaxy=galaxy) for m in (same, model)]
            np.testing.assert_allclose(*(jp.disc_flux(m, energy[:3]) for m in pair), rtol=5e-3)
            found, truth = (jp.dipole(m, energy[:3]) for m in pair)
            error = np.linalg.norm(found - truth, axis=1) / np.linalg.norm(truth, axis=1)
            assert error.max() < 5e-3


@slow
def test_the_disc_is_the_sum_over_single_pulsars():
    """With constant injection, a pulsar far older than its pairs is the sum over all ages."""

    class Constant(jp.parts.History):
        def rate(self, time, age):
            return jnp.ones_like(time) / age

    model, energy = DISCRETE.replace(b_inner=1.0, age=3e7), np.array([300.0, 1e3, 3e3])
    radius = np.geomspace(300, 2e4, 200)
    density = jp.density(model.replace(history=Constant()), energy, radius, solver=PRECISE)
    column = integrate.trapezoid(2 * np.pi * radius**2 * density, np.log(radius))
    expected = FLUX_PER_DENSITY * column * 20e-12 * model.age
    np.testing.assert_allclose(jp.disc_flux(model, energy, 20, 300, "uniform"), expected, rtol=3e-3)


@pytest.mark.parametrize("temperature", [2.7, 5e3, 1e5])
def test_the_jumps_add_up_to_the_mean_losses(temperature):
    """∫ dE (the rate of jumps from E′ to below E) is the mean loss rate at E′."""
    log_ratio = np.geomspace(1e-13, 40, 1500)
    for first in (1.0, 1e3, 1e6):
        energy = first * np.exp(-log_ratio)
        rate = jax.jit(radiation.jump_rate)(energy, log_ratio, temperature, 1.0)
        mean = paper(
            b_field=0,
            photon_temperature=[temperature],
            photon_density=[1.0],
            losses=jp.KleinNishina(),
        )
        loss = integrate.trapezoid(rate * energy * log_ratio, np.log(log_ratio))
        assert loss == approx(mean.loss_rate(first), rel=3e-4)


def spectrum_nodes(model):
    """Energies, and the weights of dE, in which the solution's polynomials are exact."""
    elements = jax.jit(Elements.of, static_argnums=1)(model, GRID.elements)
    x = elements.upper[:, None] - elements.width[:, None] * oracles.NODES
    return np.exp(x).ravel(), (np.exp(x) * elements.width[:, None] * oracles.WEIGHTS).ravel()


@slow
def test_pairs_and_energy_are_conserved():
    model = DISCRETE.replace(b_inner=8.0, e_min=30.0, history=jp.SpinDown(1e5), spectral_index=1.8)
    energy, weights = spectrum_nodes(model)
    zones = np.asarray(total_pairs(model, energy, GRID)) * oracles.PC**3
    total = model.efficiency * 10**model.log10_energy * oracles.GEV_PER_ERG
    number = total * 0.2 / -0.8 * (5e5**-0.8 - 30**-0.8) / (5e5**0.2 - 30**0.2)
    assert weights @ zones.sum(0) == approx(number, rel=1e-3)

    # The pairs' energy changes by the injected power, less what they radiate.
    def content(age):
        held = model.replace(edot=model.edot).replace(
            energy=10**model.log10_energy * (age / (age + 1e5)) / (model.age / (model.age + 1e5)),
            age=age,
        )
        nodes, own_weights = spectrum_nodes(held)
        return (own_weights * nodes) @ pairs_per_gev(held, nodes)

    change = (content(1.01 * model.age) - content(0.99 * model.age)) / (0.02 * model.age)
    injected = model.efficiency * model.edot * oracles.GEV_PER_ERG * oracles.YEAR
    fields = (model.replace(b_field=b, b_inner=None) for b in (8.0, 3.0))
    radiated = sum(weights @ (m.loss_rate(energy) * n) for m, n in zip(fields, zones, strict=True))
    assert injected - change == approx(radiated, rel=2e-3)


@slow
def test_against_a_monte_carlo():
    """In one zone, each particle's position is a Gaussian whose width follows from its history."""
    model, rng, count = (
        DISCRETE.replace(diffusion=jp.OneZone(), distance=1500.0),
        np.random.default_rng(0),
        400_000,
    )
    span = np.log(model.e_max / 300)
    born = 300 * np.exp(span * (np.arange(count) + 0.5) / count)
    weight = oracles.injected(model, born) * born * span / count
    today, d_integral = oracles_scattering.followed(rng, model, born)
    kernel = np.exp(-(1500**2) / (4 * d_integral)) / (4 * np.pi * d_integral * oracles.PC**2) ** 1.5
    edges = np.array([300.0, 500, 800, 1000, 1200, 1400, 1700])
    energy = edges[:-1, None] + np.diff(edges)[:, None] * oracles.NODES
    solved = (
        (weight, pairs_per_gev(model, energy.ravel()).reshape(energy.shape)),
        (weight * kernel, jp.positron_flux(model, energy) / FLUX_PER_DENSITY),
    )
    for weights, spectrum in solved:
        drawn, variance = (np.histogram(today, edges, weights=weights**k)[0] for k in (1, 2))
        assert np.all(np.sqrt(variance) < 0.02 * drawn)
        assert np.all(
            np.abs(np.diff(edges) * (spectrum @ oracles.WEIGHTS) - drawn) < 3 * np.sqrt(variance)
        )


@slow
@pytest.mark.parametrize(
    "model", [DISCRETE.replace(b_inner=1.0), beyond_ci(SPIN_DOWN.replace(b_inner=8.0))]
)
def test_derivatives_against_finite_differences(model):
    point = {name: model.parameters()[name] for name in ("r_star", "b_inner", "efficiency")}
    flux = jax.jit(lambda values: ENERGY**3 * jp.positron_flux(model.replace(**values), ENERGY))
    derivatives = jax.jit(jax.jacrev(flux))(point)
    # So many derivatives are taken in reverse mode, through the scan.
    of_all = jax.jit(jax.grad(lambda m: jnp.sum(ENERGY**3 * jp.positron_flux(m, ENERGY))))(model)
    for name, value in point.items():
        above, below = (flux(point | {name: value * (1 + step)}) for step in (1e-4, -1e-4))
        np.testing.assert_allclose(value * derivatives[name], (above - below) / 2e-4, atol=1e-4)
        assert getattr(of_all, name) == approx(derivatives[name].sum(), rel=1e-6)
    assert np.all(np.isfinite(jax.tree.leaves(of_all)))


@slow
def test_the_pairs_are_proportional_to_the_efficiency_down_to_0():
    def pairs(efficiency):
        return GRID.total_pairs(SPIN_DOWN.replace(b_inner=8.0, efficiency=efficiency), ENERGY)

    with_derivative = jax.jit(lambda efficiency: jax.jvp(pairs, (efficiency,), (1.0,)))
    (none, derivative), (some, _) = with_derivative(0.0), with_derivative(0.3)
    assert not np.any(none)
    assert np.all(some.sum(axis=0) > 0)
    np.testing.assert_allclose(0.3 * derivative, some, rtol=1e-9)


@slow
def test_float32(float32):
    for case in ("burst-discrete", "spin-down-both"):
        model, energy, flux, _ = reference(case)
        assert flux_error(jp.positron_flux(model, energy), flux, energy).max() < 3e-3
    gradient = jax.jit(jax.grad(lambda m: 1e6 * jp.positron_flux(m, 100.0)))(model)
    assert np.all(np.isfinite(jax.tree.leaves(gradient)))
    assert gradient.b_inner < 0


@slow(optimise=False)
def test_beside_a_sharp_edge_the_flux_is_right_or_nan_and_above_it_zero():
    model, energy = jp.Model(r_star=64.0), np.array([100, 1000, 1150, 1250, 1320, 1340, 1500.0])
    truth = np.asarray(jp.positron_flux(model, energy, solver=PRECISE))
    with pytest.warns(UserWarning, match="of 7 values are NaN"):
        flux = np.asarray(jp.positron_flux(model.replace(b_inner=3.0), energy))
    assert np.isfinite(flux[:4]).all()
    assert np.nanmax(flux_error(flux, truth, energy)) < 2e-2
    assert list(flux[-2:]) == list(truth[-2:]) == [0, 0]


@pytest.mark.slow(optimise=False)
def test_it_lowers_for_cuda_as_a_scan_with_no_call_to_the_host(float32):
    def total(values):
        return jp.positron_flux(DISCRETE.replace(**values), ENERGY).sum()

    text = export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(
        {"b_inner": 1.0}
    ).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


def test_the_choice_of_solver(geminga):
    assert select_solver(None, geminga) == jp.Characteristics()
    with warnings.catch_warnings(action="error"):
        for model in (DISCRETE, geminga.replace(b_inner=1.0)):
            assert select_solver(None, model) == select_solver(jp.Characteristics(), model) == GRID
            assert select_solver(PRECISE, model) == jp.EnergyGrid.precise()
    with pytest.warns(UserWarning, match="EnergyGrid takes its place"):
        select_solver(jp.Characteristics(cells=6), DISCRETE)
    with pytest.raises(jp.InputError, match="b_inner is solved only for a pulsar at rest"):
        geminga.replace(b_inner=1.0, motion=jp.Moving(100.0))
    with pytest.raises(jp.InputError, match=r"DiscreteCompton .* not for Superdiffusion"):
        DISCRETE.replace(diffusion=jp.Superdiffusion())
    with pytest.raises(jp.InputError, match="b_inner and photon_density"):
        geminga.replace(b_inner=0.0, photon_density=[0, 0, 0, 0])


def test_block_tridiagonal_solves():
    rng, size = np.random.default_rng(0), 3
    for rows in (1, 6):
        row_sum, conductance = np.eye(size)[..., None, None] * 4 + rng.random(
            (2, size, size, rows, 2)
        )
        rhs = rng.normal(size=(size, rows, 2))
        x = jax.jit(lambda *a: block_tridiagonal.factorise(*a[:2])(a[2]))(row_sum, conductance, rhs)
        current = np.einsum("ijrb,jrb->irb", conductance, -np.diff(x, axis=1, append=0))
        balance = np.einsum("ijrb,jrb->irb", row_sum, x) + np.diff(current, axis=1, prepend=0)
        np.testing.assert_allclose(balance, rhs, atol=1e-12)


@slow(optimise=False)
def test_the_mean_losses_are_good_to_one_percent_for_secondaries():
    """Each eigenfunction of the slab is a steady problem in energy alone."""
    table, energy, fluxes = source_table(None), np.geomspace(6, 1e4, 12), []
    for losses in (jp.KleinNishina(), jp.DiscreteCompton()):
        model = paper(losses=losses, e_max=table[0, -1], galaxy=jp.Slab())
        elements = Elements.steady(model, 32, energy)
        own, inflow, scattering = Cooling.of(model, elements)
        count, nodes = len(elements.upper), np.ravel(elements.energy.T)
        matrix = np.einsum("ije,ef->eifj", own[:, :, 0], np.eye(count))
        matrix[..., -1] += np.einsum("ie,ef->eif", inflow[:, 0], np.eye(count, k=-1))
        matrix = matrix.reshape(count, POINTS, -1) + (0 if scattering is None else scattering)
        source = nodes * np.exp(np.interp(np.log(nodes), *np.log(table[:2])))
        escape = oracles.d_outer(model, nodes) * oracles.YEAR / oracles.PC**2 * (np.pi / 5e3) ** 2
        modes = [
            np.diag(escape * (k + 0.5) ** 2) - matrix.reshape(len(nodes), -1) for k in range(200)
        ]
        density = sum(np.linalg.solve(mode, source) for mode in modes) + source / escape / 200
        fluxes.append(
            np.einsum("npe,ep->n", elements.interpolation(energy), density.reshape(count, -1))
        )
    with pytest.warns(UserWarning, match="mean losses.* 1%"):
        ratio = jp.secondary_flux(model, energy) * energy / fluxes[0]
    np.testing.assert_allclose(ratio[:-1] / ratio[0], 1, rtol=1e-2)
    assert 3e-3 < np.abs(fluxes[0] / fluxes[1] - 1).max() < 1e-2
