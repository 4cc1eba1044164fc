"""The kinds of file that release 0.3.0 added open whole."""

import json
import shutil

import pytest
from approx import approx
from paths import STORED_0_3 as STORED

import jaxprop as jp
from jaxprop.config.describe import describe_analysis
from jaxprop.inference.older_runs import same_settings


def test_an_unfinished_fit_resumes_from_its_point(tmp_path):
    folder = shutil.copytree(STORED / "unfinished-fit", tmp_path / "run")
    (point,) = json.loads((folder / "unfinished-fit.json").read_text())["points"]
    analysis = jp.Analysis(
        jp.Model(losses=jp.SchlickeiserRuppel()), fix=["spectral_index"], min_energy=100
    )
    result = jp.fit(analysis, starts=1, max_steps=0, out=folder)
    assert list(result.best.values()) == approx(point, rel=1e-9)


def test_a_fit_of_the_whole_galaxy_is_described_as_it_was():
    """Otherwise its unfinished chains and scans would not resume."""
    result = jp.load_result(STORED / "galaxy")
    described = describe_analysis(result.analysis) | {"fit": result.config["fit"]}
    assert same_settings(result.config, described)


@pytest.mark.slow(optimise=False)
def test_a_fit_of_the_whole_galaxy_gives_its_chi2():
    result = jp.load_result(STORED / "galaxy")
    chi2 = -2 * result.analysis.log_likelihood(result.best)
    assert chi2 == approx(sum(result.data_chi2), abs=1e-3)
