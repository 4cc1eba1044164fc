"""Tables of secondary positrons."""

import re

import numpy as np
import pytest
from paths import INPUTS

import jaxprop as jp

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

    def fit(analysis, **_):
        np.testing.assert_allclose(analysis.background, [ENERGY, FLUX], rtol=0.02)
        raise SystemExit("reached the fit")

    monkeypatch.setattr("jaxprop.inference.fit.fit", fit)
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
