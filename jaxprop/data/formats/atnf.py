"""The tables of the ATNF Pulsar Catalogue's web form and program: short, long, or either as CSV.

A long table follows each measured value with its error and its reference, and names neither.
"""

import csv
import math
import re
from functools import cache

from jaxprop.data.files.table import Heading, Row, Table, first_lines
from jaxprop.data.files.text import File, Text, is_number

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


def _value_places(names: Words, rows: list[Words]) -> tuple[int, ...]:
    """Which word of these equally long rows is each name's value; none if no reading fits.

    Of the readings that fit, it is the one whose values stand nearest to their names.
    """

    @cache
    def best(column: int, place: int) -> tuple[float, tuple[int, ...]]:
        if column == len(names) or place >= len(rows[0]):
            return (0 if (column, place) == (len(names), len(rows[0])) else math.inf), ()
        name, readings = names[column], [(math.inf, tuple[int, ...]())]
        if any(_is_reference(row[place][0]) for row in rows):
            return readings[0]
        gaps = [
            max(0, row[place].start() - name.end(), name.start() - row[place].end()) for row in rows
        ]
        for end in range(place + 1, place + 4):
            if all(_may_follow(name[0], [w[0] for w in row[place + 1 : end]]) for row in rows):
                distance, places = best(column + 1, end)
                readings.append((distance + sum(gaps), (place, *places)))
        return min(readings)

    return tuple(range(len(names))) if len(names) == len(rows[0]) else best(0, 0)[1]


def _aligned_rows(header: str, lines: list[tuple[int, str]]) -> tuple[list[str], list[Row]]:
    names = list(re.finditer(r"\S+", header))
    words = {number: list(re.finditer(r"\S+", line)) for number, line in lines}
    places, rows = {}, []
    for length in {len(row) for row in words.values()}:
        alike = [row for row in words.values() if len(row) == length]
        places[length] = _value_places(names, alike[:_SAMPLE_ROWS])
    for number, row in words.items():
        own, cells = places[len(row)], []
        for place in own:
            following = row[place + 1][0] if place + 1 < len(row) and place + 1 not in own else ""
            cells += [row[place][0], following]
        rows.append(Row(number, cells))
    return [part for name in names for part in (name[0], "")], rows


def _delimited(text: Text, most_rows: int) -> tuple[list[str], list[Row]] | None:
    """The CSV styles, which a spreadsheet may have saved again with another delimiter."""
    for number, line in enumerate(text.lines[:50], 1):
        for delimiter in ";,\t" if _NAME.search(line[:3000]) else "":
            names = _cells(line[:3000], delimiter)
            if "#" in names:
                place = names.index("#")
                lines = [entry for entry in first_lines(text, most_rows) if entry[0] > number]
                rows = [Row(n, _cells(line[:30_000], delimiter)) for n, line in lines]
                # Units and repeats of the header have no running number.
                return names, [r for r in rows if "".join(r.cells[place : place + 1]).isdigit()]
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _printed(text: Text, most_rows: int) -> tuple[list[str], list[Row]] | None:
    """The short and long styles, which have a rule above or below their header."""
    top = [(number, line[:3000]) for number, line in enumerate(text.lines[:50], 1) if line.strip()]
    for place, (number, header) in enumerate(top):
        is_header = _NAME.search(header) and re.fullmatch(r"\s*#?[\w\s]+", header)
        if is_header and any(_RULE.fullmatch(line) for _, line in top[: place + 3]):
            # Units, rules and repeats of the header start with no number, and no J or B name.
            lines = [entry for entry in first_lines(text, most_rows) if entry[0] > number]
            return _aligned_rows(header, [e for e in lines if re.match(r"\s*[JB]?\d", e[1])])
    return None


def atnf_tables(file: File, most_rows: int) -> list[Table] | None:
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
