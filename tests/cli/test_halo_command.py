"""`jaxprop halo`, its cubes, and the model for gammapy."""

import json
import pickle
from pathlib import Path
from unittest.mock import Mock

import astropy.units as u
import numpy as np
import pytest
from approx import approx
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from paths import ROOT

import jaxprop as jp
from jaxprop.observables import sky

HALO = jp.preset("geminga").replace(history=jp.SpinDown())
FITS = ROOT / "fits"


@pytest.fixture
def chosen(cli, monkeypatch):
    """Run the command up to its work: (model, view, what it said)."""
    seen = []
    monkeypatch.setattr(
        "jaxprop.cli.halo_files.write_halo", lambda *inputs: seen.append(inputs) or []
    )

    def run(*arguments):
        status, printed, warnings = cli("halo", *arguments)
        assert status == 0, warnings
        return seen[-1][0], seen[-1][2], printed + warnings

    return run


def test_each_way_to_name_the_pulsar(chosen):
    model, view, said = chosen()
    assert (model, view.width, "SpinDown" in said, "KleinNishina" in said) == (
        HALO.replace(efficiency=model.efficiency),
        None,
        True,
        True,
    )
    model, view, said = chosen("--edot=1e35", "--age=2e5", "--distance=1600", "--pixel=0.1")
    assert (model.edot, model.age, model.ra, view.width) == (approx(1e35), 2e5, 0, 4.7)
    assert chosen("--preset=monogem", "--edot=3.8e34")[0].ra == jp.preset("monogem").ra
    assert chosen("--set=losses=SchlickeiserRuppel", "--set=efficiency=0.75")[0] == HALO.replace(
        losses=jp.SchlickeiserRuppel()
    )
    assert (
        chosen(FITS / "geminga-ams02-hawc")[0] == jp.load_result(FITS / "geminga-ams02-hawc").model
    )
    both = FITS / "geminga-monogem-ams02-hawc"
    for name in ("monogem", "PSR B0656+14"):
        assert chosen(both, f"--pulsar={name}")[0] == jp.load_result(both).model.member("Monogem")


def test_a_stored_burst_gets_spin_down_and_says_so(chosen):
    model, _, said = chosen(FITS / "geminga-ams02")
    assert (model.history, model.r_star) == (jp.SpinDown(), approx(64, abs=1))
    assert "were not fitted with that" in said
    assert chosen(FITS / "geminga-ams02", "--set=history=Burst")[0].history == jp.Burst()


def test_the_views_flags(chosen):
    flags = "--aperture=6arcmin --band=1keV,2.e3eV --band=5.e0,7 --width=8 --psf=0.2 --pixel=0.5 --energy=1,9"
    view = chosen(*flags.split())[1]
    assert (view.aperture, view.width, view.psf, view.pixel) == approx((0.1, 8, 0.2, 0.5))
    np.testing.assert_allclose([*view.bands, view.energy], [[1e-6, 2e-6], [5, 7], [1, 9]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--edot=1e35", "needs --age and --distance"),
        ("--ra=3", "together"),
        ("--band=9,1", "rising"),
        ("--psf=1keV", "--psf must be in deg"),
        ("--pixel=1e-5", "--pixel"),
        ("--unit=pc", "unit must be an energy"),
        ("--preset=geminga,monogem", "choose one pulsar"),
    ],
)
def test_bad_flags(cli, arguments, message):
    status, _, error = cli("halo", arguments)
    assert (status, message in error, list(Path().iterdir())) == (2, True, [])


@pytest.mark.slow(optimise=False)
def test_the_files(cli, monkeypatch):
    from gammapy.modeling.models import TemplateSpatialModel

    monkeypatch.setitem(sky._solve_pairs, True, solve := Mock(wraps=sky._solve_pairs[True]))
    flags = ["--band=8e3,4e4", "--energy=1e3,1e4", "--pixel=0.29", "--set=efficiency=0.75"]
    assert cli("halo", "--out=out", *flags)[0] == 0
    assert solve.call_count == 1
    energy, synchrotron, compton, _ = Table.read("out/halo-spectrum.csv")[80].values()
    assert synchrotron == approx(jp.synchrotron_flux(HALO, energy))
    assert compton == approx(jp.gamma_flux(HALO, energy))
    angle, value = Table.read("out/halo-profiles.csv")[20].values()
    assert value == approx(jp.surface_brightness(HALO, 8e3, angle, up_to=4e4, psf=0.29))
    east, north, value = Table.read("out/halo-maps.csv")[5060].values()
    band = jp.surface_brightness(HALO, 8e3, np.hypot(east, north), up_to=4e4, psf=0.29)
    assert value == approx(band, rel=5e-3)
    assert json.loads(Path("out/halo.json").read_text())["view"]["psf"] == 0.29
    assert jp.read_config("out").model == HALO

    header = fits.getheader("out/halo.fits")
    assert (header["CRVAL3"], header["CDELT3"], header["CRPIX3"]) == approx((6, 1, 1))
    place = SkyCoord(HALO.ra, HALO.dec, unit="deg").directional_offset_by(80 * u.deg, 4 * u.deg)
    truth = jp.surface_brightness(HALO, 1e4, 4.0)
    template = TemplateSpatialModel.read("out/halo.fits", normalize=False)
    assert template.evaluate(place.ra, place.dec, [1e4] * u.GeV).value[0] == approx(truth, rel=1e-2)

    # astromodels reads the axes so.
    from scipy.interpolate import interpn

    cube, header = fits.getdata("out/halo-astromodels.fits", header=True)
    axes = [
        header[f"CRVAL{n}"] + (np.arange(100) - header[f"CRPIX{n}"]) * header[f"CDELT{n}"]
        for n in (1, 2)
    ]
    read = interpn(axes, cube[1].astype(float), [place.ra.deg, place.dec.deg])
    assert 1e6 * read[0] == approx(truth, rel=1e-2)


@pytest.mark.slow(optimise=False)
def test_galactic_files_of_a_far_pulsar_hold_its_halo(cli):
    flags = "--distance=5000 --band=8e3,4e4 --energy=1e3,1e4 --frame=galactic --unit=TeV --out=out"
    assert cli("halo", *flags.split())[0] == 0
    maps = Table.read("out/halo-maps.csv")
    assert maps.colnames[:2] == ["delta l [deg]", "delta b [deg]"]
    image = np.reshape(maps.columns[2], (200, 200))
    assert image[0].max() < 0.01 * image.max() < image[45, 100]
    header, centre = fits.getheader("out/halo.fits"), SkyCoord(HALO.ra, HALO.dec, unit="deg")
    assert (header["CTYPE1"], header["CRVAL1"]) == ("GLON-ZEA", approx(centre.galactic.l.deg))
    assert fits.getheader("out/halo-astromodels.fits")["CTYPE1"] == "RA---CAR"


@pytest.mark.slow(optimise=False)
def test_the_gammapy_model_is_the_halo():
    from gammapy.maps import MapAxis, WcsGeom

    model = HALO.replace(diffusion=jp.Anisotropic(0.7, 60.0, 40.0))
    sky = jp.gammapy_model(model, ["d_inner", "efficiency", "alfven_mach"])
    changes = {"log10_d_inner": 28.0, "efficiency": 0.3, "alfven_mach": 0.8}
    for name, value in changes.items():
        sky.parameters[name].value = value
    model, centre = model.replace(**changes), SkyCoord(HALO.ra, HALO.dec, unit="deg")
    place = centre.directional_offset_by([40, 130] * u.deg, 4 * u.deg)
    values = sky.evaluate(place.ra, place.dec, 10 * u.TeV).to_value("GeV-1 cm-2 s-1 sr-1")
    expected = jp.surface_brightness(model, 1e4, 4.0, position_angle=[40.0, 130.0])
    np.testing.assert_allclose(values, expected, rtol=2e-3)

    axis = MapAxis.from_energy_bounds(10, 20, 1, unit="TeV", name="energy_true")
    geom = WcsGeom.create(skydir=centre.galactic, frame="galactic", width=41, binsz=1, axes=[axis])
    energy = np.geomspace(1e4, 2e4, 21)
    inside = np.trapezoid(jp.gamma_flux(model, energy, aperture=22.0), energy)
    assert sky.integrate_geom(geom).quantity.sum().to_value("cm-2 s-1") == approx(inside, rel=1e-2)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("ra", [0.0, 357.0, -80.0])
def test_astromodels_finds_the_whole_sky_of_a_cube(tmp_path, recwarn, ra):
    from scipy.interpolate import interpn

    options = {"ra": ra, "dec": 20.0, "width": 20, "pixel": 0.25, "for_astromodels": True}
    jp.write_template(HALO, tmp_path / "cube.fits", [1e3, 1e4], **options)
    assert any("crosses RA = 0" in str(w.message) for w in recwarn) == (ra != -80)
    places = SkyCoord(ra, 20, unit="deg").directional_offset_by([90, 270] * u.deg, 5 * u.deg)
    total = 0
    for path in tmp_path.iterdir():
        cube, header = fits.getdata(path, header=True)
        axes = [
            header[f"CRVAL{n}"] + (np.arange(80) - header[f"CRPIX{n}"]) * header[f"CDELT{n}"]
            for n in (1, 2)
        ]
        points = np.stack([places.ra.deg, places.dec.deg], axis=1)
        total += interpn(axes, cube[1].astype(float), points, bounds_error=False, fill_value=0)
    np.testing.assert_allclose(1e6 * total, jp.surface_brightness(HALO, 1e4, 5.0), rtol=1e-2)


@pytest.mark.slow(optimise=False)
def test_a_cube_of_many_energies_is_made_in_blocks(tmp_path, monkeypatch):
    def cube(name):
        jp.write_template(HALO, tmp_path / name, [1e3, 3e3, 1e4], width=10, pixel=2)
        return fits.getdata(tmp_path / name)

    whole = cube("whole.fits")
    monkeypatch.setattr("jaxprop.observables.sky._ENERGIES_AT_ONCE", 2)
    np.testing.assert_allclose(cube("blocks.fits"), whole, rtol=1e-6)


READS_THE_YAML = """
import jaxprop.gammapy
from gammapy.modeling.models import Models
sky = Models.read("halo.yaml")[0]
print(sky.spatial_model.log10_d_inner is sky.spectral_model.log10_d_inner, sky.spatial_model.radius)
"""


@pytest.mark.slow(optimise=False)
def test_the_gammapy_model_survives_copies_pickles_and_yaml(tmp_path, spawn, monkeypatch):
    from gammapy.modeling.models import Models

    sky = jp.gammapy_model(HALO, radius=9, solver=jp.Characteristics(cells=5))
    sky.parameters["log10_d_inner"].value = 27.1
    sky.parameters["efficiency"].frozen = True
    Models([sky]).write(tmp_path / "halo.yaml")
    read = Models.read(tmp_path / "halo.yaml")[0]
    copies = [
        sky.copy(),
        Models([sky]).copy()[0],
        pickle.loads(pickle.dumps(sky)),
        read,
        read.copy(),
    ]
    place = (HALO.ra * u.deg, (HALO.dec + 4) * u.deg, 10 * u.TeV)
    before = sky.evaluate(*place)
    for copy in copies:
        assert copy.parameters.free_unique_parameters.names == ["log10_d_inner", "spectral_index"]
        assert copy.evaluate(*place) == before
        copy.spectral_model.log10_d_inner.value = 28.0
        assert copy.spatial_model.log10_d_inner.value == 28.0
    assert sky.evaluate(*place) == before
    assert spawn("-c", READS_THE_YAML).communicate()[0].splitlines()[-1] == "True 9.0"
    monkeypatch.setattr("os.getpid", lambda: -1)
    with pytest.raises(jp.InputError, match="forked process"):
        sky.evaluate(*place)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(("name", "measured"), [("geminga", 13.6e-18), ("monogem", 5.65e-18)])
def test_a_presets_halo_has_hawcs_flux_unless_an_efficiency_is_given(chosen, name, measured):
    for flags in ([], ["--set=spectral_index=2", "--set=b_field=5"]):
        assert jp.gamma_flux(chosen(f"--preset={name}", *flags)[0], 2e4) == approx(
            measured, rel=1e-3
        )
    assert chosen(f"--preset={name}", "--set=efficiency=0.3")[0].efficiency == 0.3


def test_a_position_of_its_own_needs_a_power(cli):
    status, _, errors = cli("halo", "--ra=95.5", "--dec=37.8", "--age=2e5", "--distance=1600")
    assert (status, "edot" in errors, list(Path().iterdir())) == (2, True, [])
