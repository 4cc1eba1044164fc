"""Diffusion profiles D(E, r). Solvers see every profile as shells of constant D."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import CM_PER_PC, SECONDS_PER_YEAR
from jaxprop.errors import InputError, require_name
from jaxprop.model.part import Condition, Number, Part, Range, as_number, parameter, setting
from jaxprop.quadrature import gauss_rule

if TYPE_CHECKING:
    from jaxprop.model.model import Model

INNER_PIVOT = 1e5  # GeV
OUTER_PIVOT = 1.0  # GeV
LOG10_D = Range(20, 36, "log10 of cm²/s")
DELTA = Range(-1, 2)
DIFFUSION_PARAMETERS = ("r_star", "log10_d_inner", "delta_inner", "log10_d_outer", "delta_outer")
_LOG10_PC2_PER_YEAR = math.log10(CM_PER_PC**2 / SECONDS_PER_YEAR)


def _power_law(log10_d: Number, delta: Number, pivot: float, energy: Array) -> Array:
    log_d = math.log(10) * (log10_d - _LOG10_PC2_PER_YEAR)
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


class ContinuousDiffusion(Diffusion):
    """A profile that varies with radius. Subclasses give `coefficient` and `nodes`."""

    def coefficient(self, model: Model, energy: Array, radius: Array) -> Array:
        """D in pc²/yr, for one radius in pc."""
        raise NotImplementedError

    def nodes(self, model: Model) -> Array:
        """Rising radii in pc between which D is smooth. Beyond the last, D stays constant."""
        raise NotImplementedError

    def shells(self, model: Model, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        # Two shells per interval match the mean and the first moment of 1/D, which makes the
        # staircase fourth-order accurate.
        nodes = self.nodes(model)
        starts = jnp.concatenate([jnp.zeros(1), nodes[:-1]])

        def spread(fractions: np.ndarray) -> Array:
            return (starts[:, None] + (nodes - starts)[:, None] * fractions).ravel()

        radii = jnp.append(spread(gauss_rule(2, refinement)[0]), nodes[-1] * (1 + 1e-6))
        sampled = jax.vmap(lambda radius: self.coefficient(model, energy, radius))(radii)
        near, far = 1 / sampled[:-1:2], 1 / sampled[1:-1:2]
        mean, tilt = (near + far) / 2, (far - near) / math.sqrt(3)
        resolved = (near > 0) & (far > 0) & (near < 3 * far) & (far < 3 * near)
        halves = jnp.where(resolved[:, None], jnp.stack([mean - tilt, mean + tilt], 1), jnp.nan)
        coefficients = jnp.concatenate([1 / halves.reshape(-1, *energy.shape), sampled[-1:]])
        return spread(np.arange(1, 2 * refinement + 1) / (2 * refinement)), coefficients


class SmoothTransition(ContinuousDiffusion):
    """ln D goes from ln D₁ to ln D₂ as [1 + tanh((r − `r_star`) / `width`)] / 2; `width` in pc."""

    width: Number = parameter(within=Range(0, unit="pc"))

    def coefficient(self, model: Model, energy: Array, radius: Array) -> Array:
        share = jax.nn.sigmoid(2 * (radius - model.r_star) / self.width)
        inner, outer = inner_law(model, energy), outer_law(model, energy)
        return inner * (outer / inner) ** share

    def nodes(self, model: Model) -> Array:
        # Even in asinh, so dense where ln D is steep; a wide transition starts at the centre.
        first = jnp.arcsinh(-jnp.minimum(model.r_star / self.width, 7.0))
        steps = first + (math.asinh(7.0) - first) * np.arange(65) / 64
        return jnp.maximum(model.r_star + self.width * jnp.sinh(steps), 1e-3 * model.r_star)


class CustomDiffusion(ContinuousDiffusion):
    """Your own D(E, r).

    `function(energy, radius, *values)` takes an array in GeV and one radius in pc, uses
    `jax.numpy`, and returns D in cm²/s. `values` can be fitted, as values_0, values_1, ...
    D is sampled between `radii` (pc, rising) and held constant beyond the last. Put a radius on
    each jump of D, and several across each steep change.
    """

    function: Callable[..., Any] = setting()
    values: tuple[Number, ...] = parameter((), within=Range(), many=True)
    radii: tuple[float, ...] = setting(tuple(np.geomspace(1, 1e4, 129).tolist()))

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["radii"] = tuple(np.ravel(as_number("radii", self.radii, "pc")).tolist())
        if not callable(self.function):
            raise InputError(
                "function must be callable, as function(energy, radius, *values)", about="function"
            )
        if not self.radii or not np.all(np.diff((0.0, *self.radii)) > 0):
            raise InputError("radii must be positive and rising", about="radii")

    def ties(self, model: Model) -> Iterator[Condition]:
        if np.ndim(model.r_star) == 0 and not any(np.ndim(value) for value in self.values):
            _, coefficients = self.shells(model, jnp.array([10.0, 1e3, 1e5]))
            yield Condition(
                "the diffusion function is not positive, or changes too fast between its radii; "
                "pass radii that lie on each jump and are closer across each steep change",
                jnp.all(jnp.isfinite(coefficients)) & self._jumps_lie_on_radii(model),
                ("function",),
            )

    @property
    def unused_parameters(self) -> tuple[str, ...]:
        return DIFFUSION_PARAMETERS

    def fingerprint(self, model: Model) -> list[str]:
        # Two functions may share a name, so take samples of D itself.
        _, coefficients = self.shells(model, jnp.array([10.0, 1e4]))
        return [f"{value:.5g}" for value in np.ravel(coefficients[::4])]

    def _jumps_lie_on_radii(self, model: Model) -> Array:
        ends = np.array((1e-2 * self.radii[0], *self.radii))
        inside = ends[:-1, None] + np.diff(ends)[:, None] * np.linspace(1e-3, 1 - 1e-3, 9)
        energy = jnp.array([10.0, 1e3, 1e5])
        sample = jax.vmap(jax.vmap(lambda radius: self.coefficient(model, energy, radius)))
        curvature = jnp.diff(jnp.log(sample(jnp.asarray(inside[1:]))), n=2, axis=1)
        return jnp.all(jnp.abs(curvature) < 0.05)

    def coefficient(self, model: Model, energy: Array, radius: Array) -> Array:
        in_cgs = jnp.asarray(self.function(energy, radius, *self.values))
        return jnp.broadcast_to(in_cgs * 10**-_LOG10_PC2_PER_YEAR, energy.shape)

    def nodes(self, model: Model) -> Array:
        return jnp.array(self.radii)
