"""Finds the columns of a table: from a known export format, or from its header."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxprop.data.files.table import Row, Table
from jaxprop.data.files.text import is_number
from jaxprop.data.files.units import factor_to, looks_like_unit
from jaxprop.data.tables import roles as settle
from jaxprop.data.tables.columns import AXES, ERRORS, Column, declared, recognise
from jaxprop.errors import errors_about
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
    header_line: int = 0
    sed_type: str | None = None  # for flux points of gamma-astro-data-formats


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


def _usable(columns: list[Column]) -> bool:
    roles = {column.role for column in columns}
    return bool(roles & set(AXES)) and bool(roles & {"value", "limit_value", *ERRORS})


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
        if (
            row.line > header.line
            and len(units) > 1
            and all(looks_like_unit(u) for u in units if u not in ("", "1"))
        ):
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
        if re.fullmatch(r"tot(al)?\W*", column.key):
            kind = "error"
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
        merged = [f._replace(role=c.role, unit=c.unit or f.unit) for c, f in pairs]
        # A norm means nothing without its reference flux, for which the user has no name.
        return [f if f.role == "reference" else m for f, m in zip(found, merged, strict=True)]
    # The header does not match the rows, but its units hold if it is clear which flux is meant.
    axis = next((c.unit for c in found if c.unit and factor_to(c.unit, "GeV")), None)
    values = [c for c in found if c.role == "value"]
    values = [c for c in values if "flux" in c.key] or values
    value = values[0] if len(values) == 1 else Column(None)
    for i, column in enumerate(columns):
        if column.role in AXES:
            columns[i] = column._replace(unit=column.unit or axis)
        elif column.role == "value":
            columns[i] = value._replace(role="value", unit=column.unit or value.unit)
    return columns


def _loose_header(table: Table) -> tuple[Row, list[Column]] | None:
    """A line with a flux column in it, although it may not name the other columns well."""
    for row in table.header_candidates()[:50]:
        columns = [recognise(name[:200]) for name in row.cells[:200]]
        if len(columns) > 1 and any(column.role == "value" for column in columns):
            return row, columns
    return None


def _from_text(table: Table, names: Sequence[str] | None) -> Layout:
    """The columns as the lines above the rows name them. Without `names`, they must fit."""
    header = _header(table)
    advice = "name them with --columns, such as e_low,e_high,value,error"
    if header is None:
        if names is None:
            problem = f"no header names the {table.width()} columns"
            with errors_about("--columns"):
                raise table.text.fault(table.rows[0].line, f"{problem}; {advice}")
        row, columns = _loose_header(table) or (Row(0, []), [])
        return Layout(table.format, columns, header_line=row.line)
    row, columns = header[0], _with_unit_row(table, *header)
    if names is None:
        table.refuse_strays(row.line)
        fewest = min(len(row.cells) for row in table.rows)
        if len(columns) < fewest or (table.delimiter is None and len(columns) != table.width()):
            problem = f"the header names {len(columns)} columns, but the rows have {table.width()}"
            raise table.text.fault(row.line, f"{problem}; {advice}")
    if table.notes()[0].startswith("#:"):
        return Layout("HEPData", _as_hepdata(columns), header_line=row.line)
    return Layout(table.format, columns, header_line=row.line)


def find_layout(table: Table, names: Sequence[str] | None, quantity: str | None) -> Layout:
    """The table's columns; `names` are the user's, which overrule the file's."""
    if table.headings is not None:
        layout = Layout(table.format, [recognise(*heading) for heading in table.headings])
    elif names is None and (known := _known_export(table)):
        return known
    else:
        layout = _from_text(table, names)
    columns = layout.columns
    sed_type = settle.sed_type(columns, table.labelled("sed_type"))
    if sed_type:
        columns = settle.as_flux_points(columns, sed_type)
    if names is not None:
        return layout._replace(columns=_from_user(table, names, columns), sed_type=sed_type)
    columns = settle.without_others_errors(settle.with_one_value(columns, quantity))
    columns = settle.without_neighbours_errors(columns)
    return layout._replace(columns=settle.with_systematic_parts(columns), sed_type=sed_type)
