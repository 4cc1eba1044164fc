"""Diffusion profiles that vary smoothly with radius, and the shells that stand for them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.errors import InputError
from jaxprop.model.diffusion import (
    DIFFUSION_PARAMETERS,
    LOG10_PC2_PER_YEAR,
    Diffusion,
    inner_law,
    outer_law,
)
from jaxprop.model.part import Condition, Number, Range, as_number, parameter, setting
from jaxprop.quadrature import gauss_rule

if TYPE_CHECKING:
    from jaxprop.model.model import Model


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
        return jnp.exp((1 - share) * jnp.log(inner) + share * jnp.log(outer))

    def nodes(self, model: Model) -> Array:
        # Even in asinh, so dense where ln D is steep; a wide transition starts at the centre.
        first = jnp.arcsinh(-jnp.minimum(model.r_star / self.width, 7.0))
        steps = first + (math.asinh(7.0) - first) * np.arange(65) / 64
        return jnp.maximum(model.r_star + self.width * jnp.sinh(steps), 1e-3 * model.r_star)

    def for_earth(self) -> Diffusion:
        # A subclass may have changed the profile.
        return _TransitionAtEarth(self.width) if type(self) is SmoothTransition else self


class _TransitionAtEarth(SmoothTransition):
    """A staircase is most accurate on its nodes. With one on Earth, half as many will do."""

    def nodes(self, model: Model) -> Array:
        nodes = super().nodes(model)[::2]
        # Clipping to each gap in turn inserts Earth's radius, and keeps the order.
        return jnp.clip(model.distance, jnp.append(0.0, nodes), jnp.append(nodes, nodes[-1]))

    def at(self, model: Model, energy: Array, radius: Number, refinement: int) -> Array:
        # The node moves with Earth, so the density's slope there is the true profile's.
        return self.coefficient(model, energy, jnp.asarray(radius))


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
        return jnp.broadcast_to(in_cgs * 10**-LOG10_PC2_PER_YEAR, energy.shape)

    def nodes(self, model: Model) -> Array:
        return jnp.array(self.radii)
