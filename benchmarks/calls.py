"""Compiled calls, in turn with the C baseline and the last release."""

from functools import partial
from typing import NamedTuple

import numpy as np
from timing import Baseline, Targets, in_turn, print_heading, print_row, rounded, with_range
from versions import Version, ask

ROUNDS = 7
_AS_FAST = 1.2  # as the release, within the scatter of such medians


class Row(NamedTuple):
    name: str
    case: str  # in `cases.CASES`
    spectra: int = 0  # in one call, where that compares with the baseline
    speed_up: float = 0.0  # the target over the baseline
    fraction: float = _AS_FAST  # the target: of the release's time


# The release interpolated a lone spectrum, which now takes a setting.
QUICK = [
    Row("One spectrum", "spectrum", 1, speed_up=100, fraction=np.inf),
    Row("The same with its gradient", "gradient", 1, speed_up=50, fraction=np.inf),
    Row("`vmap` over 1024 spectra", "vmap", 1024, speed_up=1000),
]
ROWS = [
    *QUICK,
    Row("One spectrum with `interpolate=True`", "interpolated", 1),
    Row("One spectrum with the paper's losses", "approximate", 1, fraction=np.inf),
    Row("The default likelihood with its gradient", "likelihood"),
    Row("A spectrum by `precise()`", "precise", 1),
    Row("A `SmoothTransition` spectrum", "smooth", 1, fraction=np.inf),
    Row("A `SpinDown` spectrum", "spin-down", 1),
    Row("A spectrum by `OperatorSplitting`, with the paper's losses", "splitting", 1, speed_up=0.2),
    Row("A halo at 10 energies × 20 angles", "halo"),
    Row("A moving burst, comoving zone", "comoving burst"),
    Row("Moving spin-down, comoving zone", "comoving"),
    Row("Moving spin-down, birthplace zone", "birthplace"),
]
_COLUMNS = ("Compiled call", "ms", "Times faster than C, per spectrum")


def _cells(row: Row, times: dict[str, np.ndarray], targets: Targets) -> list[str]:
    speed_up = row.spectra * times["C"] / times["now"]
    targets.at_least(row.speed_up, speed_up, f"{row.name}: the speed over the baseline's")
    over_baseline = with_range(speed_up) if row.spectra else ""
    return [row.name, rounded(1e3 * np.median(times["now"])), over_baseline]


def against_baseline(now: Version, baseline: Baseline, targets: Targets, float32: bool) -> None:
    print_heading(*_COLUMNS)
    with now.worker(float32) as worker:
        for row in QUICK:
            times = in_turn({"C": baseline.seconds, "now": partial(ask, worker, row.case)}, 3)
            print_row(*_cells(row, times, targets))


def against_release(
    now: Version, release: Version, baseline: Baseline, targets: Targets, float32: bool
) -> None:
    print_heading(*_COLUMNS, "Fraction of the release's time")
    of_baseline = []
    with now.worker(float32) as new, release.worker(float32) as old:
        for row in ROWS:
            timers = {"now": partial(ask, new, row.case), "release": partial(ask, old, row.case)}
            times = in_turn({"C": baseline.seconds, **timers}, ROUNDS)
            of_baseline.extend(times["C"])
            fraction = times["now"] / times["release"]
            targets.at_most(row.fraction, fraction, f"{row.name}: the time over the release's")
            print_row(*_cells(row, times, targets), with_range(fraction))
    print(f"\nThe C baseline took {with_range(1e3 * np.array(of_baseline))} ms.")
