"""`ParameterTable`: every choice about every parameter of an analysis.

A stored result or a config, then the flags or Python's arguments, each lay their choices over the
table with `updated`. An analysis then fills in the defaults with `completed`.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from jaxprop.diagnostics import Diagnostic, no_effect, warn
from jaxprop.errors import InputError, errors_about
from jaxprop.model.model import plain_values
from jaxprop.parameters import naming
from jaxprop.parameters.declaration import Parameter, Range, as_number
from jaxprop.parameters.naming import Key
from jaxprop.typing import Given, Number

Bounds = tuple[float, float]
COLUMNS = ("value", "free", "bounds", "prior")
_MAX_FREE = 200


@dataclass(frozen=True)
class Row:
    """One parameter. Until its table is completed, a column that nobody has chosen is None.

    Attributes:
        value, bounds: once completed, in the parameter's own unit, and logarithms if it is one.
        prior: (mean, sigma) or (mean, below, above), of what its entry in `names` says.
        names: for each column that was chosen, the name that it came under, such as an alias.
        given: those of them that the user gave, and that no stored result merely recorded.
    """

    value: Given = None
    free: bool | None = None
    bounds: Given = None
    prior: Given = None
    names: Mapping[str, str] = field(default_factory=dict)
    given: frozenset[str] = frozenset()

    def chosen(self, column: str, content: Given, name: str, is_given: bool) -> Self:
        given = self.given | {column} if is_given else self.given - {column}
        return replace(self, **{column: content}, names={**self.names, column: name}, given=given)

    def without(self, columns: Collection[str]) -> Self:
        names = {column: name for column, name in self.names.items() if column not in columns}
        blank: dict[str, Given] = dict.fromkeys(columns)
        return replace(self, **blank, names=names, given=self.given.difference(columns))


@dataclass(frozen=True)
class ParameterTable:
    """Rows by owner and field. The free ones are in the order in which they were freed.

    Attributes:
        warnings: of choices that another one, made at the same time, has overruled.
    """

    rows: Mapping[Key, Row] = field(default_factory=dict)
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def values(self) -> dict[str, Given]:
        return {str(key): row.value for key, row in self.rows.items() if row.value is not None}

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(str(key) for key, row in self.rows.items() if row.free)

    @property
    def bounds(self) -> dict[str, Bounds]:
        return {str(key): row.bounds for key, row in self.rows.items() if row.bounds is not None}

    @property
    def priors(self) -> dict[str, tuple[float, ...]]:
        return {row.names["prior"]: row.prior for row in self.rows.values() if "prior" in row.names}

    def given(self, column: str) -> list[str]:
        """The names under which the user gave something in this column."""
        return [row.names[column] for row in self.rows.values() if column in row.given]

    def is_open(self, name: str) -> bool:
        """Whether it is not free, and nobody has chosen to hold it."""
        row = self.rows.get(Key.of(name), Row())
        return not row.free and "free" not in row.names

    def held_as_they_are(self) -> list[str]:
        """The names that the user fixed, without giving their values."""
        fixed = (row for row in self.rows.values() if row.free is False)
        return [row.names["free"] for row in fixed if row.given & {"free", "value"} == {"free"}]

    def updated(
        self,
        values: Mapping[str, Given] | None = None,
        *,
        fix: Mapping[str, Given] | Iterable[str] = (),
        free: Iterable[str] = (),
        bounds: Mapping[str, Given] | None = None,
        priors: Mapping[str, Given] | None = None,
        is_given: bool = True,
        value_of: str = "The start of {}",
    ) -> Self:
        """With these choices in place of earlier ones, whatever names those had.

        In `fix`, None keeps the value. `value_of` says in a warning where `values` were given.
        """
        fix, free = dict(fix) if isinstance(fix, Mapping) else dict.fromkeys(fix), list(free)
        values, bounds, priors, rows = values or {}, bounds or {}, priors or {}, dict(self.rows)
        for name in (*free, *priors):
            if naming.group_of(name) in map(naming.group_of, fix):
                problem = "is both fixed and free (a prior frees its parameter)"
                raise InputError(f"{naming.canonical(name)} {problem}", about=name)

        def choose(name: str, column: str, content: Given, clears: Sequence[str] = ()) -> None:
            key, group = naming.key_of(name), naming.group_of(name)
            frees = column == "prior" or content is True
            of_owner = [each for each in rows if each.owner == key.owner]
            for rival in [each for each in of_owner if naming.group_of(str(each)) == group]:
                is_released = frees and rows[rival].free is False
                rows[rival] = rows[rival].without([*clears, "free"] if is_released else clears)
            row = rows.get(key, Row())
            if frees and not row.free:
                rows.pop(key, None)  # so that it comes last
            rows[key] = row.chosen(column, content, name, is_given)

        held = {name: value for name, value in fix.items() if value is not None}
        kept = naming.without_parameters(values, held)
        spelt = {str(naming.key_of(name)): name for name in reversed(kept | held)}
        for name, value in plain_values(kept | held).items():
            if value is None:
                raise InputError(f"{name} must be a number, not None", about=name)
            choose(spelt.get(name, name), "value", value, ["value"])
        plain_held = [spelt.get(name, name) for name in plain_values(held)]
        for name in (*plain_held, *(name for name in fix if name not in held)):
            choose(name, "free", False, ["free", "bounds", "prior"])
        for name in free:
            choose(name, "free", True)
        for column, entries in (("prior", priors), ("bounds", bounds)):
            for name, content in entries.items():
                choose(name, column, content, [column])
        reason = "it is fixed at another value"
        overruled = [no_effect(value_of.format(n), reason) for n in values if n not in kept]
        warn(*overruled)
        return type(self)(rows, (*self.warnings, *overruled))

    def without_stored(self, keys: Iterable[Key], columns: Collection[str] = COLUMNS) -> Self:
        """Without what a stored result says in these rows. What the user gave stays."""
        rows = {key: self.rows[key] for key in keys if key in self.rows}
        cleared = {key: row.without(set(columns) - row.given) for key, row in rows.items()}
        return replace(self, rows={**self.rows, **cleared})

    def applied(self, names: Iterable[str]) -> Self:
        """Without these values, which a model now holds. It still tells that they were given."""
        keys = self.rows.keys() & map(Key.of, names)
        rows = {key: replace(self.rows[key], value=None) for key in keys}
        return replace(self, rows={**self.rows, **rows})

    def completed(
        self,
        values: Mapping[str, Number],
        declared: Mapping[str, Parameter],
        usual: Iterable[str],
        floors: Mapping[str, float],
    ) -> Self:
        """A checked row for each of `values`, with every default in place.

        The `usual` ones are free unless they are fixed. `floors` widen default lower bounds.
        """
        free = self._chosen_free(values, declared, usual)
        for key, row in self.rows.items():
            if "bounds" in row.names and (name := str(key)) not in free:
                with errors_about(row.names["bounds"], section="bounds"):
                    _refuse_bounds(name, row, values, declared)
        rows = {}
        for name in dict.fromkeys([*free, *values]):
            row = self.rows.get(key := Key.of(name), Row())
            prior = _checked_prior(row, declared[name]) if "prior" in row.names else None
            bounds = None
            if "bounds" in row.names:
                bounds = _checked_bounds(row, declared[name])
            elif name in free:
                low, high = declared[name].default_bounds(float(values[name]))
                bounds = min(floors.get(name, low), low), high
            filled = {"value": values[name], "bounds": bounds, "prior": prior}
            rows[key] = replace(row, free=name in free, **filled)
        return replace(self, rows=rows)

    def _chosen_free(
        self, known: Collection[str], declared: Mapping[str, Parameter], usual: Iterable[str]
    ) -> list[str]:
        asked = [*self.free, *map(naming.canonical, self.priors)]
        for name in asked:
            if name not in known and naming.group_of(name) in map(naming.group_of, known):
                raise InputError("the energy and edot follow from each other; free one", about=name)
            if name not in known:
                raise InputError(f"{name} is a list; free its items, such as {name}_0", about=name)
        fixed = {naming.group_of(str(key)) for key, row in self.rows.items() if row.free is False}
        companions = filter(None, (declared[name].companion for name in asked))
        named = dict.fromkeys([*usual, *asked, *companions])
        free = [name for name in named if name in known and naming.group_of(name) not in fixed]
        if len(free) > _MAX_FREE:
            raise InputError(f"{len(free)} free parameters is over the limit of {_MAX_FREE}")
        return free


def _refuse_bounds(
    name: str, row: Row, values: Mapping[str, Number], declared: Mapping[str, Parameter]
) -> None:
    if f"{name}_0" in values:
        raise InputError(f"{name} is a list; bound its items, such as {name}_0")
    if name in values:
        low, high = _checked_bounds(row, declared[name])
        if not low <= values[name] <= high:
            raise InputError(f"{name} is fixed at {values[name]:g}, outside its bounds")
    raise InputError(f"{name} has bounds but is not free; free it, or drop the bounds")


def _checked_bounds(row: Row, declared: Parameter) -> Bounds:
    name = row.names["bounds"]
    what, within = f"the bounds of {name}", naming.range_of(name, declared)
    with errors_about(name, section="bounds"):
        ends = _finite_numbers(what, row.bounds, within.unit, (2,), "(low, high)")
        within.check(what, ends)
        low, high = (np.log10(ends) if naming.is_alias(name) else ends).tolist()
        declared.within.check(f"the bounds of {naming.canonical(name)}", [low, high])
        if low >= high:
            raise InputError(f"{what} must rise, but are {row.bounds!r}")
    return low, high


def _checked_prior(row: Row, declared: Parameter) -> tuple[float, ...]:
    name, form = row.names["prior"], "(mean, sigma) or (mean, below, above)"
    within = naming.range_of(name, declared)
    with errors_about(name, section="priors"):
        numbers = _finite_numbers(f"the prior of {name}", row.prior, within.unit, (2, 3), form)
        Range(0).check(f"the prior width of {name}", numbers[1:])
        within.check(f"the prior mean of {name}", numbers[0])
    return tuple(numbers.tolist())


def _finite_numbers(
    what: str, given: Given, unit: str, lengths: tuple[int, ...], form: str
) -> np.ndarray:
    values = np.ravel(as_number(what, given, unit))
    if len(values) not in lengths or not np.all(np.isfinite(values)):
        raise InputError(f"{what} must be finite, as {form}, not {given!r}")
    return values
