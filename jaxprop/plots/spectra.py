"""Models against their data: a fit, and the leading pulsars of a population."""

from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxprop.config.entries import build_data
from jaxprop.datasets.dataset import ENERGY_LABEL, Dataset, as_dataset
from jaxprop.datasets.particles import FLUX_LABEL
from jaxprop.inference.posterior import Posterior
from jaxprop.inference.result import FitResult
from jaxprop.plots import style
from jaxprop.plots.style import COLOURS
from jaxprop.runtime.storage import PathLike, read_json

_LINES: dict[str, tuple[str, Any]] = {
    "total": (COLOURS[0], "-"),
    "pulsar": (COLOURS[1], "--"),
    "secondaries": (COLOURS[2], ":"),
    "primaries": (COLOURS[3], "-."),
    "disc": (COLOURS[4], (0, (5, 1))),
}

_FURTHER_LINES = [(COLOURS[5], (0, (3, 1, 1, 1))), ("0.4", "--"), ("0.4", ":")]


def _draw_panel(top: Axes, bottom: Axes, result: FitResult, index: int, band: Any) -> None:
    dataset, curves = as_dataset(result.data[index]), result.curves[index]
    scales = dataset.axes()
    x, weight = curves["x"] / scales.x_unit, scales.weight(curves["x"])
    # A component keeps its line in every panel.
    further = sorted({name for each in result.curves for name in each} - {"x", *_LINES})
    for name, (colour, dashes) in (_LINES | dict(zip(further, cycle(_FURTHER_LINES)))).items():
        if name in curves and (name == "total" or np.any(curves[name])):
            label = "best fit" if name == "total" else style.literal(name)
            top.plot(x, curves[name] * weight, color=colour, linestyle=dashes, label=label)
    if band is not None:
        for low, high, alpha, label in ((0, 4, 0.15, "95%"), (1, 3, 0.3, "68%")):
            ends = band[[low, high]] * weight
            top.fill_between(
                x, *ends, color=COLOURS[0], alpha=alpha, lw=0, label=f"posterior, {label}"
            )
    shown = style.draw_points(top, dataset)
    if dataset.point_names:
        shown = np.append(shown, curves["total"] * weight)
    limits: dict[str, Any] = {"xlim": (x.min(), x.max())} if np.ptp(x) else {}
    if scales.y_scale == "log":
        shown = shown[shown > 0] if np.any(shown > 0) else np.ones(1)
        limits["ylim"] = (shown.min() / scales.margin, 2 * shown.max())
    _draw_residuals(top, bottom, dataset, result.predictions[index]["pull"])
    style.finish(top, xscale=scales.x_scale, yscale=scales.y_scale, ylabel=scales.y_label, **limits)
    state = "" if result.converged else "; NOT CONVERGED"
    points = dataset.data.fitted_points
    summary = rf"$\chi^2$ = {result.data_chi2[index]:.1f} for {points} points{state}"
    top.set_title(f"{dataset.title}: {summary}", fontsize="medium")
    top.legend(frameon=False, fontsize="small", loc="best")


def _draw_residuals(top: Axes, bottom: Axes, dataset: Dataset, pulls: np.ndarray) -> None:
    scales, used = dataset.axes(), ~dataset.is_limit
    if dataset.point_names:
        x = np.arange(len(pulls))
        bottom.set_xticks(x, dataset.point_names)
        bottom.set_xlim(-0.5, len(x) - 0.5)
        top.set_xlabel(scales.x_label)
    else:
        x = dataset.plot_points().x / scales.x_unit
        bottom.sharex(top)
        top.tick_params(labelbottom=False)
        bottom.set_xlabel(scales.x_label)
    bottom.plot(x[used], pulls[used], "o", color="black", ms=3)
    bottom.axhspan(-1, 1, color="0.9", zorder=0)
    bottom.axhline(0, color=COLOURS[0], lw=1)
    largest = max(3, 1.2 * np.abs(pulls).max())
    style.finish(bottom, ylim=(-largest, largest), ylabel=r"Residual [$\sigma$]")


def plot_fit(result: FitResult | Posterior) -> Figure:
    """Draw one panel for each data set, with the model's components and the residuals.

    Args:
        result: of `fit`; or of `sample`, which adds the 68% and 95% bands.

    Returns:
        A matplotlib `Figure`.
    """
    fit = result.fit if isinstance(result, Posterior) else result
    bands = result.bands if isinstance(result, Posterior) else [None] * len(fit.data)
    columns = min(len(fit.data), 2)
    rows = -(-len(fit.data) // columns)
    figure = style.new_figure(5.8 * columns, 4.9 * rows)
    grid = figure.add_gridspec(rows, columns)
    for index, band in enumerate(bands):
        heights = grid[index].subgridspec(2, 1, height_ratios=[3, 1])
        top, bottom = map(figure.add_subplot, (heights[0], heights[1]))
        _draw_panel(top, bottom, fit, index, band)
    return figure


def plot_population(
    energy: np.ndarray,
    leading: Mapping[str, np.ndarray],
    sums: Mapping[str, np.ndarray],
    anisotropy: np.ndarray | None,
    data: Any,
) -> Figure:
    """`leading` and `sums` are positron fluxes by their labels; the first sum is the total."""
    figure = style.new_figure(8, 4.6 if anisotropy is None else 6.2)
    heights = [3] if anisotropy is None else [3, 1.2]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    style.draw_points(panels[0], as_dataset(data))
    for (label, flux), dashes in zip(sums.items(), cycle(["-", "--", ":", "-."])):
        panels[0].plot(energy, flux * energy**3, dashes, color="0.3", label=style.literal(label))
    for (name, flux), colour in zip(leading.items(), style.COLOURS, strict=False):
        panels[0].plot(energy, flux * energy**3, color=colour, lw=1.2, label=style.literal(name))
    peak = max(
        np.max(data.value * data.energy**3), *(np.nanmax(f * energy**3) for f in sums.values())
    )
    limits = {"xlim": energy[[0, -1]], "ylim": (min(0.1, peak / 300), 2 * peak)}
    style.finish(panels[0], xscale="log", yscale="log", ylabel=FLUX_LABEL, **limits)
    panels[0].legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))
    if anisotropy is not None:
        panels[1].plot(energy, anisotropy, color="0.3")
        style.finish(panels[1], ylim=(0, None), ylabel="Positron dipole")
    panels[-1].set_xlabel(ENERGY_LABEL)
    return figure


def load_population_figure(path: PathLike) -> Figure:
    """The figure of a stored population.json."""

    def arrays(curves: Mapping[str, Any]) -> dict[str, np.ndarray]:
        return {label: np.array(values, float) for label, values in curves.items()}

    with read_json(path, "population") as stored:
        curves = stored["curves"]
        dipole = None if curves["anisotropy"] is None else np.array(curves["anisotropy"], float)
        energy, data = np.array(curves["energy"], float), build_data(curves["data"], Path())
        leading, sums = arrays(curves["leading"]), arrays(curves["sums"])
        return plot_population(energy, leading, sums, dipole, data)
