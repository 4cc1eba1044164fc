"""Invented files in the shapes that experiments, databases and programs publish."""

import re
import shlex
import subprocess
import sys
import warnings
from itertools import pairwise

import numpy as np
import pytest
from approx import approx
from paths import INPUTS

import jaxprop as jp

# The quantity, the number of rows, and the first row's energy, value and error.
FIRST_ROWS = {
    "ams_style_energy_error_only.csv": ("positrons", 3, 14, 4.5e-3, 5e-5),
    "ams_supplement_style.csv": ("positrons", 3, 14, 4.5e-3, 5e-5),
    "syst_parts_and_total.csv": ("positrons", 2, 200**0.5, 4.5e-3, 5e-5),
    "names_with_spaces.csv": ("positrons", 2, 14, 4.5e-3, 5e-5),
    "hepdata_labels_with_commas.csv": ("positrons", 2, 14, 4.5e-3, 5e-5),
    "galprop_zero_mean_energy.dat": ("positrons", 2, 200**0.5, 4.5e-3, 2e-4),
    "space_then_tabs.txt": ("positrons", 2, 10, 1.2e-2, 2e-4),
    "tkin_errinf_positrons.dat": ("positrons", 2, 10, 1.2e-2, 2.5e-4),
    "ssdc_style.xml": ("positrons", 1, 200**0.5, 4.5e-3, 1e-4),
    "array_columns.ecsv": ("gamma-flux", 2, 1e3, 2e-15, 3e-16),
    "fit_statistic_columns.ecsv": ("gamma-flux", 2, 1e3, 2e-15, 3e-16),
    "flux_bounds.ecsv": ("gamma-flux", 2, 1e3, 2e-15, 3e-16),
    "ipac_table.dat": ("gamma-flux", 3, 1e3, 2e-15, 3e-16),
    "nan_edges.ecsv": ("gamma-flux", 3, 1e3, 2e-15, 3e-16),
    "limit_in_other_unit.ecsv": ("gamma-flux", 3, 1e3, 2e-15, 3e-16),
}
ENERGY, FLUX = np.array([10.0, 20.0, 40.0]), np.array([1.2e-2, 1.6e-3, 2.2e-4])


@pytest.fixture
def read(tmp_path):
    """Read a header over `ENERGY`, `FLUX` and further columns, each given as a share of `FLUX`."""

    def read(header, *shares, glue=",", **options):
        rows = np.column_stack([ENERGY, FLUX, *(share * FLUX for share in shares)])
        np.savetxt(tmp_path / "table.txt", rows, delimiter=glue, header=header, comments="")
        return jp.read_data(tmp_path / "table.txt", **options)

    return read


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FIRST_ROWS)
def test_files_that_need_no_option(name):
    data = jp.read_data(INPUTS / name)
    assert (data.quantity, len(data)) == FIRST_ROWS[name][:2]
    assert (data.energy[0], data.value[0], data.error[0]) == approx(FIRST_ROWS[name][2:], rel=1e-9)


@pytest.mark.parametrize(
    ("name", "limit"),
    [("ipac_table.dat", 3e-17), ("nan_edges.ecsv", 3e-17), ("limit_in_other_unit.ecsv", 1e-17)],
)
def test_a_limit_is_in_its_own_unit(name, limit):
    data = jp.read_data(INPUTS / name)
    assert data.upper_limit.tolist() == [False, False, True]
    assert data.value[-1] == approx(limit, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "note", "errors"),
    [
        ("empty_first_bin.ecsv", "empty bins are left out", [3e-16, 4e-17]),
        ("undefined_lower_error.ecsv", "the other is used", [3e-16, 4e-17, 5e-18]),
        ("limits_only.ecsv", "only upper limits", [0, 0]),
        ("small_overlap.txt", "bins overlap", [2e-3] * 3),
    ],
)
def test_files_that_are_read_with_a_note(name, note, errors):
    with pytest.warns(UserWarning, match=note):
        data = jp.read_data(INPUTS / name)
    np.testing.assert_allclose(data.error, errors, rtol=1e-9)
    assert note in str(data)


@pytest.mark.slow(optimise=False)
def test_limits_alone_cannot_be_fitted():
    with pytest.warns(UserWarning, match="only upper limits"):
        limits = jp.read_data(INPUTS / "limits_only.ecsv")
    with pytest.raises(jp.InputError, match="upper limits"):
        jp.Analysis(jp.preset("geminga").replace(history=jp.SpinDown()), limits)


def test_two_sides_of_an_error_keep_their_sides():
    data = jp.read_data(INPUTS / "tkin_errinf_positrons.dat")
    np.testing.assert_allclose([data.error_low, data.error_high], [[2e-4, 1e-5], [3e-4, 2e-5]])


@pytest.mark.parametrize(
    "other",
    [
        "energy_error",
        "E_err",
        "sigma_E",
        "err_energy",
        "rigidity_syst",
        "energy_mean_error_systematic_total",
        "error [GeV]",
        "number_of_events_error_statistical",
        "counts_err",
        "acceptance_syst",
        "index_err",
        "energy_scale_error",
        "energy_resolution_sigma",
    ],
)
def test_an_error_belongs_to_what_it_names(read, other):
    data = read(f"energy,flux,{other},flux_error", 0.3, 0.05)
    np.testing.assert_allclose(data.error, 0.05 * FLUX)
    with pytest.raises(jp.InputError, match="no error column"):
        read(f"energy,flux,{other}", 0.3)


@pytest.mark.parametrize(
    "other", ["distance", "status", "start", "system", "uncorrected", "r_star"]
)
def test_a_name_that_only_contains_an_errors_letters_is_none(read, other):
    data = read(f"energy,flux,stat,{other}", 0.05, 0.3)
    np.testing.assert_allclose(data.error, 0.05 * FLUX)
    assert f"ignored columns {other}" in str(data)


def test_stat_is_an_error_beside_a_systematic_one():
    table = {"e_min": ENERGY, "e_max": 2 * ENERGY, "flux": FLUX}
    data = jp.read_data(table | {"stat": 0.03 * FLUX, "flux_err_syst": 0.04 * FLUX})
    np.testing.assert_allclose(data.error, 0.05 * FLUX)


@pytest.mark.parametrize(
    ("names", "shares"),
    [
        ("livetime,livetime_err,err", (1, 0.3, 0.05)),
        ("N_e+,N_e+_err,err", (1, 0.3, 0.05)),
        ("stat,events,err", (0.05, 1, 0.3)),
    ],
)
def test_the_error_of_another_column_is_not_the_fluxs(read, names, shares):
    data = read(f"energy,flux,{names}", *shares)
    np.testing.assert_allclose(data.error, 0.05 * FLUX)


@pytest.mark.parametrize(
    ("names", "shares"),
    [
        ("stat,syst_scale,syst_unfolding", (0.03, 0.024, 0.032)),
        ("stat,syst_scale,syst_unfolding,syst_total", (0.03, 0.024, 0.032, 0.04)),
        ("stat,sys_trigger,sys_acc,sys_sum", (0.03, 0.024, 0.032, 0.04)),
        ("stat,sys_trigger,sys_acc,sys_combined", (0.03, 0.024, 0.032, 0.04)),
        ("stat,syst,quadrature_sum_error", (0.03, 0.04, 0.05)),
        ("stat,total_syst,syst_scale", (0.03, 0.04, 0.024)),
        ("stat,syst_scale,syst_unfolding,syst", (0.03, 0.024, 0.032, 0.04)),
        ("stat,unfolding_error,syst", (0.03, 0.024, 0.04)),
        ("stat,syst,total_error", (0.03, 0.04, 0.05)),
        ("err_tot,err_stat,err_sys_a,err_sys_b", (0.05, 0.03, 0.024, 0.032)),
        ("stat,syst,syst_low,syst_high", (0.03, 0.04, 0.04, 0.04)),
    ],
)
def test_a_total_is_never_added_to_its_parts(read, names, shares):
    data = read(f"energy,flux,{names}", *shares)
    np.testing.assert_allclose([data.error, data.error_syst], [0.05 * FLUX, 0.04 * FLUX])


@pytest.mark.parametrize(("particle", "name"), [("e+", "flux"), ("e+/(e- + e+)", "fluxratio")])
def test_ssdcs_parts_of_the_systematic_error(tmp_path, particle, name):
    shares = {"statistical": 0.03, "systematical": 0.04, "acc": 0.032, "unf": 0.024}
    text = f"<?xml version='1.0'?>\n<XML><!--note--><HEADER><PARTICLE>{particle}</PARTICLE><UNITS>"
    text += "<flux>(m^2 s sr GeV)^(-1)</flux><rigidity>GV</rigidity></UNITS></HEADER>"
    for energy, flux in zip(ENERGY, FLUX, strict=True):
        cells = {
            "time_min": "2011-05-19T00:00:00",
            "rigidity_min": energy,
            "rigidity_max": 2 * energy,
        }
        cells[name] = flux
        for side in ("low", "high"):
            cells |= {f"{name}_{part}_error_{side}": share * flux for part, share in shares.items()}
        text += (
            "<DATA>" + "".join(f"<{tag}>{cell}</{tag}>" for tag, cell in cells.items()) + "</DATA>"
        )
    (tmp_path / "table.xml").write_text(text + "</XML>")
    data = jp.read_data(tmp_path / "table.xml")
    assert data.quantity == ("positrons" if name == "flux" else "positron-fraction")
    np.testing.assert_allclose([data.e_low, data.value, data.error], [ENERGY, FLUX, 0.05 * FLUX])


@pytest.mark.parametrize("quantity", [None, "all-electrons"])
def test_a_skipped_column_never_decides_the_quantity(quantity):
    columns = "e_low,e_high,energy,skip,skip,skip,value,stat,syst"
    path = INPUTS / "columns_steal_fraction_label.dat"
    data = jp.read_data(path, columns=columns, quantity=quantity)
    assert (data.quantity, data.value[0]) == ("all-electrons", 1.3e-2)


def test_an_option_wins_over_a_columns_name(read):
    with pytest.warns(UserWarning, match="is read as positrons, as asked"):
        assert read("energy,electron_flux,err", 0.05, quantity="positrons").quantity == "positrons"


@pytest.mark.parametrize(
    ("header", "glue"),
    [
        ("Kinetic energy,Positron flux,Stat error,Syst error", ","),
        ("Kinetic energy\tPositron flux\tStat error\tSyst error", "\t"),
        ('"energy, mean";"flux, positrons";"error, stat";"error, syst"', ";"),
        ('"Kinetic energy" "Positron flux" "Stat error" "Syst error"', " "),
    ],
)
def test_a_delimiter_or_quoting_keeps_names_whole(read, header, glue):
    data = read(header, 0.03, 0.04, glue=glue)
    np.testing.assert_allclose([data.energy, data.value, data.error], [ENERGY, FLUX, 0.05 * FLUX])


def advised(error):
    """The options with values that a message suggests, as keywords."""
    words = shlex.split(re.sub(r"[;(]", " ", str(error).partition("; ")[2]))
    pairs = pairwise(words)
    return {flag[2:].replace("-", "_"): value for flag, value in pairs if flag.startswith("--")}


@pytest.mark.parametrize(
    ("name", "quantity", "value"),
    [
        ("dnde_per_steradian.ecsv", "all-electrons", 2e-6),
        ("tev_points_named_flux.ecsv", "gamma-flux", 2e-15),
    ],
)
def test_the_advised_quantity_works(name, quantity, value):
    with pytest.raises(jp.InputError) as refusal:
        jp.read_data(INPUTS / name)
    data = jp.read_data(INPUTS / name, **advised(refusal.value))
    assert (data.quantity, data.value[0]) == (quantity, approx(value))


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("a,b,c", {"columns": "energy,value,error"}),
        ("energy,flux", {"columns": "energy,value,error"}),
        ("energy,flux,flux_hi", {"columns": "energy,value,error"}),
        ("energy [furlong],flux,error", {"energy_unit": "GeV"}),
        ("# 1 TeV is the limit, in MeV 1e6\nenergy,flux,error", {"energy_unit": "GeV"}),
        ("energy,flux [per day],error", {"flux_unit": "GeV-1 m-2 s-1 sr-1"}),
        ("energy,E^3 flux [GeV-1 m-2 s-1 sr-1],error", {"flux_unit": "GeV-1 m-2 s-1 sr-1"}),
        ("# acceptance 500 cm2\nenergy,flux,error", {"flux_unit": "GeV-1 m-2 s-1 sr-1"}),
        ("# positrons, with electrons removed\nenergy,flux,error", {"quantity": "positrons"}),
    ],
)
def test_each_advised_option_cures_its_fault(read, header, options):
    with pytest.raises(jp.InputError, match="--" + next(iter(options)).replace("_", "-")):
        read(header, 0.05)
    with warnings.catch_warnings(action="error"):
        data = read(header, 0.05, **options)
    np.testing.assert_allclose([data.energy, data.value, data.error], [ENERGY, FLUX, 0.05 * FLUX])


def test_bundled_data_and_help_do_not_import_astropy():
    program = """
import contextlib, sys, jaxprop, jaxprop.cli.fit, jaxprop.cli.main
jaxprop.Analysis()
with contextlib.suppress(SystemExit):
    jaxprop.cli.main.main(["--help"])
sys.exit("astropy" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0
