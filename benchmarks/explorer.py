"""How long the explorer takes from a slider's move to its new image, for each stored analysis.

    python benchmarks/explorer.py

It needs the `explore` extra and a C compiler. A move should take at most 0.2 s.
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import Baseline, Targets, in_turn, print_heading, print_row, with_range
from versions import ROOT

import jaxprop as jp

_MAX_SECONDS = 0.2


def seconds_per_move(explorer: Any, random: np.random.Generator) -> float:
    """The mean over one move of each slider."""
    start = time.perf_counter()
    for slider in explorer.sliders.values():
        slider.value *= random.uniform(0.999, 1.001)
    return (time.perf_counter() - start) / len(explorer.sliders)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    targets, random = Targets(), np.random.default_rng(0)
    print_heading("Stored analysis", "ms per move", "Fraction of C's time")
    with tempfile.TemporaryDirectory() as name:
        baseline = Baseline(Path(name))
        for config in sorted(ROOT.glob("fits/*/config.toml")):
            move = partial(seconds_per_move, jp.explore(jp.read_config(config)), random)
            times, case = in_turn({"C": baseline.seconds, "move": move}, 7), config.parent.name
            ratios = times["move"] / times["C"]
            print_row(f"`{case}`", with_range(1e3 * times["move"]), with_range(ratios))
            targets.at_most(_MAX_SECONDS, times["move"], f"A move of {case}, in seconds,")
    print("\n".join(["", *(f"Missed: {miss}" for miss in targets.missed)]))


if __name__ == "__main__":
    main()
