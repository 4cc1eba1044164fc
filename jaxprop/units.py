"""Converts astropy Quantities to jaxprop's units, without importing astropy."""

from typing import Any

import numpy as np

from jaxprop.errors import InputError

CHARGED_FLUX_UNIT = "GeV-1 m-2 s-1 sr-1"
PHOTON_FLUX_UNIT = "GeV-1 cm-2 s-1"
# Units are written for people; astropy spells these differently.
_SPELLINGS = str.maketrans({"µ": "u", "²": "2", "³": "3"})
_WORDS = {"degrees": "deg"}


def astropy_spelling(unit: str) -> str:
    return _WORDS.get(unit, unit).translate(_SPELLINGS)


def in_unit(name: str, value: Any, unit: str) -> Any:
    """`value`, with any Quantity in it as plain numbers in `unit`; "" is for a pure number."""
    if isinstance(value, list | tuple):
        return [in_unit(name, item, unit) for item in value]
    if _has_masked(value):
        raise InputError(f"{name} has masked values; leave those out first", about=name)
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        raise InputError(f"{name} must be a plain number or an astropy Quantity", about=name)
    if getattr(value, "unit", None) is None:
        return value
    quantity = getattr(value, "quantity", value)  # a table's column
    spelt = astropy_spelling(unit)
    if unit.startswith("log10 of "):
        spelt = f"dex({spelt.removeprefix('log10 of ')})" if str(quantity.unit) else ""
    try:
        converted = quantity.to_value(spelt)
    except (ValueError, TypeError, AttributeError):
        wanted = f"in {unit}" if unit else "a pure number"
        raise InputError(
            f"{name} must be {wanted}, and cannot be in {quantity.unit}", about=name
        ) from None
    return np.asarray(converted) if np.ndim(converted) else float(converted)


def _has_masked(value: Any) -> bool:
    """NumPy would use the numbers that lie under a mask."""
    mask = getattr(value, "mask", None)
    return isinstance(mask, np.ndarray | np.bool_) and bool(mask.any())
