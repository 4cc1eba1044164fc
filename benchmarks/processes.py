"""Whole commands, each in a new process with its own compilation cache."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from timing import Baseline, Figure

SETUP = """
import time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
from jaxprop import OperatorSplitting, positron_flux, preset
model, energy = preset("geminga"), np.geomspace(10, 1000, 50)
start = time.perf_counter()
"""
FIRST_CALL = (
    SETUP + "positron_flux(model, energy).block_until_ready(); print(time.perf_counter() - start)"
)
PAPER_GRADIENT = SETUP + (
    "total = lambda model: positron_flux(model, energy, solver=OperatorSplitting()).sum()\n"
    "print(jax.grad(total)(model).r_star)"
)
SCAN = ["scan", "--grid=r_star=20:120:100"]


def run_python(folder: str, *arguments: str, **variables: str) -> tuple[float, float, str]:
    """Seconds, peak memory in GB, and the output. The cache is in `folder` too."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment | variables | {"XDG_CACHE_HOME": folder},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed with status {status}")
    return (
        time.perf_counter() - start,
        usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6),
        output,
    )


def commands(baseline: Baseline) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:

        def jaxprop(*arguments: str) -> tuple[float, float, str]:
            return run_python(folder, "-m", "jaxprop", *arguments)

        first = min(float(run_python(folder, "-c", FIRST_CALL)[2]) for _ in range(3))
        yield Figure("First spectrum, with compilation", first, "s", at_most=3)
        yield Figure(
            "`jaxprop --help`", min(jaxprop("--help")[0] for _ in range(3)), "s", at_most=0.5
        )
        seconds, memory, _ = jaxprop("fit")
        yield Figure("`jaxprop fit`, first run", seconds, "s", at_most=30)
        yield Figure("`jaxprop fit`, peak memory", memory, "GB", at_most=2)
        yield Figure(
            "`jaxprop fit`, repeated", min(jaxprop("fit")[0] for _ in range(3)), "s", at_most=10
        )
        memory = run_python(folder, "-c", PAPER_GRADIENT)[1]
        yield Figure("`OperatorSplitting` gradient, peak memory", memory, "GB", at_most=2)

    for solver in ("characteristics", "splitting"):
        with tempfile.TemporaryDirectory() as folder:
            yield Figure(
                f"`jaxprop paper`, {solver}",
                jaxprop("paper", f"--solver={solver}")[0],
                "s",
                at_most=120,
            )
    with tempfile.TemporaryDirectory() as folder:
        yield Figure("`jaxprop sample`, converged", jaxprop("sample")[0], "s", at_most=300)
        small = jaxprop(*SCAN, "--grid=spectral_index=1.8:2.6:100")[0]
        seconds, memory, _ = jaxprop(*SCAN, "--grid=spectral_index=1.8:2.6:1000")
        yield Figure(
            "`jaxprop scan` of χ², 10⁵ over 10⁴ models",
            seconds / small,
            "× the time",
            at_most=11,
            note=f"{seconds:.0f} s",
        )
        yield Figure("`jaxprop scan` of χ², 10⁵ models, peak memory", memory, "GB", at_most=2)
