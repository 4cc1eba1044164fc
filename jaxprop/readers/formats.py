"""Opens any source as `Table`s of text cells, which the readers of data and of catalogues share.

To add a format, write a function from a `File` and the most rows wanted to its tables, or to None
if the file is of another format, and list it in `FORMATS`.
"""

import csv
import hashlib
import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxprop.errors import InputError, import_extra
from jaxprop.readers.table import Heading, Row, Table, first_lines, is_comment, split_tables
from jaxprop.readers.text import MOST_BYTES, MOST_ROWS, File, Text, read_file, refuse_too_many_rows
from jaxprop.units import CHARGED_FLUX_UNIT, is_number, to_number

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
        unit = getattr(column, "unit", None)
        values = np.ma.asarray(getattr(column, "value", column))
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
    """An astropy Table, a DataFrame, a dict of arrays, or what another library makes of one."""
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


@contextmanager
def read_by_library(file: File, format: str) -> Iterator[None]:
    """Another library's parser raises errors of any class for a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(f"{file.path} is not valid {format}: {reason}") from error


def fits_tables(file: File, most_rows: int) -> list[Table] | None:
    if not file.is_fits:
        return None
    import astropy.table
    from astropy.io import fits

    tables = []
    with read_by_library(file, "FITS"), fits.open(io.BytesIO(file.raw)) as extensions:
        for hdu in extensions:
            if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU) or not hdu.header["NAXIS2"]:
                continue
            refuse_too_many_rows(file.path, hdu.header["NAXIS2"])
            found = astropy.table.Table.read(hdu, unit_parse_strict="silent", mask_invalid=False)
            tables.append(
                table_of_columns(found.columns, found.meta, file.origin, "FITS", most_rows)
            )
            tables[-1].title = hdu.name
    if not tables:
        raise InputError(f"{file.path} holds no table")
    return tables


def _text_table(file: File, format: str, lines: list[tuple[int, str]]) -> list[Table]:
    import astropy.table

    with read_by_library(file, format):
        text = [line for _, line in lines]
        found = astropy.table.Table.read(text, format=f"ascii.{format.lower()}", guess=False)
        table = table_of_columns(found.columns, found.meta, file.text, format, MOST_ROWS)
    # The rows are the last lines that are no comments.
    numbers = [number for number, line in lines if not line.startswith("#")][-len(table.rows) :]
    table.rows = [Row(number, row.cells) for number, row in zip(numbers, table.rows, strict=True)]
    return [table]


def ecsv_tables(file: File, most_rows: int) -> list[Table] | None:
    starts = [n for n, line in enumerate(file.text.lines[:20], 1) if "%ECSV" in line.upper()]
    if not starts:
        return None
    lines = [entry for entry in first_lines(file.text, most_rows) if entry[0] >= starts[0]]
    return _text_table(file, "ECSV", lines)


def ipac_tables(file: File, most_rows: int) -> list[Table] | None:
    """Keywords follow a backslash, and the header has bars, but the rows have none."""
    start = [line for _, line in first_lines(file.text, 300) if not line.startswith(("\\", "#"))]
    if not start or not start[0].startswith("|") or "|" in start[-1]:
        return None
    return _text_table(
        file, "IPAC", [e for e in first_lines(file.text, most_rows) if e[1][0] != "#"]
    )


_MOST_COLUMNS = 1000


def xlsx_tables(file: File, most_rows: int) -> list[Table] | None:
    """An Excel workbook. Each sheet is read as the text table that it would export as."""
    if not file.is_zip:
        return None
    tables = []
    with read_by_library(file, "xlsx"):
        members = zipfile.ZipFile(io.BytesIO(file.raw)).infolist()
        if sum(member.file_size for member in members) > MOST_BYTES:
            raise InputError(f"{file.path} unpacks to over the limit of {MOST_BYTES / 1e6:g} MB")
        openpyxl = import_extra("openpyxl", "excel")
        for sheet in openpyxl.load_workbook(io.BytesIO(file.raw), read_only=True, data_only=True):
            sheet.reset_dimensions()  # some programs write wrong ones
            rows = list(islice(sheet.iter_rows(values_only=True), most_rows + 1))
            refuse_too_many_rows(file.path, len(rows))
            # A table may start anywhere on its sheet.
            used = [index for row in rows for index, cell in enumerate(row) if cell is not None]
            left, right = min(used, default=0), min(max(used, default=0), _MOST_COLUMNS) + 1
            cells = [[*row, *[None] * (right - len(row))][left:right] for row in rows]
            lines = ["\t".join(map(_sheet_cell, row)) for row in cells]
            with suppress(InputError):  # a sheet of notes
                for table in split_tables(file.origin._replace(lines=lines), delimiter="\t"):
                    table.format, table.title = "xlsx", sheet.title
                    tables.append(table)
    if not tables:
        raise InputError(f"{file.path} holds no rows of numbers")
    return tables


def _sheet_cell(value: object) -> str:
    return "" if value is None else " ".join(str(value).split())


_AXES = ("kinetic_energy", "total_energy", "rigidity")


def ssdc_tables(file: File, most_rows: int) -> list[Table] | None:
    """The XML of the ASI Space Science Data Center's database: one DATA element a row."""
    if not "".join(file.text.lines[:5]).lstrip().upper().startswith(("<?XML", "<XML")):
        return None
    text = "\n".join(file.text.lines).lstrip()
    if "<!ENTITY" in text or text.count("<DATA>") > MOST_ROWS:
        raise InputError(
            f"{file.path} declares entities, or is over the limit of {MOST_ROWS:,} rows"
        )
    header, records = ElementTree.Element("HEADER"), []
    with read_by_library(file, "XML"):
        for _, element in ElementTree.iterparse(io.StringIO(text)):
            if element.tag == "HEADER":
                header = element
            elif element.tag == "DATA":
                records.append({child.tag: (child.text or "").strip() for child in element})
                element.clear()
            if len(records) == most_rows:
                break
    if not records:
        raise InputError(f"{file.path} has no DATA elements; the only XML read is SSDC's")

    # The database adds converted axes to the published one, which is what the flux is per.
    tags = list(dict.fromkeys(tag for record in records for tag in record))
    present = [axis for axis in _AXES if any(tag.startswith(axis) for tag in tags)]
    published = [axis for axis in present if axis in header.findtext("ORIGINAL_COLUMNS", "")]
    axis = (*published, *present, _AXES[0])[0]
    tags = [tag for tag in tags if tag.startswith((axis, "flux"))]
    units = {tag: header.findtext(f"UNITS/{axis if tag.startswith(axis) else tag}") for tag in tags}
    labels = {"Quantity": header.findtext("PARTICLE"), "Experiment": header.findtext("MISSION")}
    notes = [Row(0, [f"{label}: {value}"]) for label, value in labels.items() if value]
    rows = [Row(n, [record.get(tag, "") for tag in tags]) for n, record in enumerate(records, 1)]
    return [Table(file.origin, None, notes, rows, "SSDC XML", [Heading(*u) for u in units.items()])]


_GALPROP_ROW = re.compile(r"(?i)\s*(\S+\s+){4}(flux|ratio)\s+(\S+\s+){6}[ar]\s.*\|")
_POSITRON, _ELECTRON = "1.0", "-1.0"
_FLUXES = {
    (_POSITRON,): "positrons",
    (_ELECTRON,): "electrons",
    (_ELECTRON, _POSITRON): "all-electrons",
}


def _species(fields: list[str]) -> tuple[str, ...]:
    names = {re.sub(r"\.0+$", ".0", field.lstrip("+")) for field in fields[:3]}
    return tuple(sorted(names - {"0.0"}))


def _quantity(kind: str, above: tuple[str, ...], below: tuple[str, ...]) -> str:
    if kind == "flux":
        return _FLUXES.get(above or below, "+".join(above or below))
    if (above, below) == ((_POSITRON,), (_ELECTRON, _POSITRON)):
        return "positron-fraction"
    return f"{'+'.join(above)}/{'+'.join(below)}"


def galprop_tables(file: File, most_rows: int) -> list[Table] | None:
    """GALPROP's cosmic-ray database format, which CRDB also exports; a table for each set of units.

    A row holds: reference, experiment, energy unit, flux unit, "flux" or "ratio", mean, low and
    high energy, value, lower and upper error, "a" or "r" (absolute or relative errors), and then
    three Z.A species on each side of a bar.
    """
    text, groups = file.text, dict[tuple[str, ...], Table]()
    first = next(
        (n for n, line in enumerate(text.lines[:2000]) if _GALPROP_ROW.match(line[:400])), None
    )
    if first is None:
        return None
    start = next((n for n, line in enumerate(text.lines, 1) if "====" in line), first)
    for number, line in first_lines(text, most_rows):
        if number <= start or is_comment(line):
            continue
        cells, _, rest = line.partition("|")
        fields = cells.split()
        if not _GALPROP_ROW.match(line[:400]) or not all(map(is_number, fields[5:11])):
            raise text.fault(number, "this is not a whole GALPROP row")
        quantity = _quantity(fields[4].lower(), _species(fields[12:]), _species(rest.split()))
        low, high = fields[9:11]
        # One error of zero means that the other holds on both sides.
        errors = [low if to_number(low) else high, high if to_number(high) else low]
        units = (*fields[2:4], fields[11].lower())
        if units not in groups:
            groups[units] = Table(text, format="GALPROP table", headings=_headings(*units))
        groups[units].rows.append(Row(number, [quantity, fields[1], *fields[5:9], *errors]))
    if not groups:
        raise InputError(f"{text.path} holds no rows of numbers")
    return list(groups.values())


def _headings(energy_unit: str, flux_unit: str, error_kind: str) -> list[Heading]:
    # The format leaves "per second" unwritten.
    if not re.search(r"(?i)(?<![a-z])s(ec)?(?![a-z])", flux_unit):
        flux_unit = f"({flux_unit}) s-1"
    error = "relative error" if error_kind == "r" else "error"
    axes = [Heading(name, energy_unit) for name in ("energy", "e_low", "e_high")]
    values = [Heading("value", flux_unit), Heading(f"{error} low"), Heading(f"{error} high")]
    return [Heading("quantity"), Heading("experiment"), *axes, *values]


_NAME = re.compile(r"\b(NAME|(?i:PSRJ|JNAME|PSRB))\b")
_RULE = re.compile(r"\s*(-{10,}|</?pre>)\s*")
_REFERENCE = re.compile(r"[a-z]{1,8}\+?\d\d[a-z]?")
_HAVE_NO_ERROR = {"#", "PSRJ", "JNAME", "NAME", "PSRB", "DIST", "DIST_DM", "AGE", "EDOT"}
_SAMPLE_ROWS = 20
Words = list[re.Match[str]]


def _may_follow(name: str, extras: list[str]) -> bool:
    """Whether these words can be a value's error, its reference, or both."""
    if extras and name not in _HAVE_NO_ERROR and is_number(extras[0]):
        extras = extras[1:]
    return not extras or (len(extras) == 1 and (extras[0] == "*" or _is_reference(extras[0])))


def _is_reference(word: str) -> bool:
    return _REFERENCE.fullmatch(word) is not None


def _value_indices(names: Words, rows: list[Words]) -> tuple[int, ...]:
    """Which word of these equally long rows is each name's value; none if no reading fits.

    Of the readings that fit, it is the one whose values stand nearest to their names.
    """

    @cache
    def best(column: int, index: int) -> tuple[float, tuple[int, ...]]:
        if column == len(names) or index >= len(rows[0]):
            return (0 if (column, index) == (len(names), len(rows[0])) else math.inf), ()
        name, readings = names[column], [(math.inf, tuple[int, ...]())]
        if any(_is_reference(row[index][0]) for row in rows):
            return readings[0]
        gaps = [
            max(0, row[index].start() - name.end(), name.start() - row[index].end()) for row in rows
        ]
        for end in range(index + 1, index + 4):
            if all(_may_follow(name[0], [w[0] for w in row[index + 1 : end]]) for row in rows):
                distance, indices = best(column + 1, end)
                readings.append((distance + sum(gaps), (index, *indices)))
        return min(readings)

    return tuple(range(len(names))) if len(names) == len(rows[0]) else best(0, 0)[1]


def _aligned_rows(header: str, lines: list[tuple[int, str]]) -> tuple[list[str], list[Row]]:
    names = list(re.finditer(r"\S+", header))
    words = {number: list(re.finditer(r"\S+", line)) for number, line in lines}
    indices, rows = {}, []
    for length in {len(row) for row in words.values()}:
        alike = [row for row in words.values() if len(row) == length]
        indices[length] = _value_indices(names, alike[:_SAMPLE_ROWS])
    for number, row in words.items():
        own, cells = indices[len(row)], []
        for index in own:
            following = row[index + 1][0] if index + 1 < len(row) and index + 1 not in own else ""
            cells += [row[index][0], following]
        rows.append(Row(number, cells))
    return [part for name in names for part in (name[0], "")], rows


def _delimited(text: Text, most_rows: int) -> tuple[list[str], list[Row]] | None:
    """The CSV styles, which a spreadsheet may have saved again with another delimiter."""
    for number, line in enumerate(text.lines[:50], 1):
        for delimiter in ";,\t" if _NAME.search(line[:3000]) else "":
            names = _cells(line[:3000], delimiter)
            if "#" in names:
                index = names.index("#")
                lines = [entry for entry in first_lines(text, most_rows) if entry[0] > number]
                rows = [Row(n, _cells(line[:30_000], delimiter)) for n, line in lines]
                # Units and repeats of the header have no running number.
                return names, [r for r in rows if "".join(r.cells[index : index + 1]).isdigit()]
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _printed(text: Text, most_rows: int) -> tuple[list[str], list[Row]] | None:
    """The short and long styles, which have a rule above or below their header."""
    top = [(number, line[:3000]) for number, line in enumerate(text.lines[:50], 1) if line.strip()]
    for index, (number, header) in enumerate(top):
        is_header = _NAME.search(header) and re.fullmatch(r"\s*#?[\w\s]+", header)
        if is_header and any(_RULE.fullmatch(line) for _, line in top[: index + 3]):
            # Units, rules and repeats of the header start with no number, and no J or B name.
            lines = [entry for entry in first_lines(text, most_rows) if entry[0] > number]
            return _aligned_rows(header, [e for e in lines if re.match(r"\s*[JB]?\d", e[1])])
    return None


def atnf_tables(file: File, most_rows: int) -> list[Table] | None:
    """A table of the ATNF Pulsar Catalogue's web form or program: short, long, or either as CSV.

    A long table follows each measured value with its error and its reference, and names neither.
    """
    found = _printed(file.text, most_rows) or _delimited(file.text, most_rows)
    if found is None:
        return None
    names, rows = found
    if not rows:
        raise file.text.fault(0, "this ATNF table has no rows")
    names = ["TYPE" if name == "PSR" else name for name in names]  # "PSR TYPE" takes two lines
    # An unnamed column after a value holds its error, or else its reference.
    headings = [
        Heading(name or f"{before}_ERR") for before, name in zip(["", *names], names, strict=False)
    ]
    return [Table(file.text, rows=rows, format="ATNF table", headings=headings)]


# Binary formats come first. What none of these claims is a plain text table.
FORMATS: list[Callable[[File, int], list[Table] | None]] = [
    fits_tables,
    xlsx_tables,
    ssdc_tables,
    ecsv_tables,
    ipac_tables,
    galprop_tables,
    atnf_tables,
]


def opened(source: Any) -> Any:
    """A path as its `File`, so that it is read once; anything else as it is."""
    return read_file(source) if isinstance(source, str | os.PathLike) else source


def tables_in(source: Any, most_rows: int = MOST_ROWS, least_numbers: int = 2) -> list[Table]:
    """The tables of a file or an object in memory, cut off after about `most_rows` rows."""
    source = opened(source)
    if not isinstance(source, File):
        return [table_in_memory(source, most_rows)]
    for read in FORMATS:
        if (tables := read(source, most_rows)) is not None:
            return tables
    return split_tables(source.text, least_numbers, most_rows)
