"""One implicit step of diffusion in a medium that streams past the pulsar.

The term v ∂N/∂z couples each ℓ to ℓ ± 1, so even modes only to odd ones. Sweeps solve the even
and the odd modes in turn, each by tridiagonal solves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.matrices import product
from jaxprop.quadrature import gauss_rule
from jaxprop.solvers.moving.elements import (
    Elements,
    content,
    outflow,
    plain_basis,
    step_solver,
)
from jaxprop.solvers.moving.multipoles import coupling

_PLAIN_SWEEPS = 2
_MOST_SWEEPS = 400
# The share of a guess's error that a step may leave in the worst wave.
_LEFT_OVER = 0.01


class Family(NamedTuple):
    """The modes of one parity."""

    elements: Elements
    slope_matrix: Array  # (cells, own modes × entries, the other family's)

    def z_slope(self, other: Array) -> Array:
        """∂N/∂z as a load on these modes, from the state of the other family."""
        cells, modes, entries, energies = other.shape
        stacked = other.reshape(cells, modes * entries, energies)
        return product(self.slope_matrix, stacked).reshape(other.shape)


def families(elements: Elements) -> tuple[Family, Family]:
    """The even and the odd modes.

    r [∂N/∂z]_ℓ = c_ℓ (u′ − ℓ u/r)_(ℓ−1) + c_(ℓ+1) (u′ + (ℓ+1) u/r)_(ℓ+1), with c the `coupling`.
    """
    x, weights = map(jnp.asarray, gauss_rule(2 * elements.degree))
    values, slopes = jax.jvp(lambda x: plain_basis(elements.degree, x), (x,), (jnp.ones_like(x),))
    curvature = elements.cells.width / (elements.cells.inner + elements.cells.width * x)
    radial = product(values.T * weights, slopes)
    turning = product(values.T * (weights * curvature), values)[:, None, None]
    cells, modes, entries, _ = elements.rotation.shape

    def family(own: slice, other: slice) -> Family:
        to, source = np.arange(modes)[own, None], np.arange(modes)[other]
        higher = np.maximum(to, source)
        strength = np.where(abs(to - source) == 1, coupling(higher), 0.0)
        blocks = radial + ((source - to) * higher)[..., None, None] * turning
        blocks = product(strength[..., None, None] * blocks, elements.rotation[:, None, other])
        blocks = product(elements.rotation[:, own, None].mT, blocks)
        size = modes // 2 * entries
        return Family(elements.of_modes(own), blocks.swapaxes(2, 3).reshape(cells, size, size))

    even, odd = slice(0, None, 2), slice(1, None, 2)
    return family(even, odd), family(odd, even)


def _sweep_plan(spread: Array, drift: Array) -> tuple[Array, Array]:
    """How many sweeps each energy needs, as a real number, and their relaxation factor.

    A plain sweep multiplies the error of the worst wave by −(v dt)² / (4 D dt). Under-relaxed
    sweeps converge however large that is. The last two are plain, which conserves particles.
    """
    gain = drift**2 / (4 * jnp.min(spread, axis=(0, 1)))
    relaxation = 2 / (1 + jnp.sqrt(1 + gain))
    wanted = jnp.log(jnp.maximum(gain**_PLAIN_SWEEPS / _LEFT_OVER, 1.0))
    extra = wanted / -jnp.log(jnp.maximum(1 - relaxation, 1e-3))
    return _PLAIN_SWEEPS + extra, relaxation


class Halves(NamedTuple):
    """A load or a state, and the guess at the odd modes that the sweeps start from."""

    even: Array
    odd: Array
    guess: Array


def implicit_step(
    evens: Family, odds: Family, spread: Array, drift: Array, load: Halves, algorithm: str
) -> Halves:
    """The state after a step. `spread` is D dt, (cells, 1, energies), and `drift` is v dt."""

    def balance(u: Halves) -> Halves:
        def of_family(family: Family, own: Array, other: Array) -> Array:
            diffusion = content(family.elements, own) + outflow(family.elements, spread, own)
            return diffusion - drift * family.z_slope(other)

        return Halves(of_family(evens, u.even, u.odd), of_family(odds, u.odd, u.even), u.guess)

    fixed = lax.stop_gradient((evens, odds, spread, drift))

    def swept(load: Halves, transposed: bool) -> Halves:
        evens, odds, spread, drift = fixed
        solve_even = step_solver(evens.elements, spread, algorithm)
        solve_odd = step_solver(odds.elements, spread, algorithm)
        sweeps, relaxation = _sweep_plan(spread, drift)
        start = load.guess
        if transposed:  # ∂/∂z is antisymmetric; with no guess, one more sweep is needed
            drift, sweeps, start = -drift, sweeps + 1, jnp.zeros_like(start)
        feasible = sweeps < _MOST_SWEEPS
        drift = jnp.where(feasible, drift, jnp.nan)
        count = jnp.ceil(jnp.max(jnp.where(feasible, sweeps, 1.0), initial=1.0)).astype(int)

        def sweep(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            even, odd = state
            left = count - 1 - done
            pace = jnp.where((left < _PLAIN_SWEEPS) | (done == 0), 1.0, relaxation)
            even += pace * (solve_even(load.even + drift * evens.z_slope(odd)) - even)
            # An energy joins in part as its own count is reached, so the result is continuous.
            pace = jnp.clip(sweeps - left, 0, 1) * jnp.where(left < _PLAIN_SWEEPS, 1.0, relaxation)
            odd += pace * (solve_odd(load.odd + drift * odds.z_slope(even)) - odd)
            return even, odd

        even, odd = lax.fori_loop(0, count, sweep, (jnp.zeros_like(start), start))
        return Halves(even, odd, load.guess)

    # Derivatives solve the same system, and need not follow the sweeps.
    return lax.custom_linear_solve(
        balance,
        load,
        solve=lambda _, load: swept(load, transposed=False),
        transpose_solve=lambda _, load: swept(load, transposed=True),
    )
