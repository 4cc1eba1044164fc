"""A mixture of Gaussians, fitted to points of the unit cube, from which more can be drawn."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxprop.typing import Number

_COMPONENTS, _ITERATIONS = 16, 12
_WIDENING = 1.1  # a proposal should have the heavier tails


class Gaussians(NamedTuple):
    """They are Gaussian in z = Φ⁻¹(unit), where a parameter that no data constrain is N(0, 1)."""

    log_weights: Number  # (components,)
    means: Number  # (components, dimensions)
    roots: Number  # (components, dimensions, dimensions): Cholesky factors of the covariances
    inverses: Number  # of the roots

    @classmethod
    def fitted(cls, units: np.ndarray, rng: np.random.Generator) -> "Gaussians":
        """By expectation maximisation, for `units` of shape (points, dimensions)."""
        z = scipy.special.ndtri(np.clip(units, 1e-7, 1 - 1e-7))
        spread, size = z.var(axis=0) + 1e-12, z.shape[1]
        seeds = z[rng.choice(len(z), _COMPONENTS, replace=False)]
        shares = np.eye(_COMPONENTS)[((z[:, None] - seeds) ** 2 @ (1 / spread)).argmin(axis=1)]
        for _ in range(_ITERATIONS):
            counts = shares.sum(axis=0) + 1e-9
            means = shares.T @ z / counts[:, None]
            offsets = z - means[:, None]
            scatter = (offsets * shares.T[..., None]).mT @ offsets
            # A few points of the average shape keep a small component from collapsing.
            average = scatter.sum(axis=0) / len(z) + 1e-6 * np.diag(spread)
            roots = np.linalg.cholesky((scatter + size * average) / (counts + size)[:, None, None])
            mixture = cls(np.log(counts / len(z)), means, roots, np.linalg.inv(roots))
            whitened = offsets @ mixture.inverses.mT
            shares = scipy.special.softmax(mixture._log_terms(whitened.swapaxes(0, 1), np), axis=1)
        # A valley that is seldom visited must be proposed the more often.
        weights = counts / len(z) + 0.5 / _COMPONENTS
        inverses = mixture.inverses / _WIDENING
        return cls(np.log(weights / weights.sum()), means, roots * _WIDENING, inverses)

    def _log_terms(self, whitened: Number, xp: ModuleType) -> Number:
        log_heights = xp.sum(xp.log(xp.diagonal(self.inverses, axis1=1, axis2=2)), axis=1)
        return self.log_weights + log_heights - xp.sum(whitened**2, axis=-1) / 2

    def log_density(self, unit: Array) -> Array:
        """In the unit cube, at one point."""
        z = ndtri(unit)
        whitened = jnp.sum(self.inverses * (z - self.means)[:, None], axis=-1)
        return jax.nn.logsumexp(self._log_terms(whitened, jnp)) + jnp.sum(z**2) / 2

    def draw(self, uniform: Array) -> Array:
        """A point of the unit cube, from one more uniform random number than it has dimensions."""
        which = jnp.sum(jnp.cumsum(jnp.exp(self.log_weights))[:-1] < uniform[0])
        return ndtr(self.means[which] + jnp.sum(self.roots[which] * ndtri(uniform[1:]), axis=-1))
