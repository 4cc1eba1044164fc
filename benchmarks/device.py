"""Checks and times whatever device JAX has. It exits with 1 if any check fails.

    python benchmarks/device.py [--quick] [--gpu-algorithms] [--out DIR]

It uses the jaxprop of this checkout, and needs neither an install nor astropy. Each row is
printed, and added to DIR/device.md, as soon as it is known. docs/performance.md explains them.
"""

import argparse
import gc
import itertools
import multiprocessing
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import device_checks
import device_times
import jax
import numpy as np
from device_checks import Outcome
from timing import Baseline, hardware, rounded

from jaxprop.numerics.platforms import GPU_ALGORITHMS_VARIABLE

_BUDGET = 440  # s; work that would end later is left out
# As in docs/numerics.md#accuracy.
_VALUE_TOLERANCE = {"float32": 3e-3, "float64": 1e-8, "interpolated": 3e-4}
_GRADIENT_TOLERANCE = 1e-2


class Setting(NamedTuple):
    """How one process computes."""

    on_cpu: bool
    precision: str
    gpu_algorithms: bool = False

    def __str__(self) -> str:
        where = "CPU" if self.on_cpu else "Device"
        return f"{where}{' as a GPU' if self.gpu_algorithms else ''}, {self.precision}"

    def apply(self) -> None:
        os.environ[GPU_ALGORITHMS_VARIABLE] = str(int(self.gpu_algorithms))
        gc.set_threshold(500_000)  # tracing makes many objects and little garbage
        if self.on_cpu:
            jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_x64", self.precision == "float64")
        jax.config.update("jax_enable_compilation_cache", False)


_REFERENCE = Setting(on_cpu=True, precision="float64")


@contextmanager
def process(setting: Setting) -> Iterator[Callable[..., Future]]:
    """Submits calls to a new process. Its settings, its memory and any crash are its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, setting.apply) as pool:
        try:
            yield pool.submit
        finally:
            pool.shutdown(cancel_futures=True)


class Report:
    """Writes Markdown to the terminal and to a file, and collects the failures."""

    def __init__(self, file: TextIO) -> None:
        self.file, self.failures = file, []

    def line(self, text: str = "") -> None:
        for stream in (sys.stdout, self.file):
            print(text, file=stream, flush=True)

    def row(self, *cells: object) -> None:
        self.line(f"| {' | '.join(map(str, cells))} |")

    def heading(self, *columns: str) -> None:
        self.line()
        self.row(*columns)
        self.line("|" + "---|" * len(columns))

    def verdict(self, name: str, setting: Setting, faults: list[str]) -> str:
        self.failures += [f"{name} ({setting}): {fault}" for fault in faults]
        return "FAILED: " + "; ".join(faults) if faults else "ok"


def _error(found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.max(np.abs(found - expected) / np.maximum(np.abs(expected), 1.0)))


def compared(found: Outcome, expected: Outcome, precision: str) -> tuple[list[str], list[str]]:
    """The errors of the values and of the gradients as text, and the faults."""
    kind = "interpolated" if precision == "float64" and found.is_interpolated else precision
    errors, faults = [], []
    for name, tolerance in (("values", _VALUE_TOLERANCE[kind]), ("gradients", _GRADIENT_TOLERANCE)):
        if getattr(found, name) is None:
            errors.append("")
            continue
        error = _error(getattr(found, name), getattr(expected, name))
        errors.append(f"{error:.1e}")
        if not np.isfinite(error):
            faults.append(f"some {name} are not finite")
        elif error > tolerance:
            faults.append(f"the {name} differ by over {tolerance:g}")
    return errors, faults + ([] if found.repeats else ["a repeated call gave other bits"])


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split()):.300}"


def check(settings: list[Setting], report: Report, quick: bool) -> None:
    report.heading("Check", "Computed by", "Error of the values", "Of the gradients", "Result")
    with ExitStack() as stack:

        def started(setting: Setting, function: Callable[..., Outcome]) -> dict[str, Future]:
            submit = stack.enter_context(process(setting))
            return {name: submit(function, name, quick) for name in device_checks.CASES}

        expected = started(_REFERENCE, device_checks.reference)
        found = {setting: started(setting, device_checks.outcome) for setting in settings}
        for name, setting in itertools.product(device_checks.CASES, settings):
            try:
                outcomes = found[setting][name].result(), expected[name].result()
                errors, faults = compared(*outcomes, setting.precision)
            except Exception as error:  # the other checks still say something
                errors, faults = ["", ""], [_described(error)]
            report.row(name, setting, *errors, report.verdict(name, setting, faults))


def time_work(
    setting: Setting, baseline: Baseline | None, report: Report, deadline: float | None
) -> None:
    """With no `deadline`, by `time.monotonic`, only the quick work is timed."""
    per_spectrum: dict[str, float] = {}
    with process(setting) as submit:
        for name, work in device_times.WORK.items():
            if deadline is None and not work.is_quick:
                continue
            expected = per_spectrum.get(work.like, np.inf) * work.spectra if work.like else 0
            if deadline and time.monotonic() + expected > deadline:
                report.row(name, setting, "left out, for lack of time", "", "")
                continue
            try:
                seconds, memory = submit(device_times.measure, name).result()
            except Exception as error:
                failure = report.verdict(name, setting, [_described(error)])
                report.row(name, setting, failure, "", "")
                continue
            per_spectrum[name] = seconds / max(work.spectra, 1)
            has_ratio = baseline and work.spectra
            ratio = rounded(baseline.seconds() / per_spectrum[name]) if has_ratio else ""
            report.row(name, setting, rounded(seconds), ratio, f"{memory:.2f}")


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--quick", action="store_true", help="check fewer points, and time less work"
    )
    parser.add_argument(
        "--gpu-algorithms", action="store_true", help="on a CPU, run the algorithms of a GPU"
    )
    parser.add_argument("--out", type=Path, default=Path("jaxprop-benchmark"), metavar="DIR")
    return parser.parse_args()


def _device() -> tuple[str, bool]:
    return hardware(), jax.default_backend() == "cpu"


def main() -> int:
    options, start = _options(), time.monotonic()
    # Several processes share the device, so none may take most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with process(Setting(on_cpu=False, precision="float32")) as submit:
        description, is_cpu = submit(_device).result()
    stands_in = is_cpu and options.gpu_algorithms
    settings = [Setting(is_cpu, precision, stands_in) for precision in ("float32", "float64")]
    # The CPU comes last, since its large batches use up the time.
    timed = settings[: 1 if options.quick else 2]
    timed += [] if options.quick and is_cpu else [Setting(on_cpu=True, precision="float32")]

    options.out.mkdir(parents=True, exist_ok=True)
    with (options.out / "device.md").open("w", encoding="utf-8") as file:
        report = Report(file)
        report.line(description)
        check(settings, report, options.quick)
        baseline = Baseline(options.out) if shutil.which("cc") else None
        report.line()
        report.line(
            f"The C baseline takes {rounded(baseline.seconds())} s for one spectrum."
            if baseline
            else "There is no C compiler for the baseline."
        )
        report.heading("Work", "Computed by", "Seconds", "Times faster than C", "Peak memory, GB")
        for setting in dict.fromkeys(timed):
            time_work(setting, baseline, report, None if options.quick else start + _BUDGET)
        report.line()
        for failure in report.failures:
            report.line(f"Failed: {failure}")
        summary = f"{len(report.failures)} failed" if report.failures else "All checks passed"
        report.line(f"{summary}, in {time.monotonic() - start:.0f} s.")
    return 1 if report.failures else 0


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main())
