"""What every model part shares: an immutable pytree whose numbers have physical ranges."""

import dataclasses
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxprop.errors import InputError
from jaxprop.units import in_unit

# A Python float, a NumPy array, a JAX array or a tracer.
Number = Any


class Range(NamedTuple):
    """The physical values of a parameter. `closed` admits `low` itself."""

    low: float = -math.inf
    high: float = math.inf
    unit: str = ""
    closed: bool = False

    def holds(self, value: Number) -> Number:
        above = value >= self.low if self.closed else value > self.low
        return above & (value < self.high)

    def checked(self, name: str, value: Any) -> Number:
        """A user's `value` as a number in this unit, if it lies in this range."""
        number = as_number(name, value, self.unit)
        self.check(name, number)
        return number

    def check(self, name: str, value: Number) -> None:
        if is_traced(value):
            return
        values = np.asarray(in_unit(name, value, self.unit), dtype=float)
        bad = values[~self.holds(values)]
        if bad.size:
            limits = ["finite"] if math.isinf(self.high) else [f"below {self.high:g}"]
            if math.isfinite(self.low):
                limits.insert(0, f"{'at least' if self.closed else 'above'} {self.low:g}")
            unit = f" ({self.unit})" if self.unit else ""
            raise InputError(
                f"{name}{unit} must be {' and '.join(limits)}, not {bad[0]:g}", about=name
            )


class Condition(NamedTuple):
    """Something that must hold among several parameters, with its error message."""

    message: str
    holds: Number
    about: tuple[str, ...] = ()


def parameter(default: Any = dataclasses.MISSING, *, within: Range, many: bool = False) -> Any:
    """Declare a differentiable number, or with `many` a tuple of them."""
    return dataclasses.field(default=default, metadata={"range": within, "many": many})


def optional_parameter(default: Any = None, *, within: Range) -> Any:
    """Declare a number that may be None, and is then no parameter at all."""
    metadata = {"range": within, "many": False, "optional": True}
    return dataclasses.field(default=default, metadata=metadata)


def setting(default: Any = dataclasses.MISSING) -> Any:
    """Declare a hashable value that is no number; changing it recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def numpy_for(*values: Any) -> Any:
    """`jax.numpy` if any value is traced; else NumPy, which needs no compiling and is float64."""
    return jnp if is_traced(values) else np


def as_number(name: str, value: Any, unit: str = "") -> Number:
    """One type for every concrete scalar, so that 50, 50.0 and an array share a compilation.

    An astropy Quantity is converted to `unit`.
    """
    if isinstance(value, jax.core.Tracer):
        return value
    value = in_unit(name, value, unit)
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a number, not {value!r}", about=name)
    return float(array) if array.ndim == 0 else array.astype(float)


def brief(value: Any) -> str:
    """A parameter's value, short enough for a repr."""
    if isinstance(value, tuple):
        items = list(map(brief, value))
        return f"({', '.join(items if len(items) < 9 else [*items[:2], '...', items[-1]])})"
    if getattr(value, "ndim", 0) and not is_traced(value):
        return f"<array of shape {value.shape}>"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


_as_dataclass = dataclasses.dataclass(frozen=True, repr=False)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Part:
    """Subclasses become frozen dataclasses and pytrees. Declare their fields with `parameter`."""

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(_as_dataclass(cls))  # type: ignore[arg-type]
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]

        def flatten(part: Part) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(part)
            return [values[name] for name in dynamic], tuple(values[name] for name in static)

        def unflatten(settings: tuple[Any, ...], children: Any) -> Part:
            # JAX rebuilds pytrees around placeholders, so this must not validate.
            part = object.__new__(cls)
            vars(part).update(zip(dynamic + static, [*children, *settings], strict=True))
            return part

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for field in self._number_fields():
            value, unit = vars(self)[field.name], field.metadata["range"].unit
            if not field.metadata["many"]:
                vars(self)[field.name] = as_number(field.name, value, unit)
            elif isinstance(value, list | tuple) or np.ndim(value):
                vars(self)[field.name] = tuple(as_number(field.name, item, unit) for item in value)
            else:
                raise InputError(
                    f"{field.name} must be a list of numbers, not {value!r}", about=field.name
                )
        for name, value, within in self.own_parameters():
            within.check(name, value)
        for condition in self._conditions():
            if not is_traced(condition.holds) and not np.all(condition.holds):
                raise InputError(condition.message, about=condition.about)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={brief(value)}" for name, value in self.shown_fields().items())
        return f"{type(self).__name__}({shown})"

    def shown_fields(self) -> dict[str, Any]:
        """What the repr shows: every field that has a value."""
        values = {field.name: vars(self)[field.name] for field in self._fields()}
        return {name: value for name, value in values.items() if value is not None}

    def _fields(self) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(self)  # type: ignore[arg-type]

    def _number_fields(self) -> Iterator[dataclasses.Field[Any]]:
        for field in self._fields():
            absent = field.metadata.get("optional") and vars(self)[field.name] is None
            if "range" in field.metadata and not absent:
                yield field

    def own_parameters(self) -> Iterator[tuple[str, Number, Range]]:
        """Name, value and range of each number. Items of a tuple are name_0, name_1, ..."""
        for field in self._number_fields():
            value, within = vars(self)[field.name], field.metadata["range"]
            if field.metadata["many"]:
                yield from ((f"{field.name}_{i}", v, within) for i, v in enumerate(value))
            else:
                yield field.name, value, within

    def settable_names(self) -> list[str]:
        """The part's fields, and the items of its tuples."""
        fields = [field.name for field in self._fields()]
        return fields + [name for name, _, _ in self.own_parameters()]

    def constraints(self) -> Iterator[Condition]:
        """Conditions that tie several parameters. A plain (message, holds) will do for one."""
        yield from ()

    def _conditions(self) -> list[Condition]:
        return [Condition(*condition) for condition in self.constraints()]

    def is_physical(self) -> Number:
        """The constructor's checks as a boolean, for traced values."""
        physical = True
        for _, value, within in self.own_parameters():
            physical = physical & within.holds(value)
        for condition in self._conditions():
            physical = physical & condition.holds
        return physical

    def field_changes(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The constructor arguments that carry those of `changes` which are this part's own."""
        found = {}
        for field in self._fields():
            if field.name in changes:
                found[field.name] = changes[field.name]
            if field.metadata.get("many") and any(k.startswith(f"{field.name}_") for k in changes):
                whole = found.get(field.name, getattr(self, field.name))
                items = {f"{field.name}_{i}": v for i, v in enumerate(whole)}
                if items.keys() & changes.keys():
                    found[field.name] = tuple(changes.get(name, v) for name, v in items.items())
        return found

    def with_own(self, changes: dict[str, Any]) -> Self:
        """A copy with those of `changes` applied that name this part's own fields."""
        found = self.field_changes(changes)
        return dataclasses.replace(self, **found) if found else self  # type: ignore[type-var]
