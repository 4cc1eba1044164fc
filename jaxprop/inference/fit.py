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
from jaxprop.config.describe import describe_run
from jaxprop.diagnostics import Diagnostic, no_effect, warn
from jaxprop.errors import InputError, checked_count
from jaxprop.inference.checkpoints import FitStore
from jaxprop.inference.checks import search_warnings
from jaxprop.inference.minima import ALLOWED, distinct, fields_at
from jaxprop.inference.minimiser import Minimum, Optimizer, minimise, prepare_optimizer
from jaxprop.inference.older_runs import older_configs
from jaxprop.inference.own_code import own_code_in
from jaxprop.inference.profile import profile
from jaxprop.inference.result import RESULT_FILES, FitResult
from jaxprop.inference.starts import starting_points, survey, with_normalisations
from jaxprop.observables.checks import prepare_validity
from jaxprop.parameters.naming import with_field
from jaxprop.runtime.claims import claimed
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.folders import prepare_folder, unfinished_fits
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
        starts: how many descents begin at set points, the first at the analysis's own values. If
            it is above 1, as many again begin at the best points of a survey of the bounds.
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
    with claimed(out):
        if out is not None:
            prepare_folder(out, RESULT_FILES, overwrite)
        elif overwrite:
            warn(no_effect("overwrite", "without out, nothing is written"))
        result = resumable_fit(analysis, out, overwrite, progress, optimizer, starts, max_steps)
        if out is not None:
            result.save(out, overwrite=overwrite)
            for name in unfinished_fits(Path(out)):
                (Path(out) / name).unlink(missing_ok=True)
    return result


def checked_analysis(analysis: object) -> Analysis:
    """The default one for None."""
    analysis = Analysis() if analysis is None else analysis
    if not isinstance(analysis, Analysis):
        raise InputError(f"expected an Analysis(model, data, ...), not a {type(analysis).__name__}")
    return analysis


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
    """`fit`. The caller stores the result, and then removes the `unfinished_fits` from `folder`.

    `first` holds values at which the first descent starts, in place of the analysis's.
    """
    analysis = checked_analysis(analysis)
    max_steps = (3000 if optimizer else 200) if max_steps is None else max_steps
    starts = checked_count("starts", starts, 1, 1000)
    max_steps = checked_count("max_steps", max_steps, 0, 10_000_000)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be an optax one such as optax.adam(0.1), not {optimizer!r}"
        )

    likelihood = analysis.likelihood
    identity = {} if folder is None else describe_run(analysis) | own_code_in(likelihood)
    descents = starts if likelihood.free else 1
    older = older_configs(identity["config"], analysis, analysis.free) if identity else []
    store = FitStore(folder, identity, older, likelihood.space, descents, overwrite)
    if first is not None:
        store.points[0] = np.array([first.get(n, value) for n, value in analysis.start.items()])
    ends, lost = _descents(likelihood, store, descents, optimizer, max_steps, progress)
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
    settings = {"starts": starts, "max_steps": max_steps}
    method = "custom" if optimizer else "lbfgs"
    result = FitResult(**fields_at(analysis, minima, settings, method, lost))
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
            self._say(f"Resuming from the best points in {store.header}.")

    def _say(self, message: str) -> None:
        if not self.progress.disable:
            self.progress.write(message, file=sys.stderr)

    def on_step(self, start: int, tick: Callable[[], None], best: Evaluation) -> None:
        with self.lock:
            was_written = self.store.is_written
            self.store.record(start, best.point)
            if self.store.header and self.store.is_written and not was_written:
                folder = self.store.header.parent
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
    starts: int,
    optimizer: Optimizer | None,
    max_steps: int,
    shown: bool,
) -> tuple[list[Minimum], list[Diagnostic]]:
    """Their ends, and what was lost on the way. A survey adds as many as there are `starts`."""

    def descend(index: int, tick: Callable[[], None]) -> Minimum:
        start = store.points[index]
        if start is None:
            start = with_normalisations(likelihood, points[index])
        on_step = partial(monitor.on_step, index, tick)
        return minimise(
            likelihood, start, optimizer=optimizer, max_steps=max_steps, on_step=on_step
        )

    points, chi2 = starting_points(likelihood, starts), np.zeros(0)
    with progress_bar("Fitting", "steps", shown) as progress:
        monitor = _Monitor(store, progress)
        # The small functions compile on another core while the solver is traced.
        prepare_optimizer(optimizer, len(likelihood.free))
        if likelihood.problem.charged_edges().size:
            prepare_validity(likelihood.problem.source)
        likelihood.prepare()
        if starts > 1:
            surveyed = survey(likelihood, starts, progress)
            points, chi2 = points + surveyed.best_distinct(starts), surveyed.chi2
        store.points += [None] * (len(points) - len(store.points))
        ends = run_in_threads([partial(descend, index) for index in range(len(points))], progress)
    # Far from the data, every corner of the bounds has a minimum of its own.
    allowed = min(end.chi2 for end in ends) + ALLOWED
    kept = ends[:starts] + [end for end in ends[starts:] if end.chi2 < allowed]
    return kept, list(search_warnings(ends, chi2))
