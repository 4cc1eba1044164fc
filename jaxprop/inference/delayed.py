"""Delayed acceptance: a sampler moves on an emulator, and one exact solve accepts or rejects that.

This is the surrogate transition method (Liu 2001, Monte Carlo Strategies in Scientific Computing).
A poor emulator slows the chains, but does not bias them.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxprop.analysis.likelihood import Likelihood
from jaxprop.inference.chains import Records, Sampler
from jaxprop.runtime.compilation import HostFunction
from jaxprop.typing import Number, PyTree


class Proposer(Sampler):
    """A sampler whose moves can be undone."""

    @abstractmethod
    def moves(self) -> Sequence[Callable[[PyTree], PyTree]]:
        """The parts of a transition. Each must obey detailed balance by itself."""

    @abstractmethod
    def place(self, state: PyTree) -> tuple[np.ndarray, float]:
        """The position in the unit cube, and the χ² that the moves took the data to have there."""

    @abstractmethod
    def undone(self, moved: PyTree, before: PyTree) -> PyTree:
        """`moved`, with its random key and its tuning, at the position of `before`."""

    def transition(self, state: PyTree) -> PyTree:
        for move in self.moves():
            state = move(state)
        return state


def exact_chi2(likelihood: Likelihood) -> HostFunction:
    """Of the data, at a position in the unit cube. It begins to compile at once."""

    def chi2(unit: Array) -> Array:
        return -2 * likelihood.log_likelihood(likelihood.values_at(likelihood.in_cube(unit)[0]))

    compiled = HostFunction(chi2, "moderate")
    compiled.prepare(np.zeros(len(likelihood.free)))
    return compiled


class _State(NamedTuple):
    own: PyTree  # the proposer's
    key: Number
    error: Number  # χ² here, less the emulator's; infinite before the first move
    acceptance: Number  # the probability, for the last move


class DelayedAcceptance(Sampler):
    """`proposer` moves on an emulator, and `exact` is what `exact_chi2` gives."""

    def __init__(self, proposer: Proposer, exact: Callable[[np.ndarray], Number]) -> None:
        self.proposer, self.exact = proposer, exact

    def first_states(self, chains: int, seed: int) -> list[_State]:
        keys = np.random.default_rng([seed, 2]).integers(2**63, size=chains)
        states = self.proposer.first_states(chains, seed)
        return [_State(own, key, np.inf, 0.0) for own, key in zip(states, keys, strict=True)]

    def transition(self, state: _State) -> _State:
        own, key, error, acceptance = state
        rng = np.random.default_rng(int(key))
        for move in self.proposer.moves():
            if (moved := move(own)) is own:
                continue
            unit, emulated = self.proposer.place(moved)
            new = float(self.exact(unit)) - emulated
            acceptance = np.exp(min((error - new) / 2, 0.0)) if np.isfinite(new) else 0.0
            if rng.random() < acceptance:
                own, error = moved, new
            else:
                own = self.proposer.undone(moved, own)
        return _State(own, rng.integers(2**63), error, acceptance)

    def record(self, state: _State) -> Records:
        more = {"emulator_error": state.error, "solver_acceptance": state.acceptance}
        return self.proposer.record(state.own) | {k: np.asarray(v) for k, v in more.items()}

    def units(self, records: Records) -> np.ndarray:
        return self.proposer.units(records)
