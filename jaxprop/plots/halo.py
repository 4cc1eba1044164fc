"""A halo's spectrum and radial profiles."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxprop.constants import GEV_PER_ERG
from jaxprop.plots import style
from jaxprop.plots.style import COLOURS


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
    for place, (name, profile) in enumerate(profiles.items()):
        label = f"{name}; peak {profile.max():.2g}"
        dashes = "-" if place < len(COLOURS) else "--"
        colour = COLOURS[place % len(COLOURS)]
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
