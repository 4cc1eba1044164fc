"""Maps of the sky and of χ²."""

import astropy.units as u
import numpy as np
import pytest
from approx import approx
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from drawn import legend_of
from matplotlib.figure import Figure

import jaxprop as jp
from jaxprop.inference.grids import Scan
from jaxprop.observables.sky import Frame, sky_track

HALO = jp.preset("geminga").replace(history=jp.SpinDown())
slow = pytest.mark.slow(optimise=False)


@slow
@pytest.mark.parametrize(
    ("changes", "psf"),
    [({}, None), ({"age": 1e3}, None), ({"distance": 8e3}, None), ({"distance": 8e3}, 1.0)],
)
def test_the_default_width_suits_the_halo(changes, psf):
    axes = jp.plot_sky(HALO.replace(**changes), 2e4, psf=psf).axes[0]
    image = axes.images[0].get_array()
    across = np.mean(image[100] > 0.01 * image.max())
    assert 0.6 < across < 0.95
    assert [text.get_text() for text in axes.texts] == ["50%", "10%", "1%"]


@slow
def test_galactic_maps_and_cubes_are_the_same_sky(tmp_path):
    model = HALO.replace(diffusion=jp.Anisotropic(0.5, 70.0, 20.0))
    jp.write_template(
        model, tmp_path / "a.fits", [1e3, 2e4], width=20.1, pixel=0.1, frame="galactic"
    )
    cube, header = fits.getdata(tmp_path / "a.fits", header=True)
    rows, columns = np.array([[100, 130, 75, 120], [130, 110, 80, 70]])
    places, centre = (
        WCS(header, naxis=2).pixel_to_world(columns, rows),
        SkyCoord(HALO.ra, HALO.dec, unit="deg"),
    )
    angle, turn = centre.separation(places).deg, centre.position_angle(places.icrs).deg
    truth = jp.surface_brightness(model, 2e4, angle, position_angle=turn)
    np.testing.assert_allclose(cube[1, rows, columns], truth, rtol=2e-2)

    figure = Figure()
    axes = figure.subplots()
    assert jp.plot_sky(model, 2e4, width=20.1, frame="galactic", ax=axes) is figure
    clipped = np.maximum(cube[1], cube[1].max() / 300)
    np.testing.assert_allclose(axes.images[0].get_array(), clipped, rtol=1e-5)
    assert "$l$ = 195.13°" in axes.get_xlabel()
    with pytest.raises(jp.InputError, match="RA and Dec only"):
        jp.write_template(
            model, tmp_path / "b.fits", [1e3, 2e4], frame="galactic", for_astromodels=True
        )


def test_a_pulsars_track_in_galactic_coordinates():
    random = np.random.default_rng(0)
    for ra, dec, heading in random.uniform((0, -80, 0), (360, 80, 360), (5, 3)):
        model = HALO.replace(ra=ra, dec=dec, motion=jp.Moving(200.0, position_angle=heading))
        left, up = sky_track(model, np.array([1e5]), Frame.at("galactic", ra, dec).north)
        centre = SkyCoord(ra, dec, unit="deg")
        earlier = centre.directional_offset_by((heading + 180) * u.deg, 1 * u.deg).galactic
        wanted = centre.galactic.position_angle(earlier).deg
        assert np.degrees(np.arctan2(left, up))[0] % 360 == approx(wanted, abs=1e-3)


def test_a_map_of_chi2_names_the_contours_that_it_has():
    x, y = np.linspace(60, 70, 9), np.linspace(0.6, 0.8, 9)
    chi2 = ((x[:, None] - 65) / 2.5) ** 2 + ((y - 0.7) / 0.05) ** 2
    figure = Figure()
    axes = figure.subplots()
    assert jp.plot_map(Scan({"r_star": x, "efficiency": y}, True, chi2), ax=axes) is figure
    assert legend_of(axes) == ["68.3%", "95.4%", "best model"]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$r_*$ [pc]", r"$\eta$")
