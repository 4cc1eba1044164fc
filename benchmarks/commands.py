"""Whole commands, each in a new process with an empty compilation cache."""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from timing import Targets, print_heading, print_row, rounded, with_range
from versions import ROOT, Run, Version

_ROUNDS = 5
_MAX_MEMORY = 2.0  # GB
_SAME_CHI2, _SAME_PROFILE = 0.02, 3e-3  # the second of a profile's peak
# These give the release today's physics.
_EXACT, _ABSORBED = ["--set=losses=KleinNishina"], ["--set=absorption=PairProduction"]
_JOINT_FIT = ROOT / "fits" / "geminga-lhaaso" / "config.toml"


class Command(NamedTuple):
    arguments: list[str]  # of `jaxprop`
    fraction: float  # the target: of the release's time
    for_release: list[str]  # further arguments


_COMPARED = [
    Command(["fit", "--fix", "spectral_index"], 1.0, _EXACT),
    Command(["halo"], 0.7, _ABSORBED),
    Command(["sample", "--fix", "spectral_index"], 0.5, _EXACT),
]


def _run(version: Version, *arguments: str) -> tuple[Run, np.ndarray]:
    """The run; and the shapes of a halo's profiles, or else the best χ²."""
    with tempfile.TemporaryDirectory() as name:
        out = Path(name) / "run"
        run = version.run(Path(name), "-m", "jaxprop", *arguments, "--out=run")
        if arguments[0] == "halo":
            profiles = np.loadtxt(out / "halo-profiles.csv", delimiter=",", skiprows=1)
            return run, profiles / profiles.max(axis=0)
        return run, np.array(json.loads((out / "result.json").read_text("utf-8"))["chi2"])


def against_release(now: Version, release: Version, targets: Targets) -> None:
    print_heading("Command", "Seconds", "Peak memory, GB", "Fraction of the release's time")
    for arguments, target, for_release in _COMPARED:
        rounds = [
            (*_run(now, *arguments), *_run(release, *arguments, *for_release))
            for _ in range(_ROUNDS)
        ]
        new, found, old, then = zip(*rounds, strict=True)
        fraction = np.array([a.seconds / b.seconds for a, b in zip(new, old, strict=True)])
        seconds, memory = np.median([run[:2] for run in new], axis=0)
        name = f"`{' '.join(arguments)}`"
        print_row(name, rounded(seconds), f"{memory:.2f}", with_range(fraction))
        targets.at_most(target, fraction, f"{name}: the fraction of the release's time")
        targets.at_most(_MAX_MEMORY, memory, f"{name}: the memory in GB")
        allowed = _SAME_PROFILE if arguments[0] == "halo" else _SAME_CHI2
        targets.at_most(allowed, np.max(np.abs(found[0] - then[0])), f"{name}: the difference")


def alone(now: Version, baseline: float, targets: Targets, catalogue: Path | None) -> None:
    """`baseline` is the seconds of one spectrum in C."""

    def report(name: str, *arguments: object) -> Run:
        with tempfile.TemporaryDirectory() as folder:
            run = now.run(Path(folder), "-m", "jaxprop", *map(str, arguments))
        print_row(name, rounded(run.seconds), f"{run.memory:.2f}", "")
        targets.at_most(_MAX_MEMORY, run.memory, f"{name}: the memory in GB")
        return run

    report("`fit`, with its profiles", "fit")
    report("`sample`", "sample")
    with_halo = ROOT / "fits" / "geminga-ams02-hawc" / "config.toml"
    report("`fit` of AMS-02 and HAWC, without profiles", "fit", with_halo, "--no-intervals")
    joint = report("`sample` of all gamma-ray data, with its fit", "sample", _JOINT_FIT)
    targets.at_most(15 * 60, joint.seconds, "`sample` of all gamma-ray data: the seconds")
    if catalogue:
        report(
            "`population --fit`, likewise",
            "population",
            catalogue.absolute(),
            "--fit",
            "--no-intervals",
        )
    grid = "scan", "--grid=r_star=20:120:100"
    report("`scan` of χ², 10⁴ models", *grid, "--grid=spectral_index=1.8:2.6:100")
    many = report(
        "`scan` of 5×10⁵ spectra", *grid, "--grid=age=1e5:1e6:5000", "--energy=10:1e3:50:log"
    )
    speed_up = 5e5 * baseline / many.seconds
    print(f"\nThat scan is {rounded(speed_up)} times as fast as C, with its start and its files.")
    targets.at_least(1500, speed_up, "`jaxprop scan`: the speed over the baseline's")
