"""Every name, argument and flag of every release still works as it did."""

import json
import re

import pytest
from interface import command_interface, python_interface
from paths import STORED, STORED_0_2, STORED_0_3

import jaxprop as jp

RELEASES = {
    version: json.loads((folder / "interface.json").read_text())
    for version, folder in {"0.1.0": STORED, "0.2.0": STORED_0_2, "0.3.0": STORED_0_3}.items()
}
PYTHON, COMMANDS = python_interface(), command_interface()
# Every call still works with these; docs/upgrading.md tells of them.
NEW_DEFAULTS = {("0.2.0", "plot_sky"): ["width has another default"]}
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


def each_of(section):
    return [(version, name) for version in RELEASES for name in RELEASES[version][section]]


@pytest.mark.parametrize(("version", "name"), each_of("python"))
def test_python_names_and_arguments(version, name):
    released, current = RELEASES[version]["python"][name], PYTHON[name]
    assert breaks(released.get("arguments", []), current.get("arguments", [])) == NEW_DEFAULTS.get(
        (version, name), []
    )
    for member, arguments in released.get("members", {}).items():
        assert member in current["members"]
        if arguments is not None:
            assert breaks(arguments, current["members"][member]) == [], member


@pytest.mark.parametrize(("version", "command"), each_of("commands"))
def test_commands_and_flags(version, command):
    released, current = RELEASES[version]["commands"][command], COMMANDS[command]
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
