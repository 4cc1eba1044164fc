"""Which rows of a table are upper limits, and which hold nothing."""

from collections.abc import Callable

import numpy as np

from jaxprop.data.tables.cells import Cells
from jaxprop.errors import InputError

_LEAST_TS = 4.0  # of a detection, as in gammapy


def _given(cells: Cells, role: str) -> np.ndarray:
    place = cells.place(role)
    if place is None:
        return np.zeros(len(cells.rows), bool)
    return ~np.isnan(cells.numbers(place, optional=True, strip="< %±"))


def _of_flux_points(cells: Cells, note: Callable[[str], None]) -> np.ndarray:
    """With no flag, a row that states a limit is one, unless its test statistic says otherwise."""
    has_limit, has_value = _given(cells, "limit_value"), _given(cells, "value")
    for role, least in (("sqrt_ts", np.sqrt(_LEAST_TS)), ("ts", _LEAST_TS)):
        if (place := cells.place(role)) is not None:
            detected = cells.numbers(place, optional=True) >= least
            return has_limit & ~(has_value & detected)
    has_error = _given(cells, "error") | _given(cells, "error_high")
    if both := int(np.sum(has_limit & has_value & has_error)):
        note(
            f"{both} rows have both a value and a limit, and with no is_ul column they count as "
            "limits; to fit the values, add that column, or skip the limits with --columns"
        )
    return has_limit


def limits_of(
    cells: Cells, is_flux_points: bool, note: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Two masks over the rows: the upper limits, and the empty bins of flux points."""
    value, flag = cells.place("value"), cells.place("upper_limit")
    has_limit_column = cells.place("limit_value") is not None
    if flag is not None:
        limits = cells.flags(flag)
    elif is_flux_points:
        limits = _of_flux_points(cells, note)
    else:
        limits = ~_given(cells, "value") if has_limit_column else np.zeros(len(cells.rows), bool)
    if value is not None:
        limits = limits | np.char.startswith(cells.texts(value), "<")
    if not is_flux_points:
        return limits, np.zeros_like(limits)
    empty = ~np.where(
        limits & has_limit_column, _given(cells, "limit_value"), _given(cells, "value")
    )
    if empty.all():
        raise InputError("every bin is empty")
    return limits, empty
