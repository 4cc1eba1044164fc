"""Settings of an analysis that change nothing, or that change more than they seem to."""

from collections.abc import Iterable, Sequence

from jaxprop.data.measurement import DataSet
from jaxprop.data.quantities import CHARGED
from jaxprop.errors import listed, no_effect
from jaxprop.likelihood.background import BREAKS, OF_PRIMARIES, OF_SECONDARIES
from jaxprop.likelihood.detector import is_of_a_data_set
from jaxprop.likelihood.names import canonical
from jaxprop.likelihood.problem import Problem
from jaxprop.model.diffusion import DIFFUSION_PARAMETERS
from jaxprop.model.model import Model
from jaxprop.model.population import Population, Source, shared_model

# The parameters and options that act only on data of certain quantities.
_NEEDS = [
    (
        ("background", *OF_SECONDARIES),
        {"positrons", "all-electrons", "positron-fraction"},
        "no data set holds positrons",
    ),
    (
        OF_PRIMARIES,
        {"electrons", "all-electrons", "positron-fraction"},
        "no data set holds electrons",
    ),
    (
        (
            "modulation",
            "energy_scale",
            "min_energy",
            "max_energy",
            "galaxy",
            "half_height",
            "latitude",
        ),
        set(CHARGED),
        "it is for charged particles, and no data set holds them",
    ),
]


def diffusion_parameters(model: Model) -> list[str]:
    """All that decides where the pairs go, and not how many there are."""
    of_parts = [*model.diffusion.settable_names(), *model.motion.settable_names()]
    return ["diffusion", "motion", *DIFFUSION_PARAMETERS, *of_parts]


def _overruled_by_data_sets(problem: Problem, data: Sequence[DataSet]) -> dict[str, str]:
    charged = {row: item for row, item in enumerate(data) if item.quantity in CHARGED}
    overruled = [
        name
        for name in ("modulation", "energy_scale", "min_energy", "max_energy")
        if all(
            name in problem.own.names_for(row) or getattr(item, name, None) is not None
            for row, item in charged.items()
        )
    ]
    return dict.fromkeys(overruled, "each data set has its own")


def unused_settings(problem: Problem, data: Sequence[DataSet]) -> dict[str, str]:
    """The parameters and options that change no prediction, each with the reason."""
    quantities = {item.quantity for item in data}
    unused = problem.source.unused_parameters()
    unused["position_angle"] = "no kind of data set depends on the direction on the sky"
    unused |= _overruled_by_data_sets(problem, data)
    for index_above, energy in BREAKS.items():
        if index_above not in problem.nuisances():
            unused[energy] = f"there is no break without {index_above}; free it, or set it"
    for names, needed, reason in _NEEDS:
        if not quantities & needed:
            unused |= dict.fromkeys(names, reason)
    if not any(signal.uses_diffusion for p in problem.predictions for signal in p.signals):
        reason = "the whole halo's flux does not depend on diffusion"
        unused |= dict.fromkeys(
            [*diffusion_parameters(shared_model(problem.source)), "solver"], reason
        )
    return unused


def unused_warnings(names: Iterable[str], unused: dict[str, str]) -> list[str]:
    """A warning for each of `names`, under any spelling or pulsar, that is `unused`."""
    bases = {
        name: canonical(name).rpartition(".")[2] for name in names if not is_of_a_data_set(name)
    }
    return [no_effect(name, unused[base]) for name, base in bases.items() if base in unused]


def _pulsars_moved_by(source: Source, name: str) -> dict[str, Model]:
    """Each model that a parameter belongs to, under the prefix of its own parameters."""
    if not isinstance(source, Population):
        return {"": source}
    pulsar = name.rpartition(".")[0]
    return {f"{own}.": source.member(own) for own in ([pulsar] if pulsar else source.names)}


def drift_warnings(source: Source, moving: Sequence[str]) -> list[str]:
    """A warning if today's power drifts as the parameters in `moving` are fitted or scanned."""
    history = shared_model(source).history
    if not history.is_continuous or "log10_energy" in moving:
        return []
    of_power = ["age", *(name for name, _, _ in history.own_parameters())]
    drifting = []
    for name in moving:
        if name.rpartition(".")[2] in of_power:
            pulsars = _pulsars_moved_by(source, name).items()
            if any(not m.holds_edot and f"{own}log10_energy" not in moving for own, m in pulsars):
                drifting.append(name)
    if not drifting:
        return []
    return [
        f"The released energy is held while {listed(drifting)} can change, so today's spin-down "
        "power, which sets the halo, changes too. Give the measured edot to hold that instead."
    ]
