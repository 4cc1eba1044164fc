"""Which data set of a file is meant, and which quantity it is."""

import html
import re
from typing import NamedTuple

from jaxprop.data.files.table import Row, Table
from jaxprop.data.quantities import QUANTITIES, quantities_mentioned, quantity_named
from jaxprop.data.tables.columns import split_unit
from jaxprop.data.tables.layouts import Layout
from jaxprop.errors import InputError, unknown_name


class Candidate(NamedTuple):
    table: Table
    layout: Layout
    rows: list[Row]
    experiment: str
    quantity: str  # one of QUANTITIES, or the file's own word for something else
    guessed: str = ""  # how the quantity was inferred, unless the file or the user stated it

    @property
    def notes(self) -> str:
        return "\n".join(self.table.notes())


def _labelled(table: Table, label: str) -> str:
    """The value of a comment such as "# Experiment: AMS-02"."""
    for note in table.notes():
        if match := re.match(rf"(?i)\W*(?:{label})\s*[:=]\s*(.*)", note):
            return match[1].strip(' \t,;"')
    return ""


def _candidates(tables: list[tuple[Table, Layout]]) -> list[Candidate]:
    found = []
    for number, (table, layout) in enumerate(tables, 1):
        roles = [column.role for column in layout.columns]
        shared = {
            "experiment": _labelled(table, "experiment"),
            "quantity": _labelled(table, r"(?:y )?quantity"),
        }
        if len(tables) > 1 and not shared["experiment"]:
            shared["experiment"] = f"table {number}"
        groups: dict[tuple[str, ...], list[Row]] = {}
        for row in table.rows:
            key = (row.cells[roles.index(r)] if r in roles else shared[r] for r in shared)
            groups.setdefault(tuple(key), []).append(row)
        for (experiment, quantity), rows in groups.items():
            quantity = quantity_named(quantity) or quantity
            found.append(Candidate(table, layout, rows, html.unescape(experiment), quantity))
    return found


def _inferred(candidate: Candidate, wanted: str | None) -> Candidate:
    """Settle the quantity of a data set whose file has no field for it."""
    columns, table = candidate.layout.columns, candidate.table
    if any(str(column.role).startswith("angle") for column in columns):
        return candidate._replace(quantity="surface-brightness")
    value = next((column.name for column in columns if column.role == "value"), "")
    in_header = quantities_mentioned(split_unit(value)[0])
    if len(in_header) == 1 and in_header != {"ratio"}:
        return candidate._replace(quantity=in_header.pop())
    if wanted:
        return candidate._replace(quantity=wanted)
    places = {
        "the header": in_header,
        "a comment": quantities_mentioned(" \n ".join(table.notes())[:20_000]),
        "the file's name": quantities_mentioned(table.text.path.stem),
    }
    for place, mentioned in places.items():
        if len(mentioned) > 1 or mentioned == {"ratio"}:
            raise InputError(
                f"{table.text.path}: {place} speaks of {' and '.join(sorted(mentioned))}; "
                f"say what the values are with --quantity ({', '.join(QUANTITIES)})"
            )
        if mentioned:
            return candidate._replace(quantity=mentioned.pop(), guessed=f" (from {place})")
    # dnde is the name that gamma-ray tables use.
    default = "gamma-flux" if "dnde" in value.lower() else "positrons"
    return candidate._replace(quantity=default, guessed=" (assumed)")


def _listing(names: list[str]) -> str:
    unique = list(dict.fromkeys(names))
    return ", ".join(map(repr, unique[:12])) + (", ..." if len(unique) > 12 else "")


def choose(
    tables: list[tuple[Table, Layout]], quantity: str | None, experiment: str | None
) -> Candidate:
    """The one data set that matches, or an error that lists what there is."""
    wanted = None if quantity is None else quantity_named(str(quantity))
    if quantity is not None and wanted is None:
        raise unknown_name("quantity", quantity, QUANTITIES)
    found = [c if c.quantity else _inferred(c, wanted) for c in _candidates(tables)]
    path, held = tables[0][0].text.path, _listing([c.quantity for c in found])
    if experiment is not None:
        exact = [c for c in found if c.experiment.lower() == experiment.lower()]
        matching = exact or [c for c in found if experiment.lower() in c.experiment.lower()]
        if not matching:
            names = _listing([c.experiment for c in found])
            raise InputError(f"{path} has no experiment {experiment!r}, only {names}")
        found = matching
    if wanted:
        # A label that means nothing here, such as "flux", is the user's to explain.
        vague = [c._replace(quantity=wanted) for c in found if "flux" in c.quantity.lower().split()]
        found = [c for c in found if c.quantity == wanted] or vague
    else:
        found = [c for c in found if c.quantity in QUANTITIES]
    if not found:
        expected = wanted or f"a --quantity that jaxprop models ({', '.join(QUANTITIES)})"
        raise InputError(f"{path} holds {held}, not {expected}")
    if len({c.quantity for c in found}) > 1:
        raise InputError(f"{path} holds {held}; choose one with --quantity")
    if len(found) > 1:
        names = _listing([c.experiment for c in found])
        raise InputError(f"{path} holds {len(found)} data sets ({names}); choose with --experiment")
    return found[0]
