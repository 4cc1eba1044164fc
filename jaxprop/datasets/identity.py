"""What a data set is called, and which experiment and pulsar it is from."""

import re
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from jaxprop.datasets.bundled import SUMMARIES
from jaxprop.datasets.dataset import Dataset, kind_of
from jaxprop.datasets.measurement import Data
from jaxprop.errors import no_effect, unknown_name, warn
from jaxprop.model.population import Population, Source

COMMON_NAMES = {"J0633+1746": "Geminga", "J0659+1414": "Monogem", "J0835-4510": "Vela"}
COMMON_NAMES |= {"J0534+2200": "Crab"}
B_NAMES = {"B0656+14": "J0659+1414", "B0833-45": "J0835-4510", "B0531+21": "J0534+2200"}
# Other pulsars share a right ascension, as J0633+0632 does, so a declination must match too.
_PRESET_PULSARS = {
    "Geminga": r"geminga|j0633(?![-−m]\d|[+p](?!17)\d|[_ ]?0\d)",
    "Monogem": r"monogem|(?:b0656|j0659)(?![-−m]\d|[+p](?!14)\d|[_ ]?0\d)",
}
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
    found = [name for name, pattern in _PRESET_PULSARS.items() if re.search(pattern, text.lower())]
    return found[0] if len(found) == 1 else None


def without_prefix(name: str) -> str:
    """A pulsar's name without "PSR", and with the J that some tables leave out."""
    bare = re.sub(r"(?i)^PSR[\s_]*", "", name).replace("−", "-")
    return f"J{bare}" if re.fullmatch(r"\d{4}[-+]\d{4}", bare) else bare


def _standard_name(name: str) -> str:
    bare = without_prefix(name.strip()).upper()
    bare = B_NAMES.get(bare, bare)
    return COMMON_NAMES.get(bare, bare).upper()


def matching_pulsar(name: str, names: Sequence[str]) -> str | None:
    """The one of a population's `names` that a user means. An exact match comes first."""
    for simplified in (str, str.lower, _standard_name, known_pulsar):
        if wanted := simplified(name):
            for own in names:
                if simplified(own) == wanted:
                    return own
    return None


def chosen_pulsar(source: Source, name: str | None, option: str) -> str | None:
    """The pulsar that a user chose by this `option`; None if there is no choice."""
    if name is None:
        return None
    if not isinstance(source, Population):
        warn(no_effect(option, "there is only one"))
        return None
    if (found := matching_pulsar(str(name), source.names)) is None:
        raise unknown_name("pulsar", name, source.names)
    return found


def pulsar_of(data: Data, names: Sequence[str] = ()) -> str | None:
    """Whose photons these are: as the data set says, or as its name or file suggests.

    It is spelt as in a population's `names`, if it is among those.
    """
    if data.pulsar is not None:
        found = matching_pulsar(data.pulsar, names)
        return found or matching_pulsar(data.pulsar, [*COMMON_NAMES.values()]) or data.pulsar
    return None if kind_of(data.quantity).species else known_pulsar(_words(data))


def panel_rows(datasets: Sequence[Dataset], pulsars: Sequence[str]) -> list[list[int]]:
    """The indices of the data sets in each panel of a figure, for a model with these pulsars."""
    panels: dict[object, list[int]] = {}
    for row, dataset in enumerate(datasets):
        pulsar = pulsar_of(dataset.data, pulsars) if len(pulsars) > 1 else None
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
