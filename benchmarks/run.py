"""Every speed and memory figure of docs/performance.md, as ratios to the C baseline in this run.

    python benchmarks/run.py [--out DIR] [--quick] [--float32]

Needs a C compiler. It times whichever device JAX uses; the baseline always runs on the CPU.
"""

import argparse
import platform
import sys
from pathlib import Path

import jax
import kernels
import moving
import processes
import scaling
from timing import Baseline, Figure


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    cpu = f"{len(names)} × {names[0]}" if names else platform.processor()
    device = jax.devices()[0].device_kind
    return f"{cpu}; JAX {jax.__version__} on {device}; Python {platform.python_version()}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("jaxprop-benchmark"))
    parser.add_argument("--quick", action="store_true", help="the spectrum, gradient and vmap only")
    parser.add_argument("--float32", action="store_true", help="the targets are for float64")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    jax.config.update("jax_enable_compilation_cache", False)
    options.out.mkdir(parents=True, exist_ok=True)

    print(f"{hardware()}; {'float32' if options.float32 else 'float64'}\n")
    baseline = Baseline(options.out)
    stages = (
        [kernels.core]
        if options.quick
        else [kernels.core, kernels.others, processes.commands, moving.figures]
    )
    figures: list[Figure] = []
    print("| Measure | Result | Target | Met |\n|---|---|---|---|")
    for stage in stages:
        for figure in stage(baseline):
            figures.append(figure)
            print(figure, flush=True)
    if not options.quick:
        scaling.models_table()
        scaling.error_against_time(baseline, options.out / "error-time.png")
    missed = [figure.name for figure in figures if figure.met is False]
    print(f"\nMissed: {'; '.join(missed)}" if missed else "\nEvery target is met.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
