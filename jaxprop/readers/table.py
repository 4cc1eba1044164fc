"""Splits text into a header and rows, whatever the delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from jaxprop.errors import InputError
from jaxprop.readers.size_limits import RowLimit, check_size
from jaxprop.readers.text import Text
from jaxprop.units import is_number, is_unit_cell, to_number

_COMMENT_MARKS = ("#", "%", "!", "//")
_WORD = re.compile(r'"[^"]*"|\S+')
# In a header, a unit in brackets belongs to the name before it.
_HEADER_WORD = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*\[[^]]*\]|\s*\((?:[^()]|\([^()]*\))*\)\S*)*|\S+')
_SPREADSHEET_ERROR = re.compile(
    r"(?i)#(DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?|N/A\b)|#{3,}[,;\t]\s*[-\d]"
)
_RULE = re.compile(r"-+([;\t|])-+(?:\1-+)*")  # under VizieR's header
_PLACEHOLDER = re.compile(r"-1|-?9+(\.9+)?")
# Column names and notes are sought in so many characters above the rows.
_HEADER_SIZE, _NOTES_SIZE = 30_000, 200_000
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Heading(NamedTuple):
    name: str
    unit: str | None = None


@dataclass
class Table:
    """Cells as text, from any format. A plain text table's `headings` are still to be found."""

    text: Text
    delimiter: str | None = None
    preamble: list[Row] = field(default_factory=list)  # whole lines above the rows, unsplit
    rows: list[Row] = field(default_factory=list)
    format: str = "table"
    headings: list[Heading] | None = None
    title: str = ""  # of its sheet or extension

    def notes(self) -> list[str]:
        return [row.cells[0][:2000] for row in _within(self.preamble, _NOTES_SIZE)]

    def labelled(self, label: str) -> str:
        """The value of a note such as "# Experiment: AMS-02"; `label` is a pattern."""
        for note in self.notes():
            if match := re.match(rf"(?i)\W*(?:{label})\s*[:=]\s*(.*)", note):
                return match[1].strip(" \t,;\"}'")
        return ""

    @cached_property
    def header_candidates(self) -> list[Row]:
        """Each line above the rows as column names, nearest line first."""
        found, width = [], self.width()
        for line, (text,) in _within(self.preamble[::-1], _HEADER_SIZE):
            text = re.sub(r"(?i)^columns?\s*[:=]\s*", "", text.lstrip("#%!/ "))
            splits = [_split(text, self.delimiter)] if self.delimiter else []
            # A line that the table's own delimiter fills is split by nothing else.
            if not splits or len(splits[0]) < max(2, width):
                splits += [re.split(r"(?<!\s)\s+[-|]\s+", text), re.split(r"[,;\t]\s*", text)]
                if " - " not in text:
                    splits += [_HEADER_WORD.findall(text), re.split(r"\s{2,}", text)]
            for names in splits:
                found.append(Row(line, _trimmed([name.strip(' "') for name in names])))
        return found

    def width(self) -> int:
        return Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]

    def _cells_of(self, line: str) -> list[str]:
        return _split(line, self.delimiter) if self.delimiter else _HEADER_WORD.findall(line)

    @cached_property
    def unit_rows(self) -> list[Row]:
        """The lines above the rows that hold units, each in every way that it can be split."""
        # Between tabs, an empty cell counts even where the rows are split at white space.
        lines = self.preamble[-20:]
        by_tabs = [Row(n, text.lstrip("#").split("\t")) for n, (text,) in lines if "\t" in text]
        width = self.width()
        rows = [row for row in by_tabs if len(row.cells) == width] + self.header_candidates
        two_units = re.compile(r"\s\s|\t|[)\]] [(\[]" if self.delimiter is None else r"[,;\t|]")
        rows = [row for row in rows if not any(map(two_units.search, row.cells))]
        return [row for row in rows if _are_units(row.cells, len(row.cells) == width)]

    def units_under(self, header: Row) -> list[str | None]:
        """Each column's unit, from a row of units between the header and the rows."""
        width, lines = len(header.cells), self.text.lines
        for line, cells in (row for row in self.unit_rows if row.line > header.line):
            units = list(map(bare_unit, cells))
            # With white space, only its position tells which column a unit is under.
            if self.delimiter is None and len(units) < width:
                above = lines[header.line - 1]
                units = aligned(above, header.cells, lines[line - 1], cells) or units
            if len(units) > 1:
                return (units + [None] * width)[:width]
        return [None] * width

    def unparsed_lines(self, header_line: int) -> list[Row]:
        """The lines between the header and the rows that are no comments, rules or units."""
        of_units = {row.line for row in self.unit_rows}
        below = [row for row in self.preamble if header_line < row.line not in of_units]
        rows = [Row(n, self._cells_of(text)) for n, (text,) in below if not is_comment(text)]
        return [row for row in rows if not all(map(is_unit_cell, row.cells))]

    def refuse_unparsed_lines(self, header_line: int) -> None:
        for line, _ in self.unparsed_lines(header_line):
            raise self.text.fault(line, "this line is neither a comment nor a whole row")

    def numbers(self) -> list[list[float]]:
        """Every cell as a number."""
        matrix = []
        for line, cells in self.rows:
            try:
                matrix.append([to_number(cell) for cell in cells])
            except InputError as error:
                raise self.text.fault(line, error) from None
        return matrix

    def pad_rows(self, width: int) -> None:
        """Refuse rows of another width. Delimiters may leave the last cells empty."""
        for row in self.rows:
            spare = 0
            if self.delimiter:
                spare = len(_split(self.text.lines[row.line - 1], self.delimiter)) - len(row.cells)
            if not len(row.cells) <= width <= len(row.cells) + spare:
                raise self.text.fault(row.line, f"{len(row.cells)} values, but {width} columns")
            row.cells.extend([""] * (width - len(row.cells)))


def _within(rows: list[Row], size: int) -> Iterator[Row]:
    for row in rows:
        if (size := size - len(row.cells[0]) - 1) < 0:
            return
        yield row


def bare_unit(cell: str) -> str | None:
    """A cell of a row of units, without its brackets; None if it states no unit."""
    unit = re.sub(r"^\(([^()]*)\)$", r"\1", cell.strip('[] "'))
    return None if unit.strip("-=_|. ") in ("", "1") else unit


def _are_units(cells: list[str], fits_the_table: bool) -> bool:
    """A row with a cell for each column may hold a few units that mean nothing here."""
    stated = [cell for cell in cells if bare_unit(cell)]
    known = sum(map(is_unit_cell, stated))
    is_mostly = fits_the_table and known > max(1, len(stated) / 2) and _numbers(stated) < 2
    return known == len(stated) > 0 or is_mostly


def aligned(header: str, names: list[str], line: str, units: list[str]) -> list[str | None] | None:
    """The unit that stands under each name; None unless each has a name of its own above it."""

    def spans(text: str, words: list[str]) -> list[range]:
        found = [range(0)]
        for word in words:
            start = text.expandtabs().find(word, found[-1].stop)
            found.append(range(start, start + len(word)))
        return found[1:]

    above, placed = spans(header, names), dict[int, str | None]()
    for unit, span in zip(units, spans(line, units), strict=True):
        overlaps = [min(span.stop, name.stop) - max(span.start, name.start) for name in above]
        if max(overlaps) <= 0 or (column := overlaps.index(max(overlaps))) in placed:
            return None
        placed[column] = bare_unit(unit)
    return [placed.get(column) for column in range(len(names))]


def is_placeholder(number: float) -> bool:
    """Whether it is one of the numbers that programs write for no value: −1, −99, 999.9, ..."""
    return _PLACEHOLDER.fullmatch(f"{number:.7g}") is not None and not 0 < number < 99


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [word.strip('"') for word in _WORD.findall(line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def is_comment(line: str) -> bool:
    line = line.lstrip(' \t"')
    return line.startswith(_COMMENT_MARKS) and not _SPREADSHEET_ERROR.match(line)


def _starts_the_rows(cells: list[str], last: list[str], min_numbers: int) -> bool:
    """Tell the first row, even a damaged one, from a title with numbers in it."""
    count = _numbers(cells)
    if cells and is_number(cells[0]):
        return count >= len(cells) / 2
    if count and cells[:1] == last[:1]:
        return True
    return count >= min_numbers and (
        count > len(cells) / 2 or (len(cells) >= len(last) and count >= _numbers(last) - 1)
    )


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(cells: list[str]) -> int:
    return sum(is_number(cell) for cell in cells)


def _tabs_only_align(lines: list[str]) -> bool:
    if any(re.search(r"^\t|\d +[-+.\d]", line) for line in lines):
        return True
    # Empty cells are a row's own, or have a name above them. Padding is in rows that are all full.
    rows = [line for line in lines if _numbers(line.split()) > 1]
    has_gaps = any(re.search(r"\t\s*\t\s*\S", row) for row in rows)
    if not has_gaps or len({len(row.split()) for row in rows}) > 1:
        return False
    header = lines[: lines.index(rows[0])][-1:]
    widths = {line.rstrip().count("\t") for line in rows + header}
    return len(widths) > 1 or all(" \t" in row for row in rows)


def _delimiter(lines: list[str]) -> str | None:
    """The delimiter that yields the most numbers. A comma wins only where it is no decimal mark."""
    sample = [line[:2000] for line in lines[:: max(1, len(lines) // 200)]]
    for line in lines[:5]:
        rule = _RULE.fullmatch(line[:2000].strip())
        if rule and lines[-1].count(rule[1]) == line.count(rule[1]):
            return rule[1]
    counts = {mark: sum(_numbers(_split(line, mark)) for line in sample) for mark in ";\t|,"}
    counts[""] = sum(_numbers(_split(line, None)) for line in sample)
    for mark in ";\t|":
        is_there = counts[mark] > 0 and any(mark in line for line in sample)
        if is_there and counts[mark] >= 0.6 * max(counts[""], counts[","] / 2):
            is_white_space = (
                mark == "\t" and _tabs_only_align(sample) and counts[""] >= counts[mark]
            )
            return None if is_white_space else mark
    spaced = sum(bool(re.search(r"\d\s+[-+]?\d+,\d", line)) for line in sample)
    if spaced and counts[""] >= 0.6 * counts[","]:
        return None
    return "," if counts[","] >= max(counts[""], 1) else None


def _check_decimal_marks(table: Table) -> None:
    if not any("," in "".join(row.cells) for row in table.rows):
        return
    marked: dict[str, list[tuple[int, str]]] = {",": [], ".": []}
    for line, cells in table.rows:
        for cell in cells:
            for mark, found in marked.items():
                if mark in cell and is_number(cell):
                    found.append((line, cell))
    commas, points = marked.values()
    if commas and (points or all(_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        line, cell = min(commas, points, key=len)[0] if points else commas[0]
        raise table.text.fault(
            line, f"{cell!r} is ambiguous; use one decimal mark, and no thousands separator"
        )


def first_lines(text: Text, limit: RowLimit) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold anything; comments do not count against the `limit`."""
    rows = cells = 0
    for number, line in enumerate(text.lines, 1):
        if not line.strip(' \t,;"'):
            continue
        if not is_comment(line):
            if not limit.allows(rows := rows + 1):
                return
            width = max(len(line.split()), *(line.count(mark) + 1 for mark in ",;|"))
            check_size(text.path, width, "columns")
            check_size(text.path, cells := cells + max(width, line.count("\t")), "cells")
        yield number, line


def split_tables(
    text: Text, limit: RowLimit, min_numbers: int = 2, delimiter: str | None = None
) -> list[Table]:
    """The tables in a file. HEPData starts each further one with a "#:" line."""
    content = list(first_lines(text, limit))
    if content and (declared := re.fullmatch(r"(?i)sep=(.)\s*", content[0][1])):
        delimiter, content = declared[1].strip(" ") or None, content[1:]
    delimiter = delimiter or _delimiter([line for _, line in content if not is_comment(line)])

    def cells_of(line: str) -> list[str]:
        return _trimmed(_split(re.sub(r"\s#\s.*", "", line), delimiter))

    last = next((cells_of(line) for _, line in reversed(content) if not is_comment(line)), [])
    tables = [Table(text, delimiter)]
    for number, line in content:
        if is_comment(line):
            if line.startswith("#:") and tables[-1].rows:
                tables.append(Table(text, delimiter))
                check_size(text.path, len(tables), "tables")
            if not tables[-1].rows:
                tables[-1].preamble.append(Row(number, [line.strip().lstrip('"')]))
            continue
        cells = cells_of(line)
        if tables[-1].rows or _starts_the_rows(cells, last, min_numbers):
            tables[-1].rows.append(Row(number, cells))
        else:
            tables[-1].preamble.append(Row(number, [line.rstrip()]))
    tables = [table for table in tables if table.rows]
    if not tables:
        raise InputError(f"{text.path} holds no rows of numbers")
    for table in tables:
        _check_decimal_marks(table)
    return tables
