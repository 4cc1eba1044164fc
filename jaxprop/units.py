"""Units: astropy Quantities and Tables, and numbers and units as text, such as (m^2 sr s GV)^-1.

This module only tidies the spelling; astropy knows the units and converts them. It is not imported
for jaxprop's own units, so that the bundled data need no astropy.
"""

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from jaxprop.constants import GEV_PER_ERG
from jaxprop.diagnostics import warn
from jaxprop.errors import InputError
from jaxprop.typing import AstropyTable, AstropyUnit, Given

CHARGED_FLUX_UNIT = "GeV-1 m-2 s-1 sr-1"
PHOTON_FLUX_UNIT = "GeV-1 cm-2 s-1"
# Units are written for people; astropy spells these differently.
_SPELLINGS = str.maketrans({"µ": "u", "μ": "u", "⁻": "-", "¹": "1", "²": "2", "³": "3"})
_WORDS = {"degrees": "deg"}
_WITH_UNIT = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+)\s*((?![eE][-+\d])[^\d\s.,+:-].*|1 ?/.*)"
)


def astropy_spelling(unit: str) -> str:
    return _WORDS.get(unit, unit).translate(_SPELLINGS)


def in_unit(name: str, value: Given, unit: str) -> Given:
    """`value`, with any Quantity or text such as "40 TeV" in it as plain numbers in `unit`.

    A `unit` of "" is for a pure number.
    """
    if isinstance(value, list | tuple):
        converted = [in_unit(name, item, unit) for item in value]
        _warn_of_mixed_units(name, value, converted, unit)
        return converted
    if isinstance(value, str) and (parts := number_and_unit(value)):
        value = _as_quantity(name, *parts, unit)
    if _has_masked(value):
        raise InputError(f"{name} has masked values; leave those out first", about=name)
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        raise InputError(f"{name} must be a plain number or an astropy Quantity", about=name)
    if getattr(value, "unit", None) is None:
        return value
    quantity: Given = getattr(value, "quantity", value)  # a table's column
    spelling = astropy_spelling(unit)
    if unit.startswith("log10 of "):
        spelling = f"dex({spelling.removeprefix('log10 of ')})" if str(quantity.unit) else ""
    try:
        converted = quantity.to_value(spelling)
    except (ValueError, TypeError, AttributeError):
        wanted = f"in {unit}" if unit else "a pure number"
        raise InputError(
            f"{name} must be {wanted}, and cannot be in {quantity.unit}", about=name
        ) from None
    return np.asarray(converted) if np.ndim(converted) else float(converted)


def number_and_unit(text: str) -> tuple[float, str] | None:
    """The two parts of a text such as "40 TeV"; None if it is no such text."""
    parts = len(text) < 200 and _WITH_UNIT.fullmatch(text.strip().replace("−", "-"))
    return None if not parts or is_number(text.strip()) else (float(parts[1]), parts[2])


def _as_quantity(name: str, number: float, stated: str, unit: str) -> Any:
    """astropy's reading comes first, since it tells meV from MeV, and knows GV as a potential."""
    from astropy.units import Unit

    if unit.startswith("log10 of "):
        raise InputError(f"{name} is a logarithm; for a unit, name it without log10_", about=name)
    spelling = astropy_spelling(_ANGLE_MARKS.get(stated, stated))
    readings = [parse_unit(spelling)]
    with warnings.catch_warnings(), suppress(ValueError, ArithmeticError):
        warnings.simplefilter("ignore")  # of several slashes
        readings.insert(0, Unit(spelling))
    # A logarithmic unit such as dex would be exponentiated.
    readings = [r for r in readings if r is not None and not re.search("dex|mag|dB", str(r))]
    if not readings:
        raise InputError(f"{name}: cannot read the unit {stated[:60]!r}", about=name)
    wanted = astropy_spelling(unit)
    return number * next((each for each in readings if each.is_equivalent(wanted)), readings[0])


def _warn_of_mixed_units(name: str, given: Sequence[Any], numbers: list[Any], unit: str) -> None:
    """As in ["3e-16 TeV-1 cm-2 s-1", 4e-17], whose second number was probably meant per TeV."""
    if any(type(item) in (int, float) and item for item in given):
        for item, number in zip(given, numbers, strict=True):
            parts = number_and_unit(item) if isinstance(item, str) else None
            if parts and not math.isclose(parts[0], number):
                taken = f"in {unit}" if unit else "as they are"
                warn(f"{name}: {item!r} has a unit, but plain numbers beside it are taken {taken}.")
                return


def _has_masked(value: Given) -> bool:
    """NumPy would use the numbers that lie under a mask."""
    mask = getattr(value, "mask", None)
    return isinstance(mask, np.ndarray | np.bool_) and bool(mask.any())


def as_table(
    columns: Mapping[str, Given],
    units: Mapping[str, str] | None = None,
    meta: Mapping[str, Any] | None = None,
) -> AstropyTable:
    """A cell that is None is masked, and an entry of `meta` that is None is left out."""
    from astropy.table import Column, MaskedColumn, Table

    table = Table(meta={key: value for key, value in (meta or {}).items() if value is not None})
    for name, cells in columns.items():
        ours = (units or {}).get(name, "")
        # A logarithm's unit is in its name.
        unit = None if not ours or ours.startswith("log10 of") else astropy_spelling(ours)
        if isinstance(cells, list) and any(cell is None for cell in cells):
            filler = next((cell for cell in cells if cell is not None), 0.0)
            filled = [filler if cell is None else cell for cell in cells]
            table[name] = MaskedColumn(filled, mask=[cell is None for cell in cells], unit=unit)
        else:
            table[name] = Column(cells, unit=unit)
    return table


_NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER.fullmatch(cell) is not None


def to_number(cell: str) -> float:
    """Read a decimal point or comma, and an E or Fortran D exponent."""
    if not is_number(cell):
        raise InputError(f"{cell[:40]!r} is not a number" if cell else "a value is missing")
    return float(cell.lower().replace(",", ".").replace("d", "e"))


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
_OF_FLUXES |= {word.lower(): word for word in ["Hz", "kHz", "MHz", "GHz", "THz"]}
_JANSKYS = {"jy", "mjy", "ujy", "njy", "kjy"}  # read as written, since mJy and MJy both occur
_OF_PULSARS = {
    word.lower(): word for word in ["pc", "kpc", "yr", "kyr", "Myr", "Gyr", "ms", "W", "J", "mas"]
}
_OF_PULSARS |= dict.fromkeys(["yrs", "year", "years"], "yr")
# What else stands in a row of units.
_OF_ROWS = {"hms", "dms", "h", "d", "mjd", "g", "gauss", "mag", "nm", "um", "km", "k", "type"}
_ANGLE_MARKS = {"°": "deg", "'": "arcmin", "′": "arcmin", '"': "arcsec", "″": "arcsec"}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺·⋅×[]µμ", "0123456789-+   ()uu")
_TOKEN = re.compile(
    r"(?i)\s*(\d(?:\.\d+)?e[+-]?\d+|10(?=[-+^])|1(?![\d.])|0\.0*1|10+|[a-z]+|[()/])"
    r"(?:(?<![(/])\^?([+-]?\d+(?:\.\d+)?))?"
)


def _tokens(text: str) -> list[tuple[str, float]]:
    """Each word or sign with its power; none if `text` holds anything else."""
    if len(text) > 400:
        return []
    # LaTeX's commands, and ROOT's.
    text = re.sub(r"\\(mathrm|rm|text|[,; ])|[\\#](cdot|times|upoint)", " ", text)
    text = re.sub(r"(?i)\bper\b", "/", text)
    text = re.sub(r"10(?=[⁰¹²³⁴⁵⁶⁷⁸⁹])", "10^", text)
    text = re.sub(r"[${}]", "", text.translate(_SUPERSCRIPTS).replace("**", "^"))
    # astropy writes GeV^1.7 as GeV(17/10).
    text = re.sub(r"(?<=\w)\^?\((-?\d+)/([1-9]\d*)\)", lambda m: f"^{int(m[1]) / int(m[2])}", text)
    text = re.sub(r"\s*\^\s*(?:\(([+-]?[\d.]+)\))?", r"^\1", text)
    text = re.sub(r"[*~#]|\.(?!\d)", " ", text).strip()
    if len(text) > 200 or _TOKEN.sub("", text) or text.count("(") != text.count(")"):
        return []
    return [(word, float(power or 1)) for word, power in _TOKEN.findall(text)]


def _product(tokens: Iterator[tuple[str, float]]) -> AstropyUnit:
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
def parse_unit(text: str) -> AstropyUnit:
    """An astropy unit, or None if `text` is no unit."""
    tokens = _tokens(text)
    if not tokens or any(abs(power) > (60 if word == "10" else 30) for word, power in tokens):
        return None
    try:
        return _product(iter(tokens))
    except (ValueError, ArithmeticError):
        return None


def _words(text: str) -> set[str]:
    return {word.lower() for word, _ in _tokens(text) if word.isalpha()}


def looks_like_unit(text: str) -> bool:
    """For text that may well be a name: astropy would take "min" and "stat" for units too."""
    words = _words(text)
    return bool(words) and words <= {*_OF_FLUXES, *_JANSKYS} and parse_unit(text) is not None


def is_unit_cell(cell: str) -> bool:
    """Whether a row of units can hold this: a unit, a power of ten, a dash or nothing."""
    cell = cell.strip(' "').replace(":", "")
    if re.fullmatch(r"[-=_|.\[\] ]*|[\[(]?(1|%|1e[-+]?\d+|10[-+^]+\d+)[)\]]?", cell[:200]):
        return True
    words = _words(cell)
    return bool(words) and words <= {*_OF_FLUXES, *_JANSKYS, *_OF_PULSARS, *_OF_ROWS}


def without_logarithm(unit: str | None) -> tuple[str | None, bool]:
    """The unit inside "dex(...)" or "log(...)", and whether it stood in one."""
    inside = re.fullmatch(r"(?:dex|log(?:10)?)\s*(?:\((.*)\))?", (unit or "").strip())
    return (inside[1] or None, True) if inside else (unit, False)


def factor_to(text: str, unit: str) -> float | None:
    """What turns numbers in the unit `text` into `unit`; None if nothing can."""
    if text == unit:
        return 1.0
    if {text, unit} <= {"GeV", "deg", "Hz", "m", CHARGED_FLUX_UNIT}:
        return None
    parsed = parse_unit(text)
    return float(parsed.to(unit)) if parsed is not None and parsed.is_equivalent(unit) else None


_PREFIXED = {f"{prefix}eV": 1e6 / 1e3**n for n, prefix in enumerate([*"PTGMk", "", *"mµ"])}


def energy_label(*energies: float) -> str:
    """One energy in GeV, or the two ends of a band, each in a unit that suits it."""

    def label(energy: float) -> str:
        unit = next((unit for unit, size in _PREFIXED.items() if energy >= 0.9995 * size), "µeV")
        return f"{energy / _PREFIXED[unit]:.3g} {unit}"

    return " to ".join(map(label, energies))


def energy_flux_unit(text: Given) -> tuple[float, str]:
    """The factor from GeV cm⁻² s⁻¹ to a unit, and its full name. "TeV" means TeV cm⁻² s⁻¹."""
    text = str(text)
    if text == "erg":
        return 1 / GEV_PER_ERG, "erg cm-2 s-1"
    for name in (text, f"{text} cm-2 s-1"):
        if factor := factor_to(name, "GeV cm-2 s-1"):
            return 1 / factor, name
    raise InputError(
        f'unit must be an energy such as "erg" or "TeV", or an energy flux such as "W m-2", not '
        f"{text[:60]!r}",
        about="unit",
    )


def in_gev(values: np.ndarray, text: str, of_photons: bool) -> np.ndarray | None:
    """Energies in the unit `text`, or photons' frequencies or wavelengths; None for other units."""
    if (factor := factor_to(text, "GeV")) is not None:
        return values * factor
    if not of_photons or not (factor_to(text, "Hz") or factor_to(text, "m")):
        return None
    from astropy.units import spectral

    return np.where(values == 0, 0, parse_unit(text).to("GeV", values, spectral()))


def is_per_frequency(text: str) -> bool:
    """Whether this is the unit of a flux per Hz, such as Jy."""
    has_frequency = any(word.endswith(("hz", "jy")) for word in _words(text))
    return has_frequency and not any(_as_flux(parse_unit(text), sr) for sr in (True, False))


def _as_flux(unit: AstropyUnit, per_steradian: bool) -> tuple[float, float] | None:
    if unit is None:
        return None
    in_si, rest = unit.decompose(), "m-2 s-1 sr-1" if per_steradian else "m-2 s-1"
    power = dict(zip(map(str, in_si.bases), in_si.powers, strict=True)).get("kg", 0)
    wanted = parse_unit(rest) * parse_unit("GeV") ** power
    try:
        return float(unit.to(wanted)), float(power)
    except ValueError:
        return None


def flux_scale(text: str, per_steradian: bool) -> tuple[float, float] | None:
    """The factor to GeV^power m⁻² s⁻¹ (sr⁻¹), and that power; None if `text` is no such unit."""
    if text == CHARGED_FLUX_UNIT and per_steradian:
        return 1.0, -1.0
    unit = parse_unit(text)
    if unit is not None and is_per_frequency(text):
        from astropy.constants import h
        from astropy.units import Unit

        unit = unit / Unit(h)  # since dE = h dν
    return _as_flux(unit, per_steradian)


def from_text(name: str, value: Given, unit: str) -> Given:
    """`in_unit`, for which a text may also be a plain number, and must be one or the other."""
    if isinstance(value, list | tuple):
        return in_unit(name, [read_number(name, item) for item in value], unit)
    return in_unit(name, read_number(name, value), unit)


def read_number(name: str, value: Given) -> Given:
    """A text that is a plain number, as one. Anything else, such as "40 TeV", stays as it is."""
    if not isinstance(value, str) or number_and_unit(value):
        return value
    if not is_number(text := value.strip().replace("−", "-")):
        raise InputError(
            f"{name}: {value[:60]!r} is not a number, with or without a unit", about=name
        )
    return to_number(text)
