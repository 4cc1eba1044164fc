"""The Galaxy's diffusive halo, from whose faces the pairs escape."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.part import Condition, Number, Part, Range, numpy_for, parameter

if TYPE_CHECKING:
    from jaxprop.model.model import Model

_IMAGES = 20  # on each side
# The series alternates, so fading it out smoothly sums it even where its terms hardly fall.
_FADE_AT, _FADE_WIDTH = 12.0, 2.3


class Galaxy(Part):
    """The interface of the medium's outer boundary."""

    @property
    def is_bounded(self) -> bool:
        return False

    def holds(self, model: Model) -> Number:
        """Whether the pulsar lies inside."""
        return True

    def images(self, model: Model) -> tuple[Array, Array]:
        """The distance from Earth (pc) and the weight of each mirror image of the pulsar."""
        raise NotImplementedError

    def ties(self, model: Model) -> Iterator[Condition]:
        """As `Diffusion.ties`."""
        yield from ()


class Unbounded(Galaxy):
    """An infinite medium, as in Fang et al. (2018)."""


class Slab(Galaxy):
    """The density is 0 at `half_height` (pc) above and below the plane in which Earth lies.

    `latitude` is the pulsar's Galactic one, in degrees.
    """

    half_height: Number = parameter(5e3, within=Range(0, unit="pc"))
    latitude: Number = parameter(0.0, within=Range(-90, 90 + 1e-4, "degrees", closed=True))

    @property
    def is_bounded(self) -> bool:
        return True

    def holds(self, model: Model) -> Number:
        xp = numpy_for(self, model.distance)
        return model.distance * xp.abs(xp.sin(xp.radians(self.latitude))) < self.half_height

    def images(self, model: Model) -> tuple[Array, Array]:
        order = np.setdiff1d(np.arange(-_IMAGES, _IMAGES + 1), 0)
        sign, latitude = (-1.0) ** order, jnp.radians(self.latitude)
        height = 2 * order * self.half_height + sign * model.distance * jnp.sin(latitude)
        fade = [math.erfc((abs(n) - _FADE_AT) / _FADE_WIDTH) / 2 for n in order]
        return jnp.hypot(model.distance * jnp.cos(latitude), height), jnp.asarray(sign * fade)

    def ties(self, model: Model) -> Iterator[Condition]:
        zone = 0.0 if "r_star" in model.diffusion.unused_parameters else model.r_star
        yield Condition(
            "the slab's half_height must be above r_star",
            zone < self.half_height,
            ("half_height", "r_star"),
        )
        yield Condition(
            "a Slab is solved only for ordinary diffusion from a pulsar at rest",
            not (model.motion.is_moving or model.diffusion.has_own_kernel),
            ("galaxy",),
        )
