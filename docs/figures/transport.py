"""The figure of docs/transport.md: Geminga's profile under each transport model."""

from pathlib import Path

import jax
import numpy as np

import jaxprop as jp
from jaxprop.plots import style

jax.config.update("jax_enable_x64", True)
HALO = jp.preset("geminga").replace(history=jp.SpinDown())
ANGLE, VIEW = np.linspace(0.05, 10, 100), {"up_to": 4e4, "psf": 0.3}
ORDINARY = HALO.replace(diffusion=jp.OneZone("inner"))
ALONG_THE_FIELD = HALO.replace(diffusion=jp.Anisotropic(0.5, 60.0), d_inner=3e28)
PANELS = {
    "Ordinary diffusion": {"two zones": HALO},
    "Anisotropic: $M_A$ = 0.5, at 60°, $D_\\parallel$ = 6.7 $D_1$": {
        "mean around a ring": ALONG_THE_FIELD
    },
    "Superdiffusion": {
        f"α = {index}": HALO.replace(diffusion=jp.Superdiffusion(index)) for index in (1.9, 1.5)
    },
    "Quasi-ballistic": {
        "slow, $D_1$": HALO.replace(diffusion=jp.QuasiBallistic("inner")),
        "fast, $D_2$": HALO.replace(diffusion=jp.QuasiBallistic("outer")),
    },
}

figure = style.new_figure(13.5, 3.7)
reference = jp.surface_brightness(ORDINARY, 8e3, ANGLE, **VIEW)
for axes, (title, models) in zip(figure.subplots(1, 4, sharey=True), PANELS.items(), strict=True):
    axes.plot(ANGLE, reference, color="0.75", lw=4, label="one zone, $D_1$")
    for colour, (label, model) in zip(style.COLOURS, models.items(), strict=False):
        axes.plot(
            ANGLE, jp.surface_brightness(model, 8e3, ANGLE, **VIEW), color=colour, label=label
        )
        if model is ALONG_THE_FIELD:
            for turn, name, dashes in ((180.0, "along the field", "--"), (90.0, "across it", ":")):
                cut = jp.surface_brightness(model, 8e3, ANGLE, position_angle=turn, **VIEW)
                axes.plot(ANGLE, cut, dashes, color=colour, label=name)
    axes.set_title(title, fontsize="medium")
    limits = {"xlim": (0, 10), "ylim": (3e-14, 3e-9)}
    style.finish(axes, yscale="log", xlabel=r"Angle from the pulsar $\theta$ [deg]", **limits)
    style.legend(axes)
figure.axes[0].set_ylabel("Brightness $I$, 8–40 TeV [cm$^{-2}$ s$^{-1}$ sr$^{-1}$]")
style.save(figure, Path(__file__).with_suffix(".png"))
