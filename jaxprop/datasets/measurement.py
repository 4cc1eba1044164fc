"""The measured numbers, as users give them and as results store them."""

import dataclasses
from dataclasses import dataclass
from pathlib import PurePath
from typing import Self

import numpy as np

from jaxprop.datasets.data import (
    Data,
    checked_level,
    drawn_limits,
    positive_number,
    require_pulsar_name,
)
from jaxprop.datasets.dataset import UNMASKED, Dataset
from jaxprop.datasets.kinds import kind_of, quantities
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError, counted
from jaxprop.observables.aperture import Aperture, read_aperture
from jaxprop.observables.checks import checked_scalar
from jaxprop.observables.diffuse import Box
from jaxprop.parameters.declaration import Range
from jaxprop.runtime.console import printable
from jaxprop.typing import AstropyTable, Given, Number
from jaxprop.units import as_table, from_text, in_unit

MAX_POINTS = 5000
AXIS_UNITS = dict.fromkeys(["energy", "e_low", "e_high"], "GeV")
AXIS_UNITS |= dict.fromkeys(["angle", "angle_low", "angle_high"], "degrees")
OF_A_REGION = ("longitude", "latitude", "unmasked_fraction")
_MAX_OVERLAP = 0.2  # of a bin; less than this is taken for a misprint
_FURTHER_ERRORS = ("error_low", "error_high", "error_syst")
_PER_ROW: tuple[str, ...] = ("energy", "value", "error", "e_low", "e_high", *_FURTHER_ERRORS)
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
class Measurement(Data):
    """Points with errors. Every array has one entry per point; Quantities are converted.

    Args:
        energy: GeV, shape (points,).
        value, error: GeV⁻¹ m⁻² s⁻¹ sr⁻¹ for charged particles; no unit for a fraction;
            GeV⁻¹ cm⁻² s⁻¹ for a flux of photons; that per sr for diffuse light and a surface
            brightness, or cm⁻² s⁻¹ sr⁻¹ if the latter has a band. `error` is the total.
        e_low, e_high: bin edges, GeV. A charged flux is averaged over them.
        quantity: "positrons", "electrons", "all-electrons", "positron-fraction", "gamma-flux",
            "x-ray-flux" (for radio too), "surface-brightness" or "diffuse-intensity"; or that of
            your own `Dataset`.
        name: of the experiment, for labels and for its nuisance parameters.
        error_low, error_high: the two sides of an asymmetric total error; `error` is their mean.
        error_syst: the systematic part of `error`.
        upper_limit: true where `value` is a limit.
        confidence_level: of the limits, one-sided, such as 0.95.
        fit_limits: whether the limits enter χ²; `Analysis(upper_limits=...)` sets it.
        covariance: the total covariance, which then replaces the errors in χ².
        angle, angle_low, angle_high: a profile's angles and rings, in degrees.
        psf: the σ of a profile's Gaussian point-spread function, in degrees.
        aperture: the radius that a flux of photons was measured in, in degrees; or "whole", as for
            `gamma_flux`. By default it is the whole sky. Below 1 TeV, a fit needs one unless the
            halo is small.
        longitude, latitude: the box of diffuse light, as for `diffuse_intensity`; degrees.
        unmasked_fraction: the share of the halos' light there that the masks left in the data.
        pulsar: whose photons these are, among the pulsars of a population.
        min_energy, max_energy: GeV; the range to fit, in place of the analysis's.
        source, sha256, description: the file, and what the reader understood.
        doubt: why the reader's assumptions look wrong. Fits refuse such data.

    Example:
        >>> jp.Measurement([20.0, 200.0], [1.7e-3, 2.6e-6], [4e-5, 2e-7], name="Mine")
        <Measurement Mine: 2 points of positrons; 20 to 200 GeV>
    """

    energy: np.ndarray
    value: np.ndarray
    error: np.ndarray
    _: dataclasses.KW_ONLY
    e_low: Number = None
    e_high: Number = None
    quantity: str = "positrons"
    name: str = "data"
    error_low: Number = None
    error_high: Number = None
    error_syst: Number = None
    upper_limit: Number = None
    covariance: Number = None
    angle: Number = None
    angle_low: Number = None
    angle_high: Number = None
    psf: float | None = None
    aperture: Aperture = None
    source: str | None = None
    sha256: str | None = None
    description: str | None = None
    doubt: str | None = None
    pulsar: str | None = None
    min_energy: float | None = None
    max_energy: float | None = None
    confidence_level: float | None = None
    fit_limits: bool | None = None
    longitude: Number = None
    latitude: Number = None
    unmasked_fraction: float | None = None

    marker = "value"

    def __post_init__(self) -> None:
        if not self._kind.is_tabular:
            raise InputError(
                f"{self.quantity} is no table of points; use HaloSummary", about="quantity"
            )
        self._convert_quantities()
        size, fields = np.size(self.value), vars(self)
        if not 0 < size <= MAX_POINTS:
            raise InputError(f"a data set needs from 1 to {MAX_POINTS} points, not {size}")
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
        fields["aperture"] = read_aperture(self.aperture)
        if self.psf is not None:
            fields["psf"] = positive_number("psf", from_text("psf", self.psf, "deg"), "degrees")
        for name in ("psf", "aperture", *OF_A_REGION):
            if fields[name] is not None and name not in self._kind.options:
                other = next(q for q in quantities() if name in kind_of(q).options)
                warn(no_effect(name, f"it is for a {other}, not for {self.quantity}"))
        if "longitude" in self._kind.options:
            self._check_region()
        self._check_axes()
        self._check_values()
        self._check_use()
        if self.covariance is not None:
            fields["covariance"] = _checked_covariance(self.covariance, size)

    @property
    def _kind(self) -> type[Dataset]:
        return kind_of(self.quantity)

    def _units(self) -> dict[str, str]:
        value = self._kind.value_unit(self)
        units = dict.fromkeys(["value", "error", "error_low", "error_high", "error_syst"], value)
        return units | AXIS_UNITS | {"covariance": f"{value} {value}".strip()}

    def _convert_quantities(self) -> None:
        fields, units = vars(self), self._units()
        if hasattr(self.value, "unit") and not hasattr(self.error, "unit") and units["error"]:
            warn(f"value has a unit but error has none, so error is taken in {units['error']}.")
        for name, unit in units.items():
            fields[name] = in_unit(name, fields[name], unit)

    def _check_region(self) -> None:
        if self.longitude is None or self.latitude is None:
            raise InputError(
                "diffuse light needs its box on the sky, as in --longitude 15,125 --latitude -5,5",
                about=("longitude", "latitude", "quantity"),
            )
        box = Box.of(*(from_text(n, vars(self)[n], "deg") for n in Box._fields))
        vars(self).update({name: tuple(ends.tolist()) for name, ends in box._asdict().items()})
        if (given := self.unmasked_fraction) is not None:
            fraction = checked_scalar("unmasked_fraction", given, UNMASKED)
            vars(self)["unmasked_fraction"] = float(fraction)

    def _check_axes(self) -> None:
        low, high = self.energy_bins()
        refuse_rows((self.energy <= 0) | (low <= 0), "an energy is zero or negative")
        refuse_rows(high < low, "the bin's upper edge is below its lower edge")
        if ("angle" in self._kind.options) != (self.angle is not None):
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
        axis = "energy" if self.angle is None else "angle"
        refuse_rows(repeats & (low == high), f"this {axis} repeats")
        overlaps = self.overlaps() > _MAX_OVERLAP
        refuse_rows(repeats | overlaps, "this bin overlaps or repeats another")

    def overlaps(self) -> np.ndarray:
        """How far each bin extends into the one before, as a fraction of that one's width."""
        low, high = self.energy_bins() if self.angle is None else self.angle_bins()
        order, fractions = np.argsort(low, kind="stable"), np.zeros(len(low))
        low, high = low[order], high[order]
        # Published edges are rounded, so that 10.32 may be followed by 10.3.
        rounding = np.minimum(5e-3 * high, 0.1 * (high - low))[:-1]
        overlap = high[:-1] - low[1:]
        widths = np.maximum(high - low, 1e-300)[:-1]
        fractions[order[1:]] = np.where(overlap > rounding, overlap / widths, 0)
        return fractions

    def _check_values(self) -> None:
        (low, high), name = self._kind.physical_range, self.quantity.replace("-", " ")
        refuse_rows(self.value < low, f"the value is {f'below {low:g}' if low else 'negative'}")
        refuse_rows(self.value > high, f"a {name} cannot be above {high:g}")
        smallest = np.minimum(self.error, np.minimum(*self.error_sides()))
        refuse_rows((smallest <= 0) & ~self.upper_limit, "the total error is zero or negative")
        if self.error_syst is not None:
            is_excessive = self.error_syst > 1.05 * self.error
            refuse_rows(is_excessive, "the systematic error exceeds the total")

    def _check_use(self) -> None:
        """The fields that say how a fit takes the points."""
        require_pulsar_name(self.pulsar)
        if self.pulsar is not None and not self._kind.is_of_one_pulsar:
            raise InputError(
                f"{self.quantity} come from all pulsars; only a halo names one", about="pulsar"
            )
        for name in ("min_energy", "max_energy"):
            if vars(self)[name] is not None:
                vars(self)[name] = Range(0, unit="GeV", closed=True).checked(name, vars(self)[name])
                if self.angle is not None:
                    raise InputError(f"a profile has one energy or band, and no {name}", about=name)
        if self.confidence_level is not None:
            level = checked_level("confidence_level", self.confidence_level)
            vars(self)["confidence_level"] = level
        if self.fit_limits and self.upper_limit.any():
            if self.confidence_level is None:
                raise InputError(
                    f"{self.source or self.name} states no confidence level for its upper limits; "
                    "give one, as in --upper-limits 0.95",
                    about="upper_limits",
                )
            refuse_rows(self.upper_limit & (self.value <= 0), "an upper limit is zero or negative")

    @printable
    def __str__(self) -> str:
        return self.description or f"{self.name}: {counted(len(self), 'point')} of {self.quantity}"

    @printable
    def __repr__(self) -> str:
        return f"<Measurement {self.name}: {self.outline()}>"

    def outline(self, remark: str = "") -> str:
        """How many points there are, of what and where; `remark` follows the quantity."""
        low, high = self.energy_bins() if self.angle is None else self.angle_bins()
        kind = "point" if np.array_equal(low, high) else "bin"
        span = f"{low.min():.4g} to {high.max():.4g} {'GeV' if self.angle is None else 'degrees'}"
        return f"{counted(len(self), kind)} of {self.quantity}{remark}; {span}"

    def to_table(self) -> AstropyTable:
        """An astropy Table with units, and one row for each point. It leaves out a covariance."""
        columns = {name: vars(self)[name] for name in _PER_ROW if vars(self)[name] is not None}
        about = {"experiment": self.name, "quantity": self.quantity, "pulsar": self.pulsar}
        about |= {name: vars(self)[name] for name in ("confidence_level", "psf", "aperture")}
        about |= {n: str(vars(self)[n]) for n in OF_A_REGION if vars(self)[n] is not None}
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

    def energy_bins(self) -> tuple[np.ndarray, np.ndarray]:
        return (self.energy, self.energy) if self.e_low is None else (self.e_low, self.e_high)

    def angle_bins(self) -> tuple[np.ndarray, np.ndarray]:
        rings = self.angle_low is not None
        return (self.angle_low, self.angle_high) if rings else (self.angle, self.angle)

    def error_sides(self) -> tuple[np.ndarray, np.ndarray]:
        sided = self.error_low is not None
        return (self.error_low, self.error_high) if sided else (self.error, self.error)

    def replace(self, **changes: Given) -> Self:
        """A copy with some fields changed. Changed numbers no longer claim to be those of the file.

        Args:
            **changes: any arguments of `Measurement`. A new `error` drops the other errors.
        """
        if "value" in changes and changes.keys().isdisjoint({"error", "quantity", "e_low"}):
            changes["value"] = in_unit("value", changes["value"], self._kind.value_unit(self))
        if "error" in changes:
            changes = dict.fromkeys([*_FURTHER_ERRORS, "covariance"]) | changes
        if changes.keys() & {*_PER_ROW, "quantity"}:
            changes = dict.fromkeys(["source", "sha256", "description"]) | changes
        return dataclasses.replace(self, **changes)

    def select(self, rows: np.ndarray) -> Self:
        """A copy with some of the points.

        Args:
            rows: their indices, or a boolean mask of shape (points,).
        """
        chosen = {name: vars(self)[name][rows] for name in _PER_ROW if vars(self)[name] is not None}
        if self.covariance is not None:
            chosen["covariance"] = self.covariance[rows][:, rows]
        return dataclasses.replace(self, **chosen)

    def within(self, min_energy: float, max_energy: float | None) -> Self:
        if self.doubt:
            raise InputError(self.doubt)
        shared = (min_energy, max_energy or np.inf) if self._kind.species else (0.0, np.inf)
        lowest = shared[0] if self.min_energy is None else self.min_energy
        highest = shared[1] if self.max_energy is None else self.max_energy
        low, high = self.energy_bins()
        # The tolerance keeps an edge that a change of units has rounded.
        kept = (low >= lowest * (1 - 1e-9)) & (high <= highest * (1 + 1e-9))
        if not kept.any():
            problem = f"has no points from {lowest:g} to {highest:g} GeV"
            raise InputError(
                f"{self.source or self.name} {problem}", about=("min_energy", "max_energy")
            )
        return self if kept.all() else self.select(kept)

    def columns(self) -> dict[str, Number]:
        axes = {name: vars(self)[name] for name in (*AXIS_UNITS, "upper_limit")}
        return {"quantity": [self.quantity] * len(self)} | axes

    def mock(self, truth: np.ndarray, draws: np.ndarray, error_scale: float) -> Self:
        errors = {key: vars(self)[key] for key in ("error", *_FURTHER_ERRORS)}
        errors = {key: error_scale * error for key, error in errors.items() if error is not None}
        covariance = None if self.covariance is None else error_scale**2 * self.covariance
        if covariance is None:
            # A point above the model is compared by its lower error.
            scatter = error_scale * draws * np.where(draws > 0, *self.error_sides())
        else:
            scatter = np.linalg.cholesky(covariance) @ draws
        value, limits = np.where(self.upper_limit, self.value, truth + scatter), self.upper_limit

        if limits.any() and self.confidence_level is None:
            warn(f"The limits of {self.label} state no confidence level, and are kept as they are.")
        if limits.any() and self.confidence_level is not None:
            reported, sigma, faint = drawn_limits(self, truth, draws, error_scale)
            value = np.where(limits, reported, value)
            for key, error in errors.items():
                errors[key] = np.where(limits, 0.0 if "syst" in key else sigma, error)
            if covariance is not None:
                covariance = np.where(limits | limits[:, None], np.diag(sigma**2), covariance)
            limits = limits & faint

        value = self.clipped(value, *self._kind.physical_range)
        # The file's stem stays, since parameters may be named after it.
        source = None if self.source is None else f"{PurePath(self.source).stem}.mock"
        return self.replace(
            value=value, upper_limit=limits, covariance=covariance, source=source, **errors
        )

    def with_correlation(self, length: float) -> Self:
        """A copy whose systematic errors correlate as exp(−Δ² / 2 length²), for points Δ apart.

        Args:
            length: the correlation length, in decades of energy.
        """
        length = positive_number("correlation_length", length)
        if self.error_syst is None or self.angle is not None:
            raise InputError(
                f"{self.name} has no separate systematic errors to correlate in energy"
            )
        apart = np.subtract.outer(np.log10(self.energy), np.log10(self.energy))
        correlation = np.exp(-((apart / length) ** 2) / 2)
        covariance = np.outer(self.error_syst, self.error_syst) * correlation
        np.fill_diagonal(covariance, np.where(self.upper_limit, self.value, self.error) ** 2)
        return self.replace(covariance=covariance)


def _checked_covariance(matrix: Given, size: int) -> np.ndarray:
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
