"""The No-U-Turn sampler within a valley of the posterior, and Metropolis jumps between valleys."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.analysis.likelihood import Likelihood
from jaxprop.errors import import_extra
from jaxprop.inference.chains import Records, Sampler
from jaxprop.inference.valleys import Mixture
from jaxprop.runtime.compilation import HostFunction
from jaxprop.typing import Number, PyTree

# Warm-up tunes the step mostly in the main valley, and it would diverge in a less Gaussian one.
_SHORTER_STEP = 0.25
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
        self._point = jax.jit(
            lambda coordinates, label: self._point_and_prior(coordinates, label)[0]
        )
        self._linearised = jax.jit(jax.value_and_grad(self._near))

    def __call__(self, coordinates: Array, label: Number) -> Array:
        point, log_prior = self._point_and_prior(coordinates, label)
        return -(self.likelihood.log_likelihood(self.likelihood.values_at(point)) + log_prior)

    def value_and_gradient(self, coordinates: Number, label: Number) -> tuple[Array, Array]:
        """From the fit's compiled likelihood, which spares compiling the solver once more.

        They may differ from a call's by the error of interpolation, about 10⁻⁶ in the default fit.
        """
        point = np.asarray(self._point(coordinates, label), float)
        _, residuals, jacobian, _ = self.likelihood.evaluate(point)
        of_data = slice(len(residuals) - len(self.likelihood.problem.priors))
        return self._linearised(coordinates, label, residuals[of_data], jacobian[of_data])

    def _near(self, coordinates: Array, label: Number, residuals: Array, jacobian: Array) -> Array:
        point, log_prior = self._point_and_prior(coordinates, label)
        move = point - jax.lax.stop_gradient(point)
        return jnp.sum((residuals + jnp.sum(jacobian * move, axis=1)) ** 2) / 2 - log_prior

    def _point_and_prior(self, coordinates: Array, label: Number) -> tuple[Array, Array]:
        unit, log_jacobian = self.mixture.unit(coordinates, label)
        point, log_prior = self.likelihood.in_cube(unit)
        return point, log_prior + log_jacobian


class ChainState(NamedTuple):
    sampler: PyTree  # NumPyro's
    label: Number  # of the valley that it is in; None if there is only one


def _jumped(potential: Potential, state: ChainState) -> ChainState:
    """A Metropolis step to the same coordinates in another valley."""
    sampler, count = state.sampler, len(potential.mixture.valleys)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(sampler.rng_key)))
    label = np.asarray((state.label + rng.integers(1, count)) % count, np.int32)
    energy, gradient = potential.value_and_gradient(sampler.z, label)
    rise = float(energy) - float(sampler.potential_energy)
    if rise < rng.exponential() and np.isfinite(np.asarray(gradient)).all():
        return ChainState(sampler._replace(potential_energy=energy, z_grad=gradient), label)
    return state


class Nuts(Sampler):
    """NumPyro's kernel, which tunes its step and its metric during `warmup` transitions."""

    def __init__(self, likelihood: Likelihood, mixture: Mixture, warmup: int) -> None:
        infer = import_extra("numpyro.infer", "sample")
        self.potential, self.warmup = Potential(likelihood, mixture), warmup
        self._label = label = np.zeros((), np.int32) if len(mixture.valleys) > 1 else None
        traced = jax.jit(self.potential)
        initial, sample = infer.hmc.hmc(potential_fn_gen=lambda label: partial(traced, label=label))
        settings = {"step_size": 0.3, "target_accept_prob": 0.9, "max_tree_depth": 8}
        settings |= {"trajectory_length": None}  # type: ignore[dict-item]

        def first_state(key: Array, origin: Array, energy: Array, gradient: Array) -> PyTree:
            start, own_key = (
                infer.util.ParamInfo(origin, energy, gradient),
                jax.random.split(key)[0],
            )
            return initial(start, warmup, model_args=(label,), rng_key=own_key, **settings)

        # The transition takes longest to compile, so it begins first.
        self._begin = HostFunction(first_state, "least")
        self._within, origin = HostFunction(sample, "moderate"), np.zeros(len(likelihood.free))
        state = self._begin.prepare(np.zeros(2, np.uint32), origin, 0.0, origin)
        self._within.prepare(state, (label,))

    def first_states(self, chains: int, seed: int) -> list[ChainState]:
        potential, label = self.potential, self._label
        shape = chains, len(potential.likelihood.free)
        origins = np.random.default_rng(seed).uniform(-1.5, 1.5, shape)
        keys = np.asarray(jax.random.split(jax.random.PRNGKey(seed), chains))
        return [
            ChainState(self._begin(key, at, *potential.value_and_gradient(at, label)), label)
            for key, at in zip(keys, origins, strict=True)
        ]

    def transition(self, state: ChainState) -> ChainState:
        before = state.sampler
        tuned, factor = before.adapt_state, _SHORTER_STEP if state.label else 1.0
        scaled = tuned._replace(step_size=np.asarray(np.asarray(tuned.step_size) * factor))
        after = self._within(before._replace(adapt_state=scaled), (state.label,))
        # Warm-up sets a new step size by itself.
        after = after if int(before.i) < self.warmup else after._replace(adapt_state=tuned)
        state = state._replace(sampler=after)
        return state if state.label is None else _jumped(self.potential, state)

    def record(self, state: ChainState) -> Records:
        record = {
            key: np.asarray(getattr(state.sampler, field)) for key, field in _RECORDED.items()
        }
        return record if state.label is None else record | {"valley": np.asarray(state.label)}

    def units(self, records: Records) -> np.ndarray:
        mixture = self.potential.mixture
        return jax.jit(jax.vmap(mixture.unit))(records["z"], records.get("valley"))[0]
