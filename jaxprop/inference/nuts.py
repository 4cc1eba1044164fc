"""The No-U-Turn sampler within a valley of the posterior, and Metropolis jumps between valleys."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.analysis.likelihood import Likelihood
from jaxprop.errors import import_extra
from jaxprop.inference.valleys import Mixture
from jaxprop.runtime.compilation import HostFunction
from jaxprop.typing import Number, PyTree

# Warm-up tunes the step mostly in the main valley, and it would diverge in a less Gaussian one.
_SHORTER_STEP = 0.25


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
        space = self.likelihood.space
        unit, log_jacobian = self.mixture.unit(coordinates, label)
        point = jnp.clip(space.point(unit, jnp), space.low, space.high)
        log_jacobian += jnp.sum(jnp.log(jnp.where(space.logarithmic, point, 1.0)))
        return point, self.likelihood.log_prior(self.likelihood.values_at(point)) + log_jacobian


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


def nuts(
    likelihood: Likelihood, mixture: Mixture, chains: int, warmup: int, seed: int
) -> tuple[Callable[[ChainState], ChainState], list[ChainState]]:
    """The transition, and each chain's first state."""
    infer, potential = import_extra("numpyro.infer", "sample"), Potential(likelihood, mixture)
    traced, has_several = jax.jit(potential), len(mixture.valleys) > 1
    initial, sample = infer.hmc.hmc(potential_fn_gen=lambda label: partial(traced, label=label))
    settings = {"step_size": 0.3, "target_accept_prob": 0.9, "max_tree_depth": 8}
    settings |= {"trajectory_length": None}  # type: ignore[dict-item]
    origins = np.random.default_rng(seed).uniform(-1.5, 1.5, (chains, len(likelihood.free)))
    label = np.zeros((), np.int32) if has_several else None

    def first_state(key: Array, origin: Array, energy: Array, gradient: Array) -> PyTree:
        start, own_key = infer.util.ParamInfo(origin, energy, gradient), jax.random.split(key)[0]
        return initial(start, warmup, model_args=(label,), rng_key=own_key, **settings)

    # The transition takes longest to compile, so it begins first.
    begin, within = HostFunction(first_state, "least"), HostFunction(sample, "moderate")
    within.prepare(begin.prepare(np.zeros(2, np.uint32), origins[0], 0.0, origins[0]), (label,))
    keys = np.asarray(jax.random.split(jax.random.PRNGKey(seed), chains))
    states = [
        ChainState(begin(key, origin, *potential.value_and_gradient(origin, label)), label)
        for key, origin in zip(keys, origins, strict=True)
    ]

    def transition(state: ChainState) -> ChainState:
        before = state.sampler
        tuned, factor = before.adapt_state, _SHORTER_STEP if state.label else 1.0
        scaled = tuned._replace(step_size=np.asarray(np.asarray(tuned.step_size) * factor))
        after = within(before._replace(adapt_state=scaled), (state.label,))
        # Warm-up sets a new step size by itself.
        after = after if int(before.i) < warmup else after._replace(adapt_state=tuned)
        state = state._replace(sampler=after)
        return _jumped(potential, state) if has_several else state

    return transition, states
