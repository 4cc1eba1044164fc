"""Tables in memory, workbooks, and the limits that hold for every format."""

import zipfile

import astropy.units as u
import numpy as np
import openpyxl
import pandas as pd
import pytest
from astropy.table import MaskedColumn, QTable, Table

import jaxprop as jp
from jaxprop.readers import cells
from jaxprop.readers import table as text_tables

ENERGY, FLUX = np.array([10.0, 20.0, 40.0]), np.array([1.2e-2, 1.6e-3, 2.2e-4])
PLAIN = {"energy": ENERGY, "flux": FLUX, "error": 0.05 * FLUX}
WITH_UNITS = {
    "energy": (ENERGY * u.GeV).to("TeV"),
    "flux": (FLUX * u.Unit("GeV-1 m-2 s-1 sr-1")).to("MeV-1 cm-2 s-1 sr-1"),
    "error": (0.05 * FLUX * u.Unit("GeV-1 m-2 s-1 sr-1")).to("TeV-1 m-2 s-1 sr-1"),
}


def assert_is_the_sample(data):
    np.testing.assert_allclose([data.energy, data.value, data.error], list(PLAIN.values()), 1e-12)


@pytest.mark.parametrize("kind", [dict, Table, QTable, pd.DataFrame])
def test_tables_in_memory(kind):
    assert_is_the_sample(jp.read_data(kind(PLAIN)))
    analysis = jp.Analysis(data=kind(PLAIN), fix=["r_star", "spectral_index", "background_index"])
    assert_is_the_sample(analysis.data[0])
    if kind is not pd.DataFrame:
        assert_is_the_sample(jp.read_data(kind(WITH_UNITS)))


def test_a_data_frame_gives_units_in_its_names():
    frame = pd.DataFrame({"E [MeV]": 1e3 * ENERGY, "flux [GeV-1 cm-2 s-1 sr-1]": 1e-4 * FLUX})
    assert_is_the_sample(jp.read_data(frame.assign(err=5e-6 * FLUX).set_axis([7, 3, 5])))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (PLAIN | {"error": [1e-4]}, "length"),
        (PLAIN | {"error": 1e-4}, "error must be a column"),
        (Table(PLAIN | {"flux": MaskedColumn(FLUX, mask=[0, 1, 0])}), "row 2: a value is missing"),
        (pd.DataFrame(PLAIN | {"flux": [1e-2, 1e-3, None]}), "row 3: column 2 is NaN"),
        (3.0, "not a float"),
    ],
)
def test_faults_in_memory_are_named(source, message):
    with pytest.raises(jp.InputError, match=message):
        jp.read_data(source)


@pytest.mark.parametrize("format", ["ascii.ecsv", "ascii.ipac", "fits", "csv"])
def test_what_astropy_writes(tmp_path, format):
    Table(PLAIN if format == "csv" else WITH_UNITS).write(tmp_path / "table", format=format)
    assert_is_the_sample(jp.read_data(tmp_path / "table"))


def test_a_workbook_with_notes_and_two_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Positrons, read off a figure"])
    for title, scale in (("first year", 1.1), ("all years", 1)):
        sheet = book.create_sheet(title)
        sheet.append([None, "Table 1"])
        sheet.append([None, "Energy (GeV)", "Flux", "Total error"])
        for energy, flux, error in zip(*PLAIN.values(), strict=True):
            sheet.append([None, energy, scale * flux, error])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(jp.InputError, match=r"'first year', 'all years'.*--experiment"):
        jp.read_data(tmp_path / "book.xlsx")
    assert_is_the_sample(jp.read_data(tmp_path / "book.xlsx", experiment="all"))


@pytest.mark.parametrize("format", ["ascii.ecsv", "ascii.ipac", "fits", "xlsx"])
def test_a_cut_or_garbled_file_never_crashes(tmp_path, format):
    path, random = tmp_path / "table", np.random.default_rng(1)
    if format == "xlsx":
        pd.DataFrame(PLAIN).to_excel(path, index=False, engine="openpyxl")
    else:
        Table(WITH_UNITS).write(path, format=format)
    assert_is_the_sample(jp.read_data(path))
    whole, refused = path.read_bytes(), 0
    for place in random.integers(len(whole), size=12):
        for damaged in (whole[:place], whole[:place] + b"\x7f'" + whole[place + 2 :]):
            path.write_bytes(damaged)
            try:
                jp.read_data(path)
            except jp.InputError as error:
                refused += str(path) in str(error)
    assert refused >= 8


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
    rows += [f"short,{e},{flux},{error}" for e, flux, error in zip(*PLAIN.values(), strict=True)]
    (tmp_path / "two.csv").write_text("\n".join(["experiment,energy,flux,error", *rows]))
    assert_is_the_sample(jp.read_data(tmp_path / "two.csv", experiment="short"))


def test_a_workbook_is_limited_by_its_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxprop.readers.formats.MOST_BYTES", 1e6)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", " " * 2_000_000)
    with pytest.raises(jp.InputError, match="unpacks to over the limit of 1 MB"):
        jp.read_data(tmp_path / "book.xlsx")
