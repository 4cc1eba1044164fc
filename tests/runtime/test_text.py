"""Names and messages stay text, in LaTeX and on a legacy console."""

import contextlib
import dataclasses
import io
import re

import pytest
from paths import DATA, ROOT

import jaxprop as jp
from jaxprop.datasets.bundled import SUMMARIES, TABLES
from jaxprop.datasets.data import data_sets_in
from jaxprop.diagnostics import stored_diagnostic
from jaxprop.runtime.latex import in_latex, unit_in_latex

HOSTILE = "γ★ fit\n\\input{x}\r^^M\u2028% 天"


@pytest.fixture(scope="module")
def result():
    stored = jp.load_result(ROOT / "fits" / "geminga-ams02")
    hostile = stored_diagnostic(HOSTILE, "degenerate", ["r_star"])
    return dataclasses.replace(stored, diagnostics=[hostile], converged=False)


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("γ = 2, r★", r"\ensuremath{\gamma} = 2, r\ensuremath{\star}"),
        ("Ė, Hervé, e\u0301", r"\.{E}, Herv\'e, \'e"),
        ("a_b\n50% |", r"a\_b 50\% \ensuremath{\mid}"),
        ("[1] 天", r"{}[1] \ensuremath{\langle}\texttt{U+5929}\ensuremath{\rangle}"),
    ],
)
def test_latex_for_a_name(text, latex):
    assert in_latex(text) == latex


@pytest.mark.parametrize(
    ("unit", "latex"),
    [
        ("cm²/s", "cm$^{2}$ s$^{-1}$"),
        ("1/GeV m2", "GeV$^{-1}$ m$^{-2}$"),
        ("kpc-2 Myr-1", "kpc$^{-2}$ Myr$^{-1}$"),
        ("µG", r"$\mu$G"),
        ("degrees", "deg"),
        ("1e-12 erg", "1e-12 erg"),
        ("%", r"\%"),
    ],
)
def test_latex_for_a_unit(unit, latex):
    assert unit_in_latex(unit) == latex


def test_nothing_leaves_a_comment_or_a_cell(result):
    table = jp.compare({HOSTILE: result, HOSTILE.replace("\n", "\t"): result})
    latex = table.to_latex()
    comments, tabular = latex.split("\\begin{tabular}")
    assert all(line.startswith("% Warning") for line in comments.splitlines())
    assert latex.isascii()
    assert "^^" not in latex
    assert not re.search(r"\\input|(?<!\\)%", tabular)
    rows = [line for line in tabular.splitlines() if "&" in line]
    assert all(row.count("&") == 2 and row.endswith(r"\\") for row in rows)
    footnotes = [line for line in tabular.splitlines() if line.startswith("$^")]
    assert len(str(table).splitlines()) == len(rows) + len(footnotes) + len(table.warnings)


def test_everything_prints_on_a_windows_console(result, geminga):
    bundled = data_sets_in([jp.read_data(name) for name in TABLES | SUMMARIES])
    for data in bundled:
        assert str(data).isascii()
    named = bundled[0].replace(name="χ² 天", description=None)
    pulsars = jp.Population.of(geminga, ["γ"]), jp.read_catalogue(DATA / "two_pulsars.csv")
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    with contextlib.redirect_stdout(console):
        print(
            named, [named], *bundled, *pulsars, jp.Analysis(data=named), result, jp.compare(result)
        )
    console.seek(0)
    assert console.read().startswith(r"\u03c7² \u5929: 74 points")
