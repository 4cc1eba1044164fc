"""How much of a halo a flux of photons takes in: a cone, the whole sky, or the whole halo."""

from typing import Final

import numpy as np

from jaxprop.errors import InputError
from jaxprop.parameters.declaration import Range
from jaxprop.typing import Given, Number
from jaxprop.units import from_text

OPENING_ANGLE = Range(0, 180 + 1e-5, "degrees")
# In place of an angle: the luminosity of all pairs, over 4π times the pulsar's distance squared.
WHOLE: Final = "whole"
# Degrees or `WHOLE`; None is what reaches Earth from the whole sky.
Aperture = Number | str | None


def is_whole(aperture: Given) -> bool:
    return isinstance(aperture, str) and aperture.strip().lower() == WHOLE


def read_aperture(given: Given, name: str = "aperture") -> Aperture:
    """One that is not traced. An angle may be a text with its unit."""
    if given is None or is_whole(given):
        return given and WHOLE
    try:
        angle = OPENING_ANGLE.checked(name, from_text(name, given, "deg"))
    except InputError as error:
        raise InputError(f"{error}; give an angle, or {WHOLE!r}", about="aperture") from None
    if np.ndim(angle):
        raise InputError(f"{name} must be one angle, or {WHOLE!r}", about="aperture")
    return angle


def aperture_label(aperture: Aperture) -> str:
    if aperture is None or isinstance(aperture, str):
        return "whole halo" if aperture else "whole sky"
    return f"within {aperture:.3g}°" if aperture >= 1 else f"within {60 * aperture:.3g}′"
