"""A table's cells as numbers: the values, the upper limits, and the total errors."""

import re
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, cast

import numpy as np

from jaxprop.datasets.measurement import RowError, refuse_rows
from jaxprop.errors import InputError
from jaxprop.readers.columns import BOUNDS, ERRORS, FLUXES, Column
from jaxprop.readers.table import Row, Table, is_placeholder
from jaxprop.units import factor_to, is_number, to_number

_ABSENT = ("", "-", "--", "---", "...", "nan", "null", "none")
FLAGS = dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y", "<", "ul"], 1.0)
FLAGS |= dict.fromkeys(["0", "0.0", "0,0", "false", "f", "no", "n"], 0.0)
FLAGS |= dict.fromkeys([*_ABSENT, "-1", "-99", "-999"], np.nan)
_TIMES_TEN = re.compile(
    r"(?i)^(?:1?\s*[x×*]\s*)?(?:10\^?\{?\(?(?=[-+])|10\^\{?\(?|e)([-+]?\d+)\)?\}?$"
)


def _numbers_in(cells: list[str]) -> np.ndarray:
    return np.array([to_number(cell) if is_number(cell) else np.nan for cell in cells])


def powers_of_ten(cells: list[str]) -> np.ndarray:
    """Cells as numbers, "×10^-3" among them; NaN for any other text."""
    return _numbers_in([_TIMES_TEN.sub(r"1e\1", cell) for cell in cells])


def _placeholders(column: Column, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which of a column's numbers stand for no value. `values` are those of the value column."""
    suspect = np.array(list(map(is_placeholder, numbers)))
    if column.is_log:
        return suspect & (np.abs(numbers) >= 99)
    if column.role in ("limit_value", "e_low", "e_high"):
        return (suspect & (numbers < 0)) | ((numbers == 0) & (column.role == "limit_value"))
    # A flux may be negative, and an error have a sign, so these must also be out of scale.
    real = [number for number in (*numbers, *values) if not is_placeholder(number)]
    largest = np.nanmax(np.abs([0, *real])) or np.inf
    others = numbers[~suspect]
    is_unsigned = column.role in ERRORS and (others > 0).any() and not (others < 0).any()
    return suspect & ((numbers < (0 if is_unsigned else -10 * largest)) | (numbers > 1e4 * largest))


class Cells:
    """The rows of one data set. `placeholders` are the numbers that were taken as empty cells."""

    def __init__(self, columns: list[Column], rows: list[Row]) -> None:
        self.columns, self.rows = columns, [Row(line, list(cells)) for line, cells in rows]
        self.placeholders: set[float] = set()
        index = self.index("value")
        values = np.zeros(0) if index is None else _numbers_in([r.cells[index] for r in rows])
        for index, column in enumerate(columns):
            if column.role in (*FLUXES, "e_low", "e_high"):
                numbers = _numbers_in([row.cells[index] for row in rows])
                for row in np.flatnonzero(_placeholders(column, numbers, values)):
                    self.placeholders.add(float(numbers[row]))
                    self.rows[row].cells[index] = ""

    def keep(self, rows: np.ndarray) -> None:
        self.rows = [row for row, is_kept in zip(self.rows, rows, strict=True) if is_kept]

    def index(self, role: str) -> int | None:
        return next((i for i, column in enumerate(self.columns) if column.role == role), None)

    def texts(self, index: int) -> np.ndarray:
        return np.array([row.cells[index] for row in self.rows])

    def numbers(self, index: int, optional: Any = False, strip: str = "") -> np.ndarray:
        """A column; where `optional` is true, an empty cell is NaN, and NaN is allowed."""
        numbers, optional = [], np.broadcast_to(optional, len(self.rows))
        for i, row in enumerate(self.rows):
            cell = row.cells[index].strip(strip)
            try:
                numbers.append(
                    np.nan if optional[i] and cell.lower() in _ABSENT else to_number(cell)
                )
            except InputError as error:
                raise RowError(i, f"{error} (column {index + 1})") from None
        is_bad = np.isinf(numbers) | (np.isnan(numbers) & ~optional)
        refuse_rows(is_bad, f"column {index + 1} is NaN or infinite")
        is_log = self.columns[index].is_log and self.columns[index].role not in ERRORS
        return 10 ** np.array(numbers) if is_log else np.array(numbers)

    def flags(self, index: int) -> np.ndarray:
        """1 or 0; NaN where the cell is blank."""
        flags = np.array([FLAGS.get(row.cells[index].lower(), -1) for row in self.rows])
        refuse_rows(flags < 0, "the upper-limit flag is not 0 or 1")
        return flags

    def row_scale(self) -> Any:
        """What each row's fluxes are multiplied by."""
        scale: float | np.ndarray = 1.0
        if (index := self.index("exponent")) is not None:
            scale = 10 ** self.numbers(index)
        if (index := self.index("scale")) is not None:
            factors = powers_of_ten(self.texts(index).tolist())
            refuse_rows(~(factors > 0), f"the scale is no number above 0 (column {index + 1})")
            scale = scale * factors
        return scale


_MIN_TS = 4.0  # of a detection, as in gammapy
_PERCENT = r"(\d\d(?:[.,]\d+)?)\s*\\?%"
_LEVEL_IN_WORDS = re.compile(rf"(?i){_PERCENT}\s*(?:c\.?\s?l\b|confidence|upper limits?)")


def _given(cells: Cells, role: str) -> np.ndarray:
    index = cells.index(role)
    if index is None:
        return np.zeros(len(cells.rows), bool)
    return ~np.isnan(cells.numbers(index, optional=True, strip="< %±"))


def _has_an_error(cells: Cells) -> np.ndarray:
    found = np.zeros(len(cells.rows), bool)
    for index, column in enumerate(cells.columns):
        if column.role in (*ERRORS, *BOUNDS):
            found |= np.abs(cells.numbers(index, optional=True, strip="< %±")) > 0
    return found


def _significance(cells: Cells) -> np.ndarray:
    """Each value over its error, the lower and statistical one if given; NaN if there is none."""
    found, index = np.full(len(cells.rows), np.nan), cells.index("value")
    errors = map(cells.index, ("error", "error_low", "stat", "stat_low"))
    for error in (each for each in errors if each is not None and index is not None):
        value, size = (_numbers_in(cells.texts(i).tolist()) for i in (cast(int, index), error))
        unit, own = (cells.columns[i].unit for i in (cast(int, index), error))
        factor = factor_to(own, unit or "") if own else 1.0
        if factor and not cells.columns[error].is_log:
            found = np.where(np.abs(size) > 0, value / np.abs(size * factor), found)
    return found


def _limits_with_no_flag(cells: Cells, rows: np.ndarray, note: Callable[[str], None]) -> np.ndarray:
    """A flux point that states a limit is one, unless it is significant."""
    has_limit, has_value = rows & _given(cells, "limit_value"), _given(cells, "value")
    for role, least in (("sqrt_ts", np.sqrt(_MIN_TS)), ("ts", _MIN_TS)):
        if (index := cells.index(role)) is not None:
            detected = cells.numbers(index, optional=True) >= least
            return has_limit & ~(has_value & detected)
    has_limit &= ~(_significance(cells) >= np.sqrt(_MIN_TS))
    if both := int(np.sum(has_limit & has_value & _has_an_error(cells))):
        note(
            f"{both} rows with a value and a limit are not known to reach 2σ, so they count as "
            "limits; to fit the values, give is_ul, or skip the limits with --columns"
        )
    return has_limit


def limits_of(
    cells: Cells, is_flux_points: bool, note: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Two masks over the rows: the upper limits, and the empty bins of flux points."""
    value, flag = cells.index("value"), cells.index("upper_limit")
    flags = np.full(len(cells.rows), np.nan) if flag is None else cells.flags(flag)
    limits, blank = flags == 1, np.isnan(flags)
    has_limit, has_value = _given(cells, "limit_value"), _given(cells, "value")
    if has_limit.any():
        limits |= has_limit & ~(has_value & (_has_an_error(cells) | ~blank))
        # A column that only ever marks limits is blank for "no".
        if is_flux_points and ((flags == 0).any() or not (flags == 1).any()):
            limits |= _limits_with_no_flag(cells, blank, note)
    if value is None:
        limits |= True
    else:
        limits |= np.char.startswith(cells.texts(value), "<")
    if not is_flux_points:
        return limits, np.zeros_like(limits)
    empty = ~np.where(limits & (cells.index("limit_value") is not None), has_limit, has_value)
    if empty.all():
        raise InputError("every bin is empty")
    return limits, empty


def _labelled_number(table: Table, label: str) -> float | None:
    """The number after a label; one in percent is turned into a fraction."""
    found = re.match(r"(\d*[.,]?\d+)\s*(%?)", table.labelled(label))
    if not found:
        return None
    number = float(found[1].replace(",", "."))
    return number / 100 if found[2] or number > 50 else number


def _is_one_sided(cells: Cells, level: float) -> bool:
    """UL_CONF is one-sided in fermipy's tables, and two-sided in gammapy's.

    fermipy's are known by their columns, or by how many errors their limits lie above the values.
    """
    two_sided = NormalDist().inv_cdf((1 + level) / 2)
    if abs(two_sided - round(two_sided)) < 1e-4:  # gammapy's whole n_sigma_ul
        return False
    if {column.key for column in cells.columns} & {"loglike", "ref_dnde_e_min"}:
        return True
    found = [cells.index(role) for role in ("limit_value", "value", "error_high", "error")]
    indices = [index for index in found if index is not None][:3]
    if (
        None in found[:2]
        or len(indices) < 3
        or len({cells.columns[i].unit for i in indices} - {None}) > 1
    ):
        return False
    limit, value, error = (_numbers_in(cells.texts(index).tolist()) for index in indices)
    sigmas = ((limit - value) / np.where(error > 0, error, np.nan)).tolist()
    sigmas = [sigma for sigma in sigmas if sigma > 0]
    return bool(sigmas) and bool(abs(np.median(sigmas) / NormalDist().inv_cdf(level) - 1) < 0.05)


def _levels_in(table: Table, cells: Cells) -> set[float]:
    if level := _labelled_number(table, r"confidence[ _-]?level|c\.?l\.?"):
        return {level}
    limits = cells.index("limit_value")
    if limits is not None and (percent := re.search(r"(?<!\d)\d\d\b", cells.columns[limits].key)):
        return {int(percent[0]) / 100}
    # gammapy puts a limit n_sigma_ul above the best value, and stores that as a two-sided level.
    if sigmas := _labelled_number(table, "n_sigma_ul"):
        return {NormalDist().cdf(sigmas)}
    if level := _labelled_number(table, "ul_conf"):
        return {level if level >= 1 or _is_one_sided(cells, level) else (1 + level) / 2}
    in_words = _LEVEL_IN_WORDS.findall("\n".join(n for n in table.notes() if _is_about_limits(n)))
    return {float(percent.replace(",", ".")) / 100 for percent in in_words}


def _is_about_limits(note: str) -> bool:
    return re.search(r"(?i)limit|\bULs?\b", note) is not None


def stated_level(table: Table, cells: Cells, note: Callable[[str], None]) -> float | None:
    """The one-sided confidence level that a file gives its limits, if it gives just one."""
    levels = _levels_in(table, cells)
    if len(levels) == 1 and 0.6 <= min(levels) < 1:
        return levels.pop()
    if levels:
        stated = " and ".join(f"{level:g}" for level in sorted(levels))
        note(f"the limits' confidence level reads as {stated}, and is not used")
    return None


class Error(NamedTuple):
    column: Column
    values: np.ndarray  # in jaxprop's unit; NaN where undefined

    @property
    def side(self) -> str:
        return str(self.column.role).partition("_")[2]


def _squares(errors: list[Error], note: Callable[[str], None]) -> np.ndarray:
    """The sum of squares below and above, shape (2, rows)."""
    by_side: dict[str, Any] = {}
    for error in errors:
        by_side[error.side] = by_side.get(error.side, 0) + error.values**2
    unknown = np.full(len(errors[0].values), np.nan)
    both, low, high = (by_side.get(side, unknown) for side in ("", "low", "high"))
    if undefined := int(np.sum(np.isnan(low) != np.isnan(high))):
        note(
            f"where one side of an error is undefined, the other is used ({undefined} of the rows)"
        )
    sides = np.stack([np.where(np.isnan(low), high, low), np.where(np.isnan(high), low, high)])
    # Beside its two sides, a symmetric column is their summary, not a further error.
    return np.where(np.isnan(sides), both, sides)


def _systematic(errors: list[Error], note: Callable[[str], None]) -> np.ndarray:
    """Parts add in quadrature, unless their total is there too."""
    groups: dict[tuple[str, bool], list[Error]] = {}
    for error in errors:
        groups.setdefault((error.column.part, error.column.is_total), []).append(error)
    squares = {key: _squares(group, note) for key, group in groups.items()}
    for (_, is_total), total in squares.items():
        if is_total:
            return total
    plain, parts = squares.pop(("", False), None), np.sum(list(squares.values()), axis=0)
    if plain is None or not squares:
        return parts if plain is None else plain
    # "syst" beside "unfolding_error" is the total. Beside "syst_scale", the numbers must say so.
    named_as_others = any("sys" in error.column.key for error in errors if error.column.part)
    is_their_sum = len(squares) > 1 and np.nanmedian(np.abs(np.sqrt(parts / plain) - 1)) < 0.05
    return plain + parts if named_as_others and not is_their_sum else plain


def total_errors(
    errors: list[Error], limits: np.ndarray, note: Callable[[str], None]
) -> tuple[dict[str, Any], str]:
    """`Measurement`'s error arguments, and what they were made of, in words."""
    squares = {}
    for kind, combine in (("error", _squares), ("stat", _squares), ("syst", _systematic)):
        if own := [error for error in errors if str(error.column.role).startswith(kind)]:
            combined = combine(own, note)
            refuse_rows(np.isnan(combined).any(axis=0) & ~limits, "the error is missing or NaN")
            squares[kind] = np.nan_to_num(combined)
    if not squares:
        return {"error": np.zeros(len(limits))}, "no errors"
    parts = [kind for kind in ("stat", "syst") if kind in squares]
    total = squares["error"] if "error" in squares else np.sum([squares[k] for k in parts], 0)
    systematic = squares.get("syst")
    if "error" in squares and "stat" in squares:
        refuse_rows(np.any(total < 0.9 * squares["stat"], 0), "the total error is below the stat")
        systematic = np.maximum(total - squares["stat"], 0)
    low, high = np.sqrt(total)
    arguments = {"error": (low + high) / 2}
    if np.any(low != high):
        arguments |= {"error_low": low, "error_high": high}
    if systematic is not None:
        arguments["error_syst"] = np.sqrt(systematic).mean(0)
    said = "total errors" if "error" in squares else " and ".join(parts) + " errors"
    if any(error.column.part for error in errors):
        said += f" from {', '.join(error.column.key for error in errors)}"
    return arguments, said
