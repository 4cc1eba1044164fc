"""The two compiled functions behind a likelihood: a dear one for the solver, and a cheap one.

Keeping them apart lets analyses share the first although their backgrounds, errors, priors or
free parameters differ.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.likelihood.background import Environment
from jaxprop.likelihood.problem import Problem
from jaxprop.likelihood.signals import Signal
from jaxprop.solvers.solver import Solver


def solve(
    signal: Signal,
    source: Any,
    environment: Environment,
    point: Array,
    *,
    names: tuple[str, ...],
    solver: Solver,
) -> tuple[Array, Array]:
    """A signal with `names` set to `point`, and its slopes in them, shape (size, names)."""

    def value_at(point: Array) -> Array:
        moved = Problem(source, environment, solver).at(dict(zip(names, point, strict=True)))
        return signal.value(moved.source, moved.environment, solver)

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(value_at, (point,), (direction,))

    return jax.vmap(along, out_axes=(None, 1))(jnp.eye(len(names)))


def compare(
    problem: Problem,
    point: Array,
    solved: list[list[tuple[Array, Array]]],
    *,
    free: tuple[str, ...],
    solved_for: tuple[str, ...],
) -> tuple[Array, Array, list[dict[str, Array]]]:
    """Residuals, their Jacobian, and each data set's prediction and pulls, at the free `point`.

    `solved` holds what `solve` gave there for each signal, with slopes in `solved_for`.
    """

    def residuals_at(offset: Array) -> tuple[Array, Any]:
        moves = dict(zip(free, offset, strict=True))
        move = jnp.array([moves.get(name, 0.0) for name in solved_for])
        values = [[value + jnp.sum(slopes * move, axis=1) for value, slopes in s] for s in solved]
        moved = problem.at(dict(zip(free, point + offset, strict=True)))
        residuals = moved.residuals(values)
        return residuals, (residuals, moved.components(values))

    jacobian, (residuals, parts) = jax.jacfwd(residuals_at, has_aux=True)(jnp.zeros_like(point))
    for own, comparison in zip(parts, problem.comparisons, strict=True):
        own["pull"] = comparison.pulls(own["total"])
    return residuals, jacobian, parts
