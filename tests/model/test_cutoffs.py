"""Sharp cutoffs, also on a broken or a very hard spectrum."""

import jax
import numpy as np
import pytest
from approx import approx
from scipy import integrate

import jaxprop as jp


def spectra(e_cut, sharpness):
    return jp.ExponentialCutoff(e_cut, sharpness), jp.BrokenCutoff(3e3, 2.4, e_cut, sharpness)


def test_the_shape_and_its_energy():
    rng, injected = np.random.default_rng(0), jax.jit(lambda model, energy: model.injected(energy))
    for e_cut, sharpness, index in rng.uniform([1e4, 0.5, -0.9], [3e5, 4, 3], (6, 3)):
        for spectrum in spectra(e_cut, sharpness):
            model = jp.Model(spectrum=spectrum, spectral_index=index)
            energy = np.geomspace(1, model.e_max, 20_001)
            below = getattr(spectrum, "index_below", index)
            shape = (energy / 3e3) ** -np.where(energy < 3e3, below, index)
            shape *= np.exp(-((energy / e_cut) ** sharpness))
            shape /= integrate.simpson(energy**2 * shape, x=np.log(energy))
            total = 0.75 * 1.23e49 * 624.151 / 3.085678e18**3
            found = injected(model, energy)
            np.testing.assert_allclose(found * energy**2, total * shape * energy**2, 1e-3, 1e-12)


@pytest.mark.slow(optimise=False)
@pytest.mark.filterwarnings("ignore:tau0 is taken")
@pytest.mark.parametrize("sharpness", [2.0, 4.0])
def test_a_hard_halo_with_a_sharp_end_against_its_steady_state(sharpness):
    """Far above the cooling edge, N = ∫ Q dE / b; here for a constant power."""
    import astropy.units as u
    from naima.models import InverseCompton, TableModel

    fields = {"photon_temperature": (2.7,), "photon_density": (0.26,)}
    parts = {"history": jp.SpinDown(1e13), "spectrum": spectra(1.2e5, sharpness)[0]}
    model = jp.Model(**fields, **parts, spectral_index=-0.5, absorption=jp.Transparent())
    pairs = np.geomspace(3e3, 3.5e5, 3000)
    above = -integrate.cumulative_trapezoid(model.injected(pairs[::-1]), pairs[::-1], initial=0)[
        ::-1
    ]
    number = above / model.age / np.asarray(model.loss_rate(pairs)) * 3.085678e18**3
    table = TableModel(pairs[:-1] * u.GeV, number[:-1] / u.GeV)
    seeds = [["CMB", 2.7 * u.K, 0.26 * u.eV / u.cm**3]]
    light = InverseCompton(table, seeds, Eemin=3.01e3 * u.GeV, Eemax=3.49e5 * u.GeV, nEed=400)
    energy = np.array([3e3, 2e4, 6e4])
    expected = light.flux(energy * u.GeV, 250 * u.pc).to_value("GeV-1 cm-2 s-1")
    assert list(jp.gamma_flux(model, energy, aperture="whole")) == approx(list(expected), rel=0.01)
