"""Which parameters an analysis frees, within which bounds, and on which scale."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxprop.analysis.problem import Problem
from jaxprop.errors import InputError, errors_about
from jaxprop.parameters.declaration import Parameter, Range, as_number
from jaxprop.parameters.names import canonical, group_of, is_alias, local_name
from jaxprop.parameters.part import Part

_MAX_FREE = 200
# Limits alone are fitted best by no signal, which this efficiency stands for.
_NO_SIGNAL = 1e-8


def usually_free(part: Part) -> list[str]:
    """Those of a part's parameters that are declared free."""
    declared = part.declarations()
    return [name for name in part.parameters() if declared[name].free]


def _free_by_default(problem: Problem) -> list[str]:
    """The pulsar's usual parameters, and those of each background that the data measure.

    Limits alone measure nothing, and bound the efficiency.
    """
    if problem.has_only_limits:
        return ["efficiency"]
    medium, datasets = problem.flux_model.medium, problem.datasets
    names = [n for n in usually_free(medium) if n != "r_star" or not medium.diffusion.is_uniform]
    measured = {species for dataset in datasets for species in dataset.measured_species(datasets)}
    for background in problem.flux_model.backgrounds:
        if not measured.isdisjoint(background.measured_by):
            names += usually_free(background)
    return names


def chosen_free(problem: Problem, asked: Sequence[str], fixed: Sequence[str]) -> tuple[str, ...]:
    known, fixed_groups = problem.parameters(), {group_of(name) for name in fixed}
    for given_name in asked:
        name = canonical(given_name)
        if group_of(name) in fixed_groups:
            raise InputError(
                f"{name} is both fixed and free (a prior frees its parameter)",
                about=(given_name, name),
            )
        if name not in known and group_of(name) in map(group_of, known):
            raise InputError(
                "the energy and edot follow from each other; free one", about=given_name
            )
        if name not in known:
            raise InputError(
                f"{name} is a list; free its items, such as {name}_0", about=given_name
            )
    usual = [
        name for name in _free_by_default(problem) if name in known and name not in fixed_groups
    ]
    declared = problem.declarations()
    companions = [declared[canonical(name)].companion for name in asked]
    freed_too = [name for name in companions if name and name not in fixed_groups]
    free = tuple(dict.fromkeys([*usual, *map(canonical, asked), *freed_too]))
    if len(free) > _MAX_FREE:
        raise InputError(f"{len(free)} free parameters is over the limit of {_MAX_FREE}")
    return free


def chosen_bounds(
    problem: Problem, free: Sequence[str], given: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    """Each free parameter's bounds, in the order of `free`."""
    values, declared = problem.parameters(), problem.declarations()
    bounds = {name: declared[name].default_bounds(float(values[name])) for name in free}
    if problem.has_only_limits:
        efficiencies = [name for name in free if local_name(name) == "efficiency"]
        bounds |= {name: (_NO_SIGNAL, bounds[name][1]) for name in efficiencies}
    for given_name, pair in given.items():
        name = canonical(given_name)
        with errors_about(given_name, section="bounds"):
            if f"{name}_0" in values:
                raise InputError(f"{name} is a list; bound its items, such as {name}_0")
            if name not in values:
                raise InputError(f"{name} has bounds but is not free; free it, or drop the bounds")
            low, high = _checked_bounds(
                given_name, pair, problem.unit_of(given_name), declared[name].within
            )
            if name in free:
                bounds[name] = (low, high)
            elif not low <= values[name] <= high:
                raise InputError(f"{name} is fixed at {values[name]:g}, outside its bounds")
            else:
                raise InputError(f"{name} has bounds but is not free; free it, or drop the bounds")
    return bounds


def _checked_bounds(given_name: str, pair: Any, unit: str, within: Range) -> tuple[float, float]:
    ends = _finite_numbers(f"the bounds of {given_name}", pair, unit, (2,), "(low, high)")
    if is_alias(given_name):
        Range(0).check(f"the bounds of {given_name}", ends)
        ends = np.log10(ends)
    within.check(f"the bounds of {canonical(given_name)}", ends)
    low, high = ends.tolist()
    if low >= high:
        raise InputError(f"the bounds of {given_name} must rise, but are {pair!r}")
    return low, high


def prior_numbers(given_name: str, given: Any, unit: str) -> tuple[float, ...]:
    form = "(mean, sigma) or (mean, below, above)"
    with errors_about(given_name, section="priors"):
        return tuple(
            _finite_numbers(f"the prior of {given_name}", given, unit, (2, 3), form).tolist()
        )


def _finite_numbers(
    what: str, given: Any, unit: str, lengths: tuple[int, ...], form: str
) -> np.ndarray:
    values = np.ravel(as_number(what, given, unit))
    if len(values) not in lengths or not np.all(np.isfinite(values)):
        raise InputError(f"{what} must be finite, as {form}, not {given!r}")
    return values


_ON_BOUND = 1e-5  # as a fraction of the range


class ParameterSpace(NamedTuple):
    """Maps each free parameter to [0, 1] between its bounds, linearly or logarithmically."""

    low: Any
    high: Any
    logarithmic: Any

    @classmethod
    def of(
        cls, bounds: Mapping[str, tuple[float, float]], declared: Mapping[str, Parameter]
    ) -> Self:
        low, high = np.reshape(list(bounds.values()), (-1, 2)).T
        scales = [declared[name].is_logarithmic(bounds[name][0]) for name in bounds]
        return cls(low, high, np.array(scales, bool))

    def _ends(self, xp: Any) -> tuple[Any, Any]:
        return self._scaled(self.low, xp), self._scaled(self.high, xp)

    def _scaled(self, point: Any, xp: Any) -> Any:
        return xp.where(self.logarithmic, xp.log(xp.where(self.logarithmic, point, 1.0)), point)

    def point(self, unit: Any, xp: Any = np) -> Any:
        """Parameter values from positions in the unit cube; `xp` is NumPy or `jax.numpy`."""
        low, high = self._ends(xp)
        scaled = low + (high - low) * unit
        return xp.where(self.logarithmic, xp.exp(xp.where(self.logarithmic, scaled, 0.0)), scaled)

    def traced_point(self, unit: Any) -> Any:
        return self.point(unit, jnp)

    def unit(self, point: np.ndarray) -> np.ndarray:
        low, high = self._ends(np)
        inside = np.clip(point, self.low, self.high)
        return np.clip((self._scaled(inside, np) - low) / (high - low), 0, 1)

    def on_bound(self, point: np.ndarray) -> np.ndarray:
        """−1 on the lower bound, +1 on the upper one, else 0."""
        unit = self.unit(point)
        return np.select([unit < _ON_BOUND, unit > 1 - _ON_BOUND], [-1, 1], 0)

    def derivative(self, point: np.ndarray) -> np.ndarray:
        """d point / d unit."""
        low, high = self._ends(np)
        return (high - low) * np.where(self.logarithmic, point, 1.0)
