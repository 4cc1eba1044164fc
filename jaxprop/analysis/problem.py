"""A least-squares problem as one pytree, so that new data or values need no recompilation."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.components.flux import Component, FluxModel, Pulsars, backgrounds_from
from jaxprop.components.galactic import ComputedSecondaries, Disc
from jaxprop.datasets.dataset import Dataset, Detector, ModelTerm
from jaxprop.datasets.identity import rows_named
from jaxprop.datasets.statistic import ChiSquare
from jaxprop.errors import InputError, errors_about, require_name
from jaxprop.model.astrometry import ASTROMETRY, GALACTIC_NAMES
from jaxprop.model.model import ENERGY_OR_EDOT, PART_KINDS, names_to_replace, require_parameter
from jaxprop.model.population import Population, Source, derived_of, with_resting
from jaxprop.parameters.declaration import Parameter, Range, numpy_for
from jaxprop.parameters.names import (
    canonical,
    declared_unit,
    is_alias,
    is_formula_input,
    join_name,
    local_name,
    other_names,
    split_name,
)
from jaxprop.parameters.part import Part, setting
from jaxprop.runtime.compilation import transformable
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number

# The detector parameters that all charged-particle data share, unless they have their own.
SHARED_NUISANCES = {"modulation": 0.6, "energy_scale": 1.0}
_OF_A_DETECTOR = Detector().declarations()

# For each data set, the value of each of its terms.
Solved = Sequence[Sequence[Any]]


def is_of_a_data_set(name: str) -> bool:
    """Whether a name is like "DAMPE.energy_scale"."""
    owner, local = split_name(name)
    return bool(owner) and local in _OF_A_DETECTOR


def nuisance_names(backgrounds: Iterable[Component] = ()) -> list[str]:
    """The shared parameters that are not the pulsars', with those of the default backgrounds."""
    declared = [
        d for each in (*backgrounds_from(None), *backgrounds) for d in each.declarations().items()
    ]
    aliases = [
        join_name(split_name(n)[0], other) for n, own in declared for other in other_names(own)
    ]
    return [*SHARED_NUISANCES, *(name for name, _ in declared), *aliases]


def is_nuisance(name: str, backgrounds: Iterable[Component] = ()) -> bool:
    """Whether a parameter belongs to a background or a detector, and not to a pulsar."""
    return name in nuisance_names(backgrounds) or is_of_a_data_set(name)


def require_component(name: str, source: Source, backgrounds: Iterable[Component]) -> None:
    """Refuse a parameter of the disc or of computed secondaries, if the analysis has none such."""
    present = {type(each) for each in backgrounds}
    is_pulsar = Disc.owner in getattr(source, "names", ())
    if split_name(name)[0] == Disc.owner and not is_pulsar:
        if Disc not in present:
            raise InputError(f"{name} needs the disc; add it, as with --disc 1000", about=name)
        require_name("parameter of the disc", canonical(name), Disc().declarations())
    # A part of the user's may have a parameter of this name.
    if (
        name == "gas_column"
        and ComputedSecondaries not in present
        and name not in source.parameters()
    ):
        raise InputError(f"{name} needs --secondaries computed", about=name)


class Prior(Part):
    """A Gaussian with a width on each side. It counts as a further point in χ²."""

    centre: Number
    below: Number
    above: Number
    name: str = setting()
    of_power: bool = setting(False)  # whether it is on 10^value

    @classmethod
    def of(cls, given_name: str, numbers: Sequence[float], within: Range) -> Self:
        """From (mean, sigma) or (mean, below, above), for a parameter or its alias."""
        mean, below, above = numbers[0], numbers[1], numbers[-1]
        Range(0).check(f"the prior width of {given_name}", np.array([below, above]))
        if not is_alias(given_name):
            within.check(f"the prior mean of {given_name}", mean)
            return cls(mean, below, above, given_name)
        Range(0).check(f"the prior mean of {given_name}", mean)
        # In units of the mean, since 10^value may overflow float32.
        return cls(np.log10(mean), below / mean, above / mean, canonical(given_name), of_power=True)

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
        return {name: _OF_A_DETECTOR[local_name(name)] for name in self.values}

    def own_names(self, row: int) -> dict[str, str]:
        """For each field of `Detector` that this data set owns, the parameter's full name."""
        return {local_name(name): name for name, rows in self.rows if row in rows}

    def add_parameter(self, name: str, datasets: Sequence[Dataset]) -> Self:
        """With a data set's own parameter, at the value that it has had so far."""
        owner, field = split_name(name)
        with errors_about(name):
            rows = rows_named(owner, [dataset.data for dataset in datasets])
        for row in rows:
            if rival := self.own_names(row).get(field):
                both = f"{rival} and {name} both belong to {datasets[row].data.label}"
                raise InputError(f"{both}; use one name for it", about=name)
            if field == "modulation" and not datasets[row].species:
                raise InputError(f"{name}: the Sun does not modulate photons", about=name)
        shared = self.values if datasets[rows[0]].species else {}
        value = (Detector().parameters() | shared)[field]
        return type(self)(self.values | {name: value}, tuple(sorted((*self.rows, (name, rows)))))

    def with_values(self, values: Mapping[str, Number]) -> Self:
        """With those of `values` that it holds."""
        declared = self.declarations()
        changed = {n: declared[n].within.checked(n, v) for n, v in values.items() if n in declared}
        return type(self)(self.values | changed, self.rows) if changed else self


class Problem(Part):
    """The model, its data and its priors. `at` and the methods after it can be traced."""

    flux_model: FluxModel
    datasets: tuple[Dataset, ...]
    detectors: Detectors = dataclasses.field(default_factory=Detectors)
    priors: tuple[Prior, ...] = ()
    # Each data set's `pulsar_index`, which compiled code could not compare.
    pulsar_rows: tuple[int | None, ...] = setting(())

    @classmethod
    def of(cls, flux_model: FluxModel, datasets: Sequence[Dataset]) -> Self:
        rows = (None if d.pulsar_index is None else int(d.pulsar_index) for d in datasets)
        return cls(flux_model, tuple(datasets), pulsar_rows=tuple(rows))

    @property
    def source(self) -> Source:
        return self.flux_model.source

    @property
    def solver(self) -> Solver:
        return self.flux_model.solver

    def with_solver(self, solver: Solver) -> Self:
        return self.replace_fields(
            {"flux_model": self.flux_model.replace_fields({"solver": solver})}
        )

    def with_resting(self, varied: Iterable[str]) -> Self:
        """As the function of that name."""
        pulsars = Pulsars(with_resting(self.source, varied))
        flux_model = self.flux_model.replace_fields({"pulsars": pulsars})
        return self.replace_fields({"flux_model": flux_model})

    def nuisances(self) -> dict[str, Number]:
        return self.flux_model.background_parameters() | self.detectors.values

    def parameters(self) -> dict[str, Number]:
        return self.source.parameters() | self.nuisances()

    def declarations(self) -> dict[str, Parameter]:
        return self.flux_model.declarations() | self.detectors.declarations()

    def unit_of(self, name: str) -> str:
        """The unit in which a user gives a value under this name."""
        declared = self.flux_model.medium.declarations() | self.flux_model.background_declarations()
        own = declared.get(name) or declared.get(local_name(name))
        return own.unit if own else declared_unit(name)

    @property
    def has_only_limits(self) -> bool:
        """Whether χ² is made of upper limits alone."""
        are_limits = all(dataset.is_limit.all() for dataset in self.datasets)
        return are_limits and any(dataset.data.fitted_points for dataset in self.datasets)

    def charged_edges(self) -> np.ndarray:
        """The lowest and highest energy of each data set of charged particles, in GeV."""
        return np.ravel([dataset.energy_span for dataset in self.datasets if dataset.species])

    def add_parameter(self, name: str) -> Self:
        """Make `name` one of `parameters`, at its present value, so that it can be held or freed.

        That gives one pulsar or one data set its own copy of a shared parameter; or gives a
        background its break; or holds edot in place of the energy, or the reverse; or ends
        a value's dependence on the astrometry.
        """
        if local_name(name) in (*ASTROMETRY, *GALACTIC_NAMES):
            raise InputError(
                f"{name} only places maps on the sky, and gives the latitude or the velocity; free "
                "or fix those instead",
                about=name,
            )
        problem, own = self._with_nuisance(name), canonical(name)
        known = problem.parameters()
        if own in known and own in derived_of(problem.source):
            return problem.at({own: known[own]})
        if own in known or f"{own}_0" in known:
            return problem
        if is_formula_input(own):
            raise InputError(f"{name} only serves to give edot; name edot here", about=name)
        with errors_about(name):
            return self.at({own: self._present_value(own)})

    def _with_nuisance(self, name: str) -> Self:
        """Check a user's `name`, and add it if it is a nuisance parameter that is not there yet."""
        if is_of_a_data_set(name):
            if name in self.detectors.values:
                return self
            return self.replace_fields(
                {"detectors": self.detectors.add_parameter(name, self.datasets)}
            )
        if canonical(name) in self.flux_model.background_declarations():
            return self.replace_fields(
                {"flux_model": self.flux_model.add_parameter(canonical(name))}
            )
        self._require_name(name)
        return self

    def _present_value(self, name: str) -> Number:
        local, shared = local_name(name), self.flux_model.medium
        if local == "log10_edot" and not shared.history.defines_edot:
            raise InputError("a burst has no edot without a stated tau0; give both their values")
        if local in ENERGY_OR_EDOT:
            with suppress(KeyError):
                return self.source.implied(name)
            return shared.implied(local)  # `at` refuses it, and says why
        initial = {
            n: own.initial for n, own in shared.declarations().items() if own.initial is not None
        }
        values = initial | shared.parameters()
        require_name("parameter", local, values)
        if isinstance(start := values[local], str):  # another parameter, of the same pulsar
            known = self.source.parameters()
            return known.get(join_name(split_name(name)[0], start), values[start])
        return start

    def _require_name(self, name: str) -> None:
        if name == "normalisation":
            raise InputError("name the data set, as in DAMPE.normalisation", about=name)
        for default, used in zip(backgrounds_from(None), self.flux_model.backgrounds, strict=False):
            if name in default.declarations():
                raise InputError(
                    f"the {used.name} here are {type(used).__name__}, with no {name}", about=name
                )
        owner, local = split_name(name)
        require_component(name, self.source, self.flux_model.backgrounds)
        of_model = names_to_replace(self.flux_model.medium, {"edot": None})
        of_pulsar = [name for name in of_model if name not in PART_KINDS]
        if not (isinstance(self.source, Population) and owner and local in of_pulsar):
            of_owner = [join_name(owner, field) for field in _OF_A_DETECTOR if owner]
            optional = self.flux_model.background_declarations()
            require_parameter(name, [*self.parameters(), *optional, *of_pulsar, *of_owner])

    def with_given(self, values: Mapping[str, Any]) -> Self:
        """`at`, for names that came from a user."""
        problem, known = self, self.parameters() if values else {}
        for name in values:
            problem = problem if name in known else problem._with_nuisance(name)
        return problem.at(values)

    def at(self, values: Mapping[str, Number]) -> Self:
        """The problem with these parameters changed."""
        rest = {name: value for name, value in values.items() if name not in self.detectors.values}
        changes = {
            "flux_model": self.flux_model.with_values(rest),
            "detectors": self.detectors.with_values(values),
        }
        return self.replace_fields(changes)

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

        def solve(term: ModelTerm, row: int | None, *shared: Any) -> Any:
            detector = Detector() if row is None else self.detector(row)
            return _evaluate(term, expensive, detector, *shared)

        return self.solve_terms([*enumerate(self.datasets), *further], self.detector, solve)

    def solve_terms(
        self,
        datasets: Sequence[tuple[int, Dataset]],
        detector: Callable[[int], Detector],
        solve: Callable[..., Any],
    ) -> Solved:
        """`solve(term, row, *shared)` for each term of each data set, which belongs to that row.

        `shared` is the result of its `shared_term`, if any. That is solved once, with no row.
        """
        needs: dict[Any, list[ModelTerm]] = {}

        def keys_of(row: int, term: ModelTerm) -> list[Any]:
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
def _evaluate(term: ModelTerm, flux_model: FluxModel, detector: Detector, *shared: Any) -> Any:
    return term.evaluate(flux_model, detector, *shared)


@transformable()
def prediction_of(
    dataset: Dataset, flux_model: FluxModel, detector: Detector, solved: Sequence[Any]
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
