"""What a catalogue would report of a halo: against closed forms, a reference table and gammapy."""

import csv
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from paths import DATA
from scipy import integrate, optimize

import jaxprop as jp
from jaxprop.observables.halo import Halo
from jaxprop.observables.templates import Band, fitted_sigma, gaussian_flux, hawc_fit

slow = pytest.mark.slow(optimise=False)
HALO = jp.Model(history=jp.SpinDown(), r_star=65.0, e_max=1e7, absorption=jp.Transparent())
KM2A = {"band": (2.5e4, 1e6), "pivot": 5e4, "psf": 0.3, "exposure_index": 1.25}


class Shaped(Halo):
    """One `profile` of the angle in degrees, per square degree, with a `flux` at each energy."""

    def __init__(self, flux, profile):
        self.flux, self.profile = flux, profile

    def brightness(self, angle):
        return self.flux[:, None] * self.profile(jnp.degrees(angle)) * math.degrees(1) ** 2


def test_a_gaussian_with_a_power_law_is_recovered():
    @jax.jit
    @jax.vmap
    def measured(sigma, psf, index, exposure_index, high):
        band = Band(1e3, high, 3e3, exposure_index)
        energy, exposure = band.rule(1e9)
        halo = Shaped(
            1e-18 * (energy / 3e3) ** -index,
            lambda theta: jnp.exp(-((theta / sigma) ** 2) / 2) / (2 * math.pi * sigma**2),
        )
        found = fitted_sigma(halo, exposure, psf)
        return *band.power_law(energy, exposure * gaussian_flux(halo, found, psf)), found

    rng = np.random.default_rng(0)
    sigma, psf, high = (10 ** rng.uniform(*ends, 60) for ends in ((-2, 0.2), (-1.5, 0), (3.5, 6)))
    index, exposure_index = rng.uniform(1, 5, 60), rng.uniform(0, 2, 60)
    found = measured(sigma, psf * (np.arange(60) > 5), index, exposure_index, high)
    np.testing.assert_allclose(found, [np.full(60, 1e-18), index, sigma], rtol=1e-3)


@pytest.mark.parametrize("theta_d", [0.5, 5.4, 15.0])
def test_hawcs_template_is_recovered_with_its_flux_beyond_the_field(theta_d):
    def shape(theta):
        return np.e ** -((theta / theta_d) ** 2) / (theta + 0.06 * theta_d)

    total = integrate.quad(lambda theta: 2 * np.pi * theta * shape(theta), 0, 10 * theta_d)[0]
    found = jax.jit(lambda flux: hawc_fit(Shaped(flux / total, shape)))(jnp.array([1e-17, 0.0]))
    np.testing.assert_allclose(found, [[1e-17, 0], [theta_d, np.nan]], rtol=1e-5)


@slow
def test_the_reference_table():
    for row in csv.DictReader((DATA / "gaussian_template.csv").read_text("utf-8").splitlines()):
        row = {name: float(row[name]) for name in row.keys() - {"case", "losses"}}
        model = HALO.replace(**{name: row[name] for name in row.keys() & {*HALO.settable_names()}})
        response = row["pivot"], row["psf"], row["exposure_index"]
        found = jp.gaussian_fit(model, (row["e_low"], row["e_high"]), *response)
        assert found == approx((row["flux"], row["index"], row["sigma"]), rel=3e-4)


@slow
def test_an_open_upper_edge_hardly_matters_and_no_light_is_no_flux():
    model = HALO.replace(spectrum=jp.ExponentialCutoff(1.3e5, 2.0), spectral_index=0.0, e_max=None)
    near, far = (jp.gaussian_fit(model, **KM2A | {"band": (2.5e4, high)}) for high in (1e7, 1e9))
    assert near == approx(far, rel=1e-3)
    dark = jp.gaussian_fit(model.replace(efficiency=0.0), **KM2A)
    np.testing.assert_array_equal(dark, [0, np.nan, np.nan])


@slow
def test_derivatives_pass_through_the_fitted_width():
    @jax.jit
    def logs(x):
        model = HALO.replace(log10_d_inner=x[0], spectral_index=x[1])
        return jnp.log(jnp.stack(jp.gaussian_fit(model, **KM2A | {"psf": x[2]})))

    point, steps = np.array([27.3, 1.5, 0.3]), 1e-4 * np.eye(3)
    differences = np.array([logs(point + step) - logs(point - step) for step in steps]).T / 2e-4
    np.testing.assert_allclose(jax.jacfwd(logs)(point), differences, rtol=1e-3, atol=1e-5)
    assert 0.7 < differences[2, 0] < 1.3  # σ ∝ √D gives 1.15


@slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("parts", [{"motion": jp.Moving(205.0)}, {"diffusion": jp.Anisotropic()}])
def test_a_halo_that_is_not_round_against_a_fit_to_its_map(parts):
    model, psf = HALO.replace(**parts), 0.3
    x, y = np.meshgrid(*[np.arange(-11.98, 12, 0.04)] * 2)
    theta, around = np.hypot(x, y), np.degrees(np.arctan2(x, y))
    image = jp.surface_brightness(model, 4e4, theta, position_angle=around, up_to=6e4, psf=psf)

    def gaussian(_, flux, sigma):
        variance = sigma**2 + psf**2
        return (flux * np.exp(-(theta**2) / (2 * variance)) / (2 * np.pi * variance)).ravel()

    per_degree = 1e14 * np.radians(1) ** 2 * np.ravel(image)
    (flux, sigma), _ = optimize.curve_fit(gaussian, None, per_degree, [1.0, 1.0])
    found = jp.gaussian_fit(model, (4e4, 6e4), 4e4, psf)
    in_band = found.flux * 4e4 * (1 - 1.5 ** (1 - found.index)) / (found.index - 1)
    assert (1e14 * in_band, found.sigma) == approx((flux, sigma), rel=0.01)


@slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("band", "pivot", "alpha"), [((1, 25), 3, 2.0), ((25, 1000), 50, 1.25)])
def test_against_gammapys_fit_to_simulated_counts(band, pivot, alpha):
    """The background per ln E has the signal's spectrum, so that all counts weigh alike."""
    import astropy.units as u
    from astropy.coordinates import SkyCoord
    from gammapy.datasets import MapDataset
    from gammapy.irf import PSFMap
    from gammapy.maps import MapAxis, WcsGeom
    from gammapy.modeling import Fit, models

    model = HALO.replace(d_inner=2e27)
    axis = MapAxis.from_energy_bounds(*band, nbin=16, unit="TeV")
    centre = SkyCoord(model.ra, model.dec, unit="deg")
    geometry = WcsGeom.create(skydir=centre, width=16, binsz=0.1, axes=[axis], proj="ZEA")
    dataset = MapDataset.create(geometry, energy_axis_true=axis.copy(name="energy_true"))
    exposure = 2e18 * (axis.center.value / pivot) ** alpha * (pivot / 3) ** 1.3  # cm² s
    dataset.exposure.quantity = (
        exposure[:, None, None] * np.ones(geometry.data_shape) * u.cm**2 * u.s
    )
    dataset.psf = PSFMap.from_gauss(axis.copy(name="energy_true"), sigma=0.3 * u.deg)
    dataset.mask_safe.data[:], dataset.edisp = True, None

    edges, rings = 1e3 * axis.edges.value, np.linspace(0, 12, 400)
    profiles = jp.surface_brightness(model, edges[:-1], rings, up_to=edges[1:], psf=0.3)
    theta = geometry.separation(centre).deg
    signal = np.array([np.interp(theta, rings, each) for each in profiles])
    signal *= np.radians(0.1) ** 2 * exposure[:, None, None]
    dataset.background.data = 30 * signal.max(axis=(1, 2), keepdims=True) * np.ones(signal.shape)
    dataset.counts.data = np.random.default_rng(0).poisson(signal + dataset.background.data)

    spatial = models.GaussianSpatialModel.from_position(centre, sigma="1.5 deg")
    spatial.parameters.freeze_all()
    spatial.sigma.frozen = False
    guess = f"{1e-12 * (pivot / 3) ** -2.3} TeV-1 cm-2 s-1"
    spectral = models.PowerLawSpectralModel(index=2.3, amplitude=guess, reference=pivot * u.TeV)
    spectral.index.min, spectral.index.max, spectral.amplitude.min, spatial.sigma.max = 1, 5, 0, 4
    dataset.models = [models.SkyModel(spectral, spatial)]
    # MINUIT's test of convergence fails in the rounding of so large a statistic.
    search = {"backend": "scipy", "method": "Nelder-Mead", "tol": 0.01}
    assert Fit(optimize_opts=search).optimize([dataset]).success
    fitted = 1e-3 * spectral.amplitude.value, spectral.index.value, spatial.sigma.value
    ours = jp.gaussian_fit(model, 1e3 * np.array(band), 1e3 * pivot, 0.3, alpha)
    assert (ours.flux, ours.sigma) == approx(fitted[::2], rel=0.03)
    assert ours.index == approx(fitted[1], abs=0.02)


@pytest.mark.parametrize(
    "bad",
    [{"band": (1e6, 1e4)}, {"band": 1e4}, {"psf": -1}, {"pivot": [1, 2]}, {"exposure_index": 9}],
)
def test_bad_input_is_named(bad):
    with pytest.raises(jp.InputError, match=next(iter(bad))):
        jp.gaussian_fit(HALO, **KM2A | bad)
