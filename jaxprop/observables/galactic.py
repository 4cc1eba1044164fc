"""The rest of the Galaxy: secondaries from the gas disc, and the mean flux of distant pulsars.

Both sources lie in a thin disc with Earth in it. docs/galaxy.md gives the equations.
"""

import math
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprop.constants import CM_PER_PC, FLUX_PER_DENSITY, PROTON_MASS_IN_MG, SECONDS_PER_YEAR
from jaxprop.diagnostics import Diagnostic, warn
from jaxprop.errors import InputError, require_name
from jaxprop.model.features import GALAXY, SECONDARIES, require_solvable
from jaxprop.model.model import Model
from jaxprop.model.motion import AtRest
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import cubic_interpolation, gauss_rule, running_integral
from jaxprop.observables import checks
from jaxprop.parameters.declaration import ENERGY, Range, as_number, is_traced
from jaxprop.runtime.blocks import max_in_batch
from jaxprop.runtime.compilation import transformable
from jaxprop.runtime.spectra import spectrum_in_blocks
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Given, Number

SPECIES = ("positrons", "electrons")
GAS_COLUMN = Range(0, unit="mg/cm²", closed=True)
BIRTH_RATE = Range(0, unit="kpc-2 Myr-1", closed=True)
MIN_DISTANCE = Range(0, unit="pc", closed=True)
DISTRIBUTIONS = ("lorimer", "uniform")
_SOURCE_UNIT = "GeV-1 s-1"
_MASS_PER_HYDROGEN = 1.4 * PROTON_MASS_IN_MG  # with its helium
_SOURCE_NODES = 40


@cache
def _bundled_source_term() -> np.ndarray:
    return np.loadtxt(Path(__file__).with_name("source_term.csv"), delimiter=",").T


def source_table(given: Given) -> np.ndarray:
    """A user's source term, or the bundled one for None; shape (3, points)."""
    if given is None:
        return _bundled_source_term().copy()
    names = ("energy", *SPECIES)
    if hasattr(given, "keys"):
        columns = {str(name).lower(): given[name] for name in given.keys()}  # noqa: SIM118
        given = [columns[name] for name in names if name in columns]
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != 3:
        problem = (
            "must be three arrays, or a table with the columns energy, positrons and electrons"
        )
        raise InputError(f"source_term {problem}", about="source_term")
    units = ("GeV", _SOURCE_UNIT, _SOURCE_UNIT)
    rows = [as_number("source_term", row, unit) for row, unit in zip(given, units, strict=True)]
    if len({np.shape(row) for row in rows}) > 1 or np.ndim(rows[0]) != 1 or len(rows[0]) < 3:
        raise InputError(
            "source_term needs three or more points in each column", about="source_term"
        )
    table = np.array(rows, float)
    Range(0).check("source_term", table)
    if np.any(np.diff(table[0]) <= 0):
        raise InputError("the energies of source_term must rise", about="source_term")
    return table


def secondary_flux(
    model: Model,
    energy: ArrayLike,
    species: str = "positrons",
    *,
    gas_column: ArrayLike = 2.3,
    source_term: Given = None,
) -> Array:
    """The interstellar flux of secondaries, which cosmic rays make in the gas disc.

    They cool by the mean losses in `b_field`, also where the model has `DiscreteCompton`.

    Args:
        model: gives the diffusion coefficient outside the slow zone, the losses and the `Slab`.
        energy: GeV, of any shape; from 5 GeV up with the bundled source term.
        species: "positrons" or "electrons".
        gas_column: the surface density of the gas, helium included, in mg/cm².
        source_term: three arrays, or a table with the columns energy (GeV), positrons and electrons
            (per GeV, second and hydrogen atom). It is zero above its last energy.

    Returns:
        GeV⁻¹ m⁻² s⁻¹ sr⁻¹, with the shape of `energy`.

    Example:
        >>> in_slab = jp.preset("geminga").replace(galaxy=jp.Slab())
        >>> print(f"{jp.secondary_flux(in_slab, 100.0):.3g}")
        4.01e-06
    """
    model = checks.checked_source(model)
    require_name("species", species, SPECIES)
    require_solvable(model, SECONDARIES)
    energy, table = checks.checked_array("energy", energy, ENERGY), source_table(source_term)
    if not is_traced(energy) and np.any(energy < table[0, 0]):
        raise InputError(
            f"the source term starts at {table[0, 0]:g} GeV, so there is no flux at "
            f"{np.min(energy):g} GeV; give a source_term that starts lower",
            about="energy",
        )
    gas_column = checks.checked_scalar("gas_column", gas_column, GAS_COLUMN)
    warn(*mean_loss_warnings(model))
    both = _secondary_flux(model, energy, gas_column, np.log(table))
    return both[..., SPECIES.index(species)]


def mean_loss_warnings(model: Model) -> list[Diagnostic]:
    wording = (
        "The secondaries cool by the mean losses. Their spectrum is smooth, so single scatterings "
        "would change it by only about 1%."
    )
    return [Diagnostic("mean-losses", wording, "losses")] if model.losses.is_discrete else []


def flux_from_gas(model: Model, energy: Array, gas_column: Number, log_table: Number) -> Array:
    """`secondary_flux` for checked arguments, with both species along a last axis.

    `log_table` is the logarithm of `source_table`, whose rates float32 cannot hold.
    """
    log_energies, log_sources = jnp.asarray(log_table)[0], jnp.asarray(log_table)[1:]
    flat = energy.ravel()
    # Rounding must not exclude the table's own first energy.
    is_covered = ENERGY.contains(flat) & (jnp.log(flat) >= log_energies[0] - 1e-6)
    exists = is_covered & (jnp.log(flat) < log_energies[-1] - 1e-5)
    log_energy = jnp.log(jnp.where(exists, flat, jnp.exp(log_energies[0])))[None]
    # The fourth power removes the kernel's singularity, and resolves a thin slab's quick escape.
    nodes, weights = (values[:, None] for values in gauss_rule(_SOURCE_NODES))
    span = log_energies[-1] - log_energy
    log_first = log_energy + span * np.append(nodes**4, [[0.0]], axis=0)  # today's is the last
    first = jnp.exp(log_first)
    loss, coefficient = model.loss_rate(first), model.diffusion.shells(model, first)[1][-1]
    # ∫ D dt, with the factor of nodes³ in the rule, so that it keeps its digits near 0.
    integrand = (4 * span * coefficient * first / loss)[:-1]
    kernel = model.galaxy.plane_kernel(product(running_integral(_SOURCE_NODES, 3), integrand))
    kernel *= 4 * nodes**3 * weights * span * first[:-1] / loss[-1:]
    unit = math.log(2 * FLUX_PER_DENSITY * SECONDS_PER_YEAR / (_MASS_PER_HYDROGEN * CM_PER_PC))
    log_rates = jax.vmap(partial(cubic_interpolation, log_first[:-1], log_energies))(log_sources)
    flux = gas_column * jnp.sum(jnp.exp(log_rates + unit) * kernel[None], axis=1)
    factor = checks.nan_unless(is_covered & GAS_COLUMN.contains(gas_column), model)
    return (jnp.where(exists[None], flux, 0.0) * factor[None]).T.reshape(*energy.shape, 2)


_secondary_flux = transformable()(flux_from_gas)


def disc_flux(
    model: Model,
    energy: ArrayLike,
    birth_rate: ArrayLike = 20.0,
    min_distance: ArrayLike = 1000.0,
    distribution: str = "lorimer",
    *,
    solver: Solver | None = None,
) -> Array:
    """The mean interstellar flux of positrons from distant pulsars, each with its own slow zone.

    Their flux of electrons is the same.

    Args:
        model: gives each pulsar's energy, efficiency, spectrum and slow zone, and the medium. Its
            distance, age, history and motion play no part.
        energy: GeV, of any shape.
        birth_rate: pulsars per kpc² and Myr at the Sun. With Lorimer's distribution, 20 is one in
            75 years in the Galaxy.
        min_distance: pc from Earth; nearer pulsars are left out.
        distribution: over the disc: "lorimer" (Lorimer et al. 2006) or "uniform".
        solver: as for `positron_flux`.

    Returns:
        GeV⁻¹ m⁻² s⁻¹ sr⁻¹, with the shape of `energy`.

    Example:
        >>> average = jp.Model(r_star=64.4, efficiency=0.02, galaxy=jp.Slab())
        >>> print(f"{jp.disc_flux(average, 100.0):.3g}")
        5.01e-06
    """
    model = checks.checked_source(model)
    require_name("distribution", distribution, DISTRIBUTIONS)
    energy = checks.checked_array("energy", energy, ENERGY)
    birth_rate = checks.checked_scalar("birth_rate", birth_rate, BIRTH_RATE)
    min_distance = checks.checked_scalar("min_distance", min_distance, MIN_DISTANCE)
    solver = select_solver(solver, model, energy, asked=[GALAXY])
    return _disc_flux(model, energy, birth_rate, min_distance, distribution, solver)


_SUN = 8.5e3  # pc from the Galactic centre
DISC_END = 6 * _SUN  # pc from the Sun
HARMONICS = 24  # of Lorimer's distribution, in the Galactic longitude l
_TABLE_STEP = 25.0  # pc
_NODES_PER_CELL = 5
_IMAGES_AT_ONCE = 3  # most are too far for any pairs, and are skipped
DISC_COST = 6  # of one energy, over that of a burst's flux


@cache
def _lorimer_table() -> np.ndarray:
    """Lorimer's distribution on circles around the Sun, as a series in cos ml."""
    radius = np.arange(0, DISC_END, _TABLE_STEP)[:, None] / _SUN
    nodes, weights = gauss_rule(8, 16)
    x = np.hypot(1 - radius * np.cos(np.pi * nodes), radius * np.sin(np.pi * nodes))
    order = np.arange(HARMONICS)[:, None]
    harmonics = np.where(order, 2, 1) * np.cos(np.pi * order * nodes) * weights
    return harmonics @ (x**1.9 * np.exp(-5 * (x - 1))).T


def lorimer_harmonics(radius: Array, order: Number = 0) -> Array:
    """One coefficient of that series at each `radius` (pc); the first is the circle's mean."""
    table = jnp.array(_lorimer_table(), radius.dtype)[order]
    position = jnp.minimum(radius / _TABLE_STEP, len(table) - 1.5)
    row = position.astype(jnp.int32)
    return table[row] + (position - row) * (table[row + 1] - table[row])


def _column(distribution: str, solver: Solver, inputs: tuple[Model, Array], energy: Array) -> Array:
    """The steady density, integrated over the disc: pairs per GeV and cm³, times pc² and yr."""
    model, min_distance = inputs
    profile = solver.steady_profile(model, energy)
    edges = jnp.maximum(jnp.pad(profile.edges, ((1, 0), (0, 0))), min_distance)[:, None]
    nodes, weights = (values[None, :, None] for values in gauss_rule(_NODES_PER_CELL))
    width = jnp.diff(edges, axis=0)
    radius = (edges[:-1] + width * nodes).reshape(-1, len(energy))
    areas = 2 * jnp.pi * radius * (width * weights).reshape(radius.shape)
    if distribution == "lorimer":
        areas *= lorimer_harmonics(radius)
    # The images share one rule, so that its error cancels between them as their terms do.
    heights, signs = model.galaxy.images_of_plane()

    def of_images(heights: Array, signs: Array) -> Array:
        distances = jnp.sqrt(radius[None] ** 2 + heights[:, None, None] ** 2)
        density = profile.at(distances.reshape(-1, len(energy))).reshape(distances.shape)
        return jnp.sum(signs[:, None, None] * areas[None] * density, axis=(0, 1))

    def if_reached(block: tuple[Array, Array]) -> Array:
        is_reached = max_in_batch(lax.stop_gradient(block[0][0] < jnp.max(profile.edges)))
        return lax.cond(is_reached, lambda: of_images(*block), lambda: jnp.zeros_like(energy))

    if len(heights) == 1:
        return of_images(heights, jnp.asarray(signs))
    blocks = heights.reshape(-1, _IMAGES_AT_ONCE), signs.reshape(-1, _IMAGES_AT_ONCE)
    return jnp.maximum(jnp.sum(lax.map(if_reached, blocks), axis=0), 0.0)


def flux_from_disc(
    model: Model,
    energy: Array,
    birth_rate: Number,
    min_distance: Number,
    distribution: str,
    solver: Solver,
) -> Array:
    """`disc_flux`, for arguments that are already checked."""
    if not energy.size:
        return jnp.zeros(energy.shape)
    safe, factor = checks.below_e_max(model, energy.ravel())
    cost = DISC_COST * solver.cost(model.replace_fields({"motion": AtRest()}), safe.size)
    column = partial(_column, distribution, solver)
    density = spectrum_in_blocks(column, (model, min_distance), safe, cost=cost)
    physical = BIRTH_RATE.contains(birth_rate) & MIN_DISTANCE.contains(min_distance)
    factor *= jnp.where(physical, FLUX_PER_DENSITY * 1e-12, jnp.nan)  # per kpc² and Myr
    return (factor * birth_rate * density).reshape(energy.shape)


_disc_flux = transformable("distribution", "solver")(flux_from_disc)
