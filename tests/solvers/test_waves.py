"""Self-generated turbulence: the nonlinear solver, and that nothing rescales its flux."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from marks import beyond_ci
from oracles import flux_error
from paths import DATA
from slopes import logarithmic_slopes

import jaxprop as jp
from jaxprop.inference.starts import survey
from jaxprop.runtime.console import progress_bar
from jaxprop.solvers.cooling import total_pairs
from jaxprop.solvers.select import select_solver

ROWS = list(csv.DictReader((DATA / "self_generated.csv").read_text().splitlines()))
ENERGY, RADII = np.array([100.0, 1e3, 1e4]), np.array([3.0, 10.0, 30.0])
COARSE = jp.WaveGrowth(energies=32, cells=40, steps=120)
slow = pytest.mark.slow


def of_case(case):
    rows = [row for row in ROWS if row["case"] == case]
    first = rows[0]
    model = jp.Model(
        **{name: float(first[name]) for name in list(first)[1:13] if "inner" not in name},
        history=jp.SpinDown(float(first["tau0"])),
        spectrum=jp.ExponentialCutoff(float(first["e_cut"])),
        diffusion=jp.SelfGenerated(first["geometry"]),
    )
    columns = ([float(row[name]) for row in rows] for name in ("coefficient", "density"))
    return model, *(np.array(column) for column in columns)


SPHERE, TUBE = of_case("sphere")[0], of_case("tube")[0]


def solved(model, solver=None, energy=ENERGY, radii=RADII):
    both = (jp.diffusion_coefficient, jp.density)
    return [np.ravel(observable(model, energy, radii, solver=solver)) for observable in both]


@pytest.mark.parametrize(
    "case",
    ["sphere-young", "sphere", *(pytest.param(c, marks=slow) for c in ("tube-young", "tube"))],
)
def test_the_reference_table(case):
    model, *reference = of_case(case)
    for found, truth in zip(solved(model), reference, strict=True):
        assert found == approx(truth, rel=0.02)


@slow
def test_the_reference_table_in_float32(float32):
    model, *reference = of_case("sphere")
    for found, truth in zip(solved(model), reference, strict=True):
        assert found == approx(truth, rel=0.02)


@slow
def test_it_converges_in_second_order():
    model, _, truth = of_case("sphere")
    solvers = jp.WaveGrowth(56, 48, 240), None, jp.Characteristics.precise()
    errors = [
        np.abs(np.ravel(jp.density(model, ENERGY, RADII, solver=s)) / truth - 1) for s in solvers
    ]
    coarse, default, precise = np.max(errors, axis=1)
    assert precise < default / 3 < coarse / 9


@slow
@pytest.mark.filterwarnings("ignore:tube_.* has no effect")
@pytest.mark.parametrize("seed", [0, 2, *map(beyond_ci, (1, 3, 4, 5, 6, 7))])
def test_random_models_against_finer_settings(seed):
    rng = np.random.default_rng(seed)
    sizes = np.exp(rng.uniform(np.log([0.5, 0.1, 0.5, 100]), np.log([3, 3, 3, 1000])))
    model = SPHERE.replace(
        diffusion=jp.SelfGenerated(("sphere", "tube")[seed % 2], *sizes),
        age=10 ** rng.uniform(4, 5.7),
        efficiency=10 ** rng.uniform(-1.5, 0),
        spectral_index=rng.uniform(1.6, 2.4),
        b_field=rng.uniform(1, 5),
    )
    truth = np.ravel(jp.density(model, ENERGY, RADII, solver=jp.WaveGrowth.precise()))
    assert np.ravel(jp.density(model, ENERGY, RADII)) == approx(truth, rel=0.02)


@slow
@pytest.mark.parametrize("model", [SPHERE, TUBE.replace(tube_length=3e4, tube_radius=2.0)])
def test_pairs_are_conserved(model):
    radii = np.geomspace(0.003, 2e4, 400)
    area = 8 * np.pi if model.diffusion.is_tube else 4 * np.pi * radii**2
    pairs = np.trapezoid(area * radii * jp.density(model, ENERGY, radii), np.log(radii))
    assert pairs == approx(total_pairs(model, jnp.asarray(ENERGY)), rel=5e-3)


@slow
@pytest.mark.parametrize(
    "changes", [{"release_time": 3e4}, beyond_ci({"history": jp.SpinDown(), "e_min": 50.0})]
)
def test_a_weak_source_is_one_zone(changes):
    energy = np.geomspace(10, 3e3, 30)  # across the cooling edge
    one_zone = jp.Model(diffusion=jp.OneZone("outer"), **changes)
    weak = one_zone.replace(diffusion=jp.SelfGenerated(), efficiency=0.75e-12)
    flux, truth = 1e12 * jp.positron_flux(weak, energy), jp.positron_flux(one_zone, energy)
    assert np.max(flux_error(flux, truth, energy)) < 5e-3
    assert jp.anisotropy(weak, 300.0) == approx(jp.anisotropy(one_zone, 300.0), rel=0.02)


def test_waves_grow_linearly_before_the_pairs_have_moved():
    """∂F/∂t = v_A E² |∇N| / 6U_B in cgs, for a weak Gaussian burst that is too young to spread."""
    waves = jp.SelfGenerated(source_size=2.0, ion_density=4.0)
    model = jp.Model(diffusion=waves, b_field=2.0, efficiency=1.0, d_outer=1e27).with_values(
        {"age": 0.25}
    )
    pc, erg, radius = 3.0857e18, 1 / 624.15, np.array([0.0, 0.8, 2.0, 4.0])
    density = model.injected(100.0) * np.exp(-(radius**2) / 8) / (8 * np.pi) ** 1.5
    speed, field = 2e-6 / np.sqrt(4 * np.pi * 1.6726e-24 * 4), 2e-6**2 / (8 * np.pi)
    growth = speed * 100.0**2 * erg * density * radius / (4 * pc) / (6 * field)
    bohm = 2.9979e10 * 100.0 * erg / (4.8032e-10 * 2e-6) / 3
    truth = bohm / (bohm / 1e28 + growth * 0.25 * 3.15576e7)
    assert truth[2] < 0.9e28
    assert jp.diffusion_coefficient(model, 100.0, radius) == approx(truth, rel=0.01)


@slow
def test_a_sphere_has_a_halo_with_a_finite_centre():
    weak = SPHERE.replace(efficiency=1e-12)
    found = jp.surface_brightness(weak, 1e4, [0.0, 3.0, 10.0])
    truth = jp.surface_brightness(weak.replace(diffusion=jp.OneZone()), 1e4, [3.0, 10.0])
    assert found[1:] == approx(truth, rel=0.01)
    assert found[1] < found[0] < 2 * found[1]


@slow
@pytest.mark.parametrize("model", [SPHERE, beyond_ci(TUBE)])
def test_every_derivative_in_a_batch_and_in_float32(model):
    total = jax.jit(lambda m: jnp.sum(jnp.log(1e15 * jp.density(m, ENERGY, 10.0, solver=COARSE))))
    for name, slope, double, single in logarithmic_slopes(total, model):
        assert double == pytest.approx(slope, rel=1e-3, abs=1e-4), name
        assert single == pytest.approx(slope, rel=0.01, abs=0.01), name


@pytest.mark.filterwarnings("ignore::UserWarning")
@slow(optimise=False)
def test_nothing_rescales_the_flux():
    efficiency, energy = np.array([0.01, 1.0]), np.array([12.0, 100.0])
    near = SPHERE.replace(distance=25.0)
    models = [near.replace(efficiency=each) for each in efficiency]
    fluxes = np.array([jp.positron_flux(model, energy, solver=COARSE) for model in models])
    assert fluxes[1, 0] > 2 * 100 * fluxes[0, 0]
    both = jp.Population.of(near, ["a", "b"], efficiency=efficiency)
    assert jp.positron_flux(both, energy, solver=COARSE) == approx(fluxes.sum(axis=0))

    held = ["spectral_index", "background_norm", "background_index"]
    analysis = jp.Analysis(near, solver=COARSE, fix=held)
    assert analysis.free == ("efficiency",)
    likelihood = analysis.likelihood
    scanned = jp.scan(analysis, {"ion_density": [1.0]})
    assert not scanned.profiled
    assert scanned.chi2[0] == approx(likelihood.evaluate(likelihood.start).chi2)
    with progress_bar("", "points", False) as bar:
        found = survey(likelihood, 1, bar)
    assert len(found.chi2) > 1
    assert found.chi2 == approx([likelihood.evaluate(point).chi2 for point in found.points])


@pytest.mark.parametrize(
    "call",
    [
        lambda: jp.positron_flux(TUBE, 100.0),
        lambda: jp.anisotropy(TUBE, 100.0),
        lambda: jp.gamma_flux(TUBE, 100.0, aperture="whole"),
        lambda: jp.synchrotron_brightness(TUBE, 1e-6, 1.0),
        lambda: jp.gaussian_fit(TUBE, (1e3, 1e4), 3e3, 0.3),
        lambda: jp.Analysis(TUBE),
    ],
)
def test_a_tube_refuses_all_but_the_density(call):
    with pytest.raises(jp.InputError, match="not for a tube, which has only a density and a diff"):
        call()


def test_its_solver_is_chosen_by_itself_and_its_input_is_checked():
    assert select_solver(None, SPHERE) == select_solver(jp.Characteristics(), SPHERE)
    assert select_solver(None, SPHERE) == jp.WaveGrowth()
    for call, message in [
        (lambda: jp.SelfGenerated("cone"), "sphere"),
        (lambda: jp.SelfGenerated("tube", tube_length=2.0), "must hold the source"),
        (lambda: SPHERE.replace(b_field=0.0), "b_field above 0"),
        (lambda: jp.positron_flux(jp.Model(), 10.0, solver=COARSE), "not ordinary diffusion"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            call()
