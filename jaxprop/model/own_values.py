"""Values that only some of a population's pulsars have: arrays, and the rows that they are for."""

from collections.abc import Collection, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprop.errors import InputError
from jaxprop.parameters.declaration import is_traced, numpy_for
from jaxprop.parameters.naming import group_of
from jaxprop.typing import Given, Number

# For each name, the rising indices of the pulsars that have such a value.
Owners = tuple[tuple[str, tuple[int, ...]], ...]


def split_gaps(names: Sequence[str], columns: dict[str, Given]) -> tuple[dict[str, Any], Any]:
    """The columns that have a value for every pulsar; and the others' values, as "Geminga.ra"."""
    whole, single = {}, dict[str, Any]()
    for key, values in columns.items():
        if not isinstance(values, list | tuple) or len(values) != len(names):
            whole[key] = values
        elif present := {
            f"{n}.{key}": v for n, v in zip(names, values, strict=True) if v is not None
        }:
            if len(present) == len(names):
                whole[key] = values
            else:
                single |= present
    return whole, single


def as_owners(owners: dict[str, tuple[int, ...]]) -> Owners:
    return tuple(sorted(owners.items()))


def values_of_row(columns: dict[str, Number], owners: Owners, row: int) -> dict[str, Number]:
    return {name: columns[name][rows.index(row)] for name, rows in owners if row in rows}


def filled_column(base: Number, size: int, rows: Sequence[int], values: Number) -> Number:
    """`size` copies of `base`, or `base` itself if it has that size, with `values` in `rows`."""
    if tuple(rows) == tuple(range(size)):
        return values
    if is_traced((base, values)):
        # A scatter would need to be told the sharding of a caller's vmap.
        has_own, base = np.isin(range(size), rows), jnp.full(size, base, float)
        return jnp.where(has_own, values[has_own.cumsum() - 1], base) if rows else base
    column = np.full(size, base, float)
    column[list(rows)] = values
    return column


def drop_own(
    own: dict[str, Number], owners: dict[str, tuple[int, ...]], name: str, rows: Collection[int]
) -> None:
    kept = [index for index, owner in enumerate(owners[name]) if owner not in rows]
    own[name] = own[name][np.array(kept, int)]
    owners[name] = tuple(owners[name][index] for index in kept)
    if not kept:
        del own[name], owners[name]


def set_own(
    own: dict[str, Number], owners: dict[str, tuple[int, ...]], row: int, name: str, value: Number
) -> None:
    """Give one pulsar a value of its own. An energy takes the place of its edot, and vice versa."""
    for rival in [other for other in owners if other != name and group_of(other) == group_of(name)]:
        drop_own(own, owners, rival, [row])
    rows, column = owners.get(name, ()), own.get(name, np.zeros(0))
    if row not in rows:
        rows = tuple(sorted((*rows, row)))
        # A neighbour holds the new place for now.
        places = np.insert(np.arange(len(column)), rows.index(row), 0)
        column = column[places] if len(column) else np.zeros(1)
    if np.size(value) != 1:
        raise InputError(f"one pulsar's {name} must be one number", about=name)
    value = numpy_for(value).reshape(value, 1)
    own[name], owners[name] = filled_column(column, len(rows), [rows.index(row)], value), rows
