"""Two-zone diffusion and cooling of electrons and positrons around pulsars, in JAX.

The public names are those of __init__.pyi and of `jaxprop.parts`; the manual's API reference
describes them. All else is internal.
"""

import lazy_loader as _lazy_loader

__version__ = "0.4.0"

# Names load on first use, so that the command line can start without importing JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name != "parts"]  # a module, with names of its own
