"""Selects pulsars from a catalogue, and accounts for every one left out."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxprop.constants import SECONDS_PER_YEAR
from jaxprop.data.catalogues.pulsars import Pulsar, derive, shklovskii_share, sky_motion
from jaxprop.data.catalogues.records import records_of
from jaxprop.errors import InputError, no_effect, require_name, unknown_name, warn
from jaxprop.model.history import SpinDown
from jaxprop.model.model import Model
from jaxprop.model.part import Range, as_number
from jaxprop.model.plausibility import unit_doubts
from jaxprop.model.population import Population
from jaxprop.tables import as_table

_USUAL_TAU0 = 1e4  # yr; it gives the released energies of Fang et al. (2018) to 2%
_OVERRIDABLE = {
    "distance": Range(0, unit="pc"),
    "age": Range(0, unit="yr"),
    "edot": Range(0, unit="erg/s"),
    "energy": Range(0, unit="erg"),
    "ra": Range(unit="degrees"),
    "dec": Range(unit="degrees"),
}


@dataclass(frozen=True, repr=False)
class Catalogue:
    """The selected `pulsars`, and the name and reason of each one `skipped`."""

    pulsars: tuple[Pulsar, ...]
    skipped: tuple[tuple[str, str], ...]
    with_energy: frozenset[str] = frozenset()  # the pulsars whose energy was stated, not derived
    tau0: float | None = None  # yr, if it was stated

    def __len__(self) -> int:
        return len(self.pulsars)

    def __str__(self) -> str:
        reasons = Counter(reason for _, reason in self.skipped).most_common()
        total = len(self) + len(self.skipped)
        lines = [f"{len(self)} of {total} pulsars selected; {len(self.skipped)} skipped"]
        return "\n".join(lines + [f"{count:7d}  {reason}" for reason, count in reasons])

    def __repr__(self) -> str:
        return f"<Catalogue of {len(self)} pulsars; {len(self.skipped)} skipped>"

    def to_table(self) -> Any:
        """An astropy Table of the selected pulsars, with units."""
        units = {name: within.unit for name, within in _OVERRIDABLE.items()}
        units |= dict.fromkeys(["pm_ra", "pm_dec"], "mas/yr")
        return as_table({k: [getattr(p, k) for p in self.pulsars] for k in ("name", *units)}, units)

    def population(self, model: Model) -> Population:
        """These pulsars' distances, ages and powers, with all else shared from `model`.

        Each pulsar holds its edot, unless its released energy was stated. If the model is
        `Moving`, proper motions give each its transverse_velocity and position_angle. In a `Slab`,
        positions give each its latitude.
        """
        if not self.pulsars:
            raise InputError(" ".join(str(self).replace("\n", ";").split()))
        population = self._at_their_places(model)
        if model.galaxy.is_bounded:
            return self._with_latitudes(population)
        return self._with_motions(population) if model.motion.is_moving else population

    def _with_latitudes(self, population: Population) -> Population:
        from astropy.coordinates import SkyCoord

        placed = [p for p in self.pulsars if p.ra is not None and p.dec is not None]
        if len(placed) < len(self):
            warn(
                f"{len(self) - len(placed)} pulsars have no position, and take the slab's latitude."
            )
        sky = SkyCoord([p.ra for p in placed], [p.dec for p in placed], unit="deg")
        latitudes = zip(placed, sky.galactic.b.deg, strict=True)
        return population.with_values({f"{p.name}.latitude": b for p, b in latitudes})

    def _with_motions(self, population: Population) -> Population:
        values: dict[str, float] = {}
        missing = []
        for pulsar in self.pulsars:
            motion = sky_motion(pulsar)
            values |= {f"{pulsar.name}.{name}": value for name, value in motion.items()}
            if not motion:
                missing.append(pulsar.name)
        if missing:
            shared = population.parameters().get("transverse_velocity")
            warn(
                f"{len(missing)} of {len(self)} pulsars ({missing[0]}, for one) have no proper "
                f"motion, and take the model's transverse_velocity of {shared:g} km/s."
            )
        return population.with_values(values)

    def _at_their_places(self, model: Model) -> Population:
        keys = ["distance", "age"]
        if all(p.ra is not None and p.dec is not None for p in self.pulsars):
            keys += ["ra", "dec"]
        own = {key: np.array([getattr(p, key) for p in self.pulsars]) for key in keys}
        names = [pulsar.name for pulsar in self.pulsars]
        stated = {f"{p.name}.energy": p.energy for p in self.pulsars if p.name in self.with_energy}
        if len(stated) == len(self):
            return Population.of(model, names, energy=list(stated.values()), **own)
        # The stand-in for a missing edot gives way to the stated energy at once.
        stand_in = next(pulsar.edot for pulsar in self.pulsars if pulsar.edot)
        edot = [pulsar.edot or stand_in for pulsar in self.pulsars]
        return Population.of(self._with_tau0(model), names, edot=edot, **own).replace(**stated)

    def _with_tau0(self, model: Model) -> Model:
        if not model.history.gives_power:
            spin_down = SpinDown(_USUAL_TAU0 if self.tau0 is None else self.tau0)
            return model.replace(history=model.history.in_place_of(spin_down))
        if self.tau0 not in (None, model.parameters().get("tau0")):
            warn(no_effect("The catalogue's tau0", "the model's history sets the released energy"))
        return model


def _overridden(pulsars: list[Pulsar], overrides: Mapping[str, float]) -> list[Pulsar]:
    rows = {alias.lower(): i for i, pulsar in enumerate(pulsars) for alias in pulsar.aliases}
    for key, value in overrides.items():
        name, _, field = key.rpartition(".")
        require_name("pulsar value", field.lower(), _OVERRIDABLE)
        if name.lower() not in rows:
            raise unknown_name("pulsar", name, [a for pulsar in pulsars for a in pulsar.aliases])
        row, field = rows[name.lower()], field.lower()
        changes = {field: _OVERRIDABLE[field].checked(key, value)}
        if field == "edot" and f"{name}.energy".lower() not in map(str.lower, overrides):
            changes["energy"] = None  # or a stated energy would overrule it
        pulsars[row] = pulsars[row]._replace(**changes)
        for doubt in unit_doubts({f"{name}.{field}": changes[field]}):
            warn(doubt)
    return pulsars


def _ceiling(name: str, value: Any, unit: str) -> float:
    value = as_number(name, value, unit)
    return value if value == np.inf else Range(0, unit=unit).checked(name, value)


def _warn_of_unused(
    pulsars: list[Pulsar], skipped: Mapping[str, str], overrides: Mapping[str, float]
) -> None:
    overruled = []
    for pulsar in pulsars:
        aliases = [alias.lower() for alias in pulsar.aliases]
        own = [key for key in overrides if key.rpartition(".")[0].lower() in aliases]
        if pulsar.name in skipped:
            for key in own:
                warn(no_effect(key, f"{pulsar.name} is skipped ({skipped[pulsar.name]})"))
        elif pulsar.energy and pulsar.edot:
            # An override of the energy alone is meant to overrule the catalogue's edot.
            fields = {key.rpartition(".")[2].lower() for key in own}
            if "energy" not in fields or "edot" in fields:
                overruled.append(pulsar.name)
    if overruled:
        whose = overruled[0] if len(overruled) == 1 else f"{len(overruled)} pulsars"
        warn(no_effect(f"The edot of {whose}", "the energy is stated too, and is held"))


def _warn_of_shklovskii(shares: Mapping[str, float]) -> None:
    large = sorted((name for name in shares if shares[name] > 0.1), key=shares.__getitem__)[::-1]
    if large:
        worst = ", ".join(f"{name}: {shares[name]:.0%}" for name in large[:3])
        warn(
            f"For {len(large)} pulsars, over 10% of the period derivative is the Shklovskii effect "
            f"of their motion ({worst}). It is not corrected, so their edot is too high and their "
            "age too low; override these if they matter."
        )


def read_catalogue(
    source: Any,
    *,
    max_distance: float = 3e3,
    min_age: float = 5e4,
    max_age: float = 1e7,
    recycled: bool = False,
    tau0: float = _USUAL_TAU0,
    overrides: Mapping[str, float] | None = None,
) -> Catalogue:
    """Read psrcat.db, or a table in a file or in memory; `print` the result for what was skipped.

    Args:
        max_distance: pc.
        min_age, max_age: yr.
        recycled: whether to keep recycled pulsars, whose spin-down age is not their age.
        tau0: the initial spin-down time (yr) in a burst's energy, Ė age (1 + age / `tau0`).
            A continuous history has its own.
        overrides: such as {"Geminga.distance": 250}, for distance, age, edot, energy, ra or dec.
            They apply before the selection.
    """
    stated_tau0 = None if tau0 is _USUAL_TAU0 else Range(0, unit="yr").checked("tau0", tau0)
    tau0 = stated_tau0 or _USUAL_TAU0
    min_age = Range(0, unit="yr", closed=True).checked("min_age", min_age)
    max_distance, max_age = (
        _ceiling("max_distance", max_distance, "pc"),
        _ceiling("max_age", max_age, "yr"),
    )
    records = records_of(source)
    pulsars, seen = [derive(record) for record in records], set()
    damaged = {p.name: r.faults[0] for p, r in zip(pulsars, records, strict=True) if r.faults}
    if records and len(damaged) == len(records):
        raise records[0].faults[0]
    for record, pulsar in zip(records, pulsars, strict=True):
        if pulsar.name.lower() in seen:
            raise InputError(f"{record.where}: {pulsar.name} is listed twice")
        seen.add(pulsar.name.lower())

    as_measured = {pulsar.name: pulsar for pulsar in pulsars}
    pulsars = _overridden(pulsars, overrides or {})
    selected, skipped = [], []
    for p in pulsars:
        if p.age and p.edot and not p.energy:
            p = p._replace(energy=p.edot * p.age * SECONDS_PER_YEAR * (1 + p.age / tau0))
        reasons = {
            f"damaged: {damaged.get(p.name)}": p.name in damaged,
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
    _warn_of_unused(pulsars, dict(skipped), overrides or {})
    _warn_of_shklovskii(
        {p.name: shklovskii_share(as_measured[p.name], p.distance or 0) for p in selected}
    )
    return Catalogue(
        pulsars=tuple(sorted(selected, key=lambda p: p.name)),
        skipped=tuple(sorted(skipped)),
        with_energy=frozenset(pulsar.name for pulsar in pulsars if pulsar.energy),
        tau0=stated_tau0,
    )
