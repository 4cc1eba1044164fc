"""Energy losses by the upwind discontinuous Galerkin method, on elements in x = ln E.

With n = E N, cooling is ∂n/∂t = ∂J/∂x. The current J counts the pairs that pass x downwards in a
year: b n / E for continuous losses, and for single scatterings an integral of n over all higher
energies. So pairs are conserved exactly, and each element depends only on those above it.

Elements run from `e_max` down. In each, n is a polynomial through its values at the Radau points,
of which the last is the element's lower edge. Arrays of such values are (points, elements).
"""

import math
from functools import cache
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxprop.model.model import Model, field_zones
from jaxprop.model.radiation import LARGEST_JUMP, jump_rate, recoil_parameter
from jaxprop.numerics.extrema import largest
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.solvers.radial.finite_volumes import make_mesh
from jaxprop.typing import Number

POINTS = 5


@cache
def _radau_points() -> tuple[float, ...]:
    """From 0 at an element's upper edge to 1 at its lower one."""
    # The roots are real, but NumPy 2.5 and later give them a complex type.
    roots = np.sort(legendre.legroots([0] * (POINTS - 1) + [-1, 1]).real)
    return (*((roots[:-1] + 1) / 2).tolist(), 1.0)


def _lagrange_basis(nodes: tuple[float, ...], position: Number) -> Array:
    """Each node's polynomial at `position`, along a new first axis."""
    return jnp.stack([math.prod((position - b) / (a - b) for b in nodes if b != a) for a in nodes])


def _basis(position: Number) -> Array:
    """The weights of an element's values at a `position` in it, along a new first axis."""
    return _lagrange_basis(_radau_points(), position)


def _differentiation_matrix() -> np.ndarray:
    """From values at the upper edge and at the Radau points, to the derivative at the latter."""
    nodes = np.array((0.0, *_radau_points()))
    powers = np.vander(nodes, increasing=True)
    derivatives = np.pad(powers[:, :-1] * np.arange(1, POINTS + 1), ((0, 0), (1, 0)))
    return (derivatives @ np.linalg.inv(powers))[1:]


_ERROR_PER_JUMP = 0.6  # enough to bound the error beside a step, in random models
_SAMPLES = 512
# The density of elements in x is 1 / _WIDEST, plus this peak at each cooling edge.
_WIDEST, _PEAK, _PEAK_WIDTH = 3.0, 12.0, 0.3
_CUTOFF_PEAK, _CUTOFF_E_FOLDS = 12.0, 10.0  # and this one across an exponential cutoff
_LOWEST = 1.0  # GeV; the grid covers what pairs of this energy cool to, even if `e_min` is higher


def _kinks(model: Model) -> list[Number]:
    """The energies (GeV) at which the injection spectrum has a step or a kink."""
    found = [model.e_min]

    def record(step: Number) -> Array:
        found.append(step)
        return jnp.ones(1)

    model.spectrum.shape(model, jnp.ones(1), record)
    return found


def _samples(model: Model, lowest: Array) -> Array:
    """Values of x, from `e_max` to a little below `lowest`."""
    top, bottom = jnp.log(model.e_max), jnp.log(0.7 * jnp.minimum(lowest, model.e_min))
    return top + (bottom - top) * np.linspace(0, 1, _SAMPLES)


class ElementPanel(NamedTuple):
    """An element as a `Panel`."""

    anchor: Array  # GeV: the upper edge
    end: Array

    @property
    def quadrature_points(self) -> int:
        return 16

    def energies(self) -> Array:
        return self.anchor * (self.end / self.anchor) ** np.array(_radau_points())

    def node_weights(self, energy: Array, weights: Array) -> Array:
        position = jnp.log(energy / self.anchor) / jnp.log(self.end / self.anchor)
        basis = jnp.moveaxis(_basis(jnp.clip(position, 0, 1)), 0, -1)
        return jnp.sum(weights[..., None] * (basis * self.energies() / energy[..., None]), axis=1)


class Elements(NamedTuple):
    """The energy grid."""

    upper: Array  # (elements,): x at each upper edge, falling
    width: Array

    @classmethod
    def of(cls, model: Model, count: int) -> Self:
        """`count` elements that are narrowest at the cooling edges, and one more for each kink."""
        zones, age, lowest = field_zones(model), model.escape_age, jnp.minimum(model.e_min, _LOWEST)
        fastest = largest(jnp.stack([zone.loss_rate(lowest) for zone in zones]))
        x = _samples(model, lowest / (1 + 2 * age * fastest / lowest))
        # A fine grid has elements to spare, so it narrows its peaks.
        peaks, width = jnp.zeros_like(x), _PEAK_WIDTH / (2 if count > 96 else 1)
        for zone in zones:
            rate = zone.loss_rate(jnp.exp(x)) / jnp.exp(x)
            steps = -jnp.diff(x) * (1 / rate[1:] + 1 / rate[:-1]) / 2
            cooling_time = jnp.pad(jnp.cumsum(steps), (1, 0))
            # The offset keeps the logarithm finite at e_max.
            from_edge = jnp.log((cooling_time + 1 / rate[0]) / (age + 1 / rate[0]))
            peaks += _PEAK / len(zones) * jnp.arcsinh(from_edge / width)
        return cls._with_peaks(model, count, x, peaks)

    @classmethod
    def steady(cls, model: Model, count: int, energy: Array) -> Self:
        """For a constant source, which has no cooling edge, down to the lowest `energy` (GeV)."""
        x = _samples(model, jnp.minimum(lax.stop_gradient(jnp.min(energy)), _LOWEST))
        return cls._with_peaks(model, count, x, -2 * x)

    @classmethod
    def _with_peaks(cls, model: Model, count: int, x: Array, peaks: Number) -> Self:
        """`peaks` is the running integral of the further density of elements, at the samples x."""
        e_folds = model.spectrum.log_taper(jnp.exp(x), jnp.exp(x))
        stretched = peaks - x / _WIDEST + _CUTOFF_PEAK * jnp.tanh(e_folds / _CUTOFF_E_FOLDS)
        targets = stretched[0] + (stretched[-1] - stretched[0]) * np.arange(1, count) / count
        depth = jnp.append(jnp.interp(targets, stretched, x[0] - x), x[0] - x[-1])
        kinks = jnp.sort(jnp.maximum(x[0] - jnp.log(jnp.array(_kinks(model))), 0.0))
        depth = make_mesh(kinks, depth[:, None]).edges[:, 0]
        width = jnp.diff(depth, prepend=0.0)
        return cls(x[0] - depth + width, width + lax.stop_gradient(jnp.maximum(1e-4 - width, 0.0)))

    @property
    def log_energy(self) -> Array:
        return self.upper[None] - self.width[None] * np.array(_radau_points())[:, None]

    @property
    def energy(self) -> Array:
        """GeV, shape (points, elements)."""
        return jnp.exp(self.log_energy)

    def source(self, model: Model) -> Array:
        """`Model.injected` per unit of x. An element lies wholly on one side of each kink."""
        centre = jnp.exp(self.upper - self.width / 2)[None]
        return self.energy * model.injected(
            self.energy, lambda step: jnp.where(centre >= step, 1.0, 0.0)
        )

    def panels(self) -> ElementPanel:
        return ElementPanel(jnp.exp(self.upper), jnp.exp(self.upper - self.width))

    def interpolation(self, energy: Array) -> Array:
        """The matrix from values to n at each 1-D `energy`; (energies, points, elements).

        It also uses the value at the upper edge, from the element above. That makes n continuous,
        and one order more accurate.
        """
        element, position = self._locate(energy)
        weights = _lagrange_basis((0.0, *_radau_points()), position)
        alone = jnp.pad(_basis(position), ((1, 0), (0, 0)))
        return self._matrix(energy, element, jnp.where((element == 0)[None], alone, weights))

    def jump(self, energy: Array) -> Array:
        """The same for an error estimate: a part of the jump of n at the element's upper edge."""
        element, _ = self._locate(energy)
        weights = _ERROR_PER_JUMP * jnp.append(-1.0, _basis(jnp.zeros(())))[:, None]
        return self._matrix(energy, element, weights * (element > 0)[None])

    def _locate(self, energy: Array) -> tuple[Array, Array]:
        """Each energy's element, and its position in that."""
        element = jnp.sum(self.upper[None, 1:] > jnp.log(energy)[:, None], axis=1)
        position = (self.upper[element] - jnp.log(energy)) / self.width[element]
        return element, jnp.where(position > 1.5, 1.0, position)

    def _matrix(self, energy: Array, element: Array, weights: Array) -> Array:
        """From the `weights` of the value at the upper edge and of the element's own."""
        weights *= (jnp.log(energy) > self.upper[-1] - self.width[-1] - 1e-5)[None]
        offset = (element[:, None] - np.arange(len(self.upper))[None])[:, None]
        is_last = (np.arange(POINTS) == POINTS - 1)[None, :, None]
        own = jnp.where(offset == 0, weights[1:].T[..., None], 0.0)
        return own + jnp.where((offset == 1) & is_last, weights[0][:, None, None], 0.0)


class Cooling(NamedTuple):
    """The energy losses as an operator on n, in yr⁻¹. The last axis is that of the elements."""

    own: Array  # (points, points, zones, elements): on the element's own values
    inflow: Array  # (points, zones, elements): on the lowest value of the element above
    # (elements, points, elements × points): on all values above, for single scatterings; or None.
    scattering: Number

    @classmethod
    def of(cls, model: Model, elements: Elements) -> Self:
        matrix, energy = _differentiation_matrix(), elements.energy
        rates = [zone.losses.continuous_rate(zone, energy) / energy for zone in field_zones(model)]
        rate, width = jnp.stack(rates, axis=1), elements.width
        own = -matrix[:, 1:, None, None] * (rate / width[None, None])[None]
        above = jnp.pad(rate[-1, :, :-1], ((0, 0), (1, 0)))
        inflow = -matrix[:, :1, None] * (above / width[None])[None]
        if not model.losses.is_discrete:
            return cls(own, inflow, None)
        count = len(width)
        current = _scattering_current(model, elements).reshape(count, POINTS, -1)
        entering = jnp.pad(current[:-1, -1:], ((1, 0), (0, 0), (0, 0)))
        change = (
            -product(matrix, jnp.concatenate([entering, current], axis=1)) / width[:, None, None]
        )
        blocks = change.reshape(count, POINTS, count, POINTS)
        own += jnp.diagonal(blocks, axis1=0, axis2=2)[:, :, None]
        is_above = np.tri(count, k=-1)[:, None, :, None]
        return cls(own, inflow, (blocks * is_above).reshape(change.shape))


_JUMP_NODES = 10


def _scattering_current(model: Model, elements: Elements) -> Array:
    """The matrix from n to the J of single scatterings, shape (elements, points) twice."""
    count = len(elements.upper)
    target, origin = np.tril_indices(count)
    energy = elements.energy[None, :, target]
    fields = (model.photon_temperature, model.photon_density)
    temperature, density = (jnp.array(values, float)[:, None, None] for values in fields)
    width = elements.width[origin][None]
    # The distance in x from each point up to the origin's upper edge.
    below_upper = np.array(_radau_points())[:, None] * elements.width[target][None]
    farthest = (elements.upper[origin] - elements.upper[target])[None] + below_upper
    nearest = jnp.maximum(farthest - width, 0.0)
    nodes, weights = (values[:, None, None, None] for values in gauss_rule(_JUMP_NODES))
    # Each photon field has its own nodes, which are logarithmic beyond its typical jump.
    recoil = recoil_parameter(energy, temperature)
    typical = recoil / (1 + 5 * recoil)
    longest = jnp.where(
        LARGEST_JUMP * recoil < 0.99, -jnp.log1p(-jnp.minimum(LARGEST_JUMP * recoil, 0.99)), 50.0
    )
    first, last = (
        jnp.log1p(jnp.minimum(end[None], longest) / typical) for end in (nearest, farthest)
    )
    jump = typical[None] * jnp.expm1(first[None] + (last - first)[None] * nodes)
    rate = (
        jump_rate(energy[None], jump, temperature[None], density[None])
        * (jump + typical[None])
        * (last - first)[None]
        * weights
    )
    position = jnp.clip((farthest[None, None] - jump) / width[None, None], 0, 1)
    entries = jnp.sum(_basis(position) * rate[None], axis=(1, 2))
    matrix = jnp.zeros((count, count, POINTS, POINTS)).at[target, origin].set(entries.T)
    return jnp.swapaxes(matrix, 1, 2)
