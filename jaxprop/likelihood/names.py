"""How parameters are named: "r_star", one pulsar's "Geminga.r_star", or an item, "radii_0"."""

import re

from jaxprop.model.spellings import PLAIN_SPELLINGS

# What describes a pulsar's pairs in a fit, unless the user says otherwise.
USUALLY_FREE = ("r_star", "efficiency", "spectral_index")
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
