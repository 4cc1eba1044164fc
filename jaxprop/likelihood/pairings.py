"""Which pulsar a data set belongs to; and data that do not go with the model or each other."""

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from jaxprop.data.identity import experiment_of, known_pulsar, pulsar_of
from jaxprop.data.measurement import DataSet, HaloSummary, Measurement
from jaxprop.errors import InputError, listed, unknown_name
from jaxprop.likelihood.names import base_name, canonical
from jaxprop.model.model import Model
from jaxprop.model.population import Population, Source
from jaxprop.model.presets import PRESETS, could_be

# The particles whose events each quantity counts.
_COUNTED = {
    "positrons": {"e+"},
    "electrons": {"e-"},
    "all-electrons": {"e+", "e-"},
    "positron-fraction": {"e+", "e-"},
}


def pulsar_row(population: Population, data: DataSet) -> int:
    """The place, in the population, of the pulsar whose photons these are."""
    if data.pulsar is None and len(population.names) == 1:
        return 0
    if data.pulsar is None:
        raise InputError(
            f"photons belong to one pulsar, and {data.label} names none; give it one, as in "
            f"--pulsar {population.names[0]}",
            about="data",
        )
    same = [name for name in population.names if name.lower() == data.pulsar.lower()]
    aliases = [name for name in population.names if known_pulsar(name) == pulsar_of(data)]
    if not same and not aliases:
        raise unknown_name(f"pulsar of {data.label}:", data.pulsar, population.names)
    return population.names.index((same or aliases)[0])


def model_behind(source: Source, data: DataSet) -> Model:
    """The one pulsar that a data set of photons is compared with."""
    if isinstance(source, Population):
        return source.member(source.names[pulsar_row(source, data)])
    return source


def _wrong_pulsars(source: Source, data: Sequence[DataSet]) -> list[str]:
    halos = [(item, pulsar) for item in data if (pulsar := pulsar_of(item))]
    messages = []
    if len({pulsar.lower() for _, pulsar in halos}) > 1 and not isinstance(source, Population):
        messages.append(
            f"{listed([item.label for item, _ in halos])} are the halos of different pulsars, but "
            "one model is fitted to them all; use a population, such as --preset geminga,monogem."
        )
    for item, pulsar in halos:
        model = model_behind(source, item)
        if pulsar.lower() in PRESETS and not could_be(model, pulsar):
            messages.append(
                f"{item.label} is {pulsar}'s halo, but the model ({model.age:.3g} yr old, at "
                f"{model.distance:.3g} pc) looks like another pulsar; see the preset "
                f"'{pulsar.lower()}'."
            )
    return messages


def size_counted_twice(data: Sequence[DataSet], with_priors: Iterable[str]) -> list[str]:
    """A warning if HAWC's size of the halo may enter both as θ_d and as its D(100 TeV)."""
    angles = [
        d for d in data if "theta_d" in getattr(d, "labels", ()) and experiment_of(d) == "hawc"
    ]
    if not angles or "log10_d_inner" not in (base_name(canonical(name)) for name in with_priors):
        return []
    return [
        f"{angles[0].label} holds theta_d, and d_inner has a prior. If that is HAWC's D(100 TeV), "
        "the halo's size counts twice; free d_inner instead."
    ]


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
    experiment = experiment_of(first)
    same_experiment = experiment is not None and experiment == experiment_of(second)
    pulsars = {pulsar_of(first), pulsar_of(second)} - {None}
    return overlap and same_experiment and len(pulsars) < 2 and bool(particles[0] & particles[1])


def pairing_warnings(source: Source, data: Sequence[DataSet]) -> list[str]:
    messages = _wrong_pulsars(source, data)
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
