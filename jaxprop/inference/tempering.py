"""Parallel tempering on an emulator, which is trained where the walkers find the posterior."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from jaxprop.analysis.emulator import Emulator, solves_at
from jaxprop.analysis.likelihood import Likelihood
from jaxprop.inference.chains import Records
from jaxprop.inference.delayed import Proposer
from jaxprop.inference.ladder import SNAPSHOTS, Ladder, Walkers, walk
from jaxprop.inference.starts import quasi_random
from jaxprop.numerics.gaussians import Gaussians
from jaxprop.runtime.compilation import HostFunction, on_host
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.typing import Number

_LADDERS, _BATCHES = 32, 4  # that explore the emulator while it is trained
_FIRST_SOLVES, _SOLVES_PER_STAGE = 256, 128
_MIN_STAGES, _MAX_STAGES = 6, 14
_WARM = 0.02  # the lowest power of the likelihood at which the emulator is improved
_GOOD_ERROR = 0.5  # of χ², for nine in ten of the posterior's points
_MIN_ROUNDS, _MAX_ROUNDS = 8, 256  # of a chain's walk
_CORRELATION = 0.15  # of any parameter, across half of a chain's walk


class Training(NamedTuple):
    """All that the chains need, and that takes long to find."""

    ladder: Ladder
    units: Number  # (ladders, rungs, parameters): where the chains can start
    rounds: Number  # of one walk
    error: Number  # of χ², for nine in ten of the posterior's points
    emulator: Emulator

    def arrays(self) -> list[np.ndarray]:
        """For storing."""
        return list(map(np.asarray, jax.tree.leaves(self)))

    @classmethod
    def from_arrays(cls, arrays: Sequence[np.ndarray]) -> "Training":
        ladder = Ladder(arrays[0], arrays[1], Gaussians(*arrays[2:6]))
        units, rounds, error, *rest = arrays[6:]
        return cls(ladder, units, rounds, error, Emulator.from_arrays(rest))


class _State(NamedTuple):
    unit: Number  # (rungs, parameters); the first is the draw
    key: Number
    log_likelihood: Number  # the emulator's, at the draw


def _correlation(paths: np.ndarray) -> float:
    """The largest of any parameter, between successive rows of (times, ladders, parameters)."""
    ranks = paths.reshape(-1, paths.shape[-1]).argsort(axis=0).argsort(axis=0).reshape(paths.shape)
    # A parameter's tails can be slower than its bulk.
    centred = ranks - ranks.mean()
    both = np.concatenate([centred, np.abs(centred) - np.abs(centred).mean()], axis=-1)
    return float(np.max(np.mean(both[1:] * both[:-1], axis=(0, 1)) / both.var(axis=(0, 1))))


class Tempering(Proposer):
    """Set `training` before the chains run: to what `train` gives, now or in an earlier run."""

    training: Training

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

        def emulated_walk(emulator: Emulator, *arguments: Number) -> Walkers:
            def density(unit: Array) -> tuple[Array, Array]:
                return emulator.log_likelihood(likelihood, unit), likelihood.in_cube(unit)[1]

            return walk(density, *arguments)

        self._walk = HostFunction(emulated_walk, "moderate")
        self._walk_many = HostFunction(
            jax.vmap(emulated_walk, (None, None, 0, 0, None), 1), "moderate"
        )

    def _walked(self, training: Training, rng: np.random.Generator) -> tuple[Training, Walkers]:
        """After a walk of every ladder; and its snapshots, (times, ladders, rungs, ...)."""
        emulator, ladder = jax.device_put((training.emulator, training.ladder))

        def run(units: np.ndarray, keys: np.ndarray, _: object) -> Walkers:
            return on_host(self._walk_many(emulator, ladder, units, keys, training.rounds))

        keys = rng.integers(2**32, size=(_LADDERS, 2), dtype=np.uint32)
        batches = zip(np.split(training.units, _BATCHES), np.split(keys, _BATCHES), strict=True)
        found = run_in_threads([partial(run, *batch) for batch in batches])
        paths = Walkers(*(np.hstack(each) for each in zip(*found, strict=True)))
        ladder = Ladder.of(training.ladder.powers, np.concatenate(paths.unit), rng)
        return training._replace(ladder=ladder, units=paths.unit[-1]), paths

    def train(self, minima: Sequence[np.ndarray], seed: int, progress: tqdm) -> Training:
        """Solve all over the bounds; then, in stages, where the emulator puts the posterior."""
        likelihood, rng = self.likelihood, np.random.default_rng(seed)
        size, known = len(likelihood.free), likelihood.space.unit(np.array(minima))
        solves = solves_at(
            likelihood, np.vstack([known, quasi_random(_FIRST_SOLVES, size)]), progress
        )
        chi2 = np.array([each.chi2 for each in solves if each.chi2 < np.inf])
        rise = float(np.quantile(chi2, 0.1) - chi2.min())
        ladder = Ladder.starting(rng.random((SNAPSHOTS * _LADDERS, size)), rise, rng)
        units = ladder.archive[:_LADDERS].copy()
        units[::2, 0] = np.resize(known, (_LADDERS // 2, size))
        training = Training(ladder, units, SNAPSHOTS, np.inf, Emulator.of(likelihood, solves))

        for stage in range(1, _MAX_STAGES + 1):
            for _ in range(2):  # each walk improves the next one's steps
                training, paths = self._walked(training, rng)
            # Half of the points are of the posterior, and half surround it.
            half, warm = _SOLVES_PER_STAGE // 2, max(np.sum(ladder.powers > _WARM), 2)
            rungs = np.append(np.zeros(half, int), rng.integers(1, warm, half))
            chosen = rng.permutation(SNAPSHOTS * _LADDERS)[: len(rungs)], rungs
            solves += (new := solves_at(likelihood, np.concatenate(paths.unit)[chosen], progress))
            emulated = -2 * np.concatenate(paths.log_likelihood)[chosen]
            errors = np.abs([each.chi2 for each in new] - emulated)[:half]
            error = np.quantile(errors, 0.9, method="lower")
            training = training._replace(emulator=Emulator.of(likelihood, solves), error=error)
            progress.set_postfix_str(f"error of chi2 = {error:.2g}", refresh=False)
            if stage >= _MIN_STAGES and error < _GOOD_ERROR:
                break
        return self._with_rounds(training, rng, progress)

    def _with_rounds(
        self, training: Training, rng: np.random.Generator, progress: tqdm
    ) -> Training:
        """With a walk so long that its ends are nearly independent."""
        for _ in range(2):  # the best archive is that of long walks on the last emulator
            training, paths = self._walked(training._replace(rounds=4 * SNAPSHOTS), rng)
            progress.refresh()
        rounds, coldest = _MIN_ROUNDS, paths.unit[:, :, 0]  # its rows are 4 rounds apart
        while rounds < _MAX_ROUNDS and _correlation(coldest[:: rounds // 8]) > _CORRELATION:
            rounds *= 2
        return training._replace(rounds=rounds)

    def first_states(self, chains: int, seed: int) -> list[_State]:
        self._placed = jax.device_put((self.training.emulator, self.training.ladder))
        keys = np.random.default_rng([seed, 1]).integers(2**32, size=(chains, 2), dtype=np.uint32)
        units = np.resize(self.training.units, (chains, *self.training.units.shape[1:]))
        return [_State(unit, key, 0.0) for unit, key in zip(units, keys, strict=True)]

    def moves(self) -> list[Callable[[_State], _State]]:
        return [self._move]

    def _move(self, state: _State) -> _State:
        path = on_host(self._walk(*self._placed, state.unit, state.key, self.training.rounds))
        key = np.random.default_rng(state.key).integers(2**32, size=2, dtype=np.uint32)
        return _State(path.unit[-1], key, path.log_likelihood[-1, 0])

    def place(self, state: _State) -> tuple[np.ndarray, float]:
        return state.unit[0], -2 * state.log_likelihood

    def undone(self, moved: _State, before: _State) -> _State:
        return before._replace(key=moved.key)

    def record(self, state: _State) -> Records:
        return {"z": state.unit[0], "diverging": np.asarray(False)}

    def units(self, records: Records) -> np.ndarray:
        return records["z"]
