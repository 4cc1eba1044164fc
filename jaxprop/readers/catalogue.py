"""Selects pulsars from a catalogue, and accounts for every one left out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprop.constants import SECONDS_PER_YEAR
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import InputError, counted, require_name, unknown_name
from jaxprop.model.astrometry import ASTROMETRY, in_equatorial
from jaxprop.model.injection import SpinDown
from jaxprop.model.model import Model
from jaxprop.model.population import Population
from jaxprop.parameters.declaration import Range, as_number
from jaxprop.parameters.naming import Key, range_of, unit_warnings
from jaxprop.readers.pulsars import Pulsar, Record, derive, records_of, shklovskii_fraction
from jaxprop.runtime.console import printable
from jaxprop.typing import AstropyTable, Given, TableSource
from jaxprop.units import as_table

_USUAL_TAU0 = 1e4  # yr; it gives the released energies of Fang et al. (2018) to 2%
_OVERRIDABLE = {name: range_of(name) for name in ("distance", "age", "edot", "energy")} | ASTROMETRY
_MAX_LISTED = 40
MAX_DISTANCE = 3e3  # pc


@dataclass(frozen=True, repr=False)
class Catalogue:
    """What `read_catalogue` returns.

    Attributes:
        pulsars: the selected ones, with distances in pc, ages in yr and edot in erg/s.
        skipped: the name of each other one, and the reason.
        with_energy: the names of those whose released energy was stated instead of derived.
        tau0: yr, if it was stated.
        ignored_columns: the table's columns that were left out.
    """

    pulsars: tuple[Pulsar, ...]
    skipped: tuple[tuple[str, str], ...]
    with_energy: frozenset[str] = frozenset()
    tau0: float | None = None
    ignored_columns: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.pulsars)

    @printable
    def __str__(self) -> str:
        reasons = Counter(reason for _, reason in self.skipped).most_common()
        total = len(self) + len(self.skipped)
        lines = [f"{len(self)} of {total} pulsars selected; {len(self.skipped)} skipped"]
        lines += [f"{count:7d}  {reason}" for reason, count in reasons]
        if ignored := self.ignored_columns:
            more = f", and {len(ignored) - _MAX_LISTED} more" if len(ignored) > _MAX_LISTED else ""
            lines.append(f"ignored columns {', '.join(ignored[:_MAX_LISTED])}{more}")
        return "\n".join(lines)

    @printable
    def __repr__(self) -> str:
        return f"<Catalogue of {counted(len(self), 'pulsar')}; {len(self.skipped)} skipped>"

    def to_table(self) -> AstropyTable:
        """An astropy Table of the selected pulsars, with units."""
        units = {name: within.unit for name, within in _OVERRIDABLE.items()}
        return as_table({k: [getattr(p, k) for p in self.pulsars] for k in ("name", *units)}, units)

    def population(self, model: Model) -> Population:
        """Turn the selected pulsars into a population. Each holds its edot, or its stated energy.

        Args:
            model: gives all but the distances, ages, powers, positions and proper motions. Those
                give each pulsar its velocity once it is `Moving`, and its latitude in a `Slab`.
        """
        if not self.pulsars:
            raise InputError(" ".join(str(self).replace("\n", ";").split()))
        own: Any = {
            k: [getattr(p, k) for p in self.pulsars] for k in ("distance", "age", *ASTROMETRY)
        }
        own["from_catalogue"] = True
        names = [pulsar.name for pulsar in self.pulsars]
        stated = {f"{p.name}.energy": p.energy for p in self.pulsars if p.name in self.with_energy}
        if len(stated) == len(self):
            return Population.of(model, names, energy=list(stated.values()), **own)
        # A missing edot gets a placeholder, which the stated energy replaces at once.
        stand_in = next(pulsar.edot for pulsar in self.pulsars if pulsar.edot)
        edot = [pulsar.edot or stand_in for pulsar in self.pulsars]
        return Population.of(self._with_tau0(model), names, edot=edot, **own).replace(**stated)

    def _with_tau0(self, model: Model) -> Model:
        if not model.history.defines_edot:
            spin_down = SpinDown(_USUAL_TAU0 if self.tau0 is None else self.tau0)
            return model.replace(history=model.history.inherit_spin_down(spin_down))
        if self.tau0 not in (None, model.parameters().get("tau0")):
            warn(no_effect("The catalogue's tau0", "the model's history sets the released energy"))
        return model


def _overridden(pulsars: list[Pulsar], overrides: Mapping[str, float]) -> list[Pulsar]:
    rows = {alias.lower(): i for i, pulsar in enumerate(pulsars) for alias in pulsar.aliases}
    for key, value in overrides.items():
        name, field = Key.of(key)
        if field.lower() not in _OVERRIDABLE and field in Model().declarations():
            raise InputError(f"{field} is no value of a catalogue; use --set {key}={value}")
        require_name("pulsar value", field.lower(), _OVERRIDABLE)
        if name.lower() not in rows:
            raise unknown_name("pulsar", name, [a for pulsar in pulsars for a in pulsar.aliases])
        row, field = rows[name.lower()], field.lower()
        changes = {field: _OVERRIDABLE[field].checked(key, value)}
        if field == "edot" and f"{name}.energy".lower() not in map(str.lower, overrides):
            changes["energy"] = None  # or a stated energy would overrule it
        pulsars[row] = pulsars[row]._replace(**changes)
        warn(*unit_warnings({f"{name}.{field}": changes[field]}))
    return pulsars


def _ceiling(name: str, value: Given, unit: str) -> float:
    value = as_number(name, value, unit)
    return value if value == np.inf else Range(0, unit=unit).checked(name, value)


def _unusable(record: Record, measured: Pulsar, overridden: Pulsar) -> str | None:
    """The reason to skip a pulsar that has a zero, unless an override replaces it."""
    for key, value in record.unusable.items():
        name = {"DIST": "distance", "P0": "age", "F0": "age"}.get(key, key.lower())
        if getattr(measured, name) == getattr(overridden, name):
            return f"its {key} is {'negative' if value < 0 else f'{value:g}'}"
    return None


def _warn_of_unused(
    pulsars: list[Pulsar], skipped: Mapping[str, str], overrides: Mapping[str, float]
) -> None:
    overruled = []
    for pulsar in pulsars:
        aliases = [alias.lower() for alias in pulsar.aliases]
        own = [key for key in overrides if Key.of(key).owner.lower() in aliases]
        if pulsar.name in skipped:
            for key in own:
                warn(no_effect(key, f"{pulsar.name} is skipped ({skipped[pulsar.name]})"))
        elif pulsar.energy and pulsar.edot:
            # An override of the energy alone is meant to overrule the catalogue's edot.
            fields = {Key.of(key).field.lower() for key in own}
            if "energy" not in fields or "edot" in fields:
                overruled.append(pulsar.name)
    if overruled:
        whose = overruled[0] if len(overruled) == 1 else f"{len(overruled)} pulsars"
        warn(no_effect(f"The edot of {whose}", "the energy is stated too, and is held"))


def _warn_of_shklovskii(fractions: Mapping[str, float]) -> None:
    large = [name for name, fraction in fractions.items() if fraction > 0.1]
    large.sort(key=fractions.__getitem__, reverse=True)
    if large:
        worst = ", ".join(f"{name}: {fractions[name]:.0%}" for name in large[:3])
        warn(
            f"For {counted(len(large), 'pulsar')}, over 10% of the period derivative is the "
            f"Shklovskii effect of the proper motion ({worst}). It is not corrected, so edot is "
            "too high and the age too low; override these if they matter."
        )


def read_catalogue(
    source: TableSource,
    *,
    max_distance: float = MAX_DISTANCE,
    min_age: float = 5e4,
    max_age: float = 1e7,
    recycled: bool = False,
    tau0: float = _USUAL_TAU0,
    overrides: Mapping[str, float] | None = None,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
) -> Catalogue:
    """Read and select pulsars; `print` the result to see what was skipped.

    Args:
        source: the ATNF's psrcat.db or one of its tables, any other table of pulsars, a DataFrame
            or a psrqpy query; see docs/populations.md.
        max_distance: pc.
        min_age, max_age: yr.
        recycled: whether to keep recycled pulsars, whose spin-down age is not their age.
        tau0: the initial spin-down time (yr) in a burst's energy, Ė age (1 + age / `tau0`).
            A continuous history has its own.
        overrides: such as {"Geminga.distance": 250}, for distance, age, edot, energy, the
            position or the proper motion. They apply before the selection.
        columns: what each column holds, such as "name,skip,distance [kpc],age,edot"; or which
            column holds a value, such as "distance=D1" or {"distance": "D1"}.

    Returns:
        A `Catalogue`, whose `population(model)` can be solved and fitted.

    Example:
        >>> table = {"name": ["a", "b"], "distance": [250, 9e3], "age": [3e5, 1e6]}
        >>> jp.read_catalogue(table | {"edot": [3e34, 1e33]})
        <Catalogue of 1 pulsar; 1 skipped>
    """
    stated_tau0 = None if tau0 is _USUAL_TAU0 else Range(0, unit="yr").checked("tau0", tau0)
    tau0 = stated_tau0 or _USUAL_TAU0
    min_age = Range(0, unit="yr", closed=True).checked("min_age", min_age)
    max_distance = _ceiling("max_distance", max_distance, "pc")
    max_age = _ceiling("max_age", max_age, "yr")
    overrides = in_equatorial(overrides or {})
    records, ignored_columns = records_of(source, columns)
    pulsars, seen = [derive(record) for record in records], set()
    damaged = {p.name: r.faults[0] for p, r in zip(pulsars, records, strict=True) if r.faults}
    if records and len(damaged) == len(records):
        raise records[0].faults[0]
    for record, pulsar in zip(records, pulsars, strict=True):
        name = pulsar.name.lower().removeprefix("psr").strip(" _")
        if name in seen:
            raise InputError(f"{record.where}: {pulsar.name} is listed twice")
        seen.add(name)

    as_measured = {pulsar.name: pulsar for pulsar in pulsars}
    pulsars = _overridden(pulsars, overrides)
    selected, skipped = [], []
    for record, p in zip(records, pulsars, strict=True):
        unusable = _unusable(record, as_measured[p.name], p)
        if p.age and p.edot and not p.energy:
            p = p._replace(energy=p.edot * p.age * SECONDS_PER_YEAR * (1 + p.age / tau0))
        reasons = {
            f"damaged: {damaged.get(p.name)}": p.name in damaged,
            str(unusable): unusable is not None,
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
    _warn_of_unused(pulsars, dict(skipped), overrides)
    _warn_of_shklovskii(
        {p.name: shklovskii_fraction(as_measured[p.name], p.distance or 0) for p in selected}
    )
    return Catalogue(
        pulsars=tuple(sorted(selected, key=lambda p: p.name)),
        skipped=tuple(sorted(skipped)),
        with_energy=frozenset(pulsar.name for pulsar in pulsars if pulsar.energy),
        tau0=stated_tau0,
        ignored_columns=tuple(ignored_columns),
    )
