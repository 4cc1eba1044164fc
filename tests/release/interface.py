"""Describes the interface that the manual shows, as plain values.

The folder of the last release under tests/data holds this description of it. To pin a new one:

    python tests/release/interface.py > tests/data/release-X.Y.Z/interface.json
"""

import dataclasses
import inspect
import json
import pkgutil
import re
from pathlib import Path

import click

import jaxprop as jp
from jaxprop import parts
from jaxprop.cli.main import jaxprop as command_line

ROOT = Path(jp.__file__).parents[1]


def public_objects():
    """Per name in docs/api: the object, and the members that are listed there."""
    pages = "".join(page.read_text("utf-8") for page in sorted(ROOT.glob("docs/api/*.rst")))
    entries = re.findall(r"^\.\. auto\w+:: ([\w.]+).*\n(?: +:members: (.*))?", pages, re.M)
    for path, members in entries:
        name = path.rpartition(".")[2]
        item = pkgutil.resolve_name(path) if "." in path else getattr(jp, name, None)
        yield name, item or getattr(parts, name), set(re.findall(r"\w+", members))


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


def _members(cls, listed):
    """The arguments of each method that the manual shows; None for an attribute."""
    attributes = inspect.getdoc(cls).partition("Attributes:")[2].partition("\n\n")[0]
    listed |= set(re.findall(r"\w+", " ".join(re.findall(r"^    (\w[^:]*):", attributes, re.M))))
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    found = {name: getattr(cls, name, None) for name in sorted(listed & {*fields, *dir(cls)})}
    return {name: arguments_of(m) if callable(m) else None for name, m in found.items()}


def python_interface():
    described = {}
    for name, item, listed in public_objects():
        entry = described[name] = {}
        if inspect.isclass(item):
            entry["members"] = _members(item, listed)
        # Users only get the other classes back from functions.
        if name in (*jp.__all__, *parts.__all__) and item is not jp.InputError:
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
    context = click.Context(command_line)
    for name in command_line.list_commands(context):
        command = command_line.get_command(context, name)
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
