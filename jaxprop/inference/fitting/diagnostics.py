"""A minimum's errors, and what a user must be told about it."""

import math

import numpy as np

from jaxprop.data.measurement import Measurement
from jaxprop.errors import listed
from jaxprop.inference.fitting.descent import Minimum, tolerance
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.datasets import charged_edges
from jaxprop.likelihood.effects import unused_settings, unused_warnings
from jaxprop.likelihood.limits import are_only_limits
from jaxprop.likelihood.names import base_name
from jaxprop.likelihood.space import Space
from jaxprop.observables.validity import validity_warnings


def covariance_at(space: Space, best: Minimum) -> np.ndarray:
    """The inverse Gauss–Newton curvature; NaN for parameters that the data do not determine."""
    slope = space.slope(best.point)
    columns = best.evaluation.jacobian * slope
    sizes = np.linalg.norm(columns, axis=0)
    # A parameter that barely moves χ² across its whole range has no effect.
    effective = sizes > 1e-4
    covariance = np.full((len(sizes), len(sizes)), np.nan)
    if not effective.any():
        return covariance
    _, singular, vectors = np.linalg.svd(
        columns[:, effective] / sizes[effective], full_matrices=False
    )
    kept = singular > singular[0] * tolerance() / 100
    scale = (slope / np.where(effective, sizes, 1.0))[effective]
    inverse = (vectors[kept].T / singular[kept] ** 2) @ vectors[kept] * np.outer(scale, scale)
    flat = np.linalg.norm(vectors[~kept], axis=0) > 1e-2
    covariance[np.ix_(effective, effective)] = np.where(flat | flat[:, None], np.nan, inverse)
    return covariance


def data_chi2(analysis: Analysis, best: Minimum) -> list[float]:
    ends = np.cumsum([len(data) for data in analysis.data])
    return [float(part @ part) for part in np.split(best.evaluation.residuals, ends)[:-1]]


def chance_of(chi2: float, ndof: int) -> float:
    """The probability of a χ² this high or higher.

    For whole `ndof` it is a finite sum, which spares compiling JAX's incomplete gamma function.
    """
    if chi2 <= 0:
        return 1.0
    half = chi2 / 2
    orders = np.arange(ndof / 2 - 1, -0.25, -1)
    total = sum(math.exp(k * math.log(half) - half - math.lgamma(k + 1)) for k in orders)
    return total + math.erfc(math.sqrt(half)) if ndof % 2 else total


def _about_errors(analysis: Analysis, best: Minimum, covariance: np.ndarray) -> list[str]:
    names, errors = np.array(analysis.free), np.sqrt(np.diag(covariance))
    space = analysis.likelihood.space
    messages = []
    for name, side, value in zip(names, space.on_bound(best.point), best.point, strict=True):
        if side:
            where = f"{'upper' if side > 0 else 'lower'} bound ({value:.4g})"
            messages.append(f"{name} sits on its {where}; the errors do not hold there.")
    if np.isnan(errors).any():
        undetermined = listed(names[np.isnan(errors)].tolist())
        messages.append(
            f"Degenerate: the data do not determine {undetermined}, so no error is given."
        )
    correlation = np.abs(covariance / errors / errors[:, None]) - np.eye(len(names))
    spread = errors / np.where(space.logarithmic, best.point, space.high - space.low)
    # A tight correlation is harmless while the errors are small enough to be linear.
    valley = np.any((correlation > 0.95) & (np.maximum(spread, spread[:, None]) > 0.2), axis=1)
    if (loose := valley | (spread > 0.5)).any():
        messages.append(
            f"Nearly degenerate: the symmetric errors of {listed(names[loose].tolist())} "
            "are not meaningful. Quote profile intervals or a posterior instead."
        )
    return messages


def _about_data(analysis: Analysis, best: Minimum) -> list[str]:
    messages = []
    for data, parts in zip(analysis.data, best.evaluation.predictions, strict=True):
        if isinstance(data, Measurement) and data.upper_limit.any():
            exceeded = np.sum(data.upper_limit & (parts["total"] > data.value))
            count = f"{data.upper_limit.sum()} upper limits of {data.label}"
            if not data.fit_limits:
                messages.append(
                    f"{count} are not in chi2; the model exceeds {exceeded} of them. "
                    "--upper-limits fits them."
                )
    quantities = {data.quantity for data in analysis.data}
    if "positron-fraction" in quantities and "electron_norm" not in analysis.free:
        messages.append("The fraction rests on a fixed electron background; add electron data.")
    return messages


def _about_input(analysis: Analysis) -> list[str]:
    """What was said on building the analysis and its model, for the record of the result."""
    problem = analysis.likelihood.problem
    messages = problem.source.doubts() + analysis.warnings
    messages += unused_warnings(analysis.free, unused_settings(problem, analysis.data))
    return list(dict.fromkeys(messages))


def fit_warnings(
    analysis: Analysis, minima: list[Minimum], covariance: np.ndarray, ndof: int
) -> list[str]:
    best, messages = minima[0], _about_input(analysis)
    if not best.converged:
        messages.append(
            f"NOT CONVERGED after {best.steps} steps: chi2 may still fall by about "
            f"{best.expected_gain:.2g}. Do not use these values; raise max_steps or add bounds."
        )
    problem = analysis.likelihood.at_point(best.point)
    for name, value in problem.parameters().items():
        if base_name(name) == "efficiency" and value > 1 + 1e-6:
            messages.append(
                f"{name} is {value:.3g}, above 1: the pairs need more than the spin-down energy."
            )
    if not are_only_limits(analysis.data):
        messages += _about_errors(analysis, best, covariance)
    if len(minima) > 1 and minima[1].chi2 < best.chi2 + 4:
        messages.append(f"Another minimum fits about as well, with chi2 = {minima[1].chi2:.2f}.")
    for other in minima[1:]:
        if not other.converged:
            messages.append(
                f"The descent to the minimum at chi2 = {other.chi2:.2f} did not converge, so it "
                "may lie lower."
            )
    if ndof > 0 and (chance := chance_of(best.chi2, ndof)) < 1e-3:
        messages.append(f"The model fits the data poorly (p = {chance:.1g}).")
    # Many well-fitted points can hide a few that disagree.
    for data, chi2 in zip(analysis.data, data_chi2(analysis, best), strict=True):
        if len(analysis.data) > 1 and (chance := chance_of(chi2, data.fitted_points)) < 1e-2:
            messages.append(f"{data.label} is in tension with this fit (p = {chance:.1g}).")
    edges = charged_edges(analysis.data)
    if edges.size:
        messages += validity_warnings(problem.source, edges.min(), edges.max())
    return messages + _about_data(analysis, best)
