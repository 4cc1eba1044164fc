"""What a user must be told about a fit, and which of its errors that casts doubt on."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # its modules load on first use, so a command begins to compile sooner

from jaxprop.analysis.analysis import Analysis
from jaxprop.analysis.checks import e_max_warnings, idle_warnings
from jaxprop.analysis.problem import Problem
from jaxprop.analysis.space import ParameterSpace
from jaxprop.datasets.data import Data
from jaxprop.datasets.dataset import Dataset
from jaxprop.diagnostics import Diagnostic
from jaxprop.inference.minimiser import Minimum
from jaxprop.observables.checks import validity_warnings
from jaxprop.observables.particles import total_flux
from jaxprop.parameters.naming import with_field
from jaxprop.runtime.compilation import on_host

UNDETERMINED = "The data do not determine it."
ON_BOUND = "It sits on its bound, where no error holds."
# By a diagnostic's code: what it means for the errors of its parameters, the gravest last.
ERROR_CAVEATS = {
    "undetermined": UNDETERMINED,
    "degenerate": "Nearly degenerate, so this symmetric error is not meaningful.",
    "on-bound": ON_BOUND,
}


def _p_value(ndof: int, chi2: float) -> float:
    """The probability of a χ² this high or higher."""
    return scipy.special.chdtrc(ndof, chi2)


def error_caveats(free: Sequence[str], diagnostics: Sequence[Diagnostic]) -> dict[str, str]:
    """For each parameter whose curvature error the `diagnostics` distrust, the reason."""
    caveats = {}
    if any(each.code == "on-bound" for each in diagnostics):
        caveat = "Another parameter sits on its bound, so this error does not hold."
        caveats = dict.fromkeys(free, caveat)
    for code, caveat in ERROR_CAVEATS.items():
        caveats |= {name: caveat for d in diagnostics if d.code == code for name in d.parameters}
    return caveats


def fit_caveats(converged: bool, diagnostics: Sequence[Diagnostic]) -> tuple[str, ...]:
    """What casts doubt on every interval of a fit, however it was found."""
    caveats = [] if converged else ["The fit did not converge."]
    if any(each.code == "low-chi2" for each in diagnostics):
        caveats.append("χ² is implausibly low, so the data's errors are probably correlated.")
    return tuple(caveats)


def data_chi2(data: Sequence[Data], best: Minimum) -> list[float]:
    ends = np.cumsum(list(map(len, data)))
    return [float(part @ part) for part in np.split(best.evaluation.residuals, ends)[:-1]]


def fit_warnings(
    analysis: Analysis, minima: list[Minimum], covariance: np.ndarray, ndof: int
) -> Iterator[Diagnostic]:
    """What was said of the input, and then all that the `minima` give cause for."""
    likelihood, (best, *others) = analysis.likelihood, minima
    yield from (*analysis.model.warnings(), *analysis.diagnostics)
    yield from idle_warnings(analysis.free, likelihood.problem)
    if not best.converged:
        wording = (
            "NOT CONVERGED after {steps} steps: chi2 may still fall by about {fall:.2g}. Do not "
            "use these values; raise max_steps or add bounds."
        )
        yield Diagnostic("not-converged", wording, steps=best.steps, fall=best.expected_decrease)
    problem = likelihood.at_point(best.point)
    for name in with_field(values := problem.parameters(), "efficiency"):
        if values[name] > 1 + 1e-6:
            wording = (
                "{names} is {value:.3g}, above 1: the pairs need more than the spin-down energy."
            )
            yield Diagnostic("high-efficiency", wording, name, value=values[name])
    yield from problem.source.range_warnings()
    yield from e_max_warnings(problem, analysis.table)
    if not problem.has_only_limits:
        yield from _about_errors(np.array(analysis.free), likelihood.space, best.point, covariance)
    if others and others[0].chi2 < best.chi2 + 4:
        wording = "Another minimum fits about as well, with chi2 = {chi2:.2f}."
        yield Diagnostic("rival-minimum", wording, chi2=others[0].chi2)
    wording = (
        "The descent to the minimum at chi2 = {chi2:.2f} did not converge, so it may lie lower."
    )
    yield from (Diagnostic("open-minimum", wording, chi2=m.chi2) for m in others if not m.converged)
    yield from _about_chi2(problem.datasets, best, ndof, len(analysis.free))
    if (edges := problem.charged_edges()).size:
        yield from validity_warnings(problem.source, edges.min(), edges.max())
    yield from _about_edges(problem)
    fitted = [b for b in problem.flux_model.backgrounds if b.parameters().keys() & analysis.free]
    # One that both species share says nothing of the primary electrons.
    measured = {each.species[0] for each in fitted if len(each.species) == 1}
    for dataset, prediction in zip(problem.datasets, best.evaluation.predictions, strict=True):
        yield from _about_limits(dataset.data, prediction["total"])
        yield from dataset.fit_warnings(measured)


def search_warnings(ends: Sequence[Minimum], surveyed_chi2: np.ndarray) -> Iterator[Diagnostic]:
    """Where the search for the best minimum met a model that gave NaN."""
    if failed := sum(end.chi2 == np.inf for end in ends):
        wording = "{failed} of the {starts} starts had no finite chi2, and found no minimum."
        yield Diagnostic("failed-starts", wording, failed=failed, starts=len(ends))
    if failed := int(np.isinf(surveyed_chi2).sum()):
        wording = (
            "chi2 is not finite at {failed} of {points} points across the bounds, so no minimum "
            "was sought there."
        )
        yield Diagnostic("failed-survey", wording, failed=failed, points=len(surveyed_chi2))


def _about_edges(problem: Problem) -> Iterator[Diagnostic]:
    """A point with no bin has no width over which the oscillations beside an edge could cancel."""
    for row, each in enumerate(problem.datasets if problem.solver.traits.smears_edges else ()):
        if each.species and np.any(is_point := each.e_low == each.e_high):
            energy, _ = problem.detector(row).to_interstellar(each.energy[is_point])
            flux = on_host(total_flux(problem.source, energy, problem.solver))
            if count := int(np.isnan(flux).sum()):
                wording = (
                    "{count} of the points of {data} lie on an edge of the spectrum that is too "
                    "sharp for the energy grid, where the model may be 10% off. Give their bins."
                )
                yield Diagnostic("unresolved-edge", wording, count=count, data=each.data.label)


def _about_errors(
    names: np.ndarray, space: ParameterSpace, point: np.ndarray, covariance: np.ndarray
) -> Iterator[Diagnostic]:
    errors = np.sqrt(np.diag(covariance))
    for name, side, value in zip(names.tolist(), space.on_bound(point), point, strict=True):
        if side:
            wording = (
                "{names} sits on its {side} bound ({value:.4g}); the errors do not hold there."
            )
            end = "upper" if side > 0 else "lower"
            yield Diagnostic("on-bound", wording, name, side=end, value=value)
    if np.isnan(errors).any():
        wording = "Degenerate: the data do not determine {names}, so no error is given."
        yield Diagnostic("undetermined", wording, *names[np.isnan(errors)].tolist())
    correlation = np.abs(covariance / errors / errors[:, None]) - np.eye(len(names))
    relative = errors / np.where(space.logarithmic, point, space.high - space.low)
    # A tight correlation is harmless while the errors are small enough to be linear.
    valley = np.any((correlation > 0.95) & (np.maximum(relative, relative[:, None]) > 0.2), axis=1)
    if (loose := valley | (relative > 0.5)).any():
        wording = (
            "Nearly degenerate: the symmetric errors of {names} are not meaningful. Quote profile "
            "intervals, as from result.intervals(), or a posterior instead."
        )
        yield Diagnostic("degenerate", wording, *names[loose].tolist())


def _about_chi2(
    datasets: Sequence[Dataset], best: Minimum, ndof: int, free: int
) -> Iterator[Diagnostic]:
    """Of a χ² that is too high or too low: the whole fit's, and each data set's."""
    if ndof > 0 and (p := _p_value(ndof, best.chi2)) < 1e-3:
        yield Diagnostic("poor-fit", "The model fits the data poorly (p = {p:.1g}).", p=p)
    # A limit that the model obeys adds nothing to χ².
    sets, measured = [d.data for d in datasets], [int(np.sum(~d.only_bounds)) for d in datasets]
    limits = sum(data.fitted_points for data in sets) - sum(measured)
    candidates = [("", best.chi2, ndof - limits)]
    for data, points, chi2 in zip(sets, measured, data_chi2(sets, best), strict=True):
        # Many well-fitted points can hide a few that disagree.
        if len(sets) > 1 and (p := _p_value(data.fitted_points, chi2)) < 1e-2:
            wording = "{data} is in tension with this fit (p = {p:.1g})."
            yield Diagnostic("tension", wording, data=data.label, p=p)
        candidates.append((f" of {data.label}", chi2, points - free))
    are_mocks = all(str(data.source).endswith("mock") for data in sets)  # perhaps with no noise
    for whose, chi2, count in [] if are_mocks else candidates:
        if count > 0 and _p_value(count, chi2) > 1 - 1e-3:
            wording = (
                "The chi2{whose} is implausibly low ({chi2:.3g} for {count} degrees of freedom). "
                "Systematic errors are probably correlated between bins, so neither the errors nor "
                "chi2 can be taken at face value; see --correlation-length and --covariance."
            )
            yield Diagnostic("low-chi2", wording, whose=whose, chi2=chi2, count=count)
            return


def _about_limits(data: Data, total: np.ndarray) -> Iterator[Diagnostic]:
    if (limits := data.upper_limit).any() and not data.fit_limits:
        wording = (
            "{count} upper limits of {data} are not in chi2; the model exceeds {above} of them. "
            "--upper-limits fits them."
        )
        counts = {"count": limits.sum(), "above": np.sum(limits & (total > data.value))}
        yield Diagnostic("unfitted-limits", wording, "upper_limits", data=data.label, **counts)
