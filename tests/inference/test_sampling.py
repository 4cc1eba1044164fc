"""NUTS against direct integration."""

import json

import numpy as np
import pytest
from approx import approx

import jaxprop as jp


@pytest.mark.slow
def test_nuts_matches_direct_integration(cli, tmp_path):
    import arviz

    # Ten points leave a wide, skewed posterior, on which the priors and Jacobians matter.
    fixed = [
        "--fix=spectral_index",
        "--fix=background_norm",
        "--fix=background_index",
        "--min-energy=100",
        "--max-energy=500",
    ]
    priors = ["--bound=r_star=35,130", "--prior=efficiency=0.7,0.1,0.3"]
    status, output, _ = cli(
        "sample", *fixed, "--data=ams02-2014", *priors, "--chains=2", "--draws=1000", "--out=run"
    )
    assert status == 0, output
    assert "log-uniform from 35 to 130" in output
    chains = arviz.from_netcdf(tmp_path / "run" / "chains.nc")
    assert json.loads(chains.posterior.attrs["config"])["free"] == ["r_star", "efficiency"]
    assert chains.sample_stats["diverging"].shape == (2, 1000)

    analysis = jp.read_config(tmp_path / "run")
    radius, efficiency = np.linspace(35, 130, 200), np.linspace(0.2, 2, 400)[:, None]
    (data,), (background,) = analysis.data, analysis.predict({"efficiency": 0.0})
    pulsar = np.array(
        [analysis.predict({"r_star": r, "efficiency": 1.0})[0] - background for r in radius]
    )
    chi2 = np.sum(
        ((background + efficiency[..., None] * pulsar - data.value) / data.error) ** 2, axis=-1
    )
    chi2 += ((efficiency - 0.7) / np.where(efficiency < 0.7, 0.1, 0.3)) ** 2
    weight = np.exp(-chi2 / 2) / radius
    weight /= weight.sum()
    for name, values in (("r_star", radius), ("efficiency", efficiency)):
        mean, draws = np.sum(weight * values), chains.posterior[name].values
        width = np.sqrt(np.sum(weight * (values - mean) ** 2))
        assert abs(draws.mean() - mean) < 0.12 * width
        assert draws.std() == approx(width, rel=0.1)
