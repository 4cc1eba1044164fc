"""Derives a pulsar's age, power, energy, distance and position from its record."""

import math
import re
from typing import Any, NamedTuple

from jaxprop.constants import MOMENT_OF_INERTIA, SECONDS_PER_YEAR
from jaxprop.data.catalogues.psrcat import Record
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


def _spin(fields: dict[str, Any]) -> tuple[float | None, float | None]:
    """The period in s and its derivative."""
    period = fields.get("P0") or (1 / fields["F0"] if fields.get("F0") else None)
    if period is None or "P1" in fields or "F1" not in fields:
        return period, fields.get("P1")
    return period, -fields["F1"] * period**2


def _distance(fields: dict[str, Any]) -> float | None:
    """In kpc, by the ATNF catalogue's order of preference."""
    if "DIST" in fields:
        return fields["DIST"]
    if "DIST_A" not in fields and fields.get("PX", 0) > 3 * fields.get("PX_ERR", math.inf):
        return 1 / fields["PX"]
    distance = fields.get("DIST_A", fields.get("DIST_DM"))
    nearest, farthest = fields.get("DIST_AMN"), fields.get("DIST_AMX")
    if distance is None:
        return None if nearest is None or farthest is None else (nearest + farthest) / 2
    # As in psrqpy, a lower limit counts only beside an upper one.
    return distance if farthest is None else min(max(distance, nearest or 0.0), farthest)


def _sexagesimal(text: str) -> float:
    parts = [to_number(part) for part in re.split("[: ]", text.strip())]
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


def derive(record: Record) -> Pulsar:
    fields = record.fields
    names = [fields[key] for key in ("PSRJ", "JNAME", "NAME", "PSRB", "BNAME") if fields.get(key)]
    if not names:
        raise InputError(f"{record.where}: this pulsar has no name")
    for key in ("P0", "F0", "AGE", "EDOT", "ENERGY", "DIST"):
        if not 0 < fields.get(key, 1) < 1e70:
            raise InputError(f"{record.where}: {key} must be above 0 and finite, not {fields[key]}")
    if names[0] in COMMON_NAMES:
        names.insert(0, COMMON_NAMES[names[0]])
    try:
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
    except (InputError, ArithmeticError) as error:
        raise InputError(f"{record.where}: {error}") from None
    if ra is not None and dec is not None and not (0 <= ra <= 360 and abs(dec) <= 90):
        raise InputError(f"{record.where}: ra {ra:g}, dec {dec:g} is no position in degrees")
    spinning_up = slowing is not None and slowing <= 0
    distance = 1e3 * distance if distance else None
    aliases = tuple(dict.fromkeys(names))
    return Pulsar(names[0], aliases, distance, age, edot, energy, ra, dec, recycled, spinning_up)
