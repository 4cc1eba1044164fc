"""Where descents begin, and which of their ends are different minima."""

import numpy as np

from jaxprop.inference.fitting.descent import Minimum
from jaxprop.likelihood.likelihood import Likelihood
from jaxprop.likelihood.names import NORMALISATIONS, base_name
from jaxprop.likelihood.space import Space

# GeV. From a cutoff far above the data, χ² has no slope to follow.
_FIRST_CUTOFFS = (1e4, 2e3)
_SAME_CHI2 = 0.01
_SAME_PLACE = 0.05  # as a share of a parameter's range
_RIDGE = 4.0  # in χ²
_ALLOWED = 12.0  # in χ²: the outermost contour of a map


def starting_points(likelihood: Likelihood, count: int) -> list[np.ndarray]:
    """The user's start; then r_star across its range, where the minima differ, and a jitter."""
    space, first = likelihood.space, likelihood.start
    radii = np.array([base_name(name) == "r_star" for name in likelihood.free], bool)
    cutoffs = np.array([name.endswith("_cutoff") for name in likelihood.free], bool)
    points, rng = [first], np.random.default_rng(0)
    for index in range(count - 1):
        unit = space.unit(first) + rng.uniform(-0.04, 0.04, len(first))
        unit[radii] = 0.3 + 0.52 * (index + 0.5) / (count - 1)
        point = space.point(np.clip(unit, 0, 1))
        point[cutoffs] = _FIRST_CUTOFFS[index % len(_FIRST_CUTOFFS)]
        points.append(np.clip(point, space.low, space.high))
    return points


def normalised(likelihood: Likelihood, point: np.ndarray) -> np.ndarray:
    """`point` with the normalisations solved for, since a flux is linear in them."""
    linear = np.array([base_name(name) in NORMALISATIONS for name in likelihood.free], bool)
    here = likelihood.evaluate(point)
    if here.chi2 == np.inf:
        return point
    change = np.linalg.lstsq(here.jacobian[:, linear] * point[linear], -here.residuals)[0]
    better = point.copy()
    better[linear] *= np.clip(1 + change, 0.05, 100)
    better = np.clip(better, likelihood.space.low, likelihood.space.high)
    return better if likelihood.evaluate(better).chi2 < here.chi2 else point


def _is_elsewhere(other: Minimum, known: Minimum, space: Space) -> bool:
    move = space.unit(other.point) - space.unit(known.point)
    if np.abs(move).max(initial=0) <= _SAME_PLACE:
        return False
    if abs(other.chi2 - known.chi2) > _SAME_CHI2:
        return True
    # An equal χ² is the same flat valley, unless the curvature says that there is a ridge between.
    change = known.evaluation.jacobian @ (move * space.slope(known.point))
    return bool(change @ change > _RIDGE)


def distinct(ends: list[Minimum], space: Space) -> list[Minimum]:
    """The best descent, then the others that ended elsewhere, by rising χ².

    One that has not converged is kept if it fits nearly as well: its valley is allowed, wherever
    the lowest point lies.
    """

    def rank(end: Minimum) -> float:
        return end.chi2 - _SAME_CHI2 if end.converged else end.chi2

    best, *others = sorted(ends, key=rank)
    kept = [best]
    for other in others:
        counts = other.converged or (best.converged and other.chi2 < best.chi2 + _ALLOWED)
        if counts and all(_is_elsewhere(other, known, space) for known in kept):
            kept.append(other)
    return kept
