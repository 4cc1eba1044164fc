"""What the transport models share."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprop.model.diffusion import UniformDiffusion
from jaxprop.model.part import Condition

if TYPE_CHECKING:
    from jaxprop.model.model import Model


class Injections(NamedTuple):
    """When the pairs of each energy were injected, the latest first; shape (times, energies).

    A burst has one time. Amounts are in today's GeV⁻¹, over the cm³ in a pc³.
    """

    elapsed: Array  # yr before today
    spread: Array  # ∫ D dt since then, pc²
    rate: Array  # pairs per yr
    amount: Array  # pairs, as the weights of a quadrature
    # The same as `elapsed`, from its first to its last value, without rounding at either end.
    since_latest: Array
    until_earliest: Array


def gaussian(spread: Array, radius: Array) -> Array:
    """The Green's function of ordinary diffusion in pc⁻³, for `spread` = ∫ D dt in pc²."""
    spread = jnp.maximum(
        spread, 1e-12
    )  # narrower than any radius; its slope would overflow float32
    return jnp.exp(-(radius**2) / (4 * spread) - 1.5 * jnp.log(4 * math.pi * spread))


class Transport(UniformDiffusion):
    """The interface of a transport model. Give `kernel`."""

    @property
    def has_own_kernel(self) -> bool:
        return True

    def kernel(self, spread: Array, elapsed: Array, radius: Array) -> Array:
        """One pair's density in pc⁻³. The arguments are as in `Injections`, and broadcast."""
        raise NotImplementedError

    def summed(self, pairs: Injections, radius: Array) -> Array:
        """The density of one energy's `pairs`, each of shape (times,), at 1-D `radius` in pc."""
        # Every other time suffices for a smooth kernel.
        stride = min(2, len(pairs.amount))
        spread, elapsed, amount = (
            v[::stride, None] for v in (pairs.spread, pairs.elapsed, pairs.amount)
        )
        return stride * jnp.sum(amount * self.kernel(spread, elapsed, radius), axis=0)

    def ties(self, model: Model) -> Iterator[Condition]:
        yield Condition(
            f"{type(self).__name__} is solved only for a pulsar at rest",
            not model.motion.is_moving,
            ("motion", "diffusion"),
        )
