"""FITS, ECSV and IPAC tables."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from jaxprop.data.files.table import Row, Table, first_lines
from jaxprop.data.files.text import MOST_ROWS, File, refuse_too_many_rows
from jaxprop.data.formats.in_memory import table_of_columns
from jaxprop.errors import InputError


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
