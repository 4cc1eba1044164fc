"""Output files: atomic writes, and versioned formats."""

import csv
import io
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from jaxprop.errors import InputError
from jaxprop.runtime.folders import finish_replacement

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 2


@contextmanager
def atomically(path: PathLike) -> Iterator[Path]:
    """Give a temporary name that becomes `path` only once it is written whole."""
    path = Path(path)
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        # A full disk names no file, and other faults name the temporary one.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


def write_text(path: PathLike, text: str) -> None:
    with atomically(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A leading quote stops a spreadsheet from running the text as a formula.
        risky = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return "'" + value if risky else value
    return "" if value is None or math.isnan(value) else f"{value:.10g}"


def csv_text(columns: Mapping[str, Sequence[Any] | Any]) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return stream.getvalue()


def as_json(value: Any) -> Any:
    """`value` in JSON's types. NaN and infinity, which JSON lacks, become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    document = {"format": f"jaxprop-{kind}", "format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(as_json(document), indent=1) + "\n")


def require_version(version: Any, where: object) -> None:
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise InputError(f"{where}: format_version must be a whole number, not {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{where}: format_version {version} needs a newer jaxprop; "
            f"this one reads up to {FORMAT_VERSION}"
        )


@contextmanager
def read_json(path: PathLike, *kinds: str) -> Iterator[dict[str, Any]]:
    """Give a stored document; a missing or mistyped entry met while using it is reported."""
    try:
        if not os.path.lexists(path):
            finish_replacement(Path(path).parent)
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error
    formats = [f"jaxprop-{kind}" for kind in kinds]
    if not isinstance(document, dict) or document.get("format") not in formats:
        raise InputError(f"{path} is not a jaxprop {kinds[0]} file")
    require_version(document.get("format_version"), path)
    try:
        yield document
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (
        LookupError,
        ArithmeticError,
        RecursionError,
        TypeError,
        ValueError,
        AttributeError,
        OSError,
        EOFError,
        BadZipFile,
    ) as error:
        raise InputError(f"{path} is damaged: {type(error).__name__} {error}") from error
