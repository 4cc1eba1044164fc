"""The numbers of docs/hawc.md."""

import jax
import numpy as np

import jaxprop as jp

jax.config.update("jax_enable_x64", True)
HALO = jp.preset("geminga").replace(history=jp.SpinDown())
AS_IN_HAWCS_PAPER = HALO.replace(
    diffusion=jp.OneZone("inner"),
    efficiency=0.39,
    spectral_index=2.24,
    energy=9.5e48,
    age=3.3e5,
    photon_temperature=(2.7, 20, 5000),
    photon_density=(0.26, 0.3, 0.3),
    absorption=jp.Transparent(),
)


def photon_index(model: jp.Model, low: float, high: float, aperture: float | str) -> float:
    energy = np.geomspace(low, high, 16)
    flux = jp.gamma_flux(model, energy, aperture=aperture)
    return round(-np.polyfit(np.log(energy), np.log(flux), 1)[0], 2)


for b_field in (3.0, 1.0):
    model = AS_IN_HAWCS_PAPER.replace(b_field=b_field)
    flux, angle = 1e3 * jp.gamma_flux(model, 2e4, aperture="whole"), jp.diffusion_angle(model, 2e4)
    print(f"{b_field} µG: flux {flux:.3g}, theta_d {angle:.2f}")
    for aperture in ("whole", 11.0):
        indices = [photon_index(model, *band, aperture) for band in ((8e3, 4e4), (1e3, 5e4))]
        print(
            f"  aperture {aperture}: index {indices[0]} over 8-40 TeV, {indices[1]} over 1-50 TeV"
        )
