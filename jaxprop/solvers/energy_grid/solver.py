"""`EnergyGrid`: the solver for a second magnetic field, and for single Compton scatterings."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxprop.errors import checked_count
from jaxprop.model.features import ON_ENERGY_GRID
from jaxprop.model.model import Model, field_zones, for_earth
from jaxprop.numerics.extrema import smallest
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.numerics.underflow import quotient
from jaxprop.runtime.blocks import max_in_batch
from jaxprop.runtime.spectra import spectrum_in_blocks
from jaxprop.solvers import cooling
from jaxprop.solvers.characteristics import asks_for_precise
from jaxprop.solvers.energy_grid.elements import POINTS, Elements
from jaxprop.solvers.energy_grid.field import Field, RadialGrid, grid_for_earth, grid_for_profile
from jaxprop.solvers.energy_grid.time_stepping import Series
from jaxprop.solvers.panels import Panel
from jaxprop.solvers.solver import Edge, Estimate, RadialProfile, Solver, Traits, Tunable
from jaxprop.typing import Number

_FOREVER = 1e12  # yr; longer than any pairs take to cool
# Sums over energy keep the oscillations above a burst's edge, which cancel those below it. They
# are cut to 0 over this fraction of the age.
_EDGE_WIDTH_IN_SUMS = 4.0
# As the error estimate goes through this range, a value is blended into that of a finer grid.
_REFINED_FROM, _REFINED_BY = 4e-3, 6e-3
_REFINEMENT = 4  # the factor on its elements and steps


@dataclass(frozen=True)
class EnergyGrid(Solver):
    """The solver for `b_inner` and `DiscreteCompton`, which it is chosen for by itself.

    It solves all energies together, for a pulsar at rest. The defaults give fluxes to 1e-2, and
    `precise()` to 2e-3. Near a sharp edge it refines itself to 2e-2, and gives NaN where it cannot.
    See docs/numerics.md.

    Args:
        elements: intervals of ln E, with five energies in each.
        steps: time steps.
        cells: radial cells for the flux at Earth; a profile takes twice as many.
        degree: of the polynomial inside a radial cell.
    """

    elements: int = 32
    steps: int = 112
    cells: int = 9
    degree: int = 6

    scope = ON_ENERGY_GRID
    traits = Traits(is_linear=True, counts_pairs=True, smears_edges=True)
    allows_interpolation = False  # one solve gives all energies
    _edge_width = 0.0  # as for `_below_edge`
    # An estimate above these may stand for an error of 2%. Single scatterings round an edge off.
    _max_estimate, _max_estimate_with_jumps = 4e-3, 1e-2

    def __post_init__(self) -> None:
        vars(self)["elements"] = checked_count("elements", self.elements, 12, 160)
        vars(self)["steps"] = checked_count("steps", self.steps, 48, 1200)
        vars(self)["cells"] = checked_count("cells", self.cells, 6, 128)
        vars(self)["degree"] = checked_count("degree", self.degree, 2, 12)

    @classmethod
    def precise(cls) -> Self:
        """Settings for fluxes to 2e-3. `Characteristics.precise()` stands for them too."""
        return cls(elements=64, steps=224, cells=12)

    @classmethod
    def instead_of(cls, solver: Tunable) -> Self | None:
        return {False: cls(), True: cls.precise(), None: None}[asks_for_precise(solver)]

    def cost(self, model: Model, energies: int) -> int:
        # The whole grid evolves, however few energies are wanted.
        cells = self.cells + model.diffusion.interface_count(model) + 1
        return self.elements * POINTS * cells * (self.degree + 1) * (self.steps + self.elements)

    def for_averages(self) -> Solver:
        return _ForAverages(**vars(self))

    def edge_at_earth(self, model: Model) -> Edge | None:
        if model.losses.is_discrete:
            return None
        # The sharpest edge is that of the pairs which have cooled in Earth's own field.
        fields = [zone.b_field for zone in field_zones(model)]
        local = jnp.where(model.distance < model.r_star, fields[0], fields[-1])
        zone = model.replace_fields({"b_field": local, "b_inner": None})
        return Edge(cooling.cooled_energy(zone, jnp.asarray(model.e_max)), continues=True)

    def _solved(self, model: Model, grid: RadialGrid | None = None) -> Field:
        grid = grid or partial(grid_for_profile, 2 * self.cells)
        # As in `local_density`, so that the flux and the halo can share one solve.
        of_all = model.replace_fields({"efficiency": 1.0})
        elements, series = Elements.of(of_all, self.elements), Series.of(of_all, self.steps)
        field = Field.solved(of_all, elements, series, grid, self.degree)
        return field._replace(state=model.efficiency * field.state)

    def _with_errors(self, field: Field, energy: Array, radius: Array) -> Array:
        """The density, then its `Field.errors`; shape (values, radii, energies)."""
        radius = _columns(radius, energy)
        errors = Field.errors(*lax.stop_gradient((field, energy, radius)), self.steps)
        return jnp.concatenate([field.density(energy, radius)[None], errors])

    def _resolved(self, solve: Callable[[Self], Array], model: Model, energy: Array) -> Array:
        """The density, good to 2% or else NaN. `solve` gives `_with_errors` for a solver."""
        exists = _below_edge(model, energy, self._edge_width)[None]
        floor = lax.stop_gradient(cooling.error_floor(model, energy))[None]

        def estimate(solver: Self) -> Estimate:
            """With its error as a fraction."""
            values = solve(solver) * exists[None]
            density, kink, *others = lax.stop_gradient(values)
            errors = others if model.losses.is_discrete else [kink, *others]  # jumps leave no kink
            error = jnp.max(jnp.abs(jnp.stack(errors)), axis=0)
            return Estimate(values[0], quotient(error, jnp.maximum(density, floor)))

        density, error = estimate(self)
        if model.losses.is_discrete:
            # These edges are nearly always round enough, and a finer grid would be far slower.
            return _clipped(density) * _nan_where(error > self._max_estimate_with_jumps)
        weight = jnp.clip((error - _REFINED_FROM) / (_REFINED_BY - _REFINED_FROM), 0, 1)

        def refined() -> Array:
            finer = copy.copy(self)  # which may exceed the limits on a user's settings
            vars(finer).update({n: _REFINEMENT * vars(self)[n] for n in ("elements", "steps")})
            better, error = estimate(finer)
            factor = _nan_where((weight > 0) & (error > self._max_estimate))
            return (density + weight * (better - density)) * factor

        return _clipped(lax.cond(max_in_batch(jnp.any(weight > 0)), refined, lambda: density))

    def _at_earth(self, model: Model, energy: Array) -> Array:
        """As `_with_errors`, for the one place."""
        distances, weights = jnp.reshape(model.distance, 1), jnp.ones(1)
        if model.galaxy.is_bounded:
            images, signs = model.galaxy.images(model)
            distances, weights = jnp.append(distances, images), jnp.append(weights, signs)
            field = self._solved(model)
        else:
            grid = partial(grid_for_earth, model.distance, self.cells)
            field = self._solved(for_earth(model), grid)
        values = self._with_errors(field, energy, distances) * weights[None, :, None]
        return jnp.sum(values, axis=1, keepdims=True) * model.galaxy.contains(model)

    def _local_density(self, model: Model, energy: Array) -> Array:
        return self._resolved(lambda solver: solver._at_earth(model, energy), model, energy)[0]

    def local_density(self, model: Model, energy: Array) -> Array:
        # Each derivative costs a solve, and that in the efficiency needs none.
        of_all = model.replace_fields({"efficiency": 1.0})
        cost = self.cost(model, energy.size)
        return model.efficiency * spectrum_in_blocks(self._local_density, of_all, energy, cost=cost)

    def diffusion_at_earth(self, model: Model, energy: Array) -> Array:
        return super().diffusion_at_earth(for_earth(model), energy)

    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        def solve(solver: EnergyGrid) -> Array:
            return solver._with_errors(solver._solved(model), energy, radius)

        return self._resolved(solve, model, energy).T

    def image_density(self, model: Model, energy: Array, shift: Number) -> Array:
        positions, weights = model.galaxy.images_of_earth(model, shift)
        distances = jnp.linalg.norm(positions, axis=1)
        density = self._solved(model).density(energy, _columns(distances, energy))
        return jnp.sum(weights[:, None] * density, axis=0) * _below_edge(model, energy)

    def halo_density(self, model: Model, energy: Array, radius: Array) -> Array:
        density = self._solved(model).density(energy, _columns(radius, energy)).T
        return density * _below_edge(model, energy, _EDGE_WIDTH_IN_SUMS)[:, None]

    def total_pairs(self, model: Model, energy: Array) -> Array:
        field = self._solved(model, partial(grid_for_profile, self.cells))
        pairs = field.pairs(energy, len(field_zones(model)))
        return pairs * _below_edge(model, energy, _EDGE_WIDTH_IN_SUMS)[None]

    def pair_panels(self, model: Model) -> list[Panel]:
        return [Elements.of(model, self.elements).panels()]

    def steady_profile(self, model: Model, energy: Array) -> RadialProfile:
        # The energy must not follow the age, as it would from a given edot.
        held = {"log10_energy": model.log10_energy, "log10_edot": None}
        model = model.replace_fields(held | {"age": _FOREVER, "release_time": None})
        elements = Elements.steady(model, self.elements, energy)
        grid = partial(grid_for_profile, 2 * self.cells)
        field = Field.solved(model, elements, Series.steady(), grid, self.degree)
        edges = jnp.broadcast_to(field.edges, (len(field.edges), len(energy)))
        return RadialProfile(edges, lambda radius: _clipped(field.density(energy, radius)))


class _ForAverages(EnergyGrid):
    """Most of the oscillation around a sharp edge cancels in a bin, so it accepts more of it."""

    _edge_width = 0.02  # what was smeared past a burst's edge is missing below it
    _max_estimate, _max_estimate_with_jumps = math.inf, 0.1


def _columns(radius: Array, energy: Array) -> Array:
    return jnp.broadcast_to(radius[:, None], (len(radius), len(energy)))


def _below_edge(model: Model, energy: Array, width: float = 0.0) -> Array:
    """1 where a burst can have pairs today. Above, it is 0 once their age has fallen by `width`."""
    if model.history.is_continuous:
        return jnp.ones_like(energy)
    # The slowest to cool stay in the weakest field, and never scatter.
    nodes, weights = (values[:, None] for values in gauss_rule(32))
    span = jnp.maximum(jnp.log(model.e_max / energy), 1e-6)[None]
    passed = energy[None] * jnp.exp(span * nodes**2)
    rates = jnp.stack([zone.losses.continuous_rate(zone, passed) for zone in field_zones(model)])
    steps = 2 * nodes * weights * span * passed / model.escape_age
    longest = jnp.sum(steps / jnp.maximum(smallest(rates, axis=0), 1e-3 * steps), axis=0)
    if not width:
        return jnp.where(longest > 1, 1.0, 0.0)
    return jnp.clip(1 + 2 * jnp.log(longest) / width, 0, 1)


def _nan_where(is_unresolved: Array) -> Array:
    return jnp.where(is_unresolved, jnp.nan, 1.0)


def _clipped(density: Array) -> Array:
    return jnp.where(density < 0, 0.0, density)
