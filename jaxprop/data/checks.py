"""Checks that all kinds of data set share."""

from typing import Any

import numpy as np

from jaxprop.errors import InputError
from jaxprop.units import in_unit


def positive_number(name: str, value: Any, unit: str = "") -> float:
    value = in_unit(name, value, unit)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < np.inf:
        raise InputError(f"{name} must be a number above 0, not {value!r}", about=name)
    return value


def checked_level(name: str, level: Any) -> float:
    """A one-sided confidence level."""
    level = positive_number(name, level)
    if not 0.6 <= level < 1:
        raise InputError(
            f"{name} must be from 0.6 to below 1, such as 0.95, not {level:g}", about=name
        )
    return level


def require_pulsar_name(pulsar: Any) -> None:
    if pulsar is not None and not (isinstance(pulsar, str) and pulsar.strip()):
        raise InputError(f"pulsar must be a name, not {pulsar!r}", about="pulsar")
