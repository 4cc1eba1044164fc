"""Which rows of a table are upper limits, at which level, and which rows hold nothing."""

import re
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from jaxprop.data.files.table import Table
from jaxprop.data.tables.cells import Cells
from jaxprop.errors import InputError

_LEAST_TS = 4.0  # of a detection, as in gammapy
_PERCENT = r"(\d\d(?:[.,]\d+)?)\s*\\?%"
_LEVEL_IN_WORDS = re.compile(rf"(?i){_PERCENT}\s*(?:c\.?\s?l\b|confidence|upper limits?)")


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


def _labelled_number(table: Table, label: str) -> float | None:
    """The number after a label; one in percent is turned into a share."""
    found = re.match(r"(\d*[.,]?\d+)\s*(%?)", table.labelled(label))
    if not found:
        return None
    number = float(found[1].replace(",", "."))
    return number / 100 if found[2] or number > 50 else number


def _levels_in(table: Table) -> set[float]:
    if level := _labelled_number(table, r"confidence[ _-]?level|c\.?l\.?"):
        return {level}
    # gammapy puts a limit n_sigma_ul above the best value, and stores that as a two-sided level.
    if sigmas := _labelled_number(table, "n_sigma_ul"):
        return {NormalDist().cdf(sigmas)}
    if two_sided := _labelled_number(table, "ul_conf"):
        return {(1 + two_sided) / 2}
    in_words = _LEVEL_IN_WORDS.findall("\n".join(n for n in table.notes() if _is_about_limits(n)))
    return {float(percent.replace(",", ".")) / 100 for percent in in_words}


def _is_about_limits(note: str) -> bool:
    return re.search(r"(?i)limit|\bULs?\b", note) is not None


def stated_level(table: Table, note: Callable[[str], None]) -> float | None:
    """The one-sided confidence level that a file gives its limits, if it gives just one."""
    levels = _levels_in(table)
    if len(levels) == 1 and 0.6 <= min(levels) < 1:
        return levels.pop()
    if levels:
        stated = " and ".join(f"{level:g}" for level in sorted(levels))
        note(f"the limits' confidence level reads as {stated}, and is not used")
    return None
