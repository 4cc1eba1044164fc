"""Sampling a slow model: a long walk on an emulator, which one exact solve then accepts or rejects.

This is the surrogate transition method (Liu 2001, Monte Carlo Strategies in Scientific Computing),
a form of delayed acceptance. A poor emulator slows the chains, but does not bias them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from jaxprop.analysis.emulator import Emulator, Solve
from jaxprop.analysis.likelihood import Likelihood
from jaxprop.inference.chains import Records, Sampler
from jaxprop.inference.starts import quasi_random
from jaxprop.inference.tempering import SNAPSHOTS, Ladder, Walkers, walk
from jaxprop.numerics.gaussians import Gaussians
from jaxprop.runtime.compilation import HostFunction, on_host
from jaxprop.runtime.parallel import run_in_threads
from jaxprop.typing import Number

_LADDERS = 32  # that explore the emulator while it is trained
_FIRST_SOLVES, _SOLVES_PER_STAGE = 256, 128
_MIN_STAGES, _MAX_STAGES = 6, 14
_WARM = 0.02  # the lowest power of the likelihood at which the emulator is improved
_GOOD_ERROR = 1.0  # of χ², for nine in ten of the posterior's points
_MIN_ROUNDS, _MAX_ROUNDS = 8, 256  # of a chain's walk
_CORRELATION = 0.15  # of any parameter, across half of a chain's walk
_MARGIN = 1e-6  # a normalisation may be 0 on a face of the cube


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
    error: Number  # χ² at the draw, less the emulator's; infinite before the first
    acceptance: Number


def _correlation(paths: np.ndarray) -> float:
    """The largest of any parameter, between successive rows of (times, ladders, parameters)."""
    ranks = paths.reshape(-1, paths.shape[-1]).argsort(axis=0).argsort(axis=0).reshape(paths.shape)
    # A parameter's tails can be slower than its bulk.
    centred = ranks - ranks.mean()
    both = np.concatenate([centred, np.abs(centred) - np.abs(centred).mean()], axis=-1)
    return float(np.max(np.mean(both[1:] * both[:-1], axis=(0, 1)) / both.var(axis=(0, 1))))


class EmulatedTempering(Sampler):
    """Set `training` before the chains run: to what `train` gives, now or in an earlier run."""

    training: Training

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

        def emulated_walk(emulator: Emulator, *arguments: Number) -> Walkers:
            def density(unit: Array) -> tuple[Array, Array]:
                return emulator.log_likelihood(likelihood, unit), likelihood.in_cube(unit)[1]

            return walk(density, *arguments)

        def exact_chi2(unit: Array) -> Array:
            return -2 * likelihood.log_likelihood(likelihood.values_at(likelihood.in_cube(unit)[0]))

        self._walk = HostFunction(emulated_walk, "most")
        self._exact = HostFunction(exact_chi2, "moderate")

    def _solved(self, units: np.ndarray, progress: tqdm) -> list[Solve]:
        def solve(unit: np.ndarray, tick: Callable[[], None]) -> Solve:
            tick()
            return Solve.at(self.likelihood, unit)

        inside = np.clip(units, _MARGIN, 1 - _MARGIN)
        return run_in_threads([partial(solve, unit) for unit in inside], progress)

    def _walked(self, training: Training, rng: np.random.Generator) -> tuple[Training, Walkers]:
        """After a walk of every ladder; and its snapshots, (times, ladders, rungs, ...)."""
        emulator, ladder = jax.device_put((training.emulator, training.ladder))

        def run(unit: np.ndarray, key: np.ndarray, _: object) -> Walkers:
            return on_host(self._walk(emulator, ladder, unit, key, training.rounds))

        keys = rng.integers(2**32, size=(_LADDERS, 2), dtype=np.uint32)
        found = run_in_threads(
            [partial(run, *own) for own in zip(training.units, keys, strict=True)]
        )
        paths = Walkers(*(np.stack(each, axis=1) for each in zip(*found, strict=True)))
        ladder = Ladder.of(training.ladder.powers, np.concatenate(paths.unit), rng)
        return training._replace(ladder=ladder, units=paths.unit[-1]), paths

    def train(self, minima: Sequence[np.ndarray], seed: int, progress: tqdm) -> Training:
        """Solve all over the bounds; then, in stages, where the emulator puts the posterior."""
        likelihood, rng = self.likelihood, np.random.default_rng(seed)
        size, known = len(likelihood.free), likelihood.space.unit(np.array(minima))
        self._exact.prepare(known[0])
        solves = self._solved(np.vstack([known, quasi_random(_FIRST_SOLVES, size)]), progress)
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
            solves += (new := self._solved(np.concatenate(paths.unit)[chosen], progress))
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
        return [_State(unit, key, np.inf, 0.0) for unit, key in zip(units, keys, strict=True)]

    def transition(self, state: _State) -> _State:
        rng = np.random.default_rng(state.key)
        path = on_host(self._walk(*self._placed, state.unit, state.key, self.training.rounds))
        unit, key = path.unit[-1], rng.integers(2**32, size=2, dtype=np.uint32)
        error = float(self._exact(unit[0])) + 2 * path.log_likelihood[-1, 0]
        if not np.isfinite(error):
            return state._replace(key=key, acceptance=0.0)
        acceptance = np.exp(min((state.error - error) / 2, 0.0))
        if rng.random() < acceptance:
            return _State(unit, key, error, acceptance)
        return state._replace(key=key, acceptance=acceptance)

    def record(self, state: _State) -> Records:
        values = {"z": state.unit[0], "diverging": False, "acceptance_rate": state.acceptance}
        return jax.tree.map(np.asarray, values | {"emulator_error": state.error})

    def units(self, records: Records) -> np.ndarray:
        return records["z"]
