"""`sample`: the posterior, by NumPyro's No-U-Turn sampler."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.errors import InputError, import_extra, require_count
from jaxprop.inference.fitting.fit import fit
from jaxprop.inference.fitting.result import FitResult
from jaxprop.inference.sampling.posterior import Posterior
from jaxprop.inference.sampling.valley import find_valley, relative_weight
from jaxprop.inference.threads import side_by_side
from jaxprop.likelihood.analysis import Analysis
from jaxprop.likelihood.names import canonical
from jaxprop.progress import showing_progress

EXTRA_MODULES = ("numpyro", "arviz", "xarray", "h5netcdf", "corner")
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
) -> Posterior:
    """Sample an analysis, or the one behind a fit. Needs the `sample` extra.

    Within its bounds, a parameter has its Gaussian prior if it was given one; else a scale is
    log-uniform and anything else uniform. `draws` and `warmup` are per chain.
    """
    require_sampling_extra()
    require_count("chains", chains, 2, 64)
    require_count("draws", draws, 10, 1_000_000)
    require_count("warmup", warmup, 20, 1_000_000)
    require_count("seed", seed, 0, 2**31 - 1)
    result = target if isinstance(target, FitResult) else fit(target, progress=progress)
    analysis = result.analysis
    if not analysis.free:
        raise InputError("there is no free parameter to sample")
    likelihood, space = analysis.likelihood, analysis.likelihood.space
    valley = find_valley(likelihood, result.minimum_points()[0])

    def potential(coordinates: Array) -> Array:
        unit, log_jacobian = valley.unit(coordinates)
        point = jnp.clip(space.traced_point(unit), space.low, space.high)
        log_jacobian += jnp.sum(jnp.log(jnp.where(space.logarithmic, point, 1.0)))
        values = likelihood.values_at(point)
        return -(likelihood.log_likelihood(values) + likelihood.log_prior(values) + log_jacobian)

    nuts = import_extra("numpyro.infer", "sample").NUTS
    kernel = nuts(
        potential_fn=jax.jit(potential), step_size=0.3, target_accept_prob=0.9, max_tree_depth=8
    )
    origins = np.random.default_rng(seed).uniform(-1.5, 1.5, (chains, len(analysis.free)))
    keys = jax.random.split(jax.random.PRNGKey(seed), chains)
    states = [
        kernel.init(key, warmup, jnp.asarray(x), (), {})
        for key, x in zip(keys, origins, strict=True)
    ]
    transition = jax.jit(lambda state: kernel.sample(state, (), {}))
    records = _run_chains(transition, states, warmup, draws, progress)

    coordinates = records.pop("z").reshape(chains * draws, -1)
    points = space.point(np.asarray(jax.vmap(valley.unit)(coordinates)[0], float))
    by_chain = points.reshape(chains, draws, -1)
    return Posterior(
        draws={name: by_chain[..., i] for i, name in enumerate(analysis.free)},
        statistics=records,
        priors=stated_priors(analysis),
        bands=_bands(result, points),
        missed=_missed_minima(result, points),
        fit=result,
        settings={"chains": chains, "draws": draws, "warmup": warmup, "seed": seed},
    )


def _run_chains(
    transition: Any, states: list[Any], warmup: int, draws: int, progress: bool
) -> dict[str, np.ndarray]:
    """ArviZ's name of each statistic, and the coordinates "z", with shape (chains, draws, ...)."""
    fields = {"z": "z", "diverging": "diverging", "energy": "energy", "n_steps": "num_steps"}
    fields["acceptance_rate"] = "accept_prob"

    def run(state: Any, tick: Callable[[], None]) -> list[list[np.ndarray]]:
        # Weakly typed leaves would compile the transition a second time.
        state, kept = jax.tree.map(np.asarray, state), []
        for _ in range(warmup + draws):
            state = transition(state)
            kept.append([np.asarray(getattr(state, field)) for field in fields.values()])
            tick()
        return kept[warmup:]

    total = len(states) * (warmup + draws)
    with showing_progress("Sampling", "draws", shown=progress, total=total) as bar:
        chains = side_by_side([partial(run, state) for state in states], bar)
    return {
        name: np.array([[d[i] for d in chain] for chain in chains]) for i, name in enumerate(fields)
    }
