"""The look that all figures share."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from jaxprop.data.measurement import Measurement
from jaxprop.storage import PathLike, atomically

# Okabe and Ito's palette, which suits colour-blind readers.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
ENERGY_LABEL = "Energy $E$ [GeV]"
FLUX_LABEL = r"$E^3\,\Phi$ [GeV$^2$ m$^{-2}$ s$^{-1}$ sr$^{-1}$]"
_ENERGY_UNITS = {f"{prefix}eV": 1e6 / 1e3**n for n, prefix in enumerate([*"PTGMk", "", *"mµ"])}
_PARAMETER_LABELS = {
    "r_star": r"$r_*$ [pc]",
    "spectral_index": r"spectral index $\gamma$",
    "distance": "distance [pc]",
    "age": "age [yr]",
    "transverse_velocity": r"$v_\perp$ [km/s]",
    "radial_velocity": "$v_r$ [km/s]",
    "b_field": "$B$ [µG]",
    "log10_d_inner": r"$\log_{10} D_1$ [cm$^2$/s]",
    "log10_d_outer": r"$\log_{10} D_2$ [cm$^2$/s]",
}


def literal(text: str) -> str:
    """A user's name as plain text: no mathtext, not hidden by a leading _, and short."""
    text = "".join(c for c in text if c.isprintable())
    text = text if len(text) <= 40 else text[:39] + "…"
    text = f" {text}" if text.startswith("_") else text
    return text.replace("$", r"\$")


def parameter_label(name: str) -> str:
    return _PARAMETER_LABELS.get(name, literal(name))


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


def draw_points(axes: Axes, data: Measurement, x: np.ndarray, weight: Any) -> None:
    """The data times `weight`, with upper limits as arrows."""
    y, limits = data.value * weight, data.upper_limit
    sides = np.array(data.error_sides()) * weight
    if data.covariance is not None:
        sides = np.tile(np.sqrt(np.diag(data.covariance)) * weight, (2, 1))
    style: dict[str, Any] = {"fmt": "o", "ms": 3, "color": "black", "elinewidth": 0.8, "zorder": 5}
    axes.errorbar(x[~limits], y[~limits], sides[:, ~limits], label=literal(data.label), **style)
    if limits.any():
        axes.errorbar(x[limits], y[limits], 0.3 * np.abs(y[limits]), uplims=True, **style)


def save(figure: Figure, *paths: PathLike) -> None:
    for path in paths:
        with atomically(path) as partial, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(partial, dpi=150)
        # The layout is settled now, and is the slowest part of drawing.
        figure.set_layout_engine("none")
