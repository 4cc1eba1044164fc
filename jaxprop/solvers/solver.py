"""The interface that every solver implements."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprop.batching.spectra import spectrum_in_blocks
from jaxprop.model.model import Model
from jaxprop.model.part import Number


class Estimate(NamedTuple):
    """A density, and its error wherever that is too large to pass in silence; elsewhere 0."""

    value: Array
    error: Array


class Solver(ABC):
    """A hashable bundle of numerical settings. Energies are in GeV, all below `model.e_max`."""

    @abstractmethod
    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        """Pairs per GeV and cm³, shape (energies, radii), for 1-D `energy` and `radius` (pc).

        If the diffusion has a `flattening`, this is the round density before it.
        """

    @abstractmethod
    def cost(self, model: Model, energies: int) -> int:
        """Roughly how many values a solve at this many energies updates, over all its steps.

        Time and memory grow with it, so callers size their batches by it.
        """

    @property
    def follows_motion(self) -> bool:
        """Whether `local_density` and `axial_density` solve a moving pulsar."""
        return False

    def axial_density(self, model: Model, energy: Array, along: Array, across: Array) -> Estimate:
        """The `density` of pairs that are not round, shape (energies, points).

        The points lie `along` the motion or the field from today's pulsar, and `across` it; pc.
        """
        raise NotImplementedError

    def local_density(self, model: Model, energy: Array) -> Array:
        """Pairs per GeV and cm³ at `model.distance`, shape (energies,)."""
        cost = self.cost(model, energy.size)
        return spectrum_in_blocks(self._density_at_distance, model, energy, cost=cost)

    def _density_at_distance(self, model: Model, energy: Array) -> Array:
        return self.density(model, energy, jnp.reshape(model.distance, 1))[:, 0]

    def diffusion_at_earth(self, model: Model, energy: Array) -> Array:
        """The D, in pc²/yr, that turns the slope of `local_density` into a current."""
        return model.diffusion.at(model, energy, model.zone_distance(), self.refinement)

    def halo_density(self, model: Model, energy: Array, radius: Array) -> Array:
        """`density` for sums over a whole halo: zero, not NaN, beyond the solver's domain."""
        return self.density(model, energy, radius)

    def unused_settings(self, model: Model) -> dict[str, str]:
        """The settings that were given, but change nothing for this model; with the reasons."""
        return {}

    def covering(self, model: Model, energy: Number, radius: Number) -> "Solver":
        """This solver, or what takes its place for this model and these arguments.

        It raises `InputError` if nothing can. Traced arguments are not looked at.
        """
        return self

    @property
    def has_sharp_edge(self) -> bool:
        """Whether a burst's flux ends exactly at the cooling edge."""
        return True

    @property
    def refinement(self) -> int:
        """How finely a continuous diffusion profile is cut into shells."""
        return 1
