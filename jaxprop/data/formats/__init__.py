"""Opens any source as `Table`s of text cells, which the readers of data and catalogues share.

To add a format, write a function from a `File` and the most rows wanted to its tables, or to
None if the file is of another format, and list it in `FORMATS`.
"""

import os
from collections.abc import Callable
from typing import Any

from jaxprop.data.files.table import Table, split_tables
from jaxprop.data.files.text import MOST_ROWS, File, read_file
from jaxprop.data.formats.atnf import atnf_tables
from jaxprop.data.formats.by_astropy import ecsv_tables, fits_tables, ipac_tables
from jaxprop.data.formats.galprop import galprop_tables
from jaxprop.data.formats.in_memory import table_in_memory
from jaxprop.data.formats.spreadsheet import xlsx_tables
from jaxprop.data.formats.ssdc import ssdc_tables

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
