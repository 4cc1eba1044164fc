"""What `jaxprop halo` computes and writes."""

import math
from pathlib import Path
from typing import Any, NamedTuple, Self

import click
import numpy as np

from jaxprop.cli.flags import values_in
from jaxprop.config.describe import describe_model, describe_solver, versions
from jaxprop.data.files.units import from_text
from jaxprop.errors import InputError, warn
from jaxprop.model.model import Model
from jaxprop.model.part import Range
from jaxprop.observables.inputs import ENERGY, checked_solver, why_unresolved
from jaxprop.observables.photons import OPENING, photon_brightness, photon_flux
from jaxprop.observables.processes import ALL_LIGHT, INVERSE_COMPTON, SYNCHROTRON
from jaxprop.observables.sky import sky_map
from jaxprop.observables.template import write_template
from jaxprop.plots import style
from jaxprop.plots.halo import plot_profiles, plot_spectrum
from jaxprop.plots.sky import sky_figure
from jaxprop.progress import showing_progress
from jaxprop.solvers.solver import Solver
from jaxprop.storage import csv_text, write_json, write_text
from jaxprop.units import PHOTON_FLUX_UNIT

_SPECTRUM = np.geomspace(1e-16, 1e6, 177)  # GeV; from 24 MHz
_BANDS = ("2keV,10keV", "10,100", "1e3,8e3", "8e3,4e4")
_MOST_BANDS, _MOST_PIXELS = 12, 1000
_USUAL_RADIUS = 65.0  # pc
_BRIGHTNESS_UNIT = "cm-2 s-1 sr-1"


class View(NamedTuple):
    """How the halo is looked at; in degrees and GeV."""

    aperture: float | None
    bands: np.ndarray  # (bands, 2)
    width: float
    psf: float
    pixel: float
    energy: np.ndarray

    @classmethod
    def of(cls, model: Model, flags: dict[str, Any]) -> Self:
        def angle(name: str, default: Any, within: Range = OPENING) -> Any:
            if flags[name] is None:
                return default
            return within.checked(f"--{name}", from_text(f"--{name}", flags[name], "deg"))

        usual = min(2 * math.degrees(math.atan(_USUAL_RADIUS / model.distance)), 90)
        width = angle("width", float(f"{usual:.2g}"), Range(0, 160, "degrees"))
        pixel = angle("pixel", width / 200, Range(width / _MOST_PIXELS, width / 4, "degrees", True))
        bands = [from_text("--band", text.split(","), "GeV") for text in flags["bands"] or _BANDS]
        if len(bands) > _MOST_BANDS or not all(len(b) == 2 and 0 < b[0] < b[1] for b in bands):
            raise InputError(
                f"--band takes LOW,HIGH, rising from above 0, up to {_MOST_BANDS} times"
            )
        energy = ENERGY.checked("--energy", values_in({"--energy": flags["energy"]})["--energy"])
        if len(energy) < 2 or not np.all(np.diff(energy) > 0):
            raise InputError("--energy needs two or more rising energies")
        psf = angle("psf", width / 100)
        return cls(angle("aperture", None), np.array(bands), width, psf, pixel, energy)


def _spectrum(model: Model, solver: Solver, view: View, folder: Path) -> list[str]:
    options: Any = {} if view.aperture is None else {"aperture": view.aperture, "solver": solver}
    fluxes = {
        process.name: np.asarray(photon_flux(process, model, _SPECTRUM, **options), float)
        for process in (SYNCHROTRON, INVERSE_COMPTON)
    }
    columns = fluxes | {"total": np.sum([*fluxes.values()], axis=0)}
    named = {f"{name} [{PHOTON_FLUX_UNIT}]": flux for name, flux in columns.items()}
    write_text(folder / "halo-spectrum.csv", csv_text({"energy [GeV]": _SPECTRUM} | named))
    title = "The whole halo" if view.aperture is None else f"Within {view.aperture:.3g}°"
    style.save(plot_spectrum(_SPECTRUM, fluxes, title), folder / "halo-spectrum.png")
    return ["halo-spectrum.csv", "halo-spectrum.png"]


def _profiles_and_maps(model: Model, solver: Solver, view: View, folder: Path) -> list[str]:
    low, high = view.bands.T
    options: dict[str, Any] = {"up_to": high, "psf": view.psf, "solver": solver}
    angle, side = np.linspace(0, view.width / 2, 101), round(view.width / view.pixel)
    profiles = np.asarray(photon_brightness(ALL_LIGHT, model, low, angle, **options), float)
    labels, lit = np.array([style.band_label(band) for band in view.bands]), profiles.max(1) > 0
    for label, profile in zip(labels[~lit], profiles[~lit], strict=True):
        reason = why_unresolved(model) if np.isnan(profile).any() else "No pairs make such photons."
        warn(f"There is no profile or map of {label}. {reason}")
    if not lit.any():
        return []
    maps = sky_map(model, low, side, view.pixel, process=ALL_LIGHT, **options)[lit]
    names = [f"{label} [{_BRIGHTNESS_UNIT}]" for label in labels[lit]]

    columns = {"angle [deg]": angle} | dict(zip(names, profiles[lit], strict=True))
    write_text(folder / "halo-profiles.csv", csv_text(columns))
    figure = plot_profiles(angle, dict(zip(labels[lit], profiles[lit], strict=True)), view.psf)
    style.save(figure, folder / "halo-profiles.png")

    north, west = view.pixel * (np.indices((side, side)).reshape(2, -1) - (side - 1) / 2)
    columns = {"east [deg]": -west, "north [deg]": north}
    columns |= {name: image.ravel() for name, image in zip(names, maps, strict=True)}
    write_text(folder / "halo-maps.csv", csv_text(columns))
    figure = sky_figure(model, maps, low[lit], high[lit], side * view.pixel)
    style.save(figure, folder / "halo-maps.png")
    return [f"halo-{stem}.{kind}" for stem in ("profiles", "maps") for kind in ("csv", "png")]


def _cubes(model: Model, solver: Solver, view: View, folder: Path) -> list[str]:
    options: dict[str, Any] = {"width": view.width, "pixel": view.pixel, "solver": solver}
    written = []
    for name, layout in (("halo.fits", False), ("halo-astromodels.fits", True)):
        try:
            write_template(
                model, folder / name, view.energy, overwrite=True, for_astromodels=layout, **options
            )
        except InputError as error:
            warn(f"{name} is not written: {error}")
        else:
            written.append(name)
    return written


def write_halo(model: Model, solver: Solver, view: View, folder: Path) -> list[str]:
    """The names of the files. One that cannot be computed is left out, with a warning."""
    solver = checked_solver(solver, model, ())
    click.echo(
        f"Maps: {view.width:g}° across, with a PSF of σ = {view.psf:.3g}°; the cubes have none."
    )
    written = []
    stages = (_spectrum, _profiles_and_maps, _cubes)
    with showing_progress("Computing", "parts", shown=True, total=len(stages)) as progress:
        for stage in stages:
            written += stage(model, solver, view, folder)
            progress.advance()
    config = {"model": describe_model(model), "solver": describe_solver(solver)}
    write_json(
        folder / "halo.json", "halo", {"view": view._asdict(), **versions(), "config": config}
    )
    return [*written, "halo.json"]
