"""The No-U-Turn sampler within a valley of the posterior, and Metropolis jumps between valleys."""

from collections.abc import Callable
from functools import partial
from itertools import cycle, repeat
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.analysis.emulator import Emulator, solves_at
from jaxprop.analysis.likelihood import Likelihood
from jaxprop.errors import import_extra
from jaxprop.inference.chains import Records
from jaxprop.inference.delayed import Proposer
from jaxprop.inference.starts import quasi_random
from jaxprop.inference.valleys import Mixture
from jaxprop.runtime.compilation import HostFunction, on_host
from jaxprop.typing import Number, PyTree

# Warm-up tunes the step mostly in the main valley, and it would diverge in a less Gaussian one.
_SHORTER_STEP = 0.25
_VALLEY_SOLVES, _GLOBAL_SOLVES, _TEST_SOLVES = 128, 64, 32  # of an emulator
_BEYOND = 1.6  # these solves spread this much further than a Gaussian valley's draws
# What is kept of each transition: ArviZ's name, and the field of NumPyro's state.
_RECORDED = {
    "z": "z",
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "num_steps",
    "acceptance_rate": "accept_prob",
}


class Potential:
    """−ln of the posterior's density in the coordinates of the valley `label`."""

    def __init__(self, likelihood: Likelihood, mixture: Mixture) -> None:
        self.likelihood, self.mixture = likelihood, mixture
        self.place = HostFunction(self._unit_and_prior, "least")
        self._linearised = HostFunction(jax.value_and_grad(self._near), "least")

    def __call__(self, coordinates: Array, label: Number) -> Array:
        unit, log_prior = self._unit_and_prior(coordinates, label)
        return -(self._log_likelihood(unit) + log_prior)

    def _log_likelihood(self, unit: Array) -> Array:
        likelihood = self.likelihood
        return likelihood.log_likelihood(likelihood.values_at(likelihood.in_cube(unit)[0]))

    def value_and_gradient(self, coordinates: Number, label: Number) -> tuple[Array, Array]:
        """From the fit's compiled likelihood, which spares compiling the solver once more.

        They may differ from a call's by the error of interpolation, about 10⁻⁶ in the default fit.
        """
        point = self.likelihood.space.point(on_host(self.place(coordinates, label)[0]))
        _, residuals, jacobian, _ = self.likelihood.evaluate(point)
        of_data = slice(len(residuals) - len(self.likelihood.problem.priors))
        return self._linearised(coordinates, label, residuals[of_data], jacobian[of_data])

    def _near(self, coordinates: Array, label: Number, residuals: Array, jacobian: Array) -> Array:
        unit, log_prior = self._unit_and_prior(coordinates, label)
        point, _ = self.likelihood.in_cube(unit)
        move = point - jax.lax.stop_gradient(point)
        return jnp.sum((residuals + jnp.sum(jacobian * move, axis=1)) ** 2) / 2 - log_prior

    def _unit_and_prior(self, coordinates: Array, label: Number) -> tuple[Array, Array]:
        unit, log_jacobian = self.mixture.unit(coordinates, label)
        return unit, self.likelihood.in_cube(unit)[1] + log_jacobian


class EmulatedPotential(Potential):
    """With an `emulator` in place of the solver. `train` makes one."""

    emulator: Emulator

    def __init__(self, likelihood: Likelihood, mixture: Mixture) -> None:
        super().__init__(likelihood, mixture)
        self._both = HostFunction(jax.value_and_grad(self.__call__), "least")

    def _log_likelihood(self, unit: Array) -> Array:
        return self.emulator.log_likelihood(self.likelihood, unit)

    def value_and_gradient(self, coordinates: Number, label: Number) -> tuple[Array, Array]:
        return self._both(coordinates, label)

    def train(self, seed: int) -> float:
        """Solve along the valleys. The result is the error of χ² for nine in ten further points."""
        size, count = len(self.likelihood.free), _TEST_SOLVES + _VALLEY_SOLVES
        drawn = _BEYOND * np.random.default_rng(seed).normal(size=(count, size))
        points = list(zip(drawn, cycle(self.mixture.labels())))
        units, log_priors = zip(*on_host([self.place(*each) for each in points]), strict=True)
        solves = solves_at(self.likelihood, np.vstack([units, quasi_random(_GLOBAL_SOLVES, size)]))
        self.emulator = Emulator.of(self.likelihood, solves[_TEST_SOLVES:])
        exact = np.array([each.chi2 for each in solves[:_TEST_SOLVES]])
        energies = np.array([self._both(*each)[0] for each in points[:_TEST_SOLVES]])
        errors = np.abs(2 * (energies + log_priors[:_TEST_SOLVES]) - exact)
        # The highest quarter lie where no chain goes.
        return float(np.quantile(errors[np.argsort(exact)[: -_TEST_SOLVES // 4]], 0.9))


class ChainState(NamedTuple):
    sampler: PyTree  # NumPyro's
    label: Number  # of the valley that it is in; None if there is only one


class Nuts(Proposer):
    """NumPyro's kernel, which tunes its step and its metric during `warmup` transitions."""

    def __init__(self, potential: Potential, warmup: int) -> None:
        infer = import_extra("numpyro.infer", "sample")
        self.potential, self.warmup, self.labels = potential, warmup, potential.mixture.labels()
        traced, label = jax.jit(potential), self.labels[0]
        initial, sample = infer.hmc.hmc(potential_fn_gen=lambda label: partial(traced, label=label))
        settings = {"step_size": 0.3, "target_accept_prob": 0.9, "max_tree_depth": 8}
        settings |= {"trajectory_length": None}  # type: ignore[dict-item]

        def first_state(key: Array, origin: Array, energy: Array, gradient: Array) -> PyTree:
            start = infer.util.ParamInfo(origin, energy, gradient)
            return initial(start, warmup, model_args=(label,), rng_key=key, **settings)

        # The transition takes longest to compile, so it begins first.
        self._begin = HostFunction(first_state, "least")
        self._within = HostFunction(sample, "moderate")
        origin = np.zeros(len(potential.likelihood.free))
        state = self._begin.prepare(np.zeros(2, np.uint32), origin, 0.0, origin)
        self._within.prepare(state, (label,))

    def first_states(self, chains: int, seed: int) -> list[ChainState]:
        potential, label, rng = self.potential, self.labels[0], np.random.default_rng(seed)
        origins = rng.uniform(-1.5, 1.5, (chains, len(potential.likelihood.free)))
        keys = rng.integers(2**32, size=(chains, 2), dtype=np.uint32)
        return [
            ChainState(self._begin(key, at, *potential.value_and_gradient(at, label)), label)
            for key, at in zip(keys, origins, strict=True)
        ]

    def moves(self) -> list[Callable[[ChainState], ChainState]]:
        return [self._along, self._jump] if len(self.labels) > 1 else [self._along]

    def _along(self, state: ChainState) -> ChainState:
        before = state.sampler
        tuned, factor = before.adapt_state, _SHORTER_STEP if state.label else 1.0
        scaled = tuned._replace(step_size=np.asarray(np.asarray(tuned.step_size) * factor))
        after = self._within(before._replace(adapt_state=scaled), (state.label,))
        # Warm-up sets a new step size by itself.
        after = after if int(before.i) < self.warmup else after._replace(adapt_state=tuned)
        return state._replace(sampler=after)

    def _jump(self, state: ChainState) -> ChainState:
        """A Metropolis step to the same coordinates in another valley."""
        sampler, count = state.sampler, len(self.labels)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(sampler.rng_key)))
        label = self.labels[(state.label + rng.integers(1, count)) % count]
        energy, gradient = self.potential.value_and_gradient(sampler.z, label)
        rise = float(energy) - float(sampler.potential_energy)
        if rise < rng.exponential() and np.isfinite(np.asarray(gradient)).all():
            return ChainState(sampler._replace(potential_energy=energy, z_grad=gradient), label)
        return state

    def place(self, state: ChainState) -> tuple[np.ndarray, float]:
        unit, log_prior = on_host(self.potential.place(state.sampler.z, state.label))
        return unit, 2 * (float(state.sampler.potential_energy) + log_prior)

    def undone(self, moved: ChainState, before: ChainState) -> ChainState:
        kept = {name: getattr(before.sampler, name) for name in ("z", "z_grad", "potential_energy")}
        return ChainState(moved.sampler._replace(**kept), before.label)

    def record(self, state: ChainState) -> Records:
        record = {
            key: np.asarray(getattr(state.sampler, field)) for key, field in _RECORDED.items()
        }
        return record if state.label is None else record | {"valley": np.asarray(state.label)}

    def units(self, records: Records) -> np.ndarray:
        points = zip(records["z"], records.get("valley", repeat(None)), strict=False)
        return np.array([self.potential.place(*each)[0] for each in points])
