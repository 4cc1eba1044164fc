"""`fit`: descents from several starts, and the distinct minima that they find."""

import dataclasses
import sys
import threading
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from jaxprop.analysis.analysis import Analysis, with_free_e_max
from jaxprop.analysis.likelihood import Evaluation, Likelihood
from jaxprop.analysis.problem import is_of_a_data_set
from jaxprop.analysis.space import ParameterSpace
from jaxprop.config.describe import describe_analysis, describe_run, versions
from jaxprop.diagnostics import Diagnostic, no_effect, warn
from jaxprop.errors import InputError, checked_count
from jaxprop.inference.checkpoints import FitStore
from jaxprop.inference.checks import data_chi2, fit_warnings
from jaxprop.inference.curvature import Curvature
from jaxprop.inference.minimiser import Minimum, Optimizer, minimise, prepare_optimizer
from jaxprop.inference.older_runs import older_configs
from jaxprop.inference.profile import profile
from jaxprop.inference.result import RESULT_FILES, FitResult
from jaxprop.observables.checks import prepare_validity
from jaxprop.parameters.naming import with_field
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.folders import UNFINISHED_FIT, prepare_folder
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.runtime.storage import PathLike


def fit(
    analysis: Analysis | None = None,
    *,
    optimizer: Optimizer | None = None,
    starts: int = 3,
    max_steps: int | None = None,
    progress: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> FitResult:
    """Minimise χ², priors included.

    Args:
        analysis: an `Analysis`; by default, Geminga against the positrons of AMS-02.
        optimizer: any optax optimiser; L-BFGS by default. It works in whitened coordinates, so a
            learning rate is in standard errors, and 0.1 suits Adam.
        starts: how many descents. The first begins at the analysis's own values.
        max_steps: per descent; 200 by default, or 3000 with an `optimizer` of your own.
        progress: whether to show the steps, the lowest χ² so far and the time per step.
        out: a folder that keeps each descent's best point as the fit goes, and gets the result at
            the end. After a stop, the same call goes on from those points.
        overwrite: whether to replace a finished or a different fit in `out`.

    Returns:
        A `FitResult`; print it for a table.

    Example:
        >>> result = jp.fit(jp.Analysis(fix=["spectral_index"]))
        >>> print(f"{result.best['r_star']:.1f} ± {result.errors['r_star']:.1f} pc")
        63.7 ± 2.1 pc
    """
    if out is not None:
        prepare_folder(out, RESULT_FILES, overwrite)
    elif overwrite:
        warn(no_effect("overwrite", "without out, nothing is written"))
    result = resumable_fit(analysis, out, overwrite, progress, optimizer, starts, max_steps)
    if out is not None:
        result.save(out, overwrite=overwrite)
        (Path(out) / UNFINISHED_FIT).unlink(missing_ok=True)
    return result


def resumable_fit(
    analysis: Analysis | None,
    folder: PathLike | None,
    overwrite: bool,
    progress: bool = False,
    optimizer: Optimizer | None = None,
    starts: int = 3,
    max_steps: int | None = None,
    first: Mapping[str, float] | None = None,
) -> FitResult:
    """`fit`. The caller stores the result, and then removes `UNFINISHED_FIT` from `folder`.

    `first` holds values at which the first descent starts, in place of the analysis's.
    """
    analysis = Analysis() if analysis is None else analysis
    if not isinstance(analysis, Analysis):
        raise InputError(f"expected an Analysis(model, data, ...), not a {type(analysis).__name__}")
    max_steps = (3000 if optimizer else 200) if max_steps is None else max_steps
    starts = checked_count("starts", starts, 1, 1000)
    max_steps = checked_count("max_steps", max_steps, 0, 10_000_000)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be an optax one such as optax.adam(0.1), not {optimizer!r}"
        )

    likelihood = analysis.likelihood
    identity = {} if folder is None else describe_run(analysis)
    descents = starts if likelihood.free else 1
    older = older_configs(identity["config"], analysis, analysis.free) if identity else []
    store = FitStore(folder, identity, older, likelihood.space, descents, overwrite)
    if first is not None:
        store.points[0] = np.array([first.get(n, value) for n, value in analysis.start.items()])
    ends = _descents(likelihood, store, optimizer, max_steps, progress)
    minima = distinct(ends, likelihood.space)
    best = minima[0]
    if best.chi2 == np.inf:
        raise InputError(
            "chi2 is not finite at any start: the model gives no halo at these energies (as for "
            "a burst; try the SpinDown history), or a value lies outside the solver's grid or "
            "beyond its modes"
        )
    found = likelihood.values_at(best.point.tolist())
    if wider := with_free_e_max(analysis, found):
        # One descent goes on from here, so that one more parameter cannot raise χ².
        return resumable_fit(wider, None, False, progress, optimizer, starts, max_steps, found)
    at_best = likelihood.at_point(best.point)
    for dataset in at_best.datasets:
        dataset.require_predictable(at_best.source)
    ndof = analysis.points + len(analysis.priors) - len(analysis.free)
    covariance = Curvature(likelihood.space, best.evaluation).covariance()
    diagnostics = list(fit_warnings(analysis, minima, covariance, ndof))
    if failed := sum(end.chi2 == np.inf for end in ends):
        wording = "{failed} of the {starts} starts had no finite chi2, and found no minimum."
        diagnostics.append(Diagnostic("failed-starts", wording, failed=failed, starts=len(ends)))
    result = FitResult(
        values={name: float(value) for name, value in at_best.parameters().items()},
        free=analysis.free,
        covariance=covariance,
        chi2=best.chi2,
        ndof=ndof,
        converged=best.converged,
        diagnostics=list(dict.fromkeys(diagnostics)),
        minima=[{"chi2": m.chi2} | likelihood.values_at(m.point.tolist()) for m in minima],
        data=analysis.data,
        data_chi2=data_chi2(analysis.data, best),
        predictions=best.evaluation.predictions,
        curves=likelihood.curves(best.point),
        config=describe_analysis(analysis) | {"fit": {"starts": starts, "max_steps": max_steps}},
        run=versions() | {"optimizer": "custom" if optimizer else "lbfgs", "steps": best.steps},
        implied=at_best.source.implied_values(),
        fitted=analysis,
    )
    return _with_limits(result) if likelihood.problem.has_only_limits else result


def _with_limits(result: FitResult) -> FitResult:
    """Limits alone have no best fit worth quoting, but they bound each free efficiency."""
    limits, found = {}, list(result.diagnostics)
    for name in with_field(result.free, "efficiency"):
        interval = profile(result, name)
        found += interval.diagnostics
        if interval.lower is None and interval.limit is not None:
            limits[name] = interval.limit
        else:
            wording = "The limits allow any {names} within its bounds."
            found.append(Diagnostic("no-limit", wording, name))
    no_errors = np.full_like(result.covariance, np.nan)
    return dataclasses.replace(result, limits=limits, diagnostics=found, covariance=no_errors)


class _Monitor:
    """Shows and stores what the descents have reached. They call it from their threads."""

    def __init__(self, store: FitStore, progress: tqdm) -> None:
        self.store, self.progress = store, progress
        self.lowest, self.lock = np.inf, threading.Lock()
        if store.stored:
            self._say(f"Resuming from the best points in {store.path}.")

    def _say(self, message: str) -> None:
        if not self.progress.disable:
            self.progress.write(message, file=sys.stderr)

    def on_step(self, start: int, tick: Callable[[], None], best: Evaluation) -> None:
        with self.lock:
            was_written = self.store.is_written
            self.store.record(start, best.point)
            if self.store.path and self.store.is_written and not was_written:
                folder = self.store.path.parent
                self._say(
                    f"Keeping the best points in {folder}; the same fit with --out {folder} "
                    "(out= in Python) resumes from them."
                )
            self.lowest = min(self.lowest, best.chi2)
            self.progress.set_postfix_str(f"chi2 = {self.lowest:.6g}", refresh=False)
            tick()


def _descents(
    likelihood: Likelihood,
    store: FitStore,
    optimizer: Optimizer | None,
    max_steps: int,
    shown: bool,
) -> list[Minimum]:
    def descend(index: int, tick: Callable[[], None]) -> Minimum:
        start = store.points[index]
        if start is None:
            start = with_normalisations(likelihood, points[index])
        on_step = partial(monitor.on_step, index, tick)
        return minimise(
            likelihood, start, optimizer=optimizer, max_steps=max_steps, on_step=on_step
        )

    points = starting_points(likelihood, len(store.points))
    with progress_bar("Fitting", "steps", shown) as progress:
        monitor = _Monitor(store, progress)
        likelihood.prepare()
        prepare_optimizer(optimizer, len(likelihood.free))
        if likelihood.problem.charged_edges().size:
            prepare_validity(likelihood.problem.source)
        return run_in_threads([partial(descend, index) for index in range(len(points))], progress)


_SAME_CHI2 = 0.01
_SAME_POSITION = 0.05  # as a fraction of a parameter's range
_RIDGE_HEIGHT = 4.0  # in χ²
_ALLOWED = 12.0  # in χ²: the outermost contour of a map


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
        counts = other.converged or (best.converged and other.chi2 < best.chi2 + _ALLOWED)
        if counts and all(_is_elsewhere(other, known, space) for known in kept):
            kept.append(other)
    return kept
