"""Many pulsars that share one model."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.blocking import map_rows
from jaxprop.errors import InputError, require_name
from jaxprop.model.model import Model, with_logarithms
from jaxprop.model.part import Number, Range, as_number, is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Population:
    """Pulsars whose fluxes add. Build one with `Population.of` or `Catalogue.population`.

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
        own = {name: as_number(name, value) for name, value in with_logarithms(own).items()}
        for name, values in (own | {"ra": ra, "dec": dec}).items():
            if values is not None and np.shape(values) != (len(names),):
                raise InputError(
                    f"{name} needs one value for each of the {len(names)} pulsars", about=name
                )
        directions = None
        if ra is not None and dec is not None:
            Range(-90, 90 + 1e-9, "degrees", closed=True).check("dec", dec)
            Range(unit="degrees").check("ra", ra)
            ra, dec = np.radians(ra), np.radians(dec)
            directions = np.stack(
                [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], 1
            )
        everyone = tuple(range(len(names)))
        owners = tuple((name, everyone) for name in sorted(own))
        return cls(shared, own, directions, tuple(map(str, names)), owners)._checked()

    def _checked(self) -> Self:
        for name in self.own:
            require_name("parameter", name, self.shared.parameters())
        self.shared.replace(**self.columns())
        return self

    def columns(self) -> dict[str, Number]:
        """Each parameter that is not shared by all, with shape (pulsars,)."""
        shared, columns = self.shared.parameters(), {}
        for name, rows in self.owners:
            columns[name] = _assign(shared[name], len(self.names), rows, self.own[name])
        return columns

    def member(self, name: str) -> Model:
        """One pulsar's model."""
        require_name("pulsar", name, self.names)
        row = self.names.index(name)
        return self.shared.replace(**{key: value[row] for key, value in self.columns().items()})

    def each(self, function: Callable[[Model], Array]) -> Array:
        """`function` of every pulsar's model, by `jax.vmap`, with pulsars as the first axis."""

        def of_values(values: dict[str, Number]) -> Array:
            return function(self.shared.replace(**values))

        columns, size = self.columns(), len(self.names)
        if size <= 32 or not columns or jax.default_backend() != "cpu":
            return jax.vmap(of_values, axis_size=size)(columns)
        # A derivative keeps every time step, which for a whole catalogue would take gigabytes.
        return map_rows(
            lambda rows: jax.vmap(of_values)({k: jnp.asarray(v)[rows] for k, v in columns.items()}),
            size,
            block=6,
        )

    def parameters(self) -> dict[str, Number]:
        """The values of the shared parameters that some pulsar uses, and of the own ones."""
        values = self.shared.parameters()
        for name, rows in self.owners:
            if len(rows) == len(self.names):
                del values[name]
            own = zip(rows, self.own[name], strict=True)
            values.update({f"{self.names[row]}.{name}": value for row, value in own})
        return values

    def ranges(self) -> dict[str, Range]:
        ranges = self.shared.ranges()
        return {name: ranges[name.rpartition(".")[2]] for name in self.parameters()}

    def replace(self, **changes: Any) -> Self:
        """A copy with shared parameters, parts or single pulsars' parameters changed."""
        by_pulsar: dict[str, dict[str, Any]] = {}
        for key, value in changes.items():
            pulsar, _, name = key.rpartition(".")
            by_pulsar.setdefault(pulsar, {})[name] = value
        common = with_logarithms(by_pulsar.pop("", {}))
        own, owners = dict(self.own), dict(self.owners)
        for name in common.keys() & owners.keys():
            if len(owners[name]) == len(self.names):
                raise InputError(
                    f"each pulsar has its own {name}; set '{self.names[0]}.{name}'", about=name
                )
        for pulsar, values in by_pulsar.items():
            require_name("pulsar", pulsar, self.names)
            _set_own(own, owners, self.names.index(pulsar), with_logarithms(values))
        shared, ordered = self.shared.replace(**common), tuple(sorted(owners.items()))
        return dataclasses.replace(self, shared=shared, own=own, owners=ordered)._checked()


def _assign(base: Number, size: int, rows: Sequence[int], values: Number) -> Number:
    if len(rows) == size and tuple(rows) == tuple(range(size)):
        return values
    if is_traced((base, values)):
        return jnp.full(size, base, float).at[np.array(rows)].set(values)
    column = np.full(size, base, float)
    column[list(rows)] = values
    return column


def _set_own(
    own: dict[str, Number], owners: dict[str, tuple[int, ...]], row: int, values: Mapping[str, Any]
) -> None:
    for name, value in values.items():
        rows, column = owners.get(name, ()), own.get(name, np.zeros(0))
        if row not in rows:
            rows, column = (*rows, row), (jnp if is_traced(column) else np).append(column, 0.0)
        value = (jnp if is_traced(value) else np).reshape(as_number(name, value), 1)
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
