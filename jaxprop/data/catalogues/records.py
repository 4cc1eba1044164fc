"""Pulsar records from the ATNF's database file, or from any table.

A record maps the ATNF catalogue's upper-case names to numbers or text, in its units. A plain
table's distance becomes DIST (kpc), its age AGE (yr), its power EDOT and its energy ENERGY.
"""

import re
from dataclasses import dataclass, field
from typing import Any

from jaxprop.data.files.table import Heading, Table
from jaxprop.data.files.text import File, Text, is_number, to_number
from jaxprop.data.files.units import factor_to
from jaxprop.data.formats import opened, tables_in
from jaxprop.errors import InputError

_PROPER_MOTIONS = ("PMRA", "PMDEC", "PMELONG", "PMELAT")
_UNITS = {"P0": "s", "P1": "", "F0": "Hz", "F1": "s-2", "PX": "mas", "PX_ERR": "mas", "AGE": "yr"}
_UNITS |= {"EDOT": "erg/s", "ENERGY": "erg", "LOG10_ENERGY": ""}
_UNITS |= dict.fromkeys(["DIST", "DIST_A", "DIST_DM", "DIST_AMN", "DIST_AMX"], "kpc")
_UNITS |= dict.fromkeys(["RAJD", "DECJD", "ELONG", "ELAT"], "deg")
_UNITS |= dict.fromkeys(_PROPER_MOTIONS, "mas/yr")
NAME_FIELDS = ("PSRJ", "JNAME", "NAME", "PSRB", "BNAME")
_FIELDS = {*_UNITS, *NAME_FIELDS, "RAJ", "DECJ"}
_ALIASES = {"PULSAR": "NAME", "PSR": "NAME", "RA": "RAJD", "DEC": "DECJD", "PERIOD": "P0"}
_ALIASES |= {"P": "P0", "PDOT": "P1", "DISTANCE": "DIST", "E_DOT": "EDOT", "POWER": "EDOT"}
_ALIASES |= {"PM_RA": "PMRA", "PM_DEC": "PMDEC", "PERIOD_DERIVATIVE": "P1"}
_MISSING = ("", "*", "-", "--", "nan", "none", "n/a", "na")


@dataclass
class Record:
    """`faults` say what is damaged, each with its place; a user's own table raises instead."""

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
        for place, ((key, factor), cell) in enumerate(zip(columns, cells, strict=False)):
            if key == "PX_ERR" and is_printed:
                cell = _parallax_error(cells[place - 1], cell)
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
