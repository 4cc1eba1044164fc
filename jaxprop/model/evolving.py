"""Diffusion profiles that change with the pulsar's age."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxprop.model.diffusion import (
    JUST_BEYOND,
    Diffusion,
    inner_coefficient,
    outer_coefficient,
    shells_of_profile,
)
from jaxprop.model.values import ModelValues
from jaxprop.parameters.declaration import DURATION, Range, Typical, parameter
from jaxprop.typing import Number


class EvolvingDiffusion(Diffusion):
    """The base class of shells of constant D that change in time. A subclass defines `shells_at`.

    The medium is at rest, so a moving boundary does not carry the pairs along.
    """

    is_evolving = True

    _is_listed = False

    def shells_at(
        self, model: ModelValues, energy: Array, time: Number, refinement: int = 1
    ) -> tuple[Array, Array]:
        """`Diffusion.shells` at one time. Both results must change smoothly with it.

        Args:
            model, energy, refinement: as for `shells`.
            time: one number, in yr since the pulsar's birth.

        Returns:
            The rising boundaries in pc, shape (n,); and D in pc²/yr, `(n + 1, *energy.shape)`.
        """
        raise NotImplementedError

    def time_scale(self, model: ModelValues) -> Number:
        """How soon after birth the profile changes, in yr. Solvers take small steps until then."""
        return model.age / 100

    def shells(self, model: ModelValues, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        return self.shells_at(model, energy, model.age, refinement)


class EvolvingProfile(EvolvingDiffusion):
    """The base class of a smooth D(E, r, t). A subclass defines `coefficient` and `nodes`."""

    _is_listed = False

    def coefficient(self, model: ModelValues, energy: Array, radius: Array, time: Number) -> Array:
        """The diffusion coefficient.

        Args:
            model: gives the parameters.
            energy: GeV, of any shape.
            radius, time: one distance from the pulsar in pc, and one time since its birth in yr.

        Returns:
            D in pc²/yr, with the shape of `energy`.
        """
        raise NotImplementedError

    def nodes(self, model: ModelValues, time: Number) -> Array:
        """As `ContinuousDiffusion.nodes`. They may move smoothly with the `time` (yr)."""
        raise NotImplementedError

    def shells_at(
        self, model: ModelValues, energy: Array, time: Number, refinement: int = 1
    ) -> tuple[Array, Array]:
        profile = partial(self.coefficient, model, energy, time=time)
        return shells_of_profile(profile, self.nodes(model, time), refinement)

    def today(self, model: ModelValues, energy: Array, radius: Number) -> Array:
        end = self.nodes(model, model.age)[-1] * JUST_BEYOND
        return self.coefficient(model, energy, jnp.minimum(radius, end), model.age)


class EvolvingZone(EvolvingDiffusion):
    """A slow zone whose radius and D₁ are powers of s = (t + `zone_time`) / (age + `zone_time`).

    t is the time since birth, so the model's `r_star` and D₁ are today's values.

    Args:
        radius_index: the power of s in the radius; 0.4 is Sedov's law.
        diffusion_index: the power of s in D₁; it is positive if the turbulence decays.
        zone_time: before this age the zone hardly changes, yr.
    """

    radius_index: Number = parameter(
        0.4, within=Range(-0.5, 1.5), bounds=(0.0, 1.0), symbol=r"\alpha_r"
    )
    diffusion_index: Number = parameter(
        0.0, within=Range(-1.5, 3), bounds=(-1.0, 2.0), symbol=r"\alpha_D"
    )
    zone_time: Number = parameter(
        1e3, within=DURATION, symbol=r"t_z", typical=Typical(high=1e9, if_above="in seconds")
    )

    def time_scale(self, model: ModelValues) -> Number:
        return self.zone_time

    def shells_at(
        self, model: ModelValues, energy: Array, time: Number, refinement: int = 1
    ) -> tuple[Array, Array]:
        log_s = jnp.log((time + self.zone_time) / (model.age + self.zone_time))
        inner = inner_coefficient(model, energy) * jnp.exp(self.diffusion_index * log_s)
        radius = model.r_star * jnp.exp(self.radius_index * log_s)
        return jnp.reshape(radius, 1), jnp.stack([inner, outer_coefficient(model, energy)])
