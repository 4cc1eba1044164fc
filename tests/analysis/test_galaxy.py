"""Computed secondaries, the disc and the dipole in an analysis, by Python, config and flags."""

import warnings

import numpy as np
import pytest
from approx import approx
from models import PAPER
from paths import DATA, STORED_0_3

import jaxprop as jp
from jaxprop.cli.flags import config_from
from jaxprop.cli.main import jaxprop as command_line
from jaxprop.config.describe import describe_analysis
from jaxprop.observables.galactic import source_table
from jaxprop.runtime.storage import write_json

IN_SLAB = jp.Model(galaxy=jp.Slab())
GALAXY = [jp.ComputedSecondaries(), jp.Disc()]
PRIOR = {"background_norm": (1, 0.3)}


def by_flags(*words):
    flags = command_line.commands["fit"].make_context("fit", list(map(str, words))).params
    return config_from(flags["config"], flags).analysis()


def stored(analysis, folder):
    write_json(folder / "result.json", "fit", {"config": describe_analysis(analysis)})
    return folder / "result.json"


def test_flags_configs_and_python_agree(tmp_path):
    parts = [jp.ComputedSecondaries(gas_column=2.0), jp.Disc(800, own={"spectral_index": 1.9})]
    model = IN_SLAB.replace(photon_fields="evoli")
    in_python = jp.Analysis(model, components=parts, free=["disc.r_star"], fix=["disc.efficiency"])
    assert in_python.free[3:] == ("background_norm", "disc.r_star")
    assert in_python.model.photon_temperature[1:3] == (33.07, 313.32)
    (tmp_path / "fit.toml").write_text(
        "secondaries = {gas_column = 2.0}\ndisc = '0.8 kpc'\nfree = ['disc.r_star']\n"
        "fix = ['disc.efficiency']\n[model]\ngalaxy = 'Slab'\nphoton_fields = 'Evoli'\n"
        "disc.spectral_index = 1.9"
    )
    flags = "--secondaries computed --disc 800 --set galaxy=Slab --set photon_fields=evoli --set "
    flags += "gas_column=2 --set disc.spectral_index=1.9 --free disc.r_star --fix disc.efficiency"
    others = [by_flags(*flags.split()), jp.read_config(tmp_path / "fit.toml")]
    for other in [*others, jp.read_config(stored(in_python, tmp_path))]:
        assert describe_analysis(other) == describe_analysis(in_python)
        assert not other.warnings


def test_flags_change_the_components_of_a_stored_result(tmp_path):
    path = stored(jp.Analysis(IN_SLAB, components=GALAXY, priors=PRIOR), tmp_path)
    back = by_flags(path, "--disc", "none", "--secondaries", "power-law")
    assert (back.free, back.start, back.priors) == (jp.Analysis().free, jp.Analysis().start, {})
    farther = by_flags(path, "--disc", "2kpc").likelihood.problem.parameters()
    assert farther["disc.min_distance"] == 2000
    computed = by_flags(stored(jp.Analysis(), tmp_path), "--secondaries", "computed")
    assert computed.start == {
        "r_star": 50,
        "efficiency": 0.75,
        "spectral_index": 2.2,
        "background_norm": 1,
    }


@pytest.mark.slow(optimise=False)
def test_a_source_term_from_a_file_is_stored(tmp_path):
    table = source_table(None) * [[1], [2], [3]]
    np.savetxt(tmp_path / "q.csv", table.T, delimiter=",", header="energy,positrons,electrons")
    analysis = by_flags("--secondaries", "computed", "--source-term", tmp_path / "q.csv")
    again = by_flags(stored(analysis, tmp_path), "--secondaries", "computed")
    flux_model = again.likelihood.problem.flux_model
    found = flux_model.background_fluxes("electrons", np.array([50.0]))["secondaries"]
    assert found[0] == approx(3 * jp.secondary_flux(jp.Model(), 50.0, "electrons"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set disc.efficiency=0.1", "needs the disc"),
        ("--free disc.efficiency", "needs the disc"),
        ("--set gas_column=2", "needs --secondaries computed"),
        ("--source-term q.csv", "needs --secondaries computed"),
        ("--secondaries galprop", "unknown secondaries"),
        ("--disc 1000 --set disc.age=1e5", "unknown parameter of the disc"),
        ("--disc 1000 --free disc.e_cut", "needs a model that has e_cut"),
        ("--disc 1000 --solver splitting", "not the rest of the Galaxy"),
        ("--secondaries computed --set diffusion=Superdiffusion", "Superdiffusion"),
        ("--secondaries computed --free background_index", "with no background_index"),
        ("--secondaries computed --min-energy 2", "covers 5 to"),
        (f"--secondaries computed --background {DATA}/inputs/bkg_no_header.txt", "not both"),
        ("--set photon_fields=porter", "unknown set of photon fields"),
    ],
)
def test_what_cannot_be_done_is_named(flags, message):
    with pytest.raises(jp.InputError, match=message):
        by_flags(*flags.split())


def test_the_disc_begins_where_a_catalogue_ends(tmp_path, two_pulsars):
    def start_of(analysis):
        return analysis.likelihood.problem.parameters()["disc.min_distance"]

    population = two_pulsars.population(jp.Model())
    farthest = max(pulsar.distance for pulsar in two_pulsars.pulsars)
    with warnings.catch_warnings(action="error"):
        assert start_of(jp.Analysis(population, components=[jp.Disc()])) == farthest
        catalogue = f"[population]\ncatalogue = '{DATA / 'two_pulsars.csv'}'\n"
        (tmp_path / "fit.toml").write_text(f"disc = true\n{catalogue}max_distance = 400")
        assert start_of(jp.read_config(tmp_path / "fit.toml")) == 400
        (tmp_path / "fit.toml").write_text(f"disc = 270\n{catalogue}")
        assert jp.read_config(tmp_path / "fit.toml").model.names == ("Geminga",)
    with pytest.warns(UserWarning, match="Monogem is counted twice"):
        jp.Analysis(population, components=[jp.Disc(270)])
    with pytest.warns(UserWarning, match="No pulsars are counted between"):
        jp.Analysis(population, components=[jp.Disc(1000)])


def test_the_direction_of_motion_counts_in_a_slab():
    moving = IN_SLAB.replace(motion=jp.Moving(200.0))
    assert not jp.Analysis(moving, start={"position_angle": 55}).warnings


def test_calets_spectrum_and_the_dipole_limits_are_bundled(tmp_path):
    with warnings.catch_warnings(action="error"):
        calet, *limits = map(jp.read_data, ["calet-2023", "ams02-dipole", "ams02-electrons-dipole"])
    assert (calet.quantity, len(calet), calet.value[0]) == ("all-electrons", 41, 0.1599)
    assert calet.error_high[0] == approx(np.hypot(2e-4, 9.1e-3))
    found = [(d.quantity, d.e_low[0], d.value[0], d.confidence_level) for d in limits]
    assert found == [("positron-dipole", 16, 0.019, 0.95), ("electron-dipole", 16, 0.005, 0.95)]
    (tmp_path / "mine.csv").write_text("e_low,e_high,all-electron anisotropy [%]\n60,480,<0.5")
    with pytest.warns(UserWarning, match="only upper limits"):
        mine = jp.read_data(tmp_path / "mine.csv")
    assert (mine.quantity, mine.value[0]) == ("all-electron-dipole", 0.005)


@pytest.mark.slow(optimise=False)
@pytest.mark.parametrize("many", [False, True])
def test_a_bands_dipole_is_that_of_all_its_particles(two_pulsars, many):
    model = IN_SLAB.replace(diffusion=jp.OneZone(), efficiency=0.1)
    source = two_pulsars.population(model) if many else model
    data = ["ams02-dipole", "ams02-electrons-dipole"]
    analysis = jp.Analysis(source, data, upper_limits=True, fix={"modulation": 0})
    energy = np.geomspace(16, 1000, 2001)
    flux = np.asarray(jp.positron_flux(source, energy))
    current = np.trapezoid(np.asarray(jp.dipole(source, energy)).T * flux, energy)
    backgrounds = 0.016 * (energy / 10) ** -3.4, 0.25 * (energy / 10) ** -3.25
    for found, background in zip(analysis.predict(), backgrounds, strict=True):
        expected = np.linalg.norm(current) / np.trapezoid(flux + background, energy)
        assert found[0] == approx(expected, rel=1e-3)


@pytest.mark.slow(optimise=False)
def test_the_components_are_the_public_functions():
    energy = np.geomspace(6, 5000, 60)
    points = [
        jp.Measurement(energy, 12 / energy**3, 1 / energy**3, quantity=quantity, name=quantity)
        for quantity in ("positrons", "electrons")
    ]
    values = {"modulation": 0, "efficiency": 0, "electron_norm": 0, "background_norm": 1.2}
    values |= {"disc.efficiency": 0.03, "disc.r_star": 80, "disc.energy": 1e49, "b_field": 4}
    analysis = jp.Analysis(IN_SLAB, points, components=GALAXY, fix=values, min_energy=5)
    medium = IN_SLAB.replace(b_field=4)
    disc = jp.disc_flux(medium.replace(efficiency=0.03, r_star=80, energy=1e49), energy)
    for species, found in zip(("positrons", "electrons"), analysis.predict(), strict=True):
        expected = disc + 1.2 * jp.secondary_flux(medium, energy, species)
        np.testing.assert_allclose(found, expected, 5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "options", "chi2", "r_star"),
    [
        (1, {"fix": ["spectral_index"]}, 34.8, 60.0),
        (2, {"fix": ["spectral_index", "background_norm"]}, 27.84, 67.2),
        (2, {"fix": ["spectral_index"]}, 27.08, 65.5),
        (2, {"priors": PRIOR}, 26.97, 68.1),
        (2, {"fix": {"efficiency": 0}}, 27.7, 132),
    ],
)
def test_the_fits_of_an_independent_code(parts, options, chi2, r_star):
    result = jp.fit(jp.Analysis(IN_SLAB.replace(**PAPER), components=GALAXY[:parts], **options))
    assert result.converged
    assert (result.chi2, result.best["r_star"]) == (approx(chi2, abs=0.05), approx(r_star, abs=0.5))


@pytest.mark.slow(optimise=False)
def test_a_scan_minimises_over_all_three_normalisations():
    best = jp.load_result(STORED_0_3 / "galaxy")
    grid = {name: [best.best[name]] for name in ("r_star", "spectral_index")}
    scan = jp.scan(best.analysis, grid)
    assert scan.chi2.item() == approx(best.chi2, abs=0.01)
    for name in ("efficiency", "disc.efficiency", "background_norm"):
        assert scan.profiled[name].item() == approx(best.best[name], rel=0.01)
