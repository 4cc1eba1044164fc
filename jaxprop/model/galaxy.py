"""The Galaxy's diffusive halo, through whose boundaries the pairs escape."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.astrometry import NOT_GIVEN, Astrometric, galactic_north_angle
from jaxprop.model.values import ModelValues
from jaxprop.parameters.declaration import LENGTH, Range, Typical, numpy_for, parameter
from jaxprop.parameters.part import Condition, Part
from jaxprop.typing import Number

_IMAGES = 20  # on each side
# The series alternates, so a smooth window sums it even where its terms hardly fall.
_WINDOW_CENTRE, _WINDOW_WIDTH = 12.0, 2.3
# Above this ∫ D dt over H², the slab's eigenfunctions converge faster than its images.
_EIGENFUNCTIONS_FROM = 0.6


def _image_weights(order: np.ndarray) -> np.ndarray:
    window = [math.erfc((abs(n) - _WINDOW_CENTRE) / _WINDOW_WIDTH) / 2 for n in order]
    return (-1.0) ** order * window


class Galaxy(Part):
    """The base class of the medium's outer boundary."""

    is_bounded = False

    def contains(self, model: ModelValues) -> Number:
        """Whether the pulsar was inside when it released its first pairs."""
        return True

    def images(self, model: ModelValues) -> tuple[Array, Array]:
        """The distance from Earth (pc) and the weight of each mirror image of the pulsar."""
        raise NotImplementedError

    def images_of_earth(self, model: ModelValues, shift: Number) -> tuple[Array, Array]:
        """Where the infinite medium's density is to be added to Earth's, and with what weights.

        The positions, shape (images, 3), are in pc from today's pulsar in the frame of `Motion`.
        Earth is displaced by the vector `shift`.
        """
        raise NotImplementedError

    def images_of_plane(self) -> tuple[Array, np.ndarray]:
        """The heights (pc) and weights of the Galactic plane and of its mirror images."""
        return jnp.zeros(1), np.ones(1)

    def plane_kernel(self, d_integral: Array) -> Array:
        """The density in the plane (pc⁻³) of one particle per pc² released in it, after ∫ D dt."""
        return 1 / jnp.sqrt(4 * jnp.pi * d_integral)

    def model_constraints(self, model: ModelValues) -> Iterator[Condition]:
        """As `Diffusion.model_constraints`."""
        yield from ()


class Unbounded(Galaxy):
    """The default `galaxy`: an infinite medium, as in Fang et al. (2018)."""


class Slab(Galaxy, Astrometric):
    """A diffusive halo with absorbing boundaries above and below the plane in which Earth lies.

    Args:
        half_height: the distance of each boundary from the plane, pc.
        latitude: the pulsar's Galactic latitude, degrees. Unless it is given, it follows from the
            model's `ra` and `dec`.
    """

    is_bounded = True

    half_height: Number = parameter(
        5e3, within=LENGTH, bounds=(1e3, 2e4), symbol="H", typical=Typical(100, "in kpc")
    )
    latitude: Number = parameter(
        NOT_GIVEN,
        within=Range(-90, 90 + 1e-4, "degrees", closed=True),
        bounds=(-90.0, 90.0),
        symbol="b",
    )

    def contains(self, model: ModelValues) -> Number:
        xp = numpy_for(model)
        height = model.distance * xp.sin(xp.radians(self.latitude))
        if model.motion.is_moving:
            north_angle = galactic_north_angle(model.ra, model.dec)
            height -= model.escape_age * model.motion.vertical_velocity(self.latitude, north_angle)
        return xp.abs(height) < self.half_height

    def images(self, model: ModelValues) -> tuple[Array, Array]:
        positions, weights = self.images_of_earth(model, jnp.zeros(3))
        return jnp.linalg.norm(positions, axis=1), weights

    def images_of_earth(self, model: ModelValues, shift: Number) -> tuple[Array, Array]:
        order = np.setdiff1d(np.arange(-_IMAGES, _IMAGES + 1), 0)
        latitude = jnp.radians(self.latitude)
        angle = jnp.radians(galactic_north_angle(model.ra, model.dec))
        on_the_sky = jnp.cos(latitude) * jnp.stack([jnp.sin(angle), jnp.cos(angle)])
        pole = jnp.append(on_the_sky, jnp.sin(latitude))
        # An odd number of reflections reverses the shift's vertical part.
        height = 2 * order * self.half_height - 2 * (order % 2) * jnp.sum(shift * pole)
        earth = shift - jnp.array([0.0, 0.0, model.distance])
        return earth[None] + height[:, None] * pole[None], jnp.asarray(_image_weights(order))

    def images_of_plane(self) -> tuple[Array, np.ndarray]:
        order = np.arange(_IMAGES + 1)
        weights = np.where(order, 2 * _image_weights(order), 1.0)  # those below equal those above
        return 2 * self.half_height * jnp.asarray(order, float), weights

    def plane_kernel(self, d_integral: Array) -> Array:
        ratio = d_integral / self.half_height**2
        images = 1 + sum(2 * (-1) ** k * jnp.exp(-(k**2) / ratio) for k in (1, 2, 3))
        modes = sum(jnp.exp(-((n * math.pi / 2) ** 2) * ratio) for n in (1, 3)) / self.half_height
        early = images * super().plane_kernel(d_integral)
        return jnp.where(ratio < _EIGENFUNCTIONS_FROM, early, modes)

    def model_constraints(self, model: ModelValues) -> Iterator[Condition]:
        zone = 0.0 if "r_star" in model.diffusion.unused_parameters else model.r_star
        message = "the slab's half_height must be above r_star"
        yield Condition(message, zone < self.half_height, ("half_height", "r_star"))
