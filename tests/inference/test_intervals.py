"""Tables for papers: rounding, the choice of intervals, footnotes and derived quantities."""

import dataclasses
import json
import math
import re
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from paths import ROOT, STORED, STORED_0_2, STORED_0_3

import jaxprop as jp
from jaxprop.inference.checks import ON_BOUND, UNDETERMINED
from jaxprop.inference.intervals import Interval, rounded
from jaxprop.inference.sample import stored_draws

FITS = ROOT / "fits"
slow = pytest.mark.slow(optimise=False)


@pytest.fixture(scope="module")
def held():
    return jp.fit(jp.Analysis(fix=["spectral_index"]), starts=1)


@pytest.mark.parametrize(
    ("numbers", "text", "latex"),
    [
        ((64.37, 62.33, 66.41), "64.4 ± 2.0", r"$64.4 \pm 2.0$"),
        ((1234.5, 667.5, 1801.5), "1230 ± 570", r"$1230 \pm 570$"),
        ((1.0, 0.9003, 1.0997), "1.00 ± 0.10", r"$1.00 \pm 0.10$"),
        ((-0.001, -2.001, 1.999), "-0.001 ± 2", r"$-0.001 \pm 2$"),
        ((10.2, 10.2 - 4e5, 10.2 + 4e5), "10.2 ± 4e5", r"$10.2 \pm 4 \times 10^{5}$"),
        ((10.2, 3.0, 4e5), "10.2 +4e5 −7.2", r"$10.2^{+4 \times 10^{5}}_{-7.2}$"),
        ((69.0, 51.2, 84.4), "69 +15 −18", "$69^{+15}_{-18}$"),
        ((4.5e27, 3.3e27, 5.7e27), "(4.5 ± 1.2)e27", r"$(4.5 \pm 1.2) \times 10^{27}$"),
        ((1e-8, None, 0.01234), "< 0.0123", "$< 0.0123$"),
        ((1e9, 23456.0, None), "> 2.35e4", r"$> 2.35 \times 10^{4}$"),
        ((9.99999e48, None, None), "1e49", r"$1 \times 10^{49}$"),
    ],
)
def test_rounding(numbers, text, latex):
    interval = Interval("x", "", *numbers)
    assert (rounded(interval), rounded(interval, latex=True)) == (text, latex)


def test_rounding_keeps_every_number_to_a_twentieth_of_its_error_and_no_value_becomes_zero():
    random = np.random.default_rng(0)
    for _ in range(2000):
        value = random.choice([-1, 1]) * 10 ** random.uniform(-30, 50)
        below, above = abs(value) * 10 ** random.uniform(-5, 7) * random.uniform(1, 3, 2)
        text = rounded(Interval("x", "", value, value - below, value + above))
        parts = re.fullmatch(r"\(?(\S+) (?:± |\+(\S+) −)([\d.e-]+)(?:\)e(-?\d+))?", text).groups()
        read = np.array([parts[0], parts[1] or parts[2], parts[2]], float) * 10.0 ** int(
            parts[3] or 0
        )
        sizes = [above, below] if min(above, below) > 10 * abs(value) else [min(above, below)] * 2
        allowed = 0.051 * np.array([min(sizes), *sizes])
        assert np.all(np.abs(read - [value, above, below]) < allowed), text
        assert read[0] == approx(value, rel=0.51), text


def test_errors_that_the_fit_distrusts_are_marked_everywhere(default_fit):
    loose = ["r_star", "efficiency", "spectral_index", "background_norm"]
    table = jp.compare(default_fit, intervals=False)
    marked = [row.split()[0] for row in str(table).splitlines() if row.endswith("[a]")]
    assert marked == loose == list(default_fit.to_table().meta["caveats"])
    assert [row.split()[0] for row in str(default_fit).splitlines() if "unreliable" in row] == loose
    assert table.to_latex().count(r"$^\mathrm{(a)}$") == 5
    assert "not meaningful" in table.to_table()["r_star_note"][0]
    assert jp.derive(default_fit, "pair_energy").caveats


def test_a_parameter_on_its_bound_gets_no_error_and_the_others_a_mark():
    result = jp.fit(jp.Analysis(fix=["spectral_index"], bounds={"r_star": (40, 60)}), starts=1)
    radius, *others = jp.compare(result, intervals=False).intervals["fit 1"].values()
    assert (rounded(radius), radius.caveats) == ("60", (ON_BOUND,))
    assert all("Another parameter sits on its bound" in each.caveats[0] for each in others)


def test_profiles_take_the_place_of_the_curvature(default_fit, held):
    found = jp.profile(held, "efficiency")
    table = jp.compare(
        {"free": default_fit, "held": held},
        profiles=[found],
        derived=["pair_energy"],
        intervals=False,
    )
    assert table.intervals["free"]["efficiency"].method == "curvature"
    row = table.to_table()[1]
    assert (row["efficiency_lower"], row["efficiency_upper"]) == (found.lower, found.upper)
    assert (row["pair_energy_lower"], row["pair_energy_upper"]) == approx(
        (1.23e49 * found.lower, 1.23e49 * found.upper)
    )
    assert "2.2 (fixed)" in str(table)
    with pytest.raises(jp.InputError, match="made from another fit"):
        jp.compare(default_fit, profiles=[found])


@pytest.mark.parametrize("folder", [STORED, STORED_0_2 / "profile"])
def test_a_folder_brings_its_profiles(folder):
    (stored, *_) = json.loads((folder / "profiles.json").read_text())["profiles"]
    found = jp.compare(folder, intervals=False).intervals[folder.name][stored["name"]]
    assert (found.lower, found.upper, found.method) == (stored["lower"], stored["upper"], "profile")
    alone = jp.compare(folder / "result.json", intervals=False).intervals[folder.name][
        stored["name"]
    ]
    assert alone.method == "curvature"


def test_a_folder_brings_its_chains(cli):
    folder = STORED_0_2 / "chains"
    status, printed, _ = cli(
        "compare", folder, "--derived=pair_energy", "--no-intervals", "--out=table.tex"
    )
    # Its summary.csv has 60.96, from 57.98 to 65.37.
    assert (status, "61.0 +4.4 −3.0 [a,b]" in printed) == (0, True)
    assert "did not converge" in Path("table.tex").read_text()
    posterior = stored_draws(folder)
    draws = posterior.draws["r_star"] ** 2 * posterior.draws["background_norm"]
    found = jp.derive(posterior, lambda model, values: model.r_star**2 * values["background_norm"])
    assert [found.lower, found.value, found.upper] == approx(
        np.quantile(draws, [0.16, 0.5, 0.84]).tolist()
    )


def test_files_of_another_run_or_damaged_ones_are_not_used(tmp_path):
    shutil.copy(FITS / "geminga-ams02" / "result.json", tmp_path)
    shutil.copy(STORED_0_2 / "profile" / "profiles.json", tmp_path)
    with pytest.warns(UserWarning, match="without its profiles or chains: the profile of"):
        assert (
            jp.compare(tmp_path, intervals=False).intervals[tmp_path.name]["r_star"].method
            == "curvature"
        )
    (tmp_path / "profiles.json").unlink()
    shutil.copy(STORED_0_2 / "chains" / "chains.nc", tmp_path)
    with pytest.warns(UserWarning, match="of another analysis"):
        jp.compare(tmp_path, intervals=False)
    (tmp_path / "chains.nc").write_bytes(b"cut off")
    with pytest.raises(jp.InputError, match="is damaged"):
        jp.load_posterior(tmp_path)


def test_a_flux_and_a_factor_of_one_name_take_two_rows():
    latex = jp.compare(FITS / "geminga-ams02", STORED_0_3 / "galaxy", intervals=False).to_latex()
    flux, factor = (row.split(" & ") for row in latex.splitlines() if row.startswith("$C_s$"))
    assert (flux[0], flux[2]) == ("$C_s$ [GeV$^{-1}$ m$^{-2}$ s$^{-1}$ sr$^{-1}$]", r"-- \\")
    assert factor[:2] == ["$C_s$", "--"]


def test_a_derived_error_follows_the_covariance(held):
    """For x y², the relative error is that of ln x + 2 ln y."""
    found = jp.derive(held, lambda model: model.r_star * model.efficiency**2)
    x, y = held.best["r_star"], held.best["efficiency"]
    (xx, xy), (_, yy) = held.covariance[:2, :2]
    relative = math.sqrt(xx / x**2 + 4 * xy / (x * y) + 4 * yy / y**2)
    assert (found.value, found.error / found.value) == approx((x * y**2, relative), rel=1e-9)
    assert (found.caveats, jp.derive(held, "d_inner").method) == ((), "fixed")


@pytest.mark.slow(optimise=False)
def test_named_quantities_of_a_population_also_in_float32(float32):
    result = jp.load_result(FITS / "geminga-monogem-ams02-hawc")
    result = dataclasses.replace(result, profiles=())  # for the curvature's errors
    values, errors = result.values, result.errors
    found = jp.derive(result, "d_inner")
    d_inner = 10 ** values["log10_d_inner"]
    assert (found.value, found.error) == approx(
        (d_inner, d_inner * math.log(10) * errors["log10_d_inner"]), rel=1e-4
    )
    found = jp.derive(result, "Monogem.pair_energy")
    released = 10 ** result.implied["Monogem.log10_energy"]
    assert (found.value, found.error) == approx(
        (released * values["Monogem.efficiency"], released * errors["Monogem.efficiency"]), rel=1e-4
    )
    with pytest.raises(jp.InputError, match=r"as in Geminga\.pair_energy"):
        jp.derive(result, "pair_energy")


@slow
def test_theta_d_against_finite_differences():
    result = jp.load_result(FITS / "geminga-ams02-hawc")
    found = jp.derive(result, "theta_d")

    def angle(step):
        values = dict(zip(result.free, np.add([*result.best.values()], step), strict=True))
        return float(jp.diffusion_angle(result.analysis.likelihood.at(values).source, 2e4))

    axes = 1e-3 * np.linalg.cholesky(result.covariance).T
    error = np.linalg.norm([(angle(axis) - angle(-axis)) / 2e-3 for axis in axes])
    assert (found.value, found.error, found.unit) == (
        approx(angle(0)),
        approx(error, rel=1e-3),
        "deg",
    )


@slow
def test_the_pairs_energy_is_determined_where_its_factors_are_not():
    fixed = ["r_star", "spectral_index", "background_index"]
    plain = jp.derive(jp.fit(jp.Analysis(fix=fixed), starts=1), "pair_energy")
    flat = jp.fit(jp.Analysis(fix=fixed, free=["energy"]), starts=1)
    found = jp.derive(flat, "pair_energy")
    assert (found.value, found.error) == approx((plain.value, plain.error), rel=1e-3)
    assert UNDETERMINED in jp.derive(flat, "energy").caveats


def test_a_limit_on_the_efficiency_limits_what_rises_or_falls_with_it(held):
    limited = dataclasses.replace(held, limits={"efficiency": 0.9})
    assert rounded(jp.derive(limited, "pair_energy")) == "< 1.11e49"
    assert rounded(jp.derive(limited, lambda model: 1 / model.efficiency)) == "> 1.11"


def test_rounding_in_a_gradient_is_no_dependence(held):
    def constant(model):
        return jnp.exp(jnp.log(model.efficiency) + 1) / model.efficiency + 1e-14 * model.efficiency

    limited = dataclasses.replace(held, limits={"efficiency": 0.9})
    for run in (limited, stored_draws(STORED_0_2 / "chains")):
        found = jp.derive(run, constant)
        assert (found.value, found.method) == (approx(math.e), "fixed")


@pytest.mark.parametrize(
    ("quantity", "message"),
    [
        ("d_iner", "nearest valid name is 'd_inner'"),
        ("Vela.theta_d", "has only one"),
        ("edot", "has no edot"),
        (3, "a name or a function"),
        (lambda model: float(model.r_star), "write it with jax.numpy"),
        (lambda model: jnp.ones(2) * model.r_star, "one number"),
        (lambda model: jnp.log(-model.r_star), "is nan"),
    ],
)
def test_bad_quantities(held, quantity, message):
    with pytest.raises(jp.InputError, match=message):
        jp.derive(held, quantity)


def test_a_functions_label_gives_its_symbol_and_unit(held):
    derived = {
        "$r_*^2$ [pc2]": lambda model: model.r_star**2,
        "50% & more": lambda model: model.age,
    }
    latex = jp.compare(held, derived=derived).to_latex()
    assert r"$r_*^2$ [pc$^{2}$] & $4060 \pm 260$" in latex
    assert r"50\% \& more & $3.42 \times 10^{5}$ (fixed)" in latex
    with pytest.raises(jp.InputError, match="two rows are named <lambda>"):
        jp.compare(held, derived=list(derived.values()))


def test_a_key_labels_a_named_quantity_too(held):
    latex = jp.compare(held, derived={"$E_p$": "pair_energy", "d_inner": "d_inner"}).to_latex()
    assert r"$E_p$ [erg] & $(8.19 \pm 0.33) \times 10^{48}$" in latex
    assert "$D_1$ [cm" in latex
    with pytest.raises(jp.InputError, match="is in erg"):
        jp.compare(held, derived={"$E_p$ [J]": "pair_energy"})
