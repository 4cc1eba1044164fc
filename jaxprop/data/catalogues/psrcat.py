"""Pulsar records from the ATNF database file, a psrqpy table or a plain table.

A record maps the ATNF catalogue's upper-case names to numbers or text, in its units. A plain
table's distance becomes DIST (kpc), its age AGE (yr), its power EDOT and its energy ENERGY.
"""

import math
import re
from typing import Any, NamedTuple

from jaxprop.data.files.table import MOST_ROWS, split_tables
from jaxprop.data.files.text import Text, is_number, to_number
from jaxprop.errors import InputError
from jaxprop.units import in_unit

_NUMERIC = {"P0", "P1", "F0", "F1", "PX", "PX_ERR", "ELONG", "ELAT", "RAJD", "DECJD", "AGE", "EDOT"}
_NUMERIC |= {"DIST", "DIST_A", "DIST_DM", "DIST_AMN", "DIST_AMX", "ENERGY", "LOG10_ENERGY"}
_TEXT = {"PSRJ", "PSRB", "JNAME", "BNAME", "NAME", "RAJ", "DECJ", "BINARY", "ASSOC"}
_ALIASES = {"PULSAR": "NAME", "PSR": "NAME", "RA": "RAJD", "DEC": "DECJD", "PERIOD": "P0"}
_ALIASES |= {"P": "P0", "PDOT": "P1", "DISTANCE": "DIST", "E_DOT": "EDOT", "POWER": "EDOT"}
_UNITS = {
    "DIST": {"pc": 1e-3, "kpc": 1.0},
    "AGE": {"yr": 1.0, "yrs": 1.0, "year": 1.0, "years": 1.0, "kyr": 1e3, "myr": 1e6, "gyr": 1e9},
    "P0": {"s": 1.0, "ms": 1e-3},
    "EDOT": {"erg/s": 1.0, "ergs/s": 1.0, "erg_s": 1.0, "erg s-1": 1.0, "w": 1e7},
    "ENERGY": {"erg": 1.0, "j": 1e7},
    "RAJD": {"deg": 1.0},
    "DECJD": {"deg": 1.0},
}
_CATALOGUE_UNITS = {
    "P0": "s",
    "F0": "Hz",
    "F1": "s-2",
    "AGE": "yr",
    "EDOT": "erg/s",
    "ENERGY": "erg",
}
_CATALOGUE_UNITS |= dict.fromkeys(["DIST", "DIST_A", "DIST_DM", "DIST_AMN", "DIST_AMX"], "kpc")
_CATALOGUE_UNITS |= dict.fromkeys(["RAJD", "DECJD", "ELONG", "ELAT"], "degrees")
_CATALOGUE_UNITS |= dict.fromkeys(["PX", "PX_ERR"], "mas")
_MISSING = ("", "*", "-", "--", "nan", "none", "n/a", "na")


class Record(NamedTuple):
    where: str  # for messages: a file and line, or a row
    fields: dict[str, Any]


def is_database(text: Text) -> bool:
    return any(re.match(r"(?i)\s*PSR[JB]\s+[JB]\d{4}[-+]", line) for line in text.lines[:500])


def _last_digit_error(value: str, error: str) -> float:
    """The database gives an error in units of the value's last digit."""
    mantissa, _, exponent = value.lower().replace("d", "e").partition("e")
    decimals = len(mantissa.replace(",", ".").partition(".")[2])
    return to_number(error) * 10.0 ** (int(exponent or 0) - decimals)


def database_records(text: Text) -> list[Record]:
    records, fields = [], None
    for number, line in enumerate(text.lines, 1):
        key, *words = line.split() or ["#"]
        key = key.upper()
        if key.startswith("@"):
            fields = None
        elif key in _NUMERIC | _TEXT:
            if fields is None:
                fields = dict[str, Any]()
                records.append(Record(f"{text.path}, line {number}", fields))
            try:
                if key in ("PSRJ", "PSRB") and key in fields:
                    raise InputError("a new pulsar starts with no @ line before it")
                value = words[0] if words else ""
                fields[key] = to_number(value) if key in _NUMERIC else value
                if key == "PX" and len(words) > 1 and is_number(words[1]):
                    fields["PX_ERR"] = _last_digit_error(value, words[1])
            except (InputError, OverflowError) as error:
                raise text.fault(number, f"{key}: {error}") from None
    return records


def _column(header: str) -> tuple[str | None, float]:
    """The field that a column holds, and the factor to the catalogue's unit."""
    name, *units = (part.strip(" _") for part in re.split(r"[\[(\])]", header.upper()))
    unit = units[0].lower() if units else ""
    if not unit and name not in _NUMERIC | _TEXT | _ALIASES.keys():
        name, _, unit = re.sub(r"\s", "_", name).partition("_")
    key = _ALIASES.get(name, name)
    if key not in _NUMERIC | _TEXT or (
        not units and unit and unit.lower() not in _UNITS.get(key, {})
    ):
        return None, 1.0
    # "distance" is jaxprop's parameter, in pc; "DIST" is the catalogue's, in kpc.
    unit = unit.lower() or ("pc" if name == "DISTANCE" else "")
    if unit and key in _UNITS and unit not in _UNITS[key]:
        raise InputError(f"the unit of {header!r} must be one of {', '.join(_UNITS[key])}")
    return key, _UNITS[key][unit] if unit and key in _UNITS else 1.0


def table_records(text: Text) -> list[Record]:
    table = split_tables(text, least_numbers=1)[0]
    for line, names in table.header_candidates():
        try:
            columns = [_column(name) for name in names]
        except InputError as error:
            raise text.fault(line, error) from None
        keys = [key for key, _ in columns if key]
        if len(keys) > 2 and set(keys) & {"NAME", "PSRJ", "JNAME", "PSRB"}:
            break
    else:
        raise text.fault(table.rows[0].line, "found no header such as name,distance,age,edot")
    if len(set(keys)) < len(keys):
        raise text.fault(line, f"two columns give {max(keys, key=keys.count)}")
    table.refuse_strays(line)
    table.pad_rows(len(columns))
    records = []
    for line, cells in table.rows:
        fields: dict[str, Any] = {}
        for (key, factor), cell in zip(columns, cells, strict=True):
            if key is None or cell.lower() in _MISSING:
                continue
            try:
                if key in ("RAJD", "DECJD") and ":" in cell:
                    fields[key[:-1]] = cell
                else:
                    fields[key] = to_number(cell) * factor if key in _NUMERIC else cell
            except InputError as error:
                raise text.fault(line, f"{key}: {error}") from None
        records.append(Record(f"{text.path}, line {line}", fields))
    return records


def _in_catalogue_units(table: Any) -> Any:
    """A copy of an astropy table, whose units pandas would drop."""
    table = table.copy()
    for name in table.colnames:
        unit = _CATALOGUE_UNITS.get(name.upper())
        if unit and table[name].unit is not None:
            factor = in_unit(name, 1.0 * table[name].unit, unit)
            table[name] = getattr(table[name], "value", table[name]) * factor
    return table


def psrqpy_records(table: Any) -> list[Record]:
    """From a `QueryATNF`, or from its astropy `.table` or its `.pandas` frame."""
    table = table.pandas if hasattr(type(table), "pandas") else table
    table = _in_catalogue_units(table) if hasattr(table, "colnames") else table
    table = table.to_pandas() if hasattr(table, "to_pandas") else table
    if not hasattr(table, "to_dict") or len(table) > MOST_ROWS:
        raise InputError(
            f"a catalogue must be a file or a psrqpy table, not {type(table).__name__}"
        )
    wanted = [name for name in table.columns if str(name).upper() in _NUMERIC | _TEXT]
    records = []
    for number, row in enumerate(table[wanted].to_dict("records"), 1):
        present = {
            key.upper(): value
            for key, value in row.items()
            if (value if isinstance(value, str) else value is not None and not math.isnan(value))
        }
        records.append(Record(f"row {number}", present))
    return records
