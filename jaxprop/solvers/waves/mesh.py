"""The one mesh of a sphere or a tube, and an implicit step of diffusion on it.

N lives on the edges, and D and ∇N in the cells. The elements are linear in u = ρN, with ρ = r in a
sphere and 1 in a tube, and have Numerov's mass matrix. So a uniform D gives fourth order.
"""

import math
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.numerics import tridiagonal
from jaxprop.numerics.extrema import largest
from jaxprop.numerics.linalg import product
from jaxprop.numerics.platforms import by_platform
from jaxprop.numerics.quadrature import lagrange_matrix, stencil_start
from jaxprop.numerics.tridiagonal import shift
from jaxprop.solvers import cooling
from jaxprop.typing import Number

_REACH = 4.5  # of a sphere's mesh, in the longest diffusion length of D₂
# A third of the cells go to the source, whose Gaussian flank sets the edge of the slow region.
_CORE, _CORE_SHARE = 5.0, 0.3  # in σ
_LAST = 12.0  # σ, where the source ends
_CUSP = 0.8  # F grows as r^⅔ from the centre where it is damped, and as r where it is not
_CENTRE = 2.0  # σ; beyond, the other cells grow geometrically


class Mesh(NamedTuple):
    """Columns of shape (cells, 1). Each cell goes with its inner edge; N is 0 at the last outer."""

    edges: Array  # (cells + 1,), pc
    source_size: Number  # pc
    own: Array  # the mass matrix's row sums
    shared: Array  # its entries between a cell's two edges
    conductance: Array  # over D
    inverse_width: Array
    source: Array  # the Gaussian, whose integral is 1 with these masses; pc⁻³

    @classmethod
    def of(cls, model: Model, cells: int) -> Self:
        waves: Any = model.diffusion
        end = waves.tube_length if waves.is_tube else _far_radius(model) + _LAST * waves.source_size
        edges, spacing = waves.source_size * _graded(end / waves.source_size, cells)
        r_in, r_out = edges[:-1, None], edges[1:, None]
        width, spacing, volume = r_out - r_in, spacing[:-1, None], 4 * math.pi
        # The row sums are the trapezoidal rule in the index, which counts pairs better than in r.
        if waves.is_tube:
            area, own = jnp.ones_like(width), jnp.where(r_in > 0, spacing, spacing / 2)
            shared, volume = width / 12, 2 * math.pi * waves.tube_radius**2
        else:
            # u = rN leaves N(0) open. A slight link, with this mass, makes it that of a parabola.
            area = jnp.where(r_in > 0, r_in, 1e-3 * r_out) * r_out
            own = jnp.where(r_in > 0, r_in**2 * spacing, area * width / 6)
            shared = r_in * r_out * width / 12
        gaussian = jnp.exp(-(jnp.minimum(r_in / waves.source_size, _LAST) ** 2) / 2)
        gaussian = jnp.where(r_in < _LAST * waves.source_size, gaussian, 0.0)
        source = gaussian / (volume * jnp.sum(own * gaussian))
        return cls(edges, waves.source_size, own, shared, area / width, 1 / width, source)

    def for_columns(self, count: int) -> Self:
        """With its columns repeated. Reverse mode then sums over those once, not in every step."""
        names = ("own", "shared", "conductance", "source", "inverse_width")
        return self._replace(**{name: jnp.tile(getattr(self, name), count) for name in names})

    def implicit_step(self, storage: Number, d_dt: Array, known: Array) -> Array:
        """N from `storage` × N − ∇·(`d_dt` ∇N) = `known`; arrays are (cells, columns).

        `storage` is the same in all cells, and `d_dt` is in pc².
        """
        exchange = self.shared * (shift(known, -1) - known)
        load = self.own * known + exchange - shift(exchange, 1)
        conductance = self.conductance * d_dt - self.shared * storage
        return _solved(jnp.broadcast_to(self.own * storage, load.shape), conductance, load)

    def gradient(self, density: Array) -> Array:
        """|∇N| in each cell."""
        return jnp.abs(density - shift(density, -1)) * self.inverse_width

    def _position(self, radius: Array) -> Array:
        """Of each `radius` (pc) among the edges, as a real index."""
        end = self.edges[-1] / self.source_size
        return len(self.own) * _index(jnp.minimum(radius / self.source_size, end), end)

    def density_at(self, density: Array, radius: Array) -> Array:
        """From N on the edges, at each 1-D `radius` (pc); shape (radii, columns)."""
        cells, end, floor = len(density), self.edges[-1], 1e8 * jnp.finfo(density.dtype).tiny
        weights = lagrange_matrix(jnp.minimum(self._position(radius), cells - 1), 4, cells)
        # A high root is as smooth as the logarithm, but does not blow up the noise of a far tail.
        roots = jnp.maximum(density / (1 - self.edges[:-1, None] / end), floor) ** (1 / 8)
        smooth = jnp.maximum(product(weights, roots), 0.0) ** 8
        return (
            jnp.where(smooth < 2 * floor, 0.0, smooth) * jnp.maximum(1 - radius / end, 0)[:, None]
        )

    def waves_at(self, waves: Array, radius: Array) -> Array:
        """F / F₀ from its logarithm in the cells, likewise. With no gradient at r = 0, it is 1."""
        cells, position = len(waves), self._position(radius)
        # Cubic in the logarithm of the position, since F is a power of it near the centre.
        first = stencil_start(position - 0.5, 4, cells)
        x, nodes = jnp.log(jnp.maximum(position, 0.5)), [jnp.log(first + k + 0.5) for k in range(4)]
        weights = sum(
            ((first + k)[:, None] == np.arange(cells))
            * jnp.asarray(math.prod((x - n) / (own - n) for n in nodes if n is not own))[:, None]
            for k, own in enumerate(nodes)
        )
        share = jnp.clip(2 * position, 1e-20, 1.0) ** _CUSP * (radius <= self.edges[-1])
        return 1 + share[:, None] * jnp.expm1(jnp.maximum(product(weights, waves), 0.0))


def _solved(row_sum: Array, conductance: Array, rhs: Array) -> Array:
    """`tridiagonal.solve`, whose derivative is one more solve, and keeps none of its sweeps."""

    def applied(x: Array) -> Array:
        flux = lax.optimization_barrier(conductance * (x - shift(x, -1)))
        return row_sum * x + flux - shift(flux, 1)

    def solve(_: object, rhs: Array) -> Array:
        # With so many columns, a CPU sweeps the rows quicker than it reduces them.
        cpu, gpu = (partial(tridiagonal.solve, algorithm=name) for name in ("thomas", "cyclic"))
        return by_platform(row_sum, conductance, rhs, cpu=cpu, gpu=gpu)

    # The barriers keep XLA from fusing all of a step into one loop that it cannot vectorise.
    rhs = lax.optimization_barrier(rhs)
    return lax.optimization_barrier(lax.custom_linear_solve(applied, rhs, solve, symmetric=True))


def _far_radius(model: Model) -> Array:
    """In pc. The waves only slow the pairs, so D₂ bounds how far they get."""
    edge = cooling.cooled_energy(model, jnp.asarray(model.e_max))
    track = cooling.find_track(
        model, jnp.stack([0.95 * edge, jnp.minimum(model.e_min, edge / 2)]), points=12
    )
    length = largest(cooling.diffusion_lengths(model, track, points=12)[0])
    return _REACH * length


def _index(x: Array, end: Array) -> Array:
    """From a radius in σ to its place in the mesh, from 0 to 1."""
    core = jnp.tanh(x / _CORE) / jnp.tanh(end / _CORE)
    return _CORE_SHARE * core + (1 - _CORE_SHARE) * jnp.arcsinh(x / _CENTRE) / jnp.arcsinh(
        end / _CENTRE
    )


def _graded(end: Array, cells: int) -> Array:
    """The inverse of `_index` at equal steps and its derivative, by Newton's method in asinh."""
    wanted, y = np.arange(cells + 1) / cells, jnp.zeros(cells + 1)
    for _ in range(7):
        found, slope = jax.jvp(
            lambda y: _index(_CENTRE * jnp.sinh(y), end), (y,), (jnp.ones_like(y),)
        )
        y -= (found - wanted) / slope
    return _CENTRE * jnp.stack([jnp.sinh(y), jnp.cosh(y) / (slope * cells)])
