"""Gamma-ray flux points of every SED type, against gammapy's own reading."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from paths import INPUTS

import jaxprop as jp

pytestmark = pytest.mark.filterwarnings("ignore")
UNITS = {
    "dnde": ("TeV-1 cm-2 s-1", "MeV-1 m-2 s-1"),
    "e2dnde": ("erg cm-2 s-1", "TeV m-2 s-1"),
    "flux": ("cm-2 s-1", "m-2 s-1"),
    "eflux": ("MeV cm-2 s-1", "erg cm-2 s-1"),
}


def flux_points(kind, seed=0):
    """Five bins, of which the last is a limit. Errors and limits have a unit of their own."""
    random = np.random.default_rng(seed)
    edges = np.cumprod(random.uniform(1.3, 4, 6)) * u.TeV
    table = Table({"e_min": edges[:-1], "e_max": edges[1:].to("GeV")}, meta={"SED_TYPE": kind})
    table["e_ref"] = np.sqrt(edges[:-1] * edges[1:]).to("MeV")
    values = random.uniform(0.5, 2, 5)
    if kind == "likelihood":
        reference = 1e-12 * (table["e_ref"].quantity / u.TeV).decompose() ** -2
        table["ref_dnde"] = reference * u.Unit(UNITS["dnde"][0])
        table["ref_flux"] = table["ref_dnde"].quantity * (edges[1:] - edges[:-1])
        table["ref_eflux"] = (table["ref_flux"].quantity * table["e_ref"]).to("TeV cm-2 s-1")
        table["stat"], table["stat_scan"] = 100 * values, np.ones((5, 3))
        table["norm_scan"] = np.ones((5, 1)) * [0.5, 1, 2]
        kind, other = "norm", ""
    else:
        values, other = 1e-12 * values * u.Unit(UNITS[kind][0]), UNITS[kind][1]
    table[kind] = values
    for ending, share in (("errn", 0.1), ("errp", 0.2), ("ul", 3)):
        table[f"{kind}_{ending}"] = u.Quantity(share * values, other)
    table["is_ul"] = np.arange(5) == 4
    return table


def assert_agrees(data, points):
    def in_ours(quantity):
        return quantity.quantity.to_value("GeV-1 m-2 s-1").ravel() * 1e-4

    limits = points.is_ul.data.ravel()
    assert (data.quantity, data.upper_limit.tolist()) == ("gamma-flux", limits.tolist())
    np.testing.assert_allclose(data.energy, points.energy_ref.to_value("GeV"), 1e-6)
    expected = np.where(limits, in_ours(points.dnde_ul), in_ours(points.dnde))
    np.testing.assert_allclose(data.value, expected, 1e-6)
    np.testing.assert_allclose(data.error_low[~limits], in_ours(points.dnde_errn)[~limits], 1e-6)
    np.testing.assert_allclose(data.error_high[~limits], in_ours(points.dnde_errp)[~limits], 1e-6)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "fits.gz"])
@pytest.mark.parametrize("kind", [*UNITS, "likelihood"])
def test_every_sed_type_reads_as_in_gammapy(tmp_path, kind, suffix):
    from gammapy.estimators import FluxPoints
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    table, path = flux_points(kind, seed=len(suffix)), tmp_path / f"points.{suffix}"
    table.write(path)
    # gammapy takes a likelihood's reference from the table itself.
    reference = None if kind == "likelihood" else SkyModel(PowerLawSpectralModel(index=2))
    points = FluxPoints.from_table(Table.read(path), reference_model=reference)
    for source in (path, table, points):
        assert_agrees(jp.read_data(source), points)


@pytest.mark.parametrize("kind", [*UNITS, "likelihood"])
def test_files_that_gammapy_writes(tmp_path, kind):
    from gammapy.estimators import FluxPoints

    points = FluxPoints.from_table(flux_points("dnde"))
    points.write(tmp_path / "points.fits", sed_type=kind)
    assert_agrees(jp.read_data(tmp_path / "points.fits"), points)


def test_an_energy_flux_is_summed_over_its_bin():
    data = jp.read_data(INPUTS / "energy_flux_per_bin.ecsv", quantity="gamma-flux")
    np.testing.assert_allclose(data.value[0], 6.667e-16, 1e-4)


@pytest.mark.parametrize("undefined", [np.nan, -1, 0])
def test_an_undefined_lower_error_gives_way_to_the_upper(undefined):
    table = flux_points("dnde")
    table["dnde_errn"][1] = undefined
    data = jp.read_data(table)
    np.testing.assert_allclose(data.error_low[:3] / data.value[:3], [0.1, 0.2, 0.1])


def test_with_no_flag_the_test_statistic_decides():
    from gammapy.estimators import FluxPoints

    table = flux_points("dnde")
    del table["is_ul"]
    table["ts"] = [50, 3.9, 4.1, 9, 0]
    data = jp.read_data(table)
    assert data.upper_limit.tolist() == [False, True, False, False, True]
    assert_agrees(data, FluxPoints.from_table(table))


def test_with_no_flag_a_stated_limit_decides_unless_the_point_is_significant():
    from gammapy.estimators import FluxPoints

    table = flux_points("e2dnde")
    del table["is_ul"]
    table["e2dnde_ul"][:3] = np.nan
    assert not jp.read_data(table).upper_limit.any()
    # gammapy takes them as limits however significant they are.
    for side in ("errn", "errp"):
        table[f"e2dnde_{side}"][3:] *= 6
    data = jp.read_data(table)
    assert data.upper_limit.tolist() == [False, False, False, True, True]
    assert_agrees(data, FluxPoints.from_table(table))


@pytest.mark.parametrize("unit", ["1 / (cm2 s TeV)", "erg / (cm2 s)"])
def test_naimas_tables_read_as_in_naima(tmp_path, unit):
    from naima.utils import sed_conversion, validate_data_table

    energy, flux = [1, 2, 4] * u.TeV, [3e-11, 5e-12, 2e-12] * u.Unit(unit)
    table = Table(
        {"energy": energy, "energy_edge_lo": 0.8 * energy, "energy_edge_hi": 1.3 * energy}
    )
    table["excess"], table["flux"], table["ul"] = [900, 70, 3], flux, [0, 0, 1]
    table["flux_error_hi"], table["flux_error_lo"] = flux * [0.2, 0.2, 0], flux * [0.1, 0.1, 0]
    table.meta["keywords"] = {"cl": {"value": 0.95}}
    table.write(tmp_path / "spectrum.dat", format="ascii.ipac")
    theirs = validate_data_table(Table.read(tmp_path / "spectrum.dat", format="ascii.ipac"))
    factor = sed_conversion(theirs["energy"], theirs["flux"].unit, sed=False)[1]
    data = jp.read_data(tmp_path / "spectrum.dat")
    assert data.upper_limit.tolist() == theirs["ul"].tolist()
    for ours, name in ((data.value, "flux"), (data.error_high, "flux_error_hi")):
        np.testing.assert_allclose(ours, (theirs[name] * factor).to_value("GeV-1 cm-2 s-1"), 1e-9)
