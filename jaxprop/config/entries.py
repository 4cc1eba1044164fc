"""A config's entries: the spelling of their keys, their lines, and the objects that they name."""

import dataclasses
import inspect
import pkgutil
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxprop.datasets.bundled import SUMMARIES, TABLES
from jaxprop.datasets.measurement import Data, HaloSummary, Measurement
from jaxprop.errors import InputError, no_effect, require_name, unknown_name, warn
from jaxprop.model.model import PART_KINDS
from jaxprop.parameters.names import join_name, split_name
from jaxprop.readers.data import read_data, read_matrix


def normal_key(name: str) -> str:
    """Keys are read in any case, but a pulsar's name keeps its own."""
    owner, key = split_name(name)
    return join_name(owner, "_".join(key.lower().split()))


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads Geminga.distance = 250 as a table within a table."""
    flat = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and key.lower() not in PART_KINDS
        for name, item in (
            {f"{key}.{k}": v for k, v in value.items()} if nested else {key: value}
        ).items():
            if normal_key(name) in flat:
                raise InputError(f"{name} is given twice", about=name)
            flat[normal_key(name)] = keys_lowered(item)
    return flat


def keys_lowered(value: Any) -> Any:
    if isinstance(value, list):
        return [keys_lowered(item) for item in value]
    if isinstance(value, dict) and len({key.lower() for key in value}) < len(value):
        raise InputError(f"one of {', '.join(value)} is given twice", about=list(value))
    return (
        {normal_key(key): item for key, item in value.items()} if isinstance(value, dict) else value
    )


_TABLE = re.compile(r"\s*\[+\s*([A-Za-z_]+)[^\]]*\]+\s*$")
_KEY = re.compile(r"\s*([A-Za-z_]+)[^=]*=")


def _with_sections(lines: Sequence[str]) -> Iterator[tuple[int, str, str]]:
    """Each line's number, its top-level key or table, and its text without the comment."""
    section, in_table = "", False
    for number, line in enumerate(lines, 1):
        text = line.partition("#")[0]
        if table := _TABLE.match(text):
            section, in_table = table[1].lower(), True
        elif not in_table and (key := _KEY.match(text)):
            section = key[1].lower()
        yield number, section, text


def line_of(lines: Sequence[str], error: InputError) -> int | None:
    """Where the first of the error's names is set or listed; its own section comes first.

    `tomllib` keeps no positions, so the text is searched.
    """
    everywhere = list(_with_sections(lines))
    in_section = [line for line in everywhere if line[1] == error.section]
    for candidates in (in_section, everywhere):
        for name in error.about:
            # A config may give log10_d_inner as d_inner, and radii_0 within radii.
            stem = re.escape(re.sub(r"^log10_|_\d+$", "", name))
            word = rf"(?<![\w-])(log10_)?{stem}(_\d+)?(?![\w-])"
            for pattern in (rf"""{word}["']?\s*=""", word):
                for number, _, text in candidates:
                    if re.search(pattern, text, re.IGNORECASE):
                        return number
    return None


def call_with(function: Any, what: str, options: Mapping[str, Any], *arguments: Any) -> Any:
    """`function(*arguments, **options)`, with a misspelt or missing option named."""
    parameters = list(inspect.signature(function).parameters.values())[len(arguments) :]
    for key in options:
        require_name(f"{what} option", key, [parameter.name for parameter in parameters])
    for parameter in parameters:
        if parameter.default is parameter.empty and parameter.name not in options:
            raise InputError(f"{what} needs a value for {parameter.name}", about=what)
    try:
        return function(*arguments, **options)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{what} has an option of the wrong type: {error}", about=what) from error


def _imported(name: str, folder: Path) -> Any:
    """A user's "module:function", from the config's folder or from Python's path."""
    sys.path.insert(0, str(folder.absolute()))
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise InputError(
            f'function must be an importable "module:name", not {name!r}: {error}', about="function"
        ) from error
    finally:
        sys.path.pop(0)


def arguments_of(function: Any) -> set[str]:
    return set(inspect.signature(function).parameters)


def kind_named(what: str, name: Any, choices: Mapping[str, Any]) -> Any:
    """One of `choices`; case, hyphens and underscores do not matter."""
    by_key = {choice.lower(): value for choice, value in choices.items()}
    key = re.sub(r"[-_ ]", "", str(name).lower())
    if key not in by_key:
        raise unknown_name(f"{what} kind", name, choices)
    return by_key[key]


def build_kind(
    what: str,
    entry: Any,
    choices: Mapping[str, Any],
    folder: Path,
    beside: dict[str, Any] | None = None,
) -> Any:
    """Build from "Kind" or {kind = "Kind", ...}.

    Its arguments may also lie `beside` the entry. They are then taken out of that dict.
    """
    options = dict(entry) if isinstance(entry, dict) else {"kind": entry}
    kind = kind_named(what, options.pop("kind", None), choices)
    if beside:
        options |= {name: beside.pop(name) for name in arguments_of(kind) & beside.keys()}
    if isinstance(options.get("function"), str):
        options["function"] = _imported(options["function"], folder)
    return call_with(kind, what, options)


def build_data(entry: Any, folder: Path) -> Data:
    options = dict(entry) if isinstance(entry, dict) else {"source": entry}
    if "pivot" in options:
        if options.pop("quantity", HaloSummary.quantity) != HaloSummary.quantity:
            warn(no_effect("quantity", "an entry with a pivot holds summary values"))
        return call_with(HaloSummary, "data", options)
    if "value" in options:
        return call_with(Measurement, "data", options)
    source = options.pop("source", None)
    if not isinstance(source, str):
        raise InputError("each data entry needs a source: a bundled name or a file", about="data")
    not_for_the_reader = ("covariance", "correlation_length", "name")
    extras = {key: options.pop(key) for key in not_for_the_reader if key in options}
    bundled = source.lower() in TABLES | SUMMARIES
    data = call_with(
        read_data, "data", options, source if bundled else folder / Path(source).expanduser()
    )
    if isinstance(data, HaloSummary) and (options.keys() - {"pulsar"} or extras.keys() - {"name"}):
        raise InputError(f"{source} holds summary values, and takes no options", about=source)
    if "covariance" in extras and "correlation_length" in extras:
        raise InputError("give a covariance or a correlation_length, not both", about="covariance")
    if "covariance" in extras:
        data = data.replace(covariance=read_matrix(folder / str(extras["covariance"])))
    if "correlation_length" in extras:
        data = data.with_correlation(extras["correlation_length"])
    return dataclasses.replace(data, name=str(extras["name"])) if "name" in extras else data
