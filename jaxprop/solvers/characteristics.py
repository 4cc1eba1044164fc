"""The default solver: the method of characteristics in energy, and radial diffusion on each."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.errors import InputError, checked_count, require_name
from jaxprop.model.features import ON_TRACKS
from jaxprop.model.model import Model, for_earth
from jaxprop.model.motion import AtRest
from jaxprop.numerics.platforms import is_set_up_for_cpu
from jaxprop.numerics.tridiagonal import ALGORITHMS
from jaxprop.runtime.blocks import Implementation, max_in_batch, sum_of_needed
from jaxprop.runtime.spectra import spectrum_in_blocks
from jaxprop.solvers import cooling
from jaxprop.solvers.interpolation import NODES, can_interpolate, interpolated_burst_density
from jaxprop.solvers.moving.density import density_around, density_at_earth, footprint_at_earth
from jaxprop.solvers.moving.field import Resolution, distance_from_centre
from jaxprop.solvers.radial import evolving, finite_volumes
from jaxprop.solvers.radial.adjoint import response
from jaxprop.solvers.radial.time_stepping import integrate_in_time
from jaxprop.solvers.solver import Estimate, RadialProfile, Solver, Traits, Tunable
from jaxprop.typing import Number

_NEGLIGIBLE_EXPONENT = 16.0  # a slab's images that are this much fainter are skipped
_CLOSED_FORM_COST = 400  # per energy: its quadratures
_EVOLVING_COST = 2  # of a mesh that moves, over one at rest
_PROFILE_COST = 6  # of a density at any radius, over that at Earth


@dataclass(frozen=True)
class Characteristics(Solver):
    """The default solver: diffusion along each energy's cooling track, with no energy grid.

    It keeps the cooling edge sharp. The defaults give fluxes to 1e-3, and `precise()` to 1e-5; see
    docs/numerics.md.

    Args:
        cells: radial cells; each jump of D adds one.
        degree: of the polynomial inside a cell.
        steps: time steps for a burst's flux; continuous injection and profiles take more.
        tridiagonal: "thomas", "cyclic" (parallel cyclic reduction), or "auto" for Thomas on a
            CPU and cyclic reduction elsewhere.
        modes: Legendre modes of a moving pulsar, an even number; 8 + 2 × `cells` unless given.
        interpolate: whether a flux at many energies is interpolated from a few, which saves time
            in each call but costs some in compiling. By default it is where that pays: in a
            `vmap` or population of 16 or more, in `log_likelihood`, and for a moving pulsar.
            False also solves a halo at every energy.
    """

    cells: int = 4
    degree: int = 8
    steps: int = 50
    tridiagonal: str = "auto"
    modes: int | None = None
    interpolate: bool | None = None

    scope, traits = ON_TRACKS, Traits(is_linear=True, solves_all_energies=False)

    def __post_init__(self) -> None:
        vars(self)["cells"] = checked_count("cells", self.cells, 4, 1024)
        vars(self)["degree"] = checked_count("degree", self.degree, 2, 12)
        vars(self)["steps"] = checked_count("steps", self.steps, 16, 100_000)
        require_name("tridiagonal algorithm", self.tridiagonal, ALGORITHMS)
        if self.modes is not None:
            vars(self)["modes"] = checked_count("modes", self.modes, 4, 128)
            if self.modes % 2:
                raise InputError(f"modes must be even, not {self.modes}", about="modes")
        if not isinstance(self.interpolate, bool | None):
            message = f"interpolate must be true or false, not {self.interpolate!r}"
            raise InputError(message, about="interpolate")

    @classmethod
    def precise(cls, tridiagonal: str = "auto", interpolate: bool | None = None) -> Self:
        """Settings for fluxes to 1e-5. They need float64.

        Args:
            tridiagonal, interpolate: as for `Characteristics`.
        """
        return cls(cells=12, steps=200, tridiagonal=tridiagonal, interpolate=interpolate)

    @property
    def refinement(self) -> int:
        return max(1, self.cells // 4)

    def cost(self, model: Model, energies: int) -> int:
        if not _is_spherical_about_release(model):
            # A continuous history also solves each energy above the cooling edge.
            solves_all = model.history.is_continuous or self.interpolate is False
            solved = energies if solves_all else min(energies, NODES)
            return 4 * solved * self._resolution.coarse().size  # sweeps, and some fine solves
        steps = 2 * self.steps if model.history.is_continuous else self.steps
        cells = self.cells + max(model.diffusion.interface_count(model, self.refinement), 1)
        factor = _EVOLVING_COST if model.diffusion.is_evolving else 1
        return factor * energies * cells * (self.degree + 1) * steps

    @property
    def _resolution(self) -> Resolution:
        settings = (self.cells, self.degree, self.steps, self.refinement, self.tridiagonal)
        return Resolution.of(self.modes, *settings)

    def unused_settings(self, model: Model) -> dict[str, str]:
        unused = {}
        if self.modes is not None and _is_spherical_about_release(model):
            unused["modes"] = "these pairs are spherically symmetric"
        if self.interpolate and (reason := _why_not_interpolated(model)):
            unused["interpolate"] = reason
        return unused

    def for_many_calls(self, model: Model) -> Self:
        pays = self.allows_interpolation and not _why_not_interpolated(model)
        return replace(self, interpolate=True) if pays else self

    @property
    def allows_interpolation(self) -> bool:
        # Whoever asks for finer settings wants more digits than an interpolation keeps.
        is_fine = self.cells > Characteristics.cells or self.steps > Characteristics.steps
        return not is_fine if self.interpolate is None else self.interpolate

    def axial_density(self, model: Model, energy: Array, along: Array, across: Array) -> Estimate:
        if _is_spherical_about_release(model):
            path = model.motion.speed() * model.escape_age
            radius = distance_from_centre(along + path, across)
            density = self.density(model.replace_fields({"motion": AtRest()}), energy, radius)
            return Estimate(density, jnp.zeros_like(density))
        return density_around(self._resolution, model, self._track(model, energy), along, across)

    def _moving_at_earth(self, model: Model, energy: Array) -> Array:
        interpolates = self.interpolate is not False

        def scaled(model: Model, energy: Array) -> Array:
            track_of = partial(self._track, model)
            return density_at_earth(self._resolution, model, energy, track_of, interpolates)

        # Each derivative costs a solve, so what only multiplies the result stays outside.
        factors = {"efficiency": 1.0}
        if model.history.is_continuous:
            amount = model.efficiency
        else:
            amount = cooling.pair_normalisation(model, self._track(model, energy))
            of_burst = {n: getattr(model, n) for n in ("efficiency", "spectral_index", "spectrum")}
            factors = lax.stop_gradient(of_burst)
        return amount * spectrum_in_blocks(
            scaled,
            model.replace_fields(factors),
            energy,
            cost=self.cost(model, energy.size),
            footprint=footprint_at_earth(self._resolution, model, energy.size, interpolates),
        )

    def local_density(self, model: Model, energy: Array) -> Array:
        if not model.galaxy.is_bounded:
            return self._in_infinite_medium(model, energy)
        if _is_spherical_about_release(model):
            density = self._with_images(model, energy)
        else:
            cost = _PROFILE_COST * self.cost(model, energy.size)
            of_images = partial(self.image_density, shift=np.zeros(3))
            density = self._in_infinite_medium(model, energy)
            density += spectrum_in_blocks(of_images, model, energy, cost=cost)
        # Where all have escaped, rounding leaves either sign.
        return jnp.maximum(density, 0.0) * model.galaxy.contains(model)

    def _with_images(self, model: Model, energy: Array) -> Array:
        """For spherical pairs: one compiled solve serves Earth and each of its images."""
        positions, weights = model.galaxy.images_of_earth(model, np.zeros(3))
        from_release = positions + (model.motion.velocity() * model.escape_age)[None]
        at_rest = _at_release_point(model)
        distances = jnp.append(at_rest.distance, jnp.linalg.norm(from_release, axis=1))

        def seen_from(distance: Array) -> Array:
            return self._in_infinite_medium(at_rest.replace_fields({"distance": distance}), energy)

        weights = jnp.append(1.0, weights) * self._contributes(at_rest, energy, distances)
        return sum_of_needed(seen_from, distances, weights)

    def _contributes(self, model: Model, energy: Array, distance: Array) -> Array:
        """Whether the density at each `distance` (pc) can matter beside that at Earth."""
        model, energy, distance = lax.stop_gradient((model, energy, distance))
        lengths = cooling.diffusion_lengths(model, self._track(model, energy), points=12)
        path = model.motion.speed() * model.age
        exponent = jnp.maximum(distance - path, 0) ** 2 - (model.distance + path) ** 2
        # It falls at least as fast as a Gaussian with the largest diffusion length.
        return ~(exponent > _NEGLIGIBLE_EXPONENT * jnp.max(lengths, initial=0) ** 2)

    def image_density(self, model: Model, energy: Array, shift: Number) -> Array:
        positions, weights = model.galaxy.images_of_earth(model, shift)
        distances = jnp.linalg.norm(positions, axis=1)

        def summed() -> Array:
            if not model.motion.is_moving:
                return jnp.sum(weights[None] * self.density(model, energy, distances), axis=1)
            direction = model.motion.direction()[None]
            along = jnp.sum(positions * direction, axis=1)
            x, y, z = (positions - along[:, None] * direction).T
            across = distance_from_centre(distance_from_centre(x, y), z)
            density = self.axial_density(model, energy, along, across).value
            return jnp.sum(weights[None] * density, axis=1)

        contributes = self._contributes(model, energy, jnp.min(distances))
        return lax.cond(max_in_batch(contributes), summed, lambda: jnp.zeros_like(energy))

    def _in_infinite_medium(self, model: Model, energy: Array) -> Array:
        if not _is_spherical_about_release(model):
            return self._moving_at_earth(model, energy)
        model = for_earth(_at_release_point(model))
        cost = self.cost(model, energy.size)
        in_blocks = partial(spectrum_in_blocks, model=model, energy=energy, has_adjoint=True)
        if _has_closed_form(model):
            return in_blocks(self._gaussian_at_earth, cost=_CLOSED_FORM_COST * energy.size)
        if model.diffusion.is_evolving:
            return in_blocks(self._evolving_at_earth, cost=cost, has_adjoint=False)
        # Near the edge, a continuous history's derivative in the age would be off by 2%.
        is_worthwhile = energy.size > 1.5 * NODES and not model.history.is_continuous
        if not (is_worthwhile and self.allows_interpolation):
            return in_blocks(self._at_earth, cost=cost)
        # A GPU takes all energies in the same operations, so interpolating would only add some.
        interpolated = partial(interpolated_burst_density, self._scaled, self._track)
        on_cpu = Implementation(interpolated, self.cost(model, NODES))
        if self.interpolate:
            return in_blocks(self._at_earth, cost=cost, on_cpu=on_cpu)
        return in_blocks(self._at_earth, cost=cost, in_cpu_batch=on_cpu)

    def diffusion_at_earth(self, model: Model, energy: Array) -> Array:
        solved = for_earth(model) if _is_spherical_about_release(model) else model
        return super().diffusion_at_earth(solved, energy)

    def _gaussian_at_earth(self, model: Model, energy: Array) -> Array:
        radius = jnp.reshape(model.distance, 1)
        return cooling.gaussian_density(model, self._track(model, energy), radius)[:, 0]

    def _evolving_shells(self, model: Model, energy: Array, factor: int) -> evolving.Shells:
        steps = factor * (
            3 * self.steps // 2 if model.history.is_continuous else 6 * self.steps // 5
        )
        return evolving.Shells.along(model, self._track(model, energy), steps, self.refinement)

    def _evolving_at_earth(self, model: Model, energy: Array) -> Array:
        shells = self._evolving_shells(model, energy, 1)
        density = evolving.density_at_one_radius(shells, self.cells, self.degree, model.distance)
        return _clipped_tail(density) * shells.time_grid.amount

    def _at_earth(self, model: Model, energy: Array) -> Array:
        track = self._track(model, energy)
        return cooling.pair_normalisation(model, track) * self._scaled(model, track)

    def _scaled(self, model: Model, track: cooling.Track) -> Array:
        """The density at Earth, over `pair_normalisation`."""
        time_grid = cooling.make_time_grid(model, track, self.steps)
        similarity, d_dt = self._diffusion_along(model, time_grid)
        xi = similarity.at(model.distance)
        visible = xi < finite_volumes.MAX_XI
        xi = jnp.where(visible, xi, finite_volumes.MAX_XI)

        beyond = self.cells // 4
        before = self.cells - beyond
        margin = (jnp.sqrt(xi**2 + finite_volumes.IMAGE_EXPONENT) - xi) / 2
        indices = np.arange(1, self.cells + 1)[:, None]
        grid = xi * np.minimum(indices / before, 1)
        grid = similarity.radius(grid + margin * np.maximum((indices - before) / beyond, 0))
        grid = jnp.where(visible & (indices == before), model.distance, grid)
        mesh = finite_volumes.make_mesh(similarity.boundaries, grid)
        observer = np.arange(len(mesh.edges))[:, None] == mesh.grid_index[before - 1]

        weights, in_cells = observer.astype(grid.dtype), finite_volumes.in_cells(mesh, d_dt)
        scheme = self.degree, self.tridiagonal
        density = response(*scheme, weights, mesh.edges, in_cells, time_grid.injection)
        return _clipped_tail(density, visible) * (
            time_grid.amount if model.history.is_continuous else 1
        )

    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        if _has_closed_form(model):
            return cooling.gaussian_density(model, self._track(model, energy), radius)
        # One mesh serves every radius here, so it is finer than the one built around Earth.
        if model.diffusion.is_evolving:
            shells = self._evolving_shells(model, energy, 2)
            density = evolving.density_at_radii(shells, 2 * self.cells, self.degree, radius)
            return (_clipped_tail(density) * shells.time_grid.amount).T
        time_grid = cooling.make_time_grid(model, self._track(model, energy), 2 * self.steps)
        return self._profile(model, time_grid, 3 * self.cells).at(radius[:, None]).T

    def steady_profile(self, model: Model, energy: Array) -> RadialProfile:
        time_grid = cooling.steady_time_grid(model, energy, 2 * self.steps)
        return self._profile(model, time_grid, 2 * self.cells)

    def coarsened(self) -> Self:
        return replace(self, steps=max(16, 2 * self.steps // 3))

    def _profile(self, model: Model, time_grid: cooling.TimeGrid, cells: int) -> RadialProfile:
        similarity, d_dt = self._diffusion_along(model, time_grid)
        fractions = np.arange(1, cells + 1)[:, None] / cells
        grid = similarity.radius((finite_volumes.MAX_XI + 0.7) * fractions * (1 + fractions) / 2)
        mesh = finite_volumes.make_mesh(similarity.boundaries, grid)
        scheme, in_cells = (self.degree, self.tridiagonal), finite_volumes.in_cells(mesh, d_dt)
        state = integrate_in_time(*scheme, mesh.edges, in_cells, time_grid.injection)

        def at(radius: Array) -> Array:
            visible = radius < similarity.radius(jnp.full((1, 1), finite_volumes.MAX_XI))
            radius = jnp.where(visible, radius, grid[0])
            density = finite_volumes.density_at(mesh.edges, state, radius)
            return _clipped_tail(density, visible) * time_grid.amount

        return RadialProfile(mesh.edges, at)

    def _track(self, model: Model, energy: Array) -> cooling.Track:
        return cooling.find_track(model, energy, points=min(max(20, self.steps // 4), 64))

    def _diffusion_along(
        self, model: Model, time_grid: cooling.TimeGrid
    ) -> tuple[finite_volumes.SimilarityVariable, Array]:
        """The map to ξ, and D dt with shape (shells, steps, energies)."""
        boundaries, coefficients = model.diffusion.shells(model, time_grid.energy, self.refinement)
        d_dt = coefficients * time_grid.duration
        lengths = 2 * jnp.sqrt(jnp.sum(d_dt, axis=1))
        return finite_volumes.SimilarityVariable(boundaries, lengths), d_dt


def asks_for_precise(solver: Tunable) -> bool | None:
    """Whether this is `Characteristics.precise()` or the default; None if it is neither."""
    if not isinstance(solver, Characteristics) or solver.interpolate:
        return None
    known = {Characteristics(): False, Characteristics.precise(): True}
    return known.get(replace(solver, interpolate=None))


def _is_spherical_about_release(model: Model) -> bool:
    """Whether the pairs are symmetric about where they were released, as in a fixed medium."""
    fixed_medium = model.diffusion.is_uniform or not model.motion.carries_zone
    return not model.motion.is_moving or (fixed_medium and not model.history.is_continuous)


def _why_not_interpolated(model: Model) -> str | None:
    if not _is_spherical_about_release(model):
        return None if can_interpolate(model) else "this flux has kinks, so each energy is solved"
    if model.diffusion.is_evolving:
        return "a zone that evolves is solved at each energy"
    if model.history.is_continuous:
        return "continuous injection at rest is solved at each energy"
    if _has_closed_form(model):
        return "this flux has a closed form"
    return None if is_set_up_for_cpu() else "a GPU takes all energies at once"


def _has_closed_form(model: Model) -> bool:
    diffusion = model.diffusion
    return diffusion.is_uniform and not (diffusion.is_evolving or model.history.is_continuous)


def _at_release_point(model: Model) -> Model:
    """For pairs that are spherical: the pulsar at rest, where it released them."""
    if not model.motion.is_moving:
        return model
    return model.replace_fields(
        {"motion": AtRest(), "distance": model.distance_before(model.escape_age)}
    )


def _clipped_tail(density: Array, visible: Array | bool = True) -> Array:
    """From particles per steradian, with the rounding noise of the far tail set to zero."""
    keep = (visible & (density > 0)) | jnp.isnan(density)
    return jnp.where(keep, density, 0.0) / (4 * math.pi)
