"""The pulsar's motion through the medium, and where that leaves the slow zone.

Vectors are in the sky's frame at today's pulsar: towards east, towards north, and away from Earth.
"""

from functools import partial
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxprop.constants import PC_PER_YEAR_IN_KM_S
from jaxprop.errors import require_name
from jaxprop.model.astrometry import NOT_GIVEN, Astrometric
from jaxprop.parameters.declaration import Range, Typical, numpy_for, parameter
from jaxprop.parameters.part import Part, setting
from jaxprop.typing import Number

ZONES = ("comoving", "birthplace")
_MAX_SPEED = 3e4  # km/s; the transport equation is not relativistic
# A slower pulsar gets this transverse speed, so that its direction and derivatives exist.
_MIN_SPEED = 1e-3  # km/s

position_angle_parameter = partial(
    parameter, within=Range(unit="degrees"), bounds=(-180.0, 360.0), symbol=r"\mathrm{PA}"
)


class Motion(Part):
    """The base class of motions: a straight path at a constant velocity."""

    # Whether the pairs are symmetric only about the path, and not about the pulsar.
    is_moving: ClassVar[bool] = False
    # Whether the diffusion profile is centred on today's pulsar, or else on its birthplace.
    carries_zone: ClassVar[bool] = True

    def velocity(self) -> Array:
        """In pc/yr, shape (3,)."""
        return jnp.zeros(3)

    def speed(self) -> Array:
        """In pc/yr."""
        return jnp.linalg.norm(self.velocity())

    def direction(self) -> Array:
        """The unit vector along the path, shape (3,)."""
        return jnp.array([0.0, 0.0, 1.0])

    def sky_direction(self) -> Array:
        """The path projected on the sky, as a unit vector of shape (3,)."""
        return jnp.array([0.0, 1.0, 0.0])

    def rotated(self, angle: Number) -> Self:
        """As seen by an observer who is displaced along `sky_direction` by `angle` radians."""
        return self

    def vertical_velocity(self, latitude: Number, north_angle: Number) -> Number:
        """Towards the Galactic pole at this position angle, in pc/yr. Angles are in degrees."""
        return 0.0


class AtRest(Motion):
    """The default `motion`: the pulsar stays where it was born, as in Fang et al. (2018)."""


class Moving(Motion, Astrometric):
    """A straight path that ends at today's `distance`. Earth and the medium are at rest.

    Unless they are given, `transverse_velocity` and `position_angle` follow from the model's
    proper motion and distance. With no proper motion they are 0.

    Args:
        transverse_velocity: across the line of sight, km/s.
        radial_velocity: km/s; a positive one recedes.
        zone: the diffusion profile is centred on the pulsar ("comoving"), or stays at its
            "birthplace".
        position_angle: of the motion on the sky, in degrees from north through east.
    """

    is_moving = True

    transverse_velocity: Number = parameter(
        NOT_GIVEN,
        within=Range(0, _MAX_SPEED, "km/s", closed=True),
        bounds=(0.0, 1000.0),
        symbol=r"v_\perp",
        typical=Typical(high=3e3, if_above="in m/s"),
    )
    radial_velocity: Number = parameter(
        0.0, within=Range(-_MAX_SPEED, _MAX_SPEED, "km/s"), bounds=(-1000.0, 1000.0), symbol="v_r"
    )
    zone: str = setting("comoving")
    position_angle: Number = position_angle_parameter(NOT_GIVEN)

    def __post_init__(self) -> None:
        require_name("zone", self.zone, ZONES)
        super().__post_init__()

    @property
    def carries_zone(self) -> bool:  # type: ignore[override]
        return self.zone == "comoving"

    def _in_km_s(self) -> Array:
        is_still = self.transverse_velocity + jnp.abs(self.radial_velocity) < _MIN_SPEED
        across = self.transverse_velocity + jnp.where(is_still, _MIN_SPEED, 0.0)
        return across * self.sky_direction() + jnp.array([0.0, 0.0, self.radial_velocity])

    def velocity(self) -> Array:
        return self._in_km_s() / PC_PER_YEAR_IN_KM_S

    def speed(self) -> Array:
        return jnp.linalg.norm(self._in_km_s()) / PC_PER_YEAR_IN_KM_S

    def direction(self) -> Array:
        velocity = self._in_km_s()
        return velocity / jnp.linalg.norm(velocity)

    def rotated(self, angle: Number) -> Self:
        across, away = self.transverse_velocity, self.radial_velocity
        components = {
            "transverse_velocity": across + angle * away,
            "radial_velocity": away - angle * across,
        }
        return self.replace_fields(components)

    def vertical_velocity(self, latitude: Number, north_angle: Number) -> Number:
        xp = numpy_for(self, latitude, north_angle)
        across = self.transverse_velocity * xp.cos(xp.radians(self.position_angle - north_angle))
        latitude = xp.radians(latitude)
        in_km_s = across * xp.cos(latitude) + self.radial_velocity * xp.sin(latitude)
        return in_km_s / PC_PER_YEAR_IN_KM_S

    def sky_direction(self) -> Array:
        angle = jnp.radians(self.position_angle)
        return jnp.array([jnp.sin(angle), jnp.cos(angle), 0.0])
