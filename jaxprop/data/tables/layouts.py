"""Finds the columns of a table: from a known export format, or from its header."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxprop.data.files.table import MOST_ROWS, Row, Table
from jaxprop.data.files.text import Text, is_number
from jaxprop.data.files.units import parse_unit
from jaxprop.data.tables.columns import AXES, ERRORS, Column, declared, recognise
from jaxprop.errors import InputError
from jaxprop.units import CHARGED_FLUX_UNIT

_STAT_SYST = ["stat_low", "stat_high", "syst_low", "syst_high"]
_CRDB_CORE = ["energy", "e_low", "e_high", "value", *_STAT_SYST]
_CRDB_AXES = {"ek", "ekn", "r", "etot", "etotn"}
# By the place of the energy-axis field. The orders are those of the `crdb` package.
_CRDB = {
    2: ["quantity", "experiment", "skip", *_CRDB_CORE, *["skip"] * 4, "upper_limit"],
    13: [
        *["skip"] * 4,
        "experiment",
        *["skip"] * 7,
        "quantity",
        "skip",
        *_CRDB_CORE,
        "upper_limit",
        "skip",
    ],
}
_KISS_HEADER = "x, y, y statistical errors, y systematic errors"


class Layout(NamedTuple):
    format: str
    columns: list[Column]


def with_crdb_units(roles: Sequence[str]) -> list[Column]:
    units = dict.fromkeys(AXES, "GeV") | {"value": CHARGED_FLUX_UNIT}
    return [Column(role, unit=units.get(role)) for role in roles]


def _known_export(table: Table) -> Layout | None:
    first, width = table.rows[0].cells, table.width()
    for place, roles in _CRDB.items():
        core = first[place + 1 : place + 9]
        is_crdb = len(core) == 8 and first[place].lower() in _CRDB_AXES
        if is_crdb and all(map(is_number, core[:4])) and place + 9 <= width <= len(roles):
            return Layout("CRDB export", with_crdb_units(roles[:width]))
    if width == 6 and any(_KISS_HEADER in note.lower() for note in table.notes()):
        return Layout("KISS table", with_crdb_units(["energy", "value", *_STAT_SYST]))
    return None


def crdb_query_table(query: np.ndarray) -> tuple[Table, Layout]:
    """The record array that `crdb.query` returns, as a table with one line per record."""
    fields = ("quantity", "sub_exp", "e", "e_bin", "value", "err_sta", "err_sys", "is_upper_limit")
    missing = [name for name in fields if name not in (query.dtype.names or ())]
    if missing or not query.size or query.size > MOST_ROWS:
        problem = f"lacks the fields {', '.join(missing)}" if missing else f"has {query.size} rows"
        raise InputError(f"this is not a usable result of crdb.query: it {problem}")
    rows = [
        Row(line, [str(item) for name in fields for item in np.ravel(record[name]).tolist()])
        for line, record in enumerate(query.ravel(), 1)
    ]
    text = Text(Path("crdb.query"), [], hashlib.sha256(query.tobytes()).hexdigest())
    columns = with_crdb_units(["quantity", "experiment", *_CRDB_CORE, "upper_limit"])
    return Table(text, None, rows=rows), Layout("CRDB query", columns)


def _ecsv_units(table: Table) -> dict[str, str]:
    """Each column's unit, from the flow or block form of ECSV's YAML."""
    text = "\n".join(note.lstrip("#") for note in table.notes() if note.startswith("#"))
    units = {}
    for entry in re.split(r"(?im)^\s*- (?=\{?\s*name:)", re.split(r"(?m)^\s?meta:", text)[0])[1:]:
        flow = entry.startswith("{")
        value = r"""\s*('[^']*'|"[^"]*"|""" + (r"[^,}]*)" if flow else r".*)")
        name, unit = (re.search(rf"(?i)\b{key}:{value}", entry) for key in ("name", "unit"))
        if name and unit:
            units[name[1].strip("'\" ").lower()] = " ".join(unit[1].strip("'\" ").split())
    return units


def _usable(columns: list[Column]) -> bool:
    roles = {column.role for column in columns}
    return bool(roles & set(AXES)) and ("value" in roles or bool(roles & set(ERRORS)))


def _header(table: Table) -> tuple[Row, list[Column]] | None:
    """The line above the rows that names the most columns; one that fits their number wins."""
    widths = {table.width(), max(len(row.cells) for row in table.rows)}
    best, best_score = None, (False, 0)
    for row in table.header_candidates()[:300]:
        columns = [recognise(name[:200]) for name in row.cells[:200]]
        known = sum(column.role is not None for column in columns)
        fits = len(columns) in widths or (
            table.delimiter is not None and len(columns) > max(widths)
        )
        if _usable(columns) and (fits, known) > best_score:
            best, best_score = (row, columns), (fits, known)
    return best


def _with_unit_row(table: Table, header: Row, columns: list[Column]) -> list[Column]:
    for row in table.header_candidates():
        units = [cell.strip("[] ") for cell in row.cells]
        if row.line > header.line and len(units) > 1 and all(parse_unit(u) for u in units if u):
            units += [""] * len(columns)
            return [
                c._replace(unit=c.unit or u or None) for c, u in zip(columns, units, strict=False)
            ]
    return columns


def _as_hepdata(columns: list[Column]) -> list[Column]:
    """HEPData's order is fixed, whatever the names: axis, value, then signed errors."""
    place = next((i for i, column in enumerate(columns) if column.role not in AXES), 0)
    fixed = [*columns[:place], columns[place]._replace(role="value")]
    for column in columns[place + 1 :]:
        side = {"+": "_high", "-": "_low"}.get(column.name.strip()[-1:])
        kind = str(column.role).split("_")[0] if column.role in ERRORS else "syst"
        fixed.append(column._replace(role=kind + side) if side else column)
    return fixed


def _from_user(table: Table, names: Sequence[str], found: list[Column]) -> list[Column]:
    columns = [declared(name) for name in names]
    if len(columns) != table.width() and len(columns) != len(found):
        raise table.text.fault(
            table.rows[0].line, f"{table.width()} values, but --columns names {len(columns)}"
        )
    if len(found) == len(columns):
        pairs = zip(columns, found, strict=True)
        return [f._replace(role=c.role, unit=c.unit or f.unit) for c, f in pairs]
    # The header does not match the rows, but the units in it still hold.
    axis = next((c.unit for c in found if c.unit and _is_energy(c.unit)), None)
    value = next((c for c in found if c.role == "value"), Column(None))
    for i, column in enumerate(columns):
        if column.role in AXES:
            columns[i] = column._replace(unit=column.unit or axis)
        elif column.role == "value":
            columns[i] = value._replace(role="value", unit=column.unit or value.unit)
    return columns


def _is_energy(unit: str) -> bool:
    parsed = parse_unit(unit)
    return parsed is not None and parsed.powers == {"energy": 1}


def _loose_header(table: Table) -> list[Column]:
    """A line with a flux column in it, although it may not name the other columns well."""
    for row in table.header_candidates()[:50]:
        columns = [recognise(name[:200]) for name in row.cells[:200]]
        if len(columns) > 1 and any(column.role == "value" for column in columns):
            return columns
    return []


def find_layout(table: Table, names: Sequence[str] | None) -> Layout:
    """The table's columns; `names` are the user's, which overrule the file's."""
    if names is None and (known := _known_export(table)):
        return known
    notes, header = "\n".join(table.notes()), _header(table)
    kind, columns = "table", _loose_header(table)
    if header:
        columns = _with_unit_row(table, *header)
        if names is None:
            table.refuse_strays(header[0].line)
    if "%ecsv" in notes.lower():
        units = _ecsv_units(table)
        kind, columns = (
            "ECSV",
            [c._replace(unit=units.get(c.name.lower(), c.unit)) for c in columns],
        )
    elif notes.startswith("#:") and header:
        kind, columns = "HEPData", _as_hepdata(columns)
    if names is not None:
        return Layout(kind, _from_user(table, names, columns))

    advice = "name them with --columns, such as e_low,e_high,value,error"
    if header is None:
        problem = f"no header names the {table.width()} columns"
        raise table.text.fault(table.rows[0].line, f"{problem}; {advice}")
    fewest = min(len(row.cells) for row in table.rows)
    if len(columns) < fewest or (table.delimiter is None and len(columns) != table.width()):
        problem = f"the header names {len(columns)} columns, but the rows have {table.width()}"
        raise table.text.fault(header[0].line, f"{problem}; {advice}")
    return Layout(kind, _without_modulation(columns))


def _without_modulation(columns: list[Column]) -> list[Column]:
    """Beside another value column, "phi" is the modulation potential."""
    if sum(column.role == "value" for column in columns) < 2:
        return columns
    return [c._replace(role="skip") if c.name.lower().startswith("phi") else c for c in columns]


def check_roles(columns: list[Column], needs_errors: bool) -> None:
    """Refuse a set of columns that could be read in more than one way."""
    roles = [column.role for column in columns]
    for column in columns:
        repeated = roles.count(column.role) > 1 and not str(column.role).startswith("sys")
        if column.role == "ambiguous" or (repeated and column.role not in (None, "skip")):
            what = "an error or a limit" if column.role == "ambiguous" else f"the one {column.role}"
            raise InputError(f"cannot tell whether the column {column.name!r} is {what}")
    for stem in ("e", "angle", "error", "stat", "syst"):
        if roles.count(f"{stem}_low") != roles.count(f"{stem}_high"):
            raise InputError(f"{stem}_low and {stem}_high must come together")
    kinds = {role.split("_")[0] for role in roles if role in ERRORS}
    if kinds == {"error", "syst"} and not any("tot" in c.name.lower() for c in columns):
        raise InputError("cannot tell whether the error beside the systematic one is stat or total")
    if "value" not in roles or not set(roles) & set(AXES):
        raise InputError("found no energy or no flux column")
    if needs_errors and not kinds:
        raise InputError("found no error column")
