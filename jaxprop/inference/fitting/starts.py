"""Where descents begin, and which of their ends are different minima."""

import numpy as np

from jaxprop.inference.fitting.descent import Minimum
from jaxprop.likelihood.likelihood import Likelihood
from jaxprop.likelihood.names import NORMALISATIONS, base_name
from jaxprop.likelihood.space import Space

_SAME_CHI2 = 0.01
_SAME_PLACE = 0.05  # as a share of a parameter's range


def starting_points(likelihood: Likelihood, count: int) -> list[np.ndarray]:
    """The user's start; then r_star across its range, where the minima differ, and a jitter."""
    space, first = likelihood.space, likelihood.start
    radii = np.array([base_name(name) == "r_star" for name in likelihood.free], bool)
    points, rng = [first], np.random.default_rng(0)
    for index in range(count - 1):
        unit = space.unit(first) + rng.uniform(-0.04, 0.04, len(first))
        unit[radii] = 0.3 + 0.52 * (index + 0.5) / (count - 1)
        points.append(space.point(np.clip(unit, 0, 1)))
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


def distinct(minima: list[Minimum], space: Space) -> list[Minimum]:
    """The best descent, then the other converged ones that ended elsewhere."""

    def rank(minimum: Minimum) -> float:
        return minimum.chi2 - _SAME_CHI2 if minimum.converged else minimum.chi2

    best, *others = sorted(minima, key=rank)
    kept = [best]
    for other in others:
        apart = [np.abs(space.unit(other.point) - space.unit(m.point)).max() for m in kept]
        if (
            other.converged
            and min(apart) > _SAME_PLACE
            and abs(other.chi2 - best.chi2) > _SAME_CHI2
        ):
            kept.append(other)
    return kept
