"""The numbers behind the paper's five panels. Each is {column: values}, with x first."""

import dataclasses

import numpy as np

from jaxprop.inference.scanning.scan import scan
from jaxprop.likelihood.analysis import Analysis
from jaxprop.model.diffusion import OneZone
from jaxprop.model.model import Model
from jaxprop.model.presets import preset
from jaxprop.observables.pairs import density, positron_flux
from jaxprop.solvers.solver import Solver
from jaxprop.solvers.splitting import OperatorSplitting

Curves = dict[str, np.ndarray]
# The paper's text does not give the three radii of its figures.
RADII = (50, 70, 100)
PAPER_POINT = {"r_star": 50.0, "efficiency": 0.75, "spectral_index": 2.2}


def _variants(model: Model, solver: Solver) -> dict[str, tuple[Model, Solver | None]]:
    """One-zone models take the default solver, which gives their closed form."""
    return {f"r_star_{r}": (model.replace(r_star=r), solver) for r in RADII} | {
        "one_zone_slow": (model.replace(diffusion=OneZone("inner")), None),
        "one_zone_fast": (model.replace(diffusion=OneZone("outer")), None),
    }


def radial_density(solver: Solver) -> Curves:
    """Figure 1: pairs per GeV and cm³ at 1 TeV, for an efficiency of 1."""
    radius, variants = (
        np.geomspace(2, 3000, 240),
        _variants(preset("geminga").replace(efficiency=1), solver),
    )
    return {"radius_pc": radius} | {
        name: np.asarray(density(model, 1e3, radius, solver=s))
        for name, (model, s) in variants.items()
    }


def spectra(pulsar: str, solver: Solver) -> Curves:
    """Figures 2 (left) and 3: positrons at Earth, for an efficiency of 1."""
    energy, variants = (
        np.geomspace(10, 5000, 300),
        _variants(preset(pulsar).replace(efficiency=1), solver),
    )
    return {"energy_gev": energy} | {
        name: np.asarray(positron_flux(model, energy, solver=s))
        for name, (model, s) in variants.items()
    }


def against_data(solver: Solver) -> tuple[Curves, float]:
    """Figure 2 (right): the paper's model with a fitted background, modulated, and its χ²."""
    analysis = Analysis(data="ams02-2014", fix=PAPER_POINT, solver=solver)
    # A scan of one model fits the background with a single solve.
    fitted = scan(analysis, {"r_star": [PAPER_POINT["r_star"]]})
    background = np.array([fitted.profiled[name][0] for name in analysis.free])
    (parts,) = analysis.likelihood.curves(background)
    curves = {name: parts[name] for name in ("total", "pulsar", "secondaries")}
    return {"energy_gev": parts["x"]} | curves, float(fitted.chi2[0])


def hawc_region(solver: Solver) -> Curves:
    """Figure 4: 100 TeV pairs after 7000 yr.

    Cooling is switched off, since it would leave no particle of a burst at that energy.
    """
    no_cooling = {"b_field": 1e-4, "photon_density": (0, 0, 0, 0)}
    model = preset("geminga").with_values({"efficiency": 1, "age": 7e3} | no_cooling)
    if isinstance(solver, OperatorSplitting):
        solver = dataclasses.replace(solver, dt=20.0)  # seven of the paper's steps would ring
    radius = np.arange(1.0, 101.0)
    return {
        "radius_pc": radius,
        "r_star_50": np.asarray(density(model, 1e5, radius, solver=solver)),
        "one_zone_slow": np.asarray(
            density(model.replace(diffusion=OneZone("inner")), 1e5, radius)
        ),
    }
