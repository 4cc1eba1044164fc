"""Finds a table's columns, from a known export format or its header, and settles their roles."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxprop.errors import InputError, errors_about
from jaxprop.readers.columns import (
    AXES,
    BOUNDS,
    ERRORS,
    Column,
    compact_name,
    declared,
    quantities_mentioned,
    recognise,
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


def with_crdb_units(roles: Sequence[str]) -> list[Column]:
    units = dict.fromkeys(AXES, "GeV") | {"value": CHARGED_FLUX_UNIT}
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
    sed_type = sed_type_of(columns, table.labelled("sed_type"))
    if sed_type:
        columns = as_flux_points(columns, sed_type)
    if names is not None:
        return layout._replace(columns=_from_user(table, names, columns), sed_type=sed_type)
    columns = without_others_errors(with_one_value(columns, quantity))
    columns = without_neighbours_errors(columns)
    return layout._replace(columns=with_systematic_parts(columns), sed_type=sed_type)


# The SED types of gamma-astro-data-formats, in order of preference where a table has several.
SED_TYPES = ("dnde", "e2dnde", "norm", "flux", "eflux")
_REFERENCES = ("ref_dnde", "ref_e2dnde", "ref_flux", "ref_eflux")
_ERROR_OF = r"^{0}[\W_]*(err|sta|sys|unc|sig|tot)|(err|error|sigma|unc)[\W_]*{0}$"
_OF_THE_FIT = re.compile(
    r"ref_.*|.*_(scan|scan_values|sensitivity)|stat_(null|max)|(npred|counts).*"
)


def sed_type_of(columns: list[Column], stated: str) -> str | None:
    """Which kind of flux points these are, if they follow gamma-astro-data-formats."""
    keys = {column.key for column in columns}
    if not stated and not keys & {"e_ref", "e_min"}:
        return None
    present = [kind for kind in SED_TYPES if kind in keys]
    present = present or [kind for kind in SED_TYPES if f"{kind}_ul" in keys]
    if "norm" in present and keys.isdisjoint(_REFERENCES):
        present.remove("norm")
    wanted = "norm" if stated.lower() == "likelihood" else stated.lower()
    return wanted if wanted in present else next(iter(present), None)


def as_flux_points(columns: list[Column], kind: str) -> list[Column]:
    keys = [column.key for column in columns]
    reference = next((key for key in _REFERENCES if key in keys and kind == "norm"), None)
    has_own_error = any(re.fullmatch(f"{kind}_err[np]?", key) for key in keys)

    def role_of(column: Column) -> str | None:
        key, stem = column.key, column.key.partition("_")[0]
        if key == reference:
            return "reference"
        if key in (kind, "ts", "sqrt_ts"):
            return "value" if key == kind else key
        # `stat` is gammapy's fit statistic, unless it is the only error that there is.
        is_statistic = key == "stat" and (has_own_error or "stat_null" in keys or "ts" in keys)
        # A column of another type stands in only where this type has none like it.
        is_spare = stem in SED_TYPES and stem != kind
        if is_spare and column.role != "value" and stem not in keys and stem != "norm":
            is_spare = key.replace(stem, kind) in keys or (has_own_error and column.role in ERRORS)
        return "skip" if is_statistic or is_spare or _OF_THE_FIT.fullmatch(key) else column.role

    return [column._replace(role=role_of(column)) for column in columns]


def with_one_value(columns: list[Column], quantity: str | None) -> list[Column]:
    """Of several value columns, the one for the `quantity`; of positrons, the secondary ones."""
    values = [column for column in columns if column.role == "value"]
    preferences = [
        lambda c: not c.key.startswith("phi"),  # beside a flux, that is the modulation potential
        lambda c: not re.search(r"^nb?[\W_]|num|event|count", c.key),
        lambda c: quantities_mentioned(c.key) == {quantity},
        lambda c: quantity == "positrons" and re.search(r"(?<![a-z])sec", c.key),
    ]
    for prefers in preferences:
        values = [column for column in values if prefers(column)] or values
    return [
        c._replace(role="skip") if c.role == "value" and c not in values else c for c in columns
    ]


def without_others_errors(columns: list[Column]) -> list[Column]:
    """An error belongs to the column whose whole name its own begins or ends with."""
    owners = [
        c for c in columns if c.role not in (*ERRORS, *BOUNDS) and len(compact_name(c.key)) > 1
    ]
    owners = [c for c in owners if not re.search("err|sys|stat|unc|sigma", c.key)]

    def is_anothers(error: Column) -> bool:
        named = [c for c in owners if re.search(_ERROR_OF.format(re.escape(c.key)), error.key)]
        return bool(named) and max(named, key=lambda c: len(c.key)).role != "value"

    return [c._replace(role="skip") if c.role in ERRORS and is_anothers(c) else c for c in columns]


def without_neighbours_errors(columns: list[Column]) -> list[Column]:
    """A bare "error" after another column is that one's, if the value is followed by its own."""
    roles = [column.role for column in columns]
    if not any(before == "value" and role in ERRORS for before, role in pairwise(roles)):
        return columns
    settled = columns[:1]
    for before, column in pairwise(columns):
        is_bare = re.fullmatch(r"err(or)?|sigma|unc(ertainty)?", column.key)
        is_anothers = is_bare and before.role not in ("value", *ERRORS)
        settled.append(column._replace(role=None) if is_anothers else column)
    return settled


def with_systematic_parts(columns: list[Column]) -> list[Column]:
    """Beside a statistical error, one that is named for its cause is a systematic one."""
    if not any(str(column.role).startswith("stat") for column in columns):
        return columns
    return [
        c._replace(role=c.role.replace("error", "syst"))
        if c.role in ERRORS and c.part and not c.is_total
        else c
        for c in columns
    ]


def check_roles(columns: list[Column], needs_errors: bool) -> None:
    """Refuse a set of columns that could be read in more than one way."""
    roles = [column.role for column in columns]
    for column in columns:
        if column.role == "ambiguous":
            raise InputError(
                f"cannot tell whether the column {column.name!r} is an error (error_low), the "
                "end of an interval (bound_low) or a limit (limit_value)"
            )
        may_repeat = column.role in (None, "skip") or str(column.role).startswith("sys")
        if not may_repeat and roles.count(column.role) > 1:
            raise InputError(
                f"cannot tell whether the column {column.name!r} is the one {column.role}"
            )
    for stem in ("e", "angle", "error", "stat", "syst", "bound"):
        if roles.count(f"{stem}_low") != roles.count(f"{stem}_high"):
            raise InputError(f"{stem}_low and {stem}_high must come together")
    kinds = {role.split("_")[0] for role in roles if role in (*ERRORS, *BOUNDS)}
    is_total = any(c.is_total for c in columns if str(c.role).startswith("error"))
    if kinds == {"error", "syst"} and not is_total:
        raise InputError("cannot tell whether the error beside the systematic one is stat or total")
    if not {"value", "limit_value"} & set(roles) or not set(roles) & set(AXES):
        raise InputError("found no energy or no flux column")
    if needs_errors and not kinds and not {"limit_value", "upper_limit"} & set(roles):
        raise InputError("found no error column")
