"""The Galaxy's diffusive halo, through whose boundaries the pairs escape."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.astrometry import NOT_GIVEN, Astrometric
from jaxprop.parameters.declaration import LENGTH, Number, Range, Typical, numpy_for, parameter
from jaxprop.parameters.part import Condition, Part

if TYPE_CHECKING:
    from jaxprop.model.model import Model

_IMAGES = 20  # on each side
# The series alternates, so a smooth window sums it even where its terms hardly fall.
_WINDOW_CENTRE, _WINDOW_WIDTH = 12.0, 2.3


class Galaxy(Part):
    """The base class of the medium's outer boundary."""

    @property
    def is_bounded(self) -> bool:
        return False

    def contains(self, model: Model) -> Number:
        """Whether the pulsar lies inside."""
        return True

    def images(self, model: Model) -> tuple[Array, Array]:
        """The distance from Earth (pc) and the weight of each mirror image of the pulsar."""
        raise NotImplementedError

    def model_constraints(self, model: Model) -> Iterator[Condition]:
        """As `Diffusion.model_constraints`."""
        yield from ()


class Unbounded(Galaxy):
    """An infinite medium, as in Fang et al. (2018).

    Returns:
        A part for `Model.replace(galaxy=...)`; the default.
    """


class Slab(Galaxy, Astrometric):
    """A diffusive halo with absorbing boundaries above and below the plane in which Earth lies.

    Args:
        half_height: the distance of each boundary from the plane, pc.
        latitude: the pulsar's Galactic latitude, degrees. Unless it is given, it follows from the
            model's `ra` and `dec`.

    Returns:
        A part for `Model.replace(galaxy=...)`.
    """

    half_height: Number = parameter(
        5e3, within=LENGTH, bounds=(1e3, 2e4), symbol="H", typical=Typical(100, "in kpc")
    )
    latitude: Number = parameter(
        NOT_GIVEN,
        within=Range(-90, 90 + 1e-4, "degrees", closed=True),
        bounds=(-90.0, 90.0),
        symbol="b",
    )

    @property
    def is_bounded(self) -> bool:
        return True

    def contains(self, model: Model) -> Number:
        xp = numpy_for(self, model.distance)
        return model.distance * xp.abs(xp.sin(xp.radians(self.latitude))) < self.half_height

    def images(self, model: Model) -> tuple[Array, Array]:
        order = np.setdiff1d(np.arange(-_IMAGES, _IMAGES + 1), 0)
        sign, latitude = (-1.0) ** order, jnp.radians(self.latitude)
        height = 2 * order * self.half_height + sign * model.distance * jnp.sin(latitude)
        window = [math.erfc((abs(n) - _WINDOW_CENTRE) / _WINDOW_WIDTH) / 2 for n in order]
        return jnp.hypot(model.distance * jnp.cos(latitude), height), jnp.asarray(sign * window)

    def model_constraints(self, model: Model) -> Iterator[Condition]:
        zone = 0.0 if "r_star" in model.diffusion.unused_parameters else model.r_star
        message = "the slab's half_height must be above r_star"
        yield Condition(message, zone < self.half_height, ("half_height", "r_star"))
