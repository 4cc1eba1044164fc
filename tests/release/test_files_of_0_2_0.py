"""The files that release 0.2.0 wrote open whole. store_files.py made them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from approx import approx
from paths import STORED_0_2 as STORED
from store_files import SAMPLE, SCAN

import jaxprop as jp
from jaxprop.config.describe import describe_analysis
from jaxprop.config.format_1 import from_format_1
from jaxprop.inference.older_runs import config_of_0_2, same_settings
from jaxprop.runtime.storage import as_json

EXPECTED = json.loads((STORED / "expected.json").read_text())


@pytest.mark.parametrize("name", ["joint", "profile", "population", "scan"])
def test_stored_runs_can_be_drawn(cli, name):
    assert cli("plot", STORED / name, "--out=figure.png")[0] == 0
    assert Path("figure.png").stat().st_size > 10_000


def test_a_result_saves_as_it_was_stored(tmp_path):
    jp.load_result(STORED / "joint").save(tmp_path)
    folders = tmp_path, STORED / "joint"
    saved, stored = (json.loads((f / "result.json").read_text("utf-8")) for f in folders)
    assert len(saved.pop("diagnostics")) == len(stored["warnings"]) > 0  # 0.2.0 had only the text
    assert saved.pop("config") == from_format_1(stored.pop("config"))
    assert saved == stored | {"format_version": 2}
    assert len({(folder / "model.csv").read_text("utf-8") for folder in folders}) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_config_gives_the_analysis_that_it_gave():
    stored = jp.load_result(STORED / "joint").analysis
    analysis = jp.read_config(STORED / "joint.toml")
    assert (analysis.free, analysis.points) == (stored.free, stored.points)
    assert analysis.start == approx(stored.start, rel=1e-12)
    widened = stored.bounds | {"spectral_index": (-0.9, 3.5)}  # as it holds photons
    np.testing.assert_allclose([*analysis.bounds.values()], [*widened.values()], rtol=1e-12)


@pytest.mark.slow(optimise=False)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_kind_of_data_set_is_predicted_as_it_was():
    result = jp.load_result(STORED / "joint")
    predicted = result.analysis.predict(result.best)
    for data, total, stored in zip(
        result.analysis.likelihood.problem.datasets, predicted, result.predictions, strict=True
    ):
        # A halo is now solved at other energies, which moves it by up to 8e-5 here.
        np.testing.assert_allclose(total, stored["total"], rtol=1e-6 if data.species else 1e-4)
    for name in ("joint", "mock"):
        chi2 = -2 * jp.read_config(STORED / name).log_likelihood()
        assert chi2 == approx(EXPECTED[name], rel=1e-4)


@pytest.mark.slow(optimise=False)
def test_a_population_and_a_halo_give_their_numbers():
    chi2 = -2 * jp.read_config(STORED / "population").log_likelihood()
    assert chi2 == approx(EXPECTED["population"], rel=1e-6)
    halo = jp.read_config(STORED / "halo").model
    assert (halo.ra, halo.dec, halo.edot) == approx((80, -5, 2e34))
    assert jp.gamma_flux(halo, 1e4, aperture=3.0) == approx(EXPECTED["halo"], rel=1e-6)


def test_a_scan_profiles_and_chains_open():
    assert jp.load_scan(STORED / "scan").chi2[0, 0] == approx(3.1259, abs=1e-4)
    (profile,) = json.loads((STORED / "profile" / "profiles.json").read_text())["profiles"]
    assert profile["best"] == jp.load_result(STORED / "profile").best["r_star"]
    posterior = jp.load_posterior(STORED / "chains")
    assert (posterior.draws["r_star"].shape, posterior.settings["warmup"]) == ((2, 10), 20)
    (bands,) = posterior.bands
    assert np.all(np.diff(bands, axis=0) > 0)


@pytest.mark.slow(optimise=False)
def test_an_unfinished_scan_resumes(cli):
    shutil.copytree(STORED / "unfinished-scan", "run")
    (first,) = Path("run").glob("chunks-*/0.npy")
    chunk, following = np.load(first), np.load(first.with_name("1.npy"))
    first.with_name("1.npy").unlink()
    chunk[0, 0] = 1234.0  # so that keeping it shows
    np.save(first, chunk)
    status, output, _ = cli(*SCAN.split(), "--out=run", "--set=losses=SchlickeiserRuppel")
    assert (status, "earlier release" in output) == (0, False)
    assert jp.load_scan("run").chi2[:2] == approx([1234, following[0, 0]], abs=1e-3)


@pytest.mark.slow
def test_unfinished_chains_resume(cli):
    import arviz
    import numpyro

    shutil.copytree(STORED / "unfinished-chains", "run")
    header, chain = (Path("run/unfinished-chains", n) for n in ("sampling.json", "chain-0.npz"))
    # Chains of another NumPyro are refused, which is not what is tested here.
    header.write_text(
        json.dumps(json.loads(header.read_text()) | {"NumPyro version": numpyro.__version__})
    )
    arrays = list(np.load(chain).values())
    # Its few transitions are repeated to beyond the warm-up, and marked, so that they show.
    arrays[:5] = [np.repeat(records[:1], 21, axis=0) for records in arrays[:5]]
    arrays[2][:] = 1234.0
    np.savez(chain, *arrays)
    status, output, errors = cli(*SAMPLE.split(), "--out=run", "--set=losses=SchlickeiserRuppel")
    assert status in (0, 3), output + errors
    energy = arviz.from_netcdf("run/chains.nc").sample_stats["energy"].values
    assert (energy.shape, energy[0, 0], energy[0, 1] < 100) == ((2, 400), 1234, True)


def test_a_run_resumes_only_if_the_astrometry_leaves_its_numbers(geminga, two_pulsars):
    def is_as_stored(source, stored, varied=("r_star",)):
        config = config_of_0_2(describe_analysis(jp.Analysis(source)), source, varied)
        return same_settings(stored, as_json(config))

    in_plane = describe_analysis(jp.Analysis(geminga.replace(galaxy=jp.Slab(latitude=0))))
    assert is_as_stored(geminga.replace(galaxy=jp.Slab()), in_plane)
    assert not is_as_stored(geminga.replace(galaxy=jp.Slab()), in_plane, ["distance"])
    high = geminga.replace(glon=0, glat=60)
    in_plane = describe_analysis(jp.Analysis(high.replace(galaxy=jp.Slab(latitude=0))))
    assert not is_as_stored(high.replace(galaxy=jp.Slab()), in_plane)

    stored = json.loads((STORED / "population/population.json").read_text())["config"]
    source = two_pulsars.population(geminga.replace(galaxy=jp.Slab()))
    config = config_of_0_2(describe_analysis(jp.Analysis(source)), source, ["r_star"])
    assert same_settings(stored["population"], as_json(config["population"]))
