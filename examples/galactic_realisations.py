"""
Random populations of pulsars
=============================

The summed positron flux depends on which pulsars happen to be near the Sun. This draws twenty
populations from a toy Galaxy, in which pulsars are born at a steady rate in a uniform thin disc.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxprop as jp

BIRTH_RATE = 0.015  # per yr, in the whole disc
DISC_RADIUS, SCALE_HEIGHT = 15e3, 100.0  # pc
MAX_XI = 2000.0  # pc, in the plane
YOUNGEST, OLDEST = 5e4, 1e7  # yr; younger pulsars keep their pairs in a nebula
REALISATIONS = 20

count = round(BIRTH_RATE * (OLDEST - YOUNGEST) * (MAX_XI / DISC_RADIUS) ** 2)
names = [f"pulsar {number}" for number in range(count)]
shared = jp.preset("geminga").replace(r_star=65.0, efficiency=0.25, spectral_index=1.9)
energy = np.geomspace(10, 2000, 60)  # GeV
random = np.random.default_rng(0)


def draw_pulsars() -> jp.Population:
    """Every draw has the same number of pulsars, so the solver is compiled once."""
    in_plane = MAX_XI * np.sqrt(random.uniform(size=count))
    return jp.Population.of(
        shared,
        names,
        distance=np.hypot(in_plane, random.laplace(0, SCALE_HEIGHT, count)),
        age=random.uniform(YOUNGEST, OLDEST, count),
        log10_energy=random.normal(47.9, 0.5, count),  # erg
    )


spectra = [energy**3 * jp.positron_flux(draw_pulsars(), energy) for _ in range(REALISATIONS)]
low, median, high = np.percentile(spectra, [16, 50, 84], axis=0)
for wanted in (30, 300, 1000):
    place = np.searchsorted(energy, wanted)
    spread = (high - low)[place] / (2 * median[place])
    print(f"At {energy[place]:.0f} GeV, E³Φ is {median[place]:.1f} and varies by ±{spread:.0%}")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.loglog(energy, np.transpose(spectra), color="0.7", linewidth=0.5, zorder=0)
axes.fill_between(energy, low, high, alpha=0.3, label="16% to 84%")
axes.plot(energy, median, label=f"median of {REALISATIONS} draws of {count} pulsars")
data = jp.read_data("ams02-2021")
shown, weight = data.energy > 10, data.energy**3
points = data.energy[shown], (weight * data.value)[shown], (weight * data.error)[shown]
axes.errorbar(*points, fmt="k.", label="AMS-02, with secondaries")
axes.set(xlabel="Energy [GeV]", ylabel="$E^3\\Phi$ [GeV$^2$ m$^{-2}$ s$^{-1}$ sr$^{-1}$]")
axes.set_ylim(bottom=0.3)
axes.legend(frameon=False, loc="lower right")
figure.savefig("galactic_realisations.png", dpi=150)
print("Wrote galactic_realisations.png")
