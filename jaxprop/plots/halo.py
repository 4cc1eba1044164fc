"""A halo's spectrum, its radial profiles, and its maps on the sky."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxprop.constants import GEV_PER_ERG
from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.observables.checks import unresolved_reason
from jaxprop.observables.emission import process_for
from jaxprop.observables.sky import Pairs, Sky, sky_track
from jaxprop.parameters.declaration import ENERGY, Range
from jaxprop.plots import style
from jaxprop.plots.style import COLOURS
from jaxprop.solvers.solver import Solver


def plot_spectrum(energy: np.ndarray, fluxes: Mapping[str, np.ndarray], title: str) -> Figure:
    """Each of `fluxes` (GeV⁻¹ cm⁻² s⁻¹) at `energy` (GeV), as E² dN/dE."""
    figure = style.new_figure(7.0, 4.2)
    axes = figure.subplots()
    powers = {name: energy**2 * flux / GEV_PER_ERG for name, flux in fluxes.items()}
    for colour, (name, power) in zip(COLOURS, powers.items(), strict=False):
        axes.loglog(1e9 * energy, np.where(power > 0, power, np.nan), color=colour, label=name)
    peak = np.nanmax([*powers.values()]) or 1.0
    style.finish(
        axes,
        xlim=1e9 * energy[[0, -1]],
        ylim=(1e-5 * peak, 4 * peak),
        xlabel="Photon energy $E$ [eV]",
        ylabel=r"$E^2\,dN/dE$ [erg cm$^{-2}$ s$^{-1}$]",
        title=title,
    )
    axes.legend(frameon=False, loc="upper left")
    return figure


def plot_profiles(angle: np.ndarray, profiles: Mapping[str, np.ndarray], psf: float) -> Figure:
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
        xlabel="Angle from the pulsar [deg]",
        ylabel="Surface brightness over its peak",
        title=f"Under a PSF of σ = {psf:.3g}°",
    )
    axes.legend(frameon=False, fontsize="small", title="Peaks in cm$^{-2}$ s$^{-1}$ sr$^{-1}$")
    return figure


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
    """Draw maps of the surface brightness, with north up and east to the left.

    A moving pulsar's path is drawn back to its birthplace. Below 10 MeV, synchrotron emission is
    included.

    Args:
        model: a `Model`.
        photon_energy: GeV; one map for each, up to 12.
        up_to: GeV, one for each map, which then shows the band up to there.
        psf: the σ of a Gaussian point-spread function, degrees.
        width: of each map, degrees.
        solver: as for `positron_flux`.

    Returns:
        A matplotlib `Figure`, in the units of `surface_brightness`.
    """
    energy = np.ravel(ENERGY.checked("photon_energy", photon_energy))
    if not 0 < len(energy) <= _MOST_PANELS:
        raise InputError(f"photon_energy must hold 1 to {_MOST_PANELS} energies, one for each map")
    width = Range(0, 160, "degrees").checked("width", width)
    if up_to is not None:
        up_to = np.ravel(ENERGY.checked("up_to", up_to))
        if up_to.shape != energy.shape:
            raise InputError("up_to needs one value for each photon_energy")
    maps = Sky(Pairs(model, solver, energy), energy, process_for(energy), up_to).map(
        _SIDE, width / _SIDE, psf
    )
    if not np.all(maps.max(axis=(1, 2)) > 0):
        reason = unresolved_reason(model) if np.isnan(maps).any() else "No pairs make such photons."
        raise InputError(f"there is no map at some of these energies. {reason}")
    return sky_figure(model, maps, energy, up_to, width)


def sky_figure(model: Model, maps: np.ndarray, energy: Any, up_to: Any, width: float) -> Figure:
    """`plot_sky`, for the maps that `Sky.map` gave."""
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
    """One image of `Sky.map`, with contours at a half, a tenth and a hundredth of its peak."""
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
