"""Every public name is documented in full, and the examples in the docstrings are true."""

import doctest
import inspect
import re

import jax
import pytest

import jaxprop as jp
from jaxprop import parts

PUBLIC = {name: getattr(module, name) for module in (jp, parts) for name in module.__all__}
METHODS = {
    jp.Model: ["replace", "parameters", "loss_rate"],
    jp.Population: ["of", "of_presets", "replace", "parameters", "member"],
    jp.Measurement: ["replace", "select", "with_correlation"],
    jp.Analysis: ["predict", "log_likelihood", "log_prior", "with_data"],
    jp.Characteristics: ["precise"],
    parts.Component: ["flux"],
    parts.Dataset: ["solve", "predict"],
}
DOCUMENTED = PUBLIC | {
    f"{cls.__name__}.{name}": getattr(cls, name) for cls in METHODS for name in METHODS[cls]
}
# The examples of these compile a solver that no quick test needs.
SLOW = {"surface_brightness", "gamma_flux", "density", "scan", "profile", "positron_flux", "derive"}
SLOW |= {"gaussian_fit", "diffuse_intensity"}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_arguments_and_results_are_documented(name):
    item = DOCUMENTED[name]
    text = inspect.cleandoc(item.__doc__)
    # Where the result is an array, only the docstring can give its unit and shape.
    if "Array" in str(getattr(item, "__annotations__", {}).get("return")):
        assert "shape" in text.partition("\nReturns:\n")[2] or "scalar" in text
    described = set(re.findall(r"\w+", " ".join(re.findall(r"^    (\S[^:\n]*):", text, re.M))))
    # The package builds the instances of a Dataset.
    arguments = set() if item is parts.Dataset else set(inspect.signature(item).parameters)
    assert arguments - {"self"} <= described


WITH_EXAMPLES = [
    pytest.param(name, marks=[pytest.mark.slow(optimise=False)] * (name in SLOW))
    for name, item in PUBLIC.items()
    if ">>>" in item.__doc__
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example(name):
    text = inspect.cleandoc(PUBLIC[name].__doc__)
    example = doctest.DocTestParser().get_doctest(
        text, {"jp": jp, "jax": jax, "__name__": "example"}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_main_names_have_examples():
    main = {"Model", "Population", "positron_flux", "gamma_flux", "read_data", "Analysis", "fit"}
    assert main <= {case.values[0] for case in WITH_EXAMPLES}
