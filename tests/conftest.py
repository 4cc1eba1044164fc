import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxprop as jp

jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Workers and subprocesses share compiled code, and leave the user's cache alone."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "compiled"))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(scope="session")
def geminga():
    return jp.preset("geminga")


@pytest.fixture(scope="session")
def two_pulsars():
    """Geminga and Monogem, as a catalogue."""
    return jp.read_catalogue(Path(__file__).parent / "data" / "two_pulsars.csv")


@pytest.fixture(scope="session")
def default_fit():
    return jp.fit()


@pytest.fixture
def float32():
    """JAX's default settings."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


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
        started.append(
            subprocess.Popen(command, cwd=tmp_path, env=os.environ | environment, **options)
        )
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()
