"""An astropy Table, a pandas DataFrame, a dict of arrays, or what another library makes of one."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxprop.data.files.table import Heading, Row, Table
from jaxprop.data.files.text import Text, refuse_too_many_rows
from jaxprop.errors import InputError
from jaxprop.units import CHARGED_FLUX_UNIT

_CRDB_PAIRS = {"e_bin": "e", "err_sta": "stat", "err_sys": "syst"}
_CRDB_FIELDS = ("quantity", "sub_exp", "e", "value", *_CRDB_PAIRS, "is_upper_limit")


def _cell(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None or str(value) == "<NA>" else str(value).strip()


def _notes(meta: Mapping[str, Any]) -> list[Row]:
    """Keywords as "key: value", and comments as they are."""
    entries = dict(meta) | dict(meta.get("keywords") or {})
    lines = [*entries.pop("comments", ())]
    for key, value in entries.items():
        value = value.get("value") if isinstance(value, Mapping) else value
        if isinstance(value, str | int | float):
            lines.append(f"{key}: {value}")
    return [Row(0, [str(line)]) for line in lines]


def table_of_columns(
    columns: Mapping[Any, Any], meta: Mapping[str, Any], origin: Text, format: str, most_rows: int
) -> Table:
    """Columns with more than one value to a row, such as likelihood scans, are left out."""
    headings, cells = [], []
    for name, column in columns.items():
        if not hasattr(column, "__len__") or isinstance(column, str) or not np.ndim(column[:1]):
            raise InputError(f"{origin.path}: {name} must be a column of values")
        refuse_too_many_rows(origin.path, len(column))
        column = column[:most_rows]
        if isinstance(column, list | tuple) and column and hasattr(column[0], "unit"):
            column = type(column[0])(column)  # a list of Quantities becomes one
        unit, values = (
            getattr(column, "unit", None),
            np.ma.asarray(getattr(column, "value", column)),
        )
        if values.size == len(values):
            headings.append(Heading(str(name), str(unit or "") or None))
            cells.append([_cell(value) for value in values.ravel().tolist()])
    if len(set(map(len, cells))) != 1 or not cells[0]:
        raise InputError(f"{origin.path} must hold columns of one length, with a row or more")
    rows = [Row(number, list(row)) for number, row in enumerate(zip(*cells, strict=True), 1)]
    return Table(origin, None, _notes(meta), rows, format, headings)


def _crdb_columns(query: np.ndarray) -> dict[str, Any]:
    if missing := [name for name in _CRDB_FIELDS if name not in (query.dtype.names or ())]:
        problem = f"it lacks the fields {', '.join(missing)}"
        raise InputError(f"this is not a usable result of crdb.query: {problem}")
    query = query.ravel()
    columns = {name: query[name] for name in ("quantity", "sub_exp", "is_upper_limit")}
    columns |= {"e [GeV]": query["e"], f"value [{CHARGED_FLUX_UNIT}]": query["value"]}
    for field, stem in _CRDB_PAIRS.items():
        columns |= {f"{stem}_low": query[field][:, 0], f"{stem}_high": query[field][:, 1]}
    return columns


def table_in_memory(source: Any, most_rows: int) -> Table:
    kind = name = type(source).__name__
    if hasattr(source, "sed_type_init"):  # gammapy's FluxPoints, with their own reference spectrum
        source = source.to_table(sed_type="dnde")
    elif hasattr(type(source), "pandas"):  # a psrqpy query
        source = source.pandas
    if hasattr(source, "reset_index") and source.index.name not in (None, *source.keys()):
        source = source.reset_index()  # a DataFrame's named index is one of its columns
    fields = getattr(getattr(source, "dtype", None), "names", None) or ()
    if isinstance(source, np.ndarray) and (not fields or "sub_exp" in fields):
        source, kind, name = _crdb_columns(source), "CRDB query", "crdb.query"
    elif isinstance(source, np.ndarray):
        source = {field: source[field] for field in fields}
    if not hasattr(source, "items"):
        raise InputError(f"expected a name, a file, a table or a dict of arrays, not a {kind}")
    meta = source.meta if hasattr(source, "colnames") else {}
    table = table_of_columns(dict(source.items()), meta, Text(Path(name), [], ""), kind, most_rows)
    digest = hashlib.sha256(repr((table.headings, table.rows)).encode()).hexdigest()
    table.text = table.text._replace(sha256=digest)
    return table
