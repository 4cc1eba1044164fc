"""`Component`, the pulsars and the simple backgrounds, and `FluxModel`, which holds them all."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.diagnostics import Diagnostic
from jaxprop.errors import InputError, require_name
from jaxprop.model.features import Feature
from jaxprop.model.model import Model, Source
from jaxprop.observables.galactic import SPECIES
from jaxprop.observables.particles import pulsar_flux
from jaxprop.parameters.declaration import ENERGY, Parameter, Range, parameter
from jaxprop.parameters.naming import canonical, resolve_aliases
from jaxprop.parameters.part import Part, setting
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Entries, Given, Json, Number
from jaxprop.units import CHARGED_FLUX_UNIT

# Results use these names beside the components' own.
_RESERVED = ("pulsar", "total", "pull", "x", "energy", "value", "error", "model", "quantity")
_PIVOT = 10.0  # GeV
_SHARPNESS = 4  # of a break

# Averages an interstellar spectrum over a data set's bins; see `EnergyBins.average`.
Average = Callable[..., Array]


class Flag(NamedTuple):
    """An option of the command line. A `metavar` of "FILE" is for a table of numbers."""

    name: str
    metavar: str
    help: str


class Component(Part):
    """The base class of a contribution to the flux at Earth. A subclass defines `flux`.

    Its fields are declared with `parameter`, and can be fitted under their own names.

    Attributes:
        name: of its curve in figures and tables; the class's name unless set. A component called
            "secondaries" or "primaries" takes the place of that default background.
        species: what it contributes: ("positrons",), ("electrons",) or both.
        needs_solver: whether `flux` is expensive. It is then compiled together with the pulsars'
            flux, and a scan does not minimise over its parameters, except for its `factor`.
        factor: the name of a parameter that only multiplies an expensive `flux`, if there is one.
        uses_medium: whether `flux` may depend on the parameters of the model.

    Example:
        >>> from jaxprop.parts import Component, Range, parameter
        >>> class Flat(Component):
        ...     flat_norm: float = parameter(1.0, within=Range(0), free=True)
        ...
        ...     def flux(self, medium, species, energy, solver):
        ...         return self.flat_norm / energy**3
        >>> jp.Analysis(components=[Flat()]).free[-1]
        'flat_norm'
    """

    name: ClassVar[str]
    species: ClassVar[tuple[str, ...]] = ("positrons",)
    needs_solver: ClassVar[bool] = False
    factor: ClassVar[str | None] = None
    uses_medium: ClassVar[bool] = True
    features: ClassVar[tuple[Feature, ...]] = ()  # what it asks of the solver
    # A component with flags also has its `name` as a config key. The first flag stands for that
    # key, and any other for the constructor's argument of its name.
    flags: ClassVar[tuple[Flag, ...]] = ()
    how_to_add: ClassVar[str] = ""  # for a user who names its parameters in an analysis without it
    # If it stands for distant pulsars: its parameter for the distance at which a catalogue ends.
    starts_at: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "name") or cls.name == cls.__base__.__name__:  # type: ignore[union-attr]
            cls.name = cls.__name__
        if not isinstance(cls.species, tuple) or not set() < set(cls.species) <= set(SPECIES):
            raise InputError(f"the species of {cls.__name__} must be a tuple from {SPECIES}")
        super().__init_subclass__()

    def flux(self, medium: Model, species: str, energy: Array, solver: Solver) -> Array:
        """The local interstellar flux, before solar modulation. Write it with `jax.numpy`.

        Args:
            medium: the `Model` at the current values of the fit, for its diffusion and losses; of
                a population, the shared one.
            species: "positrons" or "electrons", and always one of the class's `species`.
            energy: GeV, shape (energies,).
            solver: that of the analysis.

        Returns:
            GeV⁻¹ m⁻² s⁻¹ sr⁻¹, with the shape of `energy`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define flux")

    @classmethod
    def arguments_from(cls, entry: Json) -> Entries | None:
        """The constructor's arguments that the value of its key or flag means; None for none."""
        return dict(entry)

    def energy_range(self) -> tuple[float, float]:
        """The interstellar energies, in GeV, between which `flux` is defined."""
        return 0.0, math.inf

    def bin_averages(
        self, average: Average, medium: Model, species: Sequence[str], solver: Solver
    ) -> dict[str, Array]:
        """The flux of each of `species`, as a data set's `average` over its bins makes it."""
        return {each: average(partial(self.flux, medium, each, solver=solver)) for each in species}

    def unused_parameters(self) -> dict[str, str]:
        """Those of its parameters that change no flux, each with the reason."""
        return {}

    @property
    def measured_by(self) -> tuple[str, ...]:
        """The species whose data determine its parameters, so that a fit frees them."""
        return self.species

    def beside(self, source: Source) -> Self:
        """Itself, with any value that it leaves to the pulsars of an analysis."""
        return self

    def input_warnings(self, source: Source) -> Iterable[Diagnostic]:
        """Why it may not go with these pulsars."""
        return ()


class Pulsars(Component):
    """One pulsar or a population. Their electron and positron fluxes are equal."""

    name, species, needs_solver = "pulsar", SPECIES, True
    _is_listed = False  # a config describes it under [model]

    source: Source

    def flux(self, medium: Model, species: str, energy: Array, solver: Solver) -> Array:
        return self.source.summed(lambda model: pulsar_flux(model, energy, solver))

    def bin_averages(
        self, average: Average, medium: Model, species: Sequence[str], solver: Solver
    ) -> dict[str, Array]:
        def of_one(model: Model) -> Array:
            return pulsar_average(average, pulsar_flux, model, solver)

        return dict.fromkeys(species, self.source.summed(of_one))


def pulsar_average(
    average: Average, observable: Callable[..., Array], model: Model, solver: Solver
) -> Array:
    """`observable(model, energy, solver)` in each bin, by a rule that stops at its edge."""
    spectrum = partial(observable, model, solver=solver.for_averages())
    return average(spectrum, *solver.edge_at_earth(model) or ())


_FLUX = Range(0, unit=CHARGED_FLUX_UNIT, closed=True)
_norm = partial(parameter, within=Range(0, closed=True), free=True, role="normalisation")
_index = partial(parameter, within=Range(0, 10), bounds=(2.0, 5.0), role="index")
_break = partial(parameter, None, within=ENERGY, bounds=(10.0, 3e3), optional=True, initial=40.0)
# From a cutoff far above the data, χ² has no gradient to follow, so further starts are lower.
_cutoff = partial(parameter, within=ENERGY, starts=(1e4, 2e3))
_secondaries_cutoff = partial(
    _cutoff, None, bounds=(30.0, 1e10), symbol=r"E_{\mathrm{cut},s}", optional=True, initial=1e4
)


class _BrokenPowerLaw(Component):
    """A power law with an optional smooth break and cutoff. Its fields start with `_prefix`."""

    uses_medium = False
    _prefix: ClassVar[str]

    def _values(self, *keys: str) -> list[Number]:
        return [vars(self)[f"{self._prefix}_{key}"] for key in keys]

    def flux(self, medium: Model, species: str, energy: Array, solver: Solver) -> Array:
        norm, index, index_above, e_break, e_cut = self._values(
            "norm", "index", "index_above", "break", "cutoff"
        )

        def bend(energy: Number) -> Array:
            return jax.nn.softplus(_SHARPNESS * jnp.log(energy / e_break)) / _SHARPNESS

        log_shape = -index * jnp.log(energy / _PIVOT)
        if index_above is not None:
            log_shape += (index - index_above) * (bend(energy) - bend(_PIVOT))
        return norm * jnp.exp(log_shape if e_cut is None else log_shape - energy / e_cut)

    def unused_parameters(self) -> dict[str, str]:
        reason = f"there is no break without {self._prefix}_index_above; free it, or set it"
        return {f"{self._prefix}_break": reason} if self._values("index_above")[0] is None else {}


class PowerLawSecondaries(_BrokenPowerLaw):
    """Secondary positrons; docs/joint.md gives the formula."""

    name, _prefix = "secondaries", "background"

    background_norm: Number = _norm(1.6e-2, within=_FLUX, symbol="C_s")
    background_index: Number = _index(3.4, symbol="s", free=True)
    background_cutoff: Number = _secondaries_cutoff()
    background_break: Number = _break(symbol=r"E_{b,s}")
    background_index_above: Number = _index(
        None, symbol="s_2", optional=True, initial="background_index", companion="background_break"
    )


class PrimaryElectrons(_BrokenPowerLaw):
    """All electrons that are not the pulsars', by the same formula."""

    name, species, _prefix = "primaries", ("electrons",), "electron"

    electron_norm: Number = _norm(0.25, within=_FLUX, symbol="C_e")
    electron_index: Number = _index(3.25, symbol="s_e", free=True)
    electron_cutoff: Number = _cutoff(1e9, bounds=(100.0, 1e10), symbol=r"E_{\mathrm{cut},e}")
    electron_break: Number = _break(symbol=r"E_{b,e}")
    electron_index_above: Number = _index(
        None, symbol="s_{e,2}", optional=True, initial="electron_index", companion="electron_break"
    )


class TabulatedSecondaries(Component):
    """Secondary positrons from a table, interpolated in log-log and multiplied by a factor."""

    name, uses_medium = "secondaries", False
    _is_listed = False  # a config gives its table as `background`

    table: Number  # (2, points): energies in GeV, and fluxes
    background_norm: Number = _norm(1.0, symbol="C_s")
    background_cutoff: Number = _secondaries_cutoff()

    def flux(self, medium: Model, species: str, energy: Array, solver: Solver) -> Array:
        log_energy, log_flux = jnp.log(self.table)
        log_shape = jnp.interp(jnp.log(energy), log_energy, log_flux, left=jnp.nan, right=jnp.nan)
        if self.background_cutoff is not None:
            log_shape -= energy / self.background_cutoff
        return self.background_norm * jnp.exp(log_shape)

    def energy_range(self) -> tuple[float, float]:
        return self.table[0, 0], self.table[0, -1]


def backgrounds_from(
    table: np.ndarray | None, given: Sequence[Component] = ()
) -> tuple[Component, ...]:
    """The default backgrounds, with a `table` of secondaries and the `given` components."""
    chosen: dict[str, Component] = {}
    if table is not None:
        chosen["secondaries"] = TabulatedSecondaries(table)
    for each in given:
        if not isinstance(each, Component):
            problem = f"must be instances of parts.Component, not {each!r}"
            raise InputError(f"components {problem}", about="components")
        if each.name in (*chosen, *_RESERVED):
            whose = f"{each.name!r} of {type(each).__name__}"
            raise InputError(f"the name {whose} is taken", about="components")
        chosen[each.name] = each
    defaults = {each.name: each for each in (PowerLawSecondaries(), PrimaryElectrons())}
    return tuple((defaults | chosen).values())


class FluxModel(Part):
    """All components of the flux, and the solver. A `Dataset` predicts its points from this."""

    pulsars: Pulsars
    backgrounds: tuple[Component, ...]
    solver: Solver = setting()

    @property
    def source(self) -> Source:
        return self.pulsars.source

    @property
    def medium(self) -> Model:
        return self.source.shared

    @property
    def components(self) -> tuple[Component, ...]:
        return (self.pulsars, *self.backgrounds)

    @property
    def factors(self) -> dict[str, str]:
        """For each expensive background that can be rescaled, the parameter that does so."""
        expensive = (each for each in self.backgrounds if each.needs_solver)
        return {b.name: b.factor for b in expensive if b.factor and self.solver.traits.is_linear}

    def background_fluxes(self, species: str, energy: Number) -> dict[str, Array]:
        """The interstellar flux of each background that has this species, at `energy` in GeV."""
        require_name("species", species, SPECIES)
        present = [each for each in self.backgrounds if species in each.species]
        return {each.name: each.flux(self.medium, species, energy, self.solver) for each in present}

    def expensive_part(self) -> Self:
        """Without the cheap backgrounds, and with each of the `factors` at 1.

        Analyses that differ only in those then share a solve.
        """
        kept = [each for each in self.backgrounds if each.needs_solver]
        unscaled = (each.replace_fields(dict.fromkeys(self.factors.values(), 1.0)) for each in kept)
        return type(self)(self.pulsars, tuple(unscaled), self.solver)

    def expensive_parameters(self) -> set[str]:
        """Those whose change needs a new solve."""
        return self.expensive_part().parameters().keys() - self.factors.values()

    def background_parameters(self) -> dict[str, Number]:
        return {n: v for each in self.backgrounds for n, v in each.parameters().items()}

    def parameters(self) -> dict[str, Number]:
        return self.source.parameters() | self.background_parameters()

    def background_declarations(self) -> dict[str, Parameter]:
        return {n: d for each in self.backgrounds for n, d in each.declarations().items()}

    def declarations(self) -> dict[str, Parameter]:
        return self.source.declarations() | self.background_declarations()

    def with_values(self, values: Mapping[str, Given]) -> Self:
        """With these parameters changed, in every component that has them."""
        declared = self.background_declarations()
        ours = resolve_aliases({n: v for n, v in values.items() if canonical(n) in declared})
        clashing = self.medium.parameters() if ours else {}
        rest = {n: v for n, v in values.items() if canonical(n) not in ours or n in clashing}
        pulsars = Pulsars(self.source.with_values(rest)) if rest else self.pulsars
        backgrounds = tuple(each.replace_fields(ours) for each in self.backgrounds)
        # A parameter that the model did not have, such as b_inner, may need another solver.
        is_extended = len(jax.tree.leaves(pulsars)) > len(jax.tree.leaves(self.pulsars))
        solver = select_solver(self.solver, pulsars.source) if is_extended else self.solver
        return type(self)(pulsars, backgrounds, solver)

    def add_parameter(self, name: str) -> Self:
        """With a background's optional parameter, and its companion, at their initial values."""
        values, declared = self.background_parameters(), self.background_declarations()
        added = filter(None, (name, declared[name].companion))
        initial: dict[str, Any] = {n: declared[n].initial for n in added if n not in values}
        known = self.medium.parameters() | {"log10_energy": self.medium.log10_energy} | values
        for own, start in initial.items():
            if isinstance(start, str) and start not in known:
                raise InputError(f"{own} needs a model that has {start}", about=name)
        return self.with_values({n: known.get(start, start) for n, start in initial.items()})
