"""A config's entries: the spelling of their keys, their lines, and the objects that they name."""

import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from jaxprop.datasets.data import Data
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError, kind_named, require_name
from jaxprop.model.model import PART_KINDS
from jaxprop.parameters.naming import normal_key
from jaxprop.parameters.part import subclasses_of
from jaxprop.readers.data import (
    SUMMARY_OPTIONS,
    changed_summaries,
    is_named,
    is_summary,
    read_data,
    read_matrix,
)
from jaxprop.typing import Entries, Json

_Built = TypeVar("_Built")
# What a config can change of a named summary, beside the options of `read_data`.
_OF_A_RESPONSE = {"name", "exposure_index", "template", "weighting", "fit_limits"}


def flattened(table: Entries) -> Entries:
    """TOML reads Geminga.distance = 250 as a table within a table."""
    flat = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and key.lower() not in PART_KINDS
        entries = {f"{key}.{k}": v for k, v in value.items()} if nested else {key: value}
        for name, item in entries.items():
            if normal_key(name) in flat:
                raise InputError(f"{name} is given twice", about=name)
            flat[normal_key(name)] = keys_lowered(item)
    return flat


def keys_lowered(value: Json) -> Json:
    if isinstance(value, list):
        return [keys_lowered(item) for item in value]
    if isinstance(value, dict) and len({key.lower() for key in value}) < len(value):
        raise InputError(f"one of {', '.join(value)} is given twice", about=list(value))
    return {normal_key(k): item for k, item in value.items()} if isinstance(value, dict) else value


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


def as_options(entry: Json, key: str) -> Entries:
    """A copy of a table. Anything else is short for a table with that as its `key`."""
    return dict(entry) if isinstance(entry, dict) else {key: entry}


def call_with(
    function: Callable[..., _Built], what: str, options: Entries, *arguments: object
) -> _Built:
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


def _imported(name: str, folder: Path) -> object:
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


def arguments_of(function: Callable[..., object]) -> set[str]:
    return set(inspect.signature(function).parameters)


def build_kind(
    what: str,
    entry: Json,
    choices: Mapping[str, Callable[..., _Built]],
    folder: Path,
    beside: Entries | None = None,
) -> _Built:
    """Build from "Kind" or {kind = "Kind", ...}.

    Its arguments may also lie `beside` the entry. They are then taken out of that dict.
    """
    options = as_options(entry, "kind")
    kind = kind_named(what, options.pop("kind", None), choices)
    if beside:
        options |= {name: beside.pop(name) for name in arguments_of(kind) & beside.keys()}
    if isinstance(options.get("function"), str):
        options["function"] = _imported(options["function"], folder)
    return call_with(kind, what, options)


def build_data(entry: Json, folder: Path) -> Data:
    """As `read_data`, a name may give a tuple."""
    options = as_options(entry, "source")
    for kind in subclasses_of(Data).values():
        if kind.marker in options:
            is_implied = "quantity" not in arguments_of(kind)
            if is_implied and options.pop("quantity", kind.quantity) != kind.quantity:
                warn(no_effect("quantity", f"an entry with a {kind.marker} holds summary values"))
            return call_with(kind, "data", options)
    source = options.pop("source", None)
    if not isinstance(source, str):
        raise InputError("each data entry needs a source: a bundled name or a file", about="data")
    if is_summary(source):
        response = {key: options.pop(key) for key in _OF_A_RESPONSE & options.keys()}
        if options.keys() - SUMMARY_OPTIONS:
            problem = "holds summary values, and takes no such options"
            raise InputError(f"{source} {problem}", about=source)
        return changed_summaries(call_with(read_data, "data", options, source), response)
    not_for_the_reader = ("covariance", "correlation_length", "name")
    extras = {key: options.pop(key) for key in not_for_the_reader if key in options}
    path = source if is_named(source) else folder / Path(source).expanduser()
    data = call_with(read_data, "data", options, path)
    if "covariance" in extras and "correlation_length" in extras:
        raise InputError("give a covariance or a correlation_length, not both", about="covariance")
    if "covariance" in extras:
        data = data.replace(covariance=read_matrix(folder / str(extras["covariance"])))
    if "correlation_length" in extras:
        data = data.with_correlation(extras["correlation_length"])
    return data.replace(name=str(extras["name"])) if "name" in extras else data
