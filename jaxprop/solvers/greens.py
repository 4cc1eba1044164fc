"""The solver for a `Transport`: its Green's function, summed over the times of injection."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.model.part import Number
from jaxprop.solvers.cooling.injections import injections
from jaxprop.solvers.cooling.track import find_track
from jaxprop.solvers.solver import Estimate, Solver

_NEAREST = 1e-5  # pc; a smaller radius counts as this one
_COST_PER_ENERGY = 2000
_RADII_AT_ONCE = 1000  # over all energies


@dataclass(frozen=True)
class GreensFunctions(Solver):
    """It takes the place of `Characteristics` by itself, and has no settings."""

    def cost(self, model: Model, energies: int) -> int:
        return _COST_PER_ENERGY * energies

    def covering(self, model: Model, energy: Number, radius: Number) -> Solver:
        if not model.diffusion.has_own_kernel:
            raise InputError("this diffusion needs the solver Characteristics", about="solver")
        return self

    def density(self, model: Model, energy: Array, radius: Array) -> Array:
        if not len(energy) * len(radius):
            return jnp.zeros((len(energy), len(radius)))
        transport: Any = model.diffusion
        pairs = jax.tree.map(jnp.transpose, injections(model, find_track(model, energy, points=32)))
        of_energy = jax.checkpoint(lambda own: transport.summed(own, jnp.maximum(radius, _NEAREST)))
        if len(energy) * len(radius) <= _RADII_AT_ONCE:
            density = jax.vmap(of_energy)(pairs)
        else:
            density = lax.map(of_energy, pairs)
        if model.history.is_continuous:
            density = jnp.where((radius == 0) & (density > 0), jnp.inf, density)
        return density

    def axial_density(self, model: Model, energy: Array, along: Array, across: Array) -> Estimate:
        ratio = model.diffusion.flattening().ratio
        radius = jnp.sqrt(along**2 + (across / ratio) ** 2 + _NEAREST**2)
        density = self.density(model, energy, radius) / ratio**2
        return Estimate(density, jnp.zeros_like(density))

    def local_density(self, model: Model, energy: Array) -> Array:
        if model.is_round:
            return super().local_density(model, energy)
        flattening = model.diffusion.flattening()
        along, across = flattening.axis[2], jnp.sum(flattening.axis * flattening.heading)
        offsets = (jnp.reshape(model.distance * share, 1) for share in (along, across))
        return self.axial_density(model, energy, *offsets).value[:, 0]
