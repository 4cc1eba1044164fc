"""`Dataset`: the base class of every kind of data."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxprop.components.flux import Component, FluxModel
from jaxprop.datasets.data import Data
from jaxprop.datasets.statistic import ChiSquare
from jaxprop.diagnostics import Diagnostic
from jaxprop.errors import InputError
from jaxprop.model.features import Feature
from jaxprop.model.model import Model, Source
from jaxprop.observables.galactic import SPECIES
from jaxprop.observables.spectrum_end import particles_lost_to_e_max
from jaxprop.parameters.declaration import Range, Typical, parameter
from jaxprop.parameters.part import ON_HOST, STATIC, Part
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Given, Number, PyTree

ENERGY_LABEL = "Energy $E$ [GeV]"
# A halo takes about as much memory as a flux at this many energies.
_HALO_ENERGIES = 5000
UNMASKED = Range(0, 1 + 1e-6)
KINDS: dict[str, type["Dataset"]] = {}


class Detector(Part):
    """The nuisance parameters of one measurement.

    Attributes:
        modulation: the force-field potential φ of the Sun at its time, GV.
        energy_scale: the true over the measured energy.
        normalisation: a factor on the model.
        unmasked_fraction: of the halos' diffuse light, in place of the data set's own; or None.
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
    unmasked_fraction: Number = parameter(
        None,
        within=UNMASKED,
        bounds=(0.01, 1.0),
        scale="linear",
        symbol=r"f_\mathrm{mask}",
        role="normalisation",
        optional=True,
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
    pulsar_index: Number = dataclasses.field(default=None, kw_only=True)

    def solve(self, source: Any, detector: Detector, solver: Solver) -> PyTree:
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

    def ignored_parameters(self, flux_model: FluxModel) -> Collection[str]:
        """Some that do not change it, so that a fit can spare their derivatives."""
        return ()

    def pieces(self, flux_model: FluxModel) -> list[FluxModel]:
        """Models that can be evaluated side by side, for `joined` to put together."""
        return [flux_model]

    def joined(self, values: Sequence[PyTree]) -> PyTree:
        """The value from those of the `pieces`; or likewise a derivative."""
        return values[0]

    def evaluate(self, flux_model: FluxModel, detector: Detector, *shared: PyTree) -> PyTree:
        """`shared` holds the value of the `shared_term`, if there is one; `solve` gets it too."""
        return self.solve(self.source_in(flux_model), detector, flux_model.solver, *shared)

    def source_in(self, flux_model: FluxModel) -> Any:
        """Its one pulsar, or all of them."""
        source, row = flux_model.source, self.pulsar_index
        return source if row is None else source.at_row(row)

    def cost(self, flux_model: FluxModel) -> int:
        """Its `Solver.cost`. Unless a subclass knows better, that of a halo for each pulsar."""
        pulsars = len(flux_model.source.names) if self.pulsar_index is None else 1
        return pulsars * flux_model.solver.cost(flux_model.medium, _HALO_ENERGIES)


class PlotAxes(NamedTuple):
    """How a data set is drawn: `y_factor` × x^`power` × the value, against x / `x_unit`.

    Args:
        y_label, x_label: of the axes, with their units.
        power, y_factor: the weight of the values, such as 3 for E³Φ, and a change of their unit.
        x_unit: the unit of the x axis, in GeV or degrees.
        x_scale, y_scale: "log" or "linear".
        margin: the factor by which a logarithmic y axis extends below the data.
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
        is_proportional: whether `solve` is proportional to the pairs' density. With a linear
            solver, a scan can then minimise over the efficiency.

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
    floors: ClassVar[Mapping[str, float]] = {}  # lower bounds that it widens, by parameter
    # Whether it is about one pulsar. One with no `species` is, unless its class says otherwise.
    is_of_one_pulsar: ClassVar[bool]

    energy: Number = dataclasses.field(default=None, kw_only=True)
    e_low: Number = dataclasses.field(default=None, kw_only=True)
    e_high: Number = dataclasses.field(default=None, kw_only=True)
    statistic: PyTree = dataclasses.field(default=None, kw_only=True)
    # Of the points, if they are different quantities instead of one along an axis.
    point_names: tuple[str, ...] = dataclasses.field(default=(), kw_only=True, metadata=STATIC)
    data: Data = dataclasses.field(default=None, kw_only=True, compare=False, metadata=ON_HOST)  # type: ignore[assignment]

    def __init_subclass__(cls) -> None:
        if not isinstance(cls.species, tuple) or not set(cls.species) <= set(SPECIES):
            raise InputError(f"the species of {cls.__name__} must be a tuple from {SPECIES}")
        sets_species = "species" in vars(cls) or cls.__base__ is Dataset
        if sets_species and "is_of_one_pulsar" not in vars(cls):
            cls.is_of_one_pulsar = not cls.species
        if "quantity" in vars(cls):
            known = KINDS.get(cls.quantity)
            if known and known.__module__.startswith("jaxprop."):
                raise InputError(f"the quantity {cls.quantity!r} is taken by {known.__name__}")
            KINDS[cls.quantity] = cls
        super().__init_subclass__()

    # From the measured numbers to an instance.

    @classmethod
    def value_unit(cls, data: Given) -> str:
        return cls.unit

    @classmethod
    def fields_from(cls, data: Given) -> dict[str, PyTree]:
        """The constructor's arguments. A subclass with further fields adds those."""
        low, high = data.energy_bins()
        statistic = ChiSquare.of(data)
        return {"energy": data.energy, "e_low": low, "e_high": high, "statistic": statistic}

    # The prediction. These can be traced.

    @property
    def terms(self) -> tuple[ModelTerm, ...]:
        """The expensive parts, which are compiled apart from the rest; by default, `solve`."""
        return (self.replace_fields({"statistic": None}),)

    def predict(
        self, flux_model: FluxModel, detector: Detector, *solved: PyTree
    ) -> dict[str, Array]:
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

    def at_efficiency(self, solved: Sequence[PyTree], efficiency: Number) -> list[PyTree]:
        """For a kind that `is_proportional`: the terms, from those at an efficiency of 1."""
        return [jax.tree.map(lambda values: efficiency * values, solved[0]), *solved[1:]]

    # What an analysis asks of it.

    @property
    def energy_span(self) -> tuple[float, float]:
        return self.e_low.min(), self.e_high.max()

    def sees(self, component: Component) -> bool:
        """Whether its prediction depends on this one of the `FluxModel`'s components."""
        return not set(self.species).isdisjoint(component.species)

    @property
    def only_bounds(self) -> np.ndarray:
        """For each point, whether any lower model agrees with it."""
        return self.data.upper_limit

    def require_components(self, flux_model: FluxModel) -> None:
        """Refuse backgrounds that lack one which it needs."""

    def measured_species(self, others: Sequence["Dataset"]) -> set[str]:
        """The species whose backgrounds it determines, beside `others`; a fit frees those."""
        return set()

    def unused_settings(self, medium: Model) -> dict[str, str]:
        """The parameters and options that do not change its prediction, each with the reason."""
        return {}

    def require_predictable(self, source: Source) -> None:
        """Refuse a model for which it has no prediction: at the start, and at the best fit."""

    def input_warnings(self, source: Source) -> Iterable[Diagnostic]:
        """Why this model may not suit the data."""
        return ()

    def fit_warnings(self, measured: Collection[str]) -> Iterable[Diagnostic]:
        """What to know about a fit whose free backgrounds are of these species."""
        return ()

    def e_max_effect(self, source: Source) -> float:
        """Roughly the fraction by which a far higher `e_max` would change its last point."""
        if not self.species:
            return 0.0
        return particles_lost_to_e_max(source.stacked(), self.energy_span[1])

    def simulate(self, truth: np.ndarray, draws: np.ndarray, error_scale: float) -> Data:
        """Mock data around `truth`, from one standard normal number for each point."""
        return self.data.mock(truth, draws, error_scale)

    def axes(self) -> PlotAxes:
        """The labels and scales of its panel in a figure."""
        title = self.quantity.replace("-", " ").capitalize()
        y_label = f"{title} [{self.unit}]" if self.unit else title
        return PlotAxes(y_label, y_scale="log" if np.all(self.data.value > 0) else "linear")
