"""Every time of docs/performance.md, in turn with the C baseline and with the last release.

    python benchmarks/run.py [--catalogue psrcat.db] [--out DIR] [--quick] [--float32]

It needs a C compiler, and without --quick also git and this checkout's history. It times whichever
device JAX uses; the baseline always runs on the CPU. Missed targets are listed last.
"""

import argparse
import os
import statistics
import tempfile
from pathlib import Path

import calls
import commands
import jax
import scaling
from timing import Baseline, Targets, hardware
from versions import ROOT, Version


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--catalogue", type=Path, help="psrcat.db, for the populations' fits")
    parser.add_argument("--out", type=Path, default=Path("jaxprop-benchmark"))
    parser.add_argument("--quick", action="store_true", help="the spectrum, gradient and vmap only")
    parser.add_argument("--float32", action="store_true", help="for the compiled calls")
    options = parser.parse_args()
    if options.catalogue and (options.quick or not options.catalogue.is_file()):
        parser.error("--catalogue needs a file, and a run without --quick")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    options.out.mkdir(parents=True, exist_ok=True)

    print(f"{hardware()}; {'float32' if options.float32 else 'float64'}")
    now, baseline, targets = Version(ROOT), Baseline(options.out), Targets()
    if options.quick:
        calls.against_baseline(now, baseline, targets, options.float32)
    else:
        with tempfile.TemporaryDirectory() as folder:
            release = Version.release(Path(folder))
            commands.against_release(now, release, targets)
            in_c = statistics.median(baseline.seconds() for _ in range(5))
            commands.alone(now, in_c, targets, options.catalogue)
            calls.against_release(now, release, baseline, targets, options.float32)
            print(now.run(Path(folder), str(ROOT / "benchmarks" / "origins.py")).output)
        scaling.large_batches(now, targets)
        scaling.error_against_time(baseline, options.out / "error-time.png")
    print("\n".join(["", *(f"Missed: {miss}" for miss in targets.missed)]))


if __name__ == "__main__":
    # Several processes share a GPU, so none may take most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    main()
