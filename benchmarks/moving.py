"""A moving pulsar against one at rest, and the time of its fit. It takes about four minutes.

python benchmarks/moving.py
"""

import json
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
from kernels import MODEL, spectrum_time
from processes import run_python
from timing import Baseline, Figure

import jaxprop as jp

FIT = "fit --set motion=Moving --set transverse_velocity=205 --set zone=comoving --out fit"
CASES = {
    "Burst, comoving zone": (jp.Burst(), "comoving"),
    "Spin-down, comoving zone": (jp.SpinDown(), "comoving"),
    "Spin-down, birthplace zone": (jp.SpinDown(), "birthplace"),
}


def _spread(values: list[float]) -> str:
    return f"{min(values):.3g} to {max(values):.3g}"


def spectra() -> Iterator[Figure]:
    """The median of five pairs, timed in turn."""
    for name, (history, zone) in CASES.items():
        at_rest = MODEL.replace(history=history)
        moving = at_rest.replace(motion=jp.Moving(205.0, zone=zone))
        pairs = [(spectrum_time(moving), spectrum_time(at_rest)) for _ in range(5)]
        ratios = [first / second for first, second in pairs]
        note = f"{_spread(ratios)}; {1e3 * statistics.median(p[0] for p in pairs):.0f} ms"
        yield Figure(name, statistics.median(ratios), "× at rest", at_most=15, note=note)


def fit() -> Figure:
    """The median of three runs, each with an empty compilation cache."""
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            times.append(run_python(folder, "-m", "jaxprop", *FIT.split())[0])
            result = json.loads((Path(folder) / "fit" / "result.json").read_text("utf-8"))
    r_star = result["parameters"]["r_star"]["value"]
    note = f"{_spread(times)}; χ² {result['chi2']:.2f} at {r_star:.1f} pc"
    return Figure("`jaxprop fit`, comoving", statistics.median(times), "s", at_most=60, note=note)


def figures(baseline: Baseline | None = None) -> Iterator[Figure]:
    yield from spectra()
    yield fit()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for figure in figures():
        print(figure, flush=True)
