"""Invented sources in the layouts of 1LHAASO and the HGPS, as gammapy reads them."""

import astropy.units as u
import numpy as np
import pytest
from approx import approx
from astropy.io import fits
from astropy.table import Table

import jaxprop as jp

catalog = pytest.importorskip("gammapy.catalog")
FLUX, NONE = u.Unit("TeV-1 cm-2 s-1"), np.nan


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("gammapy") / "catalogs").mkdir()
    names = ["r39", "r39_err", "r39_ul", "N0", "N0_err", "N0_ul", "gamma", "gamma_err"]
    units = [u.deg] * 3 + [FLUX] * 3 + [None] * 2
    first = [
        [0.8, 0.12, NONE, 4e-16, 3e-17, NONE, 3.5, 0.1],
        [NONE, NONE, 0.2, 1e-13, 1e-14, NONE, 2.5, 0.1],
    ]
    second = [[1.1, 0.2, NONE, 2e-13, 5e-14, NONE, 1.7, 0.2], [NONE] * 5 + [3e-17, NONE, NONE]]
    table = Table(
        np.hstack([first, second]), names=names + [f"{n}_b" for n in names], units=units * 2
    )
    table["Source_Name"] = ["1LHAASO J0100+1000u", "1LHAASO J0200-1000"]
    table["Model_a"], table["Model_b"] = [" KM2A*", " WCDA"], [" WCDA", " KM2A"]
    table["ASSO_Name"] = ["PSR J0100+1000", ""]
    table.write(folder / "1LHAASO_catalog.fits")

    table = Table({"Source_Name": [f"HESS J180{row}-100" for row in range(4)]})
    table["Source_Class"] = ["Unid"] * 4
    table["Spatial_Model"] = ["Gaussian", "Gaussian", "3-Gaussian", "Shell"]
    table["Identified_Object"], table["Components"] = ["PSR B1800-10", "", "", ""], [""] * 4
    table["Size"], table["Size_Err"] = [0.2, NONE, 0.5, 0.5] * u.deg, [0.04, NONE, 0.1, 0.1] * u.deg
    table["Size_UL"], table["RSpec"] = [NONE, 0.07, NONE, NONE] * u.deg, [0.5] * 4 * u.deg
    same = {"Containment_RSpec": 0.6, "Index_Spec_PL": 2.4, "Index_Spec_PL_Err": 0.15}
    same |= {"Flux_Spec_PL_Diff_Pivot": 1e-12 * FLUX, "Flux_Spec_PL_Diff_Pivot_Err": 4e-13 * FLUX}
    same |= {"Energy_Range_Spec_Min": 0.2 * u.TeV, "Energy_Range_Spec_Max": 20 * u.TeV}
    for name, value in (same | {"Energy_Spec_PL_Pivot": 2 * u.TeV}).items():
        table[name] = value * np.ones(4)
    links = Table({"Source_Name": ["none"], "Separation": [0.0]})
    others = ["GAUSS_COMPONENTS", "ASSOCIATIONS", "IDENTIFICATIONS", "LARGE_SCALE_COMPONENT"]
    tables = {"SOURCES": table} | dict.fromkeys(others, links)
    hdus = [fits.BinTableHDU(each, name=f"HGPS_{name}") for name, each in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(folder / "hgps_catalog_v1.fits.gz")
    return folder


def test_1lhaaso(folder):
    sources = catalog.SourceCatalog1LHAASO(folder / "1LHAASO_catalog.fits")
    wcda, km2a = jp.read_data(sources[0])
    assert (wcda.pivot, wcda.flux[0], km2a.pulsar) == (3e3, approx(2e-16), "J0100+1000")
    np.testing.assert_allclose([km2a.flux, km2a.sigma], [[4e-19, 5e-20], [0.8, 0.13]])
    wcda, km2a = jp.read_data(sources[1], pulsar="Mine")
    assert (wcda.sigma_limit, km2a.flux_limit, km2a.pulsar) == (0.2, approx(3e-20), "Mine")
    assert {wcda.measured_through, km2a.measured_through} == {"point"}


def test_the_hgps_by_name(folder, monkeypatch):
    monkeypatch.setenv("GAMMAPY_DATA", str(folder.parent))
    extended, small, several = (jp.read_data(f"HESS J180{row}-100") for row in range(3))
    np.testing.assert_allclose(extended.value, [1e-15, 2.4, 0.2])
    np.testing.assert_allclose(extended.error, [5e-16, 0.25, 0.05])
    # The pivot halves the band in ln E, so the counts are flat in that.
    assert (extended.exposure_index, extended.pulsar) == (approx(1.4), "B1800-10")
    assert (small.sigma_limit, small.measured_through) == (0.07, "gaussian")
    assert (several.aperture, several.flux[0], several.sigma) == (0.5, approx(6e-16), None)
    for name, words in {"HESS J1803-100": "shell", "HESS J1900-100": "HESS J1800-100"}.items():
        with pytest.raises(jp.InputError, match=words):
            jp.read_data(name)
    monkeypatch.setenv("GAMMAPY_DATA", str(folder))
    with pytest.raises(jp.InputError, match="GAMMAPY_DATA"):
        jp.read_data("1LHAASO J0200-1000")
