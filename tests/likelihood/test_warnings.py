"""Data that do not belong together, and settings that change nothing."""

import numpy as np
import pytest
from paths import DATA

import jaxprop as jp
from jaxprop.likelihood.effects import unused_settings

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
    data = jp.Measurement([15, 80, 400], ONES, ONES, quantity=quantity)
    analysis = jp.Analysis(model, data, fix=["efficiency", "spectral_index"])
    problem, (before,) = analysis.likelihood.problem, analysis.predict()
    unchanged = {
        name
        for name, value in problem.parameters().items()
        if np.array_equal(analysis.predict({name: 0.99 * value})[0], before)
    }
    assert unchanged == unused_settings(problem, analysis.data).keys() & problem.parameters().keys()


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
    warnings = said(
        geminga.replace(history=jp.SpinDown()), "hawc-geminga", fix=["r_star"], **options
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
        "aperture": lambda: jp.read_data("hawc-geminga", aperture=3),
        "tau0": lambda: jp.read_catalogue(catalogue, tau0=1e4).population(spinning),
        "Geminga.age": lambda: jp.read_catalogue(catalogue, overrides={"Geminga.age": 1e8}),
        "log10_energy": lambda: jp.Model(log10_energy=48, log10_edot=34, history=jp.SpinDown()),
        r"\[fit\]": lambda: jp.read_config(tmp_path / "fit.toml"),
    }
    for name, call in calls.items():
        with pytest.warns(UserWarning, match=f"{name} has no effect"):
            call()
