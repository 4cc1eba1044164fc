"""Describes the public interface as plain values.

Each release's folder under tests/data holds this description of it. To pin a new release:

    python tests/release/interface.py > tests/data/release-X.Y.Z/interface.json
"""

import dataclasses
import inspect
import json
import typing
from functools import cached_property

import click

import jaxprop as jp
from jaxprop import parts
from jaxprop.cli.main import jaxprop as command_line

# What users get back from public functions, and the function that gives each.
RETURNED = {
    "Catalogue": "read_catalogue",
    "FitResult": "fit",
    "Profile": "profile",
    "Scan": "scan",
    "Posterior": "sample",
    "FitTable": "compare",
}


def public_objects():
    found = {name: getattr(jp, name) for name in jp.__all__}
    found |= {f"parts.{name}": getattr(parts, name) for name in parts.__all__}
    for name, function in RETURNED.items():
        found[name] = typing.get_type_hints(getattr(jp, function))["return"]
    return found


def arguments_of(function):
    """Per argument: its name, how it is passed, and its default if it has one."""
    described = []
    for argument in inspect.signature(function).parameters.values():
        entry = {"name": argument.name, "kind": argument.kind.name}
        if argument.default is not argument.empty:
            entry["default"] = _shown(argument.default)
        described.append(entry)
    return described


def _shown(default):
    if default is dataclasses.MISSING:
        return "MISSING"
    return repr(default)


def _members(cls):
    """The arguments of each public method; None for an attribute."""
    members = {}
    if dataclasses.is_dataclass(cls):
        members |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    for name in dir(cls):
        member = getattr(cls, name)
        if inspect.isfunction(member) or inspect.ismethod(member):
            members[name] = arguments_of(member)
        elif isinstance(member, cached_property) or not inspect.isroutine(member):
            members[name] = None
    return {name: members[name] for name in sorted(members) if not name.startswith("_")}


def python_interface():
    described = {}
    for name, item in public_objects().items():
        entry = described[name] = {}
        if inspect.isclass(item):
            entry["members"] = _members(item)
        if name not in RETURNED and item is not jp.InputError:
            entry["arguments"] = arguments_of(item)
    return described


def _flag(parameter):
    described = {"type": parameter.type.name, "required": parameter.required}
    described["repeatable"] = parameter.multiple
    if isinstance(parameter.default, int | float | str) and parameter.default is not False:
        described["default"] = parameter.default
    return described


def command_interface():
    described = {}
    for name, command in command_line.commands.items():
        options = [p for p in command.params if isinstance(p, click.Option)]
        described[name] = {
            "arguments": [_flag(p) for p in command.params if isinstance(p, click.Argument)],
            "flags": {spelling: _flag(p) for p in options for spelling in p.opts},
        }
    return described


if __name__ == "__main__":
    interface = {"python": python_interface(), "commands": command_interface()}
    blocks = [
        ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in part.items())
        for part in interface.values()
    ]
    print('{{"python": {{\n{}\n}},\n"commands": {{\n{}\n}}}}'.format(*blocks))
