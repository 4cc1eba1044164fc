"""The one place that chooses a solver, from the scope that each declares."""

from collections.abc import Collection

from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError
from jaxprop.model.features import FLUX, Feature, features_of, require_solvable
from jaxprop.model.model import Source
from jaxprop.solvers.characteristics import Characteristics
from jaxprop.solvers.energy_grid.solver import EnergyGrid
from jaxprop.solvers.greens import GreensFunctions
from jaxprop.solvers.solver import Solver
from jaxprop.solvers.waves.solver import WaveGrowth
from jaxprop.typing import Number

# These are chosen by themselves, the first that supports the model. The first is the default.
AUTOMATIC: tuple[type[Solver], ...] = (Characteristics, GreensFunctions, EnergyGrid, WaveGrowth)


def select_solver(
    solver: Solver | None,
    source: Source,
    energy: Number = (),
    radius: Number = None,
    *,
    asked: Collection[Feature] = (FLUX,),
) -> Solver:
    """The solver to use for `source` at these energies (GeV) and radii (pc; Earth's if None).

    `solver` is the user's choice, or None. The default solver is replaced by another automatic one
    where the model needs that; any other choice is refused if it does not support the model.
    `asked` is what is wanted of it, beyond a density.
    """
    model = source.stacked()  # a pulsar's own value may be what needs another solver
    require_solvable(model, *asked)
    features = features_of(model, *asked)
    automatic = next(kind for kind in AUTOMATIC if kind.scope.covers(features))
    if solver is None:
        return automatic()
    if not isinstance(solver, Solver):
        raise InputError(f"solver must be an object such as Characteristics(), not {solver!r}")
    if not solver.scope.covers(features):
        reason = f"{type(solver).__name__} {solver.scope.shortfall(features, model)}"
        if not isinstance(solver, AUTOMATIC[0]):
            about = [name for feature in features for name in feature.about]
            raise InputError(f"{reason}; use the default solver", about=("solver", *about))
        if equivalent := automatic.instead_of(solver):
            return equivalent
        if solver != AUTOMATIC[0]():
            warn(no_effect("solver", f"{reason}, so {automatic.__name__} takes its place"))
        return automatic()
    warn(*(no_effect(*unused) for unused in solver.unused_settings(model).items()))
    return solver.extended_to(model, energy, model.distance if radius is None else radius)
