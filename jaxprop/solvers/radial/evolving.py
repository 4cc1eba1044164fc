"""The pairs in a profile of D that changes with time, on a mesh that follows it.

Each boundary of the shells is an edge. In the first shell and in the last, all cells but one stay
within a few of the diffusion lengths so far. A cell that is too wide for the pairs at one time
would keep its error until today, which spoils the faint tail.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import cumulative_rule
from jaxprop.solvers import cooling
from jaxprop.solvers.radial import finite_volumes
from jaxprop.solvers.radial.finite_volumes import IMAGE_EXPONENT, MAX_XI, OUTER
from jaxprop.solvers.radial.moving_mesh import integrate_in_time
from jaxprop.typing import Number

_EARLIEST = 1e-6  # of the age; quicker changes after birth are smoothed to this time
_FINAL_REFINEMENT = 0.3  # where D grows with time, the last steps do most of the diffusion
_INNER_REACH, _OUTER_REACH = 5.8, 4.1  # in ξ, of the cells that follow the pairs
_HEAD_START = 24.0  # steps; the mesh begins with the diffusion length of so many


class Shells(NamedTuple):
    """The profile along each track. Arrays are (steps, shells or boundaries, energies)."""

    boundaries: Array  # pc
    travel: Array  # of each in a step, pc
    d_dt: Array  # pc²
    spread: Array  # ∫ D dt so far, pc²
    time_grid: cooling.TimeGrid

    @classmethod
    def along(cls, model: Model, track: cooling.Track, steps: int, refinement: int) -> Self:
        diffusion: Any = model.diffusion
        earliest, own_scale = _EARLIEST * model.age, diffusion.time_scale(model)
        delay = jnp.maximum(earliest - own_scale, 0.0)
        scale = jnp.minimum(own_scale + delay, model.history.time_scale(model.age))
        time_grid = cooling.graded_time_grid(model, track, steps - 1, scale, _FINAL_REFINEMENT)

        def at(energy: Array, time: Array, duration: Array) -> tuple[Array, Array, Array]:
            def shells(time: Array) -> tuple[Array, Array]:
                time += delay * (2 * earliest / (2 * earliest + time))
                boundaries, coefficients = diffusion.shells_at(model, energy, time, refinement)
                if len(boundaries):
                    return boundaries, coefficients
                return jnp.reshape(model.r_star, 1), jnp.tile(coefficients, 2)

            (boundaries, coefficients), (travel, _) = jax.jvp(shells, (time,), (duration,))
            return boundaries, travel, coefficients * duration

        on_tracks = jax.vmap(jax.vmap(at, out_axes=-1))
        boundaries, travel, d_dt = on_tracks(time_grid.energy, time_grid.time, time_grid.duration)
        spread = product(cumulative_rule(steps), d_dt.reshape(steps, -1)).reshape(d_dt.shape)
        return cls(boundaries, travel, d_dt, spread, time_grid)

    @property
    def outer_length(self) -> Array:
        """Today's diffusion length beyond the last boundary, pc."""
        return 2 * jnp.sqrt(self.spread[-1, -1])

    def can_reach(self, radius: Array) -> Array:
        """Whether pairs get to each `radius` (points, energies), by the best time to leave."""
        own, radius = lax.stop_gradient((self, radius))
        lengths = 2 * jnp.sqrt(jnp.maximum(own.spread, own.d_dt[:1])[:, :-1])
        widths = jnp.diff(own.boundaries, axis=1, prepend=0.0)
        crossed = jnp.clip(radius[:, None, None] - (own.boundaries - widths), 0, widths)
        beyond = jnp.maximum(radius[:, None] - own.boundaries[:, -1], 0) / own.outer_length
        return ~(jnp.min(jnp.sum(crossed / lengths, axis=2) + beyond, axis=1) >= MAX_XI)


def _within(offsets: Array, square_of_reach: Array) -> Array:
    """Rising `offsets`, scaled down smoothly if the last passes the reach."""
    overshoot = offsets[..., -1:, :] ** 2 / square_of_reach
    return offsets * lax.rsqrt(jnp.sqrt(1 + overshoot**2))


class _Mesh(NamedTuple):
    """The arguments of `integrate_in_time`, each (steps, cells, energies)."""

    edges: Array
    travel: Array
    d_dt: Array

    @classmethod
    def of(cls, shells: Shells, cells: int, beyond: Number) -> Self:
        """With `cells` in the first shell, and edges at the distances `beyond` the last (pc)."""
        middle = shells.boundaries.shape[1] - 1
        in_each = -(-cells // max(middle, 1))
        fractions = np.arange(1, cells)[:, None] / cells

        def edges(boundaries: Array, spread: Array) -> Array:
            first, last = boundaries[:, :1], boundaries[:, -1:]
            shares = np.arange(1, in_each + 1)[:, None] / in_each
            between = boundaries[:, :-1, None] + jnp.diff(boundaries, axis=1)[:, :, None] * shares
            between = between.reshape(len(first), middle * in_each, first.shape[-1])
            inner = _within(first * fractions, 4 * _INNER_REACH**2 * spread[:, :1])
            outer = last + _within(beyond[:-1], 4 * _OUTER_REACH**2 * spread[:, -1:])
            return jnp.concatenate([inner, first, between, outer, last + beyond[-1:]], axis=1)

        spread = shells.spread + _HEAD_START * shells.d_dt[:1]
        radii, travel = jax.jvp(edges, (shells.boundaries, spread), (shells.travel, shells.d_dt))
        by_shell = zip(
            jnp.split(shells.d_dt, [1, middle + 1], axis=1),
            (cells, in_each, len(beyond)),
            strict=True,
        )
        return cls(
            radii, travel, jnp.concatenate([jnp.repeat(a, n, axis=1) for a, n in by_shell], 1)
        )

    def with_edge_at(self, radius: Array) -> tuple[Self, Array]:
        """With the cell that holds today's `radius` cut there; and that edge, as a mask."""
        today = self.edges[-1]
        r_in, _, width = finite_volumes.make_cells(today)
        index, cell = np.arange(len(today) + 1)[:, None], jnp.sum(today < radius, axis=0)
        fraction = jnp.sum(jnp.where(index[:-1] == cell, (radius - r_in) / width, 0.0), axis=0)
        share = jnp.where(index == cell, fraction, jnp.where(index < cell, 1.0, 0.0))

        def blended(values: Array, share: Number) -> Array:
            own, before = (jnp.pad(values, ((0, 0), ends, (0, 0))) for ends in ((0, 1), (1, 0)))
            return share * own + (1 - share) * before

        mesh = blended(self.edges, share), blended(self.travel, share)
        return type(self)(*mesh, blended(self.d_dt, 1.0 * (index <= cell))), index == cell

    def solved(self, degree: int, injection: Array) -> Array:
        padding = finite_volumes.padding_factor(self.edges[-1], self.d_dt[-1])
        return integrate_in_time(degree, self.edges, self.travel, self.d_dt * padding, injection)


def density_at_one_radius(shells: Shells, cells: int, degree: int, radius: Number) -> Array:
    """Pairs per steradian, over `TimeGrid.amount`, by a mesh that has an edge at `radius` (pc)."""
    length = shells.outer_length
    xi = jnp.clip((radius - shells.boundaries[-1, -1]) / length, 0, MAX_XI)
    outer = cells // 2
    reach = (xi + jnp.sqrt(xi**2 + IMAGE_EXPONENT)) / 2 * length
    mesh = _Mesh.of(shells, cells + 1, reach * (np.arange(1, outer + 1)[:, None] / outer) ** 1.4)
    visible = shells.can_reach(jnp.full((1, len(xi)), radius))[0] & (xi < MAX_XI)
    radius = jnp.where(visible, radius, mesh.edges[-1, 0] / 2)
    mesh, observer = mesh.with_edge_at(radius)
    state = mesh.solved(degree, shells.time_grid.injection)
    return jnp.where(visible, jnp.sum(observer * state[OUTER], axis=0) / radius, 0.0)


def density_at_radii(shells: Shells, cells: int, degree: int, radius: Array) -> Array:
    """The same at each 1-D `radius`, by one mesh; shape (radii, energies)."""
    fractions = np.arange(1, cells + 1)[:, None] / cells
    beyond = (MAX_XI + 0.7) * fractions * (1 + fractions) / 2 * shells.outer_length
    mesh = _Mesh.of(shells, cells, beyond)
    state, edges = mesh.solved(degree, shells.time_grid.injection), mesh.edges[-1]
    radius = jnp.broadcast_to(radius[:, None], (len(radius), edges.shape[-1]))
    visible = shells.can_reach(radius) & (radius < edges[-1])
    density = finite_volumes.density_at(edges, state, jnp.where(visible, radius, edges[0]))
    return jnp.where(visible, density, 0.0)
