"""Several pulsars, and several experiments with nuisances and ranges of their own."""

import jax
import numpy as np
import pytest
from approx import approx
from astropy.coordinates import SkyCoord
from models import with_papers_losses
from paths import ROOT

import jaxprop as jp
from jaxprop.config.config import Config
from jaxprop.config.describe import describe_analysis

pytestmark = pytest.mark.filterwarnings("ignore:.*hold the same points")
CHARGED = ["ams02-2021", "ams02-electrons-2021", "dampe-2017"]
ENERGY, ONES = np.array([15.0, 80.0, 400.0]), np.full(3, 0.1)
HALO = jp.preset("geminga").replace(history=jp.SpinDown())


def points(quantity, name, **options):
    return jp.Measurement(ENERGY, ONES, ONES, quantity=quantity, name=name, **options)


def rebuilt(analysis):
    return Config(describe_analysis(analysis), is_stored=True).analysis()


def test_the_bundled_electrons_and_dampe():
    electrons, dampe = jp.read_data("ams02-electrons-2021"), jp.read_data("dampe-2017")
    assert (electrons.quantity, len(electrons), electrons.e_high[-1]) == ("electrons", 75, 1400)
    assert (dampe.quantity, len(dampe), dampe.value[0]) == ("all-electrons", 38, 1.16e-2)
    assert jp.Analysis(data=CHARGED).points == 139


@pytest.mark.slow(optimise=False)
def test_each_data_set_sees_its_own_detector(geminga):
    data = [points("positrons", "A (2020)"), points("electrons", "A (2021)")]
    analysis = jp.Analysis(data=[*data, points("all-electrons", "B")])
    values = {"A.modulation": 0.9, "B.energy_scale": 1.04, "A (2021).normalisation": 1.1}

    def seen(scale, phi, charges, secondaries, primaries):
        local = scale * ENERGY + phi
        flux = charges * jp.positron_flux(geminga, local)
        flux += secondaries * (local / 10) ** -3.4 + primaries * (local / 10) ** -3.25
        return scale * (scale * ENERGY / local) ** 2 * flux

    expected = [seen(1, 0.9, 1, 0.016, 0), 1.1 * seen(1, 0.9, 1, 0, 0.25)]
    expected.append(seen(1.04, 0.6, 2, 0.016, 0.25))
    np.testing.assert_allclose(analysis.predict(values), expected, rtol=1e-6)


@pytest.mark.slow(optimise=False)
def test_the_fits_jacobian_holds_each_data_sets_nuisances():
    data = [points("positrons", "A"), points("electrons", "A"), points("all-electrons", "B")]
    priors = dict.fromkeys(["B.energy_scale", "A.normalisation", "A.modulation"], (1, 0.1))
    likelihood = jp.Analysis(data=data, priors=priors).likelihood
    point = likelihood.start * 1.01
    jacobian = likelihood.evaluate(point).jacobian
    for column, step in zip(jacobian.T, np.diag(1e-5 * point), strict=True):
        up, down = (likelihood.evaluate(point + side * step).residuals for side in (1, -1))
        np.testing.assert_allclose(column * 2 * step.sum(), up - down, rtol=1e-4, atol=1e-14)


@pytest.fixture(scope="module")
def two_halos():
    """Two apertures on one pulsar, and one on another."""
    pulsars = jp.Population.of(HALO, ["near", "far"], distance=[250.0, 400.0], r_star=[40, 70.0])
    views = [("near", 2e4, 2.0), ("far", 1e4, 2.0), ("near", 3e3, 5.0)]
    options = {"error": [1e-17], "quantity": "gamma-flux"}
    data = [
        jp.Measurement(
            [energy],
            [1e-8 / energy**2],
            **options,
            pulsar=name,
            aperture=aperture,
            name=f"set {energy:g}",
        )
        for name, energy, aperture in views
    ]
    return jp.Analysis(pulsars, data), views


def test_each_pulsars_pairs_are_solved_once_down_to_its_lowest_photons(two_halos):
    problem, shared = two_halos[0].likelihood.problem, []

    def solve(term, row, *pairs):
        if row is None:
            shared.append((int(term.pulsar_index), float(term.lowest)))
        return pairs or shared[-1]

    solved = problem.solve_terms(list(enumerate(problem.datasets)), problem.detector, solve)
    near, far = (0, 3e3), (1, 1e4)
    assert (shared, solved) == ([near, far], [[(near,)], [(far,)], [(near,)]])


@pytest.mark.slow(optimise=False)
def test_shared_pairs_give_each_data_set_its_own_halo(two_halos):
    analysis, views = two_halos
    expected = [
        jp.gamma_flux(analysis.model.member(name), [energy], aperture=aperture)
        for name, energy, aperture in views
    ]
    np.testing.assert_allclose(analysis.predict(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("owner", "rows"),
    [
        ("dampe-2017", (2,)),
        ("DAMPE", (2,)),
        ("dampe (2017)", (2,)),
        ("ams02-2021", (0,)),
        ("AMS-02 (2021) electrons", (1,)),
        ("AMS-02", (0, 1)),
        ("ams02", (0, 1)),
    ],
)
def test_names_of_data_sets_and_experiments_survive_storing(owner, rows):
    name = f"{owner}.energy_scale"
    analysis = jp.Analysis(data=CHARGED, free=[name], start={name: 0.97})
    for each in (analysis, rebuilt(analysis)):
        assert each.likelihood.problem.detectors.rows == ((name, rows),)
        assert each.start[name] == 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["CALET.energy_scale"]}, "unknown data set or experiment 'CALET'"),
        ({"free": ["DAMPE.energy_scal"]}, "'DAMPE.energy_scale'"),
        ({"free": ["AMS-02.modulation", "ams02-2021.modulation"]}, "use one name"),
        ({"free": ["normalisation"]}, "name the data set"),
        ({"fix": {"DAMPE.normalisation": -1}}, "DAMPE.normalisation must be above 0"),
        ({"data": "hawc-geminga", "free": ["HAWC.modulation"]}, "does not modulate photons"),
        ({"free": ["ra"]}, "only places maps"),
    ],
)
def test_bad_nuisances(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Analysis(HALO, **{"data": CHARGED} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["modulation", "AMS.modulation"]}, "modulation has no effect: each data set"),
        ({"data": CHARGED, "free": ["electron_break"]}, "no break without electron_index_above"),
        ({"free": ["electron_index_above"]}, "no data set holds electrons"),
        (
            {"model": HALO, "data": "hawc-geminga-theta", "priors": {"d_inner": (4e27, 1e27)}},
            "twice",
        ),
    ],
)
def test_warnings(options, message):
    with pytest.warns(UserWarning, match=message):
        jp.Analysis(**options)


def test_ranges_of_their_own(tmp_path):
    (tmp_path / "config.toml").write_text(
        'min_energy = 20\n[[data]]\nsource = "ams02-2021"\nmin_energy = 5\n'
        '[[data]]\nsource = "dampe-2017"\nmax_energy = 1000\n'
    )
    analysis = jp.read_config(tmp_path / "config.toml")
    for each in (analysis, rebuilt(analysis)):
        for data, name, low, high in zip(each.data, CHARGED[::2], (5, 20), (1e9, 1e3), strict=True):
            whole = jp.read_data(name)
            kept = (whole.e_low >= low) & (whole.e_high <= high)
            np.testing.assert_array_equal(data.value, whole.value[kept])
    photons = points("gamma-flux", "LAT", max_energy=100, aperture=10)
    assert len(jp.Analysis(HALO, ["ams02-2021", photons]).data[1]) == 2


@pytest.mark.slow(optimise=False)
def test_breaks_and_cutoffs():
    data = [points("positrons", "A"), points("electrons", "B")]
    analysis = jp.Analysis(data=data, fix=["r_star"])
    values = {"efficiency": 0.0, "modulation": 0.0, "electron_cutoff": 900.0}
    values |= {"electron_break": 60.0, "electron_index_above": 2.9, "background_cutoff": 500.0}
    values |= {"background_break": 200.0, "background_index_above": 3.9}

    def broken(norm, below, e_break, above, cutoff):
        bend = (1 + (ENERGY / e_break) ** 4) / (1 + (10 / e_break) ** 4)
        return (
            norm * (ENERGY / 10) ** -below * bend ** ((below - above) / 4) / np.exp(ENERGY / cutoff)
        )

    expected = [broken(0.016, 3.4, 200, 3.9, 500), broken(0.25, 3.25, 60, 2.9, 900)]
    np.testing.assert_allclose(analysis.predict(values), expected, rtol=1e-9)


def test_freeing_an_index_above_frees_its_break_unless_that_is_fixed():
    options = {"data": CHARGED, "free": ["electron_index_above", "electron_cutoff"]}
    analysis = jp.Analysis(**options)
    assert (analysis.start["electron_break"], analysis.bounds["electron_cutoff"][0]) == (40, 100)
    held = rebuilt(jp.Analysis(**options, fix={"electron_break": 55}))
    assert "electron_break" not in held.free
    assert held.likelihood.problem.parameters()["electron_break"] == 55


@pytest.mark.slow(optimise=False)
def test_each_halo_is_that_of_its_own_pulsar():
    population = jp.Population.of_presets(HALO, ["geminga", "monogem"])
    own = points("gamma-flux", "LAT", pulsar="B0656+14", aperture="whole")
    analysis = jp.Analysis(
        population,
        [
            points("gamma-flux", "x", pulsar="geminga", aperture="whole"),
            own.replace(value=2 * ONES),
        ],
    )
    values = {"Monogem.efficiency": 0.3, "LAT.energy_scale": 1.1, "LAT.normalisation": 0.9}
    monogem = jp.preset("monogem").replace(
        history=jp.SpinDown(), efficiency=0.3, spectral_index=2.2
    )
    expected = [
        jp.gamma_flux(HALO, ENERGY, aperture="whole"),
        0.9 * 1.1 * jp.gamma_flux(monogem, 1.1 * ENERGY, aperture="whole"),
    ]
    np.testing.assert_allclose(jax.jit(analysis.predict)(values), expected, rtol=1e-9)
    with pytest.raises(jp.InputError, match="LAT gamma-flux names none"):
        jp.Analysis(population, ["ams02-2021", own.replace(pulsar=None)])


@pytest.mark.parametrize(
    ("given", "own"),
    [
        ("PSR J0633+1746", "Geminga"),
        ("J0633", "Geminga"),
        ("psr b0833-45", "Vela"),
        ("PSR J0622+3749", "J0622+3749"),
        ("geminga-like", "Geminga-like"),
        ("PSR J0633+0632", None),
        ("J0633-2015", None),
        ("J0659+0101", None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*looks like another pulsar")
def test_photons_belong_to_the_pulsar_whose_whole_name_they_give(given, own):
    names = ["Geminga", "Geminga-like", "J0622+3749", "Monogem", "Vela"]
    population = jp.Population.of(HALO, names, distance=[250, 260, 1600, 290, 280])
    data = points("gamma-flux", "LAT", pulsar=given, aperture="whole")
    if own is None:
        with pytest.raises(jp.InputError, match="unknown pulsar of LAT"):
            jp.Analysis(population, data)
    else:
        assert jp.Analysis(population, data).likelihood.problem.pulsar_rows == (names.index(own),)


@pytest.mark.parametrize(
    ("name", "place"),
    [("Geminga", "06h33m54.15s +17d46m12.9s"), ("Monogem", "06h59m48.13s +14d14m21.5s")],
)
def test_the_presets_positions(name, place):
    member = jp.Population.of_presets(HALO, ["geminga", "monogem"]).member(name)
    for model in (jp.preset(name), member, rebuilt(jp.Analysis(jp.preset(name))).model):
        assert SkyCoord(model.ra, model.dec, unit="deg").separation(SkyCoord(place)).arcsec < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "chi2", "within", "expected"),
    [
        ("geminga-ams02-electrons", 42.6, 0.1, {"electron_break": 41.1, "r_star": 51.6}),
        ("geminga-ams02-dampe", 111.7, 1.0, {"DAMPE.energy_scale": 0.961, "r_star": 42.8}),
    ],
)
def test_the_fits_with_electrons(folder, chi2, within, expected):
    """The values are from an independent solver and fit."""
    result = jp.fit(with_papers_losses(ROOT / "fits" / folder / "config.toml"))
    assert (result.converged, result.chi2) == (True, approx(chi2, abs=within))
    assert {name: result.best[name] for name in expected} == approx(expected, rel=0.02)
    stored = jp.load_result(ROOT / "fits" / folder)
    assert stored.analysis.likelihood.evaluate(stored.minimum_points()[0]).chi2 == approx(
        stored.chi2, abs=0.02
    )
