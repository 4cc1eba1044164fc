"""The pairs from which every halo of a pulsar follows, solved at few energies.

Their number needs no solve, and holds all that is sharp in their spectrum. What is left, the
profile of one pair, changes slowly with the energy. So it is solved at some of the `pair_energies`,
and interpolated to the others.
"""

from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.numerics.linalg import product, take_along
from jaxprop.observables import emission
from jaxprop.observables.halo import MOVING_PAIRS_AT_ONCE, axial_grid, radial_nodes
from jaxprop.runtime.blocks import equal_blocks, max_in_batch
from jaxprop.solvers.panels import STENCIL
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number

_SOLVED_PER_PANEL, _AT_ONCE = 26, 20
_ROOT = 8  # a high root is as smooth as the logarithm, and stays finite where the profile ends


@cache
def _thinned(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Some of a panel's nodes, densest at its ends; and the matrix from those to all."""
    if size <= _SOLVED_PER_PANEL:
        return np.arange(size), np.eye(size)
    even = np.linspace(0, 1, _SOLVED_PER_PANEL)
    extra = (size - _SOLVED_PER_PANEL) * (even - np.sin(2 * np.pi * even) / (4 * np.pi))
    chosen = np.arange(_SOLVED_PER_PANEL) + np.round(extra).astype(int)
    matrix = np.zeros((size, len(chosen)))
    for node, weights in enumerate(matrix):
        first = np.clip(np.searchsorted(chosen, node) - STENCIL // 2, 0, len(chosen) - STENCIL)
        powers = np.vander(chosen[first : first + STENCIL] - node, increasing=True)
        weights[first : first + STENCIL] = np.linalg.inv(powers)[0]
    return chosen, matrix


def _from_lowest_up(
    solve: Callable[[Array], Array], energy: Array, lowest: Number, at_once: int, shape: tuple
) -> Array:
    """`solve(energy)` in blocks, with zeros for those that nothing above `lowest` depends on."""
    falling = jnp.argsort(-lax.stop_gradient(energy))
    wanted = STENCIL + jnp.sum(~(energy < lowest))  # an interpolation takes some below it too

    def if_wanted(ranks: Array) -> Array:
        return lax.cond(
            max_in_batch(ranks[0] < wanted),
            lambda: solve(take_along(energy, falling[ranks], 0)),
            partial(jnp.zeros, (len(ranks), *shape), energy.dtype),
        )

    solved = lax.map(if_wanted, equal_blocks(len(energy), at_once)).reshape(-1, *shape)
    return solved.at[jnp.argsort(falling)].get(unique_indices=True)


def _interpolated(solve: Callable[[Array], Array], model: Model, solver: Solver) -> Array:
    energy, panels = emission.pair_energies(model, solver), solver.pair_panels(model)
    sizes = [len(panel.energies()) for panel in panels]
    chosen, matrices = zip(*map(_thinned, sizes), strict=True)
    rows = np.concatenate([own + sum(sizes[:k]) for k, own in enumerate(chosen)])
    pick = np.eye(len(energy))[rows]  # a product, since a GPU sums a gather's gradient in any order
    (number,), density = solver.total_pairs(model, energy), solve(product(pick, energy))
    # In logarithms, since a derivative of their ratio can overflow float32.
    tiny = 1e3 * jnp.finfo(density.dtype).tiny
    log_number = jnp.log(jnp.maximum(number, tiny))[:, None]
    log_profile = jnp.log(jnp.maximum(density, tiny)) - product(pick, log_number)
    roots = jnp.where(density < tiny, 0.0, jnp.exp(log_profile / _ROOT))
    by_panel = jnp.split(roots, np.cumsum(list(map(len, chosen)))[:-1])
    roots = jnp.concatenate(list(map(product, matrices, by_panel)))
    return jnp.maximum(roots, 0.0) ** _ROOT * number[:, None]


def solve_pairs(model: Model, solver: Solver, lowest: Number = None) -> Array:
    """The density at `pair_energies`.

    Its shape is (energies, `radial_nodes`). For a moving pulsar it is (energies, 2, points of the
    `axial_grid`), with the error estimate second. If only the pairs above `lowest` (GeV) are
    wanted, the others may be 0.
    """
    radii, (along, across) = radial_nodes(model), axial_grid(model)

    def solve(energy: Array) -> Array:
        if not model.motion.is_moving:
            return solver.halo_density(model, energy, radii)
        return jnp.stack(solver.axial_density(model, energy, along.ravel(), across.ravel()), axis=1)

    if solver.traits.solves_all_energies:
        return solve(emission.pair_energies(model, solver))
    blocks = (
        (MOVING_PAIRS_AT_ONCE, (2, along.size))
        if model.motion.is_moving
        else (_AT_ONCE, radii.shape)
    )

    def of_wanted(energy: Array) -> Array:
        return solve(energy) if lowest is None else _from_lowest_up(solve, energy, lowest, *blocks)

    if model.motion.is_moving or not solver.allows_interpolation:
        return of_wanted(emission.pair_energies(model, solver))
    return _interpolated(of_wanted, model, solver)
