"""Consistency checks of an analysis: settings without effect, and data that do not go together."""

from collections.abc import Collection, Iterable, Sequence
from itertools import combinations

import numpy as np

from jaxprop.analysis.problem import SHARED_NUISANCES, Problem, is_of_a_data_set
from jaxprop.datasets.dataset import Dataset, Detector
from jaxprop.datasets.identity import experiment_of, pulsar_of
from jaxprop.errors import InputError, listed, no_effect
from jaxprop.model.injection import PowerLaw
from jaxprop.model.model import PRESETS, Model, parts_of, resembles_preset
from jaxprop.model.population import Population, Source, pulsar_model, shared_model, stacked_model
from jaxprop.observables.particles import flux_edge_warnings
from jaxprop.parameters.names import canonical, local_name, split_name
from jaxprop.parameters.part import name_clashes


def unused_settings(problem: Problem) -> dict[str, str]:
    """The parameters, options and components that change no prediction, each with the reason."""
    datasets, backgrounds = problem.datasets, problem.flux_model.backgrounds
    seen = {species for dataset in datasets for species in dataset.species}
    medium = stacked_model(problem.source)
    first, *others = (dataset.unused_settings(medium) for dataset in datasets)
    unused = {name: reason for name, reason in first.items() if all(name in o for o in others)}
    # A background may use what the pulsars do not.
    if not any(each.uses_medium and seen & set(each.species) for each in backgrounds):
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
        if seen.isdisjoint(background.species):
            names = [type(background).__name__, *background.settable_names()]
            unused |= dict.fromkeys(names, f"no data set holds {' or '.join(background.species)}")
    if "positrons" not in seen:
        unused["background"] = "no data set holds positrons"
    return unused


def clash_warnings(problem: Problem) -> list[str]:
    """Parameters of backgrounds or detectors that hide another. A model warns of its own."""
    of_model = parts_of(problem.flux_model.medium)
    clashes = name_clashes([*of_model, *problem.flux_model.backgrounds, Detector()])
    return clashes[len(name_clashes(of_model)) :]


def require_coverage(problem: Problem) -> None:
    """Each background must be defined at the interstellar energies behind the data that see it."""
    for row, dataset in enumerate(problem.datasets):
        for background in problem.flux_model.backgrounds:
            if set(dataset.species) & set(background.species):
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
            flags = (
                f"the range of {dataset.data.label} set to {ends['min']:.10g},{ends['max']:.10g}"
            )
        remedy += f", or fit the bins that it covers, with {flags}"
    raise InputError(
        f"the background covers {first:g} to {last:g} GeV, but the data need {needed[0]:g} to "
        f"{needed[1]:g} GeV; {remedy}",
        about="background",
    )


def unused_warnings(names: Iterable[str], unused: dict[str, str]) -> list[str]:
    """A warning for each of `names`, under any alias or owner, that is `unused`."""
    bases = {name: local_name(canonical(name)) for name in names if not is_of_a_data_set(name)}
    bases |= {name: canonical(name) for name in bases if canonical(name) in unused}
    return [no_effect(name, unused[base]) for name, base in bases.items() if base in unused]


def e_max_warnings(problem: Problem, varied: Collection[str], is_fitted: bool = False) -> list[str]:
    """Data that come near enough to `e_max` to feel it, as the parameters in `varied` change.

    The effect depends on the index, so before a fit only a large one is reported.
    """
    source, names = problem.source, set(map(local_name, varied))
    spectrum = shared_model(source).spectrum
    if "e_max" in names:
        return []
    if not is_fitted and "e_cut" in names & spectrum.parameters().keys():
        source = source.with_values({"spectrum": PowerLaw()})  # the cutoff may move past it
    least = 0.1 if is_fitted else 0.5
    near = [each.data.label for each in problem.datasets if each.e_max_effect(source) > least]
    if not near:
        return []
    return [
        f"The model of {listed(near)} depends on e_max, at which the injection spectrum ends as at "
        "a cutoff. Unless you mean that, raise e_max, as with --set e_max=1e7 (GeV)."
    ]


def edge_warnings(problem: Problem) -> list[str]:
    """Sharp edges that the solver cannot resolve, at the energies of charged-particle data."""
    edges = problem.charged_edges()
    if not edges.size:
        return []
    return flux_edge_warnings(
        problem.source, np.geomspace(edges.min(), edges.max(), 100), problem.solver
    )


def _pulsars_with(source: Source, name: str) -> dict[str, Model]:
    """Each model that a parameter belongs to, under the prefix of its own parameters."""
    if not isinstance(source, Population):
        return {"": source}
    pulsar = split_name(name)[0]
    return {f"{own}.": source.member(own) for own in ([pulsar] if pulsar else source.names)}


def drift_warnings(source: Source, varied: Sequence[str]) -> list[str]:
    """A warning if today's power drifts as the parameters in `varied` are fitted or scanned."""
    history = shared_model(source).history
    if not history.is_continuous or "log10_energy" in varied:
        return []
    of_power = ["age", *history.parameters()]
    drifting = []
    for name in varied:
        if local_name(name) in of_power:
            pulsars = _pulsars_with(source, name).items()
            if any(not m.holds_edot and f"{own}log10_energy" not in varied for own, m in pulsars):
                drifting.append(name)
    if not drifting:
        return []
    return [
        f"The released energy is held while {listed(drifting)} can change, so today's spin-down "
        "power, which sets the halo, changes too. Give the measured edot to hold that instead."
    ]


def _wrong_pulsars(source: Source, datasets: Sequence[Dataset]) -> list[str]:
    halos = [(each, pulsar) for each in datasets if (pulsar := pulsar_of(each.data))]
    messages = []
    if len({pulsar.lower() for _, pulsar in halos}) > 1 and not isinstance(source, Population):
        messages.append(
            f"{listed([each.data.label for each, _ in halos])} are the halos of different pulsars, "
            "but one model is fitted to them all; use a population, such as --preset "
            "geminga,monogem."
        )
    for dataset, pulsar in halos:
        model, label = pulsar_model(source, dataset.pulsar_index), dataset.data.label
        if pulsar.lower() in PRESETS and not resembles_preset(model, pulsar):
            messages.append(
                f"{label} is {pulsar}'s halo, but the model ({model.age:.3g} yr old, at "
                f"{model.distance:.3g} pc) looks like another pulsar; see the preset "
                f"'{pulsar.lower()}'."
            )
    return messages


def _size_counted_twice(datasets: Sequence[Dataset], with_priors: Iterable[str]) -> list[str]:
    """A warning if HAWC's size of the halo may enter both as θ_d and as its D(100 TeV)."""
    angles = [
        d.data for d in datasets if "theta_d" in d.point_names and experiment_of(d.data) == "hawc"
    ]
    if not angles or "log10_d_inner" not in (local_name(canonical(name)) for name in with_priors):
        return []
    return [
        f"{angles[0].label} holds theta_d, and d_inner has a prior. If that is HAWC's D(100 TeV), "
        "the halo's size counts twice; free d_inner instead."
    ]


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


def consistency_warnings(problem: Problem, with_priors: Iterable[str]) -> list[str]:
    """Data that belong to another pulsar, or that count the same events twice."""
    messages = _wrong_pulsars(problem.source, problem.datasets)
    for first, second in combinations(problem.datasets, 2):
        both = f"{first.data.label} and {second.data.label}"
        if _repeats_points(first, second):
            messages.append(f"{both} hold the same points, so these count twice in chi2.")
        elif _shares_events(first, second):
            messages.append(
                f"{both} are from one experiment and overlap in energy, so the same events "
                "probably count twice, and the errors come out too small."
            )
    return messages + _size_counted_twice(problem.datasets, with_priors)
