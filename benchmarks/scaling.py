"""Time against the number of models, and error against time."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from cases import ENERGY, MODEL
from matplotlib.figure import Figure
from timing import (
    Baseline,
    Targets,
    best_time,
    in_turn,
    print_heading,
    print_row,
    rounded,
    with_range,
)
from versions import Version

import jaxprop as jp

# Prints the seconds of one call for `count` and of ten for a tenth of it, in turn.
_SCRIPT = """
import sys, time, jax
jax.config.update("jax_enable_x64", True)
sys.path.insert(0, {folder!r})
import cases
large, small = cases.{case}({count}), cases.{case}({count} // 10)
jax.block_until_ready([large(), small()])
for _ in range({rounds}):
    for calls in ([large], [small] * 10):
        start = time.perf_counter()
        jax.block_until_ready([call() for call in calls])
        print((time.perf_counter() - start) / len(calls))
"""


def large_batches(now: Version, targets: Targets) -> None:
    print_heading("Compiled call", "Seconds", "Over a tenth as many", "Peak memory, GB")
    for name, case, count, rounds in (
        ("`vmap` over 10⁵ spectra", "vmapped", 100_000, 1),
        ("The summed flux of 10⁴ pulsars", "summed", 10_000, 5),
    ):
        here = str(Path(__file__).resolve().parent)
        script = _SCRIPT.format(folder=here, case=case, count=count, rounds=rounds)
        with tempfile.TemporaryDirectory() as folder:
            run = now.run(Path(folder), "-c", script)
        large, small = np.array(run.output.split(), float).reshape(rounds, 2).T
        print_row(name, rounded(np.median(large)), with_range(large / small), f"{run.memory:.2f}")
        targets.at_most(11, large / small, f"{name}: the time over that of a tenth as many")
        targets.at_most(2, run.memory, f"{name}: the memory in GB")


def error_against_time(baseline: Baseline, path: Path) -> None:
    """On the baseline's energies below 500 GeV, so that the smeared edge does not decide it."""
    model = MODEL.replace(losses=jp.SchlickeiserRuppel())  # the baseline's
    kept = baseline.energy < 500
    energy = baseline.energy[kept]

    def flux_by(solver: object) -> np.ndarray:
        return jp.positron_flux(model, energy, solver=solver)

    truth = flux_by(jp.Characteristics(16, 9, 600))

    def error(flux: np.ndarray) -> float:
        return float(np.max(np.abs(flux - truth) / np.maximum(truth, 0.1 / energy**3)))

    families = {
        "Characteristics": [
            jp.Characteristics(4, 5, 30),
            jp.Characteristics(),
            jp.Characteristics(8, 8, 100),
            jp.Characteristics.precise(),
        ],
        "OperatorSplitting": [
            jp.OperatorSplitting(1e3 * k, k, energy_ratio=1.2**k) for k in (2, 1, 0.5)
        ],
    }
    timers = {
        solver: partial(best_time, partial(jp.positron_flux, model, ENERGY, solver=solver))
        for solvers in families.values()
        for solver in solvers
    }
    rounds = in_turn({"C": baseline.seconds, **timers}, 3)
    seconds = {key: np.median(times) for key, times in rounds.items()}

    figure = Figure(figsize=(5.6, 4), layout="constrained")
    axes = figure.subplots()
    for name, solvers in families.items():
        times = [seconds[solver] for solver in solvers]
        errors = [error(flux_by(solver)) for solver in solvers]
        axes.loglog(times, errors, "o-", label=name)
        axes.annotate("default", (times[1], errors[1]), (5, 5), textcoords="offset points")
    axes.loglog(seconds["C"], error(baseline.flux[kept]), "ks", label="C baseline")
    axes.set(xlabel="Time for 50 energies [s]", ylabel="Largest error, Geminga, 9–490 GeV")
    axes.margins(y=0.1)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=150)
    print(f"\nWrote {path}")
