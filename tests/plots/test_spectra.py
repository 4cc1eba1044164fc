"""`plot_spectrum` and `plot_fit`: what they draw is the model, and can be read."""

import dataclasses
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from approx import approx
from drawn import assert_tidy, band, legend_of, line
from matplotlib.figure import Figure
from paths import ROOT, STORED, STORED_0_2

import jaxprop as jp
from jaxprop.plots import style

HALO = jp.preset("geminga").replace(history=jp.SpinDown())
ERG = u.GeV.to(u.erg)
slow = pytest.mark.slow(optimise=False)


def test_a_fit_has_its_components_its_data_and_a_band(default_fit):
    figure = jp.plot_spectrum(default_fit)
    (axes,) = figure.axes
    energy, total = line(axes, "best fit")
    parts = line(axes, "pulsar")[1] + line(axes, "secondaries")[1]
    np.testing.assert_allclose(parts, total, rtol=1e-12)
    modulated = jp.positron_flux(default_fit.model, energy + 0.6) * (energy / (energy + 0.6)) ** 2
    np.testing.assert_allclose(line(axes, "pulsar")[1], energy**3 * modulated, rtol=1e-4)
    assert_tidy(figure)


def test_the_band_of_a_linear_model_is_its_closed_form():
    """With two normalisations free, it is √(gᵀ (AᵀA)⁻¹ g) of linear least squares."""
    result = jp.fit(jp.Analysis(fix=["r_star", "spectral_index", "background_index"]), starts=1)
    (data,), (at_points,), axes = result.data, result.predictions, jp.plot_spectrum(result).axes[0]
    design = np.stack([at_points["pulsar"], at_points["secondaries"]], 1) / data.error[:, None]
    shapes = np.stack([line(axes, "pulsar")[1], line(axes, "secondaries")[1]], 1)
    error = np.sqrt(np.sum(shapes @ np.linalg.inv(design.T @ design) * shapes, axis=1))
    _, low, high = band(axes, "68% band")
    np.testing.assert_allclose([low, high], shapes.sum(1) + np.outer([-1, 1], error), rtol=1e-6)


@slow
def test_degenerate_parameters_leave_the_band_as_it_is():
    held = ["r_star", "spectral_index", "background_index"]
    plain, flat = (
        band(
            jp.plot_spectrum(jp.fit(jp.Analysis(fix=held, free=free), starts=1)).axes[0], "68% band"
        )
        for free in ([], ["energy"])
    )
    np.testing.assert_allclose(flat, plain, rtol=1e-3)


@slow
def test_a_posteriors_band_agrees_with_the_linear_one_and_is_stored(tmp_path):
    result = jp.fit(jp.Analysis(fix=["spectral_index"]), starts=1)
    posterior = jp.sample(result, chains=2, draws=400, warmup=100, out=tmp_path)
    energy, *linear = band(jp.plot_spectrum(result).axes[0], "68% band")
    _, *sampled = band(jp.plot_spectrum(posterior).axes[0], "posterior, 68%")
    ratio = (np.diff(sampled, axis=0) / np.diff(linear, axis=0))[0, energy < 900]
    assert 0.75 < ratio.min() < ratio.max() < 1.25
    # The folder has no result.json, so its fit is run again.
    _, *again = band(jp.plot_spectrum(tmp_path).axes[0], "posterior, 68%")
    np.testing.assert_allclose(again, sampled, rtol=1e-9)
    assert {"posterior, 68%", "posterior, 95%"} <= set(legend_of(jp.plot_fit(posterior).axes[0]))


def test_models_share_the_users_axes(geminga):
    figure = Figure()
    axes, energy = figure.subplots(), np.geomspace(10, 900, 30)
    for name, colour in (("geminga", None), ("monogem", "red")):
        options = {"energy": energy, "label": name, "color": colour, "ax": axes}
        assert jp.plot_spectrum(jp.preset(name), **options) is figure
    assert (legend_of(axes), len(figure.axes)) == (["geminga", "monogem"], 1)
    flux = energy**3 * jp.positron_flux(geminga, energy)
    np.testing.assert_allclose(line(axes, "geminga")[1], flux, rtol=1e-12)
    assert_tidy(figure)


def test_shared_axes_keep_each_others_curves_in_view(default_fit, geminga):
    figure = Figure(figsize=(11, 4))
    left, right = figure.subplots(1, 2, sharey=True)
    jp.plot_spectrum(default_fit, ax=left)
    top = left.get_ylim()[1]
    jp.plot_spectrum(geminga.replace(efficiency=0.01), energy=np.geomspace(10, 900, 30), ax=right)
    assert left.get_ylim()[1] >= top
    assert_tidy(figure)


@pytest.mark.parametrize("in_a_grid", [True, False])
def test_residuals_take_part_of_the_users_axes(default_fit, in_a_grid):
    figure = Figure()
    axes = figure.subplots(1, 2)[0] if in_a_grid else figure.add_axes((0.1, 0.1, 0.5, 0.5))
    place = axes.get_position().frozen()
    below = jp.plot_fit(default_fit, ax=axes).axes[-1]
    assert (below.get_position().y0, axes.get_position().y1) == approx((place.y0, place.y1))
    energy, pulls = below.lines[0].get_data()
    np.testing.assert_allclose(pulls, default_fit.predictions[0]["pull"])
    at = np.stack([energy, np.ones(len(energy))], 1)
    np.testing.assert_allclose(
        below.transData.transform(at)[:, 0], axes.transData.transform(at)[:, 0]
    )


@pytest.mark.parametrize("folder", [*(ROOT / "fits").iterdir(), STORED], ids=lambda path: path.name)
@pytest.mark.slow(optimise=False)
def test_every_stored_fit_is_tidy(folder):
    assert_tidy(jp.plot_fit(jp.load_result(folder)))


def test_each_pulsars_photons_have_one_panel_in_the_chosen_unit():
    result = jp.load_result(ROOT / "fits" / "geminga-monogem-ams02-hawc")
    figure = jp.plot_fit(result, unit="TeV")
    figure.draw_without_rendering()
    geminga, monogem = (a for a in figure.axes if a.get_title().startswith("Photons"))
    assert ("Geminga" in geminga.get_title(), "Monogem" in monogem.get_title()) == (True, True)
    # HAWC's 13.6e-15 per TeV, cm² and s at 20 TeV.
    np.testing.assert_allclose(geminga.containers[0][0].get_xydata(), [[2e4, 13.6e-15 * 400]])
    assert geminga.get_ylabel().endswith("[TeV cm$^{-2}$ s$^{-1}$]")
    assert geminga.xaxis.get_major_formatter()(2e4) == "20 TeV"


@pytest.mark.parametrize("other", ["J0633+0632", "Geminga-like"])
def test_pulsars_with_like_names_keep_their_own_panels(other):
    result = jp.load_result(ROOT / "fits" / "geminga-monogem-ams02-hawc")
    data = (*result.data[:2], dataclasses.replace(result.data[2], pulsar=other))
    config = result.config | {"population": {"names": ["Geminga", other]}}
    figure = jp.plot_fit(dataclasses.replace(result, data=data, config=config))
    titles = [axes.get_title().partition(":")[0] for axes in figure.axes]
    assert {"Photons (Geminga)", f"Photons ({other})"} <= set(titles)


@slow
def test_x_rays_and_gamma_rays_share_a_panel_with_a_curve_for_each_aperture():
    x_rays = jp.Measurement(
        [4e-6],
        [5.0],
        [0],
        e_low=[2e-6],
        e_high=[8e-6],
        quantity="x-ray-flux",
        upper_limit=[1],
        aperture=0.2,
    )
    figure = jp.plot_spectrum(HALO, data=["hawc-geminga", x_rays], unit="W m-2")
    (axes,), to_watts = figure.axes, (u.GeV / u.cm**2 / u.s).to("W m-2")
    energy, drawn = line(axes, "model, within 12′")
    assert (energy[0] < 2e-6, energy[-1] > 4e4) == (True, True)
    light = [f(HALO, energy, aperture=0.2) for f in (jp.synchrotron_flux, jp.gamma_flux)]
    np.testing.assert_allclose(drawn, to_watts * energy**2 * sum(light), rtol=1e-6)
    whole = to_watts * energy**2 * jp.gamma_flux(HALO, energy)
    np.testing.assert_allclose(line(axes, "inverse-Compton")[1], whole, rtol=1e-6)
    assert_tidy(figure)


@slow
@pytest.mark.parametrize("changes", [{"age": 2e3, "edot": 1e37}, {"distance": 8e3}])
def test_young_and_far_pulsars(changes):
    model = HALO.replace(**changes)
    figure = jp.plot_spectrum(model, "photons")
    energy, drawn = line(figure.axes[0], "synchrotron")
    np.testing.assert_allclose(
        drawn, ERG * energy**2 * jp.synchrotron_flux(model, energy), rtol=1e-6
    )
    assert_tidy(figure)
    assert_tidy(jp.plot_spectrum(model))


def test_a_curve_that_may_be_numerical_error_is_warned_of():
    far = jp.Model(distance=5e3, age=8e4)
    with pytest.warns(UserWarning, match="positrons at Earth are negligible"):
        jp.plot_spectrum(far)
    with warnings.catch_warnings(action="error"):
        jp.plot_spectrum(far.replace(distance=1e3))


@slow
def test_limits_show_their_bins_and_the_model_at_the_limit_and_no_residuals():
    energy = np.array([3e3, 2e4])
    flux = 0.2 * np.asarray(jp.gamma_flux(HALO, energy))
    bins = {"e_low": energy / 2, "e_high": 2 * energy}
    data = jp.Measurement(energy, flux, 0 * flux, quantity="gamma-flux", upper_limit=[1, 1], **bins)
    result = jp.fit(jp.Analysis(HALO, data, upper_limits=0.95))
    at_limit = HALO.replace(efficiency=result.limits["efficiency"])
    for figure in (jp.plot_fit(result), jp.plot_spectrum(result)):
        (axes,) = figure.axes
        for label in ("model at the 95% limit", "model for each limit"):
            x, drawn = line(axes, label)
            np.testing.assert_allclose(drawn, ERG * x**2 * jp.gamma_flux(at_limit, x), rtol=1e-6)
        bars = np.array(axes.containers[0][2][0].get_segments())
        np.testing.assert_allclose(bars[..., 0], np.outer(energy, [0.5, 2]))
        assert legend_of(axes)[-1] == "data, 95% upper limits"
        assert_tidy(figure)


def test_a_legend_leaves_out_what_is_off_the_axes_and_makes_room_for_itself():
    random = np.random.default_rng(0)
    for _ in range(3):
        (axes,) = style.panel_axes(None, 1, (5.8, 4.2))
        axes.loglog(*10 ** random.uniform(0, 1, (2, 400)), "o", label="everywhere")
        axes.plot([1, 10], [1e-9, 1e-9], label="far below")
        style.finish(axes, xlim=(1, 10), ylim=(1, 10))
        style.legend(axes)
        assert legend_of(axes) == ["everywhere"]
        assert_tidy(axes.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "pc"}, "unit must be an energy"),
        ({"quantity": "photons"}, "hold no 'photons'; choose from positrons"),
        ({"data": "ams02-2014"}, "data is for a model"),
        ({"color": "bluish"}, "color must be"),
        ({"ax": Figure()}, "ax must be matplotlib Axes"),
        ({"ax": Figure().subplots(2)}, "has 1 panel, but ax holds 2"),
    ],
)
def test_bad_arguments(default_fit, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.plot_spectrum(default_fit, **options)


@pytest.mark.parametrize("option", [{"unit": "TeV"}, {"aperture": 1.0}, {"pulsar": "Vela"}])
def test_an_unused_argument_gets_a_warning(default_fit, option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))} has no effect"):
        jp.plot_spectrum(default_fit, **option)


def test_a_stored_fit_whose_model_has_changed_gets_a_warning(default_fit):
    with pytest.warns(UserWarning, match="its model now gives 27.0"):
        jp.plot_spectrum(dataclasses.replace(default_fit, chi2=20.0))


@slow
def test_the_command_draws_released_fits_and_chains(cli):
    for name in ("chains", "joint"):
        status, _, errors = cli(
            "plot", STORED_0_2 / name, "--spectrum", "--no-intervals", f"--out={name}.svg"
        )
        assert status == 0, errors
    assert "posterior, 68%" in Path("chains.svg").read_text("utf-8")
    assert cli("plot", STORED_0_2 / "joint", "--pulsar=Vela", "--out=a.png")[0] == 2


def test_a_misleading_band_is_never_drawn(fitted_once):
    figure = jp.plot_spectrum(fitted_once, intervals=False)
    assert ("68% band" in legend_of(figure.axes[0]), fitted_once.profiles) == (False, ())


def test_a_component_below_the_axes_is_named():
    def remarks(efficiency):
        figure = jp.plot_spectrum(jp.Model(efficiency=efficiency), data="ams02-2021")
        return [text.get_text() for text in figure.axes[0].texts]

    assert (remarks(1e-6), remarks(0.7)) == (["Below these axes: pulsar"], [])
