"""Parallel tempering on the unit cube, with the steps of differential evolution.

A step is a multiple of the difference of two earlier points of that temperature (ter Braak & Vrugt
2008, Stat. Comput. 18, 435). It needs no gradient and no tuning, and no wall makes it diverge.
Half of the coldest rung's moves are instead drawn from a fit to its earlier points.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.numerics.gaussians import Gaussians
from jaxprop.typing import Number

SNAPSHOTS = 64  # of one walk
_MAX_RUNGS = 16
_SHORTEST = 0.01  # of a difference
_DRAWN_AT_ONCE = 8  # steps' random numbers; an even number

# At a point of the unit cube: the logarithms of the likelihood and of the prior.
Density = Callable[[Array], tuple[Array, Array]]


class Ladder(NamedTuple):
    """The temperatures, coldest first, with what each one's steps are made of."""

    powers: Number  # (rungs,): of the likelihood, from 1 down
    archive: Number  # (points, rungs, parameters)
    coldest: Gaussians  # fitted to that rung's archive

    @classmethod
    def of(cls, powers: np.ndarray, archive: np.ndarray, rng: np.random.Generator) -> "Ladder":
        return cls(powers, archive, Gaussians.fitted(archive[:, 0], rng))

    @classmethod
    def starting(cls, points: np.ndarray, rise: float, rng: np.random.Generator) -> "Ladder":
        """Up to the temperature at which a typical `rise` of χ² is no obstacle."""
        dimensions = points.shape[1]
        ratio = 1 + 3.6 / math.sqrt(dimensions)  # a quarter of a Gaussian's swaps are accepted
        rungs = np.clip(2 + math.log(max(rise / dimensions, 1.0), ratio) // 1, 4, _MAX_RUNGS)
        archive = np.repeat(points[:, None], int(rungs), axis=1)
        return cls.of(ratio ** -np.arange(rungs), archive, rng)


class Walkers(NamedTuple):
    """One on each rung."""

    unit: Number  # (rungs, parameters)
    log_likelihood: Number
    log_prior: Number

    def where(self, condition: Array, other: "Walkers") -> "Walkers":
        pairs = zip(self, other, strict=True)
        return Walkers(*(jnp.where(condition, a.T, b.T).T for a, b in pairs))


def _steps(ladder: Ladder, key: Array) -> Array:
    """For `_DRAWN_AT_ONCE` moves of every rung. A step is as likely as its opposite."""
    (size, rungs, _), keys = ladder.archive.shape, jax.random.split(key, 3)
    first, second = jax.random.randint(keys[0], (2, _DRAWN_AT_ONCE, rungs), 0, size)
    difference = ladder.archive[first, np.arange(rungs)] - ladder.archive[second, np.arange(rungs)]
    length, share = jax.random.uniform(keys[1], (2, _DRAWN_AT_ONCE, rungs, 1))
    # A whole difference leaps between valleys. Moving few parameters crosses a plateau sooner.
    moves = jax.random.uniform(keys[2], difference.shape) < 0.1 + 1.3 * share
    return difference * moves * jnp.minimum(_SHORTEST ** (1.1 * length - 0.1), 1.0)


def walk(density: Density, ladder: Ladder, unit: Array, key: Array, rounds: Number) -> Walkers:
    """`SNAPSHOTS` states along a new first axis, evenly spread over `rounds` × 8 moves.

    Moves and swaps come in an order that reads the same backwards, so the whole walk obeys detailed
    balance. Delayed acceptance relies on that.
    """
    rung = np.arange(len(ladder.powers))

    def at(unit: Array) -> Walkers:
        found = (jnp.nan_to_num(each, nan=-jnp.inf) for each in jax.vmap(density)(unit))
        return Walkers(unit, *found)

    def swapped(walkers: Walkers, parity: Number, thresholds: Array) -> Walkers:
        partner = jnp.clip(rung + 1 - 2 * ((rung + parity) % 2), 0, rung[-1])
        others = Walkers(*(each[partner] for each in walkers))
        rise = walkers.log_likelihood - others.log_likelihood
        rise *= ladder.powers - ladder.powers[partner]
        return others.where(rise < thresholds[jnp.minimum(rung, partner)], walkers)

    def advance(walkers: Walkers, drawn: tuple) -> tuple[Walkers, None]:
        step, thresholds, parity, fresh, wants_fresh = drawn
        is_fresh = wants_fresh & (rung == 0)
        # Faces that reflect would break the steps' symmetry; joined ones keep it.
        trial = at(jnp.where(is_fresh[:, None], fresh, (walkers.unit + step) % 1))
        old, new = jax.vmap(ladder.coldest.log_density)(jnp.stack([walkers.unit[0], fresh]))
        rise = ladder.powers * (walkers.log_likelihood - trial.log_likelihood)
        rise += walkers.log_prior - trial.log_prior + jnp.where(is_fresh, new - old, 0)
        moved = trial.where(rise < thresholds[0], walkers)
        return swapped(moved, parity, thresholds[1]), None

    def one_round(_: Array, state: tuple[Walkers, Array]) -> tuple[Walkers, Array]:
        key, of_steps, of_tests, of_fresh = jax.random.split(state[1], 4)
        thresholds = jax.random.exponential(of_tests, (_DRAWN_AT_ONCE, 2, len(rung)))
        uniform = jax.random.uniform(of_fresh, (_DRAWN_AT_ONCE, unit.shape[1] + 2))
        fresh = jax.vmap(ladder.coldest.draw)(uniform[:, 1:]), uniform[:, 0] < 0.5
        drawn = _steps(ladder, of_steps), thresholds, (np.arange(_DRAWN_AT_ONCE) + 1) % 2, *fresh
        return lax.scan(advance, state[0], drawn)[0], key

    def snapshot(state: tuple[Walkers, Array], count: Array) -> tuple[tuple, Walkers]:
        state = lax.fori_loop(0, count, one_round, state)
        return state, state[0]

    key, of_first = jax.random.split(key)
    first = swapped(at(unit), 0, jax.random.exponential(of_first, rung.shape))
    counts = jnp.diff(jnp.arange(SNAPSHOTS + 1) * rounds // SNAPSHOTS)
    return lax.scan(snapshot, (first, key), counts)[1]
