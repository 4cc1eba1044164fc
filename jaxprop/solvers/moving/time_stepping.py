"""The scans over time for a moving pulsar: in a comoving zone, and in a zone at its birthplace.

In the frame of a comoving zone, the advection term v ∂N/∂z couples each ℓ to ℓ ± 1, so even modes
only to odd ones. Block Gauss–Seidel sweeps solve the two sets in turn, each by tridiagonal solves.
Around the birthplace the medium is at rest and spherical, so the multipoles are independent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.numerics.linalg import product
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.runtime.blocks import max_in_batch
from jaxprop.solvers.moving.elements import (
    Elements,
    basis_over_radius,
    mass_term,
    monopole_basis,
    step_solver,
    stiffness_term,
)
from jaxprop.solvers.moving.multipoles import coupling
from jaxprop.solvers.radial.time_stepping import blended_multistep, multistep

_PLAIN_SWEEPS = 2
_MAX_SWEEPS = 400
# The fraction of the initial guess's error that a step may leave in the worst Fourier mode.
_ERROR_REDUCTION = 0.01


class Parity(NamedTuple):
    """The modes of one parity."""

    elements: Elements
    gradient_matrix: Array  # (cells, own modes × entries, the other parity's)

    def z_gradient(self, other: Array) -> Array:
        """∂N/∂z as a load on these modes, from the state of the other parity."""
        cells, modes, entries, energies = other.shape
        stacked = other.reshape(cells, modes * entries, energies)
        return product(self.gradient_matrix, stacked).reshape(other.shape)


def split_by_parity(elements: Elements) -> tuple[Parity, Parity]:
    """The even and the odd modes.

    r [∂N/∂z]_ℓ = c_ℓ (u′ − ℓ u/r)_(ℓ−1) + c_(ℓ+1) (u′ + (ℓ+1) u/r)_(ℓ+1), with c the `coupling`.
    """
    x, weights = map(jnp.asarray, gauss_rule(2 * elements.degree))
    values, derivatives = jax.jvp(
        lambda x: monopole_basis(elements.degree, x), (x,), (jnp.ones_like(x),)
    )
    width_over_r = elements.cells.width / (elements.cells.inner + elements.cells.width * x)
    radial = product(values.T * weights, derivatives)
    angular = product(values.T * (weights * width_over_r), values)[:, None, None]
    cells, modes, entries, _ = elements.rotation.shape

    def parity(own: slice, other: slice) -> Parity:
        to, source = np.arange(modes)[own, None], np.arange(modes)[other]
        higher = np.maximum(to, source)
        strength = np.where(abs(to - source) == 1, coupling(higher), 0.0)
        blocks = radial + ((source - to) * higher)[..., None, None] * angular
        blocks = product(strength[..., None, None] * blocks, elements.rotation[:, None, other])
        blocks = product(elements.rotation[:, own, None].mT, blocks)
        size = modes // 2 * entries
        return Parity(elements.of_modes(own), blocks.swapaxes(2, 3).reshape(cells, size, size))

    even, odd = slice(0, None, 2), slice(1, None, 2)
    return parity(even, odd), parity(odd, even)


def _sweep_plan(d_dt: Array, drift: Array) -> tuple[Array, Array]:
    """How many sweeps each energy needs, as a real number, and their relaxation factor.

    A plain sweep multiplies the error of the worst Fourier mode by −(v dt)² / (4 D dt).
    Under-relaxed sweeps converge however large that is. The last two are plain, which conserves
    particles.
    """
    amplification = drift**2 / (4 * jnp.min(d_dt, axis=(0, 1)))
    relaxation = 2 / (1 + jnp.sqrt(1 + amplification))
    wanted = jnp.log(jnp.maximum(amplification**_PLAIN_SWEEPS / _ERROR_REDUCTION, 1.0))
    extra = wanted / -jnp.log(jnp.maximum(1 - relaxation, 1e-3))
    return _PLAIN_SWEEPS + extra, relaxation


class EvenOdd(NamedTuple):
    """A load or a state, and the guess at the odd modes that the sweeps start from."""

    even: Array
    odd: Array
    guess: Array


def implicit_step(
    evens: Parity, odds: Parity, d_dt: Array, drift: Array, load: EvenOdd, algorithm: str
) -> EvenOdd:
    """The state after a step. `d_dt` is D dt, (cells, 1, energies), and `drift` is v dt."""

    def balance(u: EvenOdd) -> EvenOdd:
        def of_parity(parity: Parity, own: Array, other: Array) -> Array:
            diffusion = mass_term(parity.elements, own) + stiffness_term(parity.elements, d_dt, own)
            return diffusion - drift * parity.z_gradient(other)

        return EvenOdd(of_parity(evens, u.even, u.odd), of_parity(odds, u.odd, u.even), u.guess)

    fixed = lax.stop_gradient((evens, odds, d_dt, drift))

    def swept(load: EvenOdd, transposed: bool) -> EvenOdd:
        evens, odds, d_dt, drift = fixed
        solve_even = step_solver(evens.elements, d_dt, algorithm)
        solve_odd = step_solver(odds.elements, d_dt, algorithm)
        sweeps, relaxation = _sweep_plan(d_dt, drift)
        start = load.guess
        if transposed:  # ∂/∂z is antisymmetric; with no guess, one more sweep is needed
            drift, sweeps, start = -drift, sweeps + 1, jnp.zeros_like(start)
        feasible = sweeps < _MAX_SWEEPS
        drift = jnp.where(feasible, drift, jnp.nan)
        count = jnp.ceil(jnp.max(jnp.where(feasible, sweeps, 1.0), initial=1.0)).astype(int)
        count = max_in_batch(count)

        def sweep(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            even, odd = state
            left = count - 1 - done
            factor = jnp.where((left < _PLAIN_SWEEPS) | (done == 0), 1.0, relaxation)
            even += factor * (solve_even(load.even + drift * evens.z_gradient(odd)) - even)
            # An energy joins in part as its own count is reached, so the result is continuous.
            factor = jnp.clip(sweeps - left, 0, 1) * jnp.where(
                left < _PLAIN_SWEEPS, 1.0, relaxation
            )
            odd += factor * (solve_odd(load.odd + drift * odds.z_gradient(even)) - odd)
            return even, odd

        even, odd = lax.fori_loop(0, count, sweep, (jnp.zeros_like(start), start))
        return EvenOdd(even, odd, load.guess)

    # Derivatives solve the same system, and need not follow the sweeps.
    return lax.custom_linear_solve(
        balance,
        load,
        solve=lambda _, load: swept(load, transposed=False),
        transpose_solve=lambda _, load: swept(load, transposed=True),
    )


# The range of (v dt)² / (D dt) in the slowest cell, over which the formula turns into BDF3.
_BLEND_FROM, _BLEND_TO = 2.0, 4.0


def integrate_comoving(
    elements: Elements, d_dt: Array, drift: Array, injection: Array, algorithm: str
) -> Array:
    """Today's state, from a source at the centre.

    `d_dt` is D dt in pc², shape (steps, cells, energies). `drift` is v dt in pc, and
    `injection` is in particles per steradian; both are (steps, energies).
    """
    advection_ratio = jnp.max(drift**2 / jnp.min(d_dt, axis=1), axis=0)
    weight = jnp.clip((advection_ratio - _BLEND_FROM) / (_BLEND_TO - _BLEND_FROM), 0, 1)
    formula = blended_multistep(len(d_dt), lax.stop_gradient(weight))
    evens, odds = split_by_parity(elements)
    # The source sets u = injection / (D dt) at the centre. `cusp` is that part of the state.
    line = jnp.concatenate([jnp.array([1.0, 0.0]), elements.inner[0, 0, :, 0]])
    cusp = evens.elements.empty_state(1).at[0, 0, :, 0].set(line)
    cusp_mass, cusp_gradient = mass_term(evens.elements, cusp), odds.z_gradient(cusp)
    cusp_stiffness = stiffness_term(evens.elements, jnp.ones((1, 1, 1)), cusp)

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        even_memory, odd_memory, last_change, _, _ = carry
        d_dt, drift, injection = inputs
        centre = injection / d_dt[0]
        on_even = mass_term(evens.elements, formula.predict(even_memory))
        on_even -= centre * cusp_mass + injection * cusp_stiffness
        prediction = formula.predict(odd_memory)
        on_odd = mass_term(odds.elements, prediction) + (centre * drift) * cusp_gradient
        load = EvenOdd(on_even, on_odd, guess=prediction + last_change)
        even, odd, _ = implicit_step(evens, odds, d_dt[:, None], drift, load, algorithm)
        even += centre * cusp
        memories = formula.remember(even_memory, even), formula.remember(odd_memory, odd)
        return (*memories, odd - prediction, even, odd), None

    empty = evens.elements.empty_state(drift.shape[1])
    memory = formula.empty_memory(empty)
    inputs = tuple(value / formula.leading for value in (d_dt, drift, injection))
    (*_, even, odd), _ = lax.scan(advance, (memory, memory, empty, empty, empty), inputs)
    return jnp.stack([even, odd], axis=2).reshape(*elements.rotation.shape[:-1], -1)


# A source that crosses a jump of D puts a kink into the sum over steps. So each step's source is
# spread along the path by the kernel of cubic interpolation, sampled three times a step.
_OFFSETS = np.array([-5, -4, -2, -1, 0, 1, 2, 4, 5]) / 3
_KERNEL = np.array([-4, -5, 30, 60, 81, 60, 30, -5, -4]) / 243


def _path_loads(elements: Elements, position: Array, drift: Array) -> tuple[Array, Array]:
    """Per step, one particle's load in `monopole_basis`, and its nearness to the centre, 0 to 1.

    The shapes are (steps, cells, entries, energies) and (steps, energies).
    """
    step = np.arange(len(position))[:, None]
    room = np.minimum(np.minimum(step, step[::-1]) / 3, 1)  # the kernel stays within the path
    samples = jnp.maximum(position + _OFFSETS[:, None, None] * (room * drift), 0.0)
    cell, loads = basis_over_radius(elements, samples)
    is_in = cell[:, :, None, None] == np.arange(len(elements.rotation))[:, None, None]
    loads = jnp.swapaxes(loads.at[..., 0].multiply(cell > 0), -1, -2)[:, :, None]
    total = jnp.zeros(())
    for weight, chosen, load in zip(_KERNEL.tolist(), is_in, loads, strict=True):
        total += jnp.where(chosen, weight * load, 0.0)
    nearness = jnp.maximum(1 - samples / elements.cells.width[0, 0, 0], 0.0) ** 2
    return total, jnp.sum(_KERNEL[:, None, None] * nearness, axis=0)


def integrate_birthplace(
    elements: Elements, d_dt: Array, position: Array, drift: Array, injection: Array, algorithm: str
) -> Array:
    """Today's state. `position` is the source's distance from its birthplace, in pc.

    The other arguments are as for `integrate_comoving`.
    """
    formula = multistep(len(d_dt))
    cells, modes, entries, _ = elements.rotation.shape
    on_axis = np.sqrt(2.0 * np.arange(modes) + 1)[:, None, None]  # Y_ℓ(1)
    to_modes = (on_axis * elements.rotation.mT).reshape(cells, modes * entries, entries)
    # A source at the centre gives ℓ = 0 alone. The cells' polynomials know that only roughly.
    at_centre = basis_over_radius(elements, jnp.zeros(()))[1].at[0].set(0.0)
    aliased = product(to_modes[0], at_centre).reshape(modes, entries, 1).at[0].set(0.0)
    aliased = elements.empty_state(1).at[0].set(aliased)

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        memory, _ = carry
        d_dt, plain_load, nearness = inputs
        source = product(to_modes, plain_load).reshape(memory[0].shape) - nearness * aliased
        load = mass_term(elements, formula.predict(memory)) + source
        state = step_solver(elements, d_dt[:, None], algorithm)(load)
        return (formula.remember(memory, state), state), None

    loads, nearness = _path_loads(elements, position, drift)
    injection = injection / formula.leading
    inputs = (d_dt / formula.leading, loads * injection[:, None, None], nearness * injection)
    empty = elements.empty_state(drift.shape[1])
    (_, state), _ = lax.scan(advance, (formula.empty_memory(empty), empty), inputs)
    return state
