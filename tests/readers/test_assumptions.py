"""A reader assumes nothing that a file speaks against, and merges no rows that it tells apart."""

import shutil
import tarfile

import numpy as np
import pytest
from approx import approx
from paths import INPUTS

import jaxprop as jp

ROWS = (
    "energy [GeV],flux [GeV-1 m-2 s-1 sr-1],error\n10,1.2e-2,2e-4\n20,1.6e-3,4e-5\n40,2.2e-4,9e-6\n"
)
PHOTONS = {"quantity": "gamma-flux"}


@pytest.fixture
def read(tmp_path):
    def read(text, name="table.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return jp.read_data(tmp_path / name, **options)

    return read


@pytest.mark.parametrize(
    ("name", "word"),
    [
        ("other_species_title.txt", "pbar"),
        ("diffuse_per_steradian.csv", "448 TeV.*--quantity"),
        ("two_sets_one_label.csv", "'core', 'ring'.*--experiment"),
        ("limit_as_zero_upper_error.csv", "line 2.*upper limit"),
    ],
)
def test_files_that_are_refused_whatever_their_name(tmp_path, name, word):
    with pytest.raises(jp.InputError, match=word):
        jp.read_data(shutil.copy(INPUTS / name, tmp_path / "a.txt"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "options", "quantity", "first"),
    [
        ("cherenkov_electrons.txt", {}, "all-electrons", (500, 1.208e-6, 4.8e-8)),
        ("percent_error_of_other_column.csv", {}, "all-electrons", (36.742, 3.427e-3, 2.056e-5)),
        ("fraction_square_brackets.xml", {}, "positron-fraction", (14, 0.056, 0.001)),
        ("sign_before_error_name.txt", PHOTONS, "gamma-flux", (4e3, 1.9375e-16, 3.0625e-17)),
        ("unit_after_per.csv", PHOTONS, "gamma-flux", (3e3, 2e-16, 3e-17)),
        ("detections_as_limits.csv", {}, "gamma-flux", (8500, 1.1e-16, 2.1e-17)),
        ("two_sets_one_label.csv", {"experiment": "ring"}, "gamma-flux", (3e3, 4e-17, 8e-18)),
    ],
)
def test_files_that_are_read(name, options, quantity, first):
    data = jp.read_data(INPUTS / name, **options)
    assert (data.quantity, data.upper_limit.any()) == (quantity, False)
    assert (data.energy[0], data.value[0], data.error[0]) == approx(first, rel=1e-4)


@pytest.mark.parametrize(
    "note",
    [
        *("Antiproton flux", "He spectrum", "GraphTitle: p AMS-02", "boron", "muon neutrinos"),
        *("Positrons and protons", "Isotropic diffuse emission", "H.E.S.S. 2024", "All-particle"),
        *("Electrons of Fermi-LAT", "Electrons of DAMPE, beside AMS-02"),
    ],
)
def test_a_note_that_speaks_of_something_else_needs_the_quantity(read, note):
    with pytest.raises(jp.InputError, match="--quantity"):
        read(f"# {note}\n{ROWS}")
    assert read(f"# {note}\n{ROWS}", quantity="positrons").quantity == "positrons"


@pytest.mark.parametrize("name", ["AMS-02_He_rigidity.csv", "pbar2016.csv", "proton-flux.csv"])
def test_so_does_such_a_name(read, name):
    with pytest.raises(jp.InputError, match="the file's name speaks of"):
        read(ROWS, name)


@pytest.mark.parametrize(
    "note",
    ["After the proton contamination was subtracted", "He et al., Table B", "A neutron star"],
)
def test_harmless_words_do_not(read, note):
    assert read(f"# {note}\n{ROWS}").quantity == "positrons"


@pytest.mark.parametrize(
    ("name", "labels", "are_two"),
    [
        ("method", "aab", True),
        ("period", "112", True),
        ("counts", "112", False),
        ("remark", "aab", False),
        ("bin", "abc", False),
        ("success", "yyn", False),
    ],
)
def test_which_columns_are_labels(read, name, labels, are_two):
    text = "".join(f"{a},{b}\n" for a, b in zip(ROWS.splitlines(), [name, *labels], strict=True))
    if are_two:
        with pytest.raises(jp.InputError, match="holds 2 data sets"):
            read(text)
        assert len(read(text, experiment=labels[0])) == 2
    assert len(read(text, columns="energy,value,error,skip" if are_two else None)) == 3


def test_a_points_significance_is_judged_in_one_unit():
    table = {"e_ref [TeV]": [1, 2], "dnde [TeV-1 cm-2 s-1]": [3e-12, 1e-13]}
    table |= {"dnde_err [TeV-1 m-2 s-1]": [1e-8, 1e-9], "dnde_ul [TeV-1 cm-2 s-1]": [5e-12, 3e-13]}
    with pytest.warns(UserWarning, match="not known to reach 2σ"):
        assert jp.read_data(table).upper_limit.tolist() == [False, True]


@pytest.mark.parametrize(
    ("name", "distances"),
    [
        ("numbered_rows_first_incomplete.csv", [900, 1200]),
        ("catalogue_package.tar.gz", [550, 1300]),
    ],
)
def test_catalogues(name, distances):
    pulsars = jp.read_catalogue(INPUTS / name).pulsars
    np.testing.assert_allclose([each.distance for each in pulsars], distances)


def test_an_archive_of_several_tables_is_refused(tmp_path):
    with tarfile.open(tmp_path / "all.tgz", "w:gz") as archive:
        for name in ("unit_after_per.csv", "detections_as_limits.csv"):
            archive.add(INPUTS / name, name)
    with pytest.raises(jp.InputError, match="unpack it"):
        jp.read_data(tmp_path / "all.tgz")
