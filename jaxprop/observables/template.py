"""The halo as a FITS cube, for gammapy."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxprop.errors import InputError, warn
from jaxprop.model.model import Model
from jaxprop.model.part import Range
from jaxprop.model.presets import PRESETS, could_be, preset
from jaxprop.observables.inputs import ENERGY, UNRESOLVED, checked_source
from jaxprop.observables.sky import sky_map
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
) -> None:
    """Write the surface brightness (GeV⁻¹ cm⁻² s⁻¹ sr⁻¹) at rising `photon_energy` (GeV).

    The map is an equal-area projection centred on `ra`, `dec` (ICRS), `width` across, with
    pixels of side `pixel`; all in degrees. `ra` and `dec` are today's pulsar's, and by
    default the model's.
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

    cube = sky_map(model, energy, side, pixel, solver=solver)
    if np.isnan(cube).any():
        raise InputError(f"the halo cannot be computed at every energy. {UNRESOLVED}")
    image = fits.PrimaryHDU(cube.astype(np.float32))
    for axis, (kind, centre, step) in enumerate([("RA--", ra, -pixel), ("DEC-", dec, pixel)], 1):
        keys = {"CTYPE": f"{kind}-ZEA", "CRVAL": centre, "CDELT": step, "CRPIX": (side + 1) / 2}
        image.header.update({f"{key}{axis}": v for key, v in (keys | {"CUNIT": "deg"}).items()})
    image.header.update(RADESYS="ICRS", BUNIT="GeV-1 cm-2 s-1 sr-1", BANDSHDU="BANDS")
    image.header.update(WCSSHAPE=f"({side},{side},{len(energy)})", CREATOR="jaxprop")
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
