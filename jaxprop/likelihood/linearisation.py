"""The two compiled functions behind a likelihood: a dear one for the solver, and a cheap one.

Keeping them apart lets analyses share the first although their backgrounds, errors, priors or
free parameters differ.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.likelihood.detector import DETECTOR_RANGES, Detector
from jaxprop.likelihood.problem import Problem
from jaxprop.likelihood.signals import Signal
from jaxprop.model.population import shared_model
from jaxprop.solvers.solver import Solver


def solve(
    signal: Signal,
    source: Any,
    detector: Detector,
    point: Array,
    *,
    names: tuple[str, ...],
    solver: Solver,
) -> tuple[Array, Array]:
    """A signal with `names` set to `point`, and its slopes in them, shape (size, names)."""

    def value_at(values: dict[str, Array]) -> Array:
        of_source = {name: value for name, value in values.items() if name not in DETECTOR_RANGES}
        moved = source.with_values(of_source) if of_source else source
        return signal.value(moved, detector.with_own(values), solver)

    values = dict(zip(names, point, strict=True))
    outer = {name: values.pop(name) for name in names if name in _bypassing(source)}

    def with_inner_slopes(outer: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        return _with_slopes(lambda inner: (value_at(inner | outer), {}), values)

    value, slopes = _with_slopes(with_inner_slopes, outer)
    columns = [slopes[name] for name in names]
    return value, jnp.stack(columns, axis=1) if columns else jnp.zeros((len(value), 0))


def _bypassing(source: Any) -> tuple[str, ...]:
    """Parameters that only scale a burst, where it pays to keep their slopes out of the scan."""
    model = shared_model(source)
    if not model.motion.is_moving or model.history.is_continuous:
        return ()
    return ("efficiency", "spectral_index", *model.spectrum.settable_names())


def _with_slopes(
    function: Callable[[dict[str, Array]], tuple[Array, dict[str, Array]]], values: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """`function` gives a value and some of its slopes. This adds those in `values`."""
    if not values:
        return function(values)

    def along(direction: Array) -> tuple[Array, Array, dict[str, Array]]:
        tangents = dict(zip(values, direction, strict=True))
        return jax.jvp(function, (values,), (tangents,), has_aux=True)

    if len(values) == 1:  # `vmap` would double the time spent tracing
        value, slope, known = along(jnp.ones(1))
        return value, known | dict.fromkeys(values, slope)
    value, slopes, known = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(values)))
    return value, known | dict(zip(values, slopes, strict=True))


def compare(
    problem: Problem,
    point: Array,
    solved: list[list[tuple[Array, Array]]],
    *,
    free: tuple[str, ...],
    solved_for: tuple[tuple[str, ...], ...],
) -> tuple[Array, Array, list[dict[str, Array]]]:
    """Residuals, their Jacobian, and each data set's prediction and pulls, at the free `point`.

    `solved` holds what `solve` gave there for each signal of each data set, with slopes in that
    data set's `solved_for`.
    """

    def residuals_at(offset: Array) -> tuple[Array, Any]:
        moves = dict(zip(free, offset, strict=True))
        values = []
        for signals, names in zip(solved, solved_for, strict=True):
            move = jnp.array([moves.get(name, 0.0) for name in names])
            values.append([value + jnp.sum(slopes * move, axis=1) for value, slopes in signals])
        moved = problem.at(dict(zip(free, point + offset, strict=True)))
        residuals = moved.residuals(values)
        return residuals, (residuals, moved.components(values))

    jacobian, (residuals, parts) = jax.jacfwd(residuals_at, has_aux=True)(jnp.zeros_like(point))
    for own, comparison in zip(parts, problem.comparisons, strict=True):
        own["pull"] = comparison.pulls(own["total"])
    return residuals, jacobian, parts
