"""Data that do not belong with the model, or with each other."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jaxprop.data.measurement import DataSet, HaloSummary, Measurement
from jaxprop.data.quantities import CHARGED
from jaxprop.errors import listed
from jaxprop.model.model import Model, preset
from jaxprop.model.part import is_traced
from jaxprop.model.population import Source, shared_model

_PULSARS = {"Geminga": r"geminga|j0633", "Monogem": r"monogem|b0656|j0659"}
# A model further than this from a pulsar's usual values is of another pulsar.
_AGE_FACTOR, _DISTANCE_FACTOR = 1.75, 2.5
_EXPERIMENTS = re.compile(
    r"(?<![a-z])(ams\W?0?1|ams|pamela|dampe|calet|fermi|h\.?e\.?s\.?s|veritas|magic|hawc|lhaaso)"
    r"(?![a-z])"
)
# The particles whose events each quantity counts.
_COUNTED = {
    "positrons": {"e+"},
    "electrons": {"e-"},
    "all-electrons": {"e+", "e-"},
    "positron-fraction": {"e+", "e-"},
}


def _words(data: DataSet) -> str:
    return f"{data.name} {data.source or ''}".lower()


def _pulsar_of(data: DataSet) -> str | None:
    """The one known pulsar that a gamma-ray data set's name or file speaks of."""
    found = [name for name, pattern in _PULSARS.items() if re.search(pattern, _words(data))]
    return found[0] if len(found) == 1 and data.quantity not in CHARGED else None


def _could_be(model: Model, pulsar: str) -> bool:
    if is_traced(model):
        return True
    usual = preset(pulsar)
    near_in_age = abs(np.log(model.age / usual.age)) < np.log(_AGE_FACTOR)
    return near_in_age and abs(np.log(model.distance / usual.distance)) < np.log(_DISTANCE_FACTOR)


def _wrong_pulsars(model: Model, data: Sequence[DataSet]) -> list[str]:
    pulsars = {item.label: pulsar for item in data if (pulsar := _pulsar_of(item))}
    messages = []
    if len(set(pulsars.values())) > 1:
        messages.append(
            f"{listed(list(pulsars))} are the halos of different pulsars, but one model is "
            "fitted to them all."
        )
    for label, pulsar in pulsars.items():
        if not _could_be(model, pulsar):
            messages.append(
                f"{label} is {pulsar}'s halo, but the model ({model.age:.3g} yr old, at "
                f"{model.distance:.3g} pc) looks like another pulsar; see the preset "
                f"'{pulsar.lower()}'."
            )
    return messages


def _experiment_of(data: DataSet) -> str | None:
    known = _EXPERIMENTS.search(_words(data))
    if known:
        return re.sub(r"\W", "", known[1])
    without_years = re.sub(r"\(.*\)|(19|20)\d\d|[\W_]", "", data.name.lower())
    return None if without_years in ("", "data", "halo") else without_years


def _span(data: DataSet) -> tuple[float, float]:
    if isinstance(data, HaloSummary):
        return data.band
    low, high = data.energy_bins()
    return low.min(), high.max()


def _repeats_points(first: DataSet, second: DataSet) -> bool:
    """Whether most points of one are points of the other, as in a rounded or converted copy."""
    if not (isinstance(first, Measurement) and isinstance(second, Measurement)):
        return False
    same = np.isclose(first.energy[:, None], second.energy, rtol=1e-2, atol=0)
    same &= np.isclose(first.value[:, None], second.value, rtol=1e-3, atol=0)
    return same.any(axis=1).sum() > max(1, min(len(first), len(second)) / 2)


def _shares_events(first: DataSet, second: DataSet) -> bool:
    (low, high), (other_low, other_high) = _span(first), _span(second)
    # Ranges that only touch share nothing, but a profile may be at a single energy.
    start, end = max(low, other_low), min(high, other_high)
    overlap = start < end * (1 - 1e-6) or (low == high and start == end)
    particles = [_COUNTED.get(data.quantity, {"photons"}) for data in (first, second)]
    experiment = _experiment_of(first)
    same_experiment = experiment is not None and experiment == _experiment_of(second)
    pulsars = {_pulsar_of(first), _pulsar_of(second)} - {None}
    return overlap and same_experiment and len(pulsars) < 2 and bool(particles[0] & particles[1])


def pairing_warnings(source: Source, data: Sequence[DataSet]) -> list[str]:
    messages = _wrong_pulsars(shared_model(source), data)
    for first, second in combinations(data, 2):
        both = f"{first.label} and {second.label}"
        if _repeats_points(first, second):
            messages.append(f"{both} hold the same points, so these count twice in chi2.")
        elif _shares_events(first, second):
            messages.append(
                f"{both} are from one experiment and overlap in energy, so the same events "
                "probably count twice, and the errors come out too small."
            )
    return messages
