"""Each pulsar's share of a population's flux."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.compiling import on_host
from jaxprop.model.population import Population
from jaxprop.observables.dipole import fluxes_and_anisotropy
from jaxprop.observables.inputs import checked_solver
from jaxprop.observables.pairs import one_flux
from jaxprop.solvers.solver import Solver


class Ranking(NamedTuple):
    """The largest contribution comes first."""

    rows: np.ndarray  # (pulsars,): places in the population
    share: np.ndarray  # (pulsars,): of the summed E³Φ, averaged over the energies
    flux: np.ndarray  # (pulsars, energies)
    anisotropy: np.ndarray | None  # (energies,): of them all


@partial(jax.jit, static_argnames="solver")
def _fluxes(population: Population, energy: Array, solver: Solver) -> Array:
    return population.each(lambda model: one_flux(model, energy, solver))


def rank(
    population: Population, energy: np.ndarray, background: np.ndarray | None, solver: Solver
) -> Ranking:
    """With a `background` flux at these energies, the same solve gives the anisotropy."""
    solver = checked_solver(solver, population, energy)
    if background is None:
        flux, anisotropy = _fluxes(population, energy, solver), None
    else:
        arrays = jnp.asarray(energy), jnp.asarray(background)
        flux, anisotropy = fluxes_and_anisotropy(population, *arrays, solver)
    flux, anisotropy = on_host((flux, anisotropy))
    weight = np.sum(flux * energy**3, axis=1)
    rows = np.argsort(-weight, kind="stable")
    return Ranking(rows, weight[rows] / (weight.sum() or 1.0), flux[rows], anisotropy)
