"""Pulsar records from the ATNF's database file or any table, and the values derived from them.

A record maps the ATNF catalogue's upper-case names to numbers or text, in its units. A plain
table's distance becomes DIST (kpc), its age AGE (yr), its power EDOT and its energy ENERGY.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxprop import constants
from jaxprop.errors import InputError
from jaxprop.model.astrometry import RADIANS_PER_MAS, from_galactic
from jaxprop.readers.formats import opened, tables_in
from jaxprop.readers.table import Heading, Table
from jaxprop.readers.text import File, Text
from jaxprop.units import factor_to, is_number, to_number

_PROPER_MOTIONS = ("PMRA", "PMDEC", "PMELONG", "PMELAT")
_UNITS = {"P0": "s", "P1": "", "F0": "Hz", "F1": "s-2", "PX": "mas", "PX_ERR": "mas", "AGE": "yr"}
_UNITS |= {"EDOT": "erg/s", "ENERGY": "erg", "LOG10_ENERGY": ""}
_UNITS |= dict.fromkeys(["DIST", "DIST_A", "DIST_DM", "DIST_AMN", "DIST_AMX"], "kpc")
_UNITS |= dict.fromkeys(["RAJD", "DECJD", "ELONG", "ELAT", "GL", "GB"], "deg")
_UNITS |= dict.fromkeys(_PROPER_MOTIONS, "mas/yr")
NAME_FIELDS = ("PSRJ", "JNAME", "NAME", "PSRB", "BNAME")
_FIELDS = {*_UNITS, *NAME_FIELDS, "RAJ", "DECJ"}
_ALIASES = {"PULSAR": "NAME", "PSR": "NAME", "RA": "RAJD", "DEC": "DECJD", "PERIOD": "P0"}
_ALIASES |= {"P": "P0", "PDOT": "P1", "DISTANCE": "DIST", "E_DOT": "EDOT", "POWER": "EDOT"}
_ALIASES |= {"PM_RA": "PMRA", "PM_DEC": "PMDEC", "PERIOD_DERIVATIVE": "P1"}
_ALIASES |= {"GLON": "GL", "GLAT": "GB"}
_MISSING = ("", "*", "-", "--", "nan", "none", "n/a", "na")


@dataclass
class Record:
    """`faults` say what is damaged, and where; a user's own table raises instead."""

    where: str
    is_atnf: bool
    fields: dict[str, Any] = field(default_factory=dict)
    faults: list[InputError] = field(default_factory=list)

    def refuse(self, problem: object, where: str | None = None) -> None:
        self.faults.append(InputError(f"{where or self.where}: {problem}"))
        if not self.is_atnf:
            raise self.faults[0]

    def take(self, key: str, cell: str, factor: float = 1.0, where: str | None = None) -> None:
        if key in ("RAJD", "DECJD") and ":" in cell:
            key = key[:-1]
        try:
            self.fields[key] = to_number(cell) * factor if key in _UNITS else cell
        except InputError as error:
            # A pulsar is of use without its proper motion.
            if not (self.is_atnf and key in _PROPER_MOTIONS):
                self.refuse(f"{key}: {error}", where)


def _parallax_error(value: str, error: str) -> str:
    """The ATNF gives a whole number in units of the value's last digit."""
    if not (is_number(value) and error.isdigit()):
        return error if is_number(error) else "inf"
    mantissa, _, exponent = value.lower().replace("d", "e").partition("e")
    decimals = len(mantissa.replace(",", ".").partition(".")[2])
    return f"{error}e{int(exponent or 0) - decimals}"


def _database_records(text: Text) -> list[Record]:
    records, record = [], None
    for number, line in enumerate(text.lines, 1):
        key, value, error, *_ = [*line.split(), "", "", ""]
        key = key.upper()
        if key.startswith("@"):
            record = None
        elif key in _FIELDS:
            if record is None:
                record = Record(text.where(number), is_atnf=True)
                records.append(record)
            if key in ("PSRJ", "PSRB") and key in record.fields:
                raise text.fault(number, f"{key}: a new pulsar starts with no @ line before it")
            record.take(key, value, where=text.where(number))
            if key == "PX":
                record.take("PX_ERR", _parallax_error(value, error))
    return records


def _column(heading: Heading) -> tuple[str | None, float]:
    """The field that a column holds, and the factor to the catalogue's unit."""
    name, *bracketed = (part.strip(" _") for part in re.split(r"[\[(\])]", heading.name))
    name, unit = re.sub(r"\s", "_", name.upper()), heading.unit or "".join(bracketed[:1])
    if not unit and name not in _FIELDS | _ALIASES.keys():
        # As in age_kyr. Any other ending makes it another column, as in P0_ERR.
        name, _, unit = name.lower().replace("erg_s", "erg/s").partition("_")
        name = name.upper()
        if not factor_to(unit, _UNITS.get(_ALIASES.get(name, name)) or "kg"):
            return None, 1.0
    key = _ALIASES.get(name, name)
    # "distance" is jaxprop's parameter, in pc; "DIST" is the catalogue's, in kpc.
    unit = unit or ("pc" if name == "DISTANCE" else "")
    if not unit or not _UNITS.get(key) or unit.lower() in ("hms", "dms"):
        return key if key in _FIELDS else None, 1.0
    if (factor := factor_to(unit, _UNITS[key])) is None:
        raise InputError(f"the unit of {heading.name!r} must be one such as {_UNITS[key]}")
    return key, factor


def _columns(table: Table) -> list[tuple[str | None, float]] | None:
    """None if the table is not one of pulsars."""
    candidates = [(line, [Heading(n) for n in names]) for line, names in table.header_candidates()]
    for line, headings in [(0, table.headings)] if table.headings else candidates:
        try:
            columns = [_column(heading) for heading in headings]
        except InputError as error:
            raise table.text.fault(line, error) from None
        keys = [key for key, _ in columns if key]
        if len(keys) > 2 and set(keys) & set(NAME_FIELDS):
            if len(set(keys)) < len(keys):
                raise table.text.fault(line, f"two columns give {max(keys, key=keys.count)}")
            if not table.headings:
                table.refuse_strays(line)
                table.pad_rows(len(columns))
            return columns
    return None


def _table_records(tables: list[Table]) -> list[Record]:
    found = [(table, columns) for table in tables if (columns := _columns(table))]
    if not found:
        raise tables[0].text.fault(0, "found no header such as name,distance,age,edot")
    table, columns = found[0]
    is_printed = table.format == "ATNF table"
    is_atnf = is_printed or {"PSRJ", "JNAME", "DIST_DM"} <= {key for key, _ in columns}
    records = []
    for line, cells in table.rows:
        records.append(record := Record(table.text.where(line), is_atnf))
        if len(cells) != len(columns):
            record.refuse("its values do not match the header")
        for index, ((key, factor), cell) in enumerate(zip(columns, cells, strict=False)):
            if key == "PX_ERR" and is_printed:
                cell = _parallax_error(cells[index - 1], cell)
            if key and cell.lower() not in _MISSING:
                record.take(key, cell, factor)
    return records


def records_of(source: Any) -> list[Record]:
    source = opened(source)
    if isinstance(source, File) and not (source.is_fits or source.is_zip):
        starts_a_record = re.compile(r"(?i)\s*PSR[JB]\s+[JB]\d{4}[-+]")
        if any(map(starts_a_record.match, source.text.lines[:500])):
            return _database_records(source.text)
    return _table_records(tables_in(source, least_numbers=1))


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
    size = sum(abs(part) / 60**index for index, part in enumerate(parts))
    return -size if text.strip().startswith("-") else size


def _from_galactic(glon: float, glat: float) -> tuple[float, float]:
    if not (abs(glon) <= 360 and abs(glat) <= 90):
        raise InputError(f"glon {glon:g}, glat {glat:g} is no position in degrees")
    ra, dec = from_galactic(glon, glat)
    return float(ra), float(dec)


def _position(fields: dict[str, Any]) -> tuple[float | None, float | None]:
    if "RAJD" in fields and "DECJD" in fields:
        return fields["RAJD"], fields["DECJD"]
    if "RAJ" in fields and "DECJ" in fields:
        return 15 * _sexagesimal(fields["RAJ"]), _sexagesimal(fields["DECJ"])
    if "ELONG" not in fields or "ELAT" not in fields:
        return (
            _from_galactic(fields["GL"], fields["GB"])
            if {"GL", "GB"} <= fields.keys()
            else (None, None)
        )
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
    rotation = math.atan2(-sin(_OBLIQUITY) * cos(ra), north)
    along, across = fields["PMELONG"], fields["PMELAT"]
    cosine, sine = cos(rotation), sin(rotation)
    return [along * cosine + across * sine, across * cosine - along * sine]


def _angular_speed(pulsar: Pulsar) -> float:
    """In radians per yr."""
    return math.hypot(pulsar.pm_ra or 0, pulsar.pm_dec or 0) * RADIANS_PER_MAS


def shklovskii_fraction(pulsar: Pulsar, distance: float) -> float:
    """How much of Ṗ is only the effect of the proper motion: μ² d P / (c Ṗ), with d in pc."""
    apparent_rate = _angular_speed(pulsar) ** 2 * distance / constants.LIGHT_SPEED_PC_PER_YEAR
    return apparent_rate * 2 * (pulsar.age or 0)


def _values(fields: dict[str, Any]) -> list[Any]:
    """`Pulsar`'s fields after its names."""
    for key in ("P0", "F0", "AGE", "EDOT", "ENERGY", "DIST"):
        if not 0 < fields.get(key, 1) < 1e70:
            raise InputError(f"{key} must be above 0 and finite, not {fields[key]}")
    period, period_derivative = _spin(fields)
    age, edot, recycled = fields.get("AGE"), fields.get("EDOT"), False
    if period and period_derivative and period_derivative > 0:
        age = age or period / (2 * period_derivative) / constants.SECONDS_PER_YEAR
        edot = edot or 4 * math.pi**2 * constants.MOMENT_OF_INERTIA * period_derivative / period**3
        recycled = period_derivative < 1e-17 and period < 0.2
    elif period:
        recycled = period < 0.015
    energy = 10 ** fields["LOG10_ENERGY"] if "LOG10_ENERGY" in fields else fields.get("ENERGY")
    distance, (ra, dec) = _distance(fields), _position(fields)
    if distance and not 0 < distance < math.inf:
        raise InputError(f"the distance must be above 0 and finite, not {distance}")
    if ra is not None and dec is not None and not (0 <= ra <= 360 and abs(dec) <= 90):
        raise InputError(f"ra {ra:g}, dec {dec:g} is no position in degrees")
    spinning_up = period_derivative is not None and period_derivative <= 0
    in_pc = 1e3 * distance if distance else None
    proper_motion = _proper_motion(fields, ra, dec)
    return [in_pc, age, edot, energy, ra, dec, recycled, spinning_up, *proper_motion]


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
