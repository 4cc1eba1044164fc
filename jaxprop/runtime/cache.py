"""Mends JAX's compilation cache, which never replaces an entry that a kill has cut off."""

import importlib
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def _is_damaged(entry: bytes) -> bool:
    """Whether an entry of JAX's cache cannot be decompressed. JAX uses zstd if it is installed."""
    for name in ("compression.zstd", "zstandard") if entry.startswith(_ZSTD_MAGIC) else ("zlib",):
        with suppress(ImportError):
            module = importlib.import_module(name)
            try:
                module.decompress(entry)
            except getattr(module, "ZstdError", zlib.error):
                return True
    return False


@cache
def _remove_damaged_entries(folder: Path) -> None:
    stamp = folder / "jaxprop-checked"
    with suppress(OSError):
        checked_until = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
        for path in folder.glob("*-" + "[0-9a-f]" * 64 + "-cache"):
            with suppress(OSError):
                status = path.stat()
                is_new = max(status.st_mtime, status.st_ctime) >= checked_until
                if is_new and _is_damaged(path.read_bytes()):
                    path.unlink()


def before_cache_lookup(event: str, **_: object) -> None:
    """A listener for `jax.monitoring`. JAX compiles a missing entry again, and stores it."""
    folder = str(jax.config.values["jax_compilation_cache_dir"])
    if event == "/jax/compilation_cache/compile_requests_use_cache" and Path(folder).is_dir():
        _remove_damaged_entries(Path(folder))
