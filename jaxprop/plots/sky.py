"""The halo on the sky, with the pulsar's track."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.model.part import Range
from jaxprop.observables.inputs import ENERGY, why_unresolved
from jaxprop.observables.processes import process_for
from jaxprop.observables.sky import sky_map, sky_track
from jaxprop.plots import style
from jaxprop.solvers.solver import Solver

_SIDE = 201  # pixels
_MOST_PANELS = 12
_CONTRAST = 300


def plot_sky(
    model: Model,
    photon_energy: ArrayLike,
    *,
    up_to: ArrayLike | None = None,
    psf: float | None = None,
    width: float = 40.0,
    solver: Solver | None = None,
) -> Figure:
    """A map of `surface_brightness` for each `photon_energy` (GeV), `width` degrees across.

    North is up and east is left. A moving pulsar's track is drawn back to its birthplace.
    Below 10 MeV, the synchrotron light is added.
    """
    energy = np.ravel(ENERGY.checked("photon_energy", photon_energy))
    if not 0 < len(energy) <= _MOST_PANELS:
        raise InputError(f"photon_energy must hold 1 to {_MOST_PANELS} energies, one for each map")
    width = Range(0, 160, "degrees").checked("width", width)
    if up_to is not None:
        up_to = np.ravel(ENERGY.checked("up_to", up_to))
        if up_to.shape != energy.shape:
            raise InputError("up_to needs one value for each photon_energy")
    maps = sky_map(
        model,
        energy,
        _SIDE,
        width / _SIDE,
        process=process_for(energy),
        up_to=up_to,
        psf=psf,
        solver=solver,
    )
    if not np.all(maps.max(axis=(1, 2)) > 0):
        reason = why_unresolved(model) if np.isnan(maps).any() else "No pairs make such photons."
        raise InputError(f"there is no map at some of these energies. {reason}")
    return sky_figure(model, maps, energy, up_to, width)


def sky_figure(model: Model, maps: np.ndarray, energy: Any, up_to: Any, width: float) -> Figure:
    """`plot_sky`, for the maps that `sky_map` gave."""
    columns = 2 if len(energy) == 4 else min(len(energy), 3)
    rows = -(-len(energy) // columns)
    figure = style.new_figure(4.4 * columns, 3.7 * rows)
    unit = "GeV$^{-1}$ " if up_to is None else ""
    for index, image in enumerate(maps):
        axes = figure.add_subplot(rows, columns, index + 1)
        band = [energy[index]] if up_to is None else [energy[index], up_to[index]]
        drawn = draw_sky(axes, model, image, width)
        figure.colorbar(drawn, label=unit + "cm$^{-2}$ s$^{-1}$ sr$^{-1}$", extend="min")
        axes.set_title(style.band_label(band))
    figure.axes[0].legend(loc="lower left", fontsize="small", labelcolor="white", facecolor="black")
    return figure


def draw_sky(axes: Axes, model: Model, image: np.ndarray, width: float) -> AxesImage:
    """One of `sky_map`'s images, with contours at a half, a tenth and a hundredth of its peak."""
    peak, half = image.max(), width / 2
    extent = (half, -half, -half, half)
    norm = LogNorm(peak / _CONTRAST, peak, clip=True)
    drawn = axes.imshow(
        np.maximum(image, peak / _CONTRAST), "magma", norm, origin="lower", extent=extent
    )
    levels = peak * np.array([0.01, 0.1, 0.5])
    axes.contour(image, levels, origin="lower", extent=extent, colors="0.8", linewidths=0.5)
    colour = style.COLOURS[5]
    if model.motion.is_moving:
        east, north = sky_track(model, np.linspace(0, model.age, 100))
        axes.plot(east, north, color=colour, lw=1.2)
        axes.plot(east[-1], north[-1], "o", color=colour, mfc="none", label="birthplace")
    axes.plot(0, 0, "+", color=colour, ms=9, label="pulsar today")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.yaxis.set_major_locator(MaxNLocator(5))
    labels = {"xlabel": "Offset to the east [deg]", "ylabel": "Offset to the north [deg]"}
    style.finish(axes, xlim=extent[:2], ylim=extent[2:], **labels)
    return drawn
