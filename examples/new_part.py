"""
An injection history of your own
================================

A new part of the model is one small class. It then works with every observable, and JAX can
differentiate with respect to its parameters. The histories here release the same energy; if none
is given, a continuous history is scaled to Geminga's power today.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxprop as jp
from jaxprop.parts import History, Range, parameter


class ExponentialDecay(History):
    """A rate ∝ exp(−t / `lifetime`), with `lifetime` in yr."""

    lifetime: float = parameter(2e4, within=Range(0, unit="yr"))

    def rate(self, time: jax.Array, age: float) -> jax.Array:
        return jnp.exp(-time / self.lifetime) / (-self.lifetime * jnp.expm1(-age / self.lifetime))

    def time_scale(self, age: float) -> float:
        return self.lifetime


geminga = jp.preset("geminga").replace(energy=1.23e49)


def flux(lifetime: float) -> jax.Array:
    return jp.positron_flux(geminga.replace(history=ExponentialDecay(lifetime)), 100.0)


print("Flux at 100 GeV, and its derivative by the lifetime:", *jax.value_and_grad(flux)(2e4))

figure, axes = plt.subplots(figsize=(6, 4.2), layout="constrained")
for index, history in enumerate([jp.Burst(), jp.SpinDown(), ExponentialDecay(5e4)]):
    model = geminga.replace(history=history)
    jp.plot_spectrum(model, label=type(history).__name__, color=f"C{index}", ax=axes)
figure.savefig("new_part.png", dpi=150)
