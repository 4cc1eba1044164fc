"""Reads the units that measurement files use, such as (m^2 sr s GV)^-1 or TeV/cm2/s."""

import re
from collections import Counter
from typing import NamedTuple

from jaxprop.constants import GEV_PER_ERG
from jaxprop.errors import InputError

_PREFIXES = {"": 1e-9, "k": 1e-6, "m": 1e-3, "g": 1.0, "t": 1e3, "p": 1e6}
# Rigidity in GV is energy in GeV for an electron, to 1e-7 above 1 GeV.
_BASES = (
    {f"{prefix}ev": ("energy", scale) for prefix, scale in _PREFIXES.items()}
    | {f"{prefix}v": ("energy", _PREFIXES[prefix]) for prefix in "mgt"}
    | {"erg": ("energy", GEV_PER_ERG), "m": ("length", 1.0), "cm": ("length", 1e-2)}
    | {"s": ("time", 1.0), "sec": ("time", 1.0), "sr": ("sr", 1.0), "ster": ("sr", 1.0)}
    | {"deg": ("deg", 1.0), "degree": ("deg", 1.0), "degrees": ("deg", 1.0)}
    | {"arcmin": ("deg", 1 / 60), "rad": ("deg", 57.29577951308232)}
    | dict.fromkeys(["n", "nuc", "ph", "photons", "particles", "counts", "none"], ("", 1.0))
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺·⋅×", "0123456789-+   ")
_TOKEN = re.compile(r"\s*(1e[+-]?\d+|10(?=\^|-)|1(?!\d)|[a-z]+|[()/])(?:\^?([+-]?\d+(?:\.\d+)?))?")


class Unit(NamedTuple):
    scale: float  # in GeV, m, s, sr and degrees
    powers: dict[str, float]


def _tokens(text: str) -> list[tuple[str, float]] | None:
    text = re.sub(r"\\(mathrm|rm|text|cdot|times|[,; ])", " ", text.lower())
    text = text.translate(_SUPERSCRIPTS).replace("**", "^").replace("[", "(").replace("]", ")")
    text = re.sub(r"\^\s*\(([+-]?[\d.]+)\)", r"^\1", re.sub(r"[${}]", "", text))
    text = re.sub(r"[*~#]|\.(?!\d)", " ", re.sub(r"\s*\^\s*", "^", text)).strip()
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            return None
        tokens.append((match[1], float(match[2] or 1)))
        position = match.end()
    return tokens


def parse_unit(text: str) -> Unit | None:
    """None if `text` is no unit. A slash divides by all that follows it in the same bracket."""
    tokens = _tokens(text) if len(text) < 200 else None
    if not tokens:
        return None
    groups: list[list[tuple[str, float]]] = [[]]
    signs = [1]
    for word, power in tokens:
        if word == "/":
            signs[-1] = -1
        elif word == "(":
            groups.append([])
            signs.append(1)
        elif word == ")" and len(groups) > 1:
            inner = groups.pop()
            signs.pop()
            groups[-1] += [(name, p * power * signs[-1]) for name, p in inner]
        elif word in _BASES or word[0] == "1":
            groups[-1].append((word, power * signs[-1]))
        else:
            return None
    if len(groups) > 1 or any(abs(power) > 30 for _, power in groups[0]):
        return None
    scale, powers = 1.0, Counter[str]()
    for word, power in groups[0]:
        kind, size = _BASES.get(word) or ("", float(word))
        scale *= size**power
        powers[kind] += power  # type: ignore[assignment]
    return Unit(scale, {kind: power for kind, power in powers.items() if kind and power})


def axis_scale(text: str, kind: str) -> float:
    """The factor to GeV (`kind` "energy") or to degrees ("deg")."""
    unit = parse_unit(text)
    if unit is None or unit.powers != {kind: 1}:
        example = "MeV, GeV, TeV or GV" if kind == "energy" else "deg or arcmin"
        raise InputError(f"{text!r} is not a unit such as {example}; set it with --energy-unit")
    return unit.scale


def flux_scale(text: str, per_steradian: bool, per_energy: bool) -> tuple[float, float]:
    """The factor to GeV, m², s and sr, and the power of E that the values are weighted by."""
    unit = parse_unit(text)
    powers = dict(unit.powers) if unit else {}
    weight, scale = powers.pop("energy", 0), unit.scale if unit else 1.0
    if per_energy:
        weight += 1
    if powers.get("deg") == -2 and "sr" not in powers:
        del powers["deg"]
        powers["sr"], scale = -1, scale * _BASES["rad"][1] ** 2
    wanted = {"length": -2, "time": -1} | ({"sr": -1} if per_steradian else {})
    # A unit with no energy in it is that of a flux summed over a bin, not of E × flux.
    if powers != wanted or weight == 1:
        example = "GeV-1 m-2 s-1" if per_energy else "m-2 s-1"
        if per_steradian:
            example += " sr-1"
        lacks = " (it is not per steradian)" if powers | {"sr": -1} == wanted != powers else ""
        raise InputError(
            f"the flux unit {text!r} is not of the form '{example}'{lacks}; "
            "give the true one with --flux-unit"
        )
    return scale, weight
