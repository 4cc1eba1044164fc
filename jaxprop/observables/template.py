"""The halo as a FITS cube, for gammapy or astromodels."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxprop.errors import InputError, warn
from jaxprop.model.model import Model
from jaxprop.model.part import Range
from jaxprop.model.presets import PRESETS, could_be, preset
from jaxprop.observables.inputs import ENERGY, checked_source, why_unresolved
from jaxprop.observables.sky import SkyTable, pixel_offsets, sky_map
from jaxprop.solvers.solver import Solver
from jaxprop.storage import PathLike, atomically, prepare_folder

_MOST_VOXELS = 50_000_000


def _centre(model: Model, ra: float | None, dec: float | None) -> tuple[float, float]:
    if (ra is None) != (dec is None):
        raise InputError("give both ra and dec, or neither to take the model's")
    if ra is None:
        ra, dec = checked_source(model).ra, model.dec
        for name in PRESETS:
            if (ra, dec) == (preset(name).ra, preset(name).dec) and not could_be(model, name):
                warn(
                    f"The map is centred on {name.capitalize()}, but the model looks like another "
                    "pulsar; give its ra and dec."
                )
    return Range(unit="degrees").checked("ra", ra), Range(-90, 90, "degrees").checked("dec", dec)


def _axis(number: int, kind: str, value: float, step: float, pixel: float) -> dict[str, Any]:
    keys = {"CTYPE": kind, "CRVAL": value, "CDELT": step, "CRPIX": pixel}
    keys |= {"CUNIT": "deg"} if number < 3 else {}
    return {f"{key}{number}": entry for key, entry in keys.items()}


def _energy_axis(energy: np.ndarray) -> dict[str, Any]:
    """Nothing, if no even step describes the energies."""
    in_mev = np.log10(energy) + 3
    step = (in_mev[-1] - in_mev[0]) / (len(energy) - 1)
    is_even = np.allclose(np.diff(in_mev), step, rtol=1e-4)
    return _axis(3, "LOG10MEV", in_mev[0], step, 1.0) if is_even else {}


def _equal_area(
    model: Model, energy: Any, ra: float, dec: float, side: int, pixel: float, solver: Any
) -> tuple[np.ndarray, dict[str, Any]]:
    middle = (side + 1) / 2
    header = _axis(1, "RA---ZEA", ra, -pixel, middle) | _axis(2, "DEC--ZEA", dec, pixel, middle)
    cube = sky_map(model, energy, side, pixel, solver=solver)
    return cube, header | {"BUNIT": "GeV-1 cm-2 s-1 sr-1"}


def _plate_carree(
    model: Model, energy: Any, ra: float, dec: float, side: int, pixel: float, solver: Any
) -> tuple[np.ndarray, dict[str, Any]]:
    from astropy.coordinates import angular_separation, position_angle

    if abs(dec) + side * pixel / 2 > 89:
        raise InputError("astromodels takes no map that reaches a pole; lower the width")
    widening = 1 / np.cos(np.radians(dec))
    table = SkyTable.of(model, energy, pixel / 20, 2 * side * pixel, solver=solver)
    samples = pixel_offsets(side, pixel)
    cube = np.zeros((len(energy), side, side))
    for east, north in samples:
        places = (0.0, np.radians(dec), np.radians(east * widening), np.radians(dec + north))
        cube += table.at(np.degrees(angular_separation(*places)), position_angle(*places).deg)
    # astromodels 2.6 counts CRPIX from 0, and takes the rows of the array for RA.
    middle = (side - 1) / 2
    header = _axis(1, "RA---CAR", ra, pixel * widening, middle)
    header |= _axis(2, "DEC--CAR", 0.0, pixel, middle - dec / pixel)
    header["COMMENT"] = "For astromodels only: the two sky axes are swapped in the array."
    return cube.mT / (1e6 * len(samples)), header | {"BUNIT": "keV-1 cm-2 s-1 sr-1"}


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
) -> None:
    """Write the surface brightness (GeV⁻¹ cm⁻² s⁻¹ sr⁻¹) at rising `photon_energy` (GeV).

    The map is an equal-area projection centred on `ra`, `dec` (ICRS), `width` across, with
    pixels of side `pixel`; all in degrees. `ra` and `dec` are today's pulsar's, and by
    default the model's. If the energies are even in their logarithm, CRVAL3 and CDELT3 give
    them as log10(E / MeV).

    astromodels ignores a cube's projection and units. `for_astromodels` writes what its
    `ModelFactory` assumes: even steps in RA and in Dec, and keV⁻¹ cm⁻² s⁻¹ sr⁻¹.
    """
    from astropy.io import fits

    energy = np.asarray(ENERGY.checked("photon_energy", photon_energy))
    if energy.ndim != 1 or len(energy) < 2 or not np.all(np.diff(energy) > 0):
        raise InputError("photon_energy must hold two or more rising energies")
    ra, dec = _centre(model, ra, dec)
    width = Range(0, 160, "degrees").checked("width", width)
    pixel = Range(0, width, "degrees").checked("pixel", pixel)
    side = round(width / pixel)
    if side**2 * len(energy) > _MOST_VOXELS:
        raise InputError(f"{side}² × {len(energy)} voxels is over the limit of {_MOST_VOXELS:.0e}")
    prepare_folder(Path(path).parent, [Path(path).name], overwrite)

    if for_astromodels and not _energy_axis(energy):
        raise InputError("astromodels needs energies that are even in their logarithm")
    layout = _plate_carree if for_astromodels else _equal_area
    cube, header = layout(model, energy, ra, dec, side, pixel, solver)
    if np.isnan(cube).any():
        raise InputError(f"the halo cannot be computed at every energy. {why_unresolved(model)}")
    image = fits.PrimaryHDU(cube.astype(np.float32))
    image.header.update(header | _energy_axis(energy), RADESYS="ICRS", BANDSHDU="BANDS")
    image.header.update(WCSSHAPE=f"({side},{side},{len(energy)})", CREATOR="jaxprop")
    image.header.add_history(f"diffusion: {type(model.diffusion).__name__}")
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
