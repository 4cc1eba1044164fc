"""What a catalogue reports of a halo: the template and the power law that fit it best.

The fits are by least squares over the sky, as in a measurement that the background dominates.
docs/catalogues.md gives the formulas.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxprop.errors import InputError
from jaxprop.model.injection import power_integral
from jaxprop.model.model import Model
from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.observables import checks
from jaxprop.observables.emission import INVERSE_COMPTON
from jaxprop.observables.halo import (
    APERTURE_RINGS,
    Halo,
    cone_rule,
    halo_cost,
    make_halo,
)
from jaxprop.observables.halo_pairs import solve_pairs
from jaxprop.observables.photons import checked_arguments
from jaxprop.parameters.declaration import ENERGY, Range, is_traced
from jaxprop.runtime.compilation import transformable
from jaxprop.runtime.spectra import in_blocks
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number

PSF = Range(0, 30, "degrees", closed=True)
EXPOSURE_INDEX = Range(-5, 5)
_BAND_NODES = 16
_NEWTON_STEPS = 6
# HAWC's profile (Abeysekara et al. 2017, Science 358, 911), and its field in degrees.
_HAWC_CORE, _HAWC_FIELD, _HAWC_RINGS = 0.06, 10.0, 48


def _relative(values: Array, axis: int | None = None) -> tuple[Array, Array]:
    """`values` over their largest, and that constant; so a quotient's derivative fits float32."""
    size = lax.stop_gradient(jnp.max(values, axis=axis, keepdims=axis is not None))
    is_dark = size < 1e-35
    return jnp.where(is_dark, 1.0, values / jnp.where(is_dark, 1.0, size)), size * ~is_dark


def _falling_root(function: Callable[[Array], Array], start: Array, longest: float) -> Array:
    """Where `function` falls through 0, by Newton's method; NaN if that does not converge."""

    def newton(x: Array, _: None) -> tuple[Array, Array]:
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        step = jnp.clip(value / jnp.maximum(-slope, 1e-6), -longest, longest)
        return x + step, step

    root, steps = lax.scan(newton, start, length=_NEWTON_STEPS)
    return root + jnp.where(jnp.abs(steps[-1]) < 1e-3 * longest, 0.0, jnp.nan)


def count_slope(mean: Number) -> Number:
    """To 5%, the k for which counts exp(k x) from x = 0 to 1 have this mean x."""
    y = 2 * mean - 1
    return 2 * y * (3 - y**2) / (1 - y**2)  # the Padé form of the inverse Langevin function


class Band(NamedTuple):
    """The energies (GeV) over which a power law is fitted to counts; the exposure is ∝ E^α."""

    low: Number
    high: Number
    pivot: Number
    exposure_index: Number  # α

    def rule(self, e_max: Number) -> tuple[Array, Array]:
        """Energies, and the counts that a unit flux gives at each, up to a factor."""
        nodes, weights = gauss_rule(_BAND_NODES)
        # No photon lies above e_max, and an open band has most of its counts near its start.
        span = jnp.log(jnp.clip(e_max, 1.01 * self.low, self.high) / self.low)
        rise = span * nodes * (1 + nodes) / 2
        exposure = jnp.exp((self.exposure_index + 1) * (rise - jnp.log(self.pivot / self.low)))
        return self.low * jnp.exp(rise), exposure * span * (nodes + 0.5) * weights

    def power_law(self, energy: Array, counts: Array) -> tuple[Array, Array]:
        """The flux at the pivot and the photon index, for the `counts` at the energies of `rule`.

        Poisson's likelihood is highest for the power law with the same total and mean ln E.
        """
        counts, size = _relative(counts)
        span, total = jnp.log(self.high / self.low), jnp.sum(counts)
        mean = jnp.sum(counts * jnp.log(energy / self.low)) / (span * total)

        def log_total(k: Array) -> Array:
            """Of counts exp(k x) from x = 0 to 1."""
            return jnp.where(k > 0, k, 0.0) + jnp.log(power_integral(jnp.where(k > 0, -k, k), 1.0))

        k = _falling_root(lambda k: mean - jax.grad(log_total)(k), count_slope(mean), longest=10.0)
        at_pivot = k * jnp.log(self.pivot / self.low) / span
        flux = size * total / span * jnp.exp(at_pivot - log_total(k))
        return flux, self.exposure_index + 1 - k / span + jnp.where(size > 0, 0.0, jnp.nan)


def _overlap(theta: Array, sigma: Number, psf: Number) -> Array:
    """The least-squares flux of a Gaussian, from a unit source at each angle; all in radians."""
    variance = sigma**2 + 2 * psf**2
    return 2 * (sigma**2 + psf**2) / variance * jnp.exp(-(theta**2) / (2 * variance))


def gaussian_flux(halo: Halo, sigma: Number, psf: Number) -> Array:
    """That of a Gaussian at each of the halo's energies; σ = 0 is a point. Angles in degrees."""
    theta, area = cone_rule(math.pi)
    return product(halo.brightness(theta), area * _overlap(theta, *map(jnp.radians, (sigma, psf))))


def fitted_sigma(halo: Halo, exposure: Array, psf: Number) -> Array:
    """In degrees, for the counts that this `exposure` at each of the halo's energies gives."""
    (theta, area), psf = cone_rule(math.pi), jnp.radians(psf)
    brightness, size = _relative(product(exposure, halo.brightness(theta)))
    # A dark halo gets some profile, so that its flux is 0 and not NaN.
    counts = area * jnp.where(size == 0, jnp.exp(-10 * theta), brightness)

    def significance(sigma: Array) -> Array:
        return jnp.sum(counts * _overlap(theta, sigma, psf)) / jnp.hypot(sigma, psf)

    def excess_width(log_sigma: Array) -> Array:
        """0 where `significance` is highest. Unlike that, it is steep for σ far below the PSF."""
        sigma = jnp.exp(log_sigma)
        seen, _ = _relative(counts * _overlap(theta, sigma, psf))
        mean_square = jnp.sum(seen * (theta / sigma) ** 2) / jnp.sum(seen)
        return jnp.log(mean_square * (sigma**2 + psf**2) / (sigma**2 + 2 * psf**2))

    trials = jnp.radians(np.geomspace(2e-3, 150, 48))
    start = jnp.log(trials[jnp.argmax(jax.vmap(significance)(trials))])
    return jnp.degrees(jnp.exp(_falling_root(excess_width, start, longest=2.0)))


class HawcFit(NamedTuple):
    """HAWC's template, fitted at each of a halo's energies."""

    flux: Array  # of the whole template
    angle: Array  # θ_d, degrees


def _hawc_shape(x: Number) -> Array:
    return jnp.exp(-(x**2)) / (x + _HAWC_CORE)


def hawc_fit(halo: Halo) -> HawcFit:
    nodes, weights = gauss_rule(_HAWC_RINGS)
    # The areas are over 2π, on a flat sky and in square degrees.
    theta, area = _HAWC_FIELD * nodes**2, 2 * _HAWC_FIELD**2 * nodes**3 * weights
    x = 6 * nodes**2
    whole = jnp.sum(_hawc_shape(x) * x * 12 * nodes * weights)
    profiles, size = _relative(halo.brightness(jnp.radians(theta)), axis=1)

    def fit(profile: Array) -> tuple[Array, Array]:
        def overlaps(log_angle: Array) -> tuple[Array, Array]:
            shape = _hawc_shape(theta * jnp.exp(-log_angle))
            return jnp.sum(area * shape * profile), jnp.sum(area * shape**2)

        def match(log_angle: Array) -> Array:
            shared, own = overlaps(log_angle)
            return jnp.log(shared**2 / own)

        trials = jnp.log(np.geomspace(0.05, 1000, 50))
        log_angle = _falling_root(jax.grad(match), trials[jnp.argmax(jax.vmap(match)(trials))], 0.5)
        return jnp.divide(*overlaps(log_angle)), jnp.exp(log_angle)

    # A dark halo gets the template's own profile, so that its flux is 0 and not NaN.
    height, angle = jax.vmap(fit)(jnp.where(size == 0, _hawc_shape(theta), profiles))
    flux = size[:, 0] * height * 2 * math.pi * whole * jnp.radians(angle) ** 2
    return HawcFit(flux, angle + jnp.where(size[:, 0] > 0, 0.0, jnp.nan))


def diffusion_angle(
    model: Model, photon_energy: ArrayLike, *, solver: Solver | None = None
) -> Array:
    """HAWC's diffusion angle θ_d.

    It is the least-squares fit of exp(−θ²/θ_d²) / (θ + 0.06 θ_d) to the surface brightness within
    10°, with equal weight for equal sky area, as in a background-dominated measurement.

    Args:
        model: a `Model`.
        photon_energy: GeV, of any shape.
        solver: as for `positron_flux`.

    Returns:
        Degrees, with the shape of `photon_energy`; NaN where there is no halo, or no best fit.
    """
    return _diffusion_angle(*checked_arguments(INVERSE_COMPTON, model, photon_energy, solver))


@transformable("solver")
def _diffusion_angle(model: Model, energy: Array, solver: Solver) -> Array:
    def of_model(model: Model, energy: Array) -> Array:
        pairs = solve_pairs(model, solver, INVERSE_COMPTON.min_pair_energy(energy))
        halo = make_halo(model, pairs, energy, process=INVERSE_COMPTON, solver=solver)
        return hawc_fit(halo).angle

    cost = halo_cost(model, solver, energy.size, _HAWC_RINGS)
    return in_blocks(of_model, model, energy.ravel(), cost=cost).reshape(energy.shape)


class GaussianFit(NamedTuple):
    """What `gaussian_fit` returns.

    Attributes:
        flux: at the pivot, GeV⁻¹ cm⁻² s⁻¹.
        index: the photon index.
        sigma: the Gaussian's width without the PSF, degrees. It holds 39% of the flux.
    """

    flux: Array
    index: Array  # type: ignore[assignment]
    sigma: Array


def gaussian_fit(
    model: Model,
    band: ArrayLike,
    pivot: ArrayLike,
    psf: ArrayLike,
    exposure_index: ArrayLike = 0.0,
    *,
    solver: Solver | None = None,
) -> GaussianFit:
    """What a catalogue would report of a halo: the Gaussian with a power law that fits its counts.

    The Gaussian is round, and centred on today's pulsar.

    Args:
        model: a `Model`.
        band: the lowest and highest photon energy, GeV.
        pivot: the energy at which the flux is given, GeV.
        psf: the σ of the instrument's Gaussian point-spread function, degrees.
        exposure_index: α, for an exposure that grows as E^α across the band.
        solver: as for `positron_flux`.

    Returns:
        A named tuple of scalars: the `flux` in GeV⁻¹ cm⁻² s⁻¹, the photon `index`, and `sigma` in
        degrees. With no photons in the band, they are 0, NaN and NaN.

    Example:
        >>> halo = jp.preset("geminga").replace(history=jp.SpinDown())
        >>> found = jp.gaussian_fit(halo, (2.5e4, 1e6), 5e4, psf=0.3, exposure_index=1.25)
        >>> print(f"{found.flux:.2g}, {found.index:.2f}, {found.sigma:.2f}")
        1.3e-18, 3.14, 1.38
    """
    ends = checks.checked_array("band", band, ENERGY)
    if np.shape(ends) != (2,) or not (is_traced(ends) or ends[0] < ends[1]):
        raise InputError("band must be two rising energies, in GeV", about="band")
    model, _, solver = checked_arguments(INVERSE_COMPTON, model, ends[:1], solver)
    pivot = checks.checked_scalar("pivot", pivot, ENERGY)
    exposure_index = checks.checked_scalar("exposure_index", exposure_index, EXPOSURE_INDEX)
    psf = checks.checked_scalar("psf", psf, PSF)
    values = _gaussian_fit(model, Band(ends[0], ends[1], pivot, exposure_index), psf, solver)
    checks.warn_if_unresolved(model, values[:1])
    return GaussianFit(*values)


@transformable("solver")
def _gaussian_fit(model: Model, band: Band, psf: Array, solver: Solver) -> Array:
    def of_model(model: Model, band: Band, psf: Array) -> Array:
        energy, exposure = band.rule(model.e_max)
        pairs = solve_pairs(model, solver, band.low)
        halo = make_halo(model, pairs, energy, process=INVERSE_COMPTON, solver=solver)
        sigma = fitted_sigma(halo, exposure, psf)
        flux, index = band.power_law(energy, exposure * gaussian_flux(halo, sigma, psf))
        physical = PSF.contains(psf) & (band.low < band.high) & ENERGY.contains(band.pivot)
        values = jnp.stack([flux, index, sigma + jnp.where(jnp.isnan(index), jnp.nan, 0.0)])
        return values * jnp.where(physical, 1.0, jnp.nan)

    cost = halo_cost(model, solver, _BAND_NODES, APERTURE_RINGS)
    return in_blocks(of_model, model, band, psf, cost=cost)
