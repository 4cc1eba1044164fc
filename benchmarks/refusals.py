"""What it costs to refuse a small file that unpacks to a huge table.

    python benchmarks/refusals.py

Each file is read in a new process, and compared with one that reads an ordinary table.
"""

import gzip
import io
import tempfile
import zipfile
from collections.abc import Iterable
from itertools import repeat
from pathlib import Path

import openpyxl
from timing import Targets, print_heading, print_row, rounded
from versions import ROOT, Version

_READ = """
import sys, astropy.table, openpyxl, jaxprop
try:
    print(len(jaxprop.read_data(sys.argv[1])), "points")
except jaxprop.InputError as error:
    print(str(error).removeprefix(sys.argv[1]).strip())
"""
_MAX_TIME, _MAX_MEMORY = 5.0, 5.0  # as multiples of the ordinary table's


def write_gzipped(path: Path, pieces: Iterable[str]) -> None:
    """Piece by piece, since a process is never seen to take less memory than its parent."""
    with gzip.open(path, "wt") as stream:
        stream.writelines(pieces)


def write_sheet(path: Path, rows: Iterable[str]) -> None:
    openpyxl.Workbook().save(empty := io.BytesIO())
    sheet, template = "xl/worksheets/sheet1.xml", zipfile.ZipFile(empty)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        for name in set(template.namelist()) - {sheet}:
            book.writestr(name, template.read(name))
        above, _, below = template.read(sheet).decode().partition("</sheetData>")
        with book.open(sheet, "w") as stream:
            for piece in (above, *rows, "</sheetData>", below):
                stream.write(piece.encode())


def main() -> None:
    ordinary = [f"{e},{12 / e**3},5\n" for e in range(10, 1000)]
    wide_row = "<row>" + "<c><v>1</v></c>" * 16_384 + "</row>"
    cases = {
        "An ordinary table": (write_gzipped, ["energy [GeV],flux,err [%]\n", *ordinary]),
        "One line of 180 MB": (write_gzipped, repeat("1," * 10_000, 9000)),
        "5000 columns": (write_gzipped, repeat("1," * 4999 + "1\n", 18_000)),
        "Deeply nested XML": (write_gzipped, ["<XML>", *repeat("<a>" * 1000, 1500)]),
        "A full-width sheet": (write_sheet, repeat(wide_row, 700)),
    }
    version, targets, first = Version(ROOT), Targets(), None
    print_heading("File", "Outcome", "Time", "Peak memory")
    with tempfile.TemporaryDirectory() as name:
        for case, (write, pieces) in cases.items():
            write(path := Path(name) / "table", pieces)
            run = version.run(Path(name), "-c", _READ, str(path))
            first = first or run
            time, memory = run.seconds / first.seconds, run.memory / first.memory
            print_row(case, run.output.strip(), rounded(time), rounded(memory))
            targets.at_most(_MAX_TIME, time, f"The time of '{case}'")
            targets.at_most(_MAX_MEMORY, memory, f"The memory of '{case}'")
    print("\n".join(["", *(f"Missed: {miss}" for miss in targets.missed)]))


if __name__ == "__main__":
    main()
