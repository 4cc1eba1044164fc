"""Where a fit's descents start: at the user's values, at declared ones, and where a survey says."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxprop.analysis.likelihood import Likelihood
from jaxprop.analysis.problem import is_of_a_data_set
from jaxprop.numerics.least_squares import levenberg_marquardt
from jaxprop.runtime.parallel import run_in_threads

_POINTS_PER_DIMENSION = 16  # for the default three starts
_STEPS = 3  # of the search for the normalisations and the backgrounds' indices
_FAILED = 1e100  # stands for the residuals of a model that gives NaN
_APART = 0.25  # as a fraction of a parameter's range


def starting_points(likelihood: Likelihood, count: int) -> list[np.ndarray]:
    """The user's start; then each parameter's declared further `starts`, or else a small jitter."""
    space, first = likelihood.space, likelihood.start
    spread = np.array([declared.starts == "spread" for declared in likelihood.declared], bool)
    points, rng = [first], np.random.default_rng(0)
    for index in range(count - 1):
        unit = space.unit(first) + rng.uniform(-0.04, 0.04, len(first))
        unit[spread] = 0.3 + 0.52 * (index + 0.5) / (count - 1)
        point = space.point(np.clip(unit, 0, 1))
        for column, declared in enumerate(likelihood.declared):
            if declared.starts and not spread[column]:
                point[column] = declared.starts[index % len(declared.starts)]
        points.append(np.clip(point, space.low, space.high))
    return points


def with_normalisations(likelihood: Likelihood, point: np.ndarray) -> np.ndarray:
    """`point` with the normalisations solved for, since a flux is linear in them."""
    # A data set's own normalisation would be degenerate with the components'.
    pairs = zip(likelihood.free, likelihood.declared, strict=True)
    linear = np.array(
        [d.role == "normalisation" and not is_of_a_data_set(n) for n, d in pairs], bool
    )
    here = likelihood.evaluate(point)
    if here.chi2 == np.inf:
        return point
    change = np.linalg.lstsq(here.jacobian[:, linear] * point[linear], -here.residuals)[0]
    better = point.copy()
    better[linear] *= np.clip(1 + change, 0.05, 100)
    better = np.clip(better, likelihood.space.low, likelihood.space.high)
    return better if likelihood.evaluate(better).chi2 < here.chi2 else point


class Survey(NamedTuple):
    """χ² across the bounds, with the normalisations solved for at each point."""

    points: np.ndarray  # (points, free), by rising χ²
    chi2: np.ndarray  # infinite where the model fails
    positions: np.ndarray  # (points, surveyed parameters), in the unit cube

    def best_distinct(self, count: int) -> list[np.ndarray]:
        """Up to `count` points, each the lowest of those that are not near an earlier one."""
        rows: list[int] = []
        for row in np.flatnonzero(np.isfinite(self.chi2)).tolist():
            distances = np.abs(self.positions[rows] - self.positions[row]).max(axis=1, initial=0)
            if np.all(distances > _APART):
                rows.append(row)
        return list(self.points[rows[:count]])


def quasi_random(count: int, dimensions: int) -> np.ndarray:
    """A Kronecker sequence on the generalised golden ratio, with a seeded shift."""
    ratio = np.roots([1, *[0] * (dimensions - 1), -1, -1]).real.max()
    steps = ratio ** -np.arange(1.0, dimensions + 1)
    return (np.random.default_rng(0).random(dimensions) + np.arange(count)[:, None] * steps) % 1


def _plausible_ends(likelihood: Likelihood) -> np.ndarray:
    """The bounds, or 2σ of a parameter's prior; shape (2, free)."""
    ends = np.array([likelihood.space.low, likelihood.space.high])
    for prior in likelihood.problem.priors:
        if prior.name in likelihood.free:
            offsets = 2 * np.array([-prior.below, prior.above])
            offsets = np.log10(np.maximum(1 + offsets, 0.01)) if prior.of_power else offsets
            ends[:, likelihood.free.index(prior.name)] = prior.centre + offsets
    return ends


def _with_cheap_solved(
    likelihood: Likelihood, point: np.ndarray, is_cheap: np.ndarray, tick: Callable[[], None]
) -> tuple[np.ndarray, float]:
    """`point` with the best values of the parameters that need no new solve, and its χ²."""
    tick()
    evaluate, space = likelihood.with_one_solve(point), likelihood.space
    low, high = np.where(is_cheap, space.low, point), np.where(is_cheap, space.high, point)

    def linearise(trial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = evaluate(trial)
        if found.chi2 == np.inf:
            return np.full_like(found.residuals, _FAILED), np.zeros_like(found.jacobian)
        return found.residuals, found.jacobian * is_cheap

    scale = space.derivative(point)
    best, _ = levenberg_marquardt(linearise, point, low, high, max_steps=_STEPS, scale=scale)
    return np.clip(best.point, low, high), float(best.chi2) if best.chi2 < _FAILED**2 else np.inf


def survey(likelihood: Likelihood, starts: int, progress: tqdm) -> Survey:
    """It uses the fit's own compiled solve, as compiling a `vmap` would take longer than this."""
    expensive, space = likelihood.problem.flux_model.expensive_parameters(), likelihood.space
    pairs = list(zip(likelihood.free, likelihood.declared, strict=True))
    is_cheap = np.array(
        [d.role == "normalisation" or bool(d.role and n not in expensive) for n, d in pairs], bool
    )
    dimensions = int(np.sum(~is_cheap))
    positions = quasi_random(_POINTS_PER_DIMENSION * dimensions * starts // 3, max(dimensions, 1))
    units = np.tile(space.unit(likelihood.start), (len(positions), 1))
    low, high = (space.unit(end)[~is_cheap] for end in _plausible_ends(likelihood))
    units[:, ~is_cheap] = low + (high - low) * positions[:, :dimensions]
    points = np.clip(space.point(units), space.low, space.high)
    jobs = [partial(_with_cheap_solved, likelihood, point, is_cheap) for point in points]
    found = run_in_threads(jobs, progress)
    chi2 = np.array([each for _, each in found])
    order = np.argsort(chi2, kind="stable")
    points = np.reshape([point for point, _ in found], points.shape)
    return Survey(points[order], chi2[order], positions[order])
