"""`Part`: an immutable pytree whose fields are declared parameters."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxprop.diagnostics import Diagnostic
from jaxprop.errors import InputError
from jaxprop.parameters.declaration import Parameter, as_number, is_traced
from jaxprop.parameters.naming import join_name, other_names, register
from jaxprop.typing import Given, Number

_Base = TypeVar("_Base")


class Condition(NamedTuple):
    """A constraint among several parameters, with its error message."""

    message: str
    holds: Number
    about: tuple[str, ...] = ()


# The metadata of a field that is no leaf of the pytree; and of one that compiled code never sees,
# which is None once JAX rebuilds the part.
STATIC, ON_HOST = {"static": True}, {"host": True}


def setting(default: Any = dataclasses.MISSING) -> Any:
    """Declare a hashable value that is no number; changing it recompiles."""
    return dataclasses.field(default=default, metadata=STATIC)


def short_repr(value: Any) -> str:
    """A field's value, short enough for a repr."""
    if isinstance(value, tuple):
        items = list(map(short_repr, value))
        return f"({', '.join(items if len(items) < 9 else [*items[:2], '...', items[-1]])})"
    if getattr(value, "ndim", 0) and not is_traced(value):
        return f"<array of shape {value.shape}>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


_as_dataclass = dataclasses.dataclass(frozen=True, repr=False)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Part:
    """Subclasses become frozen dataclasses and pytrees. Declare their fields with `parameter`."""

    _declared: ClassVar[dict[str, Parameter]] = {}
    owner: ClassVar[str] = ""  # what stands before a dot in its parameters' names, if anything

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(_as_dataclass(cls))  # type: ignore[arg-type]
        cls._declared = {
            field.name: dataclasses.replace(field.metadata["parameter"], name=field.name)
            for field in fields
            if "parameter" in field.metadata
        }
        for declared in cls._declared.values():
            register(declared, built_in=cls.__module__.startswith("jaxprop."))
        _register_pytree(cls, fields)

    def __post_init__(self) -> None:
        for name, declared in self._present():
            value = vars(self)[name]
            if not declared.many:
                vars(self)[name] = as_number(name, value, declared.unit)
            elif isinstance(value, list | tuple) or np.ndim(value):
                vars(self)[name] = tuple(as_number(name, item, declared.unit) for item in value)
            else:
                raise InputError(f"{name} must be a list of numbers, not {value!r}", about=name)
        for name, value, declared in numbers_of(self):
            declared.within.check(name, value)
        for condition in self._conditions():
            if not is_traced(condition.holds) and not np.all(condition.holds):
                raise InputError(condition.message, about=condition.about)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={short_repr(v)}" for name, v in self.repr_fields().items())
        return f"{type(self).__name__}({shown})"

    def repr_fields(self) -> dict[str, Any]:
        """What the repr shows: every field that has a value."""
        values = {name: vars(self)[name] for name in _field_names(self)}
        return {name: value for name, value in values.items() if value is not None}

    def _present(self) -> Iterator[tuple[str, Parameter]]:
        for name, declared in self._declared.items():
            if not (declared.optional and vars(self)[name] is None):
                yield name, declared

    def parameters(self) -> dict[str, Number]:
        """The value of each parameter, by name. Items of a tuple are name_0, name_1, ..."""
        return {name: value for name, value, _ in numbers_of(self)}

    def declarations(self) -> dict[str, Parameter]:
        """The declaration of each of `parameters`, and of the optional ones that are None."""
        return self._declared | {name: declared for name, _, declared in numbers_of(self)}

    def usually_free(self) -> list[str]:
        declared = self.declarations()
        return [name for name in self.parameters() if declared[name].free]

    def settable_names(self) -> list[str]:
        """The part's fields, and the items of its tuples."""
        return _field_names(self) + [name for name, _, _ in numbers_of(self)]

    def constraints(self) -> Iterator[Condition]:
        """Conditions among several parameters. A plain (message, holds) will do for one."""
        yield from ()

    def _conditions(self) -> list[Condition]:
        return [Condition(*condition) for condition in self.constraints()]

    def is_physical(self) -> Number:
        """The constructor's checks as a boolean, for traced values."""
        physical = True
        for _, value, declared in numbers_of(self):
            physical = physical & declared.within.contains(value)
        for condition in self._conditions():
            physical = physical & condition.holds
        return physical

    def field_changes(self, changes: dict[str, Given]) -> dict[str, Any]:
        """Those of `changes` that belong to this part, as arguments of its constructor."""
        found = {name: changes[name] for name in _field_names(self) if name in changes}
        for name, declared in self._declared.items():
            if declared.many and any(key.startswith(f"{name}_") for key in changes):
                items = {f"{name}_{i}": v for i, v in enumerate(found.get(name, vars(self)[name]))}
                if items.keys() & changes.keys():
                    found[name] = tuple(changes.get(key, value) for key, value in items.items())
        return found

    def replace_fields(self, changes: dict[str, Given]) -> Self:
        """A copy with those of `changes` applied that belong to this part."""
        found = self.field_changes(changes)
        return dataclasses.replace(self, **found) if found else self  # type: ignore[type-var]


def _field_names(part: Part) -> list[str]:
    return [field.name for field in dataclasses.fields(part) if field.init]  # type: ignore[arg-type]


def numbers_of(part: Part) -> Iterator[tuple[str, Number, Parameter]]:
    """The name, value and declaration of each number in the part's own fields."""
    for name, declared in part._present():
        value = vars(part)[name]
        if declared.many:
            yield from ((f"{name}_{i}", item, declared) for i, item in enumerate(value))
        else:
            yield name, value, declared


def _register_pytree(cls: type[Part], fields: Sequence[dataclasses.Field[Any]]) -> None:
    static = [field.name for field in fields if field.metadata.get("static")]
    on_host = dict.fromkeys(field.name for field in fields if field.metadata.get("host"))
    dynamic = [field.name for field in fields if field.name not in (*static, *on_host)]

    def flatten(part: Part) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(part)
        return [values[name] for name in dynamic], tuple(values[name] for name in static)

    def unflatten(settings: tuple[Any, ...], children: Any) -> Part:
        # JAX rebuilds pytrees around placeholders, so this must not validate.
        part = object.__new__(cls)
        vars(part).update(zip(dynamic + static, [*children, *settings], strict=True), **on_host)
        return part

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def name_clashes(parts: Iterable[Part]) -> Iterator[Diagnostic]:
    """Of each field whose name an earlier one of `parts` already uses."""
    holders: dict[str, str] = {}
    for part in parts:
        kind = type(part).__name__
        aliases = [name for declared in part._declared.values() for name in other_names(declared)]
        for name in (join_name(part.owner, n) for n in (*_field_names(part), *aliases)):
            if name in holders:
                wording = (
                    "{names} of {kind} hides {names} of {other}, so the two cannot be set or "
                    "fitted separately; rename one of them."
                )
                yield Diagnostic("hidden-name", wording, name, kind=kind, other=holders[name])
            holders.setdefault(name, kind)


def subclasses_of(base: type[_Base]) -> dict[str, type[_Base]]:
    """Every part under `base` that can be asked for by name, a user's own included."""
    found = {}
    for subclass in base.__subclasses__():
        if vars(subclass).get("_is_listed", not subclass.__name__.startswith("_")):
            found[subclass.__name__] = subclass
        found |= subclasses_of(subclass)
    return found
