"""A halo on the sky: the emissivity, integrated along lines of sight from a finite distance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e

from jaxprop.model.diffusion import Anisotropy
from jaxprop.model.model import Model
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import gauss_rule, lagrange_stencil, sinh_rule
from jaxprop.observables import emission
from jaxprop.observables.checks import nan_unless
from jaxprop.observables.emission import Process
from jaxprop.observables.particles import density_cost
from jaxprop.parameters.declaration import ENERGY, numpy_for
from jaxprop.runtime.blocks import map_slices
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number

_STEP = 0.03  # in asinh(r), so 3% of r except near the centre
_ZONE_NODE = 180  # the node on r_star, where u has a kink
_NODES = 480
PSF_RINGS, APERTURE_RINGS, BAND_NODES = 32, 192, 8  # in the quadratures over each


def radial_nodes(model: Model) -> Array:
    """Radii in pc, from nearly 0 to 8000 times `r_star`."""
    steps = np.append(1e-3, np.arange(1, _NODES))
    return _radial_scale(model) * np.sinh(_STEP * steps)


def _radial_scale(model: Model) -> Array:
    # The synchrotron emissivity has a step where the field has one, which must lie on the node.
    radius = jnp.clip(model.r_star, 3, 300) if model.b_inner is None else model.r_star
    return radius / math.sinh(_STEP * _ZONE_NODE)


def curvature_corrected(u: Array, stride: int = 1) -> Array:
    """u on every `stride`-th of `radial_nodes`, along the last axis, for linear interpolation.

    That overestimates a convex curve by h² u''/12 on average; lowering the nodes cancels it.
    """
    index, step = np.arange(1, u.shape[-1] - 1) * stride, _STEP * stride
    curvature = jnp.diff(u, n=2) - step * np.tanh(_STEP * index) * (u[..., 2:] - u[..., :-2]) / 2
    correction = jnp.where(index == _ZONE_NODE, 0.0, curvature / 12)
    return u - jnp.pad(correction, [(0, 0)] * (u.ndim - 1) + [(1, 1)])


def node_position(model: Model, radius: Array) -> Array:
    """The position of each `radius` (pc) among `radial_nodes`, as a real index."""
    return jnp.arcsinh(radius / _radial_scale(model)) / _STEP


def psf_rule(angle: Array, psf: Number) -> tuple[Array, Array]:
    """Rings of sources within 6 σ of each `angle`, along a new last axis; all in radians.

    The weights are those of the von Mises–Fisher kernel, a Gaussian on the sphere, at the point
    of each ring that is nearest.
    """
    theta, (nodes, weights) = angle[..., None], gauss_rule(PSF_RINGS)
    low, high = jnp.maximum(theta - 6 * psf, 0.0), jnp.minimum(theta + 6 * psf, math.pi)
    source = low + (high - low) * nodes
    nearest = jnp.exp(-2 * (jnp.sin((theta - source) / 2) / psf) ** 2)
    return source, nearest * jnp.sin(source) * weights


def cone_rule(aperture: Number) -> tuple[Array, Array]:
    """Rings within `aperture` of the pulsar, in radians, and their solid angles."""
    nodes, weights = gauss_rule(4, panels=APERTURE_RINGS // 4)
    # Logarithmic over five decades, since the halo may fill little of the cone.
    theta, step = sinh_rule(aperture / math.sinh(12), 12, nodes, weights)
    return theta, 2 * math.pi * jnp.sin(theta) * step


class Halo(ABC):
    """A halo on the sky, at several photon energies. Angles are in radians, from the pulsar."""

    @abstractmethod
    def brightness(self, angle: Array) -> Array:
        """Per steradian, averaged over the ring at each `angle`; (energies, *angle.shape)."""

    def convolved(self, angle: Array, psf: Number | None) -> Array:
        """`brightness` under a Gaussian PSF of width `psf`, if there is one."""
        if psf is None:
            return self.brightness(angle)
        source, kernel = psf_rule(angle, psf)
        kernel *= i0e(jnp.sin(angle[..., None]) * jnp.sin(source) / psf**2)
        return jnp.sum(self.brightness(source) * kernel, -1) / jnp.sum(kernel, -1)

    def towards(self, angle: Array, position_angle: Array, psf: Number | None) -> Array:
        """`convolved`, at one place on each ring; `position_angle` has the shape of `angle`."""
        return self.convolved(angle, psf)

    def enclosed(self, aperture: Number) -> Array:
        """The flux within `aperture` (radians), shape (energies,)."""
        theta, area = cone_rule(aperture)
        return jnp.sum(self.brightness(theta) * area, -1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SphericalHalo(Halo):
    """A spherical emissivity j(r), with u = r j held as Σ `gradient_jumps`[k] max(radii[k] − r, 0).

    With r = b cosh t for the impact parameter b, ∫ j ds = ∫ u dt. That integral is exact for a u
    that is linear between the radial nodes.
    """

    radii: Array  # (nodes,), pc
    gradient_jumps: Array  # (energies, nodes)
    distance: Number  # pc
    step: Array | None = None  # (energies,): by how much u falls across `r_star`, if it does

    @classmethod
    def of(cls, radii: Array, emissivity: Array, distance: Number) -> Self:
        """`emissivity` is (zones, energies, nodes); two zones hold inside and outside `r_star`."""
        u = radii * emissivity
        # Pairs in free flight have u ∝ 1/r, for which this makes the first interval hold them all.
        first = jnp.minimum(u[..., :1], 4 * u[..., 1:2])
        u = curvature_corrected(jnp.concatenate([first, u[..., 1:]], axis=-1))
        rises, step = jnp.diff(u[0]), None
        if len(u) > 1:
            rises = jnp.where(np.arange(_NODES - 1) < _ZONE_NODE, rises, jnp.diff(u[1]))
            step = u[0, :, _ZONE_NODE] - u[1, :, _ZONE_NODE]
        gradients = jnp.pad(rises / jnp.diff(radii), ((0, 0), (0, 1)))
        return cls(radii[1:], jnp.diff(gradients), distance, step)

    def brightness(self, angle: Array) -> Array:
        theta = jnp.clip(angle.ravel(), 1e-7, math.pi - 1e-4)
        impact, radii = self.distance * jnp.sin(theta), self.radii[:, None]
        crossed = radii > impact * (1 + 1e-6)
        # t and sinh t, where each sphere is left; and where it is entered, or else at Earth.
        sinh_far = jnp.sqrt(jnp.where(crossed, (radii / impact - 1) * (radii / impact + 1), 1.0))
        far = jnp.where(crossed, jnp.log(radii / impact + sinh_far), 0.0)
        sinh_far, sinh_earth = jnp.where(crossed, sinh_far, 0.0), 1 / jnp.tan(theta)
        near = jnp.clip(jnp.arcsinh(sinh_earth), -far, far)
        ramps = radii * (far + near)
        ramps -= impact * (sinh_far + jnp.clip(sinh_earth, -sinh_far, sinh_far))
        total = product(self.gradient_jumps, ramps)
        if self.step is not None:
            total += self.step[:, None] * (far + near)[_ZONE_NODE - 1]
        # Rounding leaves values of either sign where the halo has ended.
        return jnp.maximum(total, 0.0).reshape(-1, *angle.shape) / (4 * math.pi)


STRIDE = 2  # among `radial_nodes`
_POLAR_ANGLES = 48
_FINE_POLAR_ANGLES = 257  # between which the emissivity is taken as linear
_RINGS, _AZIMUTHS, _SIGHTLINE_NODES = 256, 48, 320
_RINGS_AT_ONCE = 32
# These azimuths resolve an anisotropic halo up to this ratio of its length to its width, as it
# looks this far from the pulsar.
_ANISOTROPIC_AZIMUTHS, _MAX_AXIS_RATIO, _FIELD = 384, 50.0, math.radians(10)
_SMALLEST_RING = 1e-5  # radians
_RING_STEP = math.log((math.pi - 1e-4) / _SMALLEST_RING) / (_RINGS - 1)


def _midpoints(count: int) -> np.ndarray:
    return np.pi * (np.arange(count) + 0.5) / count


def _rings() -> Array:
    return jnp.asarray(_SMALLEST_RING * np.exp(_RING_STEP * np.arange(_RINGS)))


def _mirrored_cubic(angle: Array, count: int) -> tuple[Array, Array]:
    """Four of the `_midpoints`, and their weights at `angle`, along a new first axis.

    The function is even about 0 and π. A cosine series would ring at a zone's boundary.
    """
    nodes, weights = lagrange_stencil(angle * (count / math.pi) - 0.5, 4)
    index = jnp.stack(nodes) % (2 * count)
    return jnp.minimum(index, 2 * count - 1 - index), jnp.stack(weights)


def axial_grid(model: Model) -> tuple[Array, Array]:
    """Offsets from the pulsar along the axis and across it, in pc; each (angles, radii)."""
    radii, polar = radial_nodes(model)[::STRIDE], _midpoints(_POLAR_ANGLES)[:, None]
    return radii * np.cos(polar), radii * np.sin(polar)


def _along_sightlines(model: Model, u: Array, away: Array, across: Array) -> Array:
    """∫ u dt for one photon energy, shape (rings, azimuths).

    `u` is r × the emissivity, (fine polar angles, radii). The axis has the components `away` from
    Earth and `across` the sky. With the impact parameter b, r = b cosh t.
    """
    radii = radial_nodes(model)[::STRIDE]
    around = np.cos(_midpoints(_AZIMUTHS))[:, None]

    def of_ring(theta: Array) -> Array:
        impact = model.distance * jnp.sin(theta)
        first = -jnp.arcsinh(1 / jnp.tan(theta))
        span = jnp.arccosh(jnp.maximum(radii[-1] / impact, 1.001 * jnp.cosh(first))) - first
        nodes, weights = gauss_rule(2, _SIGHTLINE_NODES // 2)
        t = first + span * nodes
        radius = impact * jnp.cosh(t)
        row = jnp.clip(node_position(model, radius) // STRIDE, 0, len(radii) - 2).astype(int)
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

    return map_slices(jax.vmap(of_ring), _rings(), _RINGS_AT_ONCE)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AxialHalo(Halo):
    """A halo that is symmetric only about an axis through the pulsar.

    Its brightness is tabulated on rings around the pulsar, and in the azimuth from the axis.
    """

    table: Array  # (energies, rings, azimuths): the brightness
    axis_angle: Array  # the axis's position angle, radians

    @classmethod
    def of(cls, model: Model, emissivity: Array, axis: Array, sky_direction: Array) -> Self:
        """`emissivity` is (energies, *`axial_grid`).

        `axis` is a unit vector towards east, north and away, and `sky_direction` its
        direction on the sky, which exists even for an axis along the line of sight.
        """
        u = curvature_corrected(radial_nodes(model)[::STRIDE] * emissivity, STRIDE)
        rows, weights = _mirrored_cubic(jnp.linspace(0, math.pi, _FINE_POLAR_ANGLES), _POLAR_ANGLES)

        def of_energy(u: Array) -> Array:
            fine = jnp.sum(weights[..., None] * u[rows], axis=0)
            return _along_sightlines(model, fine, axis[2], jnp.sum(axis * sky_direction))

        return cls(
            lax.map(of_energy, u) / (4 * math.pi), jnp.arctan2(sky_direction[0], sky_direction[1])
        )

    @classmethod
    def anisotropic(cls, model: Model, emissivity: Array, anisotropy: Anisotropy) -> Self:
        """`emissivity` is (1, energies, `radial_nodes`), in the isotropic coordinates.

        Stretching space across the axis makes the halo spherical, and keeps sightlines straight.
        """
        ratio, away = anisotropy.ratio, anisotropy.axis[2]
        across = jnp.sum(anisotropy.axis * anisotropy.sky_direction)
        theta, azimuth = _rings()[:, None], _midpoints(_ANISOTROPIC_AZIMUTHS)

        def stretched(onward: Number, aside: Number, outward: Number) -> Array:
            """From components along the projected axis, across it and away, to the axis's frame."""
            parts = (across * onward + away * outward, (away * onward - across * outward) / ratio)
            return jnp.stack(jnp.broadcast_arrays(*parts, aside / ratio), axis=-1)

        to_pulsar = stretched(0.0, 0.0, 1.0)
        offset = stretched(jnp.sin(theta) * np.cos(azimuth), jnp.sin(theta) * np.sin(azimuth), 0.0)
        sightline = offset + jnp.cos(theta)[..., None] * to_pulsar
        sine = jnp.linalg.norm(jnp.cross(offset, to_pulsar), axis=-1)
        rings, weights = _ring_cubic(jnp.arctan2(sine, jnp.sum(sightline * to_pulsar, axis=-1)))
        distance = model.distance * jnp.linalg.norm(to_pulsar)
        profile = SphericalHalo.of(radial_nodes(model), emissivity, distance).brightness(_rings())
        table = jnp.sum(weights * profile[:, rings], axis=1)
        table /= ratio**2 * jnp.linalg.norm(sightline, axis=-1)

        widest_view = jnp.minimum(jnp.arctan2(across, jnp.abs(away)) + _FIELD, math.pi / 2)
        table *= jnp.where(jnp.sin(widest_view) > _MAX_AXIS_RATIO * ratio, jnp.nan, 1.0)
        return cls(table, jnp.arctan2(anisotropy.sky_direction[0], anisotropy.sky_direction[1]))

    def brightness(self, angle: Array) -> Array:
        rings, weights = _ring_cubic(angle)
        means = jnp.mean(self.table, axis=-1)
        return jnp.maximum(jnp.sum(weights * means[:, rings], axis=1), 0.0)

    def towards(self, angle: Array, position_angle: Array, psf: Number | None) -> Array:
        table = self.table if psf is None else _convolved(self.table, psf)
        rings, outward = _ring_cubic(angle)
        azimuths, onward = _mirrored_cubic(position_angle - self.axis_angle, table.shape[-1])
        nearby = table[:, rings[:, None], azimuths] * (outward[:, None] * onward)
        return jnp.maximum(jnp.sum(nearby, axis=(1, 2)), 0.0)


def _ring_cubic(angle: Array) -> tuple[Array, Array]:
    """Four rings, and their weights at `angle`, along a new first axis; cubic in ln(angle)."""
    position = jnp.log(jnp.maximum(angle, _SMALLEST_RING) / _SMALLEST_RING) / _RING_STEP
    nodes, weights = lagrange_stencil(position, 4, _RINGS)
    return jnp.stack(nodes), jnp.stack(weights)


def _convolved(table: Array, psf: Number) -> Array:
    """`AxialHalo.table` under a PSF, which mixes rings but not the harmonics around them."""
    orders = np.arange(table.shape[-1])
    harmonics = np.cos(_midpoints(len(orders))[:, None] * orders)
    amplitudes = product(table, np.linalg.inv(harmonics).T)

    def of_ring(angle: Array) -> Array:
        source, nearest = psf_rule(angle, psf)
        concentration = jnp.sin(angle) * jnp.sin(source)[:, None] / psf**2
        widest = jnp.minimum(7 / (math.pi * jnp.sqrt(concentration + 1e-6)), 1.0)
        azimuth = widest * _midpoints(_AZIMUTHS)
        kernel = nearest[:, None] * widest * jnp.exp(-2 * concentration * jnp.sin(azimuth / 2) ** 2)
        transfer = jnp.sum(kernel[..., None] * jnp.cos(azimuth[..., None] * orders), axis=1)
        # Higher orders are 0, and would alias.
        transfer = jnp.where(widest * orders < _AZIMUTHS, transfer, 0.0)
        rings, weights = _ring_cubic(source)
        received = amplitudes[:, rings] * (weights[..., None] * transfer)
        return jnp.sum(received, axis=(1, 2)) / jnp.sum(kernel)

    return product(jnp.swapaxes(lax.map(of_ring, _rings()), 0, 1), harmonics.T)


MAX_ERROR = 1e-2  # of a moving pulsar's central brightness, or of its flux


def band_rule(low: Array, high: Array) -> tuple[Array, Array]:
    """Energies and weights of dE for integrals from `low` to `high`, along a new last axis."""
    nodes, weights = gauss_rule(BAND_NODES)
    xp = numpy_for(low, high)
    span = xp.log(high / low)[..., None]
    energy = low[..., None] * xp.exp(span * nodes)
    return energy, energy * xp.where(span > 0, span, np.nan) * weights


MOVING_PAIRS_AT_ONCE = 24


def halo_cost(model: Model, solver: Solver, energies: int, angles: int) -> int:
    """As `Solver.cost`, for the brightness at this many photon energies and angles."""
    if model.motion.is_moving:
        # Its pairs and sightlines are taken in blocks, so the memory follows one block's cost.
        points = _POLAR_ANGLES * _NODES // STRIDE
        of_pairs = solver.cost(model, MOVING_PAIRS_AT_ONCE) + emission.PAIR_ENERGIES * points
        tables = points + _RINGS * _AZIMUTHS + 4 * angles
        return of_pairs + emission.emission_cost(energies) + 4 * energies * tables
    cost = density_cost(model, solver, emission.PAIR_ENERGIES, _NODES)
    cost += emission.emission_cost(energies)
    if model.is_spherical:
        return cost + (_NODES + energies) * angles + 4 * _NODES * energies
    sightlines = _RINGS * _ANISOTROPIC_AZIMUTHS
    return cost + 160 * sightlines + 4 * energies * (sightlines + 4 * angles)


def make_halo(
    model: Model,
    pairs: Array,
    energy: Array,
    up_to: Array | None = None,
    *,
    process: Process,
    solver: Solver,
) -> Halo:
    """The halo of `solve_pairs`, at each 1-D photon `energy`, or in bands from there to `up_to`."""
    matrix = in_bands(
        lambda energy: emission.emission_matrix(model, energy, process, solver)[1], energy, up_to
    )
    return halo_of(model, pairs, matrix * nan_unless(ENERGY.contains(energy), model)[:, None])


def in_bands(matrix_at: Callable[[Number], Number], energy: Number, up_to: Number) -> Number:
    """An `emission_matrix` at each `energy`, or integrated from there to `up_to` (GeV)."""
    if up_to is None:
        return matrix_at(energy)
    inside, weights = band_rule(energy, up_to)
    matrix = matrix_at(inside.ravel())
    return (matrix.reshape(len(matrix), *inside.shape, -1) * weights[..., None]).sum(axis=2)


def halo_of(model: Model, pairs: Array, matrix: Array) -> Halo:
    """`make_halo`, for an `emission_matrix` that is at hand."""
    if model.motion.is_moving:
        return _moving_halo(model, pairs, matrix[0])
    radii = radial_nodes(model)
    emissivity = product(matrix, pairs)
    if model.diffusion.is_anisotropic:
        return AxialHalo.anisotropic(model, emissivity, model.diffusion.anisotropy())
    return SphericalHalo.of(radii, emissivity, model.distance)


def _moving_halo(model: Model, pairs: Array, matrix: Array) -> Halo:
    along, across = axial_grid(model)
    emissivity, error = (
        product(matrix, part).reshape(-1, *along.shape) for part in jnp.swapaxes(pairs, 0, 1)
    )

    def central_brightness(emissivity: Array) -> Array:
        """∫ j dr over all directions, up to a factor; the radii are logarithmically spaced."""
        return jnp.sum(across * jnp.abs(emissivity), axis=(1, 2), keepdims=True)

    unresolved = central_brightness(error) > MAX_ERROR * central_brightness(emissivity)
    emissivity *= jnp.where(unresolved, jnp.nan, 1.0)
    return AxialHalo.of(model, emissivity, model.motion.direction(), model.motion.sky_direction())
