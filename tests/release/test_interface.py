"""Every name, argument and flag in the last release's manual still works as it did."""

import json
import re

import pytest
from interface import command_interface, python_interface
from paths import STORED_0_3

import jaxprop as jp

RELEASED = json.loads((STORED_0_3 / "interface.json").read_text())
PYTHON, COMMANDS = python_interface(), command_interface()
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def rounded(default):
    """A computed default, such as a geomspace, differs in its last digit between processors."""
    return re.sub(r"\d+\.\d{12,}", lambda number: f"{float(number[0]):.10g}", str(default))


def breaks(released, current):
    """The ways in which a call written for `released` arguments could go wrong with `current`."""
    found = []
    by_name = {argument["name"]: argument for argument in current}
    for place, old in enumerate(released):
        new = by_name.get(old["name"])
        if new is None:
            found.append(f"{old['name']} is gone")
        elif old["kind"] != new["kind"]:
            found.append(f"{old['name']} is passed differently")
        elif old["kind"] in BY_POSITION and current.index(new) != place:
            found.append(f"{old['name']} has moved")
        elif "default" in old and rounded(old["default"]) != rounded(new.get("default")):
            found.append(f"{old['name']} has another default")
    known = {argument["name"] for argument in released}
    for new in current:
        if new["name"] not in known and "default" not in new and "VAR" not in new["kind"]:
            found.append(f"{new['name']} is new and required")
    return found


def test_the_comparison_sees_each_kind_of_break():
    a = {"name": "a", "kind": "POSITIONAL_OR_KEYWORD"}
    b = {"name": "b", "kind": "POSITIONAL_OR_KEYWORD", "default": "1"}
    c = {"name": "c", "kind": "KEYWORD_ONLY"}
    assert breaks([a, b], [a, b, c | {"default": "0"}]) == []
    assert breaks([a, b], [a]) == ["b is gone"]
    assert breaks([a, b], [b, a]) == ["a has moved", "b has moved"]
    assert breaks([a, b], [a, b | {"kind": "KEYWORD_ONLY"}]) == ["b is passed differently"]
    assert breaks([a, b], [a, b | {"default": "2"}]) == ["b has another default"]
    assert breaks([a, b], [a, b, c]) == ["c is new and required"]


@pytest.mark.parametrize("name", RELEASED["python"])
def test_python_names_and_arguments(name):
    released, current = RELEASED["python"][name], PYTHON[name]
    assert breaks(released.get("arguments", []), current.get("arguments", [])) == []
    for member, arguments in released.get("members", {}).items():
        assert member in current["members"]
        if arguments is not None:
            assert breaks(arguments, current["members"][member]) == [], member


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_and_flags(command):
    released, current = RELEASED["commands"][command], COMMANDS[command]
    assert current["arguments"] == released["arguments"]
    assert {flag: current["flags"].get(flag) for flag in released["flags"]} == released["flags"]
    added = current["flags"].keys() - released["flags"].keys()
    assert [flag for flag in added if current["flags"][flag]["required"]] == []


def test_attributes_that_only_instances_have():
    analysis = jp.Analysis(max_energy=500.0)
    assert (len(analysis.data), analysis.free[0]) == (1, "r_star")
    assert (analysis.bounds["r_star"], analysis.background) == ((3, 300), None)
    assert (analysis.min_energy, analysis.max_energy) == (10, 500)
    assert issubclass(jp.InputError, ValueError)
    assert jp.__version__.count(".") == 2
