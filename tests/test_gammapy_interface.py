"""Every public member of gammapy's `SpectralModel` and `SpatialModel`, on a halo."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from approx import approx

import jaxprop as jp

pytestmark = pytest.mark.slow
HALO = jp.preset("geminga").replace(history=jp.SpinDown())
LOW, HIGH, ENERGY = 2 * u.TeV, 20 * u.TeV, [2, 20] * u.TeV
SAMPLED = {"n_samples": 100}
NEED_A_MODEL = ("from_parameters", "from_position")


def members_of(model, base, calls):
    """The value of each, where a method gets its arguments from `calls`."""
    found = {}
    # gammapy's own parts cannot `reassign` either, which is for a whole SkyModel.
    for name in (name for name in dir(base) if not name.startswith(("_", "reassign"))):
        plt.close("all")
        member = getattr(model, name)
        if name in NEED_A_MODEL:
            with pytest.raises(jp.InputError, match="gammapy_model"):
                member(model.parameters)
        elif callable(member):
            found[name] = calls.get(name, lambda method: method())(member)
        else:
            found[name] = member
    return found


def common_calls(model):
    return {
        "freeze": lambda _: model.copy().freeze(),
        "from_dict": lambda f: f(model.to_dict()),
        "sample_parameters_from_covariance": lambda f: f(5),
    }


def test_the_spectral_model():
    from gammapy.maps import MapAxis
    from gammapy.modeling.models import SpectralModel

    model = jp.gammapy_model(HALO, ["efficiency"]).spectral_model
    model.efficiency.error, flux = 0.1 * model.efficiency.value, model(ENERGY)
    calls = common_calls(model) | {
        "evaluate_error": lambda f: f(ENERGY),
        "inverse": lambda f: f(flux[0]),
        "inverse_all": lambda f: f(flux[1:]),
        "plot": lambda f: f(ENERGY),
        "plot_error": lambda f: f(ENERGY, sed_type="eflux", n_points=4, **SAMPLED),
        "reference_fluxes": lambda f: f(MapAxis.from_energy_edges(ENERGY)),
        "spectral_index": lambda f: f(ENERGY),
        "spectral_index_error": lambda f: f(ENERGY),
    }
    for name in ("integral", "energy_flux", "integral_error", "energy_flux_error"):
        calls[name] = lambda f: f(LOW, HIGH)
    found = members_of(model, SpectralModel, calls)
    found["evaluate"] = flux
    for name in ("evaluate", "integral", "energy_flux"):
        shares = (found[f"{name}_error"] / found[name]).to_value("").T
        np.testing.assert_allclose(shares, np.broadcast_to([1, 0.1, 0.1], shares.shape), atol=0.01)
    energy = np.geomspace(2e3, 2e4, 200)
    own = np.asarray(jp.gamma_flux(HALO, energy, aperture=model.aperture))
    assert found["integral"].to_value("cm-2 s-1") == approx(np.trapezoid(own, energy), rel=2e-3)
    slopes = -np.gradient(np.log(own), np.log(energy), edge_order=2)[[0, -1]]
    assert found["spectral_index"].value.tolist() == approx(slopes.tolist(), abs=0.01)
    assert found["spectral_index_error"][0].value.tolist() == approx(slopes.tolist(), abs=0.01)
    assert found["inverse"].to_value("TeV") == approx([2], rel=1e-3)


def test_draws_of_other_parameters_are_solved_and_unphysical_ones_left_out():
    model = jp.gammapy_model(HALO, ["efficiency", "r_star"]).spectral_model
    factors, radii = np.array([0.5, 1, 2]), np.array([30, -1, 60])
    found = model.evaluate(ENERGY[:, None], factors * u.one, radii * u.one).value
    for column in (0, 2):
        halo = HALO.replace(efficiency=factors[column], r_star=radii[column])
        own = jp.gamma_flux(halo, [2e3, 2e4], aperture=model.aperture)
        np.testing.assert_allclose(found[:, column], own, rtol=2e-3)
    assert np.isnan(found[:, 1]).all()


def test_the_spatial_model():
    from gammapy.maps import MapAxis, WcsGeom
    from gammapy.modeling.models import SpatialModel

    model = jp.gammapy_model(HALO, radius=4).spatial_model
    axis = MapAxis.from_energy_bounds(2, 20, 2, unit="TeV", name="energy_true")
    cube = WcsGeom.create(skydir=model.position, width=9, binsz=0.5, axes=[axis])
    image = cube.slice_by_idx({"energy_true": slice(0, 1)})
    calls = common_calls(model) | {
        "evaluate_geom": lambda f: f(cube),
        "integrate_geom": lambda f: f(cube),
        "plot": lambda f: f(geom=image),
        "plot_error": lambda f: f(model.plot(geom=image), which="all"),
        "plot_position_error": lambda f: f(model.plot(geom=image)),
        "plot_grid": lambda f: f(cube),
        "plot_interactive": lambda f: f(geom=cube),
    }
    model.lon_0.error = model.lat_0.error = 0.1
    found = members_of(model, SpatialModel, calls)
    energy = axis.center.to_value("GeV")
    share = jp.gamma_flux(HALO, energy, aperture=4.0) / jp.gamma_flux(
        HALO, energy, aperture=model.aperture
    )
    assert found["integrate_geom"].data.sum(axis=(1, 2)).tolist() == approx(
        share.tolist(), rel=0.02
    )
    assert model.plot().get_images()
