"""What a data set is called, and which experiment and pulsar it is from."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from jaxprop.datasets.bundled import SUMMARIES
from jaxprop.datasets.data import Data, data_sets_in
from jaxprop.datasets.kinds import kind_of
from jaxprop.diagnostics import no_effect, warn
from jaxprop.errors import unknown_name
from jaxprop.model.model import Source
from jaxprop.model.pulsar_names import COMMON_NAMES, known_pulsar, matching_pulsar

_EXPERIMENTS = re.compile(
    r"(?<![a-z])(ams\W?0?1|ams|pamela|dampe|calet|fermi|h\.?e\.?s\.?s|veritas|magic|hawc|lhaaso)"
    r"(?![a-z])"
)
_YEARS = re.compile(r"\(.*\)|(19|20)\d\d")


def _words(data: Data) -> str:
    return f"{data.name} {data.source or ''}".lower()


def _compact(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def chosen_pulsar(source: Source, name: str | None, option: str) -> int | None:
    """The index of the pulsar that a user chose by this `option`; None if there is no choice."""
    row = None if name is None else source.row_of(name)
    if name is not None and row is None:
        warn(no_effect(option, "there is only one"))
    return row


def pulsar_of(data: Data, names: Sequence[str] = ()) -> str | None:
    """Whose photons these are: as the data set says, or as its name or file suggests.

    It is spelt as in a population's `names`, if it is among those.
    """
    if data.pulsar is not None:
        found = matching_pulsar(data.pulsar, names)
        return found or matching_pulsar(data.pulsar, [*COMMON_NAMES.values()]) or data.pulsar
    return known_pulsar(_words(data)) if kind_of(data.quantity).is_of_one_pulsar else None


def experiment_of(data: Data) -> str | None:
    if known := _EXPERIMENTS.search(_words(data)):
        return _compact(known[1])
    without_years = _compact(_YEARS.sub("", data.name))
    return None if without_years in ("", "data", "halo") else without_years


def _names_of(data: Data) -> list[str]:
    """From the most specific name to the least."""
    stem = PurePath(data.source).stem if data.source else data.name
    identity = data.name, getattr(data, "labels", None)
    known = ((name, each) for name, sets in SUMMARIES.items() for each in data_sets_in(sets))
    bundled = (name for name, each in known if (each.name, each.labels) == identity)
    without_years = _YEARS.sub("", data.name).strip(" -_")
    return [next(bundled, stem), data.label, data.name, without_years, experiment_of(data) or ""]


def _matches(name: str, data: Sequence[Data]) -> Iterator[tuple[int, ...]]:
    for simplified in (str.lower, _compact):
        for level in zip(*map(_names_of, data), strict=True):
            wanted = simplified(name)
            yield tuple(row for row, own in enumerate(level) if own and simplified(own) == wanted)


def rows_named(name: str, data: Sequence[Data]) -> tuple[int, ...]:
    """The indices of the data sets that a bundled name, a file's stem or an experiment means."""
    rows = next((rows for rows in _matches(name, data) if rows), None)
    if rows is None:
        names = [_names_of(item)[level] for level in (0, 3) for item in data]
        raise unknown_name("data set or experiment", name, filter(None, names))
    return rows
