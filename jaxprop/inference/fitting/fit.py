"""`fit`: the best of several descents."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxprop.config.describe import describe_analysis, versions
from jaxprop.errors import InputError, require_count
from jaxprop.inference.fitting.descent import Minimum, minimise
from jaxprop.inference.fitting.diagnostics import covariance_at, data_chi2, fit_warnings
from jaxprop.inference.fitting.result import FitResult
from jaxprop.inference.fitting.starts import distinct, normalised, starting_points
from jaxprop.inference.profiles.intervals import profile
from jaxprop.inference.threads import side_by_side
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.likelihood import Likelihood
from jaxprop.likelihood.limits import are_only_limits
from jaxprop.likelihood.names import base_name
from jaxprop.model.power import implied_values
from jaxprop.progress import showing_progress


def fit(
    analysis: Analysis | None = None,
    *,
    optimizer: Any = None,
    starts: int = 3,
    max_steps: int | None = None,
    progress: bool = False,
) -> FitResult:
    """Minimise χ², priors included. With no `analysis`, this is the default fit.

    Args:
        optimizer: any optax optimiser; L-BFGS by default. It works in whitened coordinates, so a
            learning rate is in standard errors, and 0.1 suits Adam.
        starts: how many descents. The first begins at the analysis's own values.
        max_steps: per descent; 200 by default, or 3000 with an `optimizer` of your own.
        progress: whether to show the progress.
    """
    analysis = Analysis() if analysis is None else analysis
    if not isinstance(analysis, Analysis):
        raise InputError(f"expected an Analysis(model, data, ...), not a {type(analysis).__name__}")
    max_steps = (3000 if optimizer else 200) if max_steps is None else max_steps
    require_count("starts", starts, 1, 1000)
    require_count("max_steps", max_steps, 0, 10_000_000)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(
            f"optimizer must be an optax one such as optax.adam(0.1), not {optimizer!r}"
        )

    likelihood = analysis.likelihood
    ends = _descents(likelihood, starts, optimizer, max_steps, progress)
    minima = distinct(ends, likelihood.space)
    best = minima[0]
    if best.chi2 == np.inf:
        raise InputError(
            "chi2 is not finite at any start: the model gives no halo at these energies (as for "
            "a burst; try the SpinDown history), or a value lies outside the solver's grid or "
            "beyond its modes"
        )
    ndof = analysis.points + len(analysis.priors) - len(analysis.free)
    covariance = covariance_at(likelihood.space, best)
    at_best = likelihood.at_point(best.point)
    result = FitResult(
        values={name: float(value) for name, value in at_best.parameters().items()},
        free=analysis.free,
        covariance=covariance,
        chi2=best.chi2,
        ndof=ndof,
        converged=best.converged,
        warnings=fit_warnings(analysis, minima, covariance, ndof),
        minima=[{"chi2": m.chi2} | likelihood.values_at(m.point.tolist()) for m in minima],
        data=analysis.data,
        data_chi2=data_chi2(analysis, best),
        predictions=best.evaluation.predictions,
        curves=likelihood.curves(best.point),
        config=describe_analysis(analysis) | {"fit": {"starts": starts, "max_steps": max_steps}},
        run=versions() | {"optimizer": "custom" if optimizer else "lbfgs", "steps": best.steps},
        implied=implied_values(at_best.source),
        fitted=analysis,
    )
    return _with_limits(result) if are_only_limits(analysis.data) else result


def _with_limits(result: FitResult) -> FitResult:
    """Limits alone have no best fit worth quoting, but they bound each free efficiency."""
    limits, warnings = {}, list(result.warnings)
    for name in result.free:
        if base_name(name) == "efficiency":
            interval = profile(result, name)
            warnings += interval.warnings
            if interval.lower is None and interval.limit is not None:
                limits[name] = interval.limit
            else:
                warnings.append(f"The limits allow any {name} within its bounds.")
    no_errors = np.full_like(result.covariance, np.nan)
    return dataclasses.replace(result, limits=limits, warnings=warnings, covariance=no_errors)


def _descents(
    likelihood: Likelihood, starts: int, optimizer: Any, max_steps: int, shown: bool
) -> list[Minimum]:
    def descend(point: np.ndarray, tick: Callable[[], None]) -> Minimum:
        start = normalised(likelihood, point)
        return minimise(likelihood, start, optimizer=optimizer, max_steps=max_steps, tick=tick)

    points = starting_points(likelihood, starts if likelihood.free else 1)
    with showing_progress("Fitting", "steps", shown=shown) as progress:
        return side_by_side([partial(descend, point) for point in points], progress)
