"""The halo for gamma-ray analysis tools: as a FITS cube, and as a gammapy model."""

from collections.abc import Sequence
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, import_extra, require_name
from jaxprop.model.model import Model
from jaxprop.model.presets import PRESETS, preset, resembles_preset
from jaxprop.observables.aperture import OPENING_ANGLE, Aperture, read_aperture
from jaxprop.observables.checks import checked_source, unresolved_reason
from jaxprop.observables.sky import Frame, Pairs, Sky, pixel_offsets
from jaxprop.parameters.declaration import ENERGY, Range
from jaxprop.parameters.naming import canonical
from jaxprop.runtime.folders import prepare_folder
from jaxprop.runtime.storage import PathLike, atomically
from jaxprop.solvers.solver import Solver

_MAX_VOXELS, _MAX_PLANES = 50_000_000, 1000


def map_centre(model: Model, ra: float | None, dec: float | None) -> tuple[float, float]:
    """The given position, or else the model's; in degrees."""
    if (ra is None) != (dec is None):
        raise InputError("give both ra and dec, or neither to take the model's")
    if ra is None:
        ra, dec = checked_source(model).ra, model.dec
        for name in PRESETS:
            is_there = (ra, dec) == (preset(name).ra, preset(name).dec)
            if is_there and not resembles_preset(model, name):
                warn(
                    f"The map is centred on {name.capitalize()}, but the model looks like another "
                    "pulsar; give its ra and dec."
                )
    ra = Range(unit="degrees").checked("ra", ra) % 360
    return ra, Range(-90, 90, "degrees").checked("dec", dec)


def require_cube_size(side: int, planes: int) -> None:
    if planes > _MAX_PLANES:
        raise InputError(f"{planes} energies is over a cube's limit of {_MAX_PLANES}")
    if side**2 * planes > _MAX_VOXELS:
        raise InputError(
            f"{side}² × {planes} voxels is over the limit of {_MAX_VOXELS:.0e}; take fewer "
            "energies, or larger pixels"
        )


def _axis(number: int, kind: str, value: float, step: float, pixel: float) -> dict[str, Any]:
    keys = {"CTYPE": kind, "CRVAL": value, "CDELT": step, "CRPIX": pixel}
    keys |= {"CUNIT": "deg"} if number < 3 else {}
    return {f"{key}{number}": entry for key, entry in keys.items()}


def _energy_axis(energy: np.ndarray) -> dict[str, Any]:
    """Nothing, if no constant step describes the energies."""
    in_mev = np.log10(energy) + 3
    step = (in_mev[-1] - in_mev[0]) / (len(energy) - 1)
    is_even = np.allclose(np.diff(in_mev), step, rtol=1e-4)
    return _axis(3, "LOG10MEV", in_mev[0], step, 1.0) if is_even else {}


def _equal_area(
    sky: Sky, frame: Frame, side: int, pixel: float
) -> tuple[np.ndarray, dict[str, Any]]:
    middle, kinds = (side + 1) / 2, ("GLON", "GLAT") if frame.is_galactic else ("RA--", "DEC-")
    header = _axis(1, f"{kinds[0]}-ZEA", frame.longitude, -pixel, middle)
    header |= _axis(2, f"{kinds[1]}-ZEA", frame.latitude, pixel, middle)
    cube = sky.map(side, pixel, up=frame.north)
    return cube, header | {"BUNIT": "GeV-1 cm-2 s-1 sr-1"}


def _plate_carree(
    sky: Sky, frame: Frame, side: int, pixel: float
) -> tuple[np.ndarray, dict[str, Any]]:
    from astropy.coordinates import angular_separation, position_angle

    if frame.is_galactic:
        raise InputError('astromodels takes cubes in RA and Dec only, so the frame must be "icrs"')
    ra, dec = frame.longitude, frame.latitude
    if abs(dec) + side * pixel / 2 > 89:
        raise InputError("astromodels takes no map that reaches a pole; lower the width")
    widening = 1 / np.cos(np.radians(dec))

    def place(east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions = (0.0, np.radians(dec), np.radians(east * widening), np.radians(dec + north))
        return np.degrees(angular_separation(*positions)), position_angle(*positions).deg

    cube = sky.table(pixel / 20, 2 * side * pixel).mean(starmap(place, pixel_offsets(side, pixel)))
    # astromodels 2.6 counts CRPIX from 0, and takes the rows of the array for RA.
    middle = (side - 1) / 2
    header = _axis(1, "RA---CAR", ra, pixel * widening, middle)
    header |= _axis(2, "DEC--CAR", 0.0, pixel, middle - dec / pixel)
    header["COMMENT"] = "For astromodels only: the two sky axes are swapped in the array."
    return cube.mT / 1e6, header | {"BUNIT": "keV-1 cm-2 s-1 sr-1"}


def write_template(
    model: Model,
    path: PathLike,
    photon_energy: ArrayLike,
    *,
    ra: float | None = None,
    dec: float | None = None,
    width: float = 30.0,
    pixel: float = 0.1,
    solver: Solver | None = None,
    overwrite: bool = False,
    for_astromodels: bool = False,
    frame: str = "icrs",
) -> None:
    """Write the inverse-Compton surface brightness as a FITS cube, in an equal-area projection.

    Args:
        model: a `Model`.
        path: the file to write.
        photon_energy: GeV, rising; shape (energies,). If they are logarithmically spaced, CRVAL3
            and CDELT3 give them as log10(E / MeV).
        ra, dec: of today's pulsar and the map's centre, degrees (ICRS); by default the model's.
        width, pixel: the side of the map and of a pixel, degrees.
        solver: as for `positron_flux`.
        overwrite: whether to replace an existing file.
        for_astromodels: write what astromodels' `ModelFactory` assumes, since it ignores a cube's
            projection and units: equal steps in RA and in Dec, and keV⁻¹ cm⁻² s⁻¹ sr⁻¹. A map
            that crosses RA = 0 needs a second file, whose name ends in "-wrapped".
        frame: the cube's coordinates, "icrs" or "galactic".

    Returns:
        Nothing. The cube is in GeV⁻¹ cm⁻² s⁻¹ sr⁻¹, with shape (energies, pixels, pixels).
    """
    energy = np.asarray(ENERGY.checked("photon_energy", photon_energy))
    if energy.ndim != 1 or len(energy) < 2 or not np.all(np.diff(energy) > 0):
        raise InputError("photon_energy must hold two or more rising energies")
    sky = Sky(Pairs(model, solver, energy), energy)
    centre = Frame.at(frame, *map_centre(model, ra, dec))
    write_cube(sky, Path(path), centre, width, pixel, overwrite, for_astromodels)


def write_cube(
    sky: Sky,
    path: Path,
    frame: Frame,
    width: float,
    pixel: float,
    overwrite: bool,
    for_astromodels: bool,
) -> None:
    """`write_template`, for a halo that other files share."""
    from astropy.io import fits

    model, energy = sky.model, sky.energy
    width = Range(0, 160, "degrees").checked("width", width)
    pixel = Range(0, width, "degrees").checked("pixel", pixel)
    side = round(width / pixel)
    require_cube_size(side, len(energy))
    paths = [path, wrapped_path(path)] if for_astromodels else [path]
    prepare_folder(path.parent, [each.name for each in paths], overwrite)

    if for_astromodels and not _energy_axis(energy):
        raise InputError("astromodels needs energies that are logarithmically spaced")
    layout = _plate_carree if for_astromodels else _equal_area
    cube, header = layout(sky, frame, side, pixel)
    if np.isnan(cube).any():
        raise InputError(f"the halo cannot be computed at every energy. {unresolved_reason(model)}")
    image = fits.PrimaryHDU(cube.astype(np.float32))
    header |= _energy_axis(energy) | ({} if frame.is_galactic else {"RADESYS": "ICRS"})
    image.header.update(header, BANDSHDU="BANDS")
    image.header.update(WCSSHAPE=f"({side},{side},{len(energy)})", CREATOR="jaxprop")
    image.header.add_history(f"diffusion: {type(model.diffusion).__name__}")
    for part in (model.losses, model.absorption):
        image.header.add_history(f"with {type(part).__name__}")
    for name, value in model.parameters().items():
        image.header.add_history(f"{name} = {value:.10g}")
    if model.motion.is_moving:
        zone = "moves with the pulsar" if model.motion.carries_zone else "stays at the birthplace"
        image.header.add_history(f"the slow zone {zone}")
    if model.history.is_continuous:
        image.header.add_history(f"spin-down power today = {model.edot:.10g} erg/s")
    columns = [
        fits.Column("CHANNEL", "J", array=np.arange(len(energy))),
        fits.Column("ENERGY_TRUE", "D", unit="GeV", array=energy),
    ]
    bands = fits.BinTableHDU.from_columns(columns, name="BANDS")
    bands.header.update(AXCOLS1="ENERGY_TRUE", INTERP1="log")
    with atomically(path) as partial:
        fits.HDUList([image, bands]).writeto(partial)
        if for_astromodels:
            _write_wrapped(fits.HDUList([image, bands]), path)


def wrapped_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-wrapped{path.suffix}")


def _write_wrapped(cube: Any, path: Path) -> None:
    """astromodels looks up RA from 0 to 360° on a straight axis, and needs a square cube.

    So the sky on the other side of RA = 0 needs a copy whose axis is shifted by 360°.
    """
    header = cube[0].header
    centre, half = header["CRVAL1"], header["CRPIX1"] * header["CDELT1"]
    if half <= centre <= 360 - half:
        wrapped_path(path).unlink(missing_ok=True)  # of the cube that is being replaced
        return
    header["CRVAL1"] = centre + (360 if centre < 180 else -360)
    with atomically(wrapped_path(path)) as partial:
        cube.writeto(partial)
    warn(
        f"The map crosses RA = 0, where astromodels cuts it. {path.name} covers one side and "
        f"{wrapped_path(path).name} the other; add them as two sources with linked parameters."
    )


def gammapy_model(
    model: Model,
    free: Sequence[str] = ("log10_d_inner", "spectral_index", "efficiency"),
    *,
    radius: float = 30.0,
    resolution: float = 0.1,
    name: str = "halo",
    solver: Solver | None = None,
    aperture: Aperture = None,
) -> Any:
    """The inverse-Compton halo as a model that gammapy can fit. It needs the `gammapy` extra.

    Args:
        model: a `Model`, whose `ra` and `dec` place it.
        free: the parameters that gammapy gets, as plain numbers in jaxprop's units. Its spectral
            and spatial models share them.
        radius: degrees; the model is 0 beyond.
        resolution: degrees; gammapy samples larger pixels this finely.
        name: of the model in gammapy.
        solver: as for `positron_flux`.
        aperture: of the flux that its spectral model gives, as for `gamma_flux`. The spatial model
            is the brightness over that flux, so the counts do not depend on it.

    Returns:
        A gammapy `SkyModel`. To read it back from YAML in another program, first
        `import jaxprop.gammapy`.
    """
    import_extra("gammapy.modeling.models", "gammapy")
    from jaxprop.gammapy import JaxpropSkyModel, JaxpropSpatialModel, JaxpropSpectralModel

    model = checked_source(model)
    radius = OPENING_ANGLE.checked("radius", radius)
    resolution = OPENING_ANGLE.checked("resolution", resolution)
    if resolution >= radius:
        raise InputError("the resolution must be finer than the radius", about="resolution")
    names = list(dict.fromkeys(map(canonical, [free] if isinstance(free, str) else free)))
    for own in names:
        require_name("parameter", own, model.parameters())
    spectral = JaxpropSpectralModel(model, names, aperture=read_aperture(aperture), solver=solver)
    spatial = JaxpropSpatialModel(model, names, radius, resolution, solver, spectral.aperture)
    return JaxpropSkyModel(spectral, spatial, name=name)
