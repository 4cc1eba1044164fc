"""Every part and every number can be given by flag, in a config and in Python, with units too."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from approx import approx
from paths import ROOT, STORED_0_2

import jaxprop as jp
from jaxprop.cli.fit import fit as fit_command
from jaxprop.cli.flags import config_from, values_in
from jaxprop.config.describe import describe_analysis
from jaxprop.model.model import PART_KINDS
from jaxprop.parameters.part import subclasses_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def uniform(energy, radius, log10_d):
    return 10**log10_d * energy**0.4


ARGUMENTS = {
    "BrokenCutoff": {"e_break": 2e3, "index_below": 1.5, "e_cut": 1e5, "sharpness": 2.0},
    "OneZone": {"law": "inner"},
    "MultiZone": {"radii": [120.0], "log10_d": [29.0], "delta": [0.4]},
    "SmoothTransition": {"width": 12.0},
    "CustomDiffusion": {"function": uniform, "values": [27.5], "radii": [10.0, 100.0]},
    "Anisotropic": {"alfven_mach": 0.3, "position_angle": 20.0, "law": "outer"},
    "EvolvingZone": {"radius_index": 0.3, "diffusion_index": 0.5, "zone_time": 2e3},
    "SelfGenerated": {"geometry": "sphere", "source_size": 2.0, "ion_density": 0.1},
    "Superdiffusion": {"levy_index": 1.7},
    "SpinDown": {"tau0": 2e4, "braking_index": 2.5},
    "Burst": {"tau0": 2e4},
    "ExponentialCutoff": {"e_cut": 2e5},
    "BrokenPowerLaw": {"e_break": 500.0, "index_below": 1.5},
    "Moving": {"transverse_velocity": 90.0, "zone": "birthplace"},
    "Slab": {"half_height": 3e3, "latitude": 12.0},
}
PARTS = [
    (kind, name)
    for kind, base in PART_KINDS.items()
    for name in subclasses_of(base)
    if name in jp.__all__
]


def by_flags(*arguments):
    with fit_command.make_context("fit", list(map(str, arguments))) as context:
        return config_from(context.params["config"], context.params).analysis()


def by_config(folder, text):
    (folder / "config.toml").write_text(text, encoding="utf-8")
    return jp.read_config(folder / "config.toml")


@pytest.mark.parametrize(("kind", "name"), PARTS)
def test_every_part_in_every_way(geminga, tmp_path, kind, name):
    arguments = ARGUMENTS.get(name, {})
    expected = geminga.replace(**{kind: getattr(jp, name)(**arguments)})
    plain = {k: f"{__name__}:uniform" if callable(v) else v for k, v in arguments.items()}
    lines = [f"{key} = {json.dumps(value)}" for key, value in plain.items()]
    flags = [f"{key}={','.join(map(str, np.ravel(value)))}" for key, value in plain.items()]
    analyses = [
        by_flags(f"--set={kind}={name}", *(f"--set={flag}" for flag in flags)),
        by_config(tmp_path, "\n".join(["[model]", *lines, f'{kind} = "{name}"'])),
        by_config(tmp_path, "\n".join([f"[model.{kind}]", f'kind = "{name}"', *lines])),
        by_flags(
            ROOT / "fits/geminga-ams02", f"--set={kind}={name}", *(f"--set={f}" for f in flags)
        ),
    ]
    assert [analysis.model for analysis in analyses] == [expected] * 4


def test_a_flag_takes_a_stored_part_away_with_its_free_parameters(geminga, tmp_path):
    analysis = by_flags(
        "--set=spectrum=ExponentialCutoff", "--set=e_cut=1e4", "--prior=e_cut=1e4,1e3"
    )
    stored = {"format": "jaxprop-mock", "format_version": 1, "config": describe_analysis(analysis)}
    (tmp_path / "mock.json").write_text(json.dumps(stored))
    plain = by_flags(tmp_path, "--set=spectrum=PowerLaw")
    assert (plain.model, plain.free, plain.priors) == (geminga, jp.Analysis().free, {})


@pytest.mark.parametrize(("flag", "value"), [("--interpolate", True), ("--no-interpolate", False)])
@pytest.mark.parametrize("kind", ["characteristics", "precise"])
def test_interpolation_in_every_way(tmp_path, kind, flag, value):
    build = jp.Characteristics.precise if kind == "precise" else jp.Characteristics
    analyses = [
        by_flags(f"--solver={kind}", flag),
        by_config(tmp_path, f'[solver]\nkind = "{kind}"\ninterpolate = {json.dumps(value)}'),
    ]
    stored = describe_analysis(analyses[0])
    (tmp_path / "mock.json").write_text(
        json.dumps({"format": "jaxprop-mock", "format_version": 1, "config": stored})
    )
    analyses.append(by_flags(tmp_path / "mock.json"))
    assert [each.likelihood.problem.solver for each in analyses] == [build(interpolate=value)] * 3


WITH_UNITS = """
min_energy = {"0.02 TeV"|20}
[model]
distance = {"1.6 kpc"|1600}
age = {"208 kyr"|2.08e5}
edot = {"2.7e27 W"|2.7e34}
b_field = {"0.5 nT"|5}
efficiency = {"40 %"|0.4}
d_inner = {"2e23 m²/s"|2e27}
photon_density = {["0.26 eV/cm3", "400 meV cm-3", "0.1 eV cm⁻³"]|[0.26, 0.4, 0.1]}
photon_temperature = {["2.7 K", "20 K", "5 kK"]|[2.7, 20, 5e3]}
history = {{ kind = "SpinDown", tau0 = "12 kyr" }|"SpinDown"}
spectrum = "ExponentialCutoff"
e_cut = {"40 TeV"|4e4}
background_norm = {"2e-6 GeV-1 cm-2 s-1 sr-1"|0.02}
modulation = {"700 MV"|0.7}
dec = {"-30 arcmin"|-0.5}
[fix]
delta_inner = {"50 %"|0.5}
[bounds]
r_star = {["0.01 kpc", "200 pc"]|[10, 200]}
[priors]
e_cut = {["0.05 PeV", "20tev"]|[5e4, 2e4]}
[[data]]
source = "ams02-2021"
max_energy = {"0.5 TeV"|500}
[[data]]
pivot = {"40 TeV"|4e4}
band = {["25 TeV", "160 TeV"]|[2.5e4, 1.6e5]}
flux = {["3.11e-16 TeV-1 cm-2 s-1", "0.44e-16 1/(TeV cm2 s)"]|[3.11e-19, 0.44e-19]}
[solver]
kind = "splitting"
dt = {"2 kyr"|2e3}
"""


def test_a_config_takes_units_wherever_a_number_goes(tmp_path):
    def described(side):
        lines = [line.partition(" = {") for line in WITH_UNITS.splitlines()]
        chosen = [
            f"{key} = {both[:-1].split('|')[side]}" if both else key for key, _, both in lines
        ]
        return jax.tree.leaves(describe_analysis(by_config(tmp_path, "\n".join(chosen))))

    for given, plain in zip(described(0), described(1), strict=True):
        assert given == (approx(plain, rel=1e-9) if isinstance(plain, float) else plain)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('r_star = "40 TeV"', "line 2.*r_star must be in pc, and cannot be in TeV"),
        ('r_star = "40 parsnips"', "line 2.*cannot read the unit"),
        ("modulation = [0.5, 0.6]", "modulation must be one number"),
        ('efficiency = "0.5 dex"', "cannot read the unit"),
        ('log10_d_inner = "4e27 cm2/s"', "is a logarithm"),
        ("l = 195", "l and b together"),
    ],
)
def test_a_wrong_unit_is_refused(tmp_path, line, message):
    with pytest.raises(jp.InputError, match=message):
        by_config(tmp_path, f"[model]\n{line}")


def test_a_plain_number_beside_one_with_a_unit_gets_a_warning():
    with pytest.warns(UserWarning, match="plain numbers beside it are taken in GeV-1"):
        jp.HaloSummary(pivot=4e4, band=(1e4, 1e5), flux=["3e-16 TeV-1 cm-2 s-1", 4e-17])


def test_flags_take_units_and_galactic_coordinates():
    flags = ["--set=distance=1.6kpc", "--bound=r_star=0.01kpc,90pc", "--max-energy=0.5 TeV"]
    analysis = by_flags(
        *flags, "--set=energy=1e49", "--set=glon=0", "--set=glat=90deg", "--set=galaxy=Slab"
    )
    assert (analysis.model.distance, analysis.max_energy) == (1600, 500)
    assert (*analysis.bounds["r_star"], analysis.model.galaxy.latitude) == approx((10, 90, 90))
    assert list(values_in({"--energy": "1TeV:1PeV:2:log"})["--energy"]) == approx([1e3, 1e6])


def test_populations_take_galactic_coordinates(geminga, tmp_path):
    (tmp_path / "one.csv").write_text("name,distance,age,edot,GL,GB\na,250,3e5,3e34,195.13,4.27\n")
    tables = [
        'catalogue = "one.csv"',
        'catalogue = "one.csv"\nmax_distance = "1 kpc"\n'
        'overrides = { a.l = 195.13, a.b = "4.27 deg" }',
        'names = ["a"]\nglon = [195.13]\nglat = [4.27]\ndistance = ["0.25 kpc"]',
    ]
    for table in tables:
        member = by_config(tmp_path, f"[population]\n{table}").model.member("a")
        assert (member.ra, member.dec, member.distance) == approx(
            (geminga.ra, geminga.dec, 250), abs=0.01
        )


@pytest.mark.slow(optimise=False)
def test_population_takes_a_stored_folder(cli):
    warnings.simplefilter("default", UserWarning)
    status, _, errors = cli("population", STORED_0_2 / "population", "--out=again", "--recycled")
    assert (status, "--recycled has no effect" in errors) == (0, True)
    ranking = [
        (f / "ranking.csv").read_text().splitlines()
        for f in (Path("again"), STORED_0_2 / "population")
    ]
    shares = [[float(line.split(",")[1]) for line in lines[1:]] for lines in ranking]
    assert shares[0] == approx(shares[1], rel=1e-6)
    assert "holds no population" in cli("population", ROOT / "fits/geminga-ams02")[2]


def test_fitted_limits_get_no_advice_to_fit_them(tmp_path):
    (tmp_path / "x.csv").write_text("energy [keV],upper limit [erg cm-2 s-1]\n4,3e-14")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analysis = by_flags(f"--data={tmp_path / 'x.csv'}", "--upper-limits=0.95", "--aperture=0.2")
    assert "--upper-limits" not in f"{analysis.data[0]} {[str(w.message) for w in caught]}"


@pytest.mark.slow(optimise=False)
def test_numpy_integers_are_whole_numbers():
    mocks = [jp.simulate(jp.Analysis(), seed=seed)[0].value for seed in (3, np.uint8(3))]
    np.testing.assert_array_equal(*mocks)
    assert json.dumps(jp.Characteristics(cells=np.int64(5)).cells) == "5"
    for seed in (True, np.True_, 3.0, np.int64(-1)):
        with pytest.raises(jp.InputError, match="seed must be a whole number"):
            jp.simulate(jp.Analysis(), seed=seed)


@pytest.mark.parametrize(
    "key",
    [
        "chi2",
        "ndof",
        "warnings",
        "minima",
        "parameters",
        "covariance",
        "data",
        "predictions",
        "curves",
        "config",
    ],
)
@pytest.mark.parametrize("value", [None, "x", [[1]], {}])
def test_a_damaged_result_gets_one_line(cli, key, value):
    stored = json.loads((ROOT / "fits/geminga-ams02/result.json").read_text("utf-8"))
    Path("result.json").write_text(json.dumps(stored | {key: value}))
    for command in (["plot", "--out=figure.png"], ["compare", "--no-intervals"]):
        status, _, errors = cli(*command, "result.json")
        assert (status, errors.count("\n")) == (2, 1)
        assert errors.startswith("error: result.json")


def test_a_new_process_knows_every_public_part_by_name():
    program = """
import jaxprop.config.config, jaxprop as jp
from jaxprop.parameters.part import Part, subclasses_of
known = set(subclasses_of(Part))
public = [getattr(jp, name) for name in jp.__all__]
print(sorted(set(subclasses_of(Part)) - known))
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout == "[]\n", run.stderr
