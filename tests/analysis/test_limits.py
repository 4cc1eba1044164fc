"""Upper limits in χ², and mock data."""

import runpy

import numpy as np
import pytest
from approx import approx
from astropy.table import Table
from paths import ROOT
from scipy import stats

import jaxprop as jp
from jaxprop.datasets.statistic import ChiSquare

HALO = jp.preset("geminga").replace(history=jp.SpinDown())
ENERGY = np.array([15.0, 80.0, 400.0])


def limits(share, **options):
    flux = share * np.asarray(jp.gamma_flux(HALO, ENERGY, aperture="whole"))
    return jp.Measurement(
        ENERGY,
        flux,
        0 * flux,
        quantity="gamma-flux",
        upper_limit=[1, 1, 1],
        aperture="whole",
        **options,
    )


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("level", [0.68, 0.9, 0.95, 0.9987])
def test_a_model_on_a_limit_is_excluded_at_its_level(level):
    analysis = jp.Analysis(HALO, limits(0.5), upper_limits=level)
    chi2 = [-2 * analysis.log_likelihood({"efficiency": 0.75 * share}) for share in (0, 0.2, 0.5)]
    assert chi2[2] - chi2[0] == approx(3 * stats.norm.ppf(level) ** 2, rel=1e-9)
    assert 0 < chi2[0] < 0.01 < 0.3 * chi2[2] > chi2[1] > chi2[0]


@pytest.mark.slow(optimise=False)
def test_limits_count_only_when_asked_and_need_a_level():
    data = ["ams02-2021", limits(0.5)]
    assert (jp.Analysis(HALO, data).points, jp.Analysis(HALO, data, upper_limits=0.9).points) == (
        50,
        53,
    )
    for choice, message in (
        (True, "states no confidence level"),
        (95, "such as 0.95"),
        ("x", "file"),
    ):
        with pytest.raises(jp.InputError, match=message):
            jp.Analysis(HALO, data, upper_limits=choice)
    with pytest.warns(UserWarning, match="in place of its own 99.0%"):
        jp.Analysis(HALO, limits(1, confidence_level=0.99), upper_limits=0.9)


@pytest.mark.parametrize(
    ("comment", "level"),
    [
        ("# Confidence level: 90%", 0.9),
        ("# confidence_level = 0.99", 0.99),
        ("# Upper limits are at 95 % C.L.\n# errors: 68% confidence", 0.95),
        ("# 99.7% upper limits", 0.997),
        ("# UL_CONF: 0.9544997", stats.norm.cdf(2)),
        ("# errors at 68% CL", None),
    ],
)
def test_a_files_own_level(tmp_path, comment, level):
    text = f"{comment}\nenergy [GeV],dnde [GeV-1 cm-2 s-1],error\n10,1e-9,1e-10\n99,<1e-11,0\n"
    (tmp_path / "points.csv").write_text(text)
    found = jp.read_data(tmp_path / "points.csv").confidence_level
    assert found == (level and approx(level, abs=1e-6))


def test_gammapys_level():
    from gammapy.estimators import FluxPoints

    columns = {
        "e_ref": [1.0, 10],
        "dnde": [1e-12, 0],
        "dnde_err": [1e-13, 1e-14],
        "dnde_ul": [2e-12, 3e-14],
    }
    units = dict.fromkeys(columns, "cm-2 s-1 TeV-1") | {"e_ref": "TeV"}
    points = FluxPoints.from_table(Table(columns | {"is_ul": [False, True]}, units=units))
    points.meta["n_sigma_ul"] = 3
    assert jp.read_data(points).confidence_level == approx(stats.norm.cdf(3), abs=1e-6)


@pytest.mark.parametrize("share", [1e-5, 0.4])
@pytest.mark.slow(optimise=False)
def test_limits_alone_give_a_limit_on_the_efficiency(tmp_path, share):
    data = limits(np.array([1e3, 1, 1e3]) * share, confidence_level=0.95)
    result = jp.fit(jp.Analysis(HALO, data, upper_limits=True))
    assert result.converged
    assert result.limits == {"efficiency": approx(0.75 * share, rel=5e-3)}
    result.save(tmp_path)
    stored = jp.load_result(tmp_path)
    assert (stored.limits, stored.analysis.points) == (result.limits, 3)
    assert f"< {result.limits['efficiency']:.4g}" in str(stored)
    assert jp.plot_fit(stored).axes


@pytest.mark.slow(optimise=False)
def test_a_mock_of_limits_frees_what_they_did():
    analysis = jp.Analysis(HALO, limits(0.1), upper_limits=0.95)
    (mock,) = jp.simulate(analysis, noise=False)
    assert not mock.upper_limit.any()
    with pytest.warns(UserWarning, match="the data hold none"):
        assert analysis.with_data(mock).free == analysis.free == ("efficiency",)


@pytest.mark.slow
def test_coverage():
    coverage = runpy.run_path(ROOT / "docs" / "figures" / "coverage.py")["coverage"]
    assert coverage(1, 3.0, seeds=3) == approx(0.95, abs=0.02)  # 3σ of the count
    assert coverage(4, 1.0, seeds=4) > 0.88


@pytest.mark.parametrize("kind", ["plain", "asymmetric", "correlated"])
@pytest.mark.slow(optimise=False)
def test_mocks_scatter_as_the_likelihood_assumes(kind):
    data = jp.Analysis(max_energy=200).data[0]
    if kind == "asymmetric":
        data = data.replace(error_low=0.3 * data.error, error_high=1.7 * data.error)
    analysis = jp.Analysis(data=data.with_correlation(0.5) if kind == "correlated" else data)
    (truth,) = analysis.predict({"r_star": 70.0})
    mocks = [jp.simulate(analysis, {"r_star": 70.0}, seed=s, error_scale=0.5)[0] for s in range(60)]
    residuals = np.ravel([ChiSquare.of(mock).residuals(truth) for mock in mocks])
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    np.testing.assert_allclose(mocks[0].error, 0.5 * data.error)
    assert mocks[0].sha256 is None


def test_a_fit_to_a_noiseless_mock_finds_the_truth(default_fit):
    mocks = jp.simulate(default_fit, {"r_star": 55.0}, noise=False)
    result = jp.fit(default_fit.analysis.with_data(mocks))
    assert result.chi2 < 1e-3
    assert result.best == approx(default_fit.best | {"r_star": 55.0}, rel=1e-2)


@pytest.mark.slow(optimise=False)
def test_a_mock_keeps_the_names_that_nuisances_use():
    data = ["ams02-2021", "hawc-geminga"]
    priors = {f"{name}.normalisation": (1, 0.1) for name in data}
    analysis = jp.Analysis(HALO, data, priors=priors)
    mocks = jp.simulate(analysis, noise=False)
    assert analysis.with_data(mocks).log_likelihood() == approx(0, abs=1e-12)


def test_one_round_limit_in_two_bands_is_no_duplicate():
    def limit(energy):
        return jp.Measurement([energy], [1e-15], [0], quantity="gamma-flux", upper_limit=[1])

    assert jp.Analysis(HALO, [limit(2e3), limit(2e4)], upper_limits=0.95).points == 2
    with pytest.raises(jp.InputError, match="given twice"):
        jp.Analysis(HALO, [limit(2e3), limit(2.1e3)], upper_limits=0.95)
