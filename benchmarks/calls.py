"""Compiled calls, in turn with the C baseline and the last release."""

from functools import partial
from typing import NamedTuple

import numpy as np
from timing import Baseline, Targets, in_turn, print_heading, print_row, rounded, with_range
from versions import Version, ask

ROUNDS = 5
_AS_FAST = 1.2  # as the release, within the scatter of such medians


class Row(NamedTuple):
    name: str
    case: str  # in `cases.CASES`
    spectra: int = 0  # in one call, where that compares with the baseline
    speed_up: float = 0.0  # the target over the baseline
    fraction: float | None = _AS_FAST  # the target: of the release's time


QUICK = [
    Row("One spectrum", "spectrum", 1, speed_up=100),
    Row("The same with its gradient", "gradient", 1, speed_up=50),
    Row("`vmap` over 1024 spectra", "vmap", 1024, fraction=0.45),
]
ROWS = [
    *QUICK,
    Row("The same in a thread for each core", "threads", 1024),
    # The release compiles in every call, and is not timed.
    Row("`scan` of 8192 spectra", "scan", 8192, speed_up=1500, fraction=None),
    Row("One spectrum with the paper's losses", "approximate", 1),
    Row("The default likelihood with its gradient", "likelihood"),
    Row("`precise()`", "precise", 1),
    Row("`SpinDown`", "spin-down", 1),
    Row("`SmoothTransition`", "smooth", 1),
    Row("Spin-down in a comoving zone", "comoving", 1),
    Row("`DiscreteCompton`", "discrete", 1, fraction=None),  # the release fails with NumPy 2.5
    Row("`OperatorSplitting`, with the paper's losses", "splitting", 1, speed_up=0.2),
    Row("A halo at 10 energies × 20 angles", "halo"),
    Row("The same with its gradient in four parameters", "halo gradient", fraction=0.4),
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
            timers = {"C": baseline.seconds, "now": partial(ask, new, row.case)}
            if row.fraction is None:
                print_row(*_cells(row, in_turn(timers, ROUNDS), targets), "")
                continue
            times = in_turn(timers | {"release": partial(ask, old, row.case)}, ROUNDS)
            of_baseline.extend(times["C"])
            fraction = times["now"] / times["release"]
            targets.at_most(row.fraction, fraction, f"{row.name}: the time over the release's")
            print_row(*_cells(row, times, targets), with_range(fraction))
    print(f"\nThe C baseline took {with_range(1e3 * np.array(of_baseline))} ms.")
