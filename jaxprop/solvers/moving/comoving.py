"""The scan over time for a zone that travels with the pulsar, in the frame of both."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprop.solvers.characteristics.multistep import steadied_multistep
from jaxprop.solvers.moving.elements import Elements, content, outflow
from jaxprop.solvers.moving.streaming import Halves, families, implicit_step

# The range of (v dt)² / (D dt) in the slowest cell, over which the formula turns into BDF3.
_STEADY_FROM, _STEADY_BY = 2.0, 4.0


def march_comoving(
    elements: Elements,
    spread: Array,
    drift: Array,
    injection: Array,
    algorithm: str,
) -> Array:
    """Today's state, from a source at the centre.

    `spread` is D dt in pc², shape (steps, cells, energies). `drift` is v dt in pc, and
    `injection` is in particles per steradian; both are (steps, energies).
    """
    outrun = jnp.max(drift**2 / jnp.min(spread, axis=1), axis=0)
    share = jnp.clip((outrun - _STEADY_FROM) / (_STEADY_BY - _STEADY_FROM), 0, 1)
    formula = steadied_multistep(len(spread), lax.stop_gradient(share))
    evens, odds = families(elements)
    # The source sets u = injection / (D dt) at the centre. `cusp` is that part of the state.
    line = jnp.concatenate([jnp.array([1.0, 0.0]), elements.inner[0, 0, :, 0]])
    cusp = evens.elements.empty_state(1).at[0, 0, :, 0].set(line)
    cusp_content, cusp_slope = content(evens.elements, cusp), odds.z_slope(cusp)
    cusp_outflow = outflow(evens.elements, jnp.ones((1, 1, 1)), cusp)

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        even_past, odd_past, last_change, _, _ = carry
        spread, drift, injection = inputs
        centre = injection / spread[0]
        on_even = content(evens.elements, formula.predict(even_past))
        on_even -= centre * cusp_content + injection * cusp_outflow
        prediction = formula.predict(odd_past)
        on_odd = content(odds.elements, prediction) + (centre * drift) * cusp_slope
        load = Halves(on_even, on_odd, guess=prediction + last_change)
        even, odd, _ = implicit_step(evens, odds, spread[:, None], drift, load, algorithm)
        even += centre * cusp
        pasts = formula.remember(even_past, even), formula.remember(odd_past, odd)
        return (*pasts, odd - prediction, even, odd), None

    empty = evens.elements.empty_state(drift.shape[1])
    past = formula.no_past(empty)
    inputs = tuple(value / formula.lead for value in (spread, drift, injection))
    (*_, even, odd), _ = lax.scan(advance, (past, past, empty, empty, empty), inputs)
    return jnp.stack([even, odd], axis=2).reshape(*elements.rotation.shape[:-1], -1)
