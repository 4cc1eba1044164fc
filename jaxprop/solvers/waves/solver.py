"""`WaveGrowth`: the solver for `SelfGenerated`."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprop.errors import checked_count
from jaxprop.model.diffusion import outer_coefficient
from jaxprop.model.features import WITH_WAVES
from jaxprop.model.model import Model
from jaxprop.solvers import cooling
from jaxprop.solvers.characteristics import asks_for_precise
from jaxprop.solvers.radial.time_stepping import StepMemory, multistep, ring_indices
from jaxprop.solvers.solver import Solver, Traits, Tunable
from jaxprop.solvers.waves.growth import grow_waves
from jaxprop.solvers.waves.mesh import Mesh

_TRACK_START = 10.0  # a track's steps grow from this many times the waves' first time scale


@dataclass(frozen=True)
class WaveGrowth(Solver):
    """The nonlinear solver for `SelfGenerated`, which it is chosen for by itself.

    It solves pairs and waves together on a grid of energies. The density then follows in that
    D(E, r, t) along each energy's cooling track, which keeps the cooling edge sharp. The defaults
    give D and the density to 3%; see docs/origins.md.

    Args:
        energies: of the grid.
        cells: radial cells.
        steps: time steps; a cooling track takes a third as many.
    """

    energies: int = 112
    cells: int = 96
    steps: int = 480

    scope, traits = WITH_WAVES, Traits(is_linear=False)
    allows_interpolation = False

    def __post_init__(self) -> None:
        vars(self)["energies"] = checked_count("energies", self.energies, 24, 1024)
        vars(self)["cells"] = checked_count("cells", self.cells, 24, 1024)
        vars(self)["steps"] = checked_count("steps", self.steps, 120, 10_000)

    @classmethod
    def precise(cls) -> Self:
        """Twice as fine in everything. `Characteristics.precise()` stands for it too."""
        return cls(2 * cls.energies, 2 * cls.cells, 2 * cls.steps)

    @classmethod
    def instead_of(cls, solver: Tunable) -> Self | None:
        return {False: cls(), True: cls.precise(), None: None}[asks_for_precise(solver)]

    def cost(self, model: Model, energies: int) -> int:
        return self.cells * (self.energies * (self.steps + self.energies) + energies * self.steps)

    def coefficient(self, model: Model, energy: Array, radius: Array) -> Array:
        mesh = Mesh.of(model, self.cells)
        waves = grow_waves(model, mesh, self.energies, self.steps)
        today = waves.at(energy, jnp.full_like(energy, model.escape_age), points=4)
        return outer_coefficient(model, energy)[:, None] / mesh.waves_at(today.T, radius).T

    def diffusion_at_earth(self, model: Model, energy: Array) -> Array:
        at_earth = self.coefficient(model, energy.ravel(), jnp.reshape(model.distance, 1))
        return at_earth.reshape(energy.shape)

    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        mesh, steps = Mesh.of(model, self.cells), self.steps // 3
        waves = grow_waves(model, mesh, self.energies, self.steps)
        track = cooling.find_track(model, energy, points=20)
        grid = cooling.graded_time_grid(model, track, steps, _TRACK_START * waves.clock.first, 0.3)
        on_track = waves.at(grid.energy, grid.time - model.after_release(0.0), points=2)
        slowing = lax.optimization_barrier(jnp.exp(-on_track))
        d_dt = slowing.mT * (outer_coefficient(model, grid.energy) * grid.duration)[:, None]
        leading, wide = multistep(steps).leading, mesh.for_columns(len(energy))

        def advance(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
            (memory, _), (d_dt, injection, indices) = carry, inputs
            known = memory.prediction + injection / leading * wide.source
            density = wide.implicit_step(1.0, d_dt / leading, known)
            return (memory.after(density, indices), density), None

        empty = jnp.zeros_like(d_dt[0])
        (_, density), _ = lax.scan(
            jax.checkpoint(advance, prevent_cse=False),
            (StepMemory.before_start(empty), empty),
            (d_dt, grid.injection, ring_indices(steps + 1)),
        )
        return (mesh.density_at(density, radius) * grid.amount).T
