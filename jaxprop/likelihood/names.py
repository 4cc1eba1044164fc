"""How parameters are named: "r_star", one pulsar's "Geminga.r_star", or an item, "radii_0"."""

import dataclasses
import re

from jaxprop.likelihood.background import OPTIONAL_NUISANCES, Environment
from jaxprop.likelihood.detector import Detector, is_of_a_data_set
from jaxprop.model.kinds import subclasses_of
from jaxprop.model.model import PART_KINDS, Model
from jaxprop.model.spellings import PLAIN_SPELLINGS

# What describes a pulsar's pairs in a fit, unless the user says otherwise.
USUALLY_FREE = ("r_star", "efficiency", "spectral_index")
NUISANCES = (*Environment().parameters(), *OPTIONAL_NUISANCES)
NORMALISATIONS = ("efficiency", "background_norm", "electron_norm")


def canonical(name: str) -> str:
    """The parameter that a name stands for: log10_d_inner for d_inner."""
    pulsar, dot, base = str(name).rpartition(".")
    return pulsar + dot + PLAIN_SPELLINGS.get(base, base)


def is_plain(name: str) -> bool:
    """Whether a name spells a log10 parameter as a plain value, as d_inner does."""
    return canonical(name) != name


def base_name(name: str) -> str:
    """A parameter's name without its pulsar or its place in a tuple."""
    return re.sub(r"_\d+$", "", name.rpartition(".")[2])


def is_nuisance(name: str) -> bool:
    """Whether a parameter belongs to the backgrounds or the detectors, and not to a pulsar."""
    return name in NUISANCES or is_of_a_data_set(name)


def unit_of_name(name: str) -> str:
    """A parameter's unit, where no model is at hand to ask."""
    parts = [Model, Environment, Detector]
    parts += [part for kind in PART_KINDS.values() for part in subclasses_of(kind).values()]
    fields = (field for part in parts for field in dataclasses.fields(part))  # type: ignore[arg-type]
    ranges = {field.name: field.metadata.get("range") for field in fields}
    within = ranges.get(base_name(name))
    return within.unit if within else ""
