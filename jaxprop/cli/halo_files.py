"""What `jaxprop halo` computes and writes."""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Self

import click
import numpy as np

from jaxprop.cli.flags import values_in
from jaxprop.cli.options import Flags
from jaxprop.config.describe import describe_model, describe_solver, versions
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError
from jaxprop.export import map_centre, require_cube_size, wrapped_path, write_cube
from jaxprop.model.model import Model
from jaxprop.observables.aperture import OPENING_ANGLE, Aperture, read_aperture
from jaxprop.observables.checks import unresolved_reason
from jaxprop.observables.emission import BOTH_PROCESSES
from jaxprop.observables.sky import BROADBAND, Frame, Pairs, Sky
from jaxprop.parameters.declaration import ENERGY, Range
from jaxprop.plots import style
from jaxprop.plots.halo import plot_radial_profiles, sky_figure
from jaxprop.plots.spectra import plot_broadband
from jaxprop.runtime.console import progress_bar
from jaxprop.runtime.storage import FORMAT_VERSION, csv_text, write_json, write_text
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number
from jaxprop.units import PHOTON_FLUX_UNIT, energy_flux_unit, energy_label, from_text

_BANDS = ("2keV,10keV", "10,100", "1e3,8e3", "8e3,4e4")
_MAX_BANDS, _MAX_PIXELS = 12, 1000
_USUAL_RADIUS = 65.0  # pc
_BRIGHTNESS_UNIT = "cm-2 s-1 sr-1"


class View(NamedTuple):
    """How the halo is looked at; in degrees and GeV. What is None follows from the halo's size."""

    aperture: Aperture
    bands: np.ndarray  # (bands, 2)
    width: Number
    psf: Number
    pixel: Number
    energy: np.ndarray
    frame: str
    unit: str

    @classmethod
    def of(cls, model: Model, flags: Flags) -> Self:
        def angle(name: str, within: Range = OPENING_ANGLE) -> Any:
            if flags[name] is None:
                return None
            return within.checked(f"--{name}", from_text(f"--{name}", flags[name], "deg"))

        width = angle("width", Range(0, 160, "degrees"))
        pixel = angle("pixel")
        if pixel and not width:  # the number of pixels is to be checked before any work
            usual = min(2 * math.degrees(math.atan(_USUAL_RADIUS / model.distance)), 90)
            width = float(f"{usual:.2g}")
        bands = [from_text("--band", text.split(","), "GeV") for text in flags["bands"] or _BANDS]
        if len(bands) > _MAX_BANDS or not all(len(b) == 2 and 0 < b[0] < b[1] for b in bands):
            raise InputError(
                f"--band takes LOW,HIGH, rising from above 0, up to {_MAX_BANDS} times"
            )
        energy = ENERGY.checked("--energy", values_in({"--energy": flags["energy"]})["--energy"])
        if len(energy) < 2 or not np.all(np.diff(energy) > 0):
            raise InputError("--energy needs two or more rising energies")
        require_cube_size(1, len(energy))
        energy_flux_unit(flags["unit"])
        sizes = width, angle("psf"), pixel
        view = cls(
            read_aperture(flags["aperture"], "--aperture"),
            np.array(bands),
            *sizes,
            energy,
            flags["frame"],
            flags["unit"],
        )
        return view.with_width(width) if width else view

    def with_width(self, width: float) -> Self:
        pixel = self.pixel or width / 200
        Range(width / _MAX_PIXELS, width / 4, "degrees", True).check("--pixel", pixel)
        require_cube_size(round(width / pixel), len(self.energy))
        return self._replace(width=width, pixel=pixel, psf=self.psf or width / 100)


def _spectrum(pairs: Pairs, view: View, folder: Path) -> list[str]:
    fluxes = pairs.broadband(BROADBAND, view.aperture)
    named = {f"{name} [{PHOTON_FLUX_UNIT}]": flux for name, flux in fluxes.items()}
    write_text(folder / "halo-spectrum.csv", csv_text({"energy [GeV]": BROADBAND} | named))
    figure = plot_broadband(fluxes | {"x": BROADBAND}, view.aperture, view.unit)
    style.save(figure, folder / "halo-spectrum.png")
    return ["halo-spectrum.csv", "halo-spectrum.png"]


def _profiles_and_maps(sky: Sky, view: View, folder: Path) -> list[str]:
    model, (low, high) = sky.model, view.bands.T
    angle, side = np.linspace(0, view.width / 2, 101), round(view.width / view.pixel)
    profiles = sky.brightness(angle, None, view.psf)
    labels = np.array([energy_label(*band) for band in view.bands])
    has_photons = profiles.max(1) > 0
    for label, profile in zip(labels[~has_photons], profiles[~has_photons], strict=True):
        reason = (
            unresolved_reason(model) if np.isnan(profile).any() else "No pairs make such photons."
        )
        warn(f"There is no profile or map of {label}. {reason}")
    if not has_photons.any():
        return []
    frame = Frame.at(view.frame, model.ra, model.dec)
    maps = sky.map(side, view.pixel, view.psf, frame.north)[has_photons]
    names = [f"{label} [{_BRIGHTNESS_UNIT}]" for label in labels[has_photons]]

    columns = {"angle [deg]": angle} | dict(zip(names, profiles[has_photons], strict=True))
    write_text(folder / "halo-profiles.csv", csv_text(columns))
    figure = plot_radial_profiles(
        angle, dict(zip(labels[has_photons], profiles[has_photons], strict=True)), view.psf
    )
    style.save(figure, folder / "halo-profiles.png")

    north, west = view.pixel * (np.indices((side, side)).reshape(2, -1) - (side - 1) / 2)
    axes = ("delta l", "delta b") if frame.is_galactic else ("east", "north")
    columns = {f"{axes[0]} [deg]": -west, f"{axes[1]} [deg]": north}
    columns |= {name: image.ravel() for name, image in zip(names, maps, strict=True)}
    write_text(folder / "halo-maps.csv", csv_text(columns))
    figure = sky_figure(model, maps, low[has_photons], high[has_photons], side * view.pixel, frame)
    style.save(figure, folder / "halo-maps.png")
    return [f"halo-{stem}.{kind}" for stem in ("profiles", "maps") for kind in ("csv", "png")]


def _cubes(sky: Sky, view: View, folder: Path) -> list[str]:
    written = []
    for name, layout in (("halo.fits", False), ("halo-astromodels.fits", True)):
        try:
            frame = Frame.at("icrs" if layout else view.frame, *map_centre(sky.model, None, None))
            write_cube(sky, folder / name, frame, view.width, view.pixel, True, layout)
        except InputError as error:
            warn(f"{name} is not written: {error}")
        else:
            paths = (folder / name, wrapped_path(folder / name))
            written += [path.name for path in paths if path.exists()]
    return written


def _with_width(sky: Sky, view: View) -> View:
    return view if view.width else view.with_width(sky.suitable_width(view.psf))


def write_halo(model: Model, solver: Solver, view: View, folder: Path) -> list[str]:
    """The names of the files. One that cannot be computed is left out, with a warning."""
    pairs = Pairs(model, solver, view.energy)
    in_bands = Sky(pairs, view.bands[:, 0], BOTH_PROCESSES, view.bands[:, 1])
    in_cubes = Sky(pairs, view.energy)
    with progress_bar("Computing", "parts", True, total=3) as progress:
        # A second core does the numerics, while the first draws.
        pool = ThreadPoolExecutor(1)
        try:
            sized = pool.submit(_with_width, in_bands, view)
            cubes = pool.submit(lambda: _cubes(in_cubes, sized.result(), folder))
            written = _spectrum(pairs, view, folder)
            progress.update()
            written += _profiles_and_maps(in_bands, view := sized.result(), folder)
            progress.update()
            written += cubes.result()
        finally:
            pool.shutdown(cancel_futures=True)
        progress.update()
    click.echo(
        f"Maps: {view.width:g}° across, with a PSF of σ = {view.psf:.3g}°; the cubes have none."
    )
    config = {
        "format_version": FORMAT_VERSION,
        "model": describe_model(model),
        "solver": describe_solver(pairs.solver),
    }
    write_json(
        folder / "halo.json", "halo", {"view": view._asdict(), **versions(), "config": config}
    )
    return [*written, "halo.json"]
