"""
Spectra and their derivatives
=============================

``positron_flux`` is a plain JAX function. This takes its derivative with ``jax.jacfwd``, and maps
it over the radius of the slow zone with ``jax.vmap``.
"""

import jax
import jax.numpy as jnp

import jaxprop as jp

jax.config.update("jax_enable_x64", True)
model = jp.preset("geminga")
energy = jnp.array([30.0, 100.0, 300.0])


def log_flux(r_star: float) -> jax.Array:
    return jnp.log(jp.positron_flux(model.replace(r_star=r_star), energy))


print("E³Φ:", energy**3 * jp.positron_flux(model, energy))
print("d ln Φ / d ln r_star:", 50 * jax.jit(jax.jacfwd(log_flux))(50.0))
radii = jnp.linspace(20, 120, 101)
print("Brightest r_star at each energy:", radii[jnp.argmax(jax.vmap(log_flux)(radii), axis=0)])

spectra = jp.scan(model, {"r_star": radii[::5]}, energy=jnp.geomspace(10, 1100, 100))
jp.plot_map(spectra).savefig("spectra_and_gradients.png", dpi=150)
