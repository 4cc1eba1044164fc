"""
With Geminga and without it
===========================

This fits AMS-02's positrons twice, beside computed secondaries and the distant pulsars of the
Galactic disc. The fit without Geminga is as good as the fit with it.
"""

import jax
import matplotlib.pyplot as plt

import jaxprop as jp

jax.config.update("jax_enable_x64", True)

model = jp.preset("geminga").replace(galaxy=jp.Slab(half_height=5000))
galaxy = [jp.ComputedSecondaries(), jp.Disc(min_distance=1000)]
choices = {
    "With Geminga": {"priors": {"background_norm": (1, 0.3)}},
    "Without Geminga": {"fix": {"efficiency": 0}},
}

figure, panels = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
for axes, (title, choice) in zip(panels, choices.items(), strict=True):
    result = jp.fit(jp.Analysis(model, "ams02-2021", components=galaxy, **choice))
    print(result)
    jp.plot_spectrum(result, ax=axes)
    axes.set_title(rf"{title}: $\chi^2$ = {result.chi2:.1f} for {len(result.data[0])} bins")
figure.savefig("whole_galaxy.png", dpi=110)
