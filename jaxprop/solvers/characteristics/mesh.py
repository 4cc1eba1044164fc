"""Radial meshes, one for each energy, with an edge on every jump of D.

Distance is measured in reach, ξ = ∫ dr / λ(r), with λ = 2 √(∫ D dt) along the track. A burst
falls off about as exp(−ξ²) in any profile, so cells even in ξ resolve all of them alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.part import Number

# Beyond this reach the density is below exp(−30) of its peak, and is returned as zero.
FARTHEST = 5.5


class Mesh(NamedTuple):
    edges: Array  # (cells, energies): each cell's outer radius, pc
    shell: Array  # (cells, energies): the shell that each cell lies in
    grid_place: Array  # (points, energies): the cell that ends at each grid point


class Reach(NamedTuple):
    """The map between radius and reach."""

    boundaries: Array  # (shells - 1,), pc
    lengths: Array  # (shells, energies): λ, pc

    def _widths(self) -> tuple[Array, Array]:
        starts = jnp.concatenate([jnp.zeros(1), self.boundaries])
        return starts[:, None], jnp.diff(starts)[:, None]

    def at(self, radius: Number) -> Array:
        """ξ at one radius, shape (energies,)."""
        starts, widths = self._widths()
        inside = jnp.maximum(radius - starts, 0.0)
        crossed = jnp.concatenate([jnp.minimum(inside[:-1], widths), inside[-1:]])
        return jnp.sum(crossed / self.lengths, axis=0)

    def radius(self, reach: Number) -> Array:
        """The radii at `reach`, shape (points, energies)."""
        _, widths = self._widths()
        depths = widths / self.lengths[:-1]
        ends = jnp.cumsum(depths, axis=0) if len(depths) > 1 else depths
        starts = jnp.concatenate([jnp.zeros_like(self.lengths[:1]), ends])
        inside = jnp.maximum(reach - starts[:, None], 0.0)
        crossed = jnp.concatenate([jnp.minimum(inside[:-1], depths[:, None]), inside[-1:]])
        return jnp.sum(crossed * self.lengths[:, None], axis=0)


def make_mesh(boundaries: Array, grid: Array) -> Mesh:
    """Merge the shells' `boundaries` into a `grid` of rising radii, shape (points, energies).

    Every edge moves continuously with the parameters: when a boundary passes a grid point, the
    cell between them shrinks to nothing and reopens on the other side.
    """
    count = len(boundaries)
    boundaries = jnp.where(boundaries[:, None] < grid[-1], boundaries[:, None], grid[-1])
    # Both lists are sorted, so counting gives each radius its place; this beats `jnp.sort`.
    precedes = boundaries[:, None] <= grid
    boundary_place = np.arange(count)[:, None] + jnp.sum(~precedes, axis=1, dtype=jnp.int32)
    grid_place = np.arange(len(grid))[:, None] + jnp.sum(precedes, axis=0, dtype=jnp.int32)
    place = np.arange(count + len(grid))[:, None]
    radii = jnp.concatenate([boundaries, grid])
    taken = jnp.concatenate([boundary_place, grid_place])[:, None] == place
    edges = jnp.sum(jnp.where(taken, radii[:, None], 0.0), axis=0)
    shell = jnp.sum(boundary_place[:, None] < place, axis=0, dtype=jnp.int32)
    return Mesh(edges, shell, jnp.asarray(grid_place))


def in_cells(mesh: Mesh, values: Array) -> Array:
    """Values per shell, (shells, steps, energies), as (steps, cells, energies)."""
    if len(values) > 4:
        return jnp.take_along_axis(jnp.swapaxes(values, 0, 1), mesh.shell[None], axis=1)
    chosen = jnp.broadcast_to(values[0][:, None], (values.shape[1], *mesh.shell.shape))
    for shell in range(1, len(values)):
        chosen = jnp.where(mesh.shell == shell, values[shell][:, None], chosen)
    return chosen
