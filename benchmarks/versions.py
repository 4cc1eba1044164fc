"""Runs this checkout, or the last release, in other processes."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

RELEASE = "465a119"  # version 0.3.0
ROOT = Path(__file__).resolve().parents[1]


class Run(NamedTuple):
    seconds: float
    memory: float  # at its peak, GB; on Linux, never below that of the process that started it
    output: str


class Version:
    """A folder that holds the package."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        self.environment["PYTHONPATH"] = str(folder)
        # It starts with its byte code made, as after `pip install`.
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder / "jaxprop"], check=True)

    @classmethod
    def release(cls, folder: Path) -> "Version":
        """This needs git, and the checkout's history."""
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxprop", "fits"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return cls(folder)

    def run(self, folder: Path, *arguments: str) -> Run:
        """Python with these arguments, in `folder`, which holds the compilation cache too."""
        start = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, *arguments],
            cwd=folder,
            env=self.environment | {"XDG_CACHE_HOME": str(folder)},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        ) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        if status:  # also of a fit or a sample that has not converged
            raise RuntimeError(f"{arguments} failed with status {status}:\n{output}")
        memory = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        return Run(time.perf_counter() - start, memory, output)

    def worker(self, float32: bool) -> subprocess.Popen:
        """cases.py, to be asked with `ask`."""
        flags = ["--float32"] if float32 else []
        command = [sys.executable, Path(__file__).with_name("cases.py"), *flags]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return subprocess.Popen(command, env=self.environment, text=True, **pipes)


def ask(worker: subprocess.Popen, case: str) -> float:
    """The seconds of one of `cases.CASES`."""
    print(case, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())
