"""How large, wide and deep a file may be. A small gzipped file can unpack to any of these."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

from jaxprop.errors import InputError

MAX_BYTES = 200_000_000
LIMITS = {
    "rows": 1_000_000,
    "lines": 1_000_000,
    "columns": 5000,  # a covariance has one for each point
    "cells": 10_000_000,  # all of CRDB has about half as many
    "cells in a wide table": 3_000_000,  # twice the ATNF catalogue with all its values
    "characters in a line": 200_000,
    "characters in a header": 500_000,
    "tables": 1000,
    "XML tags and attributes": 4_000_000,
    "bytes of XML": 60_000_000,
    "cells of XML": 1_000_000,
    "levels of XML": 50,
}
_WIDE = 100  # columns
# Excel's own limits. A formatted sheet may hold that many empty cells.
SHEET_HEIGHT, _SHEET_WIDTH = 1_048_576, 16_384


def check_size(path: Path, count: int, what: str) -> None:
    """`what` is a key of `LIMITS`."""
    if count > LIMITS[what]:
        raise InputError(f"{path} is over the limit of {LIMITS[what]:,} {what}")


def check_shape(path: Path, rows: int, columns: int) -> None:
    check_size(path, rows, "rows")
    check_size(path, columns, "columns")
    check_size(path, rows * columns, "cells in a wide table" if columns > _WIDE else "cells")


@dataclass
class RowLimit:
    """How many rows of each table to read. `is_exceeded` says that some were left unread."""

    rows: int = LIMITS["rows"]
    is_exceeded: bool = False

    def allows(self, count: int) -> bool:
        self.is_exceeded |= count > self.rows
        return count <= self.rows


def check_line_lengths(path: Path, raw: bytes) -> None:
    start, longest = 0, LIMITS["characters in a line"]
    while len(raw) - start > longest:
        start = 1 + max(raw.rfind(end, start, start + longest + 1) for end in (b"\n", b"\r"))
        if start == 0:
            check_size(path, longest + 1, "characters in a line")


def check_markup(path: Path, documents: list[bytes]) -> None:
    """A count that bounds the work of any XML parser, and takes no parsing itself."""
    marks = sum(raw.count(b"<") + raw.count(b"=") for raw in documents)
    check_size(path, marks, "XML tags and attributes")
    check_size(path, sum(map(len, documents)), "bytes of XML")


def check_xml(path: Path, document: str | bytes) -> None:
    """Refuse XML that is too deep or wide, or that would make a library read other files."""
    children, cells = [0], itertools.count(1)  # the former of each open element

    def start(tag: str, attributes: dict[str, str]) -> None:
        children[-1] += 1
        name = tag.rpartition(":")[2]
        if name in ("c", "TD"):  # a cell of a sheet or a VOTable
            check_size(path, next(cells), "cells of XML")
            if children[-1] > _SHEET_WIDTH:
                check_size(path, children[-1], "columns")
        if name == "STREAM" and "href" in attributes:
            raise InputError(f"{path} points to its rows elsewhere; save it with the rows inside")
        children.append(0)
        check_size(path, len(children) - 1, "levels of XML")

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{path} declares XML entities, which no table needs")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: children.pop()
    parser.EntityDeclHandler = refuse_entities
    parser.Parse(document, True)
