"""Compiled calls, in turn with the C baseline and the first release."""

from functools import partial
from typing import NamedTuple

import numpy as np
from timing import Baseline, Targets, in_turn, print_heading, print_row, rounded, with_range
from versions import Version, ask

ROUNDS = 7


class Row(NamedTuple):
    name: str
    case: str  # in `cases.CASES`
    spectra: int = 0  # in one call, where that compares with the baseline
    speed_up: float = 0.0  # the target over the baseline
    share: float = np.inf  # the target: of the time of `against` in the first release
    against: str | None = None  # if not the same case


QUICK = [
    Row("One spectrum", "spectrum", 1, speed_up=100),
    Row("The same with its gradient", "gradient", 1, share=4, against="spectrum"),
    Row("`vmap` over 1024 spectra", "vmap", 1024, speed_up=300, share=0.67),
]
RELEASED = [
    *QUICK,
    Row("The default likelihood with its gradient", "likelihood", share=0.5),
    Row("A spectrum by `precise()`", "precise", 1),
    Row("A `SmoothTransition` spectrum", "smooth", 1, share=0.33),
    Row("A `SpinDown` spectrum", "spin-down", 1, share=3, against="spectrum"),
    Row("The same with `KleinNishina`", "exact spin-down", 1, share=3, against="exact burst"),
    Row("A spectrum by `OperatorSplitting`", "splitting", 1, speed_up=0.2),
    Row("A halo at 10 energies × 20 angles", "halo"),
]
MOVING = [
    Row("A moving burst, comoving zone", "comoving burst", share=15, against="spectrum"),
    Row("Moving spin-down, comoving zone", "comoving", share=15, against="spin-down"),
    Row("Moving spin-down, birthplace zone", "birthplace", share=15, against="spin-down"),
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
    print_heading(*_COLUMNS, "Share of the first release's time")
    of_baseline = []
    with now.worker(float32) as new, release.worker(float32) as old:
        for row in RELEASED + MOVING:
            timers = {"C": baseline.seconds, "now": partial(ask, new, row.case)}
            if row in RELEASED:
                timers["release"] = partial(ask, old, row.case)
            if row.against:
                timers["against"] = partial(ask, old, row.against)
            times = in_turn(timers, ROUNDS)
            of_baseline.extend(times["C"])
            share = times["now"] / times["against" if row.against else "release"]
            name = f"{row.name}: the time over the release's {row.against or 'own'}"
            targets.at_most(row.share, share, name)
            shown = with_range(times["now"] / times["release"]) if row in RELEASED else ""
            print_row(*_cells(row, times, targets), shown)
    print(f"\nThe C baseline took {with_range(1e3 * np.array(of_baseline))} ms.")
