"""Turns a table's cells into numbers in jaxprop's units."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxprop.data.files.table import Row
from jaxprop.data.files.text import to_number
from jaxprop.data.files.units import axis_scale, flux_scale
from jaxprop.data.measurement import RowError, refuse_rows
from jaxprop.data.quantities import CHARGED
from jaxprop.data.tables.columns import AXES, ERRORS, Column
from jaxprop.errors import InputError

_FLAGS = dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y"], True)
_FLAGS |= dict.fromkeys(["0", "0.0", "0,0", "false", "f", "no", "n", ""], False)
# Signs, in the text above the rows, that a column with no unit is not in the default one.
_OTHER_UNITS = {
    "--energy-unit": re.compile(r"(?i)(\bin\s+|[\[(:=/]\s*)[kmt]e?v\b|\b[kmt]ev\W{0,3}-1"),
    "--flux-unit": re.compile(r"(?i)\bcm\W{0,3}[2²]|(multiplied|weighted|scaled) by E"),
}


@dataclass
class Converter:
    """One data set's rows. `said` collects what was understood, for the one-line description."""

    columns: list[Column]
    rows: list[Row]
    quantity: str
    notes: str
    energy_unit: str | None = None
    flux_unit: str | None = None
    band: tuple[float, ...] | None = None
    said: list[str] = field(default_factory=list)
    assumed_units: bool = False

    def _places(self, role: str) -> list[int]:
        return [i for i, column in enumerate(self.columns) if column.role == role]

    def _numbers(self, place: int, optional: Any = False, strip: str = "") -> np.ndarray:
        """A column; where `optional` is true, an empty or NaN cell is zero."""
        numbers, optional = [], np.broadcast_to(optional, len(self.rows))
        for i, row in enumerate(self.rows):
            cell = row.cells[place].strip(strip)
            try:
                absent = optional[i] and cell.lower() in ("", "-", "--", "nan")
                numbers.append(0.0 if absent else to_number(cell))
            except InputError as error:
                raise RowError(i, f"{error} (column {place + 1})") from None
        refuse_rows(~np.isfinite(numbers), f"column {place + 1} is NaN or infinite")
        return np.array(numbers)

    def _assume(self, unit: str, option: str) -> str:
        if mention := _OTHER_UNITS[option].search(self.notes):
            raise InputError(
                f"the file says {mention[0]!r}, but a column has no unit; set it with {option}"
            )
        self.assumed_units = True
        return unit

    def axes(self) -> dict[str, np.ndarray]:
        found, profile = {}, self.quantity == "surface-brightness"
        columns = [(i, c) for i, c in enumerate(self.columns) if c.role in AXES]
        if any(str(c.role).startswith("angle") != profile for _, c in columns):
            raise InputError("a surface brightness needs angle columns, and all else energy ones")
        stated = self.energy_unit or next((c.unit for _, c in columns if c.unit), None)
        default = stated or ("deg" if profile else self._assume("GeV", "--energy-unit"))
        self.said.append(f"{'angles' if profile else 'energies'} in {default.strip('()')}")
        self.said[-1] += "" if stated else " (assumed)"
        for place, column in columns:
            unit = self.energy_unit or column.unit or default
            self._axis_scale = axis_scale(unit, "deg" if profile else "energy")
            found[str(column.role)] = self._numbers(place) * self._axis_scale
        if profile:
            return self._profile_axes(found)
        if "e_low" in found:
            refuse_rows(
                np.minimum(found["e_low"], found["e_high"]) <= 0, "a bin edge is not above 0"
            )
            found.setdefault("energy", np.sqrt(found["e_low"] * found["e_high"]))
        refuse_rows(found["energy"] <= 0, "an energy is zero or negative")
        return found

    def _profile_axes(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self.band is None or len(self.band) > 2 or min(self.band) <= 0:
            raise InputError("a profile needs its photon energy or band in GeV: set --band")
        if "angle" not in found:
            found["angle"] = (found["angle_low"] + found["angle_high"]) / 2
        ones = np.ones(len(self.rows))
        if len(self.band) == 2:
            found |= {"e_low": self.band[0] * ones, "e_high": self.band[1] * ones}
        return found | {"energy": np.sqrt(self.band[0] * self.band[-1]) * ones}

    def _factor(self, column: Column, energy: np.ndarray, announce: bool) -> Any:
        """What turns a column of values into jaxprop's unit."""
        unit = self.flux_unit or column.unit
        if self.quantity == "positron-fraction":
            return 0.01 if unit == "%" else 1.0
        charged, per_sr = self.quantity in CHARGED, self.quantity != "gamma-flux"
        per_energy = self.band is None or len(self.band) == 1
        said = unit
        if unit is None:
            if not charged or self._axis_scale != 1:
                raise InputError("the flux column has no unit; set it with --flux-unit")
            unit = self._assume(f"GeV{(column.weight or 0) - 1:g} m-2 s-1 sr-1", "--flux-unit")
            said = f"{unit} (assumed)"
        scale, weight = flux_scale(unit, per_sr, per_energy)
        if column.weight not in (None, round(weight, 6)) and not self.flux_unit:
            raise InputError(
                f"the column {column.name!r} and its unit disagree on the power of E; "
                "give the unit of the numbers with --flux-unit"
            )
        if announce:
            centre = "" if self._places("energy") else " of the bins' geometric means"
            divided = f", divided by E^{weight:g}{centre}" if weight else ""
            self.said.append(f"values in {said}{divided}")
        return scale * (1.0 if charged else 1e-4) / energy**weight

    def _limits(self, value_place: int) -> np.ndarray:
        limits = np.array([row.cells[value_place].startswith("<") for row in self.rows])
        for place in self._places("upper_limit"):
            flags = [_FLAGS.get(row.cells[place].lower()) for row in self.rows]
            refuse_rows(np.array([f is None for f in flags]), "the upper-limit flag is not 0 or 1")
            limits |= np.array(flags)
        if self._places("limit_value") and not self._places("upper_limit"):
            limits |= [row.cells[value_place].lower() in ("", "nan") for row in self.rows]
        return limits

    def values(self, energy: np.ndarray) -> dict[str, Any]:
        (place,) = self._places("value")
        main, limits = self.columns[place], self._limits(place)
        factor = self._factor(main, energy, announce=True)
        separate = self._places("limit_value")
        value = self._numbers(place, optional=limits & bool(separate), strip="< ")
        for other in separate:
            value = np.where(limits, self._numbers(other, optional=~limits), value)
        value = value * factor

        squares: dict[str, np.ndarray] = {}
        for place, column in enumerate(self.columns):
            if column.role not in ERRORS:
                continue
            error = np.abs(self._numbers(place, optional=limits, strip="%±"))
            percent = [row.cells[place].endswith("%") or column.unit == "%" for row in self.rows]
            if column.unit == "relative":
                error = error * np.abs(value)
            elif column.unit == "%" and main.unit == "%":
                error = error * factor
            else:
                own = column.unit not in (None, "%") and not self.flux_unit
                scale = self._factor(column, energy, announce=False) if own else factor
                error = error * np.where(percent, np.abs(value) / 100, scale)
            kind, _, side = str(column.role).partition("_")
            # Beside its two sides, a symmetric column is their summary, not a further error.
            if side or kind == "syst" or not self._places(f"{kind}_low"):
                sides = np.array([[side != "high"], [side != "low"]])
                squares[kind] = squares.get(kind, 0.0) + sides * error**2
        return {"value": value, "upper_limit": limits} | self._errors(squares)

    def _errors(self, squares: dict[str, np.ndarray]) -> dict[str, Any]:
        if not squares:
            return {}
        parts = [kind for kind in ("stat", "syst") if kind in squares]
        self.said.append("total errors" if "error" in squares else " ⊕ ".join(parts) + " errors")
        total = squares["error"] if "error" in squares else np.sum([squares[k] for k in parts], 0)
        systematic = squares.get("syst")
        if "error" in squares and "stat" in squares:
            refuse_rows(
                np.any(total < 0.9 * squares["stat"], 0), "the total error is below the stat"
            )
            systematic = np.maximum(total - squares["stat"], 0)
        low, high = np.sqrt(total)
        errors = {"error": (low + high) / 2}
        if np.any(low != high):
            errors |= {"error_low": low, "error_high": high}
        if systematic is not None:
            errors["error_syst"] = np.sqrt(systematic).mean(0)
        return errors
