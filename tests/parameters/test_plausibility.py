"""Values that look as if they were meant in another unit."""

import warnings

import pytest

import jaxprop as jp


@pytest.mark.parametrize(
    ("name", "value", "meant"),
    [
        ("distance", 1.6, "kpc"),
        ("distance", 7.7e20, "cm"),
        ("b_field", 3e-6, "gauss"),
        ("b_field", 1.6e12, "star's own"),
        ("age", 342, "kyr"),
        ("age", 1.08e13, "seconds"),
        ("tau0", 12, "kyr"),
        ("r_star", 0.05, "kpc"),
        ("efficiency", 75, "percent"),
        ("e_max", 500, "TeV"),
        ("energy", 3.25e34, "edot"),
        ("edot", 3.25e27, "watts"),
        ("d_inner", 4.5e23, "m²/s"),
        ("photon_density_0", 4e-13, "erg/cm³"),
    ],
)
def test_a_value_in_another_unit_is_warned_of_once(geminga, name, value, meant):
    with pytest.warns(UserWarning, match=f"^{name} is taken as .*{meant}") as caught:
        odd = geminga.replace(history=jp.SpinDown(), **{name: value})
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        odd.replace(spectral_index=2.0)


def test_every_way_in_is_watched(geminga, two_pulsars):
    population = two_pulsars.population(geminga)
    for build in (
        lambda: jp.Model(distance=1.6),
        lambda: jp.Population.of(geminga, ["a", "b"], distance=[0.25, 1.6]),
        lambda: population.replace(**{"Geminga.distance": 0.25}),
        lambda: jp.Analysis(fix={"distance": 1.6}),
    ):
        with pytest.warns(UserWarning, match="distance is taken as .* kpc"):
            build()
    with pytest.warns(UserWarning, match="modulation is taken as 600 GV.*MV"):
        jp.Analysis(start={"modulation": 600})


def test_real_pulsars_and_a_field_of_zero_pass(geminga):
    with warnings.catch_warnings(action="error"):
        jp.preset("monogem").replace(b_field=0)
        geminga.replace(
            history=jp.SpinDown(700, 2.5), edot=4.5e38, age=970, distance=2e3, e_max=1e7
        )
        geminga.replace(edot=1e30, tau0=1e4, age=1e7, distance=90)


def test_a_burst_has_no_tev_photons(geminga):
    with pytest.warns(UserWarning, match=r"burst.*below 1\.3\de\+03 GeV.*SpinDown"):
        jp.Analysis(geminga, ["ams02-2021", "hawc-geminga"])
