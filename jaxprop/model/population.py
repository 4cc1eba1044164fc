"""`Population`: many pulsars that share one model."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.diagnostics import Diagnostic, no_effect, warn
from jaxprop.errors import InputError, require_name, unknown_name
from jaxprop.model.astrometry import (
    ASTROMETRY,
    DERIVATIONS,
    POSITION,
    PROPER_MOTION,
    in_equatorial,
    unit_vector,
)
from jaxprop.model.injection import History
from jaxprop.model.model import (
    ENERGY_OR_EDOT,
    Model,
    Source,
    derivable,
    parts_of,
    require_parameter,
)
from jaxprop.model.motion import AtRest
from jaxprop.model.own_values import (
    Owners,
    as_owners,
    drop_own,
    filled_column,
    set_own,
    split_gaps,
    values_of_row,
)
from jaxprop.model.presets import POWERS, preset
from jaxprop.model.pulsar_names import matching_pulsar
from jaxprop.parameters.declaration import Parameter, as_number, is_traced, numpy_for
from jaxprop.parameters.naming import (
    Key,
    by_owner,
    declared_unit,
    group_of,
    resolve_aliases,
    unit_warnings,
    with_field,
)
from jaxprop.parameters.part import STATIC, name_clashes, short_repr
from jaxprop.runtime.blocks import map_rows, rows_in_memory
from jaxprop.runtime.console import printable
from jaxprop.typing import Given, Number

_OF_PRESETS = ("distance", "age", "ra", "dec")
_OF_VELOCITY = ("transverse_velocity", "radial_velocity", *PROPER_MOTION)
# The solver sizes its own blocks. This cost bounds the memory of the work around it.
_COST_BESIDE_SOLVER = 100_000
_PULSARS_PER_SHARD, _MAX_SHARDS = 32, 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Population(Source):
    """Pulsars whose fluxes add. Build one with `of`, `of_presets` or `Catalogue.population`.

    A parameter is either shared, and named as in `Model`, or one pulsar's own, and named as in
    "Geminga.distance". Both kinds work in `replace`, fits and scans. A pulsar's latitude and
    velocity follow from its astrometry, unless they are given.

    Args:
        shared: the model that gives every value which a pulsar does not have itself.
        own: for each parameter, the values of the pulsars that have their own.
        directions: unit vectors in equatorial axes, shape (pulsars, 3); or None.
        names: one for each pulsar.
        owners: for each parameter in `own`, the indices of those pulsars in `names`.
        astrometry, measured: as `own` and `owners`, for ra, dec, pm_ra and pm_dec.
        derived: those of `owners` whose values follow from the astrometry.
        from_catalogue: whether a shared latitude or velocity is only for the pulsars that lack the
            astrometry.
        resting: the indices of moving pulsars that are solved at rest; see `with_resting`.
        presets: the indices of presets that were given no energy and no power.
        shard: if given, `summed` takes only that one of the `shards`.

    Example:
        >>> pair = jp.Population.of(jp.Model(), ["a", "b"], distance=[250, 400], age=[3e5, 1e5])
        >>> float(pair.replace(**{"b.distance": 500}).member("b").distance)
        500.0
    """

    shared: Model
    own: dict[str, Number]
    directions: Number
    names: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    owners: Owners = dataclasses.field(metadata=STATIC)
    astrometry: dict[str, Number] = dataclasses.field(default_factory=dict)
    measured: Owners = dataclasses.field(default=(), metadata=STATIC)
    derived: Owners = dataclasses.field(default=(), metadata=STATIC)
    from_catalogue: bool = dataclasses.field(default=False, metadata=STATIC)
    resting: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)
    presets: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)
    shard: Number = None

    def __eq__(self, other: object) -> bool:
        own, others = map(jax.tree.flatten, (self, other))
        return own[1:] == others[1:] and all(map(np.array_equal, own[0], others[0]))

    @classmethod
    def of(
        cls,
        shared: Model,
        names: Sequence[str],
        *,
        ra: Number = None,
        dec: Number = None,
        from_catalogue: bool = False,
        **own: Number,
    ) -> Self:
        """Build a population from arrays.

        Args:
            shared: the `Model` with all that the pulsars have in common.
            names: one for each pulsar.
            ra, dec: degrees (ICRS), shape (pulsars,). The dipole and a `Slab` use them.
            from_catalogue: as for `Population`.
            **own: any parameter of `Model`, in its unit, with shape (pulsars,); also pm_ra and
                pm_dec, or glon and glat. A list may hold None where a pulsar has no value.
        """
        if not len(names) or len(set(names)) != len(names):
            raise InputError(
                "a population needs at least one pulsar, and no name twice", about="names"
            )
        own |= {name: values for name, values in (("ra", ra), ("dec", dec)) if values is not None}
        columns, single = split_gaps(names, own)
        columns = _as_numbers(shared, columns)
        for name, values in columns.items():
            if np.shape(values) != (len(names),):
                raise InputError(
                    f"{name} needs one value for each of the {len(names)} pulsars", about=name
                )
        everyone = tuple(range(len(names)))
        measured = [name for name in ASTROMETRY if name in own | columns]
        rows = {name: everyone if name in columns else () for name in measured}
        sky = {name: columns.pop(name, np.zeros(0)) for name in rows}
        owners = tuple((name, everyone) for name in sorted(columns))
        population = cls(
            shared,
            columns,
            None,
            tuple(map(str, names)),
            owners,
            sky,
            as_owners(rows),
            (),
            from_catalogue,
        ).with_values(single)
        warn(*unit_warnings(columns), *_astrometry_warnings(population))
        return population

    @classmethod
    def of_presets(cls, shared: Model, names: Sequence[str]) -> Self:
        """Build a population with the presets' distances, ages, energies or powers, and positions.

        Args:
            shared: the `Model` that gives all else, the efficiency and the index included.
            names: of presets, such as ["geminga", "monogem"].
        """
        if not isinstance(names, list | tuple):
            raise InputError(f"presets must be a list of names, not {names!r}", about="presets")
        models = [preset(name) for name in names]
        own: Any = {key: [getattr(model, key) for model in models] for key in _OF_PRESETS}
        population = cls.of(shared, [name.capitalize() for name in names], **own)
        return population.with_preset_powers(range(len(names)))

    def with_preset_powers(self, rows: Iterable[int]) -> Self:
        """With these pulsars, named as presets, holding the energy or power that suits them."""
        for row in (rows := tuple(rows)):
            require_name("preset", self.names[row].lower(), POWERS)
        return dataclasses.replace(self, presets=rows).with_values({})

    @printable
    def __repr__(self) -> str:
        names = ", ".join(self.names if len(self.names) < 6 else [*self.names[:3], "..."])
        shared = self.shared.repr_fields().items()
        common = ", ".join(f"{name}={short_repr(v)}" for name, v in shared if self.is_shared(name))
        own = ", ".join(self.own) or "nothing"
        return f"<Population of {len(self.names)} ({names}); own: {own}; shared: {common}>"

    def _checked(self) -> Self:
        if "log10_edot" in self.own:
            self.shared.replace_fields({"log10_edot": self.own["log10_edot"], "log10_energy": None})
        self.stacked()
        return self

    def stacked(self) -> Model:
        return self.shared.with_values(self.columns())

    def columns(self) -> dict[str, Number]:
        """Each parameter that is not shared by all, with shape (pulsars,).

        A pulsar's own edot appears as the log10_energy that follows from it.
        """
        shared, size = {"release_time": 0.0} | self.shared.parameters(), len(self.names)
        owners = [(name, rows) for name, rows in self.owners if name not in ENERGY_OR_EDOT]
        columns: dict[str, Number] = {}
        for name, rows in owners:
            # Without a b_inner, a pulsar has its b_field everywhere; that column comes earlier.
            base = shared[name] if name in shared else (shared | columns)["b_field"]
            columns[name] = filled_column(base, size, rows, self.own[name])
        # A shared proper motion gives each pulsar the velocity of its own distance, and each
        # cutoff gives its own end.
        causes = {"transverse_velocity": ["distance"], "e_max": self.shared.spectrum.parameters()}
        for name in filter(self.is_shared, causes.keys() & columns.keys()):
            if inputs := {key: columns[key] for key in causes[name] if key in columns}:
                moved = self.shared.with_values(inputs).parameters()[name]
                columns[name] = filled_column(moved, size, dict(owners)[name], self.own[name])
        if self.own.keys().isdisjoint(ENERGY_OR_EDOT):
            return columns
        model = self.shared.with_values(columns)
        energy = model.log10_energy
        for name, rows in self.owners:
            if name == "log10_energy":
                energy = filled_column(energy, size, rows, self.own[name])
            elif name == "log10_edot":
                ratio = model.log10_energy_over_edot()
                ratio = numpy_for(ratio).broadcast_to(ratio, size)[np.array(rows)]
                energy = filled_column(energy, size, rows, self.own[name] + ratio)
        return columns | {"log10_energy": energy}

    def member(self, name: str) -> Model:
        """The `Model` of one pulsar.

        Args:
            name: one of `names`.
        """
        require_name("pulsar", name, self.names)
        row = self.names.index(name)
        own = values_of_row(self.own, self.owners, row)
        sky = values_of_row(self.astrometry, self.measured, row)
        for pair in (POSITION, PROPER_MOTION):
            own |= {key: sky[key] for key in pair if sky.keys() >= set(pair)}
        own |= {key: None for key, rows in self.derived if row in rows}
        model = self.shared.with_values(self.positions(row) | own)
        return model.with_preset_power(POWERS[name.lower()]) if row in self.presets else model

    def at_row(self, row: Number) -> Model:
        model = self.shared.with_values({k: jnp.asarray(v)[row] for k, v in self.columns().items()})
        # A slab's orientation on the sky depends on the position.
        positions = self.positions() if model.galaxy.is_bounded else {}
        own = {name: jnp.asarray(values)[row] for name, values in positions.items()}
        return model.replace_fields(own) if own else model

    def row_of(self, name: str, kind: str = "pulsar") -> int:
        if (found := matching_pulsar(str(name), self.names)) is None:
            raise unknown_name(kind, name, self.names)
        return self.names.index(found)

    @property
    def has_positions(self) -> bool:  # type: ignore[override]
        return self.directions is not None

    def sky_axes(self) -> Array:
        ra = jnp.arctan2(self.directions[:, 1], self.directions[:, 0])
        east = jnp.stack([-jnp.sin(ra), jnp.cos(ra), jnp.zeros_like(ra)], axis=1)
        return jnp.stack([east, jnp.cross(self.directions, east), self.directions], axis=1)

    def positions(self, rows: int | slice = slice(None)) -> dict[str, Number]:
        """The pulsars' "ra" and "dec" in degrees; nothing if they were not given."""
        if self.directions is None:
            return {}
        xp = numpy_for(self.directions)
        x, y, z = xp.asarray(self.directions[rows], float).T
        return {"ra": xp.degrees(xp.arctan2(y, x)), "dec": xp.degrees(xp.arcsin(z.clip(-1, 1)))}

    def is_shared(self, name: str) -> bool:
        owners = self.owners + self.measured
        owning = sum(len(rows) for own, rows in owners if group_of(own) == group_of(name))
        return owning < len(self.names)

    def unused_parameters(self) -> dict[str, str]:
        unused = self.shared.unused_parameters()
        if "b_inner" in self.own:
            unused.pop("r_star", None)
        if "log10_edot" in self.own:
            for name in self.shared.history.parameters():
                unused.pop(name, None)
        return unused

    def _groups(self) -> list[tuple[np.ndarray, dict[str, Given]]]:
        """The rows of the pulsars that are solved alike, each with the changes to their models."""
        resting = np.array(self.resting, int)
        others = np.setdiff1d(np.arange(len(self.names)), resting)
        groups: Given = (resting, {"motion": AtRest()}), (others, {})
        return [(rows, changes) for rows, changes in groups if rows.size]

    def _of_rows(self, function: Callable[[Model], Array], rows: Number, changes: Given) -> Array:
        def of_one(index: Array) -> Array:
            model = self.at_row(jnp.asarray(rows)[index])
            return function(model.replace_fields(changes) if changes else model)

        return map_rows(jax.vmap(of_one), len(rows), rows_in_memory(_COST_BESIDE_SOLVER))

    def each(self, function: Callable[[Model], Array]) -> Array:
        groups = self._groups()
        values = jnp.concatenate([self._of_rows(function, *group) for group in groups])
        order = np.argsort(np.concatenate([rows for rows, _ in groups]))
        return values[order] if len(groups) > 1 else values

    def summed(self, function: Callable[[Model], Array]) -> Array:
        if self.shard is None:
            return jnp.sum(self.each(function), axis=0)
        terms, count = [], self._shard_count
        for rows, changes in self._groups():
            # Every shard has as many rows, so that all share a compilation.
            place = self.shard + count * np.arange(-(-len(rows) // count))
            values = self._of_rows(function, jnp.asarray(rows)[place % len(rows)], changes)
            terms.append(jnp.sum(jnp.where(place < len(rows), values.T, 0.0), axis=-1).T)
        return sum(terms[1:], terms[0])

    @property
    def _shard_count(self) -> int:
        # It does not depend on the cores, so that the rounding of a sum does not either.
        return min(2 ** int(np.log2(max(len(self.names) // _PULSARS_PER_SHARD, 1))), _MAX_SHARDS)

    def shards(self) -> list[Self]:
        if self._shard_count == 1:
            return [self]
        return [dataclasses.replace(self, shard=np.int32(k)) for k in range(self._shard_count)]

    def with_resting(self, varied: Iterable[str] = ()) -> Self:
        """Moving pulsars with no velocity then take the far quicker solver at rest."""
        if not self.shared.motion.is_moving or is_traced(self) or with_field(varied, *_OF_VELOCITY):
            return self
        values = self.stacked().parameters()
        speed = np.abs(values["transverse_velocity"]) + np.abs(values["radial_velocity"])
        rows = np.flatnonzero(np.broadcast_to(speed, len(self.names)) == 0)
        return dataclasses.replace(self, resting=tuple(rows.tolist()))

    def derived_names(self) -> list[str]:
        names = super().derived_names()
        names += [] if self.from_catalogue else [n for n, _ in self.derived if n not in names]
        return names + [f"{self.names[row]}.{name}" for name, rows in self.derived for row in rows]

    def parameters(self) -> dict[str, Number]:
        """The shared parameters that some pulsar uses, and the pulsars' own.

        Returns:
            {name: value}, in the units of `Model`.
        """
        values = {n: value for n, value in self.shared.parameters().items() if self.is_shared(n)}
        for name, rows in self.owners:
            own = zip(rows, self.own[name], strict=True)
            values.update({f"{self.names[row]}.{name}": value for row, value in own})
        return values

    def implied(self, name: str) -> Number:
        pulsar, base = Key.of(name)
        if pulsar in self.names:
            return self.member(pulsar).implied(base)
        if pulsar or not self.is_shared(base):
            raise KeyError(name)
        return self.shared.implied(base)

    def declarations(self) -> dict[str, Parameter]:
        shared = self.shared.declarations()
        return {name: shared[Key.of(name).field] for name in self.parameters()}

    def replace(self, **changes: Given) -> Self:
        """A copy with changes to shared parameters, parts, or single pulsars' parameters.

        Args:
            **changes: as for `Model.replace`, or named as in "Geminga.distance".
        """
        changed = self.replaced_by(changes)
        shared = ASTROMETRY.keys() & in_equatorial(changes)
        warn(*(overruled_warning(name) for name in shared if not changed.is_shared(name)))
        return changed

    def with_values(self, changes: Mapping[str, Given]) -> Self:
        by_pulsar = by_owner(changes)
        shared = self._shared_with(by_pulsar.pop("", {}))
        own, owners = _given_values(self, shared)
        sky, measured = dict(self.astrometry), dict(self.measured)
        presets = list(self.presets)
        for pulsar, values in by_pulsar.items():
            require_name("pulsar", pulsar, self.names)
            for name, value in _as_numbers(shared, values).items():
                columns = (sky, measured) if name in ASTROMETRY else (own, owners)
                set_own(*columns, row := self.names.index(pulsar), name, value)
                if name in ENERGY_OR_EDOT and row in presets:
                    presets.remove(row)
        for row in presets:
            for name, value in POWERS[self.names[row].lower()].held_by(shared.history).items():
                if value is not None and row not in owners.get(name, ()):
                    set_own(own, owners, row, name, value)
        directions = self.directions
        if directions is None or any(sky[key] is not self.astrometry.get(key) for key in sky):
            directions = _directions(sky, measured, len(self.names))
        changed = dataclasses.replace(
            self, shared=shared, own=own, owners=as_owners(owners), presets=tuple(presets)
        )
        changed = dataclasses.replace(
            changed, directions=directions, astrometry=sky, measured=as_owners(measured)
        )
        return _with_derived_values(changed)._checked()

    def structure_warnings(self) -> Iterator[Diagnostic]:
        yield from name_clashes(parts_of(self.shared))
        yield from _astrometry_warnings(self)
        yield from self.range_warnings()

    def warnings(self) -> list[Diagnostic]:
        shared = {n: value for n, value in self.shared.parameters().items() if self.is_shared(n)}
        return [*unit_warnings(shared), *unit_warnings(self.own), *self.structure_warnings()]

    def _shared_with(self, changes: dict[str, Given]) -> Model:
        settable = [*ASTROMETRY, *(() if self.from_catalogue else dict(self.derived))]
        for name in changes:
            if name not in settable and not self.is_shared(name):
                raise InputError(
                    f"each pulsar has its own {name}; set '{self.names[0]}.{name}'", about=name
                )
        if set(dict(self.owners).get("log10_edot", ())) <= set(self.presets):
            return self.shared.with_values(changes)
        # The history then converts the pulsars' own edot, which the shared model does not have.
        history = changes.get("history", self.shared.history)
        if isinstance(history, History):
            history = history.inherit_spin_down(self.shared.history).replace_fields(changes)
            names = history.settable_names()
            changes = {name: value for name, value in changes.items() if name not in names}
        return self.shared.with_values(changes | {"history": history})


_Population = TypeVar("_Population", bound=Population)


def _as_numbers(shared: Model, values: dict[str, Given]) -> dict[str, Number]:
    """Pulsars' own values, under the parameters' own names and in their units."""
    declared, numbers = shared.declarations(), {}
    for name, value in resolve_aliases(in_equatorial(values)).items():
        if name in ASTROMETRY:
            numbers[name] = ASTROMETRY[name].checked(name, value)
        else:
            require_parameter(name, declared)
            numbers[name] = as_number(name, value, declared[name].unit)
    return numbers


def _directions(sky: dict[str, Number], measured: dict[str, tuple[int, ...]], size: int) -> Number:
    """None, unless every pulsar has a position."""
    if any(len(measured.get(name, ())) < size for name in POSITION):
        return None
    return unit_vector(sky["ra"], sky["dec"])


def _given_values(
    population: Population, shared: Model
) -> tuple[dict[str, Number], dict[str, tuple[int, ...]]]:
    """`own` and `owners`, without what was derived, and what `shared` no longer has a part for."""
    own, owners = dict(population.own), dict(population.owners)
    for name, rows in population.derived:
        drop_own(own, owners, name, rows)
    for name in (own.keys() & population.shared.declarations()) - shared.declarations().keys():
        del own[name], owners[name]
    return own, owners


def _with_derived_values(population: _Population) -> _Population:
    """With each pulsar's own latitude and velocity, where it has the astrometry and lacks those."""
    own, owners, derived = dict(population.own), dict(population.owners), {}
    size, measured = len(population.names), dict(population.measured)
    known = {name: (population.astrometry[name], rows) for name, rows in measured.items()}
    known["distance"] = own.get("distance", np.zeros(0)), owners.get("distance", ())
    for name, is_derived in derivable(population.shared).items():
        is_derived = is_derived | population.from_catalogue
        if not is_traced(is_derived) and not np.any(is_derived):
            continue
        inputs, function = DERIVATIONS[name]
        rows = set(range(size)).intersection(
            *(measured.get(k, ()) for k in inputs if k in ASTROMETRY)
        )
        if rows := rows.difference(owners.get(name, ())):
            columns = [
                filled_column(getattr(population.shared, key), size, known[key][1], known[key][0])
                for key in inputs
            ]
            column = function(*columns)
            if is_traced(is_derived) and not population.from_catalogue:
                column = jnp.where(is_derived, column, population.shared.parameters()[name])
            if name in own:
                column = filled_column(column, size, owners[name], own[name])
            derived[name] = tuple(sorted(rows))
            owners[name] = tuple(sorted((*rows, *owners.get(name, ()))))
            own[name] = column[np.array(owners[name])]
    return dataclasses.replace(
        population, own=own, owners=as_owners(owners), derived=as_owners(derived)
    )


def overruled_warning(name: str) -> Diagnostic:
    return no_effect(name, f"each pulsar of the population has its own; set one, as PULSAR.{name}")


def _astrometry_warnings(population: Population) -> Iterator[Diagnostic]:
    """Of half a position or proper motion, of pulsars that lack one, and of overruled values."""
    measured, names = dict(population.measured), population.names
    for first, second in (POSITION, POSITION[::-1], PROPER_MOTION, PROPER_MOTION[::-1]):
        if first in measured and second not in measured:
            yield no_effect(first, f"it needs {second} too")
    if is_traced(population.shared):
        return
    shared, owners = population.shared.parameters(), dict(population.owners)
    for name, is_derived in derivable(population.shared).items():
        if not (np.any(is_derived) or population.from_catalogue):
            continue
        what = "position" if "ra" in DERIVATIONS[name].inputs else "proper motion"
        missing = [n for row, n in enumerate(names) if row not in owners.get(name, ())]
        if missing and DERIVATIONS[name].inputs[0] in measured and name != "position_angle":
            wording = (
                "{count} of {total} pulsars ({first}, for one) have no {what}, and take the "
                "model's {names} of {value:g} {unit}."
            )
            whose = {"count": len(missing), "total": len(names), "first": missing[0], "what": what}
            taken = {"value": shared[name], "unit": declared_unit(name)}
            yield Diagnostic("no-astrometry", wording, name, **whose, **taken)
        elif not missing and shared[name] and not np.any(is_derived):
            yield overruled_warning(name)


def power_note(values: Mapping[str, float], implied: Mapping[str, float]) -> list[str]:
    """One line on a single pulsar's power and energy, or none where neither is implied."""
    both = {**values, **implied}
    if not implied.keys() & {"log10_edot", "log10_energy"}:
        return []
    power = f"edot = {10 ** both['log10_edot']:.3g} erg/s today"
    energy = f"energy = {10 ** both['log10_energy']:.3g} erg released"
    given, follows = (energy, power) if "log10_edot" in implied else (power, energy)
    return [f"Spin-down: {given}, which implies {follows}"]
