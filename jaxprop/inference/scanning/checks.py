"""A scan's input, checked before the work; and what a user must be told of its result."""

from typing import Any

import numpy as np

from jaxprop.errors import InputError, errors_about, no_effect
from jaxprop.inference.grids import Points
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.effects import drift_warnings, unused_settings, unused_warnings
from jaxprop.likelihood.problem import Problem
from jaxprop.model.plausibility import unit_doubts
from jaxprop.model.spellings import slot_of
from jaxprop.observables.inputs import checked_solver


def checked_problem(analysis: Analysis, points: Points, energy: Any) -> Problem:
    """The problem at its start, ready for the scanned parameters.

    The extremes of each are tried, so that a bad one is an error now and not a NaN later.
    """
    problem = analysis.likelihood.at(analysis.start)
    for name in points.values:
        problem = problem.admitting(name, analysis.data)
        if energy is not None and name not in problem.source.parameters():
            raise InputError(f"{name} has no effect on a pulsar's own spectrum", about=name)
    first_row = points.rows(np.array(0))
    for name, column in points.values.items():
        for value in (column.min(), column.max()):
            with errors_about(name):
                source = problem.at(first_row | {name: value}).source
            solver = checked_solver(problem.solver, source, () if energy is None else energy)
            problem = problem.with_own({"solver": solver})
    return problem


def input_warnings(analysis: Analysis, problem: Problem, points: Points, energy: Any) -> list[str]:
    if energy is None:
        unused = unused_settings(problem, analysis.data)
    else:
        unused = problem.source.unused_parameters()
    messages = unused_warnings(points.values, unused) + unit_doubts(points.values)
    messages += drift_warnings(problem.source, list(points.values))
    given = analysis.likelihood.problem.parameters()
    for name, column in points.values.items():
        for stated in analysis.stated_values:
            if slot_of(stated) == slot_of(name) and not (stated == name and given[name] in column):
                messages.append(no_effect(f"The value of {stated}", f"{name} is scanned"))
        low, high = analysis.bounds.get(name, (-np.inf, np.inf))
        if name in analysis.stated_bounds and not low <= column.min() <= column.max() <= high:
            messages.append(no_effect(f"The bound on {name}", "the scan's values go beyond it"))
    return messages


def nan_warnings(values: np.ndarray) -> list[str]:
    invalid = int(np.isnan(values[:, 0]).sum())
    if not invalid:
        return []
    return [f"{invalid} models are unphysical or off the solver's grid or modes, and hold NaN."]


def minimisation_warnings(analysis: Analysis, varied: list[str], values: np.ndarray) -> list[str]:
    """`varied` are the scanned and the profiled names; `values` hold χ² and the gain left."""
    messages, (chi2, gain) = [], values.T[:2]
    if unsettled := int(np.sum(gain > 0.01 + 1e-4 * chi2)):
        messages.append(f"The normalisations of {unsettled} models did not converge.")
    held = [name for name in analysis.free if slot_of(name) not in map(slot_of, varied)]
    if held:
        values_held = ", ".join(f"{name} = {analysis.start[name]:g}" for name in held)
        messages.append(f"Held, not minimised over: {values_held}. `profile_map` would free them.")
    return messages
