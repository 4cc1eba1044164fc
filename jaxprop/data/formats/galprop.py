"""GALPROP's cosmic-ray database format, which CRDB also exports.

A row holds: reference, experiment, energy unit, flux unit, "flux" or "ratio", mean, low and high
energy, value, lower and upper error, "a" or "r" (absolute or relative errors), and then three
Z.A species on each side of a bar.
"""

import re

from jaxprop.data.files.table import Heading, Row, Table, first_lines, is_comment
from jaxprop.data.files.text import File, is_number, to_number
from jaxprop.errors import InputError

_ROW = re.compile(r"(?i)\s*(\S+\s+){4}(flux|ratio)\s+(\S+\s+){6}[ar]\s.*\|")
_POSITRON, _ELECTRON = "1.0", "-1.0"
_FLUXES = {
    (_POSITRON,): "positrons",
    (_ELECTRON,): "electrons",
    (_ELECTRON, _POSITRON): "all-electrons",
}


def _species(fields: list[str]) -> tuple[str, ...]:
    names = {re.sub(r"\.0+$", ".0", field.lstrip("+")) for field in fields[:3]}
    return tuple(sorted(names - {"0.0"}))


def _quantity(kind: str, above: tuple[str, ...], below: tuple[str, ...]) -> str:
    if kind == "flux":
        return _FLUXES.get(above or below, "+".join(above or below))
    if (above, below) == ((_POSITRON,), (_ELECTRON, _POSITRON)):
        return "positron-fraction"
    return f"{'+'.join(above)}/{'+'.join(below)}"


def galprop_tables(file: File, most_rows: int) -> list[Table] | None:
    """One table for each pair of units and kind of error."""
    text, groups = file.text, dict[tuple[str, ...], Table]()
    first = next((n for n, line in enumerate(text.lines[:2000]) if _ROW.match(line[:400])), None)
    if first is None:
        return None
    start = next((n for n, line in enumerate(text.lines, 1) if "====" in line), first)
    for number, line in first_lines(text, most_rows):
        if number <= start or is_comment(line):
            continue
        cells, _, rest = line.partition("|")
        fields = cells.split()
        if not _ROW.match(line[:400]) or not all(map(is_number, fields[5:11])):
            raise text.fault(number, "this is not a whole GALPROP row")
        quantity = _quantity(fields[4].lower(), _species(fields[12:]), _species(rest.split()))
        low, high = fields[9:11]
        # One error of zero means that the other holds on both sides.
        errors = [low if to_number(low) else high, high if to_number(high) else low]
        units = (*fields[2:4], fields[11].lower())
        if units not in groups:
            groups[units] = Table(text, format="GALPROP table", headings=_headings(*units))
        groups[units].rows.append(Row(number, [quantity, fields[1], *fields[5:9], *errors]))
    if not groups:
        raise InputError(f"{text.path} holds no rows of numbers")
    return list(groups.values())


def _headings(energy_unit: str, flux_unit: str, error_kind: str) -> list[Heading]:
    # The format leaves "per second" unwritten.
    if not re.search(r"(?i)(?<![a-z])s(ec)?(?![a-z])", flux_unit):
        flux_unit = f"({flux_unit}) s-1"
    error = "relative error" if error_kind == "r" else "error"
    axes = [Heading(name, energy_unit) for name in ("energy", "e_low", "e_high")]
    values = [Heading("value", flux_unit), Heading(f"{error} low"), Heading(f"{error} high")]
    return [Heading("quantity"), Heading("experiment"), *axes, *values]
