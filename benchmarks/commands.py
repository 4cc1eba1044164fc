"""Whole commands, each in a new process with an empty compilation cache."""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from timing import Targets, print_heading, print_row, rounded, with_range
from versions import Run, Version

_SETUP = """
import time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
from jaxprop import OperatorSplitting, positron_flux, preset
model, energy = preset("geminga"), np.geomspace(10, 1000, 50)
start = time.perf_counter()
"""
_FIRST_CALL = _SETUP + (
    "positron_flux(model, energy).block_until_ready(); print(time.perf_counter() - start)"
)
_PAPER_GRADIENT = _SETUP + (
    "total = lambda model: positron_flux(model, energy, solver=OperatorSplitting()).sum()\n"
    "print(jax.grad(total)(model).r_star)"
)
_MOVING = "--set motion=Moving --set transverse_velocity=205 --set zone=comoving"
_SCAN = "scan --grid=r_star=20:120:100 --grid=spectral_index=1.8:2.6:"
_MOST_MEMORY = 2.0  # GB
_SAME_CHI2 = 0.02


class Command(NamedTuple):
    name: str
    arguments: list[str]  # of `jaxprop`
    shares: tuple[float, ...]  # the targets for a first run and for each repeat in its folder
    rounds: int = 1


def _compared(catalogue: Path | None) -> list[Command]:
    commands = [
        Command("`jaxprop fit`", ["fit"], (0.45, 0.6), rounds=5),
        Command("`jaxprop sample`, converged", ["sample"], (0.5,)),
    ]
    if catalogue is None:
        return commands
    fit = ["population", str(catalogue.absolute()), "--fit"]
    return [
        *commands,
        Command("`jaxprop population --fit`", fit, (0.15,)),
        Command("The same within 1 kpc", [*fit, "--max-distance=1000"], (0.3,)),
    ]


def _runs(version: Version, command: Command) -> tuple[list[Run], list[float]]:
    """A first run and its repeats, and the χ² of the minima that they found."""
    with tempfile.TemporaryDirectory() as name:
        folder, arguments = Path(name), [*command.arguments, "--out=run", "--overwrite"]
        runs = [version.run(folder, "-m", "jaxprop", *arguments) for _ in command.shares]
        minima = json.loads((folder / "run" / "result.json").read_text("utf-8"))["minima"]
    return runs, [minimum["chi2"] for minimum in minima]


def against_release(
    now: Version, release: Version, targets: Targets, catalogue: Path | None
) -> None:
    print_heading("Command", "Seconds", "Peak memory, GB", "Share of the first release's time")
    for command in _compared(catalogue):
        rounds = [(_runs(release, command), _runs(now, command)) for _ in range(command.rounds)]
        for repeat, target in enumerate(command.shares):
            name = "The same, repeated" if repeat else command.name
            old, new = ([pair[side][0][repeat] for pair in rounds] for side in (0, 1))
            share = np.array([a.seconds / b.seconds for a, b in zip(new, old, strict=True)])
            seconds, memory = np.median([run[:2] for run in new], axis=0)
            print_row(name, rounded(seconds), f"{memory:.2f}", with_range(share))
            targets.at_most(target, share, f"{name}: the share of the release's time")
            targets.at_most(_MOST_MEMORY, memory, f"{name}: the memory in GB")
        (_, then), (_, found) = rounds[0]
        if len(then) != len(found) or not np.allclose(then, found, rtol=0, atol=_SAME_CHI2):
            targets.missed.append(f"{command.name} finds χ² = {found}, and the release {then}")


def alone(now: Version, targets: Targets) -> None:
    def run(*arguments: str) -> Run:
        with tempfile.TemporaryDirectory() as folder:
            return now.run(Path(folder), *arguments)

    def report(name: str, run: Run, most_seconds: float = np.inf) -> Run:
        print_row(name, rounded(run.seconds), f"{run.memory:.2f}", "")
        targets.at_most(most_seconds, run.seconds, f"{name}: the time in s")
        targets.at_most(_MOST_MEMORY, run.memory, f"{name}: the memory in GB")
        return run

    def jaxprop(line: str) -> Run:
        return run("-m", "jaxprop", *line.split())

    report("`jaxprop fit` with a comoving zone", jaxprop(f"fit {_MOVING}"), 60)
    report("`jaxprop paper`", jaxprop("paper"), 120)
    report("The same with `--solver splitting`", jaxprop("paper --solver=splitting"), 120)
    small = report("`jaxprop scan` of χ², 10⁴ models", jaxprop(_SCAN + "100"))
    report("The same for 10⁵ models", jaxprop(_SCAN + "1000"), 11 * small.seconds)
    report("`jaxprop --help`", jaxprop("--help"), 0.5)
    first = run("-c", _FIRST_CALL)
    report(
        "A first spectrum in Python, after the imports",
        first._replace(seconds=float(first.output)),
        3,
    )
    report("A gradient by `OperatorSplitting`, as a script", run("-c", _PAPER_GRADIENT))
