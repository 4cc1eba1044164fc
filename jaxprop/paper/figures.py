"""Draws the paper's four figures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxprop.data.tables.read import read_data
from jaxprop.paper import curves
from jaxprop.paper.curves import Curves
from jaxprop.plots import style
from jaxprop.solvers.solver import Solver

FIGURES = ("figure1", "figure2", "figure3", "figure4")
TABLES = ("figure1", "figure2_left", "figure2_right", "figure3", "figure4")
_LABELS = {f"r_star_{r}": rf"$r_*$ = {r} pc" for r in curves.RADII}
_LABELS |= {"one_zone_slow": "one zone, $D_1$", "one_zone_fast": "one zone, $D_2$"}
_DENSITY: dict[str, Any] = {
    "xlabel": "Distance from the pulsar [pc]",
    "ylabel": "$N$ [GeV$^{-1}$ cm$^{-3}$]",
}
_SPECTRUM: dict[str, Any] = {
    "xlabel": style.ENERGY_LABEL,
    "ylabel": style.FLUX_LABEL,
    "xscale": "log",
}


def _draw(
    axes: Axes,
    table: Curves,
    title: str,
    power: int = 0,
    slow_factor: int = 1,
    **settings: Any,
) -> None:
    (_, x), *columns = table.items()
    for (name, y), colour in zip(columns, style.COLOURS, strict=False):
        factor = slow_factor if name == "one_zone_slow" else 1
        label = _LABELS.get(name, name)
        if factor != 1:
            label += f" (× {factor})"
        if np.max(factor * y * x**power) < settings["ylim"][0]:
            label += " (too faint)"
        dashes = "-" if name.startswith(("r_star", "total")) else "--"
        axes.plot(x, factor * y * x**power, dashes, color=colour, label=label)
    axes.set_title(title, fontsize="medium")
    style.finish(axes, yscale="log", xlim=(x[0], x[-1]), **settings)
    axes.legend(frameon=False, fontsize="small")


def _draw_ams(axes: Axes) -> None:
    data = read_data("ams02-2014")
    style.draw_points(axes, data, data.energy, data.energy**3)


def figures(solver: Solver) -> Iterator[tuple[Figure, list[Curves]]]:
    """Each of `FIGURES` in turn, with its share of `TABLES`."""
    figure, table = style.new_figure(5.8, 4.4), curves.radial_density(solver)
    top = table["one_zone_slow"].max()
    title = "Geminga: 1 TeV pairs today, efficiency 1"
    _draw(figure.subplots(), table, title, xscale="log", ylim=(top / 3e5, 3 * top), **_DENSITY)
    yield figure, [table]

    figure, left = style.new_figure(11.2, 4.4), curves.spectra("geminga", solver)
    first, second = figure.subplots(1, 2)
    _draw(first, left, "Geminga at Earth, efficiency 1", 3, 300, ylim=(0.1, 1000), **_SPECTRUM)
    right, chi2 = curves.against_data(solver)
    _draw_ams(second)
    title = rf"$r_*$ = 50 pc, efficiency 0.75: $\chi^2$ = {chi2:.1f} for 48 bins"
    _draw(second, right, title, 3, ylim=(1, 40), **_SPECTRUM)
    yield figure, [left, right]

    figure, table = style.new_figure(5.8, 4.4), curves.spectra("monogem", solver)
    axes = figure.subplots()
    _draw_ams(axes)
    _draw(
        axes,
        table,
        "Monogem at Earth, efficiency 1",
        3,
        ylim=(1e-3, 3e4),
        **_SPECTRUM,
    )
    yield figure, [table]

    figure, table = style.new_figure(5.8, 4.4), curves.hawc_region(solver)
    top, title = table["one_zone_slow"].max(), "100 TeV pairs after 7000 yr, without cooling"
    _draw(figure.subplots(), table, title, ylim=(top / 1e7, 3 * top), **_DENSITY)
    yield figure, [table]
