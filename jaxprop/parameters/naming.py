"""The names of parameters, and the look-up of a declaration by name.

A name is a field ("r_star"), an item of a tuple ("radii_0") or an alias ("d_inner" for
log10_d_inner). It may have an owner before a dot: a pulsar of a population ("Geminga.r_star"), or a
data set ("DAMPE.energy_scale").
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np

from jaxprop.diagnostics import Diagnostic, no_effect
from jaxprop.errors import InputError, listed
from jaxprop.parameters.declaration import Parameter, Range, is_traced, numpy_for
from jaxprop.typing import Given, Number

_DECLARED: dict[str, Parameter] = {}  # by name, by alias, and by the inputs of a formula
_BUILT_IN: set[str] = set()


def register(declared: Parameter, built_in: bool) -> None:
    """Make a declaration known by name. A user's never replaces one of the package's."""
    if declared.alias in _BUILT_IN and not built_in:
        raise InputError(f"{declared.alias} is taken, and cannot be an alias of {declared.name}")
    for name in (declared.name, *other_names(declared)):
        if name not in _BUILT_IN:
            _DECLARED[name] = declared
        elif built_in and (known := _DECLARED[name]).unit != declared.unit:
            # As background_norm, which is a flux or a factor; the name alone gives no unit.
            _DECLARED[name] = dataclasses.replace(known, within=known.within._replace(unit=""))
        if built_in:
            _BUILT_IN.add(name)


class Key(NamedTuple):
    """A name, taken apart. The owner is "" if there is none."""

    owner: str
    field: str

    @classmethod
    def of(cls, name: str) -> Self:
        owner, _, field = str(name).rpartition(".")
        return cls(owner, field)

    @property
    def stem(self) -> str:
        """The field, or for an item such as radii_0 its tuple."""
        return re.sub(r"_\d+$", "", self.field)

    def __str__(self) -> str:
        return join_name(*self)


def join_name(owner: str, field: str) -> str:
    return f"{owner}.{field}" if owner else field


def normal_key(name: str) -> str:
    """Flags and configs are read in any case, but an owner's name keeps its own."""
    owner, field = Key.of(name)
    return join_name(owner, "_".join(field.lower().split()))


def by_owner(values: Mapping[str, Given]) -> dict[str, dict[str, Given]]:
    """For each owner, its fields with their values."""
    grouped: dict[str, dict[str, Given]] = {}
    for (owner, field), value in zip(map(Key.of, values), values.values(), strict=True):
        grouped.setdefault(owner, {})[field] = value
    return grouped


def with_field(names: Iterable[str], *fields: str) -> list[str]:
    """Those of `names` that are one of these `fields`, whoever their owner is."""
    return [name for name in names if Key.of(name).field in fields]


def declaration_of(name: str) -> Parameter | None:
    """The parameter behind any name, for code that has no model at hand to ask."""
    key = Key.of(name)
    return _DECLARED.get(key.field) or _DECLARED.get(key.stem)


def other_names(declared: Parameter) -> list[str]:
    """The alias, and the inputs of the formula."""
    inputs = declared.formula.inputs if declared.formula else ()
    return [name for name in (declared.alias, *inputs) if name]


def key_of(name: str) -> Key:
    """That of the parameter which a name sets, as log10_edot for edot or for period."""
    key = Key.of(name)
    return key._replace(field=_DECLARED[key.field].name) if key.field in _DECLARED else key


def is_formula_input(name: str) -> bool:
    """Whether a name only serves to compute a parameter, as period does for edot."""
    declared = declaration_of(name)
    return bool(declared and declared.formula and Key.of(name).field in declared.formula.inputs)


def canonical(name: str) -> str:
    """The parameter that an alias stands for, as log10_d_inner for d_inner; else `name`."""
    return name if is_formula_input(name) else str(key_of(name))


def is_alias(name: str) -> bool:
    return canonical(name) != name


def range_of(name: str, declared: Parameter | None = None) -> Range:
    """The range and unit in which a user gives a value under this name."""
    if (declared := declared or declaration_of(name)) is None:
        return Range()
    if declared.formula and is_formula_input(name):
        return declared.formula.inputs[Key.of(name).field]
    return declared.alias_range if is_alias(name) else declared.within


def declared_unit(name: str) -> str:
    return range_of(name).unit


def symbol_of(name: str, escape: Callable[[str], str]) -> str:
    """Its symbol in LaTeX, with its owner or its index in a tuple. Plain text is `escape`d."""
    declared, (owner, field) = declaration_of(name), Key.of(name)
    if declared is None or declared.symbol is None:
        return escape(name)
    if is_alias(name):
        symbol = declared.symbol.removeprefix(r"\log_{10}").strip()
    else:
        item = field.removeprefix(declared.name).lstrip("_")
        symbol = f"{{{declared.symbol}}}_{{{item}}}" if item.isdigit() else declared.symbol
    return f"${symbol}$ ({escape(owner)})" if owner else f"${symbol}$"


def group_of(name: str) -> Key:
    """One key for all the names that set the same thing, and so exclude each other."""
    declared, key = declaration_of(name), key_of(name)
    return key._replace(field=declared.group) if declared and declared.group else key


def without_parameters(values: Mapping[str, Given], names: Iterable[str]) -> dict[str, Given]:
    """`values`, less those that `names` set under any name."""
    gone = set(map(group_of, names))
    return {name: value for name, value in values.items() if group_of(name) not in gone}


def resolve_aliases(values: Mapping[str, Given]) -> dict[str, Given]:
    """`values` under the parameters' own names, with each alias and formula evaluated."""
    resolved, given_as = {}, dict[Key, str]()
    for name, value in values.items():
        declared, key = declaration_of(name), key_of(name)
        if declared and declared.formula and is_formula_input(name):
            inputs = [join_name(key.owner, field) for field in declared.formula.inputs]
            if not values.keys() >= set(inputs):
                raise InputError(f"give {listed(inputs)} together", about=inputs)
            if name != inputs[0]:
                continue
            value = declared.formula.function(*(range_of(n).checked(n, values[n]) for n in inputs))
        elif name != str(key):
            value = range_of(name).checked(name, value)
            value = numpy_for(value).log10(value)
        if (rival := given_as.setdefault(group_of(name), name)) != name:
            raise InputError(f"give {rival} or {name}, not both", about=name)
        resolved[str(key)] = value
    return resolved


def unit_warnings(values: Mapping[str, Number]) -> Iterator[Diagnostic]:
    """Of each value that seems meant in another unit. Of an array, the median counts."""
    for name, array in values.items():
        declared, (owner, field) = declaration_of(name), Key.of(name)
        if not (declared and declared.typical) or is_traced(array) or not np.size(array):
            continue
        typical, value = declared.typical, float(np.median(array))
        if declared.alias and field == declared.name:
            name, value = join_name(owner, declared.alias), 10**value
        if (0 < value < typical.low or value > typical.high) and not is_formula_input(name):
            meant = typical.if_below if value < typical.low else typical.if_above
            amount = f"{value:.3g} {declared_unit(name)}".strip()
            wording = "{names} is taken as {amount}; is the number {meant}?"
            yield Diagnostic("atypical-value", wording, name, amount=amount, meant=meant)


def unused_warnings(names: Iterable[str], unused: Mapping[str, str]) -> Iterator[Diagnostic]:
    """Of each of `names`, under any alias or owner, for which `unused` has a reason."""
    for name in names:
        if reason := unused.get(canonical(name)) or unused.get(key_of(name).field):
            yield no_effect(name, reason)


def changed_values(before: Mapping[str, Number], after: Mapping[str, Number]) -> dict[str, Number]:
    """Those that are new, or are known to differ."""
    known = {n: value for n, value in after.items() if not is_traced((value, before.get(n)))}
    return {n: v for n, v in known.items() if not np.array_equal(v, before.get(n, math.nan))}
