"""Opens any source as `Table`s of text cells, which the readers of data and of catalogues share.

To add a format, write a function from a `File` and a `RowLimit` to its tables, or to None if the
file is of another format, and list it in `FORMATS`.
"""

import hashlib
import io
import math
import os
import re
import zipfile
from collections.abc import Callable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, import_extra
from jaxprop.readers.atnf import atnf_tables
from jaxprop.readers.cosmic_rays import galprop_tables, spectra_in_images, ssdc_tables
from jaxprop.readers.size_limits import (
    LIMITS,
    MAX_BYTES,
    SHEET_HEIGHT,
    RowLimit,
    check_markup,
    check_shape,
    check_size,
    check_xml,
)
from jaxprop.readers.table import Heading, Row, Table, first_lines, split_tables
from jaxprop.readers.text import File, Text, read_by_library, read_file
from jaxprop.typing import TableSource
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
    comments = entries.pop("comments", None) or ()
    lines = comments.splitlines() if isinstance(comments, str) else [*comments]
    for key, value in entries.items():
        value = value.get("value") if isinstance(value, Mapping) else value
        if isinstance(value, str | int | float):
            lines.append(f"{key}: {value}")
    return [Row(0, [line]) for line in lines if isinstance(line, str)]


def table_of_columns(
    columns: Mapping[Any, Any], meta: Mapping[str, Any], origin: Text, format: str, limit: RowLimit
) -> Table:
    """Columns with more than one value to a row, such as likelihood scans, are left out.

    gammapy's profiles hold all energies of a ring in one row, and get a row for each.
    """
    headings, cells = [], []
    energies = next((np.shape(columns[key]) for key in ("e_ref", "e_min") if key in columns), ())
    per_row = math.prod(energies[1:])
    for name, column in columns.items():
        if not hasattr(column, "__len__") or isinstance(column, str) or not np.ndim(column[:1]):
            raise InputError(f"{origin.path}: {name} must be a column of values")
        check_size(origin.path, len(column), "rows")
        column = column if limit.allows(len(column)) else column[: limit.rows]
        check_shape(origin.path, len(column) * per_row, len(columns))
        if isinstance(column, list | tuple) and column and hasattr(column[0], "unit"):
            column = type(column[0])(column)  # a list of Quantities becomes one
        unit = getattr(column, "unit", None)
        values = np.ma.asarray(getattr(column, "value", column))
        if values.size == len(values):
            values = values.ravel().repeat(per_row)
        if values.size == len(column) * per_row:
            stated = str(unit or "")
            if format in ("MRT", "VOTable"):  # where square brackets mean a logarithm
                stated = re.sub(r"^\[(.*)\]$", r"dex(\1)", stated)
            headings.append(Heading(str(name), stated or None))
            cells.append([_cell(value) for value in values.ravel().tolist()])
    if len(set(map(len, cells))) != 1 or not cells[0]:
        raise InputError(f"{origin.path} must hold columns of one length, with a row or more")
    rows = [Row(n // per_row + 1, list(row)) for n, row in enumerate(zip(*cells, strict=True))]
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


def table_in_memory(source: TableSource, limit: RowLimit) -> Table:
    """An astropy Table, a DataFrame, a dict of arrays, or what another library makes of one."""
    kind = name = type(source).__name__
    if hasattr(source, "sed_type_init"):  # gammapy's FluxPoints, with their own reference spectrum
        is_profile = "projected-distance" in source.geom.axes.names
        source = source.to_table(sed_type="flux" if is_profile else "dnde")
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
    table = table_of_columns(dict(source.items()), meta, Text(Path(name), [], ""), kind, limit)
    digest = hashlib.sha256(repr((table.headings, table.rows)).encode()).hexdigest()
    table.text = table.text._replace(sha256=digest)
    return table


def fits_tables(file: File, limit: RowLimit) -> list[Table] | None:
    if not file.is_fits:
        return None
    import astropy.table
    from astropy.io import fits

    # astropy parses every card of a header at once.
    for header in islice(re.finditer(b"SIMPLE  =|XTENSION=", file.raw), LIMITS["tables"] + 1):
        start, most = header.start(), LIMITS["characters in a header"]
        if file.raw.find(b"END".ljust(80), start, start + most) < 0:
            check_size(file.path, len(file.raw) - start, "characters in a header")
    tables = []
    with read_by_library(file, "FITS"), fits.open(io.BytesIO(file.raw)) as stored:
        extensions = list(islice(stored, LIMITS["tables"] + 1))
        check_size(file.path, len(extensions), "tables")
        kinds = fits.BinTableHDU | fits.TableHDU
        with_rows = [hdu for hdu in extensions if isinstance(hdu, kinds) and hdu.header["NAXIS2"]]
        shapes = [(hdu.header["NAXIS2"], hdu.header["TFIELDS"]) for hdu in with_rows]
        check_size(file.path, sum(columns for _, columns in shapes), "columns")
        check_size(file.path, sum(min(n, limit.rows) * columns for n, columns in shapes), "cells")
        for hdu in with_rows:
            check_size(file.path, hdu.header["NAXIS2"], "rows")
            found = astropy.table.Table.read(hdu, unit_parse_strict="silent", mask_invalid=False)
            tables.append(table_of_columns(found.columns, found.meta, file.origin, "FITS", limit))
            tables[-1].title = hdu.name
        if not tables:
            code, spectra = spectra_in_images(file, extensions)
            for title, columns in spectra.items():
                tables.append(table_of_columns(columns, {}, file.origin, code, limit))
                tables[-1].title = title
    return tables


def _check_votable(path: Path, document: str) -> None:
    """astropy sets memory aside for all the rows and array elements that are declared."""
    check_size(path, len(re.findall(r"<(?:\w+:)?TABLE\b", document)), "tables")
    check_size(path, fields := len(re.findall(r"<(?:\w+:)?(?:FIELD|PARAM)\b", document)), "columns")
    sizes = re.findall(r"""arraysize\s*=\s*["']([^"']*)""", document)
    elements = sum(math.prod(map(int, re.findall(r"\d+", size[:50]))) for size in sizes)
    declared = sum(map(int, re.findall(r"""nrows\s*=\s*["']\s*(\d+)""", document)))
    # A binary stream takes a byte or more for each cell.
    streamed = len(document) // max(fields, 1) if "STREAM" in document else 0
    rows = max(declared, document.count("TR>") // 2, 1)
    check_size(path, max(rows * (fields + elements // 10), streamed * fields // 4), "cells")
    check_size(path, elements, "characters in a line")


def xml_tables(file: File, limit: RowLimit) -> list[Table] | None:
    """A VOTable, or SSDC's XML."""
    if not file.is_xml:
        return None
    check_markup(file.path, [file.raw])
    document = "\n".join(file.text.lines).lstrip()
    with read_by_library(file, "XML"):
        check_xml(file.path, document)
        if not re.search(r"<(\w+:)?VOTABLE", document[:10_000]):
            return ssdc_tables(file, document, limit)
    from astropy.io import votable

    tables = []
    _check_votable(file.path, document)
    with read_by_library(file, "VOTable"):
        for stored in votable.parse(io.BytesIO(file.raw), verify="ignore").iter_tables():
            if len(found := stored.to_table(use_names_over_ids=True)):
                meta = {entry.name: entry.value for entry in (*stored.params, *stored.infos)}
                tables.append(table_of_columns(found.columns, meta, file.origin, "VOTable", limit))
                tables[-1].title = stored.name or f"table {len(tables)}"
    if not tables:
        raise InputError(f"{file.path} holds no rows")
    return tables


def _text_table(file: File, format: str, lines: list[tuple[int, str]]) -> list[Table]:
    import astropy.table

    with read_by_library(file, format):
        text = [line for _, line in lines]
        found = astropy.table.Table.read(text, format=f"ascii.{format.lower()}", guess=False)
        table = table_of_columns(found.columns, found.meta, file.text, format, RowLimit())
    # The rows are the last lines that are no comments.
    numbers = [number for number, line in lines if not line.startswith("#")][-len(found) :]
    table.rows = [Row(numbers[row.line - 1], row.cells) for row in table.rows]
    return [table]


def ecsv_tables(file: File, limit: RowLimit) -> list[Table] | None:
    text = file.rows_of_text
    starts = [n for n, line in enumerate(text.lines[:20], 1) if "%ECSV" in line.upper()]
    if not starts:
        return None
    lines = [entry for entry in first_lines(text, limit) if entry[0] >= starts[0]]
    header = [line for _, line in lines if line.startswith("#")]
    check_size(file.path, sum(map(len, header)), "characters in a header")
    check_shape(file.path, len(lines) - len(header), "".join(header).count("name:"))
    return _text_table(file, "ECSV", lines)


def ipac_tables(file: File, limit: RowLimit) -> list[Table] | None:
    """Keywords follow a backslash, and the header has bars, but the rows have none."""
    text = file.rows_of_text
    start = [line for _, line in first_lines(text, RowLimit(300)) if line[0] not in "\\#"]
    if not start or not start[0].startswith("|") or "|" in start[-1]:
        return None
    lines = [entry for entry in first_lines(text, limit) if entry[1][0] != "#"]
    check_shape(file.path, len(lines), start[0].count("|"))
    return _text_table(file, "IPAC", lines)


def mrt_tables(file: File, limit: RowLimit) -> list[Table] | None:
    """The machine-readable tables of the AAS journals and the CDS, under their description."""
    text = file.rows_of_text
    if not any(re.match(r"(?i)Byte-by-byte Description", line) for line in text.lines[:300]):
        return None
    lines = list(first_lines(text, limit))
    described = sum(bool(re.match(r"[ \d-]{2,12} [AIFE]\d", line)) for _, line in lines)
    check_shape(file.path, len(lines), described)
    return _text_table(file, "MRT", lines)


_UNSAVED_FORMULA = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def _sheet_lines(path: Path, sheet: Any, limit: RowLimit) -> list[str]:
    """A line for each row, without the columns that are empty throughout."""
    sheet.reset_dimensions()  # some programs write wrong ones
    rows, filled, cells, characters = list[dict[int, str]](), 0, 0, 0
    for row in sheet.iter_rows(values_only=True):
        check_size(path, cells := cells + len(row), "cells")
        if len(rows) > SHEET_HEIGHT:
            check_size(path, len(rows), "rows")
        texts = {index: str(cell) for index, cell in enumerate(row) if cell is not None}
        check_size(path, len(texts), "columns")
        check_size(path, length := sum(map(len, texts.values())), "characters in a line")
        if (characters := characters + length) > MAX_BYTES:
            raise _unpacks_too_far(path)
        if texts and not limit.allows(filled := filled + 1):
            break
        rows.append({index: " ".join(text.split()) for index, text in texts.items()})
    used = sorted({index for row in rows for index in row})
    check_shape(path, filled, len(used))
    return ["\t".join(row.get(index, "") for index in used) if row else "" for row in rows]


def _unpacks_too_far(path: Path) -> InputError:
    return InputError(f"{path} unpacks to over the limit of {MAX_BYTES / 1e6:g} MB")


def xlsx_tables(file: File, limit: RowLimit) -> list[Table] | None:
    """An Excel workbook. Each sheet is read as the text table that it would export as."""
    if not file.is_zip:
        return None
    tables, faults = [], []
    with read_by_library(file, "xlsx"):
        archive = zipfile.ZipFile(io.BytesIO(file.raw))
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise _unpacks_too_far(file.path)
        parts = [part for part in map(archive.read, archive.infolist()) if part.startswith(b"<")]
        check_size(file.path, len(parts), "tables")
        check_markup(file.path, parts)
        for part in parts:
            check_xml(file.path, part)
        openpyxl = import_extra("openpyxl", "excel")
        for sheet in openpyxl.load_workbook(io.BytesIO(file.raw), read_only=True, data_only=True):
            text = file.origin._replace(lines=_sheet_lines(file.path, sheet, limit))
            try:
                found = split_tables(text, RowLimit(), delimiter="\t")
            except InputError as error:  # as for a sheet of notes
                faults.append(error)
                continue
            for table in found:
                table.format, table.title = "xlsx", sheet.title
            tables += found
    if any(map(_UNSAVED_FORMULA.search, parts)):
        warn(f"{file.path} has formulas with no stored result, which are read as empty cells.")
    if not tables:
        raise faults[0] if faults else InputError(f"{file.path} holds no rows of numbers")
    return tables


# Binary formats come first. What none of these claims is a plain text table.
FORMATS: list[Callable[[File, RowLimit], list[Table] | None]] = [
    fits_tables,
    xlsx_tables,
    xml_tables,
    ecsv_tables,
    mrt_tables,
    ipac_tables,
    galprop_tables,
    atnf_tables,
]


def opened(source: TableSource) -> Any:
    """A path as its `File`, so that it is read once; anything else as it is."""
    return read_file(source) if isinstance(source, str | os.PathLike) else source


def tables_in(
    source: TableSource, limit: RowLimit | None = None, min_numbers: int = 2
) -> list[Table]:
    """The tables of a file or an object in memory: whole, unless the `limit` is exceeded."""
    source, whole = opened(source), RowLimit()
    if not isinstance(source, File):
        return [table_in_memory(source, limit or whole)]
    found = (read(source, limit or whole) for read in FORMATS)
    tables = next((tables for tables in found if tables is not None), None)
    check_size(source.path, whole.rows + whole.is_exceeded, "rows")
    return tables or split_tables(source.rows_of_text, limit or whole, min_numbers)
