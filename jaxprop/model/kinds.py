"""The parts that can be asked for by name."""

from typing import Any

# Importing a part is what lists it.
from jaxprop.model import continuous_diffusion  # noqa: F401
from jaxprop.model.transport import anisotropic, ballistic, superdiffusion  # noqa: F401

_UNLISTED = ("ContinuousDiffusion", "UniformDiffusion", "Transport", "_TransitionAtEarth")


def subclasses_of(base: type[Any]) -> dict[str, type]:
    """Every kind of part under `base` that can be built, a user's own included."""
    found: dict[str, type] = {}
    for subclass in base.__subclasses__():
        found |= {subclass.__name__: subclass} | subclasses_of(subclass)
    return {name: kind for name, kind in found.items() if name not in _UNLISTED}
