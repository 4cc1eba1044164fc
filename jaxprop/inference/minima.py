"""From the ends of descents to the distinct minima, and to the `FitResult` at the lowest."""

from collections.abc import Iterable

import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.analysis.space import ParameterSpace
from jaxprop.config.describe import describe_analysis, versions
from jaxprop.diagnostics import Diagnostic
from jaxprop.inference.checks import data_chi2, fit_warnings
from jaxprop.inference.curvature import Curvature
from jaxprop.inference.minimiser import Minimum
from jaxprop.typing import Entries, Keywords

_SAME_CHI2 = 0.01
_SAME_POSITION = 0.05  # as a fraction of a parameter's range
_RIDGE_HEIGHT = 4.0  # in χ²
ALLOWED = 12.0  # in χ²: the outermost contour of a map


def _is_elsewhere(other: Minimum, known: Minimum, space: ParameterSpace) -> bool:
    move = space.unit(other.point) - space.unit(known.point)
    if np.abs(move).max(initial=0) <= _SAME_POSITION:
        return False
    if abs(other.chi2 - known.chi2) > _SAME_CHI2:
        return True
    # An equal χ² is the same flat valley, unless the curvature says that there is a ridge between.
    change = known.evaluation.jacobian @ (move * space.derivative(known.point))
    return bool(change @ change > _RIDGE_HEIGHT)


def distinct(ends: list[Minimum], space: ParameterSpace) -> list[Minimum]:
    """The best descent, then the others that ended elsewhere, by rising χ².

    One that has not converged is kept if it fits nearly as well: its valley is allowed, wherever
    the lowest point lies.
    """

    def rank(end: Minimum) -> float:
        return end.chi2 - _SAME_CHI2 if end.converged else end.chi2

    best, *others = sorted(ends, key=rank)
    kept = [best]
    for other in others:
        counts = other.converged or (best.converged and other.chi2 < best.chi2 + ALLOWED)
        if counts and all(_is_elsewhere(other, known, space) for known in kept):
            kept.append(other)
    return kept


def fields_at(
    analysis: Analysis,
    minima: list[Minimum],
    settings: Entries,
    optimizer: str,
    of_search: Iterable[Diagnostic],
) -> Keywords:
    """A `FitResult`'s fields. `of_search` is what went wrong in finding the `distinct` minima."""
    likelihood, best = analysis.likelihood, minima[0]
    at_best = likelihood.at_point(best.point)
    for dataset in at_best.datasets:
        dataset.require_predictable(at_best.source)
    ndof = analysis.points + len(analysis.priors) - len(analysis.free)
    covariance = Curvature(likelihood.space, best.evaluation).covariance()
    diagnostics = [*fit_warnings(analysis, minima, covariance, ndof), *of_search]
    return {
        "values": {name: float(value) for name, value in at_best.parameters().items()},
        "free": analysis.free,
        "covariance": covariance,
        "chi2": best.chi2,
        "ndof": ndof,
        "converged": best.converged,
        "diagnostics": list(dict.fromkeys(diagnostics)),
        "minima": [{"chi2": m.chi2} | likelihood.values_at(m.point.tolist()) for m in minima],
        "data": analysis.data,
        "data_chi2": data_chi2(analysis.data, best),
        "predictions": best.evaluation.predictions,
        "curves": likelihood.curves(best.point),
        "config": describe_analysis(analysis) | {"fit": settings},
        "run": versions() | {"optimizer": optimizer, "steps": best.steps},
        "implied": at_best.source.implied_values(),
        "fitted": analysis,
        "profiles": (),
    }
