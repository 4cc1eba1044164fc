"""The default solver."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.batching.spectra import spectrum_in_blocks
from jaxprop.batching.task import Route
from jaxprop.errors import InputError, require_count, require_name
from jaxprop.model.model import Model
from jaxprop.model.motion import AtRest
from jaxprop.model.part import Number
from jaxprop.solvers.characteristics.adjoint import response
from jaxprop.solvers.characteristics.interpolation import interpolated_density
from jaxprop.solvers.characteristics.march import march
from jaxprop.solvers.characteristics.mesh import FARTHEST, Reach, in_cells, make_mesh
from jaxprop.solvers.characteristics.volumes import density_at
from jaxprop.solvers.cooling.schedule import Schedule, make_schedule
from jaxprop.solvers.cooling.track import Track, find_track
from jaxprop.solvers.gaussian import gaussian_density
from jaxprop.solvers.greens import GreensFunctions
from jaxprop.solvers.interpolation import NODES
from jaxprop.solvers.moving.field import distance_from_centre
from jaxprop.solvers.moving.flux import density_at_earth
from jaxprop.solvers.moving.halo import density_around
from jaxprop.solvers.moving.resolution import Resolution
from jaxprop.solvers.scales import scale
from jaxprop.solvers.solver import Estimate, Solver
from jaxprop.solvers.tridiagonal import ALGORITHMS

# The outer wall stands where its echo is exp(−_ECHO) of the direct signal.
_ECHO = 20.0
_CLOSED_FORM_COST = 400  # per energy: its quadratures


@dataclass(frozen=True)
class Characteristics(Solver):
    """Diffusion along each energy's cooling track: no energy grid, and a sharp cooling edge.

    The defaults give fluxes to 1e-3, and `precise()` to 1e-5; see docs/numerics.md.

    Attributes:
        cells: radial cells; each jump of D adds one.
        degree: of the polynomial inside a cell.
        steps: time steps for a burst's flux; continuous injection and profiles take more.
        tridiagonal: "thomas", "cyclic" (parallel cyclic reduction), or "auto" for Thomas on a
            CPU and cyclic reduction elsewhere.
        modes: Legendre modes of a moving pulsar, an even number; 8 + 2 × `cells` unless given.
    """

    cells: int = 4
    degree: int = 8
    steps: int = 50
    tridiagonal: str = "auto"
    modes: int | None = None

    def __post_init__(self) -> None:
        require_count("cells", self.cells, 4, 1024)
        require_count("degree", self.degree, 2, 12)
        require_count("steps", self.steps, 16, 100_000)
        require_name("tridiagonal algorithm", self.tridiagonal, ALGORITHMS)
        if self.modes is not None:
            require_count("modes", self.modes, 4, 128)
            if self.modes % 2:
                raise InputError(f"modes must be even, not {self.modes}", about="modes")

    @classmethod
    def precise(cls, tridiagonal: str = "auto") -> Self:
        """Settings for fluxes to 1e-5. They need float64."""
        return cls(cells=12, steps=200, tridiagonal=tridiagonal)

    @property
    def refinement(self) -> int:
        return max(1, self.cells // 4)

    def cost(self, model: Model, energies: int) -> int:
        if not _is_spherical(model):
            # A continuous history also solves each energy above the cooling edge.
            solved = energies if model.history.is_continuous else min(energies, NODES)
            return 4 * solved * self._resolution.coarse().size  # sweeps, and some fine solves
        steps = 2 * self.steps if model.history.is_continuous else self.steps
        cells = self.cells + max(model.diffusion.jumps(model, self.refinement), 1)
        return energies * cells * (self.degree + 1) * steps

    @property
    def follows_motion(self) -> bool:
        return True

    @property
    def _resolution(self) -> Resolution:
        settings = (self.cells, self.degree, self.steps, self.refinement, self.tridiagonal)
        return Resolution.of(self.modes, *settings)

    def unused_settings(self, model: Model) -> dict[str, str]:
        if model.diffusion.has_own_kernel and self != type(self)():
            return {
                "solver": f"{type(model.diffusion).__name__} is summed from its Green's function"
            }
        if self.modes is not None and _is_spherical(model):
            return {"modes": "these pairs are spherically symmetric"}
        return {}

    def covering(self, model: Model, energy: Number, radius: Number) -> Solver:
        return GreensFunctions() if model.diffusion.has_own_kernel else self

    def axial_density(self, model: Model, energy: Array, along: Array, across: Array) -> Estimate:
        if _is_spherical(model):
            path = model.motion.speed() * model.escape_age
            radius = distance_from_centre(along + path, across)
            density = self.density(model.with_own({"motion": AtRest()}), energy, radius)
            return Estimate(density, jnp.zeros_like(density))
        return density_around(self._resolution, model, self._track(model, energy), along, across)

    def _moving_at_earth(self, model: Model, energy: Array) -> Array:
        return density_at_earth(self._resolution, model, energy, partial(self._track, model))

    def local_density(self, model: Model, energy: Array) -> Array:
        if not _is_spherical(model):
            cost = self.cost(model, energy.size)
            return spectrum_in_blocks(self._moving_at_earth, model, energy, cost=cost)
        model = _for_earth(_about_release(model))
        cost = self.cost(model, energy.size)
        in_blocks = partial(spectrum_in_blocks, model=model, energy=energy, has_adjoint=True)
        if _has_closed_form(model):
            return in_blocks(self._gaussian_at_earth, cost=_CLOSED_FORM_COST * energy.size)
        if not self._interpolates(model, energy.size):
            return in_blocks(self._at_earth, cost=cost)
        # A GPU takes all energies in the same operations, so interpolating would only add some.
        interpolated = partial(interpolated_density, self._scaled, self._track)
        on_cpu = Route(interpolated, self.cost(model, NODES))
        return in_blocks(self._at_earth, cost=cost, on_cpu=on_cpu)

    def diffusion_at_earth(self, model: Model, energy: Array) -> Array:
        solved = _for_earth(model) if _is_spherical(model) else model
        return super().diffusion_at_earth(solved, energy)

    def _interpolates(self, model: Model, energies: int) -> bool:
        # Whoever asks for finer settings wants more digits than an interpolation keeps.
        is_fine = self.cells > Characteristics.cells or self.steps > Characteristics.steps
        # Near the edge, a continuous history's slope in the age would be off by 2%.
        return energies > 1.5 * NODES and not model.history.is_continuous and not is_fine

    def _gaussian_at_earth(self, model: Model, energy: Array) -> Array:
        radius = jnp.reshape(model.distance, 1)
        return gaussian_density(model, self._track(model, energy), radius)[:, 0]

    def _at_earth(self, model: Model, energy: Array) -> Array:
        track = self._track(model, energy)
        return scale(model, track) * self._scaled(model, track)

    def _scaled(self, model: Model, track: Track) -> Array:
        """The density at Earth, over `scale`."""
        schedule, reach, spread = self._prepare(model, track, self.steps)
        depth = reach.at(model.distance)
        visible = depth < FARTHEST
        depth = jnp.where(visible, depth, FARTHEST)

        beyond = self.cells // 4
        before = self.cells - beyond
        margin = (jnp.sqrt(depth**2 + _ECHO) - depth) / 2
        shares = np.arange(1, self.cells + 1)[:, None]
        grid = depth * np.minimum(shares / before, 1)
        grid = reach.radius(grid + margin * np.maximum((shares - before) / beyond, 0))
        grid = jnp.where(visible & (shares == before), model.distance, grid)
        mesh = make_mesh(reach.boundaries, grid)
        observer = np.arange(len(mesh.edges))[:, None] == mesh.grid_place[before - 1]

        density = response(
            self.degree,
            self.tridiagonal,
            observer.astype(grid.dtype),
            mesh.edges,
            in_cells(mesh, spread),
            schedule.injection,
        )
        return _without_noise(density, visible) * (
            schedule.amount if model.history.is_continuous else 1
        )

    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        if _has_closed_form(model):
            return gaussian_density(model, self._track(model, energy), radius)
        # One mesh serves every radius here, so it is finer than the one built around Earth.
        schedule, reach, spread = self._prepare(model, self._track(model, energy), 2 * self.steps)
        shares = np.arange(1, 3 * self.cells + 1)[:, None] / (3 * self.cells)
        grid = reach.radius((FARTHEST + 0.7) * shares * (1 + shares) / 2)
        mesh = make_mesh(reach.boundaries, grid)
        state = march(
            self.degree,
            self.tridiagonal,
            mesh.edges,
            in_cells(mesh, spread),
            schedule.injection,
        )
        visible = radius[:, None] < reach.radius(jnp.full((1, 1), FARTHEST))
        density = density_at(mesh.edges, state, jnp.where(visible, radius[:, None], grid[0]))
        return (_without_noise(density, visible) * schedule.amount).T

    def _track(self, model: Model, energy: Array) -> Track:
        return find_track(model, energy, points=min(max(20, self.steps // 4), 64))

    def _prepare(self, model: Model, track: Track, steps: int) -> tuple[Schedule, Reach, Array]:
        """The time steps, the reach, and D dt with shape (shells, steps, energies)."""
        schedule = make_schedule(model, track, steps)
        boundaries, coefficients = model.diffusion.shells(model, schedule.energy, self.refinement)
        spread = coefficients * schedule.duration
        return schedule, Reach(boundaries, 2 * jnp.sqrt(jnp.sum(spread, axis=1))), spread


def _is_spherical(model: Model) -> bool:
    """Whether the pairs are symmetric about their release. A burst is, if the zone stays."""
    fixed_medium = model.diffusion.is_uniform or not model.motion.carries_zone
    return not model.motion.is_moving or (fixed_medium and not model.history.is_continuous)


def _has_closed_form(model: Model) -> bool:
    return model.diffusion.is_uniform and not model.history.is_continuous


def _about_release(model: Model) -> Model:
    """For pairs that are spherical: the pulsar at rest, where it released them."""
    if not model.motion.is_moving:
        return model
    return model.with_own({"motion": AtRest(), "distance": model.distance_before(model.escape_age)})


def _for_earth(model: Model) -> Model:
    return model.with_own({"diffusion": model.diffusion.for_earth()})


def _without_noise(density: Array, visible: Array) -> Array:
    """From particles per steradian, with the far tail's noise set to zero. NaN passes through."""
    keep = (visible & (density > 0)) | jnp.isnan(density)
    return jnp.where(keep, density, 0.0) / (4 * math.pi)
