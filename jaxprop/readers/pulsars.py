"""Pulsar records from the ATNF's database file or any table, and the values derived from them.

A record maps the ATNF catalogue's upper-case names to numbers or text, in its units. A plain
table's distance becomes DIST (kpc), its age AGE (yr), its power EDOT and its energy ENERGY.
"""

import math
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jaxprop import constants
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError, listed
from jaxprop.model.astrometry import RADIANS_PER_MAS, from_galactic
from jaxprop.model.pulsar_names import B_NAMES, COMMON_NAMES, without_prefix
from jaxprop.readers.formats import opened, tables_in
from jaxprop.readers.pulsar_columns import (
    ANGLES,
    FIELDS,
    NAME_FIELDS,
    POSITION_PARTS,
    PROPER_MOTIONS,
    UNITS,
    Names,
    PulsarColumn,
    pulsar_columns,
)
from jaxprop.readers.table import Row, Table, is_placeholder
from jaxprop.readers.text import File, Text
from jaxprop.typing import TableSource
from jaxprop.units import is_number, to_number

_MISSING = ("", "*", "-", "--", "---", "...", "?", "nan", "none", "null", "n/a", "na")
_MUST_BE_POSITIVE = ("P0", "F0", "AGE", "EDOT", "ENERGY", "DIST")
# An error after its value: in units of the last digit, as in 0.237(3), or as in 0.25 ± 0.03.
_ERROR = re.compile(r"(?<=\d)\((\d+)\)|(?:±|\+/?-) ?([\d.]+)$")


@dataclass
class Record:
    """`faults` say what is damaged, and where; a user's own table raises instead.

    `placeholders` holds the cells that stood for no value, and `unusable` the fields that no pulsar
    can have, such as a power of 0.
    """

    where: str
    is_atnf: bool
    fields: dict[str, Any] = field(default_factory=dict)
    faults: list[InputError] = field(default_factory=list)
    placeholders: dict[str, str] = field(default_factory=dict)
    unusable: dict[str, float] = field(default_factory=dict)

    def refuse(self, problem: object, where: str | None = None) -> None:
        self.faults.append(InputError(f"{where or self.where}: {problem}"))
        if not self.is_atnf:
            raise self.faults[0]

    def take(self, column: PulsarColumn, cell: str, where: str | None = None) -> None:
        key, error, cell = str(column.field), _ERROR.search(cell), cell.strip()
        if key not in NAME_FIELDS:
            cell = _ERROR.sub("", cell).strip()
        if key in ("RAJD", "DECJD") and re.search(r"\d[:hd° ]+\d+[:m′' ]|\d[: ]\d", cell):
            key = key[:-1]
        if is_number(cell) and _stands_for_no_value(key, to_number(cell), column.is_log):
            self.placeholders[key] = cell
        elif key not in UNITS:
            self.fields[key] = cell
        elif is_number(cell):
            number = to_number(cell)
            self.fields[key] = (10 ** min(number, 300) if column.is_log else number) * column.factor
            if key == "PX" and error:
                size = error[2] or _parallax_error(cell, error[1])
                self.take(column._replace(field="PX_ERR"), size)
        # A pulsar is of use without its proper motion.
        elif not (self.is_atnf and key in PROPER_MOTIONS):
            problem = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
            self.refuse(f"{key}: {problem}", where)

    def remove_unusable(self) -> None:
        """Move what cannot be used out of `fields`."""
        fields = self.fields
        for pair in (PROPER_MOTIONS[:2], PROPER_MOTIONS[2:]):
            # One component of −99 mas/yr may be real, but hardly two.
            first, second = map(fields.get, pair)
            if first == second and abs(first or 0) >= 99 and is_placeholder(first or 0):
                self.placeholders |= {key: f"{fields.pop(key):g}" for key in pair}
        is_spinning_up = fields.get("P1", 0) < 0 or fields.get("F1", 0) > 0
        for key in _MUST_BE_POSITIVE:
            value = fields.get(key, 1)
            if value in (0, math.inf) or (value < 0 and is_spinning_up and key in ("AGE", "EDOT")):
                self.unusable[key] = fields.pop(key)


def _stands_for_no_value(key: str, number: float, is_log: bool) -> bool:
    if key in NAME_FIELDS:
        return number < 0 and is_placeholder(number)
    if key in (*PROPER_MOTIONS, *ANGLES, *POSITION_PARTS):
        least = 999 if key in PROPER_MOTIONS or number > 0 else 99
        return abs(number) > 1e9 or (abs(number) >= least and is_placeholder(number))
    if is_log or key in ("PX", "P1", "F1"):  # these may be negative, in units that make them −1
        return abs(number) >= 99 and is_placeholder(number) and (is_log or number < 0)
    return number < 0 and is_placeholder(number)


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
        elif key in FIELDS:
            if record is None:
                record = Record(text.where(number), is_atnf=True)
                records.append(record)
            if key in ("PSRJ", "PSRB") and key in record.fields:
                raise text.fault(number, f"{key}: a new pulsar starts with no @ line before it")
            record.take(PulsarColumn(key, key), value, where=text.where(number))
            if key == "PX":
                record.take(PulsarColumn("PX_ERR", key), _parallax_error(value, error))
    return records


def _rows(table: Table, header_line: int, width: int) -> list[Row]:
    """A text table's rows, with the first ones too if they hold no number."""
    if table.headings:
        return table.rows
    unparsed = table.unparsed_lines(header_line) if header_line else []
    for line, cells in unparsed:
        if len(cells) < width or not set(cells) & set(_MISSING):
            raise table.text.fault(line, "this line is neither a comment nor a whole row")
    for _, cells in table.rows:
        # White space splits a name such as "PSR J0633+1746".
        if table.delimiter is None and "PSR" in cells[:-1] and len(cells) == width + 1:
            start = cells.index("PSR")
            cells[start : start + 2] = [" ".join(cells[start : start + 2])]
    table.pad_rows(width)
    return [Row(line, cells[:width]) for line, cells in unparsed] + table.rows


def _table_records(table: Table, header_line: int, columns: list[PulsarColumn]) -> list[Record]:
    is_printed = table.format == "ATNF table"
    is_atnf = is_printed or {"PSRJ", "JNAME", "DIST_DM"} <= {column.field for column in columns}
    names, records = [column.name for column in columns], []
    for line, cells in _rows(table, header_line, len(columns)):
        records.append(record := Record(table.text.where(line), is_atnf))
        if len(cells) != len(columns):
            record.refuse("its values do not match the header")
        for index, (column, cell) in enumerate(zip(columns, cells, strict=False)):
            if column.field == "PX_ERR" and is_printed and cell:
                cell = _parallax_error(cells[index - 1], cell)
            if column.field == "DE-":
                record.fields["DE-"] = cell
            elif column.field and cell.lower() not in _MISSING:
                # The CDS marks a limit in a column of its own.
                flags = (
                    cells[names.index(f"l_{column.name}") :] if f"l_{column.name}" in names else []
                )
                if flags and flags[0].startswith(("<", ">")):
                    record.placeholders[column.field] = f"a limit ({flags[0]})"
                else:
                    record.take(column, cell)
        for key, (sign, *parts) in POSITION_PARTS.items():
            if given := [record.fields[part] for part in parts if part in record.fields]:
                record.fields.setdefault(key, record.fields.get(sign, "") + ":".join(given))
    return records


def _of_tables(tables: list[Table], names: Names | None) -> tuple[list[Record], list[str]]:
    found, faults = [], []
    for table in tables:
        try:
            found.append((table, *pulsar_columns(table, names)))
        except InputError as error:
            faults.append(error)
    if not found:
        # The table that came nearest to being one of pulsars has the most useful fault.
        raise min(faults, key=lambda error: "found no header" in str(error))
    table, header_line, columns = found[0]
    if others := [other.title or "a further table" for other, *_ in found[1:]]:
        warn(
            f"{table.text.path}: only the first table of pulsars is read, and not {listed(others)}."
        )
    ignored = [column.name for column in columns if column.field is None and column.name]
    if table.format == "ATNF table":  # where the reader itself named the errors and references
        ignored = [name for name in ignored if name != "#" and not name.endswith(("_ERR", "_REF"))]
    return _table_records(table, header_line, columns), ignored


def _warn_of_placeholders(records: list[Record]) -> None:
    affected = [record for record in records if record.placeholders]
    if affected:
        found = {f"{cell} in {key}" for each in affected for key, cell in each.placeholders.items()}
        others = f" and {len(affected) - 1} more pulsars" if len(affected) > 1 else ""
        warn(f"{affected[0].where}{others}: taken as missing are {listed(sorted(found)[:8])}.")


def records_of(source: TableSource, names: Names | None = None) -> tuple[list[Record], list[str]]:
    """The pulsars of a source, and the names of its columns that were left out."""
    source, ignored = opened(source), list[str]()
    starts_a_record = re.compile(r"(?i)\s*PSR[JB]\s+[JB]\d{4}[-+]")
    is_text = isinstance(source, File) and not (source.is_fits or source.is_zip or source.is_xml)
    if is_text and any(map(starts_a_record.match, source.rows_of_text.lines[:500])):
        if names is not None:
            warn(no_effect("catalogue-columns", "the ATNF's database file names each value"))
        records = _database_records(source.text)
    else:
        records, ignored = _of_tables(tables_in(source, min_numbers=1), names)
    for record in records:
        record.remove_unusable()
    _warn_of_placeholders(records)
    return records, ignored


_OBLIQUITY = math.radians(23.4392911)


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
    parts = [to_number(part) for part in re.split(r"[:hmsd°′″'\" ]+", text.strip("hms°′″'\" "))]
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
    for key in _MUST_BE_POSITIVE:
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
    energy = fields.get("ENERGY")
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
    bare = list(map(without_prefix, names))
    if bare[0] in COMMON_NAMES:
        names.insert(0, COMMON_NAMES[bare[0]])
    bare += [B_NAMES[name] for name in bare if name in B_NAMES]
    names += [*bare, *(COMMON_NAMES[name] for name in bare if name in COMMON_NAMES)]
    values: list[Any] = [None, None, None, None, None, None, False, False]
    try:
        values = values if record.faults else _values(record.fields)
    except (InputError, ArithmeticError) as error:
        record.refuse(error)
    return Pulsar(names[0], tuple(dict.fromkeys(names)), *values)
