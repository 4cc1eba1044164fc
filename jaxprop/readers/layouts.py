"""Finds a table's columns, from a known export format, its header and the notes above it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, errors_about
from jaxprop.readers.cells import powers_of_ten
from jaxprop.readers.columns import AXES, ENERGIES, ERRORS, Column, declared, recognise
from jaxprop.readers.roles import (
    as_flux_points,
    sed_type_of,
    with_cds_prefixes,
    with_errors_in_dex,
    with_one_axis,
    with_one_value,
    with_systematic_parts,
    without_neighbours_errors,
    without_others_errors,
)
from jaxprop.readers.table import Row, Table
from jaxprop.units import CHARGED_FLUX_UNIT, factor_to, is_number, looks_like_unit

_STAT_SYST = ["stat_low", "stat_high", "syst_low", "syst_high"]
_CRDB_CORE = ["energy", "e_low", "e_high", "value", *_STAT_SYST]
_CRDB_AXES = {"ek", "ekn", "r", "etot", "etotn"}
_CRDB_13_TAIL = ["quantity", "skip", *_CRDB_CORE, "upper_limit", "skip"]

# By the index of the energy-axis field. The orders are those of the `crdb` package.
_CRDB = {
    2: ["quantity", "experiment", "skip", *_CRDB_CORE, *["skip"] * 4, "upper_limit"],
    13: [*["skip"] * 4, "experiment", *["skip"] * 7, *_CRDB_13_TAIL],
}
_KISS_HEADER = "x, y, y statistical errors, y systematic errors"


class Layout(NamedTuple):
    format: str
    columns: list[Column]
    header_line: int = 0
    sed_type: str | None = None  # for flux points of gamma-astro-data-formats
    ignored_tables: tuple[str, ...] = ()  # the file's sheets or extensions that hold no data set


def with_crdb_units(roles: Sequence[str]) -> list[Column]:
    units = dict.fromkeys(ENERGIES, "GeV") | {"value": CHARGED_FLUX_UNIT}
    return [Column(role, unit=units.get(role)) for role in roles]


def _known_export(table: Table) -> Layout | None:
    first, width = table.rows[0].cells, table.width()
    for index, roles in _CRDB.items():
        core = first[index + 1 : index + 9]
        is_crdb = len(core) == 8 and first[index].lower() in _CRDB_AXES
        if is_crdb and all(map(is_number, core[:4])) and index + 9 <= width <= len(roles):
            return Layout("CRDB export", with_crdb_units(roles[:width]))
    if width == 6 and any(_KISS_HEADER in note.lower() for note in table.notes()):
        return Layout("KISS table", with_crdb_units(["energy", "value", *_STAT_SYST]))
    return None


def _usable(columns: list[Column]) -> bool:
    roles = {column.role for column in columns}
    return bool(roles & set(AXES)) and bool(roles & {"value", "limit_value", *ERRORS})


def _named(table: Table, header: Row) -> list[Column]:
    """A unit in a name comes before one in the row below it."""
    columns = [recognise(name[:200]) for name in header.cells[:200]]
    if not any(column.role for column in columns):
        return columns
    return [
        recognise(column.name, unit) if unit and not column.unit else column
        for column, unit in zip(columns, table.units_under(header), strict=False)
    ]


def _header(table: Table) -> tuple[Row, list[Column]] | None:
    """The line above the rows that names the most columns; one that fits their number wins."""
    widths = {table.width(), max(len(row.cells) for row in table.rows)}
    best, best_score = None, (False, 0)
    for row in table.header_candidates[:300]:
        columns = _named(table, row)
        known = sum(column.role is not None for column in columns)
        fits = len(columns) in widths or (
            table.delimiter is not None and len(columns) > max(widths)
        )
        if _usable(columns) and (fits, known) > best_score:
            best, best_score = (row, columns), (fits, known)
    return best


def _with_label(column: Column, label: Column) -> Column:
    """What `label` says of the numbers, and for the rest what the column's own name says."""
    said = {"unit", "weight", "is_summed", "is_log", "factor"}
    return column._replace(**{key: value for key in said if (value := getattr(label, key))})


def _with_axis_labels(table: Table, columns: list[Column]) -> list[Column]:
    """A plot's export gives units and weights in notes such as "YLabel: E^3 flux (...)"."""

    def labelled(column: Column) -> Column:
        is_axis = column.role in AXES
        if not is_axis and column.role != "value":
            return column
        letter, word = ("x", "energy|rigidity") if is_axis else ("y", "flux|value")
        pattern = (
            rf"{letter}[ _-]?(?:axis[ _-]?)?(?:label|title|units?|axis)|(?:{word})[ _-]?units?"
        )
        if not (text := table.labelled(pattern)[:200]):
            return column
        label = Column(None, unit=text) if looks_like_unit(text) else recognise(text)
        if is_axis and label.unit and column.role == "energy" and factor_to(label.unit, "deg"):
            column = column._replace(role="angle")
        # The column's own unit holds, and with it its own form.
        return column if column.unit else _with_label(column, label)

    return list(map(labelled, columns))


def _with_row_scale(table: Table, columns: list[Column]) -> list[Column]:
    """A column of powers of ten multiplies each row's fluxes, if its name says so too."""

    def settled(index: int, column: Column) -> Column:
        name = re.sub(r"flux|[\W_]", "", column.key)
        is_exponent = re.fullmatch(
            r"exp(onent|o)?(10)?|pow(er)?(of)?(10|ten)?|order|x?10[nx]?", name
        )
        is_scale = re.fullmatch(r"scal(e|ing)?(factor)?|factor|mult(iplier)?|units?|norm", name)
        if not (is_exponent or is_scale) or (name == "norm" and column.role):
            return column
        cells = [row.cells[index] for row in table.rows if index < len(row.cells)]
        numbers = powers_of_ten(cells)
        if np.isnan(numbers).all():
            return column
        numbers = numbers[~np.isnan(numbers)]
        are_whole = np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 40))
        if are_whole and (numbers.min() < 0 or (is_exponent and column.role != "experiment")):
            return column._replace(role="exponent")
        return column._replace(role="scale") if _are_powers_of_ten(numbers) else column

    return [settled(index, column) for index, column in enumerate(columns)]


def _are_powers_of_ten(numbers: np.ndarray) -> bool:
    exponents = np.log10(np.where(numbers > 0, numbers, np.nan))
    return bool(np.all(np.abs(exponents - np.round(exponents)) < 1e-6))


def _warn_of_row_scale(table: Table, columns: list[Column]) -> None:
    for index, column in enumerate(columns):
        if column.role is None and len(table.rows) > 1:
            numbers = powers_of_ten([(row.cells[index:] or [""])[0] for row in table.rows[:100]])
            if _are_powers_of_ten(numbers) and numbers.max() < (1 if np.ptp(numbers) else 0.01):
                warn(
                    f"{table.text.path}: {column.name!r} holds powers of ten, and is ignored; if "
                    "they multiply the fluxes, name it scale with --columns."
                )


def _as_hepdata(columns: list[Column]) -> list[Column]:
    """HEPData's order is fixed, whatever the names: axis, value, then signed errors."""
    index = next((i for i, column in enumerate(columns) if column.role not in AXES), 0)
    fixed = [*columns[:index], columns[index]._replace(role="value")]
    for column in columns[index + 1 :]:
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
        merged = [_with_label(f, c)._replace(role=c.role) for c, f in pairs]
        # Of a weight and a sum over the band, the user's word replaces the file's.
        merged = [
            m._replace(weight=c.weight, is_summed=c.is_summed) if c.weight or c.is_summed else m
            for c, m in zip(columns, merged, strict=True)
        ]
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
            columns[i] = _with_label(value, column)._replace(role="value")
    return columns


def _loose_header(table: Table) -> tuple[Row, list[Column]] | None:
    """A line with a flux column in it, although it may not name the other columns well."""
    for row in table.header_candidates[:50]:
        columns = _named(table, row)
        if len(columns) > 1 and any(column.role == "value" for column in columns):
            return row, columns
    return None


def _from_text(table: Table, names: Sequence[str] | None) -> Layout:
    """The columns as the lines above the rows name them. Without `names`, they must fit."""
    header = _header(table)
    # A first row that is damaged must not pass for a title.
    for line, cells in table.unparsed_lines(header[0].line if header else 0) if names else ():
        if len(cells) == table.width() and is_number(cells[0]) and not is_number(cells[-1]):
            warn(f"{table.text.where(line)} is no row of numbers, and is left out.")
    advice = "name them with --columns, such as e_low,e_high,value,error"
    if header is None:
        if names is None:
            problem = f"no header names the {table.width()} columns"
            with errors_about("--columns"):
                raise table.text.fault(table.rows[0].line, f"{problem}; {advice}")
        row, columns = _loose_header(table) or (Row(0, []), [])
        return Layout(table.format, columns, header_line=row.line)
    row, columns = header
    if names is None:
        table.refuse_unparsed_lines(row.line)
        fewest = min(len(row.cells) for row in table.rows)
        if len(columns) < fewest or (table.delimiter is None and len(columns) != table.width()):
            problem = f"the header names {len(columns)} columns, but the rows have {table.width()}"
            raise table.text.fault(row.line, f"{problem}; {advice}")
    if table.notes()[0].startswith("#:"):
        return Layout("HEPData", _as_hepdata(columns), header_line=row.line)
    return Layout(table.format, columns, header_line=row.line)


def find_layout(
    table: Table, names: Sequence[str] | None, quantity: str | None, is_background: bool = False
) -> Layout:
    """The table's columns; `names` are the user's, which overrule the file's."""
    if table.headings is not None:
        layout = Layout(table.format, [recognise(n[:200], unit) for n, unit in table.headings])
    elif names is None and (known := _known_export(table)):
        return known
    else:
        layout = _from_text(table, names)
    columns = with_cds_prefixes(layout.columns)
    sed_type = sed_type_of(columns, table.labelled("sed_type"))
    if sed_type:
        columns = as_flux_points(columns, sed_type)
    if names is not None:
        columns = _from_user(table, names, columns)
    else:
        columns = with_one_axis(_with_row_scale(table, columns))
        columns = without_others_errors(with_one_value(columns, quantity, is_background))
        columns = with_systematic_parts(without_neighbours_errors(columns))
        _warn_of_row_scale(table, columns)
    try:
        columns = with_errors_in_dex(_with_axis_labels(table, columns), names is not None)
    except InputError as error:
        raise table.text.fault(layout.header_line, error) from None
    return layout._replace(columns=columns, sed_type=sed_type)
