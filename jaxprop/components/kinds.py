"""The kinds of component that a config key and flags can add to an analysis."""

from collections.abc import Sequence

from jaxprop.components import galactic  # noqa: F401  (defining a kind is what registers it)
from jaxprop.components.flux import Component
from jaxprop.errors import InputError, require_name
from jaxprop.model.model import Source
from jaxprop.parameters.naming import Key, canonical
from jaxprop.parameters.part import subclasses_of


def keyed_components() -> dict[str, type[Component]]:
    """By their key, which is their name."""
    return {k.name: k for k in subclasses_of(Component).values() if vars(k).get("flags")}


def require_component(name: str, source: Source, present: Sequence[Component]) -> None:
    """Refuse a parameter of one of those, unless such a component is `present` and has it."""
    owner = Key.of(name).owner
    for kind in keyed_components().values():
        declared = kind().declarations()
        is_its_own = owner == kind.owner if owner else name in declared
        # A pulsar, or a parameter of a user's part, may have the same name.
        is_anothers = (owner and owner in source.names) or name in source.parameters()
        if is_its_own and not is_anothers:
            if not any(isinstance(each, kind) for each in present):
                raise InputError(f"{name} needs {kind.how_to_add}", about=name)
            require_name(f"parameter of the {kind.name}", canonical(name), declared)
