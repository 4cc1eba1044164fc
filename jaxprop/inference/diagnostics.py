"""A minimum's errors, and what a user must be told about it."""

import re
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc  # (ndof, χ²): the probability of a χ² this high or higher

from jaxprop.analysis.analysis import Analysis
from jaxprop.analysis.checks import e_max_warnings, edge_warnings, unused_settings, unused_warnings
from jaxprop.analysis.free_parameters import ParameterSpace
from jaxprop.analysis.likelihood import Evaluation
from jaxprop.analysis.problem import Problem
from jaxprop.errors import listed
from jaxprop.inference.minimiser import Minimum, tolerance
from jaxprop.model.population import range_warnings
from jaxprop.observables.checks import prepare_validity, validity_warnings
from jaxprop.parameters.names import local_name


class Curvature:
    """The Gauss–Newton curvature of χ² at one point, and the errors that follow from it."""

    def __init__(self, space: ParameterSpace, at: Evaluation) -> None:
        self._range = space.derivative(at.point)
        columns = at.jacobian * self._range
        sizes = np.linalg.norm(columns, axis=0)
        # A parameter that barely moves χ² across its whole range has no effect.
        self._effective = sizes > 1e-4
        self._scale = self._range[self._effective] / sizes[self._effective]
        _, singular, vectors = np.linalg.svd(
            columns[:, self._effective] / sizes[self._effective], full_matrices=False
        )
        kept = singular > singular.max(initial=0) * tolerance() / 100
        self._axes, self._flat = vectors[kept] / singular[kept, None], vectors[~kept]

    def _projected(self, gradients: np.ndarray) -> np.ndarray:
        """Each row along the principal axes, in standard errors; NaN if it is not determined."""
        scaled = gradients[:, self._effective] * self._scale
        projected = scaled @ self._axes.T
        along_flat = np.linalg.norm(scaled @ self._flat.T, axis=1)
        unseen = np.linalg.norm((gradients * self._range)[:, ~self._effective], axis=1)
        undetermined = along_flat > 1e-2 * np.linalg.norm(scaled, axis=1)
        undetermined |= unseen > 0.1 * np.linalg.norm(projected, axis=1)
        # The further column keeps a NaN where there is no axis at all.
        return np.pad(projected, ((0, 0), (0, 1))) * np.where(undetermined, np.nan, 1.0)[:, None]

    def covariance(self) -> np.ndarray:
        """Of the free parameters; NaN for those that the data do not determine."""
        projected = self._projected(np.eye(len(self._range)))
        return projected @ projected.T

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        """The standard error of each function whose gradient is a row, shape (functions, free).

        A combination of degenerate parameters has one too, if the data determine it.
        """
        return np.linalg.norm(self._projected(gradients), axis=1)


def covariance_at(space: ParameterSpace, best: Minimum) -> np.ndarray:
    return Curvature(space, best.evaluation).covariance()


def data_chi2(analysis: Analysis, best: Minimum) -> list[float]:
    ends = np.cumsum([len(data) for data in analysis.data])
    return [float(part @ part) for part in np.split(best.evaluation.residuals, ends)[:-1]]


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
    relative_error = errors / np.where(space.logarithmic, best.point, space.high - space.low)
    # A tight correlation is harmless while the errors are small enough to be linear.
    valley = np.any(
        (correlation > 0.95) & (np.maximum(relative_error, relative_error[:, None]) > 0.2), axis=1
    )
    if (loose := valley | (relative_error > 0.5)).any():
        messages.append(
            f"Nearly degenerate: the symmetric errors of {listed(names[loose].tolist())} "
            "are not meaningful. Quote profile intervals or a posterior instead."
        )
    return messages


UNDETERMINED = "The data do not determine it."
ON_BOUND = "It sits on its bound, where no error holds."


def error_caveats(free: Sequence[str], warnings: Sequence[str]) -> dict[str, str]:
    """Why a fit's `warnings` distrust the curvature error of each of these parameters.

    Stored results hold only the warnings, so this reads the wording of `_about_errors`.
    """
    caveats: dict[str, str] = {}
    for warning in warnings:
        if found := re.match(r"(.+) sits on its (upper|lower) bound", warning):
            other = "Another parameter sits on its bound, so this error does not hold."
            caveats = dict.fromkeys(free, other) | caveats | {found[1]: ON_BOUND}
            continue
        for pattern, caveat in (
            (r"Degenerate: the data do not determine (.+), so no", UNDETERMINED),
            (
                r"Nearly degenerate: the symmetric errors of (.+) are not",
                "Nearly degenerate, so this symmetric error is not meaningful.",
            ),
        ):
            if found := re.match(pattern, warning):
                names = f", {found[1].replace(' and ', ', ')},"
                named = [n for n in free if f", {n.replace(' and ', ', ')}," in names]
                caveats |= {name: caveat for name in named if caveats.get(name) != ON_BOUND}
    return caveats


def fit_caveats(converged: bool, warnings: Sequence[str]) -> tuple[str, ...]:
    """What casts doubt on every interval of a fit, however it was found."""
    caveats = [] if converged else ["The fit did not converge."]
    if any("is implausibly low" in warning for warning in warnings):
        caveats.append("χ² is implausibly low, so the data's errors are probably correlated.")
    return tuple(caveats)


def _about_data(analysis: Analysis, best: Minimum) -> list[str]:
    problem, messages = analysis.likelihood.problem, []
    fitted = [b for b in problem.flux_model.backgrounds if b.parameters().keys() & analysis.free]
    # One that both species share, such as the disc, says nothing of the primary electrons.
    measured = {each.species[0] for each in fitted if len(each.species) == 1}
    for dataset, prediction in zip(problem.datasets, best.evaluation.predictions, strict=True):
        messages += dataset.fit_warnings(prediction["total"], measured)
    return messages


def _about_low_chi2(analysis: Analysis, best: Minimum, ndof: int) -> list[str]:
    """Of the whole fit, or else of each data set. A limit that the model obeys adds nothing."""
    datasets, free = analysis.likelihood.problem.datasets, len(analysis.free)
    if all(str(data.source).endswith("mock") for data in analysis.data):
        return []  # they may have no noise
    detections = [int(np.sum(~dataset.is_limit)) for dataset in datasets]
    candidates = [("", best.chi2, ndof - (analysis.points - sum(detections)))]
    for data, chi2, points in zip(
        analysis.data, data_chi2(analysis, best), detections, strict=True
    ):
        candidates.append((f" of {data.label}", chi2, points - free))
    for whose, chi2, count in candidates:
        if count > 0 and chdtrc(count, chi2) > 1 - 1e-3:
            return [
                f"The chi2{whose} is implausibly low ({chi2:.3g} for {count} degrees of freedom). "
                "Systematic errors are probably correlated between bins, so neither the errors nor "
                "chi2 can be taken at face value; see --correlation-length and --covariance."
            ]
    return []


def _about_input(analysis: Analysis) -> list[str]:
    """What was said on building the analysis and its model, for the record of the result."""
    problem = analysis.likelihood.problem
    messages = problem.source.warnings() + analysis.warnings
    messages += unused_warnings(analysis.free, unused_settings(problem))
    return list(dict.fromkeys(messages))


def prepare_warnings(problem: Problem) -> None:
    """Start to compile what `fit_warnings` needs, in the background."""
    if problem.charged_edges().size:
        prepare_validity(problem.source)


def fit_warnings(
    analysis: Analysis, minima: list[Minimum], covariance: np.ndarray, ndof: int
) -> list[str]:
    best, messages = minima[0], _about_input(analysis)
    if not best.converged:
        messages.append(
            f"NOT CONVERGED after {best.steps} steps: chi2 may still fall by about "
            f"{best.expected_decrease:.2g}. Do not use these values; raise max_steps or add bounds."
        )
    problem = analysis.likelihood.at_point(best.point)
    for name, value in problem.parameters().items():
        if local_name(name) == "efficiency" and value > 1 + 1e-6:
            messages.append(
                f"{name} is {value:.3g}, above 1: the pairs need more than the spin-down energy."
            )
    of_e_max = range_warnings(problem.source) + e_max_warnings(problem, analysis.free, True)
    messages += [each for each in of_e_max if each not in messages]
    if not problem.has_only_limits:
        messages += _about_errors(analysis, best, covariance)
    if len(minima) > 1 and minima[1].chi2 < best.chi2 + 4:
        messages.append(f"Another minimum fits about as well, with chi2 = {minima[1].chi2:.2f}.")
    for other in minima[1:]:
        if not other.converged:
            messages.append(
                f"The descent to the minimum at chi2 = {other.chi2:.2f} did not converge, so it "
                "may lie lower."
            )
    if ndof > 0 and (probability := chdtrc(ndof, best.chi2)) < 1e-3:
        messages.append(f"The model fits the data poorly (p = {probability:.1g}).")
    # Many well-fitted points can hide a few that disagree.
    for data, chi2 in zip(analysis.data, data_chi2(analysis, best), strict=True):
        if len(analysis.data) > 1 and (probability := chdtrc(data.fitted_points, chi2)) < 1e-2:
            messages.append(f"{data.label} is in tension with this fit (p = {probability:.1g}).")
    messages += _about_low_chi2(analysis, best, ndof)
    edges = problem.charged_edges()
    if edges.size:
        messages += validity_warnings(problem.source, edges.min(), edges.max())
    return messages + edge_warnings(problem) + _about_data(analysis, best)
