"""
A gradual edge of the slow zone
===============================

Can positrons tell a sharp edge from a gradual one? This fits two zones to the noiseless flux of a
smooth transition, and finds the sharp radius that mimics it.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxprop as jp

jax.config.update("jax_enable_x64", True)
geminga = jp.preset("geminga").replace(r_star=70.0)
(bins,) = jp.Analysis().data

figure, axes = plt.subplots(figsize=(6, 4.2), layout="constrained")
energy = jnp.geomspace(10, 1000, 100)  # GeV
print("| width, pc | effective r★, pc | efficiency | χ² | D / D₁ there, at 100 GeV |")
print("|---|---|---|---|---|")
for index, width in enumerate((1.0, 5.0, 10.0, 20.0)):
    gradual = geminga.replace(diffusion=jp.SmoothTransition(width))
    (expected,) = jp.Analysis(gradual).predict()
    # AMS-02's bins and errors, with no noise.
    result = jp.fit(
        jp.Analysis(geminga, bins.replace(value=expected), fix=["spectral_index"]), starts=1
    )
    radius = result.values["r_star"]
    contrast = (2.08e28 * 100**0.5 / (4.5e27 * 1e-3 ** (1 / 3))) ** (
        (1 + jnp.tanh((radius - 70) / width)) / 2
    )
    efficiency = result.values["efficiency"]
    print(f"| {width:g} | {radius:.1f} | {efficiency:.3f} | {result.chi2:.3f} | {contrast:.1f} |")
    jp.plot_spectrum(gradual, energy=energy, label=f"{width:g} pc wide", color=f"C{index}", ax=axes)
figure.savefig("gradual_transition.png", dpi=150)
