"""A halo that is symmetric only about an axis through the pulsar, as the sky shows it.

The emissivity is given on a grid in radius and in the angle from the axis. Its integrals along
lines of sight are kept on a grid of rings and of turns, the angle on the sky from the axis.
"""

import math
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.matrices import product
from jaxprop.model.diffusion import Flattening
from jaxprop.model.model import Model
from jaxprop.model.part import Number
from jaxprop.observables.sightline import (
    Halo,
    RoundHalo,
    lowered,
    node_position,
    psf_rule,
    radial_nodes,
)
from jaxprop.quadrature import gauss_rule, lagrange_weights

_STRIDE = 2  # among `radial_nodes`
_POLAR_ANGLES = 48
_FINE_POLAR_ANGLES = 257  # between which the emissivity is taken as linear
_RINGS, _TURNS, _DEPTHS = 256, 48, 320
# These turns resolve a flattened halo up to this ratio of its length to its width, as it looks
# this far from the pulsar.
_FLATTENED_TURNS, _THINNEST, _FIELD = 384, 50.0, math.radians(10)
_SMALLEST_RING = 1e-5  # radians
_RING_STEP = math.log((math.pi - 1e-4) / _SMALLEST_RING) / (_RINGS - 1)


def _midpoints(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / count


def _rings() -> Array:
    return jnp.asarray(_SMALLEST_RING * np.exp(_RING_STEP * np.arange(_RINGS)))


def _mirrored_cubic(angle: Array, count: int) -> tuple[Array, Array]:
    """Four of the `_midpoints`, and their weights at `angle`, along a new first axis.

    The function is even about 0 and π. A cosine series would ring at the rim of a zone.
    """
    position = angle * (count / math.pi) - 0.5
    first = jnp.floor(position) - 1
    index = jnp.stack([first + k for k in range(4)]).astype(int) % (2 * count)
    return jnp.minimum(index, 2 * count - 1 - index), jnp.stack(
        lagrange_weights(position - first, 4)
    )


def axial_grid(model: Model) -> tuple[Array, Array]:
    """Offsets from the pulsar along the axis and across it, in pc; each (angles, radii)."""
    radii, polar = radial_nodes(model)[::_STRIDE], _midpoints(_POLAR_ANGLES)[:, None]
    return radii * np.cos(polar), radii * np.sin(polar)


def _along_sightlines(model: Model, u: Array, away: Array, across: Array) -> Array:
    """∫ u dt for one photon energy, shape (rings, turns).

    `u` is r × the emissivity, (fine polar angles, radii). The axis has the components `away` from
    Earth and `across` the sky. With the impact parameter b, r = b cosh t.
    """
    radii = radial_nodes(model)[::_STRIDE]
    around = np.cos(_midpoints(_TURNS))[:, None]

    def of_ring(theta: Array) -> Array:
        impact = model.distance * jnp.sin(theta)
        first = -jnp.arcsinh(1 / jnp.tan(theta))
        span = jnp.arccosh(jnp.maximum(radii[-1] / impact, 1.001 * jnp.cosh(first))) - first
        nodes, weights = gauss_rule(2, _DEPTHS // 2)
        t = first + span * nodes
        radius = impact * jnp.cosh(t)
        row = jnp.clip(node_position(model, radius) // _STRIDE, 0, len(radii) - 2).astype(int)
        outward = jnp.clip((radius - radii[row]) / (radii[row + 1] - radii[row]), 0, 1)

        # The unit vector from the pulsar is tanh t along the sightline, and sech t towards it.
        of_sightline = away * jnp.cos(theta) + across * around * jnp.sin(theta)
        of_normal = across * around * jnp.cos(theta) - away * jnp.sin(theta)
        cosine = of_sightline * jnp.tanh(t) + of_normal / jnp.cosh(t)
        polar = jnp.arccos(jnp.clip(cosine, -1 + 1e-6, 1 - 1e-6)) * ((len(u) - 1) / math.pi)
        column = polar.astype(int)
        near = u[column, row] + outward * (u[column, row + 1] - u[column, row])
        far = u[column + 1, row] + outward * (u[column + 1, row + 1] - u[column + 1, row])
        return span * jnp.sum((near + (polar - column) * (far - near)) * weights, axis=-1)

    return jax.vmap(of_ring)(_rings())


@dataclass(frozen=True)
class AxialHalo(Halo):
    table: Array  # (energies, rings, turns): the brightness
    axis_angle: Array  # the axis's position angle, radians

    @classmethod
    def of(cls, model: Model, emissivity: Array, axis: Array, heading: Array) -> Self:
        """`emissivity` is (energies, *`axial_grid`).

        `axis` is a unit vector towards east, north and away, and `heading` its unit direction on
        the sky, which exists even for an axis along the line of sight.
        """
        u = lowered(radial_nodes(model)[::_STRIDE] * emissivity, _STRIDE)
        rows, weights = _mirrored_cubic(jnp.linspace(0, math.pi, _FINE_POLAR_ANGLES), _POLAR_ANGLES)

        @jax.checkpoint
        def of_energy(u: Array) -> Array:
            fine = jnp.sum(weights[..., None] * u[rows], axis=0)
            return _along_sightlines(model, fine, axis[2], jnp.sum(axis * heading))

        return cls(lax.map(of_energy, u) / (4 * math.pi), jnp.arctan2(heading[0], heading[1]))

    @classmethod
    def flattened(cls, model: Model, emissivity: Array, flattening: Flattening) -> Self:
        """`emissivity` is (energies, `radial_nodes`), and is round before the `flattening`.

        Stretching space across the axis makes the halo round again, and keeps sightlines straight.
        """
        ratio, away = flattening.ratio, flattening.axis[2]
        across = jnp.sum(flattening.axis * flattening.heading)
        theta, turn = _rings()[:, None], _midpoints(_FLATTENED_TURNS)

        def stretched(onward: Number, aside: Number, outward: Number) -> Array:
            """A vector's parts towards the heading, beside it and away, in the axis's frame."""
            parts = (across * onward + away * outward, (away * onward - across * outward) / ratio)
            return jnp.stack(jnp.broadcast_arrays(*parts, aside / ratio), axis=-1)

        to_pulsar = stretched(0.0, 0.0, 1.0)
        offset = stretched(jnp.sin(theta) * np.cos(turn), jnp.sin(theta) * np.sin(turn), 0.0)
        sightline = offset + jnp.cos(theta)[..., None] * to_pulsar
        sine = jnp.linalg.norm(jnp.cross(offset, to_pulsar), axis=-1)
        rings, weights = _ring_cubic(jnp.arctan2(sine, jnp.sum(sightline * to_pulsar, axis=-1)))
        distance = model.distance * jnp.linalg.norm(to_pulsar)
        profile = RoundHalo.of(radial_nodes(model), emissivity, distance).brightness(_rings())
        table = jnp.sum(weights * profile[:, rings], axis=1)
        table /= ratio**2 * jnp.linalg.norm(sightline, axis=-1)

        widest_view = jnp.minimum(jnp.arctan2(across, jnp.abs(away)) + _FIELD, math.pi / 2)
        table *= jnp.where(jnp.sin(widest_view) > _THINNEST * ratio, jnp.nan, 1.0)
        return cls(table, jnp.arctan2(flattening.heading[0], flattening.heading[1]))

    def brightness(self, angle: Array) -> Array:
        rings, weights = _ring_cubic(angle)
        means = jnp.mean(self.table, axis=-1)
        return jnp.maximum(jnp.sum(weights * means[:, rings], axis=1), 0.0)

    def towards(self, angle: Array, position_angle: Array, psf: Number | None) -> Array:
        table = self.table if psf is None else _blurred(self.table, psf)
        rings, outward = _ring_cubic(angle)
        turns, onward = _mirrored_cubic(position_angle - self.axis_angle, table.shape[-1])
        nearby = table[:, rings[:, None], turns] * (outward[:, None] * onward)
        return jnp.maximum(jnp.sum(nearby, axis=(1, 2)), 0.0)


def _ring_cubic(angle: Array) -> tuple[Array, Array]:
    """Four rings, and their weights at `angle`, along a new first axis; cubic in ln(angle)."""
    position = jnp.log(jnp.maximum(angle, _SMALLEST_RING) / _SMALLEST_RING) / _RING_STEP
    first = jnp.clip(jnp.floor(position) - 1, 0, _RINGS - 4)
    index = jnp.stack([first + k for k in range(4)]).astype(int)
    return index, jnp.stack(lagrange_weights(position - first, 4))


def _blurred(table: Array, psf: Number) -> Array:
    """`AxialHalo.table` under a PSF, which mixes rings but not the harmonics around them."""
    orders = np.arange(table.shape[-1])
    waves = np.cos(_midpoints(len(orders))[:, None] * orders)
    amplitudes = product(table, np.linalg.inv(waves).T)

    def of_ring(angle: Array) -> Array:
        source, nearest = psf_rule(angle, psf)
        sharpness = jnp.sin(angle) * jnp.sin(source)[:, None] / psf**2
        widest = jnp.minimum(7 / (math.pi * jnp.sqrt(sharpness + 1e-6)), 1.0)
        turn = widest * _midpoints(_TURNS)
        kernel = nearest[:, None] * widest * jnp.exp(-2 * sharpness * jnp.sin(turn / 2) ** 2)
        gains = jnp.sum(kernel[..., None] * jnp.cos(turn[..., None] * orders), axis=1)
        gains = jnp.where(widest * orders < _TURNS, gains, 0.0)  # the rest are 0, and would alias
        rings, weights = _ring_cubic(source)
        received = amplitudes[:, rings] * (weights[..., None] * gains)
        return jnp.sum(received, axis=(1, 2)) / jnp.sum(kernel)

    return product(jnp.swapaxes(lax.map(of_ring, _rings()), 0, 1), waves.T)
