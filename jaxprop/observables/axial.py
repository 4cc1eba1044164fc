"""A halo that is symmetric only about an axis through the pulsar, as the sky shows it.

The emissivity is given on a grid in radius and in the angle from the axis. Its integrals along
lines of sight are kept as a cosine series around each ring on the sky.
"""

import math
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.model.part import Number
from jaxprop.observables.sightline import Halo, lowered, node_position, psf_rule, radial_nodes
from jaxprop.quadrature import gauss_rule, lagrange_weights

_STRIDE = 2  # among `radial_nodes`
_POLAR_ANGLES = 32
_FINE_POLAR_ANGLES = 257  # between which the emissivity is taken as linear
_RINGS, _HARMONICS, _DEPTHS = 256, 24, 384
_SMALLEST_RING = 1e-5  # radians
_RING_STEP = math.log((math.pi - 1e-4) / _SMALLEST_RING) / (_RINGS - 1)


def _midpoints(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / count


def _cosine_series(count: int) -> np.ndarray:
    """From values at `_midpoints` to the amplitudes of cos(m φ); shape (values, amplitudes)."""
    orders = np.arange(count)
    return np.cos(_midpoints(count)[:, None] * orders) * np.where(orders, 2, 1) / count


def _product(left: Array, right: Number) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def axial_grid(model: Model) -> tuple[Array, Array]:
    """Offsets from the pulsar along the axis and across it, in pc; each (angles, radii)."""
    radii, polar = radial_nodes(model)[::_STRIDE], _midpoints(_POLAR_ANGLES)[:, None]
    return radii * np.cos(polar), radii * np.sin(polar)


def _along_sightlines(model: Model, u: Array, away: Array, across: Array) -> Array:
    """∫ u dt for one photon energy, shape (rings, `_HARMONICS` places around each).

    `u` is r × the emissivity, (fine polar angles, radii). The axis has the components `away` from
    Earth and `across` the sky. With the impact parameter b, r = b cosh t.
    """
    radii = radial_nodes(model)[::_STRIDE]
    around = np.cos(_midpoints(_HARMONICS))[:, None]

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

    return jax.vmap(of_ring)(jnp.asarray(_SMALLEST_RING * np.exp(_RING_STEP * np.arange(_RINGS))))


@dataclass(frozen=True)
class AxialHalo(Halo):
    amplitudes: Array  # (energies, rings, harmonics): of cos(m φ), with φ from the axis on the sky
    axis_angle: Array  # the axis's position angle, radians

    @classmethod
    def of(cls, model: Model, emissivity: Array, axis: Array, heading: Array) -> Self:
        """`emissivity` is (energies, *`axial_grid`).

        `axis` is a unit vector towards east, north and away, and `heading` its unit direction on
        the sky, which exists even for an axis along the line of sight.
        """
        u = lowered(radial_nodes(model)[::_STRIDE] * emissivity, _STRIDE)
        fine = np.linspace(0, np.pi, _FINE_POLAR_ANGLES)[:, None]
        refine = np.cos(fine * np.arange(_POLAR_ANGLES)) @ _cosine_series(_POLAR_ANGLES).T

        @jax.checkpoint
        def of_energy(u: Array) -> Array:
            u = _product(jnp.asarray(refine), u)
            return _along_sightlines(model, u, axis[2], jnp.sum(axis * heading))

        amplitudes = _product(lax.map(of_energy, u), _cosine_series(_HARMONICS)) / (4 * math.pi)
        return cls(amplitudes, jnp.arctan2(heading[0], heading[1]))

    def _at(self, angle: Array, harmonics: int) -> Array:
        """Cubic in ln(angle); shape (energies, *angle.shape, harmonics)."""
        position = jnp.log(jnp.maximum(angle, _SMALLEST_RING) / _SMALLEST_RING) / _RING_STEP
        first = jnp.clip(jnp.floor(position) - 1, 0, _RINGS - 4)
        weights = lagrange_weights((position - first)[..., None], 4)
        rows = (self.amplitudes[:, first.astype(int) + k, :harmonics] for k in range(4))
        return sum(weight * row for weight, row in zip(weights, rows, strict=True))

    def brightness(self, angle: Array) -> Array:
        return jnp.maximum(self._at(angle, 1)[..., 0], 0.0)

    def towards(self, angle: Array, position_angle: Array, psf: Number | None) -> Array:
        orders = np.arange(_HARMONICS)
        amplitudes = self._at(angle, _HARMONICS) if psf is None else self._blurred(angle, psf)
        waves = jnp.cos((position_angle - self.axis_angle)[..., None] * orders)
        return jnp.maximum(jnp.sum(amplitudes * waves, axis=-1), 0.0)

    def _blurred(self, angle: Array, psf: Number) -> Array:
        """The amplitudes under a PSF, which mixes rings but not harmonics."""

        def of_angle(angle: Array) -> Array:
            source, nearest = psf_rule(angle, psf)
            sharpness = jnp.sin(angle) * jnp.sin(source)[:, None] / psf**2
            widest = jnp.minimum(7 / (math.pi * jnp.sqrt(sharpness + 1e-6)), 1.0)
            turn = widest * _midpoints(_HARMONICS)
            kernel = nearest[:, None] * widest * jnp.exp(-2 * sharpness * jnp.sin(turn / 2) ** 2)
            gains = jnp.sum(kernel[..., None] * jnp.cos(turn[..., None] * np.arange(_HARMONICS)), 1)
            return jnp.sum(self._at(source, _HARMONICS) * gains, axis=1) / jnp.sum(kernel)

        blurred = lax.map(of_angle, angle.ravel(), batch_size=256)
        return jnp.swapaxes(blurred, 0, 1).reshape(-1, *angle.shape, _HARMONICS)
