"""Today's multipoles of a moving pulsar's pairs: their resolution, their mesh, and the solve."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprop.model.model import Model
from jaxprop.numerics.extrema import largest, smallest
from jaxprop.numerics.underflow import quotient
from jaxprop.solvers.cooling import Track, make_time_grid
from jaxprop.solvers.moving.elements import Elements
from jaxprop.solvers.moving.time_stepping import integrate_birthplace, integrate_comoving
from jaxprop.solvers.radial.finite_volumes import SimilarityVariable, padding_factor
from jaxprop.typing import Number


class Resolution(NamedTuple):
    """How finely a moving pulsar is solved, from the settings of `Characteristics`."""

    modes: int  # an even number
    inner_cells: int  # out to the observer
    outer_cells: int
    degree: int
    steps: int
    refinement: int
    algorithm: str
    tolerance: float  # the flux error that these settings aim at

    @classmethod
    def of(
        cls, modes: int | None, cells: int, degree: int, steps: int, refinement: int, algorithm: str
    ) -> Self:
        """The settings for the hardest energies at Earth."""
        return cls(
            modes=8 + 2 * min(cells, 28) if modes is None else modes,
            inner_cells=3 + cells // 2,
            outer_cells=2 + cells // 4,
            degree=degree,
            steps=steps + 22,
            refinement=refinement,
            algorithm=algorithm,
            tolerance=3e-3 * (4 / cells) ** 3,
        )

    def coarse(self) -> Self:
        """Enough for the energies that diffuse faster than the pulsar moves."""
        modes = max(4, 2 * (self.modes // 4))
        return self._replace(modes=modes, inner_cells=self.inner_cells - 2, steps=self.steps - 22)

    def everywhere(self) -> Self:
        """For the density at any place, and not only at Earth."""
        inner, outer = 2 * self.inner_cells + 1, self.outer_cells + 1
        return self._replace(modes=self.modes + 12, inner_cells=inner, outer_cells=outer)

    @property
    def max_peclet(self) -> float:
        """The largest Péclet number, v r / 2D, that the modes, cells and steps all resolve."""
        return min(self.modes**2 / 2, 4 * self.inner_cells**2, self.steps**2 / 50)

    @property
    def size(self) -> int:
        """The values of one energy that all steps update."""
        cells = self.inner_cells + self.outer_cells + 1
        return self.modes * cells * (self.degree + 1) * self.steps


_LOWEST_ENERGY = 5.0  # GeV; lower ones are solved on the same mesh
_DOUBLINGS = 16


class MeshScales(NamedTuple):
    """ξ(r) of the slowest and of the fastest energy. One mesh serves all energies."""

    slowest: SimilarityVariable
    fastest: SimilarityVariable

    @classmethod
    def of(cls, model: Model, refinement: int) -> Self:
        energy = _LOWEST_ENERGY * (model.e_max / (5 * _LOWEST_ENERGY)) ** np.linspace(0, 1, 12)
        boundaries, coefficients = model.diffusion.shells(model, energy, refinement)
        lifetime = 1 / (1 / model.age + model.loss_rate(energy) / energy)
        lengths = 2 * jnp.sqrt(coefficients * lifetime)
        # The tracks come from higher energies, and so diffuse further than this estimate.
        longest = 2 * largest(lengths, axis=1)[:, None]
        return cls(
            SimilarityVariable(boundaries, smallest(lengths, axis=1)[:, None]),
            SimilarityVariable(boundaries, longest),
        )


def radius_beyond(similarity: SimilarityVariable, radius: Number, by: float) -> Array:
    """The radius whose ξ exceeds that of `radius` by `by`."""
    return similarity.radius(similarity.at(radius)[None] + by)[0, 0]


def graded_towards(
    similarity: SimilarityVariable, focus: Number, core: Number, weight: float
) -> SimilarityVariable:
    """ξ, plus `weight` for each e-fold of `core` + the distance from `focus`, in pc."""
    offsets = core * (2.0 ** np.arange(_DOUBLINGS) - 1)
    doublings = jnp.concatenate([jnp.maximum(focus - offsets[1:], 0.0), focus + offsets])
    boundaries = jnp.sort(jnp.concatenate([similarity.boundaries, doublings]))
    starts = jnp.concatenate([jnp.zeros(1), boundaries])
    middles = (starts + jnp.append(boundaries, 2 * boundaries[-1])) / 2
    lengths = similarity.lengths[jnp.sum(similarity.boundaries <= starts[:, None], axis=1)]
    finer = weight / (core + jnp.abs(middles - focus))
    return SimilarityVariable(boundaries, 1 / (1 / lengths + finer[:, None]))


def inner_edges(
    similarity: SimilarityVariable, end: Number, cells: int, grading: Number = 0.0
) -> Array:
    """The inner edges of `cells` cells out to `end`: uniform in ξ, but for the `grading`."""
    fractions = np.arange(1, cells)[:, None] / cells
    return similarity.radius(
        similarity.at(end) * (fractions + grading * fractions * (1 - fractions))
    )[:, 0]


def outer_edges(scales: MeshScales, radius: Number, cells: int, margin: float) -> Array:
    """Edges from past `radius` to a boundary that is `margin` further in ξ at every energy."""
    # The first cell must resolve the slowest energy, and also multipoles that fall as powers of r.
    first = 1 / (1 / (radius_beyond(scales.slowest, radius, 3 / cells) - radius) + 1 / (4 * radius))
    last = radius_beyond(scales.fastest, radius, margin) - radius
    return radius + first * (last / first) ** np.linspace(0, 1, cells)


def merged_edges(scales: MeshScales, boundary: Array, *edges: Array) -> Array:
    """The rising edges, with one on every jump of D."""
    everything = jnp.concatenate([*map(jnp.atleast_1d, edges), scales.slowest.boundaries])
    return jnp.sort(jnp.minimum(everything, boundary))


# A pulsar that has just left its zone makes the flux in its last few per cent of time.
_FINAL_REFINEMENT = 0.9
_MAX_MODE_RATIO = 0.75


def is_centred_on_pulsar(model: Model) -> bool:
    """Whether the multipoles are about today's pulsar. One zone is easier about the birthplace."""
    return model.motion.carries_zone and not model.diffusion.is_uniform


def pulsar_offset(model: Model) -> Number:
    """How far today's pulsar is ahead of the multipoles' centre, in pc."""
    return 0.0 if is_centred_on_pulsar(model) else model.motion.speed() * model.age


def distance_from_centre(along: Array, across: Array) -> Array:
    """In pc, from offsets along and across the path. It is never 0, so it is differentiable."""
    return jnp.sqrt(along**2 + across**2 + 1e-18)


def shell_at(boundaries: Array, radius: Array) -> Array:
    """The shell of each radius. A boundary counts as inside, so a cell's outer edge finds it."""
    return jnp.sum(boundaries < radius[:, None], axis=1)


def solve_multipoles(
    model: Model, track: Track, resolution: Resolution, edges: Array
) -> tuple[Elements, Array]:
    """The elements, and today's rN: times `pair_normalisation`, in pairs per GeV and cm³ × pc."""
    final_refinement = 0.0 if is_centred_on_pulsar(model) else _FINAL_REFINEMENT
    time_grid = make_time_grid(model, track, resolution.steps, final_refinement)
    boundaries, coefficients = model.diffusion.shells(
        model, time_grid.energy, resolution.refinement
    )
    d_dt = jnp.swapaxes(coefficients[shell_at(boundaries, edges)] * time_grid.duration, 0, 1)
    d_dt *= padding_factor(edges[:, None], d_dt[-1])
    elements = Elements.of(edges, resolution.degree, np.arange(resolution.modes))
    speed, injection = model.motion.speed(), time_grid.injection
    drift = speed * time_grid.duration
    if is_centred_on_pulsar(model):
        state = integrate_comoving(elements, d_dt, drift, injection, resolution.algorithm)
    else:
        position = speed * time_grid.time
        state = integrate_birthplace(
            elements, d_dt, position, drift, injection, resolution.algorithm
        )
    amount = time_grid.amount if model.history.is_continuous else 1.0
    return elements, state * (amount / (4 * math.pi))


def truncation_error(modes: Array, sine: Array) -> Array:
    """An estimate of all the modes beyond those along the first axis, from the last four.

    `sine` is that of the angle from the path, near which Y_ℓ is largest.
    """
    before, last = jnp.sum(jnp.abs(modes[-4:-2]), axis=0), jnp.sum(jnp.abs(modes[-2:]), axis=0)
    ratio = jnp.minimum(quotient(last, before), _MAX_MODE_RATIO)
    envelope = 1 / jnp.sqrt(jnp.maximum(math.pi / 4 * sine, 1 / (2 * len(modes) + 1)))
    return lax.stop_gradient(envelope * last * ratio / (1 - ratio))
