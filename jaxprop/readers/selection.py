"""Which data set of a file is meant, and which quantity it is."""

import html
import re
from typing import NamedTuple

from jaxprop.datasets.kinds import quantities
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError
from jaxprop.readers.columns import ENERGIES, Column, quantities_mentioned, quantity_named
from jaxprop.readers.layouts import Layout
from jaxprop.readers.table import Row, Table
from jaxprop.units import flux_scale


class Candidate(NamedTuple):
    table: Table
    layout: Layout
    rows: list[Row]
    experiment: str
    quantity: str  # one of quantities(), or the file's own word for something else
    guessed: str = ""  # how the quantity was inferred, unless the file or the user stated it

    @property
    def notes(self) -> str:
        return "\n".join(self.table.notes())


def _candidates(tables: list[tuple[Table, Layout]]) -> list[Candidate]:
    found = []
    for number, (table, layout) in enumerate(tables, 1):
        roles = [column.role for column in layout.columns]
        patterns = {"experiment": "experiment", "quantity": r"(?:y )?quantity"}
        shared = {role: table.labelled(pattern) for role, pattern in patterns.items()}
        if len(tables) > 1 and not shared["experiment"]:
            shared["experiment"] = table.title or f"table {number}"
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
    layout, table = candidate.layout, candidate.table
    if any(str(column.role).startswith("angle") for column in layout.columns):
        return candidate._replace(quantity="surface-brightness")
    value = next((c for c in layout.columns if c.role in ("value", "limit_value")), Column(None))
    in_header = quantities_mentioned(value.key)
    named = next(iter(in_header)) if len(in_header) == 1 and in_header != {"ratio"} else None
    if re.search("dipole|anisotropy", value.key):
        named = named and f"{named.removesuffix('s')}-dipole"
        if not (named or wanted):
            raise InputError(
                f"{table.text.path}: say whose dipole this is with --quantity (positron-dipole, "
                "electron-dipole or all-electron-dipole)"
            )
    if wanted and named and named != wanted:
        warn(f"{table.text.path}: the column {value.name!r} is read as {wanted}, as asked.")
    if wanted or named:
        return candidate._replace(quantity=str(wanted or named))
    # The header's other names are of columns that are not the value.
    comments = [row.cells[0] for row in table.preamble if not 0 < layout.header_line == row.line]
    sources = {
        "the header": in_header,
        "a comment": quantities_mentioned(" \n ".join(comments)[:20_000]),
        "the file's name": quantities_mentioned(table.text.path.stem),
    }
    for where, mentioned in sources.items():
        if len(mentioned) > 1 or mentioned == {"ratio"}:
            raise InputError(
                f"{table.text.path}: {where} speaks of {' and '.join(sorted(mentioned))}; "
                f"say what the values are with --quantity ({', '.join(quantities())})"
            )
        if mentioned:
            return candidate._replace(quantity=mentioned.pop(), guessed=f" (from {where})")
    # These names and formats are those of gamma-ray tables.
    per_steradian = bool(value.unit and flux_scale(value.unit, per_steradian=True))
    is_like_an_sed = layout.sed_type or layout.format in ("IPAC", "MRT", "VOTable")
    has_photons_unit = re.search(r"erg|jy|hz|\bw\b", str(value.unit).lower())
    is_of_photons = (is_like_an_sed or has_photons_unit) and value.unit and not per_steradian
    has_frequencies = any(
        c.role in ENERGIES and (c.is_frequency or "hz" in str(c.unit).lower())
        for c in layout.columns
    )
    photons = is_of_photons or has_frequencies or "dnde" in value.key or layout.sed_type == "norm"
    return candidate._replace(
        quantity="gamma-flux" if photons else "positrons", guessed=" (assumed)"
    )


def _listing(names: list[str]) -> str:
    unique = list(dict.fromkeys(names))
    return ", ".join(map(repr, unique[:12])) + (", ..." if len(unique) > 12 else "")


def _warn_of_unlabelled(chosen: Candidate) -> None:
    """A spreadsheet's merged cells leave a label on the first of its rows alone."""
    for index, column in enumerate(chosen.layout.columns):
        is_label = column.role in ("experiment", "quantity") and chosen.rows[0].cells[index]
        if is_label and (blank := sum(not row.cells[index] for row in chosen.table.rows)):
            warn(f"{chosen.table.text.path}: {blank} rows name no {column.role}, and are left out.")


def choose(
    tables: list[tuple[Table, Layout]], wanted: str | None, experiment: str | None
) -> Candidate:
    """The one data set that matches, or an error that lists what there is."""
    found = [c if c.quantity else _inferred(c, wanted) for c in _candidates(tables)]
    path, contents = tables[0][0].text.path, _listing([c.quantity for c in found])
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
        found = [c for c in found if c.quantity in quantities()]
    if not found:
        expected = wanted or f"a --quantity that jaxprop models ({', '.join(quantities())})"
        raise InputError(f"{path} holds {contents}, not {expected}")
    if len({c.quantity for c in found}) > 1:
        raise InputError(f"{path} holds {contents}; choose one with --quantity")
    if len(found) > 1:
        names = _listing([c.experiment for c in found])
        raise InputError(f"{path} holds {len(found)} data sets ({names}); choose with --experiment")
    _warn_of_unlabelled(found[0])
    return found[0]
