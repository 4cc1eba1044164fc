"""A fit's caveats follow from the codes of its diagnostics, and not from their words."""

import dataclasses
import json

import pytest
from paths import ROOT

import jaxprop as jp
from jaxprop.diagnostics import Diagnostic
from jaxprop.inference.checks import ON_BOUND, UNDETERMINED

DEFAULT_FIT = ROOT / "fits" / "geminga-ams02"


def caveats(result):
    return result.to_table().meta["caveats"]


def test_a_reworded_diagnostic_keeps_its_caveat_also_when_stored(default_fit, tmp_path):
    assert set(caveats(default_fit)) == {
        "r_star",
        "efficiency",
        "spectral_index",
        "background_norm",
    }
    reworded = [Diagnostic(d.code, "Mind {names}.", *d.parameters) for d in default_fit.diagnostics]
    dataclasses.replace(default_fit, diagnostics=reworded).save(tmp_path)
    stored = jp.load_result(tmp_path)
    assert "Mind r_star, efficiency, spectral_index and background_norm." in stored.warnings
    assert caveats(stored) == caveats(default_fit)
    assert jp.compare(stored, intervals=False).warnings == tuple(
        f"fit 1: {each}" for each in stored.warnings[:1]
    )


def test_words_alone_give_no_caveat(default_fit, tmp_path):
    words = Diagnostic("other", "r_star sits on its lower bound, and is implausibly low.")
    dataclasses.replace(default_fit, diagnostics=[words]).save(tmp_path)
    assert caveats(jp.load_result(tmp_path)) == {}


def test_a_name_with_braces_stays_text():
    data = jp.read_data("ams02-2021")
    with pytest.warns(UserWarning, match="same points"):
        (warning,) = jp.Analysis(
            data=[data, data.replace(name="{0.x}", value=1.0001 * data.value)]
        ).warnings
    assert "{0.x} positrons" in warning


@pytest.mark.parametrize(
    ("warning", "expected"),
    [
        (
            "Degenerate: the data do not determine A and B.efficiency and disc.efficiency, so no "
            "error is given.",
            {"A and B.efficiency": UNDETERMINED, "disc.efficiency": UNDETERMINED},
        ),
        (
            "disc.efficiency sits on its lower bound (1e-06); the errors",
            {"disc.efficiency": ON_BOUND},
        ),
        ("The model fits the data poorly (p = 1e-08).", {}),
    ],
)
def test_a_result_with_only_its_words_is_migrated(tmp_path, warning, expected):
    text = (DEFAULT_FIT / "result.json").read_text("utf-8")
    for old, new in (("r_star", "A and B.efficiency"), ("spectral_index", "disc.efficiency")):
        text = text.replace(old, new)
    stored = {k: v for k, v in json.loads(text).items() if k != "diagnostics"}
    (tmp_path / "result.json").write_text(json.dumps(stored | {"warnings": [warning]}))
    result = jp.load_result(tmp_path)
    own = {n: caveat for n, caveat in caveats(result).items() if "Another" not in caveat}
    assert (result.warnings, own) == ([warning], expected)
