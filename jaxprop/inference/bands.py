"""The 68% band of a fit's curves: their range over all models within Δχ² = 1."""

import numpy as np

from jaxprop.analysis.likelihood import Likelihood
from jaxprop.inference.curvature import Curvature
from jaxprop.inference.result import FitResult
from jaxprop.typing import Curves

_POINTS_PER_PROFILE = 5
_LINEAR_RANGE = 0.03  # as a fraction of a parameter's; the profiles cover longer steps


def _near(likelihood: Likelihood, point: np.ndarray, room: float) -> list[np.ndarray]:
    """Each curve's range over the short steps from `point` that add `room` to χ²."""
    curves, jacobians = likelihood.curves_with_jacobians(point)
    scale = likelihood.space.derivative(point) * _LINEAR_RANGE
    columns = likelihood.evaluate(point).jacobian * scale
    covariance = np.linalg.inv(columns.T @ columns + np.eye(len(point)))
    bands = []
    for own, jacobian in zip(curves, jacobians, strict=True):
        total, slopes = own["total"], jacobian * scale
        error = np.sqrt(room * np.sum(slopes @ covariance * slopes, axis=1))
        bands.append(np.stack([np.maximum(total - error, 0), total + error]))
    return bands


def curves_with_bands(result: FitResult) -> tuple[list[Curves], list[np.ndarray]]:
    """Per data set: the best fit's curves, and the two edges of the band around their "total".

    Where the curvature misleads, the band is the envelope along the parameters' profiles.
    """
    profiles = result.intervals(progress=True).values()
    likelihood, point = result.analysis.likelihood, result.minimum_points()[0]
    if not result.misleading:
        curves, jacobians = likelihood.curves_with_jacobians(point)
        errors = map(Curvature(likelihood.space, likelihood.evaluate(point)).errors, jacobians)
        pairs = zip((own["total"] for own in curves), errors, strict=True)
        return curves, [np.stack([np.maximum(y - error, 0), y + error]) for y, error in pairs]
    found = [_near(likelihood, point, 1.0)]
    for profile in profiles:
        inside = np.flatnonzero(profile.delta_chi2 < 1.01)
        spread = np.linspace(0, len(inside) - 1, _POINTS_PER_PROFILE).round().astype(int)
        for row in np.unique(inside[spread]) if profile.points is not None else ():
            room = np.clip(1 - profile.delta_chi2[row], 0, 1)
            found.append(_near(likelihood, profile.points[row], room))  # type: ignore[index]
    ranges = map(np.array, zip(*found, strict=True))
    return likelihood.curves(point), [np.stack([r[:, 0].min(0), r[:, 1].max(0)]) for r in ranges]
