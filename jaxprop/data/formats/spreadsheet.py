"""Excel workbooks. Each sheet is read as the text table that it would export as."""

import io
import zipfile
from contextlib import suppress
from itertools import islice

from jaxprop.data.files.table import Table, split_tables
from jaxprop.data.files.text import MOST_BYTES, File, refuse_too_many_rows
from jaxprop.data.formats.by_astropy import read_by_library
from jaxprop.errors import InputError, import_extra

_MOST_COLUMNS = 1000


def xlsx_tables(file: File, most_rows: int) -> list[Table] | None:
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
            used = [place for row in rows for place, cell in enumerate(row) if cell is not None]
            left, right = min(used, default=0), min(max(used, default=0), _MOST_COLUMNS) + 1
            cells = [[*row, *[None] * (right - len(row))][left:right] for row in rows]
            lines = ["\t".join(map(_cell, row)) for row in cells]
            with suppress(InputError):  # a sheet of notes
                for table in split_tables(file.origin._replace(lines=lines), delimiter="\t"):
                    table.format, table.title = "xlsx", sheet.title
                    tables.append(table)
    if not tables:
        raise InputError(f"{file.path} holds no rows of numbers")
    return tables


def _cell(value: object) -> str:
    return "" if value is None else " ".join(str(value).split())
