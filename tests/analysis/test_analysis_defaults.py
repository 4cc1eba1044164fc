"""What an analysis frees, refuses or says where its user gave nothing."""

import numpy as np
import pytest
from approx import approx

import jaxprop as jp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HALO = jp.Model(history=jp.SpinDown())
J0622 = HALO.replace(edot=2.7e34, age=2.08e5, distance=1600, spectral_index=1.5)
LHAASO = jp.HaloSummary(
    pivot=4e4, band=(2.5e4, 1.6e5), flux=(3.11e-19, 4.4e-20), index=(2.92, 0.17), aperture="whole"
)
ROWS = "energy [GeV],dnde [GeV-1 cm-2 s-1],error\n10,1e-9,1e-10\n30,1e-10,1e-11\n90,1e-11,1e-12\n"


def test_e_max_is_free_where_the_data_feel_it_unless_it_was_given():
    joint = ["ams02-2021", "hawc-geminga"]
    assert "e_max" in jp.Analysis(HALO, joint).free
    for analysis in (
        jp.Analysis(HALO, "ams02-2021"),
        jp.Analysis(data=["ams02-2021", "dampe-2017"]),
        jp.Analysis(HALO.replace(e_max=5e5), joint),
        jp.Analysis(HALO, joint, fix=["e_max"]),
        jp.Analysis(HALO.replace(spectrum=jp.ExponentialCutoff(1e5)), joint),
    ):
        assert "e_max" not in (*analysis.free, *" ".join(analysis.warnings).split())


def test_data_too_few_to_measure_e_max_say_so():
    analysis = jp.Analysis(J0622, LHAASO, fix=["r_star"])
    assert analysis.free == ("efficiency", "spectral_index")
    assert "depends on e_max" in " ".join(analysis.warnings)


@pytest.mark.slow(optimise=False)
def test_a_fit_recovers_the_end_that_made_its_data():
    energy = np.geomspace(3e3, 8e4, 8)
    flux = np.asarray(jp.gamma_flux(J0622.replace(e_max=2e5), energy, aperture="whole"))
    data = jp.Measurement(energy, flux, 0.05 * flux, quantity="gamma-flux", aperture="whole")
    result = jp.fit(jp.Analysis(J0622, data, fix=["r_star"]))
    assert (result.best["e_max"], result.best["spectral_index"]) == approx((2e5, 1.5), rel=0.01)


@pytest.mark.slow(optimise=False)
def test_e_max_is_freed_too_if_only_the_best_fit_feels_it():
    energy = np.geomspace(1e3, 4e3, 5)
    flux = np.asarray(jp.gamma_flux(J0622, energy, aperture="whole"))
    data = jp.Measurement(energy, flux, 0.03 * flux, quantity="gamma-flux", aperture="whole")
    analysis = jp.Analysis(J0622.replace(spectral_index=3.0), data, fix=["r_star"])
    result = jp.fit(analysis, starts=1)
    assert result.free == (*analysis.free, "e_max")
    assert result.chi2 < 1e-3


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize(
    ("given", "e_cut", "above"), [({"e_max": 5e5}, 320e3, 469e3), ({}, 236e3, 102e3)]
)
def test_only_a_given_e_max_decides_lhaasos_cutoff(given, e_cut, above):
    model = J0622.replace(spectrum=jp.ExponentialCutoff(1e5), absorption=jp.Transparent(), **given)
    data = LHAASO.replace(weighting="log-log")
    result = jp.fit(jp.Analysis(model, data, fix=["r_star", "spectral_index"], free=["e_cut"]))
    interval = jp.profile(result, "e_cut")
    assert (result.best["e_cut"], interval.upper) == approx((e_cut, e_cut + above), rel=0.02)


@pytest.mark.slow(optimise=False)
def test_gev_and_x_ray_points_need_an_aperture_unless_the_halo_is_small(tmp_path):
    (path := tmp_path / "lat.csv").write_text(ROWS)
    gev = jp.read_data(path)
    x_rays = gev.replace(energy=1e-7 * gev.energy, quantity="x-ray-flux")
    for data in (gev, x_rays):
        with pytest.raises(jp.InputError, match=r"no aperture.*--aperture"):
            jp.Analysis(HALO, data)
    small = HALO.replace(distance=5e3, age=2e4, diffusion=jp.OneZone("inner"))
    assert jp.Analysis(small, gev, fix=["r_star"]).points == 3
    assert jp.Analysis(HALO, gev.replace(energy=1e3 * gev.energy)).points == 3


@pytest.mark.parametrize(("line", "aperture"), [("10 deg", 10), ("whole", "whole")])
def test_a_file_can_state_its_aperture(tmp_path, line, aperture):
    (path := tmp_path / "lat.csv").write_text(f"# Aperture: {line}\n{ROWS}")
    assert jp.Analysis(HALO, path).data[0].aperture == aperture


def test_charged_particles_below_10_gev_are_said_to_be_beyond_the_model():
    (warning,) = jp.Analysis(min_energy=5).warnings
    assert "does not hold below 10 GeV" in warning
    own_range = jp.read_data("ams02-electrons-2021", min_energy=2)
    assert "does not hold" in " ".join(jp.Analysis(data=["ams02-2021", own_range]).warnings)
    assert jp.Analysis().warnings == []


def test_a_position_of_its_own_needs_a_power_of_its_own(tmp_path):
    def read(text):
        (path := tmp_path / "config.toml").write_text(f"[model]\nra = 95.5\ndec = 37.8\n{text}")
        return jp.read_config(path).model

    with pytest.raises(jp.InputError, match=r"config.toml.*edot"):
        read('history = "SpinDown"')
    assert read('history = "SpinDown"\nedot = 2.7e34').edot == approx(2.7e34)
    assert read('history = "SpinDown"\npreset = "monogem"').edot == approx(3.8e34)
    assert 10 ** read("energy = 1e48").log10_energy == approx(1e48)
