"""The tables that the ATNF Pulsar Catalogue's web form and program print."""

import csv
import math
import re
from functools import cache

from jaxprop.readers.size_limits import RowLimit
from jaxprop.readers.table import Heading, Row, Table, aligned, bare_unit, first_lines, is_comment
from jaxprop.readers.text import File, Text
from jaxprop.units import is_number

_NAME = re.compile(r"\b(NAME|(?i:PSRJ|JNAME|PSRB))\b")
_RULE = re.compile(r"\s*(-{10,}|</?pre>)\s*")
_REFERENCE = re.compile(r"[a-z]{1,8}\+?\d\d[a-z]?")
_HAVE_NO_ERROR = {"#", "PSRJ", "JNAME", "NAME", "PSRB", "DIST", "DIST_DM", "AGE", "EDOT"}
_SAMPLE_ROWS, _MAX_NAMES = 20, 250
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


def _aligned_rows(header: str, lines: list[tuple[int, str]]) -> list[Row]:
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
    return rows


def _is_a_row(cells: list[str]) -> bool:
    """Units, rules and repeats of the header start with no number or name, and hold no numbers."""
    cells = [cell for cell in cells if cell]
    return bool(cells and re.match(r"[JB]?\d", cells[0])) or sum(map(is_number, cells)) > 1


def _delimited(text: Text, limit: RowLimit) -> tuple[list[Heading], list[Row]] | None:
    """The CSV styles, which a spreadsheet may have saved again with another delimiter."""
    for number, line in enumerate(text.lines[:50], 1):
        for delimiter in ";,\t" if _NAME.search(line[:3000]) else "":
            names = _cells(line[:3000], delimiter)
            if "#" in names:
                lines = [e for e in first_lines(text, limit) if e[0] > number]
                rows = [Row(n, _cells(line[:30_000], delimiter)) for n, line in lines]
                has_units = rows and not _is_a_row(rows[0].cells)
                units = [bare_unit(cell) for cell in rows[0].cells] if has_units else []
                headings = list(map(Heading, names, units + [None] * len(names)))
                return headings, [
                    row for row in rows if _is_a_row(row.cells) and not is_comment(row.cells[0])
                ]
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _printed(text: Text, limit: RowLimit) -> tuple[list[Heading], list[Row]] | None:
    """The short, long and publication styles, which have a rule above or below their header."""
    top = [(number, line[:3000]) for number, line in enumerate(text.lines[:50], 1) if line.strip()]
    for index, (number, header) in enumerate(top):
        is_header = _NAME.search(header) and re.fullmatch(r"#?[\w\s]+", header.strip())
        if is_header and any(_RULE.fullmatch(line) for _, line in top[: index + 3]):
            lines = [e for e in first_lines(text, limit) if e[0] > number and not is_comment(e[1])]
            below, names = "".join(line for _, line in top[index + 1 : index + 2]), header.split()
            if len(names) > _MAX_NAMES:
                raise text.fault(number, f"an ATNF table is limited to {_MAX_NAMES} columns")
            units = aligned(header, names, below, re.findall(r"\([^()]*\)", below)) or []
            # Each value is followed by a column for its error.
            headings = [
                heading
                for name, unit in zip(names, units + [None] * len(names), strict=False)
                for heading in (Heading(name, unit), Heading(""))
            ]
            return headings, _aligned_rows(header, [e for e in lines if _is_a_row(e[1].split())])
    return None


def atnf_tables(file: File, limit: RowLimit) -> list[Table] | None:
    """A long table follows each measured value with its error and reference, and names neither."""
    text = file.rows_of_text
    found = _printed(text, limit) or _delimited(text, limit)
    if found is None:
        return None
    stated, rows = found
    if not rows:
        raise text.fault(0, "this ATNF table has no rows")
    headings: list[Heading] = []
    for before, heading in zip([Heading(""), *stated], stated, strict=False):
        name = heading.name
        if not name:  # the error of the value before it, or else its reference
            heading = Heading(f"{before.name}_ERR", before.unit)
        elif name == "PSR":  # "PSR TYPE" takes two lines
            heading = Heading("TYPE")
        # The publication style heads a value's reference with the value's name.
        if any(heading.name == earlier.name for earlier in headings):
            heading = Heading(f"{heading.name}_REF")
        headings.append(heading)
    return [Table(text, rows=rows, format="ATNF table", headings=headings)]
