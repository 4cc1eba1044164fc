"""Consistency checks of an analysis: settings without effect, and data that do not go together."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np

from jaxprop.analysis.parameters import ParameterTable
from jaxprop.analysis.problem import SHARED_NUISANCES, Problem, is_of_a_data_set
from jaxprop.datasets.dataset import Dataset, Detector
from jaxprop.datasets.identity import experiment_of, pulsar_of
from jaxprop.diagnostics import Diagnostic, no_effect
from jaxprop.errors import InputError, listed
from jaxprop.model.model import Source, parts_of
from jaxprop.model.presets import PRESETS, resembles_preset
from jaxprop.parameters import naming
from jaxprop.parameters.naming import Key
from jaxprop.parameters.part import name_clashes

LOWEST_VALID = 10.0  # GeV, for charged particles


def unused_settings(problem: Problem) -> dict[str, str]:
    """The parameters, options and components that change no prediction, each with the reason."""
    datasets, backgrounds = problem.datasets, problem.flux_model.backgrounds
    seen = {species for dataset in datasets for species in dataset.species}
    medium = problem.source.stacked()
    first, *others = (dataset.unused_settings(medium) for dataset in datasets)
    unused = {name: reason for name, reason in first.items() if all(name in o for o in others)}
    # A background may use what the pulsars do not.
    in_view = [each for each in backgrounds if any(dataset.sees(each) for dataset in datasets)]
    if not any(each.uses_medium for each in in_view):
        unused = problem.source.unused_parameters() | unused
    for name in (*SHARED_NUISANCES, "min_energy", "max_energy"):
        if not seen:
            unused[name] = "it is for charged particles, and no data set holds them"
        elif all(
            name in problem.detectors.own_names(row) or getattr(each.data, name, None) is not None
            for row, each in enumerate(datasets)
            if each.species
        ):
            unused[name] = "each data set has its own"
    for background in backgrounds:
        unused |= background.unused_parameters()
        if not any(each is background for each in in_view):
            names = [type(background).__name__, *background.settable_names()]
            unused |= dict.fromkeys(names, f"no data set holds {' or '.join(background.species)}")
    if "positrons" not in seen:
        unused["background"] = "no data set holds positrons"
    return unused


def idle_warnings(names: Iterable[str], problem: Problem) -> Iterator[Diagnostic]:
    """Of each of `names` that is among the `unused_settings`. A data set's own is always used."""
    shared = [name for name in names if not is_of_a_data_set(name)]
    return naming.unused_warnings(shared, unused_settings(problem))


def input_warnings(
    problem: Problem, table: ParameterTable, stated: Iterable[str]
) -> Iterator[Diagnostic]:
    """All that is doubtful before a fit. `stated` names the settings that the user chose."""
    source, backgrounds = problem.source, problem.flux_model.backgrounds
    yield from idle_warnings(stated, problem)
    given = {str(key): row for key, row in table.rows.items() if "value" in row.given}
    yield from naming.unit_warnings({name: row.value for name, row in given.items()})
    for name, row in given.items():
        if row.free and (start := np.clip(row.value, *row.bounds)) != row.value:
            reason = f"it is outside the bounds, so the fit starts at {start:.4g}"
            yield no_effect(f"The start of {name}", reason)
    yield from drift_warnings(source, table.free)
    yield from e_max_warnings(problem, table)
    yield from _below_validity(problem.datasets)
    of_model = parts_of(source.shared)  # which has warned of its own clashes
    clashes = list(name_clashes([*of_model, *backgrounds, Detector()]))
    yield from clashes[len(list(name_clashes(of_model))) :]
    yield from _wrong_pulsars(source, problem.datasets)
    yield from _counted_twice(problem.datasets, table.priors)
    for check in [each.input_warnings for part in (problem.datasets, backgrounds) for each in part]:
        yield from check(source)


def require_enough_points(problem: Problem, table: ParameterTable, min_energy: float) -> None:
    data, free = [dataset.data for dataset in problem.datasets], table.free
    if (points := problem.points) + len(table.priors) >= len(free):
        return
    names = ", ".join(each.source or each.name for each in data)
    cut = f" (min_energy is {min_energy:g} GeV)" if problem.charged_edges().size else ""
    message = f"{names}: only {points} points{cut} for {len(free)} free parameters"
    message += f" ({', '.join(free)})"
    if limits := sum(map(len, data)) - points:
        message += f"; {limits} upper limits count only with --upper-limits"
    remedy = "fix some of them, or give them priors"
    if idle := list(idle_warnings(free, problem)):
        unseen, reason = [each.parameters[0] for each in idle], idle[0].details["reason"]
        flags = " ".join(f"--fix {name}" for name in unseen)
        remedy = f"the data cannot see {listed(unseen)}, as {reason}; use {flags}"
    raise InputError(f"{message}; {remedy}", about=("min_energy", "max_energy"))


def require_coverage(problem: Problem) -> None:
    """Each background must be defined at the interstellar energies behind the data that see it."""
    for row, dataset in enumerate(problem.datasets):
        for background in problem.flux_model.backgrounds:
            if dataset.species and dataset.sees(background):
                _require_covered(dataset, problem.detector(row), *background.energy_range())


def _require_covered(dataset: Dataset, detector: Detector, first: float, last: float) -> None:
    needed, _ = detector.to_interstellar(np.array(dataset.energy_span))
    if first <= needed[0] and needed[1] <= last:
        return
    low, high = detector.to_measured(np.array([first, last]))  # type: ignore[arg-type]
    inside = (dataset.e_low >= low) & (dataset.e_high <= high)
    remedy = "give a background that extends further"
    if inside.any():
        # The edges of the bins that are covered, so that the advice is sure to work.
        ends = {"min": dataset.e_low[inside].min(), "max": dataset.e_high[inside].max()}
        short = {"min": needed[0] < first, "max": needed[1] > last}
        flags = " ".join(f"--{end}-energy {ends[end]:.10g}" for end in ends if short[end])
        if dataset.data.min_energy is not None or dataset.data.max_energy is not None:
            span = f"{ends['min']:.10g},{ends['max']:.10g}"
            flags = f"the range of {dataset.data.label} set to {span}"
        remedy += f", or fit the bins that it covers, with {flags}"
    raise InputError(
        f"the background covers {first:g} to {last:g} GeV, but the data need {needed[0]:g} to "
        f"{needed[1]:g} GeV; {remedy}",
        about="background",
    )


def e_max_warnings(problem: Problem, table: ParameterTable) -> Iterator[Diagnostic]:
    """Of an arbitrary `e_max` that the data feel, but are too few to measure."""
    if table.is_open("e_max") and (near := problem.data_near_e_max()):
        wording = (
            "The model of {data} depends on e_max, where the injection spectrum ends, but these "
            "data cannot measure it, so it is held. Give the value that you mean, as with --set "
            "e_max=1e7 (GeV)."
        )
        yield Diagnostic("feels-e_max", wording, "e_max", data=listed(near))


def _below_validity(datasets: Sequence[Dataset]) -> Iterator[Diagnostic]:
    charged = [each for each in datasets if each.species]
    if low := [each for each in charged if each.energy_span[0] < LOWEST_VALID * (1 - 1e-6)]:
        wording = (
            "The model does not hold below {limit:g} GeV, where convection, reacceleration and "
            "other losses matter, but the fitted points of {data} begin at {lowest:.3g} GeV."
        )
        labels, lowest = [each.data.label for each in low], min(each.energy_span[0] for each in low)
        details = {"limit": LOWEST_VALID, "data": listed(labels), "lowest": lowest}
        yield Diagnostic("low-energy", wording, "min_energy", **details)


def drift_warnings(source: Source, varied: Sequence[str]) -> Iterator[Diagnostic]:
    """Whether today's power drifts as the parameters in `varied` are fitted or scanned."""
    history = source.shared.history
    if not history.is_continuous or "log10_energy" in varied:
        return

    def holds_energy(pulsar: str) -> bool:
        is_varied = naming.join_name(pulsar, "log10_energy") in varied
        return not (is_varied or source.member(pulsar).holds_edot)

    of_power = map(Key.of, naming.with_field(varied, "age", *history.parameters()))
    drifting = [
        k for k in of_power if any(map(holds_energy, [k.owner] if k.owner else source.names))
    ]
    if drifting:
        wording = (
            "The released energy is held while {names} can change, so today's spin-down power, "
            "which sets the halo, changes too. Give the measured edot to hold that instead."
        )
        yield Diagnostic("drifting-power", wording, *map(str, drifting))


def _wrong_pulsars(source: Source, datasets: Sequence[Dataset]) -> Iterator[Diagnostic]:
    halos = [(each, pulsar) for each in datasets if (pulsar := pulsar_of(each.data))]
    if len({pulsar.lower() for _, pulsar in halos}) > len(source.names) == 1:
        wording = (
            "{data} are the halos of different pulsars, but one model is fitted to them all; use a "
            "population, such as --preset geminga,monogem."
        )
        yield Diagnostic("several-pulsars", wording, data=listed([d.data.label for d, _ in halos]))
    for dataset, pulsar in halos:
        model = source.member_at(dataset.pulsar_index)
        if pulsar.lower() in PRESETS and not resembles_preset(model, pulsar):
            wording = (
                "{data} is {pulsar}'s halo, but the model ({age:.3g} yr old, at {distance:.3g} pc) "
                "looks like another pulsar; see the preset '{preset}'."
            )
            whose = {"data": dataset.data.label, "pulsar": pulsar, "preset": pulsar.lower()}
            place = {"age": model.age, "distance": model.distance}
            yield Diagnostic("wrong-pulsar", wording, **whose, **place)


def _repeats_points(first: Dataset, second: Dataset) -> bool:
    """Whether most points of one are points of the other, as in a rounded or converted copy."""
    if not (first.is_tabular and second.is_tabular):
        return False
    same = np.isclose(first.energy[:, None], second.energy, rtol=1e-2, atol=0)
    same &= np.isclose(first.data.value[:, None], second.data.value, rtol=1e-3, atol=0)
    return same.any(axis=1).sum() > max(1, min(same.shape) / 2)


def _shares_events(first: Dataset, second: Dataset) -> bool:
    (low, high), (other_low, other_high) = first.energy_span, second.energy_span
    # Ranges that only touch share nothing, but a profile may be at a single energy.
    start, end = max(low, other_low), min(high, other_high)
    overlap = start < end * (1 - 1e-6) or (low == high and start == end)
    experiment = experiment_of(first.data)
    same_experiment = experiment is not None and experiment == experiment_of(second.data)
    pulsars = {pulsar_of(first.data), pulsar_of(second.data)} - {None}
    same_particles = not set(first.counts).isdisjoint(second.counts)
    return overlap and same_experiment and len(pulsars) < 2 and same_particles


def _counted_twice(datasets: Sequence[Dataset], with_priors: Iterable[str]) -> Iterator[Diagnostic]:
    for first, second in combinations(datasets, 2):
        both = f"{first.data.label} and {second.data.label}"
        if _repeats_points(first, second):
            wording = "{data} hold the same points, so these count twice in chi2."
            yield Diagnostic("same-points", wording, data=both)
        elif _shares_events(first, second):
            wording = (
                "{data} are from one experiment and overlap in energy, so the same events probably "
                "count twice, and the errors come out too small."
            )
            yield Diagnostic("same-events", wording, data=both)
    of_hawc = [dataset for dataset in datasets if experiment_of(dataset.data) == "hawc"]
    sizes = [dataset.data for dataset in of_hawc if "theta_d" in dataset.point_names]
    if sizes and naming.with_field(map(naming.canonical, with_priors), "log10_d_inner"):
        wording = (
            "{data} holds theta_d, and d_inner has a prior. If that is HAWC's D(100 TeV), the "
            "halo's size counts twice; free d_inner instead."
        )
        yield Diagnostic("size-twice", wording, "log10_d_inner", data=sizes[0].label)
