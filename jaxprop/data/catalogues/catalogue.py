"""Selects pulsars from a catalogue, and accounts for every one left out."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprop.constants import SECONDS_PER_YEAR
from jaxprop.data.catalogues.psrcat import (
    database_records,
    is_database,
    psrqpy_records,
    table_records,
)
from jaxprop.data.catalogues.pulsars import Pulsar, derive
from jaxprop.data.files.text import read_text
from jaxprop.errors import InputError, require_name, unknown_name
from jaxprop.model.model import Model
from jaxprop.model.part import Range, as_number
from jaxprop.model.population import Population

_OVERRIDABLE = ("distance", "age", "edot", "energy", "ra", "dec")


@dataclass(frozen=True)
class Catalogue:
    """The selected `pulsars`, and the name and reason of each one `skipped`."""

    pulsars: tuple[Pulsar, ...]
    skipped: tuple[tuple[str, str], ...]

    def __len__(self) -> int:
        return len(self.pulsars)

    def __str__(self) -> str:
        reasons = Counter(reason for _, reason in self.skipped).most_common()
        total = len(self) + len(self.skipped)
        lines = [f"{len(self)} of {total} pulsars selected; {len(self.skipped)} skipped"]
        return "\n".join(lines + [f"{count:7d}  {reason}" for reason, count in reasons])

    def population(self, model: Model) -> Population:
        """These pulsars' distances, ages and energies, with all else shared from `model`."""
        if not self.pulsars:
            raise InputError(" ".join(str(self).replace("\n", ";").split()))
        columns = dict(zip(Pulsar._fields, zip(*self.pulsars, strict=True), strict=True))
        located = None not in columns["ra"] + columns["dec"]
        keys = ("distance", "age", "energy", "ra", "dec")[: 5 if located else 3]
        return Population.of(model, columns["name"], **{k: np.array(columns[k]) for k in keys})


def _overridden(pulsars: list[Pulsar], overrides: Mapping[str, float]) -> list[Pulsar]:
    rows = {alias.lower(): i for i, pulsar in enumerate(pulsars) for alias in pulsar.aliases}
    for key, value in overrides.items():
        name, _, field = key.rpartition(".")
        require_name("pulsar value", field.lower(), _OVERRIDABLE)
        if name.lower() not in rows:
            raise unknown_name("pulsar", name, [a for pulsar in pulsars for a in pulsar.aliases])
        value = as_number(key, value)
        (Range() if field.lower() in ("ra", "dec") else Range(0)).check(key, value)
        row = rows[name.lower()]
        pulsars[row] = pulsars[row]._replace(**{field.lower(): value})
    return pulsars


def read_catalogue(
    source: Any,
    *,
    max_distance: float = 3e3,
    min_age: float = 5e4,
    max_age: float = 1e7,
    recycled: bool = False,
    tau0: float = 1e4,
    overrides: Mapping[str, float] | None = None,
) -> Catalogue:
    """Read psrcat.db, a psrqpy table or a plain table; `print` the result for what was skipped.

    Args:
        max_distance: pc.
        min_age, max_age: yr.
        recycled: whether to keep recycled pulsars, whose spin-down age is not their age.
        tau0: the initial spin-down time (yr) in the released energy, Ė age (1 + age / `tau0`).
        overrides: such as {"Geminga.distance": 250}, for distance, age, edot, energy, ra or dec.
            They apply before the selection.
    """
    limits = {"max_distance": max_distance, "min_age": min_age, "max_age": max_age, "tau0": tau0}
    for name, value in limits.items():
        if value != np.inf or not name.startswith("max"):
            Range(0, closed=name == "min_age").check(name, as_number(name, value))
    if isinstance(source, str | os.PathLike):
        text = read_text(source)
        records = database_records(text) if is_database(text) else table_records(text)
    else:
        records = psrqpy_records(source)
    pulsars, seen = [derive(record) for record in records], set()
    for record, pulsar in zip(records, pulsars, strict=True):
        if pulsar.name.lower() in seen:
            raise InputError(f"{record.where}: {pulsar.name} is listed twice")
        seen.add(pulsar.name.lower())

    selected, skipped = [], []
    for p in _overridden(pulsars, overrides or {}):
        if p.age and p.edot and not p.energy:
            p = p._replace(energy=p.edot * p.age * SECONDS_PER_YEAR * (1 + p.age / tau0))
        reasons = {
            "recycled": p.recycled and not recycled,
            "not spinning down": p.spinning_up and not p.age,
            "no age or period derivative": not p.age,
            "no spin-down power or energy": not p.energy,
            "no distance": not p.distance,
            f"younger than {min_age:g} yr": (p.age or 0) < min_age,
            f"older than {max_age:g} yr": (p.age or 0) > max_age,
            f"farther than {max_distance:g} pc": (p.distance or 0) > max_distance,
        }
        reason = next((reason for reason, applies in reasons.items() if applies), None)
        if reason:
            skipped.append((p.name, reason))
        else:
            selected.append(p)
    return Catalogue(tuple(sorted(selected, key=lambda p: p.name)), tuple(sorted(skipped)))
