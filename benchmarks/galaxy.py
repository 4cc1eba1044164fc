"""What computed secondaries and the disc cost, as multiples of the default analysis.

python benchmarks/galaxy.py
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
from timing import Targets, best_time, in_turn, print_heading, print_row, rounded, with_range
from versions import ROOT, Version

import jaxprop as jp

_FLAGS = ("--secondaries=computed", "--disc=1000", "--set=galaxy=Slab")
_IN_PYTHON = """
import sys, time, jax, jaxprop as jp
jax.config.update("jax_enable_x64", True)
analysis = jp.Analysis()
if sys.argv[1:]:
    parts = [jp.ComputedSecondaries(), jp.Disc()]
    analysis = jp.Analysis(jp.Model(galaxy=jp.Slab()), components=parts)
start = time.perf_counter()
jp.fit(analysis)
print(time.perf_counter() - start)
"""


def likelihood(analysis: jp.Analysis, transform: Callable) -> Callable[[], float]:
    function, point = jax.jit(transform(analysis.log_likelihood)), analysis.start
    return lambda: 1e3 * best_time(lambda: function(point))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    version, targets = Version(ROOT), Targets()
    parts = [jp.ComputedSecondaries(), jp.Disc()]
    analyses = jp.Analysis(), jp.Analysis(jp.Model(galaxy=jp.Slab()), components=parts)

    def command(*flags: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return version.run(Path(folder), "-m", "jaxprop", "fit", *flags).seconds

    def in_python(*flags: str) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return float(version.run(Path(folder), "-c", _IN_PYTHON, *flags).output)

    rows = {
        "The likelihood, ms": ([likelihood(each, lambda f: f) for each in analyses], 9, 6),
        "With its gradient, ms": (
            [likelihood(each, jax.value_and_grad) for each in analyses],
            9,
            6,
        ),
        "A first `jaxprop fit`, s": ([command, partial(command, *_FLAGS)], 3, 2),
        "A first `fit` in Python, s": ([in_python, partial(in_python, *_FLAGS)], 3, 2),
    }
    print_heading("Work", "Default", "With both, in a `Slab`", "Ratio")
    for name, (timers, rounds, limit) in rows.items():
        default, both = in_turn(dict(enumerate(timers)), rounds).values()
        medians = (rounded(sorted(times)[rounds // 2]) for times in (default, both))
        print_row(name, *medians, with_range(both / default))
        targets.at_most(limit, both / default, f"{name}: the ratio")
    print("\n".join(["", *(f"Missed: {miss}" for miss in targets.missed)]))


if __name__ == "__main__":
    main()
