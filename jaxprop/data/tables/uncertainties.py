"""Combines a table's error columns into total errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxprop.data.measurement import refuse_rows
from jaxprop.data.tables.columns import Column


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
    said = "total errors" if "error" in squares else " ⊕ ".join(parts) + " errors"
    if any(error.column.part for error in errors):
        said += f" from {', '.join(error.column.key for error in errors)}"
    return arguments, said
