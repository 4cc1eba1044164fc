"""Derives a pulsar's age, power, energy, distance and position from its record."""

import math
import re
from typing import Any, NamedTuple

from jaxprop.constants import (
    LIGHT_SPEED_PC_PER_YEAR,
    MOMENT_OF_INERTIA,
    PC_PER_YEAR_IN_KM_S,
    SECONDS_PER_YEAR,
)
from jaxprop.data.catalogues.records import NAME_FIELDS, Record
from jaxprop.data.files.text import to_number
from jaxprop.errors import InputError

_OBLIQUITY = math.radians(23.4392911)
COMMON_NAMES = {"J0633+1746": "Geminga", "J0659+1414": "Monogem", "J0835-4510": "Vela"}
COMMON_NAMES |= {"J0534+2200": "Crab"}


class Pulsar(NamedTuple):
    """None stands for a value that the record does not give."""

    name: str
    aliases: tuple[str, ...]
    distance: float | None  # pc
    age: float | None  # yr
    edot: float | None  # erg/s
    energy: float | None  # erg, released so far
    ra: float | None  # degrees
    dec: float | None
    recycled: bool
    spinning_up: bool
    pm_ra: float | None = None  # mas/yr towards the east, so with the factor cos dec
    pm_dec: float | None = None


def _spin(fields: dict[str, Any]) -> tuple[float | None, float | None]:
    """The period in s and its derivative."""
    period = fields.get("P0") or (1 / fields["F0"] if fields.get("F0") else None)
    if period is None or "P1" in fields or "F1" not in fields:
        return period, fields.get("P1")
    return period, -fields["F1"] * period**2


def _distance(fields: dict[str, Any]) -> float | None:
    """In kpc, by the ATNF catalogue's order of preference."""
    nearest, farthest = fields.get("DIST_AMN"), fields.get("DIST_AMX")
    # psrqpy's DIST may be DIST_A clipped to its limits, which the catalogue's own program is not.
    if "DIST" in fields and not ("DIST_A" in fields and fields["DIST"] in (nearest, farthest)):
        return fields["DIST"]
    if "DIST_A" in fields:
        return fields["DIST_A"]
    if fields.get("PX", 0) > 3 * fields.get("PX_ERR", math.inf):
        return 1 / fields["PX"]
    distance = fields.get("DIST_DM")
    if distance is None:
        return None if nearest is None or farthest is None else (nearest + farthest) / 2
    # As in psrqpy, a lower limit counts only beside an upper one.
    return distance if farthest is None else min(max(distance, nearest or 0.0), farthest)


def _sexagesimal(text: str) -> float:
    parts = [to_number(part) for part in re.split("[: ]", text.strip())]
    if any(abs(part) > 60 for part in parts[1:]):
        raise InputError(f"{text!r} is no position")
    size = sum(abs(part) / 60**place for place, part in enumerate(parts))
    return -size if text.strip().startswith("-") else size


def _position(fields: dict[str, Any]) -> tuple[float | None, float | None]:
    if "RAJD" in fields and "DECJD" in fields:
        return fields["RAJD"], fields["DECJD"]
    if "RAJ" in fields and "DECJ" in fields:
        return 15 * _sexagesimal(fields["RAJ"]), _sexagesimal(fields["DECJ"])
    if "ELONG" not in fields or "ELAT" not in fields:
        return None, None
    lon, lat = math.radians(fields["ELONG"]), math.radians(fields["ELAT"])
    x, y, z = math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)
    cos, sin = math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
    ra = math.degrees(math.atan2(y * cos - z * sin, x)) % 360
    return ra, math.degrees(math.asin(y * sin + z * cos))


def _proper_motion(fields: dict[str, Any], ra: float | None, dec: float | None) -> list[Any]:
    """Towards east and north on the equatorial sky, in mas/yr."""
    if ra is None or dec is None or "PMRA" in fields or not {"PMELONG", "PMELAT"} <= fields.keys():
        return [fields.get("PMRA"), fields.get("PMDEC")]
    # The position angle of the ecliptic's pole, which lies at a right ascension of 270°.
    ra, dec, sin, cos = math.radians(ra), math.radians(dec), math.sin, math.cos
    north = cos(_OBLIQUITY) * cos(dec) + sin(_OBLIQUITY) * sin(dec) * sin(ra)
    turn = math.atan2(-sin(_OBLIQUITY) * cos(ra), north)
    along, across = fields["PMELONG"], fields["PMELAT"]
    return [along * cos(turn) + across * sin(turn), across * cos(turn) - along * sin(turn)]


def _angular_speed(pulsar: Pulsar) -> float:
    """In radians per yr."""
    return math.radians(math.hypot(pulsar.pm_ra or 0, pulsar.pm_dec or 0) / 3.6e6)


def sky_motion(pulsar: Pulsar) -> dict[str, float]:
    """The values of `Moving` that the proper motion gives; none, unless it has both components."""
    if pulsar.pm_ra is None or pulsar.pm_dec is None or pulsar.distance is None:
        return {}
    return {
        "transverse_velocity": _angular_speed(pulsar) * pulsar.distance * PC_PER_YEAR_IN_KM_S,
        "position_angle": math.degrees(math.atan2(pulsar.pm_ra, pulsar.pm_dec)) % 360,
    }


def shklovskii_share(pulsar: Pulsar, distance: float) -> float:
    """How much of Ṗ is only the effect of the proper motion: μ² d P / (c Ṗ), with d in pc."""
    return _angular_speed(pulsar) ** 2 * distance / LIGHT_SPEED_PC_PER_YEAR * 2 * (pulsar.age or 0)


def _values(fields: dict[str, Any]) -> list[Any]:
    """`Pulsar`'s fields after its names."""
    for key in ("P0", "F0", "AGE", "EDOT", "ENERGY", "DIST"):
        if not 0 < fields.get(key, 1) < 1e70:
            raise InputError(f"{key} must be above 0 and finite, not {fields[key]}")
    period, slowing = _spin(fields)
    age, edot, recycled = fields.get("AGE"), fields.get("EDOT"), False
    if period and slowing and slowing > 0:
        age = age or period / (2 * slowing) / SECONDS_PER_YEAR
        edot = edot or 4 * math.pi**2 * MOMENT_OF_INERTIA * slowing / period**3
        recycled = slowing < 1e-17 and period < 0.2
    elif period:
        recycled = period < 0.015
    energy = 10 ** fields["LOG10_ENERGY"] if "LOG10_ENERGY" in fields else fields.get("ENERGY")
    distance, (ra, dec) = _distance(fields), _position(fields)
    if distance and not 0 < distance < math.inf:
        raise InputError(f"the distance must be above 0 and finite, not {distance}")
    if ra is not None and dec is not None and not (0 <= ra <= 360 and abs(dec) <= 90):
        raise InputError(f"ra {ra:g}, dec {dec:g} is no position in degrees")
    spinning_up = slowing is not None and slowing <= 0
    in_pc = 1e3 * distance if distance else None
    return [
        in_pc,
        age,
        edot,
        energy,
        ra,
        dec,
        recycled,
        spinning_up,
        *_proper_motion(fields, ra, dec),
    ]


def derive(record: Record) -> Pulsar:
    """A damaged record gives a pulsar with its names alone, and has its fault noted."""
    names = [record.fields[key] for key in NAME_FIELDS if record.fields.get(key)]
    if not names:
        record.refuse("this pulsar has no name")
        names = [record.where]
    if names[0] in COMMON_NAMES:
        names.insert(0, COMMON_NAMES[names[0]])
    values: list[Any] = [None, None, None, None, None, None, False, False]
    try:
        values = values if record.faults else _values(record.fields)
    except (InputError, ArithmeticError) as error:
        record.refuse(error)
    return Pulsar(names[0], tuple(dict.fromkeys(names)), *values)
