"""Tables of secondary positrons."""

import re

import numpy as np
import pytest
from astropy.io import fits
from paths import INPUTS

import jaxprop as jp
from jaxprop.readers.backgrounds import read_background

ENERGY, FLUX = np.array([1.0, 10, 100, 2000]), np.array([3.0, 0.016, 6.4e-6, 2.4e-10])


def background_of(source):
    return jp.Analysis(background=source).background


@pytest.mark.parametrize("name", ["bkg_no_header.txt", "bkg_many_species.txt"])
def test_tables_that_need_no_option(name):
    np.testing.assert_allclose(background_of(INPUTS / name), [ENERGY, FLUX])


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Energy [GeV]   Pri_e-   Sec_e-   Pri_e+   Sec_e+", [ENERGY, 20 * FLUX, FLUX / 2, 0 * FLUX, FLUX]),
        ("# Energy(MeV) secondary_positrons(MeV/cm2/s/sr)", [1e3 * ENERGY, 0.1 * ENERGY**2 * FLUX]),
        ("# E [GeV]\tE^3 flux [GeV2 m-2 s-1 sr-1]", [ENERGY, ENERGY**3 * FLUX]),
    ],
)  # fmt: skip
def test_spectra_of_propagation_codes(tmp_path, header, columns):
    glue = "\t" if "\t" in header else " "
    rows = np.column_stack(columns)
    beyond_the_grid = np.append(10 * rows[-1, 0], np.zeros(len(columns) - 1))
    np.savetxt(
        tmp_path / "run.txt", [*rows, beyond_the_grid], "%.15e", glue, header=header, comments=""
    )
    np.testing.assert_allclose(background_of(tmp_path / "run.txt"), [ENERGY, FLUX], 1e-12)


def test_a_whole_dragon_spectrum(tmp_path):
    names = [f"NUC_{2003 + n}" for n in range(70)]
    names += ["Pri_p", "Sec_p", "Sec_pbar", "Sec_e+", "Sec_e-", "Pri_e-", "Extra_e+", "DM_e+"]
    columns = [FLUX if name == "Sec_e+" else 3 * FLUX for name in names]
    header = "Energy [GeV] " + "".join(f"{name:13}" for name in names)
    rows = np.column_stack([ENERGY, *columns])
    np.savetxt(tmp_path / "run.txt", rows, "%.6e", newline=" \n", header=header, comments="")
    np.testing.assert_allclose(background_of(tmp_path / "run.txt"), [ENERGY, FLUX])


def test_a_table_in_memory():
    np.testing.assert_allclose(background_of({"energy": ENERGY, "flux": FLUX}), [ENERGY, FLUX])


@pytest.mark.parametrize("name", ["bkg_e3_no_units.txt", "bkg_mev_weighted_no_units.txt"])
def test_other_units_are_refused_and_the_advice_works(cli, monkeypatch, name):
    status, _, message = cli("fit", "--background", INPUTS / name)
    assert status != 0
    assert "GeV-1 m-2 s-1 sr-1 (assumed)" in message
    assert "implausible" in message

    def fit(analysis, *_, **__):
        np.testing.assert_allclose(analysis.background, [ENERGY, FLUX], rtol=0.02)
        raise SystemExit("reached the fit")

    monkeypatch.setattr("jaxprop.cli.fit.resumable_fit", fit)
    advice = re.search(r"give (\S+) (\S+) (\S+) '(.*)'", message).groups()
    assert cli("fit", "--background", INPUTS / name, *advice)[0] == "reached the fit"


def test_a_config_gives_a_background_its_own_options(tmp_path):
    np.savetxt(tmp_path / "run.txt", np.column_stack([np.arange(4), ENERGY**3 * FLUX, ENERGY]))
    with pytest.raises(jp.InputError, match="--background-columns"):
        background_of(tmp_path / "run.txt")
    options = "columns = 'skip,value,energy', flux_unit = 'GeV2 m-2 s-1 sr-1'"
    (tmp_path / "fit.toml").write_text(f"background = {{ source = 'run.txt', {options} }}")
    np.testing.assert_allclose(jp.read_config(tmp_path / "fit.toml").background, [ENERGY, FLUX])


def test_a_table_that_a_norm_could_mend_gets_a_warning():
    with pytest.warns(UserWarning, match="implausible for secondary positrons"):
        np.testing.assert_allclose(background_of({"E": ENERGY, "flux": FLUX / 100})[1], FLUX / 100)


def test_implausible_arrays_get_a_warning():
    with pytest.warns(UserWarning, match="implausible for secondary positrons"):
        background_of((ENERGY, ENERGY**3 * FLUX))


def test_a_repeated_energy_is_called_that():
    with pytest.raises(jp.InputError, match="line 4: this energy repeats"):
        background_of(INPUTS / "bkg_repeated_energy.txt")


@pytest.mark.parametrize("energy_unit", ["GeV", "MeV"])
@pytest.mark.parametrize("area", [1, 1e-4])
@pytest.mark.parametrize("weight", [0, 1, 2, 2.7, 3])
def test_no_other_convention_passes_as_a_plain_flux(tmp_path, weight, area, energy_unit):
    energy, per_gev = np.geomspace(1, 2000, 23), {"GeV": 1, "MeV": 1e3}[energy_unit]
    flux = 18 * energy**-3.4 / (1 + 3 / energy)
    written = flux * area * energy**weight * per_gev ** (weight - 1)
    np.savetxt(tmp_path / "run.txt", np.c_[energy * per_gev, written])
    options = {}
    if (weight, area, energy_unit) != (0, 1, "GeV"):
        with pytest.raises(jp.InputError, match="implausible") as refusal:
            read_background(tmp_path / "run.txt")
        advice = re.search(r"energy-unit (\S+) --background-flux-unit '(.*)'", str(refusal.value))
        options = {"energy_unit": advice[1], "flux_unit": advice[2]}
    np.testing.assert_allclose(read_background(tmp_path / "run.txt", **options), [energy, flux])


def test_a_weighted_flux_of_a_plausible_level_is_refused():
    with pytest.raises(jp.InputError, match=r"index of 0.2 .*'GeV2 cm-2 s-1 sr-1'"):
        background_of(INPUTS / "bkg_e3_per_cm2.dat")
    with pytest.warns(UserWarning, match="spectral index of 0.2"):
        background_of(tuple(np.loadtxt(INPUTS / "bkg_e3_per_cm2.dat").T))


def test_of_several_fluxes_the_background_is_taken():
    table = {
        "energy": ENERGY,
        "flux": 2 * FLUX,
        "background_flux": FLUX,
        "background_fraction": FLUX,
    }
    np.testing.assert_allclose(background_of(table), [ENERGY, FLUX])


def test_dragons_images(tmp_path):
    path = INPUTS / "species_as_images_spectrum.fits.gz"
    energy = 1.5 ** np.arange(20)
    np.testing.assert_allclose(background_of(path), [energy, 20 * energy**-3.4], 1e-6)
    with fits.open(path) as images:
        for key in ("DM", "EXTRA", "TPP"):
            images.insert(1, fits.ImageHDU(2 * images[-1].data, images[-1].header))
            images[1].header[key] = 1
        images.writeto(tmp_path / "more.fits")
        images[-1].data = np.ones((3, 4, 20))
        images.writeto(tmp_path / "grid.fits")
        images[:-1].writeto(tmp_path / "none.fits")
    np.testing.assert_allclose(background_of(tmp_path / "more.fits"), background_of(path))
    for name, message in (("grid", "_spectrum.fits.gz"), ("none", "no secondary positrons")):
        with pytest.raises(jp.InputError, match=message):
            background_of(tmp_path / f"{name}.fits")


@pytest.mark.parametrize("axes", [[(0, 1, 21), (0, 0.1, 1)], [(0, 2, 9), (-2, 1, 5)], [(-10, 2, 11), (-1, 2, 2), (-1, 1, 3)]])  # fmt: skip
def test_galprops_cube(tmp_path, axes):
    energy = 10 ** (2 + 0.25 * np.arange(20))  # MeV
    flux = 20 * (energy / 1e3) ** -3.4
    r, *others = np.meshgrid(*[a + step * np.arange(n) for a, step, n in axes], indexing="ij")
    in_space = (r / 8.5 + sum(others) / 9).T  # 1 at the Sun
    positrons = np.multiply.outer(flux * 1e-7 * energy**2, in_space)
    cube = fits.PrimaryHDU(np.stack([9 * positrons, positrons, 0 * positrons, 99 * positrons]))
    for axis, (start, step, _) in enumerate([*axes, (2, 0.25, 20)], 1):
        cube.header.update({f"CRVAL{axis}": start, f"CDELT{axis}": step})
    cube.writeto(tmp_path / "bare")
    for number, (charge, mass) in enumerate([(-1, 0), (1, 0), (1, 0), (1, 1)], 1):
        cube.header.update({f"NUCZ{number:03d}": charge, f"NUCA{number:03d}": mass})
    cube.writeto(tmp_path / "nuclei")
    np.testing.assert_allclose(background_of(tmp_path / "nuclei"), [energy / 1e3, flux])
    with pytest.raises(jp.InputError, match="GALPROP") as refusal:
        background_of(tmp_path / "bare")
    header = re.search(r"header '(.*)'", str(refusal.value))[1]
    np.savetxt(
        tmp_path / "text", np.c_[energy, flux * 1e-7 * energy**2], delimiter=",", header=header
    )
    np.testing.assert_allclose(background_of(tmp_path / "text"), [energy / 1e3, flux])
