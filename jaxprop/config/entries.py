"""Builds parts, solvers and data sets from a config's entries."""

import dataclasses
import inspect
import pkgutil
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxprop.data.bundled import SUMMARIES, TABLES
from jaxprop.data.measurement import DataSet, HaloSummary, Measurement
from jaxprop.data.tables.plain import read_matrix
from jaxprop.data.tables.read import read_data
from jaxprop.errors import InputError, no_effect, require_name, unknown_name, warn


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


def build_kind(what: str, entry: Any, choices: Mapping[str, Any], folder: Path) -> Any:
    """Build from "Kind" or {kind = "Kind", ...}; case, hyphens and underscores do not matter."""
    options = dict(entry) if isinstance(entry, dict) else {"kind": entry}
    kind = options.pop("kind", None)
    by_key = {name.lower(): value for name, value in choices.items()}
    key = re.sub(r"[-_ ]", "", str(kind).lower())
    if key not in by_key:
        raise unknown_name(f"{what} kind", kind, choices)
    if isinstance(options.get("function"), str):
        options["function"] = _imported(options["function"], folder)
    return call_with(by_key[key], what, options)


def build_data(entry: Any, folder: Path) -> DataSet:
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
    extras = {
        key: options.pop(key)
        for key in ("covariance", "correlation_length", "name")
        if key in options
    }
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
