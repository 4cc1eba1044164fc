"""The halo on a square of sky around the pulsar, in an equal-area projection (ZEA).

Offsets are in degrees towards east and north.
"""

from typing import Any

import numpy as np

from jaxprop.model.model import Model
from jaxprop.observables.gamma import surface_brightness

_RINGS = 300
_POSITION_ANGLES = 180  # around a ring of a halo that is not round
_SUBPIXELS = 4  # along each side; they average over the central cusp


def sky_map(model: Model, energy: Any, side: int, pixel: float, **options: Any) -> np.ndarray:
    """Each pixel's mean brightness, shape (energies, side, side), for 1-D photon `energy`.

    As in FITS, rows run towards north and columns towards west. `options` are those of
    `surface_brightness`.
    """
    angle = np.geomspace(pixel / 20, side * pixel, _RINGS)
    turns = _POSITION_ANGLES if model.motion.is_moving else 1
    position_angle = np.linspace(0, 360, turns + 1)
    table = surface_brightness(
        model, energy, angle[:, None], position_angle=position_angle, **options
    )
    planes = np.asarray(table, float)

    cube = np.zeros((len(planes), side, side))
    centres = (np.arange(side) - (side - 1) / 2) * pixel
    offsets = (np.arange(_SUBPIXELS) - (_SUBPIXELS - 1) / 2) / _SUBPIXELS * pixel
    for west, north in ((centres + dx, centres[:, None] + dy) for dx in offsets for dy in offsets):
        log_angle = np.log(np.degrees(2 * np.arcsin(np.radians(np.hypot(west, north)) / 2)))
        ring, outward = _between(np.interp(log_angle, np.log(angle), np.arange(_RINGS)), _RINGS - 1)
        turn, onward = _between(np.arctan2(-west, north) / (2 * np.pi) % 1 * turns, turns)
        for image, plane in zip(cube, planes, strict=True):
            for row, share in ((ring, 1 - outward), (ring + 1, outward)):
                image += share * ((1 - onward) * plane[row, turn] + onward * plane[row, turn + 1])
    return cube / _SUBPIXELS**2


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
