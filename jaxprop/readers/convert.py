"""Turns a table's cells into numbers in jaxprop's units."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxprop.constants import SYNCHROTRON_BELOW
from jaxprop.datasets.dataset import kind_of
from jaxprop.datasets.measurement import refuse_rows
from jaxprop.errors import InputError
from jaxprop.readers.cells import Cells, Error, limits_of, total_errors
from jaxprop.readers.columns import AXES, BOUNDS, ERRORS, Column
from jaxprop.readers.selection import Candidate
from jaxprop.units import CHARGED_FLUX_UNIT, PHOTON_FLUX_UNIT, axis_scale, factor_to, flux_scale

# Signs, in the text above the rows, that a column with no unit is not in the default one.
_OTHER_UNITS = {
    "--energy-unit": re.compile(r"(?i)(\bin\s+|[\[(:=/]\s*)[kmt]e?v\b|\b[kmt]ev\W{0,3}-1"),
    "--flux-unit": re.compile(r"(?i)\bcm\W{0,3}[2²]|(multiplied|weighted|scaled) by E"),
}
_PER_BIN = re.compile(r"(ref_)?(e?flux)(_|$)")


@dataclass
class Converter:
    """One data set's rows.

    `notes` collects what was understood, for the one-line description, and `warnings` what a user
    should be warned of.
    """

    chosen: Candidate
    energy_unit: str | None = None
    flux_unit: str | None = None
    band: tuple[float, ...] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    assumed_units: bool = False

    def __post_init__(self) -> None:
        # An astropy unit's text is what a user would have typed.
        self.energy_unit, self.flux_unit = (
            None if unit is None else str(unit) for unit in (self.energy_unit, self.flux_unit)
        )
        self.quantity, self.columns = self.chosen.quantity, self.chosen.layout.columns
        self.kind = kind_of(self.quantity)
        self.is_profile = "angle" in self.kind.options
        self.per_steradian = self.kind.unit != PHOTON_FLUX_UNIT
        self.cells = Cells(self.columns, self.chosen.rows)

    def arrays(self) -> dict[str, Any]:
        """`Measurement`'s arguments. `cells.rows` are then the rows that they hold."""
        limits, empty = limits_of(
            self.cells, bool(self.chosen.layout.sed_type), self.warnings.append
        )
        if empty.any():
            self.warnings.append(f"empty bins are left out ({empty.sum()} of them)")
            self.cells.rows = [
                row for row, gone in zip(self.cells.rows, empty, strict=True) if not gone
            ]
        self.axes = self._axes()
        return self.axes | self._values(limits[~empty])

    def _assume(self, unit: str, option: str) -> str:
        if mention := _OTHER_UNITS[option].search(self.chosen.notes):
            raise InputError(
                f"the file says {mention[0]!r}, but a column has no unit; set it with {option}"
            )
        self.assumed_units = True
        return unit

    def _axes(self) -> dict[str, np.ndarray]:
        found, profile = {}, self.is_profile
        columns = [(i, c) for i, c in enumerate(self.columns) if c.role in AXES]
        if any(str(c.role).startswith("angle") != profile for _, c in columns):
            raise InputError("a surface brightness needs angle columns, and all else energy ones")
        stated = self.energy_unit or next((c.unit for _, c in columns if c.unit), None)
        default = stated or ("deg" if profile else self._assume("GeV", "--energy-unit"))
        self.notes.append(f"{'angles' if profile else 'energies'} in {default.strip('()')}")
        self.notes[-1] += "" if stated else " (assumed)"
        # With a centre and edges, a row may lack either.
        optional = len(columns) == 3 and not profile
        for index, column in columns:
            unit = self.energy_unit or column.unit or default
            self._axis_scale = axis_scale(unit, "deg" if profile else "GeV")
            found[str(column.role)] = self.cells.numbers(index, optional) * self._axis_scale
        if profile:
            return self._profile_axes(found)
        if "e_low" in found:
            centre = np.nan_to_num(found.get("energy", 0.0))
            low, high = np.nan_to_num([found["e_low"], found["e_high"]])
            no_edges = (low == 0) & (high == 0)
            low, high = np.where(no_edges, centre, [low, high])
            refuse_rows(np.minimum(low, high) <= 0, "a bin edge is not above 0")
            centre = np.where(centre == 0, np.sqrt(low * high), centre)
            found = {"energy": centre, "e_low": low, "e_high": high}
        refuse_rows(found["energy"] <= 0, "an energy is zero or negative")
        return found

    def _profile_axes(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        if self.band is None or len(self.band) > 2 or min(self.band) <= 0:
            raise InputError("a profile needs its photon energy or band in GeV: set --band")
        if "angle" not in found:
            found["angle"] = (found["angle_low"] + found["angle_high"]) / 2
        ones = np.ones(len(self.cells.rows))
        if len(self.band) == 2:
            found |= {"e_low": self.band[0] * ones, "e_high": self.band[1] * ones}
        return found | {"energy": np.sqrt(self.band[0] * self.band[-1]) * ones}

    def _wrong_unit(self, unit: str) -> InputError:
        per_sr = self.per_steradian
        example = "m-2 s-1" if self.band and len(self.band) == 2 else "GeV-1 m-2 s-1"
        problem = (
            f"the flux unit {unit!r} is not of the form '{example}{' sr-1' if per_sr else ''}'"
        )
        remedy = "give the true one with --flux-unit"
        if flux_scale(unit, not per_sr):
            problem += f" (it is {'not ' if per_sr else ''}per steradian)"
            particles = "particles, give --quantity all-electrons (or positrons, or electrons)"
            other = "photons, give --quantity gamma-flux" if per_sr else particles
            if self.chosen.guessed and self.band is None:
                remedy = f"if these are {other}; if the unit is wrong, {remedy}"
        return InputError(f"{problem}; {remedy}")

    def _factor(self, column: Column, unit: str | None) -> tuple[Any, str]:
        """What turns a column of values in `unit` into jaxprop's; and that in words."""
        if not self.is_profile and self.kind.unit not in (CHARGED_FLUX_UNIT, PHOTON_FLUX_UNIT):
            return self._plain_factor(unit)
        charged, notes = bool(self.kind.species), f"values in {unit}"
        if unit is None:
            if not charged or self._axis_scale != 1:
                raise InputError("the flux column has no unit; set it with --flux-unit")
            unit = self._assume(f"GeV{(column.weight or 0) - 1:g} m-2 s-1 sr-1", "--flux-unit")
            notes = f"values in {unit} (assumed)"
        if (parsed := flux_scale(unit, self.per_steradian)) is None:
            raise self._wrong_unit(unit)
        scale = parsed[0] if charged else parsed[0] * 1e-4
        weight = parsed[1] if self.band and len(self.band) == 2 else parsed[1] + 1
        per_bin = _PER_BIN.match(column.key)
        if per_bin and self.band is None and weight == {"flux": 1, "eflux": 2}[per_bin[2]]:
            return scale / self._bin_integral(column, weight), f"{notes}, summed over each bin"
        # An X-ray flux in erg is that of a whole band, whatever the column is called.
        is_x_ray = self.axes["energy"].max() < SYNCHROTRON_BELOW and not charged
        if is_x_ray and parsed[1] == 1 and "e_low" in self.axes and column.weight is None:
            per_photon = self._bin_integral(column, 2)
            if self.band:
                per_photon = per_photon / self._bin_integral(column, 1)
            return scale / per_photon, f"{notes}, summed over each band"
        # A unit with no energy in it is that of a flux summed over a bin, not of E × flux.
        if weight == 1:
            raise self._wrong_unit(unit)
        if column.weight not in (None, round(weight, 6)) and not self.flux_unit:
            raise InputError(
                f"the column {column.name!r} and its unit disagree on the power of E; "
                "give the unit of the numbers with --flux-unit"
            )
        if weight:
            has_centres = self.cells.index("energy") is not None
            notes += f", divided by E^{weight:g}{'' if has_centres else ' of the geometric means'}"
        return scale / self.axes["energy"] ** weight, notes

    def _plain_factor(self, unit: str | None) -> tuple[float, str]:
        """`_factor` for a quantity that is no flux, and so carries no weight."""
        if not self.kind.unit:
            # Databases give a ratio the unit of their fluxes.
            return 0.01 if unit == "%" else 1.0, ""
        factor = factor_to(unit or self.kind.unit, self.kind.unit)
        if factor is None:
            raise InputError(
                f"{self.quantity} must be in a unit such as {self.kind.unit}, not {unit!r}"
            )
        return factor, f"values in {unit or f'{self.kind.unit} (assumed)'}"

    def _bin_integral(self, column: Column, weight: float) -> np.ndarray:
        """∫ E^(weight − 1) Φ dE over each bin, for a flux of 1 as the fit compares it."""
        low, high, centre = self.axes.get("e_low"), self.axes.get("e_high"), self.axes["energy"]
        if low is None or high is None or np.any(high <= low):
            raise InputError(
                f"{column.name!r} is summed over bins, so it needs e_min and e_max; if it is E² "
                "times the flux, name it e2dnde"
            )
        if self.kind.species and weight == 1:
            return high - low
        # Within a bin the spectrum is taken as E⁻², as gammapy takes it.
        return centre**2 * (1 / low - 1 / high if weight == 1 else np.log(high / low))

    def _column_factor(self, column: Column, main: Column) -> tuple[Any, str]:
        """A column is in its own unit; with none, it is in that of the `main` one."""
        reference = self.cells.index("reference")
        if reference is not None and column.key.startswith("norm"):
            factor, notes = self._factor(
                self.columns[reference], self.flux_unit or self.columns[reference].unit
            )
            # gammapy leaves a ratio of two units as it is.
            scale = factor_to(column.unit or "1", "1")
            if scale is None:
                raise InputError(f"{column.name!r} must be a pure number, not in {column.unit}")
            return scale * factor * self.cells.numbers(reference), f"norms of reference {notes}"
        if column.unit not in (None, main.unit) and not (self.flux_unit and column.role in ERRORS):
            return self._factor(column, column.unit)
        if column.role == "limit_value" and column.unit is None and column.weight != main.weight:
            raise InputError(f"the column {column.name!r} needs a unit of its own in the header")
        return self._factor(
            column if column.role == "limit_value" and column.unit else main,
            self.flux_unit or main.unit,
        )

    def _values(self, limits: np.ndarray) -> dict[str, Any]:
        indices = [self.cells.index(role) for role in ("value", "limit_value")]
        value_index, limit_index = indices
        main = self.columns[next(index for index in indices if index is not None)]
        factor, notes = self._column_factor(main, main)
        self.notes += [notes] if notes else []
        value = np.full(len(limits), np.nan)
        if value_index is not None:
            optional = limits & (limit_index is not None)
            value = self.cells.numbers(value_index, optional, strip="< ") * factor
        if limit_index is not None:
            own_factor, _ = self._column_factor(self.columns[limit_index], main)
            value = np.where(limits, self.cells.numbers(limit_index, ~limits) * own_factor, value)

        wanted = [i for i, column in enumerate(self.columns) if column.role in (*ERRORS, *BOUNDS)]
        errors = [self._error(index, main, value, limits) for index in wanted]
        arguments, notes = total_errors(errors, limits, self.warnings.append)
        self.notes.append(notes)
        return {"value": value, "upper_limit": limits} | arguments

    def _error(self, index: int, main: Column, value: np.ndarray, limits: np.ndarray) -> Error:
        column = self.columns[index]
        # Another column may make up for a side that is missing, or for the symmetric error.
        may_be_undefined = sum(c.role in ERRORS for c in self.columns) > 1 or column.role in BOUNDS
        numbers = self.cells.numbers(index, limits | may_be_undefined, strip="%±")
        if column.unit == "relative":
            return Error(column, np.abs(numbers * value))
        in_percent = np.char.endswith(self.cells.texts(index), "%") | (column.unit == "%")
        factor, _ = self._column_factor(main if column.unit == "%" else column, main)
        # Beside a fraction in percent, an error in percent is not relative to it.
        numbers = numbers * np.where(in_percent & (main.unit != "%"), value / 100, factor)
        if column.role in BOUNDS:
            numbers = value - numbers if column.role == "bound_low" else numbers - value
            problem = f"the value lies outside {column.name!r}; if that is an error, use --columns"
            refuse_rows((numbers < 0) & ~limits, problem)
            return Error(column._replace(role=str(column.role).replace("bound", "error")), numbers)
        # In flux points an errn must be positive. A whole column of small ones has a sign.
        is_signed = np.all(((numbers < 0) & (-numbers < 10 * np.abs(value))) | limits)
        if column.key.endswith("errn") and not is_signed:
            numbers = np.where((numbers <= 0) & ~limits, np.nan, numbers)
        return Error(column, np.abs(numbers))
