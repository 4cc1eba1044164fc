"""The tables and the figure of docs/motion.md. It takes about ten minutes."""

from pathlib import Path

import jax
import numpy as np

import jaxprop as jp
from jaxprop.plots import style

jax.config.update("jax_enable_x64", True)
HEADING, WIDTH = 54.9, 50.0  # degrees
PHOTONS = np.array([30.0, 2e4])  # GeV
MOTIONS = {
    "At rest": jp.AtRest(),
    "Comoving zone": jp.Moving(205.0, zone="comoving", position_angle=HEADING),
    "Zone at the birthplace": jp.Moving(205.0, zone="birthplace", position_angle=HEADING),
}
BURST = jp.preset("geminga").replace(r_star=70.0)
SPIN_DOWN = BURST.replace(history=jp.SpinDown())


def fitted(name: str, model: jp.Model) -> jp.Model:
    result = jp.fit(jp.Analysis(model, fix=["spectral_index"]), starts=1)
    values = (f"{result.best[n]:.3f} ± {result.errors[n]:.3f}" for n in ("r_star", "efficiency"))
    print(name, f"chi2 {result.chi2:.2f}", *values, result.converged, sep=" | ", flush=True)
    return result.model


def describe_halo(model: jp.Model) -> None:
    sides = [HEADING, HEADING + 180]
    ahead, behind = jp.surface_brightness(model, PHOTONS, 5.0, position_angle=sides).T
    within_10_degrees = 1e3 * jp.gamma_flux(model, 2e4, aperture=10.0)  # per TeV
    theta_d = jp.diffusion_angle(model, 2e4)
    print(f"  theta_d {theta_d:.2f}, flux {within_10_degrees:.3g}, behind/ahead {behind / ahead}")


figure = style.new_figure(11.5, 6.6)
panels = figure.subplots(2, 3, sharex=True, sharey=True)
for column, (name, motion) in zip(panels.T, MOTIONS.items(), strict=True):
    fitted(f"{name}, burst", BURST.replace(motion=motion))
    model = fitted(f"{name}, spin-down", SPIN_DOWN.replace(motion=motion))
    describe_halo(model)
    jp.plot_sky(model, PHOTONS, psf=0.3, width=WIDTH, ax=column)
    for axes, band in zip(column, ("30 GeV", "20 TeV"), strict=True):
        axes.set_title(f"{name}, {band}")
        axes.label_outer()
style.save(figure, Path(__file__).with_suffix(".png"))

# `model` is now the birthplace's. How large must its zone be to hold the halo?
for r_star in (80.0, 90.0):
    held = jp.Analysis(model, fix={"r_star": r_star, "spectral_index": 2.2})
    result = jp.fit(held, starts=1)
    print(f"r_star {r_star:g}: chi2 {result.chi2:.1f}, efficiency {result.best['efficiency']:.2f}")
    describe_halo(result.model)
