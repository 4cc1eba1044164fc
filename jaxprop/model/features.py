"""The features of a model that not every solver takes, and which of them go together."""

from collections.abc import Callable, Collection
from itertools import combinations
from typing import NamedTuple

from jaxprop.errors import InputError, listed
from jaxprop.model.values import ModelValues


class Feature(NamedTuple):
    """Something in a model, or in what is asked of it, that a solver must declare to support."""

    name: str  # {diffusion} stands for the class of the model's part
    absence: str  # what a model has without it
    about: tuple[str, ...]  # the settings that bring it in
    applies: Callable[[ModelValues], bool]

    def of(self, model: ModelValues) -> str:
        return self.name.format(diffusion=type(model.diffusion).__name__)


DIFFUSION = Feature(
    "ordinary diffusion",
    "another law of transport",
    ("diffusion",),
    lambda m: not (m.diffusion.has_own_kernel or m.diffusion.is_self_generated),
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
EVOLVING = Feature(
    "{diffusion}", "a D that stays as it is", ("diffusion",), lambda m: m.diffusion.is_evolving
)
WAVES = Feature(
    "{diffusion}", "a D that is given", ("diffusion",), lambda m: m.diffusion.is_self_generated
)
TUBE = Feature(
    "a tube, which has only a density and a diffusion_coefficient",
    "pairs that spread in all directions",
    ("geometry",),
    lambda model: model.diffusion.is_self_generated and model.diffusion.is_tube,
)
# No model has these; an observable asks for them.
DIPOLE = Feature("the dipole", "fluxes and densities", (), lambda model: False)
GALAXY = Feature("the rest of the Galaxy", "single pulsars", (), lambda model: False)
SECONDARIES = GALAXY._replace(name="the flux of secondaries")
FLUX = Feature("a flux of positrons or photons", "densities", (), lambda model: False)
FEATURES: tuple[Feature, ...] = (DIFFUSION, MOTION, BIRTHPLACE_ZONE, DELAYED_BURST, OTHER_TRANSPORT)
FEATURES += (SLAB, INNER_FIELD, JUMPS, EVOLVING, WAVES, TUBE)
FEATURES += (FLUX, DIPOLE, GALAXY, SECONDARIES)


class Scope(NamedTuple):
    """The features that a method solves, and the pairs of them that it cannot solve together.

    Every method that gives a density gives a `FLUX`, unless a pair says otherwise.
    """

    supports: set[Feature]
    incompatible: tuple[tuple[Feature, Feature], ...] = ()

    def covers(self, features: Collection[Feature]) -> bool:
        is_excluded = any(set(pair) <= set(features) for pair in self.incompatible)
        return self.supports >= set(features) - {FLUX} and not is_excluded

    def shortfall(self, features: Collection[Feature], model: ModelValues) -> str:
        """Why it does not cover these, in words that follow a solver's name."""
        for feature in features:
            if feature not in {*self.supports, FLUX}:
                return f"solves only {feature.absence}, not {feature.of(model)}"
        pair = next(pair for pair in self.incompatible if set(pair) <= set(features))
        return f"does not solve {listed([each.of(model) for each in pair])} together"


_SOLVED_BY_BOTH = {DIFFUSION, DELAYED_BURST, SLAB, DIPOLE, GALAXY, SECONDARIES}
ON_TRACKS = Scope(
    _SOLVED_BY_BOTH | {MOTION, BIRTHPLACE_ZONE, EVOLVING},
    (
        (DELAYED_BURST, BIRTHPLACE_ZONE),
        *((EVOLVING, other) for other in (MOTION, BIRTHPLACE_ZONE, GALAXY)),
    ),
)
ON_ENERGY_GRID = Scope(_SOLVED_BY_BOTH | {INNER_FIELD, JUMPS})
BY_GREENS_FUNCTION = Scope({OTHER_TRANSPORT, DELAYED_BURST})
WITH_WAVES = Scope(
    {WAVES, TUBE, DELAYED_BURST, DIPOLE, SECONDARIES}, ((TUBE, FLUX), (TUBE, DIPOLE))
)
# Those of the solvers that are chosen by themselves. A model outside all of them is refused.
SOLVABLE = (ON_TRACKS, BY_GREENS_FUNCTION, ON_ENERGY_GRID, WITH_WAVES)


def features_of(model: ModelValues, *asked: Feature) -> list[Feature]:
    return [feature for feature in FEATURES if feature in asked or feature.applies(model)]


def refusal(model: ModelValues, *asked: Feature) -> InputError | None:
    """The error to raise if no solver supports this model, with the further features `asked`."""
    features = features_of(model, *asked)
    if any(scope.covers(features) for scope in SOLVABLE):
        return None
    for first, second in combinations(reversed(features), 2):
        if not any(scope.covers((first, second)) for scope in SOLVABLE):
            solved = f"{first.of(model)} is solved only for {second.absence}"
            about = first.about + second.about
            return InputError(f"{solved}, not for {second.of(model)}", about=about)
    return InputError(f"no solver takes {listed([each.of(model) for each in features])} together")


def require_solvable(model: ModelValues, *asked: Feature) -> None:
    if error := refusal(model, *asked):
        raise error
