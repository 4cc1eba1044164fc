"""Quantities are converted wherever a number goes in."""

import astropy.units as u
import jax
import numpy as np
import pytest
from approx import approx
from astropy.table import Column, QTable, Table
from paths import DATA

import jaxprop as jp
from jaxprop.inference.grids import Points
from jaxprop.observables import particles, photons, sky, templates
from jaxprop.observables.emission import INVERSE_COMPTON

PER_TEV = u.Unit("TeV-1 cm-2 s-1")
# For each of jaxprop's units: another one, and how many of that make one of ours.
OTHER = {
    "": (u.percent, 100),
    "pc": (u.kpc, 1e-3),
    "yr": (u.Myr, 1e-6),
    "GeV": (u.TeV, 1e-3),
    "µG": (u.T, 1e-10),
    "K": (u.mK, 1e3),
    "eV/cm³": (u.keV / u.m**3, 1e3),
}


def assert_same(converted, plain):
    assert jax.tree.structure(converted) == jax.tree.structure(plain)
    for got, expected in zip(*map(jax.tree.leaves, (converted, plain)), strict=True):
        assert not hasattr(got, "unit")
        np.testing.assert_allclose(got, expected, rtol=1e-12)


def test_every_parameter_of_every_part(geminga):
    models = [
        geminga.replace(
            history=jp.SpinDown(),
            spectrum=jp.ExponentialCutoff(1e5),
            diffusion=jp.SmoothTransition(5),
        ),
        geminga.replace(
            spectrum=jp.BrokenPowerLaw(300, 1.5), diffusion=jp.MultiZone((80,), (29,), (0.4,))
        ),
    ]
    for model in models:
        for name, value in model.parameters().items():
            unit = model.declarations()[name].unit
            if not unit.startswith("log10"):
                other, factor = OTHER[unit]
                assert_same(
                    model.replace(**{name: value * factor * other}), model.replace(**{name: value})
                )
            with pytest.raises(jp.InputError, match="cannot be in kg"):
                model.replace(**{name: value * u.kg})


def test_constructors_and_other_spellings(geminga):
    given = {
        "energy": 1e42 * u.J,
        "d_inner": 1e24 * u.m**2 / u.s,
        "log10_d_outer": 24 * u.dex("m2/s"),
    }
    assert_same(geminga.replace(**given), geminga.replace(energy=1e49, d_inner=1e28, d_outer=1e28))
    spinning = jp.Model(distance=0.3 * u.kpc, history=jp.SpinDown(12 * u.kyr))
    assert_same(spinning, geminga.replace(distance=300, history=jp.SpinDown()))
    assert spinning.replace(edot=3e27 * u.W).edot == approx(3e34)
    timing = {"period": 237.1 * u.ms, "period_derivative": 1.097e-14 * u.s / u.s}
    assert spinning.replace(**timing).edot == approx(3.25e34, rel=1e-3)
    assert_same(jp.MultiZone([0.08] * u.kpc, [29], [0.4]), jp.MultiZone([80], [29], [0.4]))
    assert jp.CustomDiffusion(max, radii=[1, 2] * u.kpc).radii == (1e3, 2e3)
    assert jp.OperatorSplitting(dt=2 * u.kyr, r_max=3 * u.kpc) == jp.OperatorSplitting(2e3, 1, 3e3)
    assert geminga.loss_rate(1 * u.TeV) == approx(geminga.loss_rate(1e3))
    assert geminga.injected(1 * u.TeV) == approx(geminga.injected(1e3))


def test_populations_and_catalogues(geminga):
    given = {
        "distance": [0.25 * u.kpc, 300 * u.pc],
        "ra": [1, 2] * u.hourangle,
        "dec": [0, 0.5] * u.rad,
    }
    population = jp.Population.of(geminga, ["a", "b"], **given).replace(**{"a.age": 1 * u.Myr})
    plain = jp.Population.of(
        geminga, ["a", "b"], distance=[250, 300], ra=[15, 30], dec=[0, 90 / np.pi]
    )
    assert_same(population, plain.replace(**{"a.age": 1e6}))
    options = {
        "max_distance": 0.28 * u.kpc,
        "min_age": 50 * u.kyr,
        "max_age": 1 * u.Myr,
        "tau0": 12 * u.kyr,
    }
    overrides = {"Geminga.distance": 0.2 * u.kpc}
    catalogue = jp.read_catalogue(DATA / "two_pulsars.csv", overrides=overrides, **options)
    assert ([p.distance for p in catalogue.pulsars], catalogue.tau0) == ([200], 1.2e4)
    for kind in (Table, QTable):
        table = kind(
            {"NAME": ["a"], "DIST": [250] * u.pc, "AGE": [342] * u.kyr, "EDOT": [3e27] * u.W}
        )
        (pulsar,) = jp.read_catalogue(table).pulsars
        assert (pulsar.distance, pulsar.age, pulsar.edot) == approx((250, 3.42e5, 3e34))


@pytest.mark.parametrize(
    ("function", "inner", "given", "plain"),
    [
        (jp.positron_flux, (particles, "total_flux"), {"energy": [1] * u.TeV}, {"energy": [1e3]}),
        (
            jp.density,
            (particles, "spherical_density"),
            {"energy": 1 * u.TeV, "radius": 1 * u.kpc},
            {"energy": 1e3, "radius": 1e3},
        ),
        (
            jp.dipole,
            (particles, "_fluxes_and_dipole"),
            {"energy": 1 * u.TeV, "background": 1 * PER_TEV / u.sr},
            {"energy": 1e3, "background": 10},
        ),
        (
            jp.gamma_flux,
            (photons, "_received_flux"),
            {"photon_energy": 1 * u.TeV, "aperture": 30 * u.arcmin},
            {"photon_energy": 1e3, "aperture": 0.5},
        ),
        (
            jp.diffusion_angle,
            (templates, "_diffusion_angle"),
            {"photon_energy": 1 * u.TeV},
            {"photon_energy": 1e3},
        ),
        (
            jp.surface_brightness,
            (photons, "_brightness"),
            {
                "photon_energy": 1 * u.TeV,
                "angle": [6] * u.arcmin,
                "up_to": 1 * u.PeV,
                "psf": 3 * u.arcmin,
            },
            {"photon_energy": 1e3, "angle": [0.1], "up_to": 1e6, "psf": 0.05},
        ),
    ],
)
def test_observables_hand_the_solver_plain_numbers(
    geminga, monkeypatch, function, inner, given, plain
):
    monkeypatch.setattr(
        *inner, lambda model, *arguments: [a for a in arguments[:-1] if a is not INVERSE_COMPTON]
    )
    model = geminga.replace(history=jp.SpinDown())
    assert_same(function(model, **given), function(model, **plain))


def test_a_template(geminga, monkeypatch, tmp_path):
    def brightness(self, angle, position_angle, psf):
        return self.energy[:, None, None] * angle

    monkeypatch.setattr(sky.Sky, "brightness", brightness)
    place = {
        "ra": 6 * u.hourangle,
        "dec": 60 * u.arcmin,
        "width": 120 * u.arcmin,
        "pixel": 30 * u.arcmin,
    }
    jp.write_template(geminga, tmp_path / "a.fits", [1, 2] * u.TeV, **place)
    jp.write_template(geminga, tmp_path / "b.fits", [1e3, 2e3], ra=90, dec=1, width=2, pixel=0.5)
    from astropy.io.fits import FITSDiff

    assert FITSDiff(tmp_path / "a.fits", tmp_path / "b.fits", rtol=1e-6).identical


def test_measurements():
    flux = [2e-14] * PER_TEV
    points = jp.Measurement(
        [10] * u.TeV,
        flux,
        flux / 2,
        quantity="gamma-flux",
        aperture=30 * u.arcmin,
        covariance=[flux**2],
    )
    assert_same(
        [points.energy, points.value, points.error, points.aperture],
        [np.r_[1e4], np.r_[2e-17], np.r_[1e-17], 0.5],
    )
    assert (points.covariance.item(), points.replace(value=2 * flux).value.item()) == approx(
        (4e-34, 4e-17)
    )
    bins = {"e_low": Column([9], unit="TeV"), "e_high": [11 * u.TeV]}
    charged = jp.Measurement([1e4], flux / u.sr, flux / u.sr, **bins)
    assert (*np.ravel(charged.energy_bins()), charged.value[0]) == approx((9e3, 1.1e4, 2e-13))
    band = [1] * u.Unit("cm-2 s-1 deg-2")
    ring = jp.Measurement(
        [1e4],
        band,
        band,
        angle=[6] * u.arcmin,
        quantity="surface-brightness",
        psf=3 * u.arcmin,
        **bins,
    )
    assert (ring.value[0], ring.angle[0], ring.psf) == approx(((180 / np.pi) ** 2, 0.1, 0.05))
    summary = jp.HaloSummary(
        pivot=20 * u.TeV, band=[8, 40] * u.TeV, flux=[2, 1] * PER_TEV, theta_d=(330 * u.arcmin, 0.5)
    )
    assert (summary.pivot, *summary.band, *summary.value) == approx((2e4, 8e3, 4e4, 2e-3, 5.5))
    with pytest.raises(jp.InputError, match="value must be in GeV-1 m-2 s-1 sr-1"):
        jp.Measurement([10] * u.TeV, flux, flux)
    with pytest.warns(UserWarning, match="error has none"):
        jp.Measurement([10] * u.TeV, flux, [1e-15], quantity="gamma-flux")
    with pytest.raises(jp.InputError, match="masked"):
        jp.Measurement([10], np.ma.array([1.0], mask=[True]), [1])


def test_a_readers_options(tmp_path):
    (tmp_path / "profile.csv").write_text("theta,brightness,error\n6,2,1\n")
    units = {"energy_unit": u.arcmin, "flux_unit": u.Unit("cm-2 s-1 sr-1")}
    data = jp.read_data(tmp_path / "profile.csv", band=[8, 40] * u.TeV, psf=3 * u.arcmin, **units)
    assert (data.angle[0], data.value[0], data.e_high[0], data.psf) == approx((0.1, 2, 4e4, 0.05))


def test_analyses_and_grids():
    energy = np.geomspace(2, 3000, 9)
    given = jp.Analysis(
        fix={"age": 300 * u.kyr},
        start={"modulation": 500 * u.MV},
        bounds={"r_star": [0.03, 0.1] * u.kpc, "d_inner": [1e23, 1e24] * u.m**2 / u.s},
        priors={"distance": (0.25 * u.kpc, 50 * u.pc), "d_inner": [4e23, 1e23] * u.m**2 / u.s},
        min_energy=0.02 * u.TeV,
        max_energy=0.5 * u.TeV,
        background=(energy / 1e3 * u.TeV, 0.1 * energy**-3 * PER_TEV / u.sr),
    )
    plain = jp.Analysis(
        fix={"age": 3e5},
        start={"modulation": 0.5},
        bounds={"r_star": [30, 100], "d_inner": [1e27, 1e28]},
        priors={"distance": (250, 50), "d_inner": [4e27, 1e27]},
        min_energy=20,
        max_energy=500,
        background=(energy, energy**-3),
    )
    assert_same([given.bounds, given.likelihood.problem], [plain.bounds, plain.likelihood.problem])
    assert given.log_prior({"distance": 0.3 * u.kpc}) == approx(plain.log_prior({"distance": 300}))
    grid = {"age": [1, 2] * u.Myr, "d_inner": [1e23] * u.m**2 / u.s}
    points = Points.of(grid, is_grid=True, unit_of=given.likelihood.problem.unit_of)
    assert_same(points.values, {"age": np.r_[1e6, 2e6], "log10_d_inner": np.r_[27]})
