"""High-order conservative finite volumes for radial diffusion, on one mesh for each energy.

The mesh has an edge on every jump of D, and is uniform in the similarity variable ξ = ∫ dr / λ(r),
with the diffusion length λ = 2 √(∫ D dt). A burst falls off about as exp(−ξ²) in any profile.

Each edge owns a volume, and neighbouring volumes exchange the flux ΔN / ∫ dr / (r² D). That balance
is exact. The only approximation is the profile of u = rN inside a cell: a straight line plus a few
polynomial modes. The modes are eliminated by static condensation, so an implicit step is one
tridiagonal solve.

A state has shape (degree + 1, cells, energies): u at each cell's inner edge, u at its outer
edge, then the moments of u against the modes. It is scaled so that ∫ r u dr counts particles.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxprop.numerics import tridiagonal
from jaxprop.numerics.linalg import take_along
from jaxprop.numerics.tridiagonal import shift
from jaxprop.typing import Number

# Beyond this ξ the density is below exp(−30) of its peak, and is returned as zero.
MAX_XI = 5.5
# The absorbing boundary lies so far out that its image term at Earth is e⁻²⁰ of the density.
IMAGE_EXPONENT = 20.0


class Mesh(NamedTuple):
    edges: Array  # (cells, energies): each cell's outer radius, pc
    shell: Array  # (cells, energies): the shell that each cell lies in
    grid_index: Array  # (points, energies): the cell that ends at each grid point


class SimilarityVariable(NamedTuple):
    """The map between the radius and ξ = ∫ dr / λ(r)."""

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

    def radius(self, xi: Number) -> Array:
        """The radii at `xi`, shape (points, energies)."""
        _, widths = self._widths()
        xi_widths = widths / self.lengths[:-1]
        ends = jnp.cumsum(xi_widths, axis=0) if len(xi_widths) > 1 else xi_widths
        starts = jnp.concatenate([jnp.zeros_like(self.lengths[:1]), ends])
        inside = jnp.maximum(xi - starts[:, None], 0.0)
        crossed = jnp.concatenate([jnp.minimum(inside[:-1], xi_widths[:, None]), inside[-1:]])
        return jnp.sum(crossed * self.lengths[:, None], axis=0)


def make_mesh(boundaries: Array, grid: Array) -> Mesh:
    """Merge the shells' `boundaries` into a `grid` of rising radii, shape (points, energies).

    Every edge moves continuously with the parameters: when a boundary passes a grid point, the
    cell between them shrinks to nothing and reopens on the other side.
    """
    count = len(boundaries)
    boundaries = jnp.where(boundaries[:, None] < grid[-1], boundaries[:, None], grid[-1])
    # Both lists are sorted, so counting gives each radius its index; this beats `jnp.sort`.
    precedes = boundaries[:, None] <= grid
    boundary_index = np.arange(count)[:, None] + jnp.sum(~precedes, axis=1, dtype=jnp.int32)
    grid_index = np.arange(len(grid))[:, None] + jnp.sum(precedes, axis=0, dtype=jnp.int32)
    index = np.arange(count + len(grid))[:, None]
    radii = jnp.concatenate([boundaries, grid])
    taken = jnp.concatenate([boundary_index, grid_index])[:, None] == index
    edges = jnp.sum(jnp.where(taken, radii[:, None], 0.0), axis=0)
    shell = jnp.sum(boundary_index[:, None] < index, axis=0, dtype=jnp.int32)
    return Mesh(edges, shell, jnp.asarray(grid_index))


def in_cells(mesh: Mesh, d_dt: Array) -> Array:
    """D dt in each shell, (shells, steps, energies), as that in (steps, cells, energies)."""
    today = _by_cell(mesh, d_dt[:, -1:])[0]
    # The barrier keeps a batch's transposition out of this loop, which then vectorises.
    return lax.optimization_barrier(_by_cell(mesh, d_dt) * padding_factor(mesh.edges, today))


def _by_cell(mesh: Mesh, values: Array) -> Array:
    if len(values) > 4:
        return take_along(jnp.swapaxes(values, 0, 1), mesh.shell[None], 1)
    chosen = jnp.broadcast_to(values[0][:, None], (values.shape[1], *mesh.shell.shape))
    for shell in range(1, len(values)):
        chosen = jnp.where(mesh.shell == shell, values[shell][:, None], chosen)
    return chosen


# The rows of a state.
INNER, OUTER, MOMENTS = 0, 1, slice(2, None)


class Modes(NamedTuple):
    """The eigenmodes of diffusion on the unit cell that vanish at both edges."""

    decay: np.ndarray  # (modes,): eigenvalues
    inner: np.ndarray  # (modes,): overlap with 1 − x
    outer: np.ndarray  # (modes,): overlap with x
    rest: np.ndarray  # (2, 2): the overlaps of 1 − x and x that the modes leave over
    powers: np.ndarray  # (modes, modes): each mode over x (1 − x), in powers of 2x − 1
    series: np.ndarray  # (degree + 1, modes): each mode in Legendre polynomials


def legendre_basis(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As series in P_k(2x − 1): the rows 1 − x and x, and the bubbles' columns; then ∫ P_k² dx."""
    order = np.arange(degree + 1)
    norms = 1 / (2 * order + 1.0)
    # Doubling the top term cancels the leading dispersion error, as in Numerov's stencil.
    norms[-1] *= 2
    identity = np.eye(degree + 1)
    bubbles = (identity[:, 2:] - identity[:, :-2]) / np.sqrt(4 * (2 * order[2:] - 1))
    return np.stack([identity[0] - identity[1], identity[0] + identity[1]]) / 2, bubbles, norms


@cache
def cell_modes(degree: int) -> Modes:
    lines, bubbles, norms = legendre_basis(degree)
    order, identity = np.arange(degree + 1), np.eye(degree + 1)
    inverse_decay, vectors = np.linalg.eigh(bubbles.T @ (norms[:, None] * bubbles))
    series = bubbles @ vectors / np.sqrt(inverse_decay)
    overlap = lines @ (norms[:, None] * series)
    rest = lines @ (norms * lines).T - overlap @ overlap.T
    to_powers = np.stack(
        [np.pad(legendre.leg2poly(identity[k]), (0, degree - k)) for k in range(degree + 1)]
    )
    # Dividing by 1 − y² = 4x (1 − x) is a running sum over every second power.
    divide = np.tril((order[:, None] - order) % 2 == 0)[:-2]
    powers = 4 * divide @ to_powers.T @ series
    return Modes(1 / inverse_decay, overlap[0], overlap[1], rest, powers, series)


class Cells(NamedTuple):
    """Arrays of shape (cells, energies), in pc."""

    inner: Array
    outer: Array
    width: Array


def _widths(edges: Array) -> tuple[Array, Array]:
    """Each cell's true width, and the padding that gives it a minimum one.

    Two edges may coincide, and a derivative needs ΔN across a cell to be more than rounding.
    Derivatives do not see the padding, and so stay right there.
    """
    width = edges - shift(edges, 1)
    min_width = edges * (1e-7 if edges.dtype == jnp.float64 else 2e-5)
    return width, lax.stop_gradient(jnp.maximum(min_width - width, 0.0))


def make_cells(edges: Array) -> Cells:
    width, padding = _widths(edges)
    return Cells(shift(edges, 1), edges, width + padding)


def padding_factor(edges: Array, coefficient: Array) -> Array:
    """The factor on each cell's D with which its padding conducts as the fastest cell does.

    With the cell's own D, padding at the zone's boundary would change the density beside it by
    D₂/D₁ times its relative width. `coefficient` is proportional to D, with the cells first.
    """
    width, padding = _widths(edges)
    slowness = lax.stop_gradient(coefficient / jnp.max(coefficient, axis=0))
    return jnp.where(padding > 0, (width + padding) / (width + padding * slowness), 1.0)


def implicit_step(
    cells: Cells, d_dt: Array, before: Array, centre: Array, load: Array, algorithm: str
) -> Array:
    """One backward-Euler step from the state `before`.

    `d_dt` is D dt in each cell, in pc². `centre` is u at r = 0, which a point source sets to
    its particles over `d_dt`. `load` adds particles to the volume around each outer edge.
    """
    modes = cell_modes(len(before) - 1)
    same, cross = modes.rest[0].tolist()
    overlaps = list(zip(modes.inner.tolist(), modes.outer.tolist(), strict=True))
    stiffness = modes.decay[:, None, None] * (d_dt / cells.width**2)
    relaxed = stiffness / (1 + stiffness)

    inner_moment = same * before[INNER] + cross * before[OUTER]
    outer_moment = cross * before[INNER] + same * before[OUTER]
    for fraction, moment, (inner, outer) in zip(relaxed, before[MOMENTS], overlaps, strict=True):
        same, cross = same + inner * inner * fraction, cross + inner * outer * fraction
        inner_moment += inner * fraction * moment
        outer_moment += outer * fraction * moment

    r_in, r_out, width = cells
    coupling = d_dt / width - width * cross
    row_sum = r_out * width * (same * r_out + cross * r_in)
    row_sum += shift(r_in * width * (same * r_in + cross * r_out), -1)
    rhs = r_out * width * outer_moment + shift(r_in * width * inner_moment, -1) + load
    rhs += jnp.where(r_in == 0, r_out * coupling * centre, 0.0)
    conductance = shift(r_in * r_out * coupling, -1)

    u_outer = r_out * tridiagonal.solve(row_sum, conductance, rhs, algorithm)
    u_inner = jnp.concatenate([centre[None], u_outer[:-1]])
    line = modes.inner[:, None, None] * u_inner + modes.outer[:, None, None] * u_outer
    moments = before[MOMENTS] + relaxed * (line - before[MOMENTS])
    return jnp.concatenate([u_inner[None], u_outer[None], moments])


def edge_moments(state: Array) -> tuple[Array, Array]:
    """∫ (1 − x) u dx and ∫ x u dx over each unit cell."""
    modes = cell_modes(len(state) - 1)
    same, cross = modes.rest[0].tolist()
    inner = same * state[INNER] + cross * state[OUTER] + _combine(modes.inner, state[MOMENTS])
    outer = cross * state[INNER] + same * state[OUTER] + _combine(modes.outer, state[MOMENTS])
    return inner, outer


def cell_overlap(first: Array, second: Array) -> Array:
    """∫ u v dx over each unit cell, for two states."""
    same, cross = cell_modes(len(first) - 1).rest[0].tolist()
    of_edges = first[INNER] * (same * second[INNER] + cross * second[OUTER])
    of_edges += first[OUTER] * (cross * second[INNER] + same * second[OUTER])
    return of_edges + sum(a * b for a, b in zip(first[MOMENTS], second[MOMENTS], strict=True))


def _combine(weights: np.ndarray, rows: Array) -> Array:
    # A written-out sum fuses with its neighbours; a matrix product would not.
    return sum(weight * row for weight, row in zip(weights.tolist(), rows, strict=True))  # type: ignore[return-value]


def density_at(edges: Array, state: Array, radius: Array) -> Array:
    """N = u / r at each `radius`, shape (radii, energies); no radius may pass the last edge."""
    modes = cell_modes(len(state) - 1)
    cell = jnp.minimum(jnp.sum(edges[:, None] < radius, axis=0), len(edges) - 1)

    def pick(values: Array) -> Array:
        return take_along(values, cell, 0)

    r_in, _, width = (pick(values) for values in make_cells(edges))
    x = (radius - r_in) / width
    amplitudes = state[MOMENTS] - modes.inner[:, None, None] * state[INNER]
    amplitudes -= modes.outer[:, None, None] * state[OUTER]
    bubble = jnp.zeros_like(x)
    for weights in modes.powers[::-1]:
        bubble = bubble * (2 * x - 1) + pick(_combine(weights, amplitudes))
    # Written so that r = 0 is no 0/0: there x / r is 1 / width, and only a source gives u ≠ 0.
    u_in, safe = pick(state[INNER]), jnp.where(radius > 0, radius, 1.0)
    singular = jnp.where((radius == 0) & (u_in > 0), jnp.inf, u_in * (1 - x) / safe)
    x_over_r = jnp.where(r_in == 0, 1 / width, x / safe)
    return singular + x_over_r * (pick(state[OUTER]) + (1 - x) * bubble)
