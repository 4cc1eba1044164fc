"""AMS-02's positrons with Geminga and without it, beside computed secondaries and the disc."""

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
lines = {"total": "k-", "pulsar": "C1--", "secondaries": "C2:", "disc": "C0-."}

figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for axes, (title, choice) in zip(panels, choices.items(), strict=True):
    result = jp.fit(jp.Analysis(model, "ams02-2021", components=galaxy, **choice))
    print(result)
    data, curves = result.data[0], result.curves[0]
    weight = data.energy**3
    axes.errorbar(
        data.energy, weight * data.value, weight * data.error, fmt=".", color="0.5", label="AMS-02"
    )
    for name, line in lines.items():
        if curves[name].any():
            label = "Geminga" if name == "pulsar" else name
            axes.loglog(curves["x"], curves["x"] ** 3 * curves[name], line, label=label)
    axes.set(xlim=(10, 1200), ylim=(0.5, 40), xlabel="Energy $E$ [GeV]")
    axes.set_title(rf"{title}: $\chi^2$ = {result.chi2:.1f} for {len(data)} bins")
panels[0].set_ylabel(r"$E^3\,\Phi$ [GeV$^2$ m$^{-2}$ s$^{-1}$ sr$^{-1}$]")
figure.legend(
    *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
)
figure.savefig("whole_galaxy.png", dpi=110)
