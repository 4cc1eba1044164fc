"""The interface of a solver, and the features of a model that a solver may support."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxprop.model.model import Model
from jaxprop.runtime.spectra import spectrum_in_blocks
from jaxprop.solvers import cooling
from jaxprop.solvers.panels import Panel, panels_for_tracks
from jaxprop.typing import Number


class Feature(NamedTuple):
    """Something in a model, or in what is asked of it, that a solver must declare to support."""

    name: str  # {diffusion} stands for the class of the model's part
    absence: str  # what a model has without it
    about: tuple[str, ...]  # the settings that bring it in
    applies: Callable[[Model], bool]


DIFFUSION = Feature(
    "ordinary diffusion",
    "transport by a Green's function",
    ("diffusion",),
    lambda model: not model.diffusion.has_own_kernel,
)
MOTION = Feature("a moving pulsar", "a pulsar at rest", ("motion",), lambda m: m.motion.is_moving)
BIRTHPLACE_ZONE = Feature(
    "a birthplace zone",
    "a zone around the pulsar",
    ("zone",),
    lambda model: not (model.motion.carries_zone or model.diffusion.is_uniform),
)
DELAYED_BURST = Feature(
    "a burst with a release_time",
    "a burst at birth, or continuous injection",
    ("release_time",),
    lambda model: model.release_time is not None and not model.history.is_continuous,
)
OTHER_TRANSPORT = Feature(
    "{diffusion}", "ordinary diffusion", ("diffusion",), lambda m: m.diffusion.has_own_kernel
)
SLAB = Feature("a Slab", "an infinite medium", ("galaxy",), lambda m: m.galaxy.is_bounded)
INNER_FIELD = Feature(
    "b_inner", "one magnetic field", ("b_inner",), lambda m: m.b_inner is not None
)
JUMPS = Feature("DiscreteCompton", "continuous losses", ("losses",), lambda m: m.losses.is_discrete)
# No model has these; an observable asks for them.
DIPOLE = Feature("the dipole", "fluxes and densities", (), lambda model: False)
GALAXY = Feature("the rest of the Galaxy", "single pulsars", (), lambda model: False)
FEATURES = (
    DIFFUSION,
    MOTION,
    BIRTHPLACE_ZONE,
    DELAYED_BURST,
    OTHER_TRANSPORT,
    SLAB,
    INNER_FIELD,
    JUMPS,
    DIPOLE,
    GALAXY,
)


class RadialProfile(NamedTuple):
    """A density at every radius, for several energies."""

    edges: Array  # (cells, energies), pc: it is smooth between them, and 0 beyond the last
    at: Callable[[Array], Array]  # from radii of shape (points, energies) to the density there


class Estimate(NamedTuple):
    """A density, and its error estimate, which may be 0 where it is negligible."""

    value: Array
    error: Array


class Solver(ABC):
    """A hashable bundle of numerical settings. Energies are in GeV, all below `model.e_max`.

    Attributes:
        supports: the features that it solves. `select_solver` refuses a model with any other.
        incompatible: pairs of those that it cannot solve together.
    """

    supports: ClassVar[frozenset[Feature]] = frozenset()
    incompatible: ClassVar[tuple[tuple[Feature, Feature], ...]] = ()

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

    def estimate(self, model: Model, energy: Array, radius: Array | None = None) -> Estimate:
        """If it `has_error_estimate`: `density`, or without a `radius` the `local_density`."""
        raise NotImplementedError

    @classmethod
    def instead_of(cls, solver: "Solver") -> Self | None:
        """This kind with the accuracy that another kind's settings ask for, if that is known."""
        return None

    def unused_settings(self, model: Model) -> dict[str, str]:
        """The settings that were given, but change nothing for this model; with the reasons."""
        return {}

    def extended_to(self, model: Model, energy: Number, radius: Number) -> "Solver":
        """This solver, with a grid that covers these arguments. Traced ones are not looked at."""
        return self

    def coarsened(self) -> "Solver":
        """With fewer steps, for a `steady_profile` that a fit repeats many times."""
        return self

    def for_many_calls(self, model: Model) -> "Solver":
        """This solver for a likelihood, where a longer compilation pays."""
        return self

    @property
    def allows_interpolation(self) -> bool:
        """Whether a likelihood may take a smooth background from a few energies."""
        return True

    @property
    def has_sharp_edge(self) -> bool:
        """Whether a burst's flux ends exactly at the cooling edge."""
        return True

    @property
    def solves_all_energies(self) -> bool:
        """Whether a solve costs the same however few energies are wanted."""
        return True

    @property
    def counts_pairs(self) -> bool:
        """Whether `total_pairs` is its own result, and so depends on its settings."""
        return False

    @property
    def has_error_estimate(self) -> bool:
        """Whether it smears sharp edges of the spectrum, and can tell where."""
        return False

    @property
    def refinement(self) -> int:
        """How finely a continuous diffusion profile is divided into shells."""
        return 1
