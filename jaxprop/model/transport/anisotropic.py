"""Diffusion along a mean magnetic field (Liu, Yan & Zhang 2019, arXiv:1904.11536)."""

import jax.numpy as jnp
from jax import Array

from jaxprop.model.diffusion import Flattening
from jaxprop.model.part import Number, Range, parameter, setting
from jaxprop.model.transport.kernel import Transport, gaussian


class Anisotropic(Transport):
    """D∥ is the model's "inner" or "outer" `law`, and D⊥ = `alfven_mach`⁴ D∥.

    Attributes:
        inclination: the field's angle from the line of sight, in degrees; 0 points away.
        position_angle: of the field on the sky, in degrees from north through east.
    """

    alfven_mach: Number = parameter(0.5, within=Range(0, 1 + 1e-6))
    inclination: Number = parameter(45.0, within=Range(0, 180 + 1e-4, "degrees", closed=True))
    position_angle: Number = parameter(0.0, within=Range(unit="degrees"))
    law: str = setting("inner")

    def kernel(self, spread: Array, elapsed: Array, radius: Array) -> Array:
        """Before the `flattening`."""
        return gaussian(spread, radius)

    @property
    def is_flattened(self) -> bool:
        return True

    def flattening(self) -> Flattening:
        tilt, turn = jnp.radians(self.inclination), jnp.radians(self.position_angle)
        heading = jnp.array([jnp.sin(turn), jnp.cos(turn), 0.0])
        axis = jnp.sin(tilt) * heading + jnp.array([0.0, 0.0, jnp.cos(tilt)])
        return Flattening(self.alfven_mach**2, axis, heading)
