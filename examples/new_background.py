"""
A background of your own
========================

A new background is one subclass of ``Component``. This one follows the model's diffusion and
losses, and takes the place of the default secondaries.
"""

import jax
import jax.numpy as jnp

import jaxprop as jp
from jaxprop.parts import Component, Range, parameter


class ThinDiscSecondaries(Component):
    """Positrons from a thin disc that cool before they escape: Φ ∝ q(E) √(τ / D₂), τ = E / b."""

    name = "secondaries"
    species = ("positrons",)

    source_norm: float = parameter(
        0.01, within=Range(0), symbol="q_0", free=True, role="normalisation"
    )
    source_index: float = parameter(
        2.7, within=Range(0, 10), bounds=(2, 4), symbol="p", free=True, role="index"
    )

    def flux(self, medium: jp.Model, species: str, energy: jax.Array, solver: object) -> jax.Array:
        cooling_time = energy / medium.loss_rate(energy) / 1e7  # in 10 Myr
        diffusion = 10 ** (medium.log10_d_outer - 29) * energy**medium.delta_outer  # in 1e29 cm²/s
        source = self.source_norm * (energy / 10) ** -self.source_index
        return source * jnp.sqrt(cooling_time / diffusion)


if __name__ == "__main__":
    analysis = jp.Analysis(components=[ThinDiscSecondaries()], fix=["spectral_index"])
    result = jp.fit(analysis)
    print(result)
    jp.plot_fit(result).savefig("new_background.png")
    assert result.converged
