"""A pulsar's measured position and proper motion, and the parameters that follow from them."""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from jaxprop.constants import PC_PER_YEAR_IN_KM_S
from jaxprop.errors import InputError
from jaxprop.parameters.declaration import Range, is_traced, numpy_for
from jaxprop.parameters.naming import by_owner, join_name
from jaxprop.parameters.part import Part
from jaxprop.typing import Given, Number

_LONGITUDE, _LATITUDE = Range(unit="degrees"), Range(-90, 90 + 1e-9, "degrees", closed=True)
POSITION, PROPER_MOTION = ("ra", "dec"), ("pm_ra", "pm_dec")
ASTROMETRY = {"ra": _LONGITUDE, "dec": _LATITUDE}
ASTROMETRY |= dict.fromkeys(PROPER_MOTION, Range(unit="mas/yr"))
_GALACTIC_PAIRS = (("glon", "glat"), ("l", "b"))
GALACTIC_NAMES = tuple(name for pair in _GALACTIC_PAIRS for name in pair)

# The Galactic x, y and z axes in the ICRS, as in astropy, which cannot be traced.
_GALACTIC_AXES = np.array(
    [
        [-0.0548756577125922, -0.8734370519556162, -0.4838350736167156],
        [0.4941094371927267, -0.4448297212232957, 0.7469821839866677],
        [-0.8676661375596585, -0.1980763372730006, 0.4559838136873021],
    ]
)
RADIANS_PER_MAS = math.radians(1 / 3.6e6)


def unit_vector(longitude: Number, latitude: Number) -> Number:
    """For angles in degrees; x, y and z lie along a last axis."""
    xp = numpy_for(longitude, latitude)
    lon, lat = xp.broadcast_arrays(xp.radians(longitude), xp.radians(latitude))
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], axis=-1)


def _rotated(longitude: Number, latitude: Number, axes: np.ndarray) -> tuple[Number, Number]:
    vector, xp = unit_vector(longitude, latitude), numpy_for(longitude, latitude)
    x, y, z = (sum(axis[i] * vector[..., i] for i in range(3)) for axis in axes)
    return xp.degrees(xp.arctan2(y, x)) % 360, xp.degrees(xp.arctan2(z, xp.hypot(x, y)))


def from_galactic(glon: Number, glat: Number) -> tuple[Number, Number]:
    """The ICRS ra and dec; all in degrees."""
    return _rotated(glon, glat, _GALACTIC_AXES.T)


def to_galactic(ra: Number, dec: Number) -> tuple[Number, Number]:
    """The Galactic longitude and latitude; all in degrees."""
    return _rotated(ra, dec, _GALACTIC_AXES)


def in_equatorial(values: Mapping[str, Given]) -> dict[str, Given]:
    """`values`, with ra and dec in place of any pulsar's Galactic coordinates."""
    converted = dict(values)
    for (owner, own), pair in product(by_owner(values).items(), _GALACTIC_PAIRS):
        if own.keys().isdisjoint(pair):
            continue
        lon, lat, ra, dec = (join_name(owner, name) for name in (*pair, "ra", "dec"))
        if lon not in values or lat not in values:
            raise InputError(f"give the Galactic coordinates {lon} and {lat} together", about=pair)
        if ra in converted or dec in converted:
            raise InputError(f"the position is given twice, also as {lon}", about=pair)
        glon, glat = converted.pop(lon), converted.pop(lat)
        if np.ndim(glon) and np.ndim(glat) and len(glon) != len(glat):
            raise InputError(f"{lon} and {lat} differ in length", about=pair)
        angles = _LONGITUDE.checked(lon, glon), _LATITUDE.checked(lat, glat)
        converted[ra], converted[dec] = from_galactic(*angles)
    return converted


def _latitude(ra: Number, dec: Number) -> Number:
    return to_galactic(ra, dec)[1]


def galactic_north_angle(ra: Number, dec: Number) -> Number:
    """The position angle of the north Galactic pole at this position; all in degrees."""
    xp = numpy_for(ra, dec)
    x, y, z = _GALACTIC_AXES[2].tolist()
    ra, dec = xp.radians(ra), xp.radians(dec)
    east = y * xp.cos(ra) - x * xp.sin(ra)
    north = z * xp.cos(dec) - xp.sin(dec) * (x * xp.cos(ra) + y * xp.sin(ra))
    return xp.degrees(xp.arctan2(east, north))


def _transverse_velocity(pm_ra: Number, pm_dec: Number, distance: Number) -> Number:
    angular_speed = numpy_for(pm_ra, pm_dec).hypot(pm_ra, pm_dec) * RADIANS_PER_MAS
    return angular_speed * distance * PC_PER_YEAR_IN_KM_S


def _position_angle(pm_ra: Number, pm_dec: Number) -> Number:
    xp = numpy_for(pm_ra, pm_dec)
    north = xp.where((pm_ra == 0) & (pm_dec == 0), 1.0, pm_dec)  # or its derivative is NaN
    return xp.degrees(xp.arctan2(pm_ra, north)) % 360


class Derivation(NamedTuple):
    """A parameter as a function of other values of the pulsar, which are named as in `Model`."""

    inputs: tuple[str, ...]
    function: Callable[..., Number]


DERIVATIONS = {
    "latitude": Derivation(POSITION, _latitude),
    "transverse_velocity": Derivation((*PROPER_MOTION, "distance"), _transverse_velocity),
    "position_angle": Derivation(PROPER_MOTION, _position_angle),
}


class _NotGiven(float):
    """A default that can be told from an equal number which a user gave."""


NOT_GIVEN = _NotGiven(0.0)


class Astrometric(Part):
    """A part whose parameters among `DERIVATIONS` are derived by its model, unless they are given.

    Each holds a number all the same. Which are derived is a leaf of the pytree too, 1 or 0, so that
    models which differ in that can be stacked, and share a compilation.
    """

    _is_derived: Any = dataclasses.field(init=False, compare=False)

    def __post_init__(self) -> None:
        own = {name: value for name, value in vars(self).items() if name in DERIVATIONS}
        missing = [name for name, v in own.items() if v is None or isinstance(v, _NotGiven)]
        vars(self).update(dict.fromkeys(missing, 0.0))
        vars(self)["_is_derived"] = {name: float(name in missing) for name in own}
        super().__post_init__()

    def replace_fields(self, changes: dict[str, Given]) -> Self:
        changed = super().replace_fields(changes)
        changed._is_derived.update({n: v for n, v in self._is_derived.items() if n not in changes})
        return changed


def derivation_flags(part: Part) -> dict[str, Number]:
    """For each of a part's parameters that can be derived, whether it is; that may be traced."""
    flags = part._is_derived if isinstance(part, Astrometric) else {}
    return {name: flag > 0.5 for name, flag in flags.items()}


def rederived(part: Any, pulsar: Mapping[str, Any], changed: Collection[str] | None) -> Any:
    """`part`, brought up to date with the `changed` ones of the `pulsar`'s values, or with all."""
    values = {}
    for name, is_derived in derivation_flags(part).items():
        inputs, function = DERIVATIONS[name]
        is_stale = changed is None or not {name, *inputs}.isdisjoint(changed)
        if is_stale and (is_traced(is_derived) or np.any(is_derived)):
            derived = function(*(pulsar[key] for key in inputs))
            xp = numpy_for(is_derived, derived, part)
            values[name] = xp.where(is_derived, derived, vars(part)[name])
    if not values:
        return part
    updated = part.replace_fields(values)
    updated._is_derived.update(part._is_derived)
    return updated
