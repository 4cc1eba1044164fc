"""The halo on a square of sky around the pulsar, in an equal-area projection (ZEA).

Offsets are in degrees towards east and north.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxprop.model.model import Model
from jaxprop.observables.emission import INVERSE_COMPTON, Process
from jaxprop.observables.photons import photon_brightness

_RINGS = 300
_POSITION_ANGLES = 720  # around a ring of a halo that is not circular
_ENERGIES_AT_ONCE = 100
_SUBPIXELS = 4  # along each side; they average over the central cusp


class SkyTable(NamedTuple):
    """The brightness on rings and position angles, from which maps are interpolated."""

    angle: np.ndarray  # (rings,), degrees
    planes: np.ndarray  # (energies, rings, position angles from 0 to 360°)

    @classmethod
    def of(
        cls,
        model: Model,
        energy: Any,
        nearest: float,
        farthest: float,
        process: Process = INVERSE_COMPTON,
        **options: Any,
    ) -> Self:
        """For 1-D photon `energy`. `options` are those of `surface_brightness`."""
        angle = np.geomspace(nearest, min(farthest, 180), _RINGS)
        azimuths = np.linspace(0, 360, 2 if model.is_spherical else _POSITION_ANGLES + 1)
        up_to, blocks = options.pop("up_to", None), []
        for rows in _equal_blocks(len(energy)):
            options |= {} if up_to is None else {"up_to": up_to[rows]}
            block = photon_brightness(
                process, model, energy[rows], angle[:, None], azimuths, **options
            )
            blocks.append(np.asarray(block, float))
        return cls(angle, np.concatenate(blocks)[: len(energy)])

    def at(self, angle: np.ndarray, position_angle: np.ndarray, plane: Any = slice(None)) -> Any:
        """Both in degrees. `plane` may give each place its own energy, by its index."""
        log_angle = np.log(np.maximum(angle, self.angle[0]))
        ring, outward = _between(
            np.interp(log_angle, np.log(self.angle), range(_RINGS)), _RINGS - 1
        )
        azimuths = self.planes.shape[-1] - 1
        azimuth, onward = _between(position_angle / 360 % 1 * azimuths, azimuths)
        return sum(
            weight * (1 - onward) * self.planes[plane, row, azimuth]
            + weight * onward * self.planes[plane, row, azimuth + 1]
            for row, weight in ((ring, 1 - outward), (ring + 1, outward))
        )


def _equal_blocks(size: int) -> np.ndarray:
    """Indices, in blocks that bound the memory and share a compilation. The last one repeats."""
    count = -(-size // _ENERGIES_AT_ONCE)
    return np.minimum(np.arange(count * -(-size // count)), size - 1).reshape(count, -1)


def pixel_offsets(side: int, pixel: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Several samples of every pixel, as offsets along the rows and along the columns."""
    centres = (np.arange(side) - (side - 1) / 2) * pixel
    shifts = (np.arange(_SUBPIXELS) - (_SUBPIXELS - 1) / 2) / _SUBPIXELS * pixel
    return [(centres + dx, centres[:, None] + dy) for dx in shifts for dy in shifts]


def sky_map(model: Model, energy: Any, side: int, pixel: float, **options: Any) -> np.ndarray:
    """Each pixel's mean brightness, shape (energies, side, side), for 1-D photon `energy`.

    As in FITS, rows run towards north and columns towards west. `options` are those of
    `SkyTable.of`.
    """
    table = SkyTable.of(model, energy, pixel / 20, side * pixel, **options)
    samples = pixel_offsets(side, pixel)
    cube = np.zeros((len(table.planes), side, side))
    for west, north in samples:
        angle = np.degrees(2 * np.arcsin(np.radians(np.hypot(west, north)) / 2))
        cube += table.at(angle, np.degrees(np.arctan2(-west, north)))
    return cube / len(samples)


def _between(position: np.ndarray, intervals: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.minimum(position.astype(int), intervals - 1)
    return index, position - index


def sky_track(model: Model, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pulsar's offsets east and north, at each `time` in yr before today."""
    east, north, away = -np.asarray(model.motion.velocity(), float)[:, None] * time
    across = np.hypot(east, north)
    angle = np.arctan2(across, model.distance + away)
    scale = np.degrees(2 * np.sin(angle / 2)) / np.where(across > 0, across, 1.0)
    return east * scale, north * scale
