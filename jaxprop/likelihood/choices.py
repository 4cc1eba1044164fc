"""Which parameters an analysis frees, and within which bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxprop.data.measurement import DataSet
from jaxprop.errors import InputError, errors_about
from jaxprop.likelihood.background import BREAKS
from jaxprop.likelihood.limits import are_only_limits
from jaxprop.likelihood.names import USUALLY_FREE, base_name, canonical, is_plain
from jaxprop.likelihood.problem import Problem
from jaxprop.likelihood.space import default_bounds
from jaxprop.model.part import Range, as_number
from jaxprop.model.population import shared_model
from jaxprop.model.spellings import slot_of

_MOST_FREE = 200
# Limits alone are fitted best by no signal, which this efficiency stands for.
_NEXT_TO_NOTHING = 1e-8


def _usually_free(problem: Problem, data: Sequence[DataSet]) -> list[str]:
    """The pulsar's usual three, and each background that the data measure.

    Limits alone measure nothing, and bound the efficiency.
    """
    if are_only_limits(data):
        return ["efficiency"]
    names = list(USUALLY_FREE)
    if shared_model(problem.source).diffusion.is_uniform:
        names.remove("r_star")
    quantities = {item.quantity for item in data}
    if quantities & {"positrons", "positron-fraction"}:
        names.append("background_norm")
        if problem.environment.table is None:
            names.append("background_index")
    flux_and_fraction = {"positrons", "positron-fraction"} <= quantities
    if flux_and_fraction or quantities & {"electrons", "all-electrons"}:
        names += ["electron_norm", "electron_index"]
    return names


def chosen_free(
    problem: Problem, data: Sequence[DataSet], asked: Sequence[str], fixed: Sequence[str]
) -> tuple[str, ...]:
    known, held = problem.parameters(), {slot_of(name) for name in fixed}
    for spelt in asked:
        name = canonical(spelt)
        if slot_of(name) in held:
            raise InputError(
                f"{name} is both fixed and free (a prior frees its parameter)", about=(spelt, name)
            )
        if name not in known and slot_of(name) in map(slot_of, known):
            raise InputError("the energy and edot follow from each other; free one", about=spelt)
        if name not in known:
            raise InputError(f"{name} is a list; free its items, such as {name}_0", about=spelt)
    usual = [name for name in _usually_free(problem, data) if name in known and name not in held]
    breaks = [BREAKS[name] for name in asked if name in BREAKS and BREAKS[name] not in held]
    free = tuple(dict.fromkeys([*usual, *map(canonical, asked), *breaks]))
    if len(free) > _MOST_FREE:
        raise InputError(f"{len(free)} free parameters is over the limit of {_MOST_FREE}")
    return free


def chosen_bounds(
    problem: Problem, data: Sequence[DataSet], free: Sequence[str], given: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    """Each free parameter's bounds, in the order of `free`."""
    values, ranges = problem.parameters(), problem.ranges()
    bounds = {name: default_bounds(name, float(values[name]), ranges[name]) for name in free}
    if are_only_limits(data):
        efficiencies = [name for name in free if base_name(name) == "efficiency"]
        bounds |= {name: (_NEXT_TO_NOTHING, bounds[name][1]) for name in efficiencies}
    for spelt, pair in given.items():
        name = canonical(spelt)
        with errors_about(spelt, section="bounds"):
            if f"{name}_0" in values:
                raise InputError(f"{name} is a list; bound its items, such as {name}_0")
            if name not in values:
                raise InputError(f"{name} has bounds but is not free; free it, or drop the bounds")
            low, high = _checked_bounds(spelt, pair, problem.unit_of(spelt), ranges[name])
            if name in free:
                bounds[name] = (low, high)
            elif not low <= values[name] <= high:
                raise InputError(f"{name} is fixed at {values[name]:g}, outside its bounds")
            else:
                raise InputError(f"{name} has bounds but is not free; free it, or drop the bounds")
    return bounds


def _checked_bounds(spelt: str, pair: Any, unit: str, within: Range) -> tuple[float, float]:
    ends = _finite_numbers(f"the bounds of {spelt}", pair, unit, (2,), "(low, high)")
    if is_plain(spelt):
        Range(0).check(f"the bounds of {spelt}", ends)
        ends = np.log10(ends)
    within.check(f"the bounds of {canonical(spelt)}", ends)
    low, high = ends.tolist()
    if low >= high:
        raise InputError(f"the bounds of {spelt} must rise, but are {pair!r}")
    return low, high


def prior_numbers(spelt: str, given: Any, unit: str) -> tuple[float, ...]:
    form = "(mean, sigma) or (mean, below, above)"
    with errors_about(spelt, section="priors"):
        return tuple(_finite_numbers(f"the prior of {spelt}", given, unit, (2, 3), form).tolist())


def _finite_numbers(
    what: str, given: Any, unit: str, lengths: tuple[int, ...], form: str
) -> np.ndarray:
    values = np.ravel(as_number(what, given, unit))
    if len(values) not in lengths or not np.all(np.isfinite(values)):
        raise InputError(f"{what} must be finite, as {form}, not {given!r}")
    return values
