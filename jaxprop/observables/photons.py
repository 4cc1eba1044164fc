"""The halo's photons: inverse-Compton and synchrotron fluxes and profiles."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.model.motion import AtRest
from jaxprop.numerics.linalg import product
from jaxprop.observables import checks, emission
from jaxprop.observables.aperture import OPENING_ANGLE, is_whole, read_aperture
from jaxprop.observables.emission import Process
from jaxprop.observables.halo import (
    APERTURE_RINGS,
    BAND_NODES,
    MAX_ERROR,
    PSF_RINGS,
    Halo,
    halo_cost,
    make_halo,
)
from jaxprop.observables.halo_pairs import solve_pairs
from jaxprop.observables.whole_sky import pairs_in_view
from jaxprop.parameters.declaration import ENERGY, Range, is_traced
from jaxprop.runtime.compilation import transformable
from jaxprop.runtime.spectra import in_blocks
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number


def gamma_flux(
    model: Model,
    photon_energy: ArrayLike,
    *,
    aperture: ArrayLike | str | None = None,
    solver: Solver | None = None,
) -> Array:
    """The inverse-Compton flux at Earth.

    Args:
        model: a `Model`.
        photon_energy: GeV, of any shape.
        aperture: the radius of a cone around the pulsar, degrees; by default the whole sky. Each
            pair counts at its own distance. "whole" gives the usual convention instead, the
            luminosity of all pairs over 4π `distance`², which does not depend on diffusion unless
            the model has a `b_inner`.
        solver: as for `positron_flux`.

    Returns:
        GeV⁻¹ cm⁻² s⁻¹, with the shape of `photon_energy`.

    Example:
        >>> halo = jp.preset("geminga").replace(history=jp.SpinDown())
        >>> print(f"{jp.gamma_flux(halo, 2e4):.3g}")
        2.35e-17
    """
    return photon_flux(emission.INVERSE_COMPTON, model, photon_energy, aperture, solver)


def surface_brightness(
    model: Model,
    photon_energy: ArrayLike,
    angle: ArrayLike,
    *,
    position_angle: ArrayLike | None = None,
    up_to: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """The inverse-Compton surface brightness around the pulsar.

    Args:
        model: a `Model`.
        photon_energy: GeV, of any shape.
        angle: from the pulsar in degrees, of any shape.
        position_angle: degrees from north through east, broadcast against `angle`. Without it,
            the result is the mean around each ring.
        up_to: GeV. The result is then integrated from `photon_energy` to there.
        psf: the σ of a Gaussian point-spread function, degrees. Without one, a pulsar that still
            injects is infinitely bright at angle 0.
        solver: as for `positron_flux`.

    Returns:
        GeV⁻¹ cm⁻² s⁻¹ sr⁻¹, or cm⁻² s⁻¹ sr⁻¹ for a band. The shape is
        `photon_energy.shape + angle.shape`.

    Example:
        >>> halo = jp.preset("geminga").replace(history=jp.SpinDown())
        >>> jp.surface_brightness(halo, 8e3, [1.0, 3.0, 5.0], up_to=4e4, psf=0.3).shape
        (3,)
    """
    return photon_brightness(
        emission.INVERSE_COMPTON, model, photon_energy, angle, position_angle, up_to, psf, solver
    )


def synchrotron_flux(
    model: Model,
    photon_energy: ArrayLike,
    *,
    aperture: ArrayLike | str | None = None,
    solver: Solver | None = None,
) -> Array:
    """The synchrotron flux at Earth, from radio to X-rays, in a tangled magnetic field.

    The field is `b_inner` inside `r_star` if the model has one, and otherwise `b_field`.

    Args:
        model, aperture, solver: as for `gamma_flux`.
        photon_energy: GeV, of any shape; 1 keV is 1e-6.

    Returns:
        GeV⁻¹ cm⁻² s⁻¹, with the shape of `photon_energy`.
    """
    return photon_flux(emission.SYNCHROTRON, model, photon_energy, aperture, solver)


def synchrotron_brightness(
    model: Model,
    photon_energy: ArrayLike,
    angle: ArrayLike,
    *,
    position_angle: ArrayLike | None = None,
    up_to: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """The synchrotron surface brightness around the pulsar.

    Args:
        model, angle, position_angle, up_to, psf, solver: as for `surface_brightness`.
        photon_energy: GeV, of any shape; 1 keV is 1e-6.

    Returns:
        GeV⁻¹ cm⁻² s⁻¹ sr⁻¹, or cm⁻² s⁻¹ sr⁻¹ for a band. The shape is
        `photon_energy.shape + angle.shape`.
    """
    return photon_brightness(
        emission.SYNCHROTRON, model, photon_energy, angle, position_angle, up_to, psf, solver
    )


POSITION_ANGLE = Range(unit="degrees")


def checked_arguments(
    process: Process,
    model: Model,
    energy: ArrayLike,
    solver: Solver | None,
    uses_diffusion: bool = True,
) -> tuple[Model, Number, Solver]:
    """`uses_diffusion` says whether the result depends on where the pairs are."""
    model = checks.checked_source(model)
    energy = checks.checked_array("photon_energy", energy, ENERGY)
    warn(*checks.photon_warnings(model, energy, process, uses_diffusion))
    checks.warn_if_bounded(model)
    return model, energy, select_solver(solver, model, energy)


def checked_opening(name: str, value: ArrayLike | None) -> Number:
    if value is None:
        return None
    angle = checks.checked_array(name, value, OPENING_ANGLE)
    if np.ndim(angle):
        raise InputError(f"{name} must be one number; use jax.vmap for an array of them")
    return angle


def normalising_parameters(model: Model, solver: Solver) -> tuple[str, ...]:
    """Those that only multiply the pairs' density: the efficiency, and the energy or the power."""
    amount = "log10_edot" if model.holds_edot else "log10_energy"
    return ("efficiency", amount) if solver.traits.is_linear else ()


def without_normalisation(model: Model, solver: Solver) -> tuple[Model, Number]:
    """A model to solve, and the factor on its result that carries the efficiency and energy.

    Each derivative of a solve costs another, and these need none.
    """
    if not (names := normalising_parameters(model, solver)):
        return model, 1.0
    _, name = names
    held = lax.stop_gradient(log10 := getattr(model, name))
    unscaled = model.replace_fields({"efficiency": 1.0, name: held})
    factor = model.efficiency * 10 ** (log10 - held)
    return unscaled, factor * checks.nan_unless(jnp.array(True), model)


def _radians(angle: Number, within: Range) -> Array:
    return jnp.radians(angle) * jnp.where(within.contains(angle), 1.0, jnp.nan)


def photon_flux(
    process: Process,
    model: Model,
    photon_energy: ArrayLike,
    aperture: ArrayLike | str | None = None,
    solver: Solver | None = None,
) -> Array:
    """`gamma_flux`, for any process."""
    is_given, whole = solver is not None, is_whole(aperture)
    model, energy, solver = checked_arguments(process, model, photon_energy, solver, not whole)
    if whole:
        if is_given and not solver.traits.counts_pairs:
            warn(no_effect("solver", "the whole halo's flux does not depend on diffusion"))
        return _whole_flux(model, energy, process, solver)
    angle: Number = read_aperture(aperture) if isinstance(aperture, str) else aperture
    flux = _received_flux(model, energy, checked_opening("aperture", angle), process, solver)
    return checks.warn_if_unresolved(model, flux)


def count_pairs(model: Model, solver: Solver) -> Array:
    """`Solver.total_pairs` at `pair_energies`, from which the whole halo's flux follows."""
    return solver.total_pairs(model, emission.pair_energies(model, solver))


@transformable("process", "solver")
def _whole_flux(model: Model, energy: Array, process: Process, solver: Solver) -> Array:
    def of_model(model: Model, energy: Array) -> Array:
        return whole_halo_flux(model, count_pairs(model, solver), energy, process, solver)

    cost = solver.cost(model.replace_fields({"motion": AtRest()}), emission.PAIR_ENERGIES)
    return in_blocks(of_model, model, energy, cost=cost + emission.emission_cost(energy.size))


def whole_halo_flux(
    model: Model, pairs: Array, energy: Array, process: Process, solver: Solver
) -> Array:
    """`gamma_flux` of the whole halo, for the `pairs` of `count_pairs`."""
    _, matrix = emission.emission_matrix(model, energy.ravel(), process, solver)
    flux = flux_of_number(model, pairs, matrix).reshape(energy.shape)
    return flux * checks.nan_unless(ENERGY.contains(energy), model)


def flux_of_number(model: Model, pairs: Array, matrix: Array) -> Array:
    """The flux of so many pairs at the pulsar's distance, for an `emission_matrix`."""
    if len(matrix) < len(pairs):
        pairs = jnp.sum(pairs, axis=0, keepdims=True)
    flux = sum(product(of_zone, in_zone) for of_zone, in_zone in zip(matrix, pairs, strict=True))
    flux = jnp.where(flux < 0, 0.0, flux)  # rounding, where none are left
    return flux / (4 * math.pi * model.distance**2)


def whole_sky_flux(model: Model, pairs: Array, matrix: Array) -> Array:
    """The same for the `pairs` of `solve_pairs`, each at its own distance."""
    in_view = pairs_in_view(model, pairs)
    flux = flux_of_number(model, in_view.value, matrix)
    if not model.motion.is_moving:
        return flux
    is_unresolved = flux_of_number(model, in_view.error, matrix) > MAX_ERROR * flux
    return flux * jnp.where(is_unresolved, jnp.nan, 1.0)


@transformable("process", "solver")
def _received_flux(
    model: Model, energy: Array, aperture: Number, process: Process, solver: Solver
) -> Array:
    def of_model(model: Model, energy: Array, aperture: Number) -> Array:
        pairs = solve_pairs(model, solver, process.min_pair_energy(energy))
        return received_flux(model, pairs, energy, aperture, process=process, solver=solver)

    cost = halo_cost(model, solver, energy.size, APERTURE_RINGS)
    unscaled, factor = without_normalisation(model, solver)
    flux = in_blocks(of_model, unscaled, energy.ravel(), aperture, cost=cost)
    return factor * flux.reshape(energy.shape)


def received_flux(
    model: Model, pairs: Array, energy: Array, aperture: Number, *, process: Process, solver: Solver
) -> Array:
    """`gamma_flux` at each 1-D `energy`, for the `pairs` of `solve_pairs`.

    `aperture` is in degrees, or None for the whole sky.
    """
    if aperture is not None or model.diffusion.is_anisotropic:
        halo = make_halo(model, pairs, energy, process=process, solver=solver)
        return enclosed_flux(halo, 180.0 if aperture is None else aperture)
    _, matrix = emission.emission_matrix(model, energy, process, solver)
    return whole_sky_flux(model, pairs, matrix) * checks.nan_unless(ENERGY.contains(energy), model)


def enclosed_flux(halo: Halo, aperture: Number) -> Array:
    """At each of the halo's energies, within `aperture` degrees."""
    return halo.enclosed(_radians(aperture, OPENING_ANGLE))


def checked_band(energy: Number, up_to: ArrayLike | None) -> Number:
    if up_to is None:
        return None
    up_to = checks.checked_array("up_to", up_to, ENERGY)
    if not is_traced((energy, up_to)) and np.any(up_to <= energy):
        raise InputError("up_to must be above photon_energy")
    return up_to


def photon_brightness(
    process: Process,
    model: Model,
    photon_energy: ArrayLike,
    angle: ArrayLike,
    position_angle: ArrayLike | None = None,
    up_to: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    solver: Solver | None = None,
) -> Array:
    """`surface_brightness`, for any process."""
    model, energy, solver = checked_arguments(process, model, photon_energy, solver)
    up_to = checked_band(energy, up_to)
    angle = checks.checked_array("angle", angle, checks.ANGLE)
    if position_angle is not None:
        position_angle = checks.checked_array("position_angle", position_angle, POSITION_ANGLE)
        angle, position_angle = checks.broadcast(angle=angle, position_angle=position_angle)
    values = _brightness(
        model, energy, angle, position_angle, up_to, checked_opening("psf", psf), process, solver
    )
    return checks.warn_if_unresolved(model, values)


@transformable("process", "solver")
def _brightness(
    model: Model,
    energy: Array,
    angle: Array,
    position_angle: Number,
    up_to: Number,
    psf: Number,
    process: Process,
    solver: Solver,
) -> Array:
    if up_to is not None:
        energy, up_to = jnp.broadcast_arrays(energy, up_to)
        up_to = up_to.ravel()

    def of_model(model: Model, energy: Array, up_to: Number, *view: Number) -> Array:
        pairs = solve_pairs(model, solver, process.min_pair_energy(energy))
        halo = make_halo(model, pairs, energy, up_to, process=process, solver=solver)
        return brightness_of(model, halo, *view)

    energies = energy.size * (1 if up_to is None else BAND_NODES)
    cost = halo_cost(model, solver, energies, angle.size * (1 if psf is None else PSF_RINGS))
    view = angle, position_angle, psf
    unscaled, factor = without_normalisation(model, solver)
    values = in_blocks(of_model, unscaled, energy.ravel(), up_to, *view, cost=cost)
    # An infinite centre must not reach the factor's derivative.
    is_cusp = jnp.isinf(values)
    values = factor * jnp.where(is_cusp, 0.0, values) + jnp.where(
        is_cusp & (factor > 0), jnp.inf, 0
    )
    return values.reshape(energy.shape + angle.shape)


def brightness_of(
    model: Model, halo: Halo, angle: Array, position_angle: Number, psf: Number
) -> Array:
    """`surface_brightness` at each of the halo's energies. Angles are in degrees."""
    theta = _radians(angle, checks.ANGLE)
    width = None if psf is None else _radians(psf, OPENING_ANGLE)
    if position_angle is None:
        values = halo.convolved(theta, width)
    else:
        values = halo.towards(theta, jnp.radians(position_angle), width)
    if psf is None and model.has_cusp:
        values += jnp.where((angle == 0) & (values > 0), jnp.inf, 0.0)
    return values
