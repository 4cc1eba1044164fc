"""Integrals of a spherical emissivity j(r) along lines of sight from a finite distance.

With r = b cosh t for the impact parameter b, ∫ j ds = ∫ u dt, where u = r j. That integral is
exact for a u that is linear between radial nodes.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e

from jaxprop.matrices import product
from jaxprop.model.model import Model
from jaxprop.model.part import Number
from jaxprop.quadrature import gauss_rule

_STEP = 0.03  # in asinh(r), so 3% of r except near the centre
_ZONE_NODE = 180  # the node on r_star, where u has a kink
_NODES = 480


def radial_nodes(model: Model) -> Array:
    """Radii in pc, from nearly 0 to 8000 times `r_star`."""
    steps = np.append(1e-3, np.arange(1, _NODES))
    return _radial_scale(model) * np.sinh(_STEP * steps)


def _radial_scale(model: Model) -> Array:
    return jnp.clip(model.r_star, 3, 300) / math.sinh(_STEP * _ZONE_NODE)


def lowered(u: Array, stride: int = 1) -> Array:
    """u on every `stride`-th of `radial_nodes`, along the last axis, prepared for chords.

    Chords overshoot a convex curve by h² u''/12 on average; lowering the nodes cancels that.
    """
    index, step = np.arange(1, u.shape[-1] - 1) * stride, _STEP * stride
    curvature = jnp.diff(u, n=2) - step * np.tanh(_STEP * index) * (u[..., 2:] - u[..., :-2]) / 2
    excess = jnp.where(index == _ZONE_NODE, 0.0, curvature / 12)
    return u - jnp.pad(excess, [(0, 0)] * (u.ndim - 1) + [(1, 1)])


def node_position(model: Model, radius: Array) -> Array:
    """The place of each `radius` (pc) among `radial_nodes`, as a real index."""
    return jnp.arcsinh(radius / _radial_scale(model)) / _STEP


def psf_rule(angle: Array, psf: Number) -> tuple[Array, Array]:
    """Rings of sources within reach of each `angle`, along a new last axis; all in radians.

    The weights are those of the von Mises–Fisher kernel, a Gaussian on the sphere, at the point
    of each ring that is nearest.
    """
    theta, (nodes, weights) = angle[..., None], gauss_rule(32)
    low, high = jnp.maximum(theta - 6 * psf, 0.0), jnp.minimum(theta + 6 * psf, math.pi)
    source = low + (high - low) * nodes
    nearest = jnp.exp(-2 * (jnp.sin((theta - source) / 2) / psf) ** 2)
    return source, nearest * jnp.sin(source) * weights


class Halo(ABC):
    """A halo on the sky, at several photon energies. Angles are in radians, from the pulsar."""

    @abstractmethod
    def brightness(self, angle: Array) -> Array:
        """Per steradian, averaged over the ring at each `angle`; (energies, *angle.shape)."""

    def smeared(self, angle: Array, psf: Number | None) -> Array:
        """`brightness` under a Gaussian PSF of width `psf`, if there is one."""
        if psf is None:
            return self.brightness(angle)
        source, kernel = psf_rule(angle, psf)
        kernel *= i0e(jnp.sin(angle[..., None]) * jnp.sin(source) / psf**2)
        return jnp.sum(self.brightness(source) * kernel, -1) / jnp.sum(kernel, -1)

    def towards(self, angle: Array, position_angle: Array, psf: Number | None) -> Array:
        """`smeared`, at one place on each ring; `position_angle` has the shape of `angle`."""
        return self.smeared(angle, psf)

    def enclosed(self, aperture: Number) -> Array:
        """The flux within `aperture` (radians), shape (energies,)."""
        nodes, weights = gauss_rule(4, panels=48)
        # Logarithmic over five decades, since the halo may fill little of the cone.
        scale = aperture / math.sinh(12)
        theta = scale * np.sinh(12 * nodes)
        area = 2 * math.pi * jnp.sin(theta) * scale * 12 * np.cosh(12 * nodes) * weights
        return jnp.sum(self.brightness(theta) * area, -1)


@dataclass(frozen=True)
class RoundHalo(Halo):
    """u(r) as a sum of ramps: Σ bends[k] × max(radii[k] − r, 0)."""

    radii: Array  # (nodes,), pc
    bends: Array  # (energies, nodes)
    distance: Number  # pc

    @classmethod
    def of(cls, radii: Array, emissivity: Array, distance: Number) -> Self:
        u = radii * emissivity
        # Pairs in free flight have u ∝ 1/r, for which this makes the first chord hold them all.
        u = u.at[:, 0].min(4 * u[:, 1])
        slopes = jnp.pad(jnp.diff(lowered(u)) / jnp.diff(radii), ((0, 0), (0, 1)))
        return cls(radii[1:], jnp.diff(slopes), distance)

    def brightness(self, angle: Array) -> Array:
        theta = jnp.clip(angle.ravel(), 1e-7, math.pi - 1e-4)
        impact, radii = self.distance * jnp.sin(theta), self.radii[:, None]
        crossed = radii > impact * (1 + 1e-6)
        far = jnp.where(crossed, jnp.arccosh(jnp.where(crossed, radii / impact, 2.0)), 0.0)
        near = jnp.clip(jnp.arcsinh(1 / jnp.tan(theta)), -far, far)
        ramps = radii * (far + near) - impact * (jnp.sinh(far) + jnp.sinh(near))
        total = product(self.bends, ramps)
        # Rounding leaves values of either sign where the halo has ended.
        return jnp.maximum(total, 0.0).reshape(-1, *angle.shape) / (4 * math.pi)
