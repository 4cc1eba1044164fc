"""Finds the line of a TOML config that an error is about. `tomllib` keeps no positions."""

import re
from collections.abc import Iterator, Sequence

from jaxprop.errors import InputError

_TABLE = re.compile(r"\s*\[+\s*([A-Za-z_]+)[^\]]*\]+\s*$")
_KEY = re.compile(r"\s*([A-Za-z_]+)[^=]*=")


def _with_sections(lines: Sequence[str]) -> Iterator[tuple[int, str, str]]:
    """Each line's number, its top-level key or table, and its text without the comment."""
    section, in_table = "", False
    for number, line in enumerate(lines, 1):
        text = line.partition("#")[0]
        if table := _TABLE.match(text):
            section, in_table = table[1].lower(), True
        elif not in_table and (key := _KEY.match(text)):
            section = key[1].lower()
        yield number, section, text


def line_of(lines: Sequence[str], error: InputError) -> int | None:
    """Where the first of the error's names is set or listed; its own section comes first."""
    everywhere = list(_with_sections(lines))
    in_section = [line for line in everywhere if line[1] == error.section]
    for candidates in (in_section, everywhere):
        for name in error.about:
            # A config may give log10_d_inner as d_inner, and radii_0 within radii.
            stem = re.escape(re.sub(r"^log10_|_\d+$", "", name))
            word = rf"(?<![\w-])(log10_)?{stem}(_\d+)?(?![\w-])"
            for pattern in (rf"""{word}["']?\s*=""", word):
                for number, _, text in candidates:
                    if re.search(pattern, text, re.IGNORECASE):
                        return number
    return None
