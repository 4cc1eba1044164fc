"""The one table of parameters, which stored results, configs, flags and Python all update."""

import numpy as np
import pytest
from approx import approx
from paths import ROOT

import jaxprop as jp
from jaxprop.analysis.parameters import ParameterTable
from jaxprop.cli.fit import fit as fit_command
from jaxprop.cli.flags import config_from
from jaxprop.parameters.naming import Key

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def by_flags(*arguments):
    with fit_command.make_context("fit", list(map(str, arguments))) as context:
        return config_from(context.params["config"], context.params).analysis()


def test_a_row_holds_all_about_its_parameter():
    priors = {"AMS-02.energy_scale": (1, 0.02), "d_inner": ("4e23 m2/s", "1e23 m2/s")}
    analysis = jp.Analysis(start={"d_inner": 1e28}, bounds={"d_inner": (1e27, 1e29)}, priors=priors)
    rows = analysis.table.rows
    assert set(map(str, rows)) == analysis.likelihood.problem.parameters().keys()
    row = rows[Key("", "log10_d_inner")]
    assert (row.value, row.free, row.given) == (28, True, {"value", "bounds", "prior"})
    assert (*row.bounds, *row.prior) == approx((27, 29, 4e27, 1e27))
    assert rows[Key("AMS-02", "energy_scale")].bounds == (0.8, 1.25)
    age = rows[Key("", "age")]
    assert (age.value, age.free, age.bounds, age.prior, age.given) == (
        3.42e5,
        False,
        None,
        None,
        set(),
    )


def test_a_stored_result_gives_nothing_that_flags_do_not():
    table = by_flags(ROOT / "fits/geminga-lhaaso", "--bound=r_star=20,200").table
    assert {str(key): row.given for key, row in table.rows.items() if row.given} == {
        "r_star": {"bounds"}
    }
    assert table.priors == {"background_norm": (1, 0.3)}


def test_a_flag_for_a_new_component_outlives_the_stored_one():
    flags = ["--secondaries=computed", "--prior=background_norm=1,0.3"]
    assert by_flags(ROOT / "fits/geminga-ams02", *flags).priors == {"background_norm": (1, 0.3)}


def test_a_later_choice_replaces_one_under_another_name():
    table = ParameterTable().updated({"energy": 1e49}, priors={"energy": (1e49, 1e48)})
    table = table.updated(fix={"period": 0.2370994, "period_derivative": 1.09709e-14})
    assert (table.values, table.priors) == ({"log10_edot": approx(np.log10(3.25e34), abs=1e-3)}, {})


@pytest.mark.parametrize("seed", range(8))
def test_the_last_choice_wins_whichever_way_it_came(tmp_path, seed):
    """A config and then flags, against the same choices merged by hand and given in Python."""
    rng = np.random.default_rng(seed)
    usual = {
        "r_star": 50,
        "distance": 250,
        "d_inner": 4e27,
        "modulation": 0.6,
        "AMS.normalisation": 1,
    }
    merged = {"start": {}, "fix": {}, "priors": {}}
    tables = {"start": "[model]", "fix": "[fix]", "priors": "[priors]"}
    flags = []
    for is_flag in (False, True):
        for name, size in usual.items():
            way, value = (
                rng.choice(["start", "fix", "priors", "none"]),
                size * rng.uniform(0.9, 1.1),
            )
            if way == "none":
                continue
            numbers = [value, value / 10] if way == "priors" else value
            if is_flag:
                flag = {"start": "set", "fix": "fix", "priors": "prior"}[way]
                flags.append(f"--{flag}={name}={','.join(map(str, np.ravel(numbers)))}")
            else:
                tables[way] += f"\n{name} = {numbers}"
            if way == "fix":
                merged["start"].pop(name, None), merged["priors"].pop(name, None)
            elif way == "priors" and name in merged["fix"]:
                merged["start"][name] = merged["fix"].pop(name)
            merged["fix" if way == "start" and name in merged["fix"] else way][name] = numbers
    (tmp_path / "fit.toml").write_text("\n".join(tables.values()))
    found, expected = by_flags(tmp_path / "fit.toml", *flags), jp.Analysis(**merged)
    for column in ("values", "bounds", "priors"):
        assert getattr(found.table, column) == getattr(expected.table, column)
