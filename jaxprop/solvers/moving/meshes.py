"""A moving pulsar's radial mesh. It depends on the model alone, and serves all energies."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.model.model import Model
from jaxprop.model.part import Number
from jaxprop.solvers.characteristics.mesh import Reach

_LOWEST_ENERGY = 5.0  # GeV; lower ones are solved on the same mesh
_DOUBLINGS = 16


class Extent(NamedTuple):
    """The reach of the slowest and of the fastest energy."""

    slowest: Reach
    fastest: Reach

    @classmethod
    def of(cls, model: Model, refinement: int) -> "Extent":
        energy = _LOWEST_ENERGY * (model.e_max / (5 * _LOWEST_ENERGY)) ** np.linspace(0, 1, 12)
        boundaries, coefficients = model.diffusion.shells(model, energy, refinement)
        lifetime = 1 / (1 / model.age + model.loss_rate(energy) / energy)
        lengths = 2 * jnp.sqrt(coefficients * lifetime)
        # The tracks come from higher energies, and so spread further than this estimate.
        longest = 2 * jnp.max(lengths, axis=1, keepdims=True)
        return cls(
            Reach(boundaries, jnp.min(lengths, axis=1, keepdims=True)), Reach(boundaries, longest)
        )


def further(reach: Reach, radius: Number, by: float) -> Array:
    """The radius that lies `by` in reach beyond `radius`."""
    return reach.radius(reach.at(radius)[None] + by)[0, 0]


def graded(reach: Reach, focus: Number, core: Number, weight: float) -> Reach:
    """`reach`, plus `weight` for each e-fold of `core` + the distance from `focus`, in pc."""
    offsets = core * (2.0 ** np.arange(_DOUBLINGS) - 1)
    marks = jnp.concatenate([jnp.maximum(focus - offsets[1:], 0.0), focus + offsets])
    boundaries = jnp.sort(jnp.concatenate([reach.boundaries, marks]))
    starts = jnp.concatenate([jnp.zeros(1), boundaries])
    middles = (starts + jnp.append(boundaries, 2 * boundaries[-1])) / 2
    lengths = reach.lengths[jnp.sum(reach.boundaries <= starts[:, None], axis=1)]
    finer = weight / (core + jnp.abs(middles - focus))
    return Reach(boundaries, 1 / (1 / lengths + finer[:, None]))


def spaced(reach: Reach, end: Number, cells: int, bend: Number = 0.0) -> Array:
    """The inner edges of `cells` cells out to `end`, even in reach; `bend` crowds them outwards."""
    shares = np.arange(1, cells)[:, None] / cells
    return reach.radius(reach.at(end) * (shares + bend * shares * (1 - shares)))[:, 0]


def beyond(extent: Extent, radius: Number, cells: int, margin: float) -> Array:
    """Edges from past `radius` to a wall that lies `margin` further in every energy's reach."""
    # The first cell must resolve the slowest energy, and also multipoles that fall as powers of r.
    first = 1 / (1 / (further(extent.slowest, radius, 3 / cells) - radius) + 1 / (4 * radius))
    last = further(extent.fastest, radius, margin) - radius
    return radius + first * (last / first) ** np.linspace(0, 1, cells)


def merged(extent: Extent, wall: Array, *edges: Array) -> Array:
    """The rising edges, with one on every jump of D."""
    everything = jnp.concatenate([*map(jnp.atleast_1d, edges), extent.slowest.boundaries])
    return jnp.sort(jnp.minimum(everything, wall))
