"""A least-squares problem as one pytree, so that new data or values need no recompilation."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.analysis.parameters import ParameterTable
from jaxprop.components.flux import Component, FluxModel, Pulsars, backgrounds_from
from jaxprop.components.kinds import require_component
from jaxprop.datasets.dataset import Dataset, Detector, ModelTerm
from jaxprop.datasets.identity import rows_named
from jaxprop.datasets.statistic import ChiSquare
from jaxprop.errors import InputError, errors_about, require_name
from jaxprop.model.astrometry import ASTROMETRY, GALACTIC_NAMES
from jaxprop.model.model import (
    ENERGY_OR_EDOT,
    PART_KINDS,
    Source,
    names_to_replace,
    require_parameter,
)
from jaxprop.observables.checks import checked_source
from jaxprop.parameters import naming
from jaxprop.parameters.declaration import Parameter, is_traced, numpy_for
from jaxprop.parameters.naming import Key
from jaxprop.parameters.part import STATIC, Part, setting
from jaxprop.runtime.compilation import transformable
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Given, Number, PyTree

# The detector parameters that all charged-particle data share, unless they have their own.
SHARED_NUISANCES = {"modulation": 0.6, "energy_scale": 1.0}
_OF_A_DETECTOR = Detector().declarations()
# Limits alone are fitted best by no signal, which this efficiency stands for.
_NO_SIGNAL = 1e-8
# Data feel the end of the spectrum if a far higher one would raise a point by this fraction.
_FELT = 0.05

# For each data set, the value of each of its terms.
Solved = Sequence[Sequence[PyTree]]


def is_of_a_data_set(name: str) -> bool:
    """Whether a name is like "DAMPE.energy_scale"."""
    owner, field = Key.of(name)
    return bool(owner) and field in _OF_A_DETECTOR


def nuisance_names(backgrounds: Iterable[Component] = ()) -> list[str]:
    """The shared parameters that are not the pulsars', with those of the default backgrounds."""
    present = (*backgrounds_from(None), *backgrounds)
    return [*SHARED_NUISANCES, *(name for each in present for name in each.declarations())]


def is_nuisance(name: str, backgrounds: Iterable[Component] = ()) -> bool:
    """Whether a parameter belongs to a background or a detector, and not to a pulsar."""
    return naming.canonical(name) in nuisance_names(backgrounds) or is_of_a_data_set(name)


def require_pulsars_name(name: str, source: Source, backgrounds: Sequence[Component]) -> None:
    """Refuse a name that is no nuisance parameter, and that no pulsar can have either."""
    examples = {"normalisation": "DAMPE", "unmasked_fraction": "lhaaso-diffuse-inner"}
    if name in examples:
        raise InputError(f"name the data set, as in {examples[name]}.{name}", about=name)
    require_component(name, source, backgrounds)
    of_pulsar = [n for n in names_to_replace(source.shared, {"edot": None}) if n not in PART_KINDS]
    owner, field = Key.of(name)
    if field not in of_pulsar:
        of_owner = [naming.join_name(owner, each) for each in _OF_A_DETECTOR if owner]
        valid = [*source.parameters(), *of_pulsar, *nuisance_names(backgrounds), *of_owner]
        require_parameter(name, valid)


class Prior(Part):
    """A Gaussian with a width on each side. It counts as a further point in χ²."""

    centre: Number
    below: Number
    above: Number
    name: str = setting()
    of_power: bool = setting(False)  # whether it is on 10^value

    @classmethod
    def of(cls, given_name: str, numbers: Sequence[float]) -> Self:
        """From (mean, sigma) or (mean, below, above), for a parameter or its alias."""
        mean, below, above = numbers[0], numbers[1], numbers[-1]
        if not naming.is_alias(given_name):
            return cls(mean, below, above, given_name)
        # In units of the mean, since 10^value may overflow float32.
        name = naming.canonical(given_name)
        return cls(np.log10(mean), below / mean, above / mean, name, of_power=True)

    def residual(self, value: Number) -> Array:
        offset = value - self.centre
        if self.of_power:
            offset = jnp.expm1(np.log(10) * offset)
        return offset / jnp.where(offset < 0, self.below, self.above)

    def log_jacobian(self, value: Number) -> Number:
        """What turns a density in 10^value into one in the value, up to a constant."""
        return np.log(10) * (value - self.centre) if self.of_power else 0.0


class Detectors(Part):
    """The values of the detector parameters: the shared ones, and data sets' own."""

    values: dict[str, Number] = dataclasses.field(default_factory=SHARED_NUISANCES.copy)
    rows: tuple[tuple[str, tuple[int, ...]], ...] = setting(())  # the data sets of each own one

    def declarations(self) -> dict[str, Parameter]:
        return {name: _OF_A_DETECTOR[Key.of(name).field] for name in self.values}

    def own_names(self, row: int) -> dict[str, str]:
        """For each field of `Detector` that this data set owns, the parameter's full name."""
        return {Key.of(name).field: name for name, rows in self.rows if row in rows}

    def add_parameter(self, name: str, datasets: Sequence[Dataset]) -> Self:
        """With a data set's own parameter, at the value that it has had so far."""
        owner, field = Key.of(name)
        with errors_about(name):
            rows = rows_named(owner, [dataset.data for dataset in datasets])
        for row in rows:
            if rival := self.own_names(row).get(field):
                both = f"{rival} and {name} both belong to {datasets[row].data.label}"
                raise InputError(f"{both}; use one name for it", about=name)
            if field == "modulation" and not datasets[row].species:
                raise InputError(f"{name}: the Sun does not modulate photons", about=name)
            if _OF_A_DETECTOR[field].optional and field not in datasets[row].options:
                raise InputError(f"{datasets[row].data.label} has no {field}", about=name)
        shared = self.values if datasets[rows[0]].species else {}
        value = (Detector().parameters() | shared).get(field)
        value = getattr(datasets[rows[0]], field) if value is None else value
        return type(self)(self.values | {name: value}, tuple(sorted((*self.rows, (name, rows)))))

    def with_values(self, values: Mapping[str, Number]) -> Self:
        """With those of `values` that it holds."""
        declared = self.declarations()
        changed = {n: declared[n].within.checked(n, v) for n, v in values.items() if n in declared}
        return type(self)(self.values | changed, self.rows) if changed else self


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """The model, its data and its priors. `at` and the methods after it can be traced."""

    flux_model: FluxModel
    datasets: tuple[Dataset, ...]
    # Each data set's `pulsar_index`, which compiled code could not compare.
    pulsar_rows: tuple[int | None, ...] = dataclasses.field(metadata=STATIC)
    detectors: Detectors = dataclasses.field(default_factory=Detectors)
    priors: tuple[Prior, ...] = ()

    @property
    def source(self) -> Source:
        return self.flux_model.source

    @property
    def solver(self) -> Solver:
        return self.flux_model.solver

    def with_solver(self, solver: Solver) -> Self:
        return replace(self, flux_model=self.flux_model.replace_fields({"solver": solver}))

    def with_resting(self, varied: Iterable[str]) -> Self:
        """As `Source.with_resting`."""
        pulsars = Pulsars(self.source.with_resting(varied))
        return replace(self, flux_model=self.flux_model.replace_fields({"pulsars": pulsars}))

    def nuisances(self) -> dict[str, Number]:
        return self.flux_model.background_parameters() | self.detectors.values

    def parameters(self) -> dict[str, Number]:
        return self.source.parameters() | self.nuisances()

    def declarations(self) -> dict[str, Parameter]:
        declared = self.flux_model.declarations() | self.detectors.declarations()
        if not self.solver.traits.is_linear:
            for name in naming.with_field(declared, "efficiency"):
                declared[name] = replace(declared[name], role=None)  # nothing may rescale by it
        return declared

    def unit_of(self, name: str) -> str:
        """The unit in which a user gives a value under this name."""
        declared = self.flux_model.medium.declarations() | self.flux_model.background_declarations()
        own = declared.get(name) or declared.get(naming.key_of(name).field)
        return naming.range_of(name, own).unit

    @property
    def has_only_limits(self) -> bool:
        """Whether χ² is made of upper limits alone."""
        are_limits = all(dataset.only_bounds.all() for dataset in self.datasets)
        return are_limits and any(dataset.data.fitted_points for dataset in self.datasets)

    @property
    def points(self) -> int:
        """How many data points enter χ²."""
        return sum(dataset.data.fitted_points for dataset in self.datasets)

    def charged_edges(self) -> np.ndarray:
        """The lowest and highest energy of each data set of charged particles, in GeV."""
        return np.ravel([dataset.energy_span for dataset in self.datasets if dataset.species])

    def with_choices(self, choices: ParameterTable) -> tuple[Self, ParameterTable]:
        """With the table's values and priors; and that table, completed."""
        problem = self.with_given(choices.values)
        checked_source(problem.source, populations=True)
        for name, value in problem.nuisances().items():
            if np.ndim(value):
                raise InputError(f"{name} must be one number", about=name)
        named = {"fix": list(map(str, map(naming.key_of, choices.held_as_they_are())))}
        rows = [row for row in choices.rows.values() if row.free is not False]
        for section, column in (("free", "free"), ("priors", "prior"), ("bounds", "bounds")):
            named[section] = [row.names[column] for row in rows if column in row.names]
        for section, names in named.items():
            with errors_about(section=section):
                problem = reduce(type(self).add_parameter, names, problem)
        problem, table = problem._with_free_end(choices) or (problem, problem._completed(choices))
        priors = tuple(Prior.of(*prior) for prior in table.priors.items())
        return replace(problem, priors=priors or self.priors), table

    def _completed(self, choices: ParameterTable, *also_free: str) -> ParameterTable:
        values, usual = self.parameters(), [*self._usually_free(), *also_free]
        bounded = naming.with_field(values, "efficiency") if self.has_only_limits else []
        floors = dict.fromkeys(bounded, _NO_SIGNAL)
        for field, floor in (item for each in self.datasets for item in each.floors.items()):
            floors |= dict.fromkeys(naming.with_field(values, field), floor)
        return choices.completed(values, self.declarations(), usual, floors)

    def data_near_e_max(self) -> list[str]:
        """The labels of the data sets that depend on an end of the spectrum that nobody chose."""
        source, shared = self.source, self.source.shared
        if is_traced(source) or shared.has_own_e_max or shared.spectrum.has_cutoff:
            return []
        owners = [Key.of(name).owner for name in naming.with_field(source.parameters(), "e_max")]
        if "" not in owners:
            return []
        rows = zip(self.datasets, self.pulsar_rows, strict=True)
        shares = [each for each, row in rows if row is None or source.names[row] not in owners]
        shares = [
            each for each in shares if "e_max" not in each.ignored_parameters(self.flux_model)
        ]
        return [each.data.label for each in shares if each.e_max_effect(source) > _FELT]

    def _with_free_end(self, choices: ParameterTable) -> tuple[Self, ParameterTable] | None:
        """If the data feel `e_max` and can measure it: with that free, and the completed table."""
        if self.has_only_limits or not choices.is_open("e_max") or not self.data_near_e_max():
            return None
        problem = self.add_parameter("e_max")
        table = problem._completed(choices, "e_max")
        return (problem, table) if self.points + len(table.priors) >= len(table.free) else None

    def _usually_free(self) -> list[str]:
        """The pulsar's usual parameters, and those of each background that the data measure."""
        medium, datasets = self.flux_model.medium, self.datasets
        pulsars, *backgrounds = self.flux_model.components
        sees_pulsars = any(each.is_of_one_pulsar or each.sees(pulsars) for each in datasets)
        if self.has_only_limits:
            # They measure nothing, and bound an efficiency.
            bounded = (b.factor for b in backgrounds if any(each.sees(b) for each in datasets))
            return ["efficiency"] if sees_pulsars else list(filter(None, bounded))
        has_zone = "r_star" not in medium.diffusion.unused_parameters
        names = [name for name in medium.usually_free() if name != "r_star" or has_zone]
        measured = {species for each in datasets for species in each.measured_species(datasets)}
        seen = (b for b in backgrounds if not measured.isdisjoint(b.measured_by))
        return names + [name for background in seen for name in background.usually_free()]

    def add_parameter(self, name: str) -> Self:
        """Make `name` one of `parameters`, at its present value, so that it can be held or freed.

        That gives one pulsar or one data set its own copy of a shared parameter; or gives a
        background its break; or holds edot in place of the energy, or the reverse; or ends
        a value's dependence on the astrometry or on a cutoff.
        """
        if naming.with_field([name], *ASTROMETRY, *GALACTIC_NAMES):
            role = "only places maps on the sky, and gives the latitude or the velocity"
            raise InputError(f"{name} {role}; free or fix those instead", about=name)
        problem, own = self._with_nuisance(name), naming.canonical(name)
        known = problem.parameters()
        if own in known and own in ("e_max", *problem.source.derived_names()):
            return problem.at({own: known[own]})
        if own in known or f"{own}_0" in known:
            return problem
        if naming.is_formula_input(own):
            raise InputError(f"{name} only serves to give edot; name edot here", about=name)
        with errors_about(name):
            return self.at({own: self._present_value(own)})

    def _with_nuisance(self, name: str) -> Self:
        """Check a user's `name`, and add it if it is a nuisance parameter that is not there yet."""
        if name in self.detectors.values:
            return self
        if is_of_a_data_set(name):
            return replace(self, detectors=self.detectors.add_parameter(name, self.datasets))
        if naming.canonical(name) in self.flux_model.background_declarations():
            return replace(self, flux_model=self.flux_model.add_parameter(naming.canonical(name)))
        for default, used in zip(backgrounds_from(None), self.flux_model.backgrounds, strict=False):
            if name in default.declarations():
                kind = f"the {used.name} here are {type(used).__name__}"
                raise InputError(f"{kind}, with no {name}", about=name)
        require_pulsars_name(name, self.source, self.flux_model.backgrounds)
        return self

    def _present_value(self, name: str) -> Number:
        (owner, field), shared = Key.of(name), self.flux_model.medium
        if field == "log10_edot" and not shared.history.defines_edot:
            raise InputError("a burst has no edot without a stated tau0; give both their values")
        if field in ENERGY_OR_EDOT:
            with suppress(KeyError):
                return self.source.implied(name)
            return shared.implied(field)  # `at` refuses it, and says why
        initial = {n: d.initial for n, d in shared.declarations().items() if d.initial is not None}
        values = initial | shared.parameters()
        require_name("parameter", field, values)
        if isinstance(start := values[field], str):  # another parameter, of the same pulsar
            return self.source.parameters().get(naming.join_name(owner, start), values[start])
        return start

    def with_given(self, values: Mapping[str, Given]) -> Self:
        """`at`, for names that came from a user."""
        known = self.parameters() if values else {}
        new = [name for name in values if name not in known]
        return reduce(type(self)._with_nuisance, new, self).at(values)

    def at(self, values: Mapping[str, Number]) -> Self:
        """The problem with these parameters changed."""
        rest = {name: value for name, value in values.items() if name not in self.detectors.values}
        flux_model = self.flux_model.with_values(rest)
        return replace(self, flux_model=flux_model, detectors=self.detectors.with_values(values))

    def detector_names(self, row: int) -> dict[str, str]:
        """For each field of one data set's `Detector` that a parameter sets, that parameter."""
        shared = {name: name for name in SHARED_NUISANCES if self.datasets[row].species}
        return shared | self.detectors.own_names(row)

    def detector(self, row: int) -> Detector:
        values = self.detectors.values
        return Detector(**{field: values[name] for field, name in self.detector_names(row).items()})

    def cost(self) -> int:
        """`Solver.cost` of all terms."""
        return sum(term.cost(self.flux_model) for each in self.datasets for term in each.terms)

    def solve(self, further: Sequence[tuple[int, Dataset]] = ()) -> Solved:
        """The expensive part of every prediction; then of each `further` (row, data set)."""
        expensive = self.flux_model.expensive_part()

        def solve(term: ModelTerm, row: int | None, *shared: PyTree) -> PyTree:
            detector = Detector() if row is None else self.detector(row)
            return _evaluate(term, expensive, detector, *shared)

        return self.solve_terms([*enumerate(self.datasets), *further], self.detector, solve)

    def solve_terms(
        self,
        datasets: Sequence[tuple[int, Dataset]],
        detector: Callable[[int], Detector],
        solve: Callable[..., PyTree],
    ) -> Solved:
        """`solve(term, row, *shared)` for each term of each data set, which belongs to that row.

        `shared` is the result of its `shared_term`, if any. That is solved once, with no row.
        """
        needs: dict[tuple[type, int | None], list[ModelTerm]] = {}

        def keys_of(row: int, term: ModelTerm) -> list[tuple[type, int | None]]:
            if (shared := term.shared_term(detector(row))) is None:
                return []
            needs.setdefault(key := (type(shared), self.pulsar_rows[row]), []).append(shared)
            return [key]

        def least(*values: Number) -> Number:
            return reduce(numpy_for(values).minimum, values)

        terms = [[(t, row, keys_of(row, t)) for t in dataset.terms] for row, dataset in datasets]
        found = {key: solve(jax.tree.map(least, *alike), None) for key, alike in needs.items()}
        return [[solve(t, row, *map(found.get, keys)) for t, row, keys in own] for own in terms]

    def predictions(self, solved: Solved) -> list[dict[str, Array]]:
        """Each data set's "total", and its components."""
        return [
            prediction_of(dataset, self.flux_model, self.detector(row), solved[row])
            for row, dataset in enumerate(self.datasets)
        ]

    def data_residuals(self, solved: Solved) -> Array:
        totals = [prediction["total"] for prediction in self.predictions(solved)]
        return _residuals([dataset.statistic for dataset in self.datasets], totals)

    def prior_residuals(self) -> Array:
        values = self.parameters() if self.priors else {}
        return jnp.array([prior.residual(values[prior.name]) for prior in self.priors])

    def residuals(self, solved: Solved) -> Array:
        """The data's, then the priors'. χ² is the sum of their squares."""
        return jnp.concatenate([self.data_residuals(solved), self.prior_residuals()])


@transformable()
def _evaluate(
    term: ModelTerm, flux_model: FluxModel, detector: Detector, *shared: PyTree
) -> PyTree:
    return term.evaluate(flux_model, detector, *shared)


@transformable()
def prediction_of(
    dataset: Dataset, flux_model: FluxModel, detector: Detector, solved: Sequence[PyTree]
) -> dict[str, Array]:
    """`Dataset.predict`, normalised; NaN where a nuisance parameter is unphysical."""
    physical = detector.is_physical()
    for background in flux_model.backgrounds:
        physical &= background.is_physical()
    prediction = dataset.predict(flux_model, detector, *solved)
    shape = (len(dataset.point_names or dataset.energy),)
    if "total" not in prediction or any(jnp.shape(part) != shape for part in prediction.values()):
        raise InputError(
            f'{type(dataset).__name__} must predict a "total", and arrays of shape {shape}, not '
            f"{jax.tree.map(jnp.shape, prediction)}"
        )
    prediction = dataset.normalised(prediction, detector.normalisation)
    return {name: part * jnp.where(physical, 1.0, jnp.nan) for name, part in prediction.items()}


@transformable()
def _residuals(statistics: Sequence[ChiSquare], totals: Sequence[Array]) -> Array:
    pairs = zip(statistics, totals, strict=True)
    return jnp.concatenate([statistic.residuals(total) for statistic, total in pairs])
