"""Whole commands, each in a new process with an empty compilation cache."""

import json
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from timing import Targets, print_heading, print_row, rounded, with_range
from versions import ROOT, Run, Version

_SETUP = """
import time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
from jaxprop import OperatorSplitting, SchlickeiserRuppel, positron_flux, preset
model, energy = preset("geminga").replace(losses=SchlickeiserRuppel()), np.geomspace(10, 1000, 50)
start = time.perf_counter()
"""
_FIRST_CALL = _SETUP + (
    "positron_flux(model, energy).block_until_ready(); print(time.perf_counter() - start)"
)
_PAPER_GRADIENT = _SETUP + (
    "total = lambda model: positron_flux(model, energy, solver=OperatorSplitting()).sum()\n"
    "print(jax.grad(total)(model).r_star)"
)
_MOVING = ["--set=motion=Moving", "--set=transverse_velocity=205"]
_HALO = ["halo", "--width=29"]  # the release's default; today's follows the halo's size
_SCAN = "scan --grid=r_star=20:120:100 --grid=spectral_index=1.8:2.6:"
# These give today's commands the physics that the release has by default.
_APPROXIMATE = ("--set=losses=SchlickeiserRuppel",)
_UNABSORBED = ("--set=absorption=Transparent", "--set=e_max=5e5")
_PAPERS_HALO = (*_UNABSORBED, "--set=energy=1.23e49", "--set=efficiency=0.75")
_MAX_MEMORY = 2.0  # GB
_SAME_CHI2, _SAME_PROFILE = 0.02, 1e-4  # the second of a profile's peak


class Command(NamedTuple):
    name: str
    arguments: list[str]  # of `jaxprop`
    fractions: tuple[float, ...]  # the targets for a first run and for each repeat in its folder
    as_release: tuple[str, ...] = ()  # further arguments, for this checkout alone
    rounds: int = 3


def _tutorial_fit(folder: Path) -> list[str]:
    """Write the tutorial's files to `folder`, and give the arguments of its fit."""
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    for block in re.findall(r"```sh\n(cat .*?)```", page, re.DOTALL):
        subprocess.run(["bash", "-euc", block], cwd=folder, check=True)
    flags = ["--free=d_inner", "--fix=r_star=50", "--set=losses=KleinNishina"]
    return ["fit", str(folder / "pulsar.toml"), *flags]


def _compared(catalogue: Path | None, folder: Path, release: Version) -> list[Command]:
    two_halos = release.folder / "fits" / "geminga-monogem-ams02-hawc" / "result.json"
    commands = [
        Command("`jaxprop fit`", ["fit"], (0.75, 1.6), _APPROXIMATE, rounds=5),
        Command("`jaxprop halo`", _HALO, (0.45,), _PAPERS_HALO),
        Command("The same for a moving pulsar", [*_HALO, *_MOVING], (0.45,), _PAPERS_HALO),
        Command("The tutorial's fit", _tutorial_fit(folder), (0.5,), _UNABSORBED),
        Command("The stored fit of two halos", ["fit", str(two_halos)], (0.5,)),
        Command("`jaxprop sample`, converged", ["sample"], (1.1,), _APPROXIMATE, rounds=1),
    ]
    if catalogue is None:
        return commands
    fit = ["population", str(catalogue.absolute()), "--fit"]
    moving = [*fit, "--max-distance=300", "--set=motion=Moving"]
    return [
        *commands,
        Command("`jaxprop population --fit`", fit, (1.1,), _APPROXIMATE, rounds=1),
        Command(
            "The same for moving pulsars within 300 pc", moving, (0.25,), _APPROXIMATE, rounds=1
        ),
    ]


def _runs(
    version: Version, command: Command, *more: str
) -> tuple[list[Run], np.ndarray, np.ndarray]:
    """A first run and its repeats; what they found, and by how much that may differ."""
    with tempfile.TemporaryDirectory() as name:
        folder, arguments = Path(name), [*command.arguments, *more, "--out=run", "--overwrite"]
        runs = [version.run(folder, "-m", "jaxprop", *arguments) for _ in command.fractions]
        if arguments[0] == "halo":
            profiles = np.loadtxt(folder / "run" / "halo-profiles.csv", delimiter=",", skiprows=1)
            return runs, profiles, _SAME_PROFILE * profiles.max(axis=0)
        minima = json.loads((folder / "run" / "result.json").read_text("utf-8"))["minima"]
    return runs, np.array([minimum["chi2"] for minimum in minima]), np.array(_SAME_CHI2)


def _report(name: str, new: list[Run], old: list[Run], target: float, targets: Targets) -> None:
    fraction = np.array([a.seconds / b.seconds for a, b in zip(new, old, strict=True)])
    seconds, memory = np.median([run[:2] for run in new], axis=0)
    print_row(name, rounded(seconds), f"{memory:.2f}", with_range(fraction))
    targets.at_most(target, fraction, f"{name}: the fraction of the release's time")
    targets.at_most(_MAX_MEMORY, memory, f"{name}: the memory in GB")


def _first_spectrum(version: Version) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        run = version.run(Path(folder), "-c", _FIRST_CALL)
    return run._replace(seconds=float(run.output))


def against_release(
    now: Version, release: Version, targets: Targets, catalogue: Path | None
) -> None:
    print_heading("Command", "Seconds", "Peak memory, GB", "Fraction of the release's time")
    first = [(_first_spectrum(now), _first_spectrum(release)) for _ in range(5)]
    new, old = map(list, zip(*first, strict=True))
    _report("A first spectrum in Python, after the imports", new, old, 0.45, targets)
    with tempfile.TemporaryDirectory() as folder:
        for command in _compared(catalogue, Path(folder), release):
            rounds = [
                (_runs(now, command, *command.as_release), _runs(release, command))
                for _ in range(command.rounds)
            ]
            for repeat, target in enumerate(command.fractions):
                new, old = ([pair[side][0][repeat] for pair in rounds] for side in (0, 1))
                _report("The same, repeated" if repeat else command.name, new, old, target, targets)
            (_, found, allowed), (_, then, _) = rounds[0]
            if found.shape != then.shape or not np.all(np.abs(found - then) <= allowed):
                with np.printoptions(threshold=10):
                    targets.missed.append(f"{command.name} finds {found}, and the release {then}")


def alone(now: Version, targets: Targets) -> None:
    def run(*arguments: str) -> Run:
        with tempfile.TemporaryDirectory() as folder:
            return now.run(Path(folder), *arguments)

    def report(name: str, run: Run, max_seconds: float = np.inf) -> Run:
        print_row(name, rounded(run.seconds), f"{run.memory:.2f}", "")
        targets.at_most(max_seconds, run.seconds, f"{name}: the time in s")
        targets.at_most(_MAX_MEMORY, run.memory, f"{name}: the memory in GB")
        return run

    def jaxprop(line: str) -> Run:
        return run("-m", "jaxprop", *line.split())

    report("`jaxprop fit` with a comoving zone", run("-m", "jaxprop", "fit", *_MOVING), 60)
    report("`jaxprop paper`", jaxprop("paper"), 120)
    report("The same with `--solver splitting`", jaxprop("paper --solver=splitting"), 120)
    small = report("`jaxprop scan` of χ², 10⁴ models", jaxprop(_SCAN + "100"))
    report("The same for 10⁵ models", jaxprop(_SCAN + "1000"), 11 * small.seconds)
    report("`jaxprop --help`", jaxprop("--help"), 0.5)
    report("A gradient by `OperatorSplitting`, as a script", run("-c", _PAPER_GRADIENT))
