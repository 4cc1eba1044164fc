"""A data set's energies and bins in GeV, or a profile's rings in degrees with its band."""

from typing import NamedTuple

import numpy as np

from jaxprop.datasets.measurement import refuse_rows
from jaxprop.errors import InputError
from jaxprop.readers.cells import Cells
from jaxprop.readers.columns import ANGLES, ENERGIES, OFFSETS, Column
from jaxprop.units import factor_to, in_gev

Axes = dict[str, np.ndarray]
_ROUNDING = 0.02  # published edges have two or three digits


class Band(NamedTuple):
    """Of a profile's photons, in GeV; `low` and `high` equal `centre` for a single energy."""

    low: float
    centre: float
    high: float

    def __str__(self) -> str:
        return f"{self.low:.4g},{self.high:.4g}" if self.high > self.low else f"{self.centre:.4g}"


def _columns(
    cells: Cells, roles: tuple[str, ...], own_unit: str | None
) -> list[tuple[int, Column]]:
    found = [(i, column) for i, column in enumerate(cells.columns) if column.role in roles]
    for _, column in found:
        if column.factor and not own_unit:
            raise InputError(
                f"{column.name!r} may be in units of 1e{column.factor}, or multiplied by that; "
                "give the unit of the numbers with --energy-unit"
            )
    return found


def stated_unit(cells: Cells, roles: tuple[str, ...]) -> str | None:
    return next((c.unit for c in cells.columns if c.role in roles and c.unit), None)


def _are_adjacent(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether most bins begin where the one before ends."""
    order = np.argsort(low)
    meet = np.isclose(high[order][:-1], low[order][1:], rtol=_ROUNDING, atol=0)
    return bool(meet.sum() > len(meet) / 2)


def _are_offsets(cells: Cells, found: Axes) -> bool:
    """Whether e_lo and e_hi make bins only as distances from the centre."""
    keys = "".join(c.key for c in cells.columns if c.role in ("e_low", "e_high"))
    if len(found) < 3 or "min" in keys.replace("minus", "") or "edge" in keys:
        return False
    rows = np.all(np.abs([found[role] for role in ENERGIES]) > 0, axis=0)
    centre, low, high = (np.abs(found[role][rows]) for role in ENERGIES)
    if not rows.any() or np.any(low >= centre) or _are_adjacent(low, high):
        return False
    are_outside = high < (1 - _ROUNDING) * centre
    return bool(are_outside.mean() > 0.5) or _are_adjacent(centre - low, centre + high)


def energies(
    cells: Cells, own_unit: str | None, default: str, of_photons: bool, notes: list[str]
) -> Axes:
    """`own_unit` is the user's; `default` is for a column that has none."""
    columns = _columns(cells, (*ENERGIES, *OFFSETS), own_unit)
    units = {str(c.role): own_unit or c.unit or default for _, c in columns}
    # With a centre and edges, a row may lack either.
    found = {str(c.role): cells.numbers(index, len(columns) == 3) for index, c in columns}
    for role, unit in units.items():
        if (converted := in_gev(found[role], unit, of_photons)) is None:
            example = "MeV, GeV, TeV or " + ("Hz" if of_photons else "GV")
            raise InputError(f"{unit!r} is not a unit such as {example}; set it with --energy-unit")
        found[role] = converted
    if any(factor_to(unit, "m") for unit in units.values() if unit != "GeV"):
        # The longest wavelength is the lowest energy.
        if "e_below" in found:
            raise InputError("bins in wavelength need their edges, as e_low and e_high")
        if "e_low" in found:
            found["e_low"], found["e_high"] = np.sort([found["e_low"], found["e_high"]], axis=0)
    elif "e_low" in found and _are_offsets(cells, found):
        notes.append("edges taken as distances from the centre")
        found |= {"e_below": found["e_low"], "e_above": found["e_high"]}
    if "e_below" in found:
        below, above = np.abs(np.nan_to_num([found["e_below"], found["e_above"]]))
        found |= {"e_low": found["energy"] - below, "e_high": found["energy"] + above}
    if "e_low" in found:
        centre = np.nan_to_num(found.get("energy", 0.0))
        low, high = np.nan_to_num([found["e_low"], found["e_high"]])
        low, high = np.where((low == 0) & (high == 0), centre, [low, high])
        refuse_rows(np.minimum(low, high) <= 0, "a bin edge is not above 0")
        centre = np.where(centre == 0, np.sqrt(low * high), centre)
        refuse_rows(
            (high >= low) & ((centre < 0.99 * low) | (centre > 1.01 * high)),
            "the centre is outside its bin; if the edges are distances from the centre, name them "
            "e_below and e_above with --columns",
        )
        found = {"energy": centre, "e_low": low, "e_high": high}
    refuse_rows(found["energy"] <= 0, "an energy is zero or negative")
    return found


def angles(cells: Cells, own_unit: str | None, default: str) -> Axes:
    found = {}
    for index, column in _columns(cells, ANGLES, own_unit):
        unit = own_unit or column.unit or default
        if (factor := factor_to(unit, "deg")) is None:
            raise InputError(
                f"{unit!r} is not a unit such as deg or arcmin; set it with --energy-unit"
            )
        found[str(column.role)] = cells.numbers(index) * factor
    if "angle_low" in found:
        low, high = found["angle_low"], found["angle_high"]
        found["angle_low"] = low = np.where(np.abs(low) < 1e-6 * high, 0, low)
        refuse_rows(low < 0, "an angle is negative; a profile must be of rings, not along a strip")
        found.setdefault("angle", (low + high) / 2)
    return found


def solid_angles(rings: Axes) -> np.ndarray:
    """In sr."""
    inner, outer = np.sin(np.radians([rings["angle_low"], rings["angle_high"]]) / 2)
    return 4 * np.pi * (outer**2 - inner**2)


def chosen_band(stated: Axes, wanted: tuple[float, ...] | None) -> tuple[Band, np.ndarray]:
    """The band of a profile's file that the user means, and a mask of its rows."""
    edges = [stated.get(role, stated["energy"]) for role in ("e_low", "energy", "e_high")]
    of_rows = [Band(*row) for row in np.transpose(edges).tolist()]

    def is_meant(band: Band) -> bool:
        if wanted is None:
            return True
        if len(wanted) == 2 and band.high == band.low:
            return wanted[0] < band.centre < wanted[1]
        own = (band.low, band.high) if len(wanted) == 2 else (band.centre,)
        return bool(np.allclose(own, wanted, rtol=_ROUNDING, atol=0))

    bands = list(dict.fromkeys(of_rows))
    if len(meant := list(filter(is_meant, bands))) != 1:
        listing = " or ".join(map(str, bands[:8])) + (" ..." if len(bands) > 8 else "")
        raise InputError(f"its rings are at {listing} GeV; choose that with --band {bands[0]}")
    return meant[0], np.array([band == meant[0] for band in of_rows])
