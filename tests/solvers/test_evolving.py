"""A diffusion profile that changes with time, against closed forms and other solvers."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from effort import in_float32
from marks import beyond_ci
from models import paper
from oracles import YEAR, birth_energy, d_inner, d_outer, flux_error, injected, loss_rate
from paths import DATA
from scipy.integrate import solve_ivp
from scipy.sparse import diags
from slopes import logarithmic_slopes

import jaxprop as jp
from jaxprop.constants import CM_PER_PC, FLUX_PER_DENSITY
from jaxprop.model.diffusion import inner_coefficient, outer_coefficient
from jaxprop.parts import EvolvingDiffusion, EvolvingProfile
from jaxprop.solvers.cooling import total_pairs

ENERGY = np.array([20.0, 100.0, 400.0, 900.0])
ROWS = list(csv.DictReader((DATA / "evolving_zone.csv").read_text().splitlines()))
PC2_PER_YEAR = YEAR / CM_PER_PC**2  # in 1 cm²/s
OF_ZONE = ("radius_index", "diffusion_index", "zone_time")
SEDOV = paper(r_star=65.0, diffusion=jp.EvolvingZone())


def of_case(case):
    rows = [row for row in ROWS if row["case"] == case]
    first = rows[0]
    model = jp.Model(
        **{name: float(first[name]) for name in list(first)[1:12]},
        history=jp.SpinDown(float(first["tau0"])) if first["tau0"] else jp.Burst(),
        losses=jp.KleinNishina() if "klein" in first["losses"] else jp.SchlickeiserRuppel(),
        diffusion=jp.EvolvingZone(*(float(first[name]) for name in OF_ZONE)),
    )
    return model, *(np.array([float(row[name]) for row in rows]) for name in ("energy", "flux"))


@pytest.mark.parametrize("case", dict.fromkeys(row["case"] for row in ROWS))
def test_the_reference_table(case):
    model, energy, flux = of_case(case)
    assert jp.positron_flux(model, energy) == approx(flux, rel=3e-4)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("case", ["sedov", "both"])
def test_the_reference_table_in_float32_and_precisely(case):
    model, energy, flux = of_case(case)
    precise = jp.positron_flux(model, energy, solver=jp.Characteristics.precise())
    assert precise == approx(flux, rel=2e-5)
    with in_float32():
        assert jp.positron_flux(model, energy) == approx(flux, rel=5e-4)


def finite_volumes_in_a_growing_frame(m, energy, cells):
    """A burst at Earth, by plain second-order cells in r / r★(t) and SciPy's BDF."""
    zone, first = m.diffusion, birth_energy(m, energy)
    cooling = solve_ivp(
        lambda t, e: -YEAR * loss_rate(m, e), (0, m.age), [first], dense_output=True, rtol=1e-9
    ).sol
    end = m.distance + 10 * np.sqrt(PC2_PER_YEAR * d_outer(m, first) * m.age)
    end *= (1 + m.age / zone.zone_time) ** max(zone.radius_index - 0.3, 0)
    outside = np.geomspace(m.r_star, 3 * end, 2 * cells + 1)[1:]
    edges = np.append(np.linspace(0, m.r_star, cells + 1), outside)
    centres, volumes = (edges[1:] + edges[:-1]) / 2, np.diff(edges**3) / 3
    faces, gaps = edges[1:-1], np.diff(centres)

    def matrix(t, _=None):
        s, e = (t + zone.zone_time) / (m.age + zone.zone_time), cooling(t)[0]
        d = np.where(centres < m.r_star, d_inner(m, e) * s**zone.diffusion_index, d_outer(m, e))
        left, right = (faces - centres[:-1]) / d[:-1], (centres[1:] - faces) / d[1:]
        conductance = PC2_PER_YEAR * faces**2 / (left + right) / s ** (2 * zone.radius_index)
        drift = faces**3 * zone.radius_index / (t + zone.zone_time) / (left + right)
        out, back = conductance - drift * right, conductance + drift * left
        diagonal = -np.append(out, 0) - np.append(0, back)
        return diags(1 / volumes) @ diags([out, diagonal, back], [-1, 0, 1])

    start = np.eye(len(gaps) + 1)[0] / (4 * np.pi * volumes[0])
    options = {"method": "BDF", "jac": matrix, "rtol": 1e-7, "atol": 1e-22}
    today = solve_ivp(lambda t, n: matrix(t) @ n, (0, m.age), start, **options).y[:, -1]
    side = (centres < m.r_star) == (m.distance < m.r_star)
    nearest = np.argsort(np.where(side, np.abs(centres - m.distance), np.inf))[:4]
    kernel = np.polyfit(centres[nearest] - m.distance, today[nearest], 3)[-1]
    return kernel / CM_PER_PC**3 * injected(m, first) * loss_rate(m, first) / loss_rate(m, energy)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("seed", [0, 1, 2, *map(beyond_ci, range(3, 12))])
def test_random_bursts_against_another_scheme(seed):
    rng = np.random.default_rng(seed)
    zone = jp.EvolvingZone(rng.uniform(0, 0.7), rng.uniform(-0.5, 1), 10 ** rng.uniform(2.5, 4.5))
    model = SEDOV.replace(
        diffusion=zone,
        r_star=rng.uniform(20, 80),
        distance=10 ** rng.uniform(1.3, 2.7),
        age=rng.uniform(1e5, 3.4e5),
    )
    energy = rng.choice(ENERGY)
    coarse, fine = (finite_volumes_in_a_growing_frame(model, energy, n) for n in (60, 120))
    flux = jp.positron_flux(model, ENERGY)[list(ENERGY).index(energy)]
    assert flux_error(flux, FLUX_PER_DENSITY * (4 * fine - coarse) / 3, energy) < 1e-3


RADII = np.geomspace(0.05, 2e4, 600)


def test_the_self_similar_solution():
    model = SEDOV.replace(radius_index=0.5, zone_time=1e-3, delta_inner=0.0, delta_outer=0.0)
    model = model.replace(d_inner=1e27, d_outer=3e28)
    inner, outer = d_inner(model, 1.0), d_outer(model, 1.0)
    exponent = np.minimum(RADII, 65) ** 2 / inner + np.maximum(RADII**2 - 65**2, 0) / outer
    shape = np.exp(-exponent / (4 * PC2_PER_YEAR * model.age))
    shape /= np.trapezoid(4 * np.pi * RADII**3 * shape, np.log(RADII))
    truth = total_pairs(model, jnp.asarray(ENERGY))[:, None] * shape
    seen = RADII < 1000
    assert np.array(jp.density(model, ENERGY, RADII))[:, seen] == approx(truth[:, seen], 1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"radius_index": 0.8, "diffusion_index": 0.5},
        {"radius_index": -0.2},
        pytest.param({"history": jp.SpinDown()}, marks=pytest.mark.slow(optimise=False)),
    ],
)
def test_pairs_are_conserved(changes):
    model = SEDOV.replace(**changes)
    density = jp.density(model, ENERGY, RADII)
    pairs = np.trapezoid(4 * np.pi * RADII**3 * density, np.log(RADII))
    assert pairs == approx(total_pairs(model, jnp.asarray(ENERGY)), rel=1e-3)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(
    "changes",
    [
        {"release_time": 5e4, "galaxy": jp.Slab(300.0)},
        {"history": jp.SpinDown(), "spectrum": jp.BrokenPowerLaw(500.0, 1.5)},
    ],
)
def test_a_zone_that_does_not_change_is_the_static_one(changes):
    model = SEDOV.replace(radius_index=0.0, **changes)
    static = model.replace(diffusion=jp.TwoZone())
    for observable in (jp.positron_flux, jp.anisotropy):
        assert observable(model, ENERGY) == approx(observable(static, ENERGY), rel=2e-3)


@pytest.mark.slow(optimise=False)
def test_a_delayed_burst_meets_the_zone_as_it_then_is():
    late = SEDOV.replace(release_time=4e4)
    same = SEDOV.replace(age=SEDOV.age - 4e4, zone_time=4.1e4)
    assert jp.positron_flux(late, ENERGY) == approx(jp.positron_flux(same, ENERGY), rel=1e-6)


@pytest.mark.slow(optimise=False)
def test_a_halo_of_young_pairs_sees_only_todays_zone():
    model = jp.Model(history=jp.SpinDown(), diffusion=jp.EvolvingZone())
    static = model.replace(diffusion=jp.TwoZone())
    grown, fixed = (jp.surface_brightness(m, [30.0, 5e4], [1.0, 5.0]) for m in (model, static))
    assert grown[1] == approx(fixed[1], rel=2e-3)
    assert np.all(grown[0] < 0.9 * fixed[0])


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("history", [jp.Burst(), beyond_ci(jp.SpinDown())])
def test_every_derivative_in_a_batch_and_in_float32(history):
    model = SEDOV.replace(history=history, diffusion_index=0.3)
    total = jax.jit(lambda m: jnp.sum(ENERGY**3 * jp.positron_flux(m, ENERGY)))
    scale = float(total(model))
    for name, slope, double, single in logarithmic_slopes(total, model):
        assert double == pytest.approx(slope, rel=1e-4, abs=1e-5 * scale), name
        assert single == pytest.approx(slope, 5e-3, 1e-3 * scale), name


def sedov_radius(model, time):
    return model.r_star * ((time + 1e3) / (model.age + 1e3)) ** 0.4


class ThreeShells(EvolvingDiffusion):
    """Sedov's zone, with a further boundary across which nothing changes."""

    def shells_at(self, model, energy, time, refinement=1):
        inner, outer = inner_coefficient(model, energy), outer_coefficient(model, energy)
        return sedov_radius(model, time) * jnp.array([0.7, 1.0]), jnp.stack([inner, inner, outer])


class SmoothSedov(EvolvingProfile):
    def coefficient(self, model, energy, radius, time):
        inside = radius < sedov_radius(model, time)
        return jnp.where(inside, inner_coefficient(model, energy), outer_coefficient(model, energy))

    def nodes(self, model, time):
        return sedov_radius(model, time) * np.linspace(0.2, 1, 5)


class Fading(EvolvingDiffusion):
    """One zone, whose D doubles from birth to today."""

    def shells_at(self, model, energy, time, refinement=1):
        return jnp.zeros(0), jnp.full((1, *jnp.shape(energy)), 0.1 * (1 + time / model.age))


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("part", [ThreeShells, SmoothSedov])
def test_a_users_part_that_depends_on_time(part):
    model, energy, flux = of_case("sedov")
    own = model.replace(diffusion=part())
    assert jp.positron_flux(own, energy) == approx(flux, rel=3e-3)
    assert jp.diffusion_coefficient(own, 1e5, [60.0, 70.0]) == approx([4.5e27, 6.5775e30], 1e-4)


@pytest.mark.slow(optimise=False)
def test_a_users_single_zone_spreads_as_a_gaussian():
    model = SEDOV.replace(diffusion=Fading())
    square = 4 * 0.15 * model.age
    kernel = np.exp(-(250.0**2) / square) / (np.pi * square) ** 1.5
    truth = FLUX_PER_DENSITY * total_pairs(model, jnp.asarray(ENERGY)) * kernel
    assert jp.positron_flux(model, ENERGY) == approx(truth, rel=3e-4)


@pytest.mark.parametrize(
    ("diffusion", "radius", "expected"),
    [
        (jp.TwoZone(), [0.0, 49.0, 50.0], [4.5e27, 4.5e27, 6.5775e30]),
        (jp.EvolvingZone(0.4, 1.0), [49.0, 51.0], [4.5e27, 6.5775e30]),
        (jp.OneZone("inner"), [300.0], [4.5e27]),
        (jp.Superdiffusion(), [300.0], [4.5e27]),
        (jp.MultiZone([80.0], [29.0], [0.4]), [60.0, 90.0], [1e29, 6.5775e30]),
        (jp.SmoothTransition(10.0), [50.0, 1e4], [np.sqrt(4.5e27 * 6.5775e30), 6.5775e30]),
        (jp.CustomDiffusion(lambda e, r: 1e26 * (1 + r)), [2.5, 1e5], [3.5e26, 1.0001e30]),
    ],
)
def test_todays_diffusion_coefficient(diffusion, radius, expected):
    found = jp.diffusion_coefficient(jp.Model(diffusion=diffusion), [[1e5]], radius)
    assert found.shape == (1, 1, len(radius))
    assert found[0, 0] == approx(expected, rel=1e-4)
