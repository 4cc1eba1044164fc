"""A parameter's declaration decides how it is given, fitted and drawn."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from paths import STORED_0_2

import jaxprop as jp
from jaxprop.components.flux import Component
from jaxprop.model.injection import Spectrum
from jaxprop.parameters import naming
from jaxprop.parameters.declaration import Range, parameter
from jaxprop.plots.style import parameter_label


class Curved(Spectrum):
    curvature: float = parameter(
        0.1, within=Range(0), bounds=(0.01, 0.5), scale="linear", symbol=r"\beta", free=True
    )
    log10_pivot: float = parameter(3.0, within=Range(0, 9, "log10 of GeV"), alias="pivot")

    def shape(self, model, energy, above):
        x = jnp.log(energy / 10**self.log10_pivot)
        return jnp.exp(-model.spectral_index * x - self.curvature * x**2)


def test_one_declaration_serves_every_use(geminga):
    import astropy.units as u

    model = geminga.replace(spectrum=Curved(), pivot=10 * u.TeV)
    analysis = jp.Analysis(model, free=["pivot"], bounds={"pivot": (1e2, 1e5)})
    assert (analysis.start["log10_pivot"], analysis.bounds["log10_pivot"]) == (4, (2, 5))
    assert (analysis.free[3], analysis.bounds["curvature"]) == ("curvature", (0.01, 0.5))
    assert not analysis.likelihood.space.logarithmic[3]
    labels = map(parameter_label, ["curvature", "Geminga.r_star", "photon_density_1"])
    assert list(labels) == [r"$\beta$", "$r_*$ (Geminga) [pc]", "${U}_{1}$ [eV/cm³]"]


def test_every_built_in_symbol_can_be_typeset():
    from matplotlib.mathtext import MathTextParser

    assert len(naming._BUILT_IN) > 50
    for name in naming._BUILT_IN:
        assert naming.declaration_of(name).symbol, name
        MathTextParser("path").parse(parameter_label(name))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_bounds_and_scales_are_those_of_release_0_2_0():
    from store_files import default_spaces

    stored = json.loads((STORED_0_2 / "expected.json").read_text())["spaces"]
    found = default_spaces()
    assert found.keys() == {*stored, "sharpness"}
    np.testing.assert_allclose([found[name] for name in stored], [*stored.values()], rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (2, 1)}, "low, high"),
        ({"bounds": (-1, 1)}, "above 0"),
        ({"scale": "ln"}, "log, linear"),
        ({"role": "norm"}, "'normalisation'"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(jp.InputError, match=message):
        parameter(1.0, within=Range(0), **options)


def part_with(name, base=Spectrum):
    members = {"__annotations__": {name: float}, name: parameter(2.0, within=Range(0))}
    return type("Mine", (base,), members | {"__module__": __name__})()


@pytest.mark.parametrize(
    ("name", "holder"), [("age", "Model"), ("edot", "Model"), ("tau0", "SpinDown")]
)
def test_a_part_that_hides_a_parameter_is_named(geminga, name, holder):
    spinning, part = geminga.replace(history=jp.SpinDown()), part_with(name)
    for build in (
        lambda: jp.Model(history=jp.SpinDown(), spectrum=part),
        lambda: spinning.replace(spectrum=part),
        lambda: jp.Population.of(spinning, ["a"]).replace(spectrum=part),
    ):
        with pytest.warns(UserWarning) as caught:  # noqa: PT030
            build()
        assert any(f"{name} of Mine hides {name} of {holder}" in str(w.message) for w in caught)


def test_clashes_with_backgrounds_and_detectors_are_named(geminga):
    with pytest.warns(UserWarning, match="distance of Mine hides distance of Model"):
        jp.Analysis(components=[part_with("distance", Component)])
    for name in ("modulation", "background_index"):
        with pytest.warns(UserWarning, match=f"hides {name} of Mine"):
            jp.Analysis(geminga.replace(spectrum=part_with(name)))
