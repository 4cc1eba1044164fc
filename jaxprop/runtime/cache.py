"""What is kept from one run to the next: JAX's compilation cache, and the commands' traces.

JAX files compiled code under the program itself, so that is never stale. A trace can only be filed
under the source files, which say nothing of what a notebook has changed since importing them. So
only a process that runs one command, and no other code, stores or loads traces.
"""

import dataclasses
import hashlib
import importlib
import json
import re
import sys
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import export

from jaxprop.numerics.platforms import cpu_stands_in_for_gpu
from jaxprop.runtime.blocks import device_memory
from jaxprop.runtime.spectra import is_plain_jax_requested
from jaxprop.runtime.storage import atomically

_CHECKSUM_BYTES = 32
_COMPILER_SETTING = re.compile("cache|optimization")  # these act after tracing
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def _cache_folder() -> Path | None:
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_local = folder and "://" not in str(folder)
    return Path(folder) if is_local and jax.config.values["jax_enable_compilation_cache"] else None


def _digest(path: str | Path) -> str | None:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return None


class TraceStore:
    """Traces as StableHLO, beside JAX's compilation cache. It does nothing until it is opened."""

    def __init__(self) -> None:
        self._source: str | None = None  # a hash of all source files
        self._unchecked: dict[str, str | None] = {}  # the hash of each that is not imported yet

    def open(self) -> None:
        """Call this before the code that will be traced is imported."""
        paths = sorted(Path(__file__).parents[1].rglob("*.py"))
        self._unchecked = {str(path): _digest(path) for path in paths}
        self._source = hashlib.sha256(repr(list(self._unchecked.values())).encode()).hexdigest()

    def close(self) -> None:
        """Call this before any of a user's code runs."""
        self._source = None

    def is_current(self) -> bool:
        """Whether it is open, and no module was saved between then and its import."""
        ours = [module for name, module in sys.modules.copy().items() if name.startswith("jaxprop")]
        for path in (getattr(module, "__file__", "") for module in ours):
            if (
                self._source
                and path in self._unchecked
                and self._unchecked.pop(path, None) != _digest(path)
            ):
                self.close()
        return self._source is not None

    def traced(
        self,
        function: Callable[..., Any],
        structure: Any,
        leaves: Sequence[Any],
        static: Mapping[str, Any],
    ) -> Callable[..., Any]:
        """`function(*arguments, **static)` as a function of the leaves, from disk if stored."""

        def of_leaves(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves), **static)

        of_leaves.__name__ = function.__name__
        folder, nodes = _cache_folder(), _nodes(structure)
        if not (folder and self.is_current() and _is_ours((nodes, tuple(static.values())))):
            return of_leaves
        settings = jax.config.values.items()
        identity = (
            (self._source, jax.__version__, jaxlib.__version__, np.__version__),
            sorted(item for item in settings if not _COMPILER_SETTING.search(item[0])),
            (jax.default_backend(), device_memory(), is_plain_jax_requested()),
            cpu_stands_in_for_gpu(),
            (function.__module__, function.__qualname__, nodes, static, jnp.result_type(float)),
            [(leaf.shape, leaf.dtype) for leaf in leaves],
        )
        name = hashlib.sha256(repr(identity).encode()).hexdigest()
        path = folder / "jaxprop-traces" / f"{function.__name__}-{name}"
        # Without the arrays' placement, a new trace and a stored one compile to the same program.
        types = [jax.ShapeDtypeStruct(leaf.shape, jax.typeof(leaf).dtype) for leaf in leaves]
        exported = _read(path, function.__name__, types)
        if exported is None:
            exported = export.export(jax.jit(of_leaves))(*types)
            if self.is_current():  # tracing imports further modules
                _write(path, exported)
        return exported.call


TRACES = TraceStore()


def _nodes(structure: Any) -> tuple[Any, ...]:
    """A pytree's classes and static data, as nested tuples."""
    return structure.node_data(), tuple(map(_nodes, structure.children()))


def _is_ours(item: Any) -> bool:
    """Whether `item` holds only plain values and jaxprop's classes, which `repr` tells apart."""
    if isinstance(item, type):
        return item.__module__.partition(".")[0] in ("jaxprop", "builtins")
    if type(item) in (tuple, list):
        return all(map(_is_ours, item))
    if dataclasses.is_dataclass(item):
        return _is_ours((type(item), tuple(vars(item).values())))
    return item is None or type(item) in (str, int, float, bool)


def _encoded(result: Any) -> list[Any]:
    """The layout of a result, in JSON's types."""
    if type(result) is dict:
        return ["dict", {key: _encoded(item) for key, item in result.items()}]
    if type(result) in (tuple, list):
        return [type(result).__name__, list(map(_encoded, result))]
    if dataclasses.is_dataclass(result):
        return ["class", [type(result).__module__, type(result).__name__, _encoded(vars(result))]]
    return ["none", None] if result is None else ["array", [result.shape, result.dtype.name]]


def _zeros(layout: list[Any]) -> Any:
    """A result of zeros, with the layout that `_encoded` gave."""
    kind, content = layout
    if kind == "dict":
        return {key: _zeros(item) for key, item in content.items()}
    if kind == "class":
        return getattr(sys.modules[content[0]], content[1])(**_zeros(content[2]))
    if kind == "none":
        return None
    if kind == "array":
        return np.zeros(*content)
    return (tuple if kind == "tuple" else list)(map(_zeros, content))


def _write(path: Path, exported: export.Exported) -> None:
    # `Exported.serialize` would need a further dependency.
    header = {
        "result": _encoded(jax.tree.unflatten(exported.out_tree, exported.out_avals)),
        "kept": exported.module_kept_var_idx,
        "constants": exported.uses_global_constants,
    }
    content = json.dumps(header).encode() + b"\n" + exported.mlir_module_serialized
    # Without the file, the next run is slower and no less right.
    with suppress(OSError), atomically(path) as partial:
        partial.write_bytes(hashlib.sha256(content).digest() + content)


def _read(path: Path, name: str, types: Sequence[Any]) -> export.Exported | None:
    """None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        return None
    first_line, _, module = content.partition(b"\n")
    header = json.loads(first_line)

    # A function with the same arguments and results supplies all of an export but its program.
    def placeholder(*_: Any) -> Any:
        return _zeros(header["result"])

    placeholder.__name__ = name
    return dataclasses.replace(
        export.export(jax.jit(placeholder))(*types),
        mlir_module_serialized=module,
        module_kept_var_idx=tuple(header["kept"]),
        uses_global_constants=header["constants"],
    )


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
def remove_damaged_entries(folder: Path) -> None:
    """JAX never replaces an entry that a kill or a full disk has cut off, but fills in a gap."""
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


def _before_cache_lookup(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/compile_requests_use_cache" and (folder := _cache_folder()):
        remove_damaged_entries(folder)


jax.monitoring.register_event_listener(_before_cache_lookup)
