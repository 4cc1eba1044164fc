"""Shared fixtures, and the settings that keep the suite quick.

Most of its time is compilation. So code is compiled without LLVM's optimisations, unless a test
is marked `slow`; one that is slow from compiling is marked `slow(optimise=False)`.
`pytest --as-shipped` compiles everything as a user's run would.
"""

import dataclasses
import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib
import pytest
from effort import SETTING, in_float32
from models import paper
from paths import DATA

import jaxprop as jp
from jaxprop.numerics.platforms import GPU_ALGORITHMS_VARIABLE

jax.config.update("jax_enable_x64", True)
# The workers and their child processes share any GPU, so none may reserve 75% of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tracing makes many objects and little garbage.
gc.set_threshold(500_000)


def pytest_addoption(parser):
    parser.addoption("--as-shipped", action="store_true", help="leave XLA's settings alone")


def pytest_configure(config):
    if config.getoption("--as-shipped") or "XLA_FLAGS" in os.environ:
        return
    # Every core has a worker already, and XLA's older emitters compile in half the time.
    os.environ.update(PJRT_NPROC="1", OPENBLAS_NUM_THREADS="1")
    os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=1"
    if tuple(map(int, jaxlib.__version__.split(".")[:2])) < (0, 11):
        os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    slow = item.get_closest_marker("slow")
    optimise = (slow and slow.kwargs.get("optimise", True)) or item.config.getoption("--as-shipped")
    jax.config.update(SETTING, not optimise)


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item):
    """A compiled program holds hundreds of memory maps, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if item.get_closest_marker("slow") and maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Workers and subprocesses share compiled code, and leave the user's cache alone."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="module")
def geminga(request):
    """In a module marked `paper`, with the physics for which the oracles have closed forms."""
    return paper() if request.node.get_closest_marker("paper") else jp.preset("geminga")


@pytest.fixture(scope="session")
def two_pulsars():
    """Geminga and Monogem, as a catalogue."""
    return jp.read_catalogue(DATA / "two_pulsars.csv")


@pytest.fixture(scope="session")
def fitted_once():
    return jp.fit()


@pytest.fixture(scope="module")
def default_fit(fitted_once):
    """A copy, since a result keeps the intervals that a table or a figure asks of it."""
    return dataclasses.replace(fitted_once)


@pytest.fixture
def float32():
    """JAX's default settings."""
    with in_float32():
        yield


@pytest.fixture
def gpu_algorithms(monkeypatch):
    """Call it, and a CPU runs the algorithms of a GPU until the test ends."""

    def switch():
        monkeypatch.setenv(GPU_ALGORITHMS_VARIABLE, "1")
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder: (status, output, errors)."""
    from jaxprop.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def spawn(tmp_path):
    """Start Python in another process; whatever still runs after the test is killed."""
    started = []
    # A shell's background job ignores Ctrl-C, and would pass that on.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def start(*arguments, **environment):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        command = [sys.executable, *map(str, arguments)]
        environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(jax.config.read(SETTING))
        started.append(
            subprocess.Popen(command, cwd=tmp_path, env=os.environ | environment, **options)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()
