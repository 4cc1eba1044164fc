"""Diffusion profiles D(E, r). Solvers see every profile as shells of constant D."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.constants import CM_PER_PC, SECONDS_PER_YEAR
from jaxprop.errors import require_name
from jaxprop.model.part import Condition, Number, Part, Range, parameter, setting

if TYPE_CHECKING:
    from jaxprop.model.model import Model

INNER_PIVOT = 1e5  # GeV
OUTER_PIVOT = 1.0  # GeV
LOG10_D = Range(20, 36, "log10 of cm²/s")
DELTA = Range(-1, 2)
DIFFUSION_PARAMETERS = ("r_star", "log10_d_inner", "delta_inner", "log10_d_outer", "delta_outer")
LOG10_PC2_PER_YEAR = math.log10(CM_PER_PC**2 / SECONDS_PER_YEAR)


def _power_law(log10_d: Number, delta: Number, pivot: float, energy: Array) -> Array:
    log_d = math.log(10) * (log10_d - LOG10_PC2_PER_YEAR)
    return jnp.exp(log_d + delta * (jnp.log(energy) - math.log(pivot)))


def inner_law(model: Model, energy: Array) -> Array:
    """D₁(E) in pc²/yr."""
    return _power_law(model.log10_d_inner, model.delta_inner, INNER_PIVOT, energy)


def outer_law(model: Model, energy: Array) -> Array:
    """D₂(E) in pc²/yr."""
    return _power_law(model.log10_d_outer, model.delta_outer, OUTER_PIVOT, energy)


class Flattening(NamedTuple):
    """Lengths across an axis are `ratio` times those along it. Vectors are as for a `Motion`."""

    ratio: Number
    axis: Array  # (3,)
    heading: Array  # (3,): the axis's direction on the sky


class Diffusion(Part):
    """The interface of a diffusion profile."""

    @property
    def is_uniform(self) -> bool:
        """Whether D is the same at every radius, so that a burst spreads as a Gaussian."""
        return False

    @property
    def has_own_kernel(self) -> bool:
        """Whether the pairs spread by a Green's function of the part's own; see `Transport`."""
        return False

    @property
    def is_causal(self) -> bool:
        """Whether no pair outruns light."""
        return False

    @property
    def is_flattened(self) -> bool:
        """Whether the pairs spread less across an axis than along it."""
        return False

    def halo_doubts(self, model: Model) -> list[str]:
        """Warnings for whoever looks at the halo's shape."""
        return []

    def flattening(self) -> Flattening:
        """For a diffusion that `is_flattened`."""
        raise NotImplementedError

    @property
    def unused_parameters(self) -> tuple[str, ...]:
        """Those of the model's `DIFFUSION_PARAMETERS` that this profile ignores."""
        return ()

    def shells(self, model: Model, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        """Rising boundaries in pc, shape (n,), and D in pc²/yr, shape (n + 1, *energy.shape).

        A profile that is no staircase makes `refinement` times as many shells.
        """
        raise NotImplementedError

    def for_earth(self) -> Diffusion:
        """The same profile, with shells that suit the density at `model.distance` alone."""
        return self

    def jumps(self, model: Model, refinement: int = 1) -> int:
        """How many boundaries `shells` gives."""
        return len(jax.eval_shape(lambda: self.shells(model, jnp.ones(1), refinement)[0]))

    def at(self, model: Model, energy: Array, radius: Number, refinement: int) -> Array:
        """D in pc²/yr as the solvers see it, at one `radius`; a boundary counts as outside."""
        boundaries, coefficients = self.shells(model, energy, refinement)
        return coefficients[jnp.sum(boundaries <= radius)]

    def ties(self, model: Model) -> Iterator[Condition]:
        """Conditions on this part and the model together, in the form of `constraints`."""
        yield from ()

    def fingerprint(self, model: Model) -> list[str]:
        """What tells this profile from another with the same fields; a resumed scan checks it."""
        return []


class TwoZone(Diffusion):
    """D₁ inside `r_star` and D₂ beyond: the model of Fang et al. (2018)."""

    def shells(self, model: Model, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        laws = [inner_law(model, energy), outer_law(model, energy)]
        return jnp.reshape(model.r_star, 1), jnp.stack(laws)


class UniformDiffusion(Diffusion):
    """One of the model's two laws everywhere. A subclass declares the setting `law`."""

    if TYPE_CHECKING:

        @property
        def law(self) -> str: ...

    def __post_init__(self) -> None:
        require_name("diffusion law", self.law, ("inner", "outer"))
        super().__post_init__()

    @property
    def is_uniform(self) -> bool:
        return True

    @property
    def unused_parameters(self) -> tuple[str, ...]:
        other = "outer" if self.law == "inner" else "inner"
        return ("r_star", f"log10_d_{other}", f"delta_{other}")

    def shells(self, model: Model, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        law = inner_law if self.law == "inner" else outer_law
        return jnp.zeros(0), law(model, energy)[None]


class OneZone(UniformDiffusion):
    """The model's "inner" (slow) or "outer" (fast) law everywhere. `r_star` has no effect."""

    law: str = setting("outer")


class MultiZone(Diffusion):
    """Further shells between the slow zone and the interstellar medium.

    Shell i ends at `radii[i]` pc and has D = 10^`log10_d[i]` (E / 100 TeV)^`delta[i]` cm²/s.
    D₁ holds inside `r_star`, and D₂ beyond the last radius.
    """

    radii: tuple[Number, ...] = parameter(within=Range(0, unit="pc"), many=True)
    log10_d: tuple[Number, ...] = parameter(within=LOG10_D, many=True)
    delta: tuple[Number, ...] = parameter(within=DELTA, many=True)

    def constraints(self) -> Iterator[Condition]:
        yield Condition(
            "radii, log10_d and delta need one value for each shell",
            len(self.radii) == len(self.log10_d) == len(self.delta) > 0,
            ("radii",),
        )

    def ties(self, model: Model) -> Iterator[Condition]:
        for inner, outer in pairwise((model.r_star, *self.radii)):
            yield Condition(
                "the shells' radii must rise, starting from r_star",
                inner <= outer,
                ("radii", "r_star"),
            )

    def shells(self, model: Model, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        between = [
            _power_law(log10_d, delta, INNER_PIVOT, energy)
            for log10_d, delta in zip(self.log10_d, self.delta, strict=True)
        ]
        laws = [inner_law(model, energy), *between, outer_law(model, energy)]
        return jnp.array([model.r_star, *self.radii]), jnp.stack(laws)
