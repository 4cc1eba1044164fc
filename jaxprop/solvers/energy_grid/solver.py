"""`EnergyGrid`: the solver for a second magnetic field, and for single Compton scatterings."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxprop.errors import checked_count
from jaxprop.model.features import ON_ENERGY_GRID
from jaxprop.model.model import Model, field_zones, for_earth
from jaxprop.numerics.extrema import largest, smallest
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.runtime.spectra import spectrum_in_blocks
from jaxprop.solvers.characteristics import Characteristics
from jaxprop.solvers.energy_grid.elements import POINTS, Elements
from jaxprop.solvers.energy_grid.field import Field, RadialGrid, grid_for_earth, grid_for_profile
from jaxprop.solvers.energy_grid.time_stepping import Series
from jaxprop.solvers.panels import Panel
from jaxprop.solvers.solver import Estimate, RadialProfile, Solver, Traits, Tunable
from jaxprop.typing import Number

_FOREVER = 1e12  # yr; longer than any pairs take to cool
# A burst's density is cut to 0 over this fraction of the age, just above its highest energy.
_EDGE_WIDTH = 0.02
# Sums over energy keep the oscillations there, which cancel those below the edge.
_EDGE_WIDTH_IN_SUMS = 4.0


@dataclass(frozen=True)
class EnergyGrid(Solver):
    """The solver for `b_inner` and `DiscreteCompton`, which it is chosen for by itself.

    It solves all energies together, for a pulsar at rest. The defaults give fluxes to 1e-2, and
    `precise()` to 2e-3; near a sharp edge that it cannot resolve, it warns. See docs/numerics.md.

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
    traits = Traits(
        is_linear=True, has_sharp_edge=False, counts_pairs=True, has_error_estimate=True
    )
    allows_interpolation = False  # one solve gives all energies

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
        if not isinstance(solver, Characteristics) or solver.interpolate:
            return None
        known = {Characteristics(): cls(), Characteristics.precise(): cls.precise()}
        return known.get(replace(solver, interpolate=None))

    def cost(self, model: Model, energies: int) -> int:
        # The whole grid evolves, however few energies are wanted.
        cells = self.cells + model.diffusion.interface_count(model) + 1
        return self.elements * POINTS * cells * (self.degree + 1) * (self.steps + self.elements)

    def _solved(self, model: Model, grid: RadialGrid | None = None, rows: int = 1) -> Field:
        grid = grid or partial(grid_for_profile, 2 * self.cells)
        # As in `local_density`, so that the flux and the halo can share one solve.
        of_all = model.replace_fields({"efficiency": 1.0})
        elements, series = Elements.of(of_all, self.elements), Series.of(of_all, self.steps)
        series = series._replace(weights=series.weights[:rows])
        field = Field.solved(of_all, elements, series, grid, self.degree)
        return field._replace(state=model.efficiency * field.state)

    def _at_earth(self, model: Model, energy: Array, rows: int = 1) -> Array:
        """The density; with two `rows`, followed by `Field.errors`. Shape (values, energies)."""
        distances, weights = jnp.reshape(model.distance, 1), jnp.ones(1)
        if model.galaxy.is_bounded:
            images, signs = model.galaxy.images(model)
            distances, weights = jnp.append(distances, images), jnp.append(weights, signs)
            field = self._solved(model, rows=rows)
        else:
            field = self._solved(
                for_earth(model), partial(grid_for_earth, model.distance, self.cells), rows
            )
        values = _with_errors(field, model, energy, distances)
        return jnp.sum(values * weights[None, :, None], axis=1) * model.galaxy.contains(model)

    def _local_density(self, model: Model, energy: Array) -> Array:
        return _clipped(self._at_earth(model, energy)[0])

    def local_density(self, model: Model, energy: Array) -> Array:
        # Each derivative costs a solve, and that in the efficiency needs none.
        of_all = model.replace_fields({"efficiency": 1.0})
        cost = self.cost(model, energy.size)
        return model.efficiency * spectrum_in_blocks(self._local_density, of_all, energy, cost=cost)

    def estimate(self, model: Model, energy: Array, radius: Array | None = None) -> Estimate:
        if radius is None:
            values = self._at_earth(model, energy, rows=2)
        else:
            values = _with_errors(self._solved(model, rows=2), model, energy, radius).mT
        return Estimate(_clipped(values[0]), largest(jnp.abs(values[1:]), axis=0))

    def diffusion_at_earth(self, model: Model, energy: Array) -> Array:
        return super().diffusion_at_earth(for_earth(model), energy)

    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        return _clipped(_with_errors(self._solved(model), model, energy, radius)[0].T)

    def image_density(self, model: Model, energy: Array, shift: Number) -> Array:
        positions, weights = model.galaxy.images_of_earth(model, shift)
        distances = jnp.linalg.norm(positions, axis=1)
        density = _with_errors(self._solved(model), model, energy, distances)[0]
        return jnp.sum(weights[:, None] * density, axis=0)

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


def _columns(radius: Array, energy: Array) -> Array:
    return jnp.broadcast_to(radius[:, None], (len(radius), len(energy)))


def _with_errors(field: Field, model: Model, energy: Array, radius: Array) -> Array:
    """The density, then its `Field.errors` if it has them; shape (values, radii, energies)."""
    values = field.density(energy, _columns(radius, energy))[None]
    if len(field.state) > 1:
        values = jnp.concatenate([values, field.errors(energy, _columns(radius, energy))])
    return values * _below_edge(model, energy, _EDGE_WIDTH)[None, None]


def _below_edge(model: Model, energy: Array, width: float) -> Array:
    """1 where a burst can have pairs today. Above, it falls to 0 as their age falls by `width`."""
    if model.history.is_continuous:
        return jnp.ones_like(energy)
    # The slowest to cool stay in the weakest field, and never scatter.
    nodes, weights = (values[:, None] for values in gauss_rule(32))
    span = jnp.maximum(jnp.log(model.e_max / energy), 1e-6)[None]
    passed = energy[None] * jnp.exp(span * nodes**2)
    rates = jnp.stack([zone.losses.continuous_rate(zone, passed) for zone in field_zones(model)])
    steps = 2 * nodes * weights * span * passed / model.escape_age
    longest = jnp.sum(steps / jnp.maximum(smallest(rates, axis=0), 1e-3 * steps), axis=0)
    return jnp.clip(1 + 2 * jnp.log(longest) / width, 0, 1)


def _clipped(density: Array) -> Array:
    return jnp.where(density < 0, 0.0, density)
