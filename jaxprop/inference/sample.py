"""`sample`: a fit, then its posterior with credible bands; and opening stored chains."""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.config.config import Config
from jaxprop.errors import InputError, checked_count, import_extra
from jaxprop.inference.chains import run_chains
from jaxprop.inference.checkpoints import ChainStore
from jaxprop.inference.fit import checked_analysis, resumable_fit
from jaxprop.inference.older_runs import same_settings
from jaxprop.inference.posterior import CHAINS_FILE, Posterior, read_chains
from jaxprop.inference.result import FitResult, evaluate_again, load_result, result_folder
from jaxprop.inference.samplers import require_sampler, set_up
from jaxprop.inference.valleys import relative_weight
from jaxprop.parameters.naming import canonical
from jaxprop.runtime import folders
from jaxprop.runtime.claims import claimed
from jaxprop.runtime.compilation import broadcasting
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.runtime.storage import PathLike
from jaxprop.typing import Entries

EXTRA_MODULES = ("numpyro", "arviz", "xarray", "h5netcdf", "corner")
_BAND_DRAWS = 200


def require_sampling_extra() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version
        for module in EXTRA_MODULES:
            import_extra(module, "sample")


def stated_priors(analysis: Analysis) -> dict[str, str]:
    given = {canonical(given_name): given_name for given_name in analysis.priors}
    stated = {}
    for name, logarithmic in zip(analysis.free, analysis.likelihood.log_uniform, strict=True):
        shape = "log-uniform" if logarithmic else "uniform"
        if name in given:
            mean, *widths = analysis.priors[given[name]]
            shape = f"Gaussian in {given[name]}, {mean:g} -{widths[0]:g} +{widths[-1]:g},"
        stated[name] = f"{shape} from {analysis.bounds[name][0]:g} to {analysis.bounds[name][1]:g}"
    return stated


def _with_bands(posterior: Posterior, shown: bool) -> Posterior:
    """With the 2.5, 16, 50, 84 and 97.5% quantiles of each data set's curve."""
    result, points = posterior.fit, posterior.points
    chosen = points[:: max(1, len(points) // _BAND_DRAWS)]
    likelihood = result.analysis.likelihood

    def totals(point: np.ndarray, tick: Callable[[], None]) -> list[np.ndarray]:
        tick()
        return [parts["total"] for parts in likelihood.curves(point)]

    with progress_bar("Credible bands", "draws", shown, total=len(chosen)) as progress:
        curves = run_in_threads([partial(totals, point) for point in chosen], progress)
    levels = [0.025, 0.16, 0.5, 0.84, 0.975]
    bands = [np.quantile(np.array(one), levels, axis=0) for one in zip(*curves, strict=True)]
    if result.fitted is None:  # an earlier release may have stored its curves on another grid
        best = evaluate_again(result).point
        result = dataclasses.replace(result, curves=likelihood.curves(best))
    return dataclasses.replace(posterior, bands=bands, fit=result)


def _missed_minima(result: FitResult, points: np.ndarray, statistics: Collection[str]) -> list[str]:
    """For chains that kept to one valley, as all did up to 0.3.0, the modes that they missed."""
    if "valley" in statistics or "emulator_error" in statistics:
        return []
    likelihood, messages = result.analysis.likelihood, []
    space, (best, *others) = likelihood.space, result.minimum_points()
    for other, minimum in zip(others, result.minima[1:], strict=True):
        visited = np.abs(space.unit(points) - space.unit(other)).max(axis=1).min() < 0.05
        weight = 0.0 if visited else relative_weight(likelihood, best, other)
        if weight > 1e-3:
            messages.append(
                f"The chains did not visit the minimum at {result.free[0]} = {other[0]:.3g} "
                f"(chi2 = {minimum['chi2']:.1f}), which holds roughly {weight / (1 + weight):.1%} "
                "of the posterior. Sample again to include it."
            )
    return messages


def sample(
    target: Analysis | FitResult | None = None,
    *,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 200,
    seed: int = 0,
    sampler: str | None = None,
    progress: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Posterior:
    """Sample the posterior. It needs the `sample` extra.

    Within its bounds, a parameter has its Gaussian prior if it was given one; else a scale is
    log-uniform, and anything else uniform. The chains jump between all minima that the fit found.

    Args:
        target: an `Analysis`, or the result of fitting one; by default, the default fit.
        chains: how many; they run in parallel.
        draws, warmup: for each chain.
        seed: of the random numbers.
        sampler: "nuts", or "tempering" on an emulator. By default it is the second where a solve is
            slow, as for a halo, and for limits alone.
        progress: whether to show the progress.
        out: a folder that keeps the draws as they come, and gets chains.nc at the end. After a
            stop, the same call resumes, and gives the same draws.
        overwrite: whether to replace finished or different chains in `out`.

    Returns:
        A `Posterior`, whose `draws` have the shape (chains, draws), in each parameter's unit.
    """
    settings = checked_settings(chains, draws, warmup, seed)
    analysis = target.analysis if isinstance(target, FitResult) else checked_analysis(target)
    require_sampler(sampler, analysis.likelihood)
    with claimed(out):
        if out is not None:
            folders.prepare_folder(out, [CHAINS_FILE], overwrite)
        if isinstance(target, FitResult):
            result = target
        else:
            result = resumable_fit(analysis, out, overwrite, progress=progress)
        store = ChainStore(out, result, settings | {"sampler": sampler}, overwrite)
        store.open()
        posterior = draw_posterior(result, settings, store, progress, sampler)
        if out is not None:
            obsolete = [*folders.files_of_chains(Path(out)), folders.UNFINISHED_CHAINS]
            obsolete += [] if result is target else folders.unfinished_fits(Path(out))
            with folders.new_run(Path(out), "chains", overwrite, obsolete=obsolete) as new:
                posterior.save(new / CHAINS_FILE)
    return posterior


def load_posterior(folder: PathLike, *, progress: bool = False) -> Posterior:
    """Open stored chains as a `Posterior`, with their bands. It needs the `sample` extra.

    Args:
        folder: one that holds chains.nc. If it has no result.json, the fit is run again.
        progress: whether to show the progress.
    """
    posterior = stored_draws(folder)
    missed = _missed_minima(posterior.fit, posterior.points, posterior.statistics)
    return _with_bands(dataclasses.replace(posterior, missed=missed), progress)


def stored_draws(folder: PathLike) -> Posterior:
    """`load_posterior` without the bands, which need the solver."""
    require_sampling_extra()
    folder = result_folder(folder)
    if not (folder / CHAINS_FILE).is_file():
        raise InputError(f"{folder} holds no {CHAINS_FILE}")

    def fit_of(config: Entries) -> FitResult:
        if not (folder / "result.json").exists():
            analysis = Config(config, is_stored=True).analysis()
            return resumable_fit(analysis, None, False, **config.get("fit", {}))
        result = load_result(folder)
        if not same_settings(config | {"fit": None}, result.config | {"fit": None}):
            raise InputError(
                f"{folder / CHAINS_FILE} is of another analysis than the fit beside it"
            )
        return result

    return read_chains(folder / CHAINS_FILE, fit_of)


def has_chains(path: PathLike) -> bool:
    """Whether this is chains.nc, or a folder that holds it. A result.json means the fit alone."""
    return Path(path).name == CHAINS_FILE or (Path(path) / CHAINS_FILE).is_file()


def load_run(path: PathLike, *, progress: bool = False) -> FitResult | Posterior:
    """A folder's posterior if it has chains, and else its fit."""
    return load_posterior(path, progress=progress) if has_chains(path) else load_result(path)


def checked_settings(chains: int, draws: int, warmup: int, seed: int) -> dict[str, int]:
    require_sampling_extra()
    return {
        "chains": checked_count("chains", chains, 2, 64),
        "draws": checked_count("draws", draws, 10, 1_000_000),
        "warmup": checked_count("warmup", warmup, 20, 1_000_000),
        "seed": checked_count("seed", seed, 0, 2**31 - 1),
    }


@broadcasting
def draw_posterior(
    result: FitResult,
    settings: dict[str, int],
    store: ChainStore,
    progress: bool,
    sampler: str | None = None,
) -> Posterior:
    """`sample`, with checked `settings` and an open `store`, which it leaves as it is."""
    analysis = result.analysis
    chosen = set_up(sampler, result, store, settings["seed"], settings["warmup"], progress)
    units, statistics = run_chains(chosen, store, progress, **settings)
    points = analysis.likelihood.space.point(units)
    posterior = Posterior(
        draws={name: points[..., i] for i, name in enumerate(analysis.free)},
        statistics=statistics,
        priors=stated_priors(analysis),
        bands=[],
        missed=_missed_minima(result, np.concatenate(points), statistics),
        fit=result,
        settings=settings,
    )
    return _with_bands(posterior, progress)
