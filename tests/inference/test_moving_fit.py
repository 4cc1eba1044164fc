"""Fits, profiles, scans and sampling of a moving pulsar."""

import numpy as np
import pytest
from approx import approx
from models import with_papers_losses
from paths import ROOT

import jaxprop as jp

pytestmark = pytest.mark.slow


def test_the_comoving_fit_and_its_stored_result():
    """The values are from a Legendre and Chebyshev collocation solver."""
    analysis = with_papers_losses(ROOT / "fits" / "geminga-ams02-comoving" / "config.toml")
    result, stored = (
        jp.fit(analysis, starts=1),
        jp.load_result(ROOT / "fits" / "geminga-ams02-comoving"),
    )
    assert result.converged
    assert result.chi2 == approx(30.74, abs=0.02)
    assert result.best["r_star"] == approx(90.9, abs=0.1)
    assert result.errors["r_star"] == approx(4.3, abs=0.1)
    assert result.best["efficiency"] == approx(0.663, abs=0.002)
    assert stored.chi2 == approx(-2 * stored.analysis.log_likelihood(stored.best), abs=0.05)
    assert stored.model.motion.zone == "comoving"


def test_a_velocity_can_be_fitted_profiled_and_scanned(geminga):
    model = geminga.replace(motion=jp.Moving(205.0, zone="birthplace"))
    analysis = jp.Analysis(model, fix=["spectral_index"], priors={"radial_velocity": (0, 100)})
    result = jp.fit(analysis, starts=1)
    assert result.converged
    # The data hardly constrain it, so the interval is the prior's.
    interval = jp.profile(result, "radial_velocity")
    assert interval.upper - interval.lower == approx(200, rel=0.1)
    speeds = np.array([0.0, 205.0, 600.0])
    scanned = jp.scan(model, {"transverse_velocity": speeds}, energy=[100.0])
    expected = [jp.positron_flux(model.replace(transverse_velocity=v), [100.0]) for v in speeds]
    np.testing.assert_allclose(scanned.flux, expected, rtol=1e-9)
