"""`Dataset`: the base class of every kind of data, and the look-up of a kind by its quantity."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from pathlib import PurePath
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprop.components.flux import FluxModel
from jaxprop.datasets.statistic import ChiSquare
from jaxprop.errors import InputError, unknown_name, warn
from jaxprop.model.model import Model
from jaxprop.model.population import Source, pulsar_count, stacked_model
from jaxprop.observables.galactic import SPECIES
from jaxprop.parameters.declaration import Range, Typical, parameter
from jaxprop.parameters.part import Part, host_field
from jaxprop.solvers.solver import Feature, Solver
from jaxprop.typing import Number

if TYPE_CHECKING:
    from jaxprop.datasets.measurement import Measurement

ENERGY_LABEL = "Energy $E$ [GeV]"
# A halo takes about as much memory as a flux at this many energies.
_HALO_ENERGIES = 5000
_DETECTION = 2.0  # σ; a mock point above this is a detection instead of a limit
_ERRORS = ("error", "error_low", "error_high", "error_syst")
_KINDS: dict[str, type["Dataset"]] = {}


class Detector(Part):
    """The nuisance parameters of one measurement.

    Attributes:
        modulation: the force-field potential φ of the Sun at its time, GV.
        energy_scale: the true over the measured energy.
        normalisation: a factor on the model.
    """

    modulation: Number = parameter(
        0.0,
        within=Range(0, unit="GV", closed=True),
        bounds=(0.0, 2.0),
        scale="linear",
        symbol=r"\phi",
        typical=Typical(high=10, if_above="in MV"),
    )
    energy_scale: Number = parameter(
        1.0, within=Range(0), bounds=(0.8, 1.25), scale="linear", symbol="f_E"
    )
    normalisation: Number = parameter(
        1.0, within=Range(0), bounds=(0.5, 2.0), scale="linear", symbol="f_N", role="normalisation"
    )

    def to_interstellar(self, measured: Number) -> tuple[Array, Array]:
        """The interstellar energy behind a measured one (GeV), and the factor on the flux there."""
        true = self.energy_scale * measured
        interstellar = true + self.modulation
        return interstellar, self.energy_scale * (true / interstellar) ** 2

    def to_measured(self, interstellar: Array) -> Array:
        return (interstellar - self.modulation) / self.energy_scale


class ModelTerm(Part):
    """An expensive part of a prediction. Terms of one class and shape share a compilation."""

    # The pulsar that it is about, as an index into a population; None for all of them.
    pulsar_index: Any = dataclasses.field(default=None, kw_only=True)

    def solve(self, source: Any, detector: Detector, solver: Solver) -> Any:
        """The part of the prediction that needs the solver. Write it with `jax.numpy`.

        Args:
            source: the `Model` at the current values of the fit. A kind with `species` gets the
                whole `Population`, if there is one.
            detector: the data set's nuisance parameters.
            solver: that of the analysis, to pass on to an observable.

        Returns:
            One value for each point, in the class's `unit`; or any arrays that `predict` takes.
        """
        raise NotImplementedError(f"{type(self).__name__} must define solve")

    def shared_term(self, detector: Detector) -> "ModelTerm | None":
        """A term that is solved first, and once for all terms of this pulsar that name its class.

        Each of its fields then has the least value that any of them gives.
        """
        return None

    def is_cheap(self, medium: Model) -> bool:
        """Whether it takes far less time to run than to compile."""
        return False

    def evaluate(self, flux_model: FluxModel, detector: Detector, *shared: Any) -> Any:
        """`shared` holds the value of the `shared_term`, if there is one; `solve` gets it too."""
        source: Any = flux_model.source
        if self.pulsar_index is not None:
            source = source.at_row(self.pulsar_index)
        return self.solve(source, detector, flux_model.solver, *shared)

    def cost(self, flux_model: FluxModel) -> int:
        """Its `Solver.cost`. Unless a subclass knows better, that of a halo for each pulsar."""
        pulsars = pulsar_count(flux_model.source) if self.pulsar_index is None else 1
        return pulsars * flux_model.solver.cost(flux_model.medium, _HALO_ENERGIES)


class PlotAxes(NamedTuple):
    """How a data set is drawn: `y_factor` × x^`power` × the value, against x / `x_unit`.

    Args:
        y_label, x_label: of the axes, with their units.
        power, y_factor: the weight of the values, such as 3 for E³Φ, and a change of their unit.
        x_unit: the unit of the x axis, in GeV or degrees.
        x_scale, y_scale: "log" or "linear".
        margin: the factor by which a logarithmic y axis extends below the data.

    Returns:
        What `Dataset.axes` gives.
    """

    y_label: str
    x_label: str = ENERGY_LABEL
    power: float = 0
    x_unit: float = 1.0
    y_factor: float = 1.0
    x_scale: str = "log"
    y_scale: str = "log"
    margin: float = 3.0

    def weight(self, x: np.ndarray) -> np.ndarray:
        return self.y_factor * x**self.power


class PlotPoints(NamedTuple):
    """A data set's points, in its own units."""

    x: np.ndarray
    y: np.ndarray
    errors: np.ndarray  # (2, points): below and above
    is_limit: np.ndarray
    label: str
    bins: np.ndarray | None = None  # (2, points): the edges in x


class Dataset(ModelTerm):
    """The base class of a kind of data. A subclass sets `quantity` and defines `solve`.

    A `Measurement` of that quantity can then be read, fitted, simulated, stored and drawn. The
    analysis converts it to an instance, whose fields are `energy`, `e_low` and `e_high` (GeV, shape
    (points,); the edges equal the centres if there are no bins), and `data`, the measurement
    itself. `solve` and `predict` are compiled, and cannot use `data`; see `fields_from`.

    Attributes:
        quantity: the name of the kind, for `Measurement(quantity=...)`.
        unit: of the values, such as "GeV-1 cm-2 s-1"; "" for a pure number.
        species: the charged particles that it sees at Earth, from all pulsars. It then has the
            analysis's energy range and solar modulation. With none, it is about one pulsar.
        physical_range: of the values.
        options: which of `Measurement`'s "aperture", "psf" and "angle" it takes.
        counts: the particles whose events make the values; two data sets of one experiment that
            count the same get a warning.
        is_proportional: whether `solve` is proportional to the efficiency, which a scan can then
            minimise over.

    Returns:
        A kind of data. Defining the class registers it.

    Example:
        >>> from jaxprop.parts import Dataset
        >>> class HaloSize(Dataset):
        ...     quantity, unit = "halo-size", "deg"
        ...
        ...     def solve(self, source, detector, solver):
        ...         return jp.diffusion_angle(source, self.energy, solver=solver)
        >>> jp.Measurement([2e4], [5.4], [0.6], quantity="halo-size")
        <Measurement data: 1 point of halo-size; 2e+04 to 2e+04 GeV>
    """

    quantity: ClassVar[str]
    unit: ClassVar[str] = ""
    species: ClassVar[tuple[str, ...]] = ()
    physical_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    options: ClassVar[tuple[str, ...]] = ()
    counts: ClassVar[tuple[str, ...]] = ()
    is_proportional: ClassVar[bool] = False
    # Whether its numbers are a `Measurement`; and the median E³Φ that real data have, if known.
    is_tabular: ClassVar[bool] = True
    plausible_level: ClassVar[tuple[float, float] | None] = None
    features: ClassVar[tuple[Feature, ...]] = ()  # what it asks of the solver
    # Whether `at_points` takes any number of points, and is then quicker than in batches.
    draws_whole_curve: ClassVar[bool] = False

    energy: Any = dataclasses.field(default=None, kw_only=True)
    e_low: Any = dataclasses.field(default=None, kw_only=True)
    e_high: Any = dataclasses.field(default=None, kw_only=True)
    statistic: Any = dataclasses.field(default=None, kw_only=True)
    data: Any = host_field()

    def __init_subclass__(cls) -> None:
        if not isinstance(cls.species, tuple) or not set(cls.species) <= set(SPECIES):
            raise InputError(f"the species of {cls.__name__} must be a tuple from {SPECIES}")
        if "quantity" in vars(cls):
            known = _KINDS.get(cls.quantity)
            if known and known.__module__.startswith("jaxprop."):
                raise InputError(f"the quantity {cls.quantity!r} is taken by {known.__name__}")
            _KINDS[cls.quantity] = cls
        super().__init_subclass__()

    # From the measured numbers to an instance.

    @classmethod
    def value_unit(cls, data: "Measurement") -> str:
        return cls.unit

    @classmethod
    def select(cls, data: Any, min_energy: float, max_energy: float | None) -> Any:
        """The points inside the data's own range; else, for charged particles, inside this one."""
        if data.doubt:
            raise InputError(data.doubt)
        shared = (min_energy, max_energy or np.inf) if cls.species else (0.0, np.inf)
        lowest = shared[0] if data.min_energy is None else data.min_energy
        highest = shared[1] if data.max_energy is None else data.max_energy
        low, high = data.energy_bins()
        # The tolerance keeps an edge that a change of units has rounded.
        kept = (low >= lowest * (1 - 1e-9)) & (high <= highest * (1 + 1e-9))
        if not kept.any():
            raise InputError(
                f"{data.source or data.name} has no points from {lowest:g} to {highest:g} GeV",
                about=("min_energy", "max_energy"),
            )
        return data if kept.all() else data.select(kept)

    @classmethod
    def fields_from(cls, data: Any) -> dict[str, Any]:
        """The constructor's arguments. A subclass with further fields adds those."""
        low, high = data.energy_bins()
        statistic = ChiSquare.of(data)
        return {"energy": data.energy, "e_low": low, "e_high": high, "statistic": statistic}

    # The prediction. These can be traced.

    @property
    def terms(self) -> tuple[ModelTerm, ...]:
        """The expensive parts, which are compiled apart from the rest; by default, `solve`."""
        return (self.replace_fields({"statistic": None}),)

    def predict(self, flux_model: FluxModel, detector: Detector, *solved: Any) -> dict[str, Array]:
        """The cheap part of the prediction, such as adding backgrounds.

        Args:
            flux_model: gives `background_fluxes(species, energy)` at the current values.
            detector: the data set's nuisance parameters. Its normalisation is applied afterwards.
            *solved: what `solve` gave.

        Returns:
            The "total", and any components that are to be drawn; each of shape (points,).
        """
        return {"total": solved[0]}

    def normalised(self, prediction: dict[str, Array], factor: Number) -> dict[str, Array]:
        """The prediction with the detector's normalisation."""
        return {name: factor * values for name, values in prediction.items()}

    def at_efficiency(self, solved: Sequence[Any], efficiency: Number) -> list[Any]:
        """For a kind that `is_proportional`: the terms, from those at an efficiency of 1."""
        return [jax.tree.map(lambda values: efficiency * values, solved[0]), *solved[1:]]

    # What an analysis asks of it.

    @property
    def is_limit(self) -> np.ndarray:
        return self.data.upper_limit

    @property
    def energy_span(self) -> tuple[float, float]:
        return self.e_low.min(), self.e_high.max()

    def measured_species(self, others: Sequence["Dataset"]) -> set[str]:
        """The species whose backgrounds it determines, beside `others`; a fit frees those."""
        return set()

    def unused_settings(self, medium: Model) -> dict[str, str]:
        """The parameters and options that do not change its prediction, each with the reason."""
        return {}

    def require_source(self, source: Source) -> None:
        """Refuse pulsars for which it cannot be predicted."""

    def input_warnings(self, source: Source) -> list[str]:
        """Why this model may not suit the data."""
        return []

    def e_max_effect(self, source: Source) -> float:
        """Roughly the fraction by which a far higher `e_max` would change its last point."""
        if not self.species:
            return 0.0
        e_max = np.min(stacked_model(source).e_max)
        # For charged particles, the cooling edge and a steady spectrum both move by E / e_max.
        return self.energy_span[1] / e_max

    def fit_warnings(self, total: np.ndarray, measured: Collection[str]) -> list[str]:
        """What to know about a fit with this prediction, and free backgrounds of these species."""
        if not self.is_limit.any() or self.data.fit_limits:
            return []
        exceeded = np.sum(self.is_limit & (total > self.data.value))
        return [
            f"{self.is_limit.sum()} upper limits of {self.data.label} are not in chi2; the model "
            f"exceeds {exceeded} of them. --upper-limits fits them."
        ]

    def simulate(self, truth: np.ndarray, draws: np.ndarray, error_scale: float) -> Any:
        """Mock data around `truth`, from one standard normal number for each point."""
        return _mock_measurement(self, truth, draws, error_scale)

    def clipped(self, value: np.ndarray, low: Any, high: float) -> np.ndarray:
        """Mock values inside their physical range."""
        if outside := int(np.sum((value < low) | (value > high))):
            values = f"{outside} mock values of {self.data.label}"
            warn(f"{values} are unphysical, and are moved to the bound.")
        return np.clip(value, low, high)

    # Figures and tables.

    @property
    def spectrum_name(self) -> str | None:
        """The spectrum that it samples, if any. Data sets of one spectrum share a panel."""
        return None

    def for_curve(self, x: np.ndarray) -> "Dataset":
        """What draws the curve on this grid, which may extend far beyond its own points."""
        return self

    def curve_grid(self) -> np.ndarray:
        """Where the model's curve is drawn. A value that belongs to a bin has no finer one."""
        if np.any(self.e_high > self.e_low):
            return self.energy
        return np.geomspace(self.energy.min() / 1.5, 1.5 * self.energy.max(), 40)

    @property
    def curve_batch(self) -> int:
        """How many points `at_points` takes, so that the terms keep their shapes."""
        return len(self.energy)

    def at_points(self, x: np.ndarray) -> "Dataset":
        """What predicts the curve at these `curve_batch` points of `curve_grid`."""
        if np.any(self.e_high > self.e_low):
            return self
        return self.replace_fields(dict.fromkeys(["energy", "e_low", "e_high"], x))

    @property
    def title(self) -> str:
        return self.quantity.replace("-", " ").capitalize()

    def axes(self) -> PlotAxes:
        """The labels and scales of its panel in a figure."""
        y_label = f"{self.title} [{self.unit}]" if self.unit else self.title
        return PlotAxes(y_label, y_scale="log" if np.all(self.data.value > 0) else "linear")

    @property
    def point_names(self) -> tuple[str, ...]:
        """If the points are different quantities instead of one along an axis, their names."""
        return ()

    def plot_points(self) -> PlotPoints:
        data = self.data
        errors = np.array(data.error_sides())
        if data.covariance is not None:
            errors = np.tile(np.sqrt(np.diag(data.covariance)), (2, 1))
        x, bins = data.energy, data.energy_bins()
        if data.angle is not None:
            x, bins = data.angle, data.angle_bins()
        return PlotPoints(x, data.value, errors, data.upper_limit, data.label, np.array(bins))

    def plot_band(self) -> np.ndarray | None:
        """A measured band, such as a bow tie: x, and its lower and upper edge; or None."""
        return None


def _mock_measurement(
    dataset: Dataset, truth: np.ndarray, draws: np.ndarray, error_scale: float
) -> Any:
    data = dataset.data
    errors = {k: error_scale * vars(data)[k] for k in _ERRORS if vars(data)[k] is not None}
    covariance = None if data.covariance is None else error_scale**2 * data.covariance
    if covariance is None:
        # A point above the model is compared by its lower error.
        scatter = error_scale * draws * np.where(draws > 0, *data.error_sides())
    else:
        scatter = np.linalg.cholesky(covariance) @ draws
    value, limits = np.where(data.upper_limit, data.value, truth + scatter), data.upper_limit

    if limits.any() and data.confidence_level is None:
        warn(f"The limits of {data.label} state no confidence level, and are kept as they are.")
    if limits.any() and data.confidence_level is not None:
        # Each limit is taken as that of a measurement that found nothing.
        z = NormalDist().inv_cdf(data.confidence_level)
        sigma = error_scale * data.value / z
        measured = truth + draws * sigma
        faint = measured < _DETECTION * sigma
        value = np.where(
            limits, np.where(faint, np.maximum(measured, 0) + z * sigma, measured), value
        )
        errors = {k: np.where(limits, 0.0 if "syst" in k else sigma, v) for k, v in errors.items()}
        if covariance is not None:
            covariance = np.where(limits | limits[:, None], np.diag(sigma**2), covariance)
        limits = limits & faint

    value = dataset.clipped(value, *dataset.physical_range)
    # The file's stem stays, since parameters may be named after it.
    source = None if data.source is None else f"{PurePath(data.source).stem}.mock"
    return data.replace(
        value=value, upper_limit=limits, covariance=covariance, source=source, **errors
    )


def quantities() -> list[str]:
    """Those that a `Measurement` can hold, a user's own included."""
    return [quantity for quantity, kind in _KINDS.items() if kind.is_tabular]


def kind_of(quantity: str) -> type[Dataset]:
    if not isinstance(quantity, str) or quantity not in _KINDS:
        error = unknown_name("quantity", quantity, quantities())
        raise InputError(f"{error}; a kind of your own needs its Dataset class", about=error.about)
    return _KINDS[quantity]


def as_dataset(data: Any) -> Dataset:
    """A `Measurement` or a `HaloSummary`, as an instance of its kind."""
    kind = kind_of(data.quantity)
    return kind(data=data, **kind.fields_from(data))
