"""`HaloSummary`: published values of a halo, each under its name."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxprop.datasets.data import (
    Data,
    checked_level,
    drawn_limits,
    positive_number,
    require_pulsar_name,
)
from jaxprop.datasets.templates import TEMPLATES, WEIGHTINGS
from jaxprop.errors import InputError, require_name
from jaxprop.observables.aperture import Aperture, read_aperture
from jaxprop.observables.checks import checked_scalar
from jaxprop.observables.templates import EXPOSURE_INDEX, PSF
from jaxprop.runtime.console import printable
from jaxprop.typing import AstropyTable, Number
from jaxprop.units import PHOTON_FLUX_UNIT, as_table, from_text, in_unit

# Each value is a field of this name, with this unit.
_UNITS = {"flux": PHOTON_FLUX_UNIT, "index": "", "theta_d": "degrees", "sigma": "degrees"}
_USUAL_LEVEL = 0.95


@dataclass(frozen=True, kw_only=True, repr=False)
class HaloSummary(Data):
    """Published summary values of a halo, each as (value, error) or None.

    The model is measured as the halo was; docs/catalogues.md says how.

    Args:
        pivot: the energy at which the flux and θ_d are given, GeV.
        band: the lowest and highest energy (GeV) of the power law that gave `flux` and `index`.
        flux: at the pivot, GeV⁻¹ cm⁻² s⁻¹.
        index: the photon index.
        theta_d: HAWC's diffusion angle at the pivot, degrees.
        sigma: the width of the Gaussian that was fitted, degrees; LHAASO's r39. It needs `psf`.
        flux_limit, theta_d_limit, sigma_limit: an upper limit, in place of that value.
        confidence_level, fit_limits: of the limits, 0.95 unless given; and whether they enter χ²,
            as they do unless this is False.
        psf, exposure_index: as for `gaussian_fit`; degrees, and a pure number.
        aperture: in which the flux and the index were measured, as for `gamma_flux`.
        template: through which they were measured: "gaussian", "point", "hawc" or "aperture". By
            default, it follows from the first that is given of `aperture`, `sigma`, `theta_d` and,
            for a point, `psf`. With none of them, the flux is that of the whole sky.
        weighting: of the power law: by its "counts", or "log-log" for a line through flux points.
        name, source: of the experiment, and where the values were published.
        pulsar: whose halo it is, among those of a population.

    Example:
        >>> km2a = {"pivot": 5e4, "band": (2.5e4, 1e6), "psf": 0.3, "exposure_index": 1.25}
        >>> jp.HaloSummary(flux=(4.4e-19, 5e-20), sigma_limit=0.4, **km2a)
        <HaloSummary halo: flux 4.4e-19 ± 5e-20, sigma < 0.4 at 50000 GeV>
    """

    pivot: float
    band: tuple[float, float]
    flux: tuple[float, float] | None = None
    index: tuple[float, float] | None = None
    theta_d: tuple[float, float] | None = None
    name: str = "halo"
    source: str | None = None
    pulsar: str | None = None
    aperture: Aperture = None
    sigma: tuple[float, float] | None = None
    flux_limit: float | None = None
    theta_d_limit: float | None = None
    sigma_limit: float | None = None
    confidence_level: float | None = None
    fit_limits: bool | None = None
    psf: float | None = None
    exposure_index: float = 0.0
    template: str | None = None
    weighting: str = "counts"

    quantity, marker = "halo-summary", "pivot"

    def __post_init__(self) -> None:
        fields = vars(self)
        fields["pivot"] = positive_number("pivot", self.pivot, "GeV")
        fields["band"] = self._pair("band", "GeV")
        require_pulsar_name(self.pulsar)
        if not self.labels or self.band[0] >= self.band[1]:
            raise InputError("a summary needs a rising band, and a flux, an index or a size")
        value, error = np.array([self._read(name) for name in self.labels], float).T
        fields.update(value=value, error=error, upper_limit=error == 0)
        fields["energy"] = np.array([self.pivot], float)
        if self.upper_limit.any():
            level = _USUAL_LEVEL if self.confidence_level is None else self.confidence_level
            fields["confidence_level"] = checked_level("confidence_level", level)
            fields["fit_limits"] = self.fit_limits is not False
        self._check_response()

    def _pair(self, name: str, unit: str) -> tuple[float, ...]:
        pair = in_unit(name, vars(self)[name], unit)
        if not isinstance(pair, list | tuple | np.ndarray) or np.size(pair) != 2:
            hint = f"; a limit is {name}_limit" if f"{name}_limit" in vars(self) else ""
            raise InputError(f"{name} must be a pair of numbers, not {pair!r}{hint}", about=name)
        return tuple(positive_number(name, number) for number in pair)

    def _read(self, name: str) -> tuple[float, ...]:
        """One value with its error, which is 0 for a limit. Its field is converted too."""
        fields, limit = vars(self), f"{name}_limit"
        if fields.get(limit) is None:
            fields[name] = self._pair(name, _UNITS[name])
            return fields[name]
        if fields[name] is not None:
            raise InputError(f"give {name} or {limit}, not both", about=limit)
        fields[limit] = positive_number(limit, fields[limit], _UNITS[name])
        return fields[limit], 0.0

    def _check_response(self) -> None:
        fields = vars(self)
        fields["aperture"] = read_aperture(self.aperture)
        exposure = checked_scalar("exposure_index", self.exposure_index, EXPOSURE_INDEX)
        fields["exposure_index"] = float(exposure)
        if self.psf is not None:
            psf = checked_scalar("psf", from_text("psf", self.psf, "deg"), PSF)
            fields["psf"] = positive_number("psf", float(psf))
        require_name("weighting", self.weighting, WEIGHTINGS)
        require_name("template", template := self.measured_through, TEMPLATES)
        if self.aperture is not None and template != "aperture":
            raise InputError(
                f"give an aperture or the template {template}, not both", about="template"
            )
        if "sigma" in self.labels or template in ("gaussian", "point"):
            if self.psf is None:
                needs = "psf, the σ of the instrument's point-spread function in degrees"
                raise InputError(
                    f"a Gaussian or a point needs {needs}", about=("sigma", "template")
                )
            if self.weighting != "counts":
                raise InputError("a Gaussian or a point is fitted to counts", about="weighting")

    @property
    def measured_through(self) -> str:
        """The `template`, as given or as the other fields imply it."""
        signs = {"aperture": self.aperture, "gaussian": self.sigma}
        signs |= {"hawc": self.theta_d or self.theta_d_limit, "point": self.psf}
        implied = (name for name, sign in signs.items() if sign is not None)
        return self.template or next(implied, "aperture")

    def energy_bins(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.band[:1], float), np.array(self.band[1:], float)

    def columns(self) -> dict[str, Number]:
        limits = {"upper_limit": self.upper_limit} if self.upper_limit.any() else {}
        return {"quantity": self.labels} | limits

    def mock(self, truth: np.ndarray, draws: np.ndarray, error_scale: float) -> Self:
        error, limits = error_scale * self.error, self.upper_limit
        value = truth + draws * error
        if self.confidence_level and limits.any():
            drawn, noise, faint = drawn_limits(self, truth, draws, error_scale)
            value, error = np.where(limits, drawn, value), np.where(limits, noise, error)
            limits = limits & faint
        value, changes = self.clipped(value, 1e-6 * error, np.inf), dict[str, Number]()
        for name, *pair, is_limit in zip(self.labels, value, error, limits, strict=True):
            changes[name] = None if is_limit else pair
            if name != "index":
                changes[f"{name}_limit"] = pair[0] if is_limit else None
        # A size that is now detected must not change how the flux is measured.
        return self.replace(source="mock", template=self.measured_through, **changes)

    @property
    def labels(self) -> tuple[str, ...]:
        given = {name for name, value in vars(self).items() if value is not None}
        return tuple(name for name in _UNITS if given & {name, f"{name}_limit"})

    @printable
    def __str__(self) -> str:
        pairs = zip(self.labels, self.upper_limit, strict=True)
        stated = ", ".join(f"{name} (a limit)" if is_limit else name for name, is_limit in pairs)
        return f"{self.name}: the halo's {stated} at {self.pivot:g} GeV"

    @printable
    def __repr__(self) -> str:
        values = zip(self.labels, self.value, self.error, strict=True)
        stated = ", ".join(
            f"{n} {v:.3g} ± {e:.2g}" if e else f"{n} < {v:.3g}" for n, v, e in values
        )
        return f"<HaloSummary {self.name}: {stated} at {self.pivot:g} GeV>"

    def to_table(self) -> AstropyTable:
        """An astropy Table, with one row for each value."""
        columns = self.columns() | {"value": self.value, "error": self.error}
        about = {"name": self.name, "pivot": self.pivot, "band": list(self.band)}
        return as_table(columns | {"unit": [_UNITS[label] for label in self.labels]}, meta=about)
