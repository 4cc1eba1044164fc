"""How times are taken, and held against their targets."""

import io
import platform
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    cpu = f"{len(names)} × {names[0]}" if names else platform.processor()
    device = jax.devices()[0].device_kind
    return f"{cpu}; JAX {jax.__version__} on {device}; Python {platform.python_version()}"


def best_time(function: Callable[[], object], seconds: float = 0.3) -> float:
    """The best of at least three calls and `seconds` of them, after one that compiles."""
    jax.block_until_ready(function())
    times: list[float] = []
    while len(times) < 3 or sum(times) < seconds:
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def in_turn(timers: dict[Any, Callable[[], float]], rounds: int) -> dict[Any, np.ndarray]:
    """Each timer's result in every round. Taking turns gives all the same load on the machine."""
    results = np.array([[timer() for timer in timers.values()] for _ in range(rounds)])
    return dict(zip(timers, results.T, strict=True))


def rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def with_range(values: np.ndarray) -> str:
    """The median, and then the least and the greatest."""
    if len(values) == 1:
        return rounded(values[0])
    return f"{rounded(np.median(values))} ({rounded(min(values))}–{rounded(max(values))})"


def print_heading(*columns: str) -> None:
    print()
    print_row(*columns)
    print("|" + "---|" * len(columns))


def print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


class Baseline:
    """paper_scheme.c, compiled for this machine."""

    def __init__(self, folder: Path) -> None:
        self.program = folder.absolute() / "paper_scheme"
        source = Path(__file__).with_name("paper_scheme.c")
        subprocess.run(
            ["cc", "-O3", "-march=native", source, "-o", self.program, "-lm"], check=True
        )
        self.energy, self.flux = np.loadtxt(io.StringIO(self._output())).T

    def seconds(self) -> float:
        return float(self._output().split()[-1])

    def _output(self) -> str:
        return subprocess.check_output(self.program, text=True)


class Targets:
    """Collects those that are missed. Of several rounds, the median counts."""

    def __init__(self) -> None:
        self.missed: list[str] = []

    def at_most(self, limit: float, values: np.ndarray | float, name: str) -> None:
        if not np.median(values) <= limit:
            self.missed.append(f"{name} is {rounded(np.median(values))}, over {limit:g}")

    def at_least(self, limit: float, values: np.ndarray | float, name: str) -> None:
        if not np.median(values) >= limit:
            self.missed.append(f"{name} is {rounded(np.median(values))}, under {limit:g}")
