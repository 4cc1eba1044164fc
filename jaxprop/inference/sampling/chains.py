"""Runs Markov chains side by side, and stores them as they go."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxprop.inference.sampling.checkpoints import ChainStore
from jaxprop.inference.threads import side_by_side
from jaxprop.progress import showing_progress

# What is kept of each transition: ArviZ's name, and the field of NumPyro's state.
_RECORDED = {
    "z": "z",
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "num_steps",
    "acceptance_rate": "accept_prob",
}


class _Chain:
    """The sampler's state, random key included, and a record of every transition so far."""

    def __init__(self, name: str, first_state: Any, store: ChainStore) -> None:
        self.name, self.store = name, store
        # Weakly typed leaves would compile the transition a second time.
        self.state = jax.tree.map(np.asarray, first_state)
        self.records: dict[str, list[np.ndarray]] = {key: [] for key in _RECORDED}
        stored = store.read(name)
        if stored is not None:
            records, leaves = stored[: len(_RECORDED)], stored[len(_RECORDED) :]
            self.records = {key: list(r) for key, r in zip(_RECORDED, records, strict=True)}
            self.state = jax.tree.unflatten(jax.tree.structure(self.state), leaves)

    def __len__(self) -> int:
        return len(self.records["z"])

    def run(self, transition: Callable[[Any], Any], length: int, tick: Callable[[], None]) -> None:
        while len(self) < length:
            self.state = transition(self.state)
            for key, field in _RECORDED.items():
                self.records[key].append(np.asarray(getattr(self.state, field)))
            if len(self) == length or self.store.is_due(self.name):
                arrays = [*self.records.values(), *jax.tree.leaves(self.state)]
                self.store.write(self.name, [np.asarray(array) for array in arrays])
            tick()


def run_chains(
    transition: Callable[[Any], Any],
    first_states: list[Any],
    warmup: int,
    draws: int,
    store: ChainStore,
    shown: bool,
) -> dict[str, np.ndarray]:
    """The coordinates "z" and each statistic, with shape (chains, draws, ...)."""
    chains = [_Chain(f"chain-{i}", state, store) for i, state in enumerate(first_states)]
    total, done = len(chains) * (warmup + draws), sum(map(len, chains))
    with showing_progress("Sampling", "draws", shown=shown, total=total, done=done) as progress:
        side_by_side([partial(chain.run, transition, warmup + draws) for chain in chains], progress)
    return {key: np.array([chain.records[key][warmup:] for chain in chains]) for key in _RECORDED}
