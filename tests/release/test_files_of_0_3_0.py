"""The kinds of file that release 0.3.0 added open whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from approx import approx
from paths import STORED_0_2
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


def test_a_stored_fit_keeps_its_physics_and_a_written_config_gets_todays(tmp_path):
    stored = jp.load_result(STORED_0_2 / "joint")
    model, cutoff = stored.model.shared, stored.model.shared.spectrum
    assert (model.absorption, model.e_max, cutoff.e_cut) == (jp.Transparent(), 5e5, 3e5)
    assert {data.aperture for data in stored.data if data.quantity == "halo-summary"} == {"whole"}
    assert jp.load_result(STORED / "galaxy").model.losses == jp.SchlickeiserRuppel()
    stored.save(tmp_path)
    assert jp.load_result(tmp_path).model.member("Monogem") == stored.model.member("Monogem")

    written = jp.read_config(STORED_0_2 / "joint.toml").model
    assert (written.shared.absorption, written.shared.e_max > 5e6) == (jp.PairProduction(), True)
    assert written.member("Monogem").edot == approx(3.8e34)


@pytest.mark.slow(optimise=False)
def test_a_scan_of_positrons_resumes_with_the_papers_losses_alone(cli):
    """Its preset held the paper's energy, and e_max ended its spectrum as well as the cutoff."""
    shutil.copytree(STORED / "unfinished-scan", "run")
    (first,) = Path("run").glob("chunks-*/0.npy")
    chunk, following = np.load(first), np.load(first.with_name("1.npy"))
    first.with_name("1.npy").unlink()
    chunk[0, 0] = 1234.0  # so that keeping it shows
    np.save(first, chunk)
    words = "scan --set=history=SpinDown --set=spectrum=ExponentialCutoff --set=e_cut=3e5 "
    words += "--min-energy=100 --fix=spectral_index --grid=r_star=40:90:400 --chunk-size=1"
    status, _, errors = cli(*words.split(), "--out=run")
    assert (status, "SchlickeiserRuppel" in errors) == (2, True)
    assert cli(*words.split(), "--out=run", "--set=losses=SchlickeiserRuppel")[0] == 0
    assert jp.load_scan("run").chi2[:2] == approx([1234, following[0, 0]], abs=1e-3)


@pytest.mark.slow(optimise=False)
def test_a_model_of_gammapy_gives_the_flux_that_it_gave():
    import astropy.units as u
    from gammapy.modeling.models import Models

    import jaxprop.gammapy  # noqa: F401

    (model,) = Models.read(STORED / "gammapy.yaml")
    flux = model.spectral_model([100, 2e5] * u.GeV).to_value("GeV-1 cm-2 s-1")
    # At 200 TeV, today's finer nodes below e_max move it by 2e-5.
    np.testing.assert_allclose(flux[0], 9.85658710e-14, rtol=1e-6)
    np.testing.assert_allclose(flux[1], 1.32482732e-22, rtol=3e-5)
