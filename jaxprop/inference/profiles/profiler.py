"""Minimises χ² with some of a fit's free parameters held."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxprop.errors import InputError, require_name
from jaxprop.inference.fitting.descent import Minimum, minimise, tolerance
from jaxprop.inference.fitting.result import FitResult


def checked_result(result: Any) -> FitResult:
    if not isinstance(result, FitResult):
        raise InputError(f"expected the result of fit, not a {type(result).__name__}")
    return result


class Profiler:
    """`places` are the held parameters' indices in a point."""

    def __init__(self, result: FitResult, names: list[str]) -> None:
        for name in names:
            require_name("free parameter", name, checked_result(result).free)
        self.result, self.likelihood = result, result.analysis.likelihood
        self.space = self.likelihood.space
        self.places = [result.free.index(name) for name in names]
        self.held = np.isin(result.free, names)

    def at(self, values: Any, start: np.ndarray) -> Minimum:
        """The nearest minimum to `start` with the held parameters at `values`."""
        start = start.copy()
        start[self.places] = values
        return minimise(self.likelihood, start, held=self.held)

    def warnings(self, used: Iterable[Minimum]) -> list[str]:
        """What went wrong in the minimisations that a result rests on."""
        used = list(used)
        messages = [] if self.result.converged else ["The fit itself had not converged."]
        if failures := sum(1 for minimum in used if not minimum.converged):
            messages.append(f"{failures} of the minimisations did not converge.")
        lowest = min(minimum.chi2 for minimum in used)
        if lowest < self.result.chi2 - 0.02 - 10 * tolerance():
            messages.append(f"Found a better minimum, chi2 = {lowest:.2f}; fit again from there.")
        return messages
