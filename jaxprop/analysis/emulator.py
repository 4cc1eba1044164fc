"""A stand-in for the solver, which a sampler can call millions of times.

It learns what the solver gives, and not χ². Each such value is smooth and depends on few of the
parameters, which the solver's derivatives reveal. Backgrounds, errors and limits stay exact.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from tqdm import tqdm

from jaxprop.analysis.likelihood import Likelihood
from jaxprop.numerics.splines import Spline
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.typing import Number, PyTree

_LINEAR_BELOW = 1e-3  # of a value's largest; above that, its logarithm is fitted
_NEAR_CHI2, _LEAST_WEIGHT = 30.0, 0.01  # solves count less as they lie further above the best
MAX_FREE, _MAX_DERIVATIVES = 20, 30_000  # the second of all values of one solve
_MARGIN = 1e-6  # a normalisation may be 0 on a face of the cube


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class Solve(NamedTuple):
    """What the solver gave at one point of the unit cube."""

    unit: np.ndarray
    chi2: Number  # of the data; infinite where the model or its derivatives fail
    values: np.ndarray  # of all terms, flattened
    gradients: np.ndarray  # (free parameters, values), in the unit cube

    @classmethod
    def at(cls, likelihood: Likelihood, unit: np.ndarray) -> "Solve":
        point = likelihood.space.point(unit)
        chi2, terms, derivatives = likelihood.terms_with_derivatives(point)
        gradients = np.stack(list(map(_flat, derivatives)))
        return cls(
            unit, chi2, _flat(terms), gradients * likelihood.space.derivative(point)[:, None]
        )


def can_emulate(likelihood: Likelihood) -> bool:
    """Whether an emulator's training would fit in a small computer's memory."""
    size = len(likelihood.free)
    return size <= MAX_FREE and size * _flat(likelihood.zero_terms).size <= _MAX_DERIVATIVES


def solves_at(
    likelihood: Likelihood, units: np.ndarray, progress: tqdm | None = None
) -> list[Solve]:
    """At each of these points, on all cores."""

    def solve(unit: np.ndarray, tick: Callable[[], None]) -> Solve:
        tick()
        return Solve.at(likelihood, unit)

    inside = np.clip(units, _MARGIN, 1 - _MARGIN)
    return run_in_threads([partial(solve, unit) for unit in inside], progress)


def _proportional(likelihood: Likelihood, solves: Solve) -> np.ndarray:
    """Whether each value is proportional to each parameter; (free parameters, values)."""
    space = likelihood.space
    can_be = np.array([each.role == "normalisation" for each in likelihood.declared])
    points = np.where(can_be, space.point(solves.unit), 1.0)
    expected = solves.values[:, None] * (space.derivative(points) / points)[..., None]
    negligible = 1e-9 * np.abs(expected).max(axis=0)
    agrees = np.abs(solves.gradients - expected) <= 1e-3 * np.abs(expected) + negligible
    return agrees.all(axis=0) & can_be[:, None]


class Emulator(NamedTuple):
    """Each value of the terms is its factors × its floor × sinh(a spline or a constant)."""

    is_factor: Number  # (free parameters, values)
    floors: Number  # (values,)
    rows: Number  # (values,): among the constants, and then the splines' functions
    constants: Number
    splines: tuple[Spline, ...]

    @classmethod
    def of(cls, likelihood: Likelihood, solves: Sequence[Solve]) -> "Emulator":
        """From those of the `solves` that did not fail."""
        good = Solve(*map(np.array, zip(*(s for s in solves if s.chi2 < np.inf), strict=True)))
        is_factor = _proportional(likelihood, good)
        factors = np.where(is_factor, likelihood.space.point(good.unit)[..., None], 1).prod(axis=1)
        values, gradients = np.nan_to_num(good.values / factors), good.gradients / factors[:, None]
        floors = _LINEAR_BELOW * np.abs(values).max(axis=0)
        safe = np.where(floors > 0, floors, 1.0)
        gradients = np.nan_to_num(gradients) * ~is_factor / np.hypot(values, safe)[:, None]
        values = np.arcsinh(values / safe)

        # Many values repeat, as those of electrons and positrons do.
        _, own, repeats = np.unique(values, axis=1, return_index=True, return_inverse=True)
        kinds, kind = np.unique(gradients.any(axis=0).T[own], axis=0, return_inverse=True)
        rise = (good.chi2 - good.chi2.min()) / _NEAR_CHI2
        weights = np.maximum(np.maximum(rise, 1.0) ** -0.5, _LEAST_WEIGHT)
        groups = [own[kind.ravel() == k] for k, axes in enumerate(kinds) if axes.any()]
        splines = (
            Spline.fitted(good.unit, values[:, g], gradients[..., g], weights) for g in groups
        )
        fixed = own[~kinds.any(axis=1)[kind.ravel()]]
        rows = np.argsort(np.argsort(kind.ravel(), kind="stable"))[repeats.ravel()]
        return cls(is_factor, floors, rows, values[np.argmin(good.chi2), fixed], tuple(splines))

    @classmethod
    def from_arrays(cls, arrays: Sequence[np.ndarray]) -> "Emulator":
        """From its leaves."""
        first, size = len(cls._fields) - 1, len(Spline._fields)
        splines = (Spline(*arrays[k : k + size]) for k in range(first, len(arrays), size))
        is_factor, floors, rows, constants = arrays[:first]
        return cls(is_factor, floors, rows, constants, tuple(splines))

    def log_likelihood(self, likelihood: Likelihood, unit: Array) -> Array:
        """As `Likelihood.log_likelihood`, at a point of the unit cube. It can be traced."""
        point = likelihood.space.point(unit, jnp)
        fitted = jnp.concatenate([self.constants, *(spline(unit) for spline in self.splines)])
        factors = jnp.prod(jnp.where(self.is_factor, point[:, None], 1.0), axis=0)
        values = factors * self.floors * jnp.sinh(fitted)[self.rows]
        _, unflatten = ravel_pytree(likelihood.zero_terms)
        return -jnp.sum(likelihood.at_point(point).data_residuals(unflatten(values)) ** 2) / 2
