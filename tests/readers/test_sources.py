"""Tables in memory, workbooks, and the formats that astropy reads."""

import astropy.units as u
import numpy as np
import openpyxl
import pandas as pd
import pytest
from astropy.table import MaskedColumn, QTable, Table

import jaxprop as jp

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
