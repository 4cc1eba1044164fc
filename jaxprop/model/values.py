"""A dict of parameters that also answers for the values that follow from them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxprop.model.part import Number


class _WithDerived(dict[str, Number]):
    derived: Callable[[str], Number]

    def __missing__(self, name: str) -> Number:
        return self.derived(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _flatten(values: Any) -> tuple[list[Number], Any]:
    return list(values.values()), tuple(values)


def _as_plain_dict(names: Any, leaves: Any) -> Any:
    return dict(zip(names, leaves, strict=True))


jax.tree_util.register_pytree_node(_WithDerived, _flatten, _as_plain_dict)


def with_derived(values: Mapping[str, Number], derived: Callable[[str], Number]) -> dict[str, Any]:
    """`values`, in which another name is looked up by `derived`, or gives its `KeyError`.

    A pulsar that holds edot lists that alone, so that the dict can be handed to `replace`. But
    ["log10_energy"] gives its energy, as for any other pulsar.
    """
    both = _WithDerived(values)
    both.derived = derived
    return both
