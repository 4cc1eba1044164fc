"""The expansion about the path: N = Σ N_ℓ(r) Y_ℓ(μ), with Y_ℓ = √(2ℓ + 1) P_ℓ.

μ is the cosine of the angle from the direction of motion.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.solvers.cooling import Track, along_track

_EXTRA_RATIOS = 8


def coupling(order: np.ndarray) -> np.ndarray:
    """The mean of μ Y_ℓ Y_(ℓ−1) over the sphere."""
    return order / np.sqrt(np.abs(4.0 * order**2 - 1))


def harmonics(modes: int, cosine: Array) -> Array:
    """Y_ℓ for ℓ below `modes`, along a new first axis."""

    def raise_order(pair: tuple[Array, Array], step: Array) -> tuple[tuple, Array]:
        lower, current = pair
        return (current, (cosine * current - step[0] * lower) / step[1]), current

    orders = np.arange(modes)
    steps = jnp.asarray(np.stack([coupling(orders), coupling(orders + 1)], axis=1), cosine.dtype)
    _, values = lax.scan(raise_order, (jnp.zeros_like(cosine), jnp.ones_like(cosine)), steps)
    return values


def peak_multipoles(modes: int, concentration: Array) -> Array:
    """The modes of exp(κ (μ − 1)), with κ the `concentration`, along a new first axis.

    They are √(2ℓ + 1) exp(−κ) i_ℓ(κ). The ratios of these Bessel functions are stable downwards.
    """
    kappa = jnp.maximum(concentration, 1e-15)

    def lower_order(above: Array, order: Array) -> tuple[Array, Array]:
        ratio = kappa / (2 * order + 1 + kappa * above)
        return ratio, ratio

    top = modes + _EXTRA_RATIOS
    start = kappa / (top + jnp.hypot(kappa, top))
    orders = jnp.arange(1, top, dtype=kappa.dtype)
    _, ratios = lax.scan(lower_order, start, orders, reverse=True)

    def raise_order(value: Array, ratio: Array) -> tuple[Array, Array]:
        return value * ratio, value

    _, values = lax.scan(raise_order, -jnp.expm1(-2 * kappa) / (2 * kappa), ratios[:modes])
    return values * np.sqrt(2.0 * np.arange(modes) + 1).reshape((-1,) + (1,) * kappa.ndim)


_TIMES = 48
_E_FOLDS = 7.0  # of λ, below the widest Gaussian
# A Gaussian of width λ at radius r has exp(−(ℓ λ / 2r)²) left in mode ℓ; this is the last ℓ λ / r.
_WIDEST = 7.0
_NARROW = 1.0  # pc; the widest is at least this, or a slow pulsar would overflow float32


class RecentPairs(NamedTuple):
    """The pairs that are still close to a pulsar that has left its birthplace.

    They form a cusp that no number of multipoles about the birthplace would resolve. But so close
    to the source they are a sum of Gaussians on the path, and of their images in the nearest jump
    of D. Those supply all the higher multipoles. Arrays have the shape (times, energies).
    """

    pairs: Array  # per GeV, over the cm³ in a pc³
    position: Array  # pc from the birthplace
    length: Array  # λ, pc
    transmission: Array  # (shells, energies): of high multipoles into each shell

    @classmethod
    def of(cls, model: Model, track: Track, modes: int, refinement: int) -> "RecentPairs":
        speed, energy = model.motion.speed(), track.energy
        pulsar_offset = speed * model.age

        def coefficient(energy: Array) -> Array:
            return model.diffusion.at(model, energy, pulsar_offset, refinement)

        # λ² = 4 D t, and ln(E at injection / E) starts as t b / E.
        local, rate = coefficient(energy), model.loss_rate(energy)
        _, coefficients = model.diffusion.shells(model, energy, refinement)
        widest = ((_WIDEST * pulsar_offset / modes) ** 2 + _NARROW**2) / (4 * local) * rate / energy
        max_log_ratio = jnp.minimum(-jnp.log1p(-jnp.minimum(widest, 0.999999)), track.log_ratio)
        nodes, weights = gauss_rule(_TIMES)
        root = np.sinh(_E_FOLDS * nodes) / math.sinh(_E_FOLDS)
        weights = 2 * root * _E_FOLDS * np.cosh(_E_FOLDS * nodes) / math.sinh(_E_FOLDS) * weights
        log_ratio = max_log_ratio * (root**2)[:, None]

        passed, energy_steps = along_track(energy, log_ratio, 6)
        durations = energy_steps / model.loss_rate(passed)
        time = jnp.maximum(model.age - jnp.sum(durations, axis=0), 0.0)
        length = 2 * jnp.sqrt(jnp.sum(coefficient(passed) * durations, axis=0))
        first = energy * jnp.exp(log_ratio)
        released = model.history.rate(time, model.age) * model.injected(first)
        pairs = released * (first * max_log_ratio * weights[:, None] / rate)
        return cls(pairs, speed * time, length, 2 * local / (local + coefficients))

    def mirrored(self, boundaries: Array, pulsar_offset: Array) -> "RecentPairs":
        """The images in the boundary nearest to today's pulsar, by Kelvin's inversion."""
        nearest = jnp.argmin(jnp.abs(boundaries - pulsar_offset))
        boundary = boundaries[nearest]
        is_inside = pulsar_offset < boundary
        # The reflection coefficient is the transmission less 1, and acts on the pulsar's side.
        reflected = self.transmission[nearest + is_inside] - 1
        same_side = (np.arange(len(self.transmission)) <= nearest) == is_inside
        ratio = boundary / jnp.maximum(self.position, 0.1 * boundary)
        transmission = jnp.where(same_side[:, None], reflected * self.transmission, 0.0)
        return RecentPairs(self.pairs * ratio, boundary * ratio, self.length, transmission)

    def _peaks(self, square: Array) -> Array:
        """Each Gaussian's density at a squared distance, with the points as the first axis."""
        height = self.pairs / self.length / self.length**2 / math.pi**1.5
        return height * jnp.exp(-square / self.length**2)

    def density(self, along: Array, across: Array, shell: Array) -> Array:
        """At points along the path from the birthplace and across it; (points, energies)."""
        square = (along[:, None, None] - self.position) ** 2 + across[:, None, None] ** 2
        return self.transmission[shell] * jnp.sum(self._peaks(square), axis=1)

    def multipoles(self, modes: int, radius: Array, shell: Array) -> Array:
        """N_ℓ at each `radius` from the birthplace, shape (modes, radii, energies)."""
        radius = radius[:, None, None]
        concentration = 2 * radius * self.position / self.length**2
        nearest = self._peaks((radius - self.position) ** 2)
        return self.transmission[shell] * jnp.sum(
            nearest * peak_multipoles(modes, concentration), axis=2
        )


def recent_pairs(model: Model, track: Track, modes: int, refinement: int) -> RecentPairs:
    """The Gaussians and their images, along a new first axis; one zone has no images."""
    direct = RecentPairs.of(model, track, modes, refinement)
    boundaries, _ = model.diffusion.shells(model, track.energy, refinement)
    both = [direct]
    if len(boundaries):
        both.append(direct.mirrored(boundaries, model.motion.speed() * model.age))
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *both)


def sum_over_images(function: Callable[[RecentPairs], Array], recent: RecentPairs) -> Array:
    """The sum of `function` over what `recent_pairs` gives."""
    return jnp.sum(lax.map(function, recent), axis=0)
