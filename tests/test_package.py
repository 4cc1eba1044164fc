"""The package's structure."""

import ast
import graphlib
import re

from paths import ROOT

import jaxprop as jp
import jaxprop.parts
from jaxprop.model.model import PART_KINDS
from jaxprop.parameters.part import subclasses_of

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


def test_the_public_names_are_those_of_the_manual():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.rst"))
    documented = re.findall(r"^\.\. auto\w+:: (\w+)$", pages, re.M)
    found = [getattr(module, name) for module in (jp, jaxprop.parts) for name in module.__all__]
    assert sorted(item.__name__ for item in found) == sorted(documented)


def test_the_base_classes_need_no_import_of_their_own(spawn):
    process = spawn("-c", "import jaxprop; print(jaxprop.parts.History.__name__)")
    assert process.communicate()[0] == "History\n"


def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(path): path for path in SOURCES}


def imports_of(nodes):
    """The modules that these import, wherever they do: in functions too, or for type checkers."""
    names = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    # A module brings in the packages around it.
    return {".".join(name.split(".")[:end]) for name in names for end in range(1, 6)}


IMPORTS = {module: imports_of(nodes_of(path)) for module, path in MODULES.items()}


def test_there_is_no_import_circle():
    hidden = ast.parse("def f():\n if TYPE_CHECKING:\n  from a.b import c")
    assert imports_of(ast.walk(hidden)) == {"a", "a.b", "a.b.c"}
    order = graphlib.TopologicalSorter({m: used & MODULES.keys() for m, used in IMPORTS.items()})
    assert set(order.static_order()) == MODULES.keys()  # a circle raises CycleError


def test_imports_follow_the_layout_in_the_manual():
    layout = (ROOT / "docs" / "maintaining.md").read_text("utf-8").split("## The layout")[1]
    cells = re.findall(r"^\| (`.*?) \|", layout.split("\n## ")[0], re.M)
    layers = re.findall(r"`(\w+)/?`", " ".join(cells))
    for module, used in IMPORTS.items():
        own = module.partition(".")[2].partition(".")[0]
        if own not in ("", "__main__"):
            below = {"jaxprop", *(f"jaxprop.{name}" for name in layers[: layers.index(own) + 1])}
            assert {name for name in used & MODULES.keys() if name.count(".") < 2} <= below, module


def test_nothing_uses_the_private_modules_of_jax():
    assert [path for path in SOURCES if "jax._src" in path.read_text("utf-8")] == []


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


def class_tests(kinds):
    """The module of each `isinstance` that asks for one of these classes."""
    return [
        module
        for module, path in MODULES.items()
        for node in nodes_of(path)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        if set(re.findall(r"\w+", ast.unparse(node.args[1]))) & set(kinds)
    ]


def test_no_module_tests_which_part_or_component_it_was_given():
    jp.Analysis()  # which defines them all
    bases = (*PART_KINDS.values(), jp.parts.Component, jp.parts.Dataset)
    kinds = {name for base in bases for name in subclasses_of(base)}
    assert {"Burst", "Slab", "Disc", "ComputedSecondaries", "GammaRayFlux"} <= kinds
    assert class_tests(kinds) == []


def test_few_places_ask_whether_there_are_many_pulsars():
    assert 0 < len(class_tests(["Population", "Model"])) <= 6


def test_only_one_module_takes_a_dotted_name_apart():
    cuts = re.compile(r"""(?:split|partition)\(["']\.["']""")
    found = {module for module, path in MODULES.items() if cuts.search(path.read_text("utf-8"))}
    # The others cut a module's name and a decimal number.
    assert found == {"jaxprop.parameters.naming", "jaxprop.errors", "jaxprop.readers.pulsars"}


def test_no_module_tests_which_kind_of_data_it_was_given():
    """The readers must find the quantity of a file, and a population's figure shows positrons."""
    for path in SOURCES:
        if "readers" not in path.parts and path.name != "population_summary.py":
            text = path.read_text(encoding="utf-8")
            assert re.findall(r'quantity (?:[=!]=|in|not in) [("{A-Z]', text) == [], path
