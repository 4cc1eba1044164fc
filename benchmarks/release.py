"""`jaxprop fit` against the first release, the two in turn, each run in a new process.

    python benchmarks/release.py [--pairs N]

It needs git, and this checkout's history.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from processes import run_python

RELEASE = "31e179e"
ROOT = Path(__file__).resolve().parents[1]
TARGETS = {"first run, empty cache": 0.45, "repeated": 0.6}


def fit_twice(package: Path) -> tuple[list[float], list[float]]:
    """The seconds of a first and a repeated fit, and the χ² of the minima."""
    with tempfile.TemporaryDirectory() as folder:
        command = ("-m", "jaxprop", "fit", "--out=fit", "--overwrite")
        seconds = [run_python(folder, *command, PYTHONPATH=str(package))[0] for _ in TARGETS]
        minima = json.loads(Path(folder, "fit", "result.json").read_text())["minima"]
    return seconds, [round(minimum["chi2"], 2) for minimum in minima]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, default=5)
    pairs = parser.parse_args().pairs
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxprop"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        # Both start with their byte code made, as after `pip install`.
        for package in (Path(release), ROOT):
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", package / "jaxprop"], check=True
            )
        runs = [(fit_twice(Path(release)), fit_twice(ROOT)) for _ in range(pairs)]

    print("| `jaxprop fit` | Release | Now | Ratio: median (range) |\n|---|---|---|---|")
    failures = []
    for place, (name, target) in enumerate(TARGETS.items()):
        old, new = ([run[side][0][place] for run in runs] for side in (0, 1))
        ratios = [now / then for then, now in zip(old, new, strict=True)]
        times = f"{statistics.median(old):.1f} s | {statistics.median(new):.1f} s"
        ratio = statistics.median(ratios)
        print(f"| {name} | {times} | {ratio:.2f} ({min(ratios):.2f}–{max(ratios):.2f}) |")
        if ratio > target:
            failures.append(f"{name} is over {target} of the release's time")
    (_, old_minima), (_, new_minima) = runs[0]
    print(f"\nMinima: χ² = {new_minima}; the release's are {old_minima}")
    if new_minima != old_minima:
        failures.append("the minima differ")
    for failure in failures:
        print(f"Missed: {failure}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
