"""A fit against its data."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxprop.constants import GEV_PER_ERG
from jaxprop.data.measurement import HaloSummary, Measurement
from jaxprop.data.quantities import CHARGED
from jaxprop.inference.fitting.result import FitResult
from jaxprop.inference.sampling.posterior import Posterior
from jaxprop.plots import style
from jaxprop.plots.style import COLOURS

_LINES = {
    "total": (COLOURS[0], "-"),
    "pulsar": (COLOURS[1], "--"),
    "secondaries": (COLOURS[2], ":"),
    "primaries": (COLOURS[3], "-."),
}
_PHOTON_LABELS = ("Photon energy $E$ [GeV]", r"$E^2\,dN/dE$ [GeV cm$^{-2}$ s$^{-1}$]")


class _Scales(NamedTuple):
    """Values are drawn times `factor` x^`power`, against x in GeV or degrees over `unit`."""

    power: float
    x_label: str
    y_label: str
    unit: float = 1.0
    factor: float = 1.0

    def weight(self, x: np.ndarray) -> np.ndarray:
        return self.factor * x**self.power


def _scales_for(data: Any) -> _Scales:
    if data.quantity == "positron-fraction":
        return _Scales(0, style.ENERGY_LABEL, "Positron fraction")
    if data.quantity in CHARGED:
        return _Scales(3, style.ENERGY_LABEL, style.FLUX_LABEL)
    if data.quantity == "surface-brightness":
        per_energy = "GeV$^{-1}$ " if data.e_low is None else ""
        unit = per_energy + "cm$^{-2}$ s$^{-1}$ sr$^{-1}$"
        return _Scales(0, "Angle from the pulsar [deg]", f"Surface brightness [{unit}]")
    if data.quantity == "x-ray-flux":
        x_label, y_label = _PHOTON_LABELS
        labels = x_label.replace("GeV", "keV"), y_label.replace("GeV", "erg")
        return _Scales(2, *labels, unit=1e-6, factor=1 / GEV_PER_ERG)
    return _Scales(2, *_PHOTON_LABELS)


def _draw_summary(top: Axes, bottom: Axes, data: HaloSummary, pulls: np.ndarray) -> np.ndarray:
    bottom.plot(range(len(data)), pulls, "o", color="black", ms=4)
    bottom.set_xticks(range(len(data)), data.labels)
    bottom.set_xlim(-0.5, len(data) - 0.5)
    if data.flux is None:
        return np.zeros(0)
    (flux, error), label = data.flux, style.literal(data.name)
    level = np.array([flux * data.pivot**2])
    top.errorbar(
        [data.pivot], level, error * data.pivot**2, fmt="o", ms=4, color="black", label=label
    )
    if data.index is not None:
        energy = np.geomspace(*data.band, 30)
        line = level * (energy / data.pivot) ** (2 - data.index[0])
        spread = np.hypot(error / flux, data.index[1] * np.log(energy / data.pivot))
        top.fill_between(energy, line * (1 - spread), line * (1 + spread), color="0.8", zorder=0)
    return level


def _draw_measurement(
    top: Axes, bottom: Axes, data: Measurement, pulls: np.ndarray, scales: _Scales
) -> np.ndarray:
    x = data.energy if data.angle is None else data.angle
    style.draw_points(top, data, x / scales.unit, scales.weight(x))
    used = ~data.upper_limit
    bottom.plot(x[used] / scales.unit, pulls[used], "o", color="black", ms=3)
    bottom.sharex(top)
    top.tick_params(labelbottom=False)
    return data.value * scales.weight(x)


def _draw_panel(top: Axes, bottom: Axes, result: FitResult, index: int, band: Any) -> None:
    data, curves, pulls = (
        result.data[index],
        result.curves[index],
        result.predictions[index]["pull"],
    )
    scales = _scales_for(data)
    x, weight = curves["x"] / scales.unit, scales.weight(curves["x"])
    for name, (colour, dashes) in _LINES.items():
        if name in curves:
            label = "best fit" if name == "total" else name
            top.plot(x, curves[name] * weight, dashes, color=colour, label=label)
    if band is not None:
        for low, high, alpha, label in ((0, 4, 0.15, "95%"), (1, 3, 0.3, "68%")):
            ends = band[[low, high]] * weight
            top.fill_between(
                x, *ends, color=COLOURS[0], alpha=alpha, lw=0, label=f"posterior, {label}"
            )
    if isinstance(data, HaloSummary):
        shown = np.append(_draw_summary(top, bottom, data, pulls), curves["total"] * weight)
        top.set_xlabel(scales.x_label)
    else:
        shown = _draw_measurement(top, bottom, data, pulls, scales)
        bottom.set_xlabel(scales.x_label)
    shown = shown[shown > 0] if np.any(shown > 0) else np.ones(1)
    style.finish(
        top,
        xscale="linear" if data.quantity == "surface-brightness" else "log",
        yscale="log",
        xlim=(x[0], x[-1]),
        ylim=(shown.min() / (8 if data.quantity in CHARGED else 3), 2 * shown.max()),
        ylabel=scales.y_label,
    )
    kind = (
        "halo"
        if isinstance(data, HaloSummary)
        else data.quantity.replace("-", " ").replace("x ray", "x-ray")
    )
    state = "" if result.converged else "; NOT CONVERGED"
    summary = rf"$\chi^2$ = {result.data_chi2[index]:.1f} for {data.fitted_points} points{state}"
    top.set_title(f"{kind.capitalize()}: {summary}", fontsize="medium")
    top.legend(frameon=False, fontsize="small", loc="best")
    bottom.axhspan(-1, 1, color="0.9", zorder=0)
    bottom.axhline(0, color=COLOURS[0], lw=1)
    reach = max(3, 1.2 * np.abs(pulls).max())
    style.finish(bottom, ylim=(-reach, reach), ylabel=r"Residual [$\sigma$]")


def plot_fit(result: FitResult | Posterior) -> Figure:
    """One panel per data set, with components and residuals; a posterior adds its bands."""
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
