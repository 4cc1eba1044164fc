"""Measured points, in jaxprop's units."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxprop.data.checks import checked_level, positive_number, require_pulsar_name
from jaxprop.data.files.units import from_text
from jaxprop.data.quantities import CHARGED, PHOTON_FLUXES, QUANTITIES
from jaxprop.data.summary import HaloSummary
from jaxprop.errors import InputError, no_effect, require_name, warn
from jaxprop.model.part import Range
from jaxprop.tables import as_table
from jaxprop.units import CHARGED_FLUX_UNIT, PHOTON_FLUX_UNIT, in_unit

MOST_POINTS = 5000
_MOST_OVERLAP = 0.2  # of a bin; less than this is taken for a misprint
_PER_ROW: tuple[str, ...] = (
    "energy",
    "value",
    "error",
    "e_low",
    "e_high",
    "error_low",
    "error_high",
    "error_syst",
)
_PER_ROW += ("angle", "angle_low", "angle_high", "upper_limit")
_TOTAL_ERRORS = ("error", "error_low", "error_high")


class RowError(InputError):
    """A fault in one row, so that a reader can name the line."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(f"row {row + 1}: {problem}")
        self.row, self.problem = row, problem


def refuse_rows(faulty: np.ndarray, problem: str) -> None:
    if np.any(faulty):
        raise RowError(int(np.argmax(faulty)), problem)


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """Points with errors. Every array has one entry per point; Quantities are converted.

    Attributes:
        energy: GeV.
        value, error: GeV⁻¹ m⁻² s⁻¹ sr⁻¹ for charged particles; no unit for a fraction;
            GeV⁻¹ cm⁻² s⁻¹ for a flux of photons; that per sr for a surface brightness, or
            cm⁻² s⁻¹ sr⁻¹ if `e_low` and `e_high` give its band. `error` is the total.
        e_low, e_high: bin edges, GeV. A charged flux is averaged over them.
        quantity: "positrons", "electrons", "all-electrons", "positron-fraction", "gamma-flux",
            "x-ray-flux" (for radio too) or "surface-brightness".
        error_low, error_high: the two sides of an asymmetric total error; `error` is their mean.
        error_syst: the systematic part of `error`.
        upper_limit: true where `value` is a limit.
        confidence_level: of the limits, one-sided, such as 0.95.
        fit_limits: whether the limits enter χ²; `Analysis(upper_limits=...)` sets it.
        covariance: the total covariance, which then replaces the errors in χ².
        angle, angle_low, angle_high: a profile's angles and rings, in degrees.
        psf: the σ of a profile's Gaussian point-spread function, in degrees.
        aperture: the radius that a flux of photons was measured in, in degrees.
        pulsar: whose photons these are, among the pulsars of a population.
        min_energy, max_energy: GeV; the range to fit, in place of the analysis's.
        source, sha256, description: the file, and what the reader understood.
        doubt: why the reader's assumptions look wrong. Fits refuse such data.
    """

    energy: np.ndarray
    value: np.ndarray
    error: np.ndarray
    _: dataclasses.KW_ONLY
    e_low: Any = None
    e_high: Any = None
    quantity: str = "positrons"
    name: str = "data"
    error_low: Any = None
    error_high: Any = None
    error_syst: Any = None
    upper_limit: Any = None
    covariance: Any = None
    angle: Any = None
    angle_low: Any = None
    angle_high: Any = None
    psf: float | None = None
    aperture: float | None = None
    source: str | None = None
    sha256: str | None = None
    description: str | None = None
    doubt: str | None = None
    pulsar: str | None = None
    min_energy: float | None = None
    max_energy: float | None = None
    confidence_level: float | None = None
    fit_limits: bool | None = None

    def __post_init__(self) -> None:
        require_name("quantity", self.quantity, QUANTITIES)
        self._convert_quantities()
        size, fields = np.size(self.value), vars(self)
        if not 0 < size <= MOST_POINTS:
            raise InputError(f"a data set needs from 1 to {MOST_POINTS} points, not {size}")
        if self.upper_limit is None:
            fields["upper_limit"] = np.zeros(size, bool)
        for name in _PER_ROW:
            if fields[name] is not None:
                fields[name] = np.array(fields[name], bool if name == "upper_limit" else float)
                if fields[name].shape != (size,):
                    raise InputError(f"{name} needs one value for each of the {size} points")
                refuse_rows(~np.isfinite(fields[name]), f"the {name} is NaN or infinite")
        for stem in ("e", "angle", "error"):
            if (fields[f"{stem}_low"] is None) != (fields[f"{stem}_high"] is None):
                raise InputError(f"{stem}_low and {stem}_high must come together")
        for name, quantities in (("psf", ["surface-brightness"]), ("aperture", PHOTON_FLUXES)):
            if fields[name] is not None:
                fields[name] = positive_number(
                    name, from_text(name, fields[name], "deg"), "degrees"
                )
                if self.quantity not in quantities:
                    warn(no_effect(name, f"it is for a {quantities[0]}, not for {self.quantity}"))
        self._check_axes()
        self._check_values()
        self._check_use()
        if self.covariance is not None:
            fields["covariance"] = _checked_covariance(self.covariance, size)

    @property
    def _value_unit(self) -> str:
        if self.quantity == "positron-fraction":
            return ""
        if self.quantity in CHARGED:
            return CHARGED_FLUX_UNIT
        if self.quantity in PHOTON_FLUXES:
            return PHOTON_FLUX_UNIT
        return f"{PHOTON_FLUX_UNIT} sr-1" if self.e_low is None else "cm-2 s-1 sr-1"

    def _units(self) -> dict[str, str]:
        value = self._value_unit
        units = dict.fromkeys(["value", "error", "error_low", "error_high", "error_syst"], value)
        units |= dict.fromkeys(["energy", "e_low", "e_high"], "GeV")
        units |= dict.fromkeys(["angle", "angle_low", "angle_high"], "degrees")
        return units | {"covariance": f"{value} {value}".strip()}

    def _convert_quantities(self) -> None:
        fields, units = vars(self), self._units()
        if hasattr(self.value, "unit") and not hasattr(self.error, "unit") and units["error"]:
            warn(f"value has a unit but error has none, so error is taken in {units['error']}.")
        for name, unit in units.items():
            fields[name] = in_unit(name, fields[name], unit)

    def _check_axes(self) -> None:
        low, high = self.energy_bins()
        refuse_rows((self.energy <= 0) | (low <= 0), "an energy is zero or negative")
        refuse_rows(high < low, "the bin's upper edge is below its lower edge")
        if (self.quantity == "surface-brightness") != (self.angle is not None):
            raise InputError("a surface brightness needs angles, and no other quantity takes them")
        centre = self.energy
        if self.angle is not None:
            if np.ptp(low) or np.ptp(high):
                raise InputError("all points of a profile need the same energy or band")
            centre, (low, high) = self.angle, self.angle_bins()
            refuse_rows((low < 0) | (high <= 0) | (high > 180), "an angle is outside 0 to 180°")
            refuse_rows(high < low, "the ring's outer edge is below its inner edge")
        refuse_rows((centre < 0.99 * low) | (centre > 1.01 * high), "the centre is outside its bin")
        order = np.argsort(low, kind="stable")
        repeats = np.zeros(len(low), bool)
        repeats[order[1:]] = np.diff(low[order]) == 0
        refuse_rows(
            repeats & (low == high), f"this {'energy' if self.angle is None else 'angle'} repeats"
        )
        refuse_rows(
            repeats | (self.overlaps() > _MOST_OVERLAP), "this bin overlaps or repeats another"
        )

    def overlaps(self) -> np.ndarray:
        """How far each bin reaches into the one before, as a share of that one's width."""
        low, high = self.energy_bins() if self.angle is None else self.angle_bins()
        order, shares = np.argsort(low, kind="stable"), np.zeros(len(low))
        low, high = low[order], high[order]
        # Published edges are rounded, so that 10.32 may be followed by 10.3.
        rounding = np.minimum(5e-3 * high, 0.1 * (high - low))[:-1]
        reach = high[:-1] - low[1:]
        shares[order[1:]] = np.where(
            reach > rounding, reach / np.maximum(high - low, 1e-300)[:-1], 0
        )
        return shares

    def _check_values(self) -> None:
        if self.quantity in CHARGED:
            refuse_rows(self.value < 0, "the value is negative")
        if self.quantity == "positron-fraction":
            refuse_rows(self.value > 1, "a positron fraction cannot be above 1")
        smallest = np.minimum(self.error, np.minimum(*self.error_sides()))
        refuse_rows((smallest <= 0) & ~self.upper_limit, "the total error is zero or negative")
        if self.error_syst is not None:
            refuse_rows(
                self.error_syst > 1.05 * self.error, "the systematic error exceeds the total"
            )

    def _check_use(self) -> None:
        """The fields that say how a fit takes the points."""
        require_pulsar_name(self.pulsar)
        if self.pulsar is not None and self.quantity in CHARGED:
            raise InputError(
                f"{self.quantity} come from all pulsars; only photons name one", about="pulsar"
            )
        for name in ("min_energy", "max_energy"):
            if vars(self)[name] is not None:
                vars(self)[name] = Range(0, unit="GeV", closed=True).checked(name, vars(self)[name])
                if self.angle is not None:
                    raise InputError(f"a profile has one energy or band, and no {name}", about=name)
        if self.confidence_level is not None:
            vars(self)["confidence_level"] = checked_level(
                "confidence_level", self.confidence_level
            )
        if self.fit_limits and self.upper_limit.any():
            if self.confidence_level is None:
                raise InputError(
                    f"{self.source or self.name} states no confidence level for its upper limits; "
                    "give one, as in --upper-limits 0.95",
                    about="upper_limits",
                )
            refuse_rows(self.upper_limit & (self.value <= 0), "an upper limit is zero or negative")

    def __len__(self) -> int:
        return len(self.value)

    def __str__(self) -> str:
        return self.description or f"{self.name}: {len(self)} points of {self.quantity}"

    def __repr__(self) -> str:
        return f"<Measurement {self.name}: {self.outline()}>"

    def outline(self, remark: str = "") -> str:
        """How many points there are, of what and where; `remark` follows the quantity."""
        low, high = self.energy_bins() if self.angle is None else self.angle_bins()
        kind = "points" if np.array_equal(low, high) else "bins"
        span = f"{low.min():.4g} to {high.max():.4g} {'GeV' if self.angle is None else 'degrees'}"
        return f"{len(self)} {kind} of {self.quantity}{remark}; {span}"

    def to_table(self) -> Any:
        """An astropy Table with units, and one row for each point. It leaves out a covariance."""
        columns = {name: vars(self)[name] for name in _PER_ROW if vars(self)[name] is not None}
        about = {"experiment": self.name, "quantity": self.quantity, "pulsar": self.pulsar}
        about |= {name: vars(self)[name] for name in ("confidence_level", "psf", "aperture")}
        units = self._units()
        if self.error_syst is not None:  # so that `read_data` takes `error` as the total
            renamed = {n: n.replace("error", "error_total") for n in _TOTAL_ERRORS}
            columns = {renamed.get(name, name): column for name, column in columns.items()}
            units |= dict.fromkeys(renamed.values(), units["error"])
        return as_table(columns, units, about)

    @property
    def label(self) -> str:
        """The name with the quantity, since one experiment may measure several."""
        return f"{self.name} {self.quantity}"

    @property
    def fitted_points(self) -> int:
        """How many points enter χ²: the upper limits do only with `fit_limits`."""
        return len(self) if self.fit_limits else int(np.sum(~self.upper_limit))

    def energy_bins(self) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper edges; both are the centre where there are no bins."""
        return (self.energy, self.energy) if self.e_low is None else (self.e_low, self.e_high)

    def angle_bins(self) -> tuple[np.ndarray, np.ndarray]:
        rings = self.angle_low is not None
        return (self.angle_low, self.angle_high) if rings else (self.angle, self.angle)

    def error_sides(self) -> tuple[np.ndarray, np.ndarray]:
        sided = self.error_low is not None
        return (self.error_low, self.error_high) if sided else (self.error, self.error)

    def replace(self, **changes: Any) -> Self:
        """A copy with other fields. Changed numbers no longer claim to be the file's."""
        if "value" in changes and changes.keys().isdisjoint({"error", "quantity", "e_low"}):
            changes["value"] = in_unit("value", changes["value"], self._value_unit)
        if "error" in changes:
            changes = (
                dict.fromkeys(["error_low", "error_high", "error_syst", "covariance"]) | changes
            )
        if changes.keys() & {*_PER_ROW, "quantity"}:
            changes = dict.fromkeys(["source", "sha256", "description"]) | changes
        return dataclasses.replace(self, **changes)

    def select(self, rows: np.ndarray) -> Self:
        """The points at these indices, or where this mask is true."""
        chosen = {name: vars(self)[name][rows] for name in _PER_ROW if vars(self)[name] is not None}
        if self.covariance is not None:
            chosen["covariance"] = self.covariance[rows][:, rows]
        return dataclasses.replace(self, **chosen)

    def with_correlation(self, length: float) -> Self:
        """Correlate systematic errors as exp(−Δ² / 2 `length`²); Δ is in decades of energy."""
        length = positive_number("correlation_length", length)
        if self.error_syst is None or self.angle is not None:
            raise InputError(
                f"{self.name} has no separate systematic errors to correlate in energy"
            )
        apart = np.subtract.outer(np.log10(self.energy), np.log10(self.energy))
        covariance = np.outer(self.error_syst, self.error_syst) * np.exp(
            -((apart / length) ** 2) / 2
        )
        np.fill_diagonal(covariance, np.where(self.upper_limit, self.value, self.error) ** 2)
        return self.replace(covariance=covariance)


def _checked_covariance(matrix: Any, size: int) -> np.ndarray:
    matrix = np.array(matrix, float)
    if matrix.shape != (size, size):
        raise InputError(f"the covariance must be {size} × {size}, not of shape {matrix.shape}")
    if not np.all(np.isfinite(matrix)) or np.any(np.diag(matrix) <= 0):
        raise InputError("the covariance must be finite, with a positive diagonal")
    scale = np.sqrt(np.diag(matrix))
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError("the covariance is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise InputError("the covariance is not positive definite; does it hold the stat errors?")
    return matrix


DataSet = Measurement | HaloSummary
