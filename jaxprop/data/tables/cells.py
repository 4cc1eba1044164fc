"""A data set's cells as numbers."""

from typing import Any

import numpy as np

from jaxprop.data.files.table import Row
from jaxprop.data.files.text import to_number
from jaxprop.data.measurement import RowError, refuse_rows
from jaxprop.data.tables.columns import Column
from jaxprop.errors import InputError

_ABSENT = ("", "-", "--", "nan")
_FLAGS = dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y"], True)
_FLAGS |= dict.fromkeys(["0", "0.0", "0,0", "false", "f", "no", "n", ""], False)


class Cells:
    def __init__(self, columns: list[Column], rows: list[Row]) -> None:
        self.columns, self.rows = columns, rows

    def place(self, role: str) -> int | None:
        return next((i for i, column in enumerate(self.columns) if column.role == role), None)

    def texts(self, place: int) -> np.ndarray:
        return np.array([row.cells[place] for row in self.rows])

    def numbers(self, place: int, optional: Any = False, strip: str = "") -> np.ndarray:
        """A column; where `optional` is true, an empty cell is NaN, and NaN is allowed."""
        numbers, optional = [], np.broadcast_to(optional, len(self.rows))
        for i, row in enumerate(self.rows):
            cell = row.cells[place].strip(strip)
            try:
                numbers.append(
                    np.nan if optional[i] and cell.lower() in _ABSENT else to_number(cell)
                )
            except InputError as error:
                raise RowError(i, f"{error} (column {place + 1})") from None
        refuse_rows(
            np.isinf(numbers) | (np.isnan(numbers) & ~optional),
            f"column {place + 1} is NaN or infinite",
        )
        return np.array(numbers)

    def flags(self, place: int) -> np.ndarray:
        flags = [_FLAGS.get(row.cells[place].lower()) for row in self.rows]
        refuse_rows(
            np.array([flag is None for flag in flags]), "the upper-limit flag is not 0 or 1"
        )
        return np.array(flags)
