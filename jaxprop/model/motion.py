"""The pulsar's motion through the medium, and where that leaves the slow zone.

Vectors are in the sky's frame at today's pulsar: towards east, towards north, and away from Earth.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxprop.constants import PC_PER_YEAR_IN_KM_S
from jaxprop.errors import require_name
from jaxprop.model.part import Number, Part, Range, parameter, setting

ZONES = ("comoving", "birthplace")
_FASTEST = 3e4  # km/s; the transport equation is not relativistic
# A slower pulsar gets this much across the sky, so that its direction and derivatives exist.
_CREEP = 1e-3  # km/s


class Motion(Part):
    """The interface of a motion: a straight path at a constant velocity."""

    @property
    def is_moving(self) -> bool:
        """Whether the pairs are symmetric only about the path, and not about the pulsar."""
        return False

    @property
    def carries_zone(self) -> bool:
        """Whether the diffusion profile is centred on today's pulsar, or else on its birthplace."""
        return True

    def velocity(self) -> Array:
        """In pc/yr, shape (3,)."""
        return jnp.zeros(3)

    def speed(self) -> Array:
        """In pc/yr."""
        return jnp.linalg.norm(self.velocity())

    def direction(self) -> Array:
        """The unit vector along the path, shape (3,)."""
        return jnp.array([0.0, 0.0, 1.0])

    def heading(self) -> Array:
        """The unit vector along the path as the sky shows it, shape (3,)."""
        return jnp.array([0.0, 1.0, 0.0])

    def from_aside(self, angle: Number) -> Self:
        """As seen from a place a small `angle` (radians) further along the path on the sky."""
        return self


class AtRest(Motion):
    """The pulsar stays where it was born, as in Fang et al. (2018)."""


class Moving(Motion):
    """A straight path that ends at today's `distance`. Earth and the medium are at rest.

    Attributes:
        transverse_velocity: across the line of sight, km/s.
        radial_velocity: km/s; a positive one recedes.
        zone: the diffusion profile is centred on the pulsar ("comoving"), or stays at its
            "birthplace".
        position_angle: of the motion on the sky, in degrees from north through east.
    """

    transverse_velocity: Number = parameter(0.0, within=Range(0, _FASTEST, "km/s", closed=True))
    radial_velocity: Number = parameter(0.0, within=Range(-_FASTEST, _FASTEST, "km/s"))
    zone: str = setting("comoving")
    position_angle: Number = parameter(0.0, within=Range(unit="degrees"))

    def __post_init__(self) -> None:
        require_name("zone", self.zone, ZONES)
        super().__post_init__()

    @property
    def is_moving(self) -> bool:
        return True

    @property
    def carries_zone(self) -> bool:
        return self.zone == "comoving"

    def _in_km_s(self) -> Array:
        is_still = self.transverse_velocity + jnp.abs(self.radial_velocity) < _CREEP
        across = self.transverse_velocity + jnp.where(is_still, _CREEP, 0.0)
        return across * self.heading() + jnp.array([0.0, 0.0, self.radial_velocity])

    def velocity(self) -> Array:
        return self._in_km_s() / PC_PER_YEAR_IN_KM_S

    def speed(self) -> Array:
        return jnp.linalg.norm(self._in_km_s()) / PC_PER_YEAR_IN_KM_S

    def direction(self) -> Array:
        velocity = self._in_km_s()
        return velocity / jnp.linalg.norm(velocity)

    def from_aside(self, angle: Number) -> Self:
        across, away = self.transverse_velocity, self.radial_velocity
        turned = {
            "transverse_velocity": across + angle * away,
            "radial_velocity": away - angle * across,
        }
        return self.with_own(turned)

    def heading(self) -> Array:
        angle = jnp.radians(self.position_angle)
        return jnp.array([jnp.sin(angle), jnp.cos(angle), 0.0])
