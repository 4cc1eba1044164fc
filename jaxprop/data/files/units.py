"""Units as measurement files write them, such as (m^2 sr s GV)^-1 or TEV/CM2/S.

This module only tidies the spelling; astropy knows the units and converts them. It is imported
for none of jaxprop's own, so that the bundled data need no astropy.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from jaxprop.data.files.text import is_number, to_number
from jaxprop.errors import InputError
from jaxprop.units import CHARGED_FLUX_UNIT

# In any case. Rigidity in GV is energy in GeV for an electron, to 1e-7 above 1 GeV.
_ENERGIES = ["eV", "keV", "MeV", "GeV", "TeV", "PeV", "erg"]
_OF_FLUXES = {
    w.lower(): w for w in [*_ENERGIES, "m", "cm", "s", "sr", "deg", "arcmin", "arcsec", "rad"]
}
_OF_FLUXES |= {"mv": "MeV", "gv": "GeV", "tv": "TeV", "ergs": "erg", "sec": "s", "ster": "sr"}
_OF_FLUXES |= dict.fromkeys(["degree", "degrees"], "deg")
_OF_FLUXES |= dict.fromkeys(
    ["n", "nuc", "ph", "photon", "photons", "particles", "ct", "counts", "none"], ""
)
_OF_PULSARS = {
    word.lower(): word
    for word in ["pc", "kpc", "yr", "kyr", "Myr", "Gyr", "ms", "Hz", "W", "J", "mas"]
}
_OF_PULSARS |= dict.fromkeys(["yrs", "year", "years"], "yr")
_ANGLE_MARKS = {"°": "deg", "'": "arcmin", "′": "arcmin", '"': "arcsec", "″": "arcsec"}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺·⋅×[]", "0123456789-+   ()")
_TOKEN = re.compile(
    r"(?i)\s*(\d(?:\.\d+)?e[+-]?\d+|10(?=\^|-)|1(?![\d.])|0\.0*1|10+|[a-z]+|[()/])"
    r"(?:\^?([+-]?\d+(?:\.\d+)?))?"
)


def _tokens(text: str) -> list[tuple[str, float]]:
    """Each word or sign with its power; none if `text` holds anything else."""
    text = re.sub(r"\\(mathrm|rm|text|cdot|times|[,; ])", " ", text)
    text = re.sub(r"[${}]", "", text.translate(_SUPERSCRIPTS).replace("**", "^"))
    text = re.sub(r"\s*\^\s*(?:\(([+-]?[\d.]+)\))?", r"^\1", text)
    text = re.sub(r"[*~#]|\.(?!\d)", " ", text).strip()
    if len(text) > 200 or _TOKEN.sub("", text) or text.count("(") != text.count(")"):
        return []
    return [(word, float(power or 1)) for word, power in _TOKEN.findall(text)]


def _product(tokens: Iterator[tuple[str, float]]) -> Any:
    """Up to the closing bracket. A slash divides by all that follows it there."""
    from astropy.units import Unit

    unit, sign = Unit(""), 1
    for word, power in tokens:
        if word == ")":
            return unit**power
        if word == "/":
            sign = -1
        elif word == "(":
            unit *= _product(tokens) ** sign
        else:
            unit *= Unit((_OF_FLUXES | _OF_PULSARS).get(word.lower(), word)) ** (sign * power)
    return unit


@lru_cache(maxsize=1024)
def parse_unit(text: str) -> Any:
    """An astropy unit, or None if `text` is no unit."""
    tokens = _tokens(text)
    if not tokens or any(abs(power) > 30 for _, power in tokens):
        return None
    try:
        return _product(iter(tokens))
    except (ValueError, ArithmeticError):
        return None


def looks_like_unit(text: str) -> bool:
    """For text that may well be a name: astropy would take "min" and "stat" for units too."""
    words = [word.lower() for word, _ in _tokens(text) if word.isalpha()]
    return bool(words) and set(words) <= _OF_FLUXES.keys() and parse_unit(text) is not None


def factor_to(text: str, unit: str) -> float | None:
    """What turns numbers in the unit `text` into `unit`; None if nothing can."""
    if text == unit:
        return 1.0
    parsed = parse_unit(text)
    return float(parsed.to(unit)) if parsed is not None and parsed.is_equivalent(unit) else None


def axis_scale(text: str, unit: str) -> float:
    """The factor to "GeV" or to "deg"."""
    if (factor := factor_to(text, unit)) is None:
        example = "MeV, GeV, TeV or GV" if unit == "GeV" else "deg or arcmin"
        raise InputError(f"{text!r} is not a unit such as {example}; set it with --energy-unit")
    return factor


def flux_scale(text: str, per_steradian: bool) -> tuple[float, float] | None:
    """The factor to GeV^power m⁻² s⁻¹ (sr⁻¹), and that power; None if `text` is no such unit."""
    if text == CHARGED_FLUX_UNIT and per_steradian:
        return 1.0, -1.0
    unit, rest = parse_unit(text), "m-2 s-1 sr-1" if per_steradian else "m-2 s-1"
    if unit is None:
        return None
    in_si = unit.decompose()
    power = dict(zip(map(str, in_si.bases), in_si.powers, strict=True)).get("kg", 0)
    wanted = parse_unit(rest) * parse_unit("GeV") ** power
    try:
        return float(unit.to(wanted)), float(power)
    except ValueError:
        return None


def from_text(name: str, value: Any, unit: str) -> Any:
    """A text such as "10 arcmin" as a number in `unit`. Anything else is left as it is."""
    if isinstance(value, list | tuple):
        return [from_text(name, item, unit) for item in value]
    if not isinstance(value, str):
        return value
    if is_number(value.strip()):
        return to_number(value.strip())
    parts = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", value)
    stated = parts and _ANGLE_MARKS.get(parts[2], parts[2])
    if not parts or (factor := factor_to(str(stated), unit)) is None:
        raise InputError(
            f"{name} must be a number, in {unit} or with its unit, not {value!r}", about=name
        )
    return float(parts[1]) * factor
