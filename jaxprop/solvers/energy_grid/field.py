"""The pairs at all energies and radii, on one radial mesh that every energy shares."""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model, field_zones
from jaxprop.numerics.extrema import largest, smallest
from jaxprop.numerics.linalg import product
from jaxprop.solvers import cooling
from jaxprop.solvers.energy_grid.elements import Cooling, Elements
from jaxprop.solvers.energy_grid.time_stepping import Series, integrate_in_time
from jaxprop.solvers.radial import finite_volumes
from jaxprop.solvers.radial.finite_volumes import IMAGE_EXPONENT, MAX_XI, SimilarityVariable
from jaxprop.typing import Number

# From the shells' boundaries and their diffusion lengths at each energy, to the cells' outer radii.
RadialGrid = Callable[[SimilarityVariable], Array]

_NEIGHBOURS = np.linspace(-9, 9, 9)  # in ln E, times the number of time steps
# A fourth difference over those, scaled to bound the error at a rounded kink in random models.
_KINK = 0.1 * np.array([1, 0, -4, 0, 6, 0, -4, 0, 1])


def _of_farthest(similarity: SimilarityVariable) -> SimilarityVariable:
    """For the pairs that have spread the farthest."""
    return similarity._replace(lengths=largest(similarity.lengths, axis=1)[:, None])


def grid_for_earth(distance: Number, cells: int, similarity: SimilarityVariable) -> Array:
    """Uniform in ξ out to Earth, and geometric from there to the absorbing boundary."""
    farthest, beyond = _of_farthest(similarity), cells // 3
    xi, before = jnp.minimum(farthest.at(distance), MAX_XI), cells - beyond
    margin = (jnp.sqrt(xi**2 + IMAGE_EXPONENT) - xi) / 2
    first = jnp.minimum(2 * xi / before + 0.02, margin / (2 * beyond))
    inside = xi * np.arange(1, before + 1)[:, None] / before
    outside = xi + first * (margin / first) ** np.linspace(0, 1, beyond)[:, None]
    return farthest.radius(jnp.concatenate([inside, outside]))


def grid_for_profile(cells: int, similarity: SimilarityVariable) -> Array:
    """Uniform in ξ on the scale of the shortest diffusion length, and geometric beyond."""
    farthest = _of_farthest(similarity)
    scale = 3 * jnp.maximum(smallest(similarity.lengths / farthest.lengths), 0.003)
    steps = jnp.arcsinh((MAX_XI + 0.7) / scale) * np.arange(1, cells + 1)[:, None] / cells
    return farthest.radius(scale * jnp.sinh(steps))


def _similarity(model: Model, elements: Elements) -> SimilarityVariable:
    """With each element's diffusion lengths, by the mean losses in the weakest field."""
    boundaries, _ = model.diffusion.shells(model, jnp.ones(1))
    model, energy = lax.stop_gradient((model, jnp.exp(elements.upper - elements.width / 2)))
    weakest = jnp.min(jnp.array([zone.b_field for zone in field_zones(model)]))
    model = model.replace_fields({"b_field": weakest, "b_inner": None})
    track = cooling.find_track(model, jnp.minimum(energy, 0.7 * model.e_max), points=12)
    return SimilarityVariable(boundaries, cooling.diffusion_lengths(model, track, points=12))


class Field(NamedTuple):
    """A solution. Its `rows` are those of `Series.weights`."""

    elements: Elements
    similarity: SimilarityVariable  # with lengths for each element
    edges: Array  # (cells, 1), pc
    zone: Array  # (cells,): indices in `field_zones`
    state: Array  # (rows, degree + 1, cells, points × elements)

    @classmethod
    def solved(
        cls, model: Model, elements: Elements, series: Series, grid: RadialGrid, degree: int
    ) -> Self:
        similarity = _similarity(model, elements)
        edges, shell, _ = finite_volumes.make_mesh(similarity.boundaries, grid(similarity))
        shell, zone = shell[:, 0], jnp.zeros_like(shell[:, 0])
        if model.b_inner is not None:
            edges, zones, _ = finite_volumes.make_mesh(jnp.reshape(model.r_star, 1), edges)
            zone = zones[:, 0]
            shell = shell[np.arange(len(zone), dtype=np.int32) - zone]
        _, coefficients = model.diffusion.shells(model, elements.energy)
        in_cells = coefficients[shell]
        in_cells *= finite_volumes.padding_factor(edges[..., None], in_cells)
        state = integrate_in_time(
            degree,
            finite_volumes.make_cells(edges),
            zone,
            series.time_unit * jnp.swapaxes(in_cells, 0, 1),
            jax.tree.map(lambda rate: series.time_unit * rate, Cooling.of(model, elements)),
            elements.source(model) / (4 * math.pi),
            series,
        )
        state = jnp.moveaxis(state, 1, 3)
        return cls(elements, similarity, edges, zone, state.reshape(*state.shape[:3], -1))

    def _combined(self, state: Array, weights: Array, energy: Array, radius: Array) -> Array:
        """N from the `weights` of the nodes at each energy; `radius` is (radii, energies)."""
        state = product(state, weights.reshape(len(energy), -1).T) / energy[None, None]
        edges = jnp.broadcast_to(self.edges, state.shape[1:])
        # No polynomial follows the far tail, which is below exp(−30) of the peak.
        log_centres = self.elements.width / 2 - self.elements.upper
        ends = self.similarity.radius(jnp.full((1, 1), MAX_XI))[0]
        visible = radius < jnp.interp(-jnp.log(energy), log_centres, ends)[None]
        density = finite_volumes.density_at(edges, state, jnp.where(visible, radius, edges[:1]))
        return jnp.where(visible | jnp.isnan(density), density, 0.0)

    def density(self, energy: Array, radius: Array) -> Array:
        """Pairs per GeV and cm³, shape (radii, energies). Near a sharp edge, it may be negative."""
        return self._combined(self.state[0], self.elements.interpolation(energy), energy, radius)

    def errors(self, energy: Array, radius: Array, steps: int) -> Array:
        """Several estimates of the error of `density`, with their signs, along a new first axis.

        They come from fewer time steps, and from the jumps between elements. The error oscillates
        in energy and may pass through 0, so they are also taken at neighbouring energies. A kink
        that has been rounded off shows in neither, so the first is the density's fourth difference.
        """
        radius = jnp.where(radius > 0, radius, 1e-3 * self.edges[0, 0])

        def at(energy: Array) -> Array:
            weights = self.elements.interpolation(energy)
            in_time = self.state[0] - self.state[1], weights
            in_energy = self.state[0], self.elements.jump(energy)
            each = (self.state[0], weights), in_time, in_energy
            return jnp.stack([self._combined(*own, energy, radius) for own in each])

        nearby = np.exp(_NEIGHBOURS / steps)[:, None] * energy[None]
        values = lax.map(at, jnp.minimum(nearby, jnp.exp(self.elements.upper[0])))
        kink = jnp.sum(_KINK[:, None, None] * values[:, 0], axis=0, keepdims=True)
        return jnp.concatenate([kink, *values[:, 1:]])

    def pairs(self, energy: Array, zones: int) -> Array:
        """∫ N dV in each zone of the magnetic field, with V in pc³; shape (zones, energies)."""
        inward, outward = finite_volumes.edge_moments(self.state[0])
        r_in, r_out, width = finite_volumes.make_cells(self.edges)
        in_cells = 4 * math.pi * width * (r_in * inward + r_out * outward)
        in_zones = product((np.arange(zones)[:, None] == self.zone[None]).astype(float), in_cells)
        weights = self.elements.interpolation(energy).reshape(len(energy), -1)
        return product(in_zones, weights.T) / energy[None]
