"""What a sampler must offer, and the running, storing and resuming of its chains."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxprop.inference.checkpoints import ChainStore
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.typing import PyTree

Records = dict[str, np.ndarray]


class Sampler(ABC):
    """A Markov chain whose state is a pytree of arrays, with its random key among them."""

    @abstractmethod
    def first_states(self, chains: int, seed: int) -> list[PyTree]: ...

    @abstractmethod
    def transition(self, state: PyTree) -> PyTree:
        """The next state. Chains call it from their threads."""

    @abstractmethod
    def record(self, state: PyTree) -> Records:
        """The coordinates "z", "diverging", and any other statistics, by ArviZ's names."""

    @abstractmethod
    def units(self, records: Records) -> np.ndarray:
        """The positions in the unit cube, for records with one leading axis."""


class _Chain:
    """The sampler's state, and a record of every transition so far."""

    def __init__(self, name: str, sampler: Sampler, first_state: PyTree, store: ChainStore) -> None:
        self.name, self.sampler, self.store = name, sampler, store
        # Weakly typed leaves would compile the transition a second time.
        self.state = jax.tree.map(np.asarray, first_state)
        self.records: dict[str, list[np.ndarray]] = {key: [] for key in sampler.record(self.state)}
        stored = store.read(name)
        if stored is not None:
            records, leaves = stored[: len(self.records)], stored[len(self.records) :]
            self.records = {key: list(r) for key, r in zip(self.records, records, strict=True)}
            self.state = jax.tree.unflatten(jax.tree.structure(self.state), leaves)

    def __len__(self) -> int:
        return len(self.records["z"])

    def run(self, length: int, tick: Callable[[], None]) -> None:
        while len(self) < length:
            self.state = self.sampler.transition(self.state)
            for key, value in self.sampler.record(self.state).items():
                self.records[key].append(value)
            if len(self) == length or self.store.is_due(self.name):
                arrays = [*self.records.values(), *jax.tree.leaves(self.state)]
                self.store.write(self.name, [np.asarray(array) for array in arrays])
            tick()


def run_chains(
    sampler: Sampler,
    store: ChainStore,
    shown: bool,
    *,
    chains: int,
    draws: int,
    warmup: int,
    seed: int,
) -> tuple[np.ndarray, Records]:
    """The positions in the unit cube, and each statistic; with shapes (chains, draws, ...)."""
    states = enumerate(sampler.first_states(chains, seed))
    running = [_Chain(f"chain-{i}", sampler, state, store) for i, state in states]
    total, done = chains * (warmup + draws), sum(map(len, running))
    with progress_bar("Sampling", "draws", shown, total=total, done=done) as progress:
        run_in_threads([partial(chain.run, warmup + draws) for chain in running], progress)
    kept = {key: np.array([c.records[key][warmup:] for c in running]) for key in running[0].records}
    units = sampler.units({key: np.concatenate(values) for key, values in kept.items()})
    del kept["z"]
    return np.asarray(units, float).reshape(chains, draws, -1), kept
