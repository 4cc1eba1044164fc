"""The finite-difference scheme of Fang et al. (2018)."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.errors import InputError, checked_count, require_name
from jaxprop.model.features import DELAYED_BURST, DIFFUSION, DIPOLE, Scope
from jaxprop.model.model import Model
from jaxprop.numerics import tridiagonal
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import gauss_rule, lagrange_stencil
from jaxprop.parameters.declaration import Range, is_traced
from jaxprop.solvers.solver import Solver, Traits
from jaxprop.typing import Number
from jaxprop.units import in_unit

_MAX_UNKNOWNS = 50_000_000
_UNITS = dict.fromkeys(["dr", "r_max", "initial_radius"], "pc")
_UNITS |= {"dt": "yr", "energy_ratio": "", "e_low": "GeV"}


@dataclass(frozen=True)
class OperatorSplitting(Solver):
    """Strang splitting of cooling and Crank–Nicolson diffusion, on the paper's grid by default.

    Use it to reproduce the paper. It smears the cooling edge; see docs/paper.md. `e_low`
    and `max_steps` grow by themselves to cover an energy or age that is not traced. A traced one
    outside the grid gives NaN.

    Args:
        dt: time step, yr. The last step is shortened to end at the pulsar's age.
        dr: radial step, pc.
        r_max: where the density is held at zero, pc.
        energy_ratio: of neighbouring energy nodes, which run down from `e_max`.
        e_low: the nodes cover this energy (GeV) for an `e_max` of 500 TeV. Lower nodes never
            affect higher ones.
        max_steps: the length of the scan. Steps past the age are skipped.
        initial_radius: the burst fills the nodes out to this radius, pc; one node if 0.
        outer_boundary: "absorbing", or "reflecting" for no flux through `r_max`.
        tridiagonal: as for `Characteristics`.
    """

    dt: float = 1e3
    dr: float = 1.0
    r_max: float = 4e3
    energy_ratio: float = 1.2
    e_low: float = 5.0
    max_steps: int = 1024
    initial_radius: float = 0.0
    outer_boundary: str = "absorbing"
    tridiagonal: str = "auto"

    scope = Scope({DIFFUSION, DELAYED_BURST, DIPOLE})
    traits = Traits(is_linear=True)

    def __post_init__(self) -> None:
        for name, unit in _UNITS.items():
            vars(self)[name] = in_unit(name, getattr(self, name), unit)
        for name in ("dt", "dr", "e_low"):
            Range(0).check(name, getattr(self, name))
        Range(3 * self.dr, unit="pc").check("r_max", self.r_max)
        Range(1, 3).check("energy_ratio", self.energy_ratio)
        Range(0, self.r_max, "pc", closed=True).check("initial_radius", self.initial_radius)
        vars(self)["max_steps"] = checked_count("max_steps", self.max_steps, 1, 10_000_000)
        require_name("outer boundary", self.outer_boundary, ("absorbing", "reflecting"))
        require_name("tridiagonal algorithm", self.tridiagonal, tridiagonal.ALGORITHMS)
        size = (self._radial_nodes + self._energy_nodes) * self._energy_nodes
        if size > _MAX_UNKNOWNS:
            raise InputError(f"this grid has {size:.2g} values; the limit is {_MAX_UNKNOWNS:.2g}")

    @property
    def _radial_nodes(self) -> int:
        return round(self.r_max / self.dr)

    @property
    def _energy_nodes(self) -> int:
        return max(4, math.ceil(math.log(5e5 / self.e_low) / math.log(self.energy_ratio)) + 1)

    def cost(self, model: Model, energies: int) -> int:
        # The whole grid evolves, however few energies are wanted.
        return self._radial_nodes * self._energy_nodes * self.max_steps

    def edge_at_earth(self, model: Model) -> None:
        return None  # its grid smears the edge

    def energy_nodes(self, model: Model) -> Array:
        """The energy grid, between whose nodes other energies are interpolated.

        Args:
            model: gives `e_max`, the highest node.

        Returns:
            GeV, rising; shape (nodes,).
        """
        return model.e_max * jnp.asarray(
            self.energy_ratio ** np.arange(1.0 - self._energy_nodes, 1)
        )

    def extended_to(self, model: Model, energy: Number, radius: Number) -> Self:
        if not is_traced(radius) and np.size(radius) and np.max(radius) > self.r_max:
            raise InputError(f"{np.max(radius):g} pc lies beyond the solver's r_max; raise it")
        solver = self
        if not is_traced(model.age) and np.max(model.age) > self.dt * self.max_steps:
            steps = 2 ** math.ceil(math.log2(np.max(model.age) / self.dt))
            solver = dataclasses.replace(solver, max_steps=steps)
        if not is_traced((energy, model.e_max, model.spectrum)) and np.size(energy):
            # A fit may raise a cutoff a hundredfold, and the highest node follows that.
            follows = model.spectrum.has_cutoff and not np.all(model.has_own_e_max)
            highest = model.spectrum.cutoff_energy(3e3) if follows else 0.0
            lowest = float(np.min(energy) * 5e5 / np.max(np.maximum(model.e_max, highest)))
            if lowest < self.e_low:
                solver = dataclasses.replace(solver, e_low=2.0 ** math.floor(math.log2(lowest)))
        return solver

    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        nodes = self.energy_nodes(model)
        field = self._evolve(model, nodes)
        position_in_r = jnp.maximum(radius / self.dr, 1.0)
        below = jnp.minimum(jnp.floor(position_in_r), self._radial_nodes - 1)
        fraction, row = (position_in_r - below)[:, None], below.astype(int) - 1
        below = below[:, None]
        # Linear in rN, which is exact for steady diffusion.
        at_radius = (1 - fraction) * below * field[row] + fraction * (below + 1) * field[row + 1]
        position = jnp.log(energy / nodes[0]) / math.log(self.energy_ratio)
        density = _interpolate((at_radius / position_in_r[:, None]).T, position)
        covered = (position[:, None] > -1e-3) & (radius <= self.r_max)
        return density * jnp.where(covered & (model.age <= self.dt * self.max_steps), 1, jnp.nan)

    def halo_density(self, model: Model, energy: Array, radius: Array) -> Array:
        # A halo sums over every pair, down to those that have cooled below `e_min`.
        solver = dataclasses.replace(self, e_low=min(self.e_low, 0.25))
        lowest = solver.energy_nodes(model)[0]
        density = solver.density(
            model, jnp.maximum(energy, lowest), jnp.minimum(radius, self.r_max)
        )
        missing = (energy < lowest) & (energy > model.e_min)
        inside = (energy >= lowest)[:, None] & (radius < self.r_max)
        return jnp.where(inside, density, 0.0) * jnp.where(missing, jnp.nan, 1.0)[:, None]

    def _conductances(self, model: Model, energy: Array) -> Array:
        """1 / ∫ dr / (r² D) from each node to the next, in units of Δr³ per yr."""
        boundaries, coefficients = model.diffusion.shells(model, energy)
        inner = jnp.arange(1.0, self._radial_nodes)[:, None]
        cuts = jnp.concatenate(
            [inner, jnp.clip(boundaries / self.dr, inner, inner + 1), inner + 1], axis=1
        )
        lengths = jnp.diff(cuts, axis=1) / (cuts[:, :-1] * cuts[:, 1:])
        conductances = 1 / (product(lengths, 1 / coefficients) * self.dr**2)
        return conductances.at[-1].set(0.0) if self.outer_boundary == "reflecting" else conductances

    def _evolve(self, model: Model, energy: Array) -> Array:
        """N today at r = Δr, 2Δr, ... `r_max`, shape (radii, energies)."""
        whole_steps = jnp.ceil(lax.stop_gradient(model.escape_age) / self.dt - 1e-6).clip(1) - 1
        last = model.escape_age - whole_steps * self.dt
        half, last_half = (_cooling(model, energy, h / 2) for h in (self.dt, last))
        # Two neighbouring half steps of cooling are one product.
        both_halves = product(half, half)

        index = np.arange(1.0, self._radial_nodes)[:, None]
        filled = np.where(index <= max(1.0, self.initial_radius / self.dr), 1.0, 0.0)
        source: Number = model.injected(energy).at[-1].set(0.0)
        # Scaled up, so that float32 keeps the tails.
        scale = lax.stop_gradient(jnp.maximum(jnp.max(source), 1e-30)) * 1e-15
        source = filled * (source / scale) / (4 * math.pi * self.dr**3 * np.sum(filled * index**2))
        conductances = self._conductances(model, energy)
        continuous = model.history.is_continuous
        source = tridiagonal.fold(source)

        def diffusion(h: Number) -> Callable[[Array, Array], Array]:
            volume = index**2 * (2 / h)
            row_sum = jnp.broadcast_to(volume, conductances.shape)
            solve = tridiagonal.factorise(row_sum, conductances, self.tridiagonal)
            volume = tridiagonal.fold(volume)

            def crank_nicolson(field: Array, n: Array) -> Array:
                # A backward half step, extrapolated to the full one.
                load = 2 * field
                if continuous:
                    load += _released(model, model.after_release(n * self.dt), h) * source
                return solve(volume * load) - field

            return crank_nicolson

        diffuse = diffusion(self.dt)

        def advance(field: Array, n: Array) -> Array:
            return diffuse(product(field, jnp.where(n == 0, half, both_halves)), n)

        field = jnp.zeros_like(source) if continuous else source
        field = _checkpointed_scan(advance, field, whole_steps, self.max_steps)
        pending = jnp.where(whole_steps == 0, last_half, product(half, last_half))
        field = product(diffusion(last)(product(field, pending), whole_steps), last_half)
        field = tridiagonal.unfold(field)[: len(index)]
        boundary = field[-1:] if self.outer_boundary == "reflecting" else jnp.zeros_like(field[-1:])
        return jnp.concatenate([field, boundary]) * scale


def _released(model: Model, start: Array, length: Array) -> Array:
    """The fraction of a continuous history's energy that is released in one step."""
    nodes, weights = gauss_rule(16)
    scale = model.history.time_scale(model.age) + start
    span = jnp.log1p(length / scale)
    offset = scale * jnp.expm1(span * nodes)
    return span * jnp.sum(
        weights * (scale + offset) * model.history.rate(start + offset, model.age)
    )


def _cooling(model: Model, energy: Array, h: Number) -> Array:
    """The trapezoidal cooling sweep (Kissmann 2014) over `h` yr, as a matrix on the right."""
    gap, loss = jnp.diff(energy), model.loss_rate(energy) * h
    here, up = loss[:-1], loss[1:]
    old = jnp.eye(len(energy)).at[-1].set(0.0)
    from_old = (gap - here)[:, None] * old[:-1] + (up + gap)[:, None] * old[1:]
    known = from_old / (here + gap)[:, None]

    def sweep(above: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        new = row[0] * above + row[1]
        return new, new

    _, rows = lax.scan(sweep, old[-1], ((up - gap) / (here + gap), known), reverse=True)
    return jnp.concatenate([rows, old[-1:]]).T


def _checkpointed_scan(advance: Number, state: Array, count: Array, length: int) -> Array:
    """Apply `advance(state, n)` for n < `count`; reverse mode stores 2 √`length` states."""

    def scan(body: Number, state: Array, starts: Array) -> Array:
        @jax.checkpoint
        def step(state: Array, n: Array) -> tuple[Array, None]:
            return lax.cond(n < count, body, lambda state, _: state, state, n), None

        return lax.scan(step, state, starts)[0]

    block = math.isqrt(length - 1) + 1
    steps = jnp.arange(block)
    return scan(lambda state, n: scan(advance, state, n + steps), state, block * steps)


def _interpolate(values: Array, position: Array) -> Array:
    """Rows of `values` at fractional indices: cubic in the logarithm where that exists."""
    nodes, weights = lagrange_stencil(position, 4, len(values))
    rows, cubic = values[jnp.stack(nodes)], jnp.stack(weights)[..., None]
    linear = jnp.maximum(1 - jnp.abs(position - jnp.stack(nodes)), 0)[..., None]
    positive = jnp.all(rows > 1e-30, axis=0)
    logarithm = jnp.sum(cubic * jnp.log(jnp.where(positive, rows, 1.0)), axis=0)
    return jnp.where(positive, jnp.exp(logarithm), jnp.sum(linear * rows, axis=0))
