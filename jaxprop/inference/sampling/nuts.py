"""NumPyro's No-U-Turn sampler, in a valley's coordinates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.errors import import_extra
from jaxprop.inference.sampling.valley import Valley
from jaxprop.likelihood.likelihood import Likelihood


class Potential:
    """−ln of the posterior's density in the valley's coordinates."""

    def __init__(self, likelihood: Likelihood, valley: Valley) -> None:
        self.likelihood, self.valley = likelihood, valley
        self._point = jax.jit(lambda coordinates: self._point_and_prior(coordinates)[0])
        self._linearised = jax.jit(jax.value_and_grad(self._near))

    def __call__(self, coordinates: Array) -> Array:
        point, log_prior = self._point_and_prior(coordinates)
        return -(self.likelihood.log_likelihood(self.likelihood.values_at(point)) + log_prior)

    def value_and_gradient(self, coordinates: Array) -> tuple[Array, Array]:
        """From the fit's compiled likelihood, which spares compiling the solver once more."""
        point = np.asarray(self._point(coordinates), float)
        _, residuals, jacobian, _ = self.likelihood.evaluate(point)
        of_data = slice(len(residuals) - len(self.likelihood.problem.priors))
        return self._linearised(coordinates, residuals[of_data], jacobian[of_data])

    def _near(self, coordinates: Array, residuals: Array, jacobian: Array) -> Array:
        point, log_prior = self._point_and_prior(coordinates)
        move = point - jax.lax.stop_gradient(point)
        return jnp.sum((residuals + jnp.sum(jacobian * move, axis=1)) ** 2) / 2 - log_prior

    def _point_and_prior(self, coordinates: Array) -> tuple[Array, Array]:
        space = self.likelihood.space
        unit, log_jacobian = self.valley.unit(coordinates)
        point = jnp.clip(space.traced_point(unit), space.low, space.high)
        log_jacobian += jnp.sum(jnp.log(jnp.where(space.logarithmic, point, 1.0)))
        return point, self.likelihood.log_prior(self.likelihood.values_at(point)) + log_jacobian


def nuts(
    likelihood: Likelihood, valley: Valley, chains: int, warmup: int, seed: int
) -> tuple[Callable[[Any], Any], list[Any]]:
    """The compiled transition, and each chain's first state."""
    infer, potential = import_extra("numpyro.infer", "sample"), Potential(likelihood, valley)
    kernel = infer.NUTS(
        potential_fn=jax.jit(potential), step_size=0.3, target_accept_prob=0.9, max_tree_depth=8
    )
    origins = np.random.default_rng(seed).uniform(-1.5, 1.5, (chains, len(likelihood.free)))
    keys = jax.random.split(jax.random.PRNGKey(seed), chains)
    states = []
    for key, origin in zip(keys, jnp.asarray(origins), strict=True):
        start = infer.util.ParamInfo(origin, *potential.value_and_gradient(origin))
        states.append(kernel.init(key, warmup, start, (), {}))
    return jax.jit(partial(kernel.sample, model_args=(), model_kwargs={})), states
