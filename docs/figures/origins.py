"""The figure and the numbers of docs/origins.md."""

from pathlib import Path

import jax
import numpy as np

import jaxprop as jp
from jaxprop.plots import style

jax.config.update("jax_enable_x64", True)
GEMINGA = jp.preset("geminga").replace(history=jp.SpinDown())
# The most that Geminga's own pairs can do: all of its power, in a hard spectrum.
BEST_CASE = GEMINGA.replace(
    efficiency=1.0, spectral_index=1.5, spectrum=jp.ExponentialCutoff(2e5), b_field=1.0
)
RADIUS, AGES = np.geomspace(1, 300, 300), (1e4, 3e4, 1e5, GEMINGA.age)


def at_age(model: jp.Model, age: float) -> jp.Model:
    """The same pulsar when it was younger."""
    edot = model.edot * ((model.history.tau0 + model.age) / (model.history.tau0 + age)) ** 2
    if model.diffusion.is_evolving:
        model = model.replace(r_star=model.diffusion.shells_at(model, 1.0, age)[0][0])
    return model.replace(age=age, edot=edot)


def draw() -> None:
    panels = {
        "A zone that grows by Sedov's law": GEMINGA.replace(diffusion=jp.EvolvingZone(), r_star=73),
        "Self-generated, in a sphere": BEST_CASE.replace(diffusion=jp.SelfGenerated()),
        "Self-generated, in a tube": BEST_CASE.replace(diffusion=jp.SelfGenerated("tube")),
    }
    figure = style.new_figure(11, 3.7)
    row = figure.subplots(1, 3, sharey=True)
    for axes, (title, model) in zip(row, panels.items(), strict=True):
        axes.axhline(4.5e27, color="0.75", lw=4, label="HAWC")
        for colour, age in zip(style.COLOURS, AGES, strict=False):
            coefficient = jp.diffusion_coefficient(at_age(model, age), 1e5, RADIUS)
            axes.plot(RADIUS, coefficient, color=colour, label=f"{age / 1e3:.0f} kyr")
        axes.set_title(title, fontsize="medium")
        limits = {"xscale": "log", "yscale": "log", "xlim": (1, 300), "ylim": (1e26, 2e31)}
        style.finish(axes, xlabel="Distance from the pulsar $r$ [pc]", **limits)
    row[1].legend(loc="center right", frameon=False, fontsize="small")
    row[0].set_ylabel("$D$ at 100 TeV [cm$^2$ s$^{-1}$]")
    style.save(figure, Path(__file__).with_suffix(".png"))


def slowest() -> None:
    for geometry in ("sphere", "tube"):
        for b_field, ion_density in ((3.0, 1.0), (1.0, 1.0), (1.0, 0.01)):
            waves = jp.SelfGenerated(geometry, ion_density=ion_density)
            model = BEST_CASE.replace(diffusion=waves, b_field=b_field)
            found = jp.diffusion_coefficient(model, [1e3, 1e4, 1e5], 10.0)
            print(geometry, b_field, ion_density, *(f"{value:.1e}" for value in found))


def sizes() -> None:
    for history in (jp.Burst(), jp.SpinDown()):
        for index in (0.0, 0.25, 0.4):
            model = jp.Model(history=history, diffusion=jp.EvolvingZone(index), r_star=80.0)
            result = jp.fit(jp.Analysis(model, fix={"spectral_index": 2.2}))
            values = {name: round(result.values[name], 2) for name in ("r_star", "efficiency")}
            print(history, index, f"{result.chi2:.1f}", values, f"{result.errors['r_star']:.1f}")


if __name__ == "__main__":
    draw()
    slowest()
    sizes()
