"""The look that all figures share."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxprop.datasets.dataset import Dataset
from jaxprop.parameters.names import declaration_of, declared_unit, split_name
from jaxprop.runtime.storage import PathLike, atomically

# Okabe and Ito's palette, which suits colour-blind readers.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_ENERGY_UNITS = {f"{prefix}eV": 1e6 / 1e3**n for n, prefix in enumerate([*"PTGMk", "", *"mµ"])}


def literal(text: str) -> str:
    """A user's name as plain text: no mathtext, not hidden by a leading _, and short."""
    text = "".join(c for c in text if c.isprintable())
    text = text if len(text) <= 40 else text[:39] + "…"
    text = f" {text}" if text.startswith("_") else text
    return text.replace("$", r"\$")


def parameter_label(name: str) -> str:
    """The parameter's symbol and unit, with its owner or its index in a tuple."""
    declared, (owner, local) = declaration_of(name), split_name(name)
    if declared is None or declared.symbol is None:
        label = literal(name)
    else:
        item = local.removeprefix(declared.name).lstrip("_")
        symbol = f"${{{declared.symbol}}}_{{{item}}}$" if item else f"${declared.symbol}$"
        label = f"{symbol} ({literal(owner)})" if owner else symbol
    unit = declared_unit(name).removeprefix("log10 of ")
    return f"{label} [{unit}]" if unit else label


def band_label(energies: Any) -> str:
    """One energy in GeV, or the two ends of a band, each in a unit that suits it."""

    def label(energy: float) -> str:
        suited = (unit for unit, size in _ENERGY_UNITS.items() if energy >= 0.9995 * size)
        unit = next(suited, "µeV")
        return f"{energy / _ENERGY_UNITS[unit]:.3g} {unit}"

    return " to ".join(map(label, energies))


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def finish(axes: Axes, **settings: Any) -> None:
    axes.set(**settings)
    axes.tick_params(which="both", direction="in", top=True, right=True)
    for axis, (low, high) in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
        # Over a short range, plain numbers read better than one or two powers of ten.
        if axis.get_scale() == "log" and high < 400 * low and low > 1e-3 and high < 1e6:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 200 * low else (1,)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())


def draw_points(axes: Axes, dataset: Dataset) -> np.ndarray:
    """The data on the scales of their kind, with upper limits as arrows. It gives their heights."""
    points, scales = dataset.plot_points(), dataset.axes()
    weight, limits = scales.weight(points.x), points.is_limit
    x, y, errors = points.x / scales.x_unit, points.y * weight, points.errors * weight
    style: dict[str, Any] = {"fmt": "o", "ms": 3, "color": "black", "elinewidth": 0.8, "zorder": 5}
    if len(x):
        axes.errorbar(
            x[~limits], y[~limits], errors[:, ~limits], label=literal(points.label), **style
        )
    if limits.any():
        axes.errorbar(x[limits], y[limits], 0.3 * np.abs(y[limits]), uplims=True, **style)
    if (band := dataset.plot_band()) is not None:
        edges = band[1:] * scales.weight(band[0])
        axes.fill_between(band[0] / scales.x_unit, edges[0], edges[1], color="0.8", zorder=0)
    return y


def save(figure: Figure, *paths: PathLike) -> None:
    for path in paths:
        with atomically(path) as partial, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(partial, dpi=150)
        # The layout is settled now, and is the slowest part of drawing.
        figure.set_layout_engine("none")
