"""Two-zone diffusion and cooling of electrons and positrons around pulsars, in JAX.

The public names are those of __init__.pyi and of `jaxprop.parts`; the manual's API reference
describes them. All else is internal.
"""

import re as _re
from importlib import import_module as _import_module
from importlib.resources import files as _files

__version__ = "0.3.0"

# Names load on first use, so that the command line can start without importing JAX. The stub lists
# them once, for this and for type checkers.
_STUB = _files(__name__).joinpath("__init__.pyi").read_text("utf-8")
_MODULES = {name: module for module, name in _re.findall(r"from (\S+) import (\w+) as", _STUB)}
__all__ = list(_MODULES)


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxprop' has no attribute {name!r}")
    globals()[name] = value = getattr(_import_module(_MODULES[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
