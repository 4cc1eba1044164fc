"""The names of parameters, and the look-up of a declaration by name.

A name is a field ("r_star"), an item of a tuple ("radii_0") or an alias ("d_inner" for
log10_d_inner). It may have an owner before a dot: a pulsar of a population ("Geminga.r_star"), or a
data set ("DAMPE.energy_scale").
"""

import dataclasses
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxprop.errors import InputError, listed, no_effect, warn
from jaxprop.parameters.declaration import Parameter, Range, is_traced, numpy_for
from jaxprop.typing import Number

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


def split_name(name: str) -> tuple[str, str]:
    """The owner, which is "" if there is none, and the rest of the name."""
    owner, _, local = str(name).rpartition(".")
    return owner, local


def join_name(owner: str, local: str) -> str:
    return f"{owner}.{local}" if owner else local


def local_name(name: str) -> str:
    """A name without its owner."""
    return split_name(name)[1]


def declaration_of(name: str) -> Parameter | None:
    """The parameter behind any name, for code that has no model at hand to ask."""
    local = local_name(name)
    return _DECLARED.get(local) or _DECLARED.get(re.sub(r"_\d+$", "", local))


def other_names(declared: Parameter) -> list[str]:
    """The alias, and the inputs of the formula."""
    inputs = declared.formula.inputs if declared.formula else ()
    return [name for name in (declared.alias, *inputs) if name]


def canonical(name: str) -> str:
    """The parameter that an alias stands for, as log10_d_inner for d_inner; else `name`."""
    owner, local = split_name(name)
    declared = _DECLARED.get(local)
    return join_name(owner, declared.name if declared and declared.alias == local else local)


def is_alias(name: str) -> bool:
    return canonical(name) != name


def is_formula_input(name: str) -> bool:
    """Whether a name only serves to compute a parameter, as period does for edot."""
    declared = declaration_of(name)
    return bool(declared and declared.formula and local_name(name) in declared.formula.inputs)


def range_of(name: str) -> Range:
    """The range and unit in which a user gives a value under this name."""
    declared = declaration_of(name)
    if declared is None:
        return Range()
    if declared.formula and is_formula_input(name):
        return declared.formula.inputs[local_name(name)]
    return declared.alias_range if is_alias(name) else declared.within


def declared_unit(name: str) -> str:
    return range_of(name).unit


def symbol_of(name: str, escape: Callable[[str], str]) -> str:
    """Its symbol in LaTeX, with its owner or its index in a tuple. Plain text is `escape`d."""
    declared, (owner, local) = declaration_of(name), split_name(name)
    if declared is None or declared.symbol is None:
        return escape(name)
    if is_alias(name):
        symbol = declared.symbol.removeprefix(r"\log_{10}").strip()
    else:
        item = local.removeprefix(declared.name).lstrip("_")
        symbol = f"{{{declared.symbol}}}_{{{item}}}" if item.isdigit() else declared.symbol
    return f"${symbol}$ ({escape(owner)})" if owner else f"${symbol}$"


def group_of(name: str) -> str:
    """One key for all the names that set the same thing, and so exclude each other."""
    declared = declaration_of(name)
    if declared and declared.group:
        return join_name(split_name(name)[0], declared.group)
    return canonical(name)


def without_parameters(entries: Any, names: Iterable[str]) -> Any:
    """A dict or list of parameters, less those that `names` set under any name."""
    gone = {group_of(name) for name in names}
    kept = [name for name in entries if group_of(name) not in gone]
    return {name: entries[name] for name in kept} if isinstance(entries, dict) else kept


def resolve_aliases(values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` under the parameters' own names, with each alias and formula evaluated."""
    resolved, given_as = {}, dict[str, str]()
    for name, value in values.items():
        declared, own = declaration_of(name), canonical(name)
        if declared and declared.formula and is_formula_input(name):
            inputs = declared.formula.inputs
            if not inputs.keys() <= values.keys():
                raise InputError(f"give {listed(list(inputs))} together", about=list(inputs))
            if name != next(iter(inputs)):
                continue
            numbers = [within.checked(key, values[key]) for key, within in inputs.items()]
            own, value = declared.name, declared.formula.function(*numbers)
        elif is_alias(name):
            value = range_of(name).checked(name, value)
            value = numpy_for(value).log10(value)
        if (rival := given_as.setdefault(group_of(name), name)) != name:
            raise InputError(f"give {rival} or {name}, not both", about=name)
        resolved[own] = value
    return resolved


def unit_warnings(values: Mapping[str, Number]) -> list[str]:
    """A warning for each value that seems meant in another unit. Of an array, the median counts."""
    messages = []
    for name, array in values.items():
        declared = declaration_of(name)
        if not (declared and declared.typical) or is_traced(array) or not np.size(array):
            continue
        typical, value = declared.typical, float(np.median(array))
        if declared.alias and local_name(name) == declared.name:
            name, value = join_name(split_name(name)[0], declared.alias), 10**value
        if (0 < value < typical.low or value > typical.high) and not is_formula_input(name):
            meant = typical.if_below if value < typical.low else typical.if_above
            amount = f"{value:.3g} {declared_unit(name)}".strip()
            messages.append(f"{name} is taken as {amount}; is the number {meant}?")
    return messages


def warn_of_changes(
    before: Mapping[str, Number], after: Mapping[str, Number], unused: Mapping[str, str]
) -> None:
    """Warn of each changed value that is atypical, or is among the `unused` ones."""
    changed = {}
    for name, value in after.items():
        old = before.get(name, math.nan)
        if not is_traced((value, old)) and not np.array_equal(value, old):
            changed[name] = value
    for message in unit_warnings(changed):
        warn(message)
    for name in changed:
        if local_name(name) in unused.keys() & before.keys():
            warn(no_effect(name, unused[local_name(name)]))
