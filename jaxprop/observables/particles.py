"""The electrons and positrons themselves: their flux and dipole at Earth, and their density."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxprop.constants import FLUX_PER_DENSITY, LIGHT_SPEED_PC_PER_YEAR
from jaxprop.errors import InputError
from jaxprop.model.diffusion import LOG10_PC2_PER_YEAR
from jaxprop.model.features import DIPOLE, FLUX, refusal
from jaxprop.model.galaxy import Unbounded
from jaxprop.model.model import Model, Source
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.numerics.underflow import is_zero, quotient
from jaxprop.observables import checks
from jaxprop.parameters.declaration import ENERGY, Range
from jaxprop.runtime.compilation import HostFunction, on_host, transformable
from jaxprop.runtime.spectra import in_blocks
from jaxprop.solvers.characteristics import Characteristics
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number, PyTree
from jaxprop.units import CHARGED_FLUX_UNIT

_DIRECTIONS = 48  # in the mean over a sphere
_MAX_ERROR = 1e-2
_PROFILE_COST, _VALUES_PER_POINT = 3, 30


def positron_flux(model: Source, energy: ArrayLike, *, solver: Solver | None = None) -> Array:
    """The pulsar's positron flux at Earth, without background or solar modulation.

    Its electron flux is the same. Outside a trace, and with no `solver` given, what the default
    solver cannot resolve, of a moving pulsar or beside a sharp edge on the energy grid, is solved
    again with the precise settings. What is still unresolved is NaN.

    Args:
        model: a `Model`, or a `Population`, whose fluxes are summed.
        energy: GeV, of any shape and order.
        solver: such as `Characteristics.precise()`; by default, one that suits the model.

    Returns:
        GeV⁻¹ m⁻² s⁻¹ sr⁻¹, with the shape of `energy`.

    Example:
        >>> geminga = jp.preset("geminga")
        >>> print(f"{jp.positron_flux(geminga, 100.0):.3g}")
        1.36e-05
        >>> derivative = jax.grad(lambda r: jp.positron_flux(geminga.replace(r_star=r), 100.0))
        >>> print(f"{derivative(50.0):.2g} per pc")
        7.2e-08 per pc
    """
    model = checks.checked_source(model, populations=True)
    energy = checks.checked_array("energy", energy, ENERGY)
    model, chosen = model.with_resting(), select_solver(solver, model, energy)
    return _resolved(partial(total_flux, model, energy), model, chosen, solver is None)


def _resolved(
    solve: Callable[[Solver], Array], source: Source, solver: Solver, may_refine: bool
) -> Array:
    """`solve(solver)`, with any NaN solved again by the precise settings if it `may_refine`."""
    values = solve(solver)
    if may_refine and checks.has_unresolved(source, values):
        finer = solve(select_solver(Characteristics.precise(), source))
        values = jnp.where(jnp.isnan(values), finer, values)
    return checks.warn_if_unresolved(source, values)


@transformable("solver")
def total_flux(source: Source, energy: Array, solver: Solver) -> Array:
    """`positron_flux` by this solver alone, for arguments that are already checked."""
    return source.summed(lambda model: pulsar_flux(model, energy, solver))


def pulsar_flux(model: Model, energy: Array, solver: Solver) -> Array:
    """`positron_flux` of one pulsar, for arguments that are already checked."""
    safe, factor = checks.below_e_max(model, energy.ravel())
    at_earth = solver.local_density(model, safe)
    return (FLUX_PER_DENSITY * factor * at_earth).reshape(energy.shape)


def density(
    model: Model,
    energy: ArrayLike,
    radius: ArrayLike,
    *,
    angle: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """The number density of electrons plus positrons around the pulsar.

    Args:
        model: a `Model`.
        energy: GeV, of any shape.
        radius: from today's pulsar in pc, of any shape.
        angle: degrees from the direction of motion, so that 180 is straight behind; or from the
            field, for `Anisotropic`. It is broadcast against `radius`. Without it, the density is
            the mean over all directions.
        solver: as for `positron_flux`.

    Returns:
        GeV⁻¹ cm⁻³, shape `energy.shape + radius.shape`.

    Example:
        >>> jp.density(jp.preset("geminga"), [100.0, 1000.0], [10.0, 50.0, 250.0]).shape
        (2, 3)
    """
    energy = checks.checked_array("energy", energy, ENERGY)
    radius = checks.checked_array("radius", radius, checks.RADIUS)
    if angle is not None:
        radius, angle = checks.broadcast(
            radius=radius, angle=checks.checked_array("angle", angle, checks.ANGLE)
        )
    model = checks.checked_source(model)
    chosen = select_solver(solver, model, energy, radius, asked=())
    checks.warn_if_bounded(model)
    if not model.is_spherical:
        values = _axial_density(model, energy, radius, angle, chosen)
        return checks.warn_if_unresolved(model, values)
    solve = partial(spherical_density, model, energy, radius)
    return _resolved(solve, model, chosen, solver is None)


def diffusion_coefficient(
    model: Model, energy: ArrayLike, radius: ArrayLike, *, solver: Solver | None = None
) -> Array:
    """Today's diffusion coefficient. On a jump, it is the value outside.

    For `Anisotropic` it is that along the field, and for other transport the model's own law.

    Args:
        model: a `Model`.
        energy: GeV, of any shape.
        radius: in pc, of any shape, from the centre of the slow zone. That is the pulsar, unless
            it has left the zone at its birthplace.
        solver: as for `positron_flux`; only `SelfGenerated` needs a solve.

    Returns:
        cm²/s, shape `energy.shape + radius.shape`.

    Example:
        >>> inside, outside = jp.diffusion_coefficient(jp.preset("geminga"), 1e5, [10.0, 100.0])
        >>> print(f"{inside:.3g} {outside:.3g}")
        4.5e+27 6.58e+30
    """
    energy = checks.checked_array("energy", energy, ENERGY)
    radius = checks.checked_array("radius", radius, checks.RADIUS)
    model = checks.checked_source(model)
    return _coefficient(model, energy, radius, select_solver(solver, model, asked=()))


@transformable("solver")
def _coefficient(model: Model, energy: Array, radius: Array, solver: Solver) -> Array:
    is_physical = ENERGY.contains(energy.ravel())
    safe = jnp.where(is_physical, energy.ravel(), 1.0)
    cost = density_cost(model, solver, energy.size, radius.size)
    values = in_blocks(solver.coefficient, model, safe, radius.ravel(), cost=cost)
    factor = 10**LOG10_PC2_PER_YEAR * checks.nan_unless(is_physical, model)
    return _checked_density(values, factor, radius).reshape(energy.shape + radius.shape)


def density_cost(model: Model, solver: Solver, energies: int, points: int) -> int:
    """As `Solver.cost`, for the density at this many energies and places."""
    return _PROFILE_COST * solver.cost(model, energies) + _VALUES_PER_POINT * energies * points


@transformable("solver")
def _axial_density(
    model: Model, energy: Array, radius: Array, angle: Array | None, solver: Solver
) -> Array:
    points = radius.size * (_DIRECTIONS if angle is None else 1)
    cost = density_cost(model, solver, energy.size, points)
    return in_blocks(partial(_around_axis, solver), model, energy, radius, angle, cost=cost)


def _around_axis(
    solver: Solver, model: Model, energy: Array, radius: Array, angle: Array | None
) -> Array:
    theta: Number
    weights: Number
    if angle is None:
        nodes, weights = gauss_rule(_DIRECTIONS)
        theta, weights = np.pi * nodes, np.pi / 2 * np.sin(np.pi * nodes) * weights
    else:
        theta = jnp.radians(angle).reshape(-1, 1)
        weights = jnp.where(checks.ANGLE.contains(angle), 1.0, jnp.nan).reshape(-1, 1)
    along, across = (radius.reshape(-1, 1) * side(theta) for side in (jnp.cos, jnp.sin))
    safe, factor = checks.below_e_max(model, energy.ravel())
    estimate = solver.axial_density(model, safe, along.ravel(), across.ravel())
    values, error = (
        jnp.sum(a.reshape(len(safe), *along.shape) * weights, axis=-1) for a in estimate
    )
    values *= jnp.where(error > _MAX_ERROR * values, jnp.nan, 1.0)
    if model.history.is_continuous:
        values = jnp.where((radius.ravel() == 0) & (values > 0), jnp.inf, values)
    return _checked_density(values, factor, radius).reshape(energy.shape + radius.shape)


def _checked_density(values: Array, factor: Array, radius: Array) -> Array:
    values = jnp.where(factor[:, None] == 0, 0.0, values) * factor[:, None]
    return values * jnp.where(checks.RADIUS.contains(radius.ravel()), 1.0, jnp.nan)


@transformable("solver")
def spherical_density(model: Model, energy: Array, radius: Array, solver: Solver) -> Array:
    """`density` of spherically symmetric pairs, for arguments that are already checked."""
    safe, factor = checks.below_e_max(model, energy.ravel())
    cost = density_cost(model, solver, energy.size, radius.size)
    values = in_blocks(solver.density, model, safe, radius.ravel(), cost=cost)
    return _checked_density(values, factor, radius).reshape(energy.shape + radius.shape)


_BACKGROUND = Range(0, unit=CHARGED_FLUX_UNIT, closed=True)


def dipole_refusal(source: Source) -> InputError | None:
    """Why `dipole` cannot be computed, if it cannot."""
    if not source.has_positions:
        return InputError("a population's anisotropy needs each pulsar's ra and dec")
    return refusal(source.shared, DIPOLE)


def dipole(
    model: Source, energy: ArrayLike, *, background: ArrayLike = 0.0, solver: Solver | None = None
) -> Array:
    """The positrons' dipole at Earth, 3 D ∇N / (c N). It points to where most of them come from.

    Args:
        model: a `Model`, or a `Population` with positions, whose dipoles add as vectors.
        energy: GeV, of any shape.
        background: an isotropic flux that dilutes it, in GeV⁻¹ m⁻² s⁻¹ sr⁻¹; one number, or one
            for each energy. For electrons and positrons together, pass half of their background.
        solver: as for `positron_flux`.

    Returns:
        A pure number, shape `energy.shape + (3,)`. For one pulsar the axes are east, north, and
        towards the pulsar. For a population they are the equatorial x, y and z, with x at ra = 0.
    """
    model = checks.checked_source(model, populations=True)
    energy = checks.checked_array("energy", energy, ENERGY)
    background = checks.checked_array("background", background, _BACKGROUND)
    if error := dipole_refusal(model):
        raise error
    solver = select_solver(solver, model, energy, asked=[DIPOLE])
    _, vector = _fluxes_and_dipole(model.with_resting(), energy, background, solver)
    return checks.warn_if_unresolved(model, vector)


def anisotropy(
    model: Source, energy: ArrayLike, *, background: ArrayLike = 0.0, solver: Solver | None = None
) -> Array:
    """The amplitude of the positrons' dipole at Earth, the length of 3 D ∇N / (c N).

    Args:
        model, energy, background, solver: as for `dipole`; energies are in GeV.

    Returns:
        A pure number, with the shape of `energy`. It is 0 where there is no flux at all.
    """
    return vector_length(dipole(model, energy, background=background, solver=solver))


@transformable()
def vector_length(vector: Array) -> Array:
    square = jnp.sum(vector**2, axis=-1)
    return jnp.where(is_zero(square), 0.0, jnp.sqrt(jnp.where(is_zero(square), 1.0, square)))


def flux_and_current(model: Model, energy: Array, solver: Solver) -> Array:
    """Along a last axis: the flux, then 3 D ∇Φ / c towards east, north and the pulsar."""
    flux, gradient = _flux_and_gradient(
        model.replace_fields({"galaxy": Unbounded()}), energy, solver
    )
    if model.galaxy.is_bounded:
        safe, factor = checks.below_e_max(model, energy.ravel())

        def of_images(shift: Array) -> tuple[Array, Array]:
            added = FLUX_PER_DENSITY * factor * solver.image_density(model, safe, shift)
            return added.reshape(energy.shape), added.reshape(energy.shape)

        added_gradient, added = jax.jacfwd(of_images, has_aux=True)(jnp.zeros(3))
        # Where all have escaped, rounding leaves either sign.
        is_left = jnp.where(flux + added <= 0, 0.0, 1.0) * model.galaxy.contains(model)
        flux, gradient = is_left * (flux + added), is_left[..., None] * (gradient + added_gradient)
    coefficient = solver.diffusion_at_earth(model, energy)
    current = 3 * coefficient[..., None] * gradient / LIGHT_SPEED_PC_PER_YEAR
    return jnp.concatenate([flux[..., None], current], axis=-1)


def _flux_and_gradient(model: Model, energy: Array, solver: Solver) -> tuple[Array, Array]:
    """In an infinite medium, where the pairs are symmetric about the pulsar's path."""

    def flux_at(step: Array) -> Array:
        """With Earth moved towards the pulsar, and then along its path on the sky; pc."""
        motion = model.motion.rotated(step[-1] / model.distance)
        moved = model.replace_fields({"distance": model.distance - step[0], "motion": motion})
        return pulsar_flux(moved, energy, solver)

    axes = jnp.array([[0.0, 0.0, 1.0]])
    if model.motion.is_moving:
        axes = jnp.concatenate([axes, model.motion.sky_direction()[None]])
    derivative = partial(jax.jvp, flux_at, (jnp.zeros(len(axes)),))
    flux, derivatives = jax.vmap(lambda step: derivative((step,)), out_axes=(None, -1))(
        jnp.eye(len(axes))
    )
    return flux, jnp.sum(derivatives[..., None] * axes, axis=-2)


@transformable("solver")
def _fluxes_and_dipole(
    source: Source, energy: Array, background: Array, solver: Solver
) -> tuple[Array, Array]:
    members = source.each(partial(flux_and_current, energy=energy, solver=solver))
    total = jnp.sum(members[..., 0], axis=0) + background
    total *= jnp.where(background >= 0, 1.0, jnp.nan)
    currents = quotient(jnp.moveaxis(members[..., 1:], 0, -2), total[..., None, None])
    return members[..., 0], jnp.sum(currents[..., None] * source.sky_axes(), axis=(-3, -2))


class Ranking(NamedTuple):
    """Each pulsar's part of a population's flux, the largest first."""

    rows: np.ndarray  # (pulsars,): indices in the population
    fraction: np.ndarray  # (pulsars,): of the summed E³Φ, averaged over the energies
    flux: np.ndarray  # (pulsars, energies)
    anisotropy: np.ndarray | None  # (energies,): of them all


def _ranked(source: Source, energy: Array, background: Number, solver: Solver) -> PyTree:
    """Each pulsar's flux; and if there is a `background`, `anisotropy` from the same solve."""
    if background is None:
        return source.each(lambda model: pulsar_flux(model, energy, solver)), None
    fluxes, vector = _fluxes_and_dipole(source, energy, background, solver)
    return fluxes, vector_length(vector)


_compiled_ranking = HostFunction(_ranked, "moderate")


def rank(
    source: Source,
    energy: np.ndarray,
    background: Number,
    solver: Solver,
    compile_only: bool = False,
) -> Ranking:
    """With a `background` flux at these energies, the same solve gives the anisotropy.

    With `compile_only`, that starts in the background, and the result holds zeros.
    """
    solver = select_solver(solver, source, energy, asked=[FLUX if background is None else DIPOLE])
    run = _compiled_ranking.prepare if compile_only else _compiled_ranking
    flux, anisotropy = on_host(run(source.with_resting(), energy, background, solver=solver))
    checks.warn_if_unresolved(source, flux.sum(axis=0) if anisotropy is None else anisotropy)
    weight = np.nansum(flux * energy**3, axis=1)
    rows = np.argsort(-weight, kind="stable")
    return Ranking(rows, weight[rows] / (weight.sum() or 1.0), flux[rows], anisotropy)
