"""The choice of a solver, and the table of combinations in docs/physics.md."""

import dataclasses
import re
from itertools import combinations

import jax.numpy as jnp
import pytest
from paths import ROOT

import jaxprop as jp
from jaxprop.model.features import DIFFUSION, DIPOLE, FEATURES, GALAXY, Scope
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver

CHANGES = {
    "A moving pulsar": {"motion": jp.Moving(100.0)},
    "A birthplace zone": {"motion": jp.Moving(100.0, zone="birthplace")},
    "A burst with a `release_time`": {"release_time": 1e4},
    "Other transport": {"diffusion": jp.Superdiffusion()},
    "A `Slab`": {"galaxy": jp.Slab()},
    "`b_inner`": {"b_inner": 1.0},
    "`DiscreteCompton`": {"losses": jp.DiscreteCompton()},
    "`EvolvingZone`": {"diffusion": jp.EvolvingZone()},
    "`SelfGenerated`": {"diffusion": jp.SelfGenerated()},
    "The dipole": {},
    "The disc": {},
}
ASKED = {"The dipole": (DIPOLE, jp.dipole), "The disc": (GALAXY, jp.disc_flux)}


def is_solved(features, solver=None):
    """By what a user would call, with nothing compiled."""
    # The birthplace zone's motion has to win over the plain one.
    changes = {k: v for name in CHANGES if name in features for k, v in CHANGES[name].items()}
    asked = [feature for name, (feature, _) in ASKED.items() if name in features]
    try:
        select_solver(solver, jp.Model(**changes), asked=asked)
    except jp.InputError as error:
        observables = [function for name, (_, function) in ASKED.items() if name in features]
        with pytest.raises(jp.InputError, match=re.escape(str(error))):
            (*observables, jp.positron_flux)[0](jp.Model(**changes), 10.0, solver=solver)
        return False
    return True


def test_the_docs_table_of_combinations():
    section = (ROOT / "docs" / "physics.md").read_text("utf-8").split("## What can be combined")[1]
    lines = re.findall(r"^\|(.*)\|$", section.split("\n## ")[0], re.MULTILINE)
    _, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    refused = {name: others.lower().split(", ") for name, others in rows}
    assert set(refused) < {*CHANGES, "`OperatorSplitting`"}
    # All but ordinary diffusion, the tube, fluxes and secondaries, which the text names.
    assert len(CHANGES) == len(FEATURES) - 4
    for first, second in combinations(CHANGES, 2):
        if "diffusion" not in CHANGES[first].keys() & CHANGES[second].keys():
            pairs = (first, second), (second, first)
            is_listed = any(b.lower() in refused.get(a, ()) for a, b in pairs)
            assert is_listed != is_solved({first, second}), (first, second)
    for name in CHANGES:
        is_listed = name.lower() in refused["`OperatorSplitting`"]
        assert is_listed != is_solved({name}, jp.OperatorSplitting()), name


@dataclasses.dataclass(frozen=True)
class Silent(Solver):
    """It declares nothing."""

    def density(self, model, energy, radius):
        return jnp.ones((len(energy), len(radius)))

    def cost(self, model, energies):
        return energies


class Ordinary(Silent):
    scope = Scope({DIFFUSION})


@pytest.mark.parametrize("feature", CHANGES)
def test_a_new_solver_gets_only_what_it_declares(geminga, feature):
    assert not is_solved({feature}, Ordinary())
    assert not is_solved(set(), Silent())
    assert jp.positron_flux(geminga, 10.0, solver=Ordinary()) > 0


def test_superdiffusion_is_never_solved_as_ordinary_diffusion(geminga):
    model = geminga.replace(diffusion=jp.Superdiffusion())
    for call in (
        lambda solver: jp.density(model, 10.0, 5.0, solver=solver),
        lambda solver: jp.surface_brightness(model, 10.0, 1.0, solver=solver),
        lambda solver: jp.Analysis(model, solver=solver),
    ):
        with pytest.raises(jp.InputError, match="only ordinary diffusion, not Superdiffusion"):
            call(Ordinary())
    with pytest.warns(UserWarning, match="solver has no effect.*GreensFunctions"):
        jp.Analysis(model, solver=jp.Characteristics.precise())
