"""
How much the conventions matter
===============================

Fang et al. (2018) leave several conventions open. This fits the paper's data again under each
alternative, and shows how far the radius of the slow zone moves.
"""

import jax
import matplotlib.pyplot as plt

import jaxprop as jp

jax.config.update("jax_enable_x64", True)
geminga = jp.preset("geminga").replace(losses=jp.SchlickeiserRuppel())  # as in the paper
VARIANTS = {
    "This project's conventions": {},
    "`e_min` = 0.1 GeV": {"e_min": 0.1},
    "`e_min` = 10 GeV": {"e_min": 10.0},
    "The efficiency counts positrons alone": {"energy": 2 * 1.23e49},
    "No modulation": {"modulation": 0.0},
    "Modulation of 1 GV": {"modulation": 1.0},
    "Infrared and starlight halved": {"photon_density": (0.25, 0.2, 0.15, 0.045)},
    "Infrared and starlight doubled": {"photon_density": (0.25, 0.8, 0.6, 0.18)},
    "Background index fixed at 3.1": {"background_index": 3.1},
    "Background index fixed at 3.6": {"background_index": 3.6},
    "Background index fixed at 3.8": {"background_index": 3.8},
}

figure, axes = plt.subplots(figsize=(6.4, 4), layout="constrained")
print("| Convention | r★, pc | efficiency | χ² |\n|---|---|---|---|")
for label, changes in VARIANTS.items():
    result = jp.fit(
        jp.Analysis(geminga, "ams02-2014", fix={"spectral_index": 2.2} | changes), starts=1
    )
    radius, efficiency = result.values["r_star"], result.values["efficiency"]
    print(f"| {label} | {radius:.1f} | {efficiency:.2f} | {result.chi2:.1f} |")
    axes.errorbar(radius, label.replace("`", ""), xerr=result.errors["r_star"], fmt="o", color="C0")
axes.axvline(50, color="0.5", linestyle="--", label="the paper's value")
axes.set_xlabel("$r_*$ [pc]")
axes.invert_yaxis()
axes.legend(frameon=False, loc="lower right")
figure.savefig("conventions.png", dpi=150)
