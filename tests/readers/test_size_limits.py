"""The limits on a file's length, width and depth; and that none of them loses a row."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pytest
from astropy.io import fits
from astropy.table import Table

import jaxprop as jp
from jaxprop.readers import cells, size_limits
from jaxprop.readers import table as text_tables

SHORT = np.array([[10.0, 1.2e-2, 6e-4], [20.0, 1.6e-3, 8e-5], [40.0, 2.2e-4, 1.1e-5]])


def long_source(path, format, rows):
    columns = {"energy": np.arange(1.0, rows + 1), "flux": np.ones(rows), "error": np.ones(rows)}
    if format == "dict":
        return columns
    if format == "xml":
        row = "<DATA><rigidity>1</rigidity><flux>1</flux><flux_error>1</flux_error></DATA>\n"
        path.write_text(f"<XML>{row * rows}</XML>")
    elif format == "fits":
        Table(columns).write(path, format=format)
    else:
        Table({name: column[:1] for name, column in columns.items()}).write(path, format=format)
        text = path.read_text()
        path.write_text(text + text.splitlines(keepends=True)[-1] * rows)
    return path


@pytest.mark.parametrize("format", ["csv", "ascii.ecsv", "ascii.ipac", "fits", "xml", "dict"])
def test_too_many_points_are_refused_before_they_are_parsed(tmp_path, monkeypatch, format):
    source, made = long_source(tmp_path / "long", format, 200_000), []
    new_row = text_tables.Row.__new__
    monkeypatch.setattr(
        text_tables.Row, "__new__", lambda *fields: made.append(None) or new_row(*fields)
    )
    monkeypatch.delattr(cells.Cells, "numbers")
    with pytest.raises(jp.InputError, match="over the limit of 5000"):
        jp.read_data(source)
    assert 5000 < len(made) < 40_000


def test_a_short_data_set_is_found_after_a_long_one(tmp_path):
    rows = [f"long,{n},1,1" for n in range(1, 12_000)]
    rows += [f"short,{e},{flux},{error}" for e, flux, error in SHORT]
    (tmp_path / "two.csv").write_text("\n".join(["experiment,energy,flux,error", *rows]))
    data = jp.read_data(tmp_path / "two.csv", experiment="short")
    np.testing.assert_allclose(np.c_[data.energy, data.value, data.error], SHORT)


def test_a_workbook_is_limited_by_its_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxprop.readers.formats.MAX_BYTES", 1e6)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", " " * 2_000_000)
    with pytest.raises(jp.InputError, match="unpacks to over the limit of 1 MB"):
        jp.read_data(tmp_path / "book.xlsx")


def spectrum(count):
    energy = np.geomspace(10, 1000, count)
    return np.c_[energy, 12 / energy**3, 1 / energy**3]


@pytest.mark.parametrize("between", [None, "# a remark"])
@pytest.mark.parametrize("format", ["xlsx", "csv"])
def test_rows_between_the_points_lose_none_of_them(tmp_path, monkeypatch, format, between):
    monkeypatch.setattr("jaxprop.readers.data._FIRST_ROWS", 100)
    rows = [["energy", "flux", "error"]]
    for point in spectrum(40).tolist():
        rows += [point, [between], [between]]
    if format == "csv":
        (tmp_path / "table").write_text("\n".join(",".join(str(c or "") for c in r) for r in rows))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "table")
    np.testing.assert_allclose(jp.read_data(tmp_path / "table").value, spectrum(40)[:, 1])


def test_a_workbook_keeps_far_columns_and_warns_of_formulas_with_no_result(tmp_path):
    book = openpyxl.Workbook()
    for row, values in enumerate([["energy", "flux", "error"], *SHORT.tolist()], 1):
        for column, value in zip((1, 2, 3000), values, strict=True):
            book.active.cell(row, column, value)
    book.active.append(["=2*A4", "=B4/8"])
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(UserWarning, match="formulas with no stored result"):
        np.testing.assert_allclose(jp.read_data(tmp_path / "book.xlsx").error, SHORT[:, 2])


def test_rows_with_no_label_are_not_dropped_in_silence(tmp_path):
    rows = [
        f"{name},{e},{flux},{error}" for name, (e, flux, error) in zip("A  ", SHORT, strict=True)
    ]
    (tmp_path / "merged.csv").write_text("\n".join(["experiment,energy,flux,error", *rows]))
    with pytest.warns(UserWarning, match="2 rows name no experiment"):
        jp.read_data(tmp_path / "merged.csv", experiment="A")


def test_a_damaged_first_row_is_not_taken_for_a_title(tmp_path):
    (tmp_path / "table.csv").write_text("10,n/a,n/a\n20,1.6e-3,8e-5\n")
    with pytest.warns(UserWarning, match="line 1 is no row of numbers"):
        jp.read_data(tmp_path / "table.csv", columns="energy,value,error")


def votable(table):
    return f'<?xml version="1.0"?><VOTABLE><RESOURCE>{table}</RESOURCE></VOTABLE>'


FIELD = '<FIELD name="a" datatype="double" {}/>'
ROW = "<DATA><TABLEDATA><TR><TD>1</TD></TR></TABLEDATA></DATA>"
TOO_LARGE = {
    "one line": (lambda: "1," * 200_000, "characters in a line"),
    "one line in UTF-16": (lambda: ("1," * 200_000).encode("utf-16"), "characters in a line"),
    "many columns": (lambda: "1," * 6000, "5,000 columns"),
    "many cells": (lambda: ("1," * 4000 + "\n") * 2600, "cells"),
    "long YAML": (lambda: "# %ECSV 1.0\n# ---\n" + "# - [1]\n" * 80_000, "in a header"),
    "deep XML": (lambda: "<XML>" + "<a>" * 100, "levels of XML"),
    "long XML": (lambda: "<XML>" + "<a/>" * 4_100_000, "XML tags"),
    "entities": (lambda: '<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities"),
    "declared rows": (
        lambda: votable(f'<TABLE nrows="2000000000">{FIELD.format("")}{ROW}</TABLE>'),
        "cells",
    ),
    "declared arrays": (
        lambda: votable(f"""<TABLE>{FIELD.format('arraysize="99999x99999"')}{ROW}</TABLE>"""),
        "cells",
    ),
    "rows elsewhere": (
        lambda: votable('<TABLE><DATA><FITS><STREAM href="a.fits"/></FITS></DATA></TABLE>'),
        "rows elsewhere",
    ),
    "a FITS header": (
        lambda: (
            fits.PrimaryHDU().header.tostring(endcard=False, padding=False)
            + "COMMENT".ljust(80) * 10_000
        ),
        "in a header",
    ),
}


@pytest.mark.parametrize("read", [jp.read_data, jp.read_catalogue])
@pytest.mark.parametrize("case", TOO_LARGE)
def test_a_small_file_that_unpacks_to_a_huge_table_is_refused(tmp_path, case, read):
    make, message = TOO_LARGE[case]
    content = make()
    raw = content if isinstance(content, bytes) else content.encode()
    (tmp_path / "table.gz").write_bytes(gzip.compress(raw, 1))
    with pytest.raises(jp.InputError, match=f"table.gz.*{message}"):
        read(tmp_path / "table.gz")


@pytest.mark.parametrize(
    ("columns", "rows", "message"), [(range(1, 5002), 1, "5,000 columns"), ([16_000], 70, "cells")]
)
def test_a_very_wide_sheet_is_refused(tmp_path, monkeypatch, columns, rows, message):
    monkeypatch.setitem(size_limits.LIMITS, "cells", 1_000_000)
    book = openpyxl.Workbook()
    for row in range(1, rows + 1):
        for column in columns:
            book.active.cell(row, column, 1)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(jp.InputError, match=message):
        jp.read_data(tmp_path / "book.xlsx")
