"""`simulate`: mock data sets, for forecasts and for checks of coverage."""

from collections.abc import Mapping

import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.datasets.data import Data
from jaxprop.errors import InputError, checked_count
from jaxprop.inference.result import FitResult
from jaxprop.parameters.declaration import Range
from jaxprop.parameters.naming import without_parameters
from jaxprop.typing import Given


def simulate(
    target: Analysis | FitResult,
    values: Mapping[str, Given] | None = None,
    *,
    seed: int = 0,
    error_scale: float = 1.0,
    noise: bool = True,
) -> tuple[Data, ...]:
    """Draw one mock of each data set from the model; `Analysis.with_data` takes them.

    Args:
        target: an analysis, for the model at its starting values; or a fit, for its best model.
        values: parameters to change in that model.
        seed: of the random numbers.
        error_scale: a factor on every error, such as 0.5 for four times the exposure.
        noise: without it, the points lie on the model, and a fit gives the expected errors.

    Returns:
        A `Measurement` or `HaloSummary` for each data set, with its shape and units.

    Example:
        >>> jp.simulate(jp.Analysis(), {"r_star": 70.0}, seed=1)
        (<Measurement AMS-02 (2021): 50 bins of positrons; 10.32 to 1000 GeV>,)
    """
    if not isinstance(target, Analysis | FitResult):
        raise InputError(f"expected an Analysis or a fit's result, not a {type(target).__name__}")
    seed = checked_count("seed", seed, 0, 2**63 - 1)
    error_scale = Range(0).checked("error_scale", error_scale)
    analysis = target.analysis if isinstance(target, FitResult) else target
    best = target.best if isinstance(target, FitResult) else {}
    truths = analysis.predict(without_parameters(best, values or {}) | dict(values or {}))
    generator, mocks = np.random.default_rng(seed), []
    for dataset, truth in zip(analysis.likelihood.problem.datasets, truths, strict=True):
        data = dataset.data
        if not np.isfinite(np.asarray(truth)).all():
            raise InputError(f"the model of {data.label} is not finite at these values")
        draws = generator.standard_normal(len(data)) if noise else np.zeros(len(data))
        mocks.append(dataset.simulate(np.asarray(truth, float), draws, error_scale))
    return tuple(mocks)
