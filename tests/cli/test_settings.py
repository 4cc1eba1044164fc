"""Every flag and every config key takes effect, or gets a warning that names it.

Each command is stopped where its real work begins, and what it hands over there is compared with
and without the setting. A flag or key that has no case below fails the tests.
"""

import shlex
from pathlib import Path

import click
import jax
import numpy as np
import pytest
from approx import approx
from paths import STORED

import jaxprop as jp
from jaxprop.cli.flags import config_from
from jaxprop.cli.main import jaxprop as command_line
from jaxprop.config.config import KEY_TYPES, Config
from jaxprop.config.describe import describe_analysis
from jaxprop.inference.profile_result import Profile

TABLE = "experiment,e_low,e_high,flux,stat,syst\n" + "".join(
    f"{name},{e},{2 * e},{scale * 6 / e**3},{1 / e**3},{1 / e**3}\n"
    for name, scale in (("A", 1), ("B", 1.1))
    for e in (10, 20, 40, 80, 160, 320)
)
FILES = {
    "two.csv": TABLE,
    "one.csv": TABLE[: TABLE.index("B,")],
    "secondaries.csv": "energy,flux\n1.0,30\n5000.0,1e-11\n",
    "source.csv": "energy,positrons,electrons\n1,1e-27,1e-27\n100,1e-32,1e-32\n1e4,1e-37,1e-37\n",
    "models.txt": "index energy flux other\n1 1.0 30 60\n1 5000.0 1e-11 2e-11\n",
    "covariance.csv": "\n".join(",".join(map(str, row)) for row in np.eye(6)),
    "limits.csv": "energy,flux,error\n15,3e-3,1e-4\n20,2e-3,1e-4\n30,5e-4,1e-5\n50,1e-4,1e-5\n"
    "70,4e-5,1e-6\n90,<1e-4,0\n",
    "photons.csv": "energy [GeV],dnde [GeV-1 cm-2 s-1],error\n1e4,2e-16,2e-17\n",
    "rings.csv": "theta [deg],brightness [GeV-1 cm-2 s-1 sr-1],error\n1,1e-9,1e-10\n",
    "models.csv": "age\n1e5\n2e5\n",
    "pulsars.csv": "name,distance,P0,P1\nGeminga,250,0.237,1.1e-14\nb,900,0.4,5e-14\nc,500,0.1,1e-18\n",
}
# For each flag: the command line that it is added to, and the flag itself.
FLAGS = {
    "--data": ("", "--data=ams02-2014"),
    "--preset": ("", "--preset=monogem"),
    "--set": ("", "--set=b_field=4"),
    "--fix": ("", "--fix=spectral_index=2.1"),
    "--solver": ("", "--solver=precise"),
    "--interpolate": ("", "--no-interpolate"),
    "--float32": ("", "--float32"),
    "--free": ("", "--free=b_field"),
    "--bound": ("", "--bound=efficiency=0.1,1"),
    "--prior": ("", "--prior=b_field=3,1"),
    "--min-energy": ("", "--min-energy=20"),
    "--max-energy": ("", "--max-energy=500"),
    "--range": ("", "--range=AMS-02=20,300"),
    "--upper-limits": ("--data=limits.csv", "--upper-limits=0.9"),
    "--aperture": ("--data=ams02-2021 --data=photons.csv --pulsar=b", "--aperture=10arcmin"),
    "--psf": ("--data=ams02-2021 --data=rings.csv --band=10 --pulsar=b", "--psf=0.3"),
    "--pulsar": ("--data=ams02-2021 --data=photons.csv --pulsar=b", "--pulsar=Geminga"),
    "--secondaries": ("", "--secondaries=computed"),
    "--source-term": ("--secondaries=computed", "--source-term=source.csv"),
    "--disc": ("", "--disc=950"),
    "--background": ("", "--background=secondaries.csv"),
    "--background-columns": (
        "--background=models.txt",
        "--background-columns=skip,energy,skip,value",
    ),
    "--background-energy-unit": (
        "--background=secondaries.csv --background-flux-unit=GeV-1/m2/s/sr",
        "--background-energy-unit=1.1e0GeV",
    ),
    "--background-flux-unit": (
        "--background=secondaries.csv",
        "--background-flux-unit=2e0GeV-1/m2/s/sr",
    ),
    "--background-experiment": (
        "--background=two.csv --background-experiment=A --max-energy=300 --min-energy=20",
        "--background-experiment=B",
    ),
    "--quantity": ("--data=one.csv", "--quantity=electrons"),
    "--experiment": ("--data=two.csv --experiment=A", "--experiment=B"),
    "--columns": ("--data=one.csv", "--columns=skip,e_low,e_high,value,error,skip"),
    "--energy-unit": ("--data=one.csv --flux-unit=GeV-1/m2/s/sr", "--energy-unit=1.2e0GeV"),
    "--flux-unit": ("--data=one.csv --quantity=positrons", "--flux-unit=1e1GeV-1/m2/s/sr"),
    "--band": ("--data=one.csv", "--band=1e3"),
    "--longitude": ("--data=lhaaso-diffuse-outer --disc=1000", "--longitude=-10,10"),
    "--latitude": ("--data=lhaaso-diffuse-outer --disc=1000", "--latitude=0,2deg"),
    "--covariance": ("--data=one.csv", "--covariance=covariance.csv"),
    "--correlation-length": ("", "--correlation-length=0.5"),
    "--no-intervals": ("", "--no-intervals"),
    "--starts": ("", "--starts=2"),
    "--max-steps": ("", "--max-steps=7"),
    "--energy": ("", "--energy=20,30"),
    "--gamma": ("", "--gamma"),
    "--grid": ("", "--grid=spectral_index=2,2.1"),
    "--chunk-size": ("", "--chunk-size=3"),
    "--parameter": ("", "--parameter=efficiency"),
    "--level": ("", "--level=0.9"),
    "--chains": ("", "--chains=3"),
    "--draws": ("", "--draws=30"),
    "--warmup": ("", "--warmup=30"),
    "--seed": ("", "--seed=3"),
    "--sampler": ("", "--sampler=tempering"),
    "--fit": ("", "--fit"),
    "--max-distance": ("", "--max-distance=400"),
    "--min-age": ("", "--min-age=2e5"),
    "--max-age": ("", "--max-age=2e5"),
    "--recycled": ("--max-age=1e10", "--recycled"),
    "--catalogue-columns": ("", "--catalogue-columns=name,distance[0.1pc],P0,P1"),
    "--override": ("", "--override=Geminga.edot=1e34"),
}
# These choose files or processes. test_folders.py and test_scan.py show their effects.
ELSEWHERE = {"--out", "--overwrite", "--table", "--coordinator", "--processes", "--process-id"}
KEYS = {
    "data": 'data = "ams02-2014"',
    "free": 'free = ["b_field"]',
    "fix": 'fix = ["spectral_index"]',
    "background": 'background = "secondaries.csv"',
    "components": 'components = [{kind = "PowerLawSecondaries", background_norm = 0.01}]',
    "secondaries": 'secondaries = "computed"',
    "disc": "disc = 950",
    "solver": 'solver = "precise"',
    "min_energy": "min_energy = 20",
    "max_energy": "max_energy = 500",
    "upper_limits": "upper_limits = 0.9",
    "model": "[model]\nb_field = 4",
    "bounds": "[bounds]\nefficiency = [0.1, 1]",
    "priors": "[priors]\nb_field = [3, 1]",
    "population": "[population]\ncatalogue = 'pulsars.csv'\nmax_distance = 400",
    "fit": "[fit]\nstarts = 2",
}
WAYS = ["fit", "profile", "sample", "spectrum", "spectrum --gamma --set=history=SpinDown"]
WAYS += ["scan --grid=r_star=50,60", "scan --grid=r_star=50,60 --energy=30"]
WAYS += ["population pulsars.csv", "population pulsars.csv --fit"]


class HandedOverError(Exception):
    pass


@pytest.fixture
def handed_over(cli, monkeypatch, capsys):
    """Run a command line: (all that its work would depend on, its warnings)."""
    for name, text in FILES.items():
        Path(name).write_text(text)
    record = []

    def note(*inputs):
        record.append(repr(jax.tree.flatten(inputs)))

    def stop(*inputs):
        note(jax.config.jax_enable_x64, *inputs)
        raise HandedOverError

    def fit(analysis, *_, **options):
        note(describe_analysis(analysis), options)
        return jp.load_result(STORED)

    def scan(analysis, grid, table, energy, out, write_more, **options):
        used = describe_analysis(analysis)
        stop(used if energy is None else (analysis.model, used["solver"]), grid, energy, options)

    def summary(analysis, best, catalogue):
        used = describe_analysis(analysis)
        drawn = [
            (data.energy, data.value, data.error)
            for data in analysis.data
            if data.quantity == "positrons"
        ]
        stop(
            analysis.model,
            used["solver"],
            used.get("background"),
            used.get("components"),
            drawn,
            best,
        )

    def profile(result, name, **options):
        note(name, options)
        return Profile(name, 1, 0.5, 0, 2, None, [], [], ())

    def photons(*inputs, aperture, solver):
        stop("photons", inputs, aperture, solver)

    def write_fit(*_):
        if click.get_current_context().command.name == "fit":
            stop()

    def write_json(*_):
        stop(click.get_current_context().params["grid"])

    stand_ins = {
        "cli.fit.resumable_fit": fit,
        "cli.fit.write_fit": write_fit,
        "cli.fit.with_intervals": lambda _: note("intervals"),
        "inference.profile.profile": profile,
        "inference.profile_result.write_json": write_json,
        "inference.sample.require_sampling_extra": lambda: None,
        "inference.checkpoints.ChainStore.open": lambda _: None,
        "inference.sample.draw_posterior": lambda _, settings, store, *rest: stop(settings, rest),
        "cli.scan.run_scan": scan,
        "analysis.likelihood.Likelihood.prepare": lambda _: None,
        "cli.population_summary.prepare_summary": lambda _: None,
        "cli.population_summary.Summary": summary,
        "cli.spectrum.validity_warnings": lambda *_: [],
        "cli.spectrum.positron_flux": lambda *inputs, solver: stop(inputs, solver),
        "cli.spectrum.gamma_flux": photons,
    }
    for target, stand_in in stand_ins.items():
        monkeypatch.setattr(f"jaxprop.{target}", stand_in)

    def run(*words):
        record.clear()
        with pytest.raises(HandedOverError):
            print(cli(*shlex.split(" ".join(words))))
        return list(record), capsys.readouterr().err

    yield run
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("way", WAYS)
def test_every_flag(handed_over, way):
    options = command_line.commands[way.split()[0]].params
    flags = [option.opts[0] for option in options if option.opts[0].startswith("--")]
    outcomes = {}
    for flag in flags:
        if flag in ELSEWHERE or (flag in way.split() and FLAGS[flag][1] == flag):
            continue
        context, setting = FLAGS[flag]
        if "--data" not in flags and "--data" in context:
            context = ""
        if context not in outcomes:
            outcomes[context] = handed_over(way, context)[0]
        changed, warnings = handed_over(way, context, setting)
        is_named = f"{flag.removeprefix('--')} has no effect" in warnings
        assert (changed != outcomes[context]) != is_named, (flag, warnings)


def test_a_config_turns_the_intervals_off(handed_over, cli):
    Path("off.toml").write_text("[fit]\nintervals = false")
    assert handed_over("fit off.toml") == handed_over("fit --no-intervals") != handed_over("fit")
    Path("off.toml").write_text("[fit]\nintervals = 'no'")
    assert "must be true or false" in cli("fit", "off.toml")[2]


@pytest.mark.parametrize("way", WAYS)
def test_every_config_key(handed_over, way):
    assert KEYS.keys() == KEY_TYPES.keys() - {"format_version"}
    plain, warnings = handed_over(way)
    assert "Warning" not in warnings
    for key, text in KEYS.items():
        Path("config.toml").write_text(text)
        changed, warnings = handed_over(way, "config.toml")
        is_named = f"{key} has no effect" in warnings or "Fixing spectral_index has no" in warnings
        assert (changed != plain) != is_named, (key, warnings)


@pytest.mark.parametrize(
    ("arguments", "config", "words"),
    [
        (
            "fit",
            "[model]\ndistance = 250\n[population]\ncatalogue = 'pulsars.csv'",
            "distance has no effect: each pulsar",
        ),
        (
            "fit",
            "[model]\nenergy = 1e49\n[population]\ncatalogue = 'pulsars.csv'",
            "energy has no effect: each pulsar",
        ),
        ("population pulsars.csv --set=age=1e5", "", "age has no effect: each pulsar"),
        ("fit", "[model]\nage = 1e5\n[fix]\nage = 2e5", "age under [model] has no effect"),
        ("fit --set=age=1e5 --fix=age=2e5", "", "--set age has no effect"),
        ("fit --preset=monogem", "[model]\nage = 2e5", "does not change age"),
        (f"fit {STORED} --min-energy=5", "", "--min-energy has no effect"),
        ("fit --set=r_star=20 --bound=r_star=40,90", "", "The start of r_star has no effect"),
        ("spectrum --set=diffusion=OneZone --set=r_star=50", "", "r_star has no effect"),
        ("spectrum --gamma --aperture=whole --set=d_inner=1e28", "", "d_inner has no effect"),
        ("spectrum", "[model]\nmodulation = 1", "modulation has no effect"),
        ("spectrum --overwrite", "", "--overwrite has no effect"),
        ("spectrum --set=distance=1.6", "", "distance is taken as 1.6 pc"),
        ("spectrum --set=history=SpinDown", "", "which implies energy = 1.03e+49 erg"),
        ("spectrum --set=history=SpinDown --set=energy=1.23e49", "", "implies edot = 3.86e+34"),
    ],
)
def test_a_setting_that_another_one_hides(handed_over, arguments, config, words):
    Path("config.toml").write_text(config)
    warnings = handed_over(arguments, "config.toml" if config else "")[1]
    assert warnings.count(words) == 1, warnings


def model_from(path, **given):
    flags = {"values": (), "fix": (), "preset": None, "solver": None} | given
    return config_from(path, flags, at_best_fit=True).analysis().model


def test_a_preset_overrules_a_stored_result():
    best, monogem = jp.load_result(STORED).model, jp.preset("monogem")
    assert model_from(STORED, preset="monogem") == monogem.replace(
        r_star=best.r_star, losses=best.losses, absorption=best.absorption
    )


@pytest.mark.parametrize(
    "given",
    [
        {"values": ("edot=3.25e34", "tau0=1e4")},
        {"values": ("tau0=1e4",), "fix": ("period=0.2370994", "period_derivative=1.09709e-14")},
    ],
)
def test_edot_takes_the_place_of_a_stored_energy_and_is_stored(given):
    model = model_from(STORED, **given)
    assert (model.holds_edot, model.edot) == (True, approx(3.25e34, rel=1e-3))
    assert Config(describe_analysis(jp.Analysis(model)), is_stored=True).analysis().model == model
