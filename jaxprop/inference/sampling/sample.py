"""`sample`: the posterior, by NumPyro's No-U-Turn sampler."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxprop.errors import InputError, import_extra, require_count
from jaxprop.inference.fitting.fit import fit
from jaxprop.inference.fitting.result import FitResult
from jaxprop.inference.sampling.chains import run_chains
from jaxprop.inference.sampling.checkpoints import ChainStore
from jaxprop.inference.sampling.nuts import nuts
from jaxprop.inference.sampling.posterior import Posterior
from jaxprop.inference.sampling.valley import Valley, find_valley, relative_weight
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.names import canonical
from jaxprop.storage import PathLike, prepare_folder

EXTRA_MODULES = ("numpyro", "arviz", "xarray", "h5netcdf", "corner")
CHAINS_FILE = "chains.nc"
_BAND_DRAWS = 200


def require_sampling_extra() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version
        for module in EXTRA_MODULES:
            import_extra(module, "sample")


def stated_priors(analysis: Analysis) -> dict[str, str]:
    given = {canonical(spelt): spelt for spelt in analysis.priors}
    stated = {}
    for name, logarithmic in zip(analysis.free, analysis.likelihood.log_uniform, strict=True):
        shape = "log-uniform" if logarithmic else "uniform"
        if name in given:
            mean, *widths = analysis.priors[given[name]]
            shape = f"Gaussian in {given[name]}, {mean:g} -{widths[0]:g} +{widths[-1]:g},"
        stated[name] = f"{shape} from {analysis.bounds[name][0]:g} to {analysis.bounds[name][1]:g}"
    return stated


def _bands(result: FitResult, points: np.ndarray) -> list[np.ndarray]:
    """The 2.5, 16, 50, 84 and 97.5% quantiles of each data set's curve."""
    chosen = points[:: max(1, len(points) // _BAND_DRAWS)]
    likelihood = result.analysis.likelihood
    curves = [[parts["total"] for parts in likelihood.curves(point)] for point in chosen]
    levels = [0.025, 0.16, 0.5, 0.84, 0.975]
    return [np.quantile(np.array(one), levels, axis=0) for one in zip(*curves, strict=True)]


def _missed_minima(result: FitResult, points: np.ndarray) -> list[str]:
    """NUTS cannot cross a high ridge, so say what lies behind one."""
    likelihood, messages = result.analysis.likelihood, []
    space, (best, *others) = likelihood.space, result.minimum_points()
    for other, minimum in zip(others, result.minima[1:], strict=True):
        visited = np.abs(space.unit(points) - space.unit(other)).max(axis=1).min() < 0.05
        weight = 0.0 if visited else relative_weight(likelihood, best, other)
        if weight > 1e-3:
            messages.append(
                f"The chains did not visit the minimum at {result.free[0]} = {other[0]:.3g} "
                f"(chi2 = {minimum['chi2']:.1f}), which holds roughly {weight / (1 + weight):.1%} "
                "of the posterior. Exclude it with bounds, or sample it separately."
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
    """Sample an analysis, or the one behind a fit. Needs the `sample` extra.

    Within its bounds, a parameter has its Gaussian prior if it was given one; else a scale is
    log-uniform and anything else uniform. `draws` and `warmup` are per chain.

    The folder `out` keeps the draws as they come, and gets chains.nc at the end. After a stop, the
    same call resumes, and gives the same draws. `overwrite` replaces finished or different chains.
    """
    require_sampling_extra()
    require_count("chains", chains, 2, 64)
    require_count("draws", draws, 10, 1_000_000)
    require_count("warmup", warmup, 20, 1_000_000)
    require_count("seed", seed, 0, 2**31 - 1)
    if out is not None:
        prepare_folder(out, [CHAINS_FILE], overwrite)
    result = target if isinstance(target, FitResult) else fit(target, progress=progress)
    analysis = result.analysis
    if not analysis.free:
        raise InputError("there is no free parameter to sample")
    settings = {"chains": chains, "draws": draws, "warmup": warmup, "seed": seed}
    store = ChainStore(out, result, settings, overwrite)
    store.open()
    valley = _valley(result, store)
    transition, states = nuts(analysis.likelihood, valley, chains, warmup, seed)
    records = run_chains(transition, states, warmup, draws, store, progress)

    coordinates = records.pop("z").reshape(chains * draws, -1)
    units, _ = jax.jit(jax.vmap(valley.unit))(coordinates)
    points = analysis.likelihood.space.point(np.asarray(units, float))
    by_chain = points.reshape(chains, draws, -1)
    posterior = Posterior(
        draws={name: by_chain[..., i] for i, name in enumerate(analysis.free)},
        statistics=records,
        priors=stated_priors(analysis),
        bands=_bands(result, points),
        missed=_missed_minima(result, points),
        fit=result,
        settings=settings,
    )
    if out is not None:
        posterior.save(Path(out) / CHAINS_FILE, overwrite=overwrite)
        store.clear()
    return posterior


def _valley(result: FitResult, store: ChainStore) -> Valley:
    """Stored draws are in the coordinates of the valley stored with them, and in no others."""
    arrays = store.read("valley")
    if arrays is None:
        store.forget()
        arrays = list(
            map(np.asarray, find_valley(result.analysis.likelihood, result.minimum_points()[0]))
        )
        store.write("valley", arrays)
    return Valley(*map(jnp.asarray, arrays))
