"""The figures and claims of Fang, Bi, Yin & Yuan (2018), arXiv:1803.02640, computed anew.

The numbers behind each of its five panels are {column: values}, with x first.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxprop.analysis.analysis import Analysis
from jaxprop.datasets.dataset import ENERGY_LABEL
from jaxprop.datasets.kinds import as_dataset
from jaxprop.datasets.views import FLUX_LABEL
from jaxprop.inference.fit import fit
from jaxprop.inference.scan import scan
from jaxprop.model.diffusion import OneZone, outer_coefficient
from jaxprop.model.model import Model
from jaxprop.model.presets import preset
from jaxprop.model.radiation import SchlickeiserRuppel
from jaxprop.observables.particles import density, positron_flux
from jaxprop.plots import style
from jaxprop.plots.panels import draw_points
from jaxprop.readers.data import read_data
from jaxprop.solvers.characteristics import Characteristics
from jaxprop.solvers.cooling import cooling_time
from jaxprop.solvers.solver import Solver
from jaxprop.solvers.splitting import OperatorSplitting
from jaxprop.typing import Curves, Keywords

# The paper's text does not give the three radii of its figures.
RADII = (50, 70, 100)
PAPER_POINT = {"r_star": 50.0, "efficiency": 0.75, "spectral_index": 2.2}


def paper_model(pulsar: str = "geminga") -> Model:
    """A preset with the paper's approximate losses."""
    return preset(pulsar).replace(losses=SchlickeiserRuppel())


def _variants(model: Model, solver: Solver) -> dict[str, tuple[Model, Solver | None]]:
    """One-zone models take the default solver, which gives their closed form."""
    return {f"r_star_{r}": (model.replace(r_star=r), solver) for r in RADII} | {
        "one_zone_slow": (model.replace(diffusion=OneZone("inner")), None),
        "one_zone_fast": (model.replace(diffusion=OneZone("outer")), None),
    }


def radial_density(solver: Solver) -> Curves:
    """Figure 1: pairs per GeV and cm³ at 1 TeV, for an efficiency of 1."""
    radius = np.geomspace(2, 3000, 240)
    variants = _variants(paper_model().replace(efficiency=1), solver)
    return {"radius_pc": radius} | {
        name: np.asarray(density(model, 1e3, radius, solver=s))
        for name, (model, s) in variants.items()
    }


def spectra(pulsar: str, solver: Solver) -> Curves:
    """Figures 2 (left) and 3: positrons at Earth, for an efficiency of 1."""
    energy = np.geomspace(10, 5000, 300)
    variants = _variants(paper_model(pulsar).replace(efficiency=1), solver)
    return {"energy_gev": energy} | {
        name: np.asarray(positron_flux(model, energy, solver=s))
        for name, (model, s) in variants.items()
    }


def against_data(solver: Solver) -> tuple[Curves, float]:
    """Figure 2 (right): the paper's model with a fitted background, modulated, and its χ²."""
    analysis = Analysis(paper_model(), "ams02-2014", fix=PAPER_POINT, solver=solver)
    # A scan of one model fits the background with a single solve.
    fitted = scan(analysis, {"r_star": [PAPER_POINT["r_star"]]})
    background = np.array([fitted.profiled[name][0] for name in analysis.free])
    (parts,) = analysis.likelihood.curves(background)
    curves = {name: parts[name] for name in ("total", "pulsar", "secondaries")}
    return {"energy_gev": parts["x"]} | curves, float(fitted.chi2[0])


def hawc_region(solver: Solver) -> Curves:
    """Figure 4: 100 TeV pairs after 7000 yr.

    Cooling is switched off, since it would leave no particle of a burst at that energy.
    """
    no_cooling = {"b_field": 1e-4, "photon_density": (0, 0, 0, 0)}
    model = paper_model().with_values({"efficiency": 1, "age": 7e3} | no_cooling)
    if isinstance(solver, OperatorSplitting):
        solver = dataclasses.replace(solver, dt=20.0)  # seven of the paper's steps would ring
    radius = np.arange(1.0, 101.0)
    two_zones = np.asarray(density(model, 1e5, radius, solver=solver))
    one_zone = np.asarray(density(model.replace(diffusion=OneZone("inner")), 1e5, radius))
    return {"radius_pc": radius, "r_star_50": two_zones, "one_zone_slow": one_zone}


FIGURES = ("figure1", "figure2", "figure3", "figure4")
TABLES = ("figure1", "figure2_left", "figure2_right", "figure3", "figure4")
_LABELS = {f"r_star_{r}": rf"$r_*$ = {r} pc" for r in RADII}
_LABELS |= {"one_zone_slow": "one zone, $D_1$", "one_zone_fast": "one zone, $D_2$"}
_DENSITY: Keywords = {
    "xlabel": "Distance from the pulsar $r$ [pc]",
    "ylabel": "$N$ [GeV$^{-1}$ cm$^{-3}$]",
}
_SPECTRUM: Keywords = {"xlabel": ENERGY_LABEL, "ylabel": FLUX_LABEL, "xscale": "log"}


def _draw(
    axes: Axes,
    table: Curves,
    title: str,
    power: int = 0,
    slow_factor: int = 1,
    with_data: bool = False,
    **settings: Any,
) -> None:
    (_, x), *columns = table.items()
    for (name, y), colour in zip(columns, style.COLOURS, strict=False):
        factor = slow_factor if name == "one_zone_slow" else 1
        label = _LABELS.get(name, name)
        if factor != 1:
            label += f" (× {factor})"
        dashes = "-" if name.startswith(("r_star", "total")) else "--"
        axes.plot(x, factor * y * x**power, dashes, color=colour, label=label)
    axes.set_title(title, fontsize="medium")
    style.finish(axes, yscale="log", xlim=(x[0], x[-1]), **settings)
    if with_data:
        draw_points(axes, as_dataset(read_data("ams02-2014")))
    style.legend(axes)
    if faint := [
        str(line.get_label()) for line in axes.lines[: len(columns)] if not style.is_on_axes(line)
    ]:
        style.remark(axes, f"Too faint to show: {'; '.join(faint)}")


def figures(solver: Solver) -> Iterator[tuple[Figure, list[Curves]]]:
    """Each of `FIGURES` in turn, with those of `TABLES` that it shows."""
    figure, table = style.new_figure(5.8, 4.4), radial_density(solver)
    top = table["one_zone_slow"].max()
    title = "Geminga: 1 TeV pairs today, efficiency 1"
    _draw(figure.subplots(), table, title, xscale="log", ylim=(top / 3e5, 3 * top), **_DENSITY)
    yield figure, [table]

    figure, left = style.new_figure(11.2, 4.4), spectra("geminga", solver)
    first, second = figure.subplots(1, 2)
    _draw(first, left, "Geminga at Earth, efficiency 1", 3, 300, ylim=(0.1, 1000), **_SPECTRUM)
    right, chi2 = against_data(solver)
    title = rf"$r_*$ = 50 pc, efficiency 0.75: $\chi^2$ = {chi2:.1f} for 48 bins"
    _draw(second, right, title, 3, with_data=True, ylim=(1, 40), **_SPECTRUM)
    yield figure, [left, right]

    figure, table = style.new_figure(5.8, 4.4), spectra("monogem", solver)
    axes = figure.subplots()
    title = "Monogem at Earth, efficiency 1"
    _draw(axes, table, title, 3, with_data=True, ylim=(1e-3, 100), **_SPECTRUM)
    yield figure, [table]

    figure, table = style.new_figure(5.8, 4.4), hawc_region(solver)
    top, title = table["one_zone_slow"].max(), "100 TeV pairs after 7000 yr, without cooling"
    _draw(figure.subplots(), table, title, ylim=(top / 1e7, 3 * top), **_DENSITY)
    yield figure, [table]


def _of_spectra() -> dict[str, float]:
    model, data = paper_model(), read_data("ams02-2014")
    numbers: dict[str, Any] = {}
    energy = np.array([30.0, 300.0, 500.0])
    fast = positron_flux(model.replace(diffusion=OneZone("outer")), energy)
    for radius in RADII:
        flux = positron_flux(model.replace(r_star=radius), energy)
        numbers[f"index from 30 to 300 GeV, r_star = {radius}"] = np.log10(flux[0] / flux[1])
        numbers[f"flux over one fast zone at 500 GeV, r_star = {radius}"] = flux[2] / fast[2]
    slow = positron_flux(model.replace(diffusion=OneZone("inner"), efficiency=1), data.energy)
    numbers["largest share of AMS-02's flux from one slow zone"] = np.max(slow / data.value)
    return numbers


def _of_scales() -> dict[str, float]:
    model, region = paper_model(), hawc_region(Characteristics())
    ratio = region["r_star_50"] / region["one_zone_slow"]
    energy = jnp.array(1e5)
    return {
        "two zones over one slow zone at 30 pc": np.interp(30, region["radius_pc"], ratio),
        "two zones over one slow zone at 40 pc": np.interp(40, region["radius_pc"], ratio),
        "2 sqrt(D2 t) at 1 TeV, pc": 2
        * np.sqrt(outer_coefficient(model, jnp.array(1e3)) * model.age),
        "E / b at 100 TeV, yr": energy / model.loss_rate(energy),
        "time to cool from 500 to 100 TeV, yr": cooling_time(model, energy, jnp.log(5.0)),
    }


def _of_fits() -> dict[str, float]:
    numbers = {}
    for index in (2.0, 2.2, 2.4):
        result = fit(Analysis(paper_model(), "ams02-2014", fix={"spectral_index": index}), starts=2)
        for name, value in (("chi2", result.chi2), ("r_star", result.values["r_star"])):
            numbers[f"Geminga's best {name}, index {index}"] = value
    physical = {"efficiency": (1e-4, 1.0)}
    for year in (2014, 2021):
        monogem = Analysis(
            paper_model("monogem"), f"ams02-{year}", fix=["spectral_index"], bounds=physical
        )
        label = f"Monogem's best chi2, {year} data, index 2.0, efficiency up to 1"
        numbers[label] = fit(monogem).chi2
    return numbers


def claims() -> dict[str, float]:
    """Each number under a description of it. Geminga's fits are to the 2014 data."""
    numbers = _of_spectra() | _of_scales() | _of_fits()
    return {name: float(value) for name, value in numbers.items()}
