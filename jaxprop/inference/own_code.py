"""Tells whether a user's own classes and functions still give the numbers of a stored run.

A config holds only their names. Their source would miss what they read from elsewhere, so a run
stores what its model gives at some points.
"""

import dataclasses
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np

from jaxprop.analysis.likelihood import Likelihood
from jaxprop.analysis.problem import Problem
from jaxprop.inference.starts import quasi_random
from jaxprop.typing import Entries, Json

OWN_CODE = "user-defined code"
_POINTS = 8


def _has_own_code(item: object) -> bool:
    if isinstance(item, Mapping | tuple | list):
        return any(map(_has_own_code, item.values() if isinstance(item, Mapping) else item))
    ours = [base.__module__.startswith("jaxprop.") for base in type(item).__mro__]
    if not any(ours):
        return callable(item)
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    return not ours[0] or any(_has_own_code(getattr(item, f.name, None)) for f in fields)


def own_code(problem: Problem, probe: Callable[[], np.ndarray]) -> Entries:
    """The entry for a run's identity; none if all of the problem's code is jaxprop's."""
    return {OWN_CODE: probe()} if _has_own_code(problem) else {}


def own_code_in(likelihood: Likelihood) -> Entries:
    """`own_code`, by the residuals at the start and across the bounds."""

    def probe() -> np.ndarray:
        size = len(likelihood.free)
        others = likelihood.space.point(quasi_random(_POINTS, size)) if size else ()
        return np.array([likelihood.evaluate(p).residuals for p in (likelihood.start, *others)])

    return own_code(likelihood.problem, probe)


def gives_the_same(stored: Json, current: Json) -> bool:
    """Whether two probes, (points, values), agree as well as two devices do."""
    first, second = np.array(stored, float), np.array(current, float)
    rounding = 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-3
    floor = rounding * np.abs(np.nan_to_num(second)).max(axis=1, keepdims=True, initial=0)
    return first.shape == second.shape and np.allclose(first, second, 0, floor, equal_nan=True)
