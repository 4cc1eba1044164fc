"""Data that do not belong together, and settings that change nothing."""

import dataclasses
import re

import numpy as np
import pytest
from paths import DATA

import jaxprop as jp
from jaxprop.analysis.checks import unused_settings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
AMS = jp.read_data("ams02-2021")
ONES = np.ones(3)


def said(model, data, **options):
    return " ".join(jp.Analysis(model, data, **options).warnings)


@pytest.mark.parametrize(
    ("pulsar", "halos", "words"),
    [
        ("geminga", ["hawc-geminga"], ""),
        ("monogem", ["hawc-monogem"], ""),
        ("geminga", ["hawc-monogem"], "is Monogem's halo, but the model"),
        ("monogem", ["hawc-geminga"], "is Geminga's halo, but the model"),
        ("geminga", ["hawc-geminga", "hawc-monogem"], "halos of different pulsars"),
    ],
)
def test_a_halo_belongs_to_its_pulsar(pulsar, halos, words):
    warnings = said(jp.preset(pulsar).replace(history=jp.SpinDown()), [AMS, *halos])
    assert words in warnings if words else warnings == ""


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (jp.read_data("ams02-2014"), "AMS-02 (2014) positrons are from one experiment"),
        (AMS.replace(value=AMS.value * 1.0002, name="mine"), "hold the same points"),
        (AMS.select(np.arange(60)), "hold the same points"),
        (AMS.replace(value=AMS.value / 100, quantity="positron-fraction"), "one experiment"),
        (AMS.replace(value=AMS.value * 9, quantity="all-electrons"), "one experiment"),
        (AMS.replace(value=AMS.value * 9, quantity="electrons"), ""),
        (AMS.replace(value=AMS.value * 1.1, name="PAMELA"), ""),
    ],
)
def test_events_are_not_counted_twice_in_silence(geminga, other, words):
    warnings = said(geminga, [AMS, other])
    assert words in warnings if words else warnings == ""


def test_two_ranges_of_one_data_set_share_nothing(geminga):
    assert said(geminga, [AMS.select(np.arange(50)), AMS.select(np.arange(50, 74))]) == ""


@pytest.mark.parametrize(
    ("law", "quantity"), [("inner", "positrons"), ("outer", "electrons"), ("outer", "gamma-flux")]
)
def test_the_unused_parameters_are_those_that_change_nothing(geminga, law, quantity):
    model = geminga.replace(diffusion=jp.OneZone(law), history=jp.Burst(tau0=1e4), d_inner=1e30)
    aperture = "whole" if quantity == "gamma-flux" else None
    data = jp.Measurement([15, 80, 400], ONES, ONES, quantity=quantity, aperture=aperture)
    analysis = jp.Analysis(model, data, fix=["efficiency", "spectral_index"])
    problem, (before,) = analysis.likelihood.problem, analysis.predict()
    unchanged = {
        name
        for name, value in problem.parameters().items()
        if np.array_equal(analysis.predict({name: 0.99 * value})[0], before)
    }
    assert unchanged == unused_settings(problem).keys() & problem.parameters().keys()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"fix": {"electron_norm": 0.3}}, "electron_norm"),
        ({"free": ["electron_cutoff"]}, "electron_cutoff"),
        ({"priors": {"electron_index": (3, 1)}}, "electron_index"),
        ({"start": {"age": 1e5}, "fix": {"age": 2e5}}, "The start of age"),
        ({"start": {"r_star": 20}, "bounds": {"r_star": (40, 90)}}, "The start of r_star"),
    ],
)
def test_settings_without_effect_are_named(options, name):
    with pytest.warns(UserWarning, match=f"^{name} has no effect"):
        jp.Analysis(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"min_energy": 20},
        {"max_energy": 500},
        {"background": ([1, 1e4], [1, 1e-9])},
        {"solver": jp.Characteristics.precise()},
    ],
)
def test_options_that_a_whole_halo_ignores(geminga, options):
    model = geminga.replace(history=jp.SpinDown(), e_max=1e7)
    warnings = said(
        model, jp.read_data("hawc-geminga", aperture="whole"), fix=["r_star"], **options
    )
    assert warnings.startswith(f"{next(iter(options))} has no effect")


def test_arguments_without_effect_are_named(geminga, tmp_path):
    catalogue, spinning = DATA / "two_pulsars.csv", geminga.replace(history=jp.SpinDown())
    (tmp_path / "fit.toml").write_text("[fit]\nstarts = 5\n")
    calls = {
        "r_star": lambda: geminga.replace(diffusion=jp.OneZone(), r_star=70),
        "ra": lambda: jp.Population.of(geminga, ["a"], ra=[10]),
        "band": lambda: jp.read_data("ams02-2021", band=(1, 2)),
        "psf": lambda: jp.read_data("ams02-2021", psf=0.3),
        "aperture": lambda: jp.read_data("ams02-2021", aperture=3),
        "tau0": lambda: jp.read_catalogue(catalogue, tau0=1e4).population(spinning),
        "Geminga.age": lambda: jp.read_catalogue(catalogue, overrides={"Geminga.age": 1e8}),
        "log10_energy": lambda: jp.Model(log10_energy=48, log10_edot=34, history=jp.SpinDown()),
        r"\[fit\]": lambda: jp.read_config(tmp_path / "fit.toml"),
    }
    for name, call in calls.items():
        with pytest.warns(UserWarning, match=f"{name} has no effect"):
            call()


J0622 = {"edot": 2.7e34, "age": 2.08e5, "distance": 1600, "spectral_index": 1.5}
LHAASO = jp.HaloSummary(
    pivot=4e4, band=(2.5e4, 1.6e5), flux=(3.11e-19, 4.4e-20), index=(2.92, 0.17)
)


@pytest.fixture(scope="module")
def far_halo(geminga):
    parts = {"history": jp.SpinDown(), "losses": jp.KleinNishina()}
    return geminga.replace(**parts, **J0622, spectrum=jp.ExponentialCutoff(2e4))


@pytest.mark.parametrize("spectrum", [jp.ExponentialCutoff(2e6), jp.BrokenPowerLaw(6e5, 1.5)])
def test_a_feature_beyond_e_max(geminga, spectrum):
    pair = jp.Population.of_presets(geminga, ["geminga", "monogem"])
    for source in (geminga, pair):
        with pytest.warns(UserWarning, match="e_max"):
            source.replace(spectrum=spectrum, e_max=5e5)
    assert not geminga.replace(spectrum=spectrum, e_max=3e7).warnings()


def test_an_implausibly_low_chi2(default_fit):
    inflated = jp.fit(jp.Analysis(data=AMS.replace(error=1.5 * AMS.error)))
    assert any("implausibly low (12 for 45" in w and "correlat" in w for w in inflated.warnings)
    assert not any("implausibly" in warning for warning in default_fit.warnings)


def test_too_few_points_name_the_parameter_that_the_data_cannot_see(far_halo):
    with pytest.raises(jp.InputError, match=r"only 2 points.*cannot see r_star.*--fix r_star$"):
        jp.Analysis(far_halo, dataclasses.replace(LHAASO, aperture="whole"))


def test_the_remedy_for_a_short_background_works():
    background = ([15.0, 400.0], [5e-3, 1e-7])
    with pytest.raises(jp.InputError, match="extends further") as error:
        jp.Analysis(background=background)
    low, high = map(float, re.findall(r"-energy ([\d.]+)", str(error.value)))
    assert jp.Analysis(background=background, min_energy=low, max_energy=high).points > 35
