"""The Galaxy's diffuse light from the halos of all its pulsars; see docs/galaxy.md.

One steady source's pairs are written as a sum of Gaussians. The disc is a radial profile times a
vertical one, and a Gaussian smooths each by itself, so no integral has three dimensions.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc, i0e
from jax.typing import ArrayLike

from jaxprop.errors import InputError
from jaxprop.model.absorption import Transparent
from jaxprop.model.features import GALAXY
from jaxprop.model.model import Model
from jaxprop.model.motion import AtRest
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import gauss_rule, sinh_rule
from jaxprop.observables import checks
from jaxprop.observables.emission import INVERSE_COMPTON, emission_cost
from jaxprop.observables.galactic import (
    BIRTH_RATE,
    DISC_COST,
    DISC_END,
    HARMONICS,
    MIN_DISTANCE,
    lorimer_harmonics,
)
from jaxprop.parameters.declaration import ENERGY, LENGTH, Range, is_traced
from jaxprop.runtime.compilation import transformable
from jaxprop.runtime.spectra import in_blocks
from jaxprop.solvers.panels import GradedPanel
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Given, Number

SCALE_HEIGHT = 100.0  # pc, unless another is given
_LONGITUDE, _LATITUDE = Range(-360.001, 720.001, "degrees"), Range(-90.001, 90.001, "degrees")
_PAIR_ENERGIES = 48
_WIDTHS = 24
_RIDGE = 1e-7  # it keeps neighbouring Gaussians from cancelling each other
_SIGHTLINE_NODES, _RING_NODES, _LATITUDE_NODES = (10, 10, 64), 14, 10


class Box(NamedTuple):
    """A region of the sky: its lowest and highest Galactic longitude and latitude, in degrees."""

    longitude: Number
    latitude: Number

    @classmethod
    def of(cls, longitude: Given, latitude: Given) -> "Box":
        box = cls(
            checks.checked_array("longitude", longitude, _LONGITUDE),
            checks.checked_array("latitude", latitude, _LATITUDE),
        )
        for name, ends in box._asdict().items():
            if np.shape(ends) != (2,) or not (is_traced(ends) or 0 < ends[1] - ends[0] <= 360):
                problem = "must be two rising angles in degrees, at most 360 apart"
                raise InputError(f"{name} {problem}, as in -10, 10 around 0", about=name)
        return box

    def is_physical(self) -> Array:
        width, height = (ends[1] - ends[0] for ends in self)
        return (width > 0) & (width <= 360) & (height > 0) & _LATITUDE.contains(self.latitude).all()


def _widths() -> np.ndarray:
    """The Gaussians' σ, in pc."""
    return 4 * 1.55 ** np.arange(_WIDTHS)


@cache
def _windows() -> tuple[np.ndarray, np.ndarray]:
    """The σ of Gaussian windows, and the matrix from the pairs in those to each Gaussian's."""
    windows = np.geomspace(_widths()[0] * 2, _widths()[-1] * 2, 2 * _WIDTHS)
    windows = np.append(windows, 1e3 * windows[-1])
    seen = (1 + (_widths() / windows[:, None]) ** 2) ** -1.5
    return windows, np.linalg.solve(seen.T @ seen + _RIDGE * np.eye(_WIDTHS), seen.T)


class SteadyPairs(NamedTuple):
    """The pairs of a source that releases a pulsar's energy in every year."""

    lowest: Array  # GeV
    amounts: Array  # (pair energies, Gaussians): ∫ N dV, with N per GeV and cm³ and V in pc³

    @classmethod
    def of(cls, model: Model, solver: Solver, lowest: Number) -> "SteadyPairs":
        lowest = lax.stop_gradient(jnp.minimum(lowest, model.e_max / 2))
        energy = _panel(model, lowest).energies()
        profile = solver.steady_profile(model, energy)
        # The density has a kink on r_star, and beyond it falls on the scale of the radius.
        inner, inner_step = sinh_rule(model.r_star / math.sinh(4), 4, *gauss_rule(24))
        reach = jnp.arcsinh(profile.edges[-1] / model.r_star * 4)
        nodes, weights = (values[:, None] for values in gauss_rule(40))
        outer, outer_step = sinh_rule(model.r_star / 4, reach, nodes, weights)
        columns = jnp.ones_like(energy)
        radius = jnp.concatenate([inner[:, None] * columns, model.r_star + outer])
        step = jnp.concatenate([inner_step[:, None] * columns, outer_step])
        shells = 4 * math.pi * radius**2 * step * profile.at(radius)
        windows, to_gaussians = map(np.array, _windows())
        seen = jnp.sum(shells[..., None] * jnp.exp(-((radius[..., None] / windows) ** 2) / 2), 0)
        return cls(lowest, product(seen, to_gaussians.T))


def _panel(model: Model, lowest: Array) -> GradedPanel:
    return GradedPanel(lowest, model.e_max, _PAIR_ENERGIES, model.spectrum)


def _graded(start: Number, end: Number, scale: Number, points: int) -> tuple[Array, Array]:
    """A rule from `start` to `end` along a new last axis, densest within `scale` of `start`."""
    start, length, scale = (jnp.asarray(x)[..., None] for x in (start, end - start, scale))
    offset, step = sinh_rule(scale, jnp.arcsinh(length / scale), *gauss_rule(points))
    return start + offset, jnp.abs(step)


def _in_plane(distance: Array, longitude: Array, min_distance: Number) -> Array:
    """Lorimer's distribution beyond `min_distance`, under each Gaussian, and averaged in longitude.

    `distance` is from Earth in the plane, in pc, with the shape (Gaussians, points).
    """
    width, distance = _widths()[:, None, None], distance[..., None]
    first = jnp.clip(distance - 4.5 * width, min_distance, DISC_END)
    last = jnp.clip(distance + 4.5 * width, first, DISC_END)
    nodes, weights = gauss_rule(_RING_NODES)
    ring = first + (last - first) * nodes
    concentration = distance * ring / width**2
    kernel = jnp.exp(-(((ring - distance) / width) ** 2) / 2) * i0e(concentration) * ring / width**2

    order, (low, high) = np.arange(HARMONICS), jnp.radians(longitude)
    in_box = jnp.cos(order * (high + low) / 2) * jnp.sinc(order * (high - low) / (2 * math.pi))

    # A Gaussian multiplies each harmonic by I_m / I_0. Their ratios follow by backward recurrence
    # from the bound of Amos (1974, Math. Comp. 28, 239).
    def add(carry: tuple[Array, Array], m: Array) -> tuple[tuple[Array, Array], None]:
        total, ratio = carry
        total = in_box[m] * lorimer_harmonics(ring, m) + ratio * total
        return (total, concentration / (2 * m + concentration * ratio + (m == 0))), None

    ratio = concentration / (HARMONICS - 0.5 + jnp.hypot(concentration, HARMONICS + 0.5))
    (mean, _), _ = lax.scan(add, (jnp.zeros_like(ring), ratio), jnp.asarray(order[::-1]))
    return jnp.sum(mean * kernel * (last - first) * weights, axis=-1)


def _vertical(height: Array, width: Number, scale_height: Number) -> Array:
    """exp(−|z| / h) / 2h under a Gaussian, per pc."""

    def from_side(z: Array) -> Array:
        x = (width / scale_height + z / width) / math.sqrt(2)
        is_far = x > 5
        exponent = jnp.where(is_far, 0.0, (width / scale_height) ** 2 / 2 + z / scale_height)
        inverse = 1 / jnp.where(is_far, x, 5.0)
        series = jnp.polyval(np.array([-15 / 8, 3 / 4, -1 / 2, 1]), inverse**2) * inverse
        far = jnp.exp(-((z / width) ** 2) / 2) * series / math.sqrt(math.pi)
        return jnp.where(is_far, far, jnp.exp(exponent) * erfc(x))

    return (from_side(height) + from_side(-height)) / (4 * scale_height)


def _columns(box: Box, min_distance: Number, scale_height: Number) -> tuple[Array, Array]:
    """Sources per steradian / 4πs² along the box's sightlines, for a unit birth rate; and s, pc.

    Both have the shape (Gaussians, points).
    """
    width, (south, north) = _widths(), jnp.radians(box.latitude)
    # The latitudes' sizes on either side of the plane; a side that the box lacks has no range.
    low, high = (jnp.maximum(jnp.stack(b), 0.0) for b in ([south, -north], [north, -south]))
    thickness = scale_height + width
    finest = jnp.minimum(width, thickness * (0.02 + jnp.cos(jnp.max(high)) / 2))
    ends = [(0.0, min_distance / 2), (min_distance, min_distance / 2)]
    ends += [(min_distance, min_distance + DISC_END + 5 * width)]
    rules = (
        _graded(start, end, finest, points)
        for (start, end), points in zip(ends, _SIGHTLINE_NODES, strict=True)
    )
    distance, step = (jnp.concatenate(parts, axis=1) for parts in zip(*rules, strict=True))

    # With ρ = s cos b, dΩ ds is dl db dρ.
    across, reach = distance[..., None], (12 * scale_height + 5 * width)[:, None, None]
    top = jnp.minimum(high, jnp.arctan2(across * jnp.tan(jnp.minimum(low, 1.57)) + reach, across))
    top = jnp.maximum(top, low)
    scale = jnp.arctan2(thickness[:, None, None], across)
    latitude, weights = _graded(low, top, scale, _LATITUDE_NODES)
    height = across[..., None] * jnp.tan(jnp.minimum(latitude, 1.5707))
    weights *= _vertical(height, width[:, None, None, None], scale_height)
    vertical = jnp.sum(weights, axis=(2, 3))
    mean_height = jnp.sum(weights * height, axis=(2, 3)) / (vertical + 1e-15)
    solid_angle = 2 * jnp.cos((north + south) / 2) * jnp.sin((north - south) / 2)
    columns = step * vertical * _in_plane(distance, box.longitude, min_distance)
    return columns / (4 * math.pi * solid_angle), jnp.hypot(distance, mean_height + 1e-3)


def light_of_disc(
    model: Model,
    pairs: SteadyPairs,
    energy: Array,
    box: Box,
    birth_rate: Number,
    min_distance: Number,
    scale_height: Number,
) -> Array:
    """`diffuse_intensity` at each 1-D `energy`, none of which lies below `pairs.lowest`."""
    emitting = model.replace_fields({"absorption": Transparent()})
    (matrix,) = INVERSE_COMPTON.matrix(emitting, _panel(model, pairs.lowest), energy)
    columns, distance = _columns(box, min_distance, scale_height)

    def depth(distance: Array) -> Array:
        return model.absorption.optical_depth(model.replace_fields({"distance": distance}), energy)

    transmission = jnp.exp(-jax.vmap(jax.vmap(depth))(distance))
    seen = jnp.sum(columns[..., None] * transmission, axis=1)
    intensity = jnp.maximum(jnp.sum(product(matrix, pairs.amounts) * seen.T, axis=1), 0.0)
    physical = BIRTH_RATE.contains(birth_rate) & MIN_DISTANCE.contains(min_distance)
    physical &= LENGTH.contains(scale_height) & box.is_physical() & ENERGY.contains(energy)
    return 1e-12 * birth_rate * intensity * checks.nan_unless(physical, model)  # per kpc² and Myr


def diffuse_cost(model: Model, solver: Solver, energies: int) -> int:
    """As `Solver.cost`."""
    of_pairs = DISC_COST * solver.cost(model.replace_fields({"motion": AtRest()}), _PAIR_ENERGIES)
    points = _WIDTHS * sum(_SIGHTLINE_NODES)
    return of_pairs + emission_cost(energies) + points * (_RING_NODES * HARMONICS + energies)


def diffuse_intensity(
    model: Model,
    energy: ArrayLike,
    longitude: ArrayLike,
    latitude: ArrayLike,
    birth_rate: ArrayLike = 20.0,
    min_distance: ArrayLike = 1000.0,
    scale_height: ArrayLike = SCALE_HEIGHT,
    *,
    solver: Solver | None = None,
) -> Array:
    """The mean inverse-Compton light of all the disc's halos, in a box of the sky.

    The pulsars follow Lorimer's distribution, and their light is absorbed along each line of sight.

    Args:
        model: as for `disc_flux`. The pairs spread as in an infinite medium.
        energy: of the photons, GeV, of any shape.
        longitude, latitude: the box's lowest and highest Galactic coordinates, degrees. One across
            the Galactic centre starts at a negative longitude.
        birth_rate, min_distance: as for `disc_flux`; per kpc² and Myr, and pc in the plane.
        scale_height: h in the pulsars' distribution exp(−|z| / h), pc.
        solver: as for `positron_flux`.

    Returns:
        GeV⁻¹ cm⁻² s⁻¹ sr⁻¹, with the shape of `energy`.

    Example:
        >>> average = jp.Model(r_star=68.0, efficiency=0.02)
        >>> print(f"{jp.diffuse_intensity(average, 2e4, (15, 125), (-5, 5)):.2g}")
        1.5e-16
    """
    model, box = checks.checked_source(model), Box.of(longitude, latitude)
    energy = checks.checked_array("energy", energy, ENERGY)
    disc = (
        checks.checked_scalar("birth_rate", birth_rate, BIRTH_RATE),
        checks.checked_scalar("min_distance", min_distance, MIN_DISTANCE),
        checks.checked_scalar("scale_height", scale_height, LENGTH),
    )
    checks.warn_if_bounded(model)
    solver = select_solver(solver, model, energy, asked=[GALAXY])
    return _intensity(model, energy, box, disc, solver)


@transformable("solver")
def _intensity(model: Model, energy: Array, box: Box, disc: tuple, solver: Solver) -> Array:
    def of_model(model: Model, energy: Array, box: Box, disc: tuple) -> Array:
        lowest = jnp.min(jnp.where(ENERGY.contains(energy), energy, jnp.inf))
        return light_of_disc(model, SteadyPairs.of(model, solver, lowest), energy, box, *disc)

    if not energy.size:
        return jnp.zeros(energy.shape)
    cost = diffuse_cost(model, solver, energy.size)
    return in_blocks(of_model, model, energy.ravel(), box, disc, cost=cost).reshape(energy.shape)
