"""What every command does before its work: set up JAX, and claim a folder."""

import importlib
import itertools
import os
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast

import click
import jax

from jaxprop.runtime.claims import FolderInUseError, claimed
from jaxprop.runtime.compilation import WAITING
from jaxprop.runtime.folders import prepare_folder


def start_jax(float32: bool = False) -> None:
    """Choose the precision, and keep compiled code from one run to the next."""
    # JAX would reserve 75% of a GPU's memory, and leave none for a second command.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

    jax.config.update("jax_enable_x64", not float32)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxprop"
        cache.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache).close()
    except (OSError, RuntimeError):
        return  # without a cache, runs are slower and no less right
    jax.config.update("jax_compilation_cache_dir", str(cache))


def announce_device() -> None:
    """Say in which precision, and on what, the command computes."""

    precision, device = jax.numpy.result_type(float).name, jax.local_devices()[0]
    where = "the CPU" if device.platform == "cpu" else device.device_kind
    can_choose = "float32" in click.get_current_context().params and precision == "float64"
    hint = "; --float32 suits most GPUs better" if can_choose and device.platform != "cpu" else ""
    click.echo(f"Computing in {precision} on {where}{hint}")


@contextmanager
def importing_meanwhile(*modules: str) -> Iterator[None]:
    """Import modules that are needed next, in the time that Python spends waiting for XLA."""

    def import_all() -> None:
        WAITING.wait()  # an import would take the GIL from the tracing
        for module in modules:
            importlib.import_module(module)

    thread = threading.Thread(target=import_all)
    thread.start()
    try:
        yield
    finally:
        WAITING.set()
        thread.join()


def output_folder(
    out: Path | None, command: str, names: Iterable[str], overwrite: bool, claims: bool = True
) -> Path:
    """`out`, or else the first free one of jaxprop-fit, jaxprop-fit-2, ...

    If it `claims` the folder, no other run gets that until the command ends.
    """

    def claim(folder: Path) -> None:
        if claims:
            prepare_folder(folder, (), overwrite)
            click.get_current_context().with_resource(claimed(folder))

    if out is not None:
        claim(out)
        return prepare_folder(out, names, overwrite)
    for number in itertools.count(1):
        out = Path(f"jaxprop-{command}" + f"-{number}" * (number > 1))
        if overwrite or not os.path.lexists(out):
            with suppress(FolderInUseError):
                claim(out)
                break
    return prepare_folder(cast(Path, out), names, overwrite)
