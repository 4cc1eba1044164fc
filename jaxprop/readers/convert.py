"""Turns a table's cells into numbers in jaxprop's units."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxprop.constants import SYNCHROTRON_BELOW
from jaxprop.datasets.kinds import kind_of
from jaxprop.datasets.measurement import refuse_rows
from jaxprop.errors import InputError
from jaxprop.readers import axes
from jaxprop.readers.cells import Cells, Error, limits_of, total_errors
from jaxprop.readers.columns import ANGLES, BOUNDS, ENERGIES, ERRORS, Column
from jaxprop.readers.selection import Candidate
from jaxprop.typing import Number
from jaxprop.units import (
    CHARGED_FLUX_UNIT,
    PHOTON_FLUX_UNIT,
    factor_to,
    flux_scale,
    is_per_frequency,
)

# Signs, in the text above the rows, that a column with no unit is not in the default one.
_OTHER_UNITS = {
    "--energy-unit": re.compile(r"(?i)(\bin\s+|[\[(:=/]\s*)[kmt]e?v\b|\b[kmt]ev\W{0,3}-1"),
    "--flux-unit": re.compile(r"(?i)\bcm\W{0,3}[2²]|(multiplied|weighted|scaled) by E"),
}
# The names that, with no energy in their unit, mean the number of particles in a bin.
_NUMBER_FLUX = re.compile(r"(ref_|photon[ _]?)?flux(_|$)")


def fraction_scale(unit: str | None) -> float | None:
    """The factor for a ratio in "%" or "1e-2"; None for a unit that is no pure number."""
    return 0.01 if unit in ("%", "percent") else factor_to(unit or "", "1")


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
        self.is_of_photons = self.is_profile or self.kind.unit.startswith(PHOTON_FLUX_UNIT)
        self._sums: dict[float, bool] = {}  # for each power of E, whether the bins are summed over

    def arrays(self) -> dict[str, Any]:
        """`Measurement`'s arguments. `cells.rows` are then the rows that they hold."""
        self.cells = Cells(self.columns, self.chosen.rows)
        roles = {column.role for column in self.columns}
        if roles.isdisjoint(ANGLES) == self.is_profile:
            raise InputError("a surface brightness needs angle columns, and all else energy ones")
        band = self._band(has_energies=not roles.isdisjoint(ENERGIES)) if self.is_profile else None
        limits, empty = limits_of(self.cells, bool(self.chosen.layout.sed_type), self._warn)
        if empty.any():
            self._warn(f"empty bins are left out ({empty.sum()} of them)")
            self.cells.keep(~empty)
        self.axes = self._energies() if band is None else self._rings(band)
        # The energy at which a differential flux holds.
        self._centre = self.axes["energy"] if band is None else band.centre
        values = self._values(limits[~empty])
        if self.cells.placeholders:
            numbers = ", ".join(f"{number:.7g}" for number in sorted(self.cells.placeholders))
            self.notes.append(f"{numbers} taken as missing")
        return self.axes | values

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def _assume(self, unit: str, option: str) -> str:
        if mention := _OTHER_UNITS[option].search(self.chosen.notes):
            raise InputError(
                f"the file says {mention[0]!r}, but a column has no unit; set it with {option}"
            )
        self.assumed_units = True
        return unit

    def _energies(self) -> axes.Axes:
        # For a profile, the user's unit is that of the angles, unless it is an energy's.
        is_of_angles = self.is_profile and factor_to(self.energy_unit or "deg", "deg")
        own_unit = None if is_of_angles else self.energy_unit
        stated = own_unit or axes.stated_unit(self.cells, ENERGIES)
        if not stated and any(c.role in ENERGIES and c.is_frequency for c in self.columns):
            raise InputError("the frequency or wavelength has no unit; set it with --energy-unit")
        self._energy_unit = unit = stated or self._assume("GeV", "--energy-unit")
        self.notes.append(f"energies in {unit.strip('()')}{'' if stated else ' (assumed)'}")
        return axes.energies(self.cells, own_unit, unit, self.is_of_photons, self.notes)

    def _band(self, has_energies: bool) -> axes.Band:
        """A profile's band, from the user and the file. Rows of other bands are dropped."""
        wanted = self.band
        if (wanted is None and not has_energies) or (
            wanted and (len(wanted) > 2 or min(wanted) <= 0)
        ):
            raise InputError("a profile needs its photon energy or band in GeV: set --band")
        if not has_energies and wanted:
            return axes.Band(wanted[0], np.sqrt(wanted[0] * wanted[-1]), wanted[-1])
        band, rows = axes.chosen_band(self._energies(), wanted)
        self.cells.keep(rows)
        if wanted and len(wanted) == 2 and band.low == band.high:
            band = band._replace(low=wanted[0], high=wanted[1])
        elif wanted and len(wanted) == 1:
            band = axes.Band(*[band.centre] * 3)
        self.notes.append(f"its band {str(band).replace(',', ' to ')} GeV")
        return band

    def _rings(self, band: axes.Band) -> axes.Axes:
        has_energies = any(column.role in ENERGIES for column in self.columns)
        is_of_energies = has_energies and not factor_to(self.energy_unit or "deg", "deg")
        own_unit = None if is_of_energies else self.energy_unit
        stated = own_unit or axes.stated_unit(self.cells, ANGLES)
        self.notes.append(f"angles in {stated.strip('()') if stated else 'deg (assumed)'}")
        found = axes.angles(self.cells, own_unit, stated or "deg")
        ones = np.ones(len(self.cells.rows))
        if band.high != band.low:
            found |= {"e_low": band.low * ones, "e_high": band.high * ones}
        return found | {"energy": np.sqrt(band.low * band.high) * ones}

    def _wrong_unit(self, unit: str) -> InputError:
        per_sr = self.per_steradian
        example = "m-2 s-1" if self.is_profile and "e_low" in self.axes else "GeV-1 m-2 s-1"
        problem = (
            f"the flux unit {unit!r} is not of the form '{example}{' sr-1' if per_sr else ''}'"
        )
        remedy = "give the true one with --flux-unit"
        if flux_scale(unit, not per_sr):
            problem += f" (it is {'not ' if per_sr else ''}per steradian)"
            particles = "particles, give --quantity all-electrons (or positrons, or electrons; "
            particles += "for diffuse photons, diffuse-intensity)"
            other = "photons, give --quantity gamma-flux" if per_sr else particles
            if self.chosen.guessed:
                remedy = f"if these are {other}; if the unit is wrong, {remedy}"
        return InputError(f"{problem}; {remedy}")

    def _per_ring(self, column: Column, unit: str) -> np.ndarray:
        """What turns the flux of each whole ring into a surface brightness."""
        if "angle_low" not in self.axes:
            raise InputError(
                f"{unit!r} is not per steradian, so {column.name!r} is taken as the flux of each "
                "ring, which needs the rings' edges as angle_low and angle_high"
            )
        if re.search("bright|intens", column.key) and not self.flux_unit:
            raise InputError(
                f"{column.name!r} is named as a surface brightness, but has the unit of a flux; "
                f"if it is each ring's flux, give --flux-unit '{unit}', and if not, the unit with "
                "its solid angle"
            )
        if any(c.key == "x_min" for c in self.columns):
            widths = self.axes["angle_high"] - self.axes["angle_low"]
            if np.ptp(widths) > 0.02 * widths.max():
                self._warn(
                    "gammapy puts x_min and x_max midway between the rings' centres; check them, "
                    "since these rings differ in width"
                )
        return 1 / axes.solid_angles(self.axes)

    def _factor(self, column: Column, unit: str | None) -> tuple[Number, str]:
        """What turns a column of values in `unit` into jaxprop's; and that in words."""
        if column.factor and not self.flux_unit:
            weighted = f"GeV{(column.weight or 0) - 1:g} m-2 s-1 sr-1"
            plain = unit or (weighted if self.kind.unit == CHARGED_FLUX_UNIT else self.kind.unit)
            raise InputError(
                f"{column.name!r} may be in units of 1e{column.factor}, or multiplied by that; in "
                f"the first case give --flux-unit '1e{column.factor} {plain}', and in the second "
                f"--flux-unit '1e{-column.factor} {plain}'"
            )
        is_flux = self.is_of_photons or self.kind.unit == CHARGED_FLUX_UNIT
        factor, notes = self._flux_factor(column, unit) if is_flux else self._plain_factor(unit)
        scale = self.cells.row_scale()
        if np.ndim(scale):
            notes = ", ".join(filter(None, [notes, "times each row's scale"]))
        return factor * scale, notes

    def _flux_factor(self, column: Column, unit: str | None) -> tuple[Number, str]:
        notes = f"values in {unit}"
        if unit is None:
            if self.is_of_photons or factor_to(self._energy_unit, "GeV") != 1:
                raise InputError("the flux column has no unit; set it with --flux-unit")
            unit = self._assume(f"GeV{(column.weight or 0) - 1:g} m-2 s-1 sr-1", "--flux-unit")
            notes = f"values in {unit} (assumed)"
        is_per_ring = self.is_profile and flux_scale(unit, per_steradian=False) is not None
        if (parsed := flux_scale(unit, self.per_steradian and not is_per_ring)) is None:
            raise self._wrong_unit(unit)
        factor: Number = parsed[0] * (1e-4 if self.is_of_photons else 1)
        weight = round(parsed[1] + 1, 6)
        if is_per_ring:
            factor, notes = factor * self._per_ring(column, unit), f"{notes} for each ring"
        elif self.is_profile and column.unit and flux_scale(column.unit, per_steradian=False):
            self._warn(
                f"it gives each ring's flux in {column.unit}, which is read as {unit}, as asked"
            )
        if column.weight not in (None, weight) and not self.flux_unit:
            raise InputError(
                f"the column {column.name!r} and its unit disagree on the power of E; "
                "give the unit of the numbers with --flux-unit"
            )
        if self._is_summed(column, unit, weight):
            factor = factor / self._bin_integral(weight)
            if not self.is_profile:
                notes += f", summed over each {'bin' if weight == 1 else 'band'}"
            elif weight == 2:
                notes += ", summed over the band"
        else:
            factor = factor / self._centre**weight
            if weight:
                has_centres = self.cells.index("energy") is not None
                notes += (
                    f", divided by E^{weight:g}{'' if has_centres else ' of the geometric means'}"
                )
            if self.is_profile and "e_low" in self.axes:
                notes += ", and integrated over the band as E^-2"
        # A profile with a band holds the number of photons in it.
        if self.is_profile and "e_low" in self.axes:
            factor = factor * self._bin_integral(1)
        return factor, notes

    def _is_summed(self, column: Column, unit: str, weight: float) -> bool:
        """Whether values in a unit of E^weight Φ are sums over bins, ∫ E^(weight − 1) Φ dE."""
        if weight not in (1, 2) or column.weight == weight or is_per_frequency(unit):
            return False
        # An error follows its value.
        if weight not in self._sums or column.is_summed:
            self._sums[weight] = self._is_named_as_sum(column, unit, weight)
        return self._sums[weight]

    def _is_named_as_sum(self, column: Column, unit: str, weight: float) -> bool:
        if ">" in column.key:
            raise InputError(
                f"{column.name!r} is the flux above a threshold, which cannot be fitted"
            )
        low, high = self.axes.get("e_low"), self.axes.get("e_high")
        has_bins = low is not None and high is not None and bool(np.all(high > low))
        if has_bins and (self.is_profile or column.is_summed):
            return True
        if weight == 2:
            if not has_bins and re.match(r"(ref_)?eflux|integra", column.key):
                raise InputError(
                    f"{column.name!r} is summed over bins, so it needs e_min and e_max; if it is "
                    "E^2 times the flux, name it e2dnde with --columns"
                )
            if not has_bins or not self.is_of_photons:
                return False
            # X-ray astronomers quote a band's energy flux, and gamma-ray astronomers E² dN/dE.
            is_x_ray = bool(self.axes["energy"].max() < SYNCHROTRON_BELOW)
            readings = ["E^2 dN/dE (e2dnde)", "the energy flux of each band (eflux)"]
            self._warn(
                f"{column.name!r} is read as {readings[is_x_ray]}, but may be "
                f"{readings[not is_x_ray]}; to choose, give it one of these names, in the header "
                "or with --columns"
            )
            return is_x_ray
        if has_bins and _NUMBER_FLUX.match(column.key):
            return True
        if self.flux_unit and not has_bins and not self.is_profile and not column.is_summed:
            self._warn(f"with no energy in their unit, {unit}, the values are read as E dN/dE")
            return False
        bins = "both ends of its --band" if self.is_profile else "the bins' edges"
        summed = "name it integral_flux with --columns" if has_bins else f"give {bins}"
        raise InputError(
            f"the flux unit {unit!r} has no energy in it; if {column.name!r} is summed over a "
            f"band, {summed}; if it is E times the flux, name it E*flux with --columns; if the "
            "unit is wrong, give the true one with --flux-unit"
        )

    def _plain_factor(self, unit: str | None) -> tuple[float, str]:
        """`_factor` for a quantity that is no flux, and so carries no weight."""
        if not self.kind.unit:
            # Databases give a ratio the unit of their fluxes.
            return fraction_scale(unit) or 1.0, ""
        factor = factor_to(unit or self.kind.unit, self.kind.unit)
        if factor is None:
            raise InputError(
                f"{self.quantity} must be in a unit such as {self.kind.unit}, not {unit!r}"
            )
        return factor, f"values in {unit or f'{self.kind.unit} (assumed)'}"

    def _bin_integral(self, weight: float) -> np.ndarray:
        """∫ E^(weight − 1) Φ dE over each bin, for a flux of 1 as the fit compares it."""
        low, high = self.axes["e_low"], self.axes["e_high"]
        if self.kind.species and weight == 1:
            return high - low
        # Within a bin the spectrum is taken as E⁻², as gammapy takes it.
        return self._centre**2 * (1 / low - 1 / high if weight == 1 else np.log(high / low))

    def _column_factor(self, column: Column, main: Column) -> tuple[Number, str]:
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
        errors = [each for index in wanted for each in self._errors(index, main, value, limits)]
        arguments, notes = total_errors(errors, limits, self._warn)
        self.notes.append(notes)
        return {"value": value, "upper_limit": limits} | arguments

    def _errors(
        self, index: int, main: Column, value: np.ndarray, limits: np.ndarray
    ) -> list[Error]:
        """A column of errors; one in dex has two sides."""
        column = self.columns[index]
        if not column.is_log or column.role in BOUNDS:
            return [self._error(index, main, value, limits)]
        ratio = 10 ** np.abs(self.cells.numbers(index, optional=True, strip="±"))
        sizes = {"low": value * (1 - 1 / ratio), "high": value * (ratio - 1)}
        kind, _, own_side = str(column.role).partition("_")
        return [
            Error(column._replace(role=f"{kind}_{side}"), size)
            for side, size in sizes.items()
            if own_side in ("", side)
        ]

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
