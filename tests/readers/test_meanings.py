"""What a table says about its values: which column they are in, their weight, and what is missing."""

import re
import shlex
import warnings

import astropy.units as u
import numpy as np
import pytest
from approx import approx
from astropy.constants import h
from astropy.table import MaskedColumn, Table
from paths import INPUTS

import jaxprop as jp

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*no aperture")
ERG = u.erg.to("GeV")
E = np.array([10.0, 20.0, 40.0])
F = 12 / E**3
PHOTONS = {"e_ref [TeV]": [1, 3, 9], "dnde [TeV-1 cm-2 s-1]": [2e-12, 2e-13, 2e-14]}
PHOTONS |= {"dnde_err": [3e-13, 3e-14, 9e-15]}


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, **options):
        rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
        (tmp_path / "table.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        return jp.read_data(tmp_path / "table.csv", **options)

    return read


def assert_is_the_sample(data):
    np.testing.assert_allclose([data.energy, data.value, data.error], [E, F, F / 20], 1e-6)


@pytest.mark.parametrize(
    ("name", "quantity", "first_row"),
    [
        ("contamination_fraction_column.csv", "all-electrons", (34.64, 4e-3, 5e-5)),
        ("model_column_beside_e2dnde.ecsv", "x-ray-flux", (1e-6, 200, 20)),
        ("graph_export_times_e3.txt", "positrons", (10, 0.012, 6e-4)),
        ("graph_export_times_e1.txt", "electrons", (10, 0.2, 0.01)),
        ("row_scale_column.dat", "positrons", (11.83, 7.1e-3, 5e-5)),
        ("ring_fluxes.ecsv", "surface-brightness", (2e4, 2.090e-11, 2.09e-12)),
        ("energy_flux_in_band.csv", "gamma-flux", (31.62, 2.711e-12, 2.711e-13)),
        ("frequency_axis.ecsv", "x-ray-flux", (1e-6, 187.2, 24.97)),
        ("edges_as_offsets.ecsv", "gamma-flux", (1e3, 2e-15, 3e-16)),
        ("limit_placeholder_minus_one.ecsv", "gamma-flux", (1e3, 2e-15, 3e-16)),
        ("one_sided_ul_conf.ecsv", "gamma-flux", (20, 1e-11, 2e-12)),
    ],
)
def test_files_that_need_no_option(name, quantity, first_row):
    data = jp.read_data(INPUTS / name)
    assert data.quantity == quantity
    assert (data.energy[0], data.value[0], data.error[0]) == approx(first_row, rel=5e-4)


# Which column is the value. Each further column is given as a multiple of the flux.


@pytest.mark.parametrize(
    ("names", "multiples"),
    [
        ("background_fraction,flux,error", (9, 1, 0.05)),
        ("background_fraction,error,flux,error", (9, 3, 1, 0.05)),
        ("flux,error,proton_contamination_fraction", (1, 0.05, 9)),
        ("flux,flux_model,error", (1, 2, 0.05)),
        ("model_flux,model_flux_err,flux,flux_err", (2, 3, 1, 0.05)),
        ("flux,flux_err,flux_fit,flux_err_fit", (1, 0.05, 2, 3)),
        ("flux,stat,flux_corrected,stat", (1, 0.05, 2, 3)),
        ("flux_raw,err,flux,err", (2, 3, 1, 0.05)),
        ("flux,err,model_flux_min,model_flux_max", (1, 0.05, 0.5, 2)),
        ("flux,err,data_model_ratio", (1, 0.05, 3)),
        ("flux_2019,err,flux_predicted", (1, 0.05, 3)),
        ("flux,err,E^3 flux,err", (1, 0.05, E**3, E**3 / 20)),
        ("E^3 flux,err,flux", (E**3, E**3 / 20, 1)),
        ("Phi,err,efficiency_fraction,flux_model", (1, 0.05, 3, 2)),
        ("flux,e_flux,t", (1, 0.05, 7)),
    ],
)
def test_an_exact_name_beats_a_near_one(read, names, multiples):
    data = read(f"energy,{names}", E, *(multiple * F for multiple in multiples))
    assert data.quantity == "positrons"
    assert_is_the_sample(data)


@pytest.mark.parametrize("names", ["flux_a,flux_b,err", "flux,flux_corrected,err", "flux,y,err"])
def test_two_fair_choices_of_the_value_or_its_error_are_refused(read, names):
    with pytest.raises(jp.InputError, match=r"cannot tell.*--columns"):
        read(f"energy,{names}", E, F, 2 * F, F / 20)


def test_each_species_keeps_its_own_error(read):
    columns = E, F, 15 * F, F / 20, F
    header = "energy,e+ flux,e- flux,positron err,electron err"
    assert_is_the_sample(read(header, *columns, quantity="positrons"))
    np.testing.assert_allclose(read(header, *columns, quantity="electrons").error, F)
    with pytest.raises(jp.InputError, match="cannot tell"):
        read("energy,e+ flux,e- flux,err", *columns[:4], quantity="positrons")


@pytest.mark.parametrize("quantity", [None, "all-electrons"])
def test_all_columns_of_dampes_table(read, quantity):
    flux, unit = "electron_positron_flux", "m^-2sr^-1s^-1GeV^-1"
    header = "energy_min GeV,energy_max GeV,energy_mean GeV,energy_mean_error GeV,acceptance m^2sr,"
    header += "acceptance_error m^2sr,number_of_events,background_fraction percent,"
    header += f"background_fraction_error percent,{flux} {unit},{flux}_error_statistical {unit},"
    header += f"{flux}_error_systematic {unit}"
    columns = [E / 1.4, E * 1.4, E, *[E / 100] * 5, 10 * F, 0.3 * F, 0.4 * F]
    data = read(header, *columns[:4], E, *columns[4:], quantity=quantity)
    assert data.quantity == "all-electrons"
    np.testing.assert_allclose([data.value, data.error], [10 * F, F / 2])


# Weights and scales.


@pytest.mark.parametrize(
    ("header", "weighted"),
    [
        ("# YLabel: E^{2.7} #times Flux [GeV^{1.7} m^{-2} s^{-1} sr^{-1}]\nx,y,err", E**2.7),
        ("# y axis: Flux*E^3\nx,y,err", E**3),
        ("# Y title = $E_k^{2}\\,\\Phi$ (GeV cm$^{-2}$ s$^{-1}$ sr$^{-1}$)\nx,y,err", E**2 / 1e4),
        ("# flux unit: GeV2 m-2 s-1 sr-1\nenergy,flux,err", E**3),
        ("energy,E*flux [m-2 s-1 sr-1],err", E),
        ("energy,flux x E,err", E),
        ("energy,E dN/dE [cm-2 s-1 sr-1],err", E / 1e4),
        ("energy,E²·flux,err", E**2),
        ("energy,flux [10^-3 GeV-1 m-2 s-1 sr-1],err", 1e3),
    ],
)
def test_a_weight_in_a_label_or_name(read, header, weighted):
    assert_is_the_sample(read(header, E, F * weighted, F * weighted / 20, quantity="positrons"))


def test_an_axis_label_gives_the_energys_unit_also_with_no_header(read):
    labels = "# XLabel: Energy (TeV)\n# YLabel: Flux (TeV-1 m-2 s-1 sr-1)"
    assert_is_the_sample(read(labels, E / 1e3, 1e3 * F, 50 * F, columns="energy,value,error"))


def test_the_true_unit_of_e_times_the_flux_is_accepted(read):
    data = jp.read_data(INPUTS / "graph_export_times_e1.txt", flux_unit="m-2 s-1 sr-1")
    assert data.value[0] == approx(0.2)
    with pytest.warns(UserWarning, match="read as E dN/dE"):
        assert_is_the_sample(read("x,y,err", E, E * F, E * F / 20, flux_unit="m-2 s-1 sr-1"))


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("scale", [1e-2, 1e-3, 1e-4]),
        ("Multiplier", ["x10^-2", "×10-3", "E-04"]),
        ("unit", [1e-2, 1e-3, 1e-4]),
        ("power", [1e-2, 1e-3, 1e-4]),
        ("exponent", [-2, -3, -4]),
        ("exp", [-2, -3, -4]),
        ("power of ten", [-2, -3, -4]),
        ("flux_scale", [-2, -3, -4]),
    ],
)
def test_a_power_of_ten_for_each_row(read, name, cells):
    mantissa = F / [1e-2, 1e-3, 1e-4]
    assert_is_the_sample(read(f"energy,flux,err,{name}", E, mantissa, mantissa / 20, cells))
    assert_is_the_sample(read(f"energy,flux,err [%],{name}", E, mantissa, [5] * 3, cells))


def test_a_scale_of_another_kind_is_left_alone(read):
    data = read("energy,flux,err,scale", E, F, F / 20, [1.02, 1.0, 0.99])
    assert_is_the_sample(data)
    assert "ignored columns scale" in str(data)


def test_powers_of_ten_under_an_unknown_name_get_advice_that_works(read):
    columns = E, F / [1e-2, 1e-3, 1e-4], F / [0.2, 0.02, 0.002], [1e-2, 1e-3, 1e-4]
    with pytest.warns(UserWarning, match="implausible|'k' holds powers of ten") as caught:
        read("energy,flux,err,k", *columns)
    assert "name it scale" in str(caught[0].message)
    assert_is_the_sample(read("energy,flux,err,k", *columns, columns="energy,value,error,scale"))


def test_a_power_of_ten_in_a_name_has_two_meanings(read):
    header = "energy,flux x 10^3 [GeV-1 m-2 s-1 sr-1],err"
    with pytest.raises(jp.InputError, match="may be in units of 1e3, or multiplied") as refusal:
        read(header, E, F, F)
    in_units_of, multiplied = re.findall(r"--flux-unit '(.*?)'", str(refusal.value))
    assert_is_the_sample(read(header, E, F / 1e3, F / 2e4, flux_unit=in_units_of))
    assert_is_the_sample(read(header, E, F * 1e3, F * 50, flux_unit=multiplied))


def test_a_fraction_in_a_power_of_ten(read):
    assert read("energy,positron fraction [1e-2],err", E, E, E / 9).value == approx([0.1, 0.2, 0.4])


def test_logarithms(read):
    header = "log10(E/TeV),log10 flux [GeV-1 m-2 s-1 sr-1],"
    columns = np.log10(E / 1e3), np.log10(F), [np.log10(2)] * 3
    data = read(header + "err", *columns)
    found = [data.energy, data.value, data.error_low, data.error_high]
    np.testing.assert_allclose(found, [E, F, F / 2, F])
    with pytest.raises(jp.InputError, match="cannot tell whether 'flux_err' is in dex"):
        read(header + "flux_err", *columns)
    data = read(header + "flux_err", *columns, columns="energy,value,error")
    np.testing.assert_allclose([data.energy, data.value, data.error_high], [E, F, F])


# Sums over a band.


@pytest.mark.parametrize("low", [2e-6, 10.0])
@pytest.mark.parametrize("name", ["energy flux", "Energy_Flux", "eflux", "integrated flux"])
def test_an_energy_flux_is_that_of_its_band_at_any_energy(read, name, low):
    header = f"e_low [GeV],e_high [GeV],{name} [erg cm-2 s-1],error [keV cm-2 s-1]"
    data = read(header, [low], [4 * low], [3e-12], [3e-13 * ERG * 1e6])
    expected = 3e-12 * ERG / np.log(4) / (2 * low) ** 2
    assert (data.value[0], data.error[0]) == approx((expected, expected / 10))


@pytest.mark.parametrize(("low", "default"), [(2e-6, "eflux"), (10.0, "e2dnde")])
def test_a_plain_flux_in_erg_with_edges_has_two_meanings(read, low, default):
    table = "e_low [GeV],e_high [GeV],flux [erg cm-2 s-1],error", [low], [4 * low], [3e-12], [1e-12]
    expected = {"e2dnde": 3e-12 * ERG / (2 * low) ** 2}
    expected["eflux"] = expected["e2dnde"] / np.log(4)
    with pytest.warns(UserWarning, match=rf"read as [^,]*\({default}\), but may be.*--columns"):
        assert read(*table).value[0] == approx(expected[default])
    for name, value in expected.items():
        data = read(*table, columns=f"e_low,e_high,{name},error")
        assert (data.value[0], data.error[0]) == approx((value, value / 3))


def test_a_unit_with_no_energy_names_each_way_to_read_it(read):
    table = "e_low,e_high,y [m-2 s-1 sr-1],error", E / 1.25, E * 1.25
    with pytest.raises(jp.InputError, match=r"integral_flux.*E\*flux.*--flux-unit"):
        read(*table, F, F)
    for name, values in (("integral_flux", 0.45 * E * F), ("E*flux", E * F)):
        assert_is_the_sample(
            read(*table, values, values / 20, columns=f"e_low,e_high,{name},error")
        )
    with pytest.raises(jp.InputError, match="above a threshold"):
        read("e_low,e_high,flux(>E) [m-2 s-1 sr-1],error", *table[1:], F, F)


# Axes.


@pytest.mark.parametrize(
    ("axis", "unit"), [("frequency", "GHz"), ("nu", "Hz"), ("wavelength", "cm"), ("energy", "MHz")]
)
@pytest.mark.parametrize(
    ("name", "flux_unit"),
    [("flux density", "mJy"), ("S_nu", "erg cm-2 s-1 Hz-1"), ("nuFnu", "W m-2"), ("flux", "Jy Hz")],
)
def test_radio_points(read, axis, unit, name, flux_unit):
    frequency, density = [1.4, 5.0] * u.GHz, [30.0, 12.0] * u.mJy
    values = density if density.unit.is_equivalent(flux_unit) else density * frequency
    values = values.to_value(flux_unit)
    positions = frequency.to_value(unit, u.spectral())
    data = read(f"{axis} [{unit}],{name} [{flux_unit}],error", positions, values, values / 10)
    assert data.quantity == "x-ray-flux"
    expected = (density / h / (h * frequency)).to_value("GeV-1 cm-2 s-1")
    found = [data.energy, data.value, data.error]
    np.testing.assert_allclose(found, [(h * frequency).to_value("GeV"), expected, expected / 10])


def test_a_frequency_is_never_taken_in_gev(read):
    table = "frequency,nuFnu [erg cm-2 s-1],error", [2.418e17], [3e-13], [4e-14]
    with pytest.raises(jp.InputError, match="--energy-unit"):
        read(*table)
    assert read(*table, energy_unit="Hz").energy[0] == approx(1e-6, rel=1e-4)
    with pytest.raises(jp.InputError, match="not a unit such as"):
        read("energy [Hz],flux [GeV-1 m-2 s-1 sr-1],error", E, F, F, quantity="positrons")


@pytest.mark.parametrize("ratio", [1.2, 2, 10])
@pytest.mark.parametrize("sign", [1, -1])
def test_edges_as_distances_from_the_centre(read, ratio, sign):
    centre = 10.0 * ratio ** np.arange(4)
    low, high, flux = centre / ratio**0.5, centre * ratio**0.5, 12 / centre**3
    for edges in ((sign * (centre - low), high - centre), (low, high)):
        data = read("E,E_lo,E_hi,flux,err", centre, *edges, flux, flux / 20)
        np.testing.assert_allclose([data.e_low, data.e_high], [low, high])


def test_edges_named_min_and_max_are_offsets_only_if_the_user_says_so(read):
    table = "E,E_min,E_max,flux,err", E, 0.3 * E, 0.4 * E, F, F / 20
    with pytest.raises(jp.InputError, match=r"outside its bin.*e_below and e_above"):
        read(*table)
    data = read(*table, columns="energy,e_below,e_above,value,error")
    np.testing.assert_allclose([data.e_low, data.e_high], [0.7 * E, 1.4 * E])


# Rings.

EDGES = np.array([0.0, 1, 2, 3])
SOLID_ANGLES = -2 * np.pi * np.diff(np.cos(np.radians(EDGES)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sed_type", ["flux", "dnde", "e2dnde", "eflux", "likelihood", "in memory"])
def test_gammapys_radial_profiles(tmp_path, sed_type):
    from gammapy.estimators import FluxPoints
    from gammapy.maps import MapAxis, RegionGeom, RegionNDMap
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    energy = MapAxis.from_energy_edges([1, 10, 40] * u.TeV)
    rings = MapAxis.from_nodes([0.5, 1.5, 2.5] * u.deg, name="projected-distance")
    geom, norm = (
        RegionGeom.create(None, axes=[energy, rings]),
        np.arange(1.0, 7).reshape(3, 2, 1, 1),
    )
    maps = {name: RegionNDMap(geom, v) for name, v in (("norm", norm), ("norm_err", norm / 10))}
    source = points = FluxPoints(maps, SkyModel(PowerLawSpectralModel(index=2)))
    if sed_type != "in memory":
        points.write(source := tmp_path / "profile.fits", format="profile", sed_type=sed_type)
    with pytest.raises(jp.InputError, match=r"choose that with --band 1000,1e\+04"):
        jp.read_data(source)
    for index, band in enumerate([(1e3, 1e4), (1e4, 4e4)]):
        data = jp.read_data(source, band=band)
        expected = points.flux.quantity[:, index].to_value("cm-2 s-1").ravel() / SOLID_ANGLES
        np.testing.assert_allclose([data.value, data.error], [expected, expected / 10], 1e-3)
        np.testing.assert_allclose([data.angle_low, data.angle_high], [EDGES[:-1], EDGES[1:]])


def test_each_way_to_read_rings_is_right_or_says_what_it_assumes(read):
    flux, band = np.array([2e-14, 3e-14, 2.6e-14]), (1e4, 4e4)
    right = approx((flux / SOLID_ANGLES).tolist())
    names = "angle_low,angle_high,angle,skip,skip,skip,value,error"
    assert jp.read_data(INPUTS / "ring_fluxes.ecsv", band=band, columns=names).value == right
    with pytest.warns(UserWarning, match="gives each ring's flux"):
        jp.read_data(INPUTS / "ring_fluxes.ecsv", flux_unit="cm-2 s-1 sr-1")
    with pytest.raises(jp.InputError, match=r"rings are at 1e\+04,4e\+04 GeV"):
        jp.read_data(INPUTS / "ring_fluxes.ecsv", band=(1e3, 4e4))
    columns = 60 * EDGES[:-1], 60 * EDGES[1:], flux, flux / 9
    header = "r_in [arcmin],r_out [arcmin],{} [cm-2 s-1],err"
    assert read(header.format("flux"), *columns, band=band).value == right
    with pytest.raises(jp.InputError, match="if it is each ring's flux") as refusal:
        read(header.format("brightness"), *columns, band=band)
    unit = re.search(r"--flux-unit '(.*?)'", str(refusal.value))[1]
    assert read(header.format("brightness"), *columns, band=band, flux_unit=unit).value == right
    with pytest.raises(jp.InputError, match="needs the rings' edges"):
        read("theta,flux [cm-2 s-1],err", *columns[1:], band=band)
    with pytest.raises(jp.InputError, match="not along a strip"):
        read(header.format("flux"), columns[0] - 30, *columns[1:], band=band)


def test_a_differential_profile_is_integrated_over_the_band_that_is_asked_for(read):
    table = "theta,brightness [TeV-1 cm-2 s-1 sr-1],err", [1], [2e-12], [1e-12]
    assert read(*table, band=2e4).value == approx([2e-15])
    assert read(*table, band=(1e4, 4e4)).value == approx([2e-15 * 3e4])


# Missing values and limits.


@pytest.mark.parametrize("placeholder", [-1, -99, -999.0, -9999, -99.9, 0])
def test_a_placeholder_is_no_limit(placeholder):
    data = jp.read_data(PHOTONS | {"dnde_ul": [placeholder, placeholder, np.nan]})
    assert not data.upper_limit.any()
    assert data.value == approx([2e-15, 2e-16, 2e-17])


@pytest.mark.parametrize("placeholder", [-1, -999, 9999])
@pytest.mark.parametrize("energy", ["e_ref", "energy"])
def test_a_placeholder_is_no_value_or_error(energy, placeholder):
    table = {f"{energy} [TeV]": [1, 3], "dnde [TeV-1 cm-2 s-1]": [2e-12, placeholder]}
    data = jp.read_data(table | {"dnde_err": [3e-13, placeholder], "dnde_ul": [-1, 4e-14]})
    assert (data.value, data.upper_limit.tolist()) == (approx([2e-15, 4e-17]), [False, True])
    with pytest.raises(jp.InputError, match=f"row 3: a value is missing.*{placeholder} stands for"):
        jp.read_data(PHOTONS | {"dnde_err": [3e-13, 3e-14, placeholder]})


def test_a_real_minus_one_is_kept(read):
    header = "theta,brightness [1e-15 cm-2 s-1 sr-1],err-,err+"
    data = read(header, [1, 2], [5, -1], [-1, -1], [2, 1], band=(1e4, 4e4))
    np.testing.assert_allclose([data.value, data.error_low], [[5e-15, -1e-15], [1e-15, 1e-15]])


@pytest.mark.parametrize("format", ["ascii.ecsv", "fits", "votable", "csv"])
def test_a_blank_flag_beside_a_limit(tmp_path, format):
    table = Table({"e_ref": [1, 3] * u.TeV, "dnde": [2e-12, np.nan] / (u.TeV * u.cm**2 * u.s)})
    table["dnde_err"], table["dnde_ul"] = [3e-13, np.nan], [3e-12, 4e-14]
    table["is_ul"] = MaskedColumn([False, False], mask=[False, True], fill_value=False)
    with warnings.catch_warnings(action="ignore"):
        table.write(tmp_path / "points", format=format)
    data = jp.read_data(tmp_path / "points", energy_unit="TeV", flux_unit="TeV-1 cm-2 s-1")
    assert (data.value, data.upper_limit.tolist()) == (approx([2e-15, 4e-17]), [False, True])


def test_a_blank_flag_means_no_in_a_column_that_only_marks_limits():
    table = PHOTONS | {"dnde_ul": [3e-12, 3e-13, 4e-14]}
    assert jp.read_data(table | {"is_ul": ["", "", "yes"]}).upper_limit.tolist() == [0, 0, 1]
    assert not jp.read_data(table | {"is_ul": ["no", "no", ""]}).upper_limit.any()
    table |= {"dnde_err": [3e-13, 3e-14, 1.1e-14]}
    with pytest.warns(UserWarning, match="with a value and a limit"):
        data = jp.read_data(table | {"is_ul": ["no", "no", ""]})
    assert data.upper_limit.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("stated", "sigmas", "more", "level"),
    [
        (0.95, 2.4, {"loglike": [1, 2, 3]}, 0.95),
        (0.95, 1.645, {}, 0.95),
        (0.95, 1.96, {}, 0.975),
        (0.9544997, 2.0, {"loglike": [1, 2, 3]}, 0.97725),
        (0.95, 2.0, {"dnde_ul": "dnde_ul99"}, 0.99),
    ],
)
def test_whose_confidence_level_is_one_sided(stated, sigmas, more, level):
    _, value, error = map(np.array, PHOTONS.values())
    columns = PHOTONS | {"is_ul": [0, 0, 1], more.get("dnde_ul", "dnde_ul"): value + sigmas * error}
    table = Table(columns | ({} if "dnde_ul" in more else more), meta={"UL_CONF": stated})
    assert jp.read_data(table).confidence_level == approx(level, rel=1e-5)


def test_fermipys_table():
    assert jp.read_data(INPUTS / "one_sided_ul_conf.ecsv").confidence_level == 0.95


# Plausibility.


@pytest.mark.parametrize(("weight", "area"), [(3, 1e-4), (2, 1e-4), (3, 1), (2.7, 1)])
def test_weighted_data_with_no_unit_are_not_fitted_and_the_advice_works(read, weight, area):
    energy = np.geomspace(10, 300, 8)
    flux = 12 / energy**3
    table = "energy,flux,err", energy, *(k * flux * energy**weight * area for k in (1, 0.05))
    with pytest.warns(UserWarning, match="spectral index of .* is implausible") as caught:
        data = read(*table, quantity="positrons")
    with pytest.raises(jp.InputError, match="implausible"):
        jp.Analysis(data=data)
    _, energy_unit, _, flux_unit = shlex.split(str(caught[0].message).rpartition("give ")[2])
    assert read(*table, energy_unit=energy_unit, flux_unit=flux_unit).value == approx(flux.tolist())


def test_noisy_or_steep_data_are_plausible(read):
    assert len(read("energy,flux,err", E, [4e-3, 3e-3, 5e-4], [4e-3, 3e-3, 5e-4])) == 3
    assert len(read("energy,flux,err", 30 * E, F / 27e3 * [2, 1, 0.1], F / 1e6)) == 3
