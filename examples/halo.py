"""
Geminga's gamma-ray halo
========================

This computes the halo's flux and compares its profile with the shape that HAWC fitted. It then
draws the broadband spectrum and a map, and writes a FITS cube for gammapy.
"""

import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxprop as jp

jax.config.update("jax_enable_x64", True)
model = jp.preset("geminga").replace(history=jp.SpinDown(tau0=1.2e4))
print(f"Flux at 20 TeV: {1e3 * jp.gamma_flux(model, 2e4):.3g} / (TeV cm² s)")

theta_d = float(jp.diffusion_angle(model, 2e4))
angle = np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10])
shape = np.exp(-((angle / theta_d) ** 2)) / (angle + 0.06 * theta_d)
ratio = np.asarray(jp.surface_brightness(model, 2e4, angle)) / shape
print(f"theta_d = {theta_d:.2f}°; at {angle}° the profile is")
print(f"{np.round(ratio / ratio[3], 2)} times HAWC's shape, matched at 2°")

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 4), width_ratios=(3, 2), layout="constrained"
)
jp.plot_spectrum(model, "photons", ax=left)
jp.plot_sky(model, 2e4, psf=0.3, frame="galactic", ax=right)
figure.savefig("halo.png", dpi=150)

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "geminga.fits"
    jp.write_template(model, path, np.geomspace(1e3, 1e5, 9), ra=98.476, dec=17.770)
    print(f"A template of {path.stat().st_size / 1e6:.1f} MB")
