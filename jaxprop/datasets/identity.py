"""What a data set is called, and which experiment and pulsar it is from."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from jaxprop.datasets.bundled import SUMMARIES
from jaxprop.datasets.dataset import Dataset, kind_of
from jaxprop.datasets.measurement import Data
from jaxprop.errors import unknown_name

_PULSARS = {"Geminga": r"geminga|j0633", "Monogem": r"monogem|b0656|j0659"}
_EXPERIMENTS = re.compile(
    r"(?<![a-z])(ams\W?0?1|ams|pamela|dampe|calet|fermi|h\.?e\.?s\.?s|veritas|magic|hawc|lhaaso)"
    r"(?![a-z])"
)
_YEARS = re.compile(r"\(.*\)|(19|20)\d\d")


def _words(data: Data) -> str:
    return f"{data.name} {data.source or ''}".lower()


def _compact(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def known_pulsar(text: str) -> str | None:
    """The one pulsar with a preset that `text` speaks of, under any of its names."""
    found = [name for name, pattern in _PULSARS.items() if re.search(pattern, text.lower())]
    return found[0] if len(found) == 1 else None


def pulsar_of(data: Data) -> str | None:
    """Whose photons these are: as the data set says, or as its name or file suggests."""
    if data.pulsar is not None:
        return known_pulsar(data.pulsar) or data.pulsar
    return None if kind_of(data.quantity).species else known_pulsar(_words(data))


def panel_rows(datasets: Sequence[Dataset], pulsars: int) -> list[list[int]]:
    """The indices of the data sets in each panel of a figure, for a model of so many pulsars."""
    panels: dict[object, list[int]] = {}
    for row, dataset in enumerate(datasets):
        pulsar = (pulsar_of(dataset.data) or "").lower() if pulsars > 1 else ""
        key = (dataset.spectrum_name, pulsar) if dataset.spectrum_name else row
        panels.setdefault(key, []).append(row)
    return list(panels.values())


def experiment_of(data: Data) -> str | None:
    if known := _EXPERIMENTS.search(_words(data)):
        return _compact(known[1])
    without_years = _compact(_YEARS.sub("", data.name))
    return None if without_years in ("", "data", "halo") else without_years


def _names_of(data: Data) -> list[str]:
    """From the most specific name to the least."""
    stem = PurePath(data.source).stem if data.source else data.name
    identity = data.name, getattr(data, "labels", None)
    bundled = (name for name, each in SUMMARIES.items() if (each.name, each.labels) == identity)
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
