"""`fit`: the best of several descents."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from jaxprop.config.describe import describe_analysis, versions
from jaxprop.errors import InputError, require_count
from jaxprop.inference.fitting.descent import Minimum, minimise
from jaxprop.inference.fitting.diagnostics import covariance_at, data_chi2, fit_warnings
from jaxprop.inference.fitting.result import FitResult
from jaxprop.inference.threads import side_by_side
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.predictions import curve_for
from jaxprop.likelihood.problem import Problem, evaluate, linearise
from jaxprop.likelihood.space import NORMALISATIONS, Space, base_name


def _starting_points(analysis: Analysis, count: int) -> list[np.ndarray]:
    """The user's start; then r_star across its range, where the minima differ, and a jitter."""
    space, first = analysis._space(), np.array(list(analysis.start.values()))
    radii = np.array([base_name(name) == "r_star" for name in analysis.free], bool)
    points, rng = [first], np.random.default_rng(0)
    for index in range(count - 1):
        unit = space.unit(first) + rng.uniform(-0.04, 0.04, len(first))
        unit[radii] = 0.3 + 0.52 * (index + 0.5) / (count - 1)
        points.append(space.point(np.clip(unit, 0, 1)))
    return points


def _normalised(problem: Problem, space: Space, point: np.ndarray) -> np.ndarray:
    """`point` with the normalisations solved for, since a flux is linear in them."""
    linear = np.array([base_name(name) in NORMALISATIONS for name in problem.free], bool)
    residuals, jacobian = linearise(problem, point)
    if not (np.all(np.isfinite(residuals)) and np.all(np.isfinite(jacobian))):
        return point
    better = point.copy()
    change = np.linalg.lstsq(jacobian[:, linear] * point[linear], -residuals)[0]
    better[linear] *= np.clip(1 + change, 0.05, 100)
    better = np.clip(better, space.low, space.high)
    return better if np.sum(linearise(problem, better)[0] ** 2) < np.sum(residuals**2) else point


def _distinct(minima: list[Minimum], space: Space) -> list[Minimum]:
    """The best descent, then the other converged ones that ended elsewhere."""
    best, *others = sorted(minima, key=lambda m: m.chi2 - 0.01 * m.converged)
    kept = [best]
    for other in others:
        apart = [np.abs(space.unit(other.point) - space.unit(m.point)).max() > 0.05 for m in kept]
        if other.converged and all(apart) and abs(other.chi2 - best.chi2) > 0.01:
            kept.append(other)
    return kept


def _stored(parts: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.asarray(part, float) for name, part in parts.items()}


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
        progress: whether to show a progress bar.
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
    problem, space = jax.device_put(analysis._problem), analysis._space()

    points = _starting_points(analysis, starts if analysis.free else 1)

    # One call gives the bins' values and the smooth curves, so that a stored result replots.
    grids, curves = zip(*(curve_for(data) for data in analysis.data), strict=True)
    drawn = analysis._problem.with_own({"predictions": analysis._problem.predictions + curves})

    def descend(point: np.ndarray, tick: Callable[[], None]) -> Minimum:
        start = _normalised(problem, space, point)
        return minimise(problem, space, start, optimizer=optimizer, max_steps=max_steps, tick=tick)

    with tqdm(
        desc=f"compiling, then fitting from {len(points)} starts",
        unit=" steps",
        disable=not progress,
    ) as bar:
        # A spare core compiles the final evaluation while the first descent compiles.
        jobs: list[Any] = [partial(descend, point) for point in points]
        jobs.insert(1, lambda _: evaluate(drawn.at_point(points[0])))
        found = side_by_side(jobs, bar)
    minima = _distinct([found[0], *found[2:]], space)
    best = minima[0]
    if best.chi2 == np.inf:
        raise InputError(
            "chi2 is not finite at any start: the model gives no halo at these energies (as for "
            "a burst; try the SpinDown history), or a value lies outside the solver's grid"
        )

    at_best = drawn.at_point(best.point)
    parts = evaluate(at_best)
    points_parts, curve_parts = parts[: len(grids)], parts[len(grids) :]
    totals = [np.asarray(part["total"], float) for part in points_parts]
    ndof = analysis.points + len(problem.priors) - len(analysis.free)
    covariance = covariance_at(analysis, best)
    pulls = [c.pulls(total) for c, total in zip(at_best.comparisons, totals, strict=True)]
    settings = {"starts": starts, "max_steps": max_steps}
    return FitResult(
        values={name: float(value) for name, value in at_best.parameters().items()},
        free=analysis.free,
        covariance=covariance,
        chi2=best.chi2,
        ndof=ndof,
        converged=best.converged,
        warnings=fit_warnings(analysis, minima, covariance, ndof, totals),
        minima=[
            {"chi2": m.chi2} | dict(zip(analysis.free, m.point.tolist(), strict=True))
            for m in minima
        ],
        data=analysis.data,
        data_chi2=data_chi2(analysis, best),
        predictions=[
            _stored(p | {"pull": pull}) for p, pull in zip(points_parts, pulls, strict=True)
        ],
        curves=[_stored(part | {"x": grid}) for part, grid in zip(curve_parts, grids, strict=True)],
        config=describe_analysis(analysis) | {"fit": settings},
        run=versions() | {"optimizer": "custom" if optimizer else "lbfgs", "steps": best.steps},
        _analysis=analysis,
    )
