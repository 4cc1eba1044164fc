"""Values that are allowed, but look as if they were meant in another unit, or do nothing."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxprop.errors import no_effect, warn
from jaxprop.model.part import Number, is_traced


class _Usual(NamedTuple):
    """The usual range of a value that is not zero, and what one outside it may have meant."""

    unit: str
    low: float = 0.0
    if_below: str = ""
    high: float = math.inf
    if_above: str = ""


_USUAL = {
    "distance": _Usual("pc", 20, "in kpc", 1e6, "in cm"),
    "r_star": _Usual("pc", 1, "in kpc", 1e5, "in cm"),
    "age": _Usual("yr", 500, "in kyr or Myr", 2e10, "in seconds"),
    "tau0": _Usual("yr", 100, "in kyr", 1e9, "in seconds"),
    "release_time": _Usual("yr", 200, "in kyr", 1e9, "in seconds"),
    "half_height": _Usual("pc", 100, "in kpc"),
    "efficiency": _Usual("of the energy", high=10, if_above="in percent"),
    "b_field": _Usual("µG", 0.01, "in gauss", 1e4, "the star's own field, in gauss"),
    "e_max": _Usual("GeV", 1001, "in TeV or PeV"),
    "e_cut": _Usual("GeV", 201, "in TeV"),
    "e_break": _Usual("GeV", 1, "in TeV"),
    "photon_temperature": _Usual("K", 1, "in eV"),
    "photon_density": _Usual("eV/cm³", 1e-8, "in erg/cm³"),
    "energy": _Usual("erg", 1e43, "in joules, or a power, which is edot"),
    "edot": _Usual("erg/s", 3e29, "in watts", 1e41, "the released energy"),
    "d_inner": _Usual("cm²/s", 1e25, "in m²/s"),
    "d_outer": _Usual("cm²/s", 1e25, "in m²/s"),
    "transverse_velocity": _Usual("km/s", high=3e3, if_above="in m/s"),
    "modulation": _Usual("GV", high=10, if_above="in MV"),
}


def unit_doubts(parameters: Mapping[str, Number]) -> list[str]:
    """A warning for each unusual value. Of a whole column, the median counts."""
    messages = []
    for name, values in parameters.items():
        shown = name.replace("log10_", "")
        usual = _USUAL.get(re.sub(r"_\d+$", "", shown.rpartition(".")[2]))
        if usual is None or is_traced(values) or not np.size(values):
            continue
        value = float(np.median(values))
        value = value if shown == name else 10**value
        if 0 < value < usual.low or value > usual.high:
            meant = usual.if_below if value < usual.low else usual.if_above
            messages.append(f"{shown} is taken as {value:.3g} {usual.unit}; is the number {meant}?")
    return messages


def warn_of_changes(
    before: Mapping[str, Number], after: Mapping[str, Number], unused: Mapping[str, str]
) -> None:
    """Warn of each new value that is unusual, or is among the `unused` ones with its reason."""
    changed = {}
    for name, value in after.items():
        old = before.get(name, math.nan)
        if not is_traced((value, old)) and not np.array_equal(value, old):
            changed[name] = value
    for doubt in unit_doubts(changed):
        warn(doubt)
    for name in changed:
        base = name.rpartition(".")[2]
        if base in unused and base in before:
            warn(no_effect(name, unused[base]))
