"""Which data set of a file is meant, and which quantity it is."""

import html
import re
from typing import NamedTuple

import numpy as np

from jaxprop.datasets.kinds import quantities
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError, listed
from jaxprop.readers.cells import FLAGS, powers_of_ten
from jaxprop.readers.columns import (
    ENERGIES,
    Column,
    compact_name,
    quantities_mentioned,
    quantity_named,
)
from jaxprop.readers.layouts import Layout
from jaxprop.readers.table import Row, Table
from jaxprop.units import flux_scale

_ASSUMED = " (assumed)"
# A symbol counts only where it must be a species, and no species counts as a contamination.
_SYMBOL = r"(?:p|H|D|He|Li|Be|B|C|N|O|F|Ne|Na|Mg|Al|Si|S|Fe|Ni)"
_OTHER_SPECIES = re.compile(
    r"(?<![A-Za-z])(?:(?i:(?:anti-?)?(?:proton|deuteron|helium)s?|p-?bar|bar\{p\}|hydrogen|lithium"
    r"|beryllium|boron|carbon|nitrogen|oxygen|neon|magnesium|silicon|iron|nickel|nucle(?:i|us|ons?)"
    r"|neutr(?:on(?![ _]star)|ino)s?|muons?|all[ _-]?particles?)|(?:He|Mg|Si|Fe)(?! et al|,| &)"
    rf"|{_SYMBOL}(?=[ _](?i:flux|spectr))|(?<=[Tt]itle: ){_SYMBOL}(?=[ /]))"
    r"(?![A-Za-z]|[ _-](?i:contamin|background|bkg|reject|suppress))"
)
_NO_MAGNET = re.compile(
    r"(?i)(?<![a-z])(?:h\.?e\.?s\.?s|veritas|magic|ctao?|hawc|lhaaso|dampe|calet|atic|bets|fermi)"
    r"(?![a-z])"
)
# Under these names, numbers are labels too.
_LABEL_NAMES = (
    r"(region|source|target|(data)?set|period|epoch|year|group|sample|analysis|component|label"
    r"|detector|season|obs(ervation)?|run)(id|name|no|number|index)?|id"
)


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


def _label_columns(table: Table, columns: list[Column]) -> list[int]:
    """The unknown columns that sort the rows into groups, as the name of a region does."""

    def is_label(index: int) -> bool:
        cells = [row.cells[index] for row in table.rows]
        given = [cell for cell in cells if re.search(r"\w", cell) and cell.lower() not in FLAGS]
        is_named = re.fullmatch(_LABEL_NAMES, compact_name(columns[index].key))
        labels = cells if is_named else [c for c in given if np.isnan(powers_of_ten([c])[0])]
        return 1 < len(set(labels)) < len(cells) - cells.count("")

    remarks = re.compile("note|comment|remark")
    unknown = [i for i, c in enumerate(columns) if c.role is None and not remarks.search(c.key)]
    return list(filter(is_label, unknown))


def _candidates(tables: list[tuple[Table, Layout]]) -> list[Candidate]:
    found = []
    for number, (table, layout) in enumerate(tables, 1):
        roles = [column.role for column in layout.columns]
        patterns = {"experiment": "experiment", "quantity": r"(?:y )?quantity"}
        shared = {role: table.labelled(pattern) for role, pattern in patterns.items()}
        if len(tables) > 1 and not shared["experiment"]:
            shared["experiment"] = table.title or f"table {number}"
        groups: dict[tuple[str, ...], list[Row]] = {}
        labels = _label_columns(table, layout.columns)
        for row in table.rows:
            name, quantity = (
                row.cells[roles.index(r)] if r in roles else shared[r] for r in shared
            )
            name = " ".join([name, *(row.cells[index] for index in labels)]).strip()
            groups.setdefault((name, quantity), []).append(row)
        for (experiment, quantity), rows in groups.items():
            quantity = quantity_named(quantity) or quantity
            found.append(Candidate(table, layout, rows, html.unescape(experiment), quantity))
    return found


def _unclear(candidate: Candidate, reason: str) -> InputError:
    advice = f"say what the values are with --quantity ({', '.join(quantities())})"
    return InputError(f"{candidate.table.text.path}: {reason}; {advice}")


def _has_photons_form(layout: Layout, value: Column) -> bool:
    """Whether the names, the units or the format are those of gamma-ray tables."""
    per_steradian = bool(value.unit and flux_scale(value.unit, per_steradian=True))
    is_like_an_sed = layout.sed_type or layout.format in ("IPAC", "MRT", "VOTable")
    has_photons_unit = re.search(r"erg|jy|hz|\bw\b", str(value.unit).lower())
    is_of_photons = (is_like_an_sed or has_photons_unit) and value.unit and not per_steradian
    has_frequencies = any(
        c.role in ENERGIES and (c.is_frequency or "hz" in str(c.unit).lower())
        for c in layout.columns
    )
    return bool(
        is_of_photons or has_frequencies or "dnde" in value.key or layout.sed_type == "norm"
    )


def _as_measured(candidate: Candidate, quantity: str, guessed: str, text: str) -> Candidate:
    """The "electrons" of an instrument with no magnet are both charges."""
    if quantity == "electrons" and (blind := _NO_MAGNET.search(text)):
        # Fermi has also told the charges apart, by the Earth's field.
        if re.search(r"(?i)(?<![a-z])(ams|pamela|fermi)(?![a-z])", text):
            raise _unclear(candidate, f"the electrons of {blind[0]} may be of both charges")
        quantity, guessed = "all-electrons", f" (as {blind[0]} cannot tell the charge)"
    return candidate._replace(quantity=quantity, guessed=guessed)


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
    if wanted:
        return candidate._replace(quantity=wanted)
    # The header's other names are of columns that are not the value.
    comments = [row.cells[0] for row in table.preamble if not 0 < layout.header_line == row.line]
    sources = {
        "the header": value.name,
        "a comment": " \n ".join(comments)[:20_000],
        "the file's name": table.text.path.stem,
    }
    everything = " \n ".join([*sources.values(), candidate.experiment])
    if named:
        return _as_measured(candidate, named, "", everything)
    photons = _has_photons_form(layout, value)
    for where, text in sources.items():
        mentioned = in_header if where == "the header" else quantities_mentioned(text)
        others = re.findall("(?i)neutrino", text) if photons else _OTHER_SPECIES.findall(text)
        if others or len(mentioned) > 1 or mentioned == {"ratio"}:
            raise _unclear(candidate, f"{where} speaks of {listed(sorted({*mentioned, *others}))}")
        if mentioned:
            return _as_measured(candidate, mentioned.pop(), f" (from {where})", everything)
    hint = _NO_MAGNET.search(everything) or re.search(r"(?i)diffuse|isotropic", everything)
    if not photons and (hint := hint or _OTHER_SPECIES.search(candidate.experiment)):
        raise _unclear(candidate, f"it speaks of {hint[0]}, and not of positrons")
    return candidate._replace(quantity="gamma-flux" if photons else "positrons", guessed=_ASSUMED)


def require_assumable(chosen: Candidate, energy: np.ndarray) -> None:
    """No positron has been identified far above 1 TeV, where photons and nuclei are measured."""
    is_assumed = (chosen.quantity, chosen.guessed) == ("positrons", _ASSUMED)
    if is_assumed and (energy.min() > 1e3 or energy.max() > 2e4):
        raise _unclear(chosen, f"its energies reach {energy.max() / 1e3:.3g} TeV")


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
        advice = "choose with --experiment; if they are one, skip their label with --columns"
        raise InputError(f"{path} holds {len(found)} data sets ({names}); {advice}")
    _warn_of_unlabelled(found[0])
    return found[0]
