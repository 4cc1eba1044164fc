"""The package's structure."""

import ast
import re

from paths import ROOT

import jaxprop as jp
import jaxprop.parts

SOURCES = sorted((ROOT / "jaxprop").rglob("*.py"))


def test_help_loads_no_jax_and_importing_changes_no_setting(spawn):
    script = """
import sys, jaxprop.cli.main
assert not {"jax", "numpy"} & set(sys.modules)
import jax
before = dict(jax.config.values)
from jaxprop import *
assert before.items() <= jax.config.values.items()
"""
    process = spawn("-c", script)
    assert (process.communicate()[0], process.returncode) == ("", 0)


def test_public_names_are_typed_and_documented():
    stub = ast.parse((ROOT / "jaxprop" / "__init__.pyi").read_text())
    assert {node.names[0].name for node in stub.body if isinstance(node, ast.ImportFrom)} == set(
        jp.__all__
    )
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.rst"))
    documented = re.findall(r"^\.\. auto\w+:: (\w+)$", pages, re.M)
    assert {*jp.__all__, *jaxprop.parts.__all__} - set(documented) == set()


def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


LAYERS = ["errors", "compat", "constants", "units", "numerics", "runtime", "parameters", "model"]
LAYERS += ["solvers", "observables", "components", "datasets", "readers", "analysis", "config"]
LAYERS += ["gammapy", "export", "inference", "plots", "explorer", "paper", "parts", "cli"]


def test_imports_point_one_way():
    """Only the old names, and a model's check that some solver supports it, look upwards."""
    upwards = set()
    for path in SOURCES:
        layer = path.relative_to(ROOT / "jaxprop").parts[0].removesuffix(".py")
        used = re.findall(r"(?m)^ *from jaxprop\.(\w+)", path.read_text(encoding="utf-8"))
        if not layer.startswith("__"):
            upwards |= {(layer, name) for name in used if LAYERS.index(name) > LAYERS.index(layer)}
    assert {pair for pair in upwards if pair[0] != "compat"} == {("model", "solvers")}
    assert (
        sum(p.read_text("utf-8").count("jaxprop.solvers") for p in SOURCES if "model" in p.parts)
        == 1
    )


def foreign_private_names(nodes):
    """Underscore names that a module imports, or uses as attributes without defining them."""

    def is_private(name):
        named_tuple_methods = ("_replace", "_fields", "_asdict", "_exit")
        return name.startswith("_") and not name.endswith("__") and name not in named_tuple_methods

    used, own = set(), set()
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            used |= {f"import {alias.name}" for alias in node.names if is_private(alias.name)}
        elif isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            (own if isinstance(node.ctx, ast.Store) else used).add(node.attr)
    return used - own


def test_no_module_uses_anothers_underscore_names():
    trespasser = ast.parse("from a import _b\nx._c()\ndef _d(): x._d")
    assert foreign_private_names(ast.walk(trespasser)) == {"import _b", "_c"}
    for path in SOURCES:
        assert foreign_private_names(nodes_of(path)) == set(), path


def test_no_module_tests_which_part_it_was_given():
    kinds = (jp.parts.Diffusion, jp.parts.History, jp.parts.Spectrum, jp.parts.Losses)
    public = {name: getattr(jp, name) for name in jp.__all__}
    parts = {n for n, item in public.items() if isinstance(item, type) and issubclass(item, kinds)}
    assert "Burst" in parts
    for path in SOURCES:
        for node in nodes_of(path):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                assert not parts & set(ast.unparse(node.args[1]).split(" | ")), path


def test_no_module_tests_which_kind_of_data_it_was_given():
    """The readers must find the quantity of a file, and a population's figure shows positrons."""
    for path in SOURCES:
        if "readers" not in path.parts and path.name != "population_summary.py":
            text = path.read_text(encoding="utf-8")
            assert re.findall(r'quantity (?:[=!]=|in|not in) [("{A-Z]', text) == [], path
