"""Keeps traced functions on disk, where JAX keeps compiled code, so a later run need not trace.

A stale trace would give wrong numbers in silence. So a file's name is a hash of jaxprop's whole
source, JAX's version and settings, and the call; and a call that holds anyone else's code, such
as a user's part or function, is never stored.
"""

import dataclasses
import hashlib
import pickle
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import export

from jaxprop.batching.sizes import device_memory
from jaxprop.storage import atomically

_CHECKSUM_BYTES = 32
_COMPILER_SETTING = re.compile("cache|optimization")  # these act after tracing
# Taken on import, so that it describes the code that runs even if the files change later.
_SOURCE_HASH = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()


def traced(
    function: Callable[..., Any], structure: Any, leaves: Sequence[Any], static: Mapping[str, Any]
) -> Callable[..., Any]:
    """`function(*arguments, **static)` as a function of the arguments' leaves."""

    def of_leaves(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(structure, leaves), **static)

    of_leaves.__name__ = function.__name__
    path = _path_for(function, structure, leaves, static)
    if path is None:
        return of_leaves
    exported = _read(path)
    if exported is None:
        exported = export.export(jax.jit(of_leaves))(*leaves)
        _write(path, exported)
    return exported.call


def _path_for(
    function: Callable[..., Any], structure: Any, leaves: Sequence[Any], static: Mapping[str, Any]
) -> Path | None:
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not folder or "://" in folder or not settings["jax_enable_compilation_cache"]:
        return None
    nodes = _nodes(structure)
    if not _is_ours((nodes, tuple(static.values()))):
        return None
    identity = (
        _SOURCE_HASH,
        (jax.__version__, jaxlib.__version__, np.__version__),
        sorted(item for item in settings.items() if not _COMPILER_SETTING.search(item[0])),
        (jax.default_backend(), device_memory(), jnp.result_type(float)),
        (function.__module__, function.__qualname__, nodes, static),
        [(leaf.shape, leaf.dtype) for leaf in leaves],
    )
    name = hashlib.sha256(repr(identity).encode()).hexdigest()
    return Path(folder) / "jaxprop-traces" / f"{function.__name__}-{name}"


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


def _write(path: Path, exported: export.Exported) -> None:
    # `Exported.serialize` needs a further dependency. Its one callable is for derivatives.
    fields = {field.name: getattr(exported, field.name) for field in dataclasses.fields(exported)}
    callables = [name for name, value in fields.items() if callable(value)]
    # Without the file, the next run is slower and no less right.
    with suppress(OSError, pickle.PicklingError, TypeError), atomically(path) as partial:
        content = pickle.dumps(fields | dict.fromkeys(callables))
        partial.write_bytes(hashlib.sha256(content).digest() + content)


def _read(path: Path) -> export.Exported | None:
    """None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if hashlib.sha256(content).digest() != checksum:
        return None
    return export.Exported(**pickle.loads(content))
