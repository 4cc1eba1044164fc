"""`sample`: the posterior, by NumPyro's No-U-Turn sampler."""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

import jax
import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.config.config import Config
from jaxprop.errors import InputError, checked_count, import_extra
from jaxprop.inference.checkpoints import ChainStore
from jaxprop.inference.fit import resumable_fit
from jaxprop.inference.nuts import nuts
from jaxprop.inference.older_runs import same_settings
from jaxprop.inference.posterior import CHAINS_FILE, Posterior, read_chains
from jaxprop.inference.result import FitResult, evaluate_again, load_result, result_folder
from jaxprop.inference.valleys import Mixture, relative_weight
from jaxprop.parameters.naming import canonical
from jaxprop.runtime import folders
from jaxprop.runtime.claims import claimed
from jaxprop.runtime.compilation import broadcasting
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.runtime.storage import PathLike
from jaxprop.typing import Entries, PyTree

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
    if "valley" in statistics:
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
    progress: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Posterior:
    """Sample the posterior with NumPyro's No-U-Turn sampler. It needs the `sample` extra.

    Within its bounds, a parameter has its Gaussian prior if it was given one; else a scale is
    log-uniform, and anything else uniform. The chains jump between all minima that the fit found.

    Args:
        target: an `Analysis`, or the result of fitting one; by default, the default fit.
        chains: how many; they run in parallel.
        draws, warmup: for each chain.
        seed: of the random numbers.
        progress: whether to show the progress.
        out: a folder that keeps the draws as they come, and gets chains.nc at the end. After a
            stop, the same call resumes, and gives the same draws.
        overwrite: whether to replace finished or different chains in `out`.

    Returns:
        A `Posterior`, whose `draws` have the shape (chains, draws), in each parameter's unit.
    """
    settings = checked_settings(chains, draws, warmup, seed)
    with claimed(out):
        if out is not None:
            folders.prepare_folder(out, [CHAINS_FILE], overwrite)
        if isinstance(target, FitResult):
            result = target
        else:
            result = resumable_fit(target, out, overwrite, progress=progress)
        checked_analysis(result.analysis)
        store = ChainStore(out, result, settings, overwrite)
        store.open()
        posterior = draw_posterior(result, settings, store, progress)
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


def checked_analysis(analysis: Analysis) -> Analysis:
    if not analysis.free:
        raise InputError("there is no free parameter to sample")
    return analysis


@broadcasting
def draw_posterior(
    result: FitResult, settings: dict[str, int], store: ChainStore, progress: bool
) -> Posterior:
    """`sample`, with checked `settings` and an open `store`, which it leaves as it is."""
    analysis, (chains, draws, warmup, seed) = result.analysis, settings.values()
    mixture = _mixture(result, store)
    transition, states = nuts(analysis.likelihood, mixture, chains, warmup, seed)
    records = run_chains(transition, states, warmup, draws, store, progress)

    coordinates = records.pop("z").reshape(chains * draws, -1)
    labels = records["valley"].ravel() if "valley" in records else None
    units, _ = jax.jit(jax.vmap(mixture.unit))(coordinates, labels)
    points = analysis.likelihood.space.point(np.asarray(units, float))
    by_chain = points.reshape(chains, draws, -1)
    posterior = Posterior(
        draws={name: by_chain[..., i] for i, name in enumerate(analysis.free)},
        statistics=records,
        priors=stated_priors(analysis),
        bands=[],
        missed=_missed_minima(result, points, records),
        fit=result,
        settings=settings,
    )
    return _with_bands(posterior, progress)


def _mixture(result: FitResult, store: ChainStore) -> Mixture:
    """Stored draws are in the coordinates of the valleys stored with them, and in no others."""
    arrays = store.read("valley")
    if arrays is None:
        store.forget()
        arrays = Mixture.of(result.analysis.likelihood, result.minimum_points()).arrays()
        store.write("valley", arrays)
    return Mixture.from_arrays(arrays)


# What is kept of each transition: ArviZ's name, and the field of NumPyro's state.
_RECORDED = {
    "z": "z",
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "num_steps",
    "acceptance_rate": "accept_prob",
}


def _record_of(state: PyTree) -> dict[str, np.ndarray]:
    record = {key: np.asarray(getattr(state.sampler, field)) for key, field in _RECORDED.items()}
    return record if state.label is None else record | {"valley": np.asarray(state.label)}


class _Chain:
    """The sampler's state, random key included, and a record of every transition so far."""

    def __init__(self, name: str, first_state: PyTree, store: ChainStore) -> None:
        self.name, self.store = name, store
        # Weakly typed leaves would compile the transition a second time.
        self.state = jax.tree.map(np.asarray, first_state)
        self.records: dict[str, list[np.ndarray]] = {key: [] for key in _record_of(self.state)}
        stored = store.read(name)
        if stored is not None:
            records, leaves = stored[: len(self.records)], stored[len(self.records) :]
            self.records = {key: list(r) for key, r in zip(self.records, records, strict=True)}
            self.state = jax.tree.unflatten(jax.tree.structure(self.state), leaves)

    def __len__(self) -> int:
        return len(self.records["z"])

    def run(
        self, transition: Callable[[PyTree], PyTree], length: int, tick: Callable[[], None]
    ) -> None:
        while len(self) < length:
            self.state = transition(self.state)
            for key, value in _record_of(self.state).items():
                self.records[key].append(value)
            if len(self) == length or self.store.is_due(self.name):
                arrays = [*self.records.values(), *jax.tree.leaves(self.state)]
                self.store.write(self.name, [np.asarray(array) for array in arrays])
            tick()


def run_chains(
    transition: Callable[[PyTree], PyTree],
    first_states: list[PyTree],
    warmup: int,
    draws: int,
    store: ChainStore,
    shown: bool,
) -> dict[str, np.ndarray]:
    """The coordinates "z" and each statistic, with shape (chains, draws, ...)."""
    chains = [_Chain(f"chain-{i}", state, store) for i, state in enumerate(first_states)]
    total, done = len(chains) * (warmup + draws), sum(map(len, chains))
    with progress_bar("Sampling", "draws", shown, total=total, done=done) as progress:
        jobs = [partial(chain.run, transition, warmup + draws) for chain in chains]
        run_in_threads(jobs, progress)
    return {key: np.array([c.records[key][warmup:] for c in chains]) for key in chains[0].records}
