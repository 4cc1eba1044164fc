"""A halo's radial profiles, and its maps on the sky."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxprop.datasets.views import ANGLE_LABEL
from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.observables.checks import unresolved_reason
from jaxprop.observables.emission import process_for
from jaxprop.observables.sky import Frame, Pairs, Sky, sky_track
from jaxprop.parameters.declaration import ENERGY, Range
from jaxprop.plots import style
from jaxprop.plots.style import COLOURS
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Keywords, Number, UserAxes
from jaxprop.units import energy_label


def plot_radial_profiles(
    angle: np.ndarray, profiles: Mapping[str, np.ndarray], psf: float
) -> Figure:
    """Each band's surface brightness (cm⁻² s⁻¹ sr⁻¹) at `angle` (degrees)."""
    figure = style.new_figure(6.4, 4.4)
    axes = figure.subplots()
    for index, (name, profile) in enumerate(profiles.items()):
        label = f"{name}; peak {profile.max():.2g}"
        dashes = "-" if index < len(COLOURS) else "--"
        colour = COLOURS[index % len(COLOURS)]
        axes.semilogy(angle, profile / profile.max(), dashes, color=colour, label=label)
    style.finish(
        axes,
        xlim=(0, angle[-1]),
        ylim=(1e-3, 1.5),
        xlabel=ANGLE_LABEL,
        ylabel=r"Surface brightness $I\,/\,I_\mathrm{peak}$",
        title=f"Under a PSF of σ = {psf:.3g}°",
    )
    style.legend(axes, title="Peaks in cm$^{-2}$ s$^{-1}$ sr$^{-1}$")
    return figure


_SIDE = 201  # pixels
_MAX_PANELS = 12
_CONTRAST = 300
# By the fraction of the peak: the colour, the dashes, and the direction of the label.
_CONTOURS = {0.5: ("0.2", "-", (1, 1)), 0.1: ("0.85", "-", (-1, -1)), 0.01: ("0.85", "--", (-1, 1))}


def plot_sky(
    model: Model,
    photon_energy: ArrayLike,
    *,
    up_to: ArrayLike | None = None,
    psf: float | None = None,
    width: float | None = None,
    solver: Solver | None = None,
    frame: str = "icrs",
    ax: UserAxes = None,
) -> Figure:
    """Draw maps of the surface brightness, centred on today's pulsar.

    Contours lie at 50%, 10% and 1% of each map's peak. A moving pulsar's path is drawn back to its
    birthplace. Below 10 MeV, synchrotron emission is included.

    Args:
        model: a `Model`.
        photon_energy: GeV; one map for each, up to 12.
        up_to: GeV, one for each map, which then shows the band up to there.
        psf: the σ of a Gaussian point-spread function, degrees.
        width: of each map, degrees. By default, the largest of the halos fills it.
        solver: as for `positron_flux`.
        frame: "icrs" has celestial north up, and "galactic" Galactic north. Longitudes rise to the
            left.
        ax: matplotlib axes to draw on; for several energies, a list with one for each.

    Returns:
        A matplotlib `Figure`, in the units of `surface_brightness`.
    """
    energy = np.ravel(ENERGY.checked("photon_energy", photon_energy))
    if not 0 < len(energy) <= _MAX_PANELS:
        raise InputError(f"photon_energy must hold 1 to {_MAX_PANELS} energies, one for each map")
    if width is not None:
        width = Range(0, 160, "degrees").checked("width", width)
    if up_to is not None:
        up_to = np.ravel(ENERGY.checked("up_to", up_to))
        if up_to.shape != energy.shape:
            raise InputError("up_to needs one value for each photon_energy")
    sky = Sky(Pairs(model, solver, energy), energy, process_for(energy), up_to)
    centre = Frame.at(frame, model.ra, model.dec)
    width = width or sky.suitable_width(psf)
    maps = sky.map(_SIDE, width / _SIDE, psf, centre.north)
    if not np.all(maps.max(axis=(1, 2)) > 0):
        reason = unresolved_reason(model) if np.isnan(maps).any() else "No pairs make such photons."
        raise InputError(f"there is no map at some of these energies. {reason}")
    return sky_figure(model, maps, energy, up_to, width, centre, ax)


def sky_figure(
    model: Model,
    maps: np.ndarray,
    energy: Number,
    up_to: Number,
    width: float,
    frame: Frame,
    ax: UserAxes = None,
) -> Figure:
    """`plot_sky`, for the maps that `Sky.map` gave."""
    panels = style.panel_axes(ax, len(energy), (4.6, 3.7), 2 if len(energy) == 4 else 3)
    unit = ("GeV$^{-1}$ " if up_to is None else "") + "cm$^{-2}$ s$^{-1}$ sr$^{-1}$"
    for index, (axes, image) in enumerate(zip(panels, maps, strict=True)):
        drawn = _draw_map(axes, image, width)
        axes.figure.colorbar(drawn, ax=axes, label=f"$I$ [{unit}]", extend="min")
        _draw_coordinates(axes, model, frame)
        axes.set_title(energy_label(energy[index], *([] if up_to is None else [up_to[index]])))
    entries = style.entries_on_axes(panels[0])
    look: Keywords = {"fontsize": "small", "labelcolor": "white", "facecolor": "black"}
    is_left = "birthplace" in entries and entries["birthplace"].get_xdata()[0] > 0
    panels[0].legend(
        entries.values(), entries, loc="lower right" if is_left else "lower left", **look
    )
    return style.figure_of(panels[0])


def _draw_map(axes: Axes, image: np.ndarray, width: float) -> AxesImage:
    peak, half = image.max(), width / 2
    extent = (half, -half, -half, half)
    norm = LogNorm(peak / _CONTRAST, peak, clip=True)
    drawn = axes.imshow(
        np.maximum(image, peak / _CONTRAST), "magma", norm, origin="lower", extent=extent
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5]))
    style.finish(axes, xlim=extent[:2], ylim=extent[2:])
    axes.tick_params(color="0.7")
    for level, (colour, dashes, corner) in _CONTOURS.items():
        if image.min() < level * peak:
            look: Keywords = {"colors": colour, "linestyles": dashes, "linewidths": 0.7}
            contour = axes.contour(image, [level * peak], origin="lower", extent=extent, **look)
            _label_contour(axes, contour, f"{level:.0%}", corner, half)
    return drawn


def _label_contour(
    axes: Axes, contour: Any, text: str, corner: tuple[int, int], half_width: float
) -> None:
    """Outside it, towards a `corner` of the map, since `clabel` gives a small contour no label."""
    points = np.concatenate([path.vertices for path in contour.get_paths()])
    inside = points[np.abs(points).max(axis=1) < 0.85 * half_width]
    x, y = max(inside if len(inside) else 0.85 * points, key=lambda point: point @ corner)
    look: Keywords = {
        "color": "white",
        "path_effects": [withStroke(linewidth=1.6, foreground="black")],
    }
    look |= {"ha": "right" if corner[0] > 0 else "left", "va": "bottom" if corner[1] > 0 else "top"}
    axes.text(x, y, text, size="x-small", **look)


def _draw_coordinates(axes: Axes, model: Model, frame: Frame) -> None:
    """The axes' labels, the pulsar, and its path."""
    colour = COLOURS[5]
    if model.motion.is_moving:
        left, up = sky_track(model, np.linspace(0, model.age, 100), frame.north)
        axes.plot(left, up, color=colour, lw=1.2)
        axes.plot(left[-1], up[-1], "o", color=colour, mfc="none", label="birthplace")
    axes.plot(0, 0, "+", color=colour, ms=9, label="pulsar today")
    longitude, latitude = ("l", "b") if frame.is_galactic else (r"\alpha", r"\delta")
    axes.set_xlabel(f"Offset from ${longitude}$ = {frame.longitude:.2f}° [deg]")
    axes.set_ylabel(f"Offset from ${latitude} = {frame.latitude:.2f}$° [deg]")
