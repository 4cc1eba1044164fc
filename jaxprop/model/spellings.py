"""Other names under which a model's parameters can be given."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxprop.constants import MOMENT_OF_INERTIA
from jaxprop.errors import InputError
from jaxprop.model.part import Range, numpy_for

# These are held as log10, since they overflow float32. `replace` also takes the plain values.
PLAIN_UNITS = {"energy": "erg", "edot": "erg/s", "d_inner": "cm²/s", "d_outer": "cm²/s"}
PLAIN_SPELLINGS = {name: f"log10_{name}" for name in PLAIN_UNITS}
# Together, these give edot.
TIMING = {"period": Range(0, unit="s"), "period_derivative": Range(0)}
# A model holds one of these two, and the other follows from it.
ENERGY_OR_EDOT = ("log10_energy", "log10_edot")


def with_logarithms(values: dict[str, Any]) -> dict[str, Any]:
    """`values` with each other spelling, such as d_inner, turned into its log10 parameter."""
    _refuse_rivals(values)
    converted = dict(values)
    for plain in converted.keys() & PLAIN_UNITS.keys():
        value = Range(0, unit=PLAIN_UNITS[plain]).checked(plain, converted.pop(plain))
        converted[PLAIN_SPELLINGS[plain]] = numpy_for(value).log10(value)
    if "period" in converted:
        period, slowing = (within.checked(n, converted.pop(n)) for n, within in TIMING.items())
        if np.shape(period) != np.shape(slowing) and np.ndim(period) and np.ndim(slowing):
            raise InputError("period and period_derivative differ in length", about="period")
        # Ė = 4π² I Ṗ / P³
        xp, scale = numpy_for(period, slowing), math.log10(4 * math.pi**2 * MOMENT_OF_INERTIA)
        converted["log10_edot"] = scale + xp.log10(slowing) - 3 * xp.log10(period)
    return converted


def slot_of(name: str) -> str:
    """One word for all the names that set the same thing, and so exclude each other."""
    pulsar, dot, base = str(name).rpartition(".")
    base = PLAIN_SPELLINGS.get(base, base)
    return pulsar + dot + ("energy" if base in (*ENERGY_OR_EDOT, *TIMING) else base)


def without_slots(entries: Any, names: Iterable[str]) -> Any:
    """A dict or list of parameters, less those that `names` set under any spelling."""
    gone = {slot_of(name) for name in names}
    kept = [name for name in entries if slot_of(name) not in gone]
    return {name: entries[name] for name in kept} if isinstance(entries, dict) else kept


def _refuse_rivals(values: dict[str, Any]) -> None:
    if len(values.keys() & TIMING.keys()) == 1:
        raise InputError("give period and period_derivative together", about=list(TIMING))
    taken: dict[str, str] = {}
    for name in values:
        if name != "period_derivative" and taken.setdefault(slot_of(name), name) != name:
            rival = taken[slot_of(name)]
            raise InputError(f"give {rival} or {name}, not both", about=name)
