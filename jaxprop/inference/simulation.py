"""`simulate`: mock data sets, for forecasts and for checks of coverage."""

import dataclasses
from collections.abc import Mapping
from pathlib import PurePath
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxprop.data.measurement import DataSet, HaloSummary, Measurement
from jaxprop.data.quantities import CHARGED
from jaxprop.errors import InputError, require_count, warn
from jaxprop.inference.fitting.result import FitResult
from jaxprop.likelihood.analysis import Analysis
from jaxprop.model.part import Range
from jaxprop.model.spellings import without_slots

_DETECTION = 2.0  # σ; a mock point above this is a detection, and no limit
_ERRORS = ("error", "error_low", "error_high", "error_syst")


def simulate(
    target: Analysis | FitResult,
    values: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    error_scale: float = 1.0,
    noise: bool = True,
) -> tuple[DataSet, ...]:
    """Draw one mock of each data set from the model; `Analysis.with_data` takes them.

    Args:
        target: an analysis, for the model at its starting values; or a fit, for its best model.
        values: parameters to change in that model.
        error_scale: a factor on every error, such as 0.5 for four times the exposure.
        noise: without it, the points lie on the model, and a fit gives the expected errors.
    """
    if not isinstance(target, Analysis | FitResult):
        raise InputError(f"expected an Analysis or a fit's result, not a {type(target).__name__}")
    require_count("seed", seed, 0, 2**63 - 1)
    error_scale = Range(0).checked("error_scale", error_scale)
    analysis = target.analysis if isinstance(target, FitResult) else target
    best = target.best if isinstance(target, FitResult) else {}
    truths = analysis.predict(without_slots(best, values or {}) | dict(values or {}))
    generator, mocks = np.random.default_rng(seed), []
    for data, truth in zip(analysis.data, truths, strict=True):
        if not np.all(np.isfinite(truth)):
            raise InputError(f"the model of {data.label} is not finite at these values")
        draws = generator.standard_normal(len(data)) if noise else np.zeros(len(data))
        mock: Any = _mock_summary if isinstance(data, HaloSummary) else _mock_points
        mocks.append(mock(data, np.asarray(truth, float), draws, error_scale))
    return tuple(mocks)


def _clipped(data: DataSet, value: np.ndarray, low: Any, high: float) -> np.ndarray:
    if outside := int(np.sum((value < low) | (value > high))):
        warn(f"{outside} mock values of {data.label} are unphysical, and are moved to the bound.")
    return np.clip(value, low, high)


def _mock_summary(
    data: HaloSummary, truth: np.ndarray, draws: np.ndarray, error_scale: float
) -> HaloSummary:
    error = error_scale * data.error
    value = _clipped(data, truth + draws * error, 1e-6 * error, np.inf)
    pairs: dict[str, Any] = dict(zip(data.labels, zip(value, error, strict=True), strict=True))
    return dataclasses.replace(data, source="mock", **pairs)


def _mock_points(
    data: Measurement, truth: np.ndarray, draws: np.ndarray, error_scale: float
) -> Measurement:
    errors = {k: error_scale * vars(data)[k] for k in _ERRORS if vars(data)[k] is not None}
    covariance = None if data.covariance is None else error_scale**2 * data.covariance
    if covariance is None:
        # A point above the model is compared by its lower error.
        scatter = error_scale * draws * np.where(draws > 0, *data.error_sides())
    else:
        scatter = np.linalg.cholesky(covariance) @ draws
    value, limits = np.where(data.upper_limit, data.value, truth + scatter), data.upper_limit

    if limits.any() and data.confidence_level is None:
        warn(f"The limits of {data.label} state no confidence level, and are kept as they are.")
    if limits.any() and data.confidence_level is not None:
        # Each limit is taken as that of a measurement that found nothing.
        z = NormalDist().inv_cdf(data.confidence_level)
        sigma = error_scale * data.value / z
        measured = truth + draws * sigma
        faint = measured < _DETECTION * sigma
        value = np.where(
            limits, np.where(faint, np.maximum(measured, 0) + z * sigma, measured), value
        )
        errors = {k: np.where(limits, 0.0 if "syst" in k else sigma, v) for k, v in errors.items()}
        if covariance is not None:
            covariance = np.where(limits | limits[:, None], np.diag(sigma**2), covariance)
        limits = limits & faint

    if data.quantity in CHARGED:
        value = _clipped(data, value, 0.0, 1.0 if data.quantity == "positron-fraction" else np.inf)
    # The file's stem stays, since parameters may be named after it.
    source = None if data.source is None else f"{PurePath(data.source).stem}.mock"
    return data.replace(
        value=value, upper_limit=limits, covariance=covariance, source=source, **errors
    )
