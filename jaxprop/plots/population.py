"""The figure of `jaxprop population`: the summed flux, its leading pulsars, and the dipole."""

from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxprop.config.entries import build_data
from jaxprop.datasets.data import Data
from jaxprop.datasets.dataset import ENERGY_LABEL
from jaxprop.datasets.kinds import as_dataset
from jaxprop.datasets.views import FLUX_LABEL
from jaxprop.plots import style
from jaxprop.plots.panels import draw_points
from jaxprop.runtime.storage import PathLike, read_json
from jaxprop.typing import Keywords


def plot_population(
    energy: np.ndarray,
    leading: Mapping[str, np.ndarray],
    sums: Mapping[str, np.ndarray],
    anisotropy: np.ndarray | None,
    data: Data,
) -> Figure:
    """`leading` and `sums` are positron fluxes by their labels; the first sum is the total."""
    figure = style.new_figure(8, 4.6 if anisotropy is None else 6.2)
    heights = [3] if anisotropy is None else [3, 1.2]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for (label, flux), dashes in zip(sums.items(), cycle(["-", "--", ":", "-."])):
        panels[0].plot(energy, flux * energy**3, dashes, color="0.3", label=style.literal(label))
    for (name, flux), colour in zip(leading.items(), style.COLOURS, strict=False):
        panels[0].plot(energy, flux * energy**3, color=colour, lw=1.2, label=style.literal(name))
    peak = max(
        np.max(data.value * data.energy**3), *(np.nanmax(f * energy**3) for f in sums.values())
    )
    limits = {"xlim": energy[[0, -1]], "ylim": (min(0.1, peak / 300), 2 * peak)}
    style.finish(panels[0], xscale="log", yscale="log", ylabel=FLUX_LABEL, **limits)
    draw_points(panels[0], as_dataset(data))
    entries = style.entries_on_axes(panels[0])
    beside: Keywords = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    panels[0].legend(entries.values(), entries, frameon=False, fontsize="small", **beside)
    if anisotropy is not None:
        panels[1].plot(energy, anisotropy, color="0.3")
        style.finish(panels[1], ylim=(0, None), ylabel=r"Positron dipole $\delta$")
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
