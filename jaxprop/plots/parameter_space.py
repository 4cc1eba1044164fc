"""Scans, profiles and posteriors in parameter space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxprop.datasets.dataset import ENERGY_LABEL
from jaxprop.datasets.views import FLUX_LABEL
from jaxprop.errors import InputError, import_extra
from jaxprop.inference.grids import Scan
from jaxprop.inference.posterior import Posterior
from jaxprop.inference.profile_result import LIMIT_DELTA_CHI2, Profile, delta_chi2_for
from jaxprop.inference.result import FitResult, unit_in
from jaxprop.plots import style
from jaxprop.plots.style import COLOURS, parameter_label
from jaxprop.typing import Keywords

# Δχ² for two parameters.
_CONTOURS = {"68.3%": (2.30, "-"), "95.4%": (6.18, "--"), "99.7%": (11.83, ":")}
_DELTA_CHI2_LABEL = r"$\Delta\chi^2$"
_MAX_SPECTRA = 300


def _scale(values: np.ndarray) -> str:
    """Logarithmic for values that are more nearly uniform in their logarithm."""
    if len(values) < 3 or values.min() <= 0 or values.max() < 5 * values.min():
        return "linear"
    middle = np.median(values)
    nearer_log = (
        middle < (np.sqrt(values.min() * values.max()) + (values.min() + values.max()) / 2) / 2
    )
    return "log" if nearer_log else "linear"


def _draw_curve(
    axes: Axes, name: str, values: np.ndarray, delta_chi2: np.ndarray, line: str
) -> None:
    order = np.argsort(values)
    axes.plot(values[order], delta_chi2[order], line, color=COLOURS[0], ms=3)
    for level in (1, 4):
        axes.axhline(level, color="0.6", lw=0.8, ls="--")
        beside = axes.get_yaxis_transform()
        axes.text(1.01, level, f"{level**0.5:g}σ", transform=beside, va="center", size="small")
    top = float(np.clip(1.05 * np.nanmax(delta_chi2), 5, 30))
    label, scale = parameter_label(name), _scale(values)
    style.finish(axes, xlabel=label, ylabel=_DELTA_CHI2_LABEL, ylim=(0, top), xscale=scale)


def _draw_spectra(axes: Axes, scan: Scan, name: str) -> None:
    flux, order = scan.flux.reshape(-1, len(scan.energy)), np.argsort(scan.energy)
    rows = np.unique(np.linspace(0, len(flux) - 1, _MAX_SPECTRA).astype(int))
    values, curves = scan.columns()[name][rows], (flux[rows] * scan.energy**3)[:, order]
    colours = axes.scatter(np.tile(scan.energy[order[0]], len(rows)), curves[:, 0], 1, values)
    for value, curve in zip(values, curves, strict=True):
        axes.plot(scan.energy[order], curve, color=colours.to_rgba(value), lw=0.8)
    axes.figure.colorbar(colours, ax=axes, label=parameter_label(name))
    peak = np.nanmax(curves, initial=1e-3)
    labels = {"xlabel": ENERGY_LABEL, "ylabel": FLUX_LABEL}
    style.finish(axes, xscale="log", yscale="log", ylim=(peak / 1e3, 2 * peak), **labels)


def plot_map(scan: Scan, *, ax: Axes | None = None) -> Figure:
    """A `Figure` of Δχ² with contours in the first two parameters, minimised over any others.

    One parameter gives a curve, a table gives points, and a scan of spectra gives the spectra.

    Args:
        scan: the result of `scan`, `profile_map` or `load_scan`.
        ax: matplotlib axes to draw on.
    """
    if not isinstance(scan, Scan):
        raise InputError(f"expected the result of scan or profile_map, not a {type(scan).__name__}")
    (axes,) = style.panel_axes(ax, 1, (6.2, 4.8))
    figure = style.figure_of(axes)
    varied = {name: v for name, v in scan.parameters.items() if np.ptp(v) > 0}
    names = list(varied or scan.parameters)
    if scan.chi2 is None:
        _draw_spectra(axes, scan, names[0])
        return figure
    delta_chi2 = scan.chi2 - np.fmin.reduce(scan.chi2, axis=None)
    if scan.is_grid:
        rest = tuple(i for i, name in enumerate(scan.parameters) if name not in names[:2])
        delta_chi2 = np.fmin.reduce(delta_chi2, axis=rest)
    if len(names) == 1 or not varied:
        line = "o-" if scan.is_grid else "o"
        _draw_curve(axes, names[0], scan.parameters[names[0]], np.ravel(delta_chi2), line)
        return figure

    x, y = (scan.parameters[name] for name in names[:2])
    image: Any
    norm = SymLogNorm(1, vmin=0, vmax=300)
    colours: Keywords = {"norm": norm, "cmap": "YlGnBu", "rasterized": True}
    handles = []
    if scan.is_grid:
        (x, across), (y, up) = np.unique(x, return_index=True), np.unique(y, return_index=True)
        delta_chi2 = delta_chi2[across][:, up].T
        image = axes.pcolormesh(x, y, delta_chi2, shading="gouraud", **colours)
        for label, (level, dashes) in _CONTOURS.items():
            if np.nanmax(delta_chi2) > level:
                look: Keywords = {"colors": "black", "linestyles": dashes, "linewidths": 1}
                axes.contour(x, y, delta_chi2, [level], **look)
                handles.append(Line2D([], [], color="black", ls=dashes, lw=1, label=label))
        x, y = (mesh.ravel() for mesh in np.meshgrid(x, y))
    else:
        order = np.argsort(-delta_chi2)
        image = axes.scatter(x[order], y[order], 12, delta_chi2[order], **colours)
    best = np.argmin(np.nan_to_num(delta_chi2, nan=np.inf))
    handles += axes.plot(x[best], y[best], "*", color=COLOURS[1], ms=10, label="best model")
    if ax is None:
        figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    else:
        above: Keywords = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "columnspacing": 1}
        axes.legend(handles=handles, ncols=4, frameon=False, fontsize="small", **above)
    bar = axes.figure.colorbar(image, ax=axes, label=_DELTA_CHI2_LABEL, extend="max")
    levels = [level for level, _ in _CONTOURS.values()]
    bar.set_ticks([0, 1, *levels, 100], labels=["0", "1", *(f"{v:.2f}" for v in levels), "100"])
    labels = {"xlabel": parameter_label(names[0]), "ylabel": parameter_label(names[1])}
    style.finish(axes, xscale=_scale(x), yscale=_scale(y), **labels)
    return figure


def plot_profile_likelihoods(
    profiles: Sequence[Profile], result: FitResult | None = None
) -> Figure:
    panels = style.panel_axes(None, len(profiles), (3.8, 3.3), columns=3)
    for axes, profile in zip(panels, profiles, strict=True):
        for pieces, shade in ((profile.limit_pieces, "0.95"), (profile.pieces, "0.87")):
            for low, high in pieces:
                low = profile.values[0] if low is None else low
                high = profile.values[-1] if high is None else high
                axes.axvspan(low, high, color=shade, lw=0, zorder=0)
        if profile.limit is not None:
            axes.axhline(LIMIT_DELTA_CHI2, color=COLOURS[1], lw=0.8, ls=":")
            axes.axvline(profile.limit, color=COLOURS[1], lw=1, label="95% limit")
            axes.legend(frameon=False, fontsize="small", loc="upper left")
        _draw_curve(axes, profile.name, profile.values, profile.delta_chi2, "o-")
        if result is not None:
            axes.set_xlabel(parameter_label(profile.name, unit_in(result, profile.name)))
        if profile.limit is not None and profile.lower is None:
            axes.set_xscale("linear")  # a logarithm would spend the width on the flat side
            axes.autoscale(axis="x")
        # A ridge between two valleys may be far higher than anything that decides the region.
        axes.set_ylim(0, min(axes.get_ylim()[1], 2 * max(delta_chi2_for(profile.level), 4)))
    return style.figure_of(panels[0])


def plot_corner(posterior: Posterior) -> Figure:
    draws = {name: values.ravel() for name, values in posterior.draws.items()}
    side = 2.0 * len(draws) + 1
    figure = import_extra("corner", "sample").corner(
        np.stack(list(draws.values()), axis=1),
        labels=[parameter_label(name, unit_in(posterior.fit, name)) for name in draws],
        axes_scale=[_scale(values) for values in draws.values()],
        levels=(0.683, 0.954),
        quantiles=(0.16, 0.5, 0.84),
        color=COLOURS[0],
        smooth=0.8,
        max_n_ticks=4,
        labelpad=0.04,
        fig=Figure(figsize=(side, side)),
        quiet=True,
    )
    for axes in figure.axes:
        style.choose_ticks(axes.xaxis)
        style.choose_ticks(axes.yaxis)
        axes.label_outer()
    levels = "Dashed lines: 16%, 50% and 84% quantiles"
    if len(draws) > 1:
        levels = f"Contours: 68.3% and 95.4% of the draws\n{levels}"
    figure.text(0.98, 0.99, levels, ha="right", va="top", size="medium" if side > 3 else "x-small")
    return figure
