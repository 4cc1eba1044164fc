"""Backgrounds and kinds of data from outside the package, with every kind of inference."""

import dataclasses
import runpy

import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from models import paper
from paths import ROOT

import jaxprop as jp
from jaxprop.components.flux import Component
from jaxprop.datasets.dataset import Dataset
from jaxprop.model.features import DIFFUSION, GALAXY, Scope
from jaxprop.parameters.declaration import Range, parameter
from jaxprop.solvers.solver import RadialProfile, Solver

ThinDisc = runpy.run_path(ROOT / "examples" / "new_background.py")["ThinDiscSecondaries"]
runpy.run_path(ROOT / "examples" / "new_data_set.py")
ENERGY, ONES = np.array([15.0, 80.0, 400.0]), np.full(3, 0.1)
INDEX = {"spectral_index": 2.2}


class Line(Component):
    """Both charges, with twice as many electrons."""

    species = ("positrons", "electrons")
    line_norm: float = parameter(1e-6, within=Range(0), free=True, role="normalisation")

    def flux(self, medium, species, energy, solver):
        charges = 2 if species == "electrons" else 1
        return charges * self.line_norm * jnp.exp(-(jnp.log(energy / 80) ** 2))


class SecondPulsar(Component):
    """It shares the slow zone's radius and the efficiency, and needs the solver."""

    needs_solver = True
    second_distance: float = parameter(400.0, within=Range(0, unit="pc"))

    def flux(self, medium, species, energy, solver):
        return jp.positron_flux(
            medium.replace(distance=self.second_distance), energy, solver=solver
        )


class PairAge(Dataset):
    """A quantity of one pulsar that needs no solver, so that its value is known exactly."""

    quantity, unit = "pair-age", "kyr"

    def solve(self, source, detector, solver):
        return source.efficiency * source.age / 1e3 * (self.energy / 100) ** -0.5


def points(quantity, **options):
    return jp.Measurement(ENERGY, ONES, ONES, quantity=quantity, **options)


def assert_jacobian_is_right(analysis):
    likelihood = analysis.likelihood
    point = 1.01 * likelihood.start
    for column, step in zip(
        likelihood.evaluate(point).jacobian.T, np.diag(1e-5 * point), strict=True
    ):
        up, down = (likelihood.evaluate(point + side * step).residuals for side in (1, -1))
        assert np.any(up != down)
        np.testing.assert_allclose(column * 2 * step.sum(), up - down, rtol=1e-3, atol=1e-15)


@pytest.mark.filterwarnings("ignore:.*hold the same points")
def test_a_component_adds_to_each_quantity_by_its_species():
    data = [points(q) for q in ("positrons", "electrons", "all-electrons", "positron-fraction")]
    plain, analysis = jp.Analysis(data=data), jp.Analysis(data=data, components=[Line()])
    line = 1e-6 * np.exp(-(np.log((ENERGY + 0.6) / 80) ** 2)) * (ENERGY / (ENERGY + 0.6)) ** 2
    positrons, electrons = np.array(plain.predict()[:2]) + np.outer([1, 2], line)
    expected = [positrons, electrons, positrons + electrons, positrons / (positrons + electrons)]
    np.testing.assert_allclose(analysis.predict(), expected, rtol=1e-12)
    assert analysis.free == (*plain.free, "line_norm")


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(
    ("component", "free"),
    [(ThinDisc(), ["b_field", "d_outer"]), (SecondPulsar(), ["second_distance"])],
)
def test_a_components_derivatives_reach_the_fit(component, free):
    data = jp.read_data("ams02-2021").select(np.arange(30, 70, 4))
    assert_jacobian_is_right(jp.Analysis(data=data, components=[component], free=free))


def test_a_component_sees_the_current_medium(geminga):
    analysis = jp.Analysis(
        data=points("positrons"), components=[ThinDisc()], fix=INDEX | {"r_star": 50}
    )
    values = {"efficiency": 0.0, "modulation": 0.0}
    (before,), (after,) = (analysis.predict(values | {"d_outer": d}) for d in (2e28, 8e28))
    np.testing.assert_allclose(after / before, 0.5, rtol=1e-12)


@pytest.mark.slow(optimise=False)
def test_a_fit_with_components_is_stored_drawn_scanned_and_simulated(tmp_path):
    analysis = jp.Analysis(paper(), components=[ThinDisc(), Line()], fix=INDEX)
    result = jp.fit(analysis, starts=1)
    assert (result.converged, result.free[2:]) == (
        True,
        ("source_norm", "source_index", "line_norm"),
    )
    result.save(tmp_path)
    stored = jp.load_result(tmp_path)
    assert -2 * stored.analysis.log_likelihood(stored.best) == approx(result.chi2, abs=1e-6)
    table = stored.data_table()
    np.testing.assert_allclose(
        table["pulsar"] + table["secondaries"] + table["Line"], table["model"]
    )
    legend = [text.get_text() for text in jp.plot_fit(stored).axes[0].get_legend().get_texts()]
    assert legend[:4] == ["best fit", "pulsar", "secondaries", "Line"]
    scanned = jp.scan(analysis, {"r_star": [result.best["r_star"]]})
    assert (scanned.chi2[0], set(scanned.profiled)) == (
        approx(result.chi2, abs=2e-3),
        set(result.free[1:]),
    )
    mocks = jp.simulate(result, noise=False)
    assert analysis.with_data(mocks).log_likelihood(result.best) == approx(0, abs=1e-9)


@pytest.mark.slow(optimise=False)
def test_a_scan_holds_what_an_expensive_component_may_depend_on():
    solver = jp.Characteristics(interpolate=False)
    analysis = jp.Analysis(components=[SecondPulsar()], fix=INDEX, solver=solver)
    scanned = jp.scan(analysis, {"second_distance": [700.0]})
    assert "efficiency = 0.75" in scanned.warnings[-1]
    best = {name: values[0] for name, values in (scanned.profiled | scanned.parameters).items()}
    assert scanned.chi2[0] == approx(-2 * analysis.log_likelihood(best), rel=1e-9)


@pytest.mark.slow(optimise=False)
def test_components_in_a_config(tmp_path):
    (tmp_path / "config.toml").write_text('components = ["Line"]\n[fix]\nline_norm = 3e-7\n')
    analysis = jp.read_config(tmp_path / "config.toml")
    expected = jp.Analysis(components=[Line(3e-7)], fix=["line_norm"])
    assert (analysis.free, analysis.log_likelihood()) == (expected.free, expected.log_likelihood())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": [Line]}, "must be instances"),
        ({"components": [Line(), Line()]}, "'Line' of Line is taken"),
        ({"components": [ThinDisc()], "background": ([1, 1e4], [20, 1e-12])}, "is taken"),
        ({"components": [ThinDisc()], "free": ["background_index"]}, "with no background_index"),
        (
            {"background": ([1, 1e4], [20, 1e-12]), "fix": ["background_index"]},
            "with no background",
        ),
    ],
)
def test_bad_components(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Analysis(**options)


def test_a_component_that_no_data_see_is_named():
    with pytest.warns(
        UserWarning, match="ThinDiscSecondaries has no effect: no data set holds posi"
    ):
        jp.Analysis(data="ams02-electrons-2021", components=[ThinDisc()])


def test_an_unknown_kind_is_an_error():
    with pytest.raises(jp.InputError, match=r"unknown quantity 'neutrino-flux'.*Dataset class"):
        points("neutrino-flux")
    smuggled = points("gamma-flux")
    vars(smuggled)["quantity"] = "neutrino-flux"
    with pytest.raises(jp.InputError, match="unknown quantity 'neutrino-flux'"):
        jp.Analysis(data=smuggled)
    with pytest.raises(jp.InputError, match="taken by PositronFlux"):
        type("Mine", (Dataset,), {"quantity": "positrons"})


def test_a_kind_of_data_is_read_fitted_stored_and_drawn(geminga, tmp_path):
    rows = [f"{e},{0.3 * 0.342 * (e / 100) ** -0.5},0.001" for e in ENERGY]
    (tmp_path / "ages.csv").write_text("\n".join(["energy [GeV],value [Myr],error", *rows]))
    data = jp.read_data(tmp_path / "ages.csv", quantity="pair-age", pulsar="b")
    pair = jp.Population.of(geminga, ["a", "b"], age=[1e5, 3.42e5])
    result = jp.fit(jp.Analysis(pair, data, fix=["r_star", "spectral_index"]), starts=1)
    assert (result.best, result.chi2) == (
        {"efficiency": approx(0.3, rel=1e-4)},
        approx(0, abs=1e-3),
    )
    result.save(tmp_path)
    top = jp.plot_fit(jp.load_result(tmp_path)).axes[0]
    x, curve = top.lines[0].get_data()
    np.testing.assert_allclose(curve, 0.3 * 342 * (x / 100) ** -0.5, rtol=1e-4)
    assert (len(x), top.get_ylabel()) == (40, "Pair age [kyr]")


def test_a_prediction_of_the_wrong_shape_is_not_broadcast():
    members = {"quantity": "scalar", "solve": lambda self, source, detector, solver: source.age}
    type("Scalar", (Dataset,), members)
    with pytest.raises(jp.InputError, match=r"Scalar must predict .* shape \(3,\)"):
        jp.Analysis(data=points("scalar")).predict()


@pytest.mark.slow(optimise=False)
def test_the_examples_dipole(geminga):
    analysis = jp.Analysis(
        data=points("dipole-spectrum"), components=[ThinDisc()], fix=INDEX, free=["source_norm"]
    )
    background = ThinDisc().flux(geminga, "positrons", ENERGY + 0.6, None)
    expected = jp.anisotropy(geminga, ENERGY + 0.6, background=background)
    np.testing.assert_allclose(analysis.predict()[0], expected, rtol=1e-9)
    assert_jacobian_is_right(analysis)
    # It is not proportional to the efficiency, so a scan must not treat it as such.
    assert list(jp.scan(analysis, {"r_star": [60.0]}).profiled) == ["source_norm"]


class DistantShare(Dataset):
    """It sees no charged particle and no one pulsar, but the disc's efficiency."""

    quantity, is_of_one_pulsar = "distant-share", False

    def solve(self, source, detector, solver):
        return source.stacked().efficiency + 0 * self.energy

    def predict(self, flux_model, detector, solved):
        return {"total": flux_model.parameters()["disc.efficiency"] / solved}

    def sees(self, component):
        return component.name == "disc"


def test_a_data_set_may_see_any_component(geminga):
    pair, held = jp.Population.of_presets(geminga, ["geminga", "monogem"]), [*INDEX, "r_star"]
    options = {"components": [jp.Disc(efficiency=0.3)], "fix": held, "free": ["disc.efficiency"]}
    analysis = jp.Analysis(pair, points("distant-share"), **options)
    assert (analysis.warnings, *analysis.predict()[0]) == ([], *[approx(0.4)] * 3)


@dataclasses.dataclass(frozen=True)
class Saturating(Solver):
    """Its density goes as the square root of the efficiency."""

    scope = Scope({DIFFUSION, GALAXY})

    def density(self, model, energy, radius):
        return jnp.sqrt(model.efficiency) * 1e-12 * energy[:, None] ** -3 + 0 * radius

    def steady_profile(self, model, energy):
        edges = jnp.full((1, len(energy)), 2e3)
        return RadialProfile(edges, lambda r: 1e4 * self.density(model, energy, r[:, 0]).T)

    def cost(self, model, energies):
        return energies


@pytest.mark.slow(optimise=False)
def test_nothing_rescales_the_flux_of_a_solver_that_is_not_linear(geminga):
    solver, values = Saturating(), {"modulation": 0, "background_norm": 0, "background_index": 3}
    options = {"solver": solver, "fix": INDEX | values, "components": [jp.Disc(efficiency=0.04)]}
    analysis = jp.Analysis(data=points("positrons"), **options)
    expected = jp.positron_flux(geminga, ENERGY, solver=solver)
    expected += jp.disc_flux(geminga.replace(efficiency=0.04), ENERGY, solver=solver)
    np.testing.assert_allclose(analysis.predict()[0], expected, rtol=1e-4)
    scanned = jp.scan(analysis, {"r_star": [60.0]})
    assert (scanned.profiled, scanned.chi2[0]) == ({}, approx(-2 * analysis.log_likelihood()))


def test_a_component_brings_its_own_config_key_and_flags(spawn, tmp_path):
    script = """
from jaxprop.components.flux import Flag
from jaxprop.parts import Component, Range, parameter

class Bump(Component):
    name = "bump"
    flags, how_to_add = (Flag("bump", "HEIGHT", "Add a bump."),), "--bump 1"
    height: float = parameter(1.0, within=Range(0))
    arguments_from = classmethod(lambda cls, entry: {"height": float(entry)})

import jaxprop as jp
from jaxprop.cli.fit import fit
from jaxprop.cli.flags import config_from

flags = fit.make_context("fit", ["--bump=3"]).params
print(*jp.read_config("fit.toml").components, *config_from("fit.toml", flags).components)
"""
    (tmp_path / "fit.toml").write_text("bump = 2")
    assert spawn("-c", script).communicate()[0] == "Bump(height=2) Bump(height=3)\n"
