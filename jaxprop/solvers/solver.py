"""The interface of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprop.model.features import Scope
from jaxprop.model.model import Model
from jaxprop.runtime.spectra import spectrum_in_blocks
from jaxprop.solvers import cooling
from jaxprop.solvers.panels import Panel, panels_for_tracks
from jaxprop.typing import Number


class RadialProfile(NamedTuple):
    """A density at every radius, for several energies."""

    edges: Array  # (cells, energies), pc: it is smooth between them, and 0 beyond the last
    at: Callable[[Array], Array]  # from radii of shape (points, energies) to the density there


class Estimate(NamedTuple):
    """A density, and its error estimate, which may be 0 where it is negligible."""

    value: Array
    error: Array


class Edge(NamedTuple):
    """The energy (GeV) of a step or kink in a flux, and whether there is any flux above it."""

    energy: Array
    continues: bool


class Traits(NamedTuple):
    """What the callers of a solver may count on."""

    is_linear: bool = False  # the density is proportional to the source, so it may be rescaled
    solves_all_energies: bool = True  # a solve costs the same however few energies are wanted
    counts_pairs: bool = False  # `total_pairs` is its own result, and depends on its settings
    smears_edges: bool = False  # it gives NaN beside an edge of the spectrum that is too sharp


class Tunable:
    """How a solver's numerical settings are adapted to the work. By default, they stay."""

    @classmethod
    def instead_of(cls, solver: "Tunable") -> Self | None:
        """This kind with the accuracy that another kind's settings ask for, if that is known."""
        return None

    def unused_settings(self, model: Model) -> dict[str, str]:
        """The settings that were given, but change nothing for this model; with the reasons."""
        return {}

    def extended_to(self, model: Model, energy: Number, radius: Number) -> Self:
        """This solver, with a grid that covers these arguments. Traced ones are not looked at."""
        return self

    def coarsened(self) -> Self:
        """With fewer steps, for a `steady_profile` that a fit repeats many times."""
        return self

    def for_many_calls(self, model: Model) -> Self:
        """This solver for a likelihood, where a longer compilation pays."""
        return self

    @property
    def allows_interpolation(self) -> bool:
        """Whether a likelihood may take a smooth background from a few energies."""
        return True

    @property
    def refinement(self) -> int:
        """How finely a continuous diffusion profile is divided into shells."""
        return 1


class Solver(Tunable, ABC):
    """A hashable bundle of numerical settings. Energies are in GeV, all below `model.e_max`.

    A new one declares its `scope` and `traits`, and defines `density` and `cost`. The methods after
    those follow from `density`, or are needed only for the feature that they name.
    """

    scope: ClassVar[Scope] = Scope(set())  # `select_solver` refuses a model with any other feature
    traits: ClassVar[Traits] = Traits()

    @abstractmethod
    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        """Pairs per GeV and cm³, shape (energies, radii), for 1-D `energy` and `radius` (pc).

        If the diffusion is anisotropic, the radius is in the coordinates in which it is isotropic.
        """

    @abstractmethod
    def cost(self, model: Model, energies: int) -> int:
        """Roughly how many values a solve at this many energies updates, over all its steps.

        Time and memory grow with it, so callers size their batches by it.
        """

    def axial_density(self, model: Model, energy: Array, along: Array, across: Array) -> Estimate:
        """The `density` of pairs without spherical symmetry, shape (energies, points).

        The points lie `along` the motion or the field from today's pulsar, and `across` it; pc.
        """
        raise NotImplementedError

    def local_density(self, model: Model, energy: Array) -> Array:
        """Pairs per GeV and cm³ at `model.distance`, shape (energies,)."""
        cost = self.cost(model, energy.size)
        return spectrum_in_blocks(self._density_at_distance, model, energy, cost=cost)

    def _density_at_distance(self, model: Model, energy: Array) -> Array:
        return self.density(model, energy, jnp.reshape(model.distance, 1))[:, 0]

    def image_density(self, model: Model, energy: Array, shift: Number) -> Array:
        """What a `SLAB` adds to `local_density`, with Earth moved by the vector `shift` (pc)."""
        raise NotImplementedError

    def steady_profile(self, model: Model, energy: Array) -> RadialProfile:
        """For `GALAXY`: the `density` if the model's energy were released in every year."""
        raise NotImplementedError

    def edge_at_earth(self, model: Model) -> Edge | None:
        """Where an integral of `local_density` over energy is to be cut, if anywhere."""
        edge = cooling.cooled_energy(model, jnp.asarray(model.e_max))
        return Edge(edge, model.history.is_continuous)

    def for_averages(self) -> "Solver":
        """This solver for the means of `local_density` over bins of energy."""
        return self

    def coefficient(self, model: Model, energy: Array, radius: Array) -> Array:
        """Today's D in pc²/yr, with the arguments and the shape of `density`."""
        at_one = partial(model.diffusion.today, model, energy)
        return jax.vmap(at_one, out_axes=1)(radius)

    def diffusion_at_earth(self, model: Model, energy: Array) -> Array:
        """The D, in pc²/yr, that turns the gradient of `local_density` into a current."""
        return model.diffusion.at(model, energy, model.zone_distance(), self.refinement)

    def halo_density(self, model: Model, energy: Array, radius: Array) -> Array:
        """`density` for sums over a whole halo: zero, not NaN, beyond the solver's domain."""
        return self.density(model, energy, radius)

    def total_pairs(self, model: Model, energy: Array) -> Array:
        """∫ `density` dV in each of the `field_zones`, with V in pc³; shape (zones, energies)."""
        return cooling.total_pairs(model, energy)[None]

    def pair_panels(self, model: Model) -> list[Panel]:
        """Where `halo_density` and `total_pairs` are to be sampled, for an integral over energy."""
        return panels_for_tracks(model)
