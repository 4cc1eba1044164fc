"""Which value of a pulsar each column of a table holds, and in what unit.

A field is the ATNF catalogue's upper-case name for a value, and has that catalogue's unit.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxprop.errors import InputError, unknown_name
from jaxprop.readers.table import Heading, Row, Table
from jaxprop.units import factor_to, without_logarithm

PROPER_MOTIONS = ("PMRA", "PMDEC", "PMELONG", "PMELAT")
DISTANCES = ("DIST", "DIST_A", "DIST_DM", "DIST_AMN", "DIST_AMX")
ANGLES = ("RAJD", "DECJD", "ELONG", "ELAT", "GL", "GB")
UNITS = {"P0": "s", "P1": "1", "F0": "Hz", "F1": "s-2", "PX": "mas", "PX_ERR": "mas", "AGE": "yr"}
UNITS |= {"EDOT": "erg/s", "ENERGY": "erg"} | dict.fromkeys(DISTANCES, "kpc")
UNITS |= dict.fromkeys(ANGLES, "deg") | dict.fromkeys(PROPER_MOTIONS, "mas/yr")
NAME_FIELDS = ("PSRJ", "JNAME", "NAME", "PSRB", "BNAME")
# The journals' tables give each part of a position a column.
POSITION_PARTS = {"RAJ": ("", "RAH", "RAM", "RAS"), "DECJ": ("DE-", "DED", "DEM", "DES")}
FIELDS = {*UNITS, *NAME_FIELDS, *POSITION_PARTS}
_PARTS = {part for parts in POSITION_PARTS.values() for part in parts if part}
# Other names, in upper case and with letters and digits alone. An earlier name beats a later one.
_ALIASES = {
    "NAME": "PULSAR PSR PSRNAME PULSARNAME SOURCENAME",
    "RAJD": "RA RAJ2000 RADEG RAICRS RA2000",
    "DECJD": "DEC DEJ2000 DECJ2000 DEDEG DECDEG DEICRS DECICRS DE2000 DE",
    "GL": "GLON",
    "GB": "GLAT",
    "P0": "P PERIOD PER SPINPERIOD PSPIN",
    "P1": "PDOT PERIODDERIVATIVE DPDT",
    "F0": "SPINFREQUENCY",
    "F1": "FDOT NUDOT",
    "DIST": "DISTANCE",
    "AGE": "TAUC CHARACTERISTICAGE CHARAGE SPINDOWNAGE",
    "EDOT": "POWER DEDT LSD SPINDOWNPOWER SPINDOWNLUMINOSITY",
    "PMRA": "PMRACOSDEC",
    "PMDEC": "PMDE",
    "PX": "PLX PARALLAX",
    "PX_ERR": "EPLX PARALLAXERROR",
}
# These may mean something else, so they count only with a unit that fits.
_WITH_A_UNIT = {"D": "DIST", "TAU": "AGE", "L": "GL", "B": "GB", "NU": "F0", "FREQ": "F0"}
_USERS_NAMES = ["name", "distance", "age", "edot", "energy", "P0", "P1", "ra", "dec"]
_USERS_NAMES += ["glon", "glat", "pm_ra", "pm_dec", "skip"]
Names = str | Sequence[str] | Mapping[str, str]


def _compact(name: str) -> str:
    return re.sub(r"[^A-Z\d]", "", name.upper())


_KNOWN = {_compact(key): key for key in sorted(FIELDS)}
_KNOWN |= {alias: key for key, aliases in _ALIASES.items() for alias in aliases.split()}
_RANKS = {name: max(0, rank - len(FIELDS) + 1) for rank, name in enumerate(_KNOWN | _WITH_A_UNIT)}
_RANKS["DISTANCE"] = 0  # jaxprop's own name is as exact as the ATNF's


class PulsarColumn(NamedTuple):
    field: str | None  # None for a column that is left out
    name: str
    factor: float = 1.0  # to the field's unit
    is_log: bool = False
    rank: int = 0  # of two columns for one field, the lower rank is taken


def _name_and_unit(heading: Heading) -> tuple[str, str | None, bool]:
    """The compact name, its unit if it has one, and whether the numbers are logarithms."""
    logarithm = re.match(r"(?i)log(?:_?10)?[\s_]*(?:\((\w+)(?:/(.*))?\)|(?=[a-z]))", heading.name)
    text = heading.name
    if logarithm:
        inner = f"{logarithm[1] or ''}{f'[{logarithm[2]}]' if logarithm[2] else ''}"
        text = inner + text[logarithm.end() :]
    name, bracket, unit = re.split(r"([\[(]|$)", text, maxsplit=1)
    unit = heading.unit or (unit.strip()[:-1] if bracket else None)
    if not unit and _compact(name) not in _KNOWN:
        # As in age_kyr. Any other ending makes it another column, as in P0_ERR.
        for cut in re.finditer(r"[_\s]", name):
            stem, ending = _compact(name[: cut.start()]), name[cut.end() :].lower()
            ending = re.sub(r"(erg|mas)_(s|yr)$", r"\1/\2", ending)
            if factor_to(ending, UNITS.get((_KNOWN | _WITH_A_UNIT).get(stem, ""), "kg")):
                name, unit = stem, ending
                break
    unit, in_dex = without_logarithm(unit)
    return _compact(name), (unit or "").strip(" _-") or None, bool(logarithm or in_dex)


def _column(heading: Heading, is_printed: bool = False) -> PulsarColumn:
    """In a table that the ATNF printed, a unit that does not fit stands under another column."""
    if heading.name.upper() in _PARTS:
        return PulsarColumn(heading.name.upper(), heading.name)
    name, unit, is_log = _name_and_unit(heading)
    field = _KNOWN.get(name)
    # At the CDS, these begin the name of another column's error, limit flag, note or reference.
    if re.match(r"[eElfnqru]_(?!dot|Dot|DOT|Plx)", heading.name):
        field = None
    elif name in _WITH_A_UNIT and unit and factor_to(unit, UNITS[_WITH_A_UNIT[name]]):
        field = _WITH_A_UNIT[name]
    if field in POSITION_PARTS and unit and factor_to(unit, "deg"):
        field += "D"
    # VizieR marks with "_" the positions that it computed in degrees.
    rank = 2 * _RANKS.get(name, 0) + (not heading.name.startswith("_"))
    column = PulsarColumn(field, heading.name, 1.0, is_log, rank)
    # "distance" is jaxprop's parameter, in pc; "DIST" is the catalogue's, in kpc.
    unit = unit or ("pc" if name == "DISTANCE" else None)
    if not unit or field not in UNITS or re.fullmatch(r"(?i)[hdms:\" ]{3,}|j2000", unit):
        return column
    factor = 15.0 if (field, unit) == ("RAJD", "h") else factor_to(unit, UNITS[field])
    if factor is None and not is_printed:
        wanted = "a pure number" if field == "P1" else f"one such as {UNITS[field]}"
        raise InputError(f"the unit of {heading.name!r} must be {wanted}, not {unit!r}")
    return column._replace(factor=factor or 1.0)


def _declared(name: str, stated: Heading) -> PulsarColumn:
    """The user's name for a column, with the file's unit unless it has its own."""
    if name.strip().lower() in ("skip", "_", "-"):
        return PulsarColumn(None, stated.name)
    _, unit, is_log = _name_and_unit(stated)
    has_own_unit = _name_and_unit(Heading(name.strip()))[1] is not None
    column = _column(Heading(name.strip(), None if has_own_unit else unit))
    if column.field is None:
        raise unknown_name("catalogue column", name, _USERS_NAMES)
    as_named = _column(stated, is_printed=True)
    are_distances = {as_named.field, column.field} <= set(DISTANCES)
    if are_distances and not (unit or has_own_unit) and as_named.factor != column.factor:
        raise InputError(
            f"{name.strip()!r} and {stated.name!r} differ in their usual unit; give the true one, "
            "as in 'distance [pc]' or 'distance [kpc]'"
        )
    return column._replace(name=stated.name or name, is_log=column.is_log or is_log, rank=-1)


def _requests(names: Names | None) -> list[str] | dict[str, str]:
    """A name for every column in turn; or, for some of the file's names, what they hold."""
    if isinstance(names, Mapping):
        names = [f"{name}={column}" for name, column in names.items()]
    entries = names.split(",") if isinstance(names, str) else list(names or ())
    if not any("=" in entry for entry in entries):
        return entries
    requests: dict[str, str] = {}
    for name, equals, column in (entry.partition("=") for entry in entries):
        if not equals:
            raise InputError("give columns as a list for all, or as NAME=COLUMN, but not both")
        if column.strip() in requests:
            raise InputError(f"the column {column!r} is named twice")
        requests[column.strip()] = name
    return requests


def _columns(headings: list[Heading], names: Names | None, is_printed: bool) -> list[PulsarColumn]:
    requests = _requests(names)
    if isinstance(requests, list) and requests:
        if len(requests) != len(headings):
            raise InputError(
                f"{len(headings)} columns, but --catalogue-columns names {len(requests)}"
            )
        return list(map(_declared, requests, headings))
    wanted, columns = dict(requests) if isinstance(requests, dict) else {}, []
    for heading in headings:
        bare = re.split(r"[\[(]", heading.name)[0].strip()
        name = wanted.pop(heading.name, None) or wanted.pop(bare, None)
        columns.append(_declared(name, heading) if name else _column(heading, is_printed))
    for missing in wanted:
        raise unknown_name("column", missing, [heading.name for heading in headings])
    return columns


def _with_one_each(columns: list[PulsarColumn]) -> list[PulsarColumn]:
    """An exact name beats a near one, and the user's beats both."""
    settled = []
    for column in columns:
        rivals = [other for other in columns if other.field == column.field] if column.field else []
        ranks = sorted(rival.rank for rival in rivals)
        if len(ranks) > 1 and ranks[0] == ranks[1]:
            raise InputError(
                f"two columns give {column.field}; choose one with --catalogue-columns, as in "
                f"'{column.name}={column.name}'"
            )
        settled.append(column._replace(field=None) if ranks and column.rank > ranks[0] else column)
    return settled


def _known_count(headings: list[Heading]) -> int:
    return sum(_column(heading, is_printed=True).field is not None for heading in headings)


def _header(table: Table, names: Names | None) -> tuple[int, list[Heading]]:
    """The line of the header, or 0, and the headings; none if no line looks like a header."""
    if table.headings:
        return 0, table.headings
    requests, width = _requests(names), table.width()

    def score(row: Row) -> tuple[int, bool]:
        named = sum(re.split(r"[\[(]", cell)[0].strip() in requests for cell in row.cells)
        named = named if isinstance(requests, dict) else 0
        return _known_count(list(map(Heading, row.cells[:1000]))) + named, len(row.cells) == width

    candidates = [row for row in table.header_candidates[:300] if row not in table.unit_rows]
    if isinstance(requests, list) and requests:
        candidates = [row for row in candidates if len(row.cells) == len(requests)]
    best = max(candidates, key=score, default=None)
    if best is None or not (score(best)[0] > 1 or requests):
        return 0, [Heading("")] * width if requests else []
    below = table.units_under(best)
    rows_of_units = [line for line, _ in table.unit_rows if line > best.line]
    # Units that are fewer than the columns, and under none of them, begin at the first: the name.
    is_misplaced = table.delimiter is None and below[0] and below[-1] is None
    begins_with_name = _KNOWN.get(_compact(best.cells[0])) in NAME_FIELDS
    if rows_of_units and (not any(below) or is_misplaced) and begins_with_name:
        problem = "cannot tell which column each unit is under; write - where there is none"
        raise table.text.fault(rows_of_units[0], problem)
    has_own = [bool(re.search(r"[\[(]", name)) for name in best.cells]
    units = [None if own else unit for own, unit in zip(has_own, below, strict=True)]
    return best.line, list(map(Heading, best.cells, units))


def pulsar_columns(table: Table, names: Names | None) -> tuple[int, list[PulsarColumn]]:
    """The line of the header and the columns; an error says why a table is not one of pulsars."""
    line, headings = _header(table, names)
    try:
        columns = _with_one_each(_columns(headings, names, table.format == "ATNF table"))
    except InputError as error:
        raise table.text.fault(line, error) from None
    fields = {column.field for column in columns} - {None}
    if len(fields) < 2 + bool(fields & set(NAME_FIELDS)):
        problem = "found no header such as name,distance,age,edot"
        raise table.text.fault(line, f"{problem}; name the columns with --catalogue-columns")
    if not fields & set(NAME_FIELDS):
        example = next((column.name for column in columns if column.field is None), "COLUMN")
        raise table.text.fault(
            line,
            "only the column of the pulsars' names is missing; give it with --catalogue-columns, "
            f"as in 'name={example}'",
        )
    return line, columns
