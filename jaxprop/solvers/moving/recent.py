"""The pairs that are still close to a pulsar that has left its birthplace.

They form a cusp that no number of multipoles about the birthplace would resolve. But so close to
the source they are a sum of Gaussians, and of their images in the nearest jump of D. Those supply
all the higher multipoles. The lower ones are subtracted again, so that they cancel exactly.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.quadrature import gauss_rule
from jaxprop.solvers.cooling.track import Track, along_track
from jaxprop.solvers.moving.multipoles import peak_multipoles

_TIMES = 48
_E_FOLDS = 7.0  # of λ, below the widest Gaussian
# A Gaussian of width λ at radius r has exp(−(ℓ λ / 2r)²) left in mode ℓ; this is the last ℓ λ / r.
_WIDEST = 7.0
_NARROW = 1.0  # pc; the widest is at least this, or a slow pulsar would overflow float32


class Recent(NamedTuple):
    """Gaussians on the path. Each array has the shape (times, energies)."""

    pairs: Array  # per GeV, over the cm³ in a pc³
    position: Array  # pc from the birthplace
    length: Array  # λ, pc
    shares: Array  # (shells, energies): how much of a fine ripple each shell receives

    @classmethod
    def of(cls, model: Model, track: Track, modes: int, refinement: int) -> "Recent":
        speed, energy = model.motion.speed(), track.energy
        today = speed * model.age

        def coefficient(energy: Array) -> Array:
            return model.diffusion.at(model, energy, today, refinement)

        # λ² = 4 D t, and the depth ln(E at injection / E) starts as t b / E.
        local, rate = coefficient(energy), model.loss_rate(energy)
        _, coefficients = model.diffusion.shells(model, energy, refinement)
        widest = ((_WIDEST * today / modes) ** 2 + _NARROW**2) / (4 * local) * rate / energy
        deepest = jnp.minimum(-jnp.log1p(-jnp.minimum(widest, 0.999999)), track.depth)
        nodes, weights = gauss_rule(_TIMES)
        root = np.sinh(_E_FOLDS * nodes) / math.sinh(_E_FOLDS)
        weights = 2 * root * _E_FOLDS * np.cosh(_E_FOLDS * nodes) / math.sinh(_E_FOLDS) * weights
        depth = deepest * (root**2)[:, None]

        passed, drops = along_track(energy, depth, 6)
        durations = drops / model.loss_rate(passed)
        time = jnp.maximum(model.age - jnp.sum(durations, axis=0), 0.0)
        length = 2 * jnp.sqrt(jnp.sum(coefficient(passed) * durations, axis=0))
        first = energy * jnp.exp(depth)
        released = model.history.rate(time, model.age) * model.injected(first)
        pairs = released * (first * deepest * weights[:, None] / rate)
        return cls(pairs, speed * time, length, 2 * local / (local + coefficients))

    def mirrored(self, boundaries: Array, today: Array) -> "Recent":
        """The images in the boundary nearest to `today`'s pulsar, by Kelvin's inversion."""
        nearest = jnp.argmin(jnp.abs(boundaries - today))
        boundary = boundaries[nearest]
        is_inside = today < boundary
        # The reflected share is the transmitted one less 1. Only the pulsar's side sees it.
        reflected = self.shares[nearest + is_inside] - 1
        same_side = (np.arange(len(self.shares)) <= nearest) == is_inside
        ratio = boundary / jnp.maximum(self.position, 0.1 * boundary)
        shares = jnp.where(same_side[:, None], reflected * self.shares, 0.0)
        return Recent(self.pairs * ratio, boundary * ratio, self.length, shares)

    def _peaks(self, square: Array) -> Array:
        """Each Gaussian's density at a squared distance, with the points as the first axis."""
        height = self.pairs / self.length / self.length**2 / math.pi**1.5
        return height * jnp.exp(-square / self.length**2)

    def density(self, along: Array, across: Array, shell: Array) -> Array:
        """At points along the path from the birthplace and across it; (points, energies)."""
        square = (along[:, None, None] - self.position) ** 2 + across[:, None, None] ** 2
        return self.shares[shell] * jnp.sum(self._peaks(square), axis=1)

    def multipoles(self, modes: int, radius: Array, shell: Array) -> Array:
        """N_ℓ at each `radius` from the birthplace, shape (modes, radii, energies)."""
        radius = radius[:, None, None]
        sharpness = 2 * radius * self.position / self.length**2
        nearest = self._peaks((radius - self.position) ** 2)
        return self.shares[shell] * jnp.sum(nearest * peak_multipoles(modes, sharpness), axis=2)


def recent_pairs(model: Model, track: Track, modes: int, refinement: int) -> Recent:
    """The Gaussians and their images, along a new first axis; one zone has no images."""
    direct = Recent.of(model, track, modes, refinement)
    boundaries, _ = model.diffusion.shells(model, track.energy, refinement)
    both = [direct]
    if len(boundaries):
        both.append(direct.mirrored(boundaries, model.motion.speed() * model.age))
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *both)


def over_images(function: Callable[[Recent], Array], recent: Recent) -> Array:
    """The sum of `function` over what `recent_pairs` gives."""
    return jnp.sum(lax.map(function, recent), axis=0)
