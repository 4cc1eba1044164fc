"""The one place that chooses a solver, from the features that each declares to support."""

from collections.abc import Collection
from itertools import combinations
from typing import Any

from jaxprop.errors import InputError, listed, no_effect, warn
from jaxprop.model.model import Model
from jaxprop.model.population import Source, stacked_model
from jaxprop.solvers.characteristics import Characteristics
from jaxprop.solvers.energy_grid.solver import EnergyGrid
from jaxprop.solvers.greens import GreensFunctions
from jaxprop.solvers.solver import FEATURES, Feature, Solver
from jaxprop.typing import Number

# These are chosen by themselves, the first that supports the model. The first is the default.
AUTOMATIC: tuple[type[Solver], ...] = (Characteristics, GreensFunctions, EnergyGrid)


def features_of(model: Model, *asked: Feature) -> list[Feature]:
    return [feature for feature in FEATURES if feature in asked or feature.applies(model)]


def can_solve(solver: Solver | type[Solver], features: Collection[Feature]) -> bool:
    is_excluded = any(set(pair) <= set(features) for pair in solver.incompatible)
    return solver.supports >= set(features) and not is_excluded


def _automatic(features: Collection[Feature]) -> type[Solver] | None:
    return next((kind for kind in AUTOMATIC if can_solve(kind, features)), None)


def _named(feature: Feature, model: Model) -> str:
    return feature.name.format(diffusion=type(model.diffusion).__name__)


def refusal(model: Model, *asked: Feature) -> InputError | None:
    """The error to raise if no solver supports this model, with the further features `asked`."""
    features = features_of(model, *asked)
    if _automatic(features):
        return None
    for first, second in combinations(reversed(features), 2):
        if not _automatic((first, second)):
            solved = f"{_named(first, model)} is solved only for {second.absence}"
            about = first.about + second.about
            return InputError(f"{solved}, not for {_named(second, model)}", about=about)
    return InputError(f"no solver takes {listed([_named(f, model) for f in features])} together")


def require_solvable(model: Model, *asked: Feature) -> None:
    if error := refusal(model, *asked):
        raise error


def select_solver(
    solver: Any,
    source: Source,
    energy: Number = (),
    radius: Number = None,
    *,
    asked: Collection[Feature] = (),
) -> Solver:
    """The solver to use for `source` at these energies (GeV) and radii (pc; Earth's if None).

    `solver` is the user's choice, or None. The default solver is replaced by another automatic one
    where the model needs that; any other choice is refused if it does not support the model.
    """
    model = stacked_model(source)  # a pulsar's own value may be what needs another solver
    require_solvable(model, *asked)
    features = features_of(model, *asked)
    automatic: Any = _automatic(features)
    if solver is None:
        return automatic()
    if not isinstance(solver, Solver):
        raise InputError(f"solver must be an object such as Characteristics(), not {solver!r}")
    if not can_solve(solver, features):
        reason = _why_unsupported(solver, features, model)
        if not isinstance(solver, AUTOMATIC[0]):
            about = [name for feature in features for name in feature.about]
            raise InputError(f"{reason}; use the default solver", about=("solver", *about))
        if equivalent := automatic.instead_of(solver):
            return equivalent
        if solver != AUTOMATIC[0]():
            warn(no_effect("solver", f"{reason}, so {automatic.__name__} takes its place"))
        return automatic()
    for name, reason in solver.unused_settings(model).items():
        warn(no_effect(name, reason))
    return solver.extended_to(model, energy, model.distance if radius is None else radius)


def _why_unsupported(solver: Solver, features: list[Feature], model: Model) -> str:
    name = type(solver).__name__
    for feature in features:
        if feature not in solver.supports:
            return f"{name} solves only {feature.absence}, not {_named(feature, model)}"
    pair = next(pair for pair in solver.incompatible if set(pair) <= set(features))
    return f"{name} does not solve {listed([_named(f, model) for f in pair])} together"
