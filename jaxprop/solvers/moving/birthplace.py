"""The scan over time for a zone that stays at the birthplace, while the source moves out.

The medium is at rest and spherical, so the multipoles are independent.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.matrices import product
from jaxprop.solvers.characteristics.multistep import multistep
from jaxprop.solvers.moving.elements import (
    Elements,
    basis_over_radius,
    content,
    step_solver,
)

# A source that crosses a jump of D puts a kink into the sum over steps. So each step's source is
# spread along the path by the kernel of cubic interpolation, sampled three times a step.
_OFFSETS = np.array([-5, -4, -2, -1, 0, 1, 2, 4, 5]) / 3
_SHARES = np.array([-4, -5, 30, 60, 81, 60, 30, -5, -4]) / 243


def _path_loads(elements: Elements, position: Array, drift: Array) -> tuple[Array, Array]:
    """Per step, one particle's load in `plain_basis`, and its nearness to the centre from 0 to 1.

    The shapes are (steps, cells, entries, energies) and (steps, energies).
    """
    step = np.arange(len(position))[:, None]
    room = np.minimum(np.minimum(step, step[::-1]) / 3, 1)  # the spread stays within the path
    samples = jnp.maximum(position + _OFFSETS[:, None, None] * (room * drift), 0.0)
    cell, loads = basis_over_radius(elements, samples)
    is_in = cell[:, :, None, None] == np.arange(len(elements.rotation))[:, None, None]
    loads = jnp.swapaxes(loads.at[..., 0].multiply(cell > 0), -1, -2)[:, :, None]
    total = jnp.zeros(())
    for share, chosen, load in zip(_SHARES.tolist(), is_in, loads, strict=True):
        total += jnp.where(chosen, share * load, 0.0)
    nearness = jnp.maximum(1 - samples / elements.cells.width[0, 0, 0], 0.0) ** 2
    return total, jnp.sum(_SHARES[:, None, None] * nearness, axis=0)


def march_birthplace(
    elements: Elements,
    spread: Array,
    position: Array,
    drift: Array,
    injection: Array,
    algorithm: str,
) -> Array:
    """Today's state. `position` is the source's distance from its birthplace, in pc.

    The other arguments are as for `march_comoving`.
    """
    formula = multistep(len(spread))
    cells, modes, entries, _ = elements.rotation.shape
    on_axis = np.sqrt(2.0 * np.arange(modes) + 1)[:, None, None]  # Y_ℓ(1)
    to_modes = (on_axis * elements.rotation.mT).reshape(cells, modes * entries, entries)
    # A source at the centre gives ℓ = 0 alone. The cells' polynomials know that only roughly.
    at_centre = basis_over_radius(elements, jnp.zeros(()))[1].at[0].set(0.0)
    spurious = product(to_modes[0], at_centre).reshape(modes, entries, 1).at[0].set(0.0)
    spurious = elements.empty_state(1).at[0].set(spurious)

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        past, _ = carry
        spread, plain_load, nearness = inputs
        source = product(to_modes, plain_load).reshape(past[0].shape) - nearness * spurious
        load = content(elements, formula.predict(past)) + source
        state = step_solver(elements, spread[:, None], algorithm)(load)
        return (formula.remember(past, state), state), None

    loads, nearness = _path_loads(elements, position, drift)
    injection = injection / formula.lead
    inputs = (spread / formula.lead, loads * injection[:, None, None], nearness * injection)
    empty = elements.empty_state(drift.shape[1])
    (_, state), _ = lax.scan(advance, (formula.no_past(empty), empty), inputs)
    return state
