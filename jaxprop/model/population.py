"""Many pulsars that share one model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.batching.blocks import map_rows
from jaxprop.batching.sizes import rows_in_memory
from jaxprop.errors import InputError, no_effect, require_name, warn
from jaxprop.model.history import History
from jaxprop.model.model import SKY_RANGES, Model, require_parameter
from jaxprop.model.part import Number, Range, as_number, brief, is_traced, numpy_for
from jaxprop.model.plausibility import unit_doubts, warn_of_changes
from jaxprop.model.presets import preset
from jaxprop.model.spellings import ENERGY_OR_EDOT, slot_of, with_logarithms
from jaxprop.model.values import with_derived

_OF_PRESETS = ("distance", "age", "log10_energy", "ra", "dec")
# The solver sizes its own blocks. This bounds the memory of all that is done around it.
_COST_BESIDE_SOLVER = 100_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Population:
    """Pulsars whose fluxes add. Build one with `of`, `of_presets` or `Catalogue.population`.

    A parameter is shared, and named as in `Model`, or one pulsar's own, and named as in
    "Geminga.distance". Both kinds work in `replace`, fits and scans.
    """

    shared: Model
    own: dict[str, Number]  # per parameter, the values of the pulsars in `owners`
    directions: Number  # (pulsars, 3) unit vectors, or None
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    owners: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        shared: Model,
        names: Sequence[str],
        *,
        ra: Number = None,
        dec: Number = None,
        **own: Number,
    ) -> Self:
        """One pulsar per name. Each keyword gives a parameter's value for every pulsar.

        `ra` and `dec` (degrees) are needed only for the anisotropy.
        """
        if not len(names) or len(set(names)) != len(names):
            raise InputError(
                "a population needs at least one pulsar, and no name twice", about="names"
            )
        own = _as_numbers(shared, own)
        position = {
            name: SKY_RANGES[name].checked(name, values)
            for name, values in (("ra", ra), ("dec", dec))
            if values is not None
        }
        for name, values in (own | position).items():
            if np.shape(values) != (len(names),):
                raise InputError(
                    f"{name} needs one value for each of the {len(names)} pulsars", about=name
                )
        for doubt in unit_doubts(own):
            warn(doubt)
        everyone = tuple(range(len(names)))
        owners = tuple((name, everyone) for name in sorted(own))
        return cls(shared, own, _directions(position), tuple(map(str, names)), owners)._checked()

    @classmethod
    def of_presets(cls, shared: Model, names: Sequence[str]) -> Self:
        """Pulsars with their presets' distances, ages, energies and positions.

        All else is from `shared`, the efficiency and the index included.
        """
        if not isinstance(names, list | tuple):
            raise InputError(f"presets must be a list of names, not {names!r}", about="presets")
        models = [preset(name) for name in names]
        own = {key: [getattr(model, key) for model in models] for key in _OF_PRESETS}
        return cls.of(shared, [name.capitalize() for name in names], **own)

    def __repr__(self) -> str:
        names = ", ".join(self.names if len(self.names) < 6 else [*self.names[:3], "..."])
        shared = self.shared.shown_fields().items()
        common = ", ".join(f"{name}={brief(v)}" for name, v in shared if self.is_shared(name))
        own = ", ".join(self.own) or "nothing"
        return f"<Population of {len(self.names)} ({names}); own: {own}; shared: {common}>"

    def _checked(self) -> Self:
        if "log10_edot" in self.own:
            self.shared.with_own({"log10_edot": self.own["log10_edot"], "log10_energy": None})
        self.stacked()
        return self

    def stacked(self) -> Model:
        """One model whose unshared parameters are arrays, with shape (pulsars,)."""
        return self.shared.with_values(self.columns())

    def columns(self) -> dict[str, Number]:
        """Each parameter that is not shared by all, with shape (pulsars,).

        A pulsar's own edot appears as the log10_energy that follows from it.
        """
        shared, size = {"release_time": 0.0} | self.shared.parameters(), len(self.names)
        columns = {
            name: _assign(shared[name], size, rows, self.own[name])
            for name, rows in self.owners
            if name not in ENERGY_OR_EDOT
        }
        if self.own.keys().isdisjoint(ENERGY_OR_EDOT):
            return columns
        model = self.shared.with_values(columns)
        energy = model.log10_energy
        for name, rows in self.owners:
            if name == "log10_energy":
                energy = _assign(energy, size, rows, self.own[name])
            elif name == "log10_edot":
                ratio = model.log10_energy_over_edot()
                ratio = numpy_for(ratio).broadcast_to(ratio, size)[np.array(rows)]
                energy = _assign(energy, size, rows, self.own[name] + ratio)
        return columns | {"log10_energy": energy}

    def member(self, name: str) -> Model:
        """One pulsar's model."""
        require_name("pulsar", name, self.names)
        row = self.names.index(name)
        own = {key: self.own[key][rows.index(row)] for key, rows in self.owners if row in rows}
        return self.shared.with_values(own | self.positions(row))

    def at_row(self, row: Number) -> Model:
        """The model that gives one pulsar's fluxes. Its place in `names` may be traced."""
        return self.shared.with_values({k: jnp.asarray(v)[row] for k, v in self.columns().items()})

    def positions(self, rows: int | slice = slice(None)) -> dict[str, Number]:
        """The pulsars' "ra" and "dec" in degrees; nothing if they were not given."""
        if self.directions is None:
            return {}
        xp = numpy_for(self.directions)
        x, y, z = xp.asarray(self.directions[rows], float).T
        return {"ra": xp.degrees(xp.arctan2(y, x)), "dec": xp.degrees(xp.arcsin(z.clip(-1, 1)))}

    def is_shared(self, name: str) -> bool:
        """Whether some pulsar takes this parameter from the shared model."""
        owning = sum(len(rows) for own, rows in self.owners if slot_of(own) == slot_of(name))
        return owning < len(self.names)

    def unused_parameters(self) -> dict[str, str]:
        """As `Model.unused_parameters`, for the shared model."""
        unused = self.shared.unused_parameters()
        if "log10_edot" in self.own:
            for name, _, _ in self.shared.history.own_parameters():
                unused.pop(name, None)
        return unused

    def each(self, function: Callable[[Model], Array]) -> Array:
        """`function` of every pulsar's model, by `jax.vmap`, with pulsars as the first axis."""
        of_rows = jax.vmap(lambda row: function(self.at_row(row)))
        return map_rows(of_rows, len(self.names), rows_in_memory(_COST_BESIDE_SOLVER))

    def parameters(self) -> dict[str, Number]:
        """The values of the shared parameters that some pulsar uses, and of the own ones."""
        values = {n: value for n, value in self.shared.parameters().items() if self.is_shared(n)}
        for name, rows in self.owners:
            own = zip(rows, self.own[name], strict=True)
            values.update({f"{self.names[row]}.{name}": value for row, value in own})
        holds_edot = self.shared.holds_edot or "log10_edot" in self.own
        return with_derived(values, self.implied) if holds_edot else values

    def implied(self, name: str) -> Number:
        """As `Model.implied`, for the shared value or for one pulsar's, "Geminga.log10_edot"."""
        pulsar, _, base = name.rpartition(".")
        if pulsar in self.names:
            return self.member(pulsar).implied(base)
        if pulsar or not self.is_shared(base):
            raise KeyError(name)
        return self.shared.implied(base)

    def ranges(self) -> dict[str, Range]:
        ranges = self.shared.ranges()
        return {name: ranges[name.rpartition(".")[2]] for name in self.parameters()}

    def replace(self, **changes: Any) -> Self:
        """A copy with shared parameters, parts or single pulsars' parameters changed."""
        changed = self.with_values(changes)
        before = self.parameters() | self.shared.parameters()
        warn_of_changes(before, changed.parameters(), changed.unused_parameters())
        return changed

    def with_values(self, changes: dict[str, Any]) -> Self:
        """As `Model.with_values`."""
        by_pulsar: dict[str, dict[str, Any]] = {}
        for key, value in changes.items():
            pulsar, _, name = key.rpartition(".")
            by_pulsar.setdefault(pulsar, {})[name] = value
        shared = self._shared_with(by_pulsar.pop("", {}))
        own, owners = dict(self.own), dict(self.owners)
        for pulsar, values in by_pulsar.items():
            require_name("pulsar", pulsar, self.names)
            for name, value in _as_numbers(shared, values).items():
                _set_own(own, owners, self.names.index(pulsar), name, value)
        ordered = tuple(sorted(owners.items()))
        return dataclasses.replace(self, shared=shared, own=own, owners=ordered)._checked()

    def doubts(self) -> list[str]:
        """As `Model.doubts`."""
        shared = {n: value for n, value in self.shared.parameters().items() if self.is_shared(n)}
        return unit_doubts(shared) + unit_doubts(self.own)

    def _shared_with(self, changes: dict[str, Any]) -> Model:
        for name in changes:
            if not self.is_shared(name):
                raise InputError(
                    f"each pulsar has its own {name}; set '{self.names[0]}.{name}'", about=name
                )
        if "log10_edot" not in self.own:
            return self.shared.with_values(changes)
        # The history then serves the pulsars' own edot, of which the shared model knows nothing.
        history = changes.get("history", self.shared.history)
        if isinstance(history, History):
            history = history.in_place_of(self.shared.history).with_own(changes)
            names = history.settable_names()
            changes = {name: value for name, value in changes.items() if name not in names}
        return self.shared.with_values(changes | {"history": history})


def _as_numbers(shared: Model, values: dict[str, Any]) -> dict[str, Number]:
    """Pulsars' own values, under the parameters' own names and in their units."""
    ranges, numbers = shared.ranges(), {}
    for name, value in with_logarithms(values).items():
        require_parameter(name, ranges)
        numbers[name] = as_number(name, value, ranges[name].unit)
    return numbers


def _directions(position: dict[str, np.ndarray]) -> np.ndarray | None:
    if len(position) == 1:
        warn(no_effect(next(iter(position)), "a direction needs both ra and dec"))
    if len(position) < 2:
        return None
    ra, dec = np.radians(position["ra"]), np.radians(position["dec"])
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)


def _assign(base: Number, size: int, rows: Sequence[int], values: Number) -> Number:
    """`size` copies of `base`, or `base` itself if it has that size, with `values` in `rows`."""
    if tuple(rows) == tuple(range(size)):
        return values
    if is_traced((base, values)):
        return jnp.full(size, base, float).at[np.array(rows)].set(values)
    column = np.full(size, base, float)
    column[list(rows)] = values
    return column


def _set_own(
    own: dict[str, Number], owners: dict[str, tuple[int, ...]], row: int, name: str, value: Number
) -> None:
    """Give one pulsar a value of its own. An energy takes the place of its edot, and vice versa."""
    for rival in [other for other in owners if other != name and slot_of(other) == slot_of(name)]:
        kept = [place for place, owner in enumerate(owners[rival]) if owner != row]
        own[rival] = own[rival][np.array(kept, int)]
        owners[rival] = tuple(owners[rival][place] for place in kept)
        if not kept:
            del own[rival], owners[rival]
    rows, column = owners.get(name, ()), own.get(name, np.zeros(0))
    if row not in rows:
        rows, column = (*rows, row), numpy_for(column).append(column, 0.0)
    if np.size(value) != 1:
        raise InputError(f"one pulsar's {name} must be one number", about=name)
    value = numpy_for(value).reshape(value, 1)
    own[name], owners[name] = _assign(column, len(rows), [rows.index(row)], value), rows


Source = Model | Population


def shared_model(source: Source) -> Model:
    """One model, or what a population's pulsars have in common."""
    return source.shared if isinstance(source, Population) else source


def pulsar_count(source: Source) -> int:
    return len(source.names) if isinstance(source, Population) else 1


def summed(source: Source, function: Callable[[Model], Array]) -> Array:
    """`function` of one model, or its sum over a population."""
    if isinstance(source, Population):
        return jnp.sum(source.each(function), axis=0)
    return function(source)
